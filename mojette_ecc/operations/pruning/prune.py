"""Give back the space of files that have left a tree, and of packs that are mostly dead."""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import closing

from mojette_ecc.backends.base import PlaceSource, failure
from mojette_ecc.operations.batches import for_each
from mojette_ecc.operations.options import Work
from mojette_ecc.operations.pruning.repack import repack
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Holding
from mojette_ecc.repository.commit import discard
from mojette_ecc.repository.listing import list_folder, spots_of, standing_of
from mojette_ecc.repository.marks import clear_mark, put_mark
from mojette_ecc.repository.tree.generations import time_of
from mojette_ecc.repository.tree.leftovers import Sweeper
from mojette_ecc.repository.tree.manifest import Manifest
from mojette_ecc.repository.tree.packs import footprint
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.shards.select import State

LIVE_SHARE = 0.8
"""A pack with less than this in use is rewritten."""
TINY_BYTES = 1 << 20
TINY_PACKS = 16
"""More tiny packs than this are joined, whether or not anything is pruned."""


def prune(
    tree: Tree,
    doomed: Callable[[Entry], bool],
    compact: bool,
    outcomes: Outcomes,
    work: Work,
    unsound: Iterable[str] = (),
) -> None:
    """Drop the removed entries that `doomed` picks. The stored manifest must list them.

    Whatever can still be read in the `unsound` packs moves to a new one.
    """
    live: Counter[str] = Counter()
    going = staying = unsure = 0
    for entry in tree.manifest.entries() if compact or tree.manifest.removed else ():
        if entry.removed and doomed(entry):
            going += 1
            continue
        if entry.removed and entry.kind == "file":
            staying, unsure = staying + (not entry.doubt), unsure + entry.doubt
        if compact and entry.pack:
            live[entry.pack] += footprint(entry)
    if staying:
        outcomes.notes.append(
            f"files that have left the tree: {staying}. "
            "--prune deletes their shards, in a run in which nothing fails."
        )
    if unsure:
        outcomes.notes.append(
            f"files that may have left the tree by accident: {unsure}. "
            "decode --kept restores them, and mojette forget deletes their shards."
        )
    packs = tree.manifest.packs
    victims = {stem for stem in live if live[stem] < LIVE_SHARE * packs[stem].size}
    victims |= packs.keys() & unsound
    if len(tiny := {stem for stem in packs if packs[stem].size < TINY_BYTES}) > TINY_PACKS:
        victims |= tiny
    if going or victims:
        relisted = Tree(list_folder(tree.top.places), tree.manifest, tree.generations)
        rewrite(relisted, doomed, victims, outcomes, work)


def rewrite(
    tree: Tree, doomed: Callable[[Entry], bool], victims: set[str], outcomes: Outcomes, work: Work
) -> None:
    """New packs come first, then the manifest, and old packs go last."""
    old, current, was_unfinished = tree.manifest, tree.generations.current, tree.unfinished
    assert current is not None
    tree.top.require_all()
    put_mark(tree.top, names.UNFINISHED, tree.top.places)

    def goes(entry: Entry) -> bool:
        return entry.removed and doomed(entry)

    failures = len(outcomes.failures)
    own_sets = (entry for entry in old.entries() if goes(entry) and not entry.pack)
    for_each(_delete, tree.holdings(own_sets, outcomes), outcomes, Work(work.threads), 0)
    failed = {each.path for each in outcomes.failures[failures:]}
    header = {**old.header, "time": time_of(current) + 1}
    if isinstance(header.get("generation"), int):
        header["generation"] += 1
    with closing(Manifest(header)) as new:
        moving = (e for e in old.entries() if e.pack in victims and not goes(e))
        homes = repack(tree, moving, new, outcomes, work) if victims else {}
        for entry in old.entries():
            if goes(entry) and entry.path not in failed:
                outcomes.counts["pruned"] += entry.kind == "file"
            elif entry.pack in homes and (home := homes[entry.pack].popleft()):
                new.append(entry._replace(pack=home[0], offset=home[1]))
            else:
                new.append(entry)
        new.packs = {
            stem: pack for stem, pack in (old.packs | new.packs).items() if stem in new.used
        }
        header["dropped"] = sorted(old.packs.keys() - new.used)
        if not header["dropped"]:
            del header["dropped"]
        if not new.same_as(old):
            tree.commit(new, current.layout.code)
            with outcomes.guard(names.PACKS):
                Sweeper(Tree(list_folder(tree.top.places), new, tree.generations)).clear_packs()
    if not was_unfinished:
        clear_mark(tree.top, names.UNFINISHED)


def _delete(holding: Holding, outcomes: Outcomes, work: Work) -> None:
    """The entry's own set, and wrecks under its names. Any other version stays."""
    site, entry = holding.site, holding.files[0]
    for place, error in site.errors.items():
        raise failure("list", place.label, error)
    sets, strangers = site.survey()
    usual = {names.shard(site.stem, shard) for shard in range(100)}
    spots = [
        each.source.spot
        for each in strangers
        if isinstance(each.source, PlaceSource) and not (each.error or each.other_version)
    ]
    spots = [spot for spot in spots if spot.name in usual]
    for each in sets:
        superseded = (
            each.set_id.hex() == entry.replaces and State.KEPT not in standing_of(each).states
        )
        if superseded or each.set_id.hex() == entry.set_id:
            spots += spots_of(each)
    discard(spots, ())
