"""What killed runs of release 1.0 left, and manifest version 2. Never write these files again."""

import io
import json
import os
import shutil
import zlib
from pathlib import Path

import pytest

import mojette_ecc
from tests.damage import noise
from tests.frozen import minimal_reader
from tests.snapshots import contents
from tests.systems import WINDOWS

HERE = Path(__file__).parent
PACKED = {"a": b"a, longer under the same time", "empty": b"", "sub/café": noise(9000)}


def copy_of(name, tmp_path):
    return [shutil.copytree(HERE / name / place, tmp_path / "places" / place) for place in "abc"]


def replace_each_disk(places):
    for place in places:
        assert mojette_ecc.repair(places).status in ("intact", "repaired")
        shutil.rmtree(place)
        place.mkdir()
    assert mojette_ecc.repair(places).status == "repaired"


def test_a_tree_that_a_killed_run_left_survives_new_disks_and_is_finished(tmp_path):
    places, source = copy_of("release1/tree-killed", tmp_path), tmp_path / "photos"
    replace_each_disk(places)
    mojette_ecc.decode_tree(places[1:], source)
    assert contents(source) == {"a": b"new a", "b": b"old b", "c": b"old c"}
    (source / "b").write_bytes(b"newer b")
    assert mojette_ecc.encode_tree(source, places, 2, 1, force=True).status == "intact"
    mojette_ecc.decode_tree(places[:2], tmp_path / "out")
    assert contents(tmp_path / "out") == contents(source)


def test_a_set_that_a_killed_force_left_survives_new_disks(tmp_path):
    places = copy_of("release1/force-killed", tmp_path)
    replace_each_disk(places)
    assert [sorted(os.listdir(place)) for place in places] == [[f"c.0{n}.mjt"] for n in range(3)]
    with mojette_ecc.open(places[:2]) as file:
        assert file.read() == b"old c"


@pytest.mark.parametrize("manifest", ["there", "lost"])
def test_the_packed_tree_opens_whole(manifest, tmp_path):
    places = copy_of("tree2/packed", tmp_path)
    replace_each_disk(places)
    if manifest == "lost":
        for path in tmp_path.glob("places/*/mojette-manifest*"):
            path.unlink()
        mojette_ecc.decode_tree(places, tmp_path / "out", salvage=True)
        assert contents(tmp_path / "out") == {**PACKED, "gone": b"left the tree"}
        return
    mojette_ecc.decode_tree(places, tmp_path / "out")
    assert contents(tmp_path / "out") == (PACKED if WINDOWS else {**PACKED, "link": "a"})
    mojette_ecc.decode_tree(places, tmp_path / "kept", kept=True)
    assert contents(tmp_path / "kept") == {"a": b"first a", "gone": b"left the tree"}


def test_the_format_page_is_enough_to_read_a_packed_tree():
    def read(stem):
        return minimal_reader.read([p.read_bytes() for p in HERE.glob(f"tree2/packed/*/{stem}.*")])[
            0
        ]

    header, _, rest = read("mojette-manifest").partition(b"\n")
    assert json.loads(header)["mojette_tree"] == 2
    files = {
        entry["path"]: read(f"mojette-packs/{entry['pack']}")[entry["offset"] :][
            : entry.get("size", 0)
        ]
        for entry in map(json.loads, zlib.decompress(rest).splitlines())
        if entry["kind"] == "file" and not entry.get("removed")
    }
    assert files == PACKED


def test_a_recorded_succession_outranks_a_stale_disk():
    out = io.BytesIO()
    mojette_ecc.decode_file([HERE / "tree2/succession" / place for place in ("stale", "c")], out)
    assert out.getvalue() == b"new"
