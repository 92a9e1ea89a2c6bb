"""The library on buffers.

Each call first offers its work to the kernel, which does a healthy input of one stripe in one step.
Whatever that declines, bad arguments included, takes the general path.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

from mojette_ecc import kernel
from mojette_ecc.api.facts import report_from
from mojette_ecc.api.given import given_set, shard_numbers
from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import RestoreError, UsageError
from mojette_ecc.format.description import FIXED_BYTES, Description
from mojette_ecc.format.planning import choose_layout, plan_layout
from mojette_ecc.format.small import recipe
from mojette_ecc.reports.sets import Report
from mojette_ecc.shards.decode import decode_to_buffer, restorable_size
from mojette_ecc.shards.encode import encode_buffer
from mojette_ecc.shards.pipeline import check_threads
from mojette_ecc.shards.select import title
from mojette_ecc.shards.tally import refusal
from mojette_ecc.shards.verify import verify_set
from mojette_ecc.support.arguments import Buffer, as_bytes, as_list, whole_number
from mojette_ecc.support.sources import BufferSink, BufferSource, as_sources

_OVERLAP = "an output buffer overlaps another buffer of the same call"


def encode(
    data: Buffer,
    needed: int = 4,
    spare: int = 2,
    *,
    systematic: bool = False,
    stripe_size: int | None = None,
    threads: int | None = None,
) -> list[bytes]:
    """Return `needed + spare` shards, of which any `needed` restore the data.

    >>> shards = encode(b"hello", needed=4, spare=2)
    >>> decode(shards[2:])
    b'hello'
    """
    # Each call here costs a small object several percent, so the usual cases make none.
    if threads is not None and (type(threads) is not int or threads < 1):
        check_threads(threads)
    try:
        one_call, choices = _encoder(kernel.requested(), needed, spare, systematic, stripe_size)
    except TypeError:
        pass  # An argument that cannot be hashed. The general path says which.
    else:
        if (small := one_call(data, choices, None, None)) is not None:
            return small
    view = as_bytes(data, "the data")
    plan = plan_layout(Code(needed, spare, systematic), len(view), stripe_size=stripe_size)
    shards = [kernel.active().allocate(size) for size in plan.shard_sizes]
    description = Description(size=len(view)).pack()
    encode_buffer(view, plan, description, [out for _, out in shards], threads)
    return [bytes(shard) for shard, _ in shards]


def decode(
    shards: Iterable[Buffer], *, ignore_checksums: bool = False, threads: int | None = None
) -> bytes:
    """Return the data from its shards, given in any order, or raise RestoreError."""
    check_threads(threads)
    if not ignore_checksums and (small := kernel.active().decode_small(shards)) is not None:
        return small
    shard_set = given_set(as_sources(shards))
    data, view = kernel.active().allocate(restorable_size(shard_set))
    decode_to_buffer(shard_set, view, checksums=not ignore_checksums, threads=threads)
    return bytes(data)


def rebuild(
    shards: Iterable[Buffer], numbers: Iterable[int], *, threads: int | None = None
) -> list[bytes]:
    """Return the shards with these numbers, in that order, byte for byte as they were written.

    Any `needed` of the set's shards will do.

    >>> shards = encode(b"hello", needed=4, spare=2)
    >>> rebuild(shards[2:], [1, 0]) == [shards[1], shards[0]]
    True
    """
    check_threads(threads)
    if (small := kernel.active().rebuild_small(shards, numbers)) is not None:
        return small
    listed = as_list(numbers, "shard numbers")
    shard_set = given_set(as_sources(shards))
    layout, last = shard_set.layout, shard_set.furthest
    wanted = shard_numbers(listed, layout.code.shards, "numbers")
    if not wanted:
        return []
    restorable_size(shard_set)
    made = {
        number: kernel.active().allocate(layout.shard_size(last.number, last.stripe, number))
        for number in set(wanted)
    }
    verdict = verify_set(
        shard_set, threads=threads, only=made, sink_for=lambda n, _: BufferSink(made[n][1])
    )
    if verdict.report.status == "lost":
        raise refusal(shard_set)
    if not any(shard_set.packed_description):
        raise RestoreError(
            f"{title(shard_set)}: cannot rebuild byte for byte: the description is damaged in "
            "every shard. The data is whole: decode it, and encode it again."
        )
    return [bytes(made[number][0]) for number in wanted]


def shard_sizes(
    size: int,
    needed: int = 4,
    spare: int = 2,
    *,
    systematic: bool = False,
    stripe_size: int | None = None,
) -> list[int]:
    """The length of each shard that `encode` makes from `size` bytes."""
    if (size := whole_number(size, "a size")) < 0:
        raise UsageError(f"a size cannot be negative: {size}")
    plan = plan_layout(Code(needed, spare, systematic), size, stripe_size=stripe_size)
    return list(plan.shard_sizes)


def encode_into(
    data: Buffer,
    buffers: Sequence[Buffer],
    needed: int = 4,
    spare: int = 2,
    *,
    systematic: bool = False,
    stripe_size: int | None = None,
    threads: int | None = None,
) -> list[memoryview]:
    """Write each shard at the start of its buffer, and return views of just the shards."""
    check_threads(threads)
    try:
        one_call, choices = _encoder(kernel.requested(), needed, spare, systematic, stripe_size)
    except TypeError:
        pass  # As in `encode`.
    else:
        if buffers is not None and (small := one_call(data, choices, None, buffers)) is not None:
            return small
    view, buffers = as_bytes(data, "the data"), as_list(buffers, "buffers")
    plan = plan_layout(Code(needed, spare, systematic), len(view), stripe_size=stripe_size)
    if len(buffers) != len(plan.shard_sizes):
        raise UsageError(f"{len(plan.shard_sizes)} shards need as many buffers, not {len(buffers)}")
    outs = [_room(buffer, size) for buffer, size in zip(buffers, plan.shard_sizes, strict=True)]
    spans = sorted(_span(each) for each in (view, *outs) if each)
    if any(start < end for (_, end), (start, _) in pairwise(spans)):
        raise UsageError(_OVERLAP)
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

    After a RestoreError the buffer's content means nothing.
    """
    check_threads(threads)
    if not ignore_checksums and (facts := kernel.active().decode_small_into(shards, buffer)):
        return report_from(facts)
    room, sources = as_bytes(buffer, "an output buffer", writable=True), as_sources(shards)
    shard_set = given_set(sources)
    out = _room(room, restorable_size(shard_set))
    _refuse_overlap(out, [each.view for each in sources if isinstance(each, BufferSource)])
    tally = decode_to_buffer(shard_set, out, checksums=not ignore_checksums, threads=threads)
    return tally.report()


@lru_cache(maxsize=128, typed=True)
def _encoder(
    kernel_name: str, needed: int, spare: int, systematic: bool, stripe_size: int | None
) -> tuple[Callable[..., list[Any] | None], bytes]:
    """Nothing here depends on the size, so a program needs one entry for each code it uses."""
    layout = choose_layout(Code(needed, spare, systematic), FIXED_BYTES, stripe_size)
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
