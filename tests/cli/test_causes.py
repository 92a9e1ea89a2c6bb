"""A cause that many files share is printed once, and the JSON still has every file."""

import json
import shutil
from pathlib import Path

import pytest

from mojette_ecc.cli import causes
from mojette_ecc.reports.summary import Failure
from tests.damage import noise

FILES = 30
PLACES = ("a", "b", "c")


@pytest.fixture(params=[(), ("--pack",)], ids=["plain", "packed"])
def tree(request, mojette):
    for number in range(FILES):
        (folder := Path(f"src/album{number % 10}")).mkdir(parents=True, exist_ok=True)
        (folder / f"{number}.jpg").write_bytes(noise(2000 + number, number))
    assert mojette("encode", "src", *request.param, "-o", "a", "-o", "b", "-o", "c")[0] == 0


def test_a_missing_place_takes_a_few_lines(tree, mojette):
    shutil.rmtree("b")
    for verb, expected in ("verify", 1), ("repair", 4):
        code, out, err = mojette(verb, *PLACES)
        assert code == expected
        assert len((out + err).splitlines()) <= 12
        assert err.count("cannot put shard 4 in b") == (verb == "repair")
    failures = json.loads(mojette("repair", *PLACES, "--json")[1])["failures"]
    assert len(failures) == FILES + 1

    Path("b").mkdir()
    code, out, _ = mojette("repair", *PLACES)
    assert code == 0
    assert len(out.splitlines()) <= 10
    assert f"The same goes for {FILES} more files" in out


def test_files_that_are_lost_together_are_told_together(tree, mojette):
    for words in ("verify", "a"), ("repair", "a"), ("decode", "a", "-o", "out"):
        code, out, err = mojette(*words)
        assert code == 3
        assert (out + err).count("found 2 of the 4 shards needed") == 1
        assert f"The same goes for {FILES - 1} more files" in out + err
        assert len((out + err).splitlines()) <= 25


@pytest.mark.parametrize("tree", [()], indirect=True)
def test_a_file_with_damage_of_its_own_is_not_hidden_among_the_rest(tree, mojette):
    shutil.rmtree("b")
    shard = Path("a/album9/29.jpg.00.mjt")
    shard.write_bytes(shard.read_bytes()[:-1] + b"??")
    out = mojette("verify", *PLACES)[1]
    assert "29.jpg (" in out
    assert "damaged: shard 0" in out


def test_only_failures_with_one_cause_are_joined():
    full = [Failure(name, "io", f"cannot write a/{name}.00.mjt: No space") for name in "xyz"]
    denied = Failure("w", "io", "cannot write a/w.00.mjt: Permission denied")
    assert list(causes.failures([*full, denied])) == [
        "cannot write a/x.00.mjt: No space\n  The same goes for 2 more files: y, z",
        denied.message,
    ]
