"""The recode of a tree.

1. A manifest in all places, old and new, says that a recode is under way, and what the code is now.
2. The sets are rewritten in rounds. A manifest ends each round, and the old shards then go.
3. Kept versions follow.
4. The last manifest goes to the new places alone.
"""

import io
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from copy import copy
from dataclasses import asdict, replace
from functools import partial
from itertools import chain, filterfalse

from mojette_ecc.backends.base import Place, Spot
from mojette_ecc.codec.geometry import MAX_SHARDS, Code
from mojette_ecc.errors import UsageError
from mojette_ecc.format.planning import plan_layout
from mojette_ecc.gate.rehearsal import rehearsed
from mojette_ecc.gate.rules import Foreseen, Grounds, Superseded, remove_empty_folder
from mojette_ecc.gate.sets import Heir, spots_of
from mojette_ecc.operations.batches import for_each, run_batches
from mojette_ecc.operations.encode.admission import tree_id_of
from mojette_ecc.operations.encode.batch import is_sound
from mojette_ecc.operations.encode.finish import settle_files
from mojette_ecc.operations.options import Work
from mojette_ecc.operations.recode.accounts import Accounts
from mojette_ecc.operations.recode.batch import Joining, Rewritten, convert_batch, gather_batch
from mojette_ecc.operations.recode.convert import Recoding, finish
from mojette_ecc.operations.recode.route import Route, shards_left_in
from mojette_ecc.operations.recode.unrecorded import recode_kept
from mojette_ecc.operations.recode.wanted import Wanted, code_in
from mojette_ecc.reports.status import Cause
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Holding
from mojette_ecc.repository.fates import Lineage
from mojette_ecc.repository.listing import Folder, list_folder
from mojette_ecc.repository.marks import clear_mark, mark_as_tree, put_mark
from mojette_ecc.repository.placement import deal
from mojette_ecc.repository.settle import discard
from mojette_ecc.repository.tree.census import mirrored_folders, take_census
from mojette_ecc.repository.tree.generations import Generations, Header, ManifestSet
from mojette_ecc.repository.tree.manifest import Manifest, Pack, side_by_side
from mojette_ecc.repository.tree.packs import PACK_BYTES, SMALL_FILE_BYTES, PackedFiles, Packing
from mojette_ecc.repository.tree.sweeper import Sweeper, abandoned_packs, dropped_by
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.repository.tree.unfinished import (
    HOW_TO_RETIRE,
    UNFINISHED_RECODE,
    begin_run,
    is_being_recoded,
)
from mojette_ecc.shards.pipeline import cores

ROUND_BYTES = 64 << 20
"""Old and new shards stand side by side for a round. It ends with the set that exceeds this."""
_LEAST_ROUNDS = 8
"""A small tree has shorter rounds, so that it too needs room for only a part of itself."""
_MANIFEST_COST = 20
"""But no round is so short that the manifests are over a twentieth of what is written."""
_SET_BYTES = 16 << 10
"""What a set costs beyond its content, in blocks of the disks and in time."""
_SETS_ON_A_CLUSTER = 32
"""A round's sets are all that the workers can share, so there it has at least so many."""
_SETS_AT_ONCE = 3
"""Each holds a few stripes in memory, of its old code and of its new one."""
_BATCH_BYTES = 8 << 20
"""Small enough for a round to keep all threads busy."""
_HEADER_BYTES = 1 << 10
"""Allows for the manifest's first line, which is not there yet when its room is counted."""


class TreeRecode:
    """Takes a tree from its old code and places to the new ones, and keeps the accounts."""

    def __init__(
        self, tree: Tree, route: Route, wanted: Wanted, accounts: Accounts, work: Work
    ) -> None:
        self._old, self._route, self._accounts, self._work = tree, route, accounts, work
        self._outcomes, self._stack = accounts.outcomes, ExitStack()
        was = tree.manifest.header
        self._wanted = wanted.for_tree(was)
        self._code = self._wanted.code_for(code_in(was))
        _refuse_unless_ready(tree, route, self._code)
        tree.review()
        self._how = Recoding(self._wanted, route.target_roots, route.writable_roots, tree.lineage)
        self._header = self._final_header()
        self._tip = tree
        """The tree as of the last manifest that was written."""
        self._has_debris = is_being_recoded(tree) or work.scheduler is not None
        self._broken_packs: set[str] = set()
        self._total = sum(entry.size for entry in tree.manifest.entries() if entry.kind == "file")
        self._done = 0

    def run(self) -> None:
        with self._stack:
            self._begin()
            entries = self._old.manifest.entries
            self._in_rounds(filter(self._joins_pack, entries()), packing=True)
            self._in_rounds(filterfalse(self._joins_pack, entries()), packing=False)
            if self._broken_packs:
                self._in_rounds(
                    (e for e in entries() if e.pack in self._broken_packs), packing=True
                )
            if self._has_debris or self._old.lineage.outgrown:
                self._clear_debris()
            recode_kept(self._kept_holdings(), self._how, self._accounts, Work(self._work.threads))
            if all(failure.kind == Cause.LOST for failure in self._outcomes.failures):
                self._end()
            elif is_being_recoded(self._tip):
                self._outcomes.notes.append(UNFINISHED_RECODE)

    def _final_header(self) -> Header:
        header = {**self._old.manifest.header, **asdict(self._code)}
        header |= {"places": len(self._route.targets), "id": tree_id_of(self._old)}
        header.pop("recoding", None)
        if self._wanted.pack:
            header["pack"] = True
        if self._wanted.tree_stripe_size:
            header["stripe_size"] = self._wanted.tree_stripe_size
        return header

    def _begin(self) -> None:
        old, route = self._old, self._route
        top = list_folder([place for place in old.top.places if place in route.writable])
        top.require_all()
        mark_as_tree(top, self._header["id"], top.places)
        if old.unfinished:
            # The new places too must say that the last encode may have left files out.
            begin_run(replace(old, top=top))
        stale = [place for place in old.behind if place in route.targets]
        if not self._was_cut_short():
            # What a place has missed is no concern of this run, and repair must still learn of it.
            put_mark(top, names.BEHIND, [place for place in stale if not top.is_empty(place)])
        moves = stale or any(place.key in old.generations.holders for place in route.retiring)
        if moves or self._header != old.manifest.header:
            abandoned = abandoned_packs(old) if is_being_recoded(old) else set()
            self._commit(self._revised((), {}), abandoned)

    def _was_cut_short(self) -> bool:
        """Whether a recode was stopped, be it while it wrote its last manifest."""
        generations = self._old.generations
        return any(generations.header(each).get("recoding") for each in generations.sets[:2])

    def _joins_pack(self, entry: Entry) -> bool:
        has_own_set = entry.kind == "file" and not entry.pack and not entry.removed
        return self._wanted.pack and has_own_set and entry.size < SMALL_FILE_BYTES

    def _convert(self, holdings: Iterator[Holding], work: Work) -> Iterator[Rewritten]:
        work = replace(work, threads=min(work.threads or cores(), _SETS_AT_ONCE))
        return run_batches(partial(convert_batch, self._how), holdings, work, None, _BATCH_BYTES)

    def _gather(self, holdings: Iterator[Holding], work: Work) -> Iterator[Rewritten]:
        tree = self._seen_in(self._route.targets)
        tree.top.make_child(names.PACKS, lambda: None)
        tree.packs.require_all()
        generation, now = self._next_generation(), self._tip.generations.next_time()
        stripe_size = self._wanted.tree_stripe_size
        packing = Packing(tree.packs.site(""), self._code, stripe_size, generation, now)
        task = partial(gather_batch, packing)
        # Each batch holds a whole pack in memory.
        return run_batches(task, map(Joining, holdings), replace(work, threads=1), None, PACK_BYTES)

    def _in_rounds(self, entries: Iterator[Entry], *, packing: bool) -> None:
        waiting = replace(self._old, making=not packing).holdings(entries, self._outcomes)
        rewrite = self._gather if packing else self._convert
        for first in waiting:
            holdings = self._one_round(chain([first], waiting), packing=packing)
            progress = partial(self._show, self._done)
            with closing(Manifest({})) as changed:
                packs: dict[str, Pack] = {}
                rescued: list[Entry] = []
                for done in rewrite(holdings, replace(self._work, progress=progress)):
                    self._accounts.merge(done.accounts)
                    self._broken_packs.update(done.broken_packs)
                    packs |= done.packs
                    for entry in done.entries:
                        # Only files with sets of their own come in the manifest's order.
                        (changed.append if entry.replaces else rescued.append)(entry)
                if packs or changed.body.size:
                    self._record(changed, sorted(rescued, key=lambda entry: entry.order), packs)
            self._accounts.close_round()

    def _one_round(self, holdings: Iterator[Holding], *, packing: bool) -> Iterator[Holding]:
        due = min(ROUND_BYTES, self._total // _LEAST_ROUNDS)
        due = max(due, _MANIFEST_COST * self._old.manifest.body.size)
        if packing:
            due = max(due, PACK_BYTES)
        fewest = 1 if self._work.scheduler is None else _SETS_ON_A_CLUSTER
        for count, holding in enumerate(holdings, 1):
            yield holding
            self._done += holding.size
            due -= holding.size if packing else holding.size + _SET_BYTES
            if due <= 0 and count >= fewest:
                return

    def _show(self, before: int, done: int, _: int | None) -> None:
        if self._work.progress is not None:
            self._work.progress(min(before + done, self._total), self._total)

    def _record(self, changed: Manifest, rescued: list[Entry], packs: dict[str, Pack]) -> None:
        """Put a round's new sets on record, and then free the room of the old ones."""
        recoded_packs = packs.keys() & self._tip.manifest.packs.keys()
        self._commit(self._revised(rescued or changed.entries(), packs))
        tree, work = self._seen_in(self._route.writable), Work(self._work.threads)
        own_sets = tree.holdings((e for e in changed.entries() if not e.pack), self._outcomes)
        holdings = chain(own_sets, map(tree.whole_pack, sorted(recoded_packs)))
        for_each(partial(_finish, self._old.lineage), holdings, self._outcomes, work, 0)
        settle_files(tree, (e for e in changed.entries() if e.pack), self._outcomes, work)

    def _revised(self, changed: Iterable[Entry], packs: dict[str, Pack]) -> Manifest:
        old, new = self._tip.manifest, self._stack.enter_context(closing(Manifest({})))
        for then, now in side_by_side(old.entries(), changed):
            if then is not None:
                new.append(now or then)
        new.packs = {stem: pack for stem, pack in (old.packs | packs).items() if stem in new.used}
        return new

    def _commit(self, manifest: Manifest, abandoned: Iterable[str] = ()) -> None:
        """While the tree is on its way, each place says so, and that all of them are needed."""
        places, before = self._route.writable, self._tip.manifest
        emptied = {*before.packs, *abandoned} - manifest.packs.keys()
        header = {**self._header, "places": len(self._old.top.reached)}
        header["recoding"] = True
        code = Code(1, min(max(self._code.shards, len(places)), MAX_SHARDS) - 1)
        self._store(manifest, header, places, code, emptied)
        if emptied:
            Sweeper(self._seen_in(places), self._outcomes).clear_packs(emptied)
        if before is not self._old.manifest and before is not manifest:
            before.close()

    def _store(
        self, manifest: Manifest, header: Header, places: list[Place], code: Code, drop: set[str]
    ) -> None:
        tree = self._seen_in(places)
        dropped = drop | (dropped_by(self._tip.manifest.header) & self._old.packs.by_stem.keys())
        header |= {"generation": self._next_generation(), "time": tree.generations.next_time()}
        header.pop("dropped", None)
        if dropped:
            header["dropped"] = sorted(dropped)
        if self._tip is self._old:
            self._reserve_room_for(manifest, tree.top, code)
        manifest.header = header
        self._tip = tree.commit(manifest, code, self._outcomes, caught_up=True)

    def _reserve_room_for(self, manifest: Manifest, top: Folder, code: Code) -> None:
        """For two, as each is written before the last one goes."""
        with manifest.serialised() as file:
            sizes = plan_layout(code, 2 * (file.seek(0, io.SEEK_END) + _HEADER_BYTES)).shard_sizes
        shards = zip(deal(code, top.places), sizes, strict=True)
        self._accounts.add(top.site(""), (Spot(place, "", size) for place, size in shards))

    def _next_generation(self) -> int:
        generation = self._tip.manifest.header.get("generation")
        return generation + 1 if isinstance(generation, int) else 1

    def _seen_in(self, places: list[Place]) -> Tree:
        """The tree of the last manifest, with a fresh listing of these places alone."""
        top = list_folder(places)
        top.require_all()
        generations = copy(self._tip.generations)
        generations.top = top
        return replace(self._tip, top=top, generations=generations)

    def _clear_debris(self) -> None:
        """Of a killed run, a stale disk, or a worker that died."""
        with self._outcomes.guard(""):
            sweeper = Sweeper(self._seen_in(self._route.writable), self._outcomes)
            sweeper.clear_packs()
            sweeper.clear_folders()

    def _kept_holdings(self) -> Iterator[Holding]:
        top, lineage = self._old.top.relisted(), self._old.lineage
        tree = Tree(top, self._tip.manifest, Generations(top), making=True)
        census = take_census(tree, passed_over=True)
        self._outcomes.notes += census.notes
        yield from tree.holdings((e for e in census.kept if not e.pack), self._outcomes)
        for stem in sorted(tree.branches.packs.keys() - tree.manifest.packs.keys()):
            # A dry run has not removed the manifests that are superseded.
            is_outgrown = tree.branches.packs[stem].set_id in lineage.outgrown - lineage.spared
            if tree.packs.site(stem).named and not is_outgrown:
                top.make_child(names.PACKS, lambda: None)
                yield tree.pack(
                    stem, [Entry((names.PACKS,), stem, "file", removed=True, pack=stem)]
                )
        entry = Entry((), names.MANIFEST, "file", removed=True)
        for each in tree.generations.kept:
            yield ManifestSet(top.site(names.MANIFEST), [entry], each)

    def _end(self) -> None:
        route, manifest = self._route, self._tip.manifest
        if is_being_recoded(self._tip) or not _has_tidy_manifest(list_folder(route.targets)):
            self._store(manifest, dict(self._header), route.targets, self._code, set())
        for place in route.retiring:
            self._release(place)

    def _release(self, place: Place) -> None:
        """A place that still holds shards stays a place of the tree, one that has missed a run."""
        if rehearsed([place]):
            if shards_left_in(place, self._outcomes.removals.reasons):
                return
            grounds: Grounds = Foreseen()
        elif shards_left_in(place) or (final := self._tip.generations.current) is None:
            return
        else:
            grounds = Superseded([Heir(final)])
        tree = self._seen_in([place])
        for _, folder in reversed(list(mirrored_folders(tree))[1:]):
            remove_empty_folder(folder.places[0])
        manifests = Generations(tree.top).sets
        if all(map(self._tip.generations.is_ancestor, manifests)) or rehearsed([place]):
            spots = [spot for each in manifests for spot in spots_of(each)]
            if discard(spots, grounds, self._outcomes):
                for mark in names.MARKS:
                    clear_mark(tree.top, mark)


def _has_tidy_manifest(top: Folder) -> bool:
    """Whether the places hold one manifest, whole and under its usual names, and no draft."""
    site, current = top.site(names.MANIFEST), Generations(top).current
    if current is None or not is_sound(site, current):
        return False
    unkept = [spot.name for spot in site.spots if not spot.name.endswith(names.KEPT)]
    return sorted(unkept) == [names.shard(site.stem, shard) for shard in sorted(current.shards)]


def _finish(lineage: Lineage, holding: Holding, outcomes: Outcomes, work: Work) -> None:
    set_id = holding.set_id if isinstance(holding, PackedFiles) else holding.files[0].set_id
    finish(holding, holding.site, bytes.fromhex(set_id), lineage, outcomes)


def _refuse_unless_ready(tree: Tree, route: Route, code: Code) -> None:
    route.require_room_for(code)
    if tree.lacks_places and not route.is_named:
        raise UsageError(
            f"this tree is spread over {tree.manifest.header['places']} places. Give them all. "
            f"{HOW_TO_RETIRE}."
        )
    header = tree.manifest.header
    if not is_being_recoded(tree):
        reached = sum(place in route.given for place in tree.top.reached)
        places = min(header.get("places", reached), reached)
        route.require_margin(code_in(header), places, code, len(route.targets))
    elif tree.lacks_places and not route.force:
        # To finish would wipe out the only word that the other places hold files of this tree.
        raise UsageError(
            f"{UNFINISHED_RECODE} with all {header['places']} of them. "
            "If one is gone for good, use --force."
        )
    if tree.cut_short_by_1_0:
        raise UsageError(
            "release 1.0 did not finish its last encode of this tree. Encode it again, "
            "or decode it and encode that."
        )
