"""A dry run lists each removal with its reason, and a real run reports what it removed."""

import json
import os
import shutil
from pathlib import Path

import pytest

from tests.snapshots import all_bytes

PLACES = ("-o", "A", "-o", "B", "-o", "C")


def edited(home, packing):
    home.encode(*packing)
    for name in home.files:
        home.write(name)
    return "encode", "src", *PLACES


def pruned(home, packing):
    home.encode(*packing)
    home.write("later")
    home.encode()
    os.unlink("src/later")
    home.encode()
    return "encode", "src", *PLACES, "--prune"


def pruned_with_a_stale_disk(home, packing):
    home.encode(*packing)
    shutil.copytree("B", "stale")
    home.encode("--force")
    shutil.rmtree("B")
    os.rename("stale", "B")
    home.write("a")
    return "encode", "src", *PLACES, "--prune"


def forced(home, _):
    home.encode(source="src/a")
    home.write("a")
    return "encode", "src/a", *PLACES, "--force"


def damaged(home, packing):
    home.encode(*packing)
    for shard in Path("B").rglob("*.01.mjt"):
        shard.write_bytes(shard.read_bytes()[:-9] + b"scribbled")
    return "repair", *"ABC"


def kept(home, packing):
    home.encode(*packing)
    home.rot("a")
    home.encode("--force")
    return "forget", *"ABC"


def protected_and_edited(home, _):
    home.protect()
    home.write("a")
    return "protect", "src"


def protected_and_rotten(home, _):
    home.protect()
    home.rot("a")
    return "repair", "src"


@pytest.mark.parametrize(
    ("story", "reason"),
    [
        (edited, "superseded"),
        (pruned, "asked for"),
        (pruned_with_a_stale_disk, "superseded"),
        (forced, "superseded"),
        (damaged, "worse copy"),
        (kept, "asked for"),
        (protected_and_edited, "superseded"),
        (protected_and_rotten, "worse copy"),
    ],
)
def test_a_dry_run_lists_what_the_real_run_then_removes(home, packing, story, reason):
    command = story(home, packing)
    before = all_bytes(".")
    _, text, remarks = home.run(*command, "--dry-run")
    foreseen = json.loads(home.run(*command, "--dry-run", "--json")[1])["removals"]
    assert all_bytes(".") == before
    code, out, _ = home.run(*command, "--json")
    after = all_bytes(".")
    gone = {name for name, content in before.items() if after.get(name) != content}
    assert code == 0
    assert gone
    for removals in (foreseen, json.loads(out)["removals"]):
        assert {os.path.relpath(each["path"]) for each in removals} & before.keys() == gone
        assert reason in {each["reason"] for each in removals}
    for each in foreseen:
        lines = (text + remarks).splitlines()
        assert any(each["path"] in line and each["reason"] in line for line in lines)


@pytest.mark.parametrize("command", [("encode", "src", *PLACES), ("protect", "src")])
def test_a_first_dry_run_creates_nothing_and_a_quiet_run_removes_nothing(home, command):
    assert home.run(*command, "--dry-run")[0] == 0
    assert os.listdir() == ["src"]
    for _ in range(2):
        assert json.loads(home.run(*command, "--json")[1])["removals"] == []


def test_a_dry_run_lists_the_copies_that_a_stopped_run_has_written_anew(home):
    home.encode()
    shutil.copy("B/a.01.mjt", "A/a.01.0123abcd.new.mjt")
    shutil.copy("A/a.00.mjt", "B/a.00.0123abcd.new.mjt")
    foreseen = json.loads(home.run("repair", *"ABC", "--dry-run", "--json")[1])["removals"]
    done = json.loads(home.run("repair", *"ABC", "--json")[1])["removals"]
    old_copy = {"path": "B/a.01.mjt", "reason": "worse copy"}
    assert old_copy in done
    assert old_copy in foreseen
