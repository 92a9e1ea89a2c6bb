"""Reed-Solomon with error decoding: no checksums, and errors found from the code alone."""

import time

import galois
import numpy as np
from numpy.typing import NDArray

from bench.schemes import Files, Scheme

Symbols = NDArray[np.uint8]

LENGTH, MESSAGE = 255, 171
_WORST_WORDS = 32


def across_shards() -> Scheme:
    """RS(6,4) over bytes, one from each shard. It corrects one wrong byte at each offset."""
    field = galois.GF(256)
    times = np.array(field.elements[:, np.newaxis] * field.elements)
    points = field.primitive_element ** np.arange(6)
    checks = np.vstack([points**0, points])
    parity = np.array(np.linalg.solve(checks[:, 4:], checks[:, :4]))

    def combine(factors: Symbols, rows: Symbols) -> Symbols:
        products = [times[factor][row] for factor, row in zip(factors, rows, strict=True)]
        return np.bitwise_xor.reduce(products)

    def store(data: bytes) -> list[bytes]:
        rows = np.frombuffer(data, np.uint8).reshape(4, -1)
        return [row.tobytes() for row in (*rows, *(combine(each, rows) for each in parity))]

    def restore(files: Files) -> bytes | None:
        rows = np.array([np.frombuffer(files[number], np.uint8) for number in range(6)])
        error, weighted = np.bitwise_xor.reduce(rows), combine(np.array(points), rows)
        offsets = np.flatnonzero(error | weighted)
        # One error in shard j gives the syndromes e and e times that shard's point.
        fits = times[np.array(points)][:, error[offsets]] == weighted[offsets]
        if not fits.any(axis=0).all():
            return None
        rows[fits.argmax(axis=0), offsets] ^= error[offsets]
        return rows[:4].tobytes()

    return Scheme(store, restore, only_flips=True)


def long_code() -> Scheme:
    """galois's RS(255,171), which corrects 42 wrong bytes in each word.

    It would take minutes for each file. A word's fate depends only on its number of wrong bytes, so
    the worst words are decoded, and they decide for all. `long_code_seconds` has the true time.
    """
    code = galois.ReedSolomon(LENGTH, MESSAGE)
    stored: list[tuple[bytes, Symbols]] = []

    def store(data: bytes) -> list[bytes]:
        padded = np.frombuffer(data + bytes(-len(data) % MESSAGE), np.uint8)
        words = np.array(code.encode(code.field(padded.reshape(-1, MESSAGE))), np.uint8)
        stored[:] = [(data, words)]
        return [words.tobytes()]

    def restore(files: Files) -> bytes | None:
        [(data, right)] = stored
        words = np.frombuffer(files[0], np.uint8).reshape(right.shape)
        worst = np.argsort((words != right).sum(axis=1))[-_WORST_WORDS:]
        decoded = code.decode(code.field(words[worst]), output="codeword")
        return data if np.array_equal(decoded, right[worst]) else None

    code.decode(code.encode(code.field.Ones((2, MESSAGE))) + code.field.Identity(LENGTH)[:2])
    return Scheme(store, restore, sharded=False, only_flips=True, true_seconds=long_code_seconds)


def long_code_seconds(size: int, words: int = 500) -> float:
    """The CPU time to decode `size` bytes with 1 bit in 1,000 flipped, scaled from a sample."""
    code, rng = galois.ReedSolomon(LENGTH, MESSAGE), np.random.default_rng(0)
    messages = code.field.Random((words, MESSAGE), seed=rng)
    flips = np.packbits(rng.random((words, 8 * LENGTH)) < 0.001, axis=1)
    received = code.encode(messages) + code.field(flips)
    code.decode(received[:2])
    start = time.process_time()
    decoded = code.decode(received)
    seconds = time.process_time() - start
    if not np.array_equal(decoded, messages):
        raise AssertionError("galois gave a wrong result")
    return seconds * size / messages.size
