"""The line sums of a grid."""

from collections.abc import Iterable, Iterator, Mapping
from operator import index
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mojette_ecc.errors import UsageError
from mojette_ecc.tomography.directions import Direction, Shape
from mojette_ecc.tomography.geometry import Geometry, Indices
from mojette_ecc.tomography.rings import Array, Ring, read_array

Line = tuple[Direction, int]


class Projections(Mapping[Direction, Array]):
    """The line sums of one grid: `sums[a, b]` is an array, by ascending t = b*i - a*j.

    Only lines that meet the domain have a sum. (a, b) and (-a, -b) are one direction: asking for
    the other sign negates t, and so reverses the array. The arrays may be changed in place.

    Args:
        shape: (m, n), the shape of the grid.
        sums: {(a, b): line sums}, all integers or all `galois` arrays of one prime field.
        mask: True at the points of the domain, if it is not the whole rectangle.
    """

    def __init__(
        self, shape: Shape, sums: Mapping[Direction, ArrayLike], mask: ArrayLike | None = None
    ) -> None:
        if not isinstance(sums, Mapping):
            raise UsageError("The line sums must be a mapping {(a, b): array}.")
        geometry = Geometry(shape, sums, mask)
        rings, arrays = zip(
            *(read_array(values, f"The projection {key}") for key, values in sums.items()),
            strict=True,
        )
        for h, direction in enumerate(geometry.directions):
            lines = geometry.lines[h]
            if arrays[h].shape != lines.shape:
                raise UsageError(
                    f"The projection {direction} has the shape {arrays[h].shape}, but needs "
                    f"{len(lines)} line sums: one for each line that meets the grid, "
                    f"from t = {lines[0]} to {lines[-1]}."
                )
            if rings[h].p != rings[0].p:
                raise UsageError(
                    f"The projection {direction} is over {rings[h]}, and "
                    f"{geometry.directions[0]} over {rings[0]}. All must be over the same."
                )
        self._fill(geometry, rings[0], arrays)

    @classmethod
    def _of(cls, geometry: Geometry, ring: Ring, arrays: Iterable[Array]) -> Self:
        sums = cls.__new__(cls)
        sums._fill(geometry, ring, arrays)
        return sums

    def _fill(self, geometry: Geometry, ring: Ring, arrays: Iterable[Array]) -> None:
        if ring.p:
            geometry.check_prime(ring.p)
        self._geometry = geometry
        self._ring = ring
        self._arrays = [ring.wrap(array) for array in arrays]

    @property
    def shape(self) -> Shape:
        return self._geometry.shape

    @property
    def directions(self) -> tuple[Direction, ...]:
        return self._geometry.directions

    @property
    def mask(self) -> NDArray[np.bool_]:
        """True at the points of the domain."""
        return self._geometry.mask

    def lines(self, direction: Direction) -> Indices:
        """The t of each line sum in `self[direction]`."""
        h, sign = self._geometry.locate(direction)
        return sign * self._geometry.lines[h][::sign]

    def with_errors(self, errors: Mapping[Line, int]) -> Self:
        """A copy with `errors`, given as {((a, b), t): amount}, added to its line sums."""
        arrays = self._working()
        for line, amount in errors.items():
            h, position = self._find(line)
            try:
                # An element of a galois field is an array of no dimensions.
                value = int(arrays[h][position]) + index(np.asarray(amount).item())
            except (TypeError, ValueError):
                raise UsageError(f"An error must be an integer, not {amount!r}.") from None
            arrays[h][position] = value % self._ring.p if self._ring.p else value
        return self._of(self._geometry, self._ring, arrays)

    def __getitem__(self, direction: Direction) -> Array:
        h, sign = self._geometry.locate(direction)
        return self._arrays[h][::sign]

    def __iter__(self) -> Iterator[Direction]:
        return iter(self.directions)

    def __len__(self) -> int:
        return len(self.directions)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Projections):
            return NotImplemented
        return (
            (self._ring.p, len(self)) == (other._ring.p, len(other))
            and np.array_equal(self.mask, other.mask)
            and all(key in other and self[key].tolist() == other[key].tolist() for key in self)
        )

    def __repr__(self) -> str:
        rows, columns = self.shape
        return (
            f"<Projections of a {rows} x {columns} grid over {self._ring} "
            f"in the directions {', '.join(map(str, self))}>"
        )

    def _working(self) -> list[Array]:
        """Plain copies of the projections. An object array may have been given anything since."""
        if self._ring.p:
            return [self._ring.working(array) for array in self._arrays]
        return [read_array(array, f"The projection {key}")[1] for key, array in self.items()]

    def _find(self, line: Line) -> tuple[int, int]:
        """The index of a line's direction, and the line's position in that projection."""
        try:
            direction, given = line
            t = index(given)
        except (TypeError, ValueError):
            raise UsageError(f"A line must be given as ((a, b), t), not {line!r}.") from None
        h, sign = self._geometry.locate(direction)
        found = np.flatnonzero(self._geometry.lines[h] == sign * t)
        if not found.size:
            raise UsageError(
                f"The line t = {t} of the direction {direction} does not meet the grid. "
                f"sums.lines({direction}) lists those that do."
            )
        return h, int(found[0])


def project(
    grid: ArrayLike, directions: Iterable[Direction], mask: ArrayLike | None = None
) -> Projections:
    """Sum `grid[i, j]` along the lines b*i - a*j = t of each direction (a, b).

    The grid holds integers of any size, or is a `galois` array over a prime field. With a mask,
    only the points where it is True count, and only the lines through them have a sum.

    >>> sums = project([[1, 2], [3, 4]], [(0, 1), (1, 1)])
    >>> sums[1, 1].tolist(), sums.lines((1, 1)).tolist()
    ([2, 5, 3], [-1, 0, 1])
    """
    ring, values = read_array(grid, "The grid")
    if values.ndim != 2:
        raise UsageError(f"The grid must have two dimensions, but has the shape {values.shape}.")
    geometry = Geometry((values.shape[0], values.shape[1]), directions, mask)
    values = values[geometry.mask]
    if values.dtype == object and np.abs(values).max() * max(geometry.shape) < 2**63:
        # No line can overflow, and machine integers are many times faster.
        values = values.astype(np.int64)
    arrays = []
    for direction in geometry.directions:
        lines, line_of_point = geometry.number_lines(direction)
        sums = np.zeros(len(lines), dtype=values.dtype)
        np.add.at(sums, line_of_point, values)
        arrays.append(ring.working(sums))
    return Projections._of(geometry, ring, arrays)
