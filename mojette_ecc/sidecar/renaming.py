"""Know a file by its content, under another name or in another place."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from mojette_ecc.changes.judge import is_same_time
from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.sidecar.format.catalog import Catalog, Group, ProtectedFile
from mojette_ecc.sidecar.format.layout import CHECK, sectors_in
from mojette_ecc.sidecar.locating import ProtectedPath
from mojette_ecc.sidecar.reading import Reader, sign
from mojette_ecc.sidecar.store.store import Store
from mojette_ecc.sidecar.survey import DataSurvey
from mojette_ecc.support.spilling import Ledger, Queues

_SAMPLES = 16
_MOST_LOOKALIKES = 4
_MOST_OF_A_SIZE = 256
"""Of the new files with a missing one's size, so many have their times looked at."""


def survey_of(data: ProtectedPath, store: Store, catalog: Catalog) -> DataSurvey:
    """Look at the data, and find the listed files that are missing among those that are new."""
    survey = DataSurvey(data, store, catalog)
    if survey.missing and survey.new:
        Matcher(survey, store, catalog).match()
    survey.read_journals()
    return survey


class Matcher:
    """Compares the files that a survey has found with what the side-car knows of their content."""

    def __init__(self, survey: DataSurvey, store: Store, catalog: Catalog) -> None:
        self._survey, self._store, self._catalog = survey, store, catalog

    def match(self) -> None:
        """Find missing files among the new ones, and tell the survey."""
        with Reader() as reader:
            self._match_intact(reader)
            if not any(self._missing()):
                return
            by_size, by_name = Queues(), Queues()
            for path, seen in self._survey.new.items():
                by_size.add(seen.size, path)
                by_name.add((seen.size, _last_part(path)), path)
            for group, index, entry in self._missing():
                named = self._timely(entry, by_name, (entry.size, _last_part(entry.path)))
                paths = named or self._timely(entry, by_size, entry.size)
                self._match_damaged(reader, group, index, paths, bool(named))

    def _timely(self, entry: ProtectedFile, new: Queues, key: object) -> list[str]:
        found = (
            (path, self._survey.new.get(path, None)) for path in new.peek(key, _MOST_OF_A_SIZE)
        )
        timely = (
            path for path, seen in found if seen and is_same_time(entry.mtime_ns, seen.mtime_ns)
        )
        return list(islice(timely, _MOST_LOOKALIKES))

    def _has_its_time(self, entry: ProtectedFile) -> bool:
        seen = self._survey.seen(entry)
        if entry.path in self._survey.resumed:
            return True
        return seen is not None and is_same_time(entry.mtime_ns, seen.mtime_ns)

    def recognises(self) -> bool:
        """Whether some file has what is listed, or most of it. Times can agree by chance."""
        survey, entries = self._survey, self._catalog.entries
        timely = ((g, n, e) for g, n, e in self._listed() if e.size and self._has_its_time(e))
        with Reader() as reader:
            for group, index, entry in islice(timely, _SAMPLES):
                if self._is_alike(reader, group, index, survey.where(entry)):
                    return True
        return not any(e.size for e in entries()) and any(map(self._has_its_time, entries()))

    def _listed(self) -> Iterator[tuple[Group, int, ProtectedFile]]:
        for group in map(Group.at_hand, self._catalog.groups):
            yield from ((group, n, e) for n, e in enumerate(group.entries) if not e.former)

    def _missing(self) -> Iterator[tuple[Group, int, ProtectedFile]]:
        for group, index, entry in self._listed():
            if self._survey.seen(entry) is None and self._survey.error_of(entry) is None:
                yield group, index, entry

    def _match_intact(self, reader: Reader) -> None:
        sizes, by_content = Ledger(ProtectedFile), Queues()
        for _, _, entry in self._missing():
            sizes[str(entry.size)] = entry
        for path, seen in self._survey.new.items():
            if (like := sizes.get(str(seen.size), None)) is None:
                continue
            try:
                digest = like.shortened(reader.digest(self._survey.data.at(path), seen.size))
            except OSError:
                continue
            # Nothing but its time tells one empty file from another.
            by_content.add((seen.size, digest if seen.size else seen.mtime_ns), path)
        for _, _, entry in self._missing():
            key = entry.size, entry.digest if entry.size else entry.mtime_ns
            if (found := by_content.take(key)) is not None:
                self._take(entry, found)

    def _match_damaged(
        self, reader: Reader, group: Group, index: int, paths: list[str], named: bool
    ) -> None:
        """Size and time can agree by chance, so only name and content make it the same file."""
        entry = group.entries[index]
        for path in paths:
            if path not in self._survey.new:
                continue
            alike = entry.size > SECTOR and self._is_alike(reader, group, index, path)
            if alike and named:
                return self._take(entry, path)
            if alike or (entry.size <= SECTOR and named):
                self._survey.lookalikes[entry.path] = path
                return None
        return None

    def _is_alike(self, reader: Reader, group: Group, index: int, path: str) -> bool:
        entry, full = group.entries[index], self._survey.data.at(path)
        count = sectors_in(entry.size)
        sample = range(0, count, -(-count // _SAMPLES))
        with suppress(OSError):
            if count == 1:
                return entry.shortened(reader.digest(full, entry.size)) == entry.digest
            checks = self._store.parity(group).checks_of(reader, index)
            found = (sign(reader.take(full, n * SECTOR, SECTOR))[0] for n in sample)
            same = (checks.startswith(c, n * CHECK) for n, c in zip(sample, found, strict=True))
            return 2 * sum(same) >= len(sample)
        return False

    def _take(self, entry: ProtectedFile, path: str) -> None:
        self._survey.renamed[entry.path] = path
        self._survey.note(entry, self._survey.new.pop([path])[0])


def _last_part(path: str) -> str:
    return path.rpartition("/")[2]
