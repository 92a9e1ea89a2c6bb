"""Data to encode, and ways to spoil shards. The benchmarks use these too."""

import random

import numpy as np

SECTOR = 4096


def noise(size, seed=0):
    return np.random.default_rng(seed).bytes(size)


def survivors(shards, count, rng):
    return [bytearray(shard) for shard in rng.sample(list(shards), count)]


def kill_sector(shard, offset, rng):
    size = len(shard[offset : offset + SECTOR])
    shard[offset : offset + size] = rng.randbytes(size) if rng.random() < 0.5 else bytes(size)


def kill_sectors(shards, rng, *, share=None, count=None):
    """Zero or garble 4 KiB sectors, chosen evenly from the whole of every shard."""
    sectors = [(shard, at) for shard in shards for at in range(0, len(shard), SECTOR)]
    for shard, offset in rng.sample(sectors, round(share * len(sectors)) if share else count or 0):
        kill_sector(shard, offset, rng)


def flip_bits(shards, rng, count):
    for shard in rng.choices(shards, [len(shard) for shard in shards], k=count):
        shard[rng.randrange(len(shard))] ^= 1 << rng.randrange(8)


def garble(shards, rng, count, size):
    """Give other values to aligned runs of `size` bytes: 1 for wrong bytes, 4 for wrong words."""
    for shard in rng.choices(shards, [len(shard) for shard in shards], k=count):
        start = rng.randrange(len(shard) // size) * size
        value = int.from_bytes(shard[start : start + size]) ^ rng.randrange(1, 256**size)
        shard[start : start + size] = value.to_bytes(size)


def burst(shard, offset, size, rng):
    shard[offset : offset + size] = rng.randbytes(len(shard[offset : offset + size]))


def anything(shards, rng: random.Random):
    """One random accident to one shard."""
    shard, other = rng.choice(shards), rng.choice(shards)
    at, size = rng.randrange(len(shard) + 1), int(2 ** rng.uniform(0, 14))
    match rng.randrange(8):
        case 0:
            burst(shard, at, size, rng)
        case 1:
            kill_sector(shard, at - at % SECTOR, rng)
        case 2:
            del shard[at:]
        case 3:
            shard[at:at] = rng.randbytes(size)
        case 4:
            del shard[at : at + size]
        case 5:
            start = rng.randrange(len(other) + 1) // SECTOR * SECTOR
            shard[at - at % SECTOR : at - at % SECTOR + SECTOR] = other[start : start + SECTOR]
        case 6 if shard:
            flip_bits([shard], rng, rng.randrange(1, 6))
        case _:
            burst(shard, rng.randrange(64), rng.randrange(1, 5), rng)
