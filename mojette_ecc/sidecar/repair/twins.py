"""Protected files with the same content. An intact one repairs the others, at any size."""

import os
from array import array
from collections import Counter
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.sidecar.format.catalog import ProtectedFile
from mojette_ecc.sidecar.format.layout import PIECE, sectors_in
from mojette_ecc.sidecar.reading import Reader, sign
from mojette_ecc.sidecar.recovery.checking import RECOVERED, Subject
from mojette_ecc.sidecar.survey import DataSurvey
from mojette_ecc.support.spilling import Queues

if TYPE_CHECKING:
    from mojette_ecc.sidecar.recovery.fixes import Fixes

_BUCKETS = 1024
_MOST_TRIED = 64
"""Of a file's twins, so many are looked at for one that is intact."""


class Twins:
    """Finds listed files by their content. It does no work until it is asked."""

    def __init__(self, survey: DataSurvey) -> None:
        self._survey = survey

    def is_anothers(self, subject: Subject) -> bool:
        """Whether this file, as it was read, is just what another entry lists."""
        entry = subject.entry
        if subject.path is None or subject.size != entry.size or subject.adds_up(subject.doubted):
            return False
        code = hash((entry.size, entry.shortened(subject.proven + subject.doubted)))
        return code in self._codes[code % _BUCKETS]

    def intact(self, entry: ProtectedFile) -> str | None:
        """The full path of another file that has this entry's content now."""
        if not entry.size:
            return None
        for path in self._paths.peek((entry.size, entry.digest), _MOST_TRIED):
            full = self._survey.data.at(path)
            if path != entry.path and holds(full, entry):
                return full
        return None

    @cached_property
    def _codes(self) -> "list[array[int]]":
        """Hashes take 8 bytes a file, where a set of digests would take 100."""
        buckets = [array("q") for _ in range(_BUCKETS)]
        for group in self._survey.catalog.groups:
            for entry in group.entries:
                buckets[(code := hash((entry.size, entry.digest))) % _BUCKETS].append(code)
        return buckets

    @cached_property
    def _paths(self) -> Queues:
        shared = {code for each in self._codes for code, n in Counter(each).items() if n > 1}
        paths = Queues()
        for entry in self._survey.catalog.entries():
            if hash(content := (entry.size, entry.digest)) in shared:
                paths.add(content, entry.path)
        return paths


def holds(path: str, entry: ProtectedFile) -> bool:
    with suppress(OSError), Reader() as reader:
        if os.path.isfile(path) and os.path.getsize(path) == entry.size:
            return entry.shortened(reader.digest(path, entry.size)) == entry.digest
    return False


def stand_in(entry: ProtectedFile, source: str) -> Subject:
    """The entry, as it is read from a file that has its content."""
    return Subject(entry, source, entry.size, proven=entry.digest or 0)


def copy_sectors(subject: Subject, source: str, fixes: "Fixes", index: int) -> Subject:
    """Add to `fixes` each sector that the source has otherwise. Returns the subject so marked."""
    entry = subject.entry
    marked, marks = Subject(entry, subject.path, subject.size), bytearray(sectors_in(entry.size))
    with Reader() as own, Reader() as other:
        for start in range(0, entry.size, PIECE):
            right = other.take(source, start, min(PIECE, entry.size - start))
            dead = own.read(subject.path, start, memoryview(found := bytearray(len(right))))
            marked.proven += sign(right, start // SECTOR)[1]
            marked.unreadable |= bool(dead)
            if found == right and not dead:
                continue
            for at in range(0, len(right), SECTOR):
                old, new = found[at : at + SECTOR], right[at : at + SECTOR]
                if old != new or at // SECTOR in dead:
                    marks[sector := (start + at) // SECTOR] = RECOVERED
                    fixes.add(index, sector, old, new, "copy")
                    marked.proven -= sign(new, sector)[1]
                    marked.doubted += sign(old, sector)[1]
    marked.bad = marks if RECOVERED in marks else None
    return marked
