"""What loose sets, trees and packs have in common, so that each verb is written once."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

from mojette_ecc.errors import MojetteError
from mojette_ecc.reports.sets import Report, SetInfo
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.listing import Folder, Site, survey
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.support.printing import printable

Parts = tuple[str, ...]


class Entry(NamedTuple):
    """One version of a file, a folder or a link. docs/tree-format.md explains the fields."""

    folder: Parts
    name: str
    """Empty for the top folder itself."""
    kind: str
    """file, folder or link."""
    mode: int | None = None
    mtime_ns: int | None = None
    size: int = 0
    set_id: str = ""
    target: str = ""
    removed: bool = False
    """It is no longer current, but can still be restored."""
    digest: str = ""
    stored: int = 0
    pack: str = ""
    offset: int = 0
    replaces: str = ""
    doubt: bool = False
    mount: bool = False

    @property
    def parts(self) -> Parts:
        return (*self.folder, self.name) if self.name else self.folder

    @property
    def address(self) -> tuple[Parts, str]:
        return self.folder, self.name

    @property
    def location(self) -> tuple[str, str, int]:
        """Where its bytes are stored."""
        return self.set_id, self.pack, self.offset

    def has_content_of(self, other: "Entry") -> bool:
        """Whether the records prove it. Digests that were taken over other stripes differ."""
        if self.size != other.size:
            return False
        return self.location == other.location or (
            bool(self.digest) and self.digest == other.digest
        )

    @property
    def path(self) -> str:
        return f"{'/'.join(self.folder)}/{self.name}" if self.folder else self.name

    @property
    def order(self) -> tuple[Parts, str, bool]:
        """A folder's entries come together, so each folder is listed once."""
        return self.folder, self.name, self.kind == "file"

    @property
    def is_safe(self) -> bool:
        return names.are_safe(self.folder) and (not self.name or names.is_safe(self.name))


class Role(Enum):
    """What a set is to its repository."""

    LOOSE = "loose"
    FILE = "file of a tree"
    PACK = "pack"
    MANIFEST = "manifest"


@dataclass
class Holding(ABC):
    """One set, where it lives, and the files that it holds: one, unless it is a pack."""

    site: Site
    files: Sequence[Entry]
    spreads: bool = field(default=True, kw_only=True)
    """Whether its shards may move to places that hold none of them."""

    role = Role.LOOSE
    sets = 1
    """How much of a batch it fills."""

    @property
    def in_tree(self) -> bool:
        return self.role is not Role.LOOSE

    @property
    def packed(self) -> bool:
        return self.role is Role.PACK

    @property
    def size(self) -> int:
        return sum(entry.size for entry in self.files)

    @property
    def kept(self) -> bool:
        return all(entry.removed for entry in self.files)

    @property
    def open_to(self) -> Collection[str] | None:
        """The roots of the places over which its shards may be spread, or None for all."""
        return None if self.spreads else ()

    @abstractmethod
    def open(self) -> ShardSet:
        """The set, or a RestoreError if nothing is left of it. The caller closes it."""

    def _with_unlisted(self, set_id: str, sets: list[ShardSet]) -> list[ShardSet]:
        """`sets`, as listed; or more, if this one seems lost and has shards that answer by name."""
        found = next((each for each in sets if each.set_id.hex() == set_id), None)
        if found is not None and found.enough:
            return sets
        shards = self.site.most_shards if found is None else found.layout.code.shards
        site = self.site.asked_by_name(set_id, shards)
        if len(site.spots) == len(self.site.spots):
            return sets
        self.site = site
        return survey([*site.spots, *site.others], site.errors).sets

    def has_enough(self) -> bool:
        """Whether the tags show enough shards to restore it."""
        with suppress(MojetteError), closing(self.open()) as shard_set:
            return shard_set.enough
        return False

    def describe(self, entry: Entry, info: SetInfo) -> SetInfo:
        return replace(info, name=entry.path if self.in_tree else info.name, kept=entry.removed)

    def report_on(self, entry: Entry, report: Report) -> Report:
        """What a report on the set means for one of its files."""
        return replace(report, info=self.describe(entry, report.info))

    def reports_on(self, entries: Sequence[Entry], report: Report) -> Iterator[tuple[Report, int]]:
        """The same for many files, each report with the number that it stands for."""
        return ((self.report_on(entry, report), 1) for entry in entries)

    def fail(self, outcomes: Outcomes, error: MojetteError | OSError) -> None:
        for entry in [each for each in self.files if not each.removed] or self.files[:1]:
            named = error
            if self.packed:
                named = type(error)(f"{printable(entry.path)}: {error}")
                named.__cause__ = error
            outcomes.fail(entry.path, named)


class Repository(ABC):
    """What some places hold: loose sets, or a tree.

    It is not safe from several threads at once. Its holdings are.
    """

    top: Folder
    is_tree = False

    @abstractmethod
    def entries(self, only: Sequence[str] = (), *, kept: bool = False) -> Iterator[Entry]:
        """What is current, or what is kept. `only` names sets, or paths in a tree."""

    @abstractmethod
    def holding(self, entry: Entry) -> Holding:
        """The set in which a file is the bytes from `entry.offset` on."""

    @abstractmethod
    def find(self, which: str | None, *, kept: bool = False) -> Holding:
        """One file, by its name, its path or the id of its set."""

    def holdings(self, entries: Iterator[Entry], outcomes: Outcomes) -> Iterator[Holding]:
        """The sets that hold these files, each once."""
        return (self.holding(entry) for entry in entries if entry.kind == "file")

    @abstractmethod
    def inventory(self, only: Sequence[str], outcomes: Outcomes) -> Iterator[Holding]:
        """Every set to look after, kept ones too. All else that is there goes into `outcomes`."""

    def records(self) -> list[Holding]:
        """The sets in which the repository describes itself."""
        return []


def entry_for(folder: Parts, shard_set: ShardSet, *, kept: bool = False) -> Entry:
    about = shard_set.description
    size, set_id = shard_set.size or 0, shard_set.set_id.hex()
    shard_set.close()
    return Entry(folder, about.name, "file", about.mode, about.mtime_ns, size, set_id, removed=kept)
