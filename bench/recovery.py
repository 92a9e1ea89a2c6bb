"""How often a 64 MiB file comes back through heavy damage, and what that costs."""

import random
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mojette_ecc
from bench.racing import BIN, TMPFS, Contender, command, met, race, table, verdict
from tests.damage import flip_bits, kill_sectors, noise, survivors

SEEDS = 20
Spoil = Callable[[list[bytearray], random.Random], None]

CASES: list[tuple[int, str, Spoil, int]] = [
    (6, "5% of sectors", partial(kill_sectors, share=0.05), 20),
    (6, "10% of sectors", partial(kill_sectors, share=0.10), 18),
    (5, "2% of sectors", partial(kill_sectors, share=0.02), 20),
    (4, "8 dead sectors", partial(kill_sectors, count=8), 19),
    (4, "50 flipped bits", partial(flip_bits, count=50), 19),
    (6, "5,000 flipped bits", partial(flip_bits, count=5000), 19),
]

METHOD = f"""\
A 64 MiB file at 4+2, {SEEDS} seeds a row. The shards left are chosen at random, and the damage
falls at random over their whole length, tags included. A dead sector is 4 KiB, zeroed or
garbled. Any wrong byte would stop the benchmark."""


def damaged(shards: list[bytes], left: int, spoil: Spoil, seed: int) -> list[bytearray]:
    rng = random.Random(seed)
    kept = survivors(shards, left, rng)
    spoil(kept, rng)
    return kept


def restores(shards: list[bytearray], data: bytes) -> bool:
    try:
        restored = mojette_ecc.decode(shards)
    except mojette_ecc.RestoreError:
        return False
    if restored != data:
        raise AssertionError("decode gave wrong bytes")
    return True


def timings(data: bytes, shards: list[bytes], folder: Path) -> str:
    def contender(name: str, kept: list[bytearray]) -> Contender:
        (folder / name).mkdir()
        for number, shard in enumerate(kept):
            (folder / name / f"{number}.mjt").write_bytes(shard)
        return Contender(
            partial(command, BIN / "mojette", "decode", folder / name, "-o", out), is_right
        )

    def is_right(_: object) -> bool:
        restored = out.read_bytes()
        out.unlink()
        return restored == data

    out, limits = folder / "out", {"5% of sectors": 20, "5,000 flipped bits": 50}
    contenders = {"healthy": contender("healthy", list(map(bytearray, shards)))}
    for left, name, spoil, _ in CASES:
        if name in limits:
            contenders[name] = contender(name, damaged(shards, left, spoil, 0))
    times = race(contenders, 7)
    rows = [
        [
            name,
            timing,
            f"{timing.peak_mib:.0f} MiB",
            *verdict(timing.seconds / times["healthy"].seconds, most=limits.get(name)),
        ]
        for name, timing in times.items()
    ]
    return table(("`mojette decode`", "time", "peak memory", "over healthy", "target", "met"), rows)


def run() -> str:
    data = noise(64 << 20)
    layouts = [mojette_ecc.encode(data, systematic=systematic) for systematic in (False, True)]
    rows = []
    for left, name, spoil, least in CASES:
        default, systematic = (
            sum(restores(damaged(shards, left, spoil, seed), data) for seed in range(SEEDS))
            for shards in layouts
        )
        rows.append([left, name, default, f"≥ {least}", met(default >= least), systematic])
    heads = ("shards left", "damage", "restored", "target", "met", "restored, systematic")
    with tempfile.TemporaryDirectory(dir=TMPFS) as folder:
        return "\n\n".join([METHOD, table(heads, rows), timings(data, layouts[0], Path(folder))])
