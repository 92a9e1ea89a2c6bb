"""Open what is to be encoded."""

import io
import os
import stat

from mojette_ecc.backends.base import Access, failure
from mojette_ecc.errors import StorageError, UsageError
from mojette_ecc.format.description import Description
from mojette_ecc.operations.options import Encoding
from mojette_ecc.repository.commit import Input
from mojette_ecc.support.printing import printable


def open_input(path: str, flags: int = 0) -> io.FileIO:
    try:
        return io.FileIO(path, opener=lambda name, usual: os.open(name, usual | flags))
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
        now = os.fstat(file.fileno())
        if (now.st_size, now.st_mtime_ns) != (status.st_size, status.st_mtime_ns):
            raise changed(name)

    description = Description(name, status.st_size, status.st_mode & 0o777, status.st_mtime_ns)
    access = Access(status.st_mode & 0o666 | 0o400, status.st_gid)
    return Input(file, description, how.code, access, how.stripe_size, confirm)


def changed(name: str) -> StorageError:
    return StorageError(f"{printable(name)} changed while it was being read")
