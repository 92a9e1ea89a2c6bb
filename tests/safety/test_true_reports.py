"""What is printed is true."""

import itertools
import json
import os
import shutil
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc import MojetteError
from tests.operations.histories.world import Killed, full, interrupted_by, killed_at
from tests.snapshots import contents

SIX = {"places": "ABCDEF"}


def claimed_margin(out):
    return json.loads(out)["spare_places"]


def survivors_of_any_loss(places, margin):
    return list(itertools.combinations(places, len(places) - margin))


def test_the_margin_covers_packs_of_an_earlier_code(home):
    departed = home.write("letter")
    home.encode("--pack", "-k", 5, "-m", 1, **SIX)
    os.unlink("src/letter")
    code, out, _ = home.encode("-k", 3, "-m", 3, "--force", "--json", **SIX)
    assert code == 0
    for left in survivors_of_any_loss("ABCDEF", claimed_margin(out))[::4]:
        assert departed in home.versions(left) or "letter" in " ".join(json.loads(out)["notes"])
        assert home.restored(places=left) == home.files


@pytest.mark.parametrize("command", ["encode", "verify", "repair"])
def test_the_margin_covers_a_kept_version_or_names_it(home, packing, command):
    good = home.write("letter")
    home.encode(*packing, "-k", 5, "-m", 1, **SIX)
    home.rot("letter")
    code, out, _ = home.encode("-k", 3, "-m", 3, "--force", "--json", **SIX)
    if command != "encode":
        code, out, _ = home.run(command, *"ABCDEF", "--json")
    assert code == 0
    named = "letter" in " ".join(json.loads(out)["notes"])
    left = survivors_of_any_loss("ABCDEF", claimed_margin(out))[0]
    assert named or good in home.versions(left)


@pytest.mark.parametrize("trouble", [*(("full", n) for n in (0, 3000, 9000)), ("kill", 40)])
def test_a_change_of_code_that_failed_half_way_is_finished_by_the_next_run(home, packing, trouble):
    home.encode(*packing, **SIX)
    change = partial(mojette_ecc.encode_tree, "src", list("ABCDEF"), 3, 3, threads=1)
    kind, amount = trouble
    troubled = full(Path("C").resolve(), amount) if kind == "full" else killed_at(amount)
    with troubled, suppress(MojetteError, Killed):
        assert change(force=True).status == "failed"
    if home.encode("-k", 3, "-m", 3, **SIX)[0] != 0:
        assert home.encode("-k", 3, "-m", 3, "--force", **SIX)[0] == 0
    assert home.restored(places="ACE") == home.files


def read(reader, number):
    if reader == "verify":
        return mojette_ecc.verify(list("ABC"), threads=1).status, {}
    if reader == "decode":
        status = mojette_ecc.decode_tree(list("ABC"), f"read{number}", threads=1).status
        return status, contents(f"read{number}")
    with mojette_ecc.open(list("ABC"), "s/h") as file:
        return "intact", {"s/h": file.read()}


@pytest.mark.parametrize("reader", ["verify", "decode", "open"])
def test_a_reader_that_overlaps_an_encode_is_never_told_of_a_loss(home, packing, reader):
    home.encode(*packing)
    outcomes = set()

    def edit_all():
        home.files = {name: home.write(name) for name in home.files}
        assert mojette_ecc.encode_tree("src", list("ABC"), threads=1).status == "intact"

    for nth in range(0, 100, 5):
        old = home.files
        with interrupted_by(edit_all, nth):
            try:
                status, found = read(reader, nth)
            except mojette_ecc.StorageError:
                status, found = "failed", {}
        if home.files is old:
            break
        outcomes.add(status)
        assert all(content in (old[name], home.files[name]) for name, content in found.items())
    assert outcomes
    assert "lost" not in outcomes


def test_damage_that_verify_sees_during_an_encode_comes_with_a_doubt(home):
    home.encode("--pack")

    def edit_all():
        home.files = {name: home.write(name) for name in home.files}
        mojette_ecc.encode_tree("src", list("ABC"), threads=1)

    doubts = []
    for nth in itertools.count():
        old = home.files
        with interrupted_by(edit_all, nth), suppress(mojette_ecc.StorageError):
            summary = mojette_ecc.verify(list("ABC"), threads=1)
            if summary.status == "repairable":
                doubts.append("changed meanwhile" in " ".join(summary.notes))
        if home.files is old:
            break
    assert set(doubts) == {True}
    home.wipe("A")
    assert "meanwhile" not in " ".join(mojette_ecc.verify(list("ABC")).notes)


def test_the_command_says_changed_meanwhile_and_exits_with_4(home):
    home.encode()

    def edit_all():
        for name in home.files:
            home.write(name)
        mojette_ecc.encode_tree("src", list("ABC"), threads=1)

    with interrupted_by(edit_all, 20):
        code, out, err = home.run("verify", *"ABC", "--threads", 1)
    assert code == 0 or (code, "changed meanwhile" in out + err) == (4, True)


def test_a_real_loss_is_not_taken_for_a_change(home, packing):
    home.encode(*packing)
    home.wipe("A", "B")
    assert home.run("verify", *"ABC")[0] == 3


@pytest.mark.parametrize("data", ["disk/src", "disk/src/a"])
def test_verify_names_the_data_that_it_read_when_that_is_elsewhere(home, data):
    shutil.copytree("src", "disk/src")
    os.mkdir("disk/recovery")
    home.protect("-o", "disk/recovery", path=data)
    shutil.copytree("disk", "clone")
    code, out, err = home.run("verify", f"clone/recovery/{os.path.basename(data)}.mjp")
    assert code == 0
    assert os.path.normpath(data) in out + err


def test_protect_names_the_changed_files_that_it_accepts(home):
    for name in ("thesis", "notes"):
        home.write(name)
    home.protect()
    home.write("thesis")
    code, out, err = home.protect()
    assert (code, "thesis" in out + err, "notes" in out + err) == (0, True, False)


@pytest.mark.parametrize("order", [("first", "second"), ("second", "first")])
@pytest.mark.parametrize("command", ["verify", "repair", "decode", "info", "ls", "forget"])
def test_a_second_set_is_used_or_refused(home, command, order):
    for name in order:
        home.write(name)
    home.encode()
    if command == "forget":
        for name in order:
            os.unlink(f"src/{name}")
        home.encode()
    elif command in ("verify", "repair"):
        for name in order:
            os.unlink(f"A/{name}.00.mjt")
    flags = ["--dry-run"] if command == "forget" else []
    code, out, err = home.run(command, *"ABC", "--set", order[0], "--set", order[1], *flags)
    is_refused = code == 2 and "--set" in err
    assert is_refused or all(name in out + err for name in order)


def test_decode_mentions_a_set_that_is_no_part_of_the_tree(home):
    home.encode()
    Path("stowaway").write_bytes(b"not in src")
    code = home.encode(source="stowaway")[0]
    _, out, err = home.run("decode", *"ABC", "-o", "out")
    assert code == 2 or "stowaway" in out + err


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("closed", ["A", "AB"])
def test_a_folder_without_permission_is_out_of_reach_and_not_damaged(home, as_user, closed):
    home.encode()
    home.run("verify", *"ABC")
    for path in Path().glob("[ABC]/**/*.mjt"):
        path.chmod(0o644)
    for place in closed:
        os.chmod(f"{place}/s", 0o700)
    summary = as_user(4242, partial(mojette_ecc.verify, list("ABC")))
    assert summary.status not in ("lost", "repairable")
    said = [*summary.notes, *(each.message for each in summary.failures)]
    assert any("Permission denied" in each for each in said)


def test_a_second_output_is_not_dropped_in_silence(home):
    home.encode()
    code, _, err = home.run("decode", *"ABC", "-o", "first", "-o", "second")
    assert (code, "first is not used" in err, os.path.isdir("second")) == (0, True, True)


def test_repair_does_not_finish_half_a_move_at_the_cost_of_the_margin(home):
    home.encode()
    shutil.copy("B/a.01.mjt", "A/a.01.0123abcd.new.mjt")
    assert mojette_ecc.repair(list("ABC")).spare_places == 1
    home.wipe("A")
    assert home.restored()["a"] == home.read("a")


def test_a_file_that_only_stale_disks_list_is_said_to_be_within_reach(home):
    departed = home.write("letter")
    home.encode()
    for place in "AB":
        shutil.copytree(place, f"old{place}")
    os.unlink("src/letter"), home.write("new")
    home.encode("--prune")
    places = ["oldA", "oldB", "C"]
    (note,) = (note for note in mojette_ecc.verify(places).notes if "letter" in note)
    assert "decode --kept" in note
    mojette_ecc.decode_tree(places, "kept", kept=True)
    assert contents("kept") == {"letter": departed}
