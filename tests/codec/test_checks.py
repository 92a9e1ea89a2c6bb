from itertools import combinations

import numpy as np
import pytest

from mojette_ecc.codec import grids
from mojette_ecc.codec.band import make_band
from mojette_ecc.codec.checks import local_checks
from mojette_ecc.codec.geometry import Code, Geometry
from mojette_ecc.kernel.interface import P
from mojette_ecc.kernel.search import FREE, SUSPECT, Column


def line_sums(code, shards, columns=12):
    geometry = Geometry(code, 4, columns)
    grid = np.random.default_rng(0).integers(P, size=(geometry.points, 1), dtype=np.uint32)
    return grids.project(geometry, grid, shards)


def syndrome(band, words):
    """In Python's integers, a term at a time."""
    sums = {}
    for word, row in zip(words[band.lines].tolist(), band.columns.tolist(), strict=True):
        column = Column(*row)
        values = band.coefficients[column.start :][: column.length].tolist()
        assert values[0] * column.inverse % P == 1
        for check, value in enumerate(values, column.lead):
            sums[check] = (sums.get(check, 0) + word * value) % P
    return sums


@pytest.mark.parametrize("systematic", [False, True])
@pytest.mark.parametrize(("needed", "spare", "cases"), [(1, 2, 4), (4, 2, 7), (3, 4, 64)])
def test_any_shards_obey_a_check_for_each_spare_one(needed, spare, cases, systematic):
    code, ran = Code(needed, spare, systematic), 0
    for count in range(needed + 1, code.shards + 1):
        for shards in combinations(range(code.shards), count):
            sums, checks = line_sums(code, shards), local_checks(code, shards)
            assert len(checks) == count - needed
            words = np.concatenate(list(sums.values()))[:, 0]
            nothing = {shard: np.zeros(len(cells), bool) for shard, cells in sums.items()}
            for backwards in (False, True):
                band = make_band(checks, nothing, nothing, backwards, 0)
                assert sorted(band.lines) == list(range(len(words)))
                assert not any(syndrome(band, words).values())
                assert any(syndrome(band, words + (np.arange(len(words)) == ran % 9)).values())
            ran += 1
    assert ran == cases


def test_neighbouring_slopes_give_the_gaussian_binomials():
    code = Code(4, 1)
    [check] = local_checks(code, (0, 1, 2, 3, 4))
    factors = {code.slope(shard): each.coefficients.tolist() for shard, each in check.items()}
    sizes = {slope: [min(c, P - c) for c in factor] for slope, factor in factors.items()}
    assert sizes == {-2: [1], -1: [1, 1, 1, 1], 0: [1, 1, 2, 1, 1], 1: [1, 1, 1, 1], 2: [1]}


@pytest.mark.parametrize(("code", "left"), [(Code(4, 2), 4), (Code(50, 14), 64)])
def test_no_spare_shard_or_a_very_wide_code_has_no_checks(code, left):
    assert local_checks(code, tuple(range(left))) == []


def test_each_check_of_a_wide_code_is_the_first_to_meet_few_lines():
    code = Code(10, 4)
    sums = line_sums(code, range(14), columns=100)
    nothing = {shard: np.zeros(len(cells), bool) for shard, cells in sums.items()}
    for backwards in (False, True):
        band = make_band(local_checks(code, tuple(sums)), nothing, nothing, backwards, 0)
        assert np.bincount(band.columns[:, 1]).max() == 4


def test_a_dead_line_leads_at_a_check_that_no_suspect_does():
    code, rng = Code(4, 2), np.random.default_rng(1)
    sums, checks = line_sums(code, range(6), columns=60), local_checks(code, tuple(range(6)))
    dead = {shard: rng.random(len(cells)) < 0.15 for shard, cells in sums.items()}
    suspect = {shard: ~flags for shard, flags in dead.items()}
    band = make_band(checks, dead, suspect, False, 10_000)
    roles, leads = band.columns[:, :2].T
    spent = leads[roles == FREE].tolist()
    assert len(set(spent)) == len(spent) > 40
    assert not set(spent) & set(leads[roles == SUSPECT].tolist())
    assert make_band(checks, dead, suspect, False, band.eliminations - 1) is None
