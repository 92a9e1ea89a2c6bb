"""What is saved of a stripe that cannot be restored."""

import io
import random
from collections import Counter

import pytest

from mojette_ecc import RestoreError, decode_stream, encode
from tests.damage import burst, noise
from tests.shards.forging import reseal
from tests.shards.salvage_trials import assert_salvaged, trial

STRIPE = 4 * 261 * 4032


def salvaged(shards, **options):
    out = io.BytesIO()
    return decode_stream(shards, out, salvage=True, **options), out.getvalue()


def test_a_long_burst_with_no_spare_costs_little_more_than_its_columns():
    data = noise(2 * STRIPE)
    shards = [bytearray(shard) for shard in encode(data)[2:]]
    burst(shards[1], 9_000, 128 << 10, random.Random(1))
    with pytest.raises(RestoreError, match="salvage=True"):
        decode_stream(shards, io.BytesIO())
    report, got = salvaged(shards)
    lost = assert_salvaged(report, got, data)
    assert 128 << 10 < lost < 768 << 10
    assert sum(end - start for start, end in report.checksum_only_ranges) == STRIPE - lost
    assert (report.status, report.methods) == ("lost", {"peel": 1})
    assert any("rest on sector checksums" in note for note in report.notes)

    start, end = report.lost_ranges[0][0] - 10, report.lost_ranges[0][1] + 7
    report, got = salvaged(shards, start=start, end=end)
    assert report.lost_ranges == ((start + 10, end - 7),)
    assert report.checksum_only_ranges == ((start, start + 10), (end - 7, end))
    assert_salvaged(report, got, data[start:end], start)


def test_three_of_four_data_shards_give_their_three_quarters(any_kernel):
    data = noise(2 * STRIPE if any_kernel.name != "numpy" else STRIPE)
    shards = encode(data, systematic=True)
    report, got = salvaged([shards[0], shards[2], shards[3]])
    assert assert_salvaged(report, got, data) == len(data) // 4
    assert report.lost_ranges[0] == (STRIPE // 4, STRIPE // 2)


def test_sound_sectors_that_contradict_each_other_save_nothing():
    data = noise(STRIPE)
    shards = [bytearray(shard) for shard in encode(data)]
    shards[0][20 * 4096 + 100] ^= 1
    shards[0] = reseal(shards[0])
    for number, shard in enumerate(shards):
        for line in range(100, 140):
            slot = (line + len(shard) // 4096 * number // 6) % (len(shard) // 4096)
            shard[slot * 4096 : (slot + 1) * 4096] = bytes(4096)
    assert salvaged(shards)[0].lost_ranges == ((0, STRIPE),)
    assert salvaged(shards[1:])[0].checksum_only_ranges


def test_no_byte_outside_the_listed_ranges_is_wrong():
    outcomes = Counter(map(trial, range(90)))
    assert outcomes["in part"] > 30, outcomes
