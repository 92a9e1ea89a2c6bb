"""A disk that missed some runs is taken back, and never passes for current."""

import io
import os
import shutil
from pathlib import Path

import pytest

import mojette_ecc
from tests.operations.histories.kinds import play
from tests.operations.histories.steps import CHECK, FORCE, PIPE, REPAIR, E
from tests.snapshots import contents

HISTORIES = {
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


@pytest.mark.parametrize("name", HISTORIES)
def test_a_stale_disk_does_not_hide_the_current_version(name):
    play(*HISTORIES[name])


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
