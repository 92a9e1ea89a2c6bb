"""Open what is to be encoded."""

import io
import os
import stat

from mojette_ecc.backends import local
from mojette_ecc.backends.base import Access, failure
from mojette_ecc.changes.judge import is_untouched, stamp_of
from mojette_ecc.errors import StorageError, UsageError
from mojette_ecc.format.description import Description
from mojette_ecc.operations.options import Encoding
from mojette_ecc.repository.base import Entry
from mojette_ecc.repository.commit import Input
from mojette_ecc.repository.versions import matches
from mojette_ecc.support.printing import printable

_SAFELY = local.NO_FOLLOW | local.NO_WAIT
"""A link or a pipe may have taken a file's place since the walk."""


class SourceFiles:
    """Reads the files of a source tree. Each must be as the walk saw it."""

    def __init__(self, root: str, how: Encoding) -> None:
        self._prefix, self._how = os.path.join(root, ""), how

    def open(self, entry: Entry) -> io.FileIO:
        return open_input(self._path(entry), _SAFELY, uncached=self._how.check)

    def has_content(self, entry: Entry, digest: str, *, as_listed: bool = True) -> bool:
        """`as_listed` is false for an entry of an earlier run, whose time may have changed."""
        with self.open(entry) as file:
            given = describe_file(file, entry.name, self._how)
            if given.description.mtime_ns is None:
                raise no_file(entry.path)
            if as_listed and not is_untouched(entry, given.description):
                raise changed(entry.path)
            same = matches(file, digest)
            given.confirm()
        return same

    def read(self, entry: Entry) -> bytes:
        """A small file, whole, with no more system calls than it takes."""
        path, opener = self._path(entry), local.open_uncached if self._how.check else os.open
        try:
            descriptor = opener(path, os.O_RDONLY | local.BINARY | _SAFELY)
            try:
                content = os.read(descriptor, entry.size + 1)
                while len(content) < entry.size and (more := os.read(descriptor, entry.size)):
                    content += more
                status = os.fstat(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            raise unreadable(path, error) from error
        if not stat.S_ISREG(status.st_mode):
            raise no_file(entry.path)
        if len(content) != entry.size or not is_untouched(entry, stamp_of(status)):
            raise changed(entry.path)
        return content

    def _path(self, entry: Entry) -> str:
        return local.any_length(self._prefix + entry.path)


def open_input(path: str, flags: int = 0, *, uncached: bool = False) -> io.FileIO:
    opener = local.open_uncached if uncached else os.open
    try:
        return io.FileIO(path, opener=lambda name, usual: opener(name, usual | flags))
    except OSError as error:
        raise unreadable(path, error) from error


def unreadable(path: str, error: OSError) -> UsageError | StorageError:
    if isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError):
        return UsageError(f"{printable(path)}: {error.strerror}")
    return failure("read", path, error)


def describe_file(file: io.FileIO, name: str, how: Encoding) -> Input:
    """Only a regular file has a size and a time."""
    status = os.fstat(file.fileno())
    if not stat.S_ISREG(status.st_mode):
        return Input(file, Description(name), how.code, stripe_size=how.stripe_size)

    def confirm() -> None:
        if not is_untouched(stamp_of(status), stamp_of(os.fstat(file.fileno()))):
            raise changed(name)

    mode = local.mode_of(status)
    description = Description(name, status.st_size, mode, status.st_mtime_ns)
    access = Access(mode & 0o666 | 0o400, status.st_gid)
    return Input(file, description, how.code, access, how.stripe_size, confirm)


def changed(name: str) -> StorageError:
    return StorageError(f"{printable(name)} changed while it was being read")


def no_file(path: str) -> StorageError:
    return StorageError(f"{printable(path)} is no longer a regular file")
