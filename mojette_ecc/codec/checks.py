"""The short checks that the shards of a stripe obey at every column.

Read a row or a shard as a polynomial in x, with a term for each cell. The projection of slope d is
then the sum of row r times x^(d*r), which is a check on the rows and that projection. Two checks
combine into one that leaves out a row. When no absent row is left, there is one check for each
spare shard. In the default layout, each is on `needed + 1` projections of neighbouring slopes.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mojette_ecc.codec.geometry import Code
from mojette_ecc.kernel.interface import P

MAX_TERMS = 150
"""Longer checks take too long to work out and to use. The default layout reaches this at about 24
needed shards."""

Coefficients = NDArray[np.uint64]

_P = np.uint64(P)


class Polynomial(NamedTuple):
    """x^shift times these coefficients, of which neither the first nor the last is zero."""

    shift: int
    coefficients: Coefficients


Check = dict[int, Polynomial]
"""What to multiply each shard by, so that they add up to zero."""


@lru_cache(maxsize=16)
def local_checks(code: Code, shards: tuple[int, ...]) -> list[Check]:
    """One for each shard beyond those needed, or none if they would be too long."""
    # A row that no shard at hand holds has a negative key.
    rows = [row if code.holds_row(row) and row in shards else ~row for row in range(code.needed)]
    projections = sorted((shard for shard in shards if not code.holds_row(shard)), key=code.slope)
    absent_rows, slopes = [key for key in rows if key < 0], list(map(code.slope, projections))
    spans = [high - low for low, high in zip(slopes, slopes[len(absent_rows) :], strict=False)]
    # The longest factor in a check on e + 1 slopes has about e / 4 terms for each that they span.
    if not spans or len(absent_rows) * max(spans) > 4 * MAX_TERMS:
        return []
    one, minus_one = np.array([1], np.uint64), np.array([P - 1], np.uint64)
    checks = []
    for shard in projections:
        slope = code.slope(shard)
        first_line = -min(0, slope * (code.needed - 1))
        check = {key: Polynomial(first_line + slope * row, one) for row, key in enumerate(rows)}
        checks.append(check | {shard: Polynomial(0, minus_one)})
    for absent in absent_rows:
        checks = [_without(absent, first, second) for first, second in pairwise(checks)]
    return checks


def _without(key: int, first: Check, second: Check) -> Check:
    """The shortest combination of two checks in which `key` has no part."""
    common = _gcd(first[key].coefficients, second[key].coefficients)
    for_first = Polynomial(second[key].shift, _divide(second[key].coefficients, common)[0])
    for_second = Polynomial(first[key].shift, _P - _divide(first[key].coefficients, common)[0])
    combined = {}
    for other in sorted({*first, *second} - {key}):
        pairs = ((first, for_first), (second, for_second))
        total = _sum([_product(check[other], factor) for check, factor in pairs if other in check])
        if len(total.coefficients):
            combined[other] = total
    common, *others = sorted((each.coefficients for each in combined.values()), key=len)
    for coefficients in others:
        common = _gcd(coefficients, common)
    return {
        other: Polynomial(each.shift, _divide(each.coefficients, common)[0])
        for other, each in combined.items()
    }


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    # By halves of 16 bits, so that the sums of products fit in 64.
    high = np.convolve(a.coefficients >> np.uint64(16), b.coefficients) % _P
    low = np.convolve(a.coefficients & np.uint64(0xFFFF), b.coefficients) % _P
    return Polynomial(a.shift + b.shift, ((high << np.uint64(16)) + low) % _P)


def _sum(terms: list[Polynomial]) -> Polynomial:
    start = min(term.shift for term in terms)
    total = np.zeros(max(shift + len(values) for shift, values in terms) - start, np.uint64)
    for shift, values in terms:
        total[shift - start :][: len(values)] += values
    return trimmed(start, total % _P)


def trimmed(shift: int, coefficients: Coefficients) -> Polynomial:
    places = np.flatnonzero(coefficients)
    if not len(places):
        return Polynomial(shift, coefficients[:0])
    return Polynomial(shift + int(places[0]), coefficients[places[0] : places[-1] + 1])


def _divide(a: Coefficients, b: Coefficients) -> tuple[Coefficients, Coefficients]:
    """The quotient, and the remainder without the zeros at its ends."""
    inverse = pow(int(b[-1]), -1, P)
    if len(b) == 1:
        return a * np.uint64(inverse) % _P, a[:0]
    rest, quotient = a.copy(), np.zeros(max(0, len(a) - len(b) + 1), np.uint64)
    for at in reversed(range(len(quotient))):
        if factor := int(rest[at + len(b) - 1]) * inverse % P:
            quotient[at] = factor
            rest[at : at + len(b)] = (rest[at : at + len(b)] + b * np.uint64(P - factor)) % _P
    return quotient, trimmed(0, rest).coefficients


def _gcd(a: Coefficients, b: Coefficients) -> Coefficients:
    """Euclid's algorithm. Neither has the factor x, so a remainder can do without it too."""
    while len(b):
        a, b = b, _divide(a, b)[1]
    return a
