"""A tree and a side-car made on Linux, of names that Windows and exFAT cannot hold.

The tree has version 3 of the manifest. Never write these files again.
"""

import os
import shutil
from pathlib import Path

import pytest

import mojette_ecc
from tests.damage import noise
from tests.exfat import Exfat
from tests.snapshots import contents

HERE = Path(__file__).parent / "tree3"
NAMES = ["A", "a", "Docs/x", "docs/x", "a:b", "q?", "CON", "dot.", "why?/x", "..\\x", "caf\udce9"]
FILES = {name: noise(300, seed) for seed, name in enumerate(NAMES)}
PLAIN = {"plain": noise(60_000)}


@pytest.fixture(params=["this disk", "exfat"], autouse=True)
def disk(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE, tmp_path / "here"))
    if request.param == "exfat":
        Exfat(monkeypatch, ".")


def test_the_tree_survives_a_new_disk_and_every_file_is_restored():
    shutil.rmtree("a")
    os.mkdir("a")
    assert mojette_ecc.repair(["a", "b"]).status == "repaired"
    assert contents("a") == contents(HERE / "a")
    assert mojette_ecc.decode_tree("a", "out", force=True).counts == {"restored": len(FILES)}
    assert sorted(contents("out").values()) == sorted(FILES.values())
    for name, content in FILES.items():
        with mojette_ecc.open(["a", "b"], name) as file:
            assert file.read() == content


def test_the_side_car_brings_back_every_file():
    os.mkdir("d")
    Path("d/plain").write_bytes(PLAIN["plain"])
    assert mojette_ecc.repair("d").status == "repaired"
    assert sorted(contents("d").values()) == sorted((FILES | PLAIN).values())
    assert mojette_ecc.verify("d").status == "intact"
    assert sorted(os.listdir()) == ["a", "b", "d", "d.mjp"]
