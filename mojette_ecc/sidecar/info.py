"""What is asked of a side-car, and what is reported of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from mojette_ecc.reports.sets import Progress, SetInfo
from mojette_ecc.support.parts import Part

DATA, SIDECAR = 0, 1
IN_THE_WAY = "something else has its name. Move that away, and run mojette repair."


class Goal(Enum):
    VERIFY = "verify"
    REPAIR = "repair"
    UNDO = "undo"
    FORGET = "forget"


@dataclass(frozen=True)
class Request:
    """What verify, repair or forget is asked to do with a side-car."""

    goal: Goal
    only: Sequence[str] = ()
    dry_run: bool = False
    force: bool = False
    threads: int | None = None
    progress: Progress | None = None
    part: Part | None = None
    output: str | None = None
    """The folder for the repaired files, if the data is to be left alone."""
    within: str = ""
    """The data's path in that folder, where several side-cars share it."""

    @property
    def writes(self) -> bool:
        """To the data or to the side-car."""
        return self.is_real and self.output is None

    @property
    def is_real(self) -> bool:
        return self.goal is not Goal.VERIFY and not self.dry_run


@dataclass(frozen=True)
class Capacity:
    """Any one of these is repaired."""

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
    path: str = ""
    """In a report of verify or repair: where the file is, from the current folder."""
    is_folder: bool
    files: int
    redundancy: float
    sure: Capacity
    """Wherever the damage falls, if the side-car is intact. Of a folder, in its weakest group."""
    likely: Capacity
    """Never less than `sure`. What is more holds for damage at random, in the side-car as well."""
    too_large: int
    """How many files are not sure to come back if they are deleted."""
    unsure: tuple[str, ...] = ()
    """In a folder, the largest 1,000 of those files. Only `info` fills in this and what follows."""
    damaged: tuple[str, ...] = ()
    """The side-car's own files that are damaged or missing."""
    crowded: tuple[str, ...] = ()
    """Files and folders that may not come back, but would once the side-car is renewed."""
