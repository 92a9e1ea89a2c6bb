"""Every case on a 2 x 2 grid."""

from itertools import combinations, product

import numpy as np
import pytest

from mojette_ecc.tomography import (
    NotCorrectableError,
    Projections,
    correct,
    project,
    short_directions,
)
from tests.tomography.oracle import field, flat, incidence


def test_every_measurement_over_gf_3_goes_to_the_grid_within_one_error_or_is_refused():
    directions = short_directions(3)
    _, matrix = incidence((2, 2), directions)
    codewords = np.array(list(product(range(3), repeat=4))) @ matrix.T % 3
    corrected = refused = 0
    for word in field(3)(list(product(range(3), repeat=7))):
        measured = Projections((2, 2), dict(zip(directions, np.split(word, [2, 4]), strict=True)))
        near = codewords[(codewords != np.asarray(word)).sum(axis=1) <= 1]
        if len(near):
            assert [flat(correct(measured).projections)] == near.tolist()
            corrected += 1
        else:
            with pytest.raises(NotCorrectableError):
                correct(measured)
            refused += 1
    assert (corrected, refused) == (81 * (1 + 7 * 2), 3**7 - 81 * 15)


@pytest.mark.parametrize(("unknown", "known", "cases"), [(2, 0, 182), (1, 2, 1092), (0, 4, 1001)])
def test_every_placement_at_the_bound_of_five_directions(unknown, known, cases):
    sums = project([[3, 1], [4, 1]], short_directions(5))
    lines, _ = incidence(sums.shape, sums.directions)
    ran = 0
    for erased in combinations(lines, known):
        for wrong in combinations([line for line in lines if line not in erased], unknown):
            # The last error cancels an erased one; the first either cancels it or adds to it.
            for signs in product(*[(1, -1), (-1,)][2 - unknown :]):
                errors = dict.fromkeys(erased, 1) | dict(zip(wrong, signs, strict=True))
                assert correct(sums.with_errors(errors), erased=erased).errors == errors
                ran += 1
    assert ran == cases
