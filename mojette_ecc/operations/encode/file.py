"""Encode one input into places."""

import os
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

from mojette_ecc.backends import local
from mojette_ecc.backends.urls import Address, Addresses, closing_places
from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import MojetteError, StorageError, UsageError
from mojette_ecc.format.description import Description
from mojette_ecc.gate.drafts import already_exists, locked
from mojette_ecc.operations.encode.sources import describe_file, open_input
from mojette_ecc.operations.options import Encoding, Work
from mojette_ecc.reports.sets import Progress, SetInfo
from mojette_ecc.repository import names
from mojette_ecc.repository.base import entry_for
from mojette_ecc.repository.commit import Input, Staged, settle
from mojette_ecc.repository.listing import Folder, Site, list_folder, spots_of, standing_of
from mojette_ecc.repository.loose import LooseSet
from mojette_ecc.repository.placement import deal
from mojette_ecc.repository.places import output_places, prepare, record_mounts
from mojette_ecc.repository.versions import (
    as_successor,
    fingerprint,
    matches,
    rotten,
    worth_keeping,
)
from mojette_ecc.shards.select import State, current, succession_of
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Readable, binary


def encode_file(
    source: Address | Readable,
    places: Addresses | None = None,
    needed: int = 4,
    spare: int = 2,
    *,
    systematic: bool = False,
    name: str | None = None,
    force: bool = False,
    check: bool = False,
    stripe_size: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> SetInfo:
    """Encode a file or a binary stream into NAME.00.mjt and so on, beside it or in places.

    With `check`, a set that is there already is compared with the file, and mended.
    """
    how = Encoding(Code(needed, spare, systematic), force, check, stripe_size)
    return encode_input(source, places, name, how, Work(threads, progress))[0]


def encode_input(
    source: Address | Readable,
    places: Addresses | None,
    name: str | None,
    how: Encoding,
    work: Work,
) -> tuple[SetInfo, list[str]]:
    """The set, and remarks for people."""
    with ExitStack() as stack:
        if isinstance(source, str | bytes | os.PathLike):
            path = os.fsdecode(source)
            name = os.path.basename(path) if name is None else name
            given = describe_file(stack.enter_context(open_input(path)), name, how)
            beside = os.path.dirname(path) or "."
        else:
            name, beside = "stdin" if name is None else name, "."
            given = Input(binary(source), Description(name), how.code, stripe_size=how.stripe_size)
        if not names.is_safe(name):
            raise UsageError(f"{printable(name)!r} cannot be the name of a file")
        given.description.pack()
        targets = [local.LocalPlace(beside)] if places is None else output_places(places, how.code)
        top = prepare(stack.enter_context(closing_places(list(targets))))
        return _encode(given, top, how, work)


def _encode(given: Input, top: Folder, how: Encoding, work: Work) -> tuple[SetInfo, list[str]]:
    new = given.description
    site = top.site(names.stem_for(new.name))
    found = site.survey().sets if site.spots else []
    versions = current(found, standing_of)
    ours = [each for each in versions if each.description.name == new.name]
    old = max(ours, key=lambda each: succession_of(each).rank, default=None)
    in_the_way = [spot for spot in site.named if _stem(spot.name) == site.stem]
    in_the_way += spots_of(old) if old else []
    unchanged = (
        old is not None
        and new.mtime_ns is not None
        and (old.size, old.description.mtime_ns) == (new.size, new.mtime_ns)
    )
    resumed = unchanged and old is not None and _was_interrupted(site, old, given)
    if in_the_way and not (how.force or resumed or (how.check and unchanged)):
        raise already_exists(in_the_way[0].label)
    for shard, place in enumerate(deal(how.code, site.places)):
        if names.shard(site.stem, shard) in top.subfolders[place]:
            label = printable(place.label_of(names.shard(site.stem, shard)))
            raise UsageError(f"{label} already exists, and is a folder")
    record_mounts(top)
    used = {spot.place for spot in top.all_spots()}
    empty = [place for place in top.places if place not in used and old and not old.whole]
    notes = [printable(f"{place.label} was empty, and is now filled") for place in empty]

    for each in found if empty or how.check else ():
        # Kept versions have no source, and would fade as disks are replaced.
        if each.enough and set(standing_of(each).states) == {State.KEPT}:
            _heal(site, each, work, kept=True)

    same_bytes = False
    if old is not None:
        with closing(old):
            known = fingerprint(old.info()) if unchanged else ""
        if known and how.check:
            local.drop_cache(given.stream.fileno())
        same_bytes = bool(known) and matches(given.stream, known)
        if how.check and not how.force:
            healed = _heal(site, old, work)
            if healed is not None and same_bytes:
                return healed, notes
        if known and not same_bytes and not how.force:
            raise rotten(new.name)
        successor = as_successor(new, how.code, old, len(site.places), same_bytes=same_bytes)
        given = replace(given, description=successor)

    def fate(other: ShardSet) -> bool | None:
        if other.description.name != new.name:
            return None
        if same_bytes and old and other.set_id == old.set_id and not top.holds_tree:
            return False
        # Here it may be a file of the tree, which its manifest still names.
        return top.holds_tree or worth_keeping(other, info)

    with Staged(given, site, pending=bool(site.named)) as staged:
        info = staged.write(work.threads, work.progress)
        if not site.named and (not how.force or any(place.remote for place in site.places)):
            staged.publish(replace=how.force)
            return info, notes
        with locked(site.places):
            site = list_folder(site.places).site(site.stem)
            taken = bool(site.named)
            site = site.after((), staged.publish(replace=True, pending=taken))
            if taken:
                settled = settle(site, bytes.fromhex(info.set_id), fate)
                if not settled.done:
                    raise StorageError("the new shards do not read back, so the old ones stay")
                notes += settled.notes
    homes = enumerate(deal(how.code, site.places))
    shards = {n: (place.label_of(names.shard(site.stem, n)),) for n, place in homes}
    return replace(info, shards=shards), notes


def _heal(site: Site, old: ShardSet, work: Work, *, kept: bool = False) -> SetInfo | None:
    """Mend the set from its own shards. None if that cannot be done."""
    from mojette_ecc.repository.rebuild import Mending, repair_set

    holding = LooseSet(site, [entry_for((), old, kept=kept)], old, site.roots)
    with suppress(MojetteError), closing(old):
        report, errors = repair_set(holding, old, Mending(work.threads, work.progress, even=True))
        for each in list_folder(site.places).site(site.stem).survey().sets:
            if each.set_id == old.set_id and report.status != "lost" and not errors:
                with closing(each):
                    return each.info()
    return None


def _was_interrupted(site: Site, old: ShardSet, given: Input) -> bool:
    """Whether a run on this very input may have left these files, killed while naming them."""
    traces = any(names.is_temporary(spot.name) for spot in site.spots) or (
        not old.whole and all(place.atomic for place in site.places)
    )
    alike = (old.description.mode, old.layout.code) == (given.description.mode, given.code)
    return traces and alike and len(old.members) == len(site.named)


def _stem(name: str) -> str | None:
    parsed = names.parse(name)
    return parsed and parsed.stem
