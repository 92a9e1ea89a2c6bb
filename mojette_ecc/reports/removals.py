"""What a run has removed or replaced, or what a dry run would."""

from dataclasses import dataclass, field

from mojette_ecc.reports.status import Reason

_MOST_LISTED = 10_000
"""A real run counts the rest, so that its memory does not grow with a tree. A dry run lists all."""


@dataclass(frozen=True)
class Removal:
    """A file that was removed or replaced, or in which bytes were."""

    path: str
    reason: str
    """superseded, asked for, worse copy or left over."""


@dataclass
class RemovalLog:
    """The gate writes here. A path is listed once, with the first reason given for it."""

    reasons: dict[str, Reason] = field(default_factory=dict)
    unlisted: int = 0
    foreseen: bool = False

    def add(self, path: str, reason: Reason, *, foreseen: bool = False) -> None:
        self.foreseen = self.foreseen or foreseen
        if self.foreseen or len(self.reasons) < _MOST_LISTED:
            self.reasons.setdefault(path, reason)
        elif path not in self.reasons:
            self.unlisted += 1

    def merge(self, other: "RemovalLog") -> None:
        self.unlisted += other.unlisted
        for path, reason in other.reasons.items():
            self.add(path, reason, foreseen=other.foreseen)

    def listed(self) -> tuple[Removal, ...]:
        return tuple(Removal(path, reason) for path, reason in sorted(self.reasons.items()))

    def notes(self) -> list[str]:
        if not self.unlisted:
            return []
        return [f"{self.unlisted:,} more files were removed or replaced than are listed"]
