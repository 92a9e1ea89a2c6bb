"""The whole command, beside zfec's and par2's: speed, scaling and memory."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import xxhash

from bench.racing import BIN, TMPFS, Contender, Timing, command, multiple, race, table
from tests.damage import noise

GIB, PIECE = 1 << 30, 64 << 20
MOJETTE = BIN / "mojette"

METHOD = """\
Whole processes on tmpfs, all cores, 4+2. Decoding has lost two shards."""


def make_file(path: Path, size: int) -> Path:
    with path.open("wb") as file:
        for seed, start in enumerate(range(0, size, PIECE)):
            file.write(noise(min(PIECE, size - start), seed))
    return path


def digest(*words: object) -> bytes:
    """The digest of what a command prints."""
    found = xxhash.xxh3_128()
    with subprocess.Popen(
        list(map(str, words)), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        while process.stdout and (chunk := process.stdout.read(1 << 20)):
            found.update(chunk)
    return found.digest()


class Workload:
    """One source file, and contenders that work on it in folders of their own."""

    def __init__(self, folder: Path, size: int) -> None:
        self.folder = Path(tempfile.mkdtemp(dir=folder))
        self.source, self.out = make_file(self.folder / "f", size), self.folder / "out"
        self.right = digest("cat", self.source)
        self.out.mkdir()

    def encode(self, *options: object) -> Contender:
        def is_right(_: object) -> bool:
            found = digest(MOJETTE, "decode", *sorted(self.out.iterdir())[2:], "-o", "-")
            return self._cleared(found == self.right)

        return Contender(
            partial(command, MOJETTE, "encode", self.source, "-o", self.out, *options), is_right
        )

    def decode(self) -> Contender:
        shards = self._kept(MOJETTE, "encode", self.source, "-o")
        return Contender(
            partial(command, MOJETTE, "decode", *shards, "-o", self.out / "f"), self._same
        )

    def zfec(self) -> Contender:
        def is_right(_: object) -> bool:
            command(BIN / "zunfec", "-o", self.out / "f", *sorted(self.out.iterdir())[2:])
            return self._same(None)

        return Contender(partial(command, *self._zfec, self.out, cwd=self.folder), is_right)

    def zunfec(self) -> Contender:
        shards = self._kept(*self._zfec)
        return Contender(
            partial(command, BIN / "zunfec", "-o", self.out / "f", *shards), self._same
        )

    def par2(self) -> Contender:
        where = "-B", self.folder, self.out / "f.par2"
        return Contender(
            partial(command, BIN / "par2", "create", "-q", "-r50", *where, self.source),
            lambda _: self._cleared(command(BIN / "par2", "verify", "-q", *where).ok),
        )

    @property
    def _zfec(self) -> tuple[object, ...]:
        return BIN / "zfec", "-q", "-k", 4, "-m", 6, "f", "-d"

    def _kept(self, *words: object) -> list[Path]:
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        command(*words, folder, cwd=self.folder)
        shards = sorted(folder.iterdir())
        for lost in shards[:2]:
            lost.unlink()
        return shards[2:]

    def _same(self, _: object) -> bool:
        return self._cleared(digest("cat", self.out / "f") == self.right)

    def _cleared(self, result: bool) -> bool:
        shutil.rmtree(self.out)
        self.out.mkdir()
        return result


def faster(work: str, ours: Timing, peer: str, theirs: Timing) -> list[object]:
    return [work, ours, peer, theirs, multiple(theirs.seconds / ours.seconds)]


def rows(folder: Path, peaks: dict[str, float]) -> Iterator[list[object]]:
    work = Workload(folder, GIB)
    times = race({"encode": work.encode(), "zfec": work.zfec(), "par2": work.par2()}, 3)
    times |= race({"decode": work.decode(), "zunfec": work.zunfec()}, 5)
    yield faster("encode 1 GiB", times["encode"], "`zfec`", times["zfec"])
    yield faster("decode 1 GiB", times["decode"], "`zunfec`", times["zunfec"])
    yield faster("encode 1 GiB", times["encode"], "`par2 create -r50`", times["par2"])
    peaks |= {f"{name} 1 GiB": times[name].peak_mib for name in ("encode", "decode")}
    shutil.rmtree(work.folder)

    sizes = {"5 GiB": Workload(folder, 5 * GIB), "0.5 GiB": Workload(folder, GIB // 2)}
    for name in ("encode", "decode"):
        times = race({size: getattr(each, name)() for size, each in sizes.items()}, 3)
        large, small = times.values()
        ratio = multiple(large.seconds / small.seconds)
        yield [f"{name} 5 GiB (time)", large, "0.5 GiB", small, ratio]
        peaks |= {f"{name} {size}": timing.peak_mib for size, timing in times.items()}


def run() -> str:
    peaks: dict[str, float] = {}
    with tempfile.TemporaryDirectory(dir=TMPFS) as folder:
        speed = table(
            ("work", "ours", "beside", "theirs", "ratio"),
            rows(Path(folder), peaks),
        )
    memory = "; ".join(f"{work}, {peak:.0f} MiB" for work, peak in sorted(peaks.items()))
    return "\n\n".join([METHOD, speed, f"Peak memory: {memory}."])
