"""Write recovered blocks to the data: in place, or through a new file."""

import os
import shutil
import stat
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from itertools import count, groupby

from mojette_ecc.backends.base import Access
from mojette_ecc.backends.local import LocalPlace, set_attributes
from mojette_ecc.errors import StorageError
from mojette_ecc.gate.drafts import Draft, sync_all
from mojette_ecc.kernel.sheets import BLOCK
from mojette_ecc.sidecar.format.layout import CHECK, PIECE, blocks_in
from mojette_ecc.sidecar.info import IN_THE_WAY
from mojette_ecc.sidecar.journal import Journal, restore_attributes, write_journal
from mojette_ecc.sidecar.locating import Data
from mojette_ecc.sidecar.reading import Reader, sign
from mojette_ecc.sidecar.recovery.checking import Subject
from mojette_ecc.sidecar.recovery.fixes import Fixes
from mojette_ecc.sidecar.store.writing import Patcher
from mojette_ecc.sidecar.survey import Seen, parents
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import write_fully

KEPT = ".mojette-changed"
_BATCH = PIECE // BLOCK


class Applier:
    """Applies the fixes of one file."""

    def __init__(self, subject: Subject, seen: Seen | None, fixes: Fixes, index: int) -> None:
        self._subject, self._seen, self._fixes, self._index = subject, seen, fixes, index
        self._entry = subject.entry

    def patch(self, path: str, blocks: Sequence[int], size: int, folders: Sequence[str]) -> None:
        """Write these blocks where they belong, and leave the file so long."""
        status, subject = self._still_there(path), self._subject
        batches = [list(batch) for _, batch in groupby(blocks, lambda block: block // _BATCH)]
        rest, listed = subject.proven + subject.doubted, []
        with Reader() as reader:
            for batch in batches:
                data = self._read(reader, batch)
                for first, part in _runs(batch, data):
                    checks, share = sign(part, first)
                    rest -= share
                    listed.append((first, checks.hex(), self._checks(first, len(part)).hex()))
            journal = Journal(
                status.st_size, status.st_mtime_ns, status.st_mode, rest % 2**128, listed
            )
            where = write_journal(journal, self._entry, folders)
            try:
                if not os.access(path, os.W_OK):
                    os.chmod(path, stat.S_IMODE(status.st_mode) | stat.S_IWUSR)
                with closing(Patcher(path)) as out:
                    for batch in batches:
                        data = self._read(reader, batch)
                        self._fixes.apply(self._index, batch, batch[0], data)
                        for first, part in _runs(batch, data):
                            if sign(part)[0] != self._checks(first, len(part)):
                                raise _unsteady(path)
                            out.write(first * BLOCK, part)
                    os.ftruncate(out.file.fileno(), size)
                    os.fsync(out.file.fileno())
            finally:
                restored = restore_attributes(path, journal)
            reader.forget(path)
            for first, _, after in listed:
                length = min(len(after) // (2 * CHECK) * BLOCK, self._entry.size - first * BLOCK)
                data = memoryview(bytearray(length))
                if reader.read(path, first * BLOCK, data) or sign(data)[0].hex() != after:
                    raise _unsteady(path)
        if restored:
            os.unlink(where)

    def rebuild(self, path: str, *, keep: bool) -> str | None:
        """Write the whole file anew. With `keep` the present one gets another name: returns it."""
        entry, kept = self._entry, None
        place, name = LocalPlace(os.path.dirname(path)), os.path.basename(path)
        buffer = memoryview(bytearray(min(PIECE, entry.size)))
        fixed = groupby(self._fixes.blocks(self._index), lambda block: block // _BATCH)
        batches = {number: list(batch) for number, batch in fixed}
        with Draft(place, name, name, Access(0o600)) as draft, Reader() as reader:
            for number, start in enumerate(range(0, entry.size, PIECE)):
                self._subject.read(reader, start, piece := buffer[: entry.size - start])
                self._fixes.apply(self._index, batches.get(number, ()), start // BLOCK, piece)
                write_fully(draft, piece)
            draft.finish()
            reader.forget(written := os.path.join(place.path, draft.temporary))
            if entry.shortened(reader.digest(written, entry.size)) != entry.digest:
                raise _unsteady(path)
            if self._seen is not None:
                status = self._still_there(path)
                with suppress(OSError, AttributeError):
                    os.chown(written, status.st_uid, status.st_gid)
                with suppress(OSError):
                    shutil.copystat(path, written)
            if self._seen is None or keep:
                set_attributes(written, entry.mode if self._seen is None else None, entry.mtime_ns)
            draft.finish()
            if keep:
                kept = _keep(path)
            draft.publish(replace=self._seen is not None)
        sync_all([place])
        return kept

    def _read(self, reader: Reader, batch: list[int]) -> memoryview:
        start, end = batch[0] * BLOCK, min((batch[-1] + 1) * BLOCK, self._entry.size)
        self._subject.read(reader, start, data := memoryview(bytearray(end - start)))
        return data

    def _checks(self, first: int, size: int) -> bytes:
        blocks = range(first, first + blocks_in(size))
        return b"".join([self._fixes.check(self._index, block) for block in blocks])

    def _still_there(self, path: str) -> os.stat_result:
        status, seen = os.lstat(path), self._seen
        # Another name of the same file may have had its length mended already.
        if (
            seen is None
            or not stat.S_ISREG(status.st_mode)
            or status.st_mtime_ns != seen.mtime_ns
            or status.st_size not in (seen.size, self._entry.size)
        ):
            raise StorageError(f"{printable(path)} changed during the repair, and was left alone")
        return status


def make_folders(data: Data, path: str, modes: Mapping[str, int]) -> None:
    """Those that lead to a file. None may be a link, which could lead anywhere."""
    for folder in reversed(list(parents(path))[:-1]) if data.is_folder else ():
        if os.path.islink(data.at(folder)):
            raise StorageError(printable(f"cannot restore {path}: {folder} is now a link"))
        LocalPlace(data.label_of(folder), data.at(folder)).make(
            modes.get(folder, 0o777) & 0o777 | 0o700
        )
    if os.path.lexists(data.at(path)):
        raise StorageError(printable(f"cannot restore {path}: {IN_THE_WAY}"))


def _keep(path: str) -> str:
    place, name = LocalPlace(os.path.dirname(path)), os.path.basename(path)
    stem = os.fsdecode(os.fsencode(name)[:200]) + KEPT
    for number in count(1):
        kept = os.path.join(place.path, stem if number == 1 else f"{stem}-{number}")
        if not os.path.lexists(kept):
            try:
                os.link(path, kept)
            except OSError:
                os.rename(path, kept)
            sync_all([place])
        if not os.path.lexists(path) or os.path.samestat(os.lstat(path), os.lstat(kept)):
            break
    return kept


def _runs(batch: list[int], data: memoryview) -> Iterator[tuple[int, memoryview]]:
    """Each run of these blocks, with its part of the data that spans them all."""
    for _, pairs in groupby(enumerate(batch), lambda pair: pair[1] - pair[0]):
        run = [block for _, block in pairs]
        yield run[0], data[(run[0] - batch[0]) * BLOCK :][: len(run) * BLOCK]


def _unsteady(path: str) -> StorageError:
    return StorageError(
        f"{printable(path)} does not read back as it should. The disk may be failing."
    )
