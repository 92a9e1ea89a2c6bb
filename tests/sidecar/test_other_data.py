"""ProtectedPath that a side-car was not made for is recognised, and is not destroyed."""

import os
import shutil
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc import protect, repair, verify
from tests.damage import noise
from tests.sidecar.harm import put, rot, rotting
from tests.snapshots import contents, snapshot


def unpacked(path, content):
    """All files from one archive may have the same time."""
    os.utime(put(path, content), (0, 1_500_000_000))
    return content


@pytest.mark.parametrize("data", ["other", "other/f"])
def test_other_data_with_the_same_time_is_kept_by_a_repair_that_is_pointed_at_it(data):
    right, other = unpacked("d/f", noise(3000)), unpacked("other/f", noise(3000, 1))
    protect(source := data.replace("other", "d"))
    (report,) = repair(f"{source}.mjp", data=data).reports
    assert contents("other") == {"f": right, "f.mojette-changed": other}
    assert "kept as f.mojette-changed" in report.notes[-1]


@pytest.mark.parametrize("how", ["link", "side-car"])
def test_a_file_that_meets_the_side_car_of_another_is_kept(how):
    unpacked("f", noise(3000))
    other = unpacked("elsewhere/g", noise(3000, 1))
    protect("f")
    if how == "link":
        os.unlink("f"), os.symlink("elsewhere/g", "f")
    else:
        os.rename("f.mjp", "elsewhere/g.mjp")
    repair("f" if how == "link" else "elsewhere/g")
    assert other in contents("elsewhere").values()


@pytest.mark.parametrize("size", [0, 100])
def test_a_file_moved_over_another_of_the_same_time_is_not_destroyed(size):
    large, small = unpacked("d/large", noise(200_000)), unpacked("d/small", noise(size, 1))
    protect("d")
    os.replace("d/large", "d/small")
    repair("d")
    assert large in contents("d").values()
    assert Path("d/small").read_bytes() in (large, small)


def test_rot_in_data_that_has_moved_leaves_no_copy():
    put("d/a", noise(3000)), put("d/b", noise(9000, 1))
    protect("d", redundancy=1)
    shutil.move("d", "moved")
    before = snapshot("moved")
    rot("moved/a")
    with rotting("moved/b") as content:
        content[:] = bytes(8000)
    assert repair("d.mjp", data="moved").counts == {"repaired": 2}
    assert snapshot("moved") == before


def test_data_of_which_nothing_matches_is_questioned():
    put("d/a", noise(50_000)), put("other/a", noise(50_000, 1))
    protect("d"), protect("d/a", "disk")
    for sidecar, data in (("d.mjp", "other"), ("disk/a.mjp", "other/a")):
        assert "the right data?" in verify(sidecar, data=data).notes[-1]
    put("d/a", b"edited")
    assert verify("d").notes == ()


@pytest.mark.parametrize("source", ["d", "d/f"])
def test_the_side_car_of_data_that_is_away_is_not_given_to_a_twin_in_size_and_time(source):
    unpacked("d/f", noise(30_000)), unpacked("other/f", noise(30_000, 1))
    protect(source, "disk/x.mjp")
    os.rename("d", "away")
    before = snapshot("disk")
    with pytest.raises(mojette_ecc.UsageError, match="protects"):
        protect(source.replace("d", "other"), "disk/x.mjp")
    assert snapshot("disk") == before
    rot("away/f")
    protect(source.replace("d", "away"), "disk/x.mjp")
    assert repair("disk/x.mjp", data=source.replace("d", "away")).status == "repaired"
