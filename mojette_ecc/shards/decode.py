"""Decode a set, or a range of it, into a buffer or a stream."""

from dataclasses import dataclass
from operator import index

from mojette_ecc.errors import UsageError
from mojette_ecc.reports.sets import Progress
from mojette_ecc.shards.pipeline import Gate, check_threads
from mojette_ecc.shards.reader import Stripe, StripeReader
from mojette_ecc.shards.set_reader import SetReader
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.shards.tally import Tally, refusal, require_reach
from mojette_ecc.support.arguments import check_callback, shown
from mojette_ecc.support.sources import Writable, write_fully


@dataclass(frozen=True)
class Reading:
    """Which bytes of a set to read, and how."""

    start: int = 0
    end: int | None = None
    salvage: bool = False
    checksums: bool = True
    threads: int | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        check_threads(self.threads)
        check_callback(self.progress, "progress")
        try:
            start, end = index(self.start), None if self.end is None else index(self.end)
        except TypeError:
            start, end = -1, None
        if start < 0 or (end is not None and end < start):
            until = "" if self.end is None else shown(self.end)
            raise UsageError(f"{shown(self.start)}:{until} is not a range of bytes")
        # NumPy's integers would overflow in silence.
        object.__setattr__(self, "start", start)
        object.__setattr__(self, "end", end)


def restorable_size(shard_set: ShardSet) -> int:
    """The set's size, after checking that the shards could hold so much."""
    if not (shard_set.furthest.last and shard_set.plausible):
        raise refusal(shard_set)
    return shard_set.reach


def decode_to_buffer(
    shard_set: ShardSet, out: memoryview, *, checksums: bool, threads: int | None
) -> Tally:
    """`out` has the set's restorable size."""
    return _decode(shard_set, None, Reading(checksums=checksums, threads=threads), out)


def decode_to_sink(
    source: ShardSet | SetReader, sink: Writable, reading: Reading | None = None
) -> Tally:
    """Write a range of a set. No stripe is written before it matches its digest.

    Ranges that go through one SetReader share its cache, and are salvaged and checked as it says.
    """
    return _decode(source, sink, reading or Reading())


def _decode(
    source: ShardSet | SetReader,
    sink: Writable | None,
    reading: Reading,
    out: memoryview | None = None,
) -> Tally:
    if isinstance(source, ShardSet):
        source = SetReader(source, checksums=reading.checksums, salvage=reading.salvage)
    shard_set, start, end = source.set, reading.start, reading.end
    if (size := shard_set.size) is not None:
        if start > size:
            raise UsageError(f"the range starts at byte {start}, past the end ({size} bytes)")
        end = size if end is None else min(end, size)
    stop = shard_set.reach if end is None else min(end, shard_set.reach)
    if shard_set.stranded or (end != stop and not reading.salvage):
        raise refusal(shard_set)
    tally = Tally(shard_set, start)

    def skip_to(position: int | None) -> None:
        gap = (position or 0) - tally.position
        if gap > 0 and not reading.salvage:
            raise refusal(shard_set)
        if gap > 0 or position is None:
            require_reach(shard_set)
        while sink is not None and gap > 0:
            write_fully(sink, bytes(min(1 << 20, gap)))
            gap -= 1 << 20
        tally.lose(position)

    def write(reader: StripeReader, stripe: Stripe, gate: Gate) -> None:
        low, high = max(start, reader.start), min(stop, reader.end)
        with gate("write"):
            if stripe.data is None and not reading.salvage:
                raise refusal(shard_set, stripe)
            for at, run in stripe.saved:
                if sink is not None and (part := run[max(0, low - at) : max(0, high - at)]):
                    require_reach(shard_set)
                    skip_to(max(low, at))
                    write_fully(sink, part)
                    tally.salvage(max(low, at) + len(part))
            skip_to(high if stripe.data is None else low)
            tally.add(stripe, high)
            if sink is not None and stripe.data is not None:
                write_fully(sink, stripe.data[low - stripe.start : high - stripe.start])
            if reading.progress is not None:
                reading.progress(high - start, stop - start)

    source.walk(write, reading.threads, start, stop, out)
    skip_to(end)
    return tally
