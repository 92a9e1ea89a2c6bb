"""What must be restorable, worked out from what the operator did. It never reads a place."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Version(NamedTuple):
    content: bytes
    mtime: int | None
    """None for what came from a pipe."""

    def has_rotted_to(self, other):
        alike = (self.mtime, len(self.content)) == (other.mtime, len(other.content))
        return alike and self.mtime is not None and self.content != other.content

    def is_in_doubt_after(self, other):
        """Whether something other than an edit may have made the one into the other."""
        if other.mtime is None:
            return bool(self.content) and not other.content
        return self.mtime == other.mtime and self.content != other.content


class Fate(NamedTuple):
    """One way in which things may stand with a file."""

    stored: Version | None = None
    departed: bool = False
    doubt: bool = False
    kept: frozenset[bytes] = frozenset()

    @property
    def current(self):
        return None if self.stored is None or self.departed else self.stored.content

    def given(self, source, force):
        stored = self.stored
        if stored and stored.has_rotted_to(source) and not force:
            return Fate(stored, kept=self.kept)
        keep = {stored.content} if stored and stored.is_in_doubt_after(source) else set()
        return Fate(source, kept=(self.kept | keep) - {source.content})

    def gone(self, doubt):
        return self if self.current is None else self._replace(departed=True, doubt=doubt)

    def dropped(self):
        return Fate(kept=self.kept) if self.departed else self


@dataclass
class File:
    """A killed run leaves several fates open, and the places must bear out one of them."""

    need: int
    """How many disks restore it."""
    good: set[int]
    """The disks that are whole, and have seen every run since the last one that succeeded."""
    keepers: set[int]
    """The same for its kept versions, which only repair has to spread."""
    fates: set[Fate] = field(default_factory=lambda: {Fate()})
    ever: set[Version] = field(default_factory=set)
    faded: set[Version] = field(default_factory=set)
    """Versions that left while beyond the disks at hand. They may still be on record."""

    def is_known(self, disks):
        """Whether any of these disks can say what is current."""
        return bool(self.good & disks)

    def is_safe(self, disks):
        return len(self.good & disks) >= self.need

    def borne_out(self, disks, content, kept):
        """The fates that agree with what was restored. `kept` is asked only if it matters."""

        def agrees(fate):
            if not self.is_safe(disks):
                return content in (None, fate.current)
            owed = set(fate.kept) if len(self.keepers & disks) >= self.need else set()
            owed |= {fate.stored.content} if fate.departed else set()
            return content == fate.current and (not owed or owed <= kept())

        return set(filter(agrees, self.fates if self.is_known(disks) else self._anything()))

    def begin(self, disks):
        """A run is about to change these disks, so all others will have missed it."""
        if not self.is_known(disks):
            self.fates = self._anything()
        elif not self.is_safe(disks):
            self.fates = self.fade(self.fates)
        if len(self.keepers & disks) < self.need or not self.is_safe(disks):
            self.fates = {fate._replace(kept=frozenset()) for fate in self.fates}
        self.good &= disks
        self.keepers &= disks
        if not any(fate.kept for fate in self.fates):
            self.keepers = set(self.good)

    def may_have_rotted(self, source):
        return [bool(f.stored and f.stored.has_rotted_to(source)) for f in self.fates]

    def fade(self, fates):
        self.faded |= {fate.stored for fate in fates if fate.departed}
        return fates | {fate.dropped() for fate in fates}

    def recall(self, source, *, lost):
        """A record of a faded version tells rot, whether or not its disks have come back."""
        recalled = {Fate(each) for each in self.faded if each.has_rotted_to(source)}
        if recalled and any(fate.stored is None for fate in self.fates):
            self.fates, self.good = self.fates | recalled, set() if lost else self.good

    def copied(self, disk, copy):
        for disks in (self.good, self.keepers):
            disks |= {copy} if disk in disks else set()

    def harmed(self, disk):
        self.good.discard(disk)
        self.keepers.discard(disk)

    def _anything(self):
        return {Fate(), *(Fate(each, gone) for each in self.ever for gone in (False, True))}


def after_encode(files, source, *, force, prune, confirmed):
    """The fates of a tree's files once a run is through. `confirmed`: the source is to be empty."""
    stayed = any(f.current is not None for name in source for f in files[name].fates)
    contents = {version.content for version in source.values()}
    after = {}
    for name, file in files.items():
        if name in source:
            after[name] = {fate.given(source[name], force) for fate in file.fates}
            continue
        wiped = not (stayed or confirmed)
        fates = {fate.gone(wiped and fate.current not in contents) for fate in file.fates}
        after[name] = fates | {fate.dropped() for fate in fates if prune and not fate.doubt}
    return after
