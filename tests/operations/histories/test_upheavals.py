"""Histories in which clocks, codes and places change, and disks come and go, under the oracle.

MOJETTE_HISTORIES says how many. A failure prints its steps, which `live_through` takes.
"""

import os
import time

import pytest

from mojette_ecc.gate.rules import Superseded
from mojette_ecc.repository.tree.generations import Generations
from tests.operations.histories.kinds import KINDS
from tests.operations.histories.upheavals import invent, live_through, shorten

SOAK = "MOJETTE_HISTORIES" in os.environ
IN_CI = 30
HISTORIES = int(os.environ.get("MOJETTE_HISTORIES", IN_CI))


def history(number):
    kind = KINDS[number % len(KINDS)]
    return kind, *invent(kind, number // len(KINDS))


@pytest.mark.parametrize("number", range(HISTORIES))
def test_nothing_leaves_the_disks_without_a_reason(number):
    kind, layout, steps = history(number)
    try:
        live_through(kind, layout, steps)
    except AssertionError as error:
        steps = shorten(kind, layout, steps) if SOAK else steps
        error.add_note(f"live_through({kind!r}, {layout}, {steps})")
        raise


def test_a_dry_run_of_forget_spares_a_pack_whose_heir_is_not_whole():
    stopped_prune = ("encode", "prune", ("fickle", 3, 2))
    steps = [("encode", "pack"), ("edit", 3), ("encode",), stopped_prune, ("forget", "rehearse")]
    live_through("tree", (2, 1, 3), steps)


def trust_any_successor(patch):
    patch.setattr(Superseded, "hold_for", lambda *_: True)


def date_manifests_by_the_clock_alone(patch):
    patch.setattr(Generations, "next_time", lambda _: time.time_ns())


@pytest.mark.parametrize(
    ("take_out_guard", "symptom"),
    [
        (trust_any_successor, "no longer restore"),
        (date_manifests_by_the_clock_alone, "dated before its ancestor"),
    ],
)
def test_these_few_histories_notice_when_a_guard_is_taken_out(take_out_guard, symptom, monkeypatch):
    take_out_guard(monkeypatch)
    with pytest.raises(AssertionError, match=symptom):
        for kind, layout, steps in map(history, range(IN_CI)):
            if "packed" in kind:
                live_through(kind, layout, steps)
