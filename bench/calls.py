"""The library's other calls, each beside the plain one. `bench.memory` publishes the table."""

import time
from collections.abc import Callable
from typing import Any

from bench import peers
from bench.racing import Contender, race, table
from mojette_ecc import decode, decode_into, encode, encode_into, inspect_shard, rebuild
from tests.damage import noise

SIZES = {"1,000 B": 1000, "17 kB": 17_000, "64 KiB": 64 << 10, "1 MiB": 1 << 20, "16 MiB": 16 << 20}
ROUNDS = 101

METHOD = """\
Time as a multiple of another call's, at 4+2 with two shards lost."""

PAIRS = [
    ("`rebuild` one shard", "`decode`"),
    ("`rebuild` one shard", "pyeclib's `reconstruct`, no checksums"),
    ("`inspect_shard`", "`decode`"),
    ("`decode_into`", "`decode`"),
    ("`encode_into`", "`encode`"),
]


def seconds(size: int) -> dict[str, float]:
    data, driver = noise(size), peers.pyeclib_driver(4, 2, checksums=False)
    shards, fragments = encode(data), driver.encode(data)
    left, their_left = shards[2:], fragments[2:]
    out, outs = bytearray(size), [bytearray(len(shard)) for shard in shards]

    def repeated(call: Callable[[], Any], is_right: Callable[[Any], bool]) -> Contender:
        def run() -> Any:
            for _ in range(200_000 // size):
                call()
            return call()

        return Contender(run, is_right)

    def filled(buffers: list[bytearray], right: list[bytes]) -> bool:
        found = buffers == right
        for buffer in buffers:
            buffer[:] = bytes(len(buffer))
        return found

    contenders = {
        "`decode`": repeated(lambda: decode(left, threads=1), data.__eq__),
        "`encode`": repeated(lambda: encode(data, threads=1), shards.__eq__),
        "`rebuild` one shard": repeated(lambda: rebuild(left, [1], threads=1), [shards[1]].__eq__),
        "pyeclib's `reconstruct`, no checksums": repeated(
            lambda: driver.reconstruct(their_left, [1]), [fragments[1]].__eq__
        ),
        "`inspect_shard`": repeated(
            lambda: inspect_shard(left[0]), lambda found: found.sound and found.number == 2
        ),
        "`decode_into`": repeated(
            lambda: decode_into(left, out, threads=1), lambda _: filled([out], [data])
        ),
        "`encode_into`": repeated(
            lambda: encode_into(data, outs, threads=1), lambda _: filled(outs, shards)
        ),
    }
    times = race(contenders, ROUNDS, time.thread_time)
    return {name: timing.seconds for name, timing in times.items()}


def run() -> str:
    times = [seconds(size) for size in SIZES.values()]
    rows = [
        [ours, beside, *(f"{each[ours] / each[beside]:.2f}" for each in times)]
        for ours, beside in PAIRS
    ]
    return f"{METHOD}\n\n{table(['call', 'beside', *SIZES], rows)}"
