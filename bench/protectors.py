"""The commands of the tools that protect a file where it is, each told to use 10%."""

import importlib.util
import shutil
from dataclasses import dataclass
from pathlib import Path

from bench.racing import BIN


@dataclass(frozen=True)
class Tool:
    """Each command runs in a folder that holds the file `f` and this tool's files alone."""

    name: str
    protect: tuple[object, ...]
    verify: tuple[object, ...]
    repair: tuple[object, ...]


def _par2(name: str, *options: str) -> Tool:
    # The `par2` on the path is a Python launcher, whose start would count against the peer.
    (package,) = importlib.util.find_spec("par2").submodule_search_locations
    par2 = Path(package, "binaries", "par2")
    return Tool(
        name,
        (par2, "create", "-qq", "-r10", *options, "f.par2", "f"),
        (par2, "verify", "-qq", "f.par2"),
        (par2, "repair", "-qq", "f.par2"),
    )


MOJETTE = Tool(
    "mojette", *((BIN / "mojette", verb, "f") for verb in ("protect", "verify", "repair"))
)
PAR2 = _par2("par2")
PAR2_FINE = _par2("par2 `-b32768`", "-b32768", "-n1")
_IMAGE = "dvdisaster", "-i", "./f", "-e", "./f.ecc", "-x", 2, "--resource-file", "/dev/null"
DVDISASTER = Tool(
    "dvdisaster RS03",
    (*_IMAGE, "-c", "-mRS03", "-o", "file", "-n", "10%"),
    (*_IMAGE, "-t"),
    (*_IMAGE, "-f", "--truncate"),
)


def peers() -> list[Tool]:
    return [PAR2, PAR2_FINE, *[DVDISASTER] * bool(shutil.which("dvdisaster"))]


def recovery_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.suffix in (".mjp", ".par2", ".ecc"))
