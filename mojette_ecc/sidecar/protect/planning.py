"""Which groups a run of protect writes, and how large each may be.

What a run adds may be lost together, so it is mixed with old data, whose groups are written anew.
Old groups take turns at that. So old folders thin out too, and are ready to be promised by the time
that the whole has grown enough. An addition that is too small to be worth reading a group for waits
in a group of its own, which the reserve pays for.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.sidecar.format.catalog import ID_BYTES, SMALL, WHOLE, Catalog, Group, ProtectedFile
from mojette_ecc.sidecar.format.layout import plan_layout
from mojette_ecc.sidecar.protect.grouping import is_light, make_groups, weight
from mojette_ecc.sidecar.protect.losses import Losses, Share, too_heavy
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
_TOLERATED = 0.95
"""New groups may get this little of their claims before old ones must give up room."""
_LEAST_SCALE = 0.25
"""No group gets less of its claim, even if that takes the side-car over its share."""
_LEEWAY = 1.24
"""Files cannot be dealt quite evenly, so an addition gets more company than it needs: 20 for 16."""
_UNEVEN = 1.02
"""Several groups may claim this much more than one would. Beyond that, they eat up the reserve."""
_WAITING = 1.5
"""A group that has so many times the usual rate is waiting for company."""
_CROWDING_STEPS = 4
"""Old groups are ranked by how full they are of a growing folder, in steps, and then by age."""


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
        self._moving_bytes = self._moving_weight = 0

    @property
    def is_settled(self) -> bool:
        """Whether every file that can have a group has one."""
        return not self._moving_weight

    def move(self, entries: Sequence[ProtectedFile]) -> None:
        for entry in entries:
            self._moving[entry.path] = entry
            self._moving_bytes += entry.size
        self._moving_weight += weight(entries)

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
        self._moving_bytes = self._moving_weight = 0
        return plans

    def _plan_folder(
        self, total: int, can_move: Callable[[ProtectedFile], bool]
    ) -> list[GroupPlan]:
        # Until there are groups, batches stand in for them. They take as much room to list.
        share = Share(max(1, self._room(self._batches(), total)), total, self._old.redundancy)
        # Mending all that an older side-car lacks could take a run far beyond what it added.
        excused = too_heavy(self._old) if self.kept else set()
        losses = Losses(self._entries(), share, excused)
        loads = losses.loads(self._moving.values())
        pinned = {key for key, group in self.kept.items() if not all(map(can_move, group.entries))}
        for group in self._choose(losses, loads, excused, pinned):
            self.dissolve(self.kept.pop(group.id), list(filter(can_move, group.entries)))
            loads.update(losses.loads(group.entries))
        if excused and not self.kept:
            losses = Losses(self._entries(), share)
            loads = losses.loads(self._moving.values())

        as_one = share.claim(self._moving_bytes, max(loads.values()))
        most = min(_UNEVEN * as_one, max(as_one, (share.allowed - self._spent) / _TOLERATED))
        groups = make_groups(self._batches(), losses, most)
        claims = list(map(losses.claim, groups))
        scale = (self._room(groups, total) - self._spent) / max(1, sum(claims))
        scale = max(_LEAST_SCALE, min(1, scale))
        sizes = (int(claim * scale) for claim in claims)
        return [
            GroupPlan(entries, size, losses.largest_cell(entries, size))
            for entries, size in zip(groups, sizes, strict=True)
        ]

    def _choose(
        self, losses: Losses, loads: Counter[str], excused: set[str], pinned: set[bytes]
    ) -> Iterator[Group]:
        """The old groups that join in. Each has done so, in `loads` too, before the next is chosen.

        A `pinned` group must stay for a missing or damaged file. If it joins, its other files are
        protected twice, so it does that only to keep a promise.
        """
        share, old = losses.share, list(self.kept.values())
        added = sum(entry.size for entry in self._moving.values() if entry.digest is None)
        heavy = {group.id: losses.too_heavy_in(group) for group in old}

        # 1. Those that can no longer bring back what is promised.
        yield from (g for g in old if any(path not in excused for path in heavy[g.id]))

        # 2. Company for what is new. If that and what has been waiting are worth a group, for both.
        left = [group for group in self.kept.values() if group.id not in pinned]
        waiting = [g for g in left if g.layout.size > _WAITING * share.rate * g.size]
        others = [g for g in left if g.layout.size <= _WAITING * share.rate * g.size]
        growing = Counter(loads)
        for group in waiting:
            growing.update(losses.loads(group.entries))
        others = _in_turn(others, losses, growing, heavy)
        owed = added + sum(group.size for group in waiting)
        if added and others and others[0].size <= share.company(owed) <= 2 * others[0].size:
            added = owed
        if added and others and others[0].size <= share.company(added):
            yield from waiting
        for group in others:
            if added and self._moving_bytes + group.size <= _LEEWAY * share.company(added):
                yield group

        # 3. Light groups merge as they would in a binary counter, so that they stay few.
        light = [group for group in left if group.id in self.kept and is_light(group.entries)]
        for group in sorted(light, key=lambda group: weight(group.entries)):
            if weight(group.entries) <= 2 * self._moving_weight:
                yield group

        # 4. More, until the new groups can be afforded. One that is larger than need be comes last.
        enough = share.company(max(loads.values()))
        others.sort(key=lambda group: max(enough, group.size))
        for group in chain(waiting, others, old):
            claim = share.claim(self._moving_bytes, max(loads.values()))
            if _TOLERATED * claim <= share.allowed - self._spent:
                return
            if group.id in self.kept:
                yield group

    @property
    def _spent(self) -> int:
        return sum(group.layout.size for group in self.kept.values())

    def _entries(self) -> Iterator[ProtectedFile]:
        return chain(self._moving.values(), *(group.entries for group in self.kept.values()))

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


def _in_turn(
    groups: list[Group], losses: Losses, growing: Counter[str], heavy: dict[bytes, list[str]]
) -> list[Group]:
    """The best company first: groups with little of the folders that grow, and then the oldest.

    Among those, groups that hold too much of a folder go first, one for each such folder.
    """
    met: Counter[str] = Counter()
    ranks = {}
    for group in groups:
        loads = losses.loads(group.entries)
        crowd = max((load for loss, load in loads.items() if growing[loss]), default=0)
        crowding = _CROWDING_STEPS * losses.share.company(crowd) // max(1, group.size)
        turn = len(groups)
        if heavy[group.id]:
            turn = met[heavy[group.id][0]]
            met[heavy[group.id][0]] += 1
        ranks[group.id] = crowding, turn
    return sorted(groups, key=lambda group: ranks[group.id])
