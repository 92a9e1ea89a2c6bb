"""The operations on sheets in NumPy. See `SheetKernel` for what each does."""

from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from mojette_ecc.kernel.interface import Bytes, P
from mojette_ecc.kernel.sheets import BLOCK, Sheet


def lines_through(sheet: Sheet, points: NDArray[np.integer[Any]]) -> NDArray[np.int64]:
    """A row for each point: its line in each direction."""
    rows, places = np.divmod(points.astype(np.int64)[:, np.newaxis], sheet.columns)
    lines: NDArray[np.int64] = rows * sheet.slopes + places * sheet.stride % sheet.columns
    return lines + sheet.origins


class NumpySheets:
    """The loops on sheets in NumPy: the reference for those in C."""

    def sign(self, data: Bytes, first: int, /) -> tuple[bytes, bytes]:
        checks, total = bytearray(), 0
        for number, start in enumerate(range(0, len(data), BLOCK), first):
            whole = xxhash.xxh3_128_intdigest(
                bytes(data[start : start + BLOCK]).ljust(BLOCK, b"\0")
            )
            checks += (whole % 2**32).to_bytes(4, "little")
            total += whole * (2 * _weight(number) + 1)
        return bytes(checks), (total % 2**128).to_bytes(16, "little")

    def spread(
        self, sums: bytearray | memoryview, sheet: Sheet, data: Bytes, point: int, subtract: bool, /
    ) -> None:
        lines = np.frombuffer(sums, "<u4").reshape(-1, sheet.cell // 4)
        words = np.frombuffer(bytes(data) + bytes(-len(data) % sheet.cell), "<u4")
        cells = (words ^ np.uint32(sheet.mask)).astype(np.int64).reshape(-1, sheet.cell // 4)
        done = 0
        while done < len(cells):
            # No line meets two cells of one row.
            end = min(len(cells), done + sheet.columns - (point + done) % sheet.columns)
            amounts = -cells[done:end] if subtract else cells[done:end]
            for through in lines_through(sheet, np.arange(point + done, point + end)).T:
                lines[through] = (lines[through] + amounts) % P
            done = end

    def vote(
        self,
        sums: bytearray | memoryview,
        sheet: Sheet,
        cells: bytearray | memoryview,
        point: int,
        quorum: int,
        /,
    ) -> int:
        lanes, mask, changed = sheet.cell // 4, np.uint32(sheet.mask), 0
        lines = np.frombuffer(sums, "<u4").reshape(-1, lanes)
        words = np.frombuffer(cells, "<u4").reshape(-1, lanes)
        for cell, through in zip(
            words, lines_through(sheet, point + np.arange(len(words))), strict=True
        ):
            shown = lines[through].astype(np.int64)
            votes = (shown[:, np.newaxis] == shown).sum(axis=0)
            wins = votes.max(axis=0) >= np.maximum(quorum, (shown == 0).sum(axis=0) + 1)
            errors = shown[votes.argmax(axis=0), np.arange(lanes)] * wins
            cell[wins] = (((cell ^ mask) + errors) % P ^ sheet.mask)[wins]
            lines[through] = (shown - errors) % P
            changed += int(wins.sum())
        return changed


def _weight(x: int) -> int:
    """The last step of SplitMix64."""
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return x ^ x >> 31
