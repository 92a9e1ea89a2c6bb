"""List what the places hold, without reading any file's content."""

import os
from dataclasses import dataclass

from mojette_ecc.backends.urls import Addresses
from mojette_ecc.errors import NotFoundError, UsageError
from mojette_ecc.operations.sidecars import advising_about, only_sidecar
from mojette_ecc.repository.base import Entry
from mojette_ecc.repository.repository import look_at, repository_in
from mojette_ecc.support.paths_given import a_name, checks_arguments
from mojette_ecc.support.printing import printable


@dataclass(frozen=True)
class Listed:
    """A stored file, folder or link. What was never recorded is None."""

    path: str
    kind: str
    """file, folder or link."""
    size: int
    mtime_ns: int | None
    mode: int | None
    target: str | None
    """Where a link points."""
    set_id: str | None
    """What tells this version of a file from the others."""
    kept: bool


@checks_arguments(path=a_name)
def ls(places: Addresses, path: str | None = None, *, kept: bool = False) -> list[Listed]:
    """Everything that is stored, or that at or below `path`. With `kept`, what is not current.

    For a side-car, or the path that it protects, these are the protected files.
    """
    return list_with_notes(places, path, kept)[0]


def list_with_notes(
    places: Addresses, path: str | None, kept: bool
) -> tuple[list[Listed], list[str]]:
    top = "/".join(
        part for part in (path or "").replace(os.sep, "/").split("/") if part not in ("", ".")
    )
    if (sidecar := only_sidecar(places)) is not None:
        return _protected_files(sidecar, top, kept), []
    with advising_about(places), look_at(places) as given, repository_in(given) as repository:
        entries = repository.entries(kept=kept)
        listed = (
            _listed(entry, entry.digest[:16] if entry.pack else entry.set_id)
            for entry in entries
            if entry.name or entry.kind == "file"
        )
        found = [each for each in listed if not top or f"{each.path}/".startswith(f"{top}/")]
        if top and not found:
            what = "no kept version of" if kept else "no"
            problem = f"there is {what} {printable(top)} here, and no place of that name"
            raise NotFoundError("\n".join([problem, *given.notes]))
        return sorted(found, key=lambda each: each.path.split("/")), given.notes


def _protected_files(sidecar: str, top: str, kept: bool) -> list[Listed]:
    from mojette_ecc.sidecar.store.store import Store

    if kept:
        raise UsageError("--kept is for shards. A side-car holds one version of each file.")
    store = Store(sidecar, os.path.isdir(sidecar))
    catalog = store.read()
    further: dict[str, list[str]] = {}
    for name, path in catalog.links.items():
        further.setdefault(path, []).append(name)
    found = [
        Listed(name, "file", entry.size, entry.mtime_ns, entry.mode, None, None, False)
        for entry in catalog.entries()
        for name in (entry.path if store.is_folder else catalog.name, *further.get(entry.path, ()))
        if not top or f"{name}/".startswith(f"{top}/")
    ]
    if top and not found:
        raise NotFoundError(printable(f"{sidecar} does not protect {top}"))
    return sorted(found, key=lambda each: each.path.split("/"))


def _listed(entry: Entry, version: str) -> Listed:
    return Listed(
        path=entry.path or entry.set_id,
        kind=entry.kind,
        size=entry.size,
        mtime_ns=entry.mtime_ns,
        mode=entry.mode,
        target=entry.target or None,
        set_id=version or None,
        kept=entry.removed,
    )
