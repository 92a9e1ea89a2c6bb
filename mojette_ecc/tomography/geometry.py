"""Which points a domain has, and which line of each direction passes through them."""

from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from itertools import combinations
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mojette_ecc.errors import UsageError
from mojette_ecc.support.arguments import shown
from mojette_ecc.support.extras import require
from mojette_ecc.tomography.algebra.relations import cross
from mojette_ecc.tomography.directions import (
    Direction,
    Shape,
    check_directions,
    check_shape,
    integer_pair,
)
from mojette_ecc.tomography.errors import UnknownDirectionError
from mojette_ecc.tomography.rings import refuse_hidden

Indices = NDArray[np.int64]
Plan = TypeVar("Plan")


class Geometry:
    """A domain and its directions. Points are numbered row by row, and lines by ascending t."""

    def __init__(
        self, shape: Shape, directions: Iterable[Direction], mask: ArrayLike | None
    ) -> None:
        self.shape = check_shape(shape)
        self.directions = check_directions(directions)
        self.mask = _check_mask(mask, self.shape)
        self._i, self._j = (axis.astype(np.int64) for axis in np.nonzero(self.mask))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_plans"}

    def plan(self, make: Callable[..., Plan], *arguments: Hashable) -> Plan:
        """`make(self, *arguments)`, kept: correcting and reconstructing need the same plans."""
        plans: dict[Hashable, Plan] = vars(self).setdefault("_plans", {})
        if (make, arguments) not in plans:
            plans[make, arguments] = make(self, *arguments)
        return plans[make, arguments]

    @cached_property
    def lines(self) -> list[Indices]:
        """For each direction, the t of the lines that meet the domain."""
        lines = [self.number_lines(direction)[0] for direction in self.directions]
        for array in lines:
            array.flags.writeable = False
        return lines

    def number_lines(self, direction: Direction) -> tuple[Indices, Indices]:
        """The t of a direction's lines, and for each point the position of its line among them."""
        a, b = direction
        t = b * self._i - a * self._j
        lowest = t.min()
        span = int(t.max() - lowest) + 1
        if span > 4 * self.mask.size:
            # A direction far longer than the grid: a table of every t would not fit in memory.
            return np.unique(t, return_inverse=True)
        t -= lowest
        met = np.zeros(span, dtype=bool)
        met[t] = True
        return np.flatnonzero(met) + lowest, (np.cumsum(met, dtype=np.int64) - 1)[t]

    def locate(self, direction: Direction) -> tuple[int, int]:
        """The index of a direction, and -1 if it is held with the opposite sign, else 1."""
        a, b = integer_pair(direction, "A direction")
        for sign in (1, -1):
            if (sign * a, sign * b) in self.directions:
                return self.directions.index((sign * a, sign * b)), sign
        raise UnknownDirectionError(
            f"There is no projection in the direction {(a, b)}. "
            f"The directions are {', '.join(map(str, self.directions))}."
        )

    def check_prime(self, p: int) -> None:
        """Refuse a field in which two lines or two directions coincide: the theorems fail there."""
        clash = self.clash(p)
        if clash is None:
            return
        spans = [int(lines[-1] - lines[0]) for lines in self.lines]
        crosses = [abs(cross(u, v)) for u, v in combinations(self.directions, 2)]
        galois = require("galois", "tomography", "Working in GF(p)")
        raise UsageError(
            f"GF({p}) is too small to correct this grid in these directions: "
            f"{clash} modulo {p}. "
            f"Use GF({galois.next_prime(max(spans + crosses))}) or any larger prime field."
        )

    def clash(self, p: int) -> str | None:
        """What coincides modulo p, if anything."""
        for direction, lines in zip(self.directions, self.lines, strict=True):
            if int(lines[-1] - lines[0]) >= p and len(np.unique(lines % p)) < len(lines):
                return f"two lines of {direction} have the same t"
        for u, v in combinations(self.directions, 2):
            if cross(u, v) % p == 0:
                return f"{u} and {v} are parallel"
        return None


class Slots:
    """A number for each line of each direction, which is a row's term plus a column's term.

    So the lines through a point are found without a table of d * m * n entries. Some numbers
    belong to no line.
    """

    def __init__(self, geometry: Geometry) -> None:
        m, n = geometry.shape
        i, j = np.arange(m, dtype=np.int64), np.arange(n, dtype=np.int64)
        self._i, self._j = np.nonzero(geometry.mask)
        self.count = 0
        rows, columns, slots = [], [], []
        for (a, b), lines in zip(geometry.directions, geometry.lines, strict=True):
            if abs(a) >= m or abs(b) >= n:
                # Each line meets one point and takes its number: t may spread far wider.
                row, column = n * i, j
                own = (n * self._i + self._j)[np.argsort(b * self._i - a * self._j)]
            else:
                row, column, own = b * i, -a * j, lines
            start = self.count - own.min()
            rows.append(row + start)
            columns.append(column)
            slots.append(own + start)
            self.count = int(own.max() + start) + 1
        self._rows, self._columns = np.stack(rows, axis=1), np.stack(columns, axis=1)
        self.of_lines: Indices = np.concatenate(slots)
        """The number of each line, through all directions in turn."""

    def through(self, points: Indices) -> Indices:
        """A row for each of these points: the number of its line in each direction."""
        slots: Indices = self._rows.take(self._i[points], axis=0)
        slots += self._columns.take(self._j[points], axis=0)
        return slots

    def along(self, h: int) -> Indices:
        """For every point, the number of its line in direction h."""
        slots = np.add.outer(self._rows[:, h], self._columns[:, h])
        along: Indices = slots.ravel() if slots.size == len(self._i) else slots[self._i, self._j]
        return along


def _check_mask(mask: ArrayLike | None, shape: Shape) -> NDArray[np.bool_]:
    refuse_hidden(mask, "The mask")
    try:
        given = np.ones(shape, dtype=bool) if mask is None else np.asarray(mask)
    except (ValueError, MemoryError):
        if mask is None:
            raise UsageError(f"A grid of the shape {shown(shape)} is too large to hold.") from None
        raise UsageError("The mask must be a rectangular array, but its parts differ.") from None
    if given.shape != shape:
        raise UsageError(f"The mask has the shape {given.shape}, and the grid {shape}.")
    if given.dtype.kind in "VmM" or (given.dtype != bool and not np.isin(given, (0, 1)).all()):
        raise UsageError("A mask must hold only True and False, or 1 and 0.")
    if not given.any():
        raise UsageError("The mask selects no point. True marks a point of the domain.")
    own = given.astype(bool)
    own.flags.writeable = False
    return own
