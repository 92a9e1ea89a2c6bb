"""Every kernel against plain sums of 64-bit integers, and against the NumPy reference."""

import random

import numpy as np
import pytest

from mojette_ecc import UsageError, kernel
from mojette_ecc.codec.geometry import Code, Geometry, peeling_order
from mojette_ecc.kernel.interface import PAYLOAD, SECTOR, TAG, P, Shape, Track

HEAD = bytes(range(60))
EDGE_WORDS = [0, 1, 4, 5, 2**31 - 1, 2**31, 2**31 + 1, P - 6, P - 5, P - 2, P - 1]


def random_case(rng):
    needed = rng.choice([1, 2, 3, 4, 7, 20])
    code = Code(needed, rng.randrange(4), rng.random() < 0.4)
    cell = rng.choice([4, 8, 12, 16, 28, 32, 48, 64, 84, 144, 192, 336, 448, 1008])
    geometry = Geometry(code, cell, rng.choice([1, 2, 3, 9, 40]))
    mask = rng.choice([0, rng.randrange(2**31)])
    choose = np.random.default_rng(rng.getrandbits(32)).choice
    words = choose(np.array(EDGE_WORDS) ^ mask, geometry.points * geometry.lanes)
    data = words.astype("<u4").tobytes()
    return geometry, mask, data[: len(data) - rng.choice([0, rng.randrange(len(data) + 1)])]


def bare_tracks(active, geometry, mask, data):
    outs = tuple(bytearray(geometry.lines(s) * geometry.cell) for s in range(geometry.code.shards))
    active.project(data, geometry.shape(mask), geometry.tracks, outs)
    return outs


def test_line_sums_are_exact_where_carries_are_hardest(any_kernel):
    rng = random.Random(1)
    for _ in range(60):
        geometry, mask, data = random_case(rng)
        shape = geometry.shape(mask)
        padded = data.ljust(geometry.points * geometry.cell, b"\0")
        grid = np.frombuffer(padded, "<u4").reshape(shape.rows, shape.columns, -1).astype(np.int64)
        for track, out in zip(
            geometry.tracks, bare_tracks(any_kernel, geometry, mask, data), strict=True
        ):
            expected = np.zeros((track.lines(shape), geometry.lanes), np.int64)
            for row in track.rows(shape):
                first = track.slope * row - min(0, track.slope * (shape.rows - 1))
                expected[first : first + shape.columns] += grid[row] ^ mask
            expected = expected % P if track.row < 0 else grid[track.row]
            assert np.array_equal(np.frombuffer(out, "<u4"), expected.ravel())


@pytest.mark.parametrize("rows", [2, 3, 4, 5, 6, 8, 10, 12])
def test_carries_are_estimated_exactly(native, rows):
    """One sum a call: a sum in doubt has its whole run done again, which would hide the others."""
    rng, shape = random.Random(rows), Shape(rows, 1, 32)
    halves = [0xFFFF, 0x10000, 0x1FFFF, 0xFFFF0000, 0xFFFEFFFF, 0x7FFF8000]
    for _ in range(400):
        words = rng.choices([*EDGE_WORDS, *halves, rng.randrange(P)], k=rows)
        if rng.random() < 0.5:
            # The sum ends just before or after a carry.
            words[0] = (rng.randint(-120, 20) - sum(words[1:])) % 2**32 % P
        cells = [word.to_bytes(4, "little") * 8 for word in (*words, sum(words) % P)]
        data, line = b"".join(cells[:rows]), bytearray(32)
        native.project(data, shape, (Track(0),), (line,))
        assert line == cells[rows]


def test_a_grid_too_large_for_the_cache_matches_the_reference(native):
    for code, cell, columns in (Code(4, 2, True), 4032, 27), (Code(10, 4), 336, 131):
        geometry = Geometry(code, cell, columns)
        data = random.Random(cell).randbytes(geometry.points * cell - 1001)
        right = bare_tracks(kernel.load("numpy"), geometry, 0, data)
        assert bare_tracks(native, geometry, 0, data) == right


def test_peeling_undoes_projecting(any_kernel):
    rng = random.Random(2)
    for _ in range(150):
        geometry, mask, data = random_case(rng)
        outs, code = bare_tracks(any_kernel, geometry, mask, data), geometry.code
        order, turns = peeling_order(code, tuple(rng.sample(range(code.shards), code.needed)))
        out = bytearray(len(data))
        tracks, buffers = tuple(geometry.tracks[s] for s in order), tuple(outs[s] for s in order)
        assert any_kernel.peel(out, geometry.shape(mask), tracks, turns, buffers)
        assert out == data


def test_sectors_match_the_reference_and_peeling_checks_every_one(any_kernel):
    rng = random.Random(3)
    for _ in range(80):
        geometry, mask, data = random_case(rng)
        code, shape = geometry.code, geometry.shape(mask)
        lead = rng.randbytes(geometry.cell * rng.choice([0, 1, PAYLOAD // geometry.cell]))
        tail = rng.randbytes(rng.choice([0, 47, 5000]))
        payloads = [
            len(lead + tail) + geometry.lines(s) * geometry.cell for s in range(code.shards)
        ]
        sizes = [size + TAG * -(-size // PAYLOAD) for size in payloads]
        ours, theirs = (tuple(bytearray(b"\xaa" * size) for size in sizes) for _ in range(2))
        any_kernel.project(data, shape, geometry.tracks, ours, HEAD, lead, tail)
        kernel.load("numpy").project(data, shape, geometry.tracks, theirs, HEAD, lead, tail)
        assert ours == theirs

        order, turns = peeling_order(code, tuple(rng.sample(range(code.shards), code.needed)))
        tracks, blocks = tuple(geometry.tracks[s] for s in order), tuple(ours[s] for s in order)
        out = bytearray(len(data))
        assert any_kernel.peel(out, shape, tracks, turns, blocks, HEAD, len(lead))
        assert out == data
        victim = rng.choice(order)
        for start in range(0, sizes[victim], SECTOR):
            at = rng.randrange(start, min(start + SECTOR, sizes[victim]))
            ours[victim][at] ^= 1
            flags = any_kernel.check(ours[victim], HEAD, victim)
            assert [i for i, good in enumerate(flags) if not good] == [start // SECTOR]
            assert not any_kernel.peel(out, shape, tracks, turns, blocks, HEAD, len(lead))
            ours[victim][at] ^= 1


def test_the_checksum_is_xxh3_at_every_length(any_kernel):
    shape, track = Shape(1, 1, 4), (Track(0),)
    for size in range(TAG + 4, SECTOR + 1):
        ours, theirs = bytearray(size), bytearray(size)
        tail = random.Random(size).randbytes(size - TAG - 4)
        any_kernel.project(b"data", shape, track, (ours,), HEAD, b"", tail)
        kernel.load("numpy").project(b"data", shape, track, (theirs,), HEAD, b"", tail)
        assert ours == theirs


@pytest.mark.parametrize("needed", [2, 3, 4, 5, 6, 7, 8, 10, 12, 13])
def test_long_rows_match_the_reference_at_every_width_of_cell(native, needed):
    """Whether a grid is copied with margins, and how it is solved, depends on its size."""
    rng, reference = random.Random(needed), kernel.load("numpy")
    for cell in (4, 8, 12, 16, 24, 32, 64, 144, 336):
        code, mask = Code(needed, 3, rng.random() < 0.3), rng.choice([0, 0x6A09E667])
        size = int(2 ** rng.uniform(12, 19))
        geometry = Geometry(code, cell, -(-size // (needed * cell)))
        words = np.random.default_rng(cell).choice(np.array(EDGE_WORDS, "<u4"), size // 4)
        data, shape = (words ^ np.uint32(mask)).tobytes(), geometry.shape(mask)
        payloads = [(1 + geometry.lines(s)) * cell for s in range(code.shards)]
        sizes = [size + TAG * -(-size // PAYLOAD) for size in payloads]
        ours, theirs = (tuple(map(bytearray, sizes)) for _ in range(2))
        native.project(data, shape, geometry.tracks, ours, HEAD, bytes(cell), b"")
        reference.project(data, shape, geometry.tracks, theirs, HEAD, bytes(cell), b"")
        assert ours == theirs

        order, turns = peeling_order(code, tuple(rng.sample(range(code.shards), needed)))
        tracks, blocks = tuple(geometry.tracks[s] for s in order), tuple(ours[s] for s in order)
        out = bytearray(len(data))
        assert native.peel(out, shape, tracks, turns, blocks, HEAD, cell)
        assert out == data


@pytest.mark.parametrize("mask", [0, 0x80000001, 0xFFFFFFF0])
@pytest.mark.parametrize("count", [20, 64, 300, 150_000])
def test_a_word_outside_the_field_is_found_at_any_position(any_kernel, mask, count):
    words, other = np.full(count, (P - 1) ^ mask, "<u4"), mask ^ 0x100
    assert any_kernel.survey(words.tobytes(), (mask, other, other, other))[1] == mask
    for position in range(count) if count <= 300 else (0, 77_777, count - 1):
        spoilt = words.copy()
        spoilt[position] = (P + position % 5) ^ mask
        for failing in range(5):
            masks = (mask,) * failing + (other,) + (other ^ 0x200,) * 3
            found = any_kernel.survey(spoilt.tobytes(), masks[:4])[1]
            assert found == (other if failing < 4 else None)
    found = any_kernel.survey(words.tobytes() + b"\x0f", (mask, other, other, other))[1]
    assert found == (other if mask == 0xFFFFFFF0 else mask)


def test_plans_and_replays_match_the_reference(any_kernel):
    rng, reference = random.Random(4), kernel.load("numpy")
    for _ in range(60):
        geometry, _, _ = random_case(rng)
        shape, tracks = geometry.shape(), geometry.tracks
        states = tuple(bytes(rng.choices(range(3), [1, 8, 1], k=t.lines(shape))) for t in tracks)
        steps = any_kernel.plan(shape, tracks, states)
        assert steps == reference.plan(shape, tracks, states)

        data = np.random.default_rng(5).integers(P, size=geometry.points * geometry.lanes)
        sums = bare_tracks(reference, geometry, 0, data.astype("<u4").tobytes())
        ours, theirs = (bytearray(geometry.points * geometry.cell) for _ in range(2))
        any_kernel.replay(ours, shape, tracks, sums, steps)
        reference.replay(theirs, shape, tracks, sums, steps)
        assert ours == theirs


@pytest.mark.parametrize(
    ("operation", "arguments"),
    [
        ("project", (bytes(17), Shape(2, 2, 4), (Track(0),), (bytearray(8),))),
        ("project", (bytes(16), Shape(2, 2, 4), (Track(1),), (bytearray(8),))),
        ("project", (bytes(16), Shape(2, 2, 4), (Track(0, row=2),), (bytearray(8),))),
        ("project", (bytes(16), Shape(2, 2, 4), (Track(0, rotation=2),), (bytearray(8),))),
        ("project", (bytes(16), Shape(65, 2, 4), (Track(0),), (bytearray(8),))),
        ("project", (bytes(16), Shape(2, 2, 4), (Track(0),), (bytearray(71),), HEAD)),
        ("project", (bytes(16), Shape(2, 2, 4), (Track(0),), (bytearray(4100),), HEAD)),
        ("project", (bytes(16), Shape(2, 2, 4), (Track(0),), (bytearray(72),), HEAD[1:])),
        ("peel", (bytearray(8), Shape(1, 2, 4), (Track(0),), ((1, 0),), (bytes(8),))),
        ("peel", (bytearray(16), Shape(2, 2, 4), (Track(0),), ((0, 0),), (bytes(8),))),
        (
            "replay",
            (bytearray(8), Shape(1, 2, 4), (Track(0),), (bytes(8),), b"\0\0\0\0\2" + bytes(7)),
        ),
    ],
)
def test_the_c_binding_refuses_arguments_that_would_leave_a_buffer(operation, arguments):
    if "portable" not in kernel.available():
        pytest.skip("the C kernel is not built")
    with pytest.raises(ValueError, match=r"grid|track|turn"):
        getattr(kernel.load("portable"), operation)(*arguments)


def test_the_c_kernel_is_built():
    assert "portable" in kernel.available(), "the install fell back to NumPy: is there a compiler?"


def test_an_unknown_kernel_is_refused_with_the_choices(monkeypatch):
    monkeypatch.setenv("MOJETTE_KERNEL", "sse9")
    with pytest.raises(UsageError, match=r"sse9 is not a kernel.*numpy"):
        kernel.active()
