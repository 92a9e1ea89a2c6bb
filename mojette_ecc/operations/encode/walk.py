"""Walk a source tree in the manifest's order, beside what the last manifest said."""

import os
import stat
from collections.abc import Collection, Iterator

from mojette_ecc.backends import local
from mojette_ecc.backends.base import failure
from mojette_ecc.changes.patterns import Patterns
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository.base import Entry, Parts
from mojette_ecc.support.printing import printable


class Walk:
    def __init__(
        self, root: str, skipped: Collection[str], exclude: Patterns, outcomes: Outcomes
    ) -> None:
        """`skipped` are the real paths of folders to leave out, because shards go there."""
        self._root, self._skipped, self._outcomes = root, skipped, outcomes
        self._exclude = exclude or None
        self._unreadable: set[Parts] = set()

    def beside(self, before: Iterator[Entry]) -> Iterator[tuple[Entry | None, Entry | None]]:
        """Pairs of what is there now and what was."""
        then = next(before, None)
        for now in self._entries():
            while then is not None and then[:3] != now[:3] and then.order < now.order:
                yield None, then
                then = next(before, None)
            if then is not None and (then[:3] == now[:3] or then.order == now.order):
                yield now, then
                then = next(before, None)
            else:
                yield now, None
        while then is not None:
            yield None, then
            then = next(before, None)

    def could_not_see(self, entry: Entry) -> bool:
        return lies_below(entry, self._unreadable)

    def _entries(self) -> Iterator[Entry]:
        status, mount = os.stat(self._root), local.is_mount(self._root)
        yield Entry((), "", "folder", status.st_mode & 0o777, status.st_mtime_ns, mount=mount)
        stack: list[Parts] = [()]
        while stack:
            folder, below = stack.pop(), []
            path = os.sep.join((self._root.rstrip(os.sep), *folder)) or os.sep
            try:
                listed = sorted(os.listdir(path))
            except OSError as error:
                self._fail(folder, error)
                continue
            prefix = path.rstrip(os.sep) + os.sep
            for name in listed:
                try:
                    entry = self._entry(folder, name, prefix + name)
                except OSError as error:
                    if not (self._exclude and self._exclude.match((*folder, name), True)):
                        self._fail((*folder, name), error)
                    continue
                if entry is not None:
                    if entry.kind == "folder":
                        below.append(entry.parts)
                    yield entry
            stack += reversed(below)

    def _entry(self, folder: Parts, name: str, path: str) -> Entry | None:
        status = os.lstat(path)
        mode, mtime_ns = status.st_mode & 0o777, status.st_mtime_ns
        if self._exclude and self._exclude.match((*folder, name), stat.S_ISDIR(status.st_mode)):
            self._outcomes.counts["excluded"] += 1
            return None
        if stat.S_ISREG(status.st_mode):
            return Entry(folder, name, "file", mode, mtime_ns, status.st_size)
        if stat.S_ISLNK(status.st_mode):
            return Entry(folder, name, "link", None, mtime_ns, target=os.readlink(path))
        if stat.S_ISDIR(status.st_mode) and path not in self._skipped:
            return Entry(folder, name, "folder", mode, mtime_ns, mount=local.is_mount(path))
        why = "it is a place" if path in self._skipped else "not a file, folder or link"
        self._outcomes.counts["skipped"] += 1
        self._outcomes.notes.append(f"skipped {printable('/'.join((*folder, name)))}: {why}")
        return None

    def _fail(self, parts: Parts, error: OSError) -> None:
        self._unreadable.add(parts)
        path = "/".join(parts)
        self._outcomes.fail(path, failure("read", path or self._root, error))


def lies_below(entry: Entry, folders: Collection[Parts]) -> bool:
    parts = entry.parts
    return bool(folders) and any(parts[:depth] in folders for depth in range(len(parts) + 1))
