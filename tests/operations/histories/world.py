"""A source, some disks and a drawer, in a folder; and a process that can be killed at any call."""

import itertools
import os
import random
import shutil
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from mojette_ecc.backends import local, locks
from tests.operations.histories.buckets import act_as_buckets
from tests.operations.histories.model import Version

_SECOND = 10**9
_CHANGING = ("write", "replace", "link", "unlink", "mkdir", "rmdir")


class Killed(BaseException):
    """After this, no call reaches the disk: as if the process were gone."""


class World:
    """Its clock and its random numbers are its own, so that a history plays the same each time."""

    def __init__(self, places, buckets):
        memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
        self.root = Path(tempfile.mkdtemp(prefix="mojette-history-", dir=memory)).resolve()
        self.folder = self.root / "source"
        self.folder.mkdir()
        self.source = {}
        self.places = [self.root / name for name in "ABCDEF"[:places]]
        self.disks = dict(zip(self.places, itertools.count()))
        """Which disk is at each place."""
        self.drawer = {place: [] for place in self.places}
        self._numbers, self._random = itertools.count(places), random.Random(0)
        self._clock = itertools.count(1_700_000_000 * _SECOND, _SECOND)
        self._patch = patch = pytest.MonkeyPatch()
        patch.setattr(os, "fsync", lambda _: None)
        patch.setattr(local, "sync_file_system", lambda _: None)
        patch.setattr(locks, "WAIT_SECONDS", 0)
        patch.setattr(os, "urandom", self._random.randbytes)
        patch.setattr(time, "time_ns", self._clock.__next__)
        if buckets:
            act_as_buckets(patch, self.root / "upload")

    def close(self):
        self._patch.undo()
        shutil.rmtree(self.root)

    def fresh(self, size):
        return self._random.randbytes(size)

    def now(self):
        return next(self._clock)

    def long_ago(self):
        return self._random.randrange(10**9) * _SECOND

    def write(self, name, content, mtime):
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content)
        os.utime(path, ns=(mtime, mtime))
        self.source[name] = Version(content, mtime)

    def delete(self, name):
        path = self.folder / name
        path.unlink()
        if path.parent != self.folder and not os.listdir(path.parent):
            path.parent.rmdir()
        return self.source.pop(name)

    def at_hand(self, places=None):
        return {self.disks[place] for place in places or self.places}

    def take_out(self, place):
        """The disk goes into the drawer, and the place does not exist."""
        if place.exists():
            place.rename(self._shelf(self.disks[place]))
            self.drawer[place].append(self.disks[place])
        self.disks[place] = next(self._numbers)

    def scrap_all_but(self, disks):
        for place in self.places:
            if self.disks[place] not in disks:
                self.take_out(place)
            self.drawer[place].clear()

    def scrap(self, place, unwanted):
        self.drawer[place] = [d for d in self.drawer[place] if not unwanted(self._shelf(d))]

    def copy(self, place):
        copy = next(self._numbers)
        shutil.copytree(place, self._shelf(copy))
        self.drawer[place].append(copy)
        return copy

    def put_back(self, place, age):
        disk = self.drawer[place].pop(-1 - age % len(self.drawer[place]))
        self.take_out(place)
        self._shelf(disk).rename(place)
        self.disks[place] = disk

    def alias(self, place, *, hidden):
        """Another name for a place. No path gives a hidden one away, as with a bind mount."""
        link, real = self.root / f"{'bound' if hidden else 'link'}-{place.name}", os.path.realpath
        if not link.is_symlink():
            link.symlink_to(place)
            if hidden:
                self._patch.setattr(
                    os.path,
                    "realpath",
                    lambda path, **how: str(link) if str(path) == str(link) else real(path, **how),
                )
        return link

    def shards(self, place):
        return sorted(path for path in place.rglob("*") if path.suffix in (".mjt", ".kept"))

    @contextmanager
    def scratch(self):
        path = self.root / "restored"
        try:
            yield path
        finally:
            shutil.rmtree(path, ignore_errors=True)

    def _shelf(self, disk):
        return self.root / f"disk-{disk}"


@contextmanager
def killed_at(nth):
    """Raises Killed at the nth call that changes a disk, and at every later one."""
    count = itertools.count()

    def wrap(name, real):
        def call(*arguments, **options):
            if (name != "open" or arguments[1] & os.O_CREAT) and next(count) >= nth:
                raise Killed
            return real(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in () if nth is None else ("open", *_CHANGING):
            patch.setattr(os, name, wrap(name, getattr(os, name)))
        yield


def files_in(folder):
    """But for the mark that a restore leaves if it could not finish."""
    found = {}
    for outer, _, names in os.walk(folder):
        for path in (os.path.join(outer, name) for name in names if ".mojette" not in name):
            with open(path, "rb") as file:
                found[path[len(str(folder)) + 1 :].replace(os.sep, "/")] = file.read()
    return found
