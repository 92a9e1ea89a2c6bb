import io
import os
import random
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

import mojette_ecc
from mojette_ecc import decode_file, decode_tree, encode_tree, repair, verify
from mojette_ecc.backends import local
from mojette_ecc.operations.pruning import prune
from mojette_ecc.repository.base import Entry
from mojette_ecc.repository.tree import packs
from mojette_ecc.support import spilling
from tests.damage import noise
from tests.operations.conftest import PLACES
from tests.operations.histories.world import Killed, killed_at
from tests.snapshots import contents, snapshot
from tests.systems import not_on_windows

STRIPE = 1 << 18


@pytest.fixture
def files(tmp_path, monkeypatch, no_sync):
    """Two hundred files in one pack of eight stripes."""
    monkeypatch.chdir(tmp_path)
    for number in range(200):
        os.makedirs(f"src/{number % 5}", exist_ok=True)
        Path(f"src/{number % 5}/{number:03}").write_bytes(noise(9000 + number, number))
    encode_tree("src", PLACES, pack=True, stripe_size=STRIPE)
    return contents("src")


def shards():
    return sorted(Path().glob("[ABC]/mojette-packs/*"))


def stored_bytes():
    return sum(path.stat().st_size for path in Path().glob("[ABC]/**/*.mjt") if path.is_file())


def spoil_a_stripe():
    for path in shards():
        with path.open("r+b") as file:
            file.seek(17 * 4096 * 3)
            file.write(bytes(40_000))


def test_every_kind_of_entry_survives_packing_an_existing_tree(tree, tmp_path, monkeypatch):
    monkeypatch.setattr("mojette_ecc.operations.encode.triage.SMALL_FILE_BYTES", 100_000)
    places = [tmp_path / name for name in "abc"]
    encode_tree(tree, places)
    assert encode_tree(tree, places, pack=True).counts == {"encoded": 6, "unchanged": 1}
    assert sorted(os.listdir(places[0] / "deep")) == ["big.bin.00.mjt", "big.bin.03.mjt"]
    assert len(contents(places[0])) == 7
    (tree / "new").write_bytes(b"the choice is remembered")
    assert encode_tree(tree, places).counts == {"encoded": 1, "unchanged": 7}
    assert list(places[0].glob("new.*")) == []
    decode_tree(places[1:], tmp_path / "out")
    assert snapshot(tmp_path / "out") == snapshot(tree)
    assert (verify(places).counts, verify(places).notes) == ({"intact": 9}, ())


def test_a_file_moves_between_a_pack_and_a_set_of_its_own_as_its_size_changes(files, monkeypatch):
    monkeypatch.setattr("mojette_ecc.operations.encode.triage.SMALL_FILE_BYTES", 20_000)
    for size, own_shards in ((30_000, 6), (10, 0)):
        Path("src/0/000").write_bytes(noise(size))
        encode_tree("src", PLACES)
        assert len(list(Path().glob("[ABC]/0/*"))) == own_shards
        with mojette_ecc.open(PLACES, "0/000") as file:
            assert file.read() == noise(size)


def test_one_file_or_a_range_of_it_reads_only_its_stripes(files, monkeypatch):
    read, real = [], local.read_fully
    monkeypatch.setattr(local, "read_fully", lambda *a: read.append(real(*a)) or read[-1])
    out = io.BytesIO()
    report = decode_file(PLACES, out, which="2/102", start=5, end=10**9)
    assert (out.getvalue(), report.info.name, report.info.size) == (
        files["2/102"][5:],
        "2/102",
        9102,
    )
    assert sum(read) < 2.5 * STRIPE
    decode_tree(PLACES, "out", only=["3", "4/004"])
    assert contents("out") == {k: v for k, v in files.items() if k[0] == "3" or k == "4/004"}


def test_a_lost_stripe_costs_only_its_files_and_they_are_named(files):
    spoil_a_stripe()
    lost = {report.info.name for report in verify(PLACES).reports if report.status == "lost"}
    assert 0 < len(lost) <= STRIPE // 9000 + 2
    assert {each.path for each in decode_tree(PLACES, "out").failures} == lost
    assert contents("out") == {name: data for name, data in files.items() if name not in lost}
    for report in decode_tree(PLACES, "salvaged", salvage=True).reports:
        expected = bytearray(files[report.info.name])
        for start, end in report.lost_ranges:
            expected[start:end] = bytes(end - start)
        assert Path("salvaged", report.info.name).read_bytes() == expected
    assert encode_tree("src", PLACES, check=True).status == "intact"
    assert (verify(PLACES).status, len(shards())) == ("intact", 6)


@pytest.mark.parametrize("kill", [0, 42, 60])
def test_repair_makes_safe_the_files_that_share_a_pack_with_a_lost_stripe(files, kill):
    spoil_a_stripe()
    shutil.rmtree("B")
    os.mkdir("B")
    old = {path: path.read_bytes() for path in shards()}
    lost = {each.path for each in decode_tree(PLACES, "before").failures}
    with suppress(Killed), killed_at(kill):
        repair(PLACES)
    if not kill:
        assert repair(PLACES).counts == {"lost": len(lost), "repaired": 201 - len(lost)}
    else:
        assert "repairable" not in repair(PLACES).counts
    assert verify(PLACES).counts == {"lost": len(lost), "intact": 201 - len(lost)}
    assert {path: path.read_bytes() for path in old} == old
    decode_tree(PLACES[1:], "out")
    assert contents("out") == {name: data for name, data in files.items() if name not in lost}
    assert encode_tree("src", PLACES).counts["encoded"] == len(lost)
    assert (verify(PLACES).status, verify(PLACES).notes, len(shards())) == ("intact", (), 12)


def test_repair_drops_a_lost_stripe_that_holds_only_replaced_versions(files):
    spoil_a_stripe()
    for report in verify(PLACES).reports:
        Path("src", report.info.name).write_bytes(b"edited")
    encode_tree("src", PLACES)
    assert verify(PLACES).status == "failed"
    assert (repair(PLACES).status, verify(PLACES).status) == ("repaired", "intact")
    decode_tree(PLACES, "out")
    assert contents("out") == contents("src")


def test_verify_draws_the_map_of_a_lost_stripe_once(files, mojette):
    spoil_a_stripe()
    code, out, _ = mojette("verify", *PLACES)
    assert (code, out.count("CANNOT BE RESTORED")) == (3, 20)
    assert 1 <= out.count("shard  0") <= 3


def test_a_rotten_file_keeps_its_stored_version_though_its_pack_has_a_lost_stripe(files):
    spoil_a_stripe()
    status = os.stat("src/4/199")
    Path("src/4/199").write_bytes(bytes(status.st_size))
    os.utime("src/4/199", ns=(0, status.st_mtime_ns))
    (failure,) = encode_tree("src", PLACES, check=True).failures
    assert (failure.path, failure.kind, "rotted" in failure.message) == ("4/199", "io", True)
    assert verify(PLACES).status == "intact"
    decode_tree(PLACES[1:], "out")
    assert contents("out") == files


def test_pruning_a_pack_with_a_lost_stripe_names_only_the_files_in_it(files):
    spoil_a_stripe()
    lost = {report.info.name for report in verify(PLACES).reports}
    shutil.rmtree("src/3")
    shutil.rmtree("src/4")
    assert {each.path for each in encode_tree("src", PLACES, prune=True).failures} == lost
    assert encode_tree("src", PLACES, prune=True, check=True).status == "intact"
    assert (verify(PLACES).counts, verify(PLACES).notes) == ({"intact": 121}, ())


def test_damage_is_reported_for_the_files_that_it_touches(files):
    whole = contents(".")
    with shards()[0].open("r+b") as file:
        file.seek(100_000)
        file.write(b"oops")
    summary = verify(PLACES)
    assert 0 < summary.counts["repairable"] == len(summary.reports) <= STRIPE // 9000 + 2
    assert {report.info.name for report in summary.reports} <= files.keys()
    assert (repair(PLACES).status, contents(".")) == ("repaired", whole)


@pytest.mark.parametrize("large", [False, True])
def test_a_lost_place_counts_for_every_file_but_a_large_tree_names_few(files, large, monkeypatch):
    if large:
        monkeypatch.setattr("mojette_ecc.repository.tree.tree._BRIEF_FROM_BYTES", 1000)
    os.unlink(shards()[0])
    summary = verify(PLACES)
    assert summary.counts == {"intact": 1, "repairable": 200}
    assert len(summary.reports) == (2 if large else 200)
    assert large == any("198 more files" in note for note in summary.reports[-1].notes)
    with shards()[0].open("r+b") as file:
        file.seek(200_000)
        file.write(b"oops")
    summary = repair(PLACES)
    assert summary.counts == {"intact": 1, "repaired": 200}
    assert len([report for report in summary.reports if report.damage]) >= STRIPE // 9400


def test_pruning_leaves_a_pack_alone_whose_current_files_cannot_be_read(files):
    away = {path: path.read_bytes() for path in shards()[:3]}
    for name in sorted(files)[:150]:
        os.unlink(f"src/{name}")
    encode_tree("src", PLACES)
    for path in away:
        path.unlink()
    assert mojette_ecc.forget(PLACES).status == "lost"
    for path, content in away.items():
        path.write_bytes(content)
    decode_tree(PLACES, "out")
    assert contents("out") == contents("src")


@pytest.mark.parametrize("size", [10, 30_000])
def test_a_source_may_have_a_folder_named_as_that_of_the_packs(files, size, monkeypatch):
    monkeypatch.setattr("mojette_ecc.operations.encode.triage.SMALL_FILE_BYTES", 20_000)
    os.mkdir("src/mojette-packs")
    for name in (shards()[0].name.removesuffix(".00.mjt"), "2-0123456789abcdef", "plain"):
        Path("src/mojette-packs", name).write_bytes(noise(size))
    for check in (False, True):
        assert encode_tree("src", PLACES, check=check, prune=True).status == "intact"
    assert (repair(PLACES).status, verify(PLACES).notes) == ("intact", ())
    decode_tree(PLACES, "out")
    assert contents("out") == contents("src")
    shutil.rmtree("src/mojette-packs")
    encode_tree("src", PLACES, prune=True)
    decode_tree(PLACES, "pruned")
    assert (contents("pruned"), verify(PLACES).notes) == (files, ())


def test_packs_say_what_they_hold_when_the_manifest_is_lost(files):
    Path("src/0/000").write_bytes(b"a later version")
    Path("src/0/pack").write_bytes(packs._record(Entry((), "inner", "file", size=1), 0) + b"x")
    encode_tree("src", PLACES)
    for path in Path().glob("[ABC]/mojette-manifest*"):
        path.unlink()
    decode_tree(PLACES, "out", salvage=True)
    assert contents("out") == contents("src")
    decode_tree(PLACES, "one", salvage=True, only="3")
    assert contents("one") == {name: data for name, data in files.items() if name[0] == "3"}
    assert os.stat("out/4/199").st_mtime_ns == os.stat("src/4/199").st_mtime_ns
    spoil_a_stripe()
    summary = decode_tree(PLACES, "part", salvage=True)
    right = contents("part").items() & contents("src").items()
    assert len(right) >= summary.counts["restored"] >= 200 - STRIPE // 9000 - 2


def test_changing_one_file_writes_that_file_and_the_manifest(files):
    before, size = {path: path.stat().st_ino for path in shards()}, stored_bytes()
    Path("src/0/000").write_bytes(noise(9000, 999))
    encode_tree("src", PLACES)
    assert {path: path.stat().st_ino for path in before} == before
    assert stored_bytes() - size < 20_000


def test_pruning_keeps_the_space_in_bounds_and_small_runs_leave_few_packs(files):
    rng, most = random.Random(1), 0
    for turn in range(40):
        names = rng.sample(sorted(contents("src")), 5)
        for name in names[:3]:
            os.unlink(f"src/{name}")
        for name in names[3:]:
            Path("src", name).write_bytes(noise(9000, 1000 + turn))
        encode_tree("src", PLACES, prune=turn >= 20)
        most = max(most, len(shards()) // 6)
        if turn >= 20:
            assert stored_bytes() < 2.2 * sum(map(len, contents("src").values()))
    assert 2 < most <= prune.TINY_PACKS + 1
    decode_tree(PLACES, "out")
    assert (contents("out"), verify(PLACES).notes) == (contents("src"), ())


@not_on_windows("Windows does not say how many blocks a file takes")
@pytest.mark.parametrize("pack", [False, True])
def test_sparse_files_come_back_sparse(pack, tmp_path, no_sync):
    (tmp_path / "src").mkdir()
    for size in (3 << 20, 20 << 20):
        with (tmp_path / "src" / str(size)).open("wb") as file:
            file.seek(size // 2 + 5)
            file.write(b"island")
            file.truncate(size)
    encode_tree(tmp_path / "src", tmp_path / "s", pack=pack)
    decode_tree(tmp_path / "s", tmp_path / "out")
    assert snapshot(tmp_path / "out") == snapshot(tmp_path / "src")
    assert [path.stat().st_blocks * 512 < 300_000 for path in (tmp_path / "out").iterdir()] == [
        True
    ] * 2


def test_packing_is_suggested_where_it_would_save_much(files, monkeypatch):
    shutil.rmtree("src/0")
    assert encode_tree("src", "plain", 1, 0).notes == ()
    monkeypatch.setattr("mojette_ecc.operations.encode.run._WORTH_PACKING", 100)
    assert "--pack" in encode_tree("src", "again", 1, 0).notes[0]
    assert encode_tree("src", "again", 1, 0).notes == ()


def test_a_manifest_too_large_for_memory_is_searched_and_restored(files, monkeypatch):
    monkeypatch.setattr(spilling, "MEMORY_BYTES", 3000)
    monkeypatch.setattr("mojette_ecc.support.spilling.HELD", 2)
    Path("src/new").write_bytes(b"new")
    assert encode_tree("src", PLACES).counts == {"encoded": 1, "unchanged": 200}
    for name in sorted(files)[::9]:
        with mojette_ecc.open(PLACES, name) as file:
            assert file.read() == files[name]
    decode_tree(PLACES, "out")
    assert contents("out") == contents("src")
