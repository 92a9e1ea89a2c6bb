"""Stop a recode at its calls. `make thorough` hits them all, and `make test` a seeded sample."""

import io
import os
import random
import re
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

import mojette_ecc
from tests.operations.test_crashes import THOROUGH, Killed, record, sabotage, targets
from tests.snapshots import all_bytes

SAMPLE = 4
RUNS = {
    "code": ("ABC", "-k", 2, "-m", 2),
    "disk": ("ABD",),
    "both": ("DEF", "-k", 2, "-m", 1),
    "pack": ("ABD", "--pack"),
}


def versions(places, is_tree):
    found = []
    for name in ["a", "sub/b"] if is_tree else ["a"]:
        mojette_ecc.decode_file(places, out := io.BytesIO(), which=name)
        found.append(out.getvalue())
    kept = set()
    for each in mojette_ecc.info(places, kept=True):
        with suppress(mojette_ecc.RestoreError):
            mojette_ecc.decode_file(places, out := io.BytesIO(), which=each.set_id, kept=True)
            kept.add(out.getvalue())
    return found, kept


def layout():
    """How many files of each name are where. Ids and the numbers of shards may differ."""
    paths = (Path(path) for place in "ABCDEF" for path in all_bytes(place))
    return sorted((str(path.parent), re.sub(r"[0-9a-f]{2,}|\d", "", path.name)) for path in paths)


@pytest.mark.parametrize("run", RUNS)
def test_a_stopped_recode_loses_nothing_and_the_next_one_finishes(desk, run, monkeypatch):
    places, *flags = RUNS[run]
    if run == "pack" and desk.kind != "plain":
        flags = ["--systematic"]
    outputs = [word for place in places for word in ("-o", place)]
    command = ("recode", *"ABC", *outputs, *flags, "--threads", 1)
    desk.rot()
    desk.encode("--force")
    current, kept = versions(list("ABC"), desk.is_tree)
    assert kept == {desk.a}
    for place in "ABC":
        shutil.copytree(place, f"start/{place}")
    with monkeypatch.context() as patch:
        calls = record(patch)
        assert desk.run(*command)[0] == 0
    finished, rng, numbers = layout(), random.Random(run), targets(calls, run)
    for nth in numbers if THOROUGH else rng.sample(numbers, SAMPLE):
        fault = rng.choice(["kill", "kill", "kill", "error", "full", "interrupt after"])
        for place in "ABCDEF":
            shutil.rmtree(place, ignore_errors=True)
        shutil.copytree("start", ".", dirs_exist_ok=True)
        with monkeypatch.context() as patch, suppress(Killed):
            hit = sabotage(patch, nth, fault)
            desk.run(*command)
        where = nth, fault, hit, calls[nth]
        assert hit, where
        now = versions([place for place in "ABCDEF" if os.path.exists(place)], desk.is_tree)
        assert now[0] == current, where
        assert kept <= now[1] <= {*kept, *current}, where

        code, _, err = desk.run(*command)
        assert code == 0, (where, err)
        assert versions(list(places), desk.is_tree) == (current, kept), where
        assert mojette_ecc.verify(list(places)).status == "intact", where
        assert layout() == finished, where
