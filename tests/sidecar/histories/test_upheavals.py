"""Histories in which times move, disks fill up and repairs are undone, under the oracle.

MOJETTE_HISTORIES says how many. A failure prints its steps, which `live_through` takes.
"""

import os

import pytest

import mojette_ecc
from tests.clocks import Times
from tests.damage import noise
from tests.sidecar.harm import put
from tests.sidecar.histories.custodian import KINDS, invent, live_through
from tests.sidecar.histories.oracle import Oracle

HISTORIES = int(os.environ.get("MOJETTE_HISTORIES", 16))

RARE_NUMBERS = (
    262,  # The disk fills up before a repair can record that two files have changed places.
    301,  # A repair is killed as it keeps a changed file.
    366,  # The same, and that file has a hard link.
    378,  # An undo ousts a listed file.
)


@pytest.mark.parametrize("number", sorted({*range(HISTORIES), *RARE_NUMBERS}))
def test_nothing_leaves_the_side_car_or_the_files_without_a_reason(number):
    kind = KINDS[number % len(KINDS)]
    steps = invent(kind, number // len(KINDS))
    try:
        live_through(kind, steps)
    except AssertionError as error:
        error.add_note(f"live_through({kind!r}, {steps})")
        raise


def test_the_oracle_restores_a_deleted_file_itself_and_misses_it_once_its_group_is_gone(tmp_path):
    for number, name in enumerate("abcd"):
        put(tmp_path / "d" / name, noise(5000, number))
    oracle = Oracle(tmp_path / "d", tmp_path / "d.mjp", Times())
    before = oracle.look()
    mojette_ecc.protect("d", redundancy=1)
    oracle.audit(before, protecting=True)
    os.unlink("d/b")
    before = oracle.look()
    assert sorted(before.held.values()) == list("abcd")
    next(tmp_path.glob("d.mjp/group.*")).unlink()
    with pytest.raises(AssertionError, match="given up"):
        oracle.audit(before)
