"""Copy files out of old packs. Only a new manifest makes the copies in new packs count."""

import io
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import MojetteError, RestoreError, StorageError
from mojette_ecc.format.description import Description
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Holding
from mojette_ecc.repository.commit import Input, write_set
from mojette_ecc.repository.settle import keep
from mojette_ecc.repository.tree.manifest import Manifest
from mojette_ecc.repository.tree.packs import PACK_BYTES, PACK_FILES, PackBuilder, Packing
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.repository.versions import beyond_reach
from mojette_ecc.shards.decode import Reading, decode_to_sink
from mojette_ecc.shards.set_reader import SetReader
from mojette_ecc.support.printing import printable


class Home(NamedTuple):
    pack: str
    offset: int


Homes = dict[str, deque[Home | None]]
"""For an old pack, the new home of each file in the manifest's order, if it moved."""


def keep_packed(tree: Tree, entry: Entry, code: Code, outcomes: Outcomes) -> bool:
    """Give a version in a pack a kept set of its own. False if it cannot be restored."""
    content = io.BytesIO()
    try:
        with closing(tree.holding(entry).open()) as pack:
            decode_to_sink(pack, content, Reading(entry.offset, entry.offset + entry.size))
    except RestoreError:
        return False
    content.seek(0)
    tree = replace(tree.relisted(), making=True)
    trail = tree.trail()
    trail.make(entry.folder, lambda _: None)
    site = tree.spelling.site_to_write(trail.at(entry.folder), entry.name, new=False)
    description = Description(entry.name, entry.size, entry.mode, entry.mtime_ns)
    info, site = write_set(Input(content, description, code), site, None)
    if site.is_rehearsed:
        outcomes.notes.append(f"kept another version of {printable(entry.name)}")
        return True
    for each in site.survey().sets:
        if (each.set_id.hex(), each.description.name) == (info.set_id, entry.name):
            keep(site, each, outcomes)
    return True


def repack(tree: Tree, entries: Iterator[Entry], new: Manifest, outcomes: Outcomes) -> Homes:
    """A file that cannot be read stays where it is, for the day when more shards turn up.

    So do all that are left if a new pack cannot be written.
    """
    header, homes = new.header, Homes()
    code = Code(header["needed"], header["spare"], header["systematic"])
    # A place that has just been replaced does not have the folder yet.
    tree.top.make_child(names.PACKS, lambda: None)
    how = Packing(
        tree.packs.site(""), code, header.get("stripe_size"), header["generation"], header["time"]
    )
    builder = PackBuilder()
    waiting: list[tuple[str, list[int | None]]] = []

    def flush() -> None:
        stem, new.packs[stem] = builder.store(how, None)
        for source, offsets in waiting:
            homes[source] = deque(None if at is None else Home(stem, at) for at in offsets)

    try:
        for holding in tree.holdings(entries, outcomes):
            if not (contents := _contents(holding, outcomes)):
                continue
            too_large = builder.size + holding.size > PACK_BYTES
            if builder.files and (too_large or builder.files + len(contents) > PACK_FILES):
                flush()
                builder, waiting = PackBuilder(), []
            files = sorted(holding.files, key=lambda entry: entry.order)
            offsets = [builder.add(e, contents[e]) if e in contents else None for e in files]
            waiting.append((holding.site.stem, offsets))
        if builder.files:
            flush()
    except StorageError as error:
        outcomes.fail(names.PACKS, error)
    return homes


def _contents(holding: Holding, outcomes: Outcomes) -> dict[Entry, bytes]:
    found: dict[Entry, bytes] = {}
    if holding.site.is_rehearsed and not holding.site.named:
        # This dry run has only pretended to write it.
        return found
    failure: MojetteError = RestoreError()
    try:
        with closing(holding.open()) as pack:
            reader = SetReader(pack)
            for entry in holding.files:
                sink, end = io.BytesIO(), entry.offset + entry.size
                try:
                    decode_to_sink(reader, sink, Reading(entry.offset, end, threads=1))
                    found[entry] = sink.getvalue()
                except RestoreError as error:
                    failure = error
    except MojetteError as error:
        failure = error
    if isinstance(failure, RestoreError):
        cure = "If the source has it, encode --check stores it anew."
        failure = RestoreError(f"cannot be restored from pack {holding.site.stem}. {cure}")
    named = {each.path for each in outcomes.failures}
    for entry in holding.files:
        if entry in found or entry.path in named:
            continue
        if entry.removed:
            outcomes.notes.append(beyond_reach(entry.path))
        else:
            replace(holding, files=[entry]).fail(outcomes, failure)
    return found
