"""From consistent line sums back to the grid."""

from collections.abc import Iterator

import numpy as np

from mojette_ecc.tomography.directions import meets_katz
from mojette_ecc.tomography.errors import InconsistentError, NotUniqueError
from mojette_ecc.tomography.floats.fitting import fitted_grid
from mojette_ecc.tomography.floats.precision import Precision, precision_of
from mojette_ecc.tomography.projections import Projections, check_sums
from mojette_ecc.tomography.rings import Array, Ring
from mojette_ecc.tomography.solver import Solver


class Ghosts:
    """The grids whose line sums are all zero. Adding one to a solution gives another.

    They have two dimensions: each channel has the same ghosts.
    """

    def __init__(self, sums: Projections) -> None:
        check_sums(sums)
        self._ring = sums._ring
        self._solver = _solver(sums)

    @property
    def count(self) -> int:
        """How many are independent: (m - sum |a|) * (n - sum |b|) in a rectangle, or 0."""
        return self._solver.ghost_count

    @property
    def smallest(self) -> Array | None:
        """The smallest ghost of the directions, cut to its own size; None if `count` is 0.

        Every ghost is a combination of its shifts, though it need not fit inside a mask itself.
        """
        ghost = self._solver.smallest_ghost
        return self._ring.wrap(ghost) if ghost is not None and self.count else None

    def basis(self) -> Iterator[Array]:
        """`count` grids, one at a time, of which every ghost is exactly one combination."""
        return map(self._ring.wrap, self._solver.ghosts())

    def __repr__(self) -> str:
        return f"<Ghosts: {self.count} independent>"


def find_ghosts(sums: Projections) -> Ghosts:
    """The ghosts of the domain and directions of `sums`. Its values do not matter."""
    return Ghosts(sums)


def reconstruct(
    sums: Projections,
    *,
    unique: bool = True,
    check: bool = True,
    tolerance: float | None = None,
    accuracy: float | None = None,
) -> Array:
    """The grid with these line sums, 0 outside its mask.

    Under Katz's criterion exact values take O(d*m*n) operations. Floats are fitted to all the
    sums by least squares.

    Args:
        sums: consistent line sums, such as `correct` returns.
        unique: if False, return one solution where there are many.
        check: if False, return a grid even if no grid has these sums. It matches those that
            were used, so a wrong one spreads through it.
        tolerance: for floats, the most that a sum may be off. The default is the one that
            `correct` was given, or else covers rounding.
        accuracy: for floats, the most that a value of the grid may be off. The default is a
            millionth of the largest value, or 100 tolerances if that is more.

    Raises:
        NotUniqueError: the domain has ghosts, or floats do not fix the grid to that accuracy.
        InconsistentError: no grid has these line sums.
    """
    check_sums(sums)
    precision = precision_of(sums, tolerance, accuracy)
    if unique and (ghost_count := _ghost_count(sums)):
        rows, columns = sums.shape
        raise NotUniqueError(
            f"The line sums do not determine the grid. The directions miss Katz's criterion "
            f"(sum |a| = {sum(abs(a) for a, _ in sums)} < {rows} and "
            f"sum |b| = {sum(abs(b) for _, b in sums)} < {columns}), "
            f"and the number of independent ghosts is {ghost_count}.\n"
            f"Add directions, or call reconstruct(sums, unique=False) for one solution "
            f"and find_ghosts(sums) for the others."
        )
    grids = []
    for lane in sums._lanes():
        if precision is None:
            grid = _solver(sums).solve(lane, anyway=not check)
        else:
            grid = _from_whole_floats(sums, lane, precision) if unique else None
            if grid is None:
                grid = fitted_grid(sums._geometry, lane, precision, unique=unique, check=check)
        if grid is None:
            raise InconsistentError(
                "No grid has these line sums: some of them are wrong.\n"
                "Call correct(sums) first, and reconstruct the projections of its result."
                + ("" if precision is None else " If all are a little off, pass a tolerance.")
            )
        grids.append(grid)
    return sums._ring.wrap(sums._joined(grids))


def _solver(sums: Projections) -> Solver:
    """Floats have the ghosts of the integers, which are found exactly."""
    return sums._geometry.plan(Solver, sums._ring if sums._ring.is_exact else Ring())


def _ghost_count(sums: Projections) -> int:
    return 0 if meets_katz(sums.shape, sums.directions) else _solver(sums).ghost_count


def _from_whole_floats(sums: Projections, lane: list[Array], precision: Precision) -> Array | None:
    """Whole numbers held as floats were never rounded, so they can be peeled at any size."""
    values = np.concatenate(lane)
    if not np.array_equal(values, np.rint(values)):
        return None
    # With a coarse tolerance or type, they may be whole only because they were rounded.
    if not precision.at(float(np.abs(values).max()), sums.shape).tolerance < 1e-3:
        return None
    return _solver(sums).solve([Ring().working(values.astype(np.int64))])
