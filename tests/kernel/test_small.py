"""The one-call path against the general one. `make thorough` sets MOJETTE_THOROUGH."""

import itertools
import os
import random
import struct

import pytest
import xxhash

import mojette_ecc
from mojette_ecc import kernel
from mojette_ecc.codec.geometry import Code
from mojette_ecc.format.description import Description
from mojette_ecc.format.planning import choose_layout, longest_stripe, plan_layout
from mojette_ecc.format.record import parse_record
from mojette_ecc.format.small import recipe
from mojette_ecc.kernel.interface import HEAD, PAYLOAD, TAG
from mojette_ecc.shards.encode import encode_buffer
from tests.damage import noise
from tests.frozen.inputs import encode_as_release_1, make_input

THOROUGH = bool(os.environ.get("MOJETTE_THOROUGH"))
CODES = [Code(4, 2), Code(4, 2, True), Code(10, 4), Code(10, 4, True)]
NOISE = noise(6_000_000)
MASKED = b"\xff" * 4 + NOISE


def natives():
    return [kernel.load(name) for name in kernel.available()[:-1]]


def assert_alike(code, data, description=None, stripe_size=None, kernels=None):
    packed = (description or Description(size=len(data))).pack()
    plan = plan_layout(code, len(data), len(packed), stripe_size)
    right = [bytearray(size) for size in plan.shard_sizes]
    encode_buffer(memoryview(data), plan, packed, list(map(memoryview, right)), 1)
    for active in kernels or natives():
        shards = active.encode_small(data, recipe(plan.layout), description and packed, None)
        assert shards == right, (active.name, code, len(data))
        assert active.decode_small(shards[code.spare :]) == data, (active.name, code, len(data))
        assert active.rebuild_small(shards[code.spare :], [0]) == right[:1]
        assert active.inspect_small(shards[-1]) is not None


@pytest.mark.parametrize("code", CODES, ids=str)
def test_every_length_gives_the_same_bytes(code):
    step = 1 if THOROUGH else 7 if code == CODES[0] else 41
    for size in (*range(300), *range(300, 20_001, step)):
        assert_alike(code, (MASKED if size % 3 == 0 else NOISE)[:size])


def boundaries(code):
    """Sizes at which the cell or the mark changes, or the first shard gains a sector."""

    def choice(size):
        plan = plan_layout(code, size)
        return plan.last.geometry.cell, plan.mark, plan.last.sectors(0) * (size < 200_000)

    def between(low, high):
        if choice(low) != choice(high):
            middle = (low + high) // 2
            yield from [high] if middle == low else (*between(low, middle), *between(middle, high))

    longest = longest_stripe(choose_layout(code, 23))
    steps = [*range(20_000, longest, PAYLOAD if THOROUGH else longest // 3), longest]
    return [size for pair in itertools.pairwise(steps) for size in between(*pair)], longest


@pytest.mark.parametrize("code", CODES, ids=str)
def test_each_boundary_gives_the_same_bytes(code):
    sizes, longest = boundaries(code)
    assert len(sizes) > 5
    for size in (*sizes, longest):
        assert_alike(code, NOISE[: size - 1])
        assert_alike(code, MASKED[:size])
    assert natives()[0].encode_small(NOISE, recipe(choose_layout(code, 23)), None, None) is None


def test_any_code_description_and_stripe_size_gives_the_same_bytes():
    rng = random.Random(1)
    for length in range(0, 1025, 1 if THOROUGH else 3):
        shards = rng.randint(1, rng.choice([8, 20, 64]))
        needed = rng.randint(1, shards)
        code = Code(needed, shards - needed, rng.random() < 0.5)
        data = rng.choice([NOISE, MASKED])[: int(2 ** rng.uniform(0, 17))]
        description = Description("n" * length, len(data), 0o644, rng.getrandbits(60))
        assert_alike(code, data, description, rng.choice([None, 1 << 20 if needed < 20 else None]))


def test_the_digest_is_xxh3_at_every_length(native):
    for size in range(2200):
        assert native.survey(NOISE[:size], (0, 1, 2, 3))[0] == xxhash.xxh3_128_digest(NOISE[:size])


@pytest.mark.parametrize("systematic", [False, True])
@pytest.mark.parametrize("size", [900, 70_000])
def test_every_subset_is_decoded_in_one_call(native, systematic, size):
    code, ran = Code(5, 4, systematic), 0
    data = MASKED[:size]
    for shards in (
        mojette_ecc.encode(data, 5, 4, systematic=systematic),
        encode_as_release_1(data, code),
    ):
        for subset in itertools.combinations(shards, 5):
            assert native.decode_small([None, *reversed(subset)]) == data
            ran += 1
    assert ran == 2 * 126


def test_what_is_unusual_is_left_to_the_general_path(native):
    defeating = make_input("defeating", 1000)
    assert native.encode_small(defeating, recipe(choose_layout(CODES[0], 23)), None, None) is None
    shards, other = mojette_ecc.encode(NOISE[:1000]), mojette_ecc.encode(NOISE[1:1001])
    flipped = bytearray(shards[0])
    flipped[200] ^= 1
    for given in (
        [],
        shards[:3],
        [shards[0]] * 4,
        [*shards, other[0]],
        [*shards, "text"],
        [shards[0] + b"x", *shards[1:]],
        [flipped, *shards[1:]],
        iter(shards),
        shards * 11,
    ):
        assert native.decode_small(given) is None
    assert mojette_ecc.decode([flipped, *shards[1:]]) == NOISE[:1000]


def forged(rng, shards):
    """Shards whose record has changed fields and a right check, in sizes that often suit it."""
    tag = bytearray(shards[0][:TAG])
    for _ in range(rng.choice([0, 1, 1, 1, 2, 4])):
        at, form = rng.choice(FIELDS)
        (old,) = struct.unpack_from(form, tag, at)
        new = rng.choice([0, 1, -1, old + 1, old - 1, old * 2, old // 2, 4 * rng.randrange(64)])
        new = rng.choice([new, new, rng.getrandbits(rng.randint(1, 32))])
        struct.pack_into(form, tag, at, new % 256 ** struct.calcsize(form))
    if rng.random() < 0.97:
        tag[56:HEAD] = xxhash.xxh3_64_digest(tag[8:56])[:3:-1]
    record = parse_record(tag)
    sizes = record.stripe.block_sizes if record else ()
    if not sizes or sum(sizes) > 300_000:
        sizes = list(map(len, shards))
    given = [
        tag[:HEAD] + bytes([n]) + shards[n % len(shards)][HEAD + 1 : size].ljust(size - HEAD - 1)
        for n, size in enumerate(sizes)
    ]
    given = rng.sample(given, rng.randint(min(tag[10], len(given)), len(given)))
    if given and rng.random() < 0.3:
        victim = rng.choice(given)
        at = rng.randrange(rng.choice([TAG, len(victim)]))
        victim[at : rng.choice([at + 1, at + 1, at, None])] = rng.randbytes(1)
    return list(map(bytes, given))


FIELDS = [
    *((at, "<B") for at in (8, 9, 10, 11, 24)),
    *((at, "<I") for at in (12, 40, 40, 44)),
    *((at, "<H") for at in (48, 48, 50, 52, 54)),
]


@pytest.mark.parametrize("seed", range(4))
def test_forged_shards_give_the_right_bytes_or_none(seed):
    rng, kernels, accepted = random.Random(seed), natives(), 0
    count = 10_000 if THOROUGH else 1000
    for turn in range(count):
        if turn % 50 == 0:
            data = rng.choice([NOISE, MASKED])[: int(2 ** rng.uniform(0, 14)) - 1]
            code = rng.choice([(1, 0), (2, 2), (4, 2), (4, 2), (10, 4)])
            shards = mojette_ecc.encode(data, *code, systematic=rng.random() < 0.5)
        given = forged(rng, shards)
        if (found := rng.choice(kernels).decode_small(given)) is not None:
            assert found == data
            assert parse_record(given[0]) is not None
            accepted += 1
    assert count // 10 < accepted < count // 2


def test_the_binding_refuses_what_would_leave_a_buffer(native):
    good = recipe(choose_layout(CODES[0], 23))
    for arguments in (
        (good[:-1], None, None),
        (bytes(4) + good[4:], None, None),
        (good[:56] + b"\5\0\0\0" + bytes(len(good) - 60), None, None),
        (good, bytes(22), None),
        (good, bytes(1048), None),
    ):
        with pytest.raises(ValueError, match="recipe"):
            native.encode_small(b"data", *arguments)
    for outs in ([bytearray(100) for _ in range(6)], [bytearray(1000)], [bytearray(1000)] * 6):
        assert native.encode_small(b"data", good, None, outs) is None
        assert not any(map(any, outs))
