"""The NumPy kernel: the reference for the C loops, and the fallback where there is no compiler."""

from array import array
from collections.abc import Iterable, Sequence

import numpy as np
import xxhash
from numpy.typing import NDArray

from mojette_ecc.kernel.interface import (
    CHECKSUM,
    GUESSABLE,
    KNOWN,
    PAYLOAD,
    SECTOR,
    TAG,
    Bytes,
    P,
    Shape,
    Track,
    Turn,
    sector_checksum,
    sector_tag,
)
from mojette_ecc.kernel.search_reference import NumpySearch
from mojette_ecc.kernel.sheets_reference import NumpySheets

Words = NDArray[np.uint32]


class NumpyKernel(NumpySheets, NumpySearch):
    """See `Kernel` for what each operation does."""

    name = "numpy"

    def allocate(self, size: int, /) -> tuple[bytearray, memoryview]:
        memory = bytearray(size)
        return memory, memoryview(memory)

    def address(self, data: Bytes, /) -> int:
        return int(np.frombuffer(data, np.uint8).ctypes.data)

    def survey(self, data: Bytes, masks: tuple[int, ...], /) -> tuple[bytes, int | None]:
        words = padded_words(data, -(-len(data) // 4))
        digest = xxhash.xxh3_128_digest(data)
        return digest, next((mask for mask in masks if (words ^ np.uint32(mask) < P).all()), None)

    def project(
        self,
        data: Bytes,
        shape: Shape,
        tracks: tuple[Track, ...],
        outs: tuple[Bytes, ...],
        head: bytes | None = None,
        lead: bytes = b"",
        tail: bytes = b"",
        /,
    ) -> None:
        plain = padded_words(data, shape.rows * shape.columns * shape.cell // 4)
        plain = plain.reshape(shape.rows, shape.columns, -1)
        symbols = plain ^ np.uint32(shape.mask)
        for track, out in zip(tracks, outs, strict=True):
            cells = plain[track.row] if track.row >= 0 else _line_sums(symbols, shape, track)
            if head is None:
                memoryview(out)[: cells.nbytes] = cells.tobytes()
            else:
                payload = lead + np.roll(cells, track.rotation, axis=0).tobytes() + tail
                _write_sectors(memoryview(out), payload, head, track.label)

    def peel(
        self,
        out: Bytes,
        shape: Shape,
        tracks: tuple[Track, ...],
        turns: tuple[Turn, ...],
        buffers: tuple[Bytes, ...],
        head: bytes | None = None,
        lead_size: int = 0,
        /,
    ) -> bool:
        grid = np.zeros((shape.rows, shape.columns, shape.cell // 4), "<u4")
        sums = []
        for track, buffer in zip(tracks, buffers, strict=True):
            if head is None:
                cells = _cells(buffer, shape, track)
            elif all(self.check(buffer, head, track.label)):
                cells = cells_in_sectors(buffer, shape, track, lead_size)
            else:
                return False
            if track.row >= 0:
                grid[track.row] = cells ^ np.uint32(shape.mask)
            sums.append(cells)
        delays = [turn.delay for turn in turns]
        steps = (
            (i, time - delay + tracks[i].first_line(shape, row), row)
            for time in range(min(delays), max(delays) + shape.columns)
            for i, (row, delay) in enumerate(turns)
            if tracks[i].row < 0 and 0 <= time - delay < shape.columns
        )
        _solve_points(grid, shape, tracks, sums, steps)
        grid ^= np.uint32(shape.mask)
        memoryview(out)[:] = grid.data.cast("B")[: len(out)]
        return True

    def check(self, block: Bytes, head: bytes, label: int, /) -> bytes:
        flags = bytearray()
        for number, start in enumerate(range(0, len(block), SECTOR)):
            sector = block[start : start + SECTOR]
            tag = bytearray(sector_tag(head, label, number))
            tag[CHECKSUM] = sector_checksum(sector)
            flags.append(tag == sector[:TAG])
        return bytes(flags)

    def plan(self, shape: Shape, tracks: tuple[Track, ...], states: tuple[Bytes, ...], /) -> bytes:
        firsts = [
            {row: track.first_line(shape, row) for row in track.rows(shape)} for track in tracks
        ]
        # A set bit for each row in which the line still has an unknown point.
        unknown = [[0] * track.lines(shape) for track in tracks]
        stacks: dict[int, list[tuple[int, int]]] = {KNOWN: [], GUESSABLE: []}

        def offer(i: int, line: int) -> None:
            if unknown[i][line].bit_count() == 1 and states[i][line] in stacks:
                stacks[states[i][line]].append((i, line))

        for i, first_lines in enumerate(firsts):
            for row, first in first_lines.items():
                for line in range(first, first + shape.columns):
                    unknown[i][line] |= 1 << row
            for line in range(len(unknown[i])):
                offer(i, line)

        steps = array("i")
        while stack := stacks[KNOWN] or stacks[GUESSABLE]:
            chosen, line = stack.pop()
            if not unknown[chosen][line]:
                continue
            row = unknown[chosen][line].bit_length() - 1
            steps.extend((chosen, line, row))
            column = line - firsts[chosen][row]
            for i, first_lines in enumerate(firsts):
                if row in first_lines:
                    unknown[i][first_lines[row] + column] ^= 1 << row
                    offer(i, first_lines[row] + column)
        return steps.tobytes()

    def replay(
        self,
        cells: Bytes,
        shape: Shape,
        tracks: tuple[Track, ...],
        buffers: tuple[Bytes, ...],
        steps: bytes,
        /,
    ) -> None:
        grid = np.frombuffer(cells, "<u4").reshape(shape.rows, shape.columns, -1)
        sums = [_cells(buffer, shape, track) for track, buffer in zip(tracks, buffers, strict=True)]
        triples = np.frombuffer(steps, np.int32).reshape(-1, 3).tolist()
        _solve_points(grid, shape, tracks, sums, triples)

    def encode_small(
        self, data: object, recipe: bytes, description: bytes | None, outs: object, /
    ) -> None:
        """It takes no shortcut: the general path is the reference for those."""

    def decode_small(self, shards: object, /) -> None:
        """Likewise."""

    def decode_small_into(self, shards: object, out: object, /) -> None:
        """Likewise."""

    def rebuild_small(self, shards: object, numbers: object, /) -> None:
        """Likewise."""

    def inspect_small(self, shard: object, /) -> None:
        """Likewise."""


def padded_words(data: Bytes, count: int) -> Words:
    """The data as `count` little-endian words, with zeros after its end."""
    words = np.zeros(count, "<u4")
    words.view(np.uint8)[: len(data)] = np.frombuffer(data, np.uint8)
    return words


def cells_in_sectors(block: Bytes, shape: Shape, track: Track, lead_size: int) -> Words:
    """A track's cells, in line order, copied out of its sectors."""
    sectors = padded_words(block, -(-len(block) // SECTOR) * SECTOR // 4).reshape(-1, SECTOR // 4)
    payload = sectors[:, TAG // 4 :].reshape(-1)[lead_size // 4 :]
    return np.roll(_cells(payload.data, shape, track), -track.rotation, axis=0)


def _cells(buffer: Bytes, shape: Shape, track: Track) -> Words:
    lanes = shape.cell // 4
    return np.frombuffer(buffer, "<u4", track.lines(shape) * lanes).reshape(-1, lanes)


def _line_sums(symbols: Words, shape: Shape, track: Track) -> Words:
    sums = np.zeros((track.lines(shape), shape.cell // 4), np.uint64)
    for row in range(shape.rows):
        first = track.first_line(shape, row)
        sums[first : first + shape.columns] += symbols[row]
    return (sums % np.uint64(P)).astype("<u4")


def _write_sectors(out: memoryview, payload: bytes, head: bytes, label: int) -> None:
    for number, start in enumerate(range(0, len(out), SECTOR)):
        sector = out[start : start + SECTOR]
        part = payload[number * PAYLOAD : (number + 1) * PAYLOAD]
        sector[:] = (sector_tag(head, label, number) + part).ljust(len(sector), b"\0")
        sector[CHECKSUM] = sector_checksum(sector)


def _solve_points(
    grid: Words,
    shape: Shape,
    tracks: tuple[Track, ...],
    sums: list[Words],
    steps: Iterable[Sequence[int]],
) -> None:
    # Margins of zeros let a line leave the grid, so every line is one strided slice.
    margin = shape.rows * max(abs(track.slope) for track in tracks) + 1
    width = shape.columns + 2 * margin
    wide = np.zeros((shape.rows, width, shape.cell // 4), np.int64)
    wide[:, margin:-margin] = grid
    flat = wide.reshape(-1, wide.shape[2])
    for i, line, row in steps:
        track = tracks[i]
        point = wide[row, margin + line - track.first_line(shape, row)]
        if track.row >= 0:
            point[:] = sums[i][line]
        else:
            points = flat[margin + line - track.first_line(shape, 0) :: width - track.slope]
            point[:] = (sums[i][line] + point - points[: shape.rows].sum(axis=0)) % P
    grid[:] = wide[:, margin:-margin]
