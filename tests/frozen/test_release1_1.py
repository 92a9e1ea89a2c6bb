"""Trees, a loose set and a side-car of release 1.1. Never write these files again."""

import io
import os
import shutil
from pathlib import Path

import pytest

import mojette_ecc
from tests.damage import noise
from tests.snapshots import contents
from tests.systems import WINDOWS

HERE = Path(__file__).parent / "release1.1"
CURRENT = {
    "edited": b"second draft",
    "grown": b"short no more",
    "rotten": b"s0und",
    "sub/big": noise(9000),
}
if not WINDOWS:  # There the link is left out.
    CURRENT["link"] = "edited"
KEPT = {"grown": b"short", "rotten": b"sound", "gone": b"left the tree"}


@pytest.fixture(params=["plain", "packed"])
def places(request, tmp_path):
    """After three runs. Beside them lies stale-c, a copy of the last place after the first run."""
    shutil.copytree(HERE / request.param, tmp_path / "places")
    return [tmp_path / "places" / place for place in "abc"]


def restored(places, folder, **options):
    mojette_ecc.decode_tree(places, folder, **options)
    return contents(folder)


def test_a_tree_opens_with_its_kept_versions(places, tmp_path):
    assert mojette_ecc.verify(places).status == "intact"
    assert restored(places[1:], tmp_path / "current") == CURRENT
    assert restored(places[:2], tmp_path / "kept", kept=True) == KEPT


def test_a_stale_disk_is_taken_back(places, tmp_path):
    shutil.rmtree(places[2])
    places[2].with_name("stale-c").rename(places[2])
    assert restored(places, tmp_path / "before") == CURRENT
    assert mojette_ecc.repair(places).status == "repaired"
    assert restored(places[1:], tmp_path / "current") == CURRENT
    # These manifests name no ancestors, so the stale one could be another branch, and is kept.
    kept = restored(places[1:], tmp_path / "kept", kept=True)
    assert set(KEPT.values()) <= set(kept.values()) <= {*KEPT.values(), b"first draft", b"short"}


def test_a_later_run_goes_on_with_the_tree_and_spares_what_was_kept(places, tmp_path):
    source = tmp_path / "photos"
    restored(places, source)
    (source / "new").write_bytes(b"new")
    # The source has moved since the tree was written.
    assert mojette_ecc.encode_tree(source, places, 2, 1, force=True).status == "intact"
    assert restored(places[1:], tmp_path / "current") == {**CURRENT, "new": b"new"}
    assert restored(places[1:], tmp_path / "kept", kept=True) == KEPT


@pytest.mark.parametrize(("kept", "content"), [(False, b"a"), (True, b"a whole dump")])
def test_a_loose_set_opens_with_its_kept_version(kept, content):
    out = io.BytesIO()
    mojette_ecc.decode_file([HERE / "loose" / place for place in "ac"], out, kept=kept)
    assert out.getvalue() == content


@pytest.mark.parametrize("protected_again", [False, True])
def test_a_side_car_mends_rot_and_brings_back_the_file_that_it_held(protected_again, tmp_path):
    """Its second run met an edit, a new file, and no 7.jpg."""
    files = {f"{number}.jpg": (noise(5000, number), number) for number in range(1, 7)}
    files |= {"0.jpg": (noise(6000, 8), 8), "new/8.jpg": (noise(5000, 9), 9)}
    folder = tmp_path / "photos"
    shutil.copytree(HERE / "photos.mjp", tmp_path / "photos.mjp")

    def put(name, content, step):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
        os.utime(folder / name, ns=(0, 1_700_000_000_123_456_789 + step * 10**10))

    for name, (content, step) in files.items():
        put(name, content, step)
    if protected_again:
        mojette_ecc.protect(folder)
    put("new/8.jpg", b"rot" + noise(5000, 9)[3:], 9)
    assert mojette_ecc.repair(folder).status == "repaired"
    wanted = {name: content for name, (content, _) in files.items()}
    assert contents(folder) == {**wanted, "7.jpg": noise(5000, 7)}
