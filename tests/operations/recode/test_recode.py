import io
import json
import os
import shutil
from collections import Counter
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.operations.recode import tree as recode_tree
from tests.damage import noise
from tests.snapshots import all_bytes, contents, snapshot

trees = pytest.mark.parametrize("desk", ["plain", "packed"], indirect=True)
plain = pytest.mark.parametrize("desk", ["plain"], indirect=True)
loose = pytest.mark.parametrize("desk", ["loose"], indirect=True)


def to(places):
    return [word for place in places for word in ("-o", place)]


def stored(places):
    return {path: data for place in places for path, data in all_bytes(place).items()}


def codes(places, **options):
    sets = mojette_ecc.info(list(places), **options)
    return {(each.needed, each.spare, each.systematic) for each in sets}


def assert_settled(desk, places, *flags):
    """It is whole, tidy and right, and neither recode nor encode finds anything to do."""
    assert desk.current(places=list(places)) == Path("src/a").read_bytes()
    assert mojette_ecc.verify(list(places)).status == "intact"
    before = stored(places)
    assert not [path for path in before if path.endswith((".new.mjt", ".draft"))]
    assert mojette_ecc.recode(list(places)).counts.keys() == {"unchanged"}
    if desk.is_tree:
        code, out, _ = desk.encode(*flags, "--json", places=places)
        assert (code, json.loads(out)["counts"].keys()) == (0, {"unchanged"})
    else:
        assert desk.encode(*flags, "--check", places=places)[0] == 0
    assert stored(places) == before


def test_a_new_code_needs_no_source_and_changes_nothing_else(desk):
    before = snapshot("src")
    os.rename("src", "away")
    assert desk.run("recode", *"ABC", "-k", 3, "-m", 6, "--systematic")[0] == 0
    os.rename("away", "src")
    assert codes("ABC") == {(3, 6, True)}
    assert desk.current(places=["C"]) == desk.a
    if desk.is_tree:
        mojette_ecc.decode_tree("C", "out")
        assert snapshot("out") == before
    assert_settled(desk, "ABC", "-k", 3, "-m", 6, "--systematic")


def test_what_is_not_named_stays(mojette, no_sync):
    Path("f").write_bytes(noise(900_000))
    first = mojette_ecc.encode_file("f", "s", 3, 1, systematic=True, stripe_size=128 << 10)
    mojette_ecc.recode("s", spare=2)
    (now,) = mojette_ecc.info("s")
    assert (now.needed, now.spare, now.systematic) == (3, 2, True)
    assert (now.name, now.mode, now.mtime_ns) == (first.name, first.mode, first.mtime_ns)
    assert (now.stripes, now.digest) == (first.stripes, first.digest)
    assert mojette("recode", "s", "--no-systematic")[0] == 0
    assert codes("s") == {(3, 2, False)}


@plain
def test_after_other_stripes_encode_still_knows_a_file_by_its_content(desk):
    desk.write("big", noise(900_000))
    desk.encode()
    assert desk.run("recode", *"ABC", "--stripe-size", "128K")[0] == 0
    assert mojette_ecc.info(list("ABC"), which="big")[0].stripes > 5
    assert_settled(desk, "ABC", "--check")
    os.rename("src/big", "src/moved")
    assert desk.encode("--prune")[0] == 0
    assert not mojette_ecc.info(list("ABC"), kept=True)


@pytest.mark.parametrize("places", ["ABCD", "ABCDEF", "AB", "ABD", "DEF", "CAB"])
def test_with_the_same_code_shards_only_move(desk, places):
    def shards(places):
        found = stored(places).items()
        return Counter(data for path, data in found if ".mjt" in path and "manifest" not in path)

    before, in_a = shards("ABC"), shards("A")
    summary = mojette_ecc.recode(list("ABC"), list(places), force=places == "AB")
    assert shards(places) == before
    assert summary.spare_places_before == 1
    assert summary.spare_places == mojette_ecc.verify(list(places)).spare_places
    for place in set("ABC") - set(places):
        assert os.listdir(place) == []
    if "A" in places and len(places) <= 4:
        assert in_a <= shards("A")
    assert_settled(desk, places)


def test_a_dead_disk_is_retired_and_damage_is_left_behind(desk):
    shutil.rmtree("C")
    assert desk.run("recode", *"ABC", "-m", 4)[0] == 4
    for path in Path("A").rglob("*.00.mjt"):
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        path.write_bytes(data)
    assert desk.run("recode", *"ABC", "-m", 4, *to("AB"))[0] == 0
    assert not os.path.exists("C")
    assert_settled(desk, "AB", "-m", 4)
    assert desk.run("forget", *"AB")[0] == 0


@pytest.mark.parametrize("flags", [(), ("-m", 3)])
def test_a_read_only_disk_is_retired(desk, monkeypatch, flags):
    def refusing(name):
        real = getattr(LocalPlace, name)

        def call(place, *arguments, **options):
            if os.path.relpath(place.key).startswith("C"):
                raise OSError(30, "Read-only file system")
            return real(place, *arguments, **options)

        monkeypatch.setattr(LocalPlace, name, call)

    for name in ("create", "remove", "rename", "make"):
        refusing(name)
    desk.empty("B")
    before = contents("C")
    code, _, err = desk.run("recode", *"ABC", *to("ABD"), *flags)
    assert (code, contents("C")) == (0, before)
    assert "C cannot be written" in err
    assert_settled(desk, "ABD", *flags)


@pytest.mark.parametrize("flags", [(), ("-k", 2, "-m", 4)])
@pytest.mark.parametrize("desk", ["loose", "plain"], indirect=True)
def test_a_lost_file_keeps_its_shards_where_they_are(desk, flags):
    if not desk.is_tree:
        mojette_ecc.encode_file("src/sub/b", list("ABC"))
    away = {path: Path(path).read_bytes() for path in ("A/a.00.mjt", "A/a.03.mjt", "B/a.01.mjt")}
    for path in away:
        os.unlink(path)
    left = {path: data for path, data in stored("ABC").items() if "/a." in path}
    code, _, err = desk.run("recode", *"ABC", *to("ABD"), *flags)
    assert code == 3
    assert "a: cannot restore" in err
    assert "C still holds shards" in err
    assert left.items() <= stored("ABC").items()
    assert desk.current("sub/b" if desk.is_tree else "b", list("BD")) == noise(3000, 2)

    for path, data in away.items():
        Path(path).write_bytes(data)
    assert desk.run("recode", *"ABCD", *to("ABD"), *flags)[0] == 0
    assert os.listdir("C") == []
    assert desk.current(places=list("AD")) == desk.a


def test_the_other_files_of_a_pack_with_a_lost_stripe_are_saved(mojette, no_sync):
    os.mkdir("src")
    for number in range(8):
        Path("src", str(number)).write_bytes(noise(100_000, number))
    mojette_ecc.encode_tree("src", list("ABC"), pack=True, stripe_size=128 << 10)
    for path in Path().glob("[ABC]/mojette-packs/*"):
        with open(path, "r+b") as file:
            file.write(bytes(20_000))
    before = {path: data for path, data in stored("ABC").items() if "packs" in path}
    summary = mojette_ecc.recode(list("ABC"), list("DEF"))
    lost = {failure.path for failure in summary.failures}
    assert (summary.status, summary.counts["recoded"]) == ("lost", 8 - len(lost))
    assert "0" in lost
    assert before.items() <= stored("ABC").items()
    mojette_ecc.decode_tree(list("DE"), "out")
    assert contents("out").keys() == set("234567")
    assert contents("out").items() <= contents("src").items()


@pytest.mark.parametrize("flags", [(), ("-k", 2, "-m", 4)])
def test_kept_versions_come_along(desk, flags):
    desk.rot()
    assert desk.encode("--force")[0] == 0
    assert desk.run("recode", *"ABC", *to("DEF"), *flags)[0] == 0
    assert stored("ABC") == {}
    assert desk.current(places=list("F" if flags else "EF"), kept=True) == desk.a
    assert len(mojette_ecc.info(list("DEF"), kept=True)) == 1
    assert_settled(desk, "DEF", *flags)


@trees
def test_a_kept_branch_comes_along_and_outlives_the_packs_that_it_shares(desk):
    for place in "ABC":
        shutil.copytree(place, f"{place}2")
    only_there = desk.write("c", noise(2000, 3))
    desk.encode()
    os.unlink("src/c")
    desk.write("d", noise(2000, 4))
    desk.encode(places=["A2", "B2", "C2"])
    for place in "ABC":
        for path in Path(place).glob("mojette-manifest*"):
            path.rename(path.with_suffix(".01234567.mjt"))
        shutil.copytree(f"{place}2", place, dirs_exist_ok=True)
    assert desk.run("repair", *"ABC")[0] == 0
    assert desk.restored(kept=True) == {"c": only_there}

    assert desk.run("recode", *"ABC", "-m", 3, *to("DEF"))[0] == 0
    assert desk.run("recode", *"DEF", "-k", 2, "-m", 4, *to("ABC"))[0] == 0
    assert stored("DEF") == {}
    assert desk.current("c", ["A"], kept=True) == only_there
    desk.write("a", noise(10, 5))
    desk.write("sub/b", noise(10, 6))
    assert desk.encode("-k", 2, "-m", 4, "--prune")[0] == 0
    assert desk.restored(kept=True)["c"] == only_there
    assert desk.run("forget", *"ABC")[0] == 0
    assert not mojette_ecc.info(list("ABC"), kept=True)


@plain
def test_a_weaker_version_and_a_file_that_has_left_are_brought_level(desk):
    os.unlink("src/sub/b")
    desk.encode("--force", "-k", 2, "-m", 4)
    assert "fewer places" in desk.run("verify", *"ABC")[2]
    assert desk.run("recode", *"ABC")[0] == 0
    assert "fewer places" not in desk.run("verify", *"ABC")[2]
    assert desk.current("sub/b", ["B"], kept=True) == noise(3000, 2)


@plain
def test_small_files_join_packs(desk):
    assert desk.run("recode", *"ABC", "--pack", *to("ABD"))[0] == 0
    assert {Path(path).parent.name for path in stored("A")} == {"A", "mojette-packs"}
    assert not list(Path().glob("[ABCD]/a.*"))
    assert_settled(desk, "ABD")


@pytest.mark.parametrize("other", ["a tree", "a namesake", "the source", "inside"])
def test_a_mistyped_place_is_refused_before_anything_changes(desk, other):
    os.mkdir("other")
    Path("other/a").write_bytes(b"other")
    place = {"the source": "src", "inside": "C/D"}.get(other, "D")
    if other == "a tree":
        mojette_ecc.encode_tree("other", "D")
    elif other == "a namesake":
        mojette_ecc.encode_file("other/a", "D")
    elif other == "the source" and not desk.is_tree:
        place = "src/a"
    before = all_bytes(".")
    assert desk.run("recode", *"ABC", "-m", 3, *to(["A", "B", place]))[0] == 2
    assert all_bytes(".") == before


@loose
def test_two_sets_of_one_name_are_not_brought_together(desk):
    desk.write("a", b"another")
    desk.encode(places="D")
    before = all_bytes(".")
    assert desk.run("recode", *"ABCD", *to("EF"))[0] == 2
    assert all_bytes(".") == before


@pytest.mark.parametrize("flags", [(), ("-k", 2, "-m", 4)])
def test_shards_that_are_spoilt_beyond_use_do_not_hold_a_disk_back(desk, flags):
    for path in Path("C").rglob("*.05.mjt"):
        if "manifest" not in path.name:
            path.write_bytes(noise(path.stat().st_size))
    assert desk.run("recode", *"ABC", *to("ABD"), *flags)[0] == 0
    assert os.listdir("C") == []
    assert_settled(desk, "ABD", *flags)


@plain
def test_the_new_places_remember_an_encode_that_did_not_finish(desk):
    for place in "ABC":
        Path(place, ".mojette-unfinished").write_text("[]")
    assert desk.run("recode", *"ABC", *to("DEF"))[0] == 0
    assert "did not finish" in desk.run("verify", *"DEF")[2]


@pytest.mark.parametrize(
    "sample",
    [
        *("format1/tree", "release1/force-killed", "release1/after-a-newer-run"),
        *("release1.1/loose", "release1.1/plain", "release1.1/packed", "tree2/succession"),
    ],
)
def test_what_earlier_releases_wrote_is_recoded(mojette, no_sync, sample):
    def restored(places, out):
        if list(Path(places[0]).glob("mojette-manifest.*")):
            assert mojette("decode", *places, "-o", out)[0] == 0
            mojette("decode", *places, "--kept", "-o", f"{out}-kept")
            return snapshot(out), contents(f"{out}-kept")
        found = {}
        for each in mojette_ecc.info(places):
            mojette_ecc.decode_file(places, data := io.BytesIO(), which=each.set_id)
            found[each.name] = data.getvalue(), each.mode, each.mtime_ns
        return found

    shutil.copytree(Path(__file__).parents[2] / "frozen" / sample, ".", dirs_exist_ok=True)
    before = restored(list("abc"), "before")
    code, _, err = mojette("recode", *"abc", "-k", 1, "-m", 2, *to("def"))
    assert code == 0, err
    assert restored(["e"], "after") == before


@trees
def test_until_a_stopped_recode_is_run_again_others_say_so(desk):
    def stop(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mojette_ecc.recode(list("ABC"), list("ABD"), progress=stop)
    code, _, err = desk.encode()
    assert code == 2
    for said in (err, desk.run("verify", *"ABC")[2], desk.run("decode", *"AB", "-o", "out")[2]):
        assert "a recode of this tree has not finished" in said
    assert desk.run("recode", *"ABC", *to("ABD"))[0] == 0
    assert_settled(desk, "ABD")


@trees
def test_a_stopped_recode_is_not_finished_without_its_new_places(desk):
    def stop(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mojette_ecc.recode(list("ABC"), list("DEF"), progress=stop)
    before = stored("ABCDEF")
    code, _, err = desk.run("recode", *"ABC", *to("ABC"))
    assert (code, "has not finished" in err, stored("ABCDEF")) == (2, True, before)
    shutil.rmtree("F")
    assert desk.run("recode", *"ABCDE", *to("CDE"))[0] == 2
    assert desk.run("recode", *"ABCDE", *to("CDE"), "--force")[0] == 0
    assert_settled(desk, "CDE")


@pytest.mark.parametrize("flags", [to("DE"), to("AB"), ("-m", 1), ("-k", 7)])
def test_the_last_spare_place_is_given_up_only_by_force(desk, flags):
    before = all_bytes(".")
    code, _, err = desk.run("recode", *"ABC", *flags)
    assert (code, "none could" in err, all_bytes(".")) == (2, True, before)
    code, out, _ = desk.run("recode", *"ABC", *flags, "--force")
    assert (code, "Afterwards, no place can" in out) == (0, True)


def test_a_single_new_place_is_taken_for_a_slip(desk):
    code, _, err = desk.run("recode", *"ABC", "-o", "D")
    assert (code, os.path.exists("D")) == (2, False)
    assert "whole new list" in err
    assert desk.run("recode", *"ABC", "-o", "D", "--force")[0] == 0
    assert_settled(desk, "D")


@pytest.mark.parametrize("flags", [("-k", 0), ("-k", 1, "-m", 1, *to("ABD")), ("--stripe-size", 1)])
def test_a_code_that_cannot_be_had_changes_nothing(desk, flags):
    before = all_bytes(".")
    assert desk.run("recode", *"ABC", *flags)[0] == 2
    assert all_bytes(".") == before


def test_a_place_under_another_name_is_not_emptied(desk, monkeypatch):
    os.symlink("C", "link")
    monkeypatch.setattr(os.path, "realpath", os.path.abspath)
    assert desk.run("recode", *"ABC", "-m", 3, *to(["A", "B", "link"]))[0] == 0
    assert desk.current() == desk.a
    assert mojette_ecc.verify(list("ABC")).status == "intact"


def test_a_bare_mount_point_is_not_filled(desk, mounts):
    mounts.update("ABC")
    assert desk.run("repair", *"ABC")[0] == 0
    mounts.remove("C")
    desk.empty("C")
    assert desk.run("recode", *"ABC", "-m", 3, *to("ABC"))[0] == 4
    assert os.listdir("C") == []


@pytest.mark.parametrize("flags", [(), ("-m", 3)])
def test_a_place_that_stores_other_bytes_costs_nothing(desk, monkeypatch, flags):
    create = LocalPlace.create

    def garbling(place, name, access):
        file = create(place, name, access)
        if os.path.relpath(place.key).startswith("D"):
            write = file.write
            file.write = lambda data: write(bytes(data[:-1]) + b"?" if len(data) > 700 else data)
        return file

    before = {path: data for path, data in stored("C").items() if "manifest" not in path}
    monkeypatch.setattr(LocalPlace, "create", garbling)
    assert desk.run("recode", *"ABC", *to("ABD"), *flags)[0] == 4
    assert before.items() <= stored("C").items()
    assert desk.current(places=list("BC")) == desk.a


@loose
def test_folders_that_are_only_given_together_stay_apart(desk):
    mojette_ecc.encode_file("src/sub/b", "D")
    assert desk.run("recode", *"ABCD", "-m", 3)[0] == 0
    assert sorted(os.listdir("D")) == [f"b.0{shard}.mjt" for shard in range(7)]


@loose
def test_a_new_place_keeps_its_own_sets(desk):
    mojette_ecc.encode_file("src/sub/b", "D")
    before = stored("D")
    assert desk.run("recode", *"ABC", "-m", 3, *to("ABD"))[0] == 0
    assert before.items() <= stored("D").items()


@pytest.mark.parametrize("options", [{"spare": 4}, {"to": list("ABDE")}, {"pack": True}])
def test_a_dry_run_gives_the_room_and_the_margins(mojette, no_sync, monkeypatch, options):
    os.mkdir("src")
    for number in range(24):
        Path("src", str(number)).write_bytes(noise(150_000, number))
    mojette_ecc.encode_tree("src", list("ABC"))
    monkeypatch.setattr(recode_tree, "PACK_BYTES", 400_000)
    before = snapshot(".")
    dry = mojette_ecc.recode(list("ABC"), dry_run=True, **options)
    assert snapshot(".") == before

    def size_of(folder):
        entries = list(os.scandir(folder)) if os.path.isdir(folder) else []
        return sum(size_of(e.path) if e.is_dir() else e.stat().st_size for e in entries)

    def used():
        return Counter({place: size_of(place) for place in dry.room})

    start, peak, rename = used(), Counter(), LocalPlace.rename

    def measuring(place, *arguments, **options):
        top = Path(place.label).parts[0]
        peak[top] = max(peak[top], size_of(top) - start[top])
        rename(place, *arguments, **options)

    monkeypatch.setattr(LocalPlace, "rename", measuring)
    real = mojette_ecc.recode(list("ABC"), threads=1, **options)
    assert (dry.counts, dry.spare_places_before) == (real.counts, 1)
    assert dry.spare_places == real.spare_places
    assert {each.path for each in dry.removals} <= {each.path for each in real.removals}
    growth = used() - start
    for place, room in dry.room.items():
        assert peak[place] <= room <= peak[place] + 30_000
        assert room - growth[place] < start["A"] / 4


@trees
def test_other_commands_point_here(desk):
    os.mkdir("D")
    for code, _, err in (
        desk.encode(places="AB"),
        desk.encode("-m", 3),
        desk.run("forget", *"AB"),
        desk.run("recode", *"AB"),
    ):
        assert code == 2
        assert "mojette recode" in err
    assert "D is not needed, and gets no shards" in desk.run("repair", *"ABCD")[2]
    assert desk.run("recode", *"ABC", *to("ABCD"))[0] == 0
    desk.empty("C")
    assert "recode" not in desk.run("repair", *"ABCD")[2]


@trees
def test_a_source_that_has_only_moved_is_not_encoded_again(desk):
    shutil.copytree("src", "copy")
    assert desk.run("encode", "copy", *to("ABC"))[0] == 2
    shutil.rmtree("src")
    os.makedirs("other/sub")
    Path("other/a").write_bytes(desk.a)
    assert desk.run("encode", "other", *to("ABC"))[0] == 2
    assert mojette_ecc.encode_tree("copy", list("ABC")).counts == {"unchanged": 2}


def test_a_long_set_streams_through(mojette, no_sync, monkeypatch):
    monkeypatch.setattr("mojette_ecc.operations.recode.content.READ_TWICE_BYTES", 1 << 20)
    data, shown = noise(14_000_000), []
    mojette_ecc.encode_file(io.BytesIO(data), "s", name="f")
    os.unlink("s/f.02.mjt")
    mojette_ecc.recode("s", needed=3, threads=2, progress=lambda *done: shown.append(done))
    assert shown[-1] == (len(data), len(data))
    mojette_ecc.decode_file("s", "f")
    assert Path("f").read_bytes() == data
