"""Deal files out to groups, so that no group holds too much of one loss.

Small groups make updates cheap. But a large file needs a large group, and a folder must be spread
thinly. So the files are dealt like cards, the largest class of sizes first, to groups that are as
large as that class needs. If the deal leaves some groups too much of a folder, it is done again
with larger groups. A single group always does.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from heapq import heapify, heappop, heappush
from itertools import chain, groupby

from mojette_ecc.sidecar.format.catalog import ProtectedFile
from mojette_ecc.sidecar.protect.losses import Losses
from mojette_ecc.support.spilling import Ledger, Shelf

_GROUP_WEIGHT = 32 << 20
"""An edit costs its group. This much is read in a moment, and makes a group's headers trifling."""
_FILE_WEIGHT = 8 << 10
"""Opening a file costs about as much as reading so many bytes."""
_HANDS = 64
"""Neighbours go to a group together, up to this part of it, so that their edits meet few groups."""
_FIRST_STRETCH = 1.2
"""A deal seldom misses by more. Later steps are longer, so that there are few."""
_SIZES_REMEMBERED = 4096
"""Where files are many they are small, and so have few sizes."""


def weight(entries: Iterable[ProtectedFile]) -> int:
    return sum(entry.size + _FILE_WEIGHT for entry in entries)


def is_light(entries: Sequence[ProtectedFile]) -> bool:
    return weight(entries) < _GROUP_WEIGHT // 2


def make_groups(
    batches: Sequence[Sequence[ProtectedFile]], losses: Losses, most: float
) -> tuple[list[Sequence[ProtectedFile]], list[int]]:
    """The smallest groups whose claims come to no more than `most`, and those claims.

    Files come, and stay, in the order of their paths.
    """
    classes, stretch = _by_size(batches, losses), 1.0
    while True:
        groups = list(map(Shelf(ProtectedFile).put, _deal(classes, losses, stretch)))
        claims = list(map(losses.claim, groups))
        if len(groups) <= 1 or sum(claims) <= most:
            return groups, claims
        stretch *= max(_FIRST_STRETCH, stretch**0.5)


@dataclass
class _SizeClass:
    """Files that need groups of about the same size."""

    batches: list[Sequence[ProtectedFile]] = field(default_factory=list)
    goal: int = 1
    """The size of group that the largest of them needs."""
    size: int = 0
    weight: int = 0
    loads: Counter[str] = field(default_factory=Counter)


@dataclass
class _Pile:
    """A group while it is dealt to."""

    goal: float
    size: int = 0
    folders: Counter[str] = field(default_factory=Counter)


def _by_size(batches: Sequence[Sequence[ProtectedFile]], losses: Losses) -> list[_SizeClass]:
    """The largest first. Each class needs groups twice as large as the next."""

    @lru_cache(_SIZES_REMEMBERED)
    def goal_for(size: int) -> int:
        return max(size, losses.share.company(size)) if losses.share.need(size) else size

    classes: defaultdict[int, _SizeClass] = defaultdict(_SizeClass)
    shelf = Shelf(ProtectedFile)
    for batch in batches:
        ranked = defaultdict(list)
        for entry in batch:
            ranked[(goal_for(entry.size) // _GROUP_WEIGHT).bit_length()].append(entry)
        for rank, entries in ranked.items():
            own, sizes = classes[rank], [entry.size for entry in entries]
            own.batches.append(shelf.put(entries))
            own.goal = max(own.goal, *map(goal_for, sizes))
            own.size += sum(sizes)
            own.weight += weight(entries)
            own.loads.update(losses.loads(entries))
    return [classes[rank] for rank in sorted(classes, reverse=True)]


def _deal(
    classes: Sequence[_SizeClass], losses: Losses, stretch: float
) -> Iterator[list[ProtectedFile]]:
    """Groups are `stretch` times as large as a perfectly even deal would need."""
    dealer = _Dealer(losses, stretch, sum(each.size for each in classes))
    dealt = Ledger(ProtectedFile)
    for each in classes:
        dealer.make_room(each)
        for number, entry in dealer.deal(chain.from_iterable(each.batches)):
            dealt[f"{number:08}{entry.path}"] = entry
    for _, pairs in groupby(dealt.items(), lambda pair: pair[0][:8]):
        yield [entry for _, entry in pairs]


class _Dealer:
    """Opens piles for one class of sizes after another, and deals its files to all with room."""

    def __init__(self, losses: Losses, stretch: float, total: int) -> None:
        self._losses, self._stretch, self._total = losses, stretch, total
        self._piles: list[_Pile] = []
        self._held = 0
        self._loads: Counter[str] = Counter()

    def make_room(self, files: _SizeClass) -> None:
        """The piles must hold the files so far, and enough others to spread their folders."""
        self._held += files.size
        self._loads.update(files.loads)
        company = self._losses.share.company(max(self._loads.values(), default=0))
        needed = max(self._held, self._stretch * max(files.goal, company))
        wanted = max(1, min(self._total, needed))
        opened = sum(pile.goal for pile in self._piles)
        more = max(0, wanted - opened)
        weight = more * files.weight / files.size if files.size else files.weight
        count = int(min(max(1, more) / files.goal, weight / _GROUP_WEIGHT) / self._stretch)
        if count or not self._piles:
            count = max(1, count)
            self._piles += (_Pile(more / count) for _ in range(count))
        else:
            for pile in self._piles:
                pile.goal += more * pile.goal / opened

    def deal(self, entries: Iterable[ProtectedFile]) -> Iterator[tuple[int, ProtectedFile]]:
        """Each hand goes to the pile that has had least for its room, and can bear its loss."""
        rooms = [max(1, pile.goal - pile.size) for pile in self._piles]
        had = [0] * len(rooms)
        # A pile that is all but full starts at the back.
        turns = [(_GROUP_WEIGHT / _HANDS / room, number) for number, room in enumerate(rooms)]
        heapify(turns)
        sated: list[tuple[float, int]] = []
        last = None
        for loss, hand in self._hands(entries):
            if loss != last:
                last = loss
                while sated:
                    heappush(turns, sated.pop())
            size = sum(entry.size for entry in hand)
            while turns and not self._can_bear(self._piles[turns[0][1]], loss, size):
                heappush(sated, heappop(turns))
            # If no pile can bear it, they share the excess.
            queue = turns or sated
            _, number = heappop(queue)
            had[number] += weight(hand)
            heappush(queue, ((had[number] + weight(hand)) / rooms[number], number))
            self._piles[number].size += size
            if loss is not None:
                self._piles[number].folders[loss] += size
            yield from ((number, entry) for entry in hand)

    def _can_bear(self, pile: _Pile, loss: str | None, size: int) -> bool:
        return loss is None or self._losses.share.company(pile.folders[loss] + size) <= pile.goal

    def _hands(
        self, entries: Iterable[ProtectedFile]
    ) -> Iterator[tuple[str | None, list[ProtectedFile]]]:
        """Short runs of neighbours, each with the folder that would be lost with it, if any."""

        def folder_lost_with(entry: ProtectedFile) -> str | None:
            loss = self._losses.of(entry)
            return None if loss == entry.path else loss

        for loss, run in groupby(entries, folder_lost_with):
            hand: list[ProtectedFile] = []
            held = 0
            for entry in run:
                if hand and held + entry.size > _GROUP_WEIGHT // _HANDS:
                    yield loss, hand
                    hand, held = [], 0
                hand.append(entry)
                held += entry.size + _FILE_WEIGHT
            yield loss, hand
