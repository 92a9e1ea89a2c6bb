"""Set what is on the disk beside what the catalog says: by names, sizes and times."""

import os
import stat
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain, groupby, islice
from operator import attrgetter
from typing import NamedTuple

from mojette_ecc.backends.local import is_mount, mode_of
from mojette_ecc.changes.clock import read_clock
from mojette_ecc.changes.judge import (
    Clock,
    Verdict,
    is_same_time,
    is_untouched,
    judge,
    needs_clock,
    stamp_of,
)
from mojette_ecc.changes.listings import Listings, Row, fingerprint
from mojette_ecc.changes.patterns import Patterns
from mojette_ecc.changes.walk import Parts, Sighting, Walk
from mojette_ecc.gate.drafts import is_temporary, temporary_prefix
from mojette_ecc.gate.rules import OUR_PREFIX
from mojette_ecc.reports.summary import Rename
from mojette_ecc.sidecar.format.catalog import MOUNTED, Catalog, ProtectedFile
from mojette_ecc.sidecar.journal import Journal, is_journal, journal_name, read_journal
from mojette_ecc.sidecar.locating import ONLY_FILE, UNFINISHED, ProtectedPath
from mojette_ecc.sidecar.names import parents
from mojette_ecc.sidecar.reading import Reader
from mojette_ecc.sidecar.store.store import Store
from mojette_ecc.support.sidecar_signs import SUFFIX, is_part, is_surely_sidecar, is_undo_record
from mojette_ecc.support.spilling import Ledger, Shelf

_BATCH_FILES = 64


class Seen(NamedTuple):
    size: int
    mtime_ns: int
    mode: int


def _seen(status: os.stat_result) -> Seen:
    return Seen(status.st_size, status.st_mtime_ns, mode_of(status))


class DataSurvey:
    """One look at the data, which reads no file. renaming.py makes it, and adds the renames.

    It says of each listed file what its listing shows, and what the judge makes of that. It
    also has the files that are not listed, and what killed runs have left.
    """

    def __init__(self, data: ProtectedPath, store: Store, catalog: Catalog) -> None:
        self.data, self._store = data, store
        self.catalog = catalog
        """With each file under the name that it has now. The methods take its entries."""
        self.new = Ledger(Seen)
        """Files that the catalog does not list."""
        self._unlike: Ledger[tuple[int, int, int] | None] = Ledger()
        """What was seen of each listed file that is not just as it is listed."""
        self.inodes: Ledger[str] = Ledger()
        """Of the files that have several names."""
        self.folders: dict[str, int] = {}
        self.errors: dict[str, OSError] = {}
        self.skipped: Ledger[None] = Ledger()
        """Links, and whatever else is neither a file nor a folder."""
        self.excluded: Ledger[None] = Ledger()
        """Files that are protected, and would not be if they were new."""
        self.renamed: Ledger[str] = Ledger()
        """For a renamed file's present path, the one under which the side-car lists it."""
        self.substituted: dict[str, str] = {}
        """The same for a missing file that is to be restored under a substitute."""
        self.lookalikes: dict[str, str] = {}
        """For a missing file, a new one that may be it, renamed and damaged."""
        self.journals: dict[str, str] = {}
        self.resumed: dict[str, Journal] = {}
        """The files whose new time is the work of a repair that was cut short."""
        self.litter: list[str] = []
        self._sidecars: set[str] = set()
        """The full paths of those among the data. They change whenever they are updated."""
        self._digests: Ledger[int] = Ledger()
        self._shelf = Shelf(ProtectedFile)
        self._patterns = Patterns(catalog.exclude)
        self._listings = Listings()
        for group in catalog.groups:
            self._listings.add([entry for entry in group.entries if not entry.former])
        self._listings.add(own for own, _ in self.further_names())
        if data.is_folder:
            self._walk()
        elif (only := self._look(ONLY_FILE)) is not None:
            self.new[ONLY_FILE] = only
        self._list_leftovers()
        if self._sidecars or any(path.endswith(SUFFIX) for path in catalog.folders):
            self._revise(self._unless_in_sidecar)
        self.missing = 0
        if not self._listings.all_confirmed:
            self.missing += sum(self._compare(group.entries) for group in self.catalog.groups)
            self.missing += self._compare([own for own, _ in self.further_names()])
        self.bare = self._bare_mounts()

    @property
    def differs(self) -> bool:
        """Whether some listed file is not just as it is listed."""
        return bool(self._unlike or self.excluded or self.resumed)

    def further_names(self) -> list[tuple[ProtectedFile, ProtectedFile]]:
        """For each hard link in the catalog: an entry under its name, and the listed one."""
        links = self.catalog.links
        wanted = {*links, *links.values()}
        listed = {e.path: e for e in self.catalog.entries() if e.path in wanted} if links else {}
        return [
            (self.catalog.as_link(listed[path], name), listed[path])
            for name, path in links.items()
            if path in listed and name not in listed
        ]

    def let_go(self, paths: Collection[str]) -> None:
        """These are no longer protected in their groups."""
        if paths:
            self._revise(lambda entry: entry._replace(former=entry.former or entry.path in paths))

    def renames(self) -> Iterator[Rename]:
        label = self.data.label_of
        return (Rename(label(old), label(new)) for new, old in self.renamed.items())

    def follow(self, moves: Ledger[str], found: Ledger[Seen], lookalikes: dict[str, str]) -> None:
        """Give entries other paths. `found` has the files at those, unless they are missing."""
        further = (own for own, _ in self.further_names())
        for entry in chain(self.catalog.entries(), further):
            if entry.path in moves and entry.path not in found and (left := self.seen(entry)):
                self.new[entry.path] = left
        for old, new in moves.items():
            self._unlike.pop([old])
            self.renamed[new] = old
        for new in self.renamed:
            self.new.pop([new])
            seen = found.get(new, None)
            self._unlike[new] = None if seen is None else (seen.size, seen.mtime_ns, seen.mode)
        self.lookalikes = {
            moves.get(old, old): path for old, path in lookalikes.items() if path not in found
        }
        if moves:
            self._rename(moves)
        self._list_under_surviving_names()

    def seen(self, entry: ProtectedFile) -> Seen | None:
        if entry.former:
            with suppress(OSError):
                return self._plain_file(entry.path)
            return None
        found = self._unlike.get(entry.path, (entry.size, entry.mtime_ns, entry.mode))
        return None if found is None else Seen(*found)

    def note(self, entry: ProtectedFile, seen: Seen | None) -> None:
        self._unlike[entry.path] = None if seen is None else (seen.size, seen.mtime_ns, seen.mode)

    def verdict_if_different(self, entry: ProtectedFile, seen: Seen) -> Verdict:
        """What it means if this file does not have the content that is listed."""
        if entry.path in self.resumed:
            seen = seen._replace(mtime_ns=entry.mtime_ns)
        clock = self._clock if needs_clock(entry, seen) else Clock.UNKNOWN
        return judge(entry, seen, clock, same_content=False)

    def has_its_time(self, entry: ProtectedFile) -> bool:
        seen = self.seen(entry)
        return seen is not None and is_same_time(entry.mtime_ns, seen.mtime_ns)

    def has_its_content(self, reader: Reader, entry: ProtectedFile, seen: Seen) -> bool:
        if seen.size != entry.size:
            return False
        return self.digest_of(reader, entry.path, seen.size) == entry.digest

    def digest_of(self, reader: Reader, path: str, size: int) -> int:
        """A file is read for this only once."""
        if (digest := self._digests.get(path, None)) is None:
            total = reader.digest(self.data.at(path), size)
            self._digests[path] = digest = ProtectedFile(path, size, 0, 0).shortened(total)
        return digest

    def twin(self, entry: ProtectedFile) -> str | None:
        """A file with the size and time of a single file that is missing, from the same folder."""
        with suppress(OSError), os.scandir(self.data.folder) as items:
            for item in items:
                if item.is_file() and is_untouched(entry, stamp_of(item.stat())):
                    return item.name
        return None

    def error_of(self, entry: ProtectedFile) -> OSError | None:
        """Why nothing can be said of a file that was not seen."""
        if not self.errors:
            return None
        places = (entry.path, *parents(entry.path))
        return next((self.errors[path] for path in places if path in self.errors), None)

    def bare_mount(self, entry: ProtectedFile) -> str | None:
        """The folder of a missing file in which a disk was mounted, and is not now."""
        return next((path for path in parents(entry.path) if path in self.bare), None)

    def read_journals(self) -> None:
        """Call it once the renames are known."""
        if not self.journals:
            return
        for entry in self.catalog.entries():
            where, seen = self.journals.get(journal_name(entry)), self.seen(entry)
            if where is not None and seen is not None:
                path = self.data.at(entry.path)
                if (journal := read_journal(where, entry, path, seen.size)) is not None:
                    self.resumed[entry.path] = journal

    @cached_property
    def _clock(self) -> Clock:
        with Reader() as reader:

            def has_old_content(entry: ProtectedFile) -> bool:
                with suppress(OSError):
                    seen = self.seen(entry)
                    return seen is not None and self.has_its_content(reader, entry, seen)
                return False

            pairs = ((entry, self.seen(entry)) for entry in self.catalog.entries())
            return read_clock(((e, seen) for e, seen in pairs if seen is not None), has_old_content)

    def _rename(self, moves: Ledger[str]) -> None:
        folders = dict(self.catalog.folders)

        def renamed(entry: ProtectedFile) -> ProtectedFile:
            if (path := moves.get(entry.path, None)) is None:
                return entry
            for old, new in zip(parents(entry.path), parents(path), strict=False):
                if old in folders:
                    folders.setdefault(new, folders[old] & ~MOUNTED)
            moved = entry._replace(path=path)
            if self.journals and journal_name(entry) in self.journals:
                self.journals[journal_name(moved)] = self.journals.pop(journal_name(entry))
            return moved

        self._revise(renamed)
        links = {moves.get(a, a): moves.get(b, b) for a, b in self.catalog.links.items()}
        times = {moves.get(name, name): time for name, time in self.catalog.link_times.items()}
        self.catalog = replace(self.catalog, folders=folders, links=links, link_times=times)
        # Files that were taken for edits or for missing are witnesses now.
        vars(self).pop("_clock", None)

    def _list_under_surviving_names(self) -> None:
        """A file may have lost its listed name, or an edit may have been saved under that.

        If it has another name, the two trade roles, so that the recovery data stays with the file.
        """
        further, heirs = self.further_names(), dict[str, ProtectedFile]()
        for own, entry in further:
            if entry.path not in heirs and self.has_its_time(own) and not self.has_its_time(entry):
                heirs[entry.path] = own
        if not heirs:
            return
        links, times = dict(self.catalog.links), dict(self.catalog.link_times)
        for own, entry in further:
            if (heir := heirs.get(entry.path)) is not None:
                other = entry if own.path == heir.path else own
                del links[own.path]
                links[other.path], times[other.path] = heir.path, other.mtime_ns
        self._revise(lambda entry: entry if entry.former else heirs.get(entry.path, entry))
        self.catalog = replace(self.catalog, links=links, link_times=times)

    def _revise(self, revised: Callable[[ProtectedFile], ProtectedFile]) -> None:
        groups = []
        for group in self.catalog.groups:
            entries = tuple(map(revised, group.entries))
            is_same = entries == group.entries
            groups.append(group if is_same else replace(group, entries=self._shelf.put(entries)))
        self.catalog = replace(self.catalog, groups=tuple(groups))

    def _unless_in_sidecar(self, entry: ProtectedFile) -> ProtectedFile:
        """Earlier releases took side-cars for data. Repair must not put old parts back in one."""
        if SUFFIX not in entry.path:
            return entry
        folder, _, name = entry.path.rpartition("/")
        is_in_one = folder.endswith(SUFFIX) and is_part(name)
        if is_in_one or any(self.data.at(each) in self._sidecars for each in (entry.path, folder)):
            return entry._replace(former=True)
        return entry

    def _compare(self, listed: Sequence[ProtectedFile]) -> int:
        """Take these files out of the new ones. Returns how many are missing."""
        in_doubt, missing = self._listings.in_doubt, 0
        entries = [entry for entry in listed if not entry.former and in_doubt(entry.path)]
        for entry, seen in zip(entries, self.new.pop([e.path for e in entries]), strict=True):
            if seen is None and self.is_excluded(entry.path):
                seen, self.excluded[entry.path] = self._look(entry.path), None
            if seen is None:
                missing += 1
            if seen is None or seen.mode != entry.mode or not is_untouched(entry, seen):
                self.note(entry, seen)
        return missing

    def _walk(self) -> None:
        def fail(parts: Parts, error: OSError) -> None:
            if not (parts and isinstance(error, FileNotFoundError)):
                self.errors["/".join(parts)] = error

        try:
            self._note_folder("", self.data.path, os.stat(self.data.path))
        except OSError as error:
            fail((), error)
            return
        walk = Walk(self.data.path, self._patterns, fail, self._sidecars)
        for folder, sightings in groupby(walk, attrgetter("folder")):
            self._survey_folder("/".join(folder), sightings)

    def _survey_folder(self, folder: str, sightings: Iterable[Sighting]) -> None:
        """Its files count as new until they are compared, unless all are just as listed."""
        files, shelf = self._files_among(folder, sightings), Shelf[Row](tuple)
        batches, total = [], 0
        while batch := list(islice(files, _BATCH_FILES)):
            total += fingerprint(batch)
            batches.append(shelf.put(batch))
        if not self._listings.confirm(folder, total):
            for path, *seen in chain.from_iterable(batches):
                self.new[path] = Seen(*seen)

    def _files_among(self, folder: str, sightings: Iterable[Sighting]) -> Iterator[Row]:
        """Take note of all else."""
        prefix = f"{folder}/" if folder else ""
        for found in sightings:
            _, name, _, status = found
            is_usual = not (name.endswith(SUFFIX) or name.startswith(OUR_PREFIX))
            path = prefix + name
            if (is_usual and stat.S_ISREG(status.st_mode)) or self._is_data(path, found):
                # Some network disks give every file the number 0.
                if status.st_nlink > 1 and status.st_ino:
                    self.inodes[path] = f"{status.st_dev} {status.st_ino}"
                yield path, status.st_size, status.st_mtime_ns, mode_of(status)

    def _is_data(self, path: str, found: Sighting) -> bool:
        """Whether it is a file to protect. Anything else is noted as what it is."""
        if self._is_sidecar(found):
            self._sidecars.add(found.path)
        elif stat.S_ISDIR(found.status.st_mode):
            self._note_folder(path, found.path, found.status)
        elif not stat.S_ISREG(found.status.st_mode):
            self.skipped[path] = None
        elif found.name.startswith(OUR_PREFIX) and is_temporary(found.name):
            self.litter.append(found.path)
        else:
            return not (is_journal(found.name) or is_undo_record(found.name))
        return False

    @staticmethod
    def _is_sidecar(found: Sighting) -> bool:
        if found.name.startswith(OUR_PREFIX) and found.name.endswith(UNFINISHED):
            return stat.S_ISDIR(found.status.st_mode)
        return is_surely_sidecar(found.path)

    def _note_folder(self, path: str, full_path: str, status: os.stat_result) -> None:
        self.folders[path] = mode_of(status)
        if is_mount(full_path):
            self.folders[path] |= MOUNTED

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
        """A single file shares its folder with others, whose leftovers are not its business."""
        own = [os.path.basename(self.data.path), "undo"]
        if not self.data.is_folder:
            own += map(journal_name, self.catalog.entries())
        prefixes = tuple(map(temporary_prefix, own))
        for folder in (self._store.place.key, self.data.folder):
            with suppress(OSError):
                for name in os.listdir(folder):
                    if is_journal(name) and (self.data.is_folder or name in own):
                        self.journals[name] = os.path.join(folder, name)
                    elif (
                        not self.data.is_folder and name.startswith(prefixes) and is_temporary(name)
                    ):
                        self.litter.append(os.path.join(folder, name))

    def is_excluded(self, path: str) -> bool:
        if not (self._patterns and self.data.is_folder):
            return False
        parts = path.split("/")
        depths = range(1, len(parts) + 1)
        return any(self._patterns.match(parts[:depth], depth < len(parts)) for depth in depths)

    def _bare_mounts(self) -> set[str]:
        bare = {
            path
            for path, mode in self.catalog.folders.items()
            if mode & MOUNTED and not self.folders.get(path, 0) & MOUNTED
        }
        if bare:
            for entry in self.catalog.entries():
                if self.seen(entry) is not None:
                    bare.difference_update(parents(entry.path))
        return bare
