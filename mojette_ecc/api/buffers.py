"""The library on buffers."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

from mojette_ecc import kernel
from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import UsageError
from mojette_ecc.format.description import FIXED_BYTES, Description
from mojette_ecc.format.planning import choose_layout, plan_layout
from mojette_ecc.format.small import recipe
from mojette_ecc.reports.sets import Report
from mojette_ecc.shards.decode import decode_to_buffer, restorable_size
from mojette_ecc.shards.encode import encode_buffer
from mojette_ecc.shards.pipeline import check_threads
from mojette_ecc.shards.select import only_set
from mojette_ecc.support.sources import Buffer, BufferSource, as_bytes, as_sources

_OVERLAP = "an output buffer overlaps another buffer of the same call"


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
    if type(data) is not bytes:
        data = as_bytes(data, "the data")
    # Each call here costs a small object several percent, so the usual cases make none.
    if threads is not None and (type(threads) is not int or threads < 1):
        check_threads(threads)
    encode_small, choices = _one_call(kernel.requested(), needed, spare, systematic)
    if (small := encode_small(data, choices, None, None)) is not None:
        return small
    plan = plan_layout(Code(needed, spare, systematic), len(data))
    shards = [kernel.active().allocate(size) for size in plan.shard_sizes]
    description = Description(size=len(data)).pack()
    encode_buffer(memoryview(data), plan, description, [out for _, out in shards], threads)
    return [shard if type(shard) is bytes else bytes(shard) for shard, _ in shards]


def decode(
    shards: Iterable[Buffer], *, ignore_checksums: bool = False, threads: int | None = None
) -> bytes:
    """Return the data from its shards, given in any order, or raise RestoreError."""
    check_threads(threads)
    if not ignore_checksums and (small := kernel.active().decode_small(shards)) is not None:
        return small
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
    spans = sorted(_span(each) for each in (view, *outs) if each)
    if any(start < end for (_, end), (start, _) in pairwise(spans)):
        raise UsageError(_OVERLAP)
    check_threads(threads)
    if kernel.active().encode_small(view, recipe(plan.layout), None, outs) is None:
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


@lru_cache(maxsize=128, typed=True)
def _one_call(
    kernel_name: str, needed: int, spare: int, systematic: bool
) -> tuple[Callable[..., list[Any] | None], bytes]:
    """Nothing here depends on the size, so a program needs one entry for each code it uses."""
    layout = choose_layout(Code(needed, spare, systematic), FIXED_BYTES)
    return kernel.load(kernel_name).encode_small, recipe(layout)


def _room(buffer: Buffer, size: int) -> memoryview:
    view = as_bytes(buffer, "an output buffer", writable=True)
    if len(view) < size:
        raise UsageError(f"an output buffer of {len(view)} bytes is too small for {size}")
    return view[:size]


def _span(view: memoryview) -> tuple[int, int]:
    start = kernel.active().address(view)
    return start, start + len(view)


def _refuse_overlap(out: memoryview, others: list[memoryview]) -> None:
    start, end = _span(out)
    if any(max(start, low) < min(end, high) for low, high in map(_span, others)):
        raise UsageError(_OVERLAP)
