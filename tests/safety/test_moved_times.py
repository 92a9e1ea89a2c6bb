"""Summer time, a coarser disk or a copy moves the times of files. Rot must still be seen as rot."""

import os
import shutil

import pytest

from tests.clocks import ROUNDINGS, ZONES
from tests.systems import WINDOWS

SHIFTS = [*(zone for zone in ZONES if ZONES[zone]), *ROUNDINGS]
if WINDOWS:
    SHIFTS.remove("ntfs")  # Times there are rounded so already.


@pytest.mark.parametrize("how", SHIFTS)
def test_encode_names_rot_under_moved_times(home, packing, how):
    home.encode(*packing)
    home.rot("c")
    home.retime(how)
    for flags in ((), ("--check",)):
        code, out, err = home.encode(*flags)
        assert code == 4
        assert "c" in (out + err).split()
        assert home.restored() == home.files


@pytest.mark.parametrize("how", SHIFTS)
def test_a_loose_set_keeps_the_good_version_under_a_moved_time(home, how):
    home.encode(source="src/c")
    home.rot("c")
    home.retime(how)
    assert home.encode("--check", source="src/c")[0] != 0
    assert home.encode("--force", source="src/c")[0] == 0
    assert home.files["c"] in home.versions()


@pytest.mark.parametrize("how", ["summer", "fat", "copy"])
def test_moved_times_alone_are_no_failure_and_keep_nothing(home, packing, how):
    home.encode(*packing)
    home.retime(how)
    assert home.encode()[0] == 0
    assert (home.restored(), home.restored("--kept")) == (home.files, {})


@pytest.mark.parametrize("how", ["summer", "fat"])
def test_an_edit_among_moved_times_replaces_its_old_version(home, packing, how):
    home.encode(*packing)
    edited = home.write("c", b"another size")
    home.retime(how)
    assert home.encode()[0] == 0
    assert home.versions() == set({**home.files, "c": edited}.values())


def test_after_a_copy_other_content_of_the_same_size_is_stored_beside_the_old(home, packing):
    home.encode(*packing)
    rotten, longer = home.rot("c"), home.write("d", b"another size")
    home.retime("copy")
    assert home.encode("--prune")[0] == 0
    assert home.restored() == {**home.files, "c": rotten, "d": longer}
    assert home.restored("--kept") == {"c": home.files["c"]}


def test_a_tree_keeps_the_bytes_of_an_emptied_file(home, packing):
    home.encode(*packing)
    home.write("s/g", b"")
    assert home.encode("--prune")[0] == 0
    assert home.restored()["s/g"] == b""
    assert home.restored("--kept") == {"s/g": home.files["s/g"]}


@pytest.mark.parametrize("how", [*SHIFTS, "copy"])
def test_protect_names_rot_under_moved_times_and_repair_mends_it(home, how):
    home.protect()
    home.rot("s/h")
    home.retime(how)
    _, out, err = home.protect()
    assert os.path.normpath("s/h") in out + err
    home.protect()
    assert home.run("repair", "src")[0] == 0
    assert home.read("s/h") == home.files["s/h"]


@pytest.mark.parametrize("how", SHIFTS)
def test_the_side_car_of_one_file_mends_rot_under_a_moved_time(home, how):
    home.protect(path="src/a")
    home.rot("a")
    home.retime(how)
    assert home.protect(path="src/a")[0] == 4
    assert home.run("repair", "src/a")[0] == 0
    assert home.read("a") == home.files["a"]


@pytest.mark.parametrize(("disk", "how"), [("ntfs", "summer"), ("ntfs", "fat"), ("fat", "summer")])
def test_a_file_cut_short_under_moved_times_is_held_by_every_later_run(home, disk, how):
    home.retime(disk)
    home.protect()
    home.edit_unnoticed("b", lambda old: old[:-100])
    home.retime(how)
    assert [home.protect()[0] for _ in range(3)] == [4, 4, 4]
    assert home.run("repair", "src")[0] == 0
    assert home.read("b") == home.files["b"]


def test_a_file_in_doubt_is_accepted_once_it_is_touched(home):
    home.protect()
    edited = home.rot("b")
    home.retime("copy")
    _, out, err = home.protect()
    assert "touch" in out + err
    home.write("b", edited)
    assert home.protect()[0] == 0
    assert home.run("repair", "src")[0] == 0
    assert home.read("b") == edited


@pytest.mark.parametrize("path", ["src", "src/letter"])
def test_an_emptied_file_is_named_and_held(home, path):
    letter = home.write("letter")
    home.protect(path=path)
    home.write("letter", b"")
    _, out, err = home.protect(path=path)
    assert "--prune" in out + err
    assert "letter" in out + err
    home.run("repair", path, "--force")
    assert home.read("letter") == letter


def test_prune_accepts_an_emptied_file(home):
    home.protect()
    home.write("e", b"")
    assert home.protect("--prune")[0] == 0
    assert home.run("verify", "src")[0] == 0


def test_a_copied_file_that_was_cut_short_keeps_its_old_version(home, packing):
    home.encode(*packing)
    for name, content in home.files.items():
        home.write(name, content[:4096] if name == "a" else content)
    assert home.encode("--prune")[0] == 0
    assert home.files["a"] in home.versions()


def test_rot_in_a_copied_and_renamed_folder_is_not_pruned(home, packing):
    home.encode(*packing)
    home.rot("s/g")
    for name in ("g", "h"):
        home.write(f"t/{name}", home.read(f"s/{name}"))
    shutil.rmtree("src/s")
    assert home.encode("--prune")[0] == 0
    assert home.restored("--kept") == {"s/g": home.files["s/g"]}


def test_rot_in_a_folder_that_was_copied_alone_keeps_its_old_version(home, packing):
    home.encode(*packing)
    home.rot("s/g")
    for name in ("s/g", "s/h"):
        home.write(name, home.read(name))
    assert home.encode()[0] == 0
    assert home.restored("--kept") == {"s/g": home.files["s/g"]}
