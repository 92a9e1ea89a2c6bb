"""Many side-cars at once, and what scripts and people read of the result."""

import json
import os
from pathlib import Path

import pytest

from mojette_ecc import protect, repair, verify
from mojette_ecc.cli.console import progress_line
from tests.damage import noise
from tests.sidecar.harm import put, rot, rotting
from tests.snapshots import contents, snapshot


@pytest.fixture(autouse=True)
def library():
    for seed, album in enumerate(("a", "deep/b")):
        for number in range(8):
            put(f"lib/{album}/{number}.jpg", noise(20_000, 10 * seed + number))
    put("lib/disc.iso", noise(200_000, 50))
    for path in ("lib/a", "lib/deep/b", "lib/disc.iso"):
        protect(path, redundancy=0.3)
    return contents("lib")


def test_protect_takes_many_paths_and_goes_on_past_a_wrong_one(mojette):
    put("x/1", b"one"), put("y", b"two")
    code, out, err = mojette("protect", "x", "typo", "y", "lib/a", "lib/a.mjp")
    assert (code, "typo" in err) == (4, True)
    assert [line.split(";")[0] for line in out.splitlines()[::2]] == [
        "x: 1 protected",
        "y: 1 protected",
        "lib/a: 8 unchanged",
    ]
    assert mojette("protect", "x", "y", "-o", "one.mjp")[0] == 2
    assert json.loads(mojette("protect", "x", "y", "--json")[1])["counts"] == {"unchanged": 2}


def test_what_has_no_side_car_in_a_folder_of_side_cars_is_named():
    assert verify("lib").notes == ()
    put("lib/deep/new/1.jpg", b"one"), put("lib/.DS_Store", b"litter")
    (note,) = verify("lib").notes
    assert note.endswith(f"not checked: {os.path.join('lib', 'deep', 'new')}")


@pytest.mark.parametrize("command", [("ls",), ("repair", "--undo")])
def test_a_command_for_one_side_car_names_those_in_the_folder(mojette, command):
    code, _, err = mojette(*command, "lib")
    assert code != 0
    assert "used only if named: a.mjp" in err


def test_a_folder_stands_for_every_side_car_below_it(mojette, library):
    rot("lib/a/3.jpg"), os.unlink("lib/deep/b/3.jpg"), rot("lib/disc.iso")
    code, out, err = mojette("verify", "lib")
    assert code == 1
    for path in ("lib/a/3.jpg", "lib/deep/b/3.jpg", "lib/disc.iso"):
        assert (out + err).replace(os.sep, "/").count(path) == 1
    code, out, err = mojette("repair", "lib")
    assert (
        code,
        out.count(os.path.normpath("lib/a/3.jpg")),
        err.count("--undo"),
        "peeled" in out,
    ) == (
        0,
        1,
        1,
        False,
    )
    assert library.items() <= contents("lib").items()


def test_undo_and_forget_take_only_a_side_car_that_is_named(mojette):
    rot("lib/a/3.jpg"), repair("lib")
    before = contents("lib")
    assert mojette("repair", "lib", "--undo")[0] == 2
    assert mojette("forget", "lib")[0] != 0
    assert contents("lib") == before


def test_a_file_that_two_side_cars_protect_is_reported_once_and_by_the_better(mojette):
    protect("lib", redundancy=0.01)
    os.unlink("lib/a/3.jpg")
    assert verify("lib.mjp").status == "lost"
    code, out, _ = mojette("verify", "lib")
    assert (code, out.count("3.jpg")) == (1, 1)


def test_a_path_with_no_side_car_stops_nothing_and_is_no_loss(mojette):
    put("music/song", b"la"), rot("lib/a/3.jpg")
    code, out, err = mojette("repair", "music", "lib/a")
    assert (code, os.path.join("lib/a", "3.jpg") in out, "music has no side-car" in err) == (
        2,
        True,
        True,
    )
    for text in (out + err, mojette("verify", "music")[2]):
        assert "restore" not in text and "lost" not in text


def test_an_empty_place_beside_a_side_car_is_still_a_loss(mojette):
    os.mkdir("disk")
    assert mojette("verify", "disk", "lib/a")[0] == 3


@pytest.mark.parametrize(
    ("harm", "code"),
    [
        (lambda: None, 0),
        (lambda: rot("lib/a/5.jpg"), 1),
        (lambda: os.unlink("lib/deep/b/5.jpg"), 1),
        (lambda: put("lib/deep/b/5.jpg", b""), 1),
        (lambda: rot("lib/disc.iso.mjp", 20_000), 1),
    ],
)
def test_edits_can_be_ignored_but_nothing_that_may_be_damage(mojette, harm, code):
    for path in ("lib/a/1.jpg", "lib/disc.iso"):
        put(path, Path(path).read_bytes() + b"more")
    harm()
    found, out, _ = mojette("verify", "lib", "--ignore-edits")
    assert (found, "1.jpg" in out) == (code, False)
    found, out, _ = mojette("verify", "lib")
    assert (found, out.count("mojette protect.")) == (1, 1)


def test_repaired_files_can_go_elsewhere_and_the_data_is_only_read(mojette, library):
    rot("lib/a/3.jpg"), os.unlink("lib/deep/b/3.jpg"), rot("lib/disc.iso")
    before = snapshot("lib")
    assert mojette("repair", "lib", "-o", "out", "--dry-run")[0] == 0
    assert not os.path.exists("out")
    for _ in range(2):
        assert mojette("repair", "lib", "-o", "out")[0] == 0
        assert contents("out") == {n: library[n] for n in ("a/3.jpg", "deep/b/3.jpg", "disc.iso")}
    assert snapshot("lib") == before


def test_the_output_folder_loses_nothing_and_is_not_in_the_data(mojette):
    rot("lib/a/3.jpg"), put("out/3.jpg", b"mine")
    code, _, err = mojette("repair", "lib/a", "-o", "out")
    assert (code, "exists already" in err, contents("out")) == (2, True, {"3.jpg": b"mine"})
    assert mojette("repair", "lib/a", "-o", "lib/a/out")[0] == 2


def test_a_rescued_image_loses_only_its_hole():
    content = bytearray(Path("lib/disc.iso").read_bytes())
    content[40_960:163_840] = bytes(122_880)
    summary = repair("lib/disc.iso.mjp", data=put("rescued", content), force=True)
    assert (summary.reports[0].lost_ranges, summary.notes) == (((40_960, 163_840),), ())


def test_a_loss_is_told_once_and_also_when_quiet(mojette):
    with rotting("lib/disc.iso") as content:
        content[:122_880] = bytes(122_880)
    _, out, err = mojette("verify", "lib/disc.iso")
    assert ((out + err).count("lib/disc.iso"), "0:122880" in out) == (1, True)
    loss = f"{os.path.normpath('lib/disc.iso')}: these bytes cannot be restored"
    assert loss in mojette("verify", "lib", "-q")[2]


def test_ls_lists_the_files_of_a_side_car(mojette):
    def listed(*words):
        return [each["path"] for each in json.loads(mojette("ls", *words, "--json")[1])["entries"]]

    os.unlink("lib/a/0.jpg")
    assert listed("lib/a") == listed("lib/a.mjp") == [f"{number}.jpg" for number in range(8)]
    assert (listed("lib/a", "3.jpg"), listed("lib/disc.iso")) == (["3.jpg"], ["disc.iso"])
    assert mojette("ls", "lib/a", "typo")[0] == 2


@pytest.mark.parametrize("verb", ["verify", "repair", "protect"])
def test_the_json_lists_every_rename(mojette, verb):
    for number in range(8):
        os.rename(f"lib/a/{number}.jpg", f"lib/a/x{number}.jpg")
    assert json.loads(mojette(verb, "lib/a", "--json")[1])["renames"] == [
        {"old": os.path.join("lib/a", f"{n}.jpg"), "new": os.path.join("lib/a", f"x{n}.jpg")}
        for n in range(8)
    ]


@pytest.mark.parametrize(
    ("done", "total", "seconds", "ending"),
    [
        (100, 400, 10, "(25%), 10 s, about 30 s left"),
        (1, 100, 120, "2 min, about 3 h 18 min left"),
        (0, 400, 10, "(0%), 10 s"),
        (100, None, 10, "100 bytes, 10 s"),
    ],
)
def test_progress_shows_the_time_left(done, total, seconds, ending):
    assert progress_line("read", done, total, seconds).endswith(ending)


def test_verify_does_not_say_that_protect_accepts_an_emptied_file(mojette):
    put("lib/deep/b/5.jpg", b"")
    code, out, _ = mojette("verify", "lib")
    assert (code, "To accept" in out, "repair --force" in out) == (1, False, True)
