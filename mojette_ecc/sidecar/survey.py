"""Set what is on the disk beside what the catalog says: by names, sizes and times."""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from mojette_ecc.backends.local import is_mount
from mojette_ecc.changes.patterns import Patterns
from mojette_ecc.gate.drafts import is_temporary, temporary_prefix
from mojette_ecc.sidecar.format.catalog import MOUNTED, Catalog, Entry, Group
from mojette_ecc.sidecar.journal import Journal, is_journal, journal_name, read_journal
from mojette_ecc.sidecar.locating import ONLY_FILE, Data
from mojette_ecc.sidecar.renaming import Matcher
from mojette_ecc.sidecar.store.store import Store
from mojette_ecc.support.spilling import Ledger

# How coarsely file systems keep times, in nanoseconds: NTFS, some servers, exFAT, HFS+, FAT.
_TICKS = (100, 10**3, 10**7, 10**9, 2 * 10**9)


class Seen(NamedTuple):
    size: int
    mtime_ns: int
    mode: int


def _seen(status: os.stat_result) -> Seen:
    return Seen(status.st_size, status.st_mtime_ns, status.st_mode & 0o777)


def parents(path: str) -> Iterator[str]:
    """The folders that hold this path, the nearest first. The last is ""."""
    while path:
        path = path.rpartition("/")[0]
        yield path


def is_same_time(recorded: int, now: int) -> bool:
    """A copy on another file system may have the time rounded."""
    return recorded == now or any(now % t == 0 and abs(now - recorded) < t for t in _TICKS)


class Survey:
    def __init__(self, data: Data, store: Store, catalog: Catalog) -> None:
        self.data, self._store, self._catalog = data, store, catalog
        self.new = Ledger(Seen)
        """Files that the catalog does not list."""
        self._unlike: Ledger[tuple[int, int, int] | None] = Ledger()
        """What was seen of each listed file that is not just as it is listed."""
        self.folders: dict[str, int] = {}
        self.errors: dict[str, OSError] = {}
        self.skipped: Ledger[None] = Ledger()
        """Links, and whatever else is neither a file nor a folder."""
        self.excluded: Ledger[None] = Ledger()
        """Files that are protected, and would not be if they were new."""
        self.renamed: Ledger[str] = Ledger()
        self.lookalikes: dict[str, str] = {}
        """For a missing file, a new one that may be it, renamed and damaged."""
        self.journals: dict[str, str] = {}
        self.resumed: dict[str, Journal] = {}
        self.litter: list[str] = []
        self._patterns = Patterns(catalog.exclude)
        if data.is_folder:
            self._walk()
        elif (only := self._look(ONLY_FILE)) is not None:
            self.new[ONLY_FILE] = only
        self._list_leftovers()
        missing = sum(map(self._compare, catalog.groups))
        self.bare = self._bare_mounts()
        if missing and self.new:
            Matcher(self, store, catalog).match()
        self._read_journals()

    def where(self, entry: Entry) -> str:
        return self.renamed.get(entry.path, entry.path)

    def seen(self, entry: Entry) -> Seen | None:
        """Of an entry of the catalog, or of the file that it was renamed to."""
        if entry.former:
            with suppress(OSError):
                return self._plain_file(self.where(entry))
            return None
        found = self._unlike.get(entry.path, (entry.size, entry.mtime_ns, entry.mode))
        return None if found is None else Seen(*found)

    def note(self, entry: Entry, seen: Seen | None) -> None:
        self._unlike[entry.path] = None if seen is None else seen[:]

    def has_its_time(self, entry: Entry) -> bool:
        seen = self.seen(entry)
        unchanged = seen is not None and is_same_time(entry.mtime_ns, seen.mtime_ns)
        return unchanged or entry.path in self.resumed

    def twin(self, entry: Entry) -> str | None:
        """A file with the size and time of a single file that is missing, from the same folder."""
        with suppress(OSError), os.scandir(self.data.folder) as items:
            for item in items:
                if item.is_file() and _seen(item.stat())[:2] == (entry.size, entry.mtime_ns):
                    return item.name
        return None

    def error_of(self, entry: Entry) -> OSError | None:
        """Why nothing can be said of a file that was not seen."""
        places = (entry.path, *parents(entry.path)) if self.errors else ()
        return next((self.errors[path] for path in places if path in self.errors), None)

    def bare_mount(self, entry: Entry) -> str | None:
        """The folder of a missing file in which a disk was mounted, and is not now."""
        return next((path for path in parents(entry.path) if path in self.bare), None)

    def _compare(self, group: Group) -> int:
        """Take the group's files out of the new ones. Returns how many are missing."""
        entries, missing = [entry for entry in group.entries if not entry.former], 0
        for entry, seen in zip(entries, self.new.pop([e.path for e in entries]), strict=True):
            if seen is None and self._is_excluded(entry.path):
                seen, self.excluded[entry.path] = self._look(entry.path), None
            if seen != (entry.size, entry.mtime_ns, entry.mode):
                self.note(entry, seen)
            missing += seen is None
        return missing

    def _walk(self) -> None:
        stack = [""]
        while stack:
            folder = stack.pop()
            path = self.data.at(folder) if folder else self.data.path
            try:
                self.folders[folder] = os.stat(path).st_mode & 0o777 | MOUNTED * is_mount(path)
                with os.scandir(path) as items:
                    for item in items:
                        self._meet(item, f"{folder}/{item.name}" if folder else item.name, stack)
            except OSError as error:
                self.errors[folder] = error

    def _meet(self, item: os.DirEntry[str], name: str, stack: list[str]) -> None:
        try:
            is_folder = item.is_dir(follow_symlinks=False)
            if self._patterns and self._patterns.match(name.split("/"), is_folder):
                return
            is_file = item.is_file(follow_symlinks=False)
            seen = _seen(item.stat(follow_symlinks=False)) if is_file else None
        except FileNotFoundError:
            return
        except OSError as error:
            self.errors[name] = error
            return
        if is_folder:
            stack.append(name)
        elif seen is None:
            self.skipped[name] = None
        elif is_temporary(item.name):
            self.litter.append(item.path)
        elif not is_journal(name):
            self.new[name] = seen

    def _plain_file(self, path: str) -> Seen | None:
        status = os.lstat(full := self.data.at(path))
        is_plain = stat.S_ISREG(status.st_mode) and os.path.realpath(full) == full
        return _seen(status) if is_plain else None

    def _look(self, path: str) -> Seen | None:
        try:
            return self._plain_file(path)
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            self.errors[path] = error
        return None

    def _list_leftovers(self) -> None:
        own = [os.path.basename(self.data.path)]
        if not self.data.is_folder:
            own += map(journal_name, self._catalog.entries())
        prefixes = tuple(map(temporary_prefix, own))
        for folder in (self._store.place.path, self.data.folder):
            with suppress(OSError), os.scandir(folder) as items:
                for name in (item.name for item in items):
                    if is_journal(name) and (self.data.is_folder or name in own):
                        self.journals[name] = os.path.join(folder, name)
                    elif not self.data.is_folder and name.startswith(prefixes):
                        self.litter += [os.path.join(folder, name)] * is_temporary(name)

    def _read_journals(self) -> None:
        for entry in self._catalog.entries() if self.journals else ():
            where, seen = self.journals.get(journal_name(entry)), self.seen(entry)
            if where is not None and seen is not None:
                path = self.data.at(self.where(entry))
                if (journal := read_journal(where, entry, path, seen.size)) is not None:
                    self.resumed[entry.path] = journal

    def _is_excluded(self, path: str) -> bool:
        parts = path.split("/")
        depths = range(1, len(parts) + 1) if self._patterns and self.data.is_folder else ()
        return any(self._patterns.match(parts[:n], n < len(parts)) for n in depths)

    def _bare_mounts(self) -> set[str]:
        bare = {
            path
            for path, mode in self._catalog.folders.items()
            if mode & MOUNTED and not self.folders.get(path, 0) & MOUNTED
        }
        for entry in self._catalog.entries() if bare else ():
            if self.seen(entry) is not None:
                bare.difference_update(parents(entry.path))
        return bare
