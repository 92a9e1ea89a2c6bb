"""Locks, outputs that exist, and patterns."""

import fcntl
import os
import shutil
import time
from pathlib import Path

import pytest

from mojette_ecc import decode_tree, encode_tree, repair
from mojette_ecc.backends import locks
from mojette_ecc.changes.patterns import Patterns
from tests.damage import noise
from tests.operations.conftest import PLACES
from tests.operations.test_doubt import only, trees
from tests.snapshots import contents, snapshot


def test_a_script_may_hold_flock_on_a_place(desk):
    desk.empty("B")
    descriptor = os.open("B", os.O_RDONLY)
    fcntl.flock(descriptor, fcntl.LOCK_EX)
    assert (repair(PLACES).status, desk.update()[0]) == ("repaired", 0)
    os.close(descriptor)


def test_a_wait_for_another_run_is_announced_and_ends(desk, monkeypatch):
    monkeypatch.setattr(locks, "WAIT_SECONDS", 0.2)
    monkeypatch.setattr(locks, "_SILENT_SECONDS", 0)
    with locks.exclusive("B", "B"):
        code, _, err = desk.update()
    assert (code, "waiting up to" in err, "in use by another run" in err) == (4, True, True)
    assert desk.update()[0] == 0


@only("plain")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_forked_during_a_run_does_not_keep_its_lock(desk, monkeypatch):
    monkeypatch.setattr(locks, "WAIT_SECONDS", 0.2)
    children = []

    def fork(*_):
        if (child := os.fork()) == 0:
            time.sleep(60)
            os._exit(0)
        children.append(child)

    try:
        encode_tree("src", PLACES, progress=fork)
        assert (len(children) > 0, encode_tree("src", PLACES).status) == (True, "intact")
    finally:
        for child in children:
            os.kill(child, 9)
            os.waitpid(child, 0)


def test_skip_existing_brings_back_what_is_gone_and_reverts_nothing(desk):
    output = "src" if desk.is_tree else "src/a"
    desk.write("a", b"a newer edit")
    os.chmod("src/sub", 0o711)
    if desk.is_tree:
        os.unlink("src/sub/b")
    assert desk.run("decode", *PLACES, "-o", output, "--skip-existing")[0] == 0
    assert contents("src") == {"a": b"a newer edit", "sub/b": noise(3000, 2)}
    assert os.stat("src/sub").st_mode & 0o777 == 0o711
    assert desk.run("decode", *PLACES, "-o", output, "--skip-existing", "--force")[0] == 2


def test_force_replaces_an_empty_folder_but_no_other(desk):
    os.makedirs("out/a/inner")
    assert desk.run("decode", *PLACES, "-o", "out", "--force")[0] == 2
    os.rmdir("out/a/inner")
    assert desk.run("decode", *PLACES, "-o", "out", "--force")[0] == 0
    assert Path("out/a").read_bytes() == desk.a


@trees
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_second_restore_works_in_the_read_only_folders_of_the_first(desk):
    for folder in ("src/sub", "src"):
        os.chmod(folder, 0o555)
    desk.encode()
    decode_tree(PLACES, "warm")
    if (child := os.fork()) == 0:
        try:
            # Root may write anywhere, so the child gives that right up.
            if os.geteuid() == 0:
                home = Path("/tmp", f"mojette-test-{os.getpid()}")
                os.chdir(shutil.copytree(".", home))
                for path in (home, *home.rglob("*")):
                    os.chown(path, 4242, 4242)
                os.setuid(4242)
            statuses = {decode_tree(PLACES, "out", force=True).status for _ in range(2)}
            os._exit(statuses != {"intact"} or snapshot("out") != snapshot("src"))
        finally:
            os._exit(1)
    status = os.waitpid(child, 0)[1]
    shutil.rmtree(f"/tmp/mojette-test-{child}", ignore_errors=True)
    assert status == 0


@trees
def test_an_excluded_folder_is_not_read_and_does_not_block_pruning(desk, monkeypatch):
    os.mkdir("src/lost+found")
    os.unlink("src/a")
    listdir = os.listdir
    monkeypatch.setattr(os, "listdir", lambda p: listdir(str(p).replace("lost+found", "nowhere")))
    assert desk.encode("--prune")[0] == 4
    summary = encode_tree("src", PLACES, prune=True, exclude="lost+found")
    assert summary.counts == {"excluded": 1, "pruned": 1, "unchanged": 1}


@pytest.mark.parametrize(
    ("pattern", "matches"),
    [
        ("*.tmp", ["a.tmp", "x/b.tmp"]),
        ("/a.tmp", ["a.tmp"]),
        ("./x/*", ["x/b.tmp", "x/y/"]),
        ("y/", ["x/y/"]),
        ("y", ["x/y/", "y"]),
        ("x/**", ["x/b.tmp", "x/y/", "x/y/z"]),
        ("x/**/z", ["x/y/z"]),
        (["*.tmp", "!b.*"], ["a.tmp"]),
        (["!b.*", "*.tmp"], ["a.tmp", "x/b.tmp"]),
    ],
)
def test_patterns_read_as_in_gitignore(pattern, matches):
    paths = ["a.tmp", "x/", "x/b.tmp", "x/y/", "x/y/z", "y"]
    rules = Patterns(pattern)
    assert [p for p in paths if rules.match(p.strip("/").split("/"), p.endswith("/"))] == matches


@trees
def test_skip_existing_passes_over_a_folder_that_has_become_a_file(desk):
    shutil.rmtree("src/sub")
    desk.write("sub", b"a file now")
    os.unlink("src/a")
    assert decode_tree(PLACES, "src", skip_existing=True).counts == {"restored": 1, "skipped": 1}
    assert contents("src") == {"a": desk.a, "sub": b"a file now"}


@trees
def test_repair_of_everything_in_sight_moves_nothing_into_other_folders(desk):
    for name in ("docs", "empty", "void"):
        os.mkdir(name)
    Path("docs/letter").write_text("dear")
    before = desk.stored(), contents("src"), contents("docs")
    for verb in ("verify", "repair"):
        assert desk.run(verb, *os.listdir(), "A/mojette-manifest.00.mjt")[0] == 0
    assert (desk.stored(), contents("src"), contents("docs")) == before


def test_packing_removes_no_folder_but_those_that_it_emptied(tmp_path, no_sync):
    (tmp_path / "src" / "empty").mkdir(parents=True)
    (tmp_path / "src" / "f").write_text("data")
    for pack in (False, True):
        encode_tree(tmp_path / "src", tmp_path, pack=pack)
    assert (tmp_path / "src" / "empty").is_dir()
