"""The library on buffers."""

from collections.abc import Iterable, Sequence

from mojette_ecc import kernel
from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import UsageError
from mojette_ecc.shards.choosing import only_set
from mojette_ecc.shards.decoding import decode_to_buffer, restorable_size
from mojette_ecc.shards.description import Description
from mojette_ecc.shards.encoding import encode_buffer
from mojette_ecc.shards.planning import plan_layout
from mojette_ecc.shards.report import Report
from mojette_ecc.shards.sources import Buffer, BufferSource, as_bytes, as_sources


def encode(
    data: Buffer,
    needed: int = 4,
    spare: int = 2,
    *,
    systematic: bool = False,
    threads: int | None = None,
) -> list[bytes]:
    """Return `needed + spare` shards, of which any `needed` restore the data.

    >>> shards = encode(b"hello", needed=4, spare=2)
    >>> decode(shards[2:])
    b'hello'
    """
    view = as_bytes(data, "the data")
    plan = plan_layout(Code(needed, spare, systematic), len(view))
    shards, views = zip(*map(kernel.active().allocate, plan.shard_sizes), strict=True)
    encode_buffer(view, plan, Description(size=len(view)).pack(), views, threads)
    return list(map(bytes, shards))


def decode(
    shards: Iterable[Buffer], *, ignore_checksums: bool = False, threads: int | None = None
) -> bytes:
    """Return the data from its shards, given in any order, or raise RestoreError."""
    shard_set = only_set(as_sources(shards))
    data, view = kernel.active().allocate(restorable_size(shard_set))
    decode_to_buffer(shard_set, view, checksums=not ignore_checksums, threads=threads)
    return bytes(data)


def shard_sizes(
    size: int, needed: int = 4, spare: int = 2, *, systematic: bool = False
) -> list[int]:
    """The length of each shard that `encode` makes from `size` bytes."""
    if size < 0:
        raise UsageError(f"a size cannot be negative: {size}")
    return list(plan_layout(Code(needed, spare, systematic), size).shard_sizes)


def encode_into(
    data: Buffer,
    buffers: Sequence[Buffer],
    needed: int = 4,
    spare: int = 2,
    *,
    systematic: bool = False,
    threads: int | None = None,
) -> list[memoryview]:
    """Write each shard at the start of its buffer, and return views of just the shards."""
    view = as_bytes(data, "the data")
    plan = plan_layout(Code(needed, spare, systematic), len(view))
    if len(buffers) != len(plan.shard_sizes):
        raise UsageError(f"{len(plan.shard_sizes)} shards need as many buffers, not {len(buffers)}")
    outs = [_room(buffer, size) for buffer, size in zip(buffers, plan.shard_sizes, strict=True)]
    for position, out in enumerate(outs):
        _refuse_overlap(out, [view, *outs[:position]])
    encode_buffer(view, plan, Description(size=len(view)).pack(), outs, threads)
    return outs


def decode_into(
    shards: Iterable[Buffer],
    buffer: Buffer,
    *,
    ignore_checksums: bool = False,
    threads: int | None = None,
) -> Report:
    """Write the data at the start of the buffer; `report.info.size` is its length.

    After an error the buffer's content means nothing.
    """
    sources = as_sources(shards)
    shard_set = only_set(sources)
    out = _room(buffer, restorable_size(shard_set))
    _refuse_overlap(out, [each.view for each in sources if isinstance(each, BufferSource)])
    tally = decode_to_buffer(shard_set, out, checksums=not ignore_checksums, threads=threads)
    return tally.report()


def _room(buffer: Buffer, size: int) -> memoryview:
    view = as_bytes(buffer, "an output buffer", writable=True)
    if len(view) < size:
        raise UsageError(f"an output buffer of {len(view)} bytes is too small for {size}")
    return view[:size]


def _refuse_overlap(out: memoryview, others: list[memoryview]) -> None:
    start = kernel.active().address(out)
    for other in others:
        other_start = kernel.active().address(other)
        if max(start, other_start) < min(start + len(out), other_start + len(other)):
            raise UsageError("an output buffer overlaps another buffer of the same call")
