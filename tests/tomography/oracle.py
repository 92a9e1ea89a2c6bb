"""Line sums as dense linear algebra, from the definition, and seeded patterns of errors."""

from functools import cache
from math import gcd, prod

import galois
import numpy as np

PRIME = 1009


@cache
def field(p=PRIME):
    """Only the oracle's field does arithmetic, so only it is worth compiling."""
    return galois.GF(p, compile="auto" if p == PRIME else "python-calculate")


def incidence(shape, directions, mask=None):
    """The lines ((a, b), t) that meet the domain, and which of its points each passes through."""
    points = [(i, j) for i, j in np.ndindex(shape) if mask is None or mask[i, j]]
    lines = [((a, b), t) for a, b in directions for t in sorted({b * i - a * j for i, j in points})]
    matrix = [[int(b * i - a * j == t) for i, j in points] for (a, b), t in lines]
    return lines, np.array(matrix)


def flat(sums):
    return [value for array in sums.values() for value in array.tolist()]


def rank(matrix):
    return int(np.linalg.matrix_rank(field()(np.asarray(matrix) % PRIME)))


def dense_solve(matrix, values):
    """One x with matrix @ x = values in the oracle's field, or None."""
    reduced = np.asarray(field()(np.column_stack([matrix, values])).row_reduce())
    solution = np.zeros(matrix.shape[1], dtype=int)
    for row in reduced[reduced.any(axis=1)]:
        pivot = np.flatnonzero(row)[0]
        if pivot == len(solution):
            return None
        solution[pivot] = row[-1]
    return solution


def random_directions(rng, d, longest=5):
    """Distinct directions, each with either sign."""
    span = range(-longest, longest + 1)
    pool = [(a, b) for a in span for b in span if gcd(a, b) == 1 and (a, b) > (0, 0)]
    return [rng.choice([(a, b), (-a, -b)]) for a, b in rng.sample(pool, d)]


def random_grid(rng, shape, limit=PRIME):
    return np.array([[rng.randrange(limit) for _ in range(shape[1])] for _ in range(shape[0])])


def cancelling(places):
    """Errors at r places whose moments of order 0 to r - 2 are all 0: a divided difference."""
    gaps = {t: prod(t - other for other in places if other != t) for t in places}
    common = prod(gaps.values())
    divisor = gcd(*(common // gap for gap in gaps.values()))
    return {t: common // gap // divisor for t, gap in gaps.items()}


def random_errors(rng, sums, count, directions=None):
    """`count` errors in clusters of random size, most of them with low moments that cancel."""
    errors = {}
    while len(errors) < count:
        direction = rng.choice(directions or sums.directions)
        free = [t for t in sums.lines(direction).tolist() if (direction, t) not in errors]
        places = rng.sample(free, min(rng.randint(1, count - len(errors)), len(free)))
        if rng.random() < 0.7:
            values = cancelling(places)
        else:
            values = {t: rng.choice([-2, -1, 1, 2, 500]) for t in places}
        errors |= {(direction, t): value for t, value in values.items()}
    return errors


def modulo(errors, p):
    """`errors` as `correct` reports them in GF(p), or over the integers for p = 0."""
    reduced = {line: value % p if p else value for line, value in errors.items()}
    return {line: value for line, value in reduced.items() if value}
