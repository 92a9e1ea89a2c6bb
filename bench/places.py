"""Trees of small files, on local places."""

import shutil
import tempfile
from functools import partial
from pathlib import Path

from bench.racing import BIN, TMPFS, Contender, command, multiple, race, table
from tests.damage import noise
from tests.snapshots import contents

METHOD = """\
Whole processes on tmpfs. Files hold 1 to 4 KiB, a hundred to a folder, and go to six places."""


def make_tree(root: Path, count: int) -> Path:
    for number in range(count):
        (root / str(number // 100)).mkdir(parents=True, exist_ok=True)
        (root / str(number // 100) / str(number)).write_bytes(noise(1024 + number % 3072, number))
    return root


def trees(folder: Path) -> str:
    small, large = make_tree(folder / "small", 1000), make_tree(folder / "large", 10_000)
    places, out = [folder / f"place{number}" for number in range(6)], folder / "out"

    def cleared(tree: Path, copy: Path) -> bool:
        right = contents(copy) == contents(tree)
        for path in (*places, out):
            shutil.rmtree(path, ignore_errors=True)
        return right

    def encode(tree: Path) -> Contender:
        outputs = [word for place in places for word in ("-o", place)]
        return Contender(
            partial(command, BIN / "mojette", "encode", tree, *outputs),
            lambda _: (
                command(BIN / "mojette", "decode", *places[2:], "-o", out).ok and cleared(tree, out)
            ),
        )

    script = 'for place; do cp -r "$0" "$place"; done'
    copy = Contender(
        partial(command, "sh", "-c", script, large, *places), lambda _: cleared(large, places[5])
    )
    few, many, copied = race({"few": encode(small), "many": encode(large), "cp": copy}, 5).values()
    peaks = f"{many.peak_mib:.0f} MiB", "1,000 files", f"{few.peak_mib:.0f} MiB"
    rows = [
        [
            "encode 10,000 files",
            many,
            "1,000 files",
            few,
            multiple(many.seconds / few.seconds),
        ],
        [
            "the same",
            many,
            "`cp -r` six times",
            copied,
            multiple(many.seconds / copied.seconds),
        ],
        ["its peak memory", *peaks, multiple(many.peak_mib / few.peak_mib)],
    ]
    return table(("work", "ours", "beside", "theirs", "ratio"), rows)


def run() -> str:
    with tempfile.TemporaryDirectory(dir=TMPFS) as folder:
        return "\n\n".join([METHOD, trees(Path(folder))])
