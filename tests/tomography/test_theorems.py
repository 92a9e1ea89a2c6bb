"""Theorems 2.1 and 2.2 at their bounds, on seeded cases, and what happens past them."""

import random

import numpy as np
import pytest

from mojette_ecc.tomography import (
    NotCorrectableError,
    Trace,
    correct,
    is_consistent,
    project,
    relation_residual,
    short_directions,
)
from tests.tomography.oracle import (
    PRIME,
    cancelling,
    dense_solve,
    field,
    flat,
    incidence,
    modulo,
    random_directions,
    random_errors,
    random_grid,
)


def some_sums(rng, d, p, shape):
    grid = random_grid(rng, shape, min(p or PRIME, PRIME))
    return project(field(p)(grid) if p else grid, random_directions(rng, d))


def mixture(rng, sums, known, unknown, directions=None):
    """Errors, and the erased lines. Some of those hold the right value."""
    errors = random_errors(rng, sums, known + unknown, directions)
    erased = rng.sample(list(errors), known)
    return errors | {line: 0 for line in erased if rng.random() < 0.2}, erased


@pytest.mark.parametrize("d", range(2, 25))
def test_correction_agrees_with_a_dense_solve_of_the_undamaged_lines(d):
    rng = random.Random(d)
    sums = some_sums(rng, d, PRIME, (4, 6))
    lines, matrix = incidence(sums.shape, sums.directions)
    for known in (0, rng.randrange(d)):
        errors, erased = mixture(rng, sums, known, (d - 1 - known) // 2)
        measured = sums.with_errors(errors)
        good = [line not in errors for line in lines]
        grid = dense_solve(matrix[good], np.array(flat(measured))[good])

        result = correct(measured, erased=erased)

        assert flat(result.projections) == (matrix @ grid % PRIME).tolist()
        assert result.errors == modulo(errors, PRIME)


@pytest.mark.parametrize("d", range(2, 25))
def test_theorem_2_1_holds_for_mixtures_of_known_and_unknown_places(d):
    rng = random.Random(100 + d)
    for p in (0, PRIME, 2**32 - 5 if d % 2 else 2**61 - 1):
        sums = some_sums(rng, d, p, (5, 8))
        for known in (0, rng.randrange(d), d - 1):
            errors, erased = mixture(rng, sums, known, (d - 1 - known) // 2)
            result = correct(sums.with_errors(errors), erased=erased)
            assert result.errors == modulo(errors, p)
            assert result.projections == sums


@pytest.mark.parametrize("d", [3, 4, 5, 8, 11, 16, 24])
@pytest.mark.parametrize("p", [0, PRIME])
def test_theorem_2_2_corrects_every_other_direction_at_once(d, p):
    rng = random.Random(200 + d)
    sums = some_sums(rng, d, p, (d, 2) if d < 8 else (4, 6))
    fewest_lines = min(map(len, sums.values()))
    for k in {1, 2, min(d - 1, fewest_lines)}:
        trusted = rng.sample(sums.directions, k)
        errors, erased = {}, []
        for direction in (other for other in sums if other not in trusted):
            known = rng.choice([0, k, rng.randint(0, k)])
            more, lost = mixture(rng, sums, known, (k - known) // 2, [direction])
            errors |= more
            erased += lost
        result = correct(sums.with_errors(errors), trusted=trusted, erased=erased)
        assert result.errors == modulo(errors, p)


@pytest.mark.parametrize("r", range(1, 12))
def test_r_errors_that_cancel_are_flagged_at_level_r(r):
    sums = project(np.ones((12, 3), dtype=int), short_directions(24))
    errors = {((0, 1), t): x for t, x in cancelling(range(r)).items()}
    trace = Trace()
    assert correct(sums.with_errors(errors), trace=trace).errors == errors
    assert [level.k for level in trace.levels if level.flagged] == [r]


@pytest.fixture
def sums():
    """Nine directions, on a grid large enough to have ghosts."""
    return project(random_grid(random.Random(9), (14, 14)), short_directions(9))


def one_error_each(sums, count):
    return {(key, int(sums.lines(key)[5])): 10**h for h, key in enumerate(sums.directions[:count])}


@pytest.mark.parametrize("size", [2**32 - 5, 2**63, -(2**64), 10**500], ids=range(4))
def test_integer_errors_of_any_size_are_exact(sums, size):
    errors = {((1, 1), t): size * x for t, x in cancelling([-3, 0, 8]).items()} | {((2, 1), 1): 1}
    result = correct(sums.with_errors(errors))
    assert result.errors == errors
    assert result.projections == sums


def test_the_measured_sums_are_left_as_they_are(sums):
    measured = sums.with_errors({((1, 1), 0): 7})
    before = flat(measured)
    assert correct(measured).projections == sums
    assert flat(measured) == before


def test_correct_sums_have_no_errors(sums):
    assert correct(sums).errors == {}
    assert correct(project([[4]], [(1, 0)])).errors == {}


def test_the_limits_f_and_g_are_kept(sums):
    errors = one_error_each(sums, 2) | {((1, 0), 0): 3}
    measured = sums.with_errors(errors)
    for trusted in ([], sums.directions[4:]):
        assert correct(measured, 3, 2, trusted).errors == errors
        for limits in ((2, None), (3, 1), (None, 1), (0, None)):
            with pytest.raises(NotCorrectableError):
                correct(measured, *limits, trusted)


def test_little_trust_does_not_weaken_theorem_2_1(sums):
    errors = {((1, 1), t): x for t, x in cancelling([-3, 0, 1, 8]).items()}
    assert correct(sums.with_errors(errors), trusted=[(1, 0)]).errors == errors


def test_a_trusted_direction_is_changed_only_at_erased_lines(sums):
    measured = sums.with_errors({((1, 1), 2): 7})
    with pytest.raises(NotCorrectableError):
        correct(measured, trusted=[(1, 1)])
    result = correct(measured, trusted=[(-1, -1)], erased=[((-1, -1), -2)])
    assert result.errors == {((1, 1), 2): 7}


def test_a_larger_f_corrects_past_the_bound(sums):
    errors = one_error_each(sums, 6)
    with pytest.raises(NotCorrectableError, match="max_errors = 4"):
        correct(sums.with_errors(errors))
    assert correct(sums.with_errors(errors), max_errors=6).errors == errors


def test_corrected_directions_serve_to_correct_the_next(sums):
    erased = [(key, int(t)) for h, key in enumerate(sums) for t in sums.lines(key)[:h]]
    errors = dict.fromkeys(erased, 3)
    assert len(erased) == 36
    assert correct(sums.with_errors(errors), erased=erased).errors == errors


def test_the_d_lines_through_one_point_cannot_all_be_erased(sums):
    with pytest.raises(NotCorrectableError, match="at most 8 erased lines, and there are 9"):
        correct(sums, erased=[(direction, 0) for direction in sums])


def test_errors_that_no_moment_shows_are_still_refused():
    sums = project(np.ones((6, 2), dtype=int), [(1, 0), (0, 1), (1, 1), (1, -1)])
    measured = sums.with_errors({((1, 1), t): x for t, x in cancelling(range(4)).items()})
    assert [relation_residual(measured, sums.directions[-k:]) for k in (2, 3, 4)] == [0, 0, 0]
    assert not is_consistent(measured)
    with pytest.raises(NotCorrectableError, match="no grid has the line sums"):
        correct(measured)


def test_fractional_errors_are_refused_over_the_integers():
    sums = project(np.ones((5, 5), dtype=int), short_directions(3))
    measured = sums.with_errors({((1, 1), 1): 1})
    with pytest.raises(NotCorrectableError, match="fractional"):
        correct(measured, erased=[((1, 1), 0), ((1, 1), 2)])


def test_past_the_bounds_a_result_is_consistent_or_there_is_none():
    rng = random.Random(7)
    returned = refused = 0
    for _ in range(60):
        d = rng.randint(4, 9)
        sums = some_sums(rng, d, PRIME, (3, 4))
        errors, erased = mixture(rng, sums, rng.randrange(3), rng.randint((d + 1) // 2, d - 1))
        trusted = rng.sample(sums.directions, rng.choice([0, 0, 2]))
        try:
            result = correct(sums.with_errors(errors), d, trusted=trusted, erased=erased)
        except NotCorrectableError:
            refused += 1
        else:
            returned += 1
            _, matrix = incidence(sums.shape, sums.directions)
            assert dense_solve(matrix, flat(result.projections)) is not None
            assert result.projections.with_errors(result.errors) == sums.with_errors(errors)
    assert min(returned, refused) >= 3
