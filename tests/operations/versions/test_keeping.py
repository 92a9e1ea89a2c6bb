"""Versions that are kept, or that the source no longer has, stay whole until they are given up."""

import io
from pathlib import Path

import pytest

import mojette_ecc
from tests.operations.histories.kinds import play
from tests.operations.histories.steps import CHECK, FORCE, PIPE, REPAIR, E
from tests.snapshots import contents

HISTORIES = {
    "repair mends the versions that it has just kept": (
        "loose",
        (1, 1, 2),
        [E, ("snapshot", 1), ("touch", 0), FORCE, ("roll_back", 1), REPAIR],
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
    "a rotten file's set is healed while the rest of its tree is packed": (
        "tree",
        (2, 1, 3),
        [E, ("empty", 0), ("rot", 1), ("encode", "pack"), ("empty", 1), CHECK],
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
}


@pytest.mark.parametrize("name", HISTORIES)
def test_upkeep_spares_what_is_kept(name):
    play(*HISTORIES[name])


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
