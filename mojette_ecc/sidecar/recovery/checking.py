"""Compare a group's files with their checksums and digests."""

import threading
from bisect import bisect_right
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.shards import pipeline
from mojette_ecc.sidecar.format.catalog import ProtectedFile
from mojette_ecc.sidecar.format.layout import CHECK, PIECE, Stretch, sectors_in
from mojette_ecc.sidecar.reading import Meter, Reader, runs, sign
from mojette_ecc.sidecar.store.parity import Parity, Table

BAD, RECOVERED, UNCONFIRMED = 1, 2, 3
"""An unconfirmed sector passes no checksum, and counts only if its file's digest then adds up."""


@dataclass(slots=True)
class Subject:
    """A protected file, and what has been found of it."""

    entry: ProtectedFile
    path: str | None
    """Where its bytes are read from. With None they are all zeros."""
    size: int
    shifts: Sequence[tuple[int, int]] = ()
    """From each of these sectors on, the bytes lie so much later in the file than they should."""
    bad: bytearray | None = None
    """A mark for each sector, 0 if it is right. None if all are."""
    proven: int = 0
    """The part of the digest that the other sectors make up."""
    doubted: int = 0
    """The part that the bad sectors make up, as they are."""
    unreadable: bool = False
    error: OSError | None = None
    """Why the file as a whole cannot be read."""

    def adds_up(self, more: int = 0) -> bool:
        """Whether the proven sectors, with others that have this part, give the digest."""
        return self.entry.shortened(self.proven + more) == self.entry.digest

    @property
    def is_right(self) -> bool:
        present = self.path is not None and self.size == self.entry.size and not self.shifts
        return present and self.bad is None and self.adds_up()

    def shift_of(self, sector: int) -> int:
        after = bisect_right(self.shifts, sector, key=lambda shift: shift[0])
        return self.shifts[after - 1][1] if after else 0

    def read(self, reader: Reader, start: int, into: memoryview) -> list[int]:
        """The sectors from byte `start` on, from wherever they lie. Returns the unreadable ones."""
        try:
            if not self.shifts:
                return reader.read(self.path, start, into)
            dead, done = [], 0
            while done < len(into):
                after = bisect_right(self.shifts, (start + done) // SECTOR, key=lambda s: s[0])
                end = self.shifts[after][0] * SECTOR - start if after < len(self.shifts) else None
                part, shift = into[done:end], self.shifts[after - 1][1] if after else 0
                failed = reader.read(self.path, start + done + shift, part)
                dead += [done // SECTOR + sector for sector in failed]
                done += len(part)
            return dead
        except OSError as error:
            self.error, self.path = error, None
            return reader.read(None, start, into)


def check(
    parity: Parity,
    subjects: Sequence[Subject],
    threads: int | None,
    meter: Meter,
    only: Collection[int] | None = None,
) -> None:
    """Read the files and the side-car from the disk, or else `only` these files once more."""
    group, lock = parity.group, threading.Lock()
    chosen = range(len(subjects)) if only is None else only
    cold = set(chosen if only is None else ())
    for index in chosen:
        subjects[index].bad, subjects[index].proven, subjects[index].doubted = None, 0, 0

    def check_piece(reader: Reader, table: Table, piece: Stretch, data: memoryview) -> None:
        subject, first = subjects[piece.file], piece.start // SECTOR
        if piece.file in cold:
            cold.discard(piece.file)
            _forget(reader, subject)
        dead = subject.read(reader, piece.start, data)
        checks, part = sign(data, first)
        bad = {*dead, *table.failing_in(subject.entry, piece, checks, part)}
        marks = bytes(sector in bad for sector in range(len(checks) // CHECK)) if bad else b""
        doubt = sum(sign(data[a * SECTOR : b * SECTOR], first + a)[1] for a, b in runs(marks))
        with lock:
            subject.proven += part - doubt
            subject.doubted += doubt
            subject.unreadable |= bool(dead)
            if bad:
                subject.bad = subject.bad or bytearray(sectors_in(subject.entry.size))
                subject.bad[first : first + len(marks)] = marks
        meter.add(piece.size)

    def check_band(band: int, scratch: pipeline.Scratch, gate: pipeline.Gate) -> None:
        buffer = scratch.take("data", PIECE)
        with Reader() as reader:
            table = parity.table(reader, band)
            if only is None:
                parity.sums(reader, band, table, None)
            for piece in group.pieces(band):
                if piece.file in chosen:
                    check_piece(reader, table, piece, buffer[: piece.size])

    with Reader() as reader:
        if only is None and parity.path is not None:
            reader.forget(parity.path)
        parity.check_end(reader)
        for index in chosen:
            if not subjects[index].entry.size:
                _forget(reader, subjects[index])
    pipeline.run(check_band, group.layout.bands, threads, 8 * group.layout.table_bytes + PIECE)
    for index in chosen:
        subject = subjects[index]
        if subject.bad is not None and subject.adds_up(subject.doubted) and not subject.unreadable:
            # The digest outranks the tables, so it is they that are wrong.
            subject.proven += subject.doubted
            subject.bad, subject.doubted = None, 0
            parity.flawed = parity.flawed or {0}


def _forget(reader: Reader, subject: Subject) -> None:
    try:
        if subject.path is not None:
            reader.forget(subject.path)
    except OSError as error:
        subject.error, subject.path = error, None
