"""Which groups a run of protect writes, and how large each may be."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.sidecar.format.catalog import ID_BYTES, SMALL, WHOLE, Catalog, Group, ProtectedFile
from mojette_ecc.sidecar.format.layout import plan_layout
from mojette_ecc.sidecar.protect.grouping import make_groups
from mojette_ecc.sidecar.protect.losses import Losses, Share, too_heavy
from mojette_ecc.sidecar.protect.mixing import TOLERATED, Mixture
from mojette_ecc.support.spilling import Ledger, Shelf

BLANK_LAYOUT = plan_layout([], 1024, 0)
"""Stands in until a group has its own. Every layout takes the same room in a catalog."""

_LEAST_BYTES = 16 << 10
"""The least that can repair a dead sector."""
_BATCH_FILES = 4096
"""About as many files as a group of small ones has."""
_SLACK_A_GROUP = 64
"""An index is measured before its groups are final, and may then compress a little worse."""
_MOST_FOR_INDEX = 0.9
"""If the index takes more of the share, the groups get half a share besides."""
_LEAST_SCALE = 0.25
"""No group gets less of its claim, even if that takes the side-car over its share."""
_UNEVEN = 1.02
"""Several groups may claim this much more than one would. Beyond that, they eat up the reserve."""


class GroupPlan(NamedTuple):
    entries: Sequence[ProtectedFile]
    size: int
    """The most that its file may take."""
    largest_cell: int = SECTOR


class Regrouping:
    """Collects the groups that stay and the files that need new ones, and then plans those."""

    def __init__(
        self,
        old: Catalog,
        is_folder: bool,
        folders_of: Callable[[Sequence[Group]], dict[str, int]],
    ) -> None:
        """`old` has the settings to use, and the groups as they were before this run."""
        self._old, self._is_folder, self._folders_of = old, is_folder, folders_of
        self.shelf = Shelf(ProtectedFile)
        self.kept: dict[bytes, Group] = {}
        """The oldest first."""
        self.leaving: list[Group] = []
        self._moving = Ledger(ProtectedFile)
        self._moving_bytes = 0

    @property
    def is_settled(self) -> bool:
        """Whether every file that can have a group has one."""
        return not self._moving

    def move(self, entries: Sequence[ProtectedFile]) -> None:
        for entry in entries:
            self._moving[entry.path] = entry
            self._moving_bytes += entry.size

    def dissolve(self, group: Group, movable: Sequence[ProtectedFile]) -> None:
        self.leaving.append(group)
        self.move(movable)

    def plan(self, can_move: Callable[[ProtectedFile], bool]) -> list[GroupPlan]:
        """Groups for the files that move, and for those of the old groups that must join them."""
        total = self._moving_bytes + sum(group.size for group in self.kept.values())
        if self._is_folder:
            plans = self._plan_folder(total, can_move)
        else:
            plans = [GroupPlan([entry], self._share_of(total)) for entry in self._moving.values()]
        self._moving = Ledger(ProtectedFile)
        self._moving_bytes = 0
        return plans

    def _plan_folder(
        self, total: int, can_move: Callable[[ProtectedFile], bool]
    ) -> list[GroupPlan]:
        # Until there are groups, batches stand in for them. They take as much room to list.
        batches = self._batches()
        share = Share(max(1, self._room(batches, total)), total, self._old.redundancy)
        losses, crowding = self._losses_in(batches, share)
        pinned = {key for key, group in self.kept.items() if not all(map(can_move, group.entries))}
        mixture = Mixture(losses, batches, self.kept.values())
        mixture.draw_in(crowding, pinned)
        for group in mixture.joined:
            self.dissolve(self.kept.pop(group.id), list(filter(can_move, group.entries)))
        if mixture.joined:
            batches = self._batches()
        if losses.excused and not self.kept:
            losses = Losses(chain(*batches), share)
            mixture = Mixture(losses, batches, ())

        spent = sum(group.layout.size for group in self.kept.values())
        affordable = max(mixture.claim, (share.allowed - spent) / TOLERATED)
        most = min(_UNEVEN * mixture.claim, affordable)
        groups, claims = make_groups(batches, losses, most)
        scale = (self._room(groups, total) - spent) / max(1, sum(claims))
        scale = max(_LEAST_SCALE, min(1, scale))
        sizes = (int(claim * scale) for claim in claims)
        return [
            GroupPlan(entries, size, losses.largest_cell(entries, size))
            for entries, size in zip(groups, sizes, strict=True)
        ]

    def _losses_in(
        self, batches: list[Sequence[ProtectedFile]], share: Share
    ) -> tuple[Losses, dict[bytes, list[str]]]:
        """Also, for each old group, the files and folders that it holds too much of.

        Those that were too much before this run are excused, as mending them all could take the
        run far beyond what it added.
        """
        listed = [*batches, *(group.entries for group in self.kept.values())]
        losses = Losses(chain(*listed), share)
        crowding = {g.id: losses.too_heavy_in(g) for g in (*self.kept.values(), *self.leaving)}
        if self.kept and any(crowding.values()):
            losses = Losses(chain(*listed), share, excused=too_heavy(self._old))
        return losses, crowding

    def _share_of(self, total: int) -> int:
        redundancy = self._old.redundancy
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
        catalog = replace(self._old, groups=listed, folders=self._folders_of(listed))
        taken = index.stored_bytes(catalog) + _SLACK_A_GROUP * len(listed)
        return allowed - taken if taken < _MOST_FOR_INDEX * allowed else allowed // 2

    def _batches(self) -> list[Sequence[ProtectedFile]]:
        """The files that move, in the order of their paths."""
        entries, batches = self._moving.values(), []
        while batch := self.shelf.put(islice(entries, _BATCH_FILES)):
            batches.append(batch)
        return batches
