"""Arrays of values: integers, fractions, floats or a `galois` field outside, plain NumPy inside.

`galois` takes seconds to import and to compile its arithmetic. So its arrays are recognised and
rebuilt through their own type, and all arithmetic is done on plain arrays.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from math import lcm
from numbers import Rational
from operator import index
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mojette_ecc.errors import UsageError
from mojette_ecc.support.arguments import shown

Array = NDArray[Any]

_WIDENING = (int, Fraction, np.float16, np.float32, np.float64)


@dataclass(frozen=True)
class Ring:
    """GF(p) with the `galois` class of the user's arrays, or for p = 0 a kind of `numbers`."""

    p: int = 0
    array_type: Any = None
    numbers: Any = int
    """`int`, `Fraction`, or a NumPy floating type."""

    def __str__(self) -> str:
        if self.p:
            return f"GF({self.p})"
        return {int: "the integers", Fraction: "the rationals"}.get(self.numbers, "the reals")

    @property
    def is_exact(self) -> bool:
        return self.numbers in (int, Fraction)

    def working(self, values: Array) -> Array:
        """A plain copy in which the values of a line can be added up without overflow."""
        if not self.is_exact:
            return np.asarray(values).astype(np.float64)
        return np.asarray(values).astype(np.int64 if 0 < self.p < 2**32 else object)

    def reduce(self, values: Array) -> Array:
        return values % self.p if self.p else values

    def wrap(self, values: Array) -> Array:
        """A copy for the user. Integers are int64, unless only Python integers fit."""
        if self.numbers is Fraction:
            return np.asarray(np.frompyfunc(_fraction, 1, 1)(values))
        if not self.is_exact:
            return values.astype(self.numbers)
        values = narrowed(self.reduce(values))
        wrapped: Array = self.array_type(values) if self.p else values
        return wrapped


def widest(rings: Iterable[Ring]) -> Ring:
    """The ring that holds the numbers of all these, none of which is a prime field."""
    return max(rings, key=lambda ring: _WIDENING.index(ring.numbers), default=Ring())


def narrowed(integers: Array) -> Array:
    """A copy, in machine integers if they all fit: those are many times faster."""
    try:
        return integers.astype(np.int64)
    except OverflowError:
        return integers.copy()


def cleared(rationals: Array) -> tuple[Array, int]:
    """Integers and one denominator, with which sums of fractions need no further division."""
    values = rationals.ravel().tolist()
    common = lcm(*{value.denominator for value in values})
    integers = [value.numerator * (common // value.denominator) for value in values]
    return np.array(integers, dtype=object).reshape(rationals.shape), common


def divided(numerators: Array, denominator: int) -> Array:
    return np.asarray(np.frompyfunc(Fraction, 2, 1)(numerators.astype(object), denominator))


def read_array(values: ArrayLike, what: str) -> tuple[Ring, Array]:
    """The ring that `values` belong to, and a working copy of them."""
    refuse_hidden(values, what)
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
    try:
        array = np.asarray(values, dtype=None if isinstance(values, np.ndarray) else object)
    except ValueError:
        raise UsageError(f"{what} must be a rectangular array, but its parts differ.") from None
    if array.dtype.kind in "mM":
        raise UsageError(f"{what} holds dates or durations. Convert them to numbers first.")
    if array.dtype.kind in "iu":
        return Ring(), Ring().working(array)
    if array.dtype.kind == "f":
        ring = Ring(numbers=array.dtype.type if array.dtype.type in _WIDENING else np.float64)
        return ring, ring.working(array)
    numbers = [_number(value, what) for value in array.ravel().tolist()]
    ring = widest(Ring(numbers=kind) for kind in set(map(type, numbers)))
    return ring, converted(np.array(numbers, dtype=object).reshape(array.shape), ring, what)


def refuse_hidden(values: object, what: str) -> None:
    """NumPy drops the mask of a masked array without a word, and shows what lay under it."""
    if _hides_values(values, depth=3):
        raise UsageError(
            f"{what} has masked values, which would count as if they were not. Pass x.filled(0) "
            "in place of x. Leave points out with mask=~x.mask, and line sums with erased=."
        )


def _hides_values(values: object, depth: int) -> bool:
    if isinstance(values, np.ma.MaskedArray):
        return values.dtype.names is None and bool(np.ma.is_masked(values))
    if not depth or not isinstance(values, list | tuple):
        return False
    # The usual list holds plain numbers, and is cleared in one pass.
    nested = any(issubclass(kind, list | tuple | np.ndarray) for kind in set(map(type, values)))
    return nested and any(_hides_values(item, depth - 1) for item in values)


def converted(values: Array, ring: Ring, what: str) -> Array:
    """A working copy of `values` in a ring that is at least as wide as theirs."""
    try:
        return ring.working(values)
    except OverflowError:
        raise UsageError(f"{what} holds a number that is too large for floating point.") from None


def _is_galois(values: object) -> bool:
    return isinstance(values, np.ndarray) and hasattr(type(values), "characteristic")


def _fraction(value: int | Fraction) -> Fraction:
    return value if isinstance(value, Fraction) else Fraction(value)


def _number(value: Any, what: str) -> Any:
    """`value` as one of the types of `_WIDENING`."""
    if type(value) is Fraction:
        # A fraction made of NumPy integers keeps them, and they would overflow.
        if type(value.numerator) is type(value.denominator) is int:
            return value
    elif type(value) in _WIDENING:
        return value
    if _is_galois(value):
        raise UsageError(f"{what} is a list of field elements. Pass one galois array: GF(values).")
    if isinstance(value, float | np.floating):
        return np.float64(value)
    try:
        return int(value) if isinstance(value, np.bool_) else index(value)
    except TypeError:
        if isinstance(value, Rational):
            return Fraction(int(value.numerator), int(value.denominator))
        raise UsageError(
            f"{what} must be a rectangular array of integers, fractions or floats, "
            f"but holds {shown(value)}."
        ) from None
