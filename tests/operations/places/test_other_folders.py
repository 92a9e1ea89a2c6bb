"""Folders that are no places are left as they are."""

import io
import os
from pathlib import Path

import mojette_ecc
from mojette_ecc import encode_tree
from tests.operations.test_doubt import trees
from tests.snapshots import contents


def test_repair_puts_no_shards_in_a_folder_of_plain_files(mojette, no_sync):
    mojette_ecc.encode_file(io.BytesIO(b"data"), "shards", name="f")
    os.mkdir("docs")
    Path("docs/letter").write_bytes(b"Dear")
    assert mojette("repair", "shards", "docs")[0] == 0
    assert contents("docs") == {"letter": b"Dear"}


@trees
def test_repair_of_everything_in_sight_moves_nothing_into_other_folders(desk):
    for name in ("docs", "empty", "void"):
        os.mkdir(name)
    Path("docs/letter").write_text("dear")
    before = desk.stored(), contents("src"), contents("docs")
    for verb in ("verify", "repair"):
        assert desk.run(verb, *os.listdir(), "A/mojette-manifest.00.mjt")[0] == 0
    assert (desk.stored(), contents("src"), contents("docs")) == before


def test_packing_removes_no_folder_but_those_that_it_emptied(tmp_path, no_sync):
    (tmp_path / "src" / "empty").mkdir(parents=True)
    (tmp_path / "src" / "f").write_text("data")
    for pack in (False, True):
        encode_tree(tmp_path / "src", tmp_path, pack=pack)
    assert (tmp_path / "src" / "empty").is_dir()
