"""Report on one file of a side-car, and repair it if that is the request."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import TYPE_CHECKING

from mojette_ecc.backends.base import explained
from mojette_ecc.backends.local import LocalPlace, keeping_time
from mojette_ecc.errors import StorageError, UsageError
from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.reports.sets import Damage, Report
from mojette_ecc.reports.status import Reason, Status
from mojette_ecc.sidecar.describing import of_file
from mojette_ecc.sidecar.format.catalog import ProtectedFile
from mojette_ecc.sidecar.info import DATA, IN_THE_WAY, Goal, Request, SidecarInfo
from mojette_ecc.sidecar.locating import ProtectedPath
from mojette_ecc.sidecar.reading import runs
from mojette_ecc.sidecar.recovery.checking import RECOVERED, Subject
from mojette_ecc.sidecar.repair.twins import copy_sectors, holds, stand_in
from mojette_ecc.sidecar.store.store import Store
from mojette_ecc.sidecar.substitutes import is_taken
from mojette_ecc.sidecar.survey import DataSurvey, Seen
from mojette_ecc.support.portable import not_set, restored_as
from mojette_ecc.support.printing import printable

if TYPE_CHECKING:
    from mojette_ecc.sidecar.recovery.fixes import Fixes
    from mojette_ecc.sidecar.repair.records import UndoRecords

_IS_MARKED = bytes([0, 1, 1, 1]).ljust(256, b"\0")
_ROT_SPARES = 4
"""Rot seldom spares under a quarter of the sectors, and changes over a quarter of the bytes."""


class _Way(Enum):
    """How the right bytes get into a file."""

    NONE = auto()
    IN_PLACE = auto()
    ANEW = auto()
    ANEW_AND_KEEP = auto()
    """The present file is an edit, or may be another file, so it stays beside the new one."""


@dataclass(frozen=True)
class _Remedy:
    way: _Way
    whole: bool
    """Whether the file will match its digest."""
    sectors: list[int]


class FileRepairer:
    """Decides what can be done for a file with the sectors that were recovered, and does it."""

    def __init__(
        self,
        store: Store,
        survey: DataSurvey,
        info: SidecarInfo,
        request: Request,
    ) -> None:
        self._store, self._survey = store, survey
        self._data, self._info, self._request = survey.data, info, request
        self.can_be_undone = False

    def use(self, survey: DataSurvey) -> None:
        """A later look at the same data."""
        self._survey = survey

    @cached_property
    def records(self) -> "UndoRecords":
        from mojette_ecc.sidecar.repair.records import UndoRecords

        return UndoRecords(self._store, self._data)

    def name(self, entry: ProtectedFile) -> str:
        return entry.path if self._data.is_folder else self._info.name

    def report(self, subject: Subject, status: Status) -> Report:
        entry = subject.entry
        info = of_file(self._info, entry, self.name(entry))
        label, each = self._data.label_of(entry.path), info.stripe_bytes // SECTOR
        marks = (subject.bad or b"").translate(_IS_MARKED)
        counts = (marks.count(1, n * each, (n + 1) * each) for n in range(info.stripes))
        damage = tuple(Damage(DATA, n, count, label) for n, count in enumerate(counts) if count)
        seen = self._survey.seen(entry)
        info = replace(info, path=label, missing=(DATA,) if seen is None else ())
        report = Report(info, status, damage, notes=tuple(self._notes(subject, status)))
        if seen is not None and status is Status.CHANGED:
            return self._with_doubt(report, entry, seen)
        return replace(report, lost_ranges=((0, entry.size),)) if status is Status.LOST else report

    def _with_doubt(self, report: Report, entry: ProtectedFile, seen: Seen) -> Report:
        if self._survey.verdict_if_different(entry, seen).frees_old_version:
            return report
        why = "it is empty. If that is meant, protect needs --prune"
        if seen.size:
            why = "most files here have new times. Protect holds it until you touch it afterwards"
        note = f"this may be damage and no edit, as {why}"
        return replace(report, notes=(*report.notes, note), in_doubt=True)

    def _notes(self, subject: Subject, status: Status) -> Iterator[str]:
        entry, seen = subject.entry, self._survey.seen(subject.entry)
        if seen is None and is_taken(self._data.at(entry.path)):
            yield IN_THE_WAY
        elif seen is None and not self._data.is_folder and status is Status.LOST:
            twin = self._survey.twin(entry)
            found = "" if twin is None else printable(f"{twin} has its size and time. ")
            yield f"{found}If it has moved, say where with --data."
        elif seen is not None and seen.size != entry.size:
            word = "longer" if seen.size > entry.size else "shorter"
            yield f"{abs(seen.size - entry.size):,} bytes {word} than it was"
        if entry.path in self._survey.substituted and status is not Status.LOST:
            yield printable(restored_as(self._survey.substituted[entry.path], entry.path))
        elif (listed := self._survey.renamed.get(entry.path, None)) is not None:
            yield printable(f"protected as {listed}")
        if subject.shifts:
            yield "bytes have shifted"
        if subject.unreadable:
            yield "some sectors cannot be read"

    def copy(self, subject: Subject, source: str, *, anew: bool = False) -> Report:
        """Repair the file from another that has its content."""
        from mojette_ecc.sidecar.recovery.fixes import Fixes

        with closing(Fixes([0], keep=self._request.is_real)) as fixes:
            if self._survey.seen(subject.entry) is None:
                return self.repair(stand_in(subject.entry, source), fixes, 0)
            return self.repair(copy_sectors(subject, source, fixes, 0), fixes, 0, anew=anew)

    def repair(self, subject: Subject, fixes: "Fixes", index: int, *, anew: bool = False) -> Report:
        """With `anew`, the file's other names are not written to."""
        entry, survey = subject.entry, self._survey
        remedy = self._choose(subject, fixes, index)
        if anew and remedy.way is _Way.IN_PLACE:
            if remedy.whole:
                remedy = replace(remedy, way=_Way.ANEW)
            else:
                remedy = _Remedy(_Way.NONE, False, [])
        report = self.report(subject, Status.REPAIRABLE if remedy.whole else Status.LOST)
        is_aligned = survey.seen(entry) is not None and not subject.shifts
        if not remedy.whole and is_aligned and (lost := _still_lost(subject, remedy)):
            report = replace(report, lost_ranges=lost)
        if remedy.way is _Way.NONE:
            return report
        methods = dict(fixes.methods[index])
        report = replace(report, methods=methods, corrected_line_sums=fixes.corrected_line_sums)
        if self._request.output is not None:
            return self._write_elsewhere(subject, fixes, index, report)
        is_there = survey.seen(entry) is not None
        if not is_there and (mount := survey.bare_mount(entry)) is not None:
            raise StorageError(printable(f"{self._data.label_of(mount)}: its disk is not mounted"))
        if self._request.goal is Goal.VERIFY:
            return report

        label = self._data.label_of(entry.path)
        report = replace(report, written=(label,))
        if self._request.writes:
            notes = self._apply(subject, fixes, index, remedy)
            status = Status.REPAIRED if remedy.whole else report.status
            report = replace(report, status=status, notes=(*report.notes, *notes))
        if is_there:
            reason = Reason.ASKED_FOR if self._is_edited(entry) else Reason.WORSE_COPY
            self._store.removals.add(label, reason, foreseen=self._request.dry_run)
            self.can_be_undone = self._request.writes
        return report

    def _choose(self, subject: Subject, fixes: "Fixes", index: int) -> _Remedy:
        entry, marks = subject.entry, subject.bad or b""
        bad = [sector for sector, mark in enumerate(marks) if mark]
        if subject.adds_up(fixes.parts[index]):
            if self._survey.seen(entry) is None:
                return _Remedy(_Way.ANEW, True, bad)
            if self._is_edited(entry) or self._may_be_another(subject, fixes, index):
                return _Remedy(_Way.ANEW_AND_KEEP, True, bad)
            return _Remedy(_Way.ANEW if subject.shifts else _Way.IN_PLACE, True, bad)
        # Repair what can be, but only in a file that is mostly itself, and not past its end.
        may_patch = self._is_in_place(subject) and self._request.output is None
        if not may_patch or 2 * len(bad) >= len(marks):
            return _Remedy(_Way.NONE, False, [])
        proven = [
            sector
            for sector in bad
            if marks[sector] == RECOVERED and min(entry.size, (sector + 1) * SECTOR) <= subject.size
        ]
        return _Remedy(_Way.IN_PLACE if proven else _Way.NONE, False, proven)

    def _apply(self, subject: Subject, fixes: "Fixes", index: int, remedy: _Remedy) -> list[str]:
        from mojette_ecc.sidecar.repair.applying import Applier, make_folders

        data, entry = self._data, subject.entry
        seen, where = self._survey.seen(entry), entry.path
        applier = Applier(subject, seen, fixes, index, self.records)
        if remedy.way is _Way.IN_PLACE:
            # It may have been repaired just now, under another name.
            if where in self._survey.inodes and holds(data.at(where), entry):
                return []
            size = entry.size if remedy.whole else subject.size
            with self._keeping_time(data.folder):
                applier.patch(
                    data, where, remedy.sectors, size, [data.folder, self._store.place.key]
                )
            return list(map(not_set, applier.refused))
        if seen is None:
            make_folders(data, where, self._survey.catalog.folders)
        with self._keeping_time(os.path.dirname(data.at(where))):
            kept = applier.rewrite(data, where, keep=remedy.way is _Way.ANEW_AND_KEEP)
        notes = list(map(not_set, applier.refused))
        if kept is not None:
            notes.append(printable(f"the changed file is kept as {os.path.basename(kept)}"))
        return notes

    def _write_elsewhere(
        self, subject: Subject, fixes: "Fixes", index: int, report: Report
    ) -> Report:
        """Nothing in the output folder is ever replaced."""
        from mojette_ecc.sidecar.repair.applying import Applier, make_folders

        entry, request = subject.entry, self._request
        folder, where = os.path.join(request.output or "", request.within), entry.path
        if not self._data.is_folder:
            folder = os.path.join(request.output or "", os.path.dirname(request.within))
            where = os.path.basename(self._data.label)
        out = ProtectedPath(folder, os.path.realpath(folder), True)
        if out.has(where) and not holds(out.at(where), entry):
            problem = "exists already. Remove it, or choose another folder with -o."
            raise UsageError(f"{printable(out.label_of(where))} {problem}")
        report = replace(report, written=(out.label_of(where),))
        if not request.is_real:
            return report
        if not out.has(where):
            with explained("write", folder):
                LocalPlace(folder, out.path).make(parents=True)
            make_folders(out, where, self._survey.catalog.folders)
            Applier(subject, None, fixes, index, self.records).rewrite(out, where, keep=False)
        return replace(report, status=Status.REPAIRED)

    def _is_edited(self, entry: ProtectedFile) -> bool:
        """Only --force brings such a file here."""
        seen = self._survey.seen(entry)
        return seen is not None and not self._survey.verdict_if_different(entry, seen).is_damage

    def _is_in_place(self, subject: Subject) -> bool:
        is_there = self._survey.seen(subject.entry) is not None
        return is_there and not self._is_edited(subject.entry) and not subject.shifts

    def _may_be_another(self, subject: Subject, fixes: "Fixes", index: int) -> bool:
        """Times agree by chance, as in files from one archive. Rot seldom changes so much."""
        entry, marks = subject.entry, subject.bad or b""
        is_elsewhere = self._data.is_astray or entry.path in self._survey.renamed
        return (
            subject.size > 0
            and (is_elsewhere or subject.size != entry.size)
            and entry.path not in self._survey.resumed
            and _ROT_SPARES * marks.count(0) <= len(marks)
            and (subject.bad is not None or not entry.size)
            and _ROT_SPARES * fixes.overwritten[index] >= min(subject.size, entry.size)
        )

    def _keeping_time(self, folder: str) -> AbstractContextManager[None]:
        return keeping_time(folder) if self._data.is_folder else nullcontext()


def _still_lost(subject: Subject, remedy: _Remedy) -> tuple[tuple[int, int], ...]:
    marks = bytearray((subject.bad or b"").translate(_IS_MARKED))
    for sector in remedy.sectors:
        marks[sector] = 0
    return tuple((a * SECTOR, min(b * SECTOR, subject.entry.size)) for a, b in runs(marks))
