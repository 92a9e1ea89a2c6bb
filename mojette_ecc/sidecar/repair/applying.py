"""Write recovered sectors to the data: in place, or through a new file.

Either way, the bytes that go are first put in an undo record.
"""

import os
import shutil
import stat
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from enum import StrEnum
from functools import partial
from itertools import count, groupby
from typing import Any

from mojette_ecc.backends.base import Access
from mojette_ecc.backends.local import LocalPlace, set_attributes
from mojette_ecc.changes.judge import Stamp, is_untouched, stamp_of
from mojette_ecc.errors import StorageError
from mojette_ecc.gate.drafts import Draft
from mojette_ecc.gate.owners import hand_over
from mojette_ecc.gate.patches import InPlace, OvertakenError, bring_back, keep_beside, replace_file
from mojette_ecc.gate.rules import sync_all
from mojette_ecc.gate.undo import Span, UndoRecord
from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.sidecar.format.layout import CHECK, PIECE, sectors_in
from mojette_ecc.sidecar.info import IN_THE_WAY
from mojette_ecc.sidecar.journal import (
    SUM_MODULUS,
    Journal,
    drop_journal,
    restore_attributes,
    write_journal,
)
from mojette_ecc.sidecar.locating import ProtectedPath
from mojette_ecc.sidecar.names import KEPT, STEM_BYTES, parents
from mojette_ecc.sidecar.reading import Reader, sign
from mojette_ecc.sidecar.recovery.checking import Subject
from mojette_ecc.sidecar.recovery.fixes import Fixes
from mojette_ecc.sidecar.repair.records import UndoRecords
from mojette_ecc.sidecar.survey import Seen
from mojette_ecc.support.portable import shortened
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import write_fully

_BATCH = PIECE // SECTOR


class Method(StrEnum):
    """How a file was repaired, as its undo record says."""

    PATCHED = "patched"
    REWRITTEN = "rewritten"
    KEPT_BESIDE = "kept beside"


class Applier:
    """Applies the fixes of one file."""

    def __init__(
        self, subject: Subject, seen: Seen | None, fixes: Fixes, index: int, records: UndoRecords
    ) -> None:
        self._subject, self._seen, self._fixes, self._index = subject, seen, fixes, index
        self._entry, self._records = subject.entry, records
        self.refused: list[str] = []
        """The attributes that could not be put back."""

    def patch(
        self,
        data: ProtectedPath,
        where: str,
        sectors: Sequence[int],
        size: int,
        folders: Sequence[str],
    ) -> None:
        """Write these sectors where they belong, and leave the file so long.

        The journal goes in the first of the `folders` that takes it.
        """
        path = data.at(where)
        status = self._still_there(path)
        batches = [list(batch) for _, batch in groupby(sectors, lambda sector: sector // _BATCH)]
        with Reader() as reader:
            journal = self._journal(reader, batches, status)
            spans = _spans_of(journal, self._entry.size, size)
            about = self._about(Method.PATCHED, where) | {"journal": journal, "new_size": size}
            record = self._records.add(about, spans, partial(reader.take, path), status)
            journal_path = write_journal(journal, self._entry, folders)
            try:
                with (
                    writable(path, status),
                    closing(InPlace(path, status, record, status.st_size)) as out,
                ):
                    self._write_in_place(reader, out, batches, journal, record, size)
            except OvertakenError:
                # The time stays as it is, and shows the other writer's edit for what it is.
                drop_journal(journal_path)
                raise
            except Exception:
                restore_attributes(path, journal)
                raise
            has_its_time = restore_attributes(path, journal)
            if not has_its_time:
                self.refused.append("times")
            self._read_back(reader, path, journal)
        # Only the owner can put a time back. A file that is right needs no journal to excuse it.
        if has_its_time or self._subject.adds_up(self._fixes.parts[self._index]):
            drop_journal(journal_path)

    def _journal(self, reader: Reader, batches: list[list[int]], status: os.stat_result) -> Journal:
        rest, listed = self._subject.proven + self._subject.doubted, []
        for batch in batches:
            for first, part in _runs(batch, self._read(reader, batch)):
                checks, share = sign(part, first)
                rest -= share
                listed.append((first, checks.hex(), self._checks(first, len(part)).hex()))
        return Journal(
            status.st_size, status.st_mtime_ns, status.st_mode, rest % SUM_MODULUS, listed
        )

    def _write_in_place(
        self,
        reader: Reader,
        out: InPlace,
        batches: list[list[int]],
        journal: Journal,
        record: UndoRecord,
        size: int,
    ) -> None:
        before = {first: checks for first, checks, _ in journal.runs}
        path = self._subject.path or ""
        try:
            for batch in batches:
                data = self._read(reader, batch)
                # A writer that keeps the time shows only in the bytes.
                if any(sign(part)[0].hex() != before[first] for first, part in _runs(batch, data)):
                    raise OvertakenError(path)
                self._fixes.apply(self._index, batch, batch[0], data)
                for first, part in _runs(batch, data):
                    if sign(part)[0] != self._checks(first, len(part)):
                        raise _unsteady(path)
                    out.write(first * SECTOR, part)
            out.resize(size)
            out.sync()
            out.require_undisturbed()
        except OvertakenError:
            if out.has_written:
                self._take_back(reader, out, record)
            else:
                self._records.discard([record.path], None)
            raise

    def _take_back(self, reader: Reader, out: InPlace, record: UndoRecord) -> None:
        """Leave the file as its other writer did: restore each sector that is still our writing."""
        fixed = set(self._fixes.sectors(self._index))
        for start, old in record.pieces():
            for at in range(0, len(old), SECTOR):
                sector, offset = (start + at) // SECTOR, start + at
                if offset % SECTOR or sector not in fixed:
                    continue
                size = min(SECTOR, self._entry.size - offset)
                now = reader.take(self._subject.path, offset, size)
                if sign(now)[0] == self._checks(sector, size):
                    out.take_back(offset, old[at : at + size])
        out.sync()

    def _read_back(self, reader: Reader, path: str, journal: Journal) -> None:
        reader.forget(path)
        for first, _, after in journal.runs:
            sectors = len(bytes.fromhex(after)) // CHECK
            data = memoryview(bytearray(min(sectors * SECTOR, self._entry.size - first * SECTOR)))
            if reader.read(path, first * SECTOR, data) or sign(data)[0].hex() != after:
                raise _unsteady(path)

    def rewrite(self, data: ProtectedPath, where: str, *, keep: bool) -> str | None:
        """Write the whole file anew. With `keep` the present one gets another name: returns it."""
        path, entry = data.at(where), self._entry
        place, name = LocalPlace(os.path.dirname(path)), os.path.basename(path)
        with Draft(place, name, name, Access(0o600)) as draft, Reader() as reader:
            self._fill(draft, reader)
            if self._seen is None:
                self.refused += set_attributes(draft.path, entry.mode, entry.mtime_ns)
                _require_handed_over(draft, os.stat(place.key), None)
                draft.finish()
                draft.publish()
                sync_all([place])
                return None
            status = self._still_there(path)
            with suppress(OSError):
                shutil.copystat(path, draft.path)
            if keep:
                self.refused += set_attributes(draft.path, None, entry.mtime_ns)
            _require_handed_over(draft, status, stat.S_IMODE(status.st_mode))
            draft.finish()
            if keep:
                return self._replace_and_keep(draft, where, status)
            record = self._record_all(reader, path, where, status)
            reader.close()
            self._replace(draft, status, record)
        return None

    def _fill(self, draft: Draft, reader: Reader) -> None:
        entry = self._entry
        buffer = memoryview(bytearray(min(PIECE, entry.size)))
        fixed = groupby(self._fixes.sectors(self._index), lambda sector: sector // _BATCH)
        batches = {number: list(batch) for number, batch in fixed}
        for number, start in enumerate(range(0, entry.size, PIECE)):
            self._subject.read(reader, start, piece := buffer[: entry.size - start])
            self._fixes.apply(self._index, batches.get(number, ()), start // SECTOR, piece)
            write_fully(draft, piece)
        draft.finish()
        reader.forget(draft.path)
        right = entry.shortened(reader.digest(draft.path, entry.size)) == entry.digest
        reader.close()
        if not right:
            if self._seen is not None:
                self._still_there(os.path.join(draft.place.key, draft.name))
            raise _unsteady(draft.label)

    def _record_all(
        self, reader: Reader, path: str, where: str, status: os.stat_result
    ) -> UndoRecord:
        """Sectors that have only shifted are in the new file too, so note just where."""
        copies, spans, done = [], [], 0
        for old, new, size in sorted(self._shifted_runs(status.st_size)):
            if old >= done:
                if old > done:
                    spans.append((done, old))
                copies.append((old, new, size))
                done = old + size
        if done < status.st_size:
            spans.append((done, status.st_size))
        about = self._about(Method.REWRITTEN, where) | {
            "copies": copies,
            "old": [
                status.st_size,
                status.st_mtime_ns,
                reader.digest(path, status.st_size) % SUM_MODULUS,
            ],
        }
        return self._records.add(about, spans, partial(reader.take, path), status)

    def _shifted_runs(self, old_size: int) -> Iterator[tuple[int, int, int]]:
        """Each run of sound sectors: its present offset, its offset in the new file, its size."""
        subject, size = self._subject, self._entry.size
        marks = subject.bad or bytes(sectors_in(size))
        shifts = (None if mark else subject.shift_of(sector) for sector, mark in enumerate(marks))
        first = 0
        for shift, run in groupby(shifts):
            start, first = first * SECTOR, first + sum(1 for _ in run)
            if shift is not None:
                start, end = max(start, -shift), min(first * SECTOR, size, old_size - shift)
                if start < end:
                    yield start + shift, start, end - start

    def _replace_and_keep(self, draft: Draft, where: str, status: os.stat_result) -> str:
        path = os.path.join(draft.place.key, draft.name)
        kept = _name_to_keep(path)
        about = self._about(Method.KEPT_BESIDE, where)
        about |= {"kept": os.path.basename(kept), "old": stamp_of(status)}
        record = self._records.add(about, [], lambda *_: b"", status)
        if not os.path.lexists(kept):
            keep_beside(path, kept)
            sync_all([draft.place])
        if not os.path.lexists(path):
            draft.publish()
            sync_all([draft.place])
            return kept
        try:
            self._replace(draft, status, record)
        except OvertakenError:
            if os.path.lexists(path) and os.path.samefile(kept, path):
                bring_back(kept, path, None)
            raise
        return kept

    def _replace(self, draft: Draft, status: os.stat_result, record: UndoRecord) -> None:
        try:
            replace_file(draft, status, record)
        except OvertakenError:
            self._records.discard([record.path], None)
            raise

    def _about(self, method: Method, where: str) -> dict[str, Any]:
        entry = self._entry
        return {"method": method, "path": where, "size": entry.size, "digest": entry.digest}

    def _read(self, reader: Reader, batch: list[int]) -> memoryview:
        start, end = batch[0] * SECTOR, min((batch[-1] + 1) * SECTOR, self._entry.size)
        self._subject.read(reader, start, data := memoryview(bytearray(end - start)))
        return data

    def _checks(self, first: int, size: int) -> bytes:
        sectors = range(first, first + sectors_in(size))
        return b"".join([self._fixes.check(self._index, sector) for sector in sectors])

    def _still_there(self, path: str) -> os.stat_result:
        status, seen = os.lstat(path), self._seen
        if seen is None or not stat.S_ISREG(status.st_mode):
            raise OvertakenError(path)
        # Another name of the same file may have had its length repaired already.
        stamps = (Stamp(size, seen.mtime_ns) for size in (seen.size, self._entry.size))
        if not any(is_untouched(stamp, stamp_of(status)) for stamp in stamps):
            raise OvertakenError(path)
        return status


@contextmanager
def writable(path: str, status: os.stat_result) -> Iterator[None]:
    """For a read-only file of ours. After a kill, the journal has its mode."""
    if os.access(path, os.W_OK):
        yield
        return
    os.chmod(path, stat.S_IMODE(status.st_mode) | stat.S_IWUSR)
    try:
        yield
    finally:
        os.chmod(path, stat.S_IMODE(status.st_mode))


def make_folders(data: ProtectedPath, path: str, modes: Mapping[str, int]) -> None:
    """Those that lead to a file. None may be a link, which could lead anywhere."""
    for folder in reversed([each for each in parents(path) if each]):
        full = data.at(folder)
        if os.path.islink(full):
            raise StorageError(printable(f"cannot restore {path}: {folder} is now a link"))
        if not os.path.isdir(full):
            LocalPlace(full).make(modes.get(folder, 0o777) & 0o777 | 0o700)
            hand_over(full, os.stat(os.path.dirname(full)))
    if os.path.lexists(data.at(path)):
        raise StorageError(printable(f"cannot restore {path}: {IN_THE_WAY}"))


def _require_handed_over(draft: Draft, like: os.stat_result, mode: int | None) -> None:
    if not hand_over(draft.path, like, mode):
        raise StorageError(
            f"{printable(draft.label)} must be written anew, and its owner could not read it if "
            "you did that. Run the repair as its owner."
        )


def _spans_of(journal: Journal, right_size: int, new_size: int) -> list[Span]:
    """The bytes that a repair in place overwrites or cuts."""
    touched = [
        (first * SECTOR, min((first + len(bytes.fromhex(before)) // CHECK) * SECTOR, right_size))
        for first, before, _ in journal.runs
    ]
    spans: list[Span] = []
    for start, end in (*touched, (new_size, journal.size)):
        end = min(end, journal.size)
        if start >= end:
            continue
        if spans and spans[-1][1] == start:
            start, _ = spans.pop()
        spans.append((start, end))
    return spans


def _name_to_keep(path: str) -> str:
    """A free name, or the one that a killed run has already given to this very file."""
    folder, name = os.path.split(path)
    stem = os.path.join(folder, shortened(name, STEM_BYTES) + KEPT)
    names = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
    return next(
        kept
        for kept in names
        if not os.path.lexists(kept) or os.path.samestat(os.lstat(path), os.lstat(kept))
    )


def _runs(batch: list[int], data: memoryview) -> Iterator[tuple[int, memoryview]]:
    """Each run of these sectors, with its part of the data that spans them all."""
    for _, pairs in groupby(enumerate(batch), lambda pair: pair[1] - pair[0]):
        run = [sector for _, sector in pairs]
        yield run[0], data[(run[0] - batch[0]) * SECTOR :][: len(run) * SECTOR]


def _unsteady(path: str) -> StorageError:
    return StorageError(
        f"{printable(path)} does not read back as it should. The disk may be failing."
    )
