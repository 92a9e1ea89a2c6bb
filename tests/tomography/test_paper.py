"""The paper's own examples."""

import numpy as np
import pytest

from mojette_ecc.tomography import NotCorrectableError, Trace, correct, project, short_directions
from tests.tomography.oracle import field, modulo

DIRECTIONS = [
    *[(1, 0), (0, 1), (1, 1), (1, -1), (2, 1), (2, -1), (1, 2), (1, -2)],
    *[(3, 1), (3, -1), (1, 3), (1, -3), (3, 2), (3, -2), (2, 3), (2, -3)],
]
# direction: errors, S, power sums, and the locator 1, -B_1, B_2, -B_3
WORKED_EXAMPLE = {
    (2, -1): ({-6: -2, -1: 1}, 2, [-1, 11, -71, 431], [1, 7, 6]),
    (1, 1): ({0: -3, 4: 3}, 2, [0, 12, 48, 192], [1, -4, 0]),
    (1, -2): ({-7: 2, -5: -4, -3: 2}, 3, [0, 0, 16, -240, 2464, -21600], [1, 15, 71, 105]),
}


def test_the_short_directions_are_those_of_the_worked_example():
    assert short_directions(16) == DIRECTIONS


@pytest.mark.parametrize("p", [0, 101, 2**32 - 5])
@pytest.mark.parametrize("scale", [0, 1], ids=["zeros", "any grid"])
def test_the_worked_example_takes_the_steps_of_the_paper(p, scale):
    grid = scale * np.arange(64).reshape(8, 8)
    sums = project(field(p)(grid) if p else grid, DIRECTIONS)
    errors = {(key, t): x for key, (wrong, *_) in WORKED_EXAMPLE.items() for t, x in wrong.items()}
    trace = Trace()

    result = correct(sums.with_errors(errors), max_errors=7, max_directions=4, trace=trace)

    assert result.errors == modulo(errors, p)
    assert result.projections == sums
    assert [level.flagged for level in trace.levels] == [((2, -1),), ((1, 1),), ((1, -2),)]
    assert trace.levels[1].rejected == (((0, 1), (1, 1)),)
    assert trace.levels[1].reference == ((1, -1), (2, 1))
    assert trace.levels[2].reference == ((0, 1), (1, -1), (2, 1))
    assert [repair.direction for repair in trace.repairs] == list(WORKED_EXAMPLE)
    for repair in trace.repairs:
        wrong, bound, power_sums, locator = WORKED_EXAMPLE[repair.direction]
        assert repair.bound == bound
        assert list(repair.power_sums) == [c % p if p else c for c in power_sums]
        assert list(repair.locator) == [c % p if p else c for c in locator]
        assert list(repair.roots) == list(wrong)


def section_3(unknown):
    grid = [[2, 6, 5, 4], [3, unknown, 2, 0], [5, 1, 4, 2], [6, 3, 1, 4]]
    return project(grid, short_directions(4))


@pytest.fixture
def undecided():
    """The row and the column say that the unknown value is 2, and the diagonals that it is 3."""
    measured = section_3(2).with_errors({((1, 1), 0): 1, ((1, -1), -2): 1})
    through = [measured[a, b][measured.lines((a, b)) == b - a].item() for a, b in measured]
    assert through == [12, 7, 13, 13]
    return measured


@pytest.mark.parametrize("max_errors", [None, 2, 4])
def test_half_of_d_errors_are_not_correctable(undecided, max_errors):
    trace = Trace()
    with pytest.raises(NotCorrectableError, match=r"(?s)no majority.*d = 4.*max_errors = 1"):
        correct(undecided, max_errors, trace=trace)
    assert str(trace).splitlines()[-1].startswith("Failed: the directions have no majority")


def test_trust_decides_between_the_two_readings(undecided):
    assert correct(undecided, trusted=[(1, 0), (0, 1)]).projections == section_3(2)
    assert correct(undecided, trusted=[(1, 1), (1, -1)]).projections == section_3(3)
