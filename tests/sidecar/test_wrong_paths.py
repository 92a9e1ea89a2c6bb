"""A path that names the wrong thing gets a message that says what to give instead."""

import os
from functools import partial
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc import protect, repair, verify
from tests.damage import noise
from tests.sidecar.harm import put, rot
from tests.systems import not_on_windows


@pytest.mark.parametrize("verb", ["verify", "repair", "info"])
def test_a_path_with_no_side_car_is_told_where_to_look(mojette, verb):
    put("d/sub/a", b"alpha"), put("f", b"data")
    protect("d")
    for path, says in (
        ("f", "f has no side-car"),
        ("d/sub/a", "d/sub/a lies in d, which has a side-car"),
    ):
        code, _, err = mojette(verb, path)
        assert (code, says in err) == (3, True)


def test_side_cars_that_lie_among_shards_do_not_go_unmentioned(mojette):
    mojette("encode", put("f", b"data"), "-o", "disk")
    protect("f", "disk")
    code, _, err = mojette("verify", "disk")
    assert (code, "f.mjp" in err) == (0, True)


def test_a_single_file_that_was_renamed_is_pointed_out():
    protect(put("f", noise(50_000)))
    put("same size", noise(50_000, 1))
    os.rename("f", "g")
    rot("g")
    note = verify("f").reports[0].notes[0]
    assert note == "g has its size and time. If it has moved, say where with --data."
    assert repair("f.mjp", data="g").status == "repaired"


def test_a_link_in_the_place_of_a_file_is_named_by_verify():
    put("d/a", b"alpha")
    protect("d")
    os.unlink("d/a"), os.symlink("nowhere", "d/a")
    assert "Move that away" in verify("d").reports[0].notes[0]
    assert "Move that away" in repair("d").failures[0].message


def test_protect_says_what_is_odd_about_its_paths(mojette):
    protect(put("f", b"data"))
    assert "f.mjp is itself a side-car" in mojette("protect", "f.mjp")[2]
    code, _, err = mojette("protect", "f", "-o", put("g", b"mine"))
    assert (code, "-o takes a folder" in err, Path("g").read_bytes()) == (4, True, b"mine")


@not_on_windows("Wine refuses so long a name sooner, when it is only looked up")
def test_a_side_car_that_cannot_be_written_is_named_where_it_would_be(mojette):
    code, _, err = mojette("protect", put("n" * 254, b"data"))
    assert (code, "cannot write nnn" in err, len(os.listdir())) == (4, True, 1)


@pytest.mark.parametrize("path", ["d", "d/f"])
def test_a_side_car_is_never_read_as_shards(path):
    put("d/f", noise(3000))
    protect(path)
    for call in (
        partial(mojette_ecc.decode_file, output="out"),
        partial(mojette_ecc.decode_tree, output="out"),
        mojette_ecc.open,
    ):
        with pytest.raises(mojette_ecc.UsageError, match=r"is a side-car.*mojette repair"):
            call(f"{path}.mjp")
    mojette_ecc.encode_file("d/f", "shards")
    report = mojette_ecc.decode_file([f"{path}.mjp", "shards"], "out")
    assert Path("out").read_bytes() == noise(3000)
    assert f"{path}.mjp is a side-car, and holds no shards" in report.notes
