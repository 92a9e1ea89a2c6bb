"""How often a 64 MiB file comes back through heavy damage; what that, repair and open cost."""

import io
import os
import random
import shutil
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mojette_ecc
from bench.racing import BIN, TMPFS, Contender, command, multiple, race, table
from tests.damage import burst, flip_bits, kill_sectors, noise, survivors
from tests.shards.salvage_trials import assert_salvaged

SEEDS = 20
Spoil = Callable[[list[bytearray], random.Random], None]

CASES: list[tuple[int, str, Spoil]] = [
    (6, "5% of sectors", partial(kill_sectors, share=0.05)),
    (6, "10% of sectors", partial(kill_sectors, share=0.10)),
    (5, "2% of sectors", partial(kill_sectors, share=0.02)),
    (4, "8 dead sectors", partial(kill_sectors, count=8)),
    (4, "50 flipped bits", partial(flip_bits, count=50)),
    (6, "5,000 flipped bits", partial(flip_bits, count=5000)),
]

METHOD = f"""\
A 64 MiB file at 4+2, {SEEDS} seeds a row. The shards left are chosen at random, and the damage
falls at random over their whole length, tags included. A dead sector is 4 KiB, zeroed or
garbled."""

REPAIR_METHOD = """\
Repair of one shard of a 256 MiB file at 4+2, on tmpfs, through the library. Bytes read are the
kernel's count for the process, and include reading the new shard back."""

READ_METHOD = """\
The same file read straight through and written to a file on tmpfs, with all shards intact."""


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

    out, timed = folder / "out", ("5% of sectors", "5,000 flipped bits")
    contenders = {"healthy": contender("healthy", list(map(bytearray, shards)))}
    for left, name, spoil in CASES:
        if name in timed:
            contenders[name] = contender(name, damaged(shards, left, spoil, 0))
    times = race(contenders, 7)
    rows = [
        [
            name,
            timing,
            f"{timing.peak_mib:.0f} MiB",
            multiple(timing.seconds / times["healthy"].seconds),
        ]
        for name, timing in times.items()
    ]
    return table(("`mojette decode`", "time", "peak memory", "over healthy"), rows)


def salvage_costs(seeds: int = 100) -> str:
    data = noise(16 << 20)
    shards = mojette_ecc.encode(data)

    def lost(kept: list[bytearray]) -> int:
        out = io.BytesIO()
        report = mojette_ecc.decode_stream(kept, out, salvage=True)
        return assert_salvaged(report, out.getvalue(), data)

    def spoil(kept: list[bytearray], rng: random.Random) -> None:
        burst(kept[0], rng.randrange(len(kept[0]) - (128 << 10)), 128 << 10, rng)

    costs = [lost(damaged(shards, 4, spoil, seed)) >> 10 for seed in range(seeds)]
    rows = list(map(bytearray, mojette_ecc.encode(data, systematic=True)[1:4]))
    share, median = lost(rows) / len(data), statistics.median(costs)
    return table(
        ("`--salvage`, 16 MiB at 4+2", "lost"),
        [
            ["a 128 KiB burst, no spare: median", f"{median:.0f} KiB"],
            [f"the worst of {seeds}", f"{max(costs)} KiB"],
            ["3 of 4 data shards, systematic", f"{share:.1%}"],
        ],
    )


def bytes_read() -> int:
    """What this process has asked of files so far, whether from the page cache or not."""
    return int(Path("/proc/self/io").read_text().split()[1])


def repairs(data: bytes, folder: Path, rounds: int = 9) -> str:
    (folder / "file").write_bytes(data)
    mojette_ecc.encode_file(folder / "file", folder / "set")
    victim = folder / "set" / "file.01.mjt"
    right, stored = victim.read_bytes(), sum(f.stat().st_size for f in victim.parent.iterdir())
    read = {}

    def verify_and_write() -> bool:
        intact = mojette_ecc.verify(victim.parent).status == "intact"
        with open(folder / "copy", "wb") as file:
            file.write(right)
            file.flush()
            os.fsync(file.fileno())
        return intact

    def lose() -> None:
        victim.unlink()

    def flip() -> None:
        with open(victim, "r+b") as file:
            file.seek(len(right) // 2)
            file.write(bytes([right[len(right) // 2] ^ 1]))

    def repair(spoil: Callable[[], None]) -> bool:
        spoil()
        return mojette_ecc.repair(victim.parent).status == "repaired"

    def counted(name: str, work: Callable[[], bool]) -> Contender:
        def run() -> bool:
            before, done = bytes_read(), work()
            read[name] = bytes_read() - before
            return done

        return Contender(run, is_right)

    def is_right(done: bool) -> bool:
        (folder / "copy").unlink(missing_ok=True)
        return done and victim.read_bytes() == right

    base = "verify, then write one shard"
    works = {
        base: verify_and_write,
        "repair of a lost shard": partial(repair, lose),
        "repair of a bit flipped in the middle of a shard": partial(repair, flip),
    }
    times = race({name: counted(name, work) for name, work in works.items()}, rounds)
    rows = [
        [
            name,
            multiple(read[name] / stored),
            timing,
            multiple(timing.seconds / times[base].seconds),
        ]
        for name, timing in times.items()
    ]
    heads = ("work", "read, over the set", "time", "over verify")
    return table(heads, rows)


def reads(data: bytes, folder: Path, rounds: int = 9) -> str:
    (folder / "file").write_bytes(data)
    mojette_ecc.encode_file(folder / "file", folder / "set")
    (folder / "file").unlink()

    def decode() -> None:
        with open(folder / "file", "wb") as file:
            mojette_ecc.decode_file(folder / "set", file)

    def through(size: int) -> None:
        with mojette_ecc.open(folder / "set") as stored, open(folder / "file", "wb") as file:
            shutil.copyfileobj(stored, file, size)

    def is_right(_: object) -> bool:
        restored = (folder / "file").read_bytes()
        (folder / "file").unlink()
        return restored == data

    works = {
        "`decode_file`": decode,
        "`open`, 1 MiB at a time": partial(through, 1 << 20),
        "`open`, 64 KiB at a time": partial(through, 64 << 10),
    }
    times = race({name: Contender(work, is_right) for name, work in works.items()}, rounds)
    base = times["`decode_file`"].seconds
    rows = [[name, t.rate(len(data)), multiple(t.seconds / base)] for name, t in times.items()]
    return table(("into a file", "speed", "time over decode"), rows)


def run() -> str:
    data = noise(64 << 20)
    layouts = [mojette_ecc.encode(data, systematic=systematic) for systematic in (False, True)]
    rows = []
    for left, name, spoil in CASES:
        default, systematic = (
            sum(restores(damaged(shards, left, spoil, seed), data) for seed in range(SEEDS))
            for shards in layouts
        )
        rows.append([left, name, default, systematic])
    heads = ("shards left", "damage", "restored", "restored, systematic")
    parts, large = [METHOD, table(heads, rows), salvage_costs()], noise(256 << 20)
    for method, measure in (
        ("", partial(timings, data, layouts[0])),
        (REPAIR_METHOD, partial(repairs, large)),
        (READ_METHOD, partial(reads, large)),
    ):
        with tempfile.TemporaryDirectory(dir=TMPFS) as folder:
            parts += [method, measure(Path(folder))]
    return "\n\n".join(filter(None, parts))
