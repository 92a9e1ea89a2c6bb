"""A source folder as the entries of a manifest, in a manifest's order."""

import os
import stat
from collections.abc import Collection, Iterator

from mojette_ecc.backends import local
from mojette_ecc.backends.base import failure
from mojette_ecc.changes.patterns import Patterns
from mojette_ecc.changes.walk import Sighting, Walk
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository.base import Entry, Parts
from mojette_ecc.support.printing import printable


class SourceTree:
    """What it cannot read, or leaves out, goes into the outcomes."""

    def __init__(
        self, root: str, places: Collection[str], exclude: Patterns, outcomes: Outcomes
    ) -> None:
        """`places` are the real paths of folders to leave out, because shards go there."""
        self._root, self._places, self._outcomes = root, places, outcomes
        self._walk = Walk(root, exclude, self._fail, places)
        self._unreadable: set[Parts] = set()

    def could_not_see(self, entry: Entry) -> bool:
        return lies_below(entry, self._unreadable)

    def entries(self) -> Iterator[Entry]:
        status, mount = os.stat(self._root), local.is_mount(self._root)
        yield Entry((), "", "folder", local.mode_of(status), status.st_mtime_ns, mount=mount)
        for each in self._walk:
            try:
                entry = self._entry(each)
            except OSError as error:
                self._fail((*each.folder, each.name), error)
                continue
            if entry is not None:
                yield entry
        self._outcomes.count(Status.EXCLUDED, self._walk.excluded)

    def _entry(self, seen: Sighting) -> Entry | None:
        folder, name, path, status = seen
        mode, mtime_ns = local.mode_of(status), status.st_mtime_ns
        if stat.S_ISREG(status.st_mode):
            return Entry(folder, name, "file", mode, mtime_ns, status.st_size)
        if stat.S_ISLNK(status.st_mode):
            return Entry(folder, name, "link", None, mtime_ns, target=os.readlink(path))
        if stat.S_ISDIR(status.st_mode) and path not in self._places:
            return Entry(folder, name, "folder", mode, mtime_ns, mount=local.is_mount(path))
        why = "it is a place" if path in self._places else "not a file, folder or link"
        self._outcomes.count(Status.SKIPPED)
        self._outcomes.notes.append(f"skipped {printable('/'.join((*folder, name)))}: {why}")
        return None

    def _fail(self, parts: Parts, error: OSError) -> None:
        self._unreadable.add(parts)
        path = "/".join(parts)
        self._outcomes.fail(path, failure("read", path or self._root, error))


def lies_below(entry: Entry, folders: Collection[Parts]) -> bool:
    if not folders:
        return False
    parts = entry.parts
    return any(parts[:depth] in folders for depth in range(len(parts) + 1))
