"""What a killed run leaves neither hides a version nor outranks one."""

import io
import os
import shutil
from contextlib import closing
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository.fates import Fate
from mojette_ecc.repository.listing import list_folder
from mojette_ecc.repository.settle import settle
from tests.operations.histories.custodian import Custodian
from tests.operations.histories.kinds import play
from tests.operations.histories.steps import CHECK, FORCE, REPAIR, E
from tests.snapshots import contents

HISTORIES = {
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
    "a first encode goes on with the tree that a killed one began": (
        "tree",
        (2, 1, 3),
        [("encode", "", 37), ("empty", 0), E, ("roll_back", 0), REPAIR],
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
}


@pytest.mark.parametrize("name", HISTORIES)
def test_every_version_outlives_a_killed_run(name):
    play(*HISTORIES[name])


def test_settling_replaces_no_file_that_its_listing_did_not_show(mojette, no_sync):
    info = mojette_ecc.encode_file(io.BytesIO(b"data"), "s", name="f")
    os.rename("s/f.00.mjt", "s/f.00.01234567.new.mjt")
    site = list_folder([LocalPlace("s")]).site("f")
    Path("s/f.00.mjt").write_bytes(b"a newcomer")
    with pytest.raises(mojette_ecc.StorageError, match="appeared"):
        settle(site, bytes.fromhex(info.set_id), lambda _: Fate.LEAVE, Outcomes())
    assert contents("s")["f.00.mjt"] == b"a newcomer"


def test_forget_clears_a_version_that_a_bucket_was_stopped_in_renaming():
    custodian = Custodian("tree buckets", (1, 1, 2))
    with closing(custodian.world) as world:
        for step in (E, ("rot", 3)):
            custodian.do(*step)
        old = world.places[0] / "e.00.mjt"
        set_id = mojette_ecc.inspect_shard(old.read_bytes()).set_id
        shutil.copy(old, old.with_name(f"e.00.{set_id[:8]}.kept"))
        for step in (FORCE, ("forget",)):
            custodian.do(*step)
        assert not list(world.root.rglob("*.kept"))
