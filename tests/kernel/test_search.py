"""The search for wrong words: the C is held to the reference, and refuses what does not fit."""

import numpy as np
import pytest

from mojette_ecc import kernel
from mojette_ecc.codec import grids
from mojette_ecc.codec.band import make_band
from mojette_ecc.codec.checks import local_checks
from mojette_ecc.codec.geometry import Code, Geometry
from mojette_ecc.codec.search import EFFORTS
from mojette_ecc.kernel.interface import P
from mojette_ecc.kernel.search import FREE

CODES = [Code(4, 2), Code(4, 2, True), Code(10, 4), Code(4, 1), Code(1, 2), Code(20, 1, True)]


def lanes_and_band(code, rng, dead_share=0.0, backwards=False, lanes=3):
    geometry = Geometry(code, 4 * lanes, 30)
    grid = rng.integers(P, size=(geometry.points, lanes), dtype=np.uint32)
    sums = grids.project(geometry, grid, range(code.shards))
    dead = {shard: rng.random(len(cells)) < dead_share for shard, cells in sums.items()}
    suspect = {shard: rng.random(len(cells)) >= dead_share for shard, cells in sums.items()}
    band = make_band(local_checks(code, tuple(sums)), dead, suspect, backwards, 10**6)
    return np.concatenate(list(sums.values()))[band.lines].T.copy(), band


def search(active, words, band, prices=EFFORTS[0], budget=10**6):
    words = words.copy()
    finished, steps = active.search(
        words.data, band.columns.data, band.coefficients.data, prices, budget
    )
    return words.tolist(), finished, steps


def test_the_search_takes_the_steps_of_the_reference():
    if kernel.available() == ["numpy"]:
        pytest.skip("the C kernel is not built")
    outcomes = set()
    for seed in range(36):
        rng = np.random.default_rng(seed)
        words, band = lanes_and_band(CODES[seed % 6], rng, rng.choice([0, 0.06]), seed % 4 < 2)
        for lane, share in zip(words, (0.02, 0.12, 0.5), strict=True):
            errors = rng.integers(1, rng.choice([2, 2, 256, 2**32]), size=len(lane))
            errors <<= rng.integers(rng.choice([3, 32]), size=len(lane))
            lane ^= (errors * (rng.random(len(lane)) < share)).astype(np.uint32)
        words[0, seed] = 2**32 - 1
        case = words, band, EFFORTS[rng.integers(4)], rng.choice([100, 1200])
        expected = search(kernel.load("numpy"), *case)
        assert search(kernel.load("portable"), *case) == expected
        outcomes.add(expected[1])
    assert outcomes >= {b"\0\0\0", b"\1\0\0", b"\1\1\0", b"\1\1\1"}


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("errors", [(1 << 9, 1 << 9), (1 << 3, 1 << 30), (0x12345678, 0x9ABCDEF)])
def test_any_two_wrong_words_at_one_check_are_told_apart(any_kernel, errors, backwards):
    right, band = lanes_and_band(Code(4, 2), np.random.default_rng(0), 0, backwards, lanes=24)
    words, leads = right.copy(), band.columns[:, 1]
    for number, lane in enumerate(words):
        sharing = np.flatnonzero(leads == 30 + number % 2)
        lane[np.delete(sharing, number % 3)] ^= np.array(errors, np.uint32)
    assert search(any_kernel, words, band, EFFORTS[2])[:2] == (right.tolist(), b"\1" * 24)


def test_flips_are_found_beside_dead_lines(any_kernel):
    rng = np.random.default_rng(3)
    right, band = lanes_and_band(Code(4, 2), rng, 0.05)
    dead, words = band.columns[:, 0] == FREE, right.copy()
    words[:, dead] = 0
    words[:, np.flatnonzero(band.columns[:, 0] == 1)[5::30]] ^= 1 << 20
    found = np.array(search(any_kernel, words, band)[0])
    assert dead.sum() > 5
    assert np.array_equal(found[:, ~dead], right[:, ~dead])


def test_what_does_not_fit_is_refused(native):
    words, band = lanes_and_band(Code(4, 2), np.random.default_rng(0))
    good = [words.data, band.columns.data, band.coefficients.data, EFFORTS[0], 100]

    def columns_with(field, value):
        columns = band.columns.copy()
        columns[5, field] = value
        return columns.data

    for place, value in [
        (0, words.ravel()[1:].data),
        (0, memoryview(bytearray(words.nbytes + 1))[1:]),
        (1, b""),
        (1, band.columns.ravel()[1:].data),
        (1, columns_with(1, 2**32 - 1)),
        (1, columns_with(1, 50)),
        (1, columns_with(2, 2**32 - 1)),
        (1, columns_with(3, 0)),
        (2, band.coefficients[1:].data),
        (3, EFFORTS[0]._replace(width=0)),
        (3, EFFORTS[0]._replace(width=257)),
        (3, EFFORTS[0]._replace(slack=-1)),
    ]:
        with pytest.raises(ValueError, match=r"fit each other|out of range"):
            native.search(*good[:place], value, *good[place + 1 :])
