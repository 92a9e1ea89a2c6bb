"""The steps of a tree's encode on either side of its manifest."""

from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial
from itertools import chain

from mojette_ecc.backends.base import Spot
from mojette_ecc.errors import MojetteError, RestoreError, StorageError
from mojette_ecc.gate.rules import remove_empty_folder
from mojette_ecc.gate.sets import copies_of, spots_of
from mojette_ecc.operations.batches import for_each
from mojette_ecc.operations.options import Work
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import fates, names
from mojette_ecc.repository.base import Entry, Holding
from mojette_ecc.repository.fates import Lineage
from mojette_ecc.repository.placement import Spread, places_to_spare
from mojette_ecc.repository.rebuild import Repairing, repair_and_tidy
from mojette_ecc.repository.settle import keep, settle
from mojette_ecc.repository.tree.census import mirrored_folders, take_census
from mojette_ecc.repository.tree.generations import Header
from mojette_ecc.repository.tree.manifest import Manifest, side_by_side
from mojette_ecc.repository.tree.sweeper import Sweeper
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.repository.versions import beyond_reach
from mojette_ecc.shards.select import State
from mojette_ecc.support.printing import printable


def overlay(
    old: Manifest, new: Manifest, header: Header, must_wait: Callable[[Entry], bool]
) -> Manifest:
    """The old manifest, with the files that have so far been replaced by sets of their own."""
    merged = Manifest(header)
    merged.packs = dict(old.packs)
    for then, now in side_by_side(old.entries(), new.entries()):
        if then is None:
            continue
        if now and now.set_id and not (now.removed or then.removed or must_wait(then)):
            merged.append(now)
        else:
            merged.append(then)
    return merged


def keep_if_pending(holding: Holding, outcomes: Outcomes) -> bool:
    """A killed run can leave a version on record under pending names. True if this is one.

    Once no manifest lists it, those would pass it off as a draft.
    """
    if not any(map(_is_pending, holding.site.spots)):
        return False
    with suppress(RestoreError), closing(holding.open()) as version:
        if any(map(_is_pending, spots_of(version))):
            keep(holding.site, version, outcomes)
            return True
    return False


def _is_pending(spot: Spot) -> bool:
    return names.state_of(spot.name) is State.PENDING


def settle_files(tree: Tree, entries: Iterator[Entry], outcomes: Outcomes, work: Work) -> None:
    """Give the sets that the manifest now lists their names, and clear away those they replace."""
    trail, sweeper, emptied = tree.trail(), Sweeper(tree, outcomes), False

    def own_sets() -> Iterator[Holding]:
        nonlocal emptied
        for entry in entries:
            holding = tree.file(entry, trail.at(entry.folder))
            if not entry.pack:
                yield holding
                continue
            emptied = True
            with outcomes.guard(entry.path):
                sweeper.clear_packed(entry, holding.site)

    for_each(partial(_settle, tree.lineage), own_sets(), outcomes, Work(work.threads), 0)
    if emptied:
        _remove_empty_folders(tree.relisted())


def repair_files(tree: Tree, entries: list[Entry], outcomes: Outcomes, work: Work) -> None:
    """Make sets whole that the manifest has only now come to list, and then settle them."""
    tree.making = True
    holdings = tree.holdings(iter(entries), outcomes)
    for_each(partial(_repair, tree.lineage), holdings, outcomes, Work(work.threads), 0)


def repair_kept(tree: Tree, outcomes: Outcomes, work: Work) -> None:
    """Kept versions have no source, and would fade as disks are replaced."""
    tree.making = True
    for_each(_repair_kept, tree.kept_holdings(Outcomes()), outcomes, Work(work.threads), 0)


def weaker_versions(tree: Tree, spare_places: int) -> list[str]:
    """The kept versions and removed files that survive the loss of fewer places than that."""
    removed = (entry for entry in tree.manifest.entries() if entry.removed)
    weaker: list[str] = []
    for holding in tree.holdings(chain(removed, take_census(tree).kept), Outcomes()):
        with suppress(MojetteError), closing(holding.open()) as version:
            code = version.layout.code
            # One that is short of shards may get them back, and is then as strong as its code.
            margin = places_to_spare(code.needed, code.spare, len(holding.site.places))
            if version.enough:
                margin = Spread(code, holding.site, copies_of(version)).spare_places
            if margin < spare_places:
                weaker += (entry.path for entry in holding.files)
    return sorted(set(weaker))


def _repair(lineage: Lineage, holding: Holding, outcomes: Outcomes, work: Work) -> None:
    repair_and_tidy(holding, holding.open(), Repairing(work.threads, lineage=lineage), outcomes)


def _repair_kept(holding: Holding, outcomes: Outcomes, work: Work) -> None:
    with suppress(RestoreError), closing(holding.open()) as version:
        how = Repairing(work.threads)
        if not version.enough or repair_and_tidy(holding, version, how, outcomes) is Status.LOST:
            outcomes.notes.append(beyond_reach(holding.files[0].path))


def _settle(lineage: Lineage, holding: Holding, outcomes: Outcomes, work: Work) -> None:
    entry, site = holding.files[0], holding.site
    fate_of = partial(fates.of_file_version, entry=entry, site=site, lineage=lineage)
    if settle(site, bytes.fromhex(entry.set_id), fate_of, outcomes) is None:
        problem = "its shards are not all there, so older ones stay"
        raise StorageError(f"{printable(entry.path)}: {problem}")


def _remove_empty_folders(tree: Tree) -> None:
    """A tree that has just been packed leaves most of its mirrored folders empty."""
    places = [
        place
        for parts, folder in mirrored_folders(tree)
        if parts and any(entry.kind == "folder" for entry in tree.lookup(parts))
        for place in folder.subfolders
    ]
    for place in reversed(places):
        remove_empty_folder(place)
