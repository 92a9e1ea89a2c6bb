"""The systematic kernel alone, beside the ISA-L that the pyeclib wheel carries."""

import ctypes
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyeclib
import xxhash

from bench import peers
from bench.racing import Contender, multiple, race, table
from mojette_ecc import kernel
from mojette_ecc.codec.geometry import Code
from mojette_ecc.format.planning import plan_layout
from mojette_ecc.kernel.interface import Kernel

SIZE = 256 << 20

METHOD = """\
Parity only, for 256 MiB, stripe by stripe into existing buffers: no checksum, digest or copy of
the data. Both get the same stripes, aligned to 64 bytes.
In a row for `avx2`, ISA-L is held to AVX2 too."""


def aligned(*shape: int) -> np.ndarray:
    size = int(np.prod(shape))
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].reshape(shape)


def checker(outs: list[np.ndarray]) -> Callable[[None], bool]:
    """Takes what the buffers hold now as right, and wipes them after each look."""

    def take() -> list[bytes]:
        digests = [xxhash.xxh3_128_digest(out.data) for out in outs]
        for out in outs:
            out.fill(0)
        return digests

    right = take()
    return lambda _: take() == right


def measure(needed: int, spare: int, held: bool) -> list[str]:
    """With `held`, both sides keep to AVX2."""
    ours = kernel.load("avx2") if held else kernel.active()
    geometry = plan_layout(Code(needed, spare, True), SIZE).layout.full_stripe(1).geometry
    row = geometry.columns * geometry.cell
    count = -(-SIZE // (needed * row))
    data = aligned(count, needed, row)
    data.view(np.uint32)[:] = np.random.default_rng(0).integers(
        2**32 - 5, size=(count, needed, row // 4), dtype=np.uint32
    )

    tracks = geometry.tracks[needed:]
    sums = [aligned(count, track.lines(geometry.shape()) * geometry.cell) for track in tracks]
    calls = [(data[i].reshape(-1).data, tuple(each[i].data for each in sums)) for i in range(count)]

    def project(active: Kernel) -> None:
        for stripe, outs in calls:
            active.project(stripe, geometry.shape(), tracks, outs)

    isal = ctypes.CDLL(str(next(Path(pyeclib.__file__).parents[1].glob("pyeclib.libs/libisal*"))))
    matrix = ctypes.create_string_buffer((needed + spare) * needed)
    tables = ctypes.create_string_buffer(32 * needed * spare)
    isal.gf_gen_cauchy1_matrix(matrix, needed + spare, needed)
    make_tables = isal.ec_init_tables_base if held else isal.ec_init_tables
    encode_data = isal.ec_encode_data_avx2 if held else isal.ec_encode_data
    make_tables(needed, spare, ctypes.byref(matrix, needed * needed), tables)
    parity = aligned(count, spare, row)
    pointers = [
        [(ctypes.c_void_p * len(rows))(*(each.ctypes.data for each in rows)) for rows in pair]
        for pair in zip(data, parity, strict=True)
    ]

    def encode() -> None:
        for rows, outs in pointers:
            encode_data(row, needed, spare, tables, rows, outs)

    project(kernel.load("numpy"))
    for stripe, outs in zip(data, parity, strict=True):
        fragments = peers.pyeclib(needed, spare, checksums=False).encode(stripe.tobytes())
        outs[:] = [np.frombuffer(fragment[-row:], np.uint8) for fragment in fragments[needed:]]
    copy = aligned(*data.shape)
    copy[:] = data
    contenders = {
        "ours": Contender(lambda: project(ours), checker(sums)),
        "isal": Contender(encode, checker([parity])),
        "memcpy": Contender(lambda: np.copyto(copy, data), checker([copy])),
    }
    times = race(contenders, 21, time.thread_time)
    ratio = multiple(times["isal"].seconds / times["ours"].seconds)
    return [
        f"{needed}+{spare}",
        ours.name,
        *(timing.rate(data.size) for timing in times.values()),
        ratio,
    ]


def run() -> str:
    heads = ("code", "kernel", "ours", "`ec_encode_data`", "`memcpy`", "ratio")
    holds = (False, True) if kernel.active().name == "avx512" else (False,)
    rows = [measure(*code, held) for held in holds for code in ((4, 2), (10, 4))]
    return f"{METHOD}\n\n{table(heads, rows)}"
