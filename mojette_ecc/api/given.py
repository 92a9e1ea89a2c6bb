"""The set that a caller's buffers or streams belong to."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mojette_ecc.errors import UsageError
from mojette_ecc.reports.sets import Report
from mojette_ecc.shards.select import only_set
from mojette_ecc.shards.sets import ShardSet, find_sets
from mojette_ecc.support.arguments import whole_number
from mojette_ecc.support.sources import Lock, Source, as_source, binary, is_stream

_SALVAGE = "decode_stream with salvage=True"


def given_set(sources: Sequence[Source]) -> ShardSet:
    shard_set = only_set(sources, advice="Give only its shards.")
    shard_set.how_to_salvage = _SALVAGE
    return shard_set


def shard_numbers(numbers: list[Any], count: int, what: str) -> list[int]:
    wanted = [whole_number(number, f"each of {what}") for number in numbers]
    for number in wanted:
        if not 0 <= number < count:
            raise UsageError(f"{what} must list shard numbers from 0 to {count - 1}, not {number}")
    return wanted


class FewestShards:
    """A set from the first shards of a list. The other streams are left alone until damage is met.

    They are left alone only if they are too few to be another version of the same data.
    """

    def __init__(self, shards: Sequence[Any]) -> None:
        self._given = shards
        self._waiting = [
            (position, binary(shard, "read") if is_stream(shard) else shard)
            for position, shard in enumerate(self._given)
            if shard is not None
        ]
        self._sources: list[Source] = []
        self._lock = Lock()
        if (fewest := self._from_the_first()) is None:
            self._look_at(len(self._waiting))
            self.set = given_set(self._sources)
        else:
            self.set = fewest
            fewest.call_reserves, fewest.how_to_salvage = self._call_the_rest, _SALVAGE

    def amend(self, report: Report) -> Report:
        """A shard that was not looked at is not missing, and may have any of the other numbers."""
        if not self._waiting:
            return report
        info = report.info
        in_order = len(self._given) == info.needed + info.spare and all(
            labels == (f"shards[{number}]",) for number, labels in info.shards.items()
        )
        missing = tuple(n for n in info.missing if in_order and self._given[n] is None)
        whole = len(info.missing) <= len(self._waiting) and not report.damage
        return replace(
            report,
            info=replace(info, missing=missing),
            status="intact" if whole and report.status == "repairable" else report.status,
        )

    def _look_at(self, count: int) -> None:
        taken, self._waiting = self._waiting[:count], self._waiting[count:]
        self._sources += [as_source(shard, f"shards[{position}]") for position, shard in taken]

    def _from_the_first(self) -> ShardSet | None:
        """None unless the first are enough shards of one set, and know where it ends."""
        self._look_at(1)
        sets, _ = find_sets(self._sources)
        if not sets:
            return None
        needed = sets[0].layout.code.needed
        self._look_at(max(needed - 1, len(self._waiting) - needed + 1))
        # A look into a buffer costs nothing, and makes the report complete.
        if not self._waiting or not all(is_stream(shard) for _, shard in self._waiting):
            return None
        sets, strangers = find_sets(self._sources)
        if strangers or len(sets) != 1 or not sets[0].enough:
            return None
        (found,) = sets
        return found if found.digest and found.plausible and not found.stranded else None

    def _call_the_rest(self) -> None:
        with self._lock:
            if not self._waiting:
                return
            self._look_at(len(self._waiting))
            for found in find_sets(self._sources)[0]:
                if (found.set_id, found.layout) == (self.set.set_id, self.set.layout):
                    self.set.members, self.set.holders = found.members, found.holders
                    self.set.unread = found.unread
