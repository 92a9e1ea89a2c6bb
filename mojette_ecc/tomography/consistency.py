"""Whether line sums can belong to a grid: the relations of Lemma 6.1, and the full test."""

from collections.abc import Iterable
from typing import Any

from mojette_ecc.tomography.algebra.moments import moments_of
from mojette_ecc.tomography.algebra.relations import relation_coefficients
from mojette_ecc.tomography.directions import Direction, check_directions
from mojette_ecc.tomography.floats import correction as floats
from mojette_ecc.tomography.floats.precision import precision_of
from mojette_ecc.tomography.projections import Projections, check_sums
from mojette_ecc.tomography.solver import Solver


def is_consistent(sums: Projections, *, tolerance: float | None = None) -> bool:
    """Whether some grid has exactly these line sums, or for floats to within `tolerance`.

    The relations of Lemma 6.1 are necessary for that, but not sufficient: two lines that meet
    the grid in the same corner point must also have the same sum, for example. So this solves
    for a grid. Floats get the same test as the result of `correct` does.
    """
    check_sums(sums)
    geometry, precision = sums._geometry, precision_of(sums, tolerance, None)
    if precision is not None:
        return all(floats.is_consistent(geometry, lane, precision) for lane in sums._lanes())
    solver = geometry.plan(Solver, sums._ring)
    return all(solver.solve(lane) is not None for lane in sums._lanes())


def relation_residual(sums: Projections, directions: Iterable[Direction]) -> Any:
    """The sum of Lemma 6.1 for k >= 2 of the directions: sum_h E_h * sum_t t**(k-2) * l(h, t).

    It is 0 if their line sums are correct, apart from the rounding of floats. With channels it
    is a tuple of one sum for each.
    """
    check_sums(sums)
    chosen = check_directions(directions)
    ring, coefficients = sums._ring, relation_coefficients(chosen)
    totals = []
    for lane in sums._lanes():
        total = 0
        for direction, coefficient in zip(chosen, coefficients, strict=True):
            h, sign = sums._geometry.locate(direction)
            moments = moments_of(sums.lines(direction), lane[h][::sign], len(chosen) - 1, ring)
            total += coefficient * moments[-1]
        totals.append(total % ring.p if ring.p else total)
    return tuple(totals) if sums.channels else totals[0]
