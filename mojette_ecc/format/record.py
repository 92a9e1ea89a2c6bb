"""A stripe's record, which the tag of each of its sectors repeats."""

import struct
from functools import lru_cache
from typing import NamedTuple

import xxhash

from mojette_ecc.codec.geometry import MAX_SHARDS
from mojette_ecc.format.description import FIXED_BYTES, MAX_NAME_BYTES
from mojette_ecc.format.layout import Layout, StripeLayout, layout_of
from mojette_ecc.kernel.interface import HEAD, PAYLOAD, TAG, Bytes, P

MAGIC = b"\x89MJT"
VERSION = 1
VERSION_AT = 8

# A record past these limits is treated as damage, before any memory is taken for it.
MAX_STRIPE_BYTES = 40 << 20
MAX_BLOCKS_BYTES = 64 << 20
MAX_POINTS = 1 << 22
MAX_SIZE = 1 << 50

_FIELDS = struct.Struct("<BBBBI8s16sIIHHHH")
_SYSTEMATIC, _LAST = 1, 2
_CELLS = frozenset(size for size in range(4, PAYLOAD + 1, 4) if PAYLOAD % size == 0)
_START = MAGIC + bytes(4)


class Record(NamedTuple):
    set_id: bytes
    layout: Layout
    number: int
    stripe: StripeLayout
    mask: int
    digest: bytes
    head: bytes
    """The record as the kernel writes it into each tag."""

    @property
    def last(self) -> bool:
        return self.stripe.tail_size > 0

    @property
    def start(self) -> int:
        return self.number * self.layout.stripe_bytes


def make_record(
    set_id: bytes, layout: Layout, number: int, stripe: StripeLayout, mask: int, digest: bytes
) -> Record:
    code = layout.code
    fields = _FIELDS.pack(
        VERSION,
        (_SYSTEMATIC if code.systematic else 0) | (_LAST if stripe.tail_size else 0),
        code.needed,
        code.spare,
        number,
        set_id,
        digest,
        stripe.length,
        mask,
        stripe.geometry.cell,
        layout.cell,
        layout.columns,
        layout.description_size,
    )
    return Record(set_id, layout, number, stripe, mask, digest, _START + fields + _check(fields))


def parse_record(tag: Bytes) -> Record | None:
    """The record in a tag, if it passes its own check. The sector's checksum is not consulted."""
    checked = bytes(tag[VERSION_AT:HEAD])
    fields = checked[:-4]
    if len(fields) != _FIELDS.size or _check(fields) != checked[-4:]:
        return None
    version, flags, needed, spare, number, set_id, digest, length, mask, cell, *shared = (
        _FIELDS.unpack(fields)
    )
    if version != VERSION or flags & ~(_SYSTEMATIC | _LAST) or mask >= P:
        return None
    found = _layouts(flags, needed, spare, number == 0, length, cell, *shared)
    if found is None or number * found[0].stripe_bytes > MAX_SIZE:
        return None
    return Record(set_id, found[0], number, found[1], mask, digest, _START + checked)


def parse_place(tag: Bytes, record: Record) -> tuple[int, int] | None:
    """The shard that a tag names, and the sector's number in its block."""
    if len(tag) < TAG or tag[HEAD] ^ tag[HEAD + 1] != 0xFF:
        return None
    shard, sector = tag[HEAD], tag[HEAD + 2] | tag[HEAD + 3] << 8
    if shard >= record.layout.code.shards or sector >= record.stripe.sectors(shard):
        return None
    return shard, sector


def _check(fields: bytes) -> bytes:
    return (xxhash.xxh3_64_intdigest(fields) & 0xFFFFFFFF).to_bytes(4, "little")


@lru_cache(maxsize=16)
def _layouts(  # noqa: PLR0917 (a record's fields, as the key of the cache)
    flags: int,
    needed: int,
    spare: int,
    first: bool,
    length: int,
    cell: int,
    full_cell: int,
    full_columns: int,
    description_size: int,
) -> tuple[Layout, StripeLayout] | None:
    if not (
        1 <= needed <= MAX_SHARDS - spare
        and cell in _CELLS
        and full_cell in _CELLS
        and full_columns
        and FIXED_BYTES <= description_size <= FIXED_BYTES + MAX_NAME_BYTES
    ):
        return None
    systematic = bool(flags & _SYSTEMATIC)
    layout = layout_of(needed, spare, systematic, full_cell, full_columns, description_size)
    number = 0 if first else 1
    if flags & _LAST:
        stripe = layout.last_stripe(number, length, cell)
    elif (length, cell) == (layout.stripe_bytes, full_cell):
        stripe = layout.full_stripe(number)
    else:
        return None
    return (layout, stripe) if is_modest(stripe) and is_modest(layout.full_stripe(0)) else None


def is_modest(stripe: StripeLayout) -> bool:
    """Whether a reader will take the memory for this stripe."""
    return (
        stripe.length <= MAX_STRIPE_BYTES
        and stripe.geometry.points <= MAX_POINTS
        and sum(stripe.block_sizes) <= MAX_BLOCKS_BYTES
    )
