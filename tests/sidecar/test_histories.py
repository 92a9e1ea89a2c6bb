"""An operator protects, verifies and repairs a folder or a file, against a model and the oracle.

MOJETTE_HISTORIES sets how many histories are played.
"""

import itertools
import os
import shutil
import tempfile
from functools import partial
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from mojette_ecc import StorageError, protect, repair, verify
from mojette_ecc.sidecar.reading import sign
from mojette_ecc.sidecar.store.store import Store
from mojette_ecc.support import spilling
from tests.clocks import Times
from tests.damage import noise
from tests.sidecar.harm import killed, put, rotting
from tests.sidecar.histories.oracle import Oracle

NAMES = st.runner().flatmap(lambda operator: st.sampled_from(operator.names))
SIZES = st.sampled_from([17, 4096, 5000, 30_000])
KILLS = st.none() | st.integers(0, 40)


class Operator(RuleBasedStateMachine):
    """`meant` is what the user last wrote, and `recorded` what the side-car must stand for."""

    names = ("a", "sub/d", "b", "c", "sub/e", "sub/deep/f")
    protected = "d"

    def __init__(self):
        super().__init__()
        self.top = Path(tempfile.mkdtemp())
        self.root, self.path = self.top / "d", self.top / self.protected
        self.sidecar, self.patch = self.path.with_suffix(".mjp"), pytest.MonkeyPatch()
        self.numbers = itertools.count()
        self.meant, self.recorded, self.edited = {}, {}, set()
        self.sidecar_harmed = False
        self.oracle = Oracle(self.path, self.sidecar, Times())

    def teardown(self):
        self.patch.undo()
        shutil.rmtree(self.top)

    def catalog(self):
        return Store(str(self.sidecar), self.sidecar.is_dir()).read()

    def disk(self):
        paths = (p for p in self.root.rglob("*") if p.is_file() and not p.name.startswith("."))
        return {
            p.relative_to(self.root).as_posix(): p.read_bytes() for p in paths if p != self.sidecar
        }

    def renamed(self):
        disk = self.disk()
        new = {content: name for name, content in disk.items() if name not in self.recorded}
        return {n: new[c] for n, c in self.recorded.items() if n not in disk and c in new}

    def harmed(self):
        disk, moved = self.disk(), self.renamed()
        return {n for n, c in self.recorded.items() if disk.get(n) != c and n not in moved}

    def repairable(self):
        names = {r.info.name for r in verify(self.path).reports if r.status == "repairable"}
        return names & self.recorded.keys()

    def records(self, expected):
        entries = self.catalog().entries()
        found = {entry.path if self.path == self.root else "a": entry for entry in entries}
        return found.keys() == expected.keys() and all(
            entry.digest == entry.shortened(sign(expected[name])[1])
            for name, entry in found.items()
        )

    @initialize(sizes=st.lists(SIZES, min_size=3, max_size=3), held=st.sampled_from([1, 100]))
    def start(self, sizes, held):
        self.patch.setattr(spilling, "HELD", held)
        for name, size in zip(self.names, sizes, strict=False):
            self.write(name, size)
        view = self.oracle.look()
        protect(self.path, redundancy=1)
        self.oracle.audit(view, protecting=True)
        self.recorded, self.edited = dict(self.meant), set()

    @rule(name=NAMES, size=SIZES)
    def write(self, name, size):
        self.meant[name] = put(self.root / name, noise(size, next(self.numbers))).read_bytes()
        self.edited.add(name)

    @rule(name=NAMES)
    def touch(self, name):
        if name in self.meant and self.disk()[name] == self.meant[name]:
            put(self.root / name, self.meant[name])
            self.edited.add(name)

    @rule(name=NAMES, how=st.sampled_from(["flip", "cut", "junk", "shift"]))
    def rot(self, name, how):
        if name in self.recorded and name not in self.edited and (self.root / name).exists():
            if self.disk()[name] != self.meant[name]:
                return
            with rotting(self.root / name) as content:
                start, end = {"flip": (3, 4), "cut": (-2, None), "shift": (1, 1)}.get(
                    how, (10**6,) * 2
                )
                content[start:end] = b"" if how == "cut" else bytes([content[3] ^ 1])

    @rule(name=NAMES)
    def delete(self, name):
        if self.meant.pop(name, None) is not None:
            (self.root / name).unlink()

    @precondition(lambda self: self.path == self.root)
    @rule(name=NAMES)
    def rename(self, name):
        if name in self.meant and self.disk()[name] == self.meant[name]:
            new = f"moved{next(self.numbers)}"
            os.rename(self.root / name, self.root / new)
            self.meant[new] = self.meant.pop(name)

    @rule(position=st.integers(0, 20), remove=st.booleans())
    def harm_the_side_car(self, position, remove):
        if self.sidecar_harmed or self.harmed() or verify(self.path).status != "intact":
            return
        if any(e.former for g in self.catalog().groups for e in g.entries):
            return
        repair(self.path)
        parts = sorted(self.sidecar.iterdir()) if self.sidecar.is_dir() else [self.sidecar]
        path = parts[position % len(parts)]
        if remove and path != self.sidecar:
            path.unlink()
        else:
            with rotting(path) as content:
                content[position * 37 % len(content)] ^= 1
                del content[len(content) - 100 * remove :]
        assert verify(self.path).status == "repairable"
        self.sidecar_harmed = True

    @rule(prune=st.booleans(), share=st.sampled_from([None, 0.9, 1]), kill=KILLS)
    def protect(self, prune, share, kill):
        action = partial(protect, self.path, redundancy=share, prune=prune)
        if not self.path.exists():
            with pytest.raises(StorageError, match="cannot read"):
                action()
            return
        disk, moved, could = self.disk(), self.renamed(), self.repairable()
        prune_holds = prune and (moved or disk.keys() & self.recorded.keys())
        kept = {n: c for n, c in self.recorded.items() if n not in moved and not prune_holds}
        expected = kept | self.meant
        before, view = self.catalog(), self.oracle.look()
        if kill is not None and killed(kill, action):
            self.sidecar_harmed = True
            # Digests would not tell, where only a time was to be recorded.
            if self.catalog() == before:
                expected = None
        if expected is not None:
            self.recorded, self.edited = expected, set()
            if kill is None:
                failed = {each.path.removeprefix(f"{self.root}/") for each in action().failures}
                assert failed <= {name for name in disk if disk[name] != self.meant[name]}
        self.oracle.audit(view, protecting=True, prune=prune, finished=kill is None)
        assert self.disk() == disk
        assert could & self.harmed() <= self.repairable()

    @rule(force=st.booleans(), kill=KILLS)
    def repair(self, force, kill):
        before, harmed, could = self.disk(), self.harmed(), self.repairable()
        only_rot = len(harmed) == 1 and harmed <= before.keys() - self.edited
        if only_rot and not self.sidecar_harmed and self.recorded.keys() == self.meant.keys():
            groups = self.catalog().groups
            assert could == harmed or any(e.former for g in groups for e in g.entries)
        action, view = partial(repair, self.path, force=force), self.oracle.look()
        if kill is not None:
            killed(kill, action)
        summary, after = action(), self.disk()
        self.oracle.audit(view)
        assert summary.failures == ()
        for name in could:
            assert after[name] == self.recorded[name]
        for name, content in before.items():
            if after[name] == content:
                continue
            assert after[name] == self.recorded[name] or summary.status == "lost"
            if name in self.edited:
                assert force
                assert content in after.values()
        for name in after:
            if ".mojette-changed" in name:
                (self.root / name).unlink()
            elif after[name] != before.get(name) and after[name] == self.recorded[name]:
                self.meant[name] = after[name]
                self.edited.discard(name)
            else:
                assert name in before
        if summary.status in ("intact", "repaired"):
            assert verify(self.path).status == "intact"
            self.sidecar_harmed = False

    @invariant()
    def the_side_car_stands_for_what_was_meant(self):
        assert self.records(self.recorded)

    @invariant()
    def verify_tells_the_truth(self):
        summary, disk, harmed = verify(self.path), self.disk(), self.harmed()
        named = {r.info.name: r.status for r in summary.reports if r.info.name in self.recorded}
        if self.path != self.root and not harmed:
            # A single file always has a report, which it shares with its side-car.
            assert named.pop("a") in ("intact", "repairable")
        assert named.keys() == harmed
        changed = {name for name, status in named.items() if status == "changed"}
        assert changed == harmed & self.edited & disk.keys()
        assert self.sidecar_harmed or (summary.status == "intact") == (not harmed)


class OperatorOfOneFile(Operator):
    names = ("a",)
    protected = "d/a"


TestFolder, TestFile = Operator.TestCase, OperatorOfOneFile.TestCase
TestFolder.settings = TestFile.settings = settings(
    max_examples=int(os.environ.get("MOJETTE_HISTORIES", 3)),
    stateful_step_count=20,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
