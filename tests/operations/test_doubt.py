"""No restorable version is replaced or deleted on doubtful evidence."""

import io
import json
import os
import shutil
from pathlib import Path

import pytest

from mojette_ecc import encode_file, encode_tree, forget, info, repair, verify
from tests.damage import noise
from tests.operations.conftest import PLACES
from tests.snapshots import contents
from tests.systems import needs_modes


def only(*kinds):
    return pytest.mark.parametrize("desk", kinds, indirect=True)


trees = only("plain", "packed")


@only("plain")
@pytest.mark.parametrize(
    "cause", ["lost place", pytest.param("chmod", marks=needs_modes), "packing"]
)
def test_rot_that_a_run_reads_does_not_replace_the_good_set(desk, cause):
    desk.rot()
    if cause == "lost place":
        desk.empty("B")
    os.chmod("src/a", 0o600 if cause == "chmod" else os.stat("src/a").st_mode)
    code, _, err = desk.encode(*["--pack"] * (cause == "packing"))
    assert (code, "a differs from its stored version" in err) == (4, True)
    assert desk.current(places=["B", "C"]) == desk.a
    assert verify(PLACES).status == "intact"


def test_check_names_a_rotten_source_and_mends_the_shards_from_shards(desk):
    desk.rot()
    desk.empty("B")
    code, _, err = desk.encode("--check")
    assert (code, "a differs" in err) == (4, True)
    assert desk.current(places=["B", "C"]) == desk.a


@trees
def test_rot_is_named_even_when_no_shard_is_left_to_compare_with(desk):
    desk.rot()
    for path in Path().glob("[ABC]/**/*.0?.mjt"):
        if "manifest" not in path.name:
            path.unlink()
    assert "a differs" in desk.encode()[2]
    assert (verify(PLACES).status, desk.current("sub/b")) == ("lost", noise(3000, 2))


@pytest.mark.parametrize("tail", [b"", b"longer"])
def test_other_bytes_under_the_same_time_keep_the_old_version_until_it_is_forgotten(desk, tail):
    new = desk.rot(tail=tail)
    assert desk.encode(*["--force"] * (not tail or not desk.is_tree))[0] == 0
    desk.encode(*["--prune"] * desk.is_tree)
    assert (desk.current(), desk.current(kept=True)) == (new, desk.a)
    assert json.loads(desk.run("info", *PLACES, "--json")[1])["kept"] == 1
    for place in PLACES:
        desk.empty(place)
        assert desk.run("repair", *PLACES)[0] == 0
    assert desk.current(kept=True) == desk.a

    before = desk.stored()
    assert (forget(PLACES, dry_run=True).counts, desk.stored()) == ({"forgotten": 1}, before)
    assert desk.run("forget", *PLACES)[:2] == (0, "Forgot 1 version.\n")
    assert (info(PLACES, kept=True), verify(PLACES).notes, desk.current()) == ([], (), new)


def test_a_kept_version_is_not_forgotten_while_the_current_one_is_short(desk):
    desk.rot()
    desk.encode("--force")
    for path in Path("A").glob("**/*.mjt"):
        path.unlink()
    assert forget(PLACES).status == "failed"
    assert desk.current(kept=True) == desk.a


def test_an_edit_or_an_idle_force_keeps_nothing(desk):
    count = sum(map(len, desk.stored()))
    desk.write("a", b"edited")
    desk.update()
    desk.encode("--force")
    assert (info(PLACES, kept=True), sum(map(len, desk.stored()))) == ([], count)


def test_force_with_another_code_still_tells_rot_from_the_same_bytes(tmp_path, no_sync):
    path = tmp_path / "f"
    path.write_bytes(data := noise(700_000))
    encode_file(path, tmp_path / "s", stripe_size=1 << 18)
    encode_file(path, tmp_path / "s", 2, 1, force=True)
    assert info(tmp_path / "s", kept=True) == []
    status = path.stat()
    path.write_bytes(data[:-1] + b"?")
    os.utime(path, ns=(0, status.st_mtime_ns))
    encode_file(path, tmp_path / "s", force=True)
    assert [each.needed for each in info(tmp_path / "s", kept=True)] == [2]


@trees
@pytest.mark.parametrize("litter_was_there", [False, True])
def test_a_wiped_source_is_never_pruned(desk, litter_was_there):
    os.symlink("a", "src/link")
    if litter_was_there:
        desk.write(".DS_Store", b"old")
    desk.encode()
    before = {name: data for name, data in contents("src").items() if name != ".DS_Store"}
    shutil.rmtree("src")
    os.mkdir("src")
    Path("src/.DS_Store").write_bytes(b"written anew")
    assert "no earlier file is left" in desk.encode("--prune")[2]
    assert "by accident" in desk.encode("--prune")[2]
    assert desk.restored(kept=True) == before
    assert forget(PLACES).counts == {"forgotten": 2}
    assert desk.restored(kept=True) == {}


@trees
def test_a_folder_that_is_no_longer_a_mount_point_is_never_pruned(desk, mounts):
    mounts.add("src/sub")
    desk.encode()
    mounts.clear()
    os.rename("src/sub", "away")
    os.mkdir("src/sub")
    assert "sub is no longer a mount point" in desk.encode("--prune")[2]
    desk.encode("--prune", "--force")
    assert desk.restored(kept=True) == {"sub/b": noise(3000, 2)}
    os.rmdir("src/sub")
    os.rename("away", "src/sub")
    assert encode_tree("src", PLACES).counts == {"unchanged": 2}


@trees
@pytest.mark.parametrize("rotten", [False, True])
def test_a_moved_file_is_pruned_only_if_it_arrived_unharmed(desk, rotten):
    os.rename("src/a", "src/moved")
    os.rename("src/sub", "src/other")
    if rotten:
        desk.rot("moved")
        desk.write("other/b", noise(3000, 2))
    desk.encode("--prune")
    assert desk.restored(kept=True) == ({"a": desk.a} if rotten else {})


@trees
def test_files_that_left_can_be_restored_until_they_are_pruned(desk):
    os.unlink("src/sub/b")
    desk.encode()
    assert (desk.restored(), desk.restored(kept=True)) == ({"a": desk.a}, {"sub/b": noise(3000, 2)})
    assert desk.restored(kept=True, only="sub") == {"sub/b": noise(3000, 2)}
    desk.encode("--prune")
    assert desk.restored(kept=True) == {}


@trees
def test_encode_says_when_fewer_places_no_longer_hold_a_file_that_has_left(desk):
    os.unlink("src/sub/b")
    assert desk.encode(places="ABCDEF")[0] == 0
    code, _, err = desk.encode("--force")
    assert (code, "too little is here to restore a kept version of sub/b" in err) == (0, True)


@trees
def test_several_kept_versions_of_one_file_all_come_back(desk):
    versions = {desk.a, desk.rot(tail=b"1")}
    desk.encode()
    desk.rot(tail=b"2")
    desk.encode()
    assert set(desk.restored(kept=True).values()) == versions
    assert {desk.current(each.set_id, kept=True) for each in info(PLACES, kept=True)} == versions


@pytest.mark.parametrize(("piped", "kept"), [(0, 1), (400, 1), (900, 0), (2000, 0)])
def test_a_pipe_that_gives_far_less_than_before_keeps_the_old_set(piped, kept, tmp_path, no_sync):
    for size in (1000, piped, piped):
        encode_file(io.BytesIO(bytes(size)), tmp_path, name="x", force=True)
    assert [each.size for each in info(tmp_path)] == [piped]
    assert [each.size for each in info(tmp_path, kept=True)] == [1000] * kept


def test_salvage_goes_beside_a_file_that_is_there(desk):
    for path in Path().glob("[AB]/**/*.0?.mjt"):
        path.unlink()
    output = "src" if desk.is_tree else "src/a"
    for _ in range(2):
        assert desk.run("decode", *PLACES, "-o", output, "--salvage", "--force")[0] == 3
    assert Path("src/a").read_bytes() == desk.a
    assert sorted(path.name for path in Path("src").glob("a.*")) == ["a.salvaged", "a.salvaged-2"]


@only("loose", "plain")
@pytest.mark.parametrize("victim", [b"a letter", b"", "a shard's size", None])
def test_repair_never_writes_through_a_link_to_something_else(desk, victim):
    link = Path("B/a.01.mjt")
    right = link.read_bytes()
    os.mkdir("outside")
    if victim is not None:
        Path("outside/file").write_bytes(noise(len(right)) if isinstance(victim, str) else victim)
    link.unlink()
    link.symlink_to("../outside/file")
    before = contents("outside")
    assert repair(PLACES).status == "repaired"
    assert (contents("outside"), link.read_bytes()) == (before, right)


@only("plain")
def test_a_forced_loose_set_does_not_destroy_a_trees_file(desk):
    encode_file(io.BytesIO(bytes(9000)), PLACES, name="a", force=True)
    assert desk.current() == desk.a


@trees
def test_a_new_manifest_keeps_what_only_the_places_have(desk):
    os.unlink("src/a")
    for path in Path().glob("[ABC]/mojette-manifest*"):
        path.unlink()
    assert desk.encode()[0] == 2
    assert desk.encode("--force", "--prune")[0] == 0
    assert desk.restored(kept=True) == {"a": desk.a}


@trees
@pytest.mark.parametrize("rotten", [False, True])
@pytest.mark.parametrize("long_run", [False, True])
def test_a_rotated_file_keeps_its_old_version_only_if_it_arrived_harmed(
    desk, rotten, long_run, monkeypatch
):
    if long_run:
        monkeypatch.setattr("mojette_ecc.operations.encode.run.CHECKPOINT_BYTES", 1)
        monkeypatch.setattr("mojette_ecc.operations.batches.BATCH_FILES", 1)
    os.rename("src/a", "src/a.1")
    if rotten:
        desk.rot("a.1")
    desk.write("a", b"a new log" * 5000)
    assert ("kept another version of a " in desk.encode()[2]) == rotten
    assert desk.restored(kept=True) == ({"a": desk.a} if rotten else {})


@trees
def test_a_file_that_left_by_accident_is_not_lost_to_a_new_one_of_its_name(desk):
    shutil.rmtree("src")
    os.mkdir("src")
    desk.write(".DS_Store", b"")
    desk.encode("--prune")
    desk.write("a", b"another")
    desk.encode()
    assert desk.current(kept=True) == desk.a


@trees
def test_a_kept_file_and_a_kept_folder_of_one_name_both_come_back(desk):
    os.unlink("src/a")
    os.mkdir("src/a")
    desk.write("a/x", b"inner")
    desk.encode()
    shutil.rmtree("src/a")
    desk.encode()
    assert sorted(desk.restored(kept=True).values()) == sorted([desk.a, b"inner"])


def test_encode_alone_carries_a_kept_version_across_new_disks(desk):
    desk.rot()
    desk.encode("--force")
    for place in PLACES:
        desk.empty(place)
        assert desk.update()[0] == 0
    assert desk.current(kept=True) == desk.a
