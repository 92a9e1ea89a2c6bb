"""Directions: check them, choose them, and test Katz's criterion."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count as count_from
from itertools import islice
from math import gcd, isqrt
from operator import index
from typing import Any

from mojette_ecc.errors import UsageError
from mojette_ecc.support.arguments import as_iterator, shown

Direction = tuple[int, int]
Shape = tuple[int, int]

# Keeps every t = b*i - a*j, and every difference of two, inside an int64.
_COMPONENT_LIMIT = 2**31


def short_directions(count: int) -> list[Direction]:
    """The `count` shortest directions. Short directions have the fewest lines.

    >>> short_directions(5)
    [(1, 0), (0, 1), (1, 1), (1, -1), (2, 1)]
    """
    wanted = whole_number(count, "The number of directions", least=1)
    if wanted >= _COMPONENT_LIMIT:
        raise UsageError(f"The number of directions must be below 2**31, not {shown(wanted)}.")
    return list(islice(_by_length(), wanted))


def katz_directions(shape: Sequence[int]) -> list[Direction]:
    """The shortest directions, as many as it takes for a grid of this shape to have no ghost.

    >>> katz_directions((3, 8))
    [(1, 0), (0, 1), (1, 1), (1, -1)]
    """
    plane = check_shape(shape)
    chosen: list[Direction] = []
    candidates = _by_length()
    while min(ghost_shifts(plane, chosen)) > 0:
        chosen.append(next(candidates))
    return chosen


def meets_katz(shape: Sequence[int], directions: Iterable[Direction]) -> bool:
    """Whether line sums determine every m x n grid: sum |a| >= m or sum |b| >= n (Katz, 1978)."""
    return min(ghost_shifts(check_shape(shape), check_directions(directions))) == 0


def ghost_shifts(shape: Shape, directions: Iterable[Direction]) -> Shape:
    """In how many positions, along each axis, the smallest ghost fits into the grid."""
    rows, columns = shape
    for a, b in directions:
        rows -= abs(a)
        columns -= abs(b)
    return max(rows, 0), max(columns, 0)


def check_directions(directions: Iterable[Direction]) -> tuple[Direction, ...]:
    """The directions as pairs of `int`, with their signs as given."""
    seen: dict[Direction, None] = {}
    for given in as_iterator(directions, "directions"):
        a, b = integer_pair(given, "A direction")
        divisor = gcd(a, b)
        if divisor == 0:
            raise UsageError("(0, 0) is not a direction: a and b must be coprime.")
        if divisor > 1:
            raise UsageError(
                f"The direction {(a, b)} is not primitive: use {(a // divisor, b // divisor)}."
            )
        if max(abs(a), abs(b)) >= _COMPONENT_LIMIT:
            raise UsageError(f"The direction {(a, b)} is too long: keep |a| and |b| below 2**31.")
        if (a, b) in seen:
            raise UsageError(f"The direction {(a, b)} is given twice.")
        if (-a, -b) in seen:
            raise UsageError(f"The direction {(a, b)} is given twice: {(-a, -b)} is the same one.")
        seen[a, b] = None
    if not seen:
        raise UsageError("At least one direction is needed.")
    return tuple(seen)


def check_shape(shape: Sequence[int]) -> Shape:
    """The rows and columns, without the channels of a picture in colour."""
    if isinstance(shape, Sequence) and len(shape) == 3:
        whole_number(shape[2], "The number of channels", least=1)
        shape = shape[:2]
    rows, columns = integer_pair(shape, "A shape")
    if min(rows, columns) < 1:
        raise UsageError(f"A grid needs at least one row and one column, not {rows} x {columns}.")
    return rows, columns


def integer_pair(pair: Any, what: str) -> tuple[int, int]:
    try:
        first, second = pair
        return index(first), index(second)
    except (TypeError, ValueError):
        raise UsageError(f"{what} must be a pair of integers, not {shown(pair)}.") from None


def whole_number(value: Any, what: str, least: int) -> int:
    try:
        if index(value) >= least:
            return index(value)
    except TypeError:
        pass
    raise UsageError(f"{what} must be an integer of at least {least}, not {shown(value)}.")


def _by_length() -> Iterator[Direction]:
    """Every direction once, with the paper's signs: a > 0, or (0, 1)."""
    yield from ((1, 0), (0, 1))
    for norm in count_from(2):
        for a in range(isqrt(norm - 1), 0, -1):
            b = isqrt(norm - a * a)
            if a * a + b * b == norm and gcd(a, b) == 1:
                yield from ((a, b), (a, -b))
