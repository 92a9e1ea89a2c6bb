"""Sets that are whole, or may be, are never called lost."""

import errno
import io

import pytest

import mojette_ecc
from mojette_ecc import RestoreError, StorageError, decode, encode, verify_streams
from mojette_ecc.shards import tiny
from mojette_ecc.shards.sets import find_sets
from mojette_ecc.shards.verify import verify_set
from mojette_ecc.support.sources import BufferSource
from tests.damage import SECTOR, noise
from tests.shards.forging import with_field


def files(shards, named=True):
    sources = [BufferSource(memoryview(shard), f"file {n}") for n, shard in enumerate(shards)]
    for source in sources:
        source.offered = source.named_as_shard = named
    return sources


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("beside", [[b"read me"], encode(b"another set")])
def test_a_set_with_a_byte_in_front_of_each_shard_is_found_beside_other_files(named, beside):
    shifted = files([b"x" + shard for shard in encode(noise(50_000))], named)
    sets, _ = find_sets([*shifted, *files(beside, named=False)])
    (found,) = [each for each in sets if each.size == 50_000]
    assert verify_set(found).report.status == "repairable"


def test_an_archive_beside_a_set_is_not_a_set():
    archive = b"header" + b"".join(encode(noise(50_000)))
    sets, _ = find_sets([*files([archive], named=False), *files(encode(b"a set"))])
    assert [each.size for each in sets] == [5]


LIES = {
    "absurd stripe": (12, (200_000_000).to_bytes(4, "little")),
    "next stripe": (12, b"\2\0\0\0"),
    "first stripe": (12, b"\0\0\0\0"),
    "last stripe": (9, b"\2"),
    "digest": (24, b"lie"),
    "length": (40, b"\1"),
    "mask": (44, b"\1"),
}


@pytest.mark.parametrize("size", [2000, 50_000, 5_000_000])
def test_one_lying_tag_is_outvoted(size):
    data = noise(size)
    shards = encode(data)
    count = -(-len(shards[0]) // SECTOR)
    for lie in LIES.values():
        for at in {0, count // 2 * SECTOR, (count - 1) * SECTOR}:
            liar = bytearray(shards[0])
            liar[at : at + SECTOR] = with_field(liar[at : at + SECTOR], *lie)
            assert decode([liar, *shards[1:]]) == data
            report = verify_streams([liar, *shards[1:]])
            assert (report.info.size, report.lost_ranges) == (size, ())
            assert {damage.shard for damage in report.damage} <= {0}


def test_a_lying_tag_does_not_end_a_set_that_is_cut_short():
    cut = [bytearray(shard[: 300 * SECTOR]) for shard in encode(noise(9_000_000))]
    cut[0][:SECTOR] = with_field(cut[0][:SECTOR], *LIES["last stripe"])
    with pytest.raises(RestoreError, match="cut short"):
        decode(cut)


def test_a_zeroed_disk_is_not_compared_with_every_small_set(monkeypatch):
    compared, distance = [], tiny._distance
    monkeypatch.setattr(tiny, "_distance", lambda *a: compared.append(1) or distance(*a))
    shards = []
    for seed in range(100):
        zeroed, flipped, *others = map(bytearray, encode(noise(1000, seed)))
        flipped[20] ^= 1
        shards += [bytes(len(zeroed)), flipped, *others]
    sets, strangers = find_sets(files(shards))
    assert (len(strangers), [len(each.shards) for each in sets]) == (100, [5] * 100)
    assert len(compared) <= 600


class Failing(io.BytesIO):
    """Fails from the start, or once it is asked for more than a tag or a description."""

    def __init__(self, data, error, allowed):
        super().__init__(data)
        self.error, self.allowed = error, allowed

    def readinto(self, buffer):
        if len(buffer) > self.allowed:
            raise self.error
        return super().readinto(buffer)


@pytest.mark.parametrize("allowed", [0, 1000])
@pytest.mark.parametrize(
    "error",
    [
        ConnectionError("HTTP 500"),
        TimeoutError("no answer"),
        PermissionError("denied"),
        OSError(errno.ENOTCONN, "not connected"),
    ],
)
def test_out_of_reach_is_not_lost(error, allowed):
    data = noise(100_000)
    shards = encode(data)

    def given(count):
        return [Failing(shard, error, allowed) for shard in shards[:count]] + shards[count:]

    for call in (
        decode,
        verify_streams,
        lambda shards: mojette_ecc.decode_stream(shards, io.BytesIO(), salvage=True),
        lambda shards: mojette_ecc.repair_streams(shards, pytest.fail),
    ):
        with pytest.raises(StorageError, match=rf"shards\[2\]: {error.args[-1]}"):
            call(given(3))
    assert decode(given(2)) == data
    report = verify_streams(given(2))
    assert (report.status, report.damage, report.margin) == ("repairable", (), 0)


@pytest.mark.parametrize("error", [FileNotFoundError("deleted"), OSError(errno.EIO, "bad sector")])
def test_what_is_gone_or_unreadable_is_lost(error):
    shards = encode(noise(100_000))
    given = [Failing(shard, error, 1000) for shard in shards[:3]] + shards[3:]
    assert verify_streams(given).status == "lost"


def test_verify_has_each_source_forget_its_cache_before_it_reads():
    class Cached(BufferSource):
        def forget(self):
            self.view = memoryview(rotten if self.label == "file 3" else self.view)

    shards = encode(noise(50_000))
    rotten = shards[3][:5000] + b"rot" + shards[3][5003:]
    (found,), _ = find_sets(Cached(memoryview(s), f"file {n}") for n, s in enumerate(shards))
    assert [damage.shard for damage in verify_set(found).report.damage] == [3]
