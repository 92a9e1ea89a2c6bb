"""How far a right sum may be off, and how far a result may be."""

from math import inf, sqrt
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mojette_ecc.errors import UsageError
from mojette_ecc.support.arguments import shown
from mojette_ecc.tomography.directions import Shape
from mojette_ecc.tomography.projections import Projections

EPSILON = float(np.finfo(np.float64).eps)


class Bounds(NamedTuple):
    """A `Precision` with its defaults filled in."""

    tolerance: float
    given_accuracy: float | None

    def accuracy(self, largest: float) -> float:
        """The most that results of up to this size may be off."""
        if self.given_accuracy is not None:
            return self.given_accuracy
        return max(1e-6 * largest, 100 * self.tolerance)


class Precision(NamedTuple):
    """What the user asked for, and the rounding unit of the type that the sums are held in."""

    tolerance: float | None
    accuracy: float | None
    epsilon: float

    def at(self, largest: float, shape: Shape) -> Bounds:
        """The bounds for sums of up to this size. The tolerance is never below their rounding."""
        terms = max(shape)
        # In float64 there is room for the worst case. A short type gets the usual growth.
        rounding = max(EPSILON * (256 + terms), self.epsilon * (2 + sqrt(terms)))
        least = max(rounding * largest, float(np.finfo(np.float64).tiny))
        return Bounds(max(self.tolerance or 0, least), self.accuracy)


def precision_of(sums: Projections, tolerance: Any, accuracy: Any) -> Precision | None:
    """Check the user's arguments. Exact line sums have no precision."""
    for name, value in (("tolerance", tolerance), ("accuracy", accuracy)):
        if value is None:
            continue
        if sums._ring.is_exact:
            raise UsageError(f"The {name} is for floats, and these sums are over {sums._ring}.")
        if not _is_size(value):
            raise UsageError(
                f"The {name} must be a finite number of at least 0, not {shown(value)}."
            )
    if sums._ring.is_exact:
        return None
    return Precision(
        sums._tolerance if tolerance is None else float(tolerance),
        None if accuracy is None else float(accuracy),
        float(np.finfo(sums._ring.numbers).eps),
    )


def _is_size(value: Any) -> bool:
    try:
        return isinstance(value, Real) and 0 <= float(value) < inf
    except OverflowError:
        return False
