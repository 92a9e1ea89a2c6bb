"""A real tree of small files, packed, beside the same bytes through tar."""

import os
import shutil
import subprocess
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from bench.racing import BIN, TMPFS, Contender, command, multiple, race, table
from bench.remote import bare_home, line_to
from tests.backends.servers import S3Server

PACKAGES = ("numpy", "matplotlib", "botocore", "dask", "distributed", "moto")
DISK = Path(__file__).parent.parent / "build"
MOJETTE = BIN / "mojette"


def real_tree(root: Path) -> Path:
    for name in PACKAGES:
        spec = find_spec(name)
        assert spec is not None and spec.origin is not None
        shutil.copytree(Path(spec.origin).parent, root / name)
    return root


def files_in(*folders: Path) -> list[os.stat_result]:
    return [path.stat() for folder in folders for path in folder.rglob("*") if path.is_file()]


def same(one: Path, other: Path) -> bool:
    return subprocess.run(["diff", "-rq", one, other], check=False).returncode == 0


def clear(*folders: Path) -> bool:
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)
    os.sync()
    return True


def contest(folder: Path, medium: str) -> tuple[list[list[object]], list[list[object]]]:
    tree, out = real_tree(folder / "tree"), folder / "out"
    packed, tarred, plain = ([folder / f"{kind}{n}" for n in range(3)] for kind in "ptu")

    def outputs(places: list[Path]) -> list[object]:
        return [word for place in places for word in ("-o", place)]

    pipe = 'tar -C "$1" -c . | { shift; "$0" encode - --name tree.tar "$@"; }'
    encode = {
        "ours": partial(command, MOJETTE, "encode", tree, "--pack", *outputs(packed)),
        "tar": partial(command, "sh", "-c", pipe, MOJETTE, tree, *outputs(tarred)),
    }
    clear()
    checks = {
        name: lambda _, places=places: command(MOJETTE, "verify", *places).ok and clear(*places)
        for name, places in (("ours", packed), ("tar", tarred))
    }
    times = {"encode": race({name: Contender(encode[name], checks[name]) for name in encode}, 3)}
    assert all(run().ok for run in encode.values())
    times["verify"] = race(
        {
            name: Contender(partial(command, MOJETTE, "verify", *places), lambda _: True)
            for name, places in (("ours", packed), ("tar", tarred))
        },
        3,
    )
    untar = 'out=$1; shift; mkdir "$out" && "$0" decode "$@" -o - | tar -C "$out" -x'
    decode = {
        "ours": partial(command, MOJETTE, "decode", *packed, "-o", out),
        "tar": partial(command, "sh", "-c", untar, MOJETTE, out, *tarred),
    }
    times["decode"] = race(
        {
            name: Contender(run, lambda _: same(tree, out) and clear(out))
            for name, run in decode.items()
        },
        3,
    )
    speed = [
        [f"{verb}, {medium}", ours, tar, multiple(ours.seconds / tar.seconds)]
        for verb, timings in times.items()
        for ours, tar in [timings.values()]
    ]
    if medium != "tmpfs":
        return speed, []
    unpacked = command(MOJETTE, "encode", tree, *outputs(plain))
    source = files_in(tree)
    data = sum(status.st_size for status in source)
    space = []
    for name, places in (
        ("`--pack`", packed),
        ("the tar pipe", tarred),
        ("a set for each file", plain),
    ):
        stored = files_in(*places)
        blocks = sum(status.st_blocks * 512 for status in stored) / data
        space.append(
            [name, multiple(blocks), f"{len(stored):,} for {len(source):,} ({data / 1e6:.0f} MB)"]
        )
    speed.insert(1, ["the same, without `--pack`", f"{unpacked.seconds:.1f} s", "", ""])
    return speed, space


def requests() -> list[list[object]]:
    rows = []
    with bare_home() as folder, line_to(S3Server()) as line:
        tree, out, urls = real_tree(folder / "tree"), folder / "out", line.urls()
        for verb, words in {
            "encode": (tree, "--pack", *(word for url in urls for word in ("-o", url))),
            "verify": urls,
            "decode": (*urls, "-o", out),
        }.items():
            line.proxy.reset()
            assert command(MOJETTE, verb, *words).ok
            count = len(line.proxy.requests)
            rows.append([verb, count])
        assert same(tree, out)
    return rows


def run() -> str:
    DISK.mkdir(exist_ok=True)
    speed, space = [], []
    for where, medium in ((TMPFS, "tmpfs"), (DISK, "disk")):
        with tempfile.TemporaryDirectory(dir=where) as folder:
            rows = contest(Path(folder), medium)
        speed, space = speed + rows[0], space + rows[1]
    return "\n\n".join(
        [
            f"Six packages ({', '.join(PACKAGES)}), at 4+2 over three places.\n"
            "The peer is `tar c | mojette encode -`, and back through `tar x`. Processes are\n"
            "timed whole, three times each. Our decode syncs what it wrote, and `tar x` does not.",
            table(["work", "`--pack`", "the tar pipe", "ratio"], speed),
            table(["stored as", "disk blocks over data", "files"], space),
            table(["on moto's S3 server", "requests"], requests()),
        ]
    )
