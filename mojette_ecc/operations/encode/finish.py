"""The steps of a tree's encode on either side of its manifest."""

import io
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace

from mojette_ecc.errors import RestoreError, StorageError
from mojette_ecc.format.description import Description
from mojette_ecc.operations.batches import for_each
from mojette_ecc.operations.encode.update import heal
from mojette_ecc.operations.options import Encoding, Work
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Holding
from mojette_ecc.repository.commit import Input, keep, settle, write_set
from mojette_ecc.repository.listing import Walker, list_folder
from mojette_ecc.repository.tree.generations import Header
from mojette_ecc.repository.tree.leftovers import Sweeper, mirrored_folders, take_census
from mojette_ecc.repository.tree.manifest import Manifest
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.repository.versions import beyond_reach
from mojette_ecc.shards.decode import Reading, decode_to_sink
from mojette_ecc.support.printing import printable


def keep_packed(old: Tree, entry: Entry, how: Encoding, outcomes: Outcomes) -> bool:
    """Give a version in a pack a kept set of its own. False if it cannot be restored."""
    content = io.BytesIO()
    try:
        with closing(old.holding(entry).open()) as pack:
            decode_to_sink(pack, content, Reading(entry.offset, entry.offset + entry.size))
    except RestoreError:
        return False
    content.seek(0)
    walker = Walker(list_folder(old.top.places), old.stands_in)
    walker.make(entry.folder, lambda _: None)
    site = walker.at(entry.folder).site(names.stem_for(entry.name))
    given = Input(
        content, Description(entry.name, entry.size, entry.mode, entry.mtime_ns), how.code
    )
    info, site = write_set(given, site, None)
    for each in site.survey().sets:
        if (each.set_id.hex(), each.description.name) == (info.set_id, entry.name):
            outcomes.notes += keep(site, each)
    return True


def overlay(
    old: Manifest, new: Manifest, header: Header, must_wait: Callable[[Entry], bool]
) -> Manifest:
    """The old manifest, with the files that have so far been replaced by sets of their own."""
    merged, ahead = Manifest(header), new.entries()
    merged.packs, now = dict(old.packs), next(ahead, None)
    for then in old.entries():
        while now is not None and now.order < then.order:
            now = next(ahead, None)
        replaced = (
            now and now.order == then.order and now.set_id and not (now.removed or then.removed)
        )
        merged.append(now if now and replaced and not must_wait(then) else then)
    return merged


def settle_files(tree: Tree, entries: Iterator[Entry], outcomes: Outcomes, work: Work) -> None:
    """Give the sets that the manifest now lists their names, and clear away those they replace."""
    walker, sweeper, emptied = tree.walker(), Sweeper(tree), False

    def own_sets() -> Iterator[Holding]:
        nonlocal emptied
        for entry in entries:
            holding = tree.file(entry, walker.at(entry.folder))
            if not entry.pack:
                yield holding
                continue
            emptied = True
            with outcomes.guard(entry.path):
                sweeper.clear_packed(entry, holding.site)

    for_each(_settle, own_sets(), outcomes, Work(work.threads), 0)
    outcomes.notes += sweeper.notes
    if emptied:
        _remove_empty_folders(replace(tree, top=list_folder(tree.top.places)))


def sweep_up(tree: Tree, outcomes: Outcomes, *, everywhere: bool) -> None:
    sweeper = Sweeper(replace(tree, top=list_folder(tree.top.places)))
    with outcomes.guard(""):
        sweeper.clear_packs()
        if everywhere:
            sweeper.clear_folders()
    outcomes.notes += sweeper.notes


def heal_kept(tree: Tree, outcomes: Outcomes, work: Work) -> None:
    """Kept versions have no source, and would fade as disks are replaced."""
    tree.making = tree.growing = True
    kept = tree.holdings(iter(take_census(tree).kept), outcomes)
    for_each(_heal, kept, outcomes, Work(work.threads), 0)


def _heal(holding: Holding, outcomes: Outcomes, work: Work) -> None:
    with suppress(RestoreError), closing(holding.open()) as version:
        if not version.enough or heal(holding, version, work) == "lost":
            outcomes.notes.append(beyond_reach(holding.files[0].path))


def _settle(holding: Holding, outcomes: Outcomes, work: Work) -> None:
    entry, found = holding.files[0], holding.site.survey()
    ours = next((each for each in found.sets if each.set_id.hex() == entry.set_id), None)
    if ours is not None:
        settled = settle(holding.site, ours.set_id, lambda other: holding.fate(other, ours), found)
        outcomes.notes += settled.notes
        if settled.done:
            return
    raise StorageError(f"{printable(entry.path)}: its shards are not all there, so older ones stay")


def _remove_empty_folders(tree: Tree) -> None:
    """A tree that has just been packed leaves most of its mirrored folders empty."""
    folders = [
        list(folder.subfolders)
        for parts, folder in mirrored_folders(tree)
        if parts and any(entry.kind == "folder" for entry in tree.lookup(parts))
    ]
    for place in (place for places in reversed(folders) for place in places):
        with suppress(OSError):
            place.remove_folder()
