"""A file is known by its content, whatever it is called now."""

import os
import shutil
from pathlib import Path

import pytest

from mojette_ecc import protect, repair, verify
from tests.damage import noise
from tests.sidecar.harm import killed, put, rot
from tests.snapshots import contents

COUNT = 12


def photo(number):
    """Some share their size, and some do not."""
    return noise(20_000 + 100 * (number % 3), number)


@pytest.fixture(autouse=True)
def album():
    for number in range(COUNT):
        put(f"d/a/{number}.jpg", photo(number))
    put("d/note", b"a note")
    protect("d", redundancy=0.5)


def shift(numbers, step):
    for number in numbers:
        os.rename(f"d/a/{number}.jpg", f"d/a/{number + step}.jpg")


def swap(a, b):
    os.rename(a, "aside"), os.rename(b, a), os.rename("aside", b)


def settles():
    """Protect records the names, and nothing is amiss afterwards."""
    before = contents("d")
    assert protect("d").failures == ()
    assert verify("d").counts == {"intact": len(before)}
    return contents("d") == before


@pytest.mark.parametrize("spilling", [False, True])
def test_a_deleted_file_comes_back_beside_the_one_that_took_its_number(spilling, request):
    if spilling:
        request.getfixturevalue("little_memory")
    os.unlink("d/a/3.jpg"), shift(range(4, COUNT), -1)
    before = contents("d")
    assert repair("d").counts == {"intact": 4, "renamed": 8, "repaired": 1}
    assert contents("d") == {**before, "a/3.mojette-restored.jpg": photo(3)}
    assert settles()


@pytest.mark.parametrize("prune", [False, True])
def test_protect_keeps_a_file_whose_name_was_taken_until_it_is_pruned(prune):
    os.unlink("d/a/3.jpg"), shift(range(4, COUNT), -1)
    fate = "pruned" if prune else "missing"
    assert protect("d", prune=prune).counts == {fate: 1, "renamed": 8, "unchanged": 4}
    assert repair("d").failures == ()
    assert (photo(3) in contents("d").values()) is not prune
    assert settles()


@pytest.mark.parametrize("damaged", [(), (4,), (7, 8), (COUNT,)])
def test_files_that_made_room_for_a_new_one_are_mended_under_their_new_numbers(damaged):
    shift(reversed(range(3, COUNT)), 1), put("d/a/3.jpg", photo(99))
    right = contents("d")
    for number in damaged:
        rot(f"d/a/{number}.jpg", 5000)
    assert len(protect("d", dry_run=True, prune=True).failures) == len(damaged)
    counts = repair("d").counts
    assert (counts["new"], counts["renamed"]) == (1, 9 - len(damaged))
    assert contents("d") == right
    assert settles()


@pytest.mark.parametrize("other", [1, 3])
@pytest.mark.parametrize("damaged", [0, 1, 2])
def test_swapped_files_stay_swapped(other, damaged):
    swap(*(paths := ("d/a/0.jpg", f"d/a/{other}.jpg")))
    right = contents("d")
    for path in paths[:damaged]:
        rot(path, 5000)
    assert len(protect("d", prune=True).failures) == damaged
    assert repair("d").counts.get("repaired", 0) == damaged
    assert contents("d") == right
    assert settles()


@pytest.mark.parametrize(("old", "new"), [("caf\xe9", "cafe\u0301"), ("Note.TXT", "note.txt")])
def test_a_small_file_is_mended_under_another_spelling_of_its_name(old, new):
    put(f"d/{old}", b"too small to be known by its sectors")
    protect("d")
    os.rename(f"d/{old}", f"d/{new}")
    right = contents("d")
    rot(f"d/{new}")
    assert repair("d").counts["repaired"] == 1
    assert contents("d") == right


@pytest.mark.parametrize("new", ["d/z/Copy", "d/z/another name"])
def test_a_renamed_file_is_not_taken_for_its_copy_that_was_deleted(new):
    os.mkdir("d/z"), shutil.copy2("d/a/3.jpg", "d/z/copy")
    protect("d")
    os.rename("d/z/copy", new)
    right = contents("d")
    os.unlink("d/a/3.jpg")
    assert repair("d").counts["repaired"] == 1
    assert contents("d") == right


def test_a_small_file_that_only_looks_like_a_missing_one_is_neither_taken_in_nor_written_over():
    os.rename("d/note", "d/other"), rot("d/other")
    before = contents("d")
    assert "looks like" in protect("d", prune=True).failures[0].message
    assert repair("d").status == "repaired"
    assert contents("d") == {**before, "note": b"a note"}


def test_files_that_share_only_blanks_are_not_taken_for_each_other():
    status = put("d/one.img", bytes(40_000) + b"one").stat()
    protect("d")
    os.unlink("d/one.img")
    os.utime(put("d/two.img", bytes(40_000) + b"two"), ns=(0, status.st_mtime_ns))
    repair("d")
    assert [Path(f"d/{name}.img").read_bytes()[-3:] for name in ("one", "two")] == [b"one", b"two"]


@pytest.mark.parametrize("protected_between", [False, True])
def test_a_missing_file_follows_its_folder(protected_between):
    os.mkdir("d/2020"), os.rename("d/a", "d/2020/trip")
    right = contents("d")
    os.unlink("d/2020/trip/5.jpg")
    if protected_between:
        protect("d")
    assert repair("d").counts["repaired"] == 1
    assert (contents("d"), os.path.exists("d/a")) == (right, False)


def test_a_missing_file_does_not_follow_a_neighbour_out_of_a_folder_that_stays():
    os.mkdir("d/b"), os.rename("d/a/1.jpg", "d/b/1.jpg")
    right = contents("d")
    os.unlink("d/a/5.jpg")
    repair("d")
    assert contents("d") == right


def test_an_edit_in_a_renamed_folder_is_an_edit():
    os.rename("d/a", "d/b"), put("d/b/5.jpg", b"edited")
    assert repair("d").counts == {"changed": 1, "intact": 1, "renamed": COUNT - 1}
    assert settles()


def test_a_damaged_file_is_known_by_its_sectors_though_another_has_its_place_in_the_folder():
    put("d/other.jpg", photo(99))
    protect("d")
    swap("d/a/0.jpg", "d/other.jpg"), os.rename("d/a", "d/b")
    right = contents("d")
    rot("d/other.jpg")
    assert [failure.path for failure in protect("d").failures] == ["other.jpg"]
    assert repair("d").status == "repaired"
    assert contents("d") == right


def test_a_copy_does_not_make_an_edit_a_rename():
    shutil.copy2("d/a/1.jpg", "d/a/1.bak"), put("d/a/1.jpg", b"edited")
    put("d/a/2.jpg", photo(4)), put("d/a/4.jpg", photo(4))
    assert verify("d").counts == {"changed": 2, "intact": COUNT - 1, "new": 1}


def test_a_killed_repair_of_a_renamed_file_is_finished_under_that_name():
    os.rename("d/a/1.jpg", "d/best.jpg")
    right = contents("d")
    for nth in range(100):
        rot("d/best.jpg", 5000)
        was_killed = killed(nth, lambda: repair("d"))
        assert repair("d").failures == ()
        assert contents("d") == right
        if not was_killed:
            break
    assert 5 < nth < 99


def test_undo_finds_a_file_that_was_renumbered_since_its_repair():
    rot("d/a/1.jpg", 5000)
    rotten = Path("d/a/1.jpg").read_bytes()
    repair("d"), swap("d/a/1.jpg", "d/a/2.jpg")
    assert repair("d", undo=True).counts == {"restored": 1}
    assert (contents("d")["a/1.jpg"], contents("d")["a/2.jpg"]) == (photo(2), rotten)


def test_side_cars_and_undo_records_in_a_folder_are_not_its_data():
    put("d/clip.mjp", b"Motion JPEG has this ending too")
    protect("d/a"), protect("d/note")
    rot("d/note"), repair("d/note")
    assert protect("d").counts == {"protected": 1, "unchanged": COUNT + 1}
    put("d/a/1.jpg", b"edited"), put("d/note", b"edited")
    protect("d/a"), protect("d/note")
    assert protect("d").counts == {"protected": 2, "unchanged": COUNT}
    assert verify("d.mjp").counts == {"intact": COUNT + 2}


def test_inner_side_cars_that_an_earlier_release_listed_are_let_go(monkeypatch):
    protect("d/a"), protect("d/note")
    with monkeypatch.context() as patch:
        patch.setattr("mojette_ecc.sidecar.survey.is_surely_sidecar", lambda path: False)
        assert protect("d").counts["protected"] > 2
    put("d/a/1.jpg", b"edited"), protect("d/a")
    inner = contents("d/a.mjp")
    assert repair("d.mjp").counts == {"changed": 1, "intact": COUNT}
    assert contents("d/a.mjp") == inner
    assert protect("d").failures == ()
    assert verify("d.mjp").counts == {"intact": COUNT + 1}
