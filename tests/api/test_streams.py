"""Awkward streams, and repair in one pass."""

import bz2
import gzip
import io
import os
import tarfile
import tempfile
import threading
from contextlib import suppress

import pytest

import mojette_ecc
from mojette_ecc import RestoreError, StorageError, UsageError, decode, encode, repair_streams
from mojette_ecc.support.sources import StreamSource, write_fully
from tests.damage import noise


@pytest.fixture(scope="module")
def encoded():
    data = noise(13_500_000)
    return data, encode(data)


class Keeper(list):
    write = list.append


class Counted(io.BytesIO):
    delivered = 0

    def readinto(self, buffer):
        count = super().readinto(buffer)
        self.delivered += count
        return count


def piped(data):
    reading, writing = os.pipe()

    def feed():
        with suppress(OSError), open(writing, "wb") as pipe:
            pipe.write(data)

    threading.Thread(target=feed, daemon=True).start()
    return open(reading, "rb")


def repaired(shards, **options):
    sinks = {}

    def sink_for(number):
        assert number not in sinks
        return sinks.setdefault(number, Keeper())

    report = repair_streams(shards, sink_for, **options)
    assert report.written == tuple(f"shard {number}" for number in sinks)
    return {number: b"".join(sink) for number, sink in sinks.items()}


def test_a_sink_may_keep_what_it_is_given(encoded):
    data, shards = encoded
    sink, sinks = Keeper(), [Keeper() for _ in shards]
    mojette_ecc.decode_stream(shards, sink, threads=1)
    assert b"".join(sink) == data
    mojette_ecc.encode_stream(io.BytesIO(data), sinks, threads=1)
    assert decode([b"".join(sink) for sink in sinks[:4]]) == data


def test_files_are_written_without_a_copy(tmp_path):
    class Uncopyable(bytearray):
        def __bytes__(self):
            pytest.fail("copied")

    with open(tmp_path / "f", "wb") as file, tempfile.NamedTemporaryFile() as temporary:
        for sink in (file, file.raw, temporary, io.BytesIO()):
            write_fully(sink, Uncopyable(b"data"))
    assert (tmp_path / "f").read_bytes() == b"datadata"


def test_shards_may_be_unpacked_from_pipes():
    data = noise(20_000)
    shards = encode(data)
    for module in (gzip, bz2):
        assert decode([module.open(piped(module.compress(s))) for s in shards[2:]]) == data
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w|gz") as archive:
        for shard in shards:
            entry = tarfile.TarInfo("shard")
            entry.size = len(shard)
            archive.addfile(entry, io.BytesIO(shard))
    with tarfile.open(fileobj=piped(packed.getvalue()), mode="r|gz") as archive:
        assert decode(map(archive.extractfile, archive)) == data
    with tarfile.open(fileobj=piped(packed.getvalue()), mode="r|gz") as archive:
        passed = [archive.extractfile(entry) for entry in archive]
        with pytest.raises(StorageError, match="seeking backwards"):
            decode(passed)


@pytest.mark.parametrize("wrap", [piped, io.BytesIO])
def test_a_compressed_shard_that_breaks_off_costs_that_shard(wrap):
    data = noise(20_000)
    first, *others = encode(data)
    cut = gzip.compress(first)[:3000]
    assert decode([gzip.GzipFile(fileobj=wrap(cut), mode="rb"), *others]) == data
    with pytest.raises(StorageError, match=r"shards\[0\]: Compressed file ended"):
        decode([gzip.GzipFile(fileobj=wrap(cut), mode="rb"), *others[:3]])


@pytest.mark.skipif(not hasattr(os, "preadv"), reason="this system cannot read by offset")
def test_a_file_is_read_without_its_position_which_a_fork_shares(tmp_path):
    (tmp_path / "f").write_bytes(b"0123456789")
    with open(tmp_path / "f", "rb", buffering=0) as file:
        source = StreamSource(file, "f")
        file.seek(1)
        assert (bytes(source.read(7, 9)), file.tell()) == (b"789", 1)


def test_repair_reads_each_shard_once(encoded):
    _, shards = encoded
    given = [Counted(shard) for shard in shards[1:]]
    assert repaired(given) == {0: shards[0]}
    assert sum(each.delivered for each in given) < 1.001 * sum(map(len, shards[1:]))


def test_only_the_shards_asked_for_are_rebuilt_from_any_four(encoded):
    _, shards = encoded
    assert repaired(shards[2:], only=[1]) == {1: shards[1]}
    given = [Counted(shard) for shard in shards]
    assert repaired(given, only=(5, 0)) == {0: shards[0], 5: shards[5]}
    assert [each.delivered > 1000 for each in given] == [True] * 4 + [False] * 2
    with pytest.raises(RestoreError, match="found 3 of the 4"):
        repair_streams(shards[3:], pytest.fail, only=[0])
    for wrong in ([6], [-1], [], 3, "1"):
        with pytest.raises(UsageError, match=r"from 0 to 5|whole number|list of shard numbers"):
            repair_streams(shards, pytest.fail, only=wrong)


@pytest.mark.parametrize("fickle", [False, True])
def test_a_copy_with_a_late_flaw_is_rebuilt_whole(encoded, fickle):
    class Disk(io.BytesIO):
        def readinto(self, buffer):
            first_block = self.tell() == 0 and len(buffer) > 100_000
            count = super().readinto(buffer)
            if first_block and fickle:
                self.getbuffer()[5000] ^= 1
            return count

    _, shards = encoded
    spoilt = Disk(shards[2][:-9000] + bytes(100) + shards[2][-8900:])
    assert repaired([*shards[:2], spoilt, *shards[3:]]) == {2: shards[2]}


def test_no_sink_is_asked_for_if_only_the_last_stripe_is_lost(encoded):
    spoilt = [shard[:-300_000] + bytes(290_000) + shard[-10_000:] for shard in encoded[1][1:]]
    assert repair_streams(spoilt, pytest.fail).status == "lost"


def test_repair_needs_no_room_for_temporary_files(encoded, monkeypatch):
    monkeypatch.setattr("mojette_ecc.api.streams._SPOOL_BYTES", 1000)
    monkeypatch.setattr(tempfile, "tempdir", "/no such folder")
    assert repaired(encoded[1][1:]) == {0: encoded[1][0]}
