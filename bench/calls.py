"""The library's other calls, each beside the plain one. `bench.memory` publishes the table."""

import time
from collections.abc import Callable
from typing import Any

from bench import peers
from bench.racing import Contender, met, race, table
from mojette_ecc import decode, decode_into, encode, encode_into, inspect_shard, rebuild
from tests.damage import noise

SIZES = {"1,000 B": 1000, "17 kB": 17_000, "64 KiB": 64 << 10, "1 MiB": 1 << 20, "16 MiB": 16 << 20}
ROUNDS = 101

METHOD = """\
Time as a multiple of another call's, at 4+2 with two shards lost; bold is above the target."""

# A call, the one beside it, and the most that it may take at each size.
TARGETS: list[tuple[str, str, dict[str, float]]] = [
    ("`rebuild` one shard", "`decode`", dict.fromkeys(SIZES, 2)),
    ("`rebuild` one shard", "pyeclib's `reconstruct`, no checksums", {}),
    ("`inspect_shard`", "`decode`", {"64 KiB": 1}),
    ("`decode_into`", "`decode`", {"1,000 B": 5, "64 KiB": 1.5}),
    ("`encode_into`", "`encode`", {"1,000 B": 5, "64 KiB": 1.5}),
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
    times, rows = {name: seconds(size) for name, size in SIZES.items()}, []
    for ours, beside, limits in TARGETS:
        ratios = {size: each[ours] / each[beside] for size, each in times.items()}
        over = {size for size, most in limits.items() if ratios[size] > most}
        cells = [f"**{r:.2f}**" if size in over else f"{r:.2f}" for size, r in ratios.items()]
        target = "; ".join(f"{most:g}x at {size}" for size, most in limits.items())
        if limits.keys() == SIZES.keys():
            target = f"{max(limits.values()):g}x"
        rows.append([ours, beside, *cells, target, met(not over) if limits else ""])
    return f"{METHOD}\n\n{table(['call', 'beside', *SIZES, 'target', 'met'], rows)}"
