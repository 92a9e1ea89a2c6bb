"""Peeling: a line with one unknown point gives that point, which shortens d other lines.

Under Katz's criterion this never stalls. If it did, each line that still met an unknown point
would meet two, so the convex hull of those points would have two edges along every direction.
It would span more than sum |a| rows and more than sum |b| columns, which the grid does not have.
"""

import numpy as np
from numpy.typing import NDArray

from mojette_ecc.tomography.geometry import Geometry, Indices
from mojette_ecc.tomography.rings import Array, Ring


class Peeling:
    """An order in which to solve the points, found from the geometry alone in O(d*m*n) steps.

    Lines are numbered through all directions in turn. The points marked in `zero` are taken to
    be 0. Wherever peeling stalls, one point becomes a parameter, whose value the caller supplies.
    """

    def __init__(self, geometry: Geometry, zero: NDArray[np.bool_]) -> None:
        self.parameters: list[int] = []
        self._rounds: list[tuple[Indices, Indices]] = []
        self._line_count = sum(map(len, geometry.lines))
        self._through = _lines_through_points(geometry, self._line_count)
        self._plan(~zero)

    def run(self, sums: Array, parameters: Array, ring: Ring) -> tuple[Array, Array]:
        """Return the value of every point, and what is left of each line sum.

        Both arguments may have a second axis, to solve several cases at once.
        """
        left = sums.copy()
        values = np.zeros((len(self._through), *sums.shape[1:]), dtype=sums.dtype)

        def settle(points: Indices, found: Array) -> None:
            values[points] = found
            lines = self._through[points]
            np.subtract.at(left, lines.ravel(), found.repeat(lines.shape[1], axis=0))

        settle(np.array(self.parameters, dtype=np.int64), parameters)
        for points, lines in self._rounds:
            settle(points, ring.reduce(left[lines]))
        return values, ring.reduce(left)

    def _plan(self, unknown: NDArray[np.bool_]) -> None:
        d = self._through.shape[1]
        todo = np.flatnonzero(unknown)
        # Once a line is down to one unknown point, the sum of their numbers is that point.
        counts = np.zeros(self._line_count, dtype=np.int64)
        numbers = np.zeros(self._line_count, dtype=np.int64)
        for lines in self._through.T:
            np.add.at(counts, lines[todo], 1)
            np.add.at(numbers, lines[todo], todo)

        claimed_by = np.empty(len(unknown), dtype=np.int64)
        ready = np.flatnonzero(counts == 1)
        remaining, first = len(todo), 0
        while remaining:
            if ready.size:
                points = numbers[ready]
                # Several lines may offer one point, and a line may be listed twice: keep one.
                offers = np.arange(len(points))
                claimed_by[points] = offers
                kept = claimed_by[points] == offers
                points = points[kept]
                self._rounds.append((points, ready[kept]))
            else:
                while not unknown[first]:
                    first += 1
                self.parameters.append(first)
                points = np.array([first])
            unknown[points] = False
            remaining -= len(points)
            touched = self._through[points].ravel()
            np.subtract.at(counts, touched, 1)
            np.subtract.at(numbers, touched, points.repeat(d))
            ready = touched[counts[touched] == 1]


def _lines_through_points(geometry: Geometry, line_count: int) -> Array:
    """A table with a row for each point: the number of its line in each direction."""
    shape = (np.count_nonzero(geometry.mask), len(geometry.directions))
    through = np.empty(shape, dtype=np.int32 if line_count < 2**31 else np.int64)
    start = 0
    for h, direction in enumerate(geometry.directions):
        lines, line_of_point = geometry.number_lines(direction)
        through[:, h] = start + line_of_point
        start += len(lines)
    return through
