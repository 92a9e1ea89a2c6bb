"""A source, some disks and a drawer, in a folder; and a process that can be killed at any call."""

import errno
import itertools
import os
import random
import shutil
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from mojette_ecc.backends import local, locks
from tests.clocks import Times
from tests.exfat import Exfat
from tests.operations.histories.buckets import act_as_buckets
from tests.operations.histories.model import Version

_CHANGING = ("write", "replace", "rename", "link", "unlink", "mkdir", "rmdir")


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
        self.times = Times()
        self.originals = {}
        """What each spoilt shard held before."""
        self._patch = patch = pytest.MonkeyPatch()
        patch.setattr(os, "fsync", lambda _: None)
        patch.setattr(local, "sync_file_system", lambda _: None)
        patch.setattr(locks, "WAIT_SECONDS", 0)
        patch.setattr(os, "urandom", self._random.randbytes)
        patch.setattr(time, "time_ns", self.times.now)
        if buckets:
            act_as_buckets(patch, self.root / "upload")

    def close(self):
        self._patch.undo()
        shutil.rmtree(self.root)

    def use_exfat(self):
        Exfat(self._patch, *self.places)

    def fresh(self, size):
        return self._random.randbytes(size)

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

    def all_disks(self):
        return [*self.places, *self.root.glob("disk-*")]

    def use_places(self, count):
        """The disks of the places that are given up go into the drawer."""
        wanted = [self.root / name for name in "ABCDEF"[:count]]
        for place in sorted(set(self.places) - set(wanted)):
            self.take_out(place)
        for place in wanted:
            self.disks.setdefault(place, next(self._numbers))
            self.drawer.setdefault(place, [])
        self.places = wanted

    def spoil(self, shard, content):
        old = shard.read_bytes()
        self.originals[bytes(content)] = self.originals.get(old, old)
        shard.write_bytes(content)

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


@contextmanager
def full(place, room):
    """The place takes this many more bytes, besides those that are freed in it."""

    def used():
        return sum(path.stat().st_size for path in place.rglob("*") if path.is_file())

    def admit(path, size):
        if place in Path(path).parents and used() + size > limit:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def open_(path, *arguments, real=os.open, **options):
        descriptor = real(path, *arguments, **options)
        paths[descriptor] = path
        return descriptor

    def write(descriptor, data, real=os.write):
        admit(paths.get(descriptor, ""), len(data))
        return real(descriptor, data)

    def replace(old, new, real=os.replace):
        if place not in Path(old).parents:
            admit(new, os.path.getsize(old))
        real(old, new)

    limit, paths = used() + room, {}
    with pytest.MonkeyPatch.context() as patch:
        for name, call in {"open": open_, "write": write, "replace": replace}.items():
            patch.setattr(os, name, call)
        yield


@contextmanager
def forgetful(place, count, *, late=False):
    """The first new shards of files or packs that the place is given vanish.

    Each does as soon as it is named or, if `late`, only when the next manifest is.
    """
    known, doomed = {path.read_bytes() for path in place.rglob("*") if path.is_file()}, []
    numbers = itertools.count()

    def wrap(real):
        def name(old, new, **options):
            real(old, new, **options)
            if Path(new).suffix != ".mjt" or place not in Path(new).parents:
                return
            is_manifest = Path(new).name.startswith("mojette-manifest")
            if not is_manifest and (content := Path(new).read_bytes()) not in known:
                known.add(content)
                if next(numbers) < count:
                    doomed.append(Path(new))
            while doomed and (is_manifest or not late):
                doomed.pop().unlink(missing_ok=True)

        return name

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", wrap(os.replace))
        patch.setattr(os, "link", wrap(os.link))
        patch.setattr(os, "rename", wrap(os.rename))
        yield


@contextmanager
def interrupted_by(action, nth):
    """Runs the action, as another process might, once there have been so many listings and reads.

    It waits for the main thread to make one, as any other may hold what the action needs.
    """
    count, waiting = itertools.count(), [action]

    def wrap(real):
        def call(*arguments, **options):
            is_due = next(count) >= nth and threading.current_thread() is threading.main_thread()
            if is_due and waiting:
                waiting.pop()()
            return real(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("list", "source"):
            patch.setattr(local.LocalPlace, name, wrap(getattr(local.LocalPlace, name)))
        yield


def files_in(folder):
    """But for the mark that a restore leaves if it could not finish."""
    found = {}
    for outer, _, names in os.walk(folder):
        for path in (os.path.join(outer, name) for name in names if ".mojette" not in name):
            with open(path, "rb") as file:
                found[path[len(str(folder)) + 1 :].replace(os.sep, "/")] = file.read()
    return found


def state_of(place):
    """All that a reader can see there: each folder, and each file with its bytes."""
    seen = []
    for outer, _, names in os.walk(place):
        seen.append(outer)
        for name in names:
            with open(f"{outer}/{name}", "rb", buffering=0) as file:
                seen += name, file.read()
    return place, *seen
