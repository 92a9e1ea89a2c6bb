import io
import json
import os
import shutil

import pytest

import mojette_ecc
from mojette_ecc import RestoreError, UsageError, decode_tree, encode_tree, repair, verify
from tests.snapshots import contents, snapshot
from tests.systems import WINDOWS


@pytest.fixture
def places(tree, tmp_path):
    places = [tmp_path / f"place{number}" for number in range(3)]
    assert encode_tree(tree, places).counts == {"encoded": 7}
    return places


def everywhere(places, pattern):
    return [path for place in places for path in place.glob(pattern)]


def test_a_tree_comes_back_identical_with_a_place_gone_and_repair_refills_it(
    tree, places, tmp_path
):
    whole = [contents(place) for place in places]
    shutil.rmtree(places[1])
    assert decode_tree(places, tmp_path / "out").counts == {"restored": 7}
    assert snapshot(tmp_path / "out") == snapshot(tree)
    assert (verify(places).status, repair(places).status) == ("repairable", "failed")
    assert not places[1].exists()
    places[1].mkdir()
    assert repair(places[::-1]).counts == {"repaired": 8}
    assert [contents(place) for place in places] == whole
    assert (verify(places).status, verify(places).notes) == ("intact", ())


def test_only_the_paths_asked_for(tree, places, tmp_path):
    single = "empty" if WINDOWS else "link"
    decode_tree(places, tmp_path / "out", only=["deep/er/", f"./{single}"])
    assert snapshot(tmp_path / "out") == {
        name: about
        for name, about in snapshot(tree).items()
        if name in (".", "deep", single) or name.startswith("deep/er")
    }
    with pytest.raises(UsageError, match="the tree has no deep/nothing"):
        decode_tree(places, tmp_path / "other", only="deep/nothing")
    assert not (tmp_path / "other").exists()
    with mojette_ecc.open(places, "deep/big.bin") as file:
        assert file.read() == (tree / "deep/big.bin").read_bytes()
    assert [each.name for each in mojette_ecc.info(places, which="a.txt")] == ["a.txt"]


def test_an_existing_output_is_refused_before_any_work(places, tmp_path):
    (tmp_path / "out" / "deep").mkdir(parents=True)
    (tmp_path / "out" / "deep" / "big.bin").write_bytes(b"mine")
    with pytest.raises(UsageError, match="already exists"):
        decode_tree(places, tmp_path / "out")
    assert contents(tmp_path / "out") == {"deep/big.bin": b"mine"}


def test_a_file_whose_shards_are_all_gone_is_noticed_and_the_rest_restored(places, tmp_path):
    for path in everywhere(places, "a.txt.0?.mjt"):
        path.unlink()
    for summary in (verify(places), decode_tree(places, tmp_path / "out")):
        assert summary.status == "lost"
        assert [(each.path, each.kind) for each in summary.failures] == [("a.txt", "lost")]
    assert summary.counts == {"lost": 1, "restored": 6}


def test_encoding_again_does_only_what_changed(tree, places, tmp_path):
    before = [snapshot(place / "deep") for place in places]
    assert encode_tree(tree, places).counts == {"unchanged": 7}
    (tree / "a.txt").write_bytes(b"changed")
    (tree / "new").write_bytes(b"new")
    (tree / "empty").unlink()
    (tree / "empty").mkdir()
    assert encode_tree(tree, places).counts == {"encoded": 2, "unchanged": 5}
    assert [snapshot(place / "deep") for place in places] == before
    assert len(everywhere(places, "empty.*.mjt")) == 6
    decode_tree(places, tmp_path / "out")
    assert snapshot(tmp_path / "out") == snapshot(tree)

    assert encode_tree(tree, places, prune=True).counts == {"pruned": 1, "unchanged": 7}
    assert everywhere(places, "empty.*.mjt") == []
    assert verify(places).counts == {"intact": 8}


def test_an_interrupted_first_run_is_finished_without_redoing_it(tree, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            "mojette_ecc.repository.tree.tree.Tree.commit",
            lambda *_, **__: (_ for _ in ()).throw(KeyboardInterrupt),
        )
        encode_tree(tree, tmp_path / "p")
    with pytest.raises(RestoreError, match="did not finish"):
        verify(tmp_path / "p")
    assert encode_tree(tree, tmp_path / "p").counts == {"unchanged": 7}
    assert verify(tmp_path / "p").status == "intact"


def test_what_cannot_be_read_is_reported_and_keeps_its_earlier_version(
    tree, places, tmp_path, monkeypatch
):
    before = contents(tree)
    (tree / "a.txt").write_bytes(b"changed")
    (tree / "new").write_bytes(b"new")
    os.mkfifo(tree / "pipe")

    def denied(real):
        def call(path, *rest):
            if os.fspath(path).endswith(("tree/a.txt", "tree/deep")):
                raise PermissionError(13, "Permission denied")
            return real(path, *rest)

        return call

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", denied(os.open))
        patch.setattr(os, "listdir", denied(os.listdir))
        summary = encode_tree(tree, places, prune=True)
    assert sorted(failure.path for failure in summary.failures) == ["a.txt", "deep"]
    assert (summary.status, summary.notes) == (
        "failed",
        ("skipped pipe: not a file, folder or link",),
    )
    assert "did not finish" in decode_tree(places, tmp_path / "out").notes[0]
    assert contents(tmp_path / "out") == {**before, "new": b"new"}


def test_another_tree_or_a_loose_set_is_not_replaced_without_force(tree, places, tmp_path):
    (tmp_path / "other").mkdir()
    with pytest.raises(UsageError, match=r"another tree, .*[/\\]tree"):
        encode_tree(tmp_path / "other", places)
    mojette_ecc.encode_file(io.BytesIO(b"loose"), places, name="new")
    assert "not checked" in verify(places).notes[0]
    (tree / "new").write_bytes(b"in the tree")
    assert encode_tree(tree, places).failures[0].kind == "usage"
    with mojette_ecc.open(places, "new") as file:
        assert file.read() == b"loose"


def test_a_first_encode_is_refused_where_a_loose_set_is_in_its_way(tree, tmp_path):
    mojette_ecc.encode_file(io.BytesIO(b"loose"), tmp_path / "p", name="a.txt")
    with pytest.raises(UsageError, match="already exists"):
        encode_tree(tree, tmp_path / "p")
    assert len(os.listdir(tmp_path / "p")) == 6


def test_a_place_inside_the_tree_is_left_out(tree):
    assert encode_tree(tree, tree / "shards").counts == {"encoded": 7, "skipped": 1}


def test_an_older_version_of_a_file_is_never_passed_off(tree, places, tmp_path):
    old = {path: path.read_bytes() for path in everywhere(places, "a.txt.0?.mjt")}
    (tree / "a.txt").write_bytes(b"newer")
    encode_tree(tree, places)
    for path, content in old.items():
        path.write_bytes(content)
    assert "another version" in decode_tree(places, tmp_path / "out").failures[0].message
    assert not (tmp_path / "out" / "a.txt").exists()


def test_a_place_that_missed_an_update_is_brought_up_to_date(tree, places, tmp_path):
    shutil.copytree(places[0], tmp_path / "stale")
    (tree / "a.txt").write_bytes(b"newer")
    encode_tree(tree, places)
    shutil.rmtree(places[0])
    (tmp_path / "stale").rename(places[0])
    decode_tree(places, tmp_path / "out")
    assert snapshot(tmp_path / "out") == snapshot(tree)
    assert repair(places).counts == {"intact": 6, "repaired": 2}
    assert verify(places).status == "intact"


def test_renamed_shards_are_found_in_a_tree(tree, places, tmp_path):
    for number, path in enumerate(everywhere(places, "deep/big.bin.*")):
        path.rename(path.with_name(f"found{number}"))
    decode_tree(places, tmp_path / "out")
    assert snapshot(tmp_path / "out") == snapshot(tree)


def test_files_are_salvaged_when_the_manifest_is_lost(tree, places, tmp_path):
    for path in everywhere(places, "mojette-manifest.0?.mjt"):
        path.unlink()
    with pytest.raises(RestoreError, match="manifest is lost"):
        verify(places)
    with pytest.raises(RestoreError, match="manifest is lost"):
        decode_tree(places, tmp_path / "out")
    assert decode_tree(places, tmp_path / "out", salvage=True).counts == {"lost": 1, "restored": 7}
    assert (tmp_path / "out/deep/big.bin").read_bytes() == (tree / "deep/big.bin").read_bytes()


def forge_manifest(place, *entries, version=1):
    lines = [{"mojette_tree": version, "name": "../out"}, *entries]
    text = "".join(json.dumps(line) + "\n" for line in lines)
    with (place / "mojette-manifest.00.mjt").open("wb") as sink:
        mojette_ecc.encode_stream(io.BytesIO(text.encode()), [sink], 1, 0)


@pytest.mark.parametrize("force", [False, True])
def test_no_entry_or_link_makes_a_write_land_outside(force, tmp_path):
    place, outside, out = tmp_path / "place", tmp_path / "outside", tmp_path / "out"
    outside.mkdir()
    (outside / "victim").write_bytes(b"safe")
    before = snapshot(outside)
    for folder in (place, place / "link", place / "there"):
        set_id = mojette_ecc.encode_file(io.BytesIO(b"evil"), folder, 1, 0, name="victim").set_id
    file = {"kind": "file", "set_id": set_id}
    forge_manifest(
        place,
        {"path": "../outside/victim", **file},
        {"path": f"{outside}/victim", **file},
        {"path": "..", "kind": "folder", "mode": 0, "mtime_ns": 0},
        {"path": "link", "kind": "link", "target": str(outside)},
        {"path": "link/victim", **file},
        {"path": "hop", "kind": "link", "target": str(outside)},
        {"path": "hop/victim", "kind": "link", "target": "x"},
        {"path": "there", "kind": "folder", "mode": 0o700, "mtime_ns": 0},
        {"path": "there/victim", **file},
        {"path": "victim", **file},
    )
    out.mkdir()
    manifest = mojette_ecc.info(place / "mojette-manifest.00.mjt")[0]
    (out / f".mojette-restoring-{manifest.set_id}").touch()
    (out / "there").symlink_to(outside)
    (out / "victim").symlink_to(outside / "victim")
    assert decode_tree(place, out, force=force).status == "lost"
    assert snapshot(outside) == before
    assert sorted(os.listdir(tmp_path)) == ["out", "outside", "place"]


@pytest.mark.parametrize(
    ("entry", "version", "cause"),
    [
        ({"path": "a", "kind": "file"}, 4, "version 4"),
        ({"path": 5, "kind": "file"}, 1, "not valid"),
        ({"path": "a", "kind": "device"}, 1, "not valid"),
        ({"path": "a", "kind": "file", "size": "big"}, 1, "not valid"),
        ({"path": "a\ud800", "kind": "folder"}, 1, "not valid"),
        ([], 1, "not valid"),
    ],
)
def test_a_bad_manifest_is_refused_with_the_cause(entry, version, cause, tmp_path):
    forge_manifest(tmp_path, entry, version=version)
    with pytest.raises(RestoreError, match=cause):
        decode_tree(tmp_path, tmp_path / "out")
