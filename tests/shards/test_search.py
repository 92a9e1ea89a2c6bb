"""Far more wrong words than the paper's algorithm corrects."""

import random
from collections import Counter

import numpy as np
import pytest

import mojette_ecc
from mojette_ecc import RestoreError, decode, encode
from mojette_ecc.codec import search
from mojette_ecc.format.record import parse_record
from mojette_ecc.shards.recover import gather
from tests.damage import burst, flip_bits, garble, kill_sectors, noise
from tests.shards.search_trials import trial

KIB, MIB = 1 << 10, 1 << 20


def stored(size, seed=0, **options):
    data = noise(size)
    return data, [bytearray(shard) for shard in encode(data, **options)], random.Random(seed)


def methods(shards, data, **options):
    out = bytearray(len(data))
    report = mojette_ecc.decode_into(shards, out, **options)
    assert out == data
    return set(report.methods)


@pytest.fixture
def passes(monkeypatch):
    """The steps that the search had left after each of its passes."""
    left, next_pass = [], search.Search.next_pass

    def counted(self, *arguments):
        found = next_pass(self, *arguments)
        left.append(self._steps_left)
        return found

    monkeypatch.setattr(search.Search, "next_pass", counted)
    return left


@pytest.mark.parametrize(
    ("size", "options", "flips"),
    [
        (4 * MIB, {}, 50_000),
        (4 * MIB, {"systematic": True}, 20_000),
        (4 * MIB, {"needed": 10, "spare": 4}, 20_000),
        (MIB, {"needed": 10, "spare": 4, "systematic": True}, 5_000),
        (64 * KIB, {}, 800),
    ],
)
def test_flipped_bits_by_the_thousand_are_found(size, options, flips):
    data, shards, rng = stored(size, **options)
    flip_bits(shards, rng, flips)
    assert methods(shards, data) == {"search"}


@pytest.mark.parametrize("fault", [1, 4])
def test_wrong_bytes_and_words_are_found(fault):
    data, shards, rng = stored(MIB)
    garble(shards, rng, 4000, fault)
    assert methods(shards, data) == {"search"}


@pytest.mark.parametrize("lost", range(6))
def test_one_spare_shard_is_enough(lost):
    data, shards, rng = stored(MIB)
    del shards[lost]
    flip_bits(shards, rng, 600)
    assert methods(shards, data) == {"search"}


def test_rows_that_are_lost_are_left_out_of_the_checks():
    data, shards, rng = stored(MIB, needed=6, spare=4, systematic=True)
    del shards[4], shards[1]
    flip_bits(shards, rng, 3000)
    assert methods(shards, data) == {"search"}


def test_flips_are_found_among_dead_sectors_and_bursts():
    data, shards, rng = stored(4 * MIB)
    kill_sectors(shards, rng, share=0.03)
    for shard in shards:
        burst(shard, rng.randrange(len(shard)), 10_000, rng)
    flip_bits(shards, rng, 10_000)
    assert methods(shards, data) == {"search"}


def test_the_search_needs_no_checksums_and_runs_on_every_kernel(any_kernel):
    data, shards, rng = stored(64 * KIB)
    flip_bits(shards, rng, 200)
    assert methods(shards, data, ignore_checksums=True) == {"search"}


def test_repair_writes_the_shards_as_they_were(tmp_path):
    (tmp_path / "file").write_bytes(noise(256 * KIB))
    mojette_ecc.encode_file(tmp_path / "file", tmp_path / "set")
    right = {path: path.read_bytes() for path in sorted((tmp_path / "set").glob("*.mjt"))}
    shards = [bytearray(shard) for shard in right.values()]
    flip_bits(shards, random.Random(0), 2000)
    for path, shard in zip(right, shards, strict=True):
        path.write_bytes(shard)
    assert mojette_ecc.repair(tmp_path / "set").status == "repaired"
    assert {path: path.read_bytes() for path in right} == right


def test_light_damage_never_comes_to_the_search(passes):
    data, shards, rng = stored(MIB)
    flip_bits(shards, rng, 50)
    assert methods(shards, data) == {"prony"}
    assert not passes


@pytest.mark.parametrize("options", [{}, {"needed": 10, "spare": 4}])
def test_noise_under_sound_tags_is_given_up_after_a_few_lanes(passes, options):
    _, shards, rng = stored(4 * MIB, **options)
    for shard in shards:
        for start in range(0, len(shard), 4096):
            burst(shard, start + 64, 4032, rng)
    with pytest.raises(RestoreError, match="past repair"):
        decode(shards)
    assert len(passes) == 1
    assert passes[0] > 0.9 * search.MAX_STEPS


def test_the_search_stops_when_its_steps_run_out(passes, monkeypatch):
    _, shards, rng = stored(MIB)
    flip_bits(shards, rng, 10_000)
    monkeypatch.setattr(search, "MAX_STEPS", 120_000)
    with pytest.raises(RestoreError, match="past repair"):
        decode(shards)
    assert len(passes) == 1
    assert passes[0] < 0


@pytest.mark.parametrize("in_checksum", [0, 1])
def test_a_sector_that_passes_by_trial_is_not_sound_enough_for_salvage(in_checksum):
    shard = stored(64 * KIB)[1][0]
    right = gather(parse_record(shard), [(0, 0, shard)], True)[0].received().cells
    shard[4096 + 1000] ^= 4
    shard[4096 + 4] ^= in_checksum
    block = gather(parse_record(shard), [(0, 0, shard)], True)[0]
    read, cells = block.received(), right.copy()
    cells[np.flatnonzero(read.suspect)[[3, 40]], 5] ^= 1
    assert not block.passing(cells).all()
    assert block.guess(cells, read.cells, trials=1)[0][read.suspect].all()
    assert np.array_equal(cells, right)
    assert block.passing(cells).all()
    assert np.array_equal(block.received().suspect, read.suspect)


def test_a_flip_that_the_search_misses_is_found_by_trial():
    """Two flips cancel in a line, and the third passes for the only one."""
    data, shards, _ = stored(4 * MIB, systematic=True)
    # Row 0 lies on line j of both sums with its column j. Each shard is rotated, after its lead.
    offsets = [(1 + (100 + 261 * shard // 6) % 261) * 4096 + 64 for shard in (0, 4)]
    offsets.append((1 + (100 + 264 * 5 // 6) % 264) * 4096 + 64)
    row, first, second = shards[0], shards[4], shards[5]
    lane = next(
        4 * lane
        for lane in range(1008)
        if row[offsets[0] + 4 * lane] & 1 == first[offsets[1] + 4 * lane] & 1
        and row[offsets[0] + 4 * lane] & 1 != second[offsets[2] + 4 * lane] & 1
    )
    for shard, offset, bit in zip((row, first, second), offsets, (1, 1, 16), strict=True):
        shard[offset + lane] ^= bit
    assert methods(shards, data) == {"search"}


def test_damage_around_the_limits_never_gives_wrong_bytes():
    outcomes = Counter(map(trial, range(24)))
    assert outcomes.total() == 24
    assert outcomes["searched"] >= 8
    assert outcomes["refused"] >= 4
