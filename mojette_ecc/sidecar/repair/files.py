"""Report on one file of a side-car, and restore it if that is the task."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from mojette_ecc.errors import StorageError
from mojette_ecc.kernel.sheets import BLOCK
from mojette_ecc.reports.sets import Damage, Report
from mojette_ecc.sidecar.describing import of_file
from mojette_ecc.sidecar.format.catalog import Catalog, Entry
from mojette_ecc.sidecar.info import DATA, IN_THE_WAY, SidecarInfo, Task
from mojette_ecc.sidecar.reading import runs
from mojette_ecc.sidecar.recovery.checking import MENDED, Subject
from mojette_ecc.sidecar.store.store import Store
from mojette_ecc.sidecar.survey import Survey
from mojette_ecc.support.printing import printable

if TYPE_CHECKING:
    from mojette_ecc.sidecar.recovery.fixes import Fixes

_IS_MARKED = bytes([0, 1, 1, 1]).ljust(256, b"\0")


class Restorer:
    def __init__(
        self, store: Store, catalog: Catalog, survey: Survey, info: SidecarInfo, task: Task
    ) -> None:
        self._store, self._catalog, self._survey = store, catalog, survey
        self._data, self._info, self._task = survey.data, info, task
        self._writes = task.action == "repair"

    def name(self, entry: Entry) -> str:
        return self._survey.where(entry) if self._data.is_folder else self._info.name

    def report(self, subject: Subject, status: str) -> Report:
        entry, seen = subject.entry, self._survey.seen(subject.entry)
        info, notes = of_file(self._info, entry, self.name(entry)), []
        label, each = self._data.label_of(self._survey.where(entry)), info.stripe_bytes // BLOCK
        marks = (subject.bad or b"").translate(_IS_MARKED)
        counts = (marks.count(1, n * each, (n + 1) * each) for n in range(info.stripes))
        damage = tuple(Damage(DATA, n, count, label) for n, count in enumerate(counts) if count)
        if seen is None:
            info = replace(info, missing=(DATA,))
            if os.path.lexists(self._data.at(entry.path)):
                notes.append(IN_THE_WAY)
            elif not self._data.is_folder and status == "lost":
                twin = self._survey.twin(entry)
                found = "" if twin is None else printable(f"{twin} has its size and time. ")
                notes.append(f"{found}If it has moved, say where with --data.")
        elif seen.size != entry.size:
            word = "longer" if seen.size > entry.size else "shorter"
            notes.append(f"{abs(seen.size - entry.size):,} bytes {word} than it was")
        notes += ["bytes have shifted"] * bool(subject.shifts)
        notes += ["some sectors cannot be read"] * subject.unreadable
        lost = ((0, entry.size),) * (status == "lost")
        return Report(info, status, damage, lost_ranges=lost, notes=tuple(notes))

    def restore(self, subject: Subject, fixes: "Fixes", index: int) -> Report:
        from mojette_ecc.sidecar.repair.applying import Applier, make_folders

        entry, survey, data = subject.entry, self._survey, self._data
        seen, where, marks = survey.seen(entry), survey.where(entry), subject.bad or b""
        whole = subject.adds_up(fixes.parts[index])
        changed = seen is not None and not survey.has_its_time(entry)
        changed |= whole and seen is not None and self._may_be_another(subject, fixes, index)
        in_place = seen is not None and not changed and not subject.shifts
        blocks, size = [block for block, mark in enumerate(marks) if mark], entry.size
        report = self.report(subject, "repairable" if whole else "lost")
        if not whole:
            # Mend what can be, but only in a file that is mostly itself, and not past its end.
            partly = in_place and 2 * len(blocks) < len(marks)
            size, open_marks = subject.size, bytearray(marks.translate(_IS_MARKED))
            blocks = [
                block
                for block in blocks
                if partly
                and marks[block] == MENDED
                and min(entry.size, (block + 1) * BLOCK) <= size
            ]
            for block in blocks:
                open_marks[block] = 0
            lost = [(a * BLOCK, min(b * BLOCK, entry.size)) for a, b in runs(open_marks)]
            if in_place and lost:
                report = replace(report, lost_ranges=tuple(lost))
            if not blocks:
                return report
        report = replace(
            report,
            methods=dict(fixes.methods[index]),
            corrected_line_sums=fixes.corrected_line_sums,
        )
        if (mount := survey.bare_mount(entry)) is not None and seen is None:
            raise StorageError(printable(f"{data.label_of(mount)}: its disk is not mounted"))
        if self._task.action == "verify":
            return report
        if self._writes:
            applier, path = Applier(subject, seen, fixes, index), data.at(where)
            if in_place:
                folders = [data.folder, self._store.place.path]
                with self._keeping_time(data.folder):
                    applier.patch(path, blocks, size, folders)
            else:
                if seen is None:
                    make_folders(data, where, self._catalog.folders)
                with self._keeping_time(os.path.dirname(path)):
                    kept = applier.rebuild(path, keep=changed)
                if kept is not None:
                    note = printable(f"the changed file is kept as {os.path.basename(kept)}")
                    report = replace(report, notes=(*report.notes, note))
        status = "repaired" if whole and self._writes else report.status
        return replace(report, status=status, written=(data.label_of(where),))

    def _may_be_another(self, subject: Subject, fixes: "Fixes", index: int) -> bool:
        """Times agree by chance, as in files from one archive. Rot seldom changes so much."""
        entry, marks = subject.entry, subject.bad or b""
        return (
            subject.size > 0
            and (self._data.is_astray or subject.size != entry.size)
            and entry.path not in self._survey.resumed
            and 4 * marks.count(0) <= len(marks)
            and (subject.bad is not None or not entry.size)
            and 4 * fixes.overwritten[index] >= min(subject.size, entry.size)
        )

    @contextmanager
    def _keeping_time(self, folder: str) -> Iterator[None]:
        status = os.stat(folder)
        yield
        if self._data.is_folder:
            with suppress(OSError):
                os.utime(folder, ns=(status.st_atime_ns, status.st_mtime_ns))
