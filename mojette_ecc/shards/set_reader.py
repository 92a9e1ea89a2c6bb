"""The one reader of a set: which stripes hold a range, and each of them restored."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from mojette_ecc.shards import pipeline
from mojette_ecc.shards.pipeline import Gate, Scratch
from mojette_ecc.shards.reader import Stripe, StripeReader
from mojette_ecc.shards.scan import Survey
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.support.sources import Lock, part_of


@dataclass
class _Slot:
    lock: Lock = field(default_factory=Lock)
    stripe: Stripe | None = None


class SetReader:
    """Threads may share one. It keeps the last `cached` stripes that were wanted in part."""

    def __init__(
        self, shard_set: ShardSet, *, checksums: bool = True, salvage: bool = False, cached: int = 2
    ) -> None:
        self.set, self._cached = shard_set, cached
        self._how = {"checksums": checksums, "salvage": salvage}
        self._slots: dict[int, _Slot] = {}
        self._lock = Lock()
        self._idle: tuple[list[Scratch], list[Scratch]] = [], []

    def stripes(self, start: int = 0, end: int | None = None) -> Sequence[int]:
        """The stripes that hold these bytes, less those of which nothing can be left."""
        reach, last = self.set.reach, self.set.furthest.number
        stop = reach if end is None else min(end, reach)
        first, final = (min(at // self.set.layout.stripe_bytes, last) for at in (start, stop - 1))
        numbers = range(first, final + 1) if start < stop else range(reach == 0)
        return numbers if self.set.plausible else [n for n in self.set.seen() if n in numbers]

    def stripe(self, number: int) -> Stripe:
        """One stripe. Its bytes last as long as it does, and then their memory is used again."""
        with self._lock:
            slot = self._slots[number] = self._slots.pop(number, _Slot())
            if len(self._slots) > self._cached:
                del self._slots[next(iter(self._slots))]
        with slot.lock:
            if slot.stripe is None:
                with self._lock:
                    blocks, plain = (idle.pop() if idle else Scratch() for idle in self._idle)
                reader = StripeReader(self.set, number, blocks)
                slot.stripe = reader.restore(plain.take("plain", reader.stripe.length), **self._how)
                self._idle[0].append(blocks)
                weakref.finalize(slot.stripe, self._idle[1].append, plain)
            return slot.stripe

    def expect(self, numbers: Sequence[int], members: Sequence[tuple[int, Survey]]) -> None:
        """Tell distant sources of a run of stripes, which they can then fetch in large pieces."""
        if len(numbers) <= 1:
            return
        for shard, member in members:
            if member.source.cost and not member.gone:
                start, end = (
                    self.set.layout.offset(n, shard) for n in (numbers[0], numbers[-1] + 1)
                )
                end = member.source.size if numbers[-1] == self.set.furthest.number else end
                member.source.expect(start, end - start)

    def retry(self) -> None:
        """Forget what failed because a source was out of reach, and ask that source again."""
        with self._lock:
            self._slots.clear()
        for holder in self.set.holders:
            holder.retry()

    def walk(
        self,
        visit: Callable[[StripeReader, Stripe, Gate], None],
        threads: int | None,
        start: int = 0,
        end: int | None = None,
        out: memoryview | None = None,
        *,
        every_copy: bool = False,
    ) -> None:
        """Restore the range's stripes side by side, into `out` if that is given, and visit each.

        `every_copy` says that the visits will read the blocks of all members.
        """
        numbers, layout = self.stripes(start, end), self.set.layout
        members = self.set.members if every_copy else self.set.cheapest()
        held = len(numbers) > 1 and numbers[0] in self._slots
        self.expect(numbers[held:], members)

        def job(turn: int, scratch: Scratch, gate: Gate) -> None:
            reader = StripeReader(self.set, numbers[turn], scratch)
            if reader.start < start or (end is not None and end < reader.end):
                stripe = self.stripe(numbers[turn])
            else:
                reader.expect(members if every_copy else ())
                room = None if out is None else part_of(out, reader.start, reader.end)
                stripe = reader.restore(room, **self._how)
            visit(reader, stripe, gate)

        # The stripe and its blocks; recovery takes a few times more, for a moment.
        memory = 3 * layout.stripe_bytes
        if every_copy:
            memory = layout.stripe_bytes + 2 * sum(layout.full_stripe(0).block_sizes)
        if threads is None and any(member.source.cost for _, member in members):
            # Two threads outrun any line, and more would only hold more memory.
            threads = min(2, pipeline.cores())
        pipeline.run(job, len(numbers), threads, memory if out is None else 1)
