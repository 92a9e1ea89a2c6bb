"""Know a file by its content, under another name or in another place.

A listed file that is not untouched under its name is sought, by the strongest evidence first:

1. Its digest, under a listed name (files were swapped or renumbered) or under a new one.
2. Its time and most of its sectors: it was renamed, and is damaged.
3. Its name, in another case or Unicode form, or in the folder to which its neighbours have moved.

A file that an earlier repair restored under a substitute name is known by that at once.

A file that is not found follows its folder. If another has taken its name, it is given a free one.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from enum import Enum, auto
from itertools import chain, count, islice

from mojette_ecc.changes.judge import Verdict, is_same_time, is_untouched
from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.sidecar.format.catalog import Catalog, Group, ProtectedFile
from mojette_ecc.sidecar.format.layout import CHECK, sectors_in
from mojette_ecc.sidecar.journal import journal_name
from mojette_ecc.sidecar.locating import ProtectedPath
from mojette_ecc.sidecar.names import FolderMoves, last_part, name_for_displaced
from mojette_ecc.sidecar.reading import Reader, sign
from mojette_ecc.sidecar.store.store import Store
from mojette_ecc.sidecar.substitutes import Homes, substitute_paths
from mojette_ecc.sidecar.survey import DataSurvey, Seen
from mojette_ecc.support.portable import STRICTEST
from mojette_ecc.support.spilling import Ledger, Queues

_SAMPLES = 16
_MOST_LOOKALIKES = 4
_MOST_OF_A_SIZE = 256
"""Of the files with a missing one's size, so many have their times looked at."""

_Files = Iterable[tuple[str, Seen]]


class _Likeness(Enum):
    """What a sample of a file's sectors shows."""

    NONE = auto()
    BLANKS = auto()
    """Most agree, but only in runs of one byte, which any two files may share."""
    CONTENT = auto()


def survey_of(
    data: ProtectedPath,
    store: Store,
    catalog: Catalog,
    mixed_up: Collection[int] = (),
    *,
    restoring: bool = False,
) -> DataSurvey:
    """Look at the data, and find each listed file under the name that it has now.

    Files of the sizes in `mixed_up` are read even if their listing shows no change. For a run that
    is `restoring`, a missing file gets a name that the disk can hold, which takes writing to it.
    """
    survey = DataSurvey(data, store, catalog)
    if data.is_folder and (survey.differs or mixed_up):
        with Reader() as reader:
            _Matcher(survey, store, reader, mixed_up).match(restoring=restoring)
    survey.read_journals()
    return survey


def recognises(survey: DataSurvey, store: Store) -> bool:
    """Whether some file has what is listed, or most of it. Times can agree by chance."""

    def has_its_time(entry: ProtectedFile) -> bool:
        return entry.path in survey.resumed or survey.has_its_time(entry)

    catalog = survey.catalog
    timely = (
        (group, index, entry)
        for group in map(Group.at_hand, catalog.groups)
        for index, entry in enumerate(group.entries)
        if entry.size and not entry.former and has_its_time(entry)
    )
    with Reader() as reader:
        for group, index, entry in islice(timely, _SAMPLES):
            path = survey.data.at(entry.path)
            if _likeness(reader, store, group, index, path) is not _Likeness.NONE:
                return True
    return not catalog.extent[1] and any(map(has_its_time, catalog.entries()))


class _Matcher:
    """Pairs the entries that are sought with the files that have no certain owner."""

    def __init__(
        self, survey: DataSurvey, store: Store, reader: Reader, mixed_up: Collection[int]
    ) -> None:
        self._survey, self._store, self._reader, self._mixed_up = survey, store, reader, mixed_up
        self._sought = Ledger(ProtectedFile)
        self._places: Ledger[tuple[int, int]] = Ledger()
        """The number of each one's group, and its index there."""
        self._held = Ledger(Seen)
        """The files that bear their names."""
        self._moves: Ledger[str] = Ledger()
        self._taken = Ledger(Seen)
        """The files that have turned out to be another entry's."""
        self._reserved: Ledger[None] = Ledger()
        """The names that missing files have been given."""
        self._lookalikes: dict[str, str] = {}
        self._homes = Homes(survey.data, survey.catalog.folders)

    def match(self, *, restoring: bool) -> None:
        """Tell the survey what has moved where."""
        self._find_sought()
        self._match_substitutes()
        self._match_among_listed_names()
        self._match_intact(self._homeless, self._spare())
        self._match_all_damaged()
        folders = FolderMoves(self._moves.items(), self._survey.folders, self._staying)
        self._match_names(folders)
        for entry in self._homeless():
            self._place_missing(entry, folders, restoring)
        self._survey.follow(self._moves, self._taken, self._lookalikes)

    def _find_sought(self) -> None:
        survey, further = self._survey, defaultdict(list)
        for own, entry in survey.further_names():
            further[entry.path].append(own)
        for number, group in enumerate(survey.catalog.groups):
            for index, listed in enumerate(group.entries):
                if listed.former:
                    continue
                for entry in (listed, *further.get(listed.path, ())):
                    if not self._is_sought(entry, seen := survey.seen(entry)):
                        continue
                    self._sought[entry.path], self._places[entry.path] = entry, (number, index)
                    if seen is not None:
                        self._held[entry.path] = seen

    def _is_sought(self, entry: ProtectedFile, seen: Seen | None) -> bool:
        if seen is None:
            return self._survey.error_of(entry) is None
        if is_untouched(entry, seen) and entry.size not in self._mixed_up:
            return False
        return entry.path not in self._survey.excluded

    def _homeless(self) -> Iterator[ProtectedFile]:
        """Those not found so far that have no file, or whose file is another's."""
        for path, entry in self._sought.items():
            if path not in self._moves and (path in self._taken or path not in self._held):
                yield entry

    def _spare(self) -> Iterator[tuple[str, Seen]]:
        """The files that no entry has a claim to."""
        for path, seen in self._survey.new.items():
            if path not in self._taken:
                yield path, seen
        yield from self._vacated()

    def _vacated(self) -> Iterator[tuple[str, Seen]]:
        for path, seen in self._held.items():
            if path in self._moves and path not in self._taken:
                yield path, seen

    def _staying(self) -> Iterator[str]:
        for entry in self._survey.catalog.entries():
            is_kept = entry.path not in self._moves and entry.path not in self._taken
            if is_kept and self._survey.seen(entry) is not None:
                yield entry.path

    def _match_substitutes(self) -> None:
        for entry in self._homeless():
            for path in substitute_paths(self._survey.folders, entry.path):
                if path not in self._taken and (seen := self._survey.new.get(path, None)):
                    self._take(entry, path, seen)
                    break

    def _match_among_listed_names(self) -> None:
        """Only files with the size of another that is sought are read."""
        sizes: Ledger[int] = Ledger()
        contents: Ledger[None] = Ledger()
        for entry in self._sought.values():
            sizes[str(entry.size)] = sizes.get(str(entry.size), 0) + 1
            contents[repr(_content_of(entry))] = None
        strays = Ledger(Seen)
        for path, entry in self._sought.items():
            seen = self._held.get(path, None)
            if seen is None or not self._may_be_anothers(entry, seen, sizes.get(str(seen.size), 0)):
                continue
            content = self._read(path, seen)
            if content != _content_of(entry) and repr(content) in contents:
                strays[path] = seen

        def may_have_left() -> Iterator[ProtectedFile]:
            return (e for e in self._sought.values() if not self._is_at_home(e))

        def has_moved(entry: ProtectedFile, seen: Seen) -> bool:
            """Else that is a copy, and the file under its own name is still the one to judge."""
            is_ousted = entry.path in strays or entry.path not in self._held
            return is_ousted or is_same_time(entry.mtime_ns, seen.mtime_ns)

        if strays:
            self._match_intact(may_have_left, strays.items(), has_moved)

    def _may_be_anothers(self, entry: ProtectedFile, seen: Seen, sought_of_its_size: int) -> bool:
        if seen.size != entry.size:
            return seen.size > 0 and sought_of_its_size > 0
        if sought_of_its_size < 2 or not seen.size:
            return False
        # After a copy that kept no times, this would read every file twice.
        is_copied = self._survey.verdict_if_different(entry, seen) is Verdict.DOUBTFUL
        return not is_copied or self._survey.missing > 0 or seen.size in self._mixed_up

    def _is_at_home(self, entry: ProtectedFile) -> bool:
        seen = self._held.get(entry.path, None)
        if seen is None or seen.size != entry.size:
            return False
        return self._read(entry.path, seen) == _content_of(entry)

    def _match_intact(
        self,
        entries: Callable[[], Iterable[ProtectedFile]],
        files: _Files,
        has_moved: Callable[[ProtectedFile, Seen], bool] = lambda entry, seen: True,
    ) -> None:
        """Among identical files, each goes to the one that its path and time point to."""
        sizes: Ledger[None] = Ledger()
        for entry in entries():
            sizes[str(entry.size)] = None
        if not sizes:
            return
        found, queues = Ledger(Seen), Queues()
        for path, seen in files:
            if str(seen.size) in sizes and (content := self._read(path, seen)) is not None:
                found[path] = seen
                for hint in _hints(path, seen.mtime_ns):
                    queues.add((content, hint), path)
        if not found:
            return
        for turn in range(len(_hints("", 0))):
            for entry in entries():
                key = _content_of(entry), _hints(entry.path, entry.mtime_ns)[turn]
                while entry.path not in self._moves and (copy := queues.take(key)) is not None:
                    there = found.get(copy, None)
                    if there is not None and copy not in self._taken and has_moved(entry, there):
                        self._take(entry, copy, there)

    def _match_names(self, folders: FolderMoves) -> None:
        """Whatever such a file holds, it is the one to judge."""
        wanted = Ledger(ProtectedFile)
        for entry in self._homeless():
            if (path := folders.follow(entry.path)) != entry.path or path not in self._taken:
                wanted[STRICTEST.key(path)] = entry
        if not wanted:
            return
        for path, seen in self._spare():
            owner = wanted.get(STRICTEST.key(path), None)
            if owner is not None and owner.path not in self._moves:
                self._take(owner, path, seen)

    def _match_all_damaged(self) -> None:
        """A file that is found may bear the name of another, which is then sought elsewhere."""
        while self._match_damaged():
            self._match_intact(self._homeless, self._spare())

    def _match_damaged(self) -> bool:
        """Says whether any file was found."""
        files, queues, before = Ledger(Seen), Queues(), len(self._moves)
        unclaimed = self._spare() if any(self._homeless()) else self._vacated()
        for path, seen in chain(self._retimed(), unclaimed):
            files[path] = seen
            for key in _traits(path, seen):
                queues.add(key, path)

        def timely(entry: ProtectedFile) -> Iterator[tuple[str, Seen]]:
            peeked = (queues.peek(key, _MOST_OF_A_SIZE) for key in _traits(entry.path, entry))
            for path in dict.fromkeys(chain.from_iterable(peeked)):
                if (seen := files.get(path, None)) and self._is_timely(entry, path, seen):
                    yield path, seen

        if not files:
            return False
        for entry in self._sought.values():
            if entry.path in self._moves:
                continue
            found = timely(entry)
            if (own := self._held.get(entry.path, None)) and entry.path not in self._taken:
                if is_same_time(entry.mtime_ns, own.mtime_ns):
                    continue
                # A new file is then a copy, made before an edit.
                found = ((path, seen) for path, seen in found if path in self._held)
            self._choose_damaged(entry, list(islice(found, _MOST_LOOKALIKES)))
        return len(self._moves) > before

    def _retimed(self) -> Iterator[tuple[str, Seen]]:
        """The files that would pass for edits, but have the size and time of another entry."""
        stamps: Ledger[None] = Ledger()
        for entry in self._sought.values():
            if entry.path not in self._moves:
                stamps[f"{entry.size} {entry.mtime_ns}"] = None
        for path, entry in self._sought.items():
            seen = self._held.get(path, None)
            if seen is None or path in self._moves or is_same_time(entry.mtime_ns, seen.mtime_ns):
                continue
            if f"{seen.size} {seen.mtime_ns}" in stamps and not self._is_at_home(entry):
                yield path, seen

    def _is_timely(self, entry: ProtectedFile, path: str, seen: Seen) -> bool:
        if path in self._taken:
            return False
        is_being_repaired = journal_name(entry._replace(path=path)) in self._survey.journals
        return is_being_repaired or is_same_time(entry.mtime_ns, seen.mtime_ns)

    def _choose_damaged(self, entry: ProtectedFile, files: list[tuple[str, Seen]]) -> None:
        """Size and time can agree by chance, so only content makes it the same file."""
        number, index = self._places.get(entry.path, (0, 0))
        group = self._survey.catalog.groups[number]
        if files and entry.path not in self._taken and self._is_at_home(entry):
            return
        for path, seen in files:
            is_named = last_part(path) == last_part(entry.path)
            if entry.size > SECTOR:
                full = self._survey.data.at(path)
                likeness = _likeness(self._reader, self._store, group.at_hand(), index, full)
                if likeness is _Likeness.NONE:
                    continue
                if is_named or (likeness is _Likeness.CONTENT and seen.size <= entry.size):
                    self._take(entry, path, seen)
                    return
            elif seen.size != entry.size or not (is_named or len(files) == 1):
                continue
            if path in self._moves or path not in self._held:
                self._lookalikes.setdefault(entry.path, path)

    def _place_missing(self, entry: ProtectedFile, folders: FolderMoves, restoring: bool) -> None:
        survey = self._survey
        path = entry.path if survey.bare_mount(entry) else folders.follow(entry.path)
        if restoring and (home := self._homes.path_for(path)) != path:
            path, survey.substituted[home] = home, entry.path
        if path == entry.path and path not in self._taken:
            return
        names = (name_for_displaced(path, number) if number else path for number in count())
        free = next(name for name in names if self._is_free(name))
        self._moves[entry.path] = free
        self._reserved[free] = None

    def _is_free(self, path: str) -> bool:
        is_listed = path in self._sought and path not in self._moves
        return not (is_listed or path in self._reserved or self._survey.data.has(path))

    def _read(self, path: str, seen: Seen) -> tuple[int, int | None] | None:
        with suppress(OSError):
            digest = self._survey.digest_of(self._reader, path, seen.size)
            return _content_of(ProtectedFile(path, seen.size, seen.mtime_ns, seen.mode, digest))
        return None

    def _take(self, entry: ProtectedFile, path: str, seen: Seen) -> None:
        self._moves[entry.path], self._taken[path] = path, seen
        self._lookalikes.pop(entry.path, None)


def _content_of(entry: ProtectedFile) -> tuple[int, int | None]:
    """Nothing but its time tells one empty file from another."""
    return entry.size, entry.digest if entry.size else entry.mtime_ns


def _hints(path: str, mtime_ns: int) -> tuple[object, ...]:
    """What tells identical files apart. The most telling comes first."""
    folder, _, name = STRICTEST.key(path).rpartition("/")
    return (name, mtime_ns), name, (f"{folder}/", mtime_ns), mtime_ns, None


def _traits(path: str, file: Seen | ProtectedFile) -> tuple[object, ...]:
    """What a damaged file may still share with its record. The most telling comes first."""
    return (file.size, last_part(path)), (file.size, file.mtime_ns), file.size, (file.mtime_ns,)


def _likeness(reader: Reader, store: Store, group: Group, index: int, path: str) -> _Likeness:
    entry = group.entries[index]
    sectors = sectors_in(entry.size)
    sample = range(0, sectors, -(-sectors // _SAMPLES))
    with suppress(OSError):
        if sectors == 1:
            is_same = entry.shortened(reader.digest(path, entry.size)) == entry.digest
            return _Likeness.CONTENT if is_same else _Likeness.NONE
        checks = store.parity(group).checks_of(reader, index)
        found = ((n, reader.take(path, n * SECTOR, SECTOR)) for n in sample)
        same = [data for n, data in found if checks.startswith(sign(data)[0], n * CHECK)]
        if 2 * len(same) >= len(sample):
            is_blank = all(data.count(data[0]) == SECTOR for data in same)
            return _Likeness.BLANKS if is_blank else _Likeness.CONTENT
    return _Likeness.NONE
