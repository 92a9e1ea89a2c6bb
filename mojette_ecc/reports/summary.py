"""The outcome of work on many sets."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from mojette_ecc.errors import MojetteError, RestoreError, UsageError
from mojette_ecc.reports.sets import Report
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import reason


@dataclass(frozen=True)
class Failure:
    path: str
    kind: str
    """lost, io or usage."""
    message: str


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


@dataclass
class Outcomes:
    """Collects a summary. Batches make one each, which are then merged."""

    counts: Counter[str] = field(default_factory=Counter)
    reports: list[Report] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    spare_places: int | None = None

    def add(self, report: Report, path: str | None = None) -> None:
        """`path` is the set's place in a tree."""
        self.counts[report.status] += 1
        self.limit(report.spare_places)
        if path is None:
            self.reports.append(report)
        elif report.status != "intact":
            self.keep(report, path)
        else:
            self.notes += (f"{printable(path)}: {note}" for note in report.notes)

    def limit(self, spare_places: int | None) -> None:
        if spare_places is not None and (
            self.spare_places is None or spare_places < self.spare_places
        ):
            self.spare_places = spare_places

    def keep(self, report: Report, path: str) -> None:
        if report.info.name != path:
            report = replace(report, info=replace(report.info, name=path))
        self.reports.append(report)

    @contextmanager
    def guard(self, path: str) -> Iterator[None]:
        """One bad file does not stop the rest."""
        try:
            yield
        except (MojetteError, OSError) as error:
            self.fail(path, error)

    def fail(self, path: str, error: MojetteError | OSError) -> None:
        kind = kind_of(error)
        message = str(error)
        if not isinstance(error, MojetteError):
            message = printable(f"{path}: {reason(error)}")
        self.counts["lost" if kind == "lost" else "failed"] += 1
        self.failures.append(Failure(path, kind, message))

    def merge(self, other: "Outcomes") -> None:
        self.counts += other.counts
        self.reports += other.reports
        self.failures += other.failures
        self.notes += other.notes
        self.limit(other.spare_places)

    def summary(self) -> Summary:
        worst = (
            s for s in ("lost", "failed", "changed", "repairable", "repaired") if self.counts[s]
        )
        return Summary(
            next(worst, "intact"),
            dict(sorted((+self.counts).items())),
            tuple(self.reports),
            tuple(self.failures),
            tuple(dict.fromkeys(self.notes)),
            None if self.failures or self.counts["lost"] else self.spare_places,
        )


def kind_of(error: BaseException) -> str:
    if isinstance(error, RestoreError):
        return "lost"
    return "usage" if isinstance(error, UsageError) else "io"
