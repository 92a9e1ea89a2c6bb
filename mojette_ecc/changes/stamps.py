"""Find a file under another name by its size and time, even if the time has moved."""

from mojette_ecc.changes.judge import (
    COARSEST_TICK,
    WIDEST_ZONE_GAP,
    ZONE_STEP,
    Stamped,
    is_same_time,
)

_PHASES = ZONE_STEP // COARSEST_TICK


class Stamps:
    """The stamps of many files. Times that may be the same are filed in neighbouring bins."""

    def __init__(self) -> None:
        self._bins: dict[int, tuple[int, ...]] = {}
        self._sizes: set[int | None] = set()

    def __bool__(self) -> bool:
        return bool(self._bins)

    def add(self, seen: Stamped) -> None:
        if seen.size and seen.mtime_ns is not None:
            self._sizes.add(seen.size)
            key = _bin(seen.size, seen.mtime_ns, 0, 0)
            if seen.mtime_ns not in (times := self._bins.get(key, ())):
                self._bins[key] = (*times, seen.mtime_ns)

    def has_one_like(self, recorded: Stamped) -> bool:
        """Whether some file has its size and, as the judge sees it, its time."""
        size, time = recorded.size, recorded.mtime_ns
        if size not in self._sizes or size is None or time is None:
            return False
        keys = (_bin(size, time, ticks, days) for ticks in (0, -1, 1) for days in (0, -1, 1))
        return any(is_same_time(time, each) for key in keys for each in self._bins.get(key, ()))


def _bin(size: int, time: int, ticks: int, days: int) -> int:
    phase = (time // COARSEST_TICK + ticks) % _PHASES
    return hash((size, phase, time // (WIDEST_ZONE_GAP + ZONE_STEP) + days))
