"""Set what is on the disk beside what the catalog says: by names, sizes and times."""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from mojette_ecc.backends.drafts import is_temporary, temporary_prefix
from mojette_ecc.backends.local import is_mount
from mojette_ecc.kernel.sheets import BLOCK
from mojette_ecc.patterns import Patterns
from mojette_ecc.sidecar.format.catalog import MOUNTED, Catalog, Entry, Group
from mojette_ecc.sidecar.format.layout import CHECK, blocks_in
from mojette_ecc.sidecar.journal import Journal, is_journal, journal_name, read_journal
from mojette_ecc.sidecar.locating import ONLY_FILE, Data
from mojette_ecc.sidecar.reading import Reader, sign
from mojette_ecc.sidecar.store import Store

# How coarsely file systems keep times, in nanoseconds: NTFS, some servers, exFAT, HFS+, FAT.
_TICKS = (100, 10**3, 10**7, 10**9, 2 * 10**9)
_SAMPLES = 16
_MOST_LOOKALIKES = 4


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
        self.files: dict[str, Seen] = {}
        self.folders: dict[str, int] = {}
        self.errors: dict[str, OSError] = {}
        self.skipped: list[str] = []
        """Links, and whatever else is neither a file nor a folder."""
        self.excluded: set[str] = set()
        """Files that are protected, and would not be if they were new."""
        self.renamed: dict[str, str] = {}
        self.lookalikes: dict[str, str] = {}
        """For a missing file, a new one that may be it, renamed and damaged."""
        self.journals: dict[str, str] = {}
        self.resumed: dict[str, Journal] = {}
        self.litter: list[str] = []
        self._patterns = Patterns(catalog.exclude)
        if data.is_folder:
            self._walk()
        else:
            self._look(ONLY_FILE)
        self._list_leftovers()
        for entry in catalog.entries():
            if entry.path not in self.files and self._is_excluded(entry.path):
                self._look(entry.path)
                self.excluded.add(entry.path)
        self.new = self.files.keys() - (entry.path for entry in catalog.entries())
        self._match_renamed()
        self._read_journals()
        self.bare = self._bare_mounts()

    def where(self, entry: Entry) -> str:
        return self.renamed.get(entry.path, entry.path)

    def seen(self, entry: Entry) -> Seen | None:
        return self.files.get(self.where(entry))

    def has_its_time(self, entry: Entry) -> bool:
        seen = self.seen(entry)
        unchanged = seen is not None and is_same_time(entry.mtime_ns, seen.mtime_ns)
        return unchanged or entry.path in self.resumed

    def recognises(self) -> bool:
        """Whether a file has what the catalog says, or most of it. Times can agree by chance."""
        timely = (
            (group, index, entry)
            for group in self._catalog.groups
            for index, entry in enumerate(group.entries)
            if entry.size and not entry.former and self.has_its_time(entry)
        )
        with Reader() as reader:
            for group, index, entry in islice(timely, _SAMPLES):
                if self._is_alike(reader, group, index, self.where(entry)):
                    return True
        entries = self._catalog.entries
        return not any(e.size for e in entries()) and any(map(self.has_its_time, entries()))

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

    def _walk(self) -> None:
        stack = [""]
        while stack:
            folder = stack.pop()
            path = self.data.at(folder) if folder else self.data.path
            try:
                self.folders[folder] = os.stat(path).st_mode & 0o777 | MOUNTED * is_mount(path)
                with os.scandir(path) as listing:
                    items = list(listing)
            except OSError as error:
                self.errors[folder] = error
                continue
            for item in items:
                name = f"{folder}/{item.name}" if folder else item.name
                try:
                    is_folder = item.is_dir(follow_symlinks=False)
                    if self._patterns and self._patterns.match(name.split("/"), is_folder):
                        continue
                    if is_folder:
                        stack.append(name)
                    elif not item.is_file(follow_symlinks=False):
                        self.skipped.append(name)
                    elif is_temporary(item.name):
                        self.litter.append(item.path)
                    elif folder or not is_journal(name):
                        self.files[name] = _seen(item.stat(follow_symlinks=False))
                except FileNotFoundError:
                    continue
                except OSError as error:
                    self.errors[name] = error

    def _look(self, path: str) -> None:
        try:
            status = os.lstat(full := self.data.at(path))
            if stat.S_ISREG(status.st_mode) and os.path.realpath(full) == full:
                self.files[path] = _seen(status)
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            self.errors[path] = error

    def _list_leftovers(self) -> None:
        own = [os.path.basename(self.data.path)]
        if not self.data.is_folder:
            own += map(journal_name, self._catalog.entries())
        prefixes = tuple(map(temporary_prefix, own))
        for folder in (self._store.place.path, self.data.folder):
            with suppress(OSError):
                for name in os.listdir(folder):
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
            if entry.path in self.files:
                bare.difference_update(parents(entry.path))
        return bare

    def _match_renamed(self) -> None:
        missing = [
            (group, index, entry)
            for group in self._catalog.groups
            for index, entry in enumerate(group.entries)
            if not (entry.former or entry.path in self.files or self.error_of(entry))
        ]
        sizes = {entry.size: entry for _, _, entry in missing}
        by_content: dict[tuple[int, int], list[str]] = {}
        with Reader() as reader:
            for path in sorted(self.new, reverse=True) if missing else ():
                if (size := self.files[path].size) in sizes:
                    with suppress(OSError):
                        digest = sizes[size].shortened(reader.digest(self.data.at(path), size))
                        # Nothing but its time tells one empty file from another.
                        key = size, digest if size else self.files[path].mtime_ns
                        by_content.setdefault(key, []).append(path)
            for _, _, entry in missing:
                key = entry.size, (entry.digest or 0) if entry.size else entry.mtime_ns
                if paths := by_content.get(key):
                    self._take(entry, paths.pop())
            by_time: dict[tuple[int, int], list[str]] = {}
            for path in sorted(self.new) if missing else ():
                by_time.setdefault(self.files[path][:2], []).append(path)
            for group, index, entry in missing:
                if entry.path not in self.renamed:
                    paths = by_time.get((entry.size, entry.mtime_ns), [])
                    self._match_damaged(reader, group, index, paths)

    def _match_damaged(self, reader: Reader, group: Group, index: int, paths: list[str]) -> None:
        """Size and time can agree by chance, so only name and content make it the same file."""
        entry = group.entries[index]
        name = "/" + entry.path.rpartition("/")[2]
        named = [path for path in paths[:1024] if f"/{path}".endswith(name)]
        for path in (named or paths)[:_MOST_LOOKALIKES]:
            if path not in self.new:
                continue
            alike = entry.size > BLOCK and self._is_alike(reader, group, index, path)
            if alike and named:
                return self._take(entry, path)
            if alike or (entry.size <= BLOCK and named):
                self.lookalikes[entry.path] = path
                return None
        return None

    def _is_alike(self, reader: Reader, group: Group, index: int, path: str) -> bool:
        entry = group.entries[index]
        count = blocks_in(entry.size)
        sample = range(0, count, -(-count // _SAMPLES))
        with suppress(OSError):
            if count == 1:
                total = reader.digest(self.data.at(path), entry.size)
                return entry.shortened(total) == entry.digest
            checks = self._store.parity(group).checks_of(reader, index)
            found = (sign(reader.take(self.data.at(path), n * BLOCK, BLOCK))[0] for n in sample)
            same = (checks.startswith(c, n * CHECK) for n, c in zip(sample, found, strict=True))
            return 2 * sum(same) >= len(sample)
        return False

    def _take(self, entry: Entry, path: str) -> None:
        self.renamed[entry.path] = path
        self.new.discard(path)
