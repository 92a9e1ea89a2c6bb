"""While a file is lost, repair only adds; and where histories diverge, both branches stay."""

import os
import shutil
from pathlib import Path

import pytest

from tests.snapshots import contents

FOUR = {"places": "ABCD"}
CODE = ("-k", 2, "-m", 2)


def test_the_checks_of_these_stories_can_fail(home):
    home.encode()
    rotten = home.rot("a")
    assert home.files["a"] in home.versions("AB")
    assert rotten not in home.versions()
    assert not home.versions("A")


@pytest.fixture(params=["edited", "moved", "pruned"])
def disaster(request, home, packing):
    """A is current. X and Y are B and C as they were before the last run. All else is gone."""
    home.encode(*packing)
    shutil.copytree("B", "X")
    shutil.copytree("C", "Y")
    if request.param == "edited":
        home.write("s/g")
    elif request.param == "moved":
        os.rename("src/s", "src/t")
    else:
        os.unlink("src/s/g")
        home.write("new")
    assert home.encode("--prune")[0] == 0
    for gone in ("src", "B", "C"):
        shutil.rmtree(gone)


def shards_in(*places):
    found = (item for place in places for item in contents(place).items())
    return {content for name, content in found if name.endswith((".mjt", ".kept"))}


def test_repair_removes_nothing_while_a_file_is_lost(home, disaster):
    before = shards_in(*"AXY")
    for _ in range(2):
        assert home.run("repair", *"AXY")[0] == 3
        assert before <= shards_in(*"AXY")


def test_the_older_version_of_a_lost_file_stays_within_reach(home, disaster):
    assert home.files["s/g"] in home.versions("AXY")
    home.run("repair", *"AXY")
    assert set(home.files.values()) <= home.versions("AXY")
    assert set(home.files.values()) <= home.versions("XY")


def test_off_site_disks_can_return_one_at_a_time(home, disaster):
    os.mkdir("empty")
    home.run("repair", "A", "X", "empty")
    home.run("repair", *"AXY")
    assert set(home.files.values()) <= home.versions("AXY")


@pytest.mark.parametrize("command", [("verify",), ("repair",), ("decode", "-o", "out")])
def test_the_message_about_a_lost_file_says_that_an_older_version_is_there(home, packing, command):
    home.encode(*packing)
    shutil.copytree("B", "X")
    shutil.copytree("C", "Y")
    home.write("a")
    home.encode()
    code, out, err = home.run(command[0], *"AXY", *command[1:])
    assert code == 3
    assert "--kept" in out + err


def test_what_is_left_of_a_kept_copy_does_not_hide_the_pack_that_restores_it(home):
    home.encode("--pack")
    shutil.copytree("B", "X")
    shutil.copytree("C", "Y")
    home.edit_unnoticed("a", lambda old: old + b"more")
    home.encode()
    assert home.files["a"] in home.versions("AXY")


def test_no_older_version_is_promised_where_there_is_none(home, packing):
    home.encode(*packing)
    home.wipe("B", "C")
    code, out, err = home.run("verify", *"ABC")
    assert code == 3
    assert "--kept" not in out + err


def diverge(home, packing, change_one, change_other):
    """One run sees only A and B, and another only C and D."""
    home.encode(*CODE, *packing, **FOUR)
    for ours, theirs, change in (("AB", "CD", change_one), ("CD", "AB", change_other)):
        for place in theirs:
            os.rename(place, f"{place}.away")
        change()
        assert home.encode(*CODE, **FOUR)[0] == 0
        for place in theirs:
            shutil.rmtree(place)
            os.rename(f"{place}.away", place)
        assert all(map(os.path.isdir, ours))


@pytest.mark.parametrize("meeting", ["repair", "encode", "encode --prune"])
@pytest.mark.parametrize("clock", ["steady", "set back"])
def test_two_edits_of_one_file_on_diverged_disks_both_stay(home, packing, meeting, clock):
    edits = []

    def edit():
        home.times.turn_back(400 if clock == "set back" else 0)
        edits.append(home.write("a"))

    diverge(home, packing, edit, edit)
    if meeting == "repair":
        assert home.run("repair", *"ABCD")[0] == 0
    else:
        assert home.encode(*CODE, *meeting.split()[1:], **FOUR)[0] == 0
    assert set(edits) <= home.versions("ABCD")


def test_a_file_that_only_the_other_branch_has_is_kept_and_looked_after(home, packing):
    def replace_it():
        os.unlink("src/only here")
        home.write("only there", b"there")

    diverge(home, packing, lambda: home.write("only here", b"here"), replace_it)
    assert home.run("repair", *"ABCD")[0] == 0
    assert home.restored("--kept", **FOUR) == {"only here": b"here"}
    home.wipe("A", "B")
    assert {b"here", b"there"} <= home.versions("ABCD")
    assert home.run("repair", *"ABCD")[0] == 0
    assert home.run("forget", *"ABCD")[0] == 0
    assert home.versions("ABCD") == {*home.files.values(), b"there"}


def test_a_stale_disk_of_one_history_leaves_nothing_behind(home, packing):
    home.encode(*packing)
    shutil.copytree("C", "stale")
    edited = home.write("a")
    home.encode()
    shutil.rmtree("C")
    os.rename("stale", "C")
    assert home.run("repair", *"ABC")[0] == 0
    assert home.versions() == set({**home.files, "a": edited}.values())
    assert not list(Path().glob("[ABC]/**/*.kept"))


@pytest.mark.parametrize("runs", [1, 5], ids=["older", "newer"])
@pytest.mark.parametrize("command", ["repair", "protect"])
def test_a_side_car_copied_over_another_history_costs_it_no_group(home, runs, command):
    """With as many runs behind it, the copy would itself overwrite the other's index."""
    for _ in range(runs):
        home.write("a")
        home.protect()
    os.rename("src.mjp", "backup")
    home.protect()
    home.write("new/z")
    home.protect()
    groups = {path.read_bytes() for path in Path("src.mjp").glob("group.*")}
    shutil.copytree("backup", "src.mjp", dirs_exist_ok=True)
    os.unlink("src/new/z")
    home.run(command, "src")
    assert os.path.exists("src/new/z") or groups <= set(contents("src.mjp").values())


def test_an_off_site_pack_stands_in_for_a_kept_version_that_was_lost(home):
    home.encode("--pack")
    shutil.copytree("B", "X")
    shutil.copytree("C", "Y")
    for name in home.files:
        home.write(name, b"" if name == "a" else None)
    home.encode()
    # The disaster takes two disks. The source fills their successors, but has no kept version.
    home.wipe("B", "C")
    home.encode()
    assert home.files["a"] not in home.versions()
    assert home.run("repair", *"ABCXY")[0] == 0
    assert home.files["a"] in home.versions("ABCXY")


@pytest.mark.parametrize("limit", [("--set", "a"), ("--part", "1/2")])
def test_a_partial_repair_removes_nothing_while_another_file_is_lost(home, limit):
    home.encode()
    shutil.copytree("C", "X")
    home.write("a")
    home.encode()
    for path in Path().glob("[ABX]/s/g.*"):
        path.unlink()
    before = shards_in(*"ABX")
    home.run("repair", *"ABX", *limit)
    assert before <= shards_in(*"ABX")


def test_off_site_disks_still_give_their_whole_state_after_a_repair(home, disaster):
    assert home.run("repair", *"AXY")[0] == 3
    assert home.restored(places="XY") == home.files


def test_a_lost_pack_does_not_keep_a_later_run_from_dropping_another(home):
    home.encode("--pack")
    home.write("new")
    home.encode()
    os.unlink("src/new")
    home.wipe("B", "C")
    assert home.encode("--force")[0] == 0
    assert home.restored() == home.files


def test_a_loss_mentions_the_places_that_were_left_out(home):
    home.encode()
    code, _, err = home.run("verify", "A")
    assert (code, "spread over 3 places, of which 1 could be read" in err) == (3, True)
