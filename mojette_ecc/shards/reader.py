"""Restore one stripe of a set, reading no more than it takes."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import xxhash

from mojette_ecc import kernel
from mojette_ecc.codec.geometry import peeling_order
from mojette_ecc.format.record import VERSION_AT, Record, parse_record
from mojette_ecc.kernel.interface import HEAD, SECTOR, TAG, Bytes, Kernel
from mojette_ecc.reports.sets import Damage
from mojette_ecc.shards.pipeline import Scratch
from mojette_ecc.shards.scan import Survey
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.shards.tiny import unspliced


@dataclass
class Stripe:
    """The outcome. Its buffers belong to the scratch space, and last until that is used again."""

    number: int
    start: int
    record: Record | None = None
    data: memoryview | None = None
    """None if the stripe cannot be restored. Otherwise it has matched its digest."""
    method: str = ""
    corrected: int = 0
    damage: list[Damage] = field(default_factory=list)
    saved: list[tuple[int, memoryview]] = field(default_factory=list)
    """If a lost stripe is salvaged: each run that sound sectors determine, by its first byte."""


def peel_blocks(active: Kernel, record: Record, blocks: dict[int, Bytes], out: memoryview) -> bool:
    """Restore a stripe from `needed` whole blocks, if every checksum and the digest hold."""
    geometry = record.stripe.geometry
    order, turns = peeling_order(geometry.code, tuple(blocks))
    return (
        active.peel(
            out,
            geometry.shape(record.mask),
            tuple([geometry.tracks[shard] for shard in order]),
            turns,
            tuple([blocks[shard] for shard in order]),
            record.head,
            record.stripe.lead_size,
        )
        and xxhash.xxh3_128_digest(out) == record.digest
    )


class StripeReader:
    """Reads one stripe's blocks as they are asked for, each once."""

    def __init__(self, shard_set: ShardSet, number: int, scratch: Scratch) -> None:
        self._set, self._number, self.scratch = shard_set, number, scratch
        self._kernel = kernel.active()
        furthest = shard_set.furthest
        self._record = furthest if number == furthest.number else None
        self.stripe = furthest.stripe if self._record else shard_set.layout.full_stripe(number)
        self.start = number * shard_set.layout.stripe_bytes
        self.end = self.start + self.stripe.length
        self._blocks: dict[Survey, Bytes] = {}

    def block(self, shard: int, member: Survey) -> Bytes:
        """What lies where this stripe should be in one copy of a shard."""
        block = self._blocks.get(member)
        if block is None:
            size = self.stripe.block_sizes[shard]
            room = None if member.source.in_memory else self.scratch.take(member, size)
            offset = self._set.layout.offset(self._number, shard)
            block = self._blocks[member] = member.read(offset, size, room)
        return block

    def expect(self, members: Iterable[tuple[int, Survey]]) -> None:
        """Ask for these blocks together, where they are far away."""
        for shard, member in members:
            if member.source.cost and not member.gone and member not in self._blocks:
                offset = self._set.layout.offset(self._number, shard)
                member.source.expect(offset, self.stripe.block_sizes[shard])

    def restore(
        self, out: memoryview | None = None, *, checksums: bool = True, salvage: bool = False
    ) -> Stripe:
        """Put the stripe's bytes in `out`, or in scratch space."""
        self.expect(self._set.cheapest() if checksums else self._set.members)
        record = self._record or self._find_record(self._tags())
        if record is None and self._set.call_reserves:
            self._set.call_reserves()
            record = self._find_record(self._tags())
        result = Stripe(self._number, self.start, record)
        if record is None:
            return result
        if out is None:
            out = self.scratch.take("plain", self.stripe.length)
        intact = checksums and self._peel_intact(record, out, result)
        if not intact and (voted := self._vote()) is not None and voted.head != record.head:
            record, result = voted, Stripe(self._number, self.start, voted)
            intact = checksums and self._peel_intact(record, out, result)
        if intact:
            result.data = out
        elif not self._set.stranded:
            self._mend(record, out, result, checksums, salvage)
        return result

    def failing_sectors(self, record: Record | None, shard: int, block: Bytes) -> int:
        if len(block) < self.stripe.block_sizes[shard]:
            block = block[: len(block) // SECTOR * SECTOR]
        passing = 0 if record is None else sum(self._kernel.check(block, record.head, shard))
        return self.stripe.sectors(shard) - passing

    def _mend(
        self, record: Record, out: memoryview, result: Stripe, checksums: bool, salvage: bool
    ) -> None:
        from mojette_ecc.shards.recover import gather, mend, save, worth

        pieces = [(shard, 0, self.block(shard, member)) for shard, member in self._set.members]
        strays = self._stray_pieces()
        blocks = gather(record, pieces + strays, checksums)
        recovered = mend(record, blocks, out, checksums)
        if recovered is None:
            self._set.search()
            more = self._stray_pieces()
            more += unspliced(record, self._set.holders) if checksums else ()
            if len(more) > len(strays):
                strays, fuller = more, gather(record, pieces + more, checksums)
                if worth(fuller) > worth(blocks):
                    blocks, recovered = fuller, mend(record, fuller, out, checksums)
        if recovered is None and salvage:
            runs = save(record, blocks if checksums else gather(record, pieces + strays, True), out)
            if runs != [(0, len(out))]:
                result.saved = [(self.start + start, out[start:end]) for start, end in runs]
            elif xxhash.xxh3_128_digest(out) == record.digest:
                result.data, result.method = out, "solve"
        if recovered is not None:
            result.data, result.method = out, recovered.method
            result.corrected = recovered.line_sums
            if not checksums:
                result.damage = [
                    Damage(shard, self._number, recovered.wrong_sectors[shard], member.source.label)
                    for shard, member in self._set.members
                    if recovered.wrong_sectors.get(shard)
                ]

    def _stray_pieces(self) -> list[tuple[int, int, Bytes]]:
        pieces = []
        for holder, shard, base, sectors in self._set.strays(self._number):
            # A neighbour of the run may belong to it too, with a damaged tag.
            first = sectors.start - (sectors.start > 0 and base + sectors.start * SECTOR >= SECTOR)
            size = (sectors.stop + 1 - first) * SECTOR
            pieces.append((shard, first, holder.read(base + first * SECTOR, size)))
        return pieces

    def _peel_intact(self, record: Record, out: memoryview, result: Stripe) -> bool:
        """Hope that the first shards are intact. If not, look among the rest for some that are."""
        needed, sizes = record.layout.code.needed, self.stripe.block_sizes
        chosen: dict[int, Bytes] = {}
        for shard, member in self._set.members:
            if shard not in chosen and len(block := self.block(shard, member)) == sizes[shard]:
                chosen[shard] = block
                if len(chosen) == needed:
                    break
        hoped = len(chosen) == needed and self._peel(record, chosen, out, result)
        if hoped and len(self._blocks) == needed:
            return True

        if self._set.call_reserves:
            self._set.call_reserves()
        chosen = {}
        self.expect(() if hoped else self._set.members)
        for shard, member in self._set.members:
            if len(chosen) == needed:
                break
            block = self.block(shard, member)
            if not (bad := self.failing_sectors(record, shard, block)):
                chosen[shard] = block
            elif not member.unreached:
                result.damage.append(Damage(shard, self._number, bad, member.source.label))
        return hoped or (len(chosen) == needed and self._peel(record, chosen, out, result))

    def _peel(
        self, record: Record, blocks: dict[int, Bytes], out: memoryview, result: Stripe
    ) -> bool:
        result.method = "read" if record.layout.code.holds_row(max(blocks)) else "peel"
        return peel_blocks(self._kernel, record, blocks, out)

    def _vote(self) -> Record | None:
        """The record that most tags bear. The first that passes its check may still be wrong."""
        votes = Counter(bytes(tag[VERSION_AT:HEAD]) for tag in self._tags(search=False))
        return self._find_record(bytes(VERSION_AT) + fields for fields, _ in votes.most_common())

    def _find_record(self, tags: Iterable[Bytes]) -> Record | None:
        for tag in tags:
            record = parse_record(tag)
            if (
                record is not None
                and (record.set_id, record.number) == (self._set.set_id, self._number)
                and record.stripe == self.stripe
            ):
                return record
        return None

    def _tags(self, *, search: bool = True) -> Iterator[Bytes]:
        for shard, member in self._set.members:
            block = self.block(shard, member)
            yield from (block[start : start + TAG] for start in range(0, len(block), SECTOR))
        if not search or self._set.stranded:
            return
        self._set.search()
        for holder, _, base, sectors in self._set.strays(self._number):
            yield holder.read(base + sectors.start * SECTOR, TAG)
