import io
import os
import random
import shutil
import tarfile
import zipfile

import pandas
import pytest

import mojette_ecc
from mojette_ecc import (
    AmbiguousSetError,
    RestoreError,
    StorageError,
    UsageError,
    decode_file,
    encode_file,
    repair,
    verify,
)
from mojette_ecc.backends import local
from mojette_ecc.repository.placement import places_to_spare
from mojette_ecc.support.portable import STRICTEST, name_text
from tests.damage import kill_sectors, noise
from tests.shards.forging import with_field
from tests.snapshots import contents
from tests.systems import WINDOWS, needs_modes

DATA = noise(400_000)


@pytest.fixture
def source(tmp_path):
    path = tmp_path / "data.bin"
    path.write_bytes(DATA)
    return path


@pytest.fixture
def shards(source, tmp_path):
    encode_file(source, tmp_path / "shards")
    return tmp_path / "shards"


def restored(places, **options):
    out = io.BytesIO()
    decode_file(places, out, **options)
    return out.getvalue()


def shard(folder, number):
    return folder / f"data.bin.{number:02}.mjt"


@needs_modes
def test_time_and_mode_come_back_and_shards_are_as_private_as_their_source(source, tmp_path):
    source.chmod(0o4740)
    os.utime(source, ns=(0, -123_456_789_012))
    encode_file(source)
    assert {shard(tmp_path, n).stat().st_mode & 0o7777 for n in range(6)} == {0o640}
    shard(tmp_path, 2).unlink()
    repair(tmp_path)
    assert shard(tmp_path, 2).stat().st_mode & 0o7777 == 0o640
    decode_file(tmp_path, tmp_path / "new" / "out")
    status = (tmp_path / "new" / "out").stat()
    assert (status.st_mode & 0o7777, status.st_mtime_ns) == (0o740, -123_456_789_012)


@pytest.mark.skipif(
    WINDOWS or os.geteuid() != 0, reason="only root can give a file to another group"
)
def test_another_groups_permissions_do_not_pass_to_ours(source, tmp_path):
    os.chown(source, -1, 4242)
    source.chmod(0o640)
    encode_file(source)
    assert shard(tmp_path, 0).stat().st_mode & 0o777 == 0o600


def test_files_and_buffers_share_one_format(shards, tmp_path):
    assert mojette_ecc.decode([path.read_bytes() for path in shards.iterdir()]) == DATA
    for number, content in enumerate(mojette_ecc.encode(b"from memory")):
        (tmp_path / f"{number}.x").write_bytes(content)
    assert restored(list(tmp_path.glob("*.x"))) == b"from memory"


@pytest.mark.parametrize(
    "name",
    [
        "héllo 世界",
        b"\xff\xfe",
        "-rf",
        " a b ",
        "x" * 255,
        "é" * 127,
        "a\n\x1b[2J",
        "mojette-manifest",
    ],
)
def test_any_name_works(name, tmp_path):
    if WINDOWS and not STRICTEST.allows(name_text(os.fsencode(name))):
        pytest.skip("Windows cannot give a file this name")
    path = tmp_path / os.fsdecode(name)
    path.write_bytes(b"old")
    encode_file(path, tmp_path / "s")
    path.write_bytes(b"new")
    encode_file(path, tmp_path / "s", force=True)
    whole = contents(tmp_path / "s")
    assert len(whole) == 6
    (tmp_path / "s" / min(whole)).unlink()
    assert repair(tmp_path / "s").status == "repaired"
    assert contents(tmp_path / "s") == whole
    path.unlink()
    decode_file(tmp_path / "s", tmp_path)
    assert path.read_bytes() == b"new"


@pytest.mark.parametrize("name", ["../evil", "/tmp/../evil", "..", "a/", ""])
def test_a_recorded_name_never_leads_outside(name, tmp_path):
    sinks = [io.BytesIO() for _ in range(6)]
    mojette_ecc.encode_stream(io.BytesIO(b"data"), sinks, name=name)
    (tmp_path / "out").mkdir()
    if name.endswith("evil"):
        decode_file(sinks, tmp_path / "out")
        assert contents(tmp_path) == {"out/evil": b"data"}
    else:
        with pytest.raises(UsageError, match="no usable name"):
            decode_file(sinks, tmp_path / "out")


def test_nothing_is_replaced_without_force_and_a_shard_not_even_with_it(source, shards):
    before = contents(source.parent)
    with pytest.raises(UsageError, match="already exists"):
        encode_file(source, shards)
    with pytest.raises(UsageError, match="already exists"):
        decode_file(shards, source)
    with pytest.raises(UsageError, match="one of the shards"):
        decode_file(shards, shard(shards, 5), force=True)
    for number in range(3):
        shard(shards, number).unlink()
        del before[f"shards/data.bin.{number:02}.mjt"]
    with pytest.raises(RestoreError):
        decode_file(shards, source, force=True)
    assert contents(source.parent) == before


def test_force_with_fewer_shards_leaves_none_of_the_old_set(source, tmp_path):
    encode_file(source, tmp_path / "s", 2, 8)
    source.write_bytes(b"new")
    encode_file(source, tmp_path / "s", 2, 1, force=True)
    assert sorted(os.listdir(tmp_path / "s")) == [f"data.bin.0{n}.mjt" for n in range(3)]


def test_force_keeps_another_files_shard_that_was_renamed_out_of_the_way(source, shards, tmp_path):
    (tmp_path / "other").write_bytes(b"other")
    encode_file(tmp_path / "other", tmp_path, 1, 0)
    (tmp_path / "other.00.mjt").rename(shard(shards, 9))
    encode_file(source, shards, force=True)
    assert restored(shard(shards, 9)) == b"other"


def test_a_file_that_changes_while_it_is_read_is_refused(source, tmp_path):
    with pytest.raises(StorageError, match="changed while"):
        encode_file(source, tmp_path / "s", progress=lambda *_: source.write_bytes(b"x"))
    assert os.listdir(tmp_path / "s") == []


def test_large_files_with_the_same_size_time_and_start_are_different_sets(source, tmp_path):
    ids = set()
    for end in (b"a", b"b"):
        with source.open("r+b") as file:
            file.seek(65 << 20)
            file.write(end)
        os.utime(source, ns=(0, 0))
        ids.add(encode_file(source, tmp_path / "s", 4, 0, force=True).set_id)
    assert len(ids) == 2


def test_renamed_shards_are_found_among_foreign_files_and_mended_in_place(shards):
    whole = contents(shards)
    for number in range(5):
        shard(shards, number).rename(shards / f"part {4 - number}")
    shard(shards, 5).unlink()
    (shards / "notes.txt").write_bytes(b"foreign")
    (shards / "empty").touch()
    os.mkfifo(shards / "pipe")
    with (shards / "part 0").open("r+b") as file:
        file.write(bytes(4096))
    assert restored(shards) == DATA
    assert repair(shards).status == "repaired"
    assert (shards / "part 0").read_bytes() == whole["data.bin.04.mjt"]
    assert shard(shards, 5).read_bytes() == whole["data.bin.05.mjt"]
    assert (shards / "notes.txt").read_bytes() == b"foreign"


def test_several_sets_are_each_handled_and_decode_asks_which(shards, tmp_path):
    (tmp_path / "other").write_bytes(b"other")
    other = encode_file(tmp_path / "other", shards)
    shard(shards, 0).unlink()
    assert [each.name for each in mojette_ecc.info(shards)] == ["data.bin", "other"]
    assert verify(shards).counts == {"intact": 1, "repairable": 1}
    with pytest.raises(AmbiguousSetError, match=r"(?s)data\.bin.*other"):
        restored(shards)
    assert restored(shards, which="data.bin") == DATA
    assert restored(shards, which=other.set_id[:8]) == b"other"
    for absent in ("nothing", other.set_id[:2]):
        with pytest.raises(UsageError, match="no set has"):
            restored(shards, which=absent)
    assert repair(shards).counts == {"intact": 1, "repaired": 1}


def test_repair_is_byte_for_byte_and_a_dry_run_writes_nothing(shards):
    whole = contents(shards)
    shard(shards, 1).unlink()
    shard(shards, 2).write_bytes(random.Random(1).randbytes(len(whole["data.bin.02.mjt"])))
    shard(shards, 3).write_bytes(whole["data.bin.03.mjt"] + b"junk")
    damaged = contents(shards)
    planned = repair(shards, dry_run=True)
    assert (planned.status, contents(shards)) == ("repairable", damaged)
    assert sorted(repair(shards).reports[0].written) == sorted(planned.reports[0].written)
    assert contents(shards) == whole


def test_a_lost_set_is_left_as_it_is(shards):
    spoilt = {path: bytearray(path.read_bytes()) for path in shards.iterdir()}
    kill_sectors(list(spoilt.values()), random.Random(1), share=0.5)
    for path, content in spoilt.items():
        path.write_bytes(content)
    before = contents(shards)
    assert (repair(shards).status, contents(shards)) == ("lost", before)


@pytest.mark.parametrize(
    "kind", ["foreign", "another set", "another shard", "newer format", "joined"]
)
def test_repair_destroys_nothing_that_stands_under_a_shards_name(kind, shards):
    right = shard(shards, 3).read_bytes()
    precious = {
        "foreign": b"somebody's letter",
        "another set": mojette_ecc.encode(b"other", 1, 0)[0],
        "another shard": shard(shards, 0).read_bytes(),
        "newer format": with_field(right, 8, b"\2"),
        "joined": right + mojette_ecc.encode(b"other", 1, 0)[0],
    }[kind]
    shard(shards, 3).write_bytes(precious)
    if kind == "another shard":
        shard(shards, 0).unlink()
    repair(shards)
    assert {bytes(precious), right} <= set(contents(shards).values())
    assert verify(shards, which="data.bin").status == "intact"


def test_an_archive_of_shards_lends_its_sectors_and_is_never_rewritten(shards):
    with tarfile.open(shards / "copy.tar", "w") as archive:
        for number in range(3):
            archive.add(shard(shards, number), str(number))
            shard(shards, number).unlink()
    before = (shards / "copy.tar").read_bytes()
    assert restored(shards) == DATA
    assert repair(list(shards.iterdir())).status == "repaired"
    assert (shards / "copy.tar").read_bytes() == before
    assert verify(shards).status == "intact"


def test_a_whole_shard_of_an_older_encoding_is_set_aside(source, shards):
    old = shard(shards, 2).read_bytes()
    source.write_bytes(b"new")
    encode_file(source, shards, force=True)
    shard(shards, 2).write_bytes(old)
    assert (restored(shards), verify(shards).status) == (b"new", "repairable")
    assert repair(shards).status == "repaired"
    assert (verify(shards).status, old in contents(shards).values()) == ("intact", True)


def test_old_content_is_not_passed_off_when_the_newer_set_is_short(source, shards, tmp_path):
    source.write_bytes(b"new")
    os.utime(source, (2e9, 2e9))
    encode_file(source, tmp_path / "new")
    for number in (0, 1):
        shutil.copy(shard(tmp_path / "new", number), shards)
    with pytest.raises(AmbiguousSetError):
        restored(shards)


def test_a_new_shard_that_reads_back_wrong_replaces_nothing(shards, monkeypatch):
    with shard(shards, 0).open("ab") as file:
        file.write(b"junk")
    before, write = contents(shards), local.LocalFile.write
    monkeypatch.setattr(local.LocalFile, "write", lambda self, data: write(self, bytes(len(data))))
    assert "does not read back" in repair(shards).failures[0].message
    assert contents(shards) == before


def test_a_linked_shard_is_mended_on_its_own_disk(shards, tmp_path):
    right = shard(shards, 1).read_bytes()
    (tmp_path / "real").write_bytes(right[:-1])
    shard(shards, 1).unlink()
    shard(shards, 1).symlink_to(tmp_path / "real")
    repair(shards)
    assert (shard(shards, 1).is_symlink(), (tmp_path / "real").read_bytes()) == (True, right)


@pytest.mark.parametrize(
    ("count", "spare_places"), [(1, 0), (2, 0), (3, 1), (4, 1), (5, 1), (6, 2)]
)
def test_a_replacement_disk_is_refilled_in_whatever_order_places_are_listed(
    count, spare_places, source, tmp_path
):
    places = [tmp_path / f"disk{number}" for number in range(count)]
    encode_file(source, places)
    assert places_to_spare(4, 2, count) == spare_places
    whole = [contents(place) for place in places]
    assert max(map(len, whole)) - min(map(len, whole)) <= 1
    for place in places if spare_places else ():
        shutil.rmtree(place)
        assert restored(places) == DATA
        summary = repair(places[::-1])
        assert (summary.status, place.exists()) == ("failed", False)
        assert "Mount or create it" in summary.failures[0].message
        place.mkdir()
        assert repair(places[::-1]).status == "repaired"
        assert [contents(place) for place in places] == whole


def test_open_serves_tarfile_zipfile_and_pandas_through_damage(tmp_path):
    table = pandas.DataFrame({"n": range(50_000)})
    table.to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "big").write_bytes(noise(9_000_000))
    with (
        tarfile.open(tmp_path / "t.tar", "w") as tar,
        zipfile.ZipFile(tmp_path / "t.zip", "w") as z,
    ):
        for name in ("big", "t.csv"):
            tar.add(tmp_path / name, name)
            z.write(tmp_path / name, name)
    for name in ("t.csv", "t.tar", "t.zip"):
        info = encode_file(tmp_path / name, tmp_path / "s")
        for number in (0, 1):
            os.unlink(info.shards[number][0])
        with open(info.shards[2][0], "r+b") as file:
            file.seek(9000)
            file.write(b"oops")
    with mojette_ecc.open(tmp_path / "s", "t.csv") as file:
        assert pandas.read_csv(file).equals(table)
    with mojette_ecc.open(tmp_path / "s", "t.tar") as file, tarfile.open(fileobj=file) as tar:
        assert pandas.read_csv(tar.extractfile("t.csv")).equals(table)
    with mojette_ecc.open(tmp_path / "s", "t.zip") as file:
        assert zipfile.ZipFile(file).read("big") == noise(9_000_000)
        assert file.seek(-3, os.SEEK_END) == (tmp_path / "t.zip").stat().st_size - 3
        assert (len(file.read(10)), file.read()) == (3, b"")


def test_an_open_file_raises_at_a_lost_stripe_and_reads_on_elsewhere(source, tmp_path):
    data = noise(9_000_000)
    source.write_bytes(data)
    encode_file(source, tmp_path / "s", 4, 0)
    with shard(tmp_path / "s", 0).open("r+b") as file:
        file.write(bytes(500_000))
    with mojette_ecc.open(tmp_path / "s") as file:
        for _ in range(2):
            file.seek(8_000_000)
            assert file.read(100) == data[8_000_000:8_000_100]
            file.seek(0)
            with pytest.raises(RestoreError):
                file.read(1)
