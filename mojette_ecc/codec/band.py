"""A stripe's local checks in one order, as the band of a matrix with a column for each line.

The search reads the checks in this order, and lays a failing one on the lines that no earlier
check has met. It holds no data, so it serves every lane.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from mojette_ecc.codec.checks import Check, Polynomial, trimmed
from mojette_ecc.codec.grids import Flags
from mojette_ecc.kernel.interface import P
from mojette_ecc.kernel.search import FREE, SUSPECT, TRUSTED

_P = np.uint64(P)


@dataclass(frozen=True)
class CheckBand:
    """Lines are numbered through the shards, in the order in which those were given."""

    lines: NDArray[np.intp]
    """The line of each column."""
    columns: NDArray[np.uint32]
    """A row for each, with the fields of `kernel.search.Column`."""
    coefficients: NDArray[np.uint32]
    terms: int
    """The coefficients of all columns, each of which every lane multiplies once."""
    eliminations: int
    """The work that the dead lines took."""


def make_band(
    checks: list[Check],
    dead: Mapping[int, Flags],
    suspect: Mapping[int, Flags],
    backwards: bool,
    most_eliminations: int,
) -> CheckBand | None:
    """None if the dead lines would take more work than allowed."""
    patterns = _patterns(checks, backwards)
    shapes = [patterns[shard] for shard in dead]
    leads = np.concatenate(
        [
            shape.shift + np.arange(len(flags)) * len(checks) * (-1 if backwards else 1)
            for shape, flags in zip(shapes, dead.values(), strict=True)
        ]
    )
    kinds = np.repeat(np.arange(len(shapes)), [len(flags) for flags in dead.values()])
    roles = np.where(np.concatenate([suspect[shard] for shard in dead]), SUSPECT, TRUSTED)
    roles[np.concatenate(list(dead.values()))] = FREE

    changed: dict[int, Polynomial] = {}
    eliminations = 0
    for line, column in _around_dead(leads, [shapes[kind] for kind in kinds.tolist()], roles):
        changed[line] = column
        eliminations += 1
        if eliminations > most_eliminations:
            return None
    for line, column in changed.items():
        leads[line], kinds[line] = column.shift, len(shapes)
        shapes.append(column)

    lengths = np.array([len(shape.coefficients) for shape in shapes])
    inverses = np.array([_inverse(shape) for shape in shapes])
    lines = np.argsort(leads, kind="stable")
    lines = lines[lengths[kinds[lines]] > 0]
    kinds, starts = kinds[lines], np.cumsum(lengths) - lengths
    fields = (
        roles[lines],
        leads[lines] - leads.min(),
        starts[kinds],
        lengths[kinds],
        inverses[kinds],
    )
    coefficients = np.concatenate([shape.coefficients for shape in shapes])
    return CheckBand(
        lines,
        np.column_stack(fields).astype(np.uint32),
        coefficients.astype(np.uint32),
        terms=int(lengths[kinds].sum()),
        eliminations=eliminations,
    )


def _patterns(checks: list[Check], backwards: bool) -> dict[int, Polynomial]:
    """The column of each shard's line 0, when the checks take turns, a place at a time."""
    if backwards:
        checks = [{shard: _mirrored(each) for shard, each in check.items()} for check in checks]
    # Each check is delayed so that it is the first to meet a fair share of
    # the shards. The fewer lines lead at one check, the fewer ways there are to explain it.
    delays = [0]
    for before, check in pairwise(checks):
        gaps = sorted(before[s].shift - check[s].shift for s in before.keys() & check.keys())
        delays.append(delays[-1] + gaps[max(0, round(len(gaps) * len(delays) / len(checks)) - 1)])
    patterns = {}
    for shard in {shard for check in checks for shard in check}:
        terms = {
            (check[shard].shift + delays[turn] + place) * len(checks) + turn: value
            for turn, check in enumerate(checks)
            if shard in check
            for place, value in enumerate(check[shard].coefficients)
        }
        column = np.zeros(max(terms) - min(terms) + 1, np.uint64)
        column[np.array(list(terms)) - min(terms)] = list(terms.values())
        patterns[shard] = Polynomial(min(terms), column)
    return patterns


def _mirrored(polynomial: Polynomial) -> Polynomial:
    shift, coefficients = polynomial
    return Polynomial(1 - shift - len(coefficients), coefficients[::-1])


def _around_dead(
    leads: NDArray[np.intp], shapes: list[Polynomial], roles: NDArray[np.intp]
) -> Iterator[tuple[int, Polynomial]]:
    """Give each dead line a check of its own to lead, and yield each change to a line's column.

    Such a check is spent on the dead line's value. So from any other column that leads there, the
    dead one is subtracted, until it leads at a check that can still fail.
    """
    spent: dict[int, tuple[Polynomial, int]] = {}
    dead = np.flatnonzero(roles == FREE)
    suspects = np.flatnonzero(roles == SUSPECT) if len(dead) else dead
    for line in [*dead[np.argsort(-leads[dead], kind="stable")].tolist(), *suspects.tolist()]:
        column = Polynomial(int(leads[line]), shapes[line].coefficients)
        while len(column.coefficients) and column.shift in spent:
            column = _cancel_first(column, *spent[column.shift])
            yield line, column
        if roles[line] == FREE and len(column.coefficients):
            spent[column.shift] = column, _inverse(column)


def _cancel_first(column: Polynomial, other: Polynomial, inverse: int) -> Polynomial:
    total = np.zeros(max(len(column.coefficients), len(other.coefficients)), np.uint64)
    factor = P - int(column.coefficients[0]) * inverse % P
    total[: len(other.coefficients)] = other.coefficients * np.uint64(factor)
    total[: len(column.coefficients)] += column.coefficients
    return trimmed(column.shift, total % _P)


def _inverse(column: Polynomial) -> int:
    return pow(int(column.coefficients[0]), -1, P) if len(column.coefficients) else 0
