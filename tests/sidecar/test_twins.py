"""Files that have several names, or the same content."""

import os
import shutil
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc import protect, repair, verify
from tests.damage import noise
from tests.sidecar.harm import put, rot, rotting
from tests.snapshots import contents

CLIP = noise(300_000, 99)
"""Far more than the side-car holds."""


@pytest.fixture(autouse=True)
def library():
    for number in range(20):
        put(f"d/{number}", noise(20_000, number))


def blank(path, end=None):
    with rotting(path) as content:
        content[:end] = bytes(len(content[:end]))


@pytest.mark.parametrize("harm", [os.unlink, blank, lambda path: rot(path, 9000)])
def test_an_identical_file_repairs_one_that_the_line_sums_cannot(harm):
    put("d/clip", CLIP), put("d/sub/copy", CLIP)
    protect("d")
    right = contents("d")
    harm("d/clip"), os.unlink("d/3")
    assert verify("d").counts == {"intact": 20, "repairable": 2}
    assert repair("d").counts == {"intact": 20, "repaired": 2}
    assert contents("d") == right


def test_a_repair_from_an_identical_file_can_be_undone():
    put("d/clip", CLIP), put("d/copy", CLIP)
    protect("d")
    blank("d/clip", 200_000)
    before = contents("d")
    assert repair("d").status == "repaired"
    repair("d", undo=True)
    assert contents("d") == before


def test_a_twin_that_is_damaged_or_edited_is_no_source():
    put("d/clip", CLIP), put("d/rotten", CLIP), put("d/edited", CLIP)
    protect("d")
    os.unlink("d/clip"), blank("d/rotten", 200_000), put("d/edited", CLIP[::-1])
    assert repair("d").counts == {"changed": 1, "intact": 20, "lost": 2}
    assert not os.path.exists("d/clip")


def test_files_of_one_size_and_time_that_changed_places_are_not_taken_for_rot():
    for number in range(20):
        os.utime(f"d/{number}", (0, 1_500_000_000))
    protect("d", redundancy=0.5)
    os.rename("d/1", "aside"), os.rename("d/2", "d/1"), os.rename("aside", "d/2")
    right = contents("d")
    rot("d/3")
    assert repair("d").counts == {"intact": 17, "renamed": 2, "repaired": 1}
    assert contents("d") == right
    assert protect("d", redundancy=0.4).counts == {"unchanged": 20}


@pytest.fixture
def linked():
    os.mkdir("d/best"), os.link("d/3", "d/best/3")
    assert protect("d", redundancy=0.15).counts == {"protected": 20}
    return contents("d")


def test_a_file_with_many_names_is_counted_and_repaired_once(linked):
    for number in range(5):
        os.link("d/3", f"d/more{number}")
    protect("d")
    assert mojette_ecc.info("d")[0].size == 20 * 20_000
    assert len(mojette_ecc.ls("d")) == 26
    blank("d/3")
    assert repair("d").counts == {"intact": 19, "repaired": 1}
    assert Path("d/more4").read_bytes() == linked["3"]


@pytest.mark.parametrize("names", [["3"], ["best/3"], ["3", "best/3"]])
@pytest.mark.parametrize("protected_between", [False, True])
def test_any_name_of_a_file_comes_back_as_a_link(linked, names, protected_between):
    for name in names:
        os.unlink(f"d/{name}")
    if protected_between:
        assert protect("d").counts["missing"] == len(names)
    assert verify("d").counts["repairable"] == len(names)
    assert repair("d").counts["repaired"] == len(names)
    assert contents("d") == linked
    assert os.path.samefile("d/3", "d/best/3")


def test_a_link_may_be_renamed_or_pruned(linked):
    os.rename("d/best", "d/better")
    assert repair("d").status == protect("d").status == "intact"
    os.unlink("d/better/3")
    assert protect("d", prune=True).counts["pruned"] == 1
    assert verify("d").counts == {"intact": 20}


def test_a_link_that_a_copy_has_made_a_file_is_still_looked_after(linked):
    os.rename("d", "old"), shutil.copytree("old", "d")
    assert verify("d").counts == {"intact": 21}
    rot("d/best/3")
    assert [failure.path for failure in protect("d").failures] == ["best/3"]
    assert repair("d").counts == {"intact": 20, "repaired": 1}
    assert contents("d") == linked
    assert protect("d").counts == {"protected": 1, "unchanged": 20}


def test_a_file_that_is_written_anew_leaves_no_name_damaged(linked):
    with rotting("d/3") as content:
        content[:0] = b"shifted"
    assert repair("d").failures == ()
    assert linked.items() <= contents("d").items()


@pytest.mark.parametrize("which", ["3", "best/3", "best"])
def test_any_name_of_a_file_asks_for_that_file(linked, which):
    rot("d/3")
    rotten = contents("d")
    assert verify("d", which=which).counts == {"repairable": 1}
    assert repair("d", which=which).counts == {"repaired": 1}
    assert contents("d") == linked
    assert repair("d", which=which, undo=True).counts == {"restored": 1}
    assert contents("d") == rotten


@pytest.mark.parametrize("which", [None, "3", "best/3"])
def test_an_edit_is_reverted_under_every_name_and_the_broken_link_is_named(linked, which):
    edited = put("d/3", linked["3"] + b"more").read_bytes()
    summary = repair("d", which=which, force=True)
    kept = dict.fromkeys(["3.mojette-changed", "best/3.mojette-changed"], edited)
    assert contents("d") == linked | kept
    assert any("no longer a hard link" in note for each in summary.reports for note in each.notes)


@pytest.mark.parametrize("other", ["3.old", "3.mojette-changed"])
@pytest.mark.parametrize("runs_of_protect", [0, 2])
def test_a_new_name_does_not_vouch_for_a_rotten_link(linked, other, runs_of_protect):
    os.rename("d/3", f"d/{other}"), shutil.copy2(f"d/{other}", "d/3")
    rot("d/best/3")
    rotten = Path("d/best/3").read_bytes()
    for _ in range(runs_of_protect):
        assert [failure.path for failure in protect("d").failures] == ["best/3"]
    assert verify("d").counts["repairable"] == repair("d").counts["repaired"] == 1
    assert contents("d") == linked | {other: linked["3"] if other == "3.old" else rotten}


@pytest.mark.parametrize(("saved", "rotten"), [("3", "best/3"), ("best/3", "3")])
@pytest.mark.parametrize("runs_of_protect", [0, 2])
def test_an_edit_that_is_saved_over_one_name_leaves_the_other_protected(
    linked, saved, rotten, runs_of_protect
):
    put("draft", b"new").replace(f"d/{saved}")
    rot(f"d/{rotten}")
    for _ in range(runs_of_protect):
        protect("d")
    assert repair("d").counts["repaired"] == 1
    assert contents("d") == linked | {saved: b"new"}


@pytest.mark.parametrize(("source", "name"), [("4", "5"), ("5", "4"), ("4", "best/3"), ("4", "3")])
def test_a_sound_file_is_not_overwritten_through_a_link_that_took_another_name(
    linked, source, name
):
    for path in Path("d").rglob("*"):
        os.utime(path, ns=(0, 10**18))
    protect("d")
    os.unlink(f"d/{name}"), os.link(f"d/{source}", f"d/{name}")
    assert repair("d").counts["repaired"] == 1
    assert contents("d") == linked
    assert verify("d").status == "intact"


def test_a_link_that_leads_to_another_file_now_has_changed(linked):
    os.unlink("d/best/3"), os.link("d/4", "d/best/3")
    assert verify("d").counts == {"intact": 20, "changed": 1}
    assert protect("d").failures == ()
    assert verify("d").counts == {"intact": 20}
    os.unlink("d/best/3")
    repair("d")
    assert os.path.samefile("d/4", "d/best/3")


def test_a_link_that_is_asked_for_comes_back_though_its_file_is_gone_too(linked):
    os.unlink("d/3"), os.unlink("d/best/3")
    assert repair("d", which="best").status == "repaired"
    assert contents("d") == linked


def test_a_missing_link_to_a_damaged_file_is_written_to_another_folder_too(linked):
    rot("d/3"), os.unlink("d/best/3")
    assert repair("d", output="out").counts["repaired"] == 2
    assert contents("out") == dict.fromkeys(["3", "best/3"], linked["3"])


def test_the_repair_of_copies_that_have_become_links_is_undone():
    shutil.copy2("d/3", "d/copy")
    protect("d")
    os.unlink("d/copy"), os.link("d/3", "d/copy"), rot("d/3")
    rotten = contents("d")
    assert repair("d").status == "repaired"
    assert repair("d", undo=True).counts == {"restored": 1}
    assert contents("d") == rotten


@pytest.mark.parametrize("rotten", [["best/3"], ["3"], ["3", "best/3"]])
def test_rot_under_any_name_is_held_after_a_copy_that_keeps_no_time_or_link(linked, rotten):
    for turn, name in enumerate(linked):
        os.unlink(f"d/{name}"), put(f"d/{name}", linked[name])
        os.utime(f"d/{name}", ns=(0, 10**18 + 7 + turn * 1_234_567))
    for name in rotten:
        rot(f"d/{name}")
    assert sorted(failure.path for failure in protect("d").failures) == rotten
    protect("d")
    assert repair("d").counts["repaired"] == len(rotten)
    assert contents("d") == linked
    assert protect("d").failures == ()
    assert verify("d").counts == {"intact": 21}


@pytest.mark.parametrize("prune", [False, True])
def test_an_empty_file_in_the_place_of_a_link_is_held_until_it_is_pruned(linked, prune):
    os.unlink("d/best/3"), put("d/best/3", b"")
    assert ("missing" in protect("d", prune=prune).counts) is not prune
    protect("d"), repair("d", force=True)
    assert Path("d/best/3").read_bytes() == (b"" if prune else linked["3"])


@pytest.mark.parametrize(("source", "name"), [("4", "5"), ("5", "4"), ("4", "best/3")])
def test_a_name_that_was_linked_to_another_file_is_repaired_with_that(linked, source, name):
    os.unlink(f"d/{name}"), os.link(f"d/{source}", f"d/{name}")
    rot(f"d/{source}")
    assert repair("d").counts["repaired"] == 1
    assert contents("d") == linked | {name: linked[source]}


def test_copies_that_become_links_come_to_count_once():
    shutil.copy2("d/3", "d/copy")
    protect("d")
    os.unlink("d/copy"), os.link("d/3", "d/copy")
    assert protect("d").failures == ()
    assert mojette_ecc.info("d")[0].files == 20
    os.unlink("d/copy")
    assert repair("d").counts == {"intact": 20, "repaired": 1}
