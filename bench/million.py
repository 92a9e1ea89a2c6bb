"""Time and memory of a packed tree, as it grows to a million files."""

import os
import tempfile
from pathlib import Path

from bench.packs import MOJETTE, clear, same
from bench.racing import TMPFS, Run, command, multiple, table

FEW, MANY = 100_000, 1_000_000


def measure(count: int) -> dict[str, Run]:
    with tempfile.TemporaryDirectory(dir=TMPFS) as name:
        tree, out, *places = (Path(name, each) for each in ("tree", "out", *"abc"))
        for number in range(count):
            if number % 1000 == 0:
                (folder := tree / str(number // 1000)).mkdir(parents=True)
            with open(f"{folder}/{number}", "wb") as file:
                file.write(os.urandom(number % 1000))
        outputs = [word for place in places for word in ("-o", place)]
        runs = {
            "encode": command(MOJETTE, "encode", tree, "--pack", *outputs),
            "verify": command(MOJETTE, "verify", *places),
            "decode": command(MOJETTE, "decode", *places, "-o", out),
        }
        assert all(run.ok for run in runs.values()) and same(tree, out) and clear()
    return runs


def run() -> str:
    few, many = measure(FEW), measure(MANY)
    rows = [
        [
            verb,
            f"{few[verb].seconds:.1f} s",
            f"{many[verb].seconds:.1f} s",
            multiple(many[verb].seconds / few[verb].seconds),
            f"{many[verb].peak_mib:.0f} MiB",
        ]
        for verb in few
    ]
    heads = ["work", f"{FEW:,} files", f"{MANY:,} files", "ratio", "peak memory"]
    return (
        "Files of up to 1,000 bytes, a thousand to a folder, on tmpfs. One run each.\n\n"
        + table(heads, rows)
    )
