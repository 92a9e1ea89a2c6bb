"""What a repair in place notes down first, so that a kill does not leave a file "changed".

Writing gives a file a new time. With the journal, the next run can tell that repair alone did it.
"""

import json
import os
import re
import stat
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import xxhash

from mojette_ecc.backends.base import Access, Spot
from mojette_ecc.backends.local import LocalPlace, set_attributes
from mojette_ecc.errors import StorageError
from mojette_ecc.gate.drafts import Draft
from mojette_ecc.gate.owners import hand_over
from mojette_ecc.gate.rules import Ours, remove, sync_all
from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.sidecar.format.catalog import ProtectedFile
from mojette_ecc.sidecar.format.layout import CHECK
from mojette_ecc.sidecar.reading import Reader, sign
from mojette_ecc.sidecar.store.parity import Table
from mojette_ecc.support.portable import name_bytes
from mojette_ecc.support.sources import write_fully

SUM_MODULUS = 2**128
"""The parts of a digest are added up modulo this."""
_NAME = re.compile(r"\.mojette-[0-9a-f]{16}\.repair")


class Journal(NamedTuple):
    """The size, time and mode that a file had, and the sectors that its repair writes."""

    size: int
    mtime_ns: int
    mode: int
    rest: int
    """The part of the file's digest that the sectors not listed make up."""
    runs: Sequence[tuple[int, str, str]]
    """Each run of sectors to be written: the first, and their checksums before and after."""

    def explains(self, reader: Reader, entry: ProtectedFile, path: str, size: int) -> bool:
        """Whether nothing but this repair, or a part of it, has touched the file."""
        if not min(self.size, entry.size) <= size <= max(self.size, entry.size):
            return False
        total = reader.digest(path, entry.size)
        for first, *texts in self.runs:
            before, after = map(bytes.fromhex, texts)
            length = min(len(before) // CHECK * SECTOR, entry.size - first * SECTOR)
            checks, part = sign(reader.take(path, first * SECTOR, length), first)
            if Table([before, after, after]).failing(0, checks):
                return False
            total -= part
        return total % SUM_MODULUS == self.rest


def journal_name(entry: ProtectedFile) -> str:
    key = name_bytes(f"{entry.path}\0{entry.digest}")
    return f".mojette-{xxhash.xxh3_64_hexdigest(key)}.repair"


def is_journal(name: str) -> bool:
    return _NAME.fullmatch(name) is not None


def write_journal(journal: Journal, entry: ProtectedFile, folders: Sequence[str]) -> str:
    """In the first of the folders that takes it. Returns its path."""
    name, place = journal_name(entry), LocalPlace(folders[0])
    try:
        with Draft(place, name, name, Access(0o600)) as draft:
            write_fully(draft, json.dumps(journal).encode())
            # It holds only checksums, and whoever comes next must be able to read it.
            hand_over(draft.path, os.stat(place.key), os.stat(place.key).st_mode & 0o644)
            draft.finish()
            draft.publish_over(Ours(), None)
    except StorageError:
        if len(folders) == 1:
            raise
        return write_journal(journal, entry, folders[1:])
    sync_all([place])
    return os.path.join(folders[0], name)


def drop_journal(where: str) -> None:
    with suppress(OSError):
        remove([Spot(LocalPlace(os.path.dirname(where)), os.path.basename(where))], Ours(), None)


def read_journal(where: str, entry: ProtectedFile, path: str, size: int) -> Journal | None:
    """The journal, if nothing but its repair has touched the file."""
    with suppress(OSError, ValueError, TypeError, OverflowError), Reader() as reader:
        with open(where, "rb") as file:
            journal = Journal(*json.load(file))
        if journal.explains(reader, entry, path, size):
            return journal
    return None


def restore_attributes(path: str, journal: Journal) -> bool:
    """Undo what writing did to the time and mode. Only the owner may."""
    if os.stat(path).st_mode != journal.mode:
        with suppress(PermissionError):
            os.chmod(path, stat.S_IMODE(journal.mode))
    return not set_attributes(path, None, journal.mtime_ns)
