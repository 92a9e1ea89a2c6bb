"""What a side-car of 10% survives, beside par2 and dvdisaster. It counts, and times nothing.

It takes about half an hour: python -m bench.protect_survival [TOOL...]
"""

import os
import random
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path

import mojette_ecc
from bench.protectors import DVDISASTER, MOJETTE, Tool, peers, recovery_files
from bench.racing import TMPFS, table
from tests.damage import SECTOR, noise
from tests.sidecar import harm

METHOD = """\
Trials repaired, on 256 MiB of random bytes unless stated, at 10% redundancy. Dead sectors, runs,
flips and read errors hit the recovery files at the same rate. For par2, the word of `par2 verify`
is taken. Read errors can be injected only into our process.

"""
MIB = 1 << 20
Harm = Callable[[bytearray, random.Random, float], object]
"""Called for the data with 1, and for each recovery file with its size beside the data's."""

CONTENTS = {
    "random": noise,
    "constant": lambda size: b"\xff" * size,
    "repetitive": lambda size: (b"all work and no play\n" * (size // 21 + 1))[:size],
}


def dead(count: int) -> Harm:
    return lambda content, rng, scale: harm.sectors(content, rng, round(count * scale))


def data_only(how: Callable[[bytearray, random.Random], object]) -> Harm:
    return lambda content, rng, scale: scale == 1 and how(content, rng)


def hole(percent: float) -> Harm:
    return data_only(lambda c, rng: harm.runs(c, rng, 1, int(len(c) * percent / 100)))


UNREADABLE = "4,000 sectors that give read errors"
CASES: dict[str, Harm] = {
    "4,000 dead sectors": dead(4000),
    "100 runs of 128 KiB": lambda c, rng, scale: harm.runs(c, rng, round(100 * scale), 128 << 10),
    "one hole of 7%": hole(7),
    "100,000 flipped bits": lambda c, rng, scale: harm.flips(c, rng, round(100_000 * scale)),
    "3 insertions and 3 deletions": data_only(lambda c, rng: harm.shifts(c, rng, 6)),
    "the last 5% cut off": data_only(lambda c, _: c.__delitem__(slice(len(c) * 19 // 20, None))),
    "1 MiB of junk appended": data_only(lambda c, rng: c.extend(rng.randbytes(MIB))),
    UNREADABLE: lambda *_: None,
    "40 dead sectors in 4 MiB": dead(40),
}
BEYOND: dict[str, Harm] = {
    "150 dead sectors": dead(150),
    "5,500 dead sectors": dead(5500),
    "one hole of 9.5%": hole(9.5),
}


class Protected:
    def __init__(self, tool: Tool, folder: Path, right: bytes) -> None:
        self.tool, self.folder, self.right = tool, folder, right
        (folder / "f").write_bytes(right)
        self.time = os.stat(folder / "f").st_mtime_ns
        self.run(tool.protect).check_returncode()
        self.recovery = {path: path.read_bytes() for path in recovery_files(folder)}
        self.share = sum(map(len, self.recovery.values())) / len(right)

    def run(self, words: tuple[object, ...]) -> subprocess.CompletedProcess[bytes]:
        return subprocess.run(list(map(str, words)), cwd=self.folder, capture_output=True)

    def survives(self, case: str, seed: int) -> bool:
        rng, data, broken = random.Random(f"{case} {seed}"), self.folder / "f", {}
        for path in self.folder.iterdir():
            path.unlink()
        for path, right in {data: self.right, **self.recovery}.items():
            content, scale = bytearray(right), len(right) / len(self.right)
            (CASES | BEYOND)[case](content, rng, scale)
            path.write_bytes(content)
            if case == UNREADABLE:
                broken[path] = set(rng.sample(range(len(right) // SECTOR), round(4000 * scale)))
        os.utime(data, ns=(self.time, self.time))
        if self.tool is MOJETTE:
            with harm.unreadable(broken) if case == UNREADABLE else nullcontext():
                status = mojette_ecc.repair(data).status
            mended = all(path.read_bytes() == right for path, right in self.recovery.items())
            whole = data.read_bytes() == self.right
            assert (status == "repaired") == (whole and mended), f"{status} is untrue"
            return whole
        if self.tool is DVDISASTER:
            self.run(self.tool.repair)
            return data.read_bytes() == self.right
        # Its own word that repair is possible is taken, which saves minutes.
        return self.run(self.tool.verify).returncode == 1


def column(tool: Tool, content: str, trials: int) -> Iterator[tuple[str, str]]:
    for size in (256 * MIB, 4 * MIB):
        with tempfile.TemporaryDirectory(dir=TMPFS) as folder:
            protected = Protected(tool, Path(folder), CONTENTS[content](size))
            yield f"size on {size // MIB} MiB", f"{protected.share:.1%}"
            for case in CASES | (BEYOND if content == "random" else {}):
                if ("4 MiB" in case) == (size == 4 * MIB) and (
                    tool is MOJETTE or case != UNREADABLE
                ):
                    count = trials if case in CASES else min(3, trials)
                    survived = sum(protected.survives(case, seed) for seed in range(count))
                    yield case, f"{survived}/{count}"


def run(only: tuple[str, ...] = ()) -> str:
    plans = {"mojette": (MOJETTE, "random", 20)}
    plans |= {f"on {kind} data": (MOJETTE, kind, 2) for kind in ("constant", "repetitive")}
    plans |= {tool.name: (tool, "random", 1) for tool in peers()}
    columns: dict[str, dict[str, str]] = {name: {} for name in plans if name in only or not only}
    for name, cells in columns.items():
        for row, cell in column(*plans[name]):
            cells[row] = cell
            print(f"{name}: {row}: {cell}", file=sys.stderr, flush=True)
    rows = ["size on 256 MiB", "size on 4 MiB", *CASES, *BEYOND]
    return METHOD + table(
        ("damage", *columns),
        ([row, *(cells.get(row, "") for cells in columns.values())] for row in rows),
    )


if __name__ == "__main__":
    print(run(tuple(sys.argv[1:])))
