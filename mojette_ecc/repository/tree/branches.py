"""The other manifests of a tree: those of stale disks, of killed runs and of diverged histories.

What only they list is a version that the tree has lost sight of. It counts as kept for as long as
such a manifest is there. A pack that no manifest lists says itself what it holds, so it counts as
a branch too.
"""

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from mojette_ecc.changes.judge import is_untouched
from mojette_ecc.errors import RestoreError
from mojette_ecc.repository import fates, names
from mojette_ecc.repository.base import Entry
from mojette_ecc.repository.fates import Lineage
from mojette_ecc.repository.listing import standing_of, survey
from mojette_ecc.repository.tree.generations import load
from mojette_ecc.repository.tree.manifest import NO_PACK, Pack, side_by_side
from mojette_ecc.repository.tree.packs import NAME as PACK_NAME
from mojette_ecc.repository.tree.packs import contents, footprint
from mojette_ecc.shards.select import State, recoded_from
from mojette_ecc.shards.sets import ShardSet

if TYPE_CHECKING:
    from mojette_ecc.repository.tree.tree import Tree


@dataclass
class Branch:
    """One other manifest or an orphaned pack, and how it differs from the current manifest."""

    manifest: ShardSet
    """The set that lists its files."""
    is_orphan: bool = False
    readable: bool = False
    packs: dict[str, Pack] = field(default_factory=dict)
    extras: list[Entry] = field(default_factory=list)
    """Its files that the current manifest lacks, or cannot restore."""
    set_ids: set[str] = field(default_factory=set)
    """The sets in which it has files, where the current manifest has them elsewhere or not."""
    doubled: dict[tuple[str, str], Entry] = field(default_factory=dict)
    """A current file for each set that holds some of the same content as this branch's packs."""

    @property
    def is_kept(self) -> bool:
        return State.KEPT in standing_of(self.manifest).states

    def set_id_of(self, entry: Entry) -> str:
        return self.packs[entry.pack].set_id if entry.pack in self.packs else entry.set_id


class Branches:
    """Reads the other manifests of a tree, once somebody asks. Mostly there are none."""

    def __init__(self, tree: "Tree") -> None:
        self._tree = tree
        self._has_enough: dict[tuple[str, str], bool] = {}

    @cached_property
    def all(self) -> list[Branch]:
        return [self._read(each) for each in self._tree.generations.relatives]

    @cached_property
    def orphans(self) -> list[Branch]:
        """The packs that can be restored, though no manifest here names their sets.

        This reads each of them whole, so only those who ask for kept versions come here.
        """
        tree, found = self._tree, []
        listed = self.packs | tree.manifest.packs
        for stem in sorted(filter(names.is_pack, tree.packs.by_stem)):
            site, pack = tree.packs.site(stem), listed.get(stem, NO_PACK)
            if pack.stored and pack.stored == sum(spot.size or 0 for spot in site.named):
                continue
            for each in site.survey().sets:
                with closing(each):
                    is_pack = each.enough and each.description.name == PACK_NAME
                    if is_pack and each.set_id.hex() != pack.set_id:
                        found.append(self._read_orphan(each, stem))
        return found

    def orphan(self, set_id: str) -> Pack:
        for branch in self.orphans:
            if branch.manifest.set_id.hex() == set_id:
                return Pack(set_id, branch.manifest.size or 0, 0)
        return NO_PACK

    @cached_property
    def packs(self) -> dict[str, Pack]:
        return {stem: pack for branch in self.all for stem, pack in branch.packs.items()}

    @property
    def kept_manifests(self) -> list[ShardSet]:
        generations = self._tree.generations
        return [each for each in generations.kept if each in generations.relatives]

    def packed_versions(self, *, unmarked_too: bool) -> list[Entry]:
        """The extras that lie in packs and can be restored. Those with own sets lie by name."""
        branches, packed = [branch for branch in self.all if branch.is_kept], []
        if unmarked_too:
            branches, packed = [*self.orphans, *self.all], list(self._remnants())
        packed += (entry for branch in branches for entry in branch.extras if entry.pack)
        distinct = {(e.address, e.digest): e for e in packed if self._can_restore(e)}
        return sorted(distinct.values(), key=lambda entry: entry.order)

    def lineage(self, forgotten: Collection[bytes] = ()) -> Lineage:
        tree, superseded, outgrown, spared = self._tree, set(), set(), set[str]()
        for branch in self.all:
            if branch.manifest.set_id in forgotten:
                continue
            if self._is_superseded(branch):
                superseded.add(branch.manifest.set_id.hex())
                outgrown |= branch.set_ids
            else:
                spared |= set(map(branch.set_id_of, branch.extras))
        behind = set(tree.behind) if superseded else set()
        rows = zip(tree.top.places, tree.top.roots, strict=True)
        stale = frozenset(root for place, root in rows if place in behind)
        has_gaps = bool(tree.behind) or tree.lacks_places
        return Lineage(
            frozenset(superseded), frozenset(outgrown), frozenset(spared), stale, has_gaps
        )

    def _remnants(self) -> Iterator[Entry]:
        """Earlier copies of lost files, in the parts of listed packs that no entry points to."""
        tree, in_use = self._tree, Counter[str]()
        for entry in tree.manifest.entries():
            if entry.pack:
                in_use[entry.pack] += footprint(entry)
        listed = self.packs | tree.manifest.packs
        with_unused_parts = [stem for stem, pack in listed.items() if in_use[stem] < pack.size]
        if not with_unused_parts or tree.is_complete:
            return
        for stem in with_unused_parts:
            with suppress(RestoreError), closing(tree.whole_pack(stem).open()) as pack:
                for theirs in contents(pack, stem) if pack.enough else ():
                    ours = self._file_at(theirs)
                    if ours is not None and not (ours.removed or self._can_restore(ours)):
                        yield theirs._replace(removed=True)

    def _file_at(self, other: Entry) -> Entry | None:
        return next((e for e in self._tree.lookup(other.parts) if e.kind == "file"), None)

    def _is_superseded(self, branch: Branch) -> bool:
        if branch.is_kept or any(map(self._replaces_a_lost_copy, branch.extras)):
            return False
        is_ancestor = self._tree.generations.is_ancestor(branch.manifest)
        offers_more = bool(branch.extras) or not branch.readable
        return fates.is_superseded(
            offers_more=offers_more,
            is_ancestor=is_ancestor,
            # It reads the tags of every set, so ask only if the answer matters.
            current_is_complete=offers_more and is_ancestor and self._tree.is_complete,
        )

    def _replaces_a_lost_copy(self, extra: Entry) -> bool:
        """Whether this packed version was copied out to be kept, and too little of that is left."""
        if not extra.pack:
            return False
        site = self._tree.holding(extra._replace(pack="")).site
        for copy in survey((s for s in site.spots if s.name.endswith(names.KEPT)), {}).sets:
            with closing(copy):
                about = copy.description._replace(size=copy.size)
                if not copy.enough and is_untouched(extra, about):
                    return True
        return False

    def _read(self, shard_set: ShardSet) -> Branch:
        branch = Branch(shard_set)
        with suppress(RestoreError), closing(load(shard_set)) as manifest:
            branch.packs = {stem: self._as_now(stem, pack) for stem, pack in manifest.packs.items()}
            for ours, theirs in side_by_side(self._tree.manifest.entries(), manifest.entries()):
                if theirs is None or theirs.kind != "file" or not theirs.is_safe:
                    continue
                if ours is not None and ours.location == theirs.location:
                    continue
                branch.set_ids.add(branch.set_id_of(theirs))
                self._compare(branch, ours, theirs)
            branch.readable = True
        return branch

    def _read_orphan(self, pack: ShardSet, stem: str) -> Branch:
        """Its entries bear its set's id, as the name may be that of a pack on record too."""
        branch = Branch(pack, is_orphan=True)
        with suppress(RestoreError):
            for theirs in contents(pack, stem):
                if theirs.is_safe:
                    theirs = theirs._replace(set_id=pack.set_id.hex())
                    self._compare(branch, self._file_at(theirs), theirs)
            branch.readable = True
        return branch

    def _compare(self, branch: Branch, ours: Entry | None, theirs: Entry) -> None:
        if ours is None or not (ours.has_content_of(theirs) and self._can_restore(ours)):
            branch.extras.append(theirs._replace(removed=True, doubt=False, replaces=""))
        elif theirs.pack and ours.size:
            branch.doubled[ours.set_id, ours.pack] = ours

    def _as_now(self, stem: str, pack: Pack) -> Pack:
        """Only the current manifest is rewritten, so others know a recoded pack by a former id."""
        if stem in self._tree.manifest.packs:
            return self._tree.manifest.packs[stem]
        sets = [each for each in self._tree.packs.site(stem).survey().sets if each.enough]
        if not any(each.set_id.hex() == pack.set_id for each in sets):
            for each in sets:
                with closing(each):
                    if pack.set_id in (former.hex() for former in recoded_from(each)):
                        return pack._replace(set_id=each.set_id.hex())
        return pack

    def _can_restore(self, entry: Entry) -> bool:
        key = entry.set_id, entry.pack
        if key not in self._has_enough:
            self._has_enough[key] = self._tree.holding(entry).has_enough()
        return self._has_enough[key]
