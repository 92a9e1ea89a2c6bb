"""Where a group's bytes lie in its grids, and where the grids' sums lie in its side-car file."""

import os
import struct
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from math import gcd
from typing import NamedTuple

from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.kernel.sheets import Sheet

COPIES = 3
CHECK = 4
PIECE = 128 * SECTOR
"""The most that is read at once: it stays in the cache from hashing to summing."""

RECORD = struct.Struct("<10I")
BAND_BYTES = 28 << 20
_MAX_BAND_BYTES = 32 << 20
_MAX_ROWS = 1 << 16
_CELLS = [SECTOR >> shift for shift in range(11)]


def sectors_in(size: int) -> int:
    return -(-size // SECTOR)


def _up(size: int, unit: int) -> int:
    return size + -size % unit


def _starts(sizes: Sequence[int], unit: int) -> list[int]:
    return list(accumulate([size + -size % unit for size in sizes], initial=0))


class Stretch(NamedTuple):
    """Whole sectors of one file that follow each other in one band."""

    file: int
    start: int
    size: int
    point: int
    slot: int | None
    """The place of its first checksum in the table. A file of one sector has only its digest."""


@dataclass(frozen=True)
class GroupLayout:
    """A group's files lie end to end. Each row of that is dealt out among the bands."""

    sheet: Sheet
    bands: int
    slots: int
    """The checksums of data for which each band's table has room."""
    head: int
    unit: int
    """In the side-car, tables and sums start at multiples of this."""

    @property
    def run(self) -> int:
        return self.sheet.columns * self.sheet.cell

    @cached_property
    def sums_bytes(self) -> int:
        return self.sheet.starts[-1] * self.sheet.cell

    @property
    def table_bytes(self) -> int:
        return CHECK * (self.slots + sectors_in(self.sums_bytes))

    @property
    def front_bytes(self) -> int:
        return _up(self.head + self.table_bytes, self.unit)

    @property
    def band_bytes(self) -> int:
        return COPIES * self.front_bytes + _up(self.sums_bytes, self.unit)

    @property
    def size(self) -> int:
        return self.bands * self.band_bytes + self.head

    def sections(self, band: int) -> list[tuple[int, int, int]]:
        """For each copy of header and table: its offset, and the range of sums that follows it."""
        cuts = [sectors_in(self.sums_bytes) * copy // COPIES * SECTOR for copy in range(COPIES)]
        ends = [*cuts[1:], _up(self.sums_bytes, self.unit)]
        return [
            (band * self.band_bytes + copy * self.front_bytes + cuts[copy], cuts[copy], ends[copy])
            for copy in range(COPIES)
        ]

    def header_offsets(self) -> list[int]:
        fronts = (offset for band in range(self.bands) for offset, _, _ in self.sections(band))
        return [*fronts, self.size - self.head]

    def starts(self, sizes: Sequence[int]) -> list[int]:
        """Where each file starts in the group, and where the last ends."""
        return _starts(sizes, SECTOR if self.bands > 1 else self.sheet.cell)

    def pieces(self, sizes: Sequence[int], starts: Sequence[int], band: int) -> Iterator[Stretch]:
        rows, run = (self.sheet.rows, self.run) if self.bands > 1 else (1, starts[-1])
        slot = 0
        for row in range(rows):
            low = (row * self.bands + band) * run
            file = bisect_right(starts, low) - 1
            while file < len(sizes) and starts[file] < low + run:
                end = min(sizes[file], low + run - starts[file])
                for start in range(max(0, low - starts[file]), end, PIECE):
                    size, listed = min(PIECE, end - start), sizes[file] > SECTOR
                    point = (row * run + starts[file] + start - low) // self.sheet.cell
                    yield Stretch(file, start, size, point, slot if listed else None)
                    slot += sectors_in(size) * listed
                file += 1

    def pack(self) -> bytes:
        return RECORD.pack(*self.sheet, self.bands, self.slots, self.head, self.unit)


def parse_layout(record: bytes, sizes: Sequence[int]) -> GroupLayout:
    """Raises ValueError unless the layout holds these files, in bounded memory."""
    *shape, bands, slots, head, unit = RECORD.unpack(record)
    sheet = Sheet(*shape)
    layout = GroupLayout(sheet, bands, slots, head, unit)
    if not (
        1 <= sheet.rows <= _MAX_ROWS
        and 1 <= sheet.stride <= sheet.columns
        and gcd(sheet.stride, sheet.columns) == 1
        and sheet.cell in _CELLS
        and 1 <= sheet.directions <= 8
        and unit in (1, SECTOR)
        and head < 1 << 16
        and layout.sums_bytes <= _MAX_BAND_BYTES
        and layout.table_bytes <= _MAX_BAND_BYTES
        and (bands == 1 or (bands > 1 and layout.run % SECTOR == 0))
        and (area := layout.starts(sizes)[-1]) <= bands * sheet.rows * layout.run
        and layout.size <= 16 * area + (1 << 20)
        and slots == _slots(sizes, sheet, bands)
    ):
        raise ValueError("a grid does not suit its files")
    return layout


def _slots(sizes: Sequence[int], sheet: Sheet, bands: int) -> int:
    if bands > 1:
        return sheet.rows * sheet.columns * sheet.cell // SECTOR
    return sum(sectors_in(size) for size in sizes if size > SECTOR)


def plan_layout(
    sizes: Sequence[int], budget: int, head: int, largest_cell: int = SECTOR
) -> GroupLayout:
    """The strongest layout within the budget, or if there is none, one a little over it."""
    total = sum(sizes)
    cells = [cell for cell in _CELLS if cell <= largest_cell] or _CELLS[-1:]
    while True:
        # More directions repair more, but steep ones waste lines, and the more so with many rows.
        most = 6 if budget >= 0.07 * total else 5 if budget >= 0.035 * total else 4
        for waste, fewest in ((0.12 if budget > 32 << 10 else 0.3, 4), (0.35, 2)):
            for directions in range(most, fewest - 1, -1):
                for cell in cells:
                    layout = _fit(sizes, budget, head, directions, cell)
                    if layout and directions * layout.run >= (1 - waste) * layout.sums_bytes:
                        return layout
        budget += budget // 4 + 64


def _fit(
    sizes: Sequence[int], budget: int, head: int, directions: int, cell: int
) -> GroupLayout | None:
    bands = max(1, -(-budget // BAND_BYTES))
    area = _starts(sizes, SECTOR if bands > 1 else cell)[-1]
    if bands == 1 and cell > _CELLS[-1] and area > 1.1 * sum(sizes):
        return None
    cells, step = max(1, area // cell), SECTOR // cell if bands > 1 else 1
    column_bytes = bands * directions * cell
    columns = min(cells, budget // column_bytes)
    while (columns := columns // step * step) > 0:
        rows = -(-cells // (bands * columns))
        if rows > _MAX_ROWS:
            break
        # A step of the golden ratio strews a run of damage evenly over its row.
        stride = next(s for s in range(int(columns * 0.618) or 1, 1 << 32) if gcd(s, columns) == 1)
        sheet = Sheet(rows, columns, cell, stride, directions, int.from_bytes(os.urandom(4)))
        unit = SECTOR if budget >= 1 << 20 else 1
        layout = GroupLayout(sheet, bands, _slots(sizes, sheet, bands), head, unit)
        if layout.size <= budget:
            return layout
        columns -= -(-(layout.size - budget) // column_bytes)
    return None
