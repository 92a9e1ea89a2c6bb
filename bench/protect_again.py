"""`mojette protect` on a folder in which nothing has changed, beside a bare walk of it."""

import sys
import tempfile
from functools import partial
from pathlib import Path

from bench.protect import fill
from bench.protectors import MOJETTE
from bench.racing import TMPFS, Contender, command, multiple, race, table

METHOD = """\
Protecting a folder again when nothing has changed, beside a Python program that only walks it with
`os.walk` and `os.lstat`. Whole processes on tmpfs, 100 files of up to 8 kB in each subfolder."""

WALK = """\
import os
for folder, _, names in os.walk("f"):
    for name in names:
        os.lstat(os.path.join(folder, name))
"""
ROUNDS = 11


def run(files: int = 50_000) -> str:
    with tempfile.TemporaryDirectory(dir=TMPFS) as name:
        top = Path(name)
        fill(top / "f", files, 8000)
        assert command(*MOJETTE.protect, cwd=top).ok
        written = sorted((top / "f.mjp").iterdir())
        contenders = {
            label: Contender(
                partial(command, *words, cwd=top),
                lambda _: sorted((top / "f.mjp").iterdir()) == written,
            )
            for label, words in (("ours", MOJETTE.protect), ("walk", (sys.executable, "-c", WALK)))
        }
        ours, walk = race(contenders, ROUNDS).values()
    heads = ("files", "protect again", "the walk", "ratio")
    row = [f"{files:,}", ours, walk, multiple(ours.seconds / walk.seconds)]
    return f"{METHOD}\n\n{table(heads, [row])}"
