"""Whatever is passed, a public call works or raises one of the package's errors, briefly."""

from fractions import Fraction

import numpy as np
import pytest

from mojette_ecc import MojetteError, UsageError, tomography
from mojette_ecc.tomography import Projections, project, short_directions

GRID, DIRECTIONS = np.arange(6).reshape(2, 3), short_directions(4)
SUMS, FLOATS = project(GRID, DIRECTIONS), project(GRID / 7, DIRECTIONS)
HIDDEN = np.ma.masked_equal(GRID, 4)

CALLS = {
    "project": (project, {"grid": GRID, "directions": DIRECTIONS, "mask": None}),
    "Projections": (Projections, {"shape": (2, 3), "sums": dict(SUMS), "mask": None}),
    "with_errors": (SUMS.with_errors, {"errors": {}}),
    "an amount": (lambda amount: SUMS.with_errors({((1, 0), 0): amount}), {"amount": 1}),
    "lines": (SUMS.lines, {"direction": (1, 0)}),
    "correct": (
        tomography.correct,
        {"sums": FLOATS, "trusted": (), "erased": ()}
        | dict.fromkeys(["max_errors", "max_directions", "trace", "tolerance", "accuracy"]),
    ),
    "reconstruct": (tomography.reconstruct, {"sums": FLOATS, "tolerance": None, "accuracy": None}),
    "is_consistent": (tomography.is_consistent, {"sums": FLOATS, "tolerance": None}),
    "find_ghosts": (tomography.find_ghosts, {"sums": SUMS}),
    "Ghosts": (tomography.Ghosts, {"sums": SUMS}),
    "relation_residual": (tomography.relation_residual, {"sums": SUMS, "directions": DIRECTIONS}),
    "relation_coefficients": (tomography.relation_coefficients, {"directions": DIRECTIONS}),
    "short_directions": (short_directions, {"count": 3}),
    "katz_directions": (tomography.katz_directions, {"shape": (2, 3)}),
    "meets_katz": (tomography.meets_katz, {"shape": (2, 3), "directions": DIRECTIONS}),
}
ODD_VALUES = [
    *(None, 5, -1, 2.5, float("nan"), 1j, Fraction(1, 3), 10**400, object(), "ab", {}, {1: 2}, []),
    *(bytes(100_000), ["x" * 100_000], [[1, 2], [3]], [[None] * 3] * 2, dict(SUMS), SUMS, HIDDEN),
    *(np.zeros((2, 3), complex), np.zeros((2, 3), "M8[s]"), np.zeros((2, 3), "i4,i4"), GRID[:0]),
    *(np.array(3), np.ma.masked, [np.zeros((2, 3)), np.zeros((2, 4))]),
]


@pytest.mark.parametrize(
    ("name", "argument"), [(name, each) for name, call in CALLS.items() for each in call[1]]
)
def test_an_odd_argument_gets_a_short_error_of_ours(name, argument):
    function, arguments = CALLS[name]
    function(**arguments)
    messages = []
    for value in ODD_VALUES:
        try:
            function(**arguments | {argument: value})
        except MojetteError as error:
            messages.append(str(error))
    assert len(messages) > len(ODD_VALUES) // 2
    assert max(map(len, messages)) < 600


@pytest.mark.parametrize(
    "call",
    [
        lambda: project(HIDDEN, DIRECTIONS),
        lambda: project(HIDDEN / 2, DIRECTIONS),
        lambda: project(list(HIDDEN), DIRECTIONS),
        lambda: project([list(row) for row in HIDDEN], DIRECTIONS),
        lambda: project(GRID, DIRECTIONS, mask=HIDDEN > 0),
        lambda: Projections((2, 3), {(1, 0): np.ma.masked_equal([7, 5, 3], 5)}),
        lambda: SUMS.with_errors({((1, 0), 0): np.ma.masked}),
    ],
)
def test_the_hidden_values_of_a_masked_array_are_never_used(call):
    with pytest.raises(UsageError, match="masked"):
        call()


def test_a_masked_array_serves_if_it_hides_nothing_or_as_the_message_advises():
    assert project(np.ma.array(GRID), DIRECTIONS) == SUMS
    with pytest.raises(UsageError, match=r"filled\(0\).*mask=~"):
        project(HIDDEN, DIRECTIONS)
    assert project(HIDDEN.filled(0), [(0, 1)], mask=~HIDDEN.mask)[0, 1].tolist() == [3, 8]
