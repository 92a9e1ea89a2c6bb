"""Encode a buffer into buffers, or a stream into streams."""

import os
from collections.abc import Sequence

import xxhash

from mojette_ecc import kernel
from mojette_ecc.codec.geometry import Code
from mojette_ecc.codec.symbols import digest_and_mask
from mojette_ecc.errors import StorageError, UsageError
from mojette_ecc.format.description import Description
from mojette_ecc.format.planning import SetPlan, choose_layout, longest_stripe, plan_layout
from mojette_ecc.format.record import make_record, parse_record
from mojette_ecc.format.small import recipe
from mojette_ecc.format.writer import make_set_id, write_blocks
from mojette_ecc.reports.sets import Progress, SetInfo
from mojette_ecc.shards import pipeline
from mojette_ecc.shards.cutter import WRITTEN, Cutter
from mojette_ecc.shards.pipeline import Gate, Scratch
from mojette_ecc.shards.report import describe
from mojette_ecc.support.arguments import check_callback
from mojette_ecc.support.sources import Readable, Writable, part_of, write_fully


def encode_buffer(
    data: memoryview,
    plan: SetPlan,
    description: bytes,
    outs: Sequence[memoryview],
    threads: int | None,
) -> None:
    """Fill each of `outs`, which have the plan's sizes, with its shard.

    The data is read twice. If another thread can change it, each stripe is coded from a copy,
    which must be what the first reading saw.
    """
    pipeline.check_threads(threads)
    constant = type(data.obj) is bytes
    active, layout = kernel.active(), plan.layout
    surveys: dict[int, tuple[bytes, int]] = {}

    def part(number: int) -> memoryview:
        start = number * layout.stripe_bytes
        return part_of(data, start, start + plan.stripe(number).length)

    def survey(number: int, scratch: Scratch, gate: Gate) -> None:
        surveys[number] = digest_and_mask(active, part(number))

    def write(turn: int, scratch: Scratch, gate: Gate) -> None:
        number = order[turn]
        stripe, (digest, mask) = plan.stripe(number), surveys[number]
        blocks = [
            part_of(out, start := layout.offset(number, shard), start + size)
            for shard, (out, size) in enumerate(zip(outs, stripe.block_sizes, strict=True))
        ]
        plain = part(number)
        if not constant:
            plain = scratch.take("plain", stripe.length)
            plain[:] = part(number)
            if digest_and_mask(active, plain) != (digest, mask):
                raise UsageError("the data changed while it was being encoded. Encode a copy of it")
        record = make_record(set_id, layout, number, stripe, mask, digest)
        write_blocks(active, record, plain, description, file_digest, blocks)

    pipeline.run(survey, plan.stripes, threads)
    file_digest = xxhash.xxh3_128_digest(b"".join([surveys[n][0] for n in range(plan.stripes)]))
    set_id = make_set_id(layout, description, file_digest + plan.mark)
    order = pipeline.far_apart(plan.stripes, threads)
    pipeline.run(write, plan.stripes, threads)


def encode_to_sinks(
    source: Readable,
    sinks: Sequence[Writable],
    code: Code,
    description: Description,
    *,
    stripe_size: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> SetInfo:
    """Read the source to its end. Each sink is only ever appended to.

    Every sector bears the set's id, so the id is needed before the content has been seen. An input
    of one stripe, or a short one that can be read twice, gets the digest of its content. Another
    gets a random id: a file can change with no trace in its size, times or inode.
    """
    pipeline.check_threads(threads)
    check_callback(progress, "progress")
    active = kernel.active()
    layout = choose_layout(code, len(description.pack()), stripe_size)
    cutter = Cutter(source, layout, description)
    labels = {n: (getattr(sink, "label", f"sinks[{n}]"),) for n, sink in enumerate(sinks)}
    if cutter.whole is not None:
        description = description._replace(size=len(cutter.whole))
        shards = active.encode_small(cutter.whole, recipe(layout), description.pack(), None)
        if shards is not None and (record := parse_record(shards[0])) is not None:
            for sink, shard in zip(sinks, shards, strict=True):
                write_fully(sink, shard)
            if progress is not None:
                progress(record.stripe.length, description.size)
            digest = xxhash.xxh3_128_digest(record.digest)
            return describe(record.set_id, layout, description, digest, 1, record.stripe, labels)
    foreseen = cutter.foresee_digest()
    if cutter.size is not None:
        description = description._replace(size=cutter.size)
    packed = description.pack()

    def plan_for(size: int) -> SetPlan:
        return plan_layout(code, size, len(packed), stripe_size)

    origin = os.urandom(16) if foreseen is None else foreseen + plan_for(cutter.size or 0).mark
    set_id = make_set_id(layout, packed, origin)
    digests = xxhash.xxh3_128()

    def job(number: int, scratch: Scratch, gate: Gate) -> bool:
        with gate("read"):
            data, last = cutter.next(scratch, gate)
        if data is None:
            return False
        digest, mask = digest_and_mask(active, data)
        done = number * layout.stripe_bytes + len(data)
        with gate("digest"):
            digests.update(digest)
            file_digest = digests.digest()
        if last and (description.size not in (None, done) or foreseen not in (None, file_digest)):
            raise StorageError(f"{cutter.label} changed while it was being read")
        stripe = plan_for(done).last if last else layout.full_stripe(number)
        blocks = [scratch.take(shard, size) for shard, size in enumerate(stripe.block_sizes)]
        record = make_record(set_id, layout, number, stripe, mask, digest)
        write_blocks(active, record, data, packed, file_digest, blocks)
        for shard, sink in enumerate(sinks):
            with gate(shard):
                write_fully(sink, blocks[shard])
        with gate(WRITTEN):
            if progress is not None:
                progress(done, description.size)
        return not last

    memory = longest_stripe(layout) * (code.needed + code.shards) // code.needed
    pipeline.run(job, None if cutter.whole is None else 1, threads, memory)
    plan = plan_for(cutter.total)
    return describe(set_id, layout, description, digests.digest(), plan.stripes, plan.last, labels)
