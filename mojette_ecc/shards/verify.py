"""Verify and rebuild in one pass: restore each stripe, encode it again, compare, and write."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from mojette_ecc import kernel
from mojette_ecc.errors import RestoreError
from mojette_ecc.format.record import parse_record
from mojette_ecc.format.writer import write_blocks
from mojette_ecc.kernel.interface import SECTOR, Bytes
from mojette_ecc.reports.sets import Damage, Progress, Report
from mojette_ecc.shards.pipeline import Gate, Scratch
from mojette_ecc.shards.reader import Stripe, StripeReader
from mojette_ecc.shards.scan import Survey
from mojette_ecc.shards.set_reader import SetReader
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.shards.tally import Tally, refusal, require_reach
from mojette_ecc.support.arguments import check_callback
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Writable, write_fully

SinkFor: TypeAlias = Callable[[int, Survey | None], Writable | None]
"""Given a shard and its flawed copy, or None if it is missing: where to write it, if anywhere."""


@dataclass(frozen=True)
class Verification:
    report: Report
    flawed: list[tuple[int, Survey]]
    """The copies that differ in any byte from what they should be."""
    unreached: list[tuple[int, Survey]] = field(default_factory=list)
    """The copies that could not be read to the end. Nothing is known against them."""

    @property
    def to_rebuild(self) -> list[int]:
        return sorted({*self.report.info.missing, *(shard for shard, _ in self.flawed)})


def verify_set(
    shard_set: ShardSet,
    *,
    threads: int | None = None,
    progress: Progress | None = None,
    sink_for: SinkFor | None = None,
    only: Collection[int] | None = None,
    stripes: range | None = None,
) -> Verification:
    """Compare every byte of every copy with what it should be.

    Each sink gets its whole shard, byte for byte as it was first written. It is asked for once, and
    never after the set has turned out lost; discard what it got if that happens later. With `only`,
    nothing is compared: those shards are taken as missing, and any `needed` are read. With
    `stripes`, only those are read, and no sink is filled.
    """
    check_callback(progress, "progress")
    if shard_set.stranded:
        raise refusal(shard_set)
    walk = _Pass(shard_set, sink_for if stripes is None else None, only, progress)
    tally, members = walk.tally, walk.members
    start, end = 0, None
    if stripes is not None:
        start = tally.position = stripes.start * shard_set.layout.stripe_bytes
        if stripes.stop < shard_set.stripes:
            end = stripes.stop * shard_set.layout.stripe_bytes
    for _, member in members:
        # A remote source caches only what this run has just fetched.
        if not member.source.cost:
            member.source.forget()
    try:
        if stripes is None or stripes:
            SetReader(shard_set).walk(walk.visit, threads, start, end, every_copy=only is None)
            tally.lose(shard_set.size if end is None else end)
    except RestoreError as error:
        tally.lost = [(0, shard_set.size)]
        shard_set.notes.append(str(error))
    if tally.lost:
        require_reach(shard_set)
    return Verification(
        tally.report(margin=walk.margin if only is None else None, odd_sizes=tuple(walk.odd_sizes)),
        [(shard, member) for shard, member in members if member in walk.flawed],
        [(shard, member) for shard, member in members if member.unreached],
    )


class _Pass:
    """Visits the stripes of a set: compares each copy with the right block, and fills the sinks."""

    def __init__(
        self,
        shard_set: ShardSet,
        sink_for: SinkFor | None,
        only: Collection[int] | None,
        progress: Progress | None,
    ) -> None:
        layout, last = shard_set.layout, shard_set.furthest
        self._set, self._progress = shard_set, progress
        self._description, self._digest = shard_set.packed_description, shard_set.digest
        self._sink_for = sink_for if last.last else None
        self._sinks: dict[tuple[int, Survey | None], Writable | None] = {}
        self._heads: list[bytes] = []
        self.tally, self.margin = Tally(shard_set), len(shard_set.shards) - layout.code.needed
        self.members = shard_set.members if only is None else []
        absent = set(range(layout.code.shards)) - shard_set.shards if only is None else only
        self._missing = sorted(absent) if sink_for else []
        self.flawed: set[Survey] = set()
        self.odd_sizes: list[str] = []
        if not last.last:
            return
        for shard, member in self.members:
            surplus = member.source.size - layout.shard_size(last.number, last.stripe, shard)
            if surplus and not member.unreached:
                self.flawed.add(member)
                self.odd_sizes.append(
                    f"{printable(member.source.label)} is {abs(surplus)} bytes too "
                    + ("long" if surplus > 0 else "short")
                )

    def visit(self, reader: StripeReader, stripe: Stripe, gate: Gate) -> None:
        if self.members:
            stripe.damage = []
        with gate("tally"):
            self.tally.add(stripe, reader.end)
            digest = self._digest or self.tally.digest
            if self._progress is not None:
                self._progress(reader.end, self._set.size)
        shards = sorted({*self._missing, *(shard for shard, _ in self.members)})
        right = self._encode(reader, stripe, shards, digest)
        counts = [
            _wrong_sectors(reader, stripe, shard, reader.block(shard, member), right.get(shard))
            for shard, member in self.members
        ]
        with gate("compare"):
            self._count(stripe, counts)
            if self._sink_for is not None and stripe.record is not None and not self.tally.lost:
                self._write(self._sink_for, right)
                self._heads.append(stripe.record.head)

    def _encode(
        self, reader: StripeReader, stripe: Stripe, shards: Sequence[int], digest: bytes
    ) -> dict[int, memoryview]:
        """The right blocks of these shards, or none if the stripe is lost."""
        if stripe.data is None or stripe.record is None or not shards:
            return {}
        blocks = [reader.scratch.take(("right", s), reader.stripe.block_sizes[s]) for s in shards]
        write_blocks(
            kernel.active(), stripe.record, stripe.data, self._description, digest, blocks, shards
        )
        return dict(zip(shards, blocks, strict=True))

    def _count(self, stripe: Stripe, counts: list[int]) -> None:
        intact = set()
        for (shard, member), count in zip(self.members, counts, strict=True):
            if not count:
                intact.add(shard)
            elif not member.unreached:
                self.flawed.add(member)
                self.tally.damage.append(Damage(shard, stripe.number, count, member.source.label))
                if stripe.data is not None:
                    self.tally.mended[stripe.number] = stripe.method
        self.margin = min(self.margin, len(intact) - self._set.layout.code.needed)

    def _write(self, sink_for: SinkFor, right: dict[int, memoryview]) -> None:
        flawed = [(shard, member) for shard, member in self.members if member in self.flawed]
        for shard, member in [*((shard, None) for shard in self._missing), *flawed]:
            if (shard, member) not in self._sinks:
                sink = self._sinks[shard, member] = sink_for(shard, member)
                if sink is not None and member is not None:
                    self._catch_up(shard, member, sink)
            if (sink := self._sinks[shard, member]) is not None:
                write_fully(sink, right[shard])

    def _catch_up(self, shard: int, member: Survey, sink: Writable) -> None:
        """Write the stripes before the copy's first flaw. They were right in it a moment ago."""
        scratch = Scratch()
        SetReader(self._set).expect(range(len(self._heads)), [(shard, member)])
        for number, head in enumerate(self._heads):
            reader = StripeReader(self._set, number, scratch)
            block = reader.block(shard, member)
            if reader.failing_sectors(parse_record(head), shard, block):
                stripe = reader.restore()
                if stripe.data is None:
                    raise refusal(self._set, stripe)
                block = self._encode(reader, stripe, [shard], b"")[shard]
            write_fully(sink, block)


def _wrong_sectors(
    reader: StripeReader, stripe: Stripe, shard: int, block: Bytes, right: memoryview | None
) -> int:
    if right is None:
        return reader.failing_sectors(stripe.record, shard, block)
    # Comparing views goes byte by byte; startswith is a memcmp.
    owner = right.obj
    assert isinstance(owner, bytes | bytearray)
    if len(block) == len(right) and owner.startswith(block):
        return 0
    return sum(
        bytes(block[start : start + SECTOR]) != bytes(right[start : start + SECTOR])
        for start in range(0, len(right), SECTOR)
    )
