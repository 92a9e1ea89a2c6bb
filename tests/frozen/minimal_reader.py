"""A second reader of format 1, written from docs/format.md alone, to show that the page is enough.

It is slow, holds everything in memory, and corrects nothing: a damaged sector is just unknown.
"""

import struct
from collections import defaultdict, namedtuple

from xxhash import xxh3_64_digest, xxh3_64_intdigest, xxh3_128_digest

MAGIC, TAG, PAYLOAD, P = b"\x89MJT", 64, 4032, 2**32 - 5
SYSTEMATIC, LAST = 1, 2
Record = namedtuple(
    "Record", "version flags k spare stripe set_id digest length mask cell full_cell full_columns D"
)
Description = namedtuple("Description", "name size mode mtime_ns set_id")


class UnreadableError(Exception):
    """The shards do not give data that passes every check."""


def require(condition, message):
    if not condition:
        raise UnreadableError(message)


def checks_out(stored, data):
    return int.from_bytes(stored, "little") == xxh3_64_intdigest(data) & 0xFFFFFFFF


def columns_of(rec):
    return max(1, -(-rec.length // (rec.k * rec.cell)))


def layout(rec, shard):
    """Return a block's slope (None for a row), and where its cells start, end and its tail ends."""
    number = shard - rec.k if rec.flags & SYSTEMATIC else shard
    slope = None if number < 0 else (number + 1) // 2 if number % 2 else -(number // 2)
    start = 0 if rec.stripe else -(-(rec.D + 8) // rec.cell) * rec.cell
    end = start + (columns_of(rec) + (rec.k - 1) * abs(slope or 0)) * rec.cell
    return slope, start, end, end + rec.D + 24


def sectors(blob):
    """Yield the record, shard number, sector number and payload of each sound sector."""
    at = -1
    while (at := blob.find(MAGIC, at + 1)) >= 0:
        tag = blob[at : at + TAG]
        if len(tag) < TAG or not checks_out(tag[56:60], tag[8:56]):
            continue
        rec = Record(*struct.unpack("<4BI8s16s2I4H", tag[8:56]))
        require(rec.version == 1, f"format version {rec.version} is not known")
        if not (rec.k and rec.cell and rec.cell % 4 == 0):
            continue
        shard, _, number = struct.unpack("<BBH", tag[60:])
        left = layout(rec, shard)[3] - number * PAYLOAD if rec.flags & LAST else PAYLOAD
        sector = blob[at : at + TAG + min(left, PAYLOAD)]
        if checks_out(tag[4:8], sector[8:].ljust(256, b"\0")):
            yield rec, shard, number, sector[TAG:]
            at += len(sector) - 1  # The payload may itself be a shard, with tags of its own.


def cut(block, start, size):
    """Return some bytes of a block's joined payloads, or None if any of them is lost."""
    numbers = range(start // PAYLOAD, (start + size - 1) // PAYLOAD + 1)
    if all(number in block for number in numbers):
        return b"".join(block[number] for number in numbers)[start % PAYLOAD :][:size]
    return None


def peel(rec, blocks):
    """Return a stripe's bytes, given {shard number: {sector number: payload}}."""
    k, columns, words = rec.k, columns_of(rec), struct.Struct(f"<{rec.cell // 4}I")
    lines, through = [], defaultdict(list)  # A line is its unknown cells, and their sum.
    for shard, block in blocks.items():
        slope, start, end, _ = layout(rec, shard)
        count = (end - start) // rec.cell
        for j in range(count):
            slot = (j + count * shard // (k + rec.spare)) % count
            if (cell := cut(block, start + slot * rec.cell, rec.cell)) is None:
                continue
            if slope is None:
                line = {(shard, j)}, [word ^ rec.mask for word in words.unpack(cell)]
            else:
                met = ((r, j - slope * r + min(0, slope * (k - 1))) for r in range(k))
                line = {(r, c) for r, c in met if 0 <= c < columns}, list(words.unpack(cell))
            lines.append(line)
            for place in line[0]:
                through[place].append(line)
    grid, ready = {}, [line for line in lines if len(line[0]) == 1]
    while ready:
        unknown, total = ready.pop()
        if not unknown:
            continue
        (place,), symbols = unknown, total[:]
        grid[place] = words.pack(*(symbol ^ rec.mask for symbol in symbols))
        for unknown, total in through[place]:
            unknown.remove(place)
            total[:] = [(a - b) % P for a, b in zip(total, symbols, strict=True)]
            if len(unknown) == 1:
                ready.append((unknown, total))
    require(len(grid) == k * columns, f"stripe {rec.stripe}: too few sound lines to peel")
    data = b"".join(grid[place] for place in sorted(grid))[: rec.length]
    require(xxh3_128_digest(data) == rec.digest, f"stripe {rec.stripe} fails its digest")
    return data


def sealed(rec, block, start, size):
    """Return some bytes of a block if they and their seal are left, else None."""
    if (found := cut(block, start, size + 8)) is None:
        return None
    require(xxh3_64_digest(rec.set_id + found[:size]) == found[size:], "a seal is broken")
    return found[:size]


def describe(raw, set_id):
    has, mode, seconds, nanoseconds, size = struct.unpack("<BHqIQ", raw[:23])
    name = raw[23:].partition(b"\0")[0].rpartition(b"/")[2]
    return Description(
        name=None if name in (b"", b".", b"..") else name,
        size=size if has & 1 else None,
        mode=mode if has & 2 else None,
        mtime_ns=seconds * 10**9 + nanoseconds if has & 4 else None,
        set_id=set_id,
    )


def read(shards):
    """Return the data and the description held by the bytes of some shards of one set."""
    stripes = defaultdict(lambda: defaultdict(dict))
    for blob in shards:
        for rec, shard, number, payload in sectors(blob):
            stripes[rec][shard][number] = payload
    require(stripes, "no sound sector was found")
    require(len({rec.set_id for rec in stripes}) == 1, "the sectors are of more than one set")
    records = sorted(stripes, key=lambda rec: rec.stripe)
    first, last = records[0], records[-1]
    require([r.stripe for r in records] == list(range(len(records))), "a stripe is missing")
    require(last.flags & LAST, "the last stripe is missing")
    data = b"".join(peel(rec, stripes[rec]) for rec in records)
    copies = [sealed(first, block, 0, first.D) for block in stripes[first].values()]
    digest = xxh3_128_digest(b"".join(rec.digest for rec in records))
    for shard, block in stripes[last].items():
        if tail := sealed(last, block, layout(last, shard)[2], last.D + 16):
            require(tail[-16:] == digest, "the data fails the file digest")
            copies.append(tail[:-16])
    return data, describe(next(filter(None, copies), bytes(23)), first.set_id)
