"""The line sums of a grid."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from operator import index
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mojette_ecc.errors import UsageError
from mojette_ecc.support.arguments import shown
from mojette_ecc.tomography.directions import Direction, Shape, check_shape
from mojette_ecc.tomography.geometry import Geometry, Indices
from mojette_ecc.tomography.rings import (
    Array,
    Ring,
    cleared,
    converted,
    divided,
    read_array,
    refuse_hidden,
    widest,
)

Line = tuple[Direction, int]


class Projections(Mapping[Direction, Array]):
    """The line sums of one grid: `sums[a, b]` is an array, by ascending t = b*i - a*j.

    Only lines that meet the domain have a sum. (a, b) and (-a, -b) are one direction: asking for
    the other sign negates t, and so reverses the array. The arrays may be changed in place.

    A grid with a trailing axis of channels gives arrays with that axis too.

    Args:
        shape: (m, n), the shape of the grid, or (m, n, channels).
        sums: {(a, b): line sums}: integers, fractions, floats, or `galois` arrays of one prime
            field. If the first three are mixed, all become the last kind that occurs.
        mask: True at the points of the domain, if it is not the whole rectangle.
    """

    _tolerance: float | None = None
    """For floats that `correct` was given a tolerance for: the default from then on."""

    def __init__(
        self,
        shape: Sequence[int],
        sums: Mapping[Direction, ArrayLike],
        mask: ArrayLike | None = None,
    ) -> None:
        if not isinstance(sums, Mapping):
            raise UsageError("The line sums must be a mapping {(a, b): array}.")
        geometry = Geometry(check_shape(shape), sums, mask)
        rings, arrays = zip(
            *(read_array(values, f"The projection {key}") for key, values in sums.items()),
            strict=True,
        )
        channels = (isinstance(shape, Sequence) and tuple(shape[2:])) or arrays[0].shape[1:2]
        for h, direction in enumerate(geometry.directions):
            lines = geometry.lines[h]
            if arrays[h].shape != (len(lines), *channels) or not arrays[h].size:
                each = f" of {channels[0] or 'one or more'} channels" if channels else ""
                raise UsageError(
                    f"The projection {direction} has the shape {arrays[h].shape}, but needs "
                    f"{len(lines)} line sums{each}: one for each line that meets the grid, "
                    f"from t = {lines[0]} to {lines[-1]}."
                )
            if rings[h].p != rings[0].p:
                raise UsageError(
                    f"The projection {direction} is over {rings[h]}, and "
                    f"{geometry.directions[0]} over {rings[0]}. All must be over the same."
                )
        ring = rings[0] if rings[0].p else widest(rings)
        self._fill(geometry, ring, (converted(array, ring, "A projection") for array in arrays))

    @classmethod
    def _of(
        cls, geometry: Geometry, ring: Ring, arrays: Iterable[Array], tolerance: float | None = None
    ) -> Self:
        sums = cls.__new__(cls)
        sums._fill(geometry, ring, arrays)
        sums._tolerance = tolerance
        return sums

    def _fill(self, geometry: Geometry, ring: Ring, arrays: Iterable[Array]) -> None:
        self._geometry = geometry
        self._ring = ring
        self._arrays = [ring.wrap(array) for array in arrays]

    @property
    def shape(self) -> Shape:
        """(m, n), without the channels."""
        return self._geometry.shape

    @property
    def channels(self) -> int | None:
        """The length of the trailing axis, or None if the grid has only two."""
        return self._arrays[0].shape[1] if self._arrays[0].ndim == 2 else None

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

    def with_errors(self, errors: Mapping[Line, Any]) -> Self:
        """A copy with `errors`, given as {((a, b), t): amount}, added to its line sums.

        An amount is one number, or one for each channel. A fraction makes integer sums rational.
        """
        if not isinstance(errors, Mapping):
            raise UsageError("The errors must be a mapping {((a, b), t): amount}.")
        ring, arrays = self._ring, self._working()
        for line, amount in errors.items():
            h, position = self._find(line)
            kind, values = self._read_amount(amount)
            if kind.numbers is Fraction and ring.numbers is int:
                ring = kind
            arrays[h][position] = ring.reduce(arrays[h][position] + values[()])
        return self._of(self._geometry, ring, arrays, self._tolerance)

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
        size = " x ".join(map(str, self.shape + self._arrays[0].shape[1:]))
        return (
            f"<Projections of a {size} grid over {self._ring} "
            f"in the directions {', '.join(map(str, self))}>"
        )

    def _working(self) -> list[Array]:
        """Plain copies of the projections. An object array may have been given anything since."""
        if self._ring.p:
            return [self._ring.working(array) for array in self._arrays]
        arrays = []
        for key, array in zip(self, self._arrays, strict=True):
            ring, values = read_array(array, f"The projection {key}")
            if widest([self._ring, ring]) != self._ring:
                raise UsageError(
                    f"The projection {key} is over {self._ring}, but was given a value from "
                    f"{ring}. Make new line sums with Projections(sums.shape, dict(sums))."
                )
            arrays.append(values)
        return arrays

    def _lanes(self) -> list[list[Array]]:
        """Working projections for each channel. Each is a problem of its own."""
        arrays = self._working()
        if self.channels is None:
            return [arrays]
        return [[array[:, lane].copy() for array in arrays] for lane in range(self.channels)]

    def _joined(self, lanes: Sequence[Array]) -> Array:
        """One array from those of the lanes."""
        return lanes[0] if self.channels is None else np.stack(lanes, axis=-1)

    def _read_amount(self, amount: Any) -> tuple[Ring, Array]:
        """The kind of number that an error is, and its working values."""
        refuse_hidden(amount, "An error")
        exact = self._ring.is_exact
        allowed = "an integer" + ("" if self._ring.p else " or a fraction") if exact else "a number"
        allowed += f", or {self.channels} such" if self.channels else ""
        refusal = UsageError(f"An error must be {allowed}, not {shown(amount)}.")
        try:
            # This also unwraps elements of a galois field, which are arrays of no dimensions.
            plain = np.array(amount, dtype=object)
            if self.channels is None:
                plain = plain.reshape(())
            items = [np.asarray(item).item() for item in plain.ravel()]
            kind, values = read_array(np.array(items, dtype=object).reshape(plain.shape), "")
        except (UsageError, ValueError):
            raise refusal from None
        too_wide = kind.numbers is not int if self._ring.p else exact and not kind.is_exact
        if too_wide or values.shape not in ((), (self.channels,)):
            raise refusal
        if self._ring.p:
            values = np.array(values % self._ring.p, dtype=object)
        return kind, converted(values, self._ring, "An error")

    def _find(self, line: Line) -> tuple[int, int]:
        """The index of a line's direction, and the line's position in that projection."""
        try:
            direction, given = line
            t = index(given)
        except (TypeError, ValueError):
            raise UsageError(f"A line must be given as ((a, b), t), not {shown(line)}.") from None
        h, sign = self._geometry.locate(direction)
        found = np.flatnonzero(self._geometry.lines[h] == sign * t)
        if not found.size:
            raise UsageError(
                f"The line t = {t} of the direction {direction} does not meet the grid. "
                f"sums.lines({direction}) lists those that do."
            )
        return h, int(found[0])


def check_sums(sums: object) -> None:
    if not isinstance(sums, Projections):
        raise UsageError(
            f"The line sums must come from project() or Projections(), and {shown(sums)} does not."
        )


def project(
    grid: ArrayLike, directions: Iterable[Direction], mask: ArrayLike | None = None
) -> Projections:
    """Sum `grid[i, j]` along the lines b*i - a*j = t of each direction (a, b).

    The grid holds integers of any size, fractions or floats, or is a `galois` array over a prime
    field. A third axis holds channels, which are summed apart. With a mask, only the points where
    it is True count, and only the lines through them have a sum.

    >>> sums = project([[1, 2], [3, 4]], [(0, 1), (1, 1)])
    >>> sums[1, 1].tolist(), sums.lines((1, 1)).tolist()
    ([2, 5, 3], [-1, 0, 1])
    """
    ring, values = read_array(grid, "The grid")
    if values.ndim not in (2, 3) or values.shape[2:] == (0,):
        raise UsageError(
            f"The grid must have two dimensions, or a third of channels, "
            f"but has the shape {values.shape}."
        )
    geometry = Geometry((values.shape[0], values.shape[1]), directions, mask)
    values, denominator = values[geometry.mask], 1
    if ring.numbers is Fraction:
        values, denominator = cleared(values)
    if values.dtype == object and np.abs(values).max() * max(geometry.shape) < 2**63:
        # No line can overflow, and machine integers are many times faster.
        values = values.astype(np.int64)
    if not ring.is_exact:
        # Sums in a short type would be rounded far more than the grid was.
        ring = Ring(numbers=np.float64)
        if not np.abs(values).max() < np.finfo(np.float64).max / max(geometry.shape):
            raise UsageError("The grid holds NaN, infinity, or floats too large to add up.")
    lanes = np.ascontiguousarray(values.reshape(len(values), -1).T)
    arrays = []
    for direction in geometry.directions:
        lines, line_of_point = geometry.number_lines(direction)
        sums = np.zeros((len(lanes), len(lines)), dtype=values.dtype)
        for lane, total in zip(lanes, sums, strict=True):
            np.add.at(total, line_of_point, lane)
        sums = np.ascontiguousarray(sums.T).reshape(len(lines), *values.shape[1:])
        arrays.append(ring.working(sums) if denominator == 1 else divided(sums, denominator))
    return Projections._of(geometry, ring, arrays)
