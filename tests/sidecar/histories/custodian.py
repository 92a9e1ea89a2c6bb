"""An operator of a side-car who has no model, and random histories for them to go through."""

import os
import random
import shutil
import tempfile
import time
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc import MojetteError
from tests.clocks import MOVES, Times
from tests.operations.histories.world import full
from tests.sidecar.harm import killed
from tests.sidecar.histories.oracle import Oracle
from tests.snapshots import all_bytes

KINDS = ("folder", "file")
_SIZES = (700, 4096, 5000, 9000)
_EPISODES = 4


class Custodian:
    """A `trouble` is ("kill", call) or ("full", room). A step that does not apply does nothing."""

    def __init__(self, kind, top):
        self._names = ("a", "b", "sub/c", "sub/d", "e", "f") if kind == "folder" else ("a",)
        self._top, self._root = top, top / "d"
        self._data = self._root if kind == "folder" else self._root / "a"
        self._sidecar = self._data.with_suffix(".mjp")
        self.times, self.random = Times(), random.Random(0)
        self._oracle = Oracle(self._data, self._sidecar, self.times)
        self._undoable = {}
        """For each file that the last repair wrote to: what it found, and what it left."""
        self._by_hand = set()
        """Each path and content that the user wrote, and that no repair has written since."""
        for file in range(min(5, len(self._names))):
            self.edit(file, file)

    # The files

    def edit(self, file, size=0):
        self._write(self._path(file), self.random.randbytes(_SIZES[size % 4]), self.times.now())

    def truncate(self, file):
        self._change(file, lambda _: b"", keep_time=False)

    def append(self, file):
        self._change(file, lambda old: old + self.random.randbytes(9), keep_time=False)

    def touch(self, file):
        self._change(file, bytes, keep_time=False)

    def rot(self, file):
        self._change(file, lambda old: (self.random.randbytes(4) + old[4:])[: len(old)])

    def retag(self, file):
        """An edit that keeps the time, and shifts all that follows."""
        self._change(file, lambda old: self.random.randbytes(11) + old)

    def grow(self, file):
        self._change(file, lambda old: old + self.random.randbytes(30))

    def delete(self, file):
        self._path(file).unlink(missing_ok=True)

    def rename(self, file):
        if self._path(file).exists() and not self._path(file + 1).exists():
            self._path(file).rename(self._path(file + 1))

    def swap(self, file):
        a, b = self._path(file), self._path(file + 1)
        if a != b and a.exists() and b.exists():
            a.rename(aside := self._top / "aside"), b.rename(a), aside.rename(b)

    def link(self, file):
        if self._path(file).exists() and not self._path(file + 1).exists():
            self._path(file + 1).parent.mkdir(exist_ok=True)
            os.link(self._path(file), self._path(file + 1))

    def retime(self, how):
        paths = [path for path in map(self._root.joinpath, self._names) if path.exists()]
        for path, mtime in self.times.move({p: p.stat().st_mtime_ns for p in paths}, how).items():
            os.utime(path, ns=(mtime, mtime))

    def turn_clock_back(self, days):
        self.times.turn_back(days)

    # The side-car

    def back_up(self):
        if self._sidecar.is_dir():
            shutil.rmtree(self._top / "backup", ignore_errors=True)
            shutil.copytree(self._sidecar, self._top / "backup")

    def throw_away(self):
        if self._sidecar.is_dir():
            shutil.rmtree(self._sidecar)
            self._undoable = {}

    def copy_backup_over(self):
        if (self._top / "backup").exists():
            shutil.copytree(self._top / "backup", self._sidecar, dirs_exist_ok=True)
            self._undoable = {}

    # The commands

    def protect(self, flags="", trouble=None):
        prune = "prune" in flags
        before, result = self._run(mojette_ecc.protect, flags, trouble, redundancy=1, prune=prune)
        self._oracle.audit(before, protecting=True, prune=prune, finished=result is not None)

    def repair(self, flags="", trouble=None):
        before, result = self._run(mojette_ecc.repair, flags, trouble, force="force" in flags)
        after = self._oracle.audit(before)
        kept = {seen.content for seen in after.files.values()}
        assert before.files.keys() <= after.files.keys(), "repair has removed a file"
        written = {n for n, seen in before.files.items() if after.files[n].content != seen.content}
        replaced = {
            n for n in written if before.files[n].content and before.files[n].content not in kept
        }
        self._by_hand -= {(name, after.files[name].content) for name in written}
        if result is not None:
            # A file with several names is reported under one.
            paths = (Path(removal.path) for removal in result.removals)
            reported = {path.stat().st_ino for path in paths if path.exists()}
            assert {self._file(name).stat().st_ino for name in replaced} <= reported, (
                "a change is unreported"
            )
        undone = self._try_undo() if replaced else {}
        for name in replaced:
            # A run that finishes a killed one is undone together with it.
            found = {before.files[name].content, *self._undoable.get(name, ())[:1]}
            assert undone[name].content in found, f"--undo does not bring back {name}"
        if written or trouble:
            self._undoable = {name: (undone[name].content, after.files[name]) for name in replaced}

    def undo(self, trouble=None):
        before = self._oracle.look()
        if trouble:
            self._run(mojette_ecc.repair, "", trouble, undo=True)
        self._run(mojette_ecc.repair, "", None, undo=True)
        after = self._oracle.look()
        for name, (found, left) in self._undoable.items():
            if before.files.get(name) == left:
                assert after.files[name].content == found, f"--undo does not bring back {name}"
        left = {seen.content for seen in after.files.values()}
        for name, seen in before.files.items():
            is_precious = (name, seen.content) in self._by_hand or ".mojette-changed" in name
            assert seen.content in left or not is_precious, f"--undo overwrites {name}"
        self._undoable = {}

    def _run(self, command, flags, trouble, **options):
        """Returns the view from before, and the result if the command came to an end."""
        before, results = self._oracle.look(), [None]

        def run(**more):
            with suppress(MojetteError):
                results.append(command(self._data, threads=1, **options, **more))

        if "rehearse" in flags:
            stored = all_bytes(self._top)
            run(dry_run=True)
            assert all_bytes(self._top) == stored, "a dry run has written"
            results.append(None)
        kind, amount = trouble or (None, None)
        with full(self._top, amount) if kind == "full" else nullcontext():
            killed(amount if kind == "kill" else float("inf"), run)
        return before, results[-1]

    def _try_undo(self):
        """The files as --undo leaves them in a copy of everything."""
        self._top.rename(real := self._top.with_name("real"))
        try:
            shutil.copytree(real, self._top, copy_function=partial(_copy_or_link, {}))
            mojette_ecc.repair(self._data, undo=True, threads=1)
            return self._oracle.look().files
        finally:
            shutil.rmtree(self._top)
            real.rename(self._top)

    def _change(self, file, change, keep_time=True):
        if (path := self._path(file)).exists():
            mtime = path.stat().st_mtime_ns if keep_time else self.times.now()
            self._write(path, change(path.read_bytes()), mtime)

    def _write(self, path, content, mtime):
        name = path.relative_to(self._root).as_posix() if path != self._data else "data"
        if not path.exists() or path.read_bytes() != content:
            self._by_hand.add((name, content))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        os.utime(path, ns=(mtime, mtime))

    def _file(self, name):
        return self._data / name if self._data == self._root else self._data

    def _path(self, number):
        return self._root / self._names[number % len(self._names)]


def _copy_or_link(copies, source, target):
    """The names of one file stay names of one file."""
    if (first := copies.setdefault(os.stat(source).st_ino, target)) == target:
        shutil.copy2(source, target)
    else:
        os.link(first, target)


def live_through(kind, steps):
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(dir=memory) as top, pytest.MonkeyPatch.context() as patch:
        custodian = Custodian(kind, Path(top).resolve() / "top")
        patch.setattr(os, "urandom", custodian.random.randbytes)
        patch.setattr(time, "time_ns", custodian.times.now)
        for verb, *arguments in steps:
            getattr(custodian, verb)(*arguments)


def invent(kind, seed):
    """The numbers come from the seed alone, so a history is the same whatever the source is."""
    rng = random.Random(f"{kind} {seed}")

    def changes(verbs="edit append rot rot retag grow delete rename truncate touch", least=1):
        return [(rng.choice(verbs.split()), rng.randrange(6)) for _ in range(rng.randint(least, 2))]

    def trouble():
        return rng.choice([None, None, ("kill", rng.randrange(25)), ("full", rng.randrange(9000))])

    def protect():
        return ("protect", rng.choice(["", "", "prune", "rehearse"]), trouble())

    def repair():
        return ("repair", rng.choice(["", "", "force", "rehearse"]), trouble())

    def ordinary_days():
        back = [("turn_clock_back", 400)] if rng.random() < 0.3 else []
        return [*back, *changes(), protect(), *changes(least=0), repair()]

    def the_times_move():
        steps = [("retime", rng.choice([*MOVES, "copy"])), *changes("rot rot grow truncate")]
        rng.shuffle(steps)
        return [*steps, protect(), protect(), repair()]

    def a_repair_is_regretted():
        steps = [*changes("rot retag grow"), repair(), *rng.sample([repair(), protect()], 1)]
        return [*steps, *changes("append rot touch edit", 0), ("undo", trouble())]

    def two_histories_meet():
        anew = [("throw_away",)] if rng.random() < 0.5 else []
        steps = [*changes(), protect(), ("back_up",), *anew, *changes("edit"), ("protect",)]
        return [*steps, ("copy_backup_over",), *changes(least=0), repair(), protect()]

    def names_change():
        first = rng.randrange(6)
        moves = [("delete", first + 1), (rng.choice(["link", "rename"]), first)]
        steps = [*moves, *changes("swap rename rot", 0), protect()]
        return [*steps, *changes("swap swap rot delete append"), protect(), repair()]

    episodes = (
        ordinary_days,
        the_times_move,
        a_repair_is_regretted,
        two_histories_meet,
        names_change,
    )
    return [("protect",), *(step for _ in range(_EPISODES) for step in rng.choice(episodes)())]
