"""Run the benchmarks and rewrite their sections of docs/benchmarks.md: python -m bench [PART...]"""

import compileall
import importlib
import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

import mojette_ecc
from mojette_ecc import kernel
from mojette_ecc.shards.pipeline import cores

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
PARTS = (
    "memory",
    "kernel",
    "startup",
    "commands",
    "recode",
    "recovery",
    "survival",
    "flips",
    "search_costs",
    "protect",
    "protect_again",
    "protect_survival",
    "places",
    "packs",
    "million",
    "remote",
    "tomography",
    "simulator",
)
PACKAGES = ("numpy", "xxhash", "pyeclib", "zfec", "reed-solomon-leopard", "par2cmdline-turbo")


def machine() -> str:
    cpu = Path("/proc/cpuinfo").read_text()
    model = re.search(r"model name\s*: (.*)", cpu)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    traits = [
        "a virtual machine" if " hypervisor" in cpu else "bare metal",
        f"{cores()} cores",
        f"{memory:.0f} GiB",
        "with GFNI" if " gfni" in cpu else "without GFNI",
    ]
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return (
        f"{model[1] if model else platform.machine()}: {', '.join(traits)}.\n"
        f"Kernel `{kernel.active().name}`; Python {platform.python_version()}; {packages}."
    )


def publish(part: str, text: str) -> None:
    print(text, end="\n\n", flush=True)
    before, start, rest = PAGE.read_text().partition(f"<!-- {part} -->\n")
    _, end, after = rest.partition(f"<!-- /{part} -->")
    if not end:
        sys.exit(f"{PAGE.name} has no section for {part}")
    PAGE.write_text(f"{before}{start}{text.strip()}\n{end}{after}")


def main(parts: list[str]) -> None:
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"unknown part {unknown.pop()!r}. Choose from: {', '.join(PARTS)}")
    os.environ.setdefault("MPLBACKEND", "Agg")
    # An install compiles the package; a checkout may not have been.
    compileall.compile_dir(Path(mojette_ecc.__file__).parent, quiet=1)
    publish("machine", machine())
    for part in parts or PARTS:
        publish(part, importlib.import_module(f"bench.{part}").run())


if __name__ == "__main__":
    main(sys.argv[1:])
