"""The format page is enough to read shards: a reader written from it alone reads ours."""

import hashlib
import itertools
import json
import random
import stat
from pathlib import Path

import pytest
from xxhash import xxh3_64_hexdigest, xxh3_64_intdigest

import mojette_ecc
from tests.frozen.minimal_reader import UnreadableError, read

FROZEN = Path(__file__).parent / "format1"
SETS = json.loads((FROZEN / "sets.json").read_bytes())


def shards_of(folder):
    return [path.read_bytes() for path in sorted((FROZEN / folder).iterdir())]


def assert_reads(shards, expected):
    data, found = read(shards)
    assert hashlib.sha256(data).hexdigest() == expected["sha256"]
    assert found.name.decode() == expected["name"]
    assert found.size == len(data) == expected["size"]
    assert (found.mode, found.mtime_ns) == (expected["mode"], expected["mtime_ns"])


def with_right_checksums(sector):
    def low_bits(data):
        return xxh3_64_intdigest(data).to_bytes(8, "little")[:4]

    sector[56:60] = low_bits(sector[8:56])
    sector[4:8] = low_bits(sector[8:].ljust(256, b"\0"))
    return bytes(sector)


@pytest.mark.parametrize("folder", SETS)
def test_frozen_set_is_read_unless_it_needs_correction(folder):
    if SETS[folder]["needs"] == "correction":
        with pytest.raises(UnreadableError, match="too few sound lines"):
            read(shards_of(folder))
    else:
        assert_reads(shards_of(folder), SETS[folder])


def test_any_four_of_six_frozen_shards_are_enough():
    ran = 0
    for folder, expected in SETS.items():
        if expected["needs"] == "nothing" and len(expected["shard_sha256"]) == 6:
            for subset in itertools.combinations(shards_of(folder), 4):
                assert_reads(subset, expected)
                ran += 1
    assert ran == 4 * 15


def test_sectors_are_found_wherever_they_lie():
    pieces = [
        shard[at : at + 4096]
        for shard in shards_of("projections-stripes")[2:]
        for at in range(0, len(shard), 4096)
    ]
    random.Random(0).shuffle(pieces)
    assert_reads([b"junk\x89MJT".join(pieces)], SETS["projections-stripes"])


def test_frozen_tree_is_read_through_its_manifest():
    def read_set(name):
        return read(path.read_bytes() for path in FROZEN.glob(f"tree/*/{name}.??.mjt"))

    manifest, _ = read([(FROZEN / "tree/b/mojette-manifest.01.mjt").read_bytes()])
    header, *entries = map(json.loads, manifest.decode("ascii").splitlines())
    assert header["mojette_tree"] == 1
    tree = {}
    for entry in entries:
        if entry.get("removed"):
            continue
        name = entry["path"]
        if entry["kind"] == "file":
            if name == "mojette-manifest":
                name += "~" + xxh3_64_hexdigest(name.encode())
            data, found = read_set(name)
            assert (len(data), found.set_id.hex()) == (entry.get("size", 0), entry["set_id"])
            content, mode = data.decode(), stat.S_IFREG | entry["mode"]
        elif entry["kind"] == "link":
            content, mode = entry["target"], stat.S_IFLNK | 0o777
        else:
            content, mode = False, stat.S_IFDIR | entry["mode"]
        tree[entry["path"] or "."] = [content, stat.filemode(mode), entry["mtime_ns"]]
    assert tree == json.loads((FROZEN / "tree.json").read_bytes())


@pytest.mark.parametrize("systematic", [False, True])
@pytest.mark.parametrize(
    ("size", "needed", "spare"),
    [(0, 4, 2), (1, 1, 0), (4033, 3, 3), (100_003, 4, 2), (30_000, 17, 3), (1_300_000, 1, 1)],
)
def test_fresh_set_is_read_from_its_last_shards(size, needed, spare, systematic):
    data = (b"\xff" * 8 + random.Random(size).randbytes(size))[:size]  # Forces a mask.
    shards = mojette_ecc.encode(data, needed, spare, systematic=systematic)
    restored, found = read(shards[spare:])
    assert restored == data
    assert found.size == size


def test_a_shard_of_a_shard_is_not_taken_for_two_sets():
    inner = shards_of("systematic-masked")[0]
    assert read(mojette_ecc.encode(inner, 1, 1, systematic=True))[0] == inner


def test_too_little_or_a_mixture_is_refused():
    shards = shards_of("projections-stripes")
    for given, message in [
        ([b"no shard"], "no sound sector"),
        (shards[:3], "too few sound lines"),
        ([shard[:4096] for shard in shards], "last stripe is missing"),
        (shards + shards_of("systematic-stripes"), "more than one set"),
    ]:
        with pytest.raises(UnreadableError, match=message):
            read(given)


@pytest.mark.parametrize(
    ("offset", "message"),
    [(8, "format version 3"), (24, "fails its digest"), (64, "seal"), (-1, "seal")],
)
def test_a_change_behind_right_checksums_is_refused(offset, message):
    sectors = [bytearray(shard) for shard in shards_of("projections-masked")]
    for sector in sectors:
        sector[offset] ^= 2
    with pytest.raises(UnreadableError, match=message):
        read(map(with_right_checksums, sectors))
