"""Patterns that leave files out of a tree."""

import os

import pytest

from mojette_ecc import encode_tree
from mojette_ecc.changes.patterns import Patterns
from tests.operations.conftest import PLACES
from tests.operations.test_doubt import trees


@trees
def test_an_excluded_folder_is_not_read_and_does_not_block_pruning(desk, monkeypatch):
    os.mkdir("src/lost+found")
    os.unlink("src/a")
    listdir = os.listdir
    monkeypatch.setattr(os, "listdir", lambda p: listdir(str(p).replace("lost+found", "nowhere")))
    assert desk.encode("--prune")[0] == 4
    summary = encode_tree("src", PLACES, prune=True, exclude="lost+found")
    assert summary.counts == {"excluded": 1, "pruned": 1, "unchanged": 1}


@pytest.mark.parametrize(
    ("pattern", "matches"),
    [
        ("*.tmp", ["a.tmp", "x/b.tmp"]),
        ("/a.tmp", ["a.tmp"]),
        ("./x/*", ["x/b.tmp", "x/y/"]),
        ("y/", ["x/y/"]),
        ("y", ["x/y/", "y"]),
        ("x/**", ["x/b.tmp", "x/y/", "x/y/z"]),
        ("x/**/z", ["x/y/z"]),
        (["*.tmp", "!b.*"], ["a.tmp"]),
        (["!b.*", "*.tmp"], ["a.tmp", "x/b.tmp"]),
    ],
)
def test_patterns_read_as_in_gitignore(pattern, matches):
    paths = ["a.tmp", "x/", "x/b.tmp", "x/y/", "x/y/z", "y"]
    rules = Patterns(pattern)
    assert [p for p in paths if rules.match(p.strip("/").split("/"), p.endswith("/"))] == matches
