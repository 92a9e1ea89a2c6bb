"""Speed and storage beside pyeclib from 1,000 bytes up. `bench.memory` publishes these tables."""

import itertools
import json
import os
import random
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from bench import peers
from bench.racing import Contender, race, table
from mojette_ecc import decode, encode, kernel, shard_sizes
from tests.damage import noise

KIB, MIB = 1 << 10, 1 << 20
SIZES = {
    "1,000 B": 1000,
    "4 KiB": 4 * KIB,
    "17 kB": 17_000,
    "64 KiB": 64 * KIB,
    "300 kB": 300_000,
    "1 MiB": MIB,
    "4 MiB": 4 * MIB,
}
CODES = {
    "4+2": (4, 2, False),
    "4+2 systematic": (4, 2, True),
    "10+4 systematic": (10, 4, True),
    "10+4": (10, 4, False),
}
ROUNDS = 60
COLUMNS = (*SIZES.values(), None)
# Each row: a code, and whether pyeclib has checksums on.
ROWS = (
    ("4+2", False),
    ("4+2 systematic", False),
    ("10+4 systematic", False),
    ("10+4", False),
    ("10+4", True),
)

SPEED = """\
Our speed over pyeclib's, encode / decode; bold is a loss. No two objects in a column
have the same size: they lie up to 3% above the one named. "Mixed" draws sizes from 1,000 B to
1 MiB, evenly in their logarithm. Times are the thread's CPU time, for up to 20 objects at once.
The column for 4 MiB is one object, from the same race as the chart below."""

AVX2 = """\
The same with `MOJETTE_KERNEL=avx2`. ISA-L still uses the widest vectors that the processor has, so
on one with AVX-512 this understates us."""

FRESH = """\
Above, the heap is warm. Here each codec has its own process, in which glibc returns
freed memory."""

STORAGE = """\
All shards over the input's size, ours / pyeclib's."""

_ALONE = """
import json, os, statistics, sys, time
size, needed, spare = map(int, sys.argv[2:])
if sys.argv[1] == "ours":
    from mojette_ecc import decode, encode
    code = needed, spare
else:
    from pyeclib.ec_iface import ECDriver
    driver = ECDriver(k=needed, m=spare, ec_type="isa_l_rs_cauchy", chksum_type="none")
    encode, decode, code = driver.encode, driver.decode, ()
data = os.urandom(size)
shards = encode(data, *code)
left, medians = shards[spare:], []
for call, right in (lambda: encode(data, *code), shards), (lambda: decode(left), data):
    times = []
    for _ in range(41):
        start = time.thread_time()
        result = call()
        times.append(time.thread_time() - start)
        assert result == right
        del result
    medians.append(statistics.median(times))
print(json.dumps(medians))
"""

Batch = list[Any]
Ratios = dict[tuple[str, bool, int | None], list[float]]
"""By row and size: our speed over pyeclib's in encoding and in decoding."""


def batches(size: int | None) -> list[Batch]:
    rng = random.Random(size or 0)
    if size is None:
        sizes = [[int(1000 * (MIB / 1000) ** rng.random()) for _ in range(20)] for _ in range(3)]
    else:
        count = max(1, min(10, 200_000 // size))
        unlike = rng.sample(range(size, size * 103 // 100), 3 * count)
        sizes = [unlike[start::3] for start in range(3)]
    return [[noise(each, each) for each in batch] for batch in sizes]


def _in_turn(call: Callable[[Batch], Batch], inputs: list[Batch], right: list[Batch]) -> Contender:
    given, expected = itertools.cycle(inputs), itertools.cycle(right)
    return Contender(lambda: call(next(given)), lambda result: result == next(expected))


def ratios(code: tuple[int, int, bool], size: int | None, checksums: bool) -> list[float]:
    needed, spare, systematic = code
    driver = peers.pyeclib_driver(needed, spare, checksums=checksums)
    calls = {
        "ours": (
            lambda batch: [
                encode(x, needed, spare, systematic=systematic, threads=1) for x in batch
            ],
            lambda batch: [decode(x, threads=1) for x in batch],
        ),
        "theirs": (
            lambda batch: [driver.encode(x) for x in batch],
            lambda batch: [driver.decode(x, force_metadata_checks=checksums) for x in batch],
        ),
    }
    objects, encoders, decoders = batches(size), {}, {}
    for name, (encode_all, decode_all) in calls.items():
        coded = list(map(encode_all, objects))
        left = [[shards[spare:] for shards in batch] for batch in coded]
        encoders[name] = _in_turn(encode_all, objects, coded)
        decoders[name] = _in_turn(decode_all, left, objects)
    rounds = ROUNDS * (5 if size and size < MIB else 1)
    races = [race(each, rounds, time.thread_time) for each in (encoders, decoders)]
    return [times["theirs"].seconds / times["ours"].seconds for times in races]


def _cell(found: list[float]) -> str:
    return " / ".join(f"{each:.2f}" if each >= 1 else f"**{each:.2f}**" for each in found)


def measure(known: Ratios) -> Ratios:
    """Every cell of the table that is not known already."""
    return {
        (name, checksums, size): known.get((name, checksums, size))
        or ratios(CODES[name], size, checksums)
        for name, checksums in ROWS
        for size in COLUMNS
    }


def speed(found: Ratios) -> str:
    rows = []
    for name, checksums in ROWS:
        cells = [_cell(found[name, checksums, size]) for size in COLUMNS]
        rows.append([name, "with CRC" if checksums else "no checksums", *cells])
    return table(["code", "beside", *SIZES, "mixed"], rows)


def fresh_pages() -> str:
    def medians(*words: object) -> list[float]:
        return json.loads(subprocess.check_output([sys.executable, "-c", _ALONE, *map(str, words)]))

    def cell(size: int, needed: int, spare: int) -> str:
        theirs, ours = (medians(who, size, needed, spare) for who in ("theirs", "ours"))
        return _cell([a / b for a, b in zip(theirs, ours, strict=True)])

    names = list(SIZES)[-3:]
    rows = [
        [code, *(cell(SIZES[name], *CODES[code][:2]) for name in names)] for code in ("4+2", "10+4")
    ]
    return table(["code, no checksums", *names], rows)


def storage() -> str:
    rows = []
    for name, (needed, spare, systematic) in CODES.items():
        peer, cells = peers.pyeclib(needed, spare, checksums=True), []
        for size in SIZES.values():
            ours = sum(shard_sizes(size, needed, spare, systematic=systematic))
            cells.append(
                f"{ours / size:.2f} / {sum(map(len, peer.encode(bytes(size)))) / size:.2f}"
            )
        rows.append([name, *cells])
    return table(["code", *SIZES], rows)


@contextmanager
def on_kernel(name: str) -> Iterator[None]:
    before = os.environ.get("MOJETTE_KERNEL", "")
    os.environ["MOJETTE_KERNEL"] = name
    try:
        yield
    finally:
        os.environ["MOJETTE_KERNEL"] = before


def run(found: Ratios) -> str:
    parts = ["### At every size", SPEED, speed(found)]
    if kernel.active().name == "avx512":
        with on_kernel("avx2"):
            parts += [AVX2, speed(measure({}))]
    return "\n\n".join([*parts, FRESH, fresh_pages(), "### Storage", STORAGE, storage()])
