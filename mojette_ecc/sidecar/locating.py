"""Find the side-car of a path, and the data of a side-car."""

import os
import sys
from contextlib import suppress
from dataclasses import dataclass

from mojette_ecc.backends.local import any_length
from mojette_ecc.errors import StorageError, UsageError
from mojette_ecc.support.portable import WINDOWS, substitute
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sidecar_signs import SUFFIX, is_sidecar, is_surely_sidecar

ONLY_FILE = "data"
"""The path in the catalog of a side-car for one file."""
UNFINISHED = ".new"
"""Ends the hidden name that a folder's side-car has until it is complete."""


@dataclass(frozen=True)
class ProtectedPath:
    """A protected file or folder."""

    label: str
    path: str
    is_folder: bool
    is_astray: bool = False
    """Not where the side-car last saw it, so it may be other data."""

    def at(self, path: str) -> str:
        if not self.is_folder:
            return self.path
        if sys.platform == "win32":
            # A name from another system could lead to a device, or out of the folder.
            steps = (name if WINDOWS.allows(name) else substitute(name) for name in path.split("/"))
            return any_length(os.sep.join((self.path.rstrip(os.sep), *steps)))
        return f"{self.path}{os.sep}{path}"

    def has(self, path: str) -> bool:
        return os.path.lexists(self.at(path))

    def label_of(self, path: str) -> str:
        if not self.is_folder:
            return self.label
        # Windows would take a name such as `a:b` for a drive, and join nothing to it.
        return os.path.join(self.label, "") + path.replace("/", os.sep)

    @property
    def folder(self) -> str:
        return self.path if self.is_folder else os.path.dirname(self.path)


def beside(path: str) -> str:
    """Where the side-car of this path lies, unless it was told to go elsewhere."""
    path = path.rstrip(os.sep) or path
    if os.path.basename(path) in (".", ".."):
        path = os.path.realpath(path)
    return path + SUFFIX


def sidecars_in(folder: str) -> list[str]:
    with suppress(OSError, ValueError), os.scandir(folder) as items:
        return [item.name for item in items if item.name.endswith(SUFFIX) and is_sidecar(item.path)]
    return []


def sidecars_below(folder: str) -> list[str]:
    """Those of a subfolder come before its own. Links are not followed."""
    found, waiting = [], [folder]
    while waiting:
        with suppress(OSError, ValueError), os.scandir(waiting.pop()) as items:
            for item in items:
                if item.name.endswith(SUFFIX) and is_surely_sidecar(item.path):
                    found.append(item.path)
                elif item.is_dir(follow_symlinks=False):
                    waiting.append(item.path)
    return sorted(found, key=lambda path: (-path.count(os.sep), path))


def without_sidecars(folder: str, sidecars: list[str]) -> list[str]:
    """What a folder holds beside these side-cars and their data. A subfolder is named whole."""
    covered = {*sidecars, *(sidecar.removesuffix(SUFFIX) for sidecar in sidecars)}
    bare, waiting = [], [folder]
    while waiting:
        with suppress(OSError, ValueError), os.scandir(waiting.pop()) as items:
            for item in items:
                if item.path in covered or item.name.startswith("."):
                    continue
                inside = item.path + os.sep
                if item.is_dir() and any(sidecar.startswith(inside) for sidecar in sidecars):
                    waiting.append(item.path)
                else:
                    bare.append(item.path)
    return sorted(bare)


def protected_parent(path: str) -> str | None:
    """The nearest folder above this path that has a side-car beside it."""
    folder = os.path.abspath(path)
    while folder != (folder := os.path.dirname(folder)):
        if os.path.isdir(own := beside(folder)) and is_sidecar(own):
            return folder if os.path.isabs(path) else os.path.relpath(folder)
    return None


def choose_place(data: ProtectedPath, output: str | None) -> str:
    """`output` is the side-car itself if it is named like one, or else a folder for it."""
    label = beside(data.label)
    if output is not None:
        named = output.rstrip(os.sep).endswith(SUFFIX)
        label = output.rstrip(os.sep) if named else os.path.join(output, os.path.basename(label))
        if not named and os.path.isfile(output):
            raise StorageError(
                printable(f"{output} is a file. -o takes a folder, or a name that ends in .mjp.")
            )
    if os.path.join(os.path.realpath(label), "").startswith(os.path.join(data.path, "")):
        raise UsageError(
            printable(f"the side-car {label} would change {data.label}. Put it elsewhere with -o.")
        )
    return label


def find_data(sidecar: str, name: str, source: str, given: str | None) -> ProtectedPath:
    """Where it is said to be, else at the source that was recorded, else beside the side-car."""
    label, is_folder = sidecar.rstrip(os.sep), os.path.isdir(sidecar)
    candidates = [source] if source else []
    if label.endswith(SUFFIX):
        candidates.append(label.removesuffix(SUFFIX))
    elif not source:
        candidates.append(os.path.join(os.path.dirname(label), os.path.basename(name)))
    if given is None:
        given = next(filter(os.path.exists, candidates), candidates[0])
    path = os.path.realpath(given)
    home = source or os.path.join(os.path.realpath(os.path.dirname(label)), name)
    data = ProtectedPath(given, path, is_folder, path != home)
    suits = os.path.isdir(given) if is_folder else os.path.isfile(given)
    if data.path == os.path.realpath(sidecar) or (os.path.exists(given) and not suits):
        kind = "folder" if is_folder else "file"
        raise UsageError(printable(f"{given} is not the {kind} that {sidecar} protects"))
    return data
