"""What info promises, why a file is lost, and whether the advice works."""

import os
import re
from dataclasses import astuple
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc import protect, repair, verify
from tests.damage import noise
from tests.sidecar.harm import put, rot, rotting


@pytest.fixture
def group():
    """The one group of a folder of 40 files."""
    for number in range(40):
        put(f"d/{number}", noise(30_000, number))
    protect("d")
    (path,) = Path("d.mjp").glob("group.*")
    return path


def ruin(path):
    with rotting(path) as content:
        content[4096:] = bytes(len(content) - 4096)


def why(name):
    (report,) = (report for report in verify("d").reports if report.info.name == name)
    assert report.status == "lost"
    return report.notes[-1]


def numbers_in(text):
    return [int(each.replace(",", "")) for each in re.findall(r"\d[\d,]*", text)]


@pytest.mark.parametrize("redundancy", [0.01, 0.1, 1])
@pytest.mark.parametrize("size", [0, 1, 9000, 300_000, 3 << 20])
def test_likely_is_never_below_sure(size, redundancy):
    put("f", noise(size)), put("d/a", noise(size)), put("d/b", b"small")
    for path in "fd":
        protect(path, redundancy=redundancy)
        (info,) = mojette_ecc.info(path)
        assert all(a >= b for a, b in zip(astuple(info.likely), astuple(info.sure), strict=True))


@pytest.mark.parametrize("harm", [os.unlink, ruin, lambda path: os.truncate(path, 5000)])
def test_nothing_is_promised_of_damaged_recovery_data_until_it_is_repaired(group, harm, mojette):
    (before,) = mojette_ecc.info("d")
    assert (before.damaged, before.unsure, before.too_large) == ((), (), 0)
    harm(group)
    (info,) = mojette_ecc.info("d")
    assert (info.damaged, info.too_large, len(info.unsure)) == ((str(group),), 40, 40)
    assert astuple(info.sure) == astuple(info.likely) == astuple(info.survives) == (0, 0, 0)
    text = mojette("info", "d")[1]
    assert "mojette repair" in text and "and 20 more" in text and "a deleted file" not in text
    repair("d")
    assert mojette_ecc.info("d") == [before]


def test_nothing_is_promised_of_a_single_files_ruined_side_car():
    protect(put("f", noise(1 << 20)))
    ruin("f.mjp")
    (info,) = mojette_ecc.info("f")
    assert (info.damaged, astuple(info.likely)) == (("f.mjp",), (0, 0, 0))


def test_a_damaged_index_is_named_and_costs_no_promise(group):
    (before,) = mojette_ecc.info("d")
    next(Path("d.mjp").glob("index.*")).unlink()
    (info,) = mojette_ecc.info("d")
    assert (info.damaged, info.sure) == ((os.path.join("d.mjp", "index"),), before.sure)


def test_the_files_that_would_not_come_back_are_named(group, mojette):
    put("d/film", noise(900_000, 98)), put("d/clip", noise(400_000, 99))
    protect("d")
    (info,) = mojette_ecc.info("d")
    assert (info.unsure, info.too_large, info.crowded) == (("film", "clip"), 2, ())
    assert "if deleted: film, clip" in mojette("info", "d")[1]


def test_a_lost_file_says_how_far_the_recovery_data_fell_short(group):
    for number in range(6):
        os.unlink(f"d/{number}")
    put("d/9", noise(30_000, 77))
    needed, files, sums, short = numbers_in(why("3"))
    assert (needed, files, short) == (210_000, 7, needed - sums)
    assert 0.7 * group.stat().st_size < sums < group.stat().st_size


def test_a_lost_file_says_that_its_recovery_data_is_damaged_or_gone(group):
    os.unlink("d/3"), ruin(group)
    assert "the recovery data is damaged" in why("3")
    group.unlink()
    assert "missing from the side-car" in why("3")


@pytest.mark.parametrize("loss", [os.unlink, rot, lambda path: put(path, b"edited")])
def test_the_advice_on_a_group_that_cannot_be_repaired_works(group, loss, mojette):
    def follow_advice():
        notes = [note for r in repair("d").reports if "group." in r.info.name for note in r.notes]
        for flag in re.findall(r"mojette protect (--\w+)", " ".join(notes)):
            mojette("protect", flag, "d")

    loss("d/7"), ruin(group)
    follow_advice()
    rot("d/9")
    assert repair("d").counts["repaired"] == 1
    Path("d/7").unlink(missing_ok=True)
    follow_advice()
    assert not group.exists()


def test_protect_notices_a_ruined_group_that_repair_cannot_mend(group):
    os.unlink("d/7"), ruin(group)
    protect("d")
    os.unlink("d/9")
    assert repair("d").counts["repaired"] == 1
