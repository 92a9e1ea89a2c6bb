"""Encoding a tree again must never leave it less safe than it says."""

import io
import shutil
import threading

import pytest

from mojette_ecc import UsageError, decode_tree, encode_file, encode_tree, verify
from tests.damage import noise
from tests.snapshots import contents, snapshot


def test_adding_places_spreads_the_shards_over_them(tree, tmp_path):
    places = [tmp_path / name for name in "abc"]
    encode_tree(tree, places[0])
    assert encode_tree(tree, places).counts == {"encoded": 7}
    assert encode_tree(tree, places[::-1]).counts == {"unchanged": 7}
    shutil.rmtree(places[0])
    decode_tree(places, tmp_path / "out")
    assert snapshot(tmp_path / "out") == snapshot(tree)


def test_another_tree_is_noticed_in_any_place_and_under_the_same_name(tree, tmp_path):
    namesake = shutil.copytree(tree / "deep" / "er", tmp_path / "elsewhere" / "tree")
    encode_tree(tree, tmp_path / "a")
    encode_tree(namesake, tmp_path / "b")
    before = contents(tmp_path / "a")
    for places in ([tmp_path / "a"], [tmp_path / "b", tmp_path / "a"]):
        with pytest.raises(UsageError, match="another tree"):
            encode_tree(namesake, places)
    assert contents(tmp_path / "a") == before


def test_a_loose_set_in_a_subfolder_stops_the_first_run_before_it_starts(tree, tmp_path):
    encode_file(io.BytesIO(b"loose"), tmp_path / "p" / "deep", name="big.bin")
    before = contents(tmp_path / "p")
    with pytest.raises(UsageError, match="already exists"):
        encode_tree(tree, tmp_path / "p")
    assert contents(tmp_path / "p") == before


def test_nothing_is_pruned_when_a_renamed_file_could_not_be_written(tree, tmp_path):
    encode_tree(tree, tmp_path / "p")
    (tree / "deep" / "big.bin").rename(tree / "moved")
    resource = pytest.importorskip("resource", reason="Windows has no such limit")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        summary = encode_tree(tree, tmp_path / "p", prune=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [failure.path for failure in summary.failures] == ["moved"]
    assert verify(tmp_path / "p" / "deep", which="big.bin").status == "intact"


def test_two_runs_at_once_take_turns(tree, tmp_path):
    encode_tree(tree, tmp_path / "p")
    (tree / "a.txt").write_bytes(b"second")
    other = threading.Thread(target=encode_tree, args=(tree, tmp_path / "p"))

    def meddle(*_):
        if other.ident is None:
            (tree / "a.txt").write_bytes(b"the third")
            other.start()
            other.join(1)

    encode_tree(tree, tmp_path / "p", progress=meddle)
    other.join()
    assert decode_tree(tmp_path / "p", tmp_path / "out").status == "intact"
    assert (tmp_path / "out" / "a.txt").read_bytes() == b"the third"


def test_salvage_never_puts_zeros_over_a_file_that_is_there(tree, tmp_path):
    encode_tree(tree, tmp_path / "p")
    for path in (tmp_path / "p" / "deep").glob("big.bin.0[0-2].mjt"):
        path.unlink()
    assert decode_tree(tmp_path / "p", tree, force=True, salvage=True).status == "lost"
    assert (tree / "deep" / "big.bin").read_bytes() == noise(300_000)


def test_the_manifest_gives_mode_and_time_when_every_description_is_lost(tree, tmp_path):
    encode_tree(tree, tmp_path / "p")
    for path in (tmp_path / "p" / "deep").glob("big.bin.*"):
        path.write_bytes(bytes(4096) + path.read_bytes()[4096:-100])
    decode_tree(tmp_path / "p", tmp_path / "out")
    assert snapshot(tmp_path / "out") == snapshot(tree)


def test_a_forgotten_flag_or_place_or_an_empty_source_needs_force(tree, tmp_path):
    places = [tmp_path / name for name in "abc"]
    encode_tree(tree, places, 3, 3)
    with pytest.raises(UsageError, match="encoded with -k 3 -m 3"):
        encode_tree(tree, places)
    with pytest.raises(UsageError, match="over 3 places, not 2"):
        encode_tree(tree, places[:2], 3, 3)
    assert encode_tree(tree, places, force=True).counts == {"encoded": 7}
    tree.rename(tmp_path / "unmounted")
    tree.mkdir()
    with pytest.raises(UsageError, match="is empty"):
        encode_tree(tree, places, prune=True)
    assert (verify(places).counts, verify(places).notes) == ({"intact": 8}, ())
