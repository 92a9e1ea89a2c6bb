"""Rebuilding shards, checking a lone one, and reading a range from as few as will do."""

import io
import itertools
import pickle
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import mojette_ecc
from mojette_ecc import RestoreError, ShardInfo, decode_into, encode, inspect_shard, rebuild
from mojette_ecc.codec.geometry import Code
from mojette_ecc.kernel.interface import CHECKSUM, SECTOR, sector_checksum
from tests.damage import noise
from tests.frozen.inputs import encode_as_release_1, make_input

STRIPE = 256 << 10
SIZES = [0, 1, 1000, 70_000, 700_000]


def flipped(shard, at):
    return shard[:at] + bytes([shard[at] ^ 4]) + shard[at + 1 :]


def named(data, name):
    sinks = [io.BytesIO() for _ in range(6)]
    mojette_ecc.encode_stream(io.BytesIO(data), sinks, name=name, stripe_size=STRIPE)
    return [sink.getvalue() for sink in sinks]


@pytest.mark.parametrize("systematic", [False, True])
@pytest.mark.parametrize("size", SIZES)
def test_any_four_shards_rebuild_any_others_in_the_order_asked(size, systematic):
    shards, ran = encode(noise(size), systematic=systematic, stripe_size=STRIPE), 0
    for subset in itertools.combinations(shards, 4):
        assert rebuild(subset, [5, 0, 3, 0]) == [shards[n] for n in (5, 0, 3, 0)]
        ran += 1
    assert ran == 15
    assert rebuild(iter(shards), np.arange(6)) == shards
    assert rebuild(list(map(io.BytesIO, shards[2:])), range(2)) == shards[:2]
    assert rebuild(shards, []) == []


@pytest.mark.parametrize(
    "shards",
    [
        encode_as_release_1(noise(5000), Code(4, 2)),
        encode(make_input("defeating", 1000)),
        named(noise(3900 * 4), "n" * 700),
        named(noise(700_000), "film"),
    ],
    ids=["release 1.0", "a searched mask", "a long name", "several stripes"],
)
def test_rebuilding_keeps_what_the_writer_chose(shards):
    assert rebuild(shards[2:], [0, 1]) == shards[:2]


@pytest.mark.parametrize("size", [1000, 700_000])
def test_damage_anywhere_never_reaches_a_rebuilt_shard(size):
    shards = encode(noise(size), stripe_size=STRIPE)
    length = len(shards[1])
    for at in (*range(0, 130, 3), length // 2, *range(length - 50, length, 3)):
        assert rebuild([flipped(shards[1], at), *shards[2:]], [0, 1]) == shards[:2]


def test_threads_that_rebuild_and_encode_at_once_keep_their_copies_apart():
    def work(seed):
        data = noise(200_000 + 1000 * seed, seed)
        shards = encode(data)
        return all(
            encode(bytearray(data)) == shards and rebuild(shards[2:], [0]) == shards[:1]
            for _ in range(20)
        )

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(work, range(8)))


def test_rebuilding_refuses_when_it_cannot_be_exact():
    shards = encode(noise(70_000))
    with pytest.raises(RestoreError, match="3 of the 4"):
        rebuild(shards[3:], [0])
    nameless = [shard[:64] + bytes(31) + shard[95:-47] + bytes(47) for shard in shards]
    assert mojette_ecc.decode(nameless) == noise(70_000)
    with pytest.raises(RestoreError, match="byte for byte"):
        rebuild(nameless, [0])


@pytest.mark.parametrize("size", SIZES)
def test_a_lone_shard_says_what_its_set_says(size):
    for shards in (encode(noise(size), 3, 2, systematic=True), named(noise(size), "é")):
        info = mojette_ecc.verify_streams(shards).info
        code = info.needed, info.spare, info.systematic
        for number, shard in enumerate(shards):
            right = ShardInfo(True, number, info.set_id, *code, info.name, size, info.digest)
            assert inspect_shard(shard) == inspect_shard(io.BytesIO(shard)) == right
            assert pickle.loads(pickle.dumps(inspect_shard(shard))) == right


@pytest.mark.parametrize("size", [0, 1000, 70_000, 700_000])
def test_no_change_to_a_shard_passes_for_sound(size):
    shard = encode(noise(size), stripe_size=STRIPE)[3]
    places = random.Random(size).sample(range(len(shard)), 100)
    changed = [flipped(shard, at) for at in (*range(64), *places, len(shard) - 1)]
    changed += [shard[:-1], shard + b"\0", shard[SECTOR:], shard * 2, shard[: len(shard) // 2]]
    assert not any(inspect_shard(each).sound for each in changed)


def test_a_damaged_shard_is_still_identified_and_junk_is_not():
    shards = encode(noise(70_000))
    found = inspect_shard(flipped(shards[4], 10))
    assert (found.sound, found.number, found.size) == (False, 4, 70_000)
    assert not inspect_shard(shards[0][:SECTOR] + shards[1][SECTOR : len(shards[0])]).sound
    assert inspect_shard(b"") == inspect_shard(noise(9000)) == ShardInfo(sound=False)


def test_a_shard_of_a_later_format_is_not_called_unsound():
    later = bytearray(encode(b"data")[0])
    later[8] = 2
    later[CHECKSUM] = sector_checksum(later)
    with pytest.raises(RestoreError, match="version 2"):
        inspect_shard(later)


def test_decoding_in_one_step_reports_what_the_general_path_does():
    rng = random.Random(0)
    for _ in range(150):
        data = noise(int(2 ** rng.uniform(0, 17)) - 1)
        shards = rng.choice([encode(data), encode(data, systematic=True), named(data, "a")])
        given = [*rng.sample(shards, rng.randint(4, 6)), *rng.sample([None, *shards], 2)]
        rng.shuffle(given)
        if rng.random() < 0.3:
            given = [*(flipped(s, 61) if s is shards[1] else s for s in given), *shards[2:]]
        out = bytearray(len(data))
        report = decode_into(given, out)
        assert out == data
        general = decode_into(iter(given), out)
        assert (report, repr(report)) == (general, repr(general))
        report.methods.clear()
        report.info.shards.clear()


@pytest.mark.parametrize("size", [1000, 700_000])
def test_buffers_and_streams_take_a_stripe_size(size):
    data = noise(size)
    shards = encode(data, stripe_size=STRIPE)
    sizes = mojette_ecc.shard_sizes(size, stripe_size=np.int32(STRIPE))
    buffers = [bytearray(each + 5) for each in sizes]
    assert mojette_ecc.encode_into(data, buffers, stripe_size=STRIPE) == shards == named(data, "")
    assert mojette_ecc.verify_streams(shards).info.stripes == -(-size // STRIPE)


class Watched(io.RawIOBase):
    def __init__(self, shard):
        self.inner, self.touched = io.BytesIO(shard), False

    def seekable(self):
        return True

    def seek(self, *where):
        self.touched = True
        return self.inner.seek(*where)

    def readinto(self, buffer):
        self.touched = True
        return self.inner.readinto(buffer)


def read_range(shards, start=300_000, end=600_000):
    streams, out = [shard and Watched(shard) for shard in shards], io.BytesIO()
    report = mojette_ecc.decode_stream(streams, out, start=start, end=end)
    return out.getvalue(), [n for n, each in enumerate(streams) if each and each.touched], report


def test_a_range_touches_only_the_shards_needed():
    data = noise(700_000)
    shards = encode(data, stripe_size=STRIPE)
    for given, touched, status, missing in (
        (shards, [0, 1, 2, 3], "intact", ()),
        (shards[::-1], [0, 1, 2, 3], "intact", ()),
        ([None, *shards[1:]], [1, 2, 3, 4], "repairable", (0,)),
        (shards[2:], [0, 1, 2, 3], "repairable", (0, 1)),
    ):
        part, read, report = read_range(given)
        assert (part, read) == (data[300_000:600_000], touched)
        assert (report.status, report.info.missing) == (status, missing)


def test_a_range_turns_to_the_other_shards_when_it_meets_damage():
    data = noise(700_000)
    shards = encode(data, stripe_size=STRIPE)
    wiped = [shard[:60_000] + bytes(80_000) + shard[140_000:] for shard in shards]
    for given in (
        [*wiped[:2], *shards[2:]],
        [b"junk", *shards[1:]],
        [shards[0], *shards[:4]],
        [shards[0][:9000], shards[1][:9000], *shards[2:]],
        [encode(b"other")[0], *shards[1:]],
        [*wiped[:4], *shards[:3], shards[5]],
    ):
        assert read_range(given)[0] == data[300_000:600_000]
    assert {each.shard for each in read_range([*wiped[:2], *shards[2:]])[2].damage} == {0, 1}


def test_a_range_does_not_overlook_another_version():
    old, new = (encode(noise(1000, seed), 2, 2) for seed in (1, 2))
    with pytest.raises(mojette_ecc.AmbiguousSetError):
        read_range([*old[:2], *new[2:]], 1, 2)
