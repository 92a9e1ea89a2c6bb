"""Make way for restored files. Something that is there goes only if the user has said --force."""

import os
from collections.abc import Iterable
from contextlib import suppress
from typing import IO

from mojette_ecc.backends import local
from mojette_ecc.backends.base import failure
from mojette_ecc.gate.drafts import already_exists, temporary
from mojette_ecc.reports.removals import RemovalLog
from mojette_ecc.reports.status import Reason
from mojette_ecc.support.sources import Bytes

_CREATING = os.O_WRONLY | os.O_CREAT | os.O_EXCL | local.BINARY


def is_folder(path: str) -> bool:
    return os.path.isdir(path) and not os.path.islink(path)


def clear_way(path: str, log: RemovalLog | None, *, force: bool) -> None:
    """Remove the file, link or empty folder that has this path."""
    if not os.path.lexists(path):
        return
    if not force:
        raise already_exists(path)
    with suppress(FileNotFoundError):
        if is_folder(path):
            os.rmdir(path)
        else:
            local.remove_file(path)
        if log is not None:
            log.add(path, Reason.ASKED_FOR)


def make_link(target: str, path: str, log: RemovalLog | None, *, force: bool) -> bool:
    """False if no link can be made here. Then whatever has this path stays."""
    folder, name = os.path.split(path)
    draft = local.any_length(os.path.join(folder, temporary(name)))
    # Try it under another name before anything makes way.
    is_taken = os.path.lexists(path)
    try:
        os.symlink(target, draft if is_taken else path)
    except OSError as error:
        if error.errno not in local.UNSUPPORTED:
            raise
        return False
    if is_taken:
        os.unlink(draft)
        clear_way(path, log, force=force)
        os.symlink(target, path)
    return True


def open_device(path: str) -> IO[bytes]:
    """A pipe or a terminal loses nothing by being written to. For a disk, ask for --force first."""
    return open(path, "wb", buffering=0)


def open_text(path: str, *, force: bool) -> IO[str]:
    return open(path, "w" if force else "x", encoding="utf-8")


class SmallFiles:
    """Writes many new files in turn, with no sync for each. The caller syncs the file system."""

    def __init__(self) -> None:
        self._temporary = temporary("")
        self.refused: set[str] = set()
        """The attributes that the disk would not set."""

    def write(
        self, prefix: str, name: str, parts: Iterable[Bytes], mode: int | None, mtime_ns: int | None
    ) -> bool:
        """False, and nothing is written, if the name is taken."""
        draft, path = prefix + self._temporary, prefix + name
        # Even in a fresh folder: its file system may take two of our names for one.
        if os.path.lexists(path):
            return False
        try:
            descriptor = os.open(draft, _CREATING, 0o600)
            try:
                for part in parts:
                    while (written := os.write(descriptor, part)) < len(part):
                        part = part[written:]
                self.refused.update(local.set_attributes(descriptor, mode, mtime_ns))
            finally:
                os.close(descriptor)
            os.replace(draft, path)
        except BaseException as error:
            with suppress(OSError):
                os.unlink(draft)
            if isinstance(error, OSError):
                raise failure("write", path, error) from error
            raise
        return True
