"""Overwrite, cut or replace one of the user's files.

The gate confirms two things: an undo record holds every byte that goes, and nobody else has written
to the file since it was looked at.
"""

import io
import os
import threading
from contextlib import suppress

from mojette_ecc.backends.local import remove_file
from mojette_ecc.changes.judge import Stamp, is_untouched, stamp_of
from mojette_ecc.errors import StorageError
from mojette_ecc.gate.drafts import Draft, temporary
from mojette_ecc.gate.rules import AskedFor, sync_all
from mojette_ecc.gate.undo import UndoRecord
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Bytes, write_fully


class OvertakenError(StorageError):
    def __init__(self, path: str) -> None:
        super().__init__(f"{printable(path)} changed during the repair, and was left alone")


class Patcher:
    """Writes at any offset of a file, from any thread. Outside the gate it is only for drafts."""

    def __init__(self, path: str) -> None:
        self.file, self._lock = io.FileIO(path, "r+"), threading.Lock()

    @classmethod
    def of(cls, draft: Draft) -> "Patcher":
        return cls(draft.path)

    def write(self, offset: int, data: Bytes) -> None:
        with self._lock:
            self.file.seek(offset)
            write_fully(self.file, data)

    def close(self) -> None:
        self.file.close()


class InPlace:
    """A user's file, open for a repair or for its undoing. Each step looks for another writer."""

    def __init__(self, path: str, seen: os.stat_result, record: UndoRecord, old_size: int) -> None:
        """`old_size` is that before the repair. Bytes past it were nobody's, and need no record."""
        self._path, self._record, self._old_size = path, record, old_size
        self._inode, self._stamp = seen, stamp_of(seen)
        self._out = Patcher(path)
        self.has_written = False

    def require_undisturbed(self) -> None:
        """Our own writes move the time too, so compare with how the last of them left it."""
        status = os.lstat(self._path)
        if not os.path.samestat(status, self._inode):
            raise OvertakenError(self._path)
        if not is_untouched(self._stamp, stamp_of(os.fstat(self._out.file.fileno()))):
            raise OvertakenError(self._path)

    def write(self, offset: int, data: Bytes) -> None:
        self._confirm(offset, offset + len(data))
        self.has_written = True
        self._out.write(offset, data)
        self._take_note(max(self._stamp.size or 0, offset + len(data)))

    def resize(self, size: int) -> None:
        if size != self._stamp.size:
            self._confirm(size, self._stamp.size or 0)
            self.has_written = True
            os.ftruncate(self._out.file.fileno(), size)
            self._take_note(size)

    def sync(self) -> None:
        os.fsync(self._out.file.fileno())

    def take_back(self, offset: int, old: Bytes) -> None:
        """Once overtaken: restore bytes of the record that are still as this run wrote them."""
        self._out.write(offset, old)

    def close(self) -> None:
        self._out.close()

    def _confirm(self, start: int, end: int) -> None:
        if not self._record.covers(start, min(end, self._old_size)):
            raise StorageError(f"{printable(self._path)}: the undo record lacks what would go")
        self.require_undisturbed()

    def _take_note(self, size: int) -> None:
        status = os.fstat(self._out.file.fileno())
        self._stamp = Stamp(size, status.st_mtime_ns)
        if status.st_size != size:
            raise OvertakenError(self._path)


def replace_file(draft: Draft, seen: os.stat_result, record: UndoRecord) -> None:
    """Put a draft in the place of the file that `record` is about, unless that has changed."""
    path = os.path.join(draft.place.key, draft.name)
    if not os.path.exists(record.path):
        raise StorageError(f"{printable(path)}: its undo record has gone, so it was left alone")
    # A second name keeps the old file within reach, in case it is written to at the last moment.
    anchor = os.path.join(draft.place.key, temporary(draft.name))
    with suppress(OSError):
        os.link(path, anchor)
    try:
        if not _is_as_seen(path, seen):
            raise OvertakenError(path)
        draft.publish_over(AskedFor(), None)
        if os.path.lexists(anchor) and not _is_as_seen(anchor, seen):
            os.replace(anchor, path)
            raise OvertakenError(path)
    finally:
        with suppress(OSError):
            _unlink(anchor, path)
    sync_all([draft.place])


def keep_beside(path: str, kept: str) -> None:
    """Give a file a second name or, on a disk with no links, another. `kept` must be free."""
    try:
        os.link(path, kept)
    except FileExistsError:
        raise
    except OSError:
        os.rename(path, kept)


def bring_back(kept: str, path: str, seen: os.stat_result | None) -> None:
    """Undo `keep_beside`. What has `path` now was written by a repair, and is as it left it."""
    if os.path.lexists(path) and os.path.samefile(kept, path):
        _unlink(kept, path)
    elif os.path.lexists(path) and (seen is None or not _is_as_seen(path, seen)):
        raise OvertakenError(path)
    else:
        os.replace(kept, path)


def name_folder(draft: str, path: str) -> None:
    """The system refuses unless `path` is free, or an empty folder."""
    os.rename(draft, path)


def _unlink(second_name: str, path: str) -> None:
    """Windows must make a file writable to remove a name of it, and `path` may be that file."""
    before = os.lstat(path)
    remove_file(second_name)
    if os.lstat(path).st_mode != before.st_mode:
        os.chmod(path, before.st_mode)


def _is_as_seen(path: str, seen: os.stat_result) -> bool:
    status = os.lstat(path)
    return os.path.samestat(status, seen) and is_untouched(stamp_of(seen), stamp_of(status))
