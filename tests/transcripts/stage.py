"""The steps of a story that are not commands: what users, disks and accidents do."""

import errno
import itertools
import json
import os
import random
import shutil
import time
import zlib
from contextlib import ExitStack
from fnmatch import fnmatch
from glob import glob
from importlib import import_module
from pathlib import Path

import pytest

from mojette_ecc.backends import local, locks
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.backends.turns import locked
from mojette_ecc.gate.outputs import is_folder
from mojette_ecc.sidecar.reading import Reader
from mojette_ecc.sidecar.store.store import Store
from tests.clocks import Times
from tests.operations.histories.buckets import act_as_buckets
from tests.operations.histories.world import Killed, forgetful, full

FROZEN = Path(__file__).parents[1] / "frozen"
_CHANGING = ("write", "replace", "rename", "link", "unlink", "mkdir", "rmdir", "utime", "ftruncate")


class Stage:
    """Works in the current folder. Paths may have wildcards. Each content and time gets a name."""

    def __init__(self, patch):
        self._patch, self._random, self._times = patch, random.Random(0), Times()
        self.contents, self.moments = {b"": "empty"}, {}
        self._versions, self._mounts = {}, set()
        self._troubles = []
        """They hold for the next command only."""
        patch.setattr(os, "fsync", lambda _: None)
        patch.setattr(local, "sync_file_system", lambda _: None)
        patch.setattr(locks, "WAIT_SECONDS", 0)
        patch.setattr(os, "urandom", random.Random(1).randbytes)
        patch.setattr(time, "time_ns", self._times.now)
        patch.setattr(os.path, "ismount", lambda path: os.path.relpath(path) in self._mounts)

    def troubles(self):
        stack, waiting, self._troubles = ExitStack(), self._troubles, []
        for start in waiting:
            start(stack)
        return stack

    # Files

    def do_write(self, *words):
        """Paths, and perhaps a size. Each gets a new time."""
        size = int(words[-1]) if words[-1].isdigit() else 20
        for path in (word for word in words if not word.isdigit()):
            self._put(path, self._random.randbytes(size), self._now())

    def do_rot(self, pattern, at=0, count=4):
        at, noise = int(at), self._random.randbytes(int(count))
        self._alter(pattern, lambda old: old[:at] + noise + old[at + len(noise) :])

    def do_insert(self, pattern, at, count):
        """Like the next two, this keeps the time."""
        at, noise = int(at), self._random.randbytes(int(count))
        self._alter(pattern, lambda old: old[:at] + noise + old[at:])

    def do_grow(self, pattern, count=8):
        self._alter(pattern, lambda old: old + self._random.randbytes(int(count)))

    def do_cut(self, pattern, start, end=10**9):
        self._alter(pattern, lambda old: old[: int(start)] + old[int(end) :])

    def do_zero(self, pattern, size):
        self._alter(pattern, lambda _: bytes(int(size)))

    def do_join(self, pattern, other):
        self._alter(pattern, lambda old: old + Path(other).read_bytes())

    def do_ruin(self, pattern):
        """A shard is spoilt beyond correction, though its tag and its size are as before."""
        for path in _matches(pattern):
            old = Path(path).read_bytes()
            Path(path).write_bytes(old[:64] + self._random.randbytes(len(old) - 64))

    def do_point(self, record, path):
        """An undo record that is sound, and names this path."""
        head, _, body = Path(record).read_bytes().partition(b"\n")
        fields = json.loads(head.partition(b" ")[2])
        fields["about"]["path"] = path
        head = json.dumps(fields).encode()
        Path(record).write_bytes(b"%08x %s\n%s" % (zlib.crc32(head), head, body))

    def do_touch(self, *patterns):
        for path in _matches(*patterns):
            os.utime(path, ns=(0, self._now()))

    def do_chmod(self, mode, *patterns):
        for path in _matches(*patterns):
            os.chmod(path, int(mode, 8))

    def do_chown(self, *patterns):
        """To somebody else."""
        if os.geteuid() != 0:
            pytest.skip("only root can give a file away")
        for path in _matches(*patterns):
            os.chown(path, 4242, 4000)

    def do_obey_modes(self):
        """Even as root."""

        def access(path, wanted, real=os.access):
            return real(path, wanted) and (wanted != os.W_OK or bool(os.stat(path).st_mode & 0o200))

        self._patch.setattr(os, "access", access)

    def do_stop_clock(self, pattern):
        """At the time of this file, so that it has only just been written."""
        (path,) = _matches(pattern)
        self._patch.setattr(time, "time_ns", lambda: os.stat(path).st_mtime_ns)

    def do_rm(self, *patterns):
        for path in _matches(*patterns):
            (shutil.rmtree if is_folder(path) else os.unlink)(path)

    def do_mv(self, pattern, new):
        (old,) = _matches(pattern)
        os.renames(old, new)

    def do_cp(self, pattern, new):
        """With its times. A folder is copied over whatever is there."""
        for old in _matches(pattern):
            if os.path.isdir(old):
                shutil.copytree(old, new, dirs_exist_ok=True)
            else:
                shutil.copy2(old, new)

    def do_mkdir(self, path):
        os.makedirs(path)

    def do_link(self, target, path):
        os.symlink(target, path)

    def do_mount(self, path):
        self._mounts.add(path)

    def do_unmount(self, path):
        self._mounts.remove(path)
        self.do_wipe(path)

    # Disks

    def do_save(self, *places):
        """Copies of these disks go off site."""
        for place in places:
            shutil.rmtree(f"off-site/{place}", ignore_errors=True)
            shutil.copytree(place, f"off-site/{place}")

    def do_swap(self, *places):
        """These disks trade places with their copies."""
        for place in places:
            os.rename(place, "off-site/aside")
            os.rename(f"off-site/{place}", place)
            os.rename("off-site/aside", f"off-site/{place}")

    def do_wipe(self, *folders):
        for folder in folders:
            shutil.rmtree(folder)
            os.mkdir(folder)

    def do_thaw(self, sample):
        """The places A, B and C of a frozen tree."""
        for place in "abc":
            shutil.copytree(FROZEN / sample / place, place.upper(), copy_function=shutil.copyfile)

    def do_buckets(self):
        act_as_buckets(self._patch, Path("upload").resolve())

    def do_set(self, constant, value):
        """Shrink one of the package's limits, so that a small story reaches it."""
        module, _, name = constant.rpartition(".")
        self._patch.setattr(import_module(f"mojette_ecc.{module}"), name, int(value))

    # Accidents during the next command

    def do_kill(self, call, pattern, nth=1):
        """Just before the nth such call, on a path like this."""
        killed = []

        def kill():
            killed.append(True)
            raise Killed

        def refuse(*_):
            if killed:
                raise Killed

        self._before(call, pattern, kill, nth)
        self._troubles.append(lambda stack: _watch(stack, _CHANGING, refuse))

    def do_meanwhile(self, call, pattern, nth, step, *words):
        self._before(call, pattern, lambda: getattr(self, f"do_{step}")(*words), nth)

    def do_fail(self, call, pattern, code="EIO"):
        def fail(paths):
            if any(fnmatch(path, pattern) for path in paths):
                raise OSError(getattr(errno, code), os.strerror(getattr(errno, code)))

        def open_(reader, path, *opener, real=Reader._open):
            fail([os.path.relpath(path)])
            return real(reader, path, *opener)

        def start(stack):
            patch = _watch(stack, [call], fail)
            if call == "open":
                patch.setattr(Reader, "_open", open_)

        self._troubles.append(start)

    def do_lock(self, place):
        """As another run would."""
        self._troubles.append(lambda stack: stack.enter_context(locked([LocalPlace(place)])))

    def do_lock_side_car(self, path):
        self._troubles.append(lambda stack: stack.enter_context(Store(path, False).lock()))

    def do_full(self, place, room=0):
        self._troubles.append(lambda s: s.enter_context(full(Path(place).resolve(), int(room))))

    def do_drop(self, place, count=1, when="early"):
        """The place loses new shards: at once or, if `late`, when the manifest is named."""
        trouble = forgetful(Path(place).resolve(), int(count), late=when == "late")
        self._troubles.append(lambda stack: stack.enter_context(trouble))

    def _before(self, call, pattern, action, nth):
        count = itertools.count(1)

        def notice(paths):
            if any(fnmatch(path, pattern) for path in paths) and next(count) == int(nth):
                action()

        self._troubles.append(lambda stack: _watch(stack, [call], notice))

    def _alter(self, pattern, change):
        for path in _matches(pattern):
            self._put(path, change(Path(path).read_bytes()), os.stat(path).st_mtime_ns)

    def _put(self, path, content, mtime):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_bytes(content)
        os.utime(path, ns=(mtime, mtime))
        if content not in self.contents:
            name = os.path.basename(path)
            self._versions[name] = self._versions.get(name, 0) + 1
            self.contents[content] = f"{name}{self._versions[name]}"

    def _now(self):
        now = self._times.now()
        self.moments[now] = f"t{len(self.moments) + 1}"
        return now


def _matches(*patterns):
    found = [sorted(glob(pattern, include_hidden=True)) for pattern in patterns]
    assert all(found), f"nothing is called {patterns}"
    return [path for paths in found for path in paths]


def _watch(stack, calls, notice):
    """Tell of the paths that each of these calls is about to work on."""

    def wrap(real, name):
        def call(*arguments, **options):
            given = arguments[:2] if name in ("replace", "rename", "link") else arguments[:1]
            notice([os.path.relpath(_path_of(each)) for each in given])
            return real(*arguments, **options)

        return call

    patch = stack.enter_context(pytest.MonkeyPatch.context())
    for name in calls:
        patch.setattr(os, name, wrap(getattr(os, name), name))
    return patch


def _path_of(file):
    return os.readlink(f"/proc/self/fd/{file}") if isinstance(file, int) else file
