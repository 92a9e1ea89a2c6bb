"""Where everything lies in a shard. docs/format.md is the specification."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

from mojette_ecc.codec.geometry import Code, Geometry
from mojette_ecc.kernel.interface import PAYLOAD, SECTOR, TAG

SEAL_BYTES = 8
DIGEST_BYTES = 16


@dataclass(frozen=True)
class StripeLayout:
    """One stripe's block in each shard. A block's payload is lead, cells, tail and padding."""

    geometry: Geometry
    length: int
    lead_size: int
    tail_size: int

    def tail_at(self, shard: int) -> int:
        return self.lead_size + self.geometry.lines(shard) * self.geometry.cell

    @cached_property
    def block_sizes(self) -> tuple[int, ...]:
        return tuple(self._block_size(shard) for shard in range(self.geometry.code.shards))

    def sectors(self, shard: int) -> int:
        return -(-self.block_sizes[shard] // SECTOR)

    def lines_in_sector(self, shard: int, sector: int) -> list[int]:
        cell, track = self.geometry.cell, self.geometry.tracks[shard]
        lines, first = self.geometry.lines(shard), (sector * PAYLOAD - self.lead_size) // cell
        slots = range(max(0, first), min(lines, first + PAYLOAD // cell))
        return [(slot - track.rotation) % lines for slot in slots]

    def _block_size(self, shard: int) -> int:
        payload = self.tail_at(shard) + self.tail_size
        sectors = -(-payload // PAYLOAD)
        # Only a shard's very last sector is short, so every sector starts on a disk sector.
        return payload + sectors * TAG if self.tail_size else sectors * SECTOR


@dataclass(frozen=True)
class Layout:
    """What a set's stripes share. The last stripe has its own cell and columns."""

    code: Code
    cell: int
    columns: int
    description_size: int

    @property
    def stripe_bytes(self) -> int:
        return self.code.needed * self.columns * self.cell

    def full_stripe(self, index: int) -> StripeLayout:
        return _stripe(self, index == 0, False, self.stripe_bytes, self.cell)

    def last_stripe(self, index: int, length: int, cell: int) -> StripeLayout:
        return _stripe(self, index == 0, True, length, cell)

    def offset(self, index: int, shard: int) -> int:
        """Where a stripe's block starts in an undamaged shard."""
        if index == 0:
            return 0
        first, others = (self.full_stripe(i).block_sizes[shard] for i in (0, 1))
        return first + (index - 1) * others

    def shard_size(self, last_index: int, last: StripeLayout, shard: int) -> int:
        return self.offset(last_index, shard) + last.block_sizes[shard]


@lru_cache(maxsize=512)
def _stripe(layout: Layout, first: bool, last: bool, length: int, cell: int) -> StripeLayout:
    columns = max(1, -(-length // (layout.code.needed * cell)))
    sealed = layout.description_size + SEAL_BYTES
    return StripeLayout(
        Geometry(layout.code, cell, columns),
        length,
        lead_size=-(-sealed // cell) * cell if first else 0,
        tail_size=sealed + DIGEST_BYTES if last else 0,
    )
