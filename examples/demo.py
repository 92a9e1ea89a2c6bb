"""Encode a file, lose two of its six shards, overwrite part of a third, and get the file back.

Usage: python examples/demo.py [FILE]. The file itself is only read.
"""

import filecmp
import random
import shlex
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy

import mojette_ecc


def sample_file(folder: Path) -> Path:
    """Real data that every install has: an archive of NumPy."""
    path = folder / "numpy.tar"
    with tarfile.open(path, "w") as archive:
        archive.add(Path(numpy.__file__).parent, arcname="numpy")
    return path


def mojette(folder: Path, *arguments: str) -> None:
    print("$ mojette", shlex.join(arguments), flush=True)
    command = [sys.executable, "-m", "mojette_ecc", *arguments]
    if code := subprocess.run(command, cwd=folder, check=False).returncode:
        sys.exit(code)


def overwrite(shard: Path, size: int) -> None:
    """A burst of up to one cell is what four shards are sure to correct."""
    offset = shard.stat().st_size // 2 // 4096 * 4096 + 80
    with shard.open("r+b") as file:
        file.seek(offset)
        old = file.read(size)
        file.seek(offset)
        file.write(bytes(byte ^ random.randrange(1, 256) for byte in old))
    print(f"Overwrote {len(old):,} bytes of shard 2, from byte {offset:,}.")


def main(folder: Path) -> None:
    source = Path(sys.argv[1]).expanduser().absolute() if sys.argv[1:] else sample_file(folder)
    if not source.is_file():
        sys.exit(f"{source} is not a file")
    mojette(folder, "encode", str(source).removeprefix(f"{folder}/"), "-o", "shards")

    (info,) = mojette_ecc.info(folder / "shards")
    for number in (1, 4):
        Path(info.shards[number][0]).unlink()
    print("Deleted shards 1 and 4, so no spare is left.")
    overwrite(Path(info.shards[2][0]), min(4000, info.cell_bytes))

    mojette(folder, "decode", "shards", "-o", "restored")
    if not filecmp.cmp(source, folder / "restored", shallow=False):
        sys.exit("The restored file DIFFERS from the original.")
    print("The restored file is identical to the original.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
