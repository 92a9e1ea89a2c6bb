"""Rescue small shards, which have so few sectors that they cannot spare one."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from mojette_ecc.format.record import MAGIC, VERSION_AT, Record, parse_place, parse_record
from mojette_ecc.kernel.interface import (
    CHECKSUM,
    HEAD,
    SECTOR,
    TAG,
    sector_checksum,
    sector_tag,
)
from mojette_ecc.shards.scan import Survey

SMALL_BYTES = 256 << 10

# A tag with more wrong bytes than this was overwritten; with fewer, it has some flipped bits.
FLIPPED_BYTES = 8
# Nine parts of a record that tell sets apart: id, digest and check. Eight bytes cannot spoil all.
_PARTS = [*(slice(at, at + 3) for at in range(16, 40, 3)), slice(56, 60)]


def majority(copies: Iterable[bytes]) -> bytes:
    return bytes(Counter(each).most_common(1)[0][0] for each in zip(*copies, strict=True))


def recognise(strangers: Sequence[Survey], known: Iterable[Record]) -> None:
    """Give a claim to each source with no valid tag whose first tag is nearly a known one."""
    sectors = {}
    for each in strangers:
        if TAG <= each.source.size <= SMALL_BYTES and each.source.offered:
            sectors[each] = bytes(each.read(0, SECTOR))
            each.source.close()
    records = [record for record in known if record.number == 0 and record.last]
    if len(sectors) > 2:
        voted = parse_record(majority(sector[:TAG].ljust(TAG) for sector in sectors.values()))
        if voted is not None and voted.number == 0 and voted.last:
            records.append(voted)
    index: dict[tuple[int, bytes], list[int]] = {}
    for n, record in enumerate(records):
        for part in _PARTS:
            index.setdefault((part.start, record.head[part]), []).append(n)
    for each, sector in sectors.items():
        if len(sector) < TAG or sector_checksum(sector) == sector[CHECKSUM]:
            continue
        near = {n for part in _PARTS for n in index.get((part.start, sector[part]), ())}
        matches = [
            (_distance(sector, sector_tag(records[n].head, shard, 0)), n, shard)
            for n in near
            for shard, size in enumerate(records[n].stripe.block_sizes)
            if size == each.source.size
        ]
        if matches and min(matches)[0] <= FLIPPED_BYTES:
            _, n, shard = min(matches)
            each.adopt(records[n], shard)


def _distance(sector: bytes, tag: bytes) -> int:
    difference = int.from_bytes(sector[VERSION_AT:TAG]) ^ int.from_bytes(tag[VERSION_AT:])
    return TAG - difference.to_bytes(TAG).count(0)


def unspliced(record: Record, holders: Iterable[Survey]) -> Iterator[tuple[int, int, bytes]]:
    """Shard, number and content of each sector that passes once inserted bytes are cut out."""
    if record.number > 0 or not record.last:
        return
    for holder in holders:
        if holder.source.size > SMALL_BYTES:
            continue
        for rest in bytes(holder.read(0, holder.source.size)).split(MAGIC)[1:]:
            piece = MAGIC + rest
            place = parse_place(piece, record)
            if place is None or piece[VERSION_AT:HEAD] != record.head[VERSION_AT:]:
                continue
            shard, number = place
            size = min(SECTOR, record.stripe.block_sizes[shard] - number * SECTOR)
            extra = len(piece) - size
            if extra <= 0:
                continue
            for cut in range(size, TAG - 1, -1):
                sector = piece[:cut] + piece[cut + extra :]
                if sector_checksum(sector) == sector[CHECKSUM]:
                    yield shard, number, sector
                    break
