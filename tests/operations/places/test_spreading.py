"""Repair spreads each set over the places that belong to it."""

import io
import os

import pytest

import mojette_ecc
from tests.operations.histories.kinds import play
from tests.operations.histories.steps import PIPE, REPAIR, E
from tests.snapshots import contents

HISTORIES = {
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
    "two places that hold the same shard are still two places": (
        "packed",
        (2, 2, 4),
        [E, ("empty", 2), ("repair", None, 1), REPAIR],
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
    "a folder of loose sets does not join a tree that has the same names": (
        "loose",
        (1, 1, 2),
        [E, ("mix", "repair", 0, 1)],
    ),
}


@pytest.mark.parametrize("name", HISTORIES)
def test_a_set_reaches_its_own_places_and_no_others(name):
    play(*HISTORIES[name])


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


def test_two_sets_of_one_name_are_not_spread_over_each_other(mojette, no_sync):
    for day in ("mon", "tue"):
        mojette_ecc.encode_file(io.BytesIO(day.encode()), day, name="f")
    before = contents("mon"), contents("tue")
    os.mkdir("wed")
    os.mkdir("thu")
    assert mojette("repair", "mon", "tue", "wed", "thu")[0] == 0
    assert (contents("mon"), contents("tue")) == before
