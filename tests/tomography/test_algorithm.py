"""`find_errors` as the codec calls it: on moments alone, with directions (a, 1)."""

import random

import numpy as np
import pytest

from mojette_ecc.errors import UsageError
from mojette_ecc.tomography import NotCorrectableError
from mojette_ecc.tomography.algorithm import find_errors
from tests.tomography.oracle import cancelling, modulo

P = 2**32 - 5
LINES = range(-135, 135)


def case(d, errors, stride=1):
    """Directions, and the moments of a grid of three points with these errors."""
    directions = [(stride * (-1) ** h * ((h + 1) // 2), 1) for h in range(d)]
    moments = []
    for h, (a, b) in enumerate(directions):
        terms = [(b * i - a * j, value) for i, j, value in [(0, 1, P - 1), (7, 3, 5), (90, 2, 77)]]
        terms += [(t, value) for (g, t), value in errors.items() if g == h]
        moments.append([sum(x * pow(t, j, P) for t, x in terms) % P for j in range(d - 1)])
    return directions, moments


@pytest.mark.parametrize("d", [2, 3, 4, 6, 14, 33, 64])
@pytest.mark.parametrize("stride", [1, 100_003])
def test_mixtures_are_corrected_up_to_64_directions(d, stride):
    rng = random.Random(d)
    for known in (0, d // 3, d - 1):
        unknown = (d - 1 - known) // 2
        places = rng.sample(LINES, known + unknown)
        erased = [(rng.randrange(d), t) for t in places[:known]]
        errors = {line: rng.randrange(P) for line in erased}
        for cluster in (places[known::2], places[known + 1 :: 2]):
            h = rng.randrange(d)
            errors |= {(h, t): x for t, x in cancelling(cluster).items()}
        found = find_errors(*case(d, errors, stride), [LINES] * d, P, erased=erased)
        assert found == modulo(errors, P)


@pytest.mark.parametrize("kind", [lambda lines: lines, list, np.array, reversed])
@pytest.mark.parametrize("places", [[-135], [134], [0], [-135, 0]])
def test_the_candidates_may_be_a_range_a_list_or_an_array(kind, places):
    errors = {(2, t): P - 1 for t in places}
    directions, moments = case(6, errors)
    lines = LINES[::-1] if kind is reversed else kind(LINES)
    assert find_errors(directions, np.array(moments, dtype=np.uint64), [lines] * 6, P) == errors


@pytest.mark.parametrize("lines", [range(8, 20), range(7), [6, 8], []])
def test_an_error_outside_the_candidates_is_not_correctable(lines):
    with pytest.raises(NotCorrectableError):
        find_errors(*case(6, {(2, 7): 1}), [lines] * 6, P)


def test_directions_without_candidates_count_as_trusted():
    errors = {(h, t): h + t for h in (4, 5) for t in (3, 9)}
    assert find_errors(*case(6, errors), [[]] * 4 + [LINES] * 2, P) == errors


def test_an_erased_line_need_not_be_a_candidate():
    assert find_errors(*case(2, {(1, 500): 9}), [[], []], P, erased=[(1, 500)]) == {(1, 500): 9}


@pytest.mark.parametrize("d", [2, 3, 6, 64])
def test_noise_is_not_correctable(d):
    rng = random.Random(d)
    moments = [[rng.randrange(P) for _ in range(d - 1)] for _ in range(d)]
    with pytest.raises(NotCorrectableError):
        find_errors(case(d, {})[0], moments, [LINES] * d, P, max_errors=d)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"moments": [[0, 0, 0]] * 3}, "3 rows of 2 moments"),
        ({"lines": [LINES]}, "3 sets of lines"),
        ({"trusted": [3]}, "index from 0 to 2"),
        ({"erased": [(-1, 0)]}, "index from 0 to 2"),
        ({"erased": [(0, 1), (0, 1 + P)]}, "distinct modulo"),
        ({"directions": [(0, 1), (1, 1), (P, 1)]}, "parallel modulo"),
    ],
)
def test_a_malformed_call_is_refused(change, message):
    directions, moments = case(3, {})
    arguments = {"directions": directions, "moments": moments, "lines": [LINES] * 3, "p": P}
    with pytest.raises(UsageError, match=message):
        find_errors(**arguments | change)
