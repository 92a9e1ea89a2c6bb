"""Which groups a run of protect writes, and how large each may be."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from mojette_ecc.sidecar.format.catalog import ID_BYTES, SMALL, WHOLE, Catalog, Group, ProtectedFile
from mojette_ecc.sidecar.format.layout import plan_layout
from mojette_ecc.sidecar.protect.grouping import Share, is_light, make_groups, weight
from mojette_ecc.support.spilling import Ledger, Shelf

BLANK_LAYOUT = plan_layout([], 1024, 0)
"""Stands in until a group has its own. Every layout takes the same room in a catalog."""

_LEAST_BYTES = 16 << 10
"""The least that can repair a dead sector."""
_BATCH_FILES = 4096
_SLACK_A_GROUP = 64
"""An index is measured before its groups are final, and may then compress a little worse."""
_MOST_FOR_INDEX = 0.9
"""If the index takes more of the share, the groups get half a share besides."""
_TOLERATED = 0.93
"""New groups may get this little of their claims before old ones must give up room."""
_LEAST_SCALE = 0.25
"""No group gets less of its claim, even if that takes the side-car over its share."""
_GROWTH = 1.25
"""Old groups join in by such steps, so that planning takes few rounds."""


class GroupPlan(NamedTuple):
    entries: Sequence[ProtectedFile]
    size: int
    """The most that its file may take."""


class Regrouping:
    """Collects the groups that stay and the files that need new ones, and then plans those."""

    def __init__(
        self,
        settings: Catalog,
        is_folder: bool,
        folders_of: Callable[[Sequence[Group]], dict[str, int]],
    ) -> None:
        self._settings, self._is_folder, self._folders_of = settings, is_folder, folders_of
        self.shelf = Shelf(ProtectedFile)
        self.kept: dict[bytes, Group] = {}
        self.leaving: list[Group] = []
        self._moving = Ledger(ProtectedFile)
        self.moving_bytes = self._moving_weight = 0

    def move(self, entries: Sequence[ProtectedFile]) -> None:
        for entry in entries:
            self._moving[entry.path] = entry
            self.moving_bytes += entry.size
        self._moving_weight += weight(entries)

    def dissolve(self, group: Group, movable: Sequence[ProtectedFile]) -> None:
        self.leaving.append(group)
        self.move(movable)

    def plan(self, can_move: Callable[[ProtectedFile], bool]) -> list[GroupPlan]:
        """Old groups join in until the new ones can be afforded."""
        if not self._moving and not self.leaving:
            return []
        total = self.moving_bytes + sum(group.size for group in self.kept.values())
        if not self._is_folder:
            return [GroupPlan([entry], self._share_of(total)) for entry in self._moving.values()]
        joinable = [group for group in self.kept.values() if all(map(can_move, group.entries))]
        joinable.sort(key=lambda group: weight(group.entries), reverse=True)
        # Until there are groups, batches stand in for them. They take as much room to list.
        batches = list(self._in_order())
        budget = Share(max(1, self._room(batches, total)), total)
        while True:
            groups = list(map(self.shelf.put, make_groups(batches, budget)))
            claims = [budget.claim(entries) for entries in groups]
            spent = sum(group.layout.size for group in self.kept.values())
            is_short = _TOLERATED * sum(claims) > budget.allowed - spent
            if not joinable or not (is_short or self._should_merge(joinable[-1])):
                break
            goal = int(self._moving_weight * _GROWTH)
            while joinable and self._moving_weight <= goal:
                lightest = self.kept.pop(joinable.pop().id)
                self.dissolve(lightest, lightest.entries)
            batches = list(self._in_order())
        scale = (self._room(groups, total) - spent) / max(1, sum(claims))
        scale = max(_LEAST_SCALE, min(1, scale))
        return [GroupPlan(e, int(claim * scale)) for e, claim in zip(groups, claims, strict=True)]

    def _should_merge(self, group: Group) -> bool:
        """Light groups merge as they would in a binary counter, so that they stay few."""
        return is_light(group.entries) and weight(group.entries) <= 2 * self._moving_weight

    def _share_of(self, total: int) -> int:
        redundancy = self._settings.redundancy
        # Three copies and their headers are enough for the smallest of files.
        least = min(_LEAST_BYTES, SMALL * redundancy // WHOLE, 3 * total + 2048)
        return max(total * redundancy // WHOLE, least)

    def _room(self, groups: Iterable[Sequence[ProtectedFile]], total: int) -> int:
        """What is left of the share for all groups, once the index has had its part."""
        from mojette_ecc.sidecar.store import index

        allowed = self._share_of(total)
        if total < SMALL:
            return allowed
        trial = (Group(bytes(ID_BYTES), BLANK_LAYOUT, entries) for entries in groups)
        listed = (*self.kept.values(), *trial)
        catalog = replace(self._settings, groups=listed, folders=self._folders_of(listed))
        taken = index.stored_bytes(catalog) + _SLACK_A_GROUP * len(listed)
        return allowed - taken if taken < _MOST_FOR_INDEX * allowed else allowed // 2

    def _in_order(self) -> Iterator[Sequence[ProtectedFile]]:
        entries = self._moving.values()
        while batch := self.shelf.put(islice(entries, _BATCH_FILES)):
            yield batch
