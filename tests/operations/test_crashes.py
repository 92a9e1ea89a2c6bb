"""Fail, interrupt or kill each command at its input and output calls.

Every call that can change the disk is hit, and one read from each chain of callers.
`make thorough` sets MOJETTE_THOROUGH, and then every read is hit too.
"""

import errno
import io
import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc.backends import local
from mojette_ecc.shards import cutter
from tests.damage import noise
from tests.snapshots import contents, snapshot
from tests.systems import WINDOWS, needs_signals

THOROUGH = bool(os.environ.get("MOJETTE_THOROUGH"))
OLD, NEW = noise(30_000, 1), noise(30_000, 2)
CALLS = [
    *((os, name) for name in ("write", "fsync", "replace", "rename", "link", "unlink", "mkdir")),
    (local, "read_fully"),
    (cutter, "read_fully"),
]


class Killed(BaseException):
    """After this, no call reaches the disk: as if the process were gone."""


def record(patch):
    """Returns a list that gains each call's name, with the package's lines that led to it."""
    calls = []

    def wrap(name, real):
        def call(*arguments, **options):
            stack = ((f.f_globals.get("__name__", ""), n) for f, n in traceback.walk_stack(None))
            calls.append((name, tuple(at for at in stack if at[0].startswith("mojette_ecc."))))
            return real(*arguments, **options)

        return call

    for module, name in CALLS:
        patch.setattr(module, name, wrap(name, getattr(module, name)))
    return calls


def targets(calls, seed):
    """The numbers of the calls to sabotage. Reads that share their callers differ in little."""
    rng, alike = random.Random(seed), {}
    for nth, call in enumerate(calls):
        alike.setdefault(call, []).append(nth)
    return sorted(
        nth
        for (name, _), numbers in alike.items()
        for nth in (numbers if THOROUGH or name != "read_fully" else [rng.choice(numbers)])
    )


def sabotage(patch, nth, fault):
    """Returns a list that holds the failed call once the nth has been reached."""
    count, hit = itertools.count(), []

    def wrap(name, real):
        def call(*arguments, **options):
            if hit and fault == "kill":
                raise Killed
            if next(count) == nth or (hit and fault == "full" and name == "write"):
                hit.append(name)
                if fault == "interrupt after":
                    real(*arguments, **options)
                code = errno.ENOSPC if fault == "full" else errno.EIO
                raise {"kill": Killed(), "interrupt": KeyboardInterrupt()}.get(
                    fault.split()[0], OSError(code, os.strerror(code))
                )
            return real(*arguments, **options)

        return call

    for module, name in CALLS:
        patch.setattr(module, name, wrap(name, getattr(module, name)))
    return hit


def decoded(*places):
    out = io.BytesIO()
    mojette_ecc.decode_file(places, out)
    return out.getvalue()


class Encode:
    command = ("encode", "f", "-o", "s")

    def prepare(self):
        Path("f").write_bytes(NEW)
        os.utime("f", (2e9, 2e9))
        mojette_ecc.encode_file("f", "right")
        self.right = contents("right")
        shutil.rmtree("right")

    def check(self):
        named = {k: v for k, v in contents("s").items() if k.endswith(".mjt")}
        assert named.items() <= self.right.items()
        return named == self.right

    def finished(self):
        return contents("s") == self.right


class Force(Encode):
    command = ("encode", "f", "-o", "s", "--force")
    code = (4, 2)

    def prepare(self):
        Path("f").write_bytes(OLD)
        mojette_ecc.encode_file("f", "s", *self.code)
        self.old = contents("s")
        super().prepare()

    def check(self):
        assert decoded("s") in (OLD, NEW)
        assert decoded(*Path("s").glob("f.*.mjt")) in (OLD, NEW)
        named = {v for k, v in contents("s").items() if k.endswith(".mjt")}
        assert named <= {*self.old.values(), *self.right.values()}
        assert mojette_ecc.verify("s").status != "lost"


class ForceOverWiderSet(Force):
    code = (2, 6)


class Decode(Encode):
    command = ("decode", "s", "-o", "out/f", "--force")

    def prepare(self):
        super().prepare()
        mojette_ecc.encode_file("f", "s")
        os.mkdir("out")
        Path("out/f").write_bytes(OLD)

    def check(self):
        assert contents("s") == self.right
        assert Path("out/f").read_bytes() in (OLD, NEW)

    def finished(self):
        return contents("out") == {"f": NEW}


class Repair(Encode):
    command = ("repair", "s")

    def prepare(self):
        super().prepare()
        mojette_ecc.encode_file("f", "s")
        os.unlink("s/f.01.mjt")
        os.unlink("s/f.04.mjt")
        with open("s/f.02.mjt", "r+b") as file:
            file.seek(5000)
            file.write(b"oops")
        self.before = contents("s")

    def check(self):
        assert decoded("s") == NEW
        for name, content in contents("s").items():
            assert name.endswith(".draft") or content in (self.right[name], self.before.get(name))


class UpdateTree:
    command = ("encode", "t", "-k", "2", "-m", "1", "-o", "s", "--threads", "1")

    def prepare(self):
        os.mkdir("t")
        Path("t/changed").write_bytes(OLD)
        Path("t/same").write_bytes(b"same")
        mojette_ecc.encode_tree("t", "s", 2, 1)
        Path("t/changed").write_bytes(NEW + b"!")
        os.utime("t/changed", (0, 0))
        Path("t/added").write_bytes(b"added")

    def check(self):
        assert mojette_ecc.decode_tree("s", "early").status == "intact"
        early = contents("early")
        assert early.pop("changed") in (OLD, NEW + b"!")
        assert early in ({"same": b"same"}, {"same": b"same", "added": b"added"})

    def finished(self):
        mojette_ecc.decode_tree("s", "late")
        return contents("late") == contents("t") and mojette_ecc.verify("s").status == "intact"


class DecodeTree:
    command = ("decode", "s", "-o", "out", "--threads", "1")

    def prepare(self):
        os.makedirs("t/sub")
        Path("t/a").write_bytes(OLD)
        Path("t/sub/b").write_bytes(NEW)
        mojette_ecc.encode_tree("t", "s", 1, 1)

    def check(self):
        named = {k: v for k, v in contents("out").items() if ".mojette" not in k}
        assert named.items() <= contents("t").items()
        return named == contents("t") and not list(Path("out").glob(".mojette-restoring*"))

    def finished(self):
        return contents("out") == contents("t")


@pytest.mark.parametrize("fault", ["error", "full", "interrupt", "interrupt after", "kill"])
@pytest.mark.parametrize(
    "job", [Encode, Force, ForceOverWiderSet, Decode, Repair, UpdateTree, DecodeTree]
)
def test_nothing_is_lost_and_running_again_finishes(job, fault, mojette, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    (tmp_path / "run").mkdir()
    os.chdir(tmp_path / "run")
    job = job()
    job.prepare()
    shutil.copytree(".", tmp_path / "start")
    with monkeypatch.context() as patch:
        calls = record(patch)
        assert mojette(*job.command)[0] == 0
    assert job.finished()
    seen = set()
    for nth in (*targets(calls, fault), len(calls)):
        os.chdir(tmp_path)
        shutil.rmtree("run", ignore_errors=True)
        os.chdir(shutil.copytree("start", "run"))
        with monkeypatch.context() as patch:
            hit = sabotage(patch, nth, fault)
            try:
                code = mojette(*job.command)[0]
            except Killed:
                code = None
        assert hit[:1] == [name for name, _ in calls[nth : nth + 1]], "the calls vary between runs"
        if not hit:
            break
        seen.add(hit[0])
        assert code in (0, 3, 4, 130, None), (nth, hit)
        was_complete = job.check()
        if not was_complete:
            assert mojette(*job.command)[0] == 0, (nth, hit)
            assert job.finished(), (nth, hit)
    assert code == 0
    assert job.finished()
    assert {"read_fully", "write", "fsync"} <= seen
    assert seen & {"replace", "rename", "link"}


def test_a_shard_is_synced_before_it_is_named_and_its_folder_after(tmp_path, monkeypatch):
    (tmp_path / "f").write_bytes(NEW)
    order = []
    for name in ("fsync", "link", "rename"):
        real = getattr(os, name)
        monkeypatch.setattr(
            os, name, lambda *a, name=name, real=real: order.append(name) or real(*a)
        )
    mojette_ecc.encode_file(tmp_path / "f")
    # Windows cannot sync a folder.
    naming = ["rename"] * 6 if WINDOWS else ["link"] * 6 + ["fsync"]
    assert order == ["fsync"] * 6 + naming


@pytest.mark.parametrize(
    "name",
    ["SIGKILL", *(pytest.param(name, marks=needs_signals) for name in ("SIGINT", "SIGTERM"))],
)
def test_a_real_signal_in_mid_stream(name, tmp_path):
    mojette_ecc.encode_file(io.BytesIO(OLD), tmp_path, name="f")
    before = snapshot(tmp_path).keys()
    command = [sys.executable, "-m", "mojette_ecc", "encode", "-", "--name", "f", "--force"]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=None if WINDOWS else lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stdin.write(noise(14_000_000))
        process.stdin.flush()
        while not any(os.stat(path).st_size for path in tmp_path.glob(".*.draft")):
            time.sleep(0.01)
        if name == "SIGKILL":
            process.kill()
            assert process.wait(30) != 0
        else:
            process.send_signal(number := getattr(signal, name))
            assert process.wait(30) == 128 + number
        assert b"Traceback" not in process.stderr.read()
    assert decoded(tmp_path) == OLD
    assert (snapshot(tmp_path).keys() == before) == (name != "SIGKILL")
    subprocess.run(command, cwd=tmp_path, input=NEW, check=True)
    assert (decoded(tmp_path), snapshot(tmp_path).keys()) == (NEW, before)


def test_two_repairs_at_once_do_no_harm(tmp_path):
    mojette_ecc.encode_file(io.BytesIO(noise(2_000_000)), tmp_path, name="f")
    whole = contents(tmp_path)
    for _ in range(10):
        (tmp_path / "f.00.mjt").unlink()
        (tmp_path / "f.03.mjt").write_bytes(whole["f.03.mjt"][:-9000])
        with ThreadPoolExecutor(2) as pool:
            summaries = list(pool.map(mojette_ecc.repair, [tmp_path] * 2))
        assert {summary.status for summary in summaries} <= {"repaired", "intact"}
        assert contents(tmp_path) == whole


def test_two_forced_encodes_at_once_leave_one_whole_set(tmp_path):
    def encode(data):
        mojette_ecc.encode_file(io.BytesIO(data), tmp_path, name="f", force=True)

    for _ in range(10):
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(encode, (OLD, NEW)))
        assert decoded(tmp_path) in (OLD, NEW)
        assert mojette_ecc.verify(tmp_path).counts == {"intact": 1}
