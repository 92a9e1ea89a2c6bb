"""A second reader of side-cars, written from docs/sidecar-format.md alone.

It takes a file as wholly known or wholly lost, and only peels, so it restores less than repair.
"""

import itertools
import json
import struct
import zlib
from collections import defaultdict, namedtuple

import numpy as np
import xxhash

P, BLOCK, MAGIC = 2**32 - 5, 4096, b"\x89MJP\r\n\x1a\n"
SLOPES = (0, 1, -1, 2, -2, 3, -3, 4)
Layout = namedtuple("Layout", "rows columns cell stride directions mask bands slots head unit")
Member = namedtuple("Member", "path size mtime digest former")
Group = namedtuple("Group", "id layout members")


def hashes(data):
    blocks = (data[at : at + 4096].ljust(4096, b"\0") for at in range(0, len(data), 4096))
    return [xxhash.xxh3_128_intdigest(block) for block in blocks]


def digest(data):
    total = 0
    for x, h in enumerate(hashes(data)):
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        total += h * (2 * (x ^ x >> 31) + 1)
    return (total % 2**128).to_bytes(16, "little")[: 16 if len(data) > 4096 else 8]


def header_body(blob):
    """A group's id, or the catalog of a single file. None if the first header is not sound."""
    rest = blob[16 : 28 + int.from_bytes(blob[18:20], "little")]
    return rest[12:] if blob[:16] == MAGIC + xxhash.xxh3_64_digest(rest) else None


def groups_in(catalog):
    (length,) = struct.unpack_from("<I", catalog, 2)
    at, groups = 6 + length, []
    for lists in map(json.loads, zlib.decompress(catalog[6:at]).splitlines()[1:]):
        name, layout = catalog[at : at + 8], Layout(*struct.unpack_from("<10I", catalog, at + 8))
        at, members = at + 48, []
        times = itertools.accumulate(lists["times"])
        for path, size, time in zip(lists["paths"], lists["sizes"], times, strict=True):
            end, former = at + (16 if size > BLOCK else 8), len(members) in lists.get("former", ())
            members.append(Member(path, size, time, catalog[at:end], former))
            at = end
        groups.append(Group(name, layout, tuple(members)))
    return groups


def line_sums(layout, blob):
    """For each slope, its lines. Only for a group of one band."""
    counts = [layout.columns + (layout.rows - 1) * abs(s) for s in SLOPES[: layout.directions]]
    size, at, stored = sum(counts) * layout.cell, 0, b""
    blocks = -(-size // BLOCK)
    for start, end in itertools.pairwise([*(blocks * c // 3 * BLOCK for c in range(3)), size]):
        at += layout.head + 4 * (layout.slots + blocks)
        at += -at % layout.unit
        stored += blob[at : at + end - start].ljust(end - start, b"\0")
        at += end - start
    cells = np.frombuffer(stored, "<u4").astype(np.int64).reshape(sum(counts), -1)
    return dict(zip(SLOPES, np.split(cells, np.cumsum(counts)[:-1]), strict=False))


def restore(group, blob, known):
    """The content of each member that `known` or the line sums give, by its digest."""
    layout, sums, unknown = group.layout, line_sums(group.layout, blob), defaultdict(set)
    assert layout.bands == 1

    def lines(n):
        row, column = n // layout.columns, n % layout.columns * layout.stride % layout.columns
        return [(s, column + s * row - min(0, s * (layout.rows - 1))) for s in sums]

    def subtract(n, symbols):
        for slope, line in lines(n):
            sums[slope][line] -= symbols
            unknown[slope, line].discard(n)

    starts = [0, *itertools.accumulate(-(-each.size // layout.cell) for each in group.members)]
    spans = dict(zip(itertools.pairwise(starts), group.members, strict=True))
    for (start, end), member in spans.items():
        if member.digest in known:
            padded = known[member.digest].ljust((end - start) * layout.cell, b"\0")
            symbols = (np.frombuffer(padded, "<u4") ^ layout.mask) % P
            for n, cell in enumerate(symbols.reshape(-1, layout.cell // 4), start):
                subtract(n, cell)
        else:
            for n in range(start, end):
                for line in lines(n):
                    unknown[line].add(n)
    cells, ready = {}, list(unknown)
    while ready:
        slope, line = ready.pop()
        if len(unknown[slope, line]) == 1:
            (n,), symbols = unknown[slope, line], sums[slope][line] % P
            cells[n] = (symbols ^ layout.mask).astype("<u4").tobytes()
            subtract(n, symbols)
            ready += lines(n)
    found = {}
    for span, member in spans.items():
        peeled = b"".join(cells.get(n, b"") for n in range(*span))[: member.size]
        if digest(content := known.get(member.digest, peeled)) == member.digest:
            found[member.digest] = content
    return found
