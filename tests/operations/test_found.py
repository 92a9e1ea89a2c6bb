"""Histories that once broke a rule, each cut down to the steps that matter."""

import io
import os
import shutil
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.repository.commit import settle
from mojette_ecc.repository.listing import list_folder
from tests.operations.histories.kinds import play
from tests.snapshots import contents

E, FORCE, PIPE = ("encode",), ("encode", "force"), ("encode", "force pipe")
CHECK, REPAIR = ("check",), ("repair",)
FOUND = {
    "repair does not wait for its own lock on a place that has two names": (
        "tree",
        (2, 1, 3),
        [E, ("alias", "repair", 0, True)],
    ),
    "a version that is kept on one disk does not rival the current one from another": (
        "loose",
        (1, 2, 3),
        [E, ("snapshot", 0), PIPE, ("reorder", 0), PIPE, ("roll_back", 0), CHECK],
    ),
    "repair does not make a rival of a stale disk that holds all of the version before": (
        "loose",
        (1, 1, 2),
        [E, ("repair", None, 0), ("snapshot", 1), ("edit", 0), FORCE, ("roll_back", 1), REPAIR],
    ),
    "repair spreads a set to places that hold only the version it replaced": (
        "loose",
        (1, 2, 3),
        [
            E,
            ("snapshot", 1),
            ("snapshot", 2),
            ("reorder", 0),
            PIPE,
            ("roll_back", 1),
            ("roll_back", 2),
            REPAIR,
        ],
    ),
    "repair mends the versions that it has just kept": (
        "loose",
        (1, 1, 2),
        [E, ("snapshot", 1), ("touch", 0), FORCE, ("roll_back", 1), REPAIR],
    ),
    "two places that hold the same shard are still two places": (
        "packed",
        (2, 2, 4),
        [E, ("empty", 2), ("repair", None, 1), REPAIR],
    ),
    "a place need not have the folder in which another's stale shards are cleared": (
        "tree",
        (2, 1, 3),
        [
            E,
            ("empty", 0),
            ("empty", 1),
            ("encode", "pack"),
            ("roll_back", 0),
            ("roll_back", 1),
            FORCE,
        ],
    ),
    "a disk that saw only a first encode that was killed is no other tree": (
        "tree",
        (2, 2, 4),
        [("encode", "", 25), ("empty", 2), E, ("roll_back", 2), REPAIR],
    ),
    "a kill does not hide the version that force was about to keep": (
        "loose",
        (2, 2, 4),
        [E, ("rot", 0), ("encode", "force", 19)],
    ),
    "a folder of loose sets does not join a tree that has the same names": (
        "loose",
        (1, 1, 2),
        [E, ("mix", "repair", 0, 1)],
    ),
    "a first encode goes on with the tree that a killed one began": (
        "tree",
        (2, 1, 3),
        [("encode", "", 37), ("empty", 0), E, ("roll_back", 0), REPAIR],
    ),
    "prune does not fail over a lost pack that holds no current file": (
        "packed",
        (1, 1, 2),
        [
            E,
            ("wipe", 1),
            ("encode", "prune", 25),
            ("spoil_shard", 0, 10),
            ("edit", 1),
            ("empty", 1),
            ("encode", "prune"),
        ],
    ),
    "a killed run's version of the same time does not rival a finished one": (
        "loose",
        (1, 1, 2),
        [
            E,
            ("edit", 0),
            ("encode", "force", 9),
            ("empty", 0),
            ("grow", 0),
            FORCE,
            ("roll_back", 0),
            CHECK,
        ],
    ),
    "a killed run's version does not outrank a later one with an old time": (
        "loose",
        (1, 1, 2),
        [
            E,
            ("edit", 0),
            ("encode", "force", 9),
            ("empty", 0),
            ("backdate", 0),
            FORCE,
            ("roll_back", 0),
            CHECK,
        ],
    ),
    "a stale disk is known for one after the places have changed order": (
        "loose",
        (1, 1, 2),
        [E, ("snapshot", 0), ("reorder", 0), ("edit", 0), FORCE, ("roll_back", 0), CHECK, REPAIR],
    ),
    "mending a stale version does not make it pass for the current one": (
        "loose",
        (2, 2, 4),
        [
            E,
            *(("snapshot", n) for n in range(3)),
            ("edit", 0),
            FORCE,
            *(("roll_back", n) for n in range(3)),
            REPAIR,
        ],
    ),
    "a set that was crowded into one place spreads to where its neighbours are": (
        "loose",
        (1, 1, 2),
        [E, ("repair", None, 0), ("encode", "force exclude"), REPAIR],
    ),
    "a set spreads in the same repair in which another set's new shard links its place": (
        "loose",
        (1, 1, 2),
        [
            ("encode", "", 13),
            ("repair", None, 0),
            ("snapshot", 1),
            ("edit", 0),
            ("encode", "check"),
            ("roll_back", 1),
            REPAIR,
        ],
    ),
    "a share of a set links its place to one that holds all of that set": (
        "loose",
        (1, 1, 2),
        [
            E,
            ("repair", None, 0),
            ("snapshot", 1),
            ("edit", 0),
            ("encode", "check"),
            ("roll_back", 1),
            REPAIR,
        ],
    ),
    "a run that is killed in another place leaves a whole set current": (
        "loose",
        (1, 1, 2),
        [E, ("repair", None, 1), ("reorder", 0), ("edit", 0), ("encode", "force", 10), REPAIR],
    ),
    "a version in doubt can be restored although the run was killed before marking it": (
        "tree",
        (2, 2, 4),
        [E, ("edit", 0), ("grow", 1), ("encode", "pack prune", 44)],
    ),
    "a rotten file's set is healed while the rest of its tree is packed": (
        "tree",
        (2, 1, 3),
        [E, ("empty", 0), ("rot", 1), ("encode", "pack"), ("empty", 1), CHECK],
    ),
    "a stale disk that once held a whole set is no rival to the next version": (
        "loose",
        (1, 1, 2),
        [
            ("encode", "", 13),
            ("repair", None, 0),
            ("snapshot", 1),
            ("edit", 0),
            FORCE,
            ("roll_back", 1),
            CHECK,
        ],
    ),
    "repair does not put a kept shard in the place of a later version's": (
        "loose",
        (2, 1, 3),
        [
            E,
            *(("empty", n) for n in range(2)),
            PIPE,
            ("edit", 0),
            FORCE,
            *(("roll_back", n) for n in range(2)),
            REPAIR,
        ],
    ),
    "what stale disks hold of a pruned file does not block a new file of its name": (
        "tree",
        (2, 1, 3),
        [
            E,
            ("snapshot", 0),
            ("snapshot", 1),
            ("delete", 0),
            ("encode", "prune"),
            ("roll_back", 0),
            ("roll_back", 1),
            E,
            ("edit", 0),
            E,
        ],
    ),
}


@pytest.mark.parametrize("name", FOUND)
def test_history(name):
    play(*FOUND[name])


def test_repair_puts_no_shards_in_a_folder_of_plain_files(mojette, no_sync):
    mojette_ecc.encode_file(io.BytesIO(b"data"), "shards", name="f")
    os.mkdir("docs")
    Path("docs/letter").write_bytes(b"Dear")
    assert mojette("repair", "shards", "docs")[0] == 0
    assert contents("docs") == {"letter": b"Dear"}


@pytest.mark.parametrize("folders", ["xy", "xyz", "uvwxyz"])
def test_a_missing_shard_stays_with_its_set_among_folders_checked_together(
    folders, mojette, no_sync
):
    for folder in folders:
        mojette_ecc.encode_file(io.BytesIO(folder.encode()), folder, name=f"{folder}-file")
    before = list(map(contents, folders))
    os.unlink("y/y-file.01.mjt")
    assert mojette("repair", *folders)[0] == 0
    assert list(map(contents, folders)) == before


def test_a_set_that_one_repair_mends_and_then_spreads_is_reported_once(mojette, no_sync):
    mojette_ecc.encode_file(io.BytesIO(b"first"), "x", 1, 1, name="a")
    mojette_ecc.encode_file(io.BytesIO(b"second"), ["y", "x"], 1, 1, name="b")
    os.unlink("x/b.01.mjt")
    os.truncate("x/a.00.mjt", 10)
    summary = mojette_ecc.repair(["y", "x"])
    assert (summary.counts, summary.spare_places) == ({"repaired": 2}, 1)
    assert [len(each.written) for each in summary.reports] == [2, 1]
    assert mojette("verify", "y", "x")[0] == 0


@pytest.mark.parametrize("damaged", [None, "mon", "tue"])
@pytest.mark.parametrize("source", ["src", "src/db"])
def test_repair_leaves_an_earlier_copy_of_a_place_alone(source, damaged, mojette, no_sync):
    os.mkdir("src")
    Path("src/db").write_bytes(b"Monday")
    assert mojette("encode", source, "-o", "mon")[0] == 0
    shutil.copytree("mon", "tue")
    Path("src/db").write_bytes(b"Tuesday")
    os.utime("src/db", (1, 1))
    assert mojette("encode", source, "-o", "tue", "--force")[0] == 0
    before = contents("mon"), contents("tue")
    if damaged:
        os.unlink(f"{damaged}/db.05.mjt")
    assert mojette("repair", "mon", "tue")[0] == 0
    assert mojette("repair", "mon")[0] == 0
    assert (contents("mon"), contents("tue")) == before


def restored(*places, kept=False):
    mojette_ecc.decode_file(places, out := io.BytesIO(), kept=kept)
    return out.getvalue()


@pytest.mark.parametrize("mended_without_it", [False, True])
def test_a_stale_disk_with_a_whole_set_is_taken_back_and_its_set_kept(
    mended_without_it, mojette, no_sync
):
    mojette_ecc.encode_file(io.BytesIO(b"old"), "b", name="f")
    shutil.copytree("b", "stale")
    mojette_ecc.encode_file(io.BytesIO(b"new"), list("abc"), name="f", force=True)
    shutil.rmtree("b")
    if mended_without_it:
        assert mojette("repair", "a", "c")[0] == 0
    os.rename("stale", "b")
    assert restored(*"abc") == b"new"
    assert mojette("verify", *"abc")[0] == 1
    assert mojette("repair", *"abc")[0] == 0
    assert [restored(*left) for left in ("ab", "bc", "ac")] == [b"new"] * 3
    assert restored(*"abc", kept=True) == b"old"


@pytest.mark.parametrize(("places", "lost"), [("a", ""), ("abc", ""), ("abc", "c")])
def test_a_copy_made_before_a_set_was_replaced_is_no_stale_disk(places, lost, mojette, no_sync):
    mojette_ecc.encode_file(io.BytesIO(b"old"), list(places), name="f")
    copies = [shutil.copytree(place, f"{place}-copy") for place in places]
    before = list(map(contents, copies))
    mojette_ecc.encode_file(io.BytesIO(b"new"), list(places), name="f", force=True)
    for place in lost:
        shutil.rmtree(place)
    assert mojette("repair", *places.strip(lost), *copies)[0] == 0
    assert list(map(contents, copies)) == before


def test_a_kept_version_with_no_current_one_is_a_loss_and_is_forgotten_only_by_name(
    mojette, no_sync
):
    for content in (b"data", b""):
        mojette_ecc.encode_file(io.BytesIO(content), "s", name="f", force=True)
    for path in Path("s").glob("*.mjt"):
        path.unlink()
    assert mojette_ecc.verify("s").status == "lost"
    assert not mojette_ecc.forget("s", dry_run=True).notes
    assert mojette_ecc.forget("s").status == "failed"
    assert len(contents("s")) == 6
    assert mojette_ecc.forget("s", which="f").counts == {"forgotten": 1}
    assert not contents("s")


def test_two_sets_of_one_name_are_not_spread_over_each_other(mojette, no_sync):
    for day in ("mon", "tue"):
        mojette_ecc.encode_file(io.BytesIO(day.encode()), day, name="f")
    before = contents("mon"), contents("tue")
    os.mkdir("wed")
    os.mkdir("thu")
    assert mojette("repair", "mon", "tue", "wed", "thu")[0] == 0
    assert (contents("mon"), contents("tue")) == before


def test_settling_replaces_no_file_that_its_listing_did_not_show(mojette, no_sync):
    info = mojette_ecc.encode_file(io.BytesIO(b"data"), "s", name="f")
    os.rename("s/f.00.mjt", "s/f.00.01234567.new.mjt")
    site = list_folder([LocalPlace("s")]).site("f")
    Path("s/f.00.mjt").write_bytes(b"a newcomer")
    with pytest.raises(mojette_ecc.StorageError, match="appeared"):
        settle(site, bytes.fromhex(info.set_id), lambda _: None)
    assert contents("s")["f.00.mjt"] == b"a newcomer"
