"""Shards of format 1 must open for ever. The files in format1/ are never regenerated.

Sets named "stripes", "damaged" and "holes" have a smaller geometry than the writer would choose, so
that several stripes fit in a few sectors, and so that the reader must take it from the shards.
"""

import hashlib
import json
import shutil
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc.codec.geometry import Code
from tests.frozen.inputs import FORMAT_1, VECTORS, check_vector, encode_as_release_1, make_input
from tests.snapshots import snapshot
from tests.systems import WINDOWS

SETS = json.loads((FORMAT_1 / "sets.json").read_text())


def sha256(path):
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


@pytest.mark.parametrize("name", SETS)
def test_a_frozen_set_decodes_and_repairs_to_its_digests(name, any_kernel, tmp_path):
    expected, shards = SETS[name], shutil.copytree(FORMAT_1 / name, tmp_path / "shards")
    info = mojette_ecc.decode_file(shards, tmp_path / "out").info
    assert sha256(tmp_path / "out") == expected["sha256"]
    for field in ("name", "size", "mode", "mtime_ns", "stripes"):
        assert getattr(info, field) == expected[field]
    status = mojette_ecc.repair(shards).status
    assert status == ("intact" if expected["needs"] == "nothing" else "repaired")
    (info,) = mojette_ecc.info(shards)
    assert [sha256(path) for (path,) in info.shards.values()] == expected["shard_sha256"]


def test_the_frozen_tree_decodes(tmp_path):
    places = sorted((FORMAT_1 / "tree").iterdir())
    assert mojette_ecc.verify(places).counts == {"intact": 4}
    mojette_ecc.decode_tree(places[1:], tmp_path / "out")
    found = {
        name: [content.decode() if isinstance(content, bytes) else content, mode, time]
        for name, (content, mode, time) in snapshot(tmp_path / "out").items()
    }
    expected = json.loads((FORMAT_1 / "tree.json").read_text("utf-8"))
    if WINDOWS:  # It has no links and no modes.
        found = {name: [content, time] for name, (content, _, time) in found.items()}
        expected = {n: [data, time] for n, (data, mode, time) in expected.items() if mode[0] != "l"}
    assert found == expected


def test_every_kernel_writes_the_frozen_vectors(any_kernel):
    """With the geometry of release 1.0, which for all but small inputs is still the writer's."""
    assert len(VECTORS) == 76
    for vector in VECTORS:
        check_vector(**vector)


@pytest.mark.parametrize("code", [Code(4, 2), Code(10, 4), Code(10, 4, True)])
@pytest.mark.parametrize("size", [0, 1000, 17_000])
def test_a_small_set_of_release_1_repairs_to_its_own_bytes(code, size, tmp_path):
    data = make_input("random", size)
    old = encode_as_release_1(data, code)
    new = mojette_ecc.encode(data, code.needed, code.spare, systematic=code.systematic)
    assert len(new[0]) < len(old[0])
    assert new[0][16:24] != old[0][16:24], "two geometries must not share a set id"
    for number in range(code.spare, code.shards):
        (tmp_path / f"x.{number:02}.mjt").write_bytes(old[number])
    assert mojette_ecc.repair(tmp_path).status == "repaired"
    assert [path.read_bytes() for path in sorted(tmp_path.glob("*.mjt"))] == old
