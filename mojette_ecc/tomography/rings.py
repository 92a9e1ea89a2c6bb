"""Arrays of values: the integers or a `galois` prime field outside, plain NumPy arrays inside.

`galois` takes seconds to import and to compile its arithmetic. So its arrays are recognised and
rebuilt through their own type, and all arithmetic is done on plain arrays.
"""

from dataclasses import dataclass
from operator import index
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mojette_ecc.errors import UsageError

Array = NDArray[Any]


@dataclass(frozen=True)
class Ring:
    """The integers (p = 0), or GF(p) with the `galois` class of the user's arrays."""

    p: int = 0
    array_type: Any = None

    def __str__(self) -> str:
        return f"GF({self.p})" if self.p else "the integers"

    def working(self, values: Array) -> Array:
        """A plain copy in which the values of a line can be added up without overflow."""
        return np.asarray(values).astype(np.int64 if 0 < self.p < 2**32 else object)

    def reduce(self, values: Array) -> Array:
        return values % self.p if self.p else values

    def wrap(self, values: Array) -> Array:
        """A copy for the user: a `galois` array, or int64 unless only Python integers fit."""
        values = self.reduce(values)
        try:
            values = values.astype(np.int64)
        except OverflowError:
            values = values.copy()
        wrapped: Array = self.array_type(values) if self.p else values
        return wrapped


def read_array(values: ArrayLike, what: str) -> tuple[Ring, Array]:
    """The ring that `values` belong to, and a working copy of them."""
    kind: Any = type(values)
    if _is_galois(values):
        if kind.degree > 1:
            raise UsageError(
                f"{what} is over the extension field GF({kind.characteristic}^{kind.degree}). "
                f"Use a prime field: the integers t must stay distinct, and here they repeat "
                f"every {kind.characteristic}."
            )
        ring = Ring(int(kind.order), kind)
        return ring, ring.working(np.asarray(values))
    # NumPy would turn a list such as [2**63, -1] into floats.
    array = values if isinstance(values, np.ndarray) else np.array(values, dtype=object)
    if array.dtype.kind in "iu":
        return Ring(), Ring().working(array)
    integers = [_integer(value, what) for value in array.ravel().tolist()]
    return Ring(), np.array(integers, dtype=object).reshape(array.shape)


def _is_galois(values: object) -> bool:
    return isinstance(values, np.ndarray) and hasattr(type(values), "characteristic")


def _integer(value: Any, what: str) -> int:
    if _is_galois(value):
        raise UsageError(f"{what} is a list of field elements. Pass one galois array: GF(values).")
    if isinstance(value, float | complex | np.inexact):
        raise UsageError(
            f"{what} holds floating-point numbers. Errors are found by testing sums for exact "
            f"equality, and rounding would make every line sum look wrong. "
            f"Scale the values and convert them to integers."
        )
    try:
        return int(value) if isinstance(value, np.bool_) else index(value)
    except TypeError:
        raise UsageError(
            f"{what} must be a rectangular array of integers, but holds {value!r}."
        ) from None
