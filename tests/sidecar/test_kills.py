"""Kill protect and repair at every call that changes the disk."""

import itertools
import os
import shutil
from functools import partial
from pathlib import Path

import pytest

from mojette_ecc import protect, repair, verify
from tests.damage import noise
from tests.sidecar.harm import killed, put, rot, rotting
from tests.snapshots import contents, snapshot


def at_every_call(action):
    """Yields after each kill, each time from the same start."""
    shutil.copytree("w", "start")
    for nth in itertools.count():
        if not killed(nth, action):
            assert nth > 5
            return
        yield
        shutil.rmtree("w")
        shutil.copytree("start", "w")


def files(root):
    return {name: about for name, about in snapshot(root).items() if about[0] is not False}


def make(kind):
    put("w/d/f", noise(60_000)).chmod(0o640)
    put("w/d/sub/g", noise(3000, 1))
    return {"file": "w/d/f", "folder": "w/d"}[kind]


@pytest.mark.parametrize(
    ("kind", "harm"),
    [
        *(("file", harm) for harm in ("junk", "shift", "edit")),
        *(("folder", harm) for harm in ("cut", "junk", "edit")),
    ],
)
def test_a_killed_repair_is_finished_by_the_next(kind, harm):
    protect(path := make(kind), redundancy=1)
    right = files("w/d")
    with rotting("w/d/f") as content:
        content[5] ^= 1
        content[30_000] ^= 1
        if harm == "cut":
            del content[59_000:]
        at = {"junk": 60_000, "shift": 29_000}.get(harm, 0)
        content[at:at] = b"more" * bool(at)
    if harm == "edit":
        put("w/d/f", content)
    if (kind, harm) == ("folder", "cut"):
        os.unlink("w/d/sub/g")
    if harm == "junk":
        rot("w/d/f.mjp" if kind == "file" else max(Path("w/d.mjp").iterdir()))
    for _ in at_every_call(partial(repair, path, force=harm == "edit")):
        if harm != "edit":
            # What a repair has half written must not be taken for an edit.
            assert verify(path).status != "changed"
            protect(path)
        assert repair(path, force=harm == "edit").status in ("intact", "repaired")
        found = files("w/d")
        if harm == "edit":
            assert found.pop("f.mojette-changed")[0] == content
        assert (found.pop("f.mjp", None) is None) == (kind == "folder")
        assert found == {name: about for name, about in right.items() if name != "f.mjp"}
        assert verify(path).status == "intact"


def test_an_edit_after_a_killed_repair_is_not_undone():
    protect(path := make("file"))
    rot(path)
    for _ in at_every_call(partial(repair, path)):
        edited = put(path, b"new" + Path(path).read_bytes()[3:]).read_bytes()
        assert repair(path).status == "changed"
        assert Path(path).read_bytes() == edited
        assert protect(path).counts == {"protected": 1}
        assert list(Path("w").rglob("*.repair")) == []


@pytest.mark.parametrize("kind", ["file", "folder"])
@pytest.mark.parametrize("again", [False, True])
def test_a_killed_protect_leaves_the_old_or_the_new(kind, again):
    path = make(kind)
    if again:
        protect(path, redundancy=1)
        put("w/d/f", b"edit" + noise(60_000)[4:])
    data = contents("w/d")["f"]
    for _ in at_every_call(partial(protect, path)):
        if again:
            shutil.copytree("w", "trial")
            rot("trial/d/sub/g")
            assert repair("trial" + path[1:], force=True).status in ("intact", "repaired")
            shutil.rmtree("trial")
        assert protect(path).status == verify(path).status == "intact"
        assert Path("w/d/f").read_bytes() == data
        assert list(Path("w").rglob(".mojette*")) == []
        assert kind == "file" or len(os.listdir("w/d.mjp")) == 6
