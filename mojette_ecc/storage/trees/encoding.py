"""Mirror a folder tree in places, and bring the mirror up to date."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import RestoreError, StorageError, UsageError
from mojette_ecc.shards.description import Description
from mojette_ecc.shards.planning import plan_layout
from mojette_ecc.shards.printing import printable
from mojette_ecc.shards.relay import check_threads
from mojette_ecc.shards.report import Progress
from mojette_ecc.shards.sets import find_sets
from mojette_ecc.storage import local, names
from mojette_ecc.storage.addresses import Address, Addresses, closing_places
from mojette_ecc.storage.drafts import Draft, already_exists, sweep, sync_all
from mojette_ecc.storage.finding import unfinished_marks
from mojette_ecc.storage.folders import Folder, open_sources
from mojette_ecc.storage.places import Access, Place, Spot, explained, failure
from mojette_ecc.storage.summary import Outcomes, Summary
from mojette_ecc.storage.trees.batches import Batch, Item, Walker, in_batches, run_batches
from mojette_ecc.storage.trees.manifest import Entry, Manifest
from mojette_ecc.storage.trees.reading import Tree, read_tree
from mojette_ecc.storage.trees.skeleton import make_folder
from mojette_ecc.storage.trees.walking import Walk
from mojette_ecc.storage.writing import (
    Input,
    describe_file,
    open_input,
    output_places,
    prepare,
    write_set,
)


@dataclass(frozen=True)
class _Job:
    root: str
    code: Code
    force: bool
    resuming: bool
    same_code: bool


@dataclass
class _Result:
    entries: list[Entry] = field(default_factory=list)
    outcomes: Outcomes = field(default_factory=Outcomes)
    doubtful: bool = False
    """A write failed, perhaps after the new set had taken the old one's place."""


def encode_tree(
    folder: Address,
    places: Addresses | None = None,
    needed: int = 4,
    spare: int = 2,
    *,
    systematic: bool = False,
    force: bool = False,
    prune: bool = False,
    threads: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Summary:
    """Encode every file under `folder` that has changed. One that fails does not stop the rest.

    The places default to FOLDER.shards. Shards of files that have left the tree stay until `prune`.
    `force` encodes every file again, and lets the tree replace whatever stands in its way.
    """
    code, root = Code(needed, spare, systematic), os.path.realpath(folder)
    check_threads(threads)
    if not os.path.isdir(root):
        raise UsageError(f"{printable(os.fsdecode(folder))} is not a folder")
    targets = output_places(root + ".shards" if places is None else places, code)
    if any(place.key == root for place in targets):
        raise UsageError("a tree cannot be its own place")
    header = {"name": os.path.basename(root), "needed": code.needed, "spare": code.spare}
    header["systematic"] = code.systematic
    outcomes = Outcomes()
    with ExitStack() as stack:
        top = prepare(stack.enter_context(closing_places(targets)))
        old = _earlier_tree(top, os.path.basename(root), force)
        if old is not None:
            stack.enter_context(closing(old))
        same_code = old is not None and old.manifest.header == header
        job = _Job(root, code, force, bool(unfinished_marks(top)), same_code)
        new = stack.enter_context(closing(Manifest(header)))
        walk = Walk(root, {place.key for place in targets}, outcomes)
        if old is None and not (force or job.resuming):
            _refuse_loose_sets(top, root)
        _mark_unfinished(top)

        pairs = _work(walk, old, targets)
        work, done, doubtful = partial(_encode_batch, job), 0, False
        for batch, result in run_batches(work, in_batches(top, pairs), threads, scheduler):
            outcomes.merge(result.outcomes)
            doubtful |= result.doubtful
            for entry in result.entries:
                new.append(entry)
            done += batch.size
            if progress is not None:
                progress(done, None)
        mtime_ns = _write_manifest(new, old, top, code)
        removed = sum(entry.removed for entry in new.entries())
        if removed and prune:
            with closing(_prune(new, top, outcomes)) as pruned:
                _store(pruned, prepare(targets), code, mtime_ns + 1)
        elif removed:
            outcomes.notes.append(f"files that have left the tree: {removed}; --prune deletes them")
        # While some set may be newer than the manifest, the mark stays to say so.
        for place in () if doubtful or (job.resuming and outcomes.failures) else targets:
            with explained("write to", place.label), suppress(FileNotFoundError):
                place.remove(names.UNFINISHED)
        sync_all(targets)
    return outcomes.summary()


def _earlier_tree(top: Folder, name: str, force: bool) -> Tree | None:
    if names.MANIFEST not in top.groups:
        return None
    try:
        tree = read_tree(top)
    except RestoreError as error:
        if force:
            return None
        raise UsageError(f"{error}\nUse --force to write a new manifest.") from None
    if tree.manifest.header.get("name") != name and not force:
        tree.close()
        raise UsageError(
            f"these places hold another tree, {printable(str(tree.manifest.header.get('name')))}. "
            "Use --force to replace it."
        )
    return tree


def _refuse_loose_sets(top: Folder, root: str) -> None:
    """Once the places are marked, a second run would take such a set for its own."""
    for name in os.listdir(root) if top.groups else ():
        for spot in top.spots(names.stem_for(name)):
            if not names.is_temporary(spot.name):
                raise already_exists(spot.label)


def _mark_unfinished(top: Folder) -> None:
    marked = {spot.place for spot in unfinished_marks(top)}
    for place in top.places:
        if place not in marked:
            with Draft(place, names.UNFINISHED, "", Access(), direct=True) as mark:
                mark.finish()
    sync_all(top.places)


def _work(walk: Walk, old: Tree | None, tops: list[Place]) -> Iterator[tuple[Entry, Entry | None]]:
    """Each entry of the new manifest to be, with what the old one said of it."""
    for entry, before in walk.beside(old.manifest.entries() if old else iter(())):
        if entry is not None:
            for place in tops if entry.kind == "folder" and entry.name else ():
                # If this fails, so does each file in it, and says why.
                with suppress(OSError):
                    make_folder(place, entry)
            yield entry, before
        elif before is not None and before.is_safe:
            if not walk.could_not_see(before):
                before = before._replace(removed=True, size=0)
            if before.kind == "file" or not before.removed:
                yield before, before


def _encode_batch(job: _Job, batch: Batch, threads: int | None) -> _Result:
    result = _Result()
    for item in batch.items:
        entry: Entry | None = item.entry
        # Only an entry that was carried over has a set id before it is encoded.
        if item.entry.kind == "file" and not item.entry.set_id:
            entry = item.before
            with result.outcomes.guard(item.entry.path):
                entry = _encode_file(job, batch, item, threads, result)
        result.entries += [entry] if entry else []
    if result.outcomes.counts["encoded"]:
        sync_all(batch.places)
    return result


def _encode_file(
    job: _Job, batch: Batch, item: Item, threads: int | None, result: _Result
) -> Entry:
    entry, stem = item.entry, names.stem_for(item.entry.name)
    for place, error in batch.errors.items():
        raise failure("list", place.label, error)
    if not job.force and (set_id := _unchanged_set(job, item)):
        sweep(item.spots)
        result.outcomes.counts["unchanged"] += 1
        return entry._replace(set_id=set_id)
    named = [spot for spot in item.spots if not names.is_temporary(spot.name)]
    if named and not (job.force or job.resuming or item.before):
        raise already_exists(named[0].label)
    with open_input(os.path.join(job.root, *entry.parts), local.NO_FOLLOW | local.NO_WAIT) as file:
        given = describe_file(file, entry.name)
        if given.status is None:
            raise StorageError(f"{printable(entry.path)} is no longer a regular file")
        doubtful, result.doubtful = result.doubtful, True
        info = write_set(
            given,
            batch.places,
            stem,
            job.code,
            item.spots,
            force=True,
            in_batch=True,
            threads=threads,
        )
        result.doubtful = doubtful
    result.outcomes.counts["encoded"] += 1
    return entry._replace(
        mode=info.mode, mtime_ns=info.mtime_ns, size=info.size or 0, set_id=info.set_id
    )


def _unchanged_set(job: _Job, item: Item) -> str | None:
    """The id of the set in the places, if it is whole and holds the file as it is now."""
    entry, before, stem = item.entry, item.before, names.stem_for(item.entry.name)
    named = [spot for spot in item.spots if not names.is_temporary(spot.name)]
    if len(named) != job.code.shards:
        return None
    description = Description(entry.name, entry.size, entry.mode, entry.mtime_ns)
    sizes = plan_layout(job.code, entry.size, len(description.pack())).shard_sizes
    sources = list(open_sources(named))
    found = {(source.spot.name, source.size) for source in sources}
    if found != {(names.shard(stem, shard), size) for shard, size in enumerate(sizes)}:
        return None
    if before is not None and job.same_code and not (job.resuming or before.removed):
        return before.set_id if before._replace(set_id="") == entry else None
    sets = find_sets(sources)[0]
    if len(sets) != 1 or len(sets[0].shards) != job.code.shards:
        return None
    with closing(sets[0]) as there:
        same = (there.description, there.layout.code) == (description, job.code)
        return there.set_id.hex() if same else None


def _write_manifest(new: Manifest, old: Tree | None, top: Folder, code: Code) -> int:
    """Store the manifest unless it is there already, and return its time."""
    earlier = old and old.manifest_set
    then = (earlier and earlier.description.mtime_ns) or 0
    whole = earlier and len(earlier.shards) == len(top.spots(names.MANIFEST)) == code.shards
    if old and whole and new.same_as(old.manifest):
        return then
    # The newest manifest wins, even if the clock has been set back.
    now = max(time.time_ns(), then + 1)
    _store(new, top, code, now)
    return now


def _store(manifest: Manifest, top: Folder, code: Code, mtime_ns: int) -> None:
    """With one shard needed, any one place can say what the tree held."""
    manifest.file.seek(0)
    given = Input(
        manifest.file, Description("/" + names.MANIFEST, mtime_ns=mtime_ns), Access(0o600)
    )
    spots, copies = top.spots(names.MANIFEST), Code(1, code.shards - 1)
    write_set(given, top.places, names.MANIFEST, copies, spots, force=True, threads=1)


def _prune(manifest: Manifest, top: Folder, outcomes: Outcomes) -> Manifest:
    """Delete the shards of removed files. The manifest in the places already does without them."""
    kept, walker = Manifest(manifest.header), Walker(top)
    for entry in manifest.entries():
        if not entry.removed:
            kept.append(entry)
            continue
        try:
            folder = walker.at(entry.folder)
            folder.require_all()
            for spot in folder.spots(names.stem_for(entry.name)):
                _remove(spot)
            outcomes.counts["pruned"] += 1
        except StorageError as error:
            outcomes.fail(entry.path, error)
            kept.append(entry)
    return kept


def _remove(spot: Spot) -> None:
    with explained("remove", spot.label), suppress(FileNotFoundError):
        spot.place.remove(spot.name)
