"""Shards whose checks pass but whose fields lie."""

import random
import tracemalloc

import pytest

from mojette_ecc import RestoreError, decode, encode, verify_streams
from mojette_ecc.format.record import VERSION_AT
from tests.damage import noise
from tests.shards.forging import reseal, with_field
from tests.shards.fuzz_reader import run_one


def test_tags_that_are_all_damaged_are_not_taken_for_a_newer_version():
    shards = [bytearray(noise(8192, number)) for number in range(6)]
    for version, shard in enumerate(shards, 2):
        shard[: VERSION_AT + 1] = encode(b"data")[0][:VERSION_AT] + bytes([version])
    with pytest.raises(RestoreError, match="no tag of it can be read"):
        decode(shards)


def test_an_unknown_version_is_refused_by_name():
    with pytest.raises(RestoreError, match="format version 7, and this release reads version 1"):
        decode([with_field(shard, 8, b"\7") for shard in encode(noise(50_000))])


@pytest.mark.parametrize(
    ("offset", "value"),
    [
        (9, b"\x82"),
        (10, b"\0"),
        (11, b"\xff"),
        (12, b"\xff\xff\xff\xff"),
        (12, b"\0\0\0\1"),
        (40, b"\xff\xff\xff\xff"),
        (40, b"\0\0\0\2"),
        (44, b"\xff\xff\xff\xff"),
        (48, b"\0\0"),
        (48, b"\x06\0"),
        (50, b"\xc0\x0f\xff\xff"),
        (52, b"\0\0"),
        (54, b"\xff\xff"),
    ],
)
def test_a_lying_record_is_refused_in_little_memory(offset, value):
    shards = [with_field(shard, offset, value) for shard in encode(noise(20_000))]
    run_one(b"\x0c\0\0\0\0\1abcd")
    tracemalloc.start()
    try:
        with pytest.raises(RestoreError):
            decode(shards)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


def test_verify_does_not_walk_stripes_that_cannot_exist():
    shards = [with_field(shard, 12, b"\0\0\0\1") for shard in encode(noise(20_000))]
    assert verify_streams(shards).status == "lost"


def test_the_digest_catches_what_the_checksums_miss():
    data = noise(50_000)
    shards = [bytearray(shard) for shard in encode(data)]
    shards[1][5000] ^= 1
    shards[1] = reseal(shards[1])
    assert decode(shards) == data
    assert [damage.shard for damage in verify_streams(shards).damage] == [1]
    with pytest.raises(RestoreError):
        decode(shards[:4])


def test_stripes_of_two_files_under_one_id_fail_the_files_digest():
    data = noise(9_000_000)
    ours, theirs = encode(data), encode(b"x" + data[1:])
    theirs = [with_field(shard, 16, ours[0][16:24]) for shard in theirs]
    first_stripe = [4096 * (262 + 3 * slope) for slope in (0, 1, 1, 2, 2, 3)]
    mixed = [b[:cut] + a[cut:] for a, b, cut in zip(ours, theirs, first_stripe, strict=True)]
    with pytest.raises(RestoreError, match="file's digest"):
        decode(mixed)
    assert verify_streams(mixed).status == "lost"


def test_the_fuzz_harness_on_seeded_inputs():
    rng = random.Random(1)
    restored = sum(run_one(rng.randbytes(2 + 8 * rng.randint(1, 5))) for _ in range(500))
    assert 50 < restored < 480
