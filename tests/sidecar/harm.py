"""Ways to spoil a file and leave its time alone. The benchmarks use these too."""

import errno
import io
import itertools
import os
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from mojette_ecc.gate.patches import Patcher
from mojette_ecc.sidecar import reading
from tests.damage import SECTOR, burst, kill_sector

_TIMES = itertools.count(1_600_000_000 * 10**9 + 123, 10**10)


def put(path, content):
    """Write as a user would: under a new time."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    os.utime(path, ns=(0, next(_TIMES)))
    return path


@contextmanager
def rotting(path):
    status, content = os.stat(path), bytearray(Path(path).read_bytes())
    yield content
    Path(path).write_bytes(content)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def rot(path, at=0):
    with rotting(path) as content:
        content[at] ^= 0x10


def sectors(content, rng, count):
    for sector in rng.sample(range(-(-len(content) // SECTOR)), count):
        kill_sector(content, sector * SECTOR, rng)


def runs(content, rng, count, size):
    for _ in range(count):
        burst(content, rng.randrange(len(content) - size + 1), size, rng)


def flips(content, rng, count):
    bits = np.array(rng.sample(range(8 * len(content)), count), np.int64)
    np.bitwise_xor.at(np.frombuffer(content, np.uint8), bits // 8, (1 << bits % 8).astype(np.uint8))


def shifts(content, rng, count, most=9000):
    for turn in range(count):
        at, size = rng.randrange(len(content)), rng.randrange(1, most)
        content[at : at + size * (turn % 2)] = b"" if turn % 2 else rng.randbytes(size)


@contextmanager
def unreadable(sectors_by_path):
    """These sets of sectors give read errors. As on a disk, writing a sector cures it."""
    inodes = {os.stat(path).st_ino: each for path, each in sectors_by_path.items()}

    class Failing(io.FileIO):
        def readinto(self, into):
            met = range(self.tell() // SECTOR, (self.tell() + len(into) - 1) // SECTOR + 1)
            if not inodes.get(os.fstat(self.fileno()).st_ino, set()).isdisjoint(met):
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            return super().readinto(into)

    def write(self, offset, data, real=Patcher.write):
        written = range(offset // SECTOR, (offset + len(data)) // SECTOR)
        inodes.get(os.fstat(self.file.fileno()).st_ino, set()).difference_update(written)
        real(self, offset, data)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reading, "io", SimpleNamespace(FileIO=Failing))
        patch.setattr(Patcher, "write", write)
        yield


class Killed(BaseException):
    """After this, no call reaches the disk: as if the process were gone."""


_CALLS = ("write", "fsync", "replace", "rename", "link", "unlink", "mkdir", "utime", "chmod")


def killed(nth, action):
    """Run the action, and end it at its nth call that changes the disk. Says if that came."""
    count = itertools.count()

    def wrap(real):
        def call(*arguments, **options):
            if next(count) >= nth:
                raise Killed
            return real(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in [(Patcher, "write"), *((os, name) for name in (*_CALLS, "ftruncate"))]:
            patch.setattr(owner, name, wrap(getattr(owner, name)))
        try:
            action()
        except Killed:
            return True
    return False
