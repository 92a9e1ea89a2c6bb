"""From consistent line sums back to the grid."""

from collections.abc import Iterator

from mojette_ecc.tomography.errors import InconsistentError, NotUniqueError
from mojette_ecc.tomography.projections import Projections
from mojette_ecc.tomography.rings import Array
from mojette_ecc.tomography.solver import Solver


class Ghosts:
    """The grids whose line sums are all zero. Adding one to a solution gives another."""

    def __init__(self, sums: Projections) -> None:
        self._ring = sums._ring
        self._solver = Solver(sums._geometry, sums._ring)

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


def reconstruct(sums: Projections, *, unique: bool = True, check: bool = True) -> Array:
    """The grid with these line sums, 0 outside its mask.

    Under Katz's criterion this takes O(d*m*n) operations.

    Args:
        sums: consistent line sums, such as `correct` returns.
        unique: if False, return one solution where there are many.
        check: if False, return a grid even if no grid has these sums. It matches those that
            were used, so a wrong one spreads through it.

    Raises:
        NotUniqueError: the domain has ghosts.
        InconsistentError: no grid has these line sums.
    """
    solver = Solver(sums._geometry, sums._ring)
    if unique and solver.ghost_count:
        rows, columns = sums.shape
        raise NotUniqueError(
            f"The line sums do not determine the grid. The directions miss Katz's criterion "
            f"(sum |a| = {sum(abs(a) for a, _ in sums)} < {rows} and "
            f"sum |b| = {sum(abs(b) for _, b in sums)} < {columns}), "
            f"and the number of independent ghosts is {solver.ghost_count}.\n"
            f"Add directions, or call reconstruct(sums, unique=False) for one solution "
            f"and find_ghosts(sums) for the others."
        )
    grid, consistent = solver.solve(sums._working())
    if check and not consistent:
        raise InconsistentError(
            "No grid has these line sums: some of them are wrong.\n"
            "Call correct(sums) first, and reconstruct the projections of its result."
        )
    return sums._ring.wrap(grid)
