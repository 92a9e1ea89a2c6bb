"""Read files that may be short, gone, or have sectors that give errors."""

import errno
import io
import os
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

from mojette_ecc import kernel
from mojette_ecc.backends.local import BINARY, NO_WAIT, open_uncached
from mojette_ecc.kernel.interface import SECTOR, Bytes
from mojette_ecc.reports.sets import Progress
from mojette_ecc.sidecar.format.layout import PIECE

# What disks, and file systems with checksums of their own, answer for a bad sector.
_BAD_SECTOR = {
    getattr(errno, name, errno.EIO) for name in ("EIO", "EBADMSG", "EUCLEAN", "ENODATA", "EILSEQ")
}


class Reader:
    """For one thread. It keeps only the last file open, as a group may have thousands."""

    def __init__(self) -> None:
        self._path: str | None = None
        self._file: io.FileIO | None = None

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        file, self._file, self._path = self._file, None, None
        if file is not None:
            file.close()

    def forget(self, path: str) -> None:
        """Drop the file from the page cache, so that what is read next comes from the disk."""
        self.close()
        self._open(path, open_uncached)

    def read(self, path: str | None, offset: int, into: memoryview) -> list[int]:
        """Fill the buffer, with zeros for what is not there. Returns its unreadable sectors."""
        done = min(len(into), max(0, -offset))
        if done:
            into[:done] = bytes(done)
        file = None if path is None else self._open(path)
        try:
            while file is not None and done < len(into):
                file.seek(offset + done)
                if not (count := file.readinto(into[done:])):
                    break
                done += count
        except OSError as error:
            if error.errno not in _BAD_SECTOR:
                raise
            if len(into) > SECTOR:
                starts = range(0, len(into), SECTOR)
                return [
                    s // SECTOR for s in starts if self.read(path, offset + s, into[s:][:SECTOR])
                ]
            into[:] = bytes(len(into))
            return [0]
        if done < len(into):
            into[done:] = bytes(len(into) - done)
        return []

    def take(self, path: str | None, offset: int, size: int) -> bytearray:
        data = bytearray(size)
        self.read(path, offset, memoryview(data))
        return data

    def digest(self, path: str, size: int) -> int:
        """The sum of the parts of all sectors."""
        buffer, total = memoryview(bytearray(min(size, PIECE))), 0
        for start in range(0, size, PIECE):
            self.read(path, start, piece := buffer[: size - start])
            total += sign(piece, start // SECTOR)[1]
        return total

    def _open(self, path: str, opener: Callable[[str, int], int] = os.open) -> io.FileIO:
        if self._file is None or path != self._path:
            self.close()
            # A pipe in a file's place must not make the open wait.
            self._file = io.FileIO(path, opener=lambda p, f: opener(p, f | NO_WAIT | BINARY))
            self._path = path
        return self._file


def sign(data: Bytes, first: int = 0) -> tuple[bytes, int]:
    """The checksum of each sector, and their part of the digest of a file."""
    checks, part = kernel.active().sign(data, first)
    return checks, int.from_bytes(part, "little")


def runs(flags: bytes | bytearray) -> Iterator[tuple[int, int]]:
    """The start and end of each run of ones."""
    end = 0
    while (start := flags.find(1, end)) >= 0:
        end = flags.find(0, start)
        end = len(flags) if end < 0 else end
        yield start, end


class Meter:
    """Adds up the progress of several threads."""

    def __init__(self, progress: Progress | None = None, total: int = 0) -> None:
        self._progress, self._total, self._done = progress, total, 0
        self._lock = threading.Lock()

    def expect(self, more: int) -> None:
        self._total += more

    def add(self, count: int) -> None:
        if self._progress is not None:
            with self._lock:
                self._done += count
                self._progress(self._done, max(self._done, self._total))


class Effort(NamedTuple):
    """How many threads a run may use, and where it reports its progress."""

    threads: int | None
    meter: Meter
