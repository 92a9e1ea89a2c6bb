"""Tell an edit from damage. No other module draws that conclusion from the times of files.

Rot must never become the stored or protected version unnoticed. So a file whose content differs
from its record is taken in, and the old version given up, only on the verdict EDITED:

| verdict  | encode                           | protect                                        |
|----------|----------------------------------|------------------------------------------------|
| ROTTEN   | names it, and stores nothing     | names it, and keeps it on record as damaged    |
| RESIZED  | stores it, and keeps the old too | names it, and keeps it on record as damaged    |
| DOUBTFUL | stores it, and keeps the old too | names it, and keeps it on record as damaged    |
| EMPTIED  | stores it, and keeps the old too | names it, and keeps it on record as missing    |
| EDITED   | stores it in place of the old    | names it, and protects it in place of the old  |

The user can overrule the judge. `encode --force` stores a rotten file, and keeps the old version.
`protect` takes in a file that has been touched, and `protect --prune` an emptied one.

So damage gets in only together with a new time that nothing explains. That happens when a file is
copied without its time, and too few others are copied with it to show that (clock.py counts them).
"""

from enum import Enum
from os import stat_result
from typing import NamedTuple, Protocol

_SECOND = 10**9
_TICKS = (100, 10**3, 10**7, _SECOND, 2 * _SECOND)
"""How coarsely disks keep times, in nanoseconds: NTFS, some servers, exFAT, HFS+ and FAT."""
COARSEST_TICK = max(_TICKS)
ZONE_STEP = 15 * 60 * _SECOND
"""FAT keeps local time, so its times move with summer time and the time zone, in such steps."""
WIDEST_ZONE_GAP = 26 * 60 * 60 * _SECOND
"""From UTC-12 to UTC+14."""
_PAGE_BYTES = 4096
_KERNEL_TICK = 20 * 10**6
"""A disk with fine times still takes them from a clock that steps about this often, at worst."""


class Stamped(Protocol):
    """What a listing shows of a file, or what was recorded of it. A pipe has no time."""

    @property
    def size(self) -> int | None: ...
    @property
    def mtime_ns(self) -> int | None: ...


class Stamp(NamedTuple):
    size: int | None
    mtime_ns: int | None


def stamp_of(status: stat_result) -> Stamp:
    return Stamp(status.st_size, status.st_mtime_ns)


class Clock(Enum):
    """What the other files of a folder show about its times."""

    UNKNOWN = "unknown"
    STEADY = "steady"
    """Most files have the very time that was recorded."""
    RESET = "reset"
    """Most have a new time and their old content: the folder was copied or restored."""


class Verdict(Enum):
    UNCHANGED = "unchanged"
    ROTTEN = "rotten"
    """Other content, under the same size and time."""
    RESIZED = "resized"
    """Another size under the same time: cut short, or edited by a tool that keeps the time."""
    DOUBTFUL = "doubtful"
    """Other content, and no time that can be believed."""
    EMPTIED = "emptied"
    """It had bytes and has none, as after a crash or a mistyped `>`."""
    EDITED = "edited"

    @property
    def is_damage(self) -> bool:
        return self in (Verdict.ROTTEN, Verdict.RESIZED)

    @property
    def frees_old_version(self) -> bool:
        return self in (Verdict.UNCHANGED, Verdict.EDITED)


def judge(recorded: Stamped, seen: Stamped, clock: Clock, *, same_content: bool) -> Verdict:
    """The time is the only witness, so first ask whether it can be believed."""
    if same_content:
        return Verdict.UNCHANGED
    if seen.mtime_ns is None:
        return _judge_pipe(recorded, seen)
    same_size = recorded.size == seen.size
    if is_same_time(recorded.mtime_ns, seen.mtime_ns):
        if same_size:
            return Verdict.ROTTEN
        # An hourly job on a coarse disk moves one file's time just as summer time moves all.
        is_coarse = (recorded.mtime_ns or 0) % _SECOND == 0
        moved_alone = clock is Clock.STEADY and recorded.mtime_ns != seen.mtime_ns
        if not (is_coarse and moved_alone):
            return Verdict.RESIZED
    if recorded.size and not seen.size:
        return Verdict.EMPTIED
    if clock is Clock.RESET and (same_size or _looks_cut_short(recorded, seen)):
        return Verdict.DOUBTFUL
    return Verdict.EDITED


def _looks_cut_short(recorded: Stamped, seen: Stamped) -> bool:
    """A copy that is interrupted ends at a page, as one edit in thousands does."""
    size = seen.size or 0
    return size < (recorded.size or 0) and size % _PAGE_BYTES == 0


def _judge_pipe(recorded: Stamped, seen: Stamped) -> Verdict:
    """A pipe does not say that its writer failed, so its size is the only witness."""
    if recorded.size is None or 2 * (seen.size or 0) < recorded.size:
        return Verdict.DOUBTFUL
    return Verdict.EDITED


def needs_clock(recorded: Stamped, seen: Stamped) -> bool:
    """Whether the verdict can depend on the clock, which takes some work to learn."""
    if is_untouched(recorded, seen):
        return False
    verdicts = {judge(recorded, seen, clock, same_content=False) for clock in Clock}
    return len(verdicts) > 1


def is_untouched(recorded: Stamped, seen: Stamped) -> bool:
    """The very same size and time. Only then may a run skip the file without reading it."""
    return (
        seen.mtime_ns is not None
        and recorded.mtime_ns == seen.mtime_ns
        and recorded.size == seen.size
    )


def is_same_time(recorded: int | None, seen: int | None) -> bool:
    """Whether a coarser disk, summer time or another time zone explains all of the difference."""
    if recorded is None or seen is None:
        return False
    zones = (seen - recorded + ZONE_STEP // 2) // ZONE_STEP
    if abs(zones) * ZONE_STEP > WIDEST_ZONE_GAP:
        return False
    error = abs(seen - recorded - zones * ZONE_STEP)
    return error == 0 or any(seen % tick == 0 and error < tick for tick in _TICKS)


def time_to_settle(mtime_ns: int, now_ns: int) -> int:
    """For how many more nanoseconds an edit could keep this time, and so pass for rot."""
    tick = _KERNEL_TICK if mtime_ns % _SECOND else COARSEST_TICK
    left = mtime_ns + tick - now_ns
    return left if 0 < left <= COARSEST_TICK else 0
