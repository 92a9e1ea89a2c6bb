"""What encode reads and does for one file of a tree, by tables."""

import pytest

from mojette_ecc.changes.judge import Clock, Verdict
from mojette_ecc.codec.geometry import Code
from mojette_ecc.operations.encode.decide import Action, Condition, choose, must_compare
from mojette_ecc.operations.options import Encoding
from mojette_ecc.repository.base import Entry

THEN, HOUR = 10**18 + 1, 3600 * 10**9
BEFORE = Entry((), "f", "file", 0o644, THEN, 10, digest="0123")
SOUND, FLAWED, UNFIT = Condition.SOUND, Condition.FLAWED, Condition.UNFIT


def encoding(flags):
    return Encoding(Code(2, 1), force="force" in flags, check="check" in flags)


@pytest.mark.parametrize(
    ("change", "condition", "circumstances", "is_read"),
    [
        ({}, SOUND, "", False),
        ({}, SOUND, "force", True),
        ({}, SOUND, "check", True),
        ({}, FLAWED, "", True),
        ({"size": 11}, UNFIT, "check", False),
        ({"mtime_ns": THEN + HOUR}, UNFIT, "", True),
        ({"mtime_ns": THEN + 1}, UNFIT, "", False),
        ({"mtime_ns": THEN + 1}, UNFIT, "doubt", True),
        ({"mtime_ns": THEN + 1}, UNFIT, "reset", True),
    ],
)
def test_a_file_is_compared_only_if_the_answer_matters(change, condition, circumstances, is_read):
    now, how = BEFORE._replace(**change), encoding(circumstances)
    clock, doubt = (
        Clock.RESET if circumstances == "reset" else Clock.STEADY,
        circumstances == "doubt",
    )
    assert must_compare(BEFORE, now, condition, how, clock, doubt=doubt) is is_read
    assert not must_compare(BEFORE._replace(digest=""), now, condition, how, clock, doubt=doubt)


@pytest.mark.parametrize(
    ("verdict", "condition", "circumstances", "action"),
    [
        (Verdict.ROTTEN, SOUND, "force", Action.STORE),
        (Verdict.ROTTEN, UNFIT, "", Action.REFUSE),
        (Verdict.UNCHANGED, UNFIT, "", Action.STORE),
        (Verdict.UNCHANGED, FLAWED, "", Action.REPAIR),
        (Verdict.UNCHANGED, SOUND, "check packed", Action.NOTHING),
        (None, SOUND, "", Action.NOTHING),
        (None, SOUND, "check", Action.STORE),
        (None, FLAWED, "", Action.STORE),
    ],
)
def test_rot_is_stored_only_by_force(verdict, condition, circumstances, action):
    before = BEFORE._replace(pack="1-0" if "packed" in circumstances else "")
    assert choose(before, verdict, condition, encoding(circumstances)) is action
