"""The frozen side-cars, a second reader written from docs/sidecar-format.md, and hostile input.

The samples are never regenerated. Their data is made here, from the names and sizes.
"""

import hashlib
import itertools
import json
import os
import random
import shutil
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import xxhash

import mojette_ecc
from tests.frozen.sidecar_reader import P, digest, hashes
from tests.sidecar.fuzz_parser import DAMAGED, FROZEN, SEALED, run_one
from tests.sidecar.harm import rotting
from tests.systems import needs_any_name

SAMPLES = {
    "small": {"": 5000},
    "bands": {"": 500_001},
    "folder": {"a": 30_001, "empty": 0, "sub/b": 4096, "sub/c": 4097, "sub/caf\udce9": 7},
}
each_sample = pytest.mark.parametrize(
    "sample", ["small", "bands", pytest.param("folder", marks=needs_any_name)]
)


def content(name, size):
    return hashlib.shake_128(os.fsencode(name)).digest(size)


def lay_out(sample):
    for name, size in SAMPLES[sample].items():
        path = Path(sample, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content(str(path), size))
        os.utime(path, ns=(0, 10**18 + size))


def group_file(files, layout, body):
    rows, columns, cell, stride, directions, mask, bands, slots, head, unit = layout
    slopes = [0, 1, -1, 2, -2, 3, -3, 4][:directions]
    sums = [
        [np.zeros((columns + (rows - 1) * abs(s), cell // 4), np.uint64) for s in slopes]
        for _ in range(bands)
    ]
    checks, n = [[] for _ in range(bands)], 0
    for data in files:
        n += -n % (4096 // cell if bands > 1 else 1)
        for block, h in enumerate(hashes(data) if len(data) > 4096 else ()):
            checks[(n + block * 4096 // cell) // columns % bands].append(h)
        for at in range(0, len(data), cell):
            symbols = (np.frombuffer(data[at : at + cell].ljust(cell, b"\0"), "<u4") ^ mask) % P
            row, column = n // (bands * columns), n % columns * stride % columns
            for s, lines in zip(slopes, sums[n // columns % bands], strict=True):
                lines[column + s * row - min(0, s * (rows - 1))] += symbols
            n += 1

    def header():
        rest = struct.pack("<HHQ", 1, len(body), len(out)) + body
        assert 16 + len(rest) == head
        return b"\x89MJP\r\n\x1a\n" + xxhash.xxh3_64_digest(rest) + rest

    out = b""
    for band in range(bands):
        stored = (np.concatenate(sums[band]) % P).astype("<u4").tobytes()
        listed = checks[band] + [0] * (slots - len(checks[band])) + hashes(stored)
        table = b"".join(struct.pack("<I", h % 2**32) for h in listed)
        cuts = [len(hashes(stored)) * c // 3 * 4096 for c in range(3)]
        for start, end in itertools.pairwise([*cuts, None]):
            for part in (header() + table, stored[start:end]):
                out += part + bytes(-len(part) % unit)
    return out + header()


@each_sample
def test_the_format_page_gives_every_byte(sample):
    lay_out(sample)
    sidecar = FROZEN / f"{sample}.mjp"
    if sidecar.is_dir():
        shards = [path.read_bytes() for path in sidecar.glob("index.1.*.x3")]
        catalog = mojette_ecc.decode([shard[: len(shard) // 3] for shard in shards])
    else:
        stored = sidecar.read_bytes()
        catalog = stored[28 : 28 + int.from_bytes(stored[18:20], "little")]
    version, length = struct.unpack_from("<HI", catalog)
    first, group = map(json.loads, zlib.decompress(catalog[6 : 6 + length]).splitlines())
    assert (version, first["name"], first["groups"]) == (1, sample, 1)
    paths = [Path(sample, path if sidecar.is_dir() else "") for path in group["paths"]]
    files, raw = [path.read_bytes() for path in paths], catalog[6 + length :]
    assert group["sizes"] == list(map(len, files))
    assert list(itertools.accumulate(group["times"])) == [10**18 + len(each) for each in files]
    assert raw[48:] == b"".join(map(digest, files))
    layout = struct.unpack_from("<10I", raw, 8)
    assert (layout[6] > 1, layout[9] > 1) == (sample == "bands",) * 2
    if sidecar.is_dir():
        stored, catalog = (sidecar / f"group.{raw[:8].hex()}").read_bytes(), raw[:8]
    assert group_file(files, layout, catalog) == stored


@each_sample
def test_frozen_side_cars_verify_repair_and_update(sample, any_kernel):
    lay_out(sample)
    copy = shutil.copytree if sample == "folder" else shutil.copy
    copy(FROZEN / f"{sample}.mjp", f"{sample}.mjp")
    assert mojette_ecc.verify(sample).status == "intact"
    path = Path(sample, next(iter(SAMPLES[sample])))
    right = path.read_bytes()
    with rotting(path) as damaged:
        damaged[4096:4196] = bytes(100)
    assert mojette_ecc.repair(sample).status == "repaired"
    assert path.read_bytes() == right
    assert mojette_ecc.protect(sample).counts == {"unchanged": len(SAMPLES[sample])}


def test_a_later_version_is_refused_by_name():
    rest = struct.pack("<HHQ", 2, 0, 0)
    Path("f.mjp").write_bytes(b"\x89MJP\r\n\x1a\n" + xxhash.xxh3_64_digest(rest) + rest)
    with pytest.raises(mojette_ecc.RestoreError, match=r"version 2.*newer"):
        mojette_ecc.verify("f.mjp")


def test_hostile_side_cars_give_the_right_bytes_or_a_clear_error():
    rng = random.Random(0)
    for low, high, count in ((0, SEALED, 400), (SEALED, DAMAGED, 120), (DAMAGED, 256, 30)):
        sizes = rng.choices([0, 4, 4, 8, 40], k=count)
        accepted = [run_one(bytes([rng.randrange(low, high)]) + rng.randbytes(n)) for n in sizes]
        assert count / 12 < sum(accepted) <= count - (low != DAMAGED) * count / 12
