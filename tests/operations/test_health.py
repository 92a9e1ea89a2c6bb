"""When encode, verify or repair succeeds, every file is restorable with the margin given."""

import io
import json
import os
import shutil
from itertools import combinations
from pathlib import Path

import pytest

from mojette_ecc import encode_file, encode_tree, repair, verify
from tests.operations.conftest import PLACES
from tests.operations.test_doubt import only, trees
from tests.snapshots import contents


def survives_any_place(desk, data):
    return [desk.current(places=pair) for pair in combinations(PLACES, 2)] == [data] * 3


@trees
@pytest.mark.parametrize("between", [(), ("repair",), ("repair", "--set", "sub/b")])
def test_encode_heals_places_that_missed_a_run(desk, between):
    for place in "BC":
        os.rename(place, f"{place}.away")
        os.mkdir(place)
    new = desk.write("a", desk.a[::-1])
    code, _, err = desk.encode()
    assert (code, "B was empty" in err) == (0, True)
    for place in "BC":
        shutil.rmtree(place)
        os.rename(f"{place}.away", place)
    assert verify(PLACES).status == "lost"
    if between:
        desk.run(between[0], *PLACES, *between[1:])
    assert desk.encode()[0] == 0
    assert survives_any_place(desk, new)
    assert verify(PLACES).status == "intact"


@pytest.mark.parametrize("inside", ["", "/shards"])
def test_a_bare_mount_point_is_not_filled(desk, mounts, inside):
    places = ["A", "disk" + inside, "C"]
    os.makedirs(os.path.dirname(places[1]) or ".", exist_ok=True)
    os.rename("B", places[1])
    mounts.add("disk")
    assert desk.encode("--force", places=places)[0] == 0
    mounts.clear()
    desk.empty("disk")
    for code, _, err in (desk.encode("--force", places=places), desk.run("repair", *places)):
        assert (code, "nothing is mounted there" in err, os.listdir("disk")) == (4, True, [])
    os.makedirs(places[1], exist_ok=True)
    Path(places[1], ".mojette-mounts").touch()
    assert desk.run("repair", *places)[0] == 0
    desk.empty(places[1])
    assert desk.encode("--force", places=places)[0] == 0


def test_a_new_disk_on_the_same_mount_point_is_filled_with_a_warning(desk, mounts):
    mounts.add("B")
    desk.encode("--force")
    desk.empty("B")
    code, _, err = desk.update()
    assert (code, "B was empty" in err) == (0, True)
    assert survives_any_place(desk, desk.a)


@pytest.mark.parametrize("lost", ["x", "y"])
@pytest.mark.parametrize("what", ["f.*", "*.mjt"])
@pytest.mark.parametrize("loose", [False, True])
def test_verify_checks_all_that_it_is_given(lost, what, loose, mojette, no_sync):
    for name in "xy":
        os.mkdir(name)
        Path(name, "f").write_text(name)
        Path(name, name).write_text(name)
    encode_tree("x")
    if loose:
        encode_file("y/y", "y.shards")
    else:
        encode_tree("y")
    assert mojette("verify", "x.shards", "y.shards")[0] == 0
    for path in Path(f"{lost}.shards").glob("y.*" if loose and lost == "y" else what):
        path.write_bytes(b"")
    assert mojette("verify", "x.shards", "y.shards")[0] == 3


@trees
def test_a_set_that_the_manifest_does_not_list_is_mentioned_at_any_depth(desk):
    encode_file(io.BytesIO(b"loose"), "A/sub/deeper", name="stray")
    assert "sub/deeper/stray" in verify(PLACES).notes[0]


def test_crowded_shards_are_reported_and_spread(desk):
    whole = desk.stored()
    shutil.rmtree("B")
    assert desk.run("repair", "A", "C")[0] == 0
    os.mkdir("B")
    code, out, _ = desk.run("verify", *PLACES)
    assert (code, "No place can be lost" in out) == (1, True)
    assert json.loads(desk.run("repair", *PLACES, "--json")[1])["spare_places"] == 1
    assert desk.stored() == whole
    code, out, _ = desk.run("verify", *PLACES)
    assert (code, "Any 1 place can be lost" in out) == (0, True)


def test_folders_that_are_only_checked_together_are_not_mixed(tmp_path, no_sync):
    folders = [tmp_path / name for name in "xyz"]
    for folder in folders:
        encode_file(io.BytesIO(b"data"), folder, name=folder.name)
    before = contents(tmp_path)
    assert (verify(folders).status, repair(folders).status) == ("intact", "intact")
    assert contents(tmp_path) == before


@only("loose")
def test_verify_and_the_read_back_go_past_the_page_cache(desk, dropped):
    os.unlink("B/a.01.mjt")
    for call in (repair, verify):
        dropped.clear()
        call(PLACES)
        assert set(dropped) == {path.stat().st_ino for path in Path().glob("[ABC]/*.mjt")}


@pytest.mark.parametrize("spoilt", ["B", "ABC"])
def test_check_finds_what_a_listing_cannot_and_heals_it(desk, spoilt):
    for path in Path().glob(f"[{spoilt}]/**/*.mjt"):
        if "manifest" not in path.name:
            data = path.read_bytes()
            path.write_bytes(data[:200] + bytes(len(data) - 300) + data[-100:])
    assert desk.encode("--check")[0] == 0
    assert (verify(PLACES).status, survives_any_place(desk, desk.a)) == ("intact", True)


@trees
def test_a_file_whose_source_cannot_be_read_is_still_mended(desk, monkeypatch):
    desk.empty("B")
    listdir, sub = os.listdir, os.path.join("src", "sub")
    with monkeypatch.context() as patch:
        patch.setattr(os, "listdir", lambda path: listdir(path.replace(sub, "nowhere")))
        assert desk.encode()[0] == 4
    assert verify(PLACES).status == "intact"
