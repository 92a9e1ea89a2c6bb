"""The outcome of work on many sets."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from mojette_ecc.errors import MojetteError, RestoreError, UsageError, is_lack_of_room
from mojette_ecc.reports.removals import Removal, RemovalLog
from mojette_ecc.reports.sets import Report
from mojette_ecc.reports.status import WORST_FIRST, Cause, Status
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import reason

_MOST_MARGINS = 100


@dataclass(frozen=True)
class Failure:
    path: str
    kind: str
    """lost, io or usage."""
    message: str


@dataclass(frozen=True, slots=True)
class Rename:
    """A protected file that has another path than its side-car had for it."""

    old: str
    new: str


@dataclass(frozen=True)
class Summary:
    status: str
    """The worst outcome: intact, repaired, repairable, changed, failed or lost."""
    counts: Mapping[str, int]
    """How many files had each outcome."""
    reports: tuple[Report, ...]
    """One for each set. For a tree, only those that were not intact, named by their paths."""
    failures: tuple[Failure, ...]
    notes: tuple[str, ...]
    spare_places: int | None = None
    """How many places can be lost, whichever they are, with every file still restorable."""
    removals: tuple[Removal, ...] = ()
    """What was removed or replaced, and why. In a dry run, what would be."""
    renames: tuple[Rename, ...] = ()


@dataclass
class Outcomes:
    """Collects a summary. Batches make one each, which are then merged.

    A file is entered once, when its status is final: by `add`, `fail` or `count`. The counts are
    summed up from those at the end, so a report or a failure can still be revised.
    """

    reports: list[Report] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    spare_places: int | None = None
    removals: RemovalLog = field(default_factory=RemovalLog)
    renames: list[Rename] = field(default_factory=list)
    deferred: list[object] = field(default_factory=list)
    """Steps of a repair that must wait until every file has been seen."""
    kept: int = 0
    """How many kept versions were met."""
    kept_margins: dict[str, int] = field(default_factory=dict)
    """The paths of some of them, with how many places each can lose."""
    out_of_room: int = 0
    """How many of the failures were for lack of room."""
    _statuses: Counter[str] = field(default_factory=Counter)
    """Of the files that have no report and no failure to bear their status."""
    _stands_for: list[int] = field(default_factory=list)
    """For each report, how many files take their status from it."""

    def count(self, status: str, files: int = 1) -> None:
        self._statuses[status] += files

    def add(self, report: Report, path: str | None = None, *, files: int = 1) -> None:
        """`path` is the set's place in a tree, where intact files are only counted."""
        self.limit(report.spare_places)
        if path is not None and report.status == Status.INTACT:
            self.count(Status.INTACT, files)
            self.notes += (f"{printable(path)}: {note}" for note in report.notes)
            return
        if path is not None and report.info.name != path:
            report = replace(report, info=replace(report.info, name=path))
        self.reports.append(report)
        self._stands_for.append(files)

    def limit(self, spare_places: int | None) -> None:
        if spare_places is not None and (
            self.spare_places is None or spare_places < self.spare_places
        ):
            self.spare_places = spare_places

    def note_kept_margin(self, path: str, margin: int) -> None:
        """The weakest are always among those that are remembered."""
        margins = self.kept_margins
        if len(margins) < _MOST_MARGINS or margin < min(margins.values()):
            margins[path] = min(margin, margins.get(path, margin))

    @contextmanager
    def guard(self, path: str) -> Iterator[None]:
        """One bad file does not stop the rest."""
        try:
            yield
        except (MojetteError, OSError) as error:
            self.fail(path, error)

    def fail(self, path: str, error: MojetteError | OSError) -> None:
        message = str(error)
        if not isinstance(error, MojetteError):
            message = printable(f"{path}: {reason(error)}")
        self.failures.append(Failure(path, kind_of(error), message))
        if is_lack_of_room(error):
            self.out_of_room += 1

    def withdraw(self, turn: int) -> None:
        """The files of this report have failed since, and are counted there."""
        self._stands_for[turn] = 0

    def drop(self, turns: Collection[int]) -> None:
        """Other reports are of the same files as these."""
        self.reports = [each for turn, each in enumerate(self.reports) if turn not in turns]
        self._stands_for = [n for turn, n in enumerate(self._stands_for) if turn not in turns]

    def merge(self, other: "Outcomes") -> None:
        self._statuses += other._statuses
        self._stands_for += other._stands_for
        self.reports += other.reports
        self.failures += other.failures
        self.notes += other.notes
        self.renames += other.renames
        self.deferred += other.deferred
        self.kept += other.kept
        for path, margin in other.kept_margins.items():
            self.note_kept_margin(path, margin)
        self.out_of_room += other.out_of_room
        self.removals.merge(other.removals)
        self.limit(other.spare_places)

    @property
    def counts(self) -> Mapping[str, int]:
        counts = self._statuses.copy()
        for report, files in zip(self.reports, self._stands_for, strict=True):
            counts[report.status] += files
        for failure in self.failures:
            counts[Status.LOST if failure.kind == Cause.LOST else Status.FAILED] += 1
        return +counts

    @property
    def weaker_versions(self) -> list[str]:
        """The kept versions that survive the loss of fewer places than the current files do."""
        promised = self.spare_places or 0
        return [path for path, margin in self.kept_margins.items() if margin < promised]

    @property
    def has_losses(self) -> bool:
        return Status.LOST in self.counts

    def summary(self) -> Summary:
        counts = self.counts
        worst = next((status for status in WORST_FIRST if status in counts), Status.INTACT)
        return Summary(
            worst,
            {str(status): files for status, files in sorted(counts.items())},
            tuple(self.reports),
            tuple(self.failures),
            tuple(dict.fromkeys([*self.notes, *self.removals.notes()])),
            None if self.failures or Status.LOST in counts else self.spare_places,
            self.removals.listed(),
            tuple(self.renames),
        )


def kind_of(error: BaseException) -> Cause:
    if isinstance(error, RestoreError):
        return Cause.LOST
    return Cause.USAGE if isinstance(error, UsageError) else Cause.IO
