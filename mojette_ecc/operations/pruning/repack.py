"""Copy files from old packs into new ones. Only a new manifest makes the copies count."""

import io
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import MojetteError, RestoreError
from mojette_ecc.operations.options import Work
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository.base import Entry, Holding
from mojette_ecc.repository.tree.manifest import Manifest
from mojette_ecc.repository.tree.packs import PACK_BYTES, PACK_FILES, PackBuilder, Packing
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.repository.versions import beyond_reach
from mojette_ecc.shards.decode import Reading, decode_to_sink
from mojette_ecc.shards.set_reader import SetReader

Homes = dict[str, deque[tuple[str, int] | None]]
"""For an old pack, the new pack and offset of each file in the manifest's order, if it moved."""


def repack(
    tree: Tree, entries: Iterator[Entry], new: Manifest, outcomes: Outcomes, work: Work
) -> Homes:
    """A file that cannot be read stays where it is, for the day when more shards turn up."""
    header, homes = new.header, Homes()
    code = Code(header["needed"], header["spare"], header["systematic"])
    how = Packing(
        tree.packs.site(""), code, header.get("stripe_size"), header["generation"], header["time"]
    )
    builder = PackBuilder()
    waiting: list[tuple[str, list[int | None]]] = []

    def flush() -> None:
        stem, new.packs[stem] = builder.store(how, work.threads)
        for source, offsets in waiting:
            homes[source] = deque(None if at is None else (stem, at) for at in offsets)

    for holding in tree.holdings(entries, outcomes):
        if not (contents := _contents(holding, outcomes)):
            continue
        if builder.files and (
            builder.size + holding.size > PACK_BYTES or builder.files + len(contents) > PACK_FILES
        ):
            flush()
            builder, waiting = PackBuilder(), []
        files = sorted(holding.files, key=lambda entry: entry.order)
        offsets = [builder.add(e, contents[e]) if e in contents else None for e in files]
        waiting.append((holding.site.stem, offsets))
    if builder.files:
        flush()
    return homes


def _contents(holding: Holding, outcomes: Outcomes) -> dict[Entry, bytes]:
    found: dict[Entry, bytes] = {}
    failure: MojetteError | None = None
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
    named = {each.path for each in outcomes.failures}
    for entry in (each for each in holding.files if each not in found and each.path not in named):
        if entry.removed:
            outcomes.notes.append(beyond_reach(entry.path))
        elif isinstance(failure, RestoreError):
            cure = "If the source has it, encode --check stores it anew."
            lost = f"cannot be restored from pack {holding.site.stem}. {cure}"
            replace(holding, files=[entry]).fail(outcomes, RestoreError(lost))
        elif failure is not None:
            replace(holding, files=[entry]).fail(outcomes, failure)
    return found
