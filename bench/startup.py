"""How long the command takes on a tiny file, beside a Python that does nothing."""

import shutil
import sysconfig
import tempfile
import venv
from functools import partial
from pathlib import Path

import xxhash

import mojette_ecc
from bench.racing import TMPFS, Contender, command, multiple, race, table
from tests.damage import noise

SIZE, ROUNDS = 1000, 41

METHOD = """\
Whole processes on a 1 kB file, in a new environment that holds only this package and xxhash. The
last row loads the standard modules that any such command needs, and does nothing else."""

_MOJETTE = "import re, sys; from mojette_ecc.cli.main import main; sys.exit(main())"
_STANDARD = "import argparse, dataclasses, re, struct, threading, typing"


def bare_python(folder: Path) -> Path:
    """An editable install slows every start, the baseline's too, which would flatter us."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
    for package in mojette_ecc, xxhash:
        (packages / package.__name__).symlink_to(Path(package.__file__).parent)
    return folder / "bin" / "python"


def run() -> str:
    with tempfile.TemporaryDirectory(dir=TMPFS) as name:
        folder, data = Path(name), noise(SIZE)
        python = partial(command, bare_python(folder / "python"), "-I", "-c")
        source, kept, shards, out = (folder / each for each in ("f", "kept", "shards", "out"))
        source.write_bytes(data)
        mojette_ecc.encode_file(source, kept)

        def encoded(_: object) -> bool:
            found = mojette_ecc.decode([path.read_bytes() for path in shards.glob("*.mjt")])
            shutil.rmtree(shards)
            return found == data

        def decoded(_: object) -> bool:
            found = out.read_bytes()
            out.unlink()
            return found == data

        contenders = {
            "`python -c pass`": Contender(partial(python, "pass"), lambda _: True),
            "`mojette encode`": Contender(
                partial(python, _MOJETTE, "encode", source, "-o", shards), encoded
            ),
            "`mojette decode`": Contender(
                partial(python, _MOJETTE, "decode", kept, "-o", out), decoded
            ),
            "the standard modules alone": Contender(partial(python, _STANDARD), lambda _: True),
        }
        times = race(contenders, ROUNDS)
    idle, rows = times["`python -c pass`"].seconds, []
    for work, timing in times.items():
        rows.append([work, timing, multiple(timing.seconds / idle)])
    return f"{METHOD}\n\n{table(('work', 'time', 'ratio'), rows)}"
