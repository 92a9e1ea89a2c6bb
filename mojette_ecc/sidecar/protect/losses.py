"""What a side-car must be able to bring back, and how much recovery data that takes.

A group brings back a loss only if its line sums are larger than the loss. People lose files and
whole folders, so no group may hold too much of any one of either.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.sidecar.format.catalog import WHOLE, Catalog, Group, ProtectedFile

_RESERVE = 0.03
"""The part of a folder's share that is held back, so that a small addition moves no other file."""
_SUMS_A_LOST_BYTE = 1.55
"""A run of lost bytes touches one more row than it fills, and steep lines add sums of no use."""
_EDGE_BYTES, _HEADER_BYTES = 8 << 10, 1024
"""A loss also spoils the sector at each of its ends, and a group's file has headers."""
_LARGEST_FILE = 0.9
"""Of all the recovery data. A larger file would not come back even from a single group."""
_PROMISED = 0.51
"""Of the side-car's share: at 10%, a loss of 5% of the data, and a little for rounding."""
_LEAST_CELL = 32
"""Finer cells would make repair slow, and save less than the index spends on each file."""
_ENOUGH = 0.92
"""At 10%, a group with this part of what a loss needs is still sure to bring it back."""


@dataclass(frozen=True)
class Share:
    """So many bytes of groups' files for so many bytes of data."""

    allowed: int
    data: int
    redundancy: int

    @property
    def rate(self) -> float:
        return (1 - _RESERVE) * self.allowed / max(1, self.data)

    @property
    def promised(self) -> int:
        """Any one file or folder of up to this size is to come back."""
        affordable = self.rate * self.data / _SUMS_A_LOST_BYTE
        return int(min(_PROMISED * self.data * self.redundancy / WHOLE, affordable))

    def need(self, loss: int) -> int:
        """What a group must have to bring back so many bytes. 0 if none could."""
        if loss > _LARGEST_FILE * self.allowed:
            return 0
        return _sums_for(loss)

    def company(self, loss: int) -> int:
        """How much data has a share that brings back so many bytes. At 10%, 16 times as much."""
        return int(_sums_for(loss) / self.rate)

    def claim(self, size: int, loss: int) -> int:
        """What a group of this size should get, if it may lose so many bytes at once."""
        wanted = max(self.rate * size, self.need(loss), _HEADER_BYTES)
        return int(min(wanted, (1 - _RESERVE) * self.allowed))


def _sums_for(loss: int) -> int:
    return int(_SUMS_A_LOST_BYTE * loss) + min(_EDGE_BYTES, loss + _HEADER_BYTES)


def share_in(catalog: Catalog) -> Share:
    """The share that the groups of a side-car have now."""
    allowed = sum(group.layout.size for group in catalog.groups if not group.has_former)
    return Share(max(1, int(allowed / (1 - _RESERVE))), catalog.extent[1], catalog.redundancy)


def _folders_above(path: str) -> Iterator[str]:
    """The nearest first, and without the top."""
    while path := path.rpartition("/")[0]:
        yield path


class Losses:
    """Sorts the files of a folder into losses: what one slip of the hand may delete.

    A file's loss is the highest folder above it that is small enough to be promised, or else the
    file alone. What brings that folder back also brings back anything in it.
    """

    def __init__(
        self, entries: Iterable[ProtectedFile], share: Share, excused: Collection[str] = ()
    ) -> None:
        """No recovery data is asked for the `excused` files and folders."""
        self.share, self.excused = share, frozenset(excused)
        direct: Counter[str] = Counter()
        for entry in entries:
            direct[entry.path.rpartition("/")[0]] += entry.size
        self.folder_sizes = _with_subfolders(direct)
        self._highest: dict[str, str] = {}
        promised = share.promised
        # In this order a folder comes before those in it.
        for folder in sorted(self.folder_sizes):
            if above := self._highest.get(folder.rpartition("/")[0]):
                self._highest[folder] = above
            elif self.folder_sizes[folder] <= promised and folder not in excused:
                self._highest[folder] = folder

    def of(self, entry: ProtectedFile) -> str:
        return self._highest.get(entry.path.rpartition("/")[0], entry.path)

    def loads(self, entries: Iterable[ProtectedFile]) -> Counter[str]:
        """How many of these bytes each folder's loss takes, and the largest loss of one file."""
        loads: Counter[str] = Counter()
        largest = 0, ""
        for entry in entries:
            if (loss := self.of(entry)) != entry.path:
                loads[loss] += entry.size
            elif entry.size > largest[0] and self._is_asked_for(entry):
                largest = entry.size, loss
        size, path = largest
        loads[path] = size
        return loads

    def _is_asked_for(self, entry: ProtectedFile) -> bool:
        return entry.path not in self.excused and self.share.need(entry.size) > 0

    def claim(self, entries: Sequence[ProtectedFile]) -> int:
        size = sum(entry.size for entry in entries)
        return self.share.claim(size, max(self.loads(entries).values()))

    def largest_cell(self, entries: Sequence[ProtectedFile], size: int) -> int:
        """A file fills up its last cell, so a folder of tiny files is a larger loss than it seems.

        With cells of up to so many bytes, a group that has `size` bytes can spare that.
        """
        counts = Counter(self.of(entry) for entry in entries if entry.size)
        largest, most = SECTOR, _most_restored(size)
        for loss, load in self.loads(entries).items():
            if load < most and counts[loss] > 1:
                largest = min(largest, (most - load) // counts[loss])
        return max(largest, _LEAST_CELL)

    def too_heavy_in(self, group: Group) -> list[str]:
        """The promised files and folders that the group has too few sums for, heaviest first."""
        promised, sheet = self.share.promised, group.layout.sheet
        if sheet.rows <= sheet.directions:
            return []
        direct: Counter[str] = Counter()
        heavy: Counter[str] = Counter()
        most = _most_restored(group.layout.size)
        for entry in group.entries:
            direct[entry.path.rpartition("/")[0]] += entry.size
            if most < entry.size <= promised:
                heavy[entry.path] = entry.size
        for folder, load in _with_subfolders(direct).items():
            if self.folder_sizes[folder] <= promised and load > most:
                heavy[folder] = load
        return [path for path, _ in heavy.most_common()]


def _most_restored(size: int) -> int:
    """The largest loss for which a group's file of this size is enough."""
    return bisect_right(range(size), size / _ENOUGH, key=_sums_for) - 1


def _with_subfolders(direct: Counter[str]) -> Counter[str]:
    """From the bytes right in each folder, those anywhere below it. The top is left out."""
    sizes: Counter[str] = Counter()
    for folder, size in direct.items():
        for each in _folders_above(folder + "/"):
            sizes[each] += size
    return sizes


def too_heavy(catalog: Catalog) -> set[str]:
    """The files and folders that a side-car should be able to bring back, and is not."""
    losses = Losses(catalog.entries(), share_in(catalog))
    groups = (group for group in catalog.groups if not group.has_former)
    return {path for group in groups for path in losses.too_heavy_in(group)}
