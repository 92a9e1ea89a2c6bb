"""What is asked of a side-car, and what is reported of it."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

from mojette_ecc.reports.sets import Progress, SetInfo
from mojette_ecc.support.printing import printable

DATA, SIDECAR = 0, 1
IN_THE_WAY = "something else has its name. Move that away, and run mojette repair."
_NAMED = 5


def some_of(paths: Iterable[str]) -> str:
    rest = iter(paths)
    named, more = ", ".join(islice(rest, _NAMED)), sum(1 for _ in rest)
    return printable(named + f" and {more:,} more" * bool(more))


@dataclass(frozen=True)
class Task:
    action: str
    """verify, dry run or repair."""
    which: str | None = None
    force: bool = False
    threads: int | None = None
    progress: Progress | None = None


@dataclass(frozen=True)
class Capacity:
    """Any one of these is mended."""

    hole_bytes: int
    dead_sectors: int
    flipped_bits: int


@dataclass(frozen=True, kw_only=True)
class SidecarInfo(SetInfo):
    """A protected file or folder. Shard 0 is the data, and shard 1 the side-car.

    `needed` and `spare` are the rows and projections of the largest grid. The stripes are equal
    parts of the file, for the damage map.
    """

    data: str
    sidecar: str
    is_folder: bool
    files: int
    redundancy: float
    sure: Capacity
    """Wherever the damage falls, if the side-car is intact. Of a folder, in its weakest group."""
    likely: Capacity
    """If the damage falls at random, in the side-car as well."""
    too_large: int
    """How many files are not sure to come back if they are deleted."""
