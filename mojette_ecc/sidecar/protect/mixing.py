"""Which old groups are written anew, together with the files that a run adds.

What a run adds may be lost together, so it needs the company of old data. Old groups take turns at
that. So old folders thin out too, and are ready to be promised by the time that the whole has grown
enough. An addition that is too small to be worth reading a group for waits in a group of its own,
which the reserve pays for.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

from mojette_ecc.sidecar.format.catalog import Group, ProtectedFile
from mojette_ecc.sidecar.protect.grouping import is_light, weight
from mojette_ecc.sidecar.protect.losses import Losses

TOLERATED = 0.95
"""New groups may get this little of their claims before old ones must give up room."""
_LEEWAY = 1.24
"""Files cannot be dealt quite evenly, so an addition gets more company than it needs: 20 for 16."""
_WAITING = 1.5
"""A group that has so many times the usual rate is waiting for company."""
_CROWDING_STEPS = 4
"""Old groups are ranked by how full they are of a growing folder, in steps, and then by age."""


class Mixture:
    """The files that get new groups, as old groups join them. It decides, and reads no file."""

    def __init__(
        self, losses: Losses, batches: Iterable[Sequence[ProtectedFile]], old: Iterable[Group]
    ) -> None:
        """`old` has the groups that could stay as they are, the oldest first."""
        self._losses, self._share = losses, losses.share
        self._staying = {group.id: group for group in old}
        self._room = self._share.allowed - sum(g.layout.size for g in self._staying.values())
        self._size = self._weight = self._added = self._heaviest = 0
        self._loads: Counter[str] = Counter()
        self.joined: list[Group] = []
        for batch in batches:
            self._add(batch)
            self._added += sum(entry.size for entry in batch if entry.digest is None)

    @property
    def claim(self) -> int:
        """What the files would need as a single group. Several groups never need less."""
        return self._share.claim(self._size, self._heaviest)

    def draw_in(self, crowding: Mapping[bytes, Sequence[str]], pinned: Collection[bytes]) -> None:
        """`crowding` has, for each old group, the files and folders that it holds too much of.

        A `pinned` group must stay for a missing or damaged file. If it joins, its other files are
        protected twice, so it does that only to keep a promise.
        """
        old = list(self._staying.values())
        for group in old:
            if not self._losses.excused.issuperset(crowding[group.id]):
                self._join(group)
        free = [group for group in self._staying.values() if group.id not in pinned]
        waiting = [group for group in free if self._is_waiting(group)]
        others = self._in_turn([g for g in free if not self._is_waiting(g)], waiting, crowding)
        if self._added and others:
            self._find_company(waiting, others)
        self._merge_light(free)
        # A group that is larger than need be comes last.
        enough = self._share.company(self._heaviest)
        others.sort(key=lambda group: max(enough, group.size))
        for group in (*waiting, *others, *old):
            if TOLERATED * self.claim > self._room:
                self._join(group)

    def _find_company(self, waiting: list[Group], others: list[Group]) -> None:
        """If what is new and what has been waiting are worth a group together, find it for both."""
        added, first = self._added, others[0].size
        owed = added + sum(group.size for group in waiting)
        if first <= self._share.company(owed) <= 2 * first:
            added = owed
        if first <= self._share.company(added):
            for group in waiting:
                self._join(group)
        for group in others:
            if self._size + group.size <= _LEEWAY * self._share.company(added):
                self._join(group)

    def _merge_light(self, groups: list[Group]) -> None:
        """Light groups merge as they would in a binary counter, so that they stay few."""
        light = [group for group in groups if is_light(group.entries)]
        for group in sorted(light, key=lambda group: weight(group.entries)):
            if weight(group.entries) <= 2 * self._weight:
                self._join(group)

    def _in_turn(
        self, groups: list[Group], waiting: list[Group], crowding: Mapping[bytes, Sequence[str]]
    ) -> list[Group]:
        """The best company first: groups with little of the folders that grow, and then the oldest.

        Among those, groups that hold too much of a folder go first, one for each such folder.
        """
        growing = set(self._loads).union(*(self._losses.loads(g.entries) for g in waiting))
        met: Counter[str] = Counter()
        ranks = {}
        for group in groups:
            loads = self._losses.loads(group.entries)
            held = max((load for loss, load in loads.items() if loss in growing), default=0)
            fullness = _CROWDING_STEPS * self._share.company(held) // max(1, group.size)
            turn = len(groups)
            if crowding[group.id]:
                heaviest = crowding[group.id][0]
                turn = met[heaviest]
                met[heaviest] += 1
            ranks[group.id] = fullness, turn
        return sorted(groups, key=lambda group: ranks[group.id])

    def _is_waiting(self, group: Group) -> bool:
        return group.layout.size > _WAITING * self._share.rate * group.size

    def _join(self, group: Group) -> None:
        if self._staying.pop(group.id, None) is not None:
            self.joined.append(group)
            self._room += group.layout.size
            self._add(group.entries)

    def _add(self, entries: Sequence[ProtectedFile]) -> None:
        self._size += sum(entry.size for entry in entries)
        self._weight += weight(entries)
        loads = self._losses.loads(entries)
        self._loads.update(loads)
        self._heaviest = max(self._heaviest, *(self._loads[loss] for loss in loads))
