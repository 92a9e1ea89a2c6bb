"""Give back the space of files that have left a tree, and of packs that are mostly dead."""

from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass

from mojette_ecc.backends.base import PlaceSource
from mojette_ecc.errors import RestoreError
from mojette_ecc.gate.rules import AskedFor
from mojette_ecc.gate.sets import spots_of
from mojette_ecc.operations.batches import for_each
from mojette_ecc.operations.options import Work
from mojette_ecc.operations.pruning.repack import repack
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Holding
from mojette_ecc.repository.listing import standing_of
from mojette_ecc.repository.marks import clear_mark
from mojette_ecc.repository.settle import discard
from mojette_ecc.repository.tree.generations import time_of
from mojette_ecc.repository.tree.manifest import Manifest
from mojette_ecc.repository.tree.packs import footprint
from mojette_ecc.repository.tree.sweeper import Sweeper
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.repository.tree.unfinished import begin_run
from mojette_ecc.shards.select import State

LIVE_SHARE = 0.8
"""A pack with less than this in use is rewritten."""
TINY_BYTES = 1 << 20
TINY_PACKS = 16
"""More tiny packs than this are joined, whether or not anything is pruned."""


@dataclass(frozen=True)
class Pruning:
    """What the user has asked to give up, and which packs to rewrite."""

    may_go: Callable[[Entry], bool] = lambda _: False
    """Asked only of removed entries."""
    compact: bool = False
    unsound: Collection[str] = ()
    """Whatever can still be read in these packs moves to a new one."""
    counted_as: Status = Status.PRUNED
    heirs: Collection[str] = ()
    """The packs that this run has written. An older one may hold the versions that they replace."""
    after_repairs: bool = True
    """Whether this run has first repaired the packs, as all but `forget` do."""

    def takes(self, entry: Entry) -> bool:
        return entry.removed and self.may_go(entry)


def prune(tree: Tree, pruning: Pruning, outcomes: Outcomes, work: Work) -> Tree:
    """The stored manifest must be this tree's. Returns the tree as it is afterwards."""
    live: Counter[str] = Counter()
    going = staying = unsure = 0
    if pruning.compact or tree.manifest.removed:
        for entry in tree.manifest.entries():
            if pruning.takes(entry):
                going += 1
                continue
            if entry.removed and entry.doubt and entry.kind == "file":
                unsure += 1
            elif entry.removed and entry.kind == "file":
                staying += 1
            if pruning.compact and entry.pack:
                live[entry.pack] += footprint(entry)
    outcomes.notes += _notes(staying, unsure)
    packs = tree.manifest.packs
    victims = {stem for stem in live if live[stem] < LIVE_SHARE * packs[stem].size}
    victims |= packs.keys() & pruning.unsound
    if len(tiny := {stem for stem in packs if packs[stem].size < TINY_BYTES}) > TINY_PACKS:
        victims |= tiny
    if not (going or victims):
        return tree

    # What needs no room comes first, then new packs, then the manifest, and old packs go last.
    tree = tree.relisted()
    tree.top.require_all()
    was_unfinished = tree.unfinished
    begin_run(tree)
    undeleted = delete_storage(tree, pruning, outcomes, work)
    new = rewritten(tree, victims, lambda e: pruning.takes(e) and e.path not in undeleted, outcomes)
    pruned = _files_in(tree.manifest) - _files_in(new)
    outcomes.count(pruning.counted_as, pruned)
    if tree.generations.current is not None and not new.same_as(tree.manifest):
        accounted_for = set(tree.manifest.packs)
        tree = tree.commit(new, tree.generations.current.layout.code, outcomes)
        with outcomes.guard(names.PACKS):
            heirs = new.packs.keys() & pruning.heirs
            sweeper = Sweeper(tree.relisted(), outcomes, repairs=pruning.after_repairs)
            sweeper.clear_packs(accounted_for, heirs=heirs)
    if not was_unfinished:
        clear_mark(tree.top, names.UNFINISHED)
    return tree


def delete_storage(tree: Tree, pruning: Pruning, outcomes: Outcomes, work: Work) -> set[str]:
    """Delete the sets that hold nothing but what is to go. Returns the paths where that failed."""
    done, manifest = Outcomes(), tree.manifest
    own_sets = (entry for entry in manifest.entries() if pruning.takes(entry) and not entry.pack)
    for_each(_delete, tree.holdings(own_sets, done), done, Work(work.threads), 0)
    needed = {entry.pack for entry in manifest.entries() if not pruning.takes(entry)}
    spared = {stem for stem, pack in manifest.packs.items() if pack.set_id in tree.lineage.spared}
    if dead := manifest.packs.keys() - needed - spared:
        # If the gate refuses, they come before it again once the manifest has dropped them.
        with done.guard(names.PACKS), suppress(RestoreError):
            grounds = AskedFor(Sweeper(tree, done).heirs(pruning.heirs))
            discard([spot for stem in dead for spot in tree.packs.site(stem).named], grounds, done)
    outcomes.merge(done)
    return {each.path for each in done.failures}


def rewritten(
    tree: Tree, victims: set[str], goes: Callable[[Entry], bool], outcomes: Outcomes
) -> Manifest:
    """The next manifest: without what goes, and with the victims' files in packs written anew."""
    old, current = tree.manifest, tree.generations.current
    header = {**old.header, "time": time_of(current) + 1 if current else 0}
    header.pop("dropped", None)
    if isinstance(header.get("generation"), int):
        header["generation"] += 1
    new = Manifest(header)
    moving = (entry for entry in old.entries() if entry.pack in victims and not goes(entry))
    homes = repack(tree, moving, new, outcomes) if victims else {}
    for entry in old.entries():
        if goes(entry):
            continue
        if entry.pack in homes and (home := homes[entry.pack].popleft()):
            entry = entry._replace(pack=home.pack, offset=home.offset)
        new.append(entry)
    new.packs = {stem: pack for stem, pack in (old.packs | new.packs).items() if stem in new.used}
    if dropped := old.packs.keys() - new.used:
        header["dropped"] = sorted(dropped)
    return new


def _files_in(manifest: Manifest) -> int:
    return sum(entry.kind == "file" for entry in manifest.entries())


def _notes(staying: int, unsure: int) -> list[str]:
    notes = []
    if staying:
        notes.append(
            f"files that have left the tree: {staying}. "
            "--prune deletes their shards, in a run in which nothing fails."
        )
    if unsure:
        notes.append(
            f"files that may have left the tree by accident: {unsure}. "
            "decode --kept restores them, and mojette forget deletes their shards."
        )
    return notes


def _delete(holding: Holding, outcomes: Outcomes, work: Work) -> None:
    """The entry's own set, and wrecks under its names. Any other version stays."""
    site, entry = holding.site, holding.files[0]
    site.require_all()
    sets, strangers = site.survey()
    wrecks = [
        each.source.spot
        for each in strangers
        if isinstance(each.source, PlaceSource) and not (each.error or each.other_version)
    ]
    spots = [spot for spot in wrecks if names.is_usual(spot.name, site.stem)]
    for each in sets:
        is_kept = State.KEPT in standing_of(each).states
        if each.set_id.hex() == entry.set_id or (
            each.set_id.hex() == entry.replaces and not is_kept
        ):
            spots += spots_of(each)
    discard(spots, AskedFor(), outcomes)
