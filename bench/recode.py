"""Recode, beside a decode and an encode that do the same job through a plain copy."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bench.commands import GIB, MOJETTE, digest, make_file
from bench.racing import TMPFS, Contender, Run, command, multiple, race, table
from tests.damage import noise

METHOD = """\
Whole processes on tmpfs, all cores, from 4+2 with every shard there. The other way is a decode to a
file and an encode of that. Recode also reads its new shards back. Neither is timed while it frees
the old shards' memory. Each result is decoded and compared."""

_SMALL_FILES, _SMALL_BYTES = 400, 256 << 10


class Archive:
    """A source that has been encoded once. Each contender starts from links to those shards."""

    def __init__(self, folder: Path, source: Path, member: str = "") -> None:
        self._first, self._shards = folder / f"{source.name}.first", folder / f"{source.name}.now"
        self._other, self._member = folder / f"{source.name}.other", member or source.name
        self._right = digest("cat", source / member)
        command(MOJETTE, "encode", source, "-o", self._first)
        self._reset()

    def recode(self, *flags: object) -> Contender:
        run = partial(command, MOJETTE, "recode", self._shards, *flags)
        return Contender(run, lambda _: self._is_rewritten() and self._is_right(self._shards))

    def move(self) -> Contender:
        run = partial(command, MOJETTE, "recode", self._shards, "-o", self._other)
        return Contender(run, lambda _: self._is_right(self._other))

    def through_a_copy(self, *flags: object) -> Contender:
        def run() -> Run:
            copy = self._other / self._member
            steps = (
                command(MOJETTE, "decode", self._shards, "-o", copy),
                command(MOJETTE, "encode", copy, "-o", self._other / "shards", *flags),
            )
            seconds, peak = sum(s.seconds for s in steps), max(s.peak_mib for s in steps)
            return Run(seconds, peak, all(step.ok for step in steps))

        return Contender(run, lambda _: self._is_right(self._other / "shards"))

    def _is_rewritten(self) -> bool:
        """No shard is a link to an old one any longer."""
        return all(shard.stat().st_nlink == 1 for shard in self._shards.rglob("*.mjt"))

    def _is_right(self, place: Path) -> bool:
        found = digest(MOJETTE, "decode", place, "--set", self._member, "-o", "-")
        self._reset()
        return found == self._right

    def _reset(self) -> None:
        for folder in (self._shards, self._other):
            shutil.rmtree(folder, ignore_errors=True)
        self._other.mkdir()
        shutil.copytree(self._first, self._shards, copy_function=os.link)


def peaks(folder: Path, large: Archive) -> Iterator[tuple[str, float]]:
    (tree := folder / "tree").mkdir()
    for number in range(_SMALL_FILES):
        (tree / str(number)).write_bytes(noise(_SMALL_BYTES, number))
    contenders = {
        "1 GiB to 10+4": large.recode("-k", 10, "-m", 4),
        "1 GiB to another place": large.move(),
        "400 files of 256 KiB into packs": Archive(folder, tree, "0").recode("--pack"),
    }
    for work, contender in contenders.items():
        result = contender.run()
        if not (result.ok and contender.is_right(result)):
            raise AssertionError(f"{work} gave a wrong result")
        yield work, result.peak_mib


def run() -> str:
    with tempfile.TemporaryDirectory(dir=TMPFS) as name:
        folder = Path(name)
        large = Archive(folder, source := make_file(folder / "f", GIB))
        source.unlink()
        times = race({"ours": large.recode("-m", 3), "theirs": large.through_a_copy("-m", 3)}, 5)
        ours, theirs = times.values()
        memory = [("1 GiB to 4+3", ours.peak_mib), *peaks(folder, large)]
    ratio = multiple(ours.seconds / theirs.seconds)
    speed = table(
        ("work", "ours", "beside", "theirs", "ratio"),
        [["recode 1 GiB to 4+3 (time)", ours, "decode, then encode", theirs, ratio]],
    )
    rows = [[work, f"{peak:.0f} MiB"] for work, peak in memory]
    return "\n\n".join([METHOD, speed, table(("recode", "peak memory"), rows)])
