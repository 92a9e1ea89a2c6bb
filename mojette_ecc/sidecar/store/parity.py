"""Read a group's side-car file: its headers, tables and line sums, whatever state they are in."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.sidecar.format.catalog import Group, ProtectedFile
from mojette_ecc.sidecar.format.header import MAX_BYTES, Header, pack_header, parse_header
from mojette_ecc.sidecar.format.layout import CHECK, PIECE, Stretch, sectors_in
from mojette_ecc.sidecar.reading import Reader, sign
from mojette_ecc.support.sidecar_signs import MAGIC

_MOST_SHIFTS = 4


def find_headers(path: str, start: int, end: int) -> Iterator[tuple[int, Header]]:
    """Each sound header that starts in this range of the file, and where it was found."""
    with Reader() as reader:
        for low in range(start, end, PIECE):
            span = min(PIECE, end - low)
            data, at = reader.take(path, low, span + MAX_BYTES), -1
            while 0 <= (at := data.find(MAGIC, at + 1)) < span:
                if (header := parse_header(data, at)) is not None:
                    yield low + at, header


def agreed_header(path: str) -> Header | None:
    """What the first and last copies say, or if they differ, what most copies say."""
    size = os.path.getsize(path)
    found = [*find_headers(path, 0, 1), *find_headers(path, max(1, size - MAX_BYTES), size)]
    if len(found) < 2 or found[0][0] or found[0][1].body != found[-1][1].body:
        found = list(find_headers(path, 0, size))
    votes = Counter(header._replace(offset=0) for _, header in found)
    return votes.most_common(1)[0][0] if votes else None


def majority(copies: Sequence[bytes]) -> bytes:
    """Each bit as two of the three copies have it."""
    if copies[0] in copies[1:]:
        return copies[0]
    a, b, c = map(int.from_bytes, copies)
    return (a & b | a & c | b & c).to_bytes(len(copies[0]))


class Table:
    """A band's checksums. A sector is right if any copy says so, or the majority of each bit."""

    def __init__(self, copies: Sequence[bytes]) -> None:
        self.copies = list(dict.fromkeys([majority(copies), *copies]))

    def failing(self, slot: int, checks: bytes) -> list[int]:
        """Which of these checksums, which belong in the slots from `slot` on, are wrong."""
        wrong: Sequence[int] = range(0, len(checks), CHECK)
        for copy in self.copies:
            listed = copy[CHECK * slot : CHECK * slot + len(checks)]
            if listed == checks:
                return []
            wrong = [at for at in wrong if listed[at : at + CHECK] != checks[at : at + CHECK]]
        return [at // CHECK for at in wrong]

    def failing_in(
        self, entry: ProtectedFile, piece: Stretch, checks: bytes, part: int
    ) -> list[int]:
        if piece.slot is None:
            return [] if entry.shortened(part) == entry.digest else [0]
        return self.failing(piece.slot, checks)


class Parity:
    """One group's file. `flawed` collects the sectors of it that were found wrong."""

    def __init__(self, path: str, group: Group, body: bytes) -> None:
        self.label, self.group, self._layout, self._body = path, group, group.layout, body
        self.path: str | None = None
        self.size = 0
        self.flawed: set[int] = set()
        with suppress(FileNotFoundError):
            self.size, self.path = os.path.getsize(path), path
        self._shifts = [0]
        if self.path is not None and self.size != self._layout.size:
            self.flawed.add(min(self.size, self._layout.size - 1) // SECTOR)
            found = find_headers(path, 0, self.size)
            shifts = Counter(at - header.offset for at, header in found if header.body == body)
            self._shifts += [shift for shift, _ in shifts.most_common(_MOST_SHIFTS) if shift]

    def is_sound(self) -> bool:
        """Read all of it from the disk."""
        if self.path is None:
            return False
        with Reader() as reader:
            reader.forget(self.path)
            self.check_end(reader)
            for band in range(self._layout.bands):
                self.sums(reader, band, self.table(reader, band), None)
        return not self.flawed

    def check_end(self, reader: Reader) -> None:
        offset = self._layout.size - self._layout.head
        self._compare(offset, reader.take(self.path, offset, self._layout.head), b"")

    def table(self, reader: Reader, band: int) -> Table:
        layout, fronts = self._layout, {}
        for offset, _, _ in layout.sections(band):
            header = pack_header(offset, self._body)
            moved = (
                s
                for s in self._shifts[1:]
                if reader.take(self.path, offset + s, len(header)) == header
            )
            fronts[offset] = reader.take(self.path, offset + next(moved, 0), layout.front_bytes)
        table = Table(
            [bytes(front[layout.head :][: layout.table_bytes]) for front in fronts.values()]
        )
        for offset, front in fronts.items():
            self._compare(offset, front, table.copies[0])
        return table

    def sums(
        self,
        reader: Reader,
        band: int,
        table: Table,
        into: memoryview | None,
        is_wanted: Callable[[int], bool] = lambda offset: True,
    ) -> list[int]:
        """Check the band's line sums, and keep them if asked. Returns the sectors that fail."""
        layout, failed = self._layout, []
        buffer = memoryview(bytearray(min(PIECE, sectors_in(layout.sums_bytes) * SECTOR)))
        for offset, low, high in layout.sections(band):
            for start in range(low, high, PIECE):
                piece, at = buffer[: high - start], offset + layout.front_bytes + start - low
                if not is_wanted(at):
                    continue
                slot = layout.slots + start // SECTOR
                dead = reader.read(self.path, at, piece)
                for sector in sorted({*dead, *table.failing(slot, sign(piece)[0])}):
                    self.flawed.add(at // SECTOR + sector)
                    part = piece[sector * SECTOR :][:SECTOR]
                    if not self._find(reader, at + sector * SECTOR, part, table, slot + sector):
                        failed.append(start // SECTOR + sector)
                if into is not None:
                    end = min(start + len(piece), len(into))
                    into[start:end] = piece[: end - start]
        return failed

    def checks_of(self, reader: Reader, file: int) -> bytearray:
        """The checksums of a file of several sectors."""
        checks = bytearray(CHECK * sectors_in(self.group.entries[file].size))
        for band in range(self._layout.bands):
            pieces = [piece for piece in self.group.pieces(band) if piece.file == file]
            listed = self.table(reader, band).copies[0] if pieces else b""
            for piece in pieces:
                at, size = CHECK * (piece.start // SECTOR), CHECK * sectors_in(piece.size)
                slot = CHECK * (piece.slot or 0)
                checks[at : at + size] = listed[slot : slot + size]
        return checks

    def _find(self, reader: Reader, at: int, into: memoryview, table: Table, slot: int) -> bool:
        for shift in self._shifts[1:]:
            moved = reader.take(self.path, at + shift, len(into))
            if not table.failing(slot, sign(moved)[0]):
                into[:] = moved
                return True
        return False

    def _compare(self, offset: int, front: bytearray, table: bytes) -> None:
        right = (pack_header(offset, self._body) + table).ljust(len(front), b"\0")
        for at in range(0, len(front), SECTOR):
            if front[at : at + SECTOR] != right[at : at + SECTOR]:
                self.flawed.add((offset + at) // SECTOR)
