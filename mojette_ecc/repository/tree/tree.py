"""A tree in places. Its manifest alone says which version of each file is current."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from heapq import merge
from itertools import groupby, islice, takewhile

from mojette_ecc.backends.base import Place, together
from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import AmbiguousSetError, NotFoundError, RestoreError
from mojette_ecc.gate.sets import spots_of
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Holding, Parts, Repository, Role
from mojette_ecc.repository.fates import Lineage
from mojette_ecc.repository.listing import Folder, standing_of, survey
from mojette_ecc.repository.loose import LooseSets
from mojette_ecc.repository.marks import put_mark
from mojette_ecc.repository.spelling import Spelling, Trail
from mojette_ecc.repository.tree.branches import Branches
from mojette_ecc.repository.tree.census import take_census
from mojette_ecc.repository.tree.generations import Generations, ManifestSet
from mojette_ecc.repository.tree.manifest import NO_PACK, Manifest
from mojette_ecc.repository.tree.packs import PackedFiles
from mojette_ecc.repository.tree.unfinished import UNFINISHED_RECODE, is_being_recoded
from mojette_ecc.shards.select import State
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.support.printing import printable
from mojette_ecc.support.spilling import Buckets

_FOLDERS_IN_MEMORY = 4096
_CHECKED_AT_ONCE = 16
_ID_DIGITS = 8
"""With fewer, a path could pass for the start of an id."""
_BRIEF_FROM_BYTES = 4 << 20
"""Of manifest: about 20,000 files, each of whose reports would take 2 KiB when a place is lost."""


@dataclass
class TreeFile(Holding):
    """A file of a tree that has a set of its own."""

    cut_short_by_1_0: bool = False
    """Release 1.0 was cut short here. It replaced sets before it wrote the manifest."""

    role = Role.FILE

    def open(self) -> ShardSet:
        """The set that the manifest names. No other version is ever passed off as it."""
        entry, site = self.files[0], self.site
        sets = site.survey().sets
        if site.others and not any(s.set_id.hex() == entry.set_id and s.whole for s in sets):
            sets = survey([*site.spots, *site.others], site.errors).sets
        sets = self._with_unlisted(entry.set_id, sets)
        found = next((each for each in sets if each.set_id.hex() == entry.set_id), None)
        rivals = [each for each in sets if each is not found and self._is_rival(each)]
        if self.cut_short_by_1_0 and (found is None or not found.enough or _is_retired(found)):
            later = [s for s in rivals if s.enough and State.PENDING not in standing_of(s).states]
            if later:
                if found is not None:
                    rivals.append(found)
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
            raise self.site.nothing_left(entry.path, left)
        found.title = entry.path
        found.supersede([each for each in rivals if each is not found])
        return found

    def _is_rival(self, other: ShardSet) -> bool:
        with closing(other):
            named_so = other.description.name == self.files[0].name
        return named_so and set(standing_of(other).states) != {State.KEPT}


@dataclass
class Tree(Repository):
    """A manifest, and the places in which to find what it lists.

    It answers which files there are, and hands out the holding of each. A run that has changed the
    places goes on with `relisted`.
    """

    top: Folder
    manifest: Manifest
    generations: Generations
    making: bool = False
    """Whether to create a holding's folder in the places that lack it."""
    growing: bool = False
    """Whether an encode is under way, which may spread the tree over more places."""
    lineage: Lineage = field(default_factory=Lineage)
    """Until `review` has been called, no other manifest counts as superseded."""
    _folders: dict[Parts, Folder] = field(default_factory=dict, init=False)

    is_tree = True

    def close(self) -> None:
        self.manifest.close()

    @property
    def unfinished(self) -> bool:
        return names.UNFINISHED in self.top.marks

    @property
    def notes(self) -> list[str]:
        if is_being_recoded(self):
            return [UNFINISHED_RECODE]
        if not self.unfinished:
            return []
        return ["the last encode of this tree did not finish, so files may be missing or old"]

    @property
    def cut_short_by_1_0(self) -> bool:
        return self.unfinished and "id" not in self.manifest.header

    @cached_property
    def branches(self) -> Branches:
        return Branches(self)

    def review(self, forgotten: Collection[bytes] = ()) -> None:
        """Work out what the other manifests here mean. A verb does that before it writes.

        `forgotten` has the ids of those that a dry run has only pretended to remove.
        """
        self.lineage = self.branches.lineage(forgotten)

    def relisted(self, manifest: Manifest | None = None) -> "Tree":
        """With a fresh listing and, if one is given, another manifest."""
        return replace(self, top=self.top.relisted(), manifest=manifest or self.manifest)

    @cached_property
    def is_complete(self) -> bool:
        """Whether enough shards of every file are here, by their tags. Removed files count too."""
        return self.has_enough_of(self.manifest.entries())

    def has_enough_of(self, entries: Iterator[Entry]) -> bool:
        holdings = replace(self, making=False).holdings(entries, Outcomes())
        while some := list(islice(holdings, _CHECKED_AT_ONCE)):
            if not all(together([each.has_enough for each in some], self.top.places)):
                return False
        return True

    @cached_property
    def packs(self) -> Folder:
        return self.top.child(names.PACKS)

    def trail(self) -> Trail:
        return Trail(self.top, self.spelling)

    @cached_property
    def spelling(self) -> Spelling:
        return Spelling(
            self.top.places,
            self._folder_names,
            lambda: self.making or self.growing,
            has_substituted=bool(self.manifest.header.get("substitutes")),
        )

    def _folder_names(self) -> Iterator[str]:
        for entry in self.manifest.entries():
            yield from entry.parts if entry.kind == "folder" else entry.folder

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
        return list(takewhile(lambda entry: entry.address == key, self.manifest.since(*key)))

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
        what = "kept file" if kept else "file"
        raise NotFoundError(f"the tree has no {what} {printable(which)}")

    def id_of(self, entry: Entry) -> str:
        return entry.digest[:16] if entry.pack else entry.set_id

    def holding(self, entry: Entry) -> Holding:
        if entry.pack:
            return self.pack(entry.pack, [entry])
        if entry.folder not in self._folders:
            if len(self._folders) == _FOLDERS_IN_MEMORY:
                self._folders.clear()
            self._folders[entry.folder] = self._trail.at(entry.folder)
        return self.file(entry, self._folders[entry.folder])

    def file(self, entry: Entry, folder: Folder) -> TreeFile:
        site = self.spelling.site(folder, entry.name)
        if folder.cut_short and self.unfinished:
            site = site.asked_by_name(entry.set_id, site.most_shards)
        cut_short = self.cut_short_by_1_0 and not entry.removed
        return TreeFile(site, [entry], cut_short, spreads=self._spreads)

    def pack(self, stem: str, files: Sequence[Entry]) -> PackedFiles:
        if files[0].set_id:
            pack = self.branches.orphan(files[0].set_id)
        else:
            pack = self.manifest.packs.get(stem) or self.branches.packs.get(stem, NO_PACK)
        site, brief = self.packs.site(stem), self.manifest.body.size > _BRIEF_FROM_BYTES
        return PackedFiles(site, files, pack.set_id, pack.size, brief, spreads=self._spreads)

    def whole_pack(self, stem: str) -> PackedFiles:
        """For work on the set itself, whichever files it holds."""
        return self.pack(stem, [Entry((names.PACKS,), stem, "file", pack=stem)])

    def holdings(self, entries: Iterator[Entry], outcomes: Outcomes) -> Iterator[Holding]:
        """Packs come last, as their files may be anywhere in the manifest."""
        trail, last = self.trail(), None
        with closing(Buckets(Entry)) as by_pack:
            for entry in safe_entries(entries, outcomes):
                if entry.pack:
                    by_pack.add(entry.pack + entry.set_id, entry)
                elif entry.kind == "file":
                    folder = trail.at(entry.folder)
                    if folder is not last:
                        last = folder
                        outcomes.notes += folder.notes()
                        if self.making:
                            trail.make(entry.folder, self._mode_of)
                    yield self.file(entry, folder)
            if by_pack:
                outcomes.notes += self.packs.notes()
                if self.making:
                    self.top.make_child(names.PACKS, lambda: None)
            for _, files in by_pack.drain():
                yield self.pack(files[0].pack, sorted(files, key=lambda entry: entry.offset))

    def inventory(self, only: Sequence[str], outcomes: Outcomes) -> Iterator[Holding]:
        outcomes.notes += self.notes
        yield from self.listed_holdings(only, outcomes)
        if not only:
            yield from self.kept_holdings(outcomes)

    def listed_holdings(self, only: Sequence[str], outcomes: Outcomes) -> Iterator[Holding]:
        return self.holdings(self.entries(only) if only else self.manifest.entries(), outcomes)

    def kept_holdings(self, outcomes: Outcomes) -> Iterator[Holding]:
        """The kept versions that the manifest does not list, and the kept manifests."""
        census = take_census(self)
        outcomes.notes += census.notes
        yield from self.holdings(iter(census.kept), outcomes)
        entry = Entry((), names.MANIFEST, "file", removed=True)
        for each in self.branches.kept_manifests:
            yield ManifestSet(self.top.site(names.MANIFEST), [entry], each, spreads=self._spreads)

    def records(self) -> list[Holding]:
        current = self.generations.current
        if current is None:
            return []
        site, entry = self.top.site(names.MANIFEST), Entry((), names.MANIFEST, "file")
        others = [each for each in self.generations.sets if each is not current]
        return [ManifestSet(site, [entry], current, others, spreads=self._spreads)]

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

    def foreign(self) -> list[Place]:
        """Places that hold no shard and no mark of a tree, and yet are not empty."""
        top = self.top
        holding = {*top.marks.get(names.TREE, ()), *(spot.place for spot in top.all_spots())}
        return [place for place in top.reached if place not in holding and not top.is_empty(place)]

    def outsiders(self) -> list[Place]:
        """Places that bear no mark of a tree, and hold other things than this one's sets."""
        marked = {spot.place for spot in self.top.spots(names.MANIFEST)}
        marked |= set(self.top.marks.get(names.TREE, ()))
        spots = (s for s in self.top.all_spots() if s.place not in marked and names.parse(s.name))
        if unknown := {spot.place for spot in spots}:
            for entry in self.children(()):
                site = self.spelling.site(self.top, entry.name)
                there = [spot for spot in site.spots if spot.place in unknown]
                for each in survey(there, {}).sets:
                    if each.set_id.hex() in (entry.set_id, entry.replaces):
                        unknown -= {spot.place for spot in spots_of(each)}
        # A folder that holds other things stands in for a lost place only if one is lacking.
        # The source never does: the next encode would take the shards for files.
        foreign, count = set(self.foreign()), self.manifest.header.get("places")
        unknown |= {place for place in foreign if place.key == self.manifest.header.get("source")}
        if isinstance(count, int) and len(self.top.places) - len(unknown | foreign) >= count:
            unknown |= foreign
        return [place for place in self.top.places if place in unknown]

    def commit(
        self, manifest: Manifest, code: Code, outcomes: Outcomes, *, caught_up: bool = False
    ) -> "Tree":
        """The tree with this as its manifest. Only a place that has caught up may look current."""
        if not caught_up:
            put_mark(self.top, names.BEHIND, self.behind)
        generations = self.generations.commit(manifest, code, self.lineage, outcomes)
        return replace(self, manifest=manifest, generations=generations)

    def _mode_of(self, parts: Parts) -> int | None:
        return next((each.mode for each in self.lookup(parts) if each.kind == "folder"), None)

    @cached_property
    def _spreads(self) -> bool:
        """Only an encode gives a tree more places than it has."""
        count = self.manifest.header.get("places")
        return self.growing or not isinstance(count, int) or len(self.top.reached) <= count

    @cached_property
    def _trail(self) -> Trail:
        return self.trail()

    def _selected(self, only: Sequence[str], removed: bool) -> Iterator[Entry]:
        wanted = {split_path(path) for path in only}
        if not wanted or () in wanted:
            return self.manifest.entries()
        runs: list[Iterator[Entry]] = []
        for parts in sorted(wanted):
            own = self.lookup(parts)
            # Without a manifest, a folder is known only by what is in it.
            if not removed and all(entry.removed for entry in own or self._below(parts)):
                raise NotFoundError(f"the tree has no {printable('/'.join(parts))}")
            above = (e for depth in range(len(parts)) for e in self.lookup(parts[:depth]))
            runs += [iter([*(e for e in above if e.kind == "folder"), *own]), self._below(parts)]
        return (entry for entry, _ in groupby(merge(*runs, key=lambda entry: entry.order)))

    def _below(self, parts: Parts) -> Iterator[Entry]:
        return takewhile(lambda e: e.folder[: len(parts)] == parts, self.manifest.since(parts))

    def _kept(self, only: Sequence[str]) -> Iterator[Entry]:
        found = [entry for entry in self._selected(only, True) if entry.removed]
        unlisted = take_census(self, passed_over=True).kept
        found += (entry for entry in unlisted if lies_at_or_below(entry, only))
        for path in only:
            if not any(lies_at_or_below(entry, [path]) for entry in found):
                raise NotFoundError(f"nothing is kept of {printable('/'.join(split_path(path)))}")
        return iter(sorted(found, key=lambda entry: (entry.order, -(entry.mtime_ns or 0))))


def safe_entries(entries: Iterator[Entry], outcomes: Outcomes) -> Iterator[Entry]:
    for entry in entries:
        if entry.is_safe:
            yield entry
        else:
            message = f"{printable(entry.path)}: this path could lead outside the tree"
            outcomes.fail(entry.path, RestoreError(message))


def lies_at_or_below(entry: Entry, paths: Sequence[str]) -> bool:
    """No paths stand for the whole tree."""
    wanted = map(split_path, paths or [""])
    return any(entry.parts[: len(parts)] == parts for parts in wanted)


def split_path(path: str) -> Parts:
    return tuple(part for part in path.replace(os.sep, "/").split("/") if part not in ("", "."))


def _is_retired(shard_set: ShardSet) -> bool:
    return State.RETIRED in standing_of(shard_set).states
