"""The time and memory that the search takes, for a stripe that it restores or refuses."""

import tempfile
from pathlib import Path

from bench.flips import PLAIN, SYSTEMATIC, WIDE
from bench.racing import BIN, TMPFS, command, table
from tests.damage import noise

METHOD = """\
`mojette decode` on one stripe of 4 MiB, as a process, once each. The last two are refused: one is
just past the limit, which takes longest, and the other has noise in every sector."""


def costs(folder: Path) -> str:
    def row(name: str, shards: list[bytearray], data: bytes | None) -> list[str]:
        for number, shard in enumerate(shards):
            (folder / f"{number}.mjt").write_bytes(shard)
        run = command(BIN / "mojette", "decode", folder, "-o", folder / "out")
        if run.ok != (data is not None) or (run.ok and (folder / "out").read_bytes() != data):
            raise AssertionError(f"{name} gave an unexpected result")
        for path in folder.iterdir():
            path.unlink()
        return [name, f"{run.seconds:.2f} s", f"{run.peak_mib:.0f} MiB"]

    rows = []
    for case, counts in (PLAIN, (0, 300, 8000, 50_000)), (SYSTEMATIC, (8000,)), (WIDE, (30_000,)):
        data, shards = case.stored()
        for count in counts:
            rows.append(row(f"{case.name}, {count:,} flips", case.damaged(shards, count, 0), data))
    _, shards = PLAIN.stored()
    rows.append(row("4+2, 250,000 flips", PLAIN.damaged(shards, 250_000, 0), None))
    garbled = list(map(bytearray, shards))
    for number, shard in enumerate(garbled):
        for start in range(64, len(shard), 4096):
            shard[start : start + 4032] = noise(len(shard[start : start + 4032]), (start, number))
    rows.append(row("4+2, only the tags left", garbled, None))
    return table(("damage", "time", "peak memory"), rows)


def run() -> str:
    with tempfile.TemporaryDirectory(dir=TMPFS) as folder:
        return f"{METHOD}\n\n{costs(Path(folder))}"
