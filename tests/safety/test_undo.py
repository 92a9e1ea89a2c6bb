"""A side-car's repair writes into the user's files, so it can be taken back."""

import itertools
import mmap
import os
import sqlite3
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest

import mojette_ecc
from tests.damage import noise
from tests.operations.histories.world import full
from tests.sidecar.harm import killed
from tests.snapshots import all_bytes, contents, snapshot

EDITS = {
    "in place": lambda old: old[:100] + b"new title" + old[109:],
    "inserted": lambda old: b"ID3 tag" + old,
    "appended": lambda old: old + b"one more line\n",
    "removed": lambda old: old[:50] + old[90:],
    "cut": lambda old: old[:-500],
    "overwritten": lambda old: noise(4096, 99) + old[4096:],
}


@pytest.fixture(params=["src", "src/a"], ids=["folder", "file"])
def path(request, home):
    assert home.protect(path=request.param)[0] == 0
    return request.param


def state(name):
    return snapshot("src")[name]


@pytest.mark.parametrize("edit", EDITS)
def test_undo_puts_back_exactly_what_a_repair_replaced(home, path, edit):
    home.edit_unnoticed("a", EDITS[edit])
    before = state("a")
    home.run("repair", path)
    assert home.read("a") == home.files["a"]
    assert home.run("repair", path, "--undo")[0] == 0
    assert state("a") == before


def test_a_repair_says_in_one_line_that_it_can_be_undone(home):
    home.protect()
    home.rot("a")
    home.rot("s/g")
    _, out, err = home.run("repair", "src")
    assert len([line for line in (out + err).splitlines() if "--undo" in line]) == 1


def test_a_repair_that_replaces_nothing_offers_no_undo(home):
    home.protect()
    os.unlink("src/a")
    code, out, err = home.run("repair", "src")
    assert (code, "--undo" in out + err) == (0, False)


def test_a_write_through_mmap_comes_back(home, path):
    status = os.stat("src/a")
    with open("src/a", "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
        memory[4090:4100] = b"0123456789"
    os.utime("src/a", ns=(status.st_atime_ns, status.st_mtime_ns))
    edited = home.read("a")
    assert mojette_ecc.repair(path).status == "repaired"
    mojette_ecc.repair(path, undo=True)
    assert home.read("a") == edited


def test_a_database_that_a_partial_repair_has_mixed_up_comes_back(home):
    def execute(*statement):
        with closing(sqlite3.connect("db")) as database, database:
            return database.execute(*statement).fetchall()

    execute("create table t (i, b)")
    with closing(sqlite3.connect("db")) as database, database:
        database.executemany(
            "insert into t values (?, ?)", [(i, noise(3000, i)) for i in range(2000)]
        )
    home.run("protect", "db")
    status = os.stat("db")
    execute("update t set b = zeroblob(3000) where i < 230 or i % 61 = 0")
    os.utime("db", ns=(status.st_atime_ns, status.st_mtime_ns))
    edited = Path("db").read_bytes()
    assert home.run("repair", "db")[0] == 3
    assert Path("db").read_bytes() != edited
    home.run("repair", "db", "--undo")
    assert Path("db").read_bytes() == edited
    assert execute("pragma integrity_check") == [("ok",)]


@pytest.mark.parametrize("later", ["new time", "same time, there", "same time, elsewhere"])
def test_undo_never_overwrites_a_later_edit(home, later):
    home.protect()
    home.rot("a")
    other = home.rot("b")
    home.run("repair", "src")
    if later == "new time":
        edited = home.write("a")
    else:
        edited = home.rot("a", at=5001 if later.endswith("there") else 10)
    code, out, err = home.run("repair", "src", "--undo")
    assert (home.read("a"), home.read("b")) == (edited, other)
    assert code != 0
    assert os.path.normpath("src/a") in out + err or "a:" in out + err


def test_undo_is_of_the_last_repair_that_wrote(home):
    home.protect()
    home.rot("a")
    home.run("repair", "src")
    edited = home.rot("b")
    home.run("repair", "src")
    home.run("repair", "src")
    home.run("repair", "src", "--undo")
    assert contents("src") == {**home.files, "b": edited}


def test_a_second_undo_changes_nothing(home, path):
    edited = home.rot("a")
    home.run("repair", path)
    for _ in range(2):
        home.run("repair", path, "--undo")
        assert home.read("a") == edited


def test_a_dry_run_of_undo_changes_nothing(home, path):
    home.rot("a")
    home.run("repair", path)
    before = all_bytes(".")
    foreseen = mojette_ecc.repair(path, undo=True, dry_run=True)
    assert all_bytes(".") == before
    assert os.path.samefile(foreseen.removals[0].path, "src/a")


def test_the_record_survives_later_runs_of_protect(home):
    home.protect()
    edited = home.rot("a")
    home.run("repair", "src")
    for flags in ((), ("--prune",), ("--redundancy", "20%")):
        home.write("b")
        assert home.protect(*flags)[0] == 0
    home.run("repair", "src", "--undo")
    assert home.read("a") == edited


@pytest.mark.parametrize("edit", ["in place", "inserted", "appended"])
@pytest.mark.parametrize("finished", [False, True])
def test_a_repair_that_is_killed_at_any_call_can_be_undone(home, path, edit, finished):
    for nth in itertools.count():
        edited = home.edit_unnoticed("a", lambda _: EDITS[edit](home.files["a"]))
        time = os.stat("src/a").st_mtime_ns
        was_killed = killed(nth, partial(mojette_ecc.repair, path, threads=1))
        if finished:
            assert home.run("repair", path)[0] == 0
        home.run("repair", path, "--undo")
        assert home.read("a") == edited, nth
        os.utime("src/a", ns=(0, time))
        if not was_killed:
            break
    assert nth > 3


@pytest.mark.parametrize("edit", ["in place", "inserted", "appended"])
def test_an_undo_that_is_killed_at_any_call_is_finished_by_the_next(home, path, edit):
    edited = home.edit_unnoticed("a", EDITS[edit])
    for nth in itertools.count():
        assert home.run("repair", path)[0] == 0
        was_killed = killed(nth, partial(mojette_ecc.repair, path, undo=True, threads=1))
        home.run("repair", path, "--undo")
        assert home.read("a") == edited, nth
        if not was_killed:
            break
    assert nth > 1


def test_without_room_for_the_record_nothing_is_replaced(home, path):
    edited = home.rot("a")
    with full(Path.cwd(), 0):
        summary = mojette_ecc.repair(path)
    assert (summary.status, home.read("a")) == ("failed", edited)


def test_the_record_lies_outside_the_share_and_goes_with_forget(home):
    home.write("big", noise(3 << 20, 50))
    home.run("protect", "src")
    before, stored = all_bytes("."), mojette_ecc.info("src")[0].stored_bytes
    home.edit_unnoticed("big", lambda old: noise(100_000, 51) + old[100_000:])
    assert home.run("repair", "src")[0] == 0
    assert mojette_ecc.info("src")[0].stored_bytes == stored
    assert mojette_ecc.protect("src").counts == {"unchanged": 9}
    assert home.run("verify", "src")[0] == 0
    record = sum(len(content) for name, content in all_bytes(".").items() if name not in before)
    assert 100_000 < record < 120_000
    assert home.run("forget", "src")[0] == 0
    assert all_bytes(".") == before


def test_forget_takes_the_record_and_leaves_the_side_car(home, path):
    before = all_bytes(".")
    home.rot("a")
    home.run("repair", path)
    assert home.run("forget", path, "--dry-run")[0] == 0
    assert all_bytes(".") != before
    assert home.run("forget", path)[0] == 0
    home.run("repair", path, "--undo")
    assert all_bytes(".") == before


@pytest.mark.parametrize("edit", ["in place", "inserted", "appended"])
def test_a_file_that_changes_during_its_repair_is_left_as_its_writer_left_it(home, path, edit):
    """A line is appended before the nth time that repair opens or syncs anything."""
    time = os.stat("src/a").st_mtime_ns
    for nth in itertools.count():
        home.write("a", EDITS[edit](home.files["a"]), time)
        calls, written = itertools.count(), []

        def wrap(real, calls=calls, nth=nth, written=written):
            def call(*arguments, **options):
                if next(calls) == nth:
                    with open("src/a", "ab") as file:
                        file.write(b"precious\n")
                    written.append(home.read("a"))
                return real(*arguments, **options)

            return call

        with pytest.MonkeyPatch.context() as patch:
            for name in ("open", "fsync"):
                patch.setattr(os, name, wrap(getattr(os, name)))
            mojette_ecc.repair(path, threads=1)
        if not written:
            break
        # If the repair has written by then, it may take that back.
        assert home.read("a") in (written[0], EDITS[edit](home.files["a"]) + b"precious\n"), nth
    assert nth > 2


def test_undo_is_refused_for_shards(home):
    home.encode()
    assert home.run("repair", *"ABC", "--undo")[0] == 2
