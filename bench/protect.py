"""`mojette protect` beside par2 and dvdisaster: speed, heavy damage, scaling and memory."""

import os
import random
import shutil
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bench.commands import GIB, digest, make_file
from bench.protect_survival import CASES
from bench.protectors import DVDISASTER, MOJETTE, PAR2, Tool, peers, recovery_files
from bench.racing import TMPFS, Contender, Run, command, multiple, race, table
from tests.damage import SECTOR

METHOD = """\
Whole processes on tmpfs, all cores, 10% of redundancy. Rows with no spread are single runs."""

VERBS = ("protect", "verify", "repair")
DEAD = 190
HEAVY = list(CASES)[:7]


class Workload:
    """A folder with the file `f`, for one tool."""

    def __init__(self, top: Path, tool: Tool, size: int) -> None:
        self.tool, self.size, self.folder = tool, size, Path(tempfile.mkdtemp(dir=top))
        self.file = make_file(self.folder / "f", size)
        self.right, self.time = digest("cat", self.file), self.file.stat().st_mtime_ns

    def run(self, verb: str) -> Run:
        if verb == "protect":
            for path in recovery_files(self.folder):
                path.unlink()
        if verb == "repair":
            with self.file.open("r+b") as file:
                for sector in random.Random(0).sample(range(self.size // SECTOR), DEAD):
                    file.seek(sector * SECTOR)
                    file.write(bytes(SECTOR))
            os.utime(self.file, ns=(self.time, self.time))
        return command(*getattr(self.tool, verb), cwd=self.folder)

    def contender(self, verb: str) -> Contender:
        return Contender(partial(self.run, verb), lambda _: verb != "repair" or self.is_right())

    def is_right(self) -> bool:
        # par2 keeps the damaged file under this name.
        (self.folder / "f.1").unlink(missing_ok=True)
        return digest("cat", self.file) == self.right

    def once(self, verb: str) -> Run:
        result = self.run(verb)
        # dvdisaster's exit codes do not tell success from failure.
        assert result.ok or self.tool is DVDISASTER, f"{self.tool.name} failed to {verb}"
        assert verb != "repair" or self.is_right(), f"{self.tool.name} gave a wrong result"
        return result

    def heavy(self, case: str) -> Run:
        rng = random.Random(case)
        for path in (self.file, *recovery_files(self.folder)):
            content = bytearray(path.read_bytes())
            CASES[case](content, rng, len(content) / self.size)
            path.write_bytes(content)
        os.utime(self.file, ns=(self.time, self.time))
        result = command(*self.tool.repair, cwd=self.folder)
        assert result.ok and self.is_right(), f"{case} was not mended"
        return result


def beside_par2(top: Path, size: int) -> Iterator[list[object]]:
    work = {tool.name: Workload(top, tool, size) for tool in (MOJETTE, PAR2)}
    for verb in VERBS:
        ours, theirs = race({name: each.contender(verb) for name, each in work.items()}, 3).values()
        label = f"{verb} {size / GIB:g} GiB"
        if verb == "repair":
            label += f", {DEAD} dead sectors"
        memory = f"{ours.peak_mib:.0f} and {theirs.peak_mib:.0f} MiB"
        yield [label, ours, theirs, memory, multiple(theirs.seconds / ours.seconds)]


def all_tools(top: Path, size: int) -> Iterator[list[object]]:
    for tool in (MOJETTE, *peers()):
        work = Workload(top, tool, size)
        times = [f"{work.once(verb).seconds:.2f} s" for verb in VERBS]
        stored = sum(path.stat().st_size for path in recovery_files(work.folder))
        yield [tool.name, f"{stored / size:.1%}", *times]
        shutil.rmtree(work.folder)


def heavy_damage(top: Path, size: int) -> Iterator[list[object]]:
    work = Workload(top, MOJETTE, size)
    work.once("protect")
    for case in HEAVY:
        result = work.heavy(case)
        yield [
            case,
            f"{result.seconds:.1f} s",
            f"{result.peak_mib:.0f} MiB",
        ]


def scaling(top: Path, size: int) -> Iterator[list[object]]:
    runs = []
    for each in (size, 10 * size):
        work = Workload(top, MOJETTE, each)
        runs.append({verb: work.once(verb) for verb in VERBS})
        shutil.rmtree(work.folder)
    for verb in VERBS:
        small, large = (each[verb] for each in runs)
        memory = f"{large.peak_mib:.0f} MiB"
        times = f"{small.seconds:.2f} s", f"{large.seconds:.2f} s"
        yield [verb, *times, multiple(large.seconds / small.seconds), memory]


def fill(folder: Path, count: int, most: int) -> list[Path]:
    rng = random.Random(0)
    paths = [folder / f"{number // 100}" / f"{number}.dat" for number in range(count)]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(rng.randbytes(rng.randrange(most)))
    return paths


def folder_memory(top: Path, count: int) -> Iterator[list[object]]:
    for each in (count // 10, count):
        fill(top / "f", each, 2000)
        runs = [command(*words, cwd=top) for words in (MOJETTE.protect, MOJETTE.verify)]
        assert all(result.ok for result in runs)
        peaks = [result.peak_mib for result in runs]
        yield [f"{each:,}", *(f"{peak:.0f} MiB" for peak in peaks)]
        for name in ("f", "f.mjp"):
            shutil.rmtree(top / name)


def many_files(top: Path, count: int) -> Iterator[list[object]]:
    paths = fill(top / "f", count, 8000)
    lost = paths[count // 2].read_bytes()
    for label, prepare, words in (
        ("protect", None, MOJETTE.protect),
        ("protect again, nothing changed", None, MOJETTE.protect),
        ("protect again, one file changed", partial(paths[0].write_bytes, b"new"), MOJETTE.protect),
        ("verify", None, MOJETTE.verify),
        ("repair, one file deleted", paths[count // 2].unlink, MOJETTE.repair),
    ):
        if prepare:
            prepare()
        result = command(*words, cwd=top)
        assert result.ok
        yield [label, f"{result.seconds:.1f} s", f"{result.peak_mib:.0f} MiB"]
    assert paths[count // 2].read_bytes() == lost


def run(size: int = GIB, files: int = 100_000) -> str:
    quarter = f"{size >> 22} MiB"
    parts = [
        (("work", "ours", "par2", "peak memory", "ratio"), beside_par2, size),
        (
            (f"on {quarter}", "size", "protect", "verify", f"repair {DEAD} sectors"),
            all_tools,
            size // 4,
        ),
        ((f"repair on {quarter}", "time", "peak memory"), heavy_damage, size // 4),
        (
            ("ours", f"{size / GIB:g} GiB", f"{10 * size / GIB:g} GiB", "ratio", "peak memory"),
            scaling,
            size,
        ),
        ((f"{files:,} files of up to 8 kB", "time", "peak memory"), many_files, files),
        (("files of up to 2 kB", "protect", "verify"), folder_memory, 2 * files),
    ]
    tables = [METHOD]
    for heads, rows, amount in parts:
        with tempfile.TemporaryDirectory(dir=TMPFS) as top:
            tables.append(table(heads, rows(Path(top), amount)))
    return "\n\n".join(tables)
