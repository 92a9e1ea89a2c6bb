"""Which groups cannot be read just now, because too many of their disks are away or empty."""

import copy
from collections.abc import Iterable, Sequence
from typing import Self

from mojette_ecc.simulation.engine.placement import Placement


class Availability:
    """Counts the shards of each group that are out of service, and adds up the downtime."""

    def __init__(self, placement: Placement) -> None:
        self.unreadable: set[int] = set()
        self.away: dict[int, int] = {}
        """The number of outages that each absent disk is in."""
        self._placement = placement
        self._empty: dict[int, set[int]] = {}  # disk: the groups whose shard it has lost
        self._absent = bytearray(placement.groups)  # group: shards out of service
        self._updated = 0.0
        self._group_years = 0.0

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.unreadable, twin.away = self.unreadable.copy(), self.away.copy()
        twin._empty = {disk: groups.copy() for disk, groups in self._empty.items()}
        twin._absent = self._absent.copy()
        return twin

    def take_out(self, now: float, disks: range) -> None:
        self._accrue(now)
        for disk in disks:
            self.away[disk] = self.away.get(disk, 0) + 1
            if self.away[disk] == 1:
                self._withdraw(self._held(disk))

    def put_back(self, now: float, disks: range) -> None:
        self._accrue(now)
        for disk in disks:
            self.away[disk] -= 1
            if not self.away[disk]:
                del self.away[disk]
                self._return(self._held(disk))

    def empty(self, now: float, disk: int) -> None:
        self._accrue(now)
        if disk not in self.away:
            self._withdraw(self._held(disk))
        self._empty[disk] = set(self._placement.groups_on(disk))

    def refill(self, now: float, disk: int, groups: Sequence[int]) -> None:
        self._accrue(now)
        self._empty[disk].difference_update(groups)
        if not self._empty[disk]:
            del self._empty[disk]
        if disk not in self.away:
            self._return(groups)

    def is_empty(self, disk: int) -> bool:
        """Whether any shard of the disk is still to be rebuilt."""
        return disk in self._empty

    def downtime(self, now: float) -> float:
        """Return the years for which the average byte could not be read."""
        self._accrue(now)
        return self._group_years / self._placement.groups

    def _held(self, disk: int) -> Iterable[int]:
        groups, lost = self._placement.groups_on(disk), self._empty.get(disk)
        return [group for group in groups if group not in lost] if lost else groups

    def _withdraw(self, groups: Iterable[int]) -> None:
        absent, spare = self._absent, self._placement.model.spare
        for group in groups:
            absent[group] += 1
            if absent[group] > spare:
                self.unreadable.add(group)

    def _return(self, groups: Iterable[int]) -> None:
        absent, spare = self._absent, self._placement.model.spare
        for group in groups:
            absent[group] -= 1
            if absent[group] == spare:
                self.unreadable.remove(group)

    def _accrue(self, now: float) -> None:
        self._group_years += len(self.unreadable) * (now - self._updated)
        self._updated = now
