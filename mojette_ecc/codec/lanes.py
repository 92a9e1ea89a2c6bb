"""The paper's detection and Prony correction, applied to a stripe one lane at a time."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mojette_ecc.codec import grids, linear
from mojette_ecc.codec.geometry import MAX_SHARDS, Geometry
from mojette_ecc.codec.grids import Cells, Flags
from mojette_ecc.kernel.interface import P
from mojette_ecc.tomography.algorithm import find_errors
from mojette_ecc.tomography.errors import NotCorrectableError


def scattered(lanes: Iterable[int]) -> list[int]:
    """A burst covers a range of lanes, so an early sample must come from all over."""
    return sorted(lanes, key=lambda lane: lane * 0.618034 % 1)


def is_hopeless(failures: int, successes: int) -> bool:
    """Whether so few lanes can be corrected that the rest are not worth trying."""
    return failures > 48 + 8 * successes


@dataclass(frozen=True)
class _Direction:
    """A direction as the paper sees it: the shards that hold it, and the t of each one's line 0."""

    slope: int
    starts: dict[int, int]

    def places(self, flags: Mapping[int, Flags]) -> NDArray[np.int64]:
        return np.concatenate([t + np.flatnonzero(flags[s]) for s, t in self.starts.items()])

    def line(self, t: int) -> tuple[int, int]:
        shard = max(s for s, start in self.starts.items() if start <= t)
        return shard, t - self.starts[shard]


class LaneCorrector:
    """Corrects `sums` in place. Errors are sought on the suspect lines; dead ones are erasures."""

    def __init__(
        self,
        geometry: Geometry,
        sums: Mapping[int, Cells],
        suspect: Mapping[int, Flags],
        dead: Mapping[int, Flags],
    ) -> None:
        self._sums = sums
        self._directions = _usable(_directions(geometry, sums), dead)
        self._candidates = [direction.places(suspect) for direction in self._directions]
        self._erased = {
            (h, int(t)) for h, each in enumerate(self._directions) for t in each.places(dead)
        }
        self._failures = self._successes = 0
        self.located: Counter[tuple[int, int]] = Counter()
        """For each (shard, line), the lanes in which an error was found there."""
        self.pending: list[int] = []
        if any(map(len, self._candidates)):
            shards = [shard for direction in self._directions for shard in direction.starts]
            self.pending = scattered(_disagreeing(geometry, sums, shards))

    def correct(self, count: int) -> None:
        """Work on the next `count` pending lanes, and give up on all if few can be corrected."""
        lanes, self.pending = self.pending[:count], self.pending[count:]
        if not lanes:
            return
        vectors = [(-direction.slope, 1) for direction in self._directions]
        moments = np.stack([self._moments(direction, lanes) for direction in self._directions])
        for lane, rows in zip(lanes, moments.transpose(2, 0, 1), strict=True):
            try:
                errors = find_errors(
                    vectors, rows.tolist(), self._candidates, P, erased=self._erased
                )
            except NotCorrectableError:
                self._failures += 1
                if is_hopeless(self._failures, self._successes):
                    self.pending = []
                    return
                continue
            self._successes += 1
            for (h, t), error in errors.items():
                shard, line = self._directions[h].line(t)
                self._sums[shard][line, lane] = (int(self._sums[shard][line, lane]) - error) % P
                if (h, t) not in self._erased:
                    self.located[shard, line] += 1

    def _moments(self, direction: _Direction, lanes: list[int]) -> linear.Matrix:
        """Row j is the sum over t of t^j times the line sum, for each lane."""
        sums = [self._sums[shard][:, lanes] for shard in direction.starts]
        ranges = zip(direction.starts.values(), map(len, sums), strict=True)
        t = np.concatenate([start + np.arange(count) for start, count in ranges]) % P
        powers = np.ones((len(self._directions) - 1, len(t)), np.uint64)
        for j in range(1, len(powers)):
            powers[j] = powers[j - 1] * t.astype(np.uint64) % np.uint64(P)
        cells = np.concatenate(sums)
        moments = np.zeros((len(powers), len(lanes)), np.uint64)
        for start in range(0, len(t), 1 << 16):
            part = slice(start, start + (1 << 16))
            moments += linear.multiply(powers[:, part], cells[part])
        return moments % np.uint64(P)


def _directions(geometry: Geometry, sums: Mapping[int, Cells]) -> list[_Direction]:
    """The point in a row and column lies on the line t = column + slope * row."""
    code = geometry.code
    directions = [
        _Direction(code.slope(shard), {shard: min(0, code.slope(shard) * (code.needed - 1))})
        for shard in sums
        if not code.holds_row(shard)
    ]
    if code.systematic and all(row in sums for row in range(code.needed)):
        # All the rows together are one more direction, so steep that a line meets one point.
        steep = geometry.columns + MAX_SHARDS
        directions.append(_Direction(steep, {row: steep * row for row in range(code.needed)}))
    return directions


def _usable(directions: list[_Direction], dead: Mapping[int, Flags]) -> list[_Direction]:
    """Leave out the worst directions until 2 * unknown + erased < d allows one unknown."""
    kept = sorted(directions, key=lambda direction: len(direction.places(dead)))
    while kept and 2 + sum(len(direction.places(dead)) for direction in kept) >= len(kept):
        kept.pop()
    return kept


def _disagreeing(geometry: Geometry, sums: Mapping[int, Cells], shards: list[int]) -> list[int]:
    """The lanes in which no grid has these line sums. Too few shards clear no lane."""
    needed = geometry.code.needed
    if len(shards) < needed:
        return list(range(geometry.lanes))
    expected = grids.project(geometry, grids.peel(geometry, sums, shards[:needed]), shards)
    wrong = np.any([(expected[shard] != sums[shard]).any(axis=0) for shard in shards], axis=0)
    return [int(lane) for lane in np.flatnonzero(wrong)]
