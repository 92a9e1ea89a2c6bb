"""No manifest names a new set before a fresh listing has shown each of its shards.

A place can accept a file and yet store it under another name, over another file, or not at all.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from mojette_ecc.backends.base import Spot, look_up
from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import StorageError
from mojette_ecc.gate.rules import require_stored
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Parts
from mojette_ecc.repository.listing import Folder
from mojette_ecc.repository.placement import deal
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.support.printing import printable
from mojette_ecc.support.spilling import Spool

TAKEN_FOR_ANOTHER = (
    "this place takes the path for another that differs only in case or in Unicode form. "
    "Rename one of the two"
)


class WrittenSet(NamedTuple):
    folder: Parts
    name: str
    shards: tuple[tuple[str, int], ...]
    """The name and the size of each, in the order of their numbers."""


class Sightings:
    """Remembers the sets that a run has written, and looks for them with one listing a folder."""

    def __init__(self, code: Code, outcomes: Outcomes) -> None:
        self._code, self._outcomes = code, outcomes
        self._spool = Spool()
        self._waiting: list[range] = []

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def close(self) -> None:
        self._spool.close()

    def expect(self, written: list[WrittenSet]) -> None:
        if written:
            self._waiting.append(self._spool.put_rows(written))

    def look(self, tree: Tree) -> set[tuple[Parts, str]]:
        """Fail each file that lacks a shard, and return their addresses.

        `tree` has a fresh listing, and the manifest that is to be.
        """
        trail, view, unseen = tree.trail(), None, set()
        spans, self._waiting = self._waiting, []
        for written in (row for span in spans for row in self._spool.rows(span, WrittenSet)):
            if view is None or view.parts != written.folder:
                view = _FolderView(tree, written.folder, trail.at(written.folder))
            try:
                view.require(written, self._code)
            except StorageError as error:
                unseen.add((written.folder, written.name))
                self._outcomes.count(Status.ENCODED, -1)
                self._outcomes.fail("/".join((*written.folder, written.name)), error)
        return unseen


class _FolderView:
    """One folder's fresh listing, beside the names that the tree has in it."""

    def __init__(self, tree: Tree, parts: Parts, folder: Folder) -> None:
        self._tree, self.parts, self._folder = tree, parts, folder

    def require(self, written: WrittenSet, code: Code) -> None:
        folder, stem = self._folder, self._tree.spelling.site(self._folder, written.name).stem
        folder.require_all()
        listed = {(spot.place, spot.name): spot for spot in folder.listed(stem)}
        twins = self._twins.get(_folded(stem), set()) - {stem}
        for place, (name, size) in zip(deal(code, folder.places), written.shards, strict=True):
            expected = Spot(place, name, size)
            if place in folder.aliased:
                raise _confused(expected)
            found = listed.get((place, name))
            if found is None and not twins:
                # Some file systems store every name in one Unicode form.
                alike = (s for s in listed.values() if names.normal(s.name) == names.normal(name))
                found = next((spot for spot in alike if spot.place is place), None)
            if found is None and not folder.may_omit(place, name):
                problem = "was written, but the place does not list it under that name"
                raise StorageError(printable(f"{expected.label} {problem}"))
            if found is None or found.size != size:
                require_stored([expected])
            if twins and look_up(list(self._under_other_names(expected, stem, twins))):
                raise _confused(expected)

    def _under_other_names(self, spot: Spot, stem: str, twins: set[str]) -> Iterator[Spot]:
        """The unlisted names that the shard answers to, if the place cannot tell twins apart."""
        for twin in twins:
            other = Spot(spot.place, twin + spot.name.removeprefix(stem))
            is_listed = any(each[:2] == other[:2] for each in self._folder.listed(twin))
            if not (is_listed or self._folder.may_omit(other.place, other.name)):
                yield other

    @cached_property
    def _twins(self) -> dict[str, set[str]]:
        """The stems that differ only in case or in Unicode form. A substitute is none of them."""
        first: dict[str, str] = {}
        twins: dict[str, set[str]] = {}
        for entry in self._tree.children(self.parts):
            if entry.kind == "file" and not (entry.removed or entry.pack):
                key = _folded(names.stem_for(entry.name))
                if (earlier := first.setdefault(key, entry.name)) != entry.name:
                    pair = (
                        self._tree.spelling.site(self._folder, n) for n in (earlier, entry.name)
                    )
                    stems = (site.stem for site in pair if _folded(site.stem) == key)
                    twins.setdefault(key, set()).update(stems)
        return twins


def _folded(name: str) -> str:
    return names.normal(name).casefold()


def _confused(spot: Spot) -> StorageError:
    return StorageError(printable(f"{spot.label}: {TAKEN_FOR_ANOTHER}"))
