"""Which direction each shard holds, and the size of a stripe's grid."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from operator import index

from mojette_ecc.errors import UsageError
from mojette_ecc.kernel.interface import Shape, Track, Turn
from mojette_ecc.support.arguments import shown

MAX_SHARDS = 64


@dataclass(frozen=True)
class Code:
    """Any `needed` of `needed + spare` shards restore the data."""

    needed: int
    spare: int
    systematic: bool = False

    def __post_init__(self) -> None:
        try:
            needed, spare = index(self.needed), index(self.spare)
        except TypeError:
            raise UsageError(
                "needed and spare must be whole numbers, "
                f"not {shown(self.needed)} and {shown(self.spare)}"
            ) from None
        if needed < 1 or spare < 0 or needed + spare > MAX_SHARDS:
            raise UsageError(
                f"cannot make {needed} needed + {spare} spare shards: needed must be at least 1, "
                f"spare at least 0, and the two together at most {MAX_SHARDS}"
            )
        object.__setattr__(self, "needed", needed)
        object.__setattr__(self, "spare", spare)
        object.__setattr__(self, "systematic", bool(self.systematic))

    @property
    def shards(self) -> int:
        return self.needed + self.spare

    def holds_row(self, shard: int) -> bool:
        return self.systematic and shard < self.needed

    def slope(self, shard: int) -> int:
        """0, 1, -1, 2, -2, ... over the projections. A row counts as 0."""
        number = max(0, shard - self.needed) if self.systematic else shard
        return (number + 1) // 2 if number % 2 else -(number // 2)

    @cached_property
    def excess(self) -> tuple[int, ...]:
        """For each shard, how many more cells it has than a row."""
        return tuple((self.needed - 1) * abs(self.slope(shard)) for shard in range(self.shards))

    @cached_property
    def directions(self) -> tuple[tuple[int, int], ...]:
        """For each shard, its slope and the row that it copies, or -1."""
        return tuple((self.slope(s), s if self.holds_row(s) else -1) for s in range(self.shards))


@dataclass(frozen=True)
class Geometry:
    """A grid of `code.needed` rows of `columns` cells, each of `cell` bytes."""

    code: Code
    cell: int
    columns: int

    @property
    def lanes(self) -> int:
        return self.cell // 4

    @property
    def points(self) -> int:
        return self.code.needed * self.columns

    def lines(self, shard: int) -> int:
        return self.columns + self.code.excess[shard]

    def shape(self, mask: int = 0) -> Shape:
        return Shape(self.code.needed, self.columns, self.cell, mask)

    @cached_property
    def tracks(self) -> tuple[Track, ...]:
        """Each shard starts at another column, so damage at one offset of all is spread out."""
        code, count = self.code, self.code.shards
        return tuple(
            [
                Track(slope, row, (self.columns + code.excess[shard]) * shard // count, shard)
                for shard, (slope, row) in enumerate(code.directions)
            ]
        )


@lru_cache(maxsize=256)
def peeling_order(code: Code, shards: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[Turn, ...]]:
    """Order `needed` shards, and give each its row and delay, so that peeling never stalls.

    The steepest projection solves the first missing row, the next steepest the next, and so on.
    Each trails the one before by just enough for every other point on its line to be known.
    """
    rows = [shard for shard in shards if code.holds_row(shard)]
    missing = [row for row in range(code.needed) if row not in rows]
    projections = sorted(set(shards) - set(rows), key=code.slope, reverse=True)
    slopes = [code.slope(shard) for shard in projections]

    solved: list[Turn] = []
    for row, slope in zip(missing, slopes, strict=True):
        delay = solved[-1].delay + slope * (row - solved[-1].row) if solved else 0
        solved.append(Turn(row, delay))

    def in_time(row: int) -> int:
        pairs = zip(solved, slopes, strict=True)
        return min((turn.delay - slope * (turn.row - row) for turn, slope in pairs), default=0)

    return (*rows, *projections), (*(Turn(row, in_time(row)) for row in rows), *solved)
