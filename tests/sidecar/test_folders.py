"""A folder and its side-car."""

import os
import random
import shutil
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc import protect, repair, verify
from mojette_ecc.sidecar import survey
from mojette_ecc.sidecar.store.store import Store
from tests.damage import noise
from tests.sidecar import harm
from tests.sidecar.harm import put, rot, rotting
from tests.snapshots import contents, snapshot
from tests.systems import needs_any_name

pytestmark = pytest.mark.usefixtures("small_groups")


@pytest.fixture
def folder():
    rng = random.Random(0)
    for number in range(240):
        put(
            f"d/{number // 8}/{number}",
            noise(rng.choice([0, 90, 4096, 9000, 40_000, 60_000]), number),
        )
    put("d/big", noise(100_000)).chmod(0o751)
    assert protect("d").counts == {"protected": 241}
    assert len(groups()) > 2
    return files()


def files():
    return {name: about for name, about in snapshot("d").items() if about[0] is not False}


def groups():
    return {name for name in os.listdir("d.mjp") if name.startswith("group")}


def share():
    sizes = (sum(map(len, contents(each).values())) for each in ("d.mjp", "d"))
    return next(sizes) / next(sizes)


def edit_a_neighbour_of(name):
    groups = Store("d.mjp", True).read().groups
    (group,) = (group for group in groups if name in (entry.path for entry in group.entries))
    path = Path("d", min(group.entries, key=lambda entry: entry.size).path)
    put(path, b"edited" + path.read_bytes()[6:])


def read_by(action):
    seen = [0]
    action(progress=lambda done, total: seen.append(done))
    return max(seen)


@needs_any_name
def test_awkward_names_come_back_and_the_folder_is_not_touched(tree):
    (tree / "deep" / "er").chmod(0o750)
    before = snapshot(tree)
    assert protect(tree, redundancy=1).counts == {"protected": 7, "skipped": 3}
    assert snapshot(tree) == before
    shutil.rmtree(tree / "deep" / "er")
    (tree / "empty").unlink(), (tree / os.fsdecode(b"deep/caf\xe9")).unlink()
    assert repair(f"{tree}/").counts == {"intact": 4, "repaired": 3}
    after = snapshot(tree)
    assert {name for name in before if before[name][:2] != after[name][:2]} == set()


def test_any_one_deleted_file_or_small_folder_comes_back(folder):
    assert 0.09 < share() <= 0.1
    assert mojette_ecc.info("d")[0].too_large == 0
    for name in ("big", "3", "17"):
        (shutil.rmtree if name.isdigit() else os.unlink)(f"d/{name}")
        assert verify("d").status == "repairable"
        assert repair("d").status == "repaired"
        assert files() == folder


def test_rot_in_many_files_and_in_the_side_car_is_mended_in_place(folder):
    before = snapshot("d")
    for name in random.Random(1).sample([name for name in folder if folder[name][0]], 20):
        rot(f"d/{name}", -1)
    for name in os.listdir("d.mjp"):
        rot(f"d.mjp/{name}", 100)
    assert repair("d").status == "repaired"
    assert snapshot("d") == before
    assert verify("d").counts == {"intact": 241}


def test_no_file_of_the_side_car_is_needed(folder):
    for position in range(len(os.listdir("d.mjp"))):
        os.unlink(f"d.mjp/{sorted(os.listdir('d.mjp'))[position]}")
        assert verify("d").status == "repairable"
        assert (repair if position % 2 else protect)("d").failures == ()
        assert verify("d").status == "intact"


def test_an_update_reads_little_and_keeps_to_its_share(folder):
    before, total = snapshot("d.mjp"), sum(len(about[0]) for about in folder.values())
    assert read_by(lambda **how: protect("d", **how)) == 0
    assert snapshot("d.mjp") == before
    read = 0
    for turn in range(6):
        name = put(f"d/new{turn}" if turn % 2 else f"d/1/{8 + turn // 2}", noise(5000, turn + 999))
        read += read_by(lambda **how: protect("d", **how))
        assert share() <= 0.1
        os.unlink(name)
        assert repair("d").counts["repaired"] == 1
    assert 0 < read / 6 < total / 2
    assert len(groups()) < 8


def test_a_large_new_file_draws_in_enough_others_to_come_back(folder):
    right = put("d/video", noise(200_000, 7)).read_bytes()
    protect("d")
    assert share() <= 0.1
    os.unlink("d/video")
    repair("d")
    assert Path("d/video").read_bytes() == right


def test_renamed_files_are_recognised_and_cost_no_group(folder):
    before = groups()
    os.rename("d/big", "d/0/large"), os.rename("d/5", "d/five")
    assert (verify("d").status, verify("d").counts) == ("intact", {"intact": 232, "renamed": 9})
    assert repair("d").reports == ()
    assert protect("d").counts == {"renamed": 9, "unchanged": 232}
    assert (groups(), verify("d").counts) == (before, {"intact": 241})


def test_a_file_that_is_moved_and_rots_is_mended_where_it_is(folder):
    os.rename("d/big", "d/0/big")
    rot("d/0/big")
    protect("d", prune=True)
    assert repair("d").status == "repaired"
    assert files()["0/big"] == folder["big"]


def test_an_update_does_not_take_in_the_rot_of_a_neighbour(folder):
    rot("d/big", 77)
    edit_a_neighbour_of("big")
    for _ in range(2):
        assert [failure.path for failure in protect("d").failures] == ["big"]
    assert repair("d").counts["repaired"] == 1
    assert files()["big"] == folder["big"]
    assert protect("d").status == verify("d").status == "intact"
    assert share() <= 0.1


def test_a_missing_file_outlives_updates_until_it_is_pruned(folder):
    os.unlink("d/big")
    edit_a_neighbour_of("big")
    assert protect("d").counts["missing"] == 1
    assert repair("d").status == "repaired"
    assert files()["big"] == folder["big"]
    os.unlink("d/big")
    assert protect("d", prune=True).counts["pruned"] == 1
    assert verify("d").counts == {"intact": 240}
    assert share() <= 0.1


def test_the_rest_is_protected_anew_when_too_much_is_missing(folder):
    for number in range(12):
        shutil.rmtree(f"d/{number}")
    protect("d")
    os.unlink("d/big")
    assert repair("d").status == "lost"
    assert files()["big"] == folder["big"]


def test_nothing_is_pruned_when_no_file_is_left(folder):
    os.rename("d", "away")
    with pytest.raises(mojette_ecc.StorageError, match="--data"):
        verify("d.mjp")
    put("d/.DS_Store", b"x")
    assert "pruned nothing" in protect("d", prune=True).notes[0]
    assert verify("d.mjp", data="away").counts["intact"] == 241


def test_a_bare_mount_point_is_neither_pruned_nor_filled(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(survey, "is_mount", lambda path: path.endswith(os.path.normpath("/d/3")))
        protect("d")
    os.rename("d/3", "away"), os.mkdir("d/3")
    for _ in range(2):
        assert "pruned" not in protect("d", prune=True).counts
    assert "not mounted" in repair("d").failures[0].message
    assert os.listdir("d/3") == []


def test_exclusions_are_remembered_and_drop_nothing_without_prune(folder):
    put("d/x.tmp", b"scratch"), put("d/cache/y", b"cached")
    assert verify("d").counts["new"] == 2
    assert protect("d", exclude=["*.tmp", "cache/", "big"]).counts == {"unchanged": 241}
    assert verify("d").counts == {"intact": 241}
    assert protect("d", prune=True).counts == {"pruned": 1, "unchanged": 240}
    assert protect("d", exclude=[]).counts == {"protected": 3, "unchanged": 240}


def test_a_folder_that_cannot_be_listed_is_not_pruned(folder, monkeypatch):
    def listdir(path, real=os.listdir):
        if path.endswith(os.path.normpath("/d/3")):
            raise PermissionError(13, "Permission denied")
        return real(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "listdir", listdir)
        assert protect("d", prune=True).status == verify("d").status == "failed"
    assert verify("d").counts == {"intact": 241}


def test_repair_writes_through_no_link(folder):
    os.mkdir("outside"), put("victim", b"mine")
    shutil.rmtree("d/3"), os.symlink("../outside", "d/3")
    os.unlink("d/0/0"), os.symlink("../../victim", "d/0/0")
    assert repair("d").counts["failed"] == 9
    assert (os.listdir("outside"), Path("victim").read_bytes()) == ([], b"mine")


def test_two_names_of_one_file_are_mended_and_stay_one(folder):
    os.link("d/big", "d/twin")
    protect("d")
    with rotting("d/big") as content:
        harm.sectors(content, random.Random(0), 2)
        content += b"junk"
    assert repair("d").failures == ()
    assert files()["twin"] == folder["big"]
    assert os.path.samefile("d/big", "d/twin")


def test_one_file_can_be_chosen(folder):
    other = next(name for name in folder if len(folder[name][0]) == 90)
    os.unlink("d/big"), os.unlink(f"d/{other}")
    assert repair("d", which="big").counts == {"repaired": 1}
    assert not os.path.exists(f"d/{other}")
    with pytest.raises(mojette_ecc.UsageError, match="does not protect"):
        verify("d", which="typo")


def test_an_empty_folder_can_be_protected_and_grow():
    os.mkdir("d")
    assert protect("d").status == verify("d").status == "intact"
    put("d/a", b"alpha")
    protect("d")
    os.unlink("d/a")
    assert repair("d").status == "repaired"


def test_small_files_keep_to_the_share_with_an_index_that_can_lose_two_shards():
    rng = random.Random(0)
    for number in range(640):
        path = put(f"d/{number}.txt", noise(1700 + rng.randrange(50), number))
        os.utime(path, ns=(0, 10**18 + rng.randrange(10**15)))
    assert protect("d", redundancy=0.03).notes == ()
    assert share() <= 0.03
    shards = sorted(Path("d.mjp").glob("index.*"))
    assert len(shards) == 10
    shards[0].unlink(), shards[5].unlink(), os.unlink("d/7.txt")
    assert repair("d").status == "repaired"
