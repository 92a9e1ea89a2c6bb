"""Put back what the last repair replaced or cut, in each file that is still as it left it."""

import os
import shutil
import stat
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from functools import cached_property
from heapq import merge
from itertools import chain

from mojette_ecc.backends.base import Access
from mojette_ecc.backends.local import LocalPlace, set_attributes
from mojette_ecc.changes.judge import Stamp, is_untouched, stamp_of
from mojette_ecc.errors import MojetteError, RestoreError, UsageError
from mojette_ecc.gate.drafts import Draft
from mojette_ecc.gate.owners import hand_over
from mojette_ecc.gate.patches import InPlace, OvertakenError, bring_back, replace_file
from mojette_ecc.gate.rules import sync_all
from mojette_ecc.gate.undo import UndoRecord, read_record
from mojette_ecc.reports.status import Reason, Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.sidecar.format.catalog import ProtectedFile, safe_path
from mojette_ecc.sidecar.format.layout import PIECE
from mojette_ecc.sidecar.journal import (
    SUM_MODULUS,
    Journal,
    drop_journal,
    restore_attributes,
    write_journal,
)
from mojette_ecc.sidecar.locating import ProtectedPath
from mojette_ecc.sidecar.names import parents
from mojette_ecc.sidecar.reading import Reader
from mojette_ecc.sidecar.repair.applying import Method, writable
from mojette_ecc.sidecar.repair.records import UndoRecords
from mojette_ecc.sidecar.repair.twins import holds
from mojette_ecc.sidecar.store.store import Store
from mojette_ecc.sidecar.survey import DataSurvey
from mojette_ecc.support.printing import printable, some_of
from mojette_ecc.support.sources import write_fully

_MOST_NAMED = 20


class Undoing:
    """Undoes the newest repair that has a record. Running it again goes on to the one before."""

    def __init__(self, store: Store, survey: DataSurvey) -> None:
        self._store, self._survey = store, survey
        self._data, self._records = survey.data, UndoRecords(store, survey.data)
        self._outcomes = Outcomes()

    def run(self, only: Collection[str]) -> Outcomes:
        outcomes, by_path = self._outcomes, self._last_repair(only)
        if not by_path and not outcomes.failures:
            raise UsageError(f"{printable(self._store.label)} has no repair to undo")
        done, edited = [], []
        for where, records in by_path.items():
            label = self._data.label_of(where)
            try:
                self._undo_all(where, records)
            except OvertakenError:
                outcomes.count(Status.CHANGED)
                edited.append(label)
            except (MojetteError, OSError) as error:
                outcomes.fail(label, error)
            else:
                outcomes.count(Status.RESTORED)
                outcomes.removals.add(label, Reason.ASKED_FOR, foreseen=self._store.dry_run)
                done.append(label)
        self._records.finish()
        if done:
            verb = "would be" if self._store.dry_run else "are"
            outcomes.notes.append(
                f"these {verb} as they were before the repair: {some_of(done, _MOST_NAMED)}. "
                "To keep one so, touch it and run mojette protect."
            )
        if edited:
            note = f"changed since the repair, and left alone: {some_of(edited, _MOST_NAMED)}"
            if len({filed.repair for filed in self._records.all()}) > 1:
                note += ". To undo an earlier repair of another file, name that with --set."
            outcomes.notes.append(note)
        return outcomes

    def _last_repair(self, only: Collection[str]) -> dict[str, list[UndoRecord]]:
        """Each file's records in the last repair that touched what is wanted, newest first."""
        by_path: dict[str, list[UndoRecord]] = {}
        chosen = None
        for filed in reversed(self._records.all()):
            if chosen not in (None, filed.repair):
                break
            try:
                record = read_record(filed.path)
                where = self._present_path(record)
            except MojetteError as error:
                self._outcomes.fail(filed.path, error)
                chosen = filed.repair
                continue
            if not only or not {where, *parents(where)}.isdisjoint(only):
                by_path.setdefault(where, []).append(record)
                chosen = filed.repair
        return by_path

    def _present_path(self, record: UndoRecord) -> str:
        """A file that has been renamed since is known by the content that the repair gave it."""
        try:
            where = safe_path(record.about["path"])
        except ValueError as error:
            raise RestoreError(printable(f"{record.path}: {error}")) from None
        alike = self._paths_by_content.get((record.about["size"], record.about["digest"]), [])
        if len(alike) != 1 or alike[0] == where:
            return where
        # The catalog may not know yet that files of one size and time have changed places.
        return where if holds(self._data.at(where), _repaired(record)) else alike[0]

    @cached_property
    def _paths_by_content(self) -> dict[tuple[int, int | None], list[str]]:
        """Of the files that have undo records."""
        found: dict[tuple[int, int | None], list[str]] = {}
        for filed in self._records.all():
            with suppress(MojetteError):
                right = _repaired(read_record(filed.path))
                found[right.size, right.digest] = []
        further = (own for own, _ in self._survey.further_names())
        for entry in chain(self._survey.catalog.entries(), further):
            if (entry.size, entry.digest) in found:
                found[entry.size, entry.digest].append(entry.path)
        return found

    def _undo_all(self, where: str, records: list[UndoRecord]) -> None:
        path = self._data.at(where)
        if os.path.realpath(path) != path:
            raise OvertakenError(path)
        newest, *earlier = records
        self._undo(path, newest)
        # Each starts from what the later ones leave, unless the file was edited in between.
        with suppress(OvertakenError):
            for record in () if self._store.dry_run else earlier:
                self._undo(path, record)

    def _undo(self, path: str, record: UndoRecord) -> None:
        record.require_sound()
        match Method(record.about["method"]):
            case Method.PATCHED:
                self._unpatch(path, record)
            case Method.REWRITTEN:
                self._rewrite(path, record)
            case Method.KEPT_BESIDE:
                self._bring_back(path, record)
        self._records.discard([record.path], None)

    def _unpatch(self, path: str, record: UndoRecord) -> None:
        journal, entry = Journal(*record.about["journal"]), _repaired(record)
        status, new_size = _plain_file(path), record.about["new_size"]
        with Reader() as reader:
            if not journal.explains(reader, entry, path, status.st_size):
                raise OvertakenError(path)
            # Bytes where the repair had cut must be the old ones, which a killed run has left.
            for start, old in record.pieces():
                low, high = max(start, new_size), min(start + len(old), status.st_size)
                if (
                    low < high
                    and reader.take(path, low, high - low) != old[low - start : high - start]
                ):
                    raise OvertakenError(path)
        if self._store.dry_run:
            return
        journal_path = write_journal(journal, entry, [self._data.folder, self._store.place.key])
        with writable(path, status), closing(InPlace(path, status, record, journal.size)) as out:
            for start, old in record.pieces():
                out.write(start, old)
            if new_size != journal.size:
                out.resize(journal.size)
            out.sync()
            out.require_undisturbed()
        if restore_attributes(path, journal._replace(mode=status.st_mode)):
            drop_journal(journal_path)

    def _rewrite(self, path: str, record: UndoRecord) -> None:
        status, (size, mtime_ns, digest) = _plain_file(path), record.about["old"]
        place, name = LocalPlace(os.path.dirname(path)), os.path.basename(path)
        with Reader() as reader:
            if status.st_size == size and reader.digest(path, size) % SUM_MODULUS == digest:
                return
            _require_repaired(reader, path, status, record)
            if self._store.dry_run:
                return
            with Draft(place, name, name, Access(0o600)) as draft:
                copied = _copied(reader, path, record.about["copies"])
                for _, piece in merge(record.pieces(), copied):
                    write_fully(draft, piece)
                draft.finish()
                if reader.digest(draft.path, size) % SUM_MODULUS != digest:
                    raise RestoreError(f"{printable(path)}: its undo record does not fit it")
                reader.close()
                with suppress(OSError):
                    shutil.copystat(path, draft.path)
                set_attributes(draft.path, None, mtime_ns)
                hand_over(draft.path, status, stat.S_IMODE(status.st_mode))
                replace_file(draft, status, record)

    def _bring_back(self, path: str, record: UndoRecord) -> None:
        folder = os.path.dirname(path)
        kept = os.path.join(folder, os.path.basename(record.about["kept"]))
        status = _plain_file(path) if os.path.lexists(path) else None
        is_repaired = False
        if status is not None:
            with Reader() as reader, suppress(OvertakenError):
                _require_repaired(reader, path, status, record)
                is_repaired = True
        if not os.path.lexists(kept):
            if is_repaired:
                raise RestoreError(f"{printable(kept)} has gone, so it cannot be put back")
            # Unless a killed run has put it back already, somebody else has been here.
            if status is None or not is_untouched(Stamp(*record.about["old"]), stamp_of(status)):
                raise OvertakenError(path)
            return
        if status is not None and not (is_repaired or os.path.samefile(kept, path)):
            raise OvertakenError(path)
        if not self._store.dry_run:
            bring_back(kept, path, status)
            sync_all([LocalPlace(folder)])


def forget_records(
    store: Store, data: ProtectedPath, only: Collection[str], outcomes: Outcomes
) -> None:
    records = UndoRecords(store, data)
    for filed in records.all():
        if only:
            where = read_record(filed.path).about["path"]
            if {where, *parents(where)}.isdisjoint(only):
                continue
        with outcomes.guard(filed.path):
            records.discard([filed.path], outcomes.removals)
            outcomes.count(Status.FORGOTTEN)
    if not only:
        records.finish()


def _repaired(record: UndoRecord) -> ProtectedFile:
    about = record.about
    return ProtectedFile(about["path"], about["size"], 0, 0, about["digest"])


def _plain_file(path: str) -> os.stat_result:
    with suppress(FileNotFoundError, NotADirectoryError):
        if stat.S_ISREG((status := os.lstat(path)).st_mode):
            return status
    raise OvertakenError(path)


def _require_repaired(
    reader: Reader, path: str, status: os.stat_result, record: UndoRecord
) -> None:
    entry = _repaired(record)
    if (
        status.st_size != entry.size
        or entry.shortened(reader.digest(path, entry.size)) != entry.digest
    ):
        raise OvertakenError(path)


def _copied(reader: Reader, path: str, copies: list[list[int]]) -> Iterator[tuple[int, bytes]]:
    for old, new, size in copies:
        for at in range(0, size, PIECE):
            yield old + at, bytes(reader.take(path, new + at, min(PIECE, size - at)))
