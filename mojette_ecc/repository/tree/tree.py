"""A tree in places. Its manifest alone says which version of each file is current."""

import marshal
import os
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import cached_property
from heapq import merge
from itertools import chain, groupby, takewhile

from mojette_ecc.backends.base import Place
from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import AmbiguousSetError, NotFoundError, RestoreError
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Holding, Parts, Repository
from mojette_ecc.repository.listing import Folder, Walker, spots_of, standing_of, survey
from mojette_ecc.repository.loose import LooseSets
from mojette_ecc.repository.marks import put_mark
from mojette_ecc.repository.tree import leftovers
from mojette_ecc.repository.tree.generations import Generations, ManifestSet, Outdated
from mojette_ecc.repository.tree.manifest import Manifest, Pack, Spool
from mojette_ecc.repository.tree.packs import PackedFiles
from mojette_ecc.shards.select import State
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.support.printing import printable

_ENTRIES_IN_MEMORY = 50_000
_FOLDERS_IN_MEMORY = 4096
_ID_DIGITS = 8
_BRIEF_FROM_BYTES = 4 << 20
"""Of manifest: about 20,000 files, each of whose reports would take 2 KiB when a place is lost."""


@dataclass
class TreeFile(Holding):
    outdated: Outdated
    unsettled: bool = False
    """Release 1.0 was cut short here. It replaced sets before it wrote the manifest."""

    in_tree = True

    def open(self) -> ShardSet:
        """The set that the manifest names. No other version is ever passed off as it."""
        entry, site = self.files[0], self.site
        sets = site.survey().sets
        if site.others and not any(s.set_id.hex() == entry.set_id and s.whole for s in sets):
            sets = survey([*site.spots, *site.others], site.errors).sets
        found = next((each for each in sets if each.set_id.hex() == entry.set_id), None)
        rivals = [each for each in sets if each is not found and self._is_rival(each)]
        if self.unsettled and (found is None or not found.enough or _is_retired(found)):
            later = [s for s in rivals if s.enough and State.PENDING not in standing_of(s).states]
            if later:
                rivals += [found] if found else []
                found = min(later, key=_is_retired)
                found.notes.append(
                    "not the version in the manifest, as the last encode did not finish"
                )
        if found is None:
            left = (
                "only shards of another version of it are left"
                if rivals
                else "found no shard of it"
            )
            raise site.nothing_left(entry.path, left)
        found.title = entry.path
        found.supersede([each for each in rivals if each is not found])
        return found

    def fate(self, other: ShardSet, current: ShardSet) -> bool | None:
        entry = self.files[0]
        if other.description.name != entry.name:
            return None
        return not leftovers.is_disposable(other, entry, self.site, self.outdated)

    def _is_rival(self, other: ShardSet) -> bool:
        with closing(other):
            named_so = other.description.name == self.files[0].name
        return named_so and set(standing_of(other).states) != {State.KEPT}


@dataclass
class Tree(Repository):
    top: Folder
    manifest: Manifest
    generations: Generations
    making: bool = False
    """Whether to create a holding's folder in the places that lack it."""
    growing: bool = False
    """Whether an encode is under way, which may spread the tree over more places."""
    _folders: dict[Parts, Folder] = field(default_factory=dict)

    is_tree = True

    def close(self) -> None:
        self.manifest.close()

    @property
    def unfinished(self) -> bool:
        return names.UNFINISHED in self.top.marks

    @property
    def notes(self) -> list[str]:
        unfinished = "the last encode of this tree did not finish, so files may be missing or old"
        return [unfinished] * self.unfinished

    @cached_property
    def packs(self) -> Folder:
        return self.top.child(names.PACKS)

    def walker(self) -> Walker:
        return Walker(self.top, self.stands_in)

    def stands_in(self, found: str, wanted: str) -> bool:
        """A folder's name in another Unicode form is that folder, unless the tree has both."""
        return wanted in self.odd_folders and found not in self.odd_folders

    @cached_property
    def odd_folders(self) -> dict[str, str]:
        """The names of folders that a place may spell otherwise, by their spelling there."""
        parts = {part for entry in self.manifest.entries() for part in entry.folder}
        parts |= {entry.name for entry in self.manifest.entries() if entry.kind == "folder"}
        spelt = {names.folder_for(part): part for part in parts}
        return {there: part for there, part in spelt.items() if there != part or not part.isascii()}

    def entries(self, only: Sequence[str] = (), *, kept: bool = False) -> Iterator[Entry]:
        """With `only`: those paths, all below them and the folders above."""
        if kept:
            return self._kept(only)
        return (entry for entry in self._selected(only, False) if not entry.removed)

    def children(self, folder: Parts) -> Iterator[Entry]:
        return takewhile(lambda entry: entry.folder == folder, self.manifest.since(folder))

    def lookup(self, parts: Parts) -> list[Entry]:
        """What has this path. A file that was removed may share it with a folder."""
        key = (parts[:-1], parts[-1]) if parts else ((), "")
        return list(takewhile(lambda entry: entry[:2] == key, self.manifest.since(*key)))

    def find(self, which: str | None, *, kept: bool = False) -> Holding:
        if which is None:
            raise AmbiguousSetError(
                "these places hold a tree: name one file in it, or restore it as a tree"
            )
        parts = split_path(which)
        if kept:
            everything = list(self._kept(()))
            found = [each for each in everything if each.parts == parts and each.kind == "file"]
            if not found and len(which) >= _ID_DIGITS:
                found = [each for each in everything if self.id_of(each).startswith(which.lower())]
        else:
            found = [
                each for each in self.lookup(parts) if each.kind == "file" and not each.removed
            ]
        if len(found := [each for each in found if each.is_safe]) > 1:
            listed = "".join(f"  {self.id_of(each)}  {printable(each.path)}\n" for each in found)
            raise AmbiguousSetError(
                f"several versions are kept:\n{listed}Choose one by id (--set)."
            )
        if found:
            return self.holding(found[0])
        with suppress(NotFoundError, RestoreError):
            if not kept:
                holding = LooseSets(self.top).find(which)
                holding.open().notes.append("this is no current file of the tree in these places")
                return holding
        raise NotFoundError(f"the tree has no {'kept ' * kept}file {printable(which)}")

    def id_of(self, entry: Entry) -> str:
        return entry.digest[:16] if entry.pack else entry.set_id

    def holding(self, entry: Entry) -> Holding:
        if entry.pack:
            return self.pack(entry.pack, [entry])
        if entry.folder not in self._folders:
            if len(self._folders) == _FOLDERS_IN_MEMORY:
                self._folders.clear()
            self._folders[entry.folder] = self._walker.at(entry.folder)
        return self.file(entry, self._folders[entry.folder])

    def file(self, entry: Entry, folder: Folder) -> TreeFile:
        site = folder.site(names.stem_for(entry.name))
        unsettled = self.unfinished and "id" not in self.manifest.header and not entry.removed
        return TreeFile(site, [entry], self.generations.outdated, unsettled, spreads=self._spreads)

    def pack(self, stem: str, files: Sequence[Entry]) -> PackedFiles:
        pack = self.manifest.packs.get(stem, Pack("", 0, 0))
        site, brief = self.packs.site(stem), self.manifest.body.size > _BRIEF_FROM_BYTES
        return PackedFiles(site, files, pack.set_id, pack.size, brief, spreads=self._spreads)

    def holdings(self, entries: Iterator[Entry], outcomes: Outcomes) -> Iterator[Holding]:
        """Packs come last, as their files may be anywhere in the manifest."""
        walker, last = self.walker(), None
        with closing(_ByPack()) as packed:
            for entry in safe_entries(entries, outcomes):
                if entry.pack:
                    packed.add(entry)
                elif entry.kind == "file":
                    if (folder := walker.at(entry.folder)) is not last:
                        outcomes.notes += (last := folder).notes()
                        if self.making:
                            walker.make(entry.folder, self._mode_of)
                    yield self.file(entry, folder)
            for turn, (stem, files) in enumerate(packed.groups()):
                if not turn:
                    outcomes.notes += self.packs.notes()
                    if self.making:
                        self.top.make_child(names.PACKS, lambda: None)
                yield self.pack(stem, sorted(files, key=lambda entry: entry.offset))

    def inventory(self, only: Sequence[str], outcomes: Outcomes) -> Iterator[Holding]:
        outcomes.notes += self.notes
        yield from self.holdings(self.entries(only) if only else self.manifest.entries(), outcomes)
        if not only:
            census = leftovers.take_census(self)
            outcomes.notes += census.notes
            yield from self.holdings(iter(census.kept), outcomes)

    def records(self) -> list[Holding]:
        current = self.generations.current
        entry = Entry((), names.MANIFEST, "file")
        site = self.top.site(names.MANIFEST)
        return (
            []
            if current is None
            else [ManifestSet(site, [entry], self.generations, spreads=self._spreads)]
        )

    @property
    def behind(self) -> list[Place]:
        """The places whose shards may be stale, although their listing looks right."""
        marked = self.top.marks.get(names.BEHIND, ())
        done = self.generations.holders
        return [place for place in self.top.reached if place in marked or place.key not in done]

    @property
    def lacks_places(self) -> bool:
        count = self.manifest.header.get("places")
        return isinstance(count, int) and len(self.top.reached) < count

    def outsiders(self) -> list[Place]:
        """Places that bear no mark of a tree, and hold other things than this one's sets."""
        marked = {spot.place for spot in self.top.spots(names.MANIFEST)}
        marked |= set(self.top.marks.get(names.TREE, ()))
        spots = (s for s in self.top.all_spots() if s.place not in marked and names.parse(s.name))
        if unknown := {spot.place for spot in spots}:
            for entry in self.children(()):
                site = self.top.site(names.stem_for(entry.name))
                there = [spot for spot in site.spots if spot.place in unknown]
                for each in survey(there, {}).sets:
                    if each.set_id.hex() in (entry.set_id, entry.replaces):
                        unknown -= {spot.place for spot in spots_of(each)}
        # A folder that holds other things stands in for a lost place only if one is lacking.
        holding = marked | {spot.place for spot in self.top.all_spots()}
        foreign = {p for p in self.top.reached if p not in holding and not self.top.is_empty(p)}
        count = self.manifest.header.get("places")
        if isinstance(count, int) and len(self.top.places) - len(unknown | foreign) >= count:
            unknown |= foreign
        return [place for place in self.top.places if place in unknown]

    def commit(self, manifest: Manifest, code: Code, *, healed: bool = False) -> "Tree":
        """The tree with this as its manifest. Only a place that was healed may look current."""
        if not healed:
            put_mark(self.top, names.BEHIND, self.behind)
        return Tree(self.top, manifest, self.generations.commit(manifest, code))

    def _mode_of(self, parts: Parts) -> int | None:
        return next((each.mode for each in self.lookup(parts) if each.kind == "folder"), None)

    @cached_property
    def _spreads(self) -> bool:
        """Only an encode gives a tree more places than it has."""
        count = self.manifest.header.get("places")
        return self.growing or not isinstance(count, int) or len(self.top.reached) <= count

    @cached_property
    def _walker(self) -> Walker:
        return self.walker()

    def _selected(self, only: Sequence[str], removed: bool) -> Iterator[Entry]:
        wanted = {split_path(path) for path in only}
        if not wanted or () in wanted:
            return self.manifest.entries()
        runs: list[Iterator[Entry]] = []
        for parts in sorted(wanted):
            own = self.lookup(parts)
            # Without a manifest, a folder is known only by what is in it.
            if not removed and all(
                e.removed for e in chain(own, () if own else self._below(parts))
            ):
                raise NotFoundError(f"the tree has no {printable('/'.join(parts))}")
            above = (e for depth in range(len(parts)) for e in self.lookup(parts[:depth]))
            runs += [iter([*(e for e in above if e.kind == "folder"), *own]), self._below(parts)]
        return (entry for entry, _ in groupby(merge(*runs, key=lambda entry: entry.order)))

    def _below(self, parts: Parts) -> Iterator[Entry]:
        return takewhile(lambda e: e.folder[: len(parts)] == parts, self.manifest.since(parts))

    def _kept(self, only: Sequence[str]) -> Iterator[Entry]:
        wanted = {split_path(path) for path in only}
        found = [entry for entry in self._selected(only, True) if entry.removed]
        for entry in leftovers.take_census(self, passed_over=True).kept:
            if not wanted or any(entry.parts[: len(parts)] == parts for parts in wanted):
                found.append(entry)
        for parts in wanted:
            if not any(entry.parts[: len(parts)] == parts for entry in found):
                raise NotFoundError(f"nothing is kept of {printable('/'.join(parts))}")
        return iter(sorted(found, key=lambda entry: (entry.order, -(entry.mtime_ns or 0))))


class _ByPack:
    """Sorts entries by their pack. Most of a large tree's wait in a temporary file."""

    def __init__(self) -> None:
        self._held: dict[str, list[Entry]] = {}
        self._spilt: dict[str, list[range]] = {}
        self._spool, self._count = Spool(), 0

    def add(self, entry: Entry) -> None:
        self._held.setdefault(entry.pack, []).append(entry)
        self._count += 1
        if self._count % _ENTRIES_IN_MEMORY == 0:
            for stem, entries in self._held.items():
                start = self._spool.size
                self._spool.write(marshal.dumps(list(map(tuple, entries))))
                self._spilt.setdefault(stem, []).append(range(start, self._spool.size))
            self._held = {}

    def groups(self) -> Iterator[tuple[str, list[Entry]]]:
        for stem in [*{**self._spilt, **self._held}]:
            # Each was written at once, so it lies wholly in the file or wholly in memory.
            runs = (self._spool.read(run.start, len(run)) for run in self._spilt.get(stem, ()))
            spilt = [Entry._make(fields) for run in runs for fields in marshal.loads(run)]
            yield stem, spilt + self._held.pop(stem, [])

    def close(self) -> None:
        self._spool.close()


def safe_entries(entries: Iterator[Entry], outcomes: Outcomes) -> Iterator[Entry]:
    for entry in entries:
        if entry.is_safe:
            yield entry
        else:
            message = f"{printable(entry.path)}: this path could lead outside the tree"
            outcomes.fail(entry.path, RestoreError(message))


def split_path(path: str) -> Parts:
    return tuple(part for part in path.replace(os.sep, "/").split("/") if part not in ("", "."))


def _is_retired(shard_set: ShardSet) -> bool:
    return State.RETIRED in standing_of(shard_set).states
