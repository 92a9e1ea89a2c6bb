"""Which files share a group, and how much of the side-car each group gets.

Small groups make updates cheap. But a deleted file comes back only if its group's line sums are
larger than it is, so a group is as large as its largest file needs, and no larger.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from heapq import heapreplace
from itertools import chain, groupby, repeat

from mojette_ecc.sidecar.format.catalog import ProtectedFile
from mojette_ecc.support.spilling import Ledger

_GROUP_WEIGHT = 32 << 20
_FILE_WEIGHT = 8 << 10
"""Opening a file costs about as much as reading so many bytes."""
_RUNS = 64
_LARGEST = 1 << 63
_RESERVE = 0.03
"""The part of a folder's share that is held back, so that a small addition moves no other file."""


@dataclass(frozen=True)
class Share:
    """So many bytes of groups' files for so many bytes of data."""

    allowed: int
    data: int

    @property
    def rate(self) -> float:
        return (1 - _RESERVE) * self.allowed / max(1, self.data)

    def need(self, size: int) -> int:
        """What a group must have to bring back a file of this size. 0 if none could."""
        return 0 if size > 0.9 * self.allowed else int(1.55 * size) + min(8 << 10, size + 1024)

    def claim(self, entries: Sequence[ProtectedFile]) -> int:
        sizes = [entry.size for entry in entries]
        return int(min(self.allowed, max(self.rate * sum(sizes), *map(self.need, sizes), 1024)))


def weight(entries: Iterable[ProtectedFile]) -> int:
    return sum(entry.size + _FILE_WEIGHT for entry in entries)


def is_light(entries: Sequence[ProtectedFile]) -> bool:
    return weight(entries) < _GROUP_WEIGHT // 2


def make_groups(
    batches: Sequence[Sequence[ProtectedFile]], budget: Share
) -> Iterator[list[ProtectedFile]]:
    """Files of like size form a pool, which is dealt out. They come in the order of their paths."""
    pools, dealt = _pools(chain.from_iterable(batches), budget), Ledger(ProtectedFile)
    for entry in chain.from_iterable(batches):
        number = bisect_left(pools, -entry.size, key=lambda pool: -pool.least)
        while not pools[number].admits(entry.size):
            number += 1
        dealt[f"{number:04}{pools[number].deal(entry):08}{entry.path}"] = entry
    for _, pairs in groupby(dealt.items(), lambda pair: pair[0][:12]):
        yield [entry for _, entry in pairs]


class _Pool:
    """The files from `top` down to the size `least`, of which size it may have only some."""

    def __init__(self, top: int, budget: Share) -> None:
        self.least = self._top = top
        self._budget, self._goal = budget, max(top, budget.need(top) / budget.rate)
        self._held = self._weight = self._of_least = self._run = 0
        self._lightest: list[tuple[int, int]] = []

    def wants(self, size: int, left: int) -> bool:
        """`left` is the size of this file and all that are smaller."""
        budget, need = self._budget, self._budget.need(size)
        alike = 4 * size >= self._top and bool(need) == bool(budget.need(self._top))
        # What is left may be too little for a group that can bring its own files back.
        stranded = need > max(budget.rate * left, _RESERVE / 2 * budget.allowed)
        return self._held < self._goal or alike or stranded or self._goal <= _GROUP_WEIGHT

    def count(self, size: int) -> None:
        self._of_least = self._of_least + 1 if size == self.least else 1
        self.least = size
        self._held += size
        self._weight += size + _FILE_WEIGHT

    def admits(self, size: int) -> bool:
        self._of_least -= size == self.least
        return size > self.least or self._of_least >= 0

    def deal(self, entry: ProtectedFile) -> int:
        """In short runs: edits in one folder meet few groups, and its loss is shared by all."""
        if not self._lightest:
            count = min(int(self._held / (self._goal or 1)), self._weight // _GROUP_WEIGHT)
            self._lightest = [(0, number) for number in range(max(1, count))]
        filled, number = self._lightest[0]
        self._run += entry.size + _FILE_WEIGHT
        if self._run >= _GROUP_WEIGHT // _RUNS:
            heapreplace(self._lightest, (filled + self._run, number))
            self._run = 0
        return number


def _pools(entries: Iterable[ProtectedFile], budget: Share) -> list[_Pool]:
    counts: Ledger[int] = Ledger()
    pools: list[_Pool] = []
    left = 0
    for entry in entries:
        key, left = f"{_LARGEST - entry.size:020}", left + entry.size
        counts[key] = counts.get(key, 0) + 1
    for key, count in counts.items():
        for size in repeat(_LARGEST - int(key), count):
            if not pools or not pools[-1].wants(size, left):
                pools.append(_Pool(size, budget))
            pools[-1].count(size)
            left -= size
    return pools
