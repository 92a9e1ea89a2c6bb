"""Verify and repair the files of a side-car, and the side-car itself, a group at a time."""

import os
from collections import Counter
from contextlib import closing, nullcontext, suppress
from dataclasses import replace
from functools import partial

from mojette_ecc.backends.base import failure
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.errors import StorageError, UsageError
from mojette_ecc.reports.sets import Damage, Report
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.sidecar.describing import describe, of_file
from mojette_ecc.sidecar.format.catalog import Catalog, Entry, Group
from mojette_ecc.sidecar.format.layout import blocks_in
from mojette_ecc.sidecar.info import SIDECAR, Task, some_of
from mojette_ecc.sidecar.journal import journal_name, restore_attributes
from mojette_ecc.sidecar.locating import Data, find_data
from mojette_ecc.sidecar.reading import Meter
from mojette_ecc.sidecar.recovery.checking import Subject, check
from mojette_ecc.sidecar.repair.files import Restorer
from mojette_ecc.sidecar.store.parity import Parity
from mojette_ecc.sidecar.store.store import Store
from mojette_ecc.sidecar.store.writing import UnfitError
from mojette_ecc.sidecar.survey import Survey, parents
from mojette_ecc.support.printing import printable


def check_sidecar(label: str, given: str | None, task: Task) -> Outcomes:
    """`given` is where the data is said to be."""
    store = Store(label, os.path.isdir(label))
    with store.lock() if task.action == "repair" else nullcontext():
        catalog = store.read()
        data = find_data(label, catalog.name, catalog.source, given)
        if data.is_folder and not os.path.isdir(data.path):
            raise StorageError(
                printable(f"cannot find the folder {data.label}, which {label} protects. ")
                + "If it has moved, say where with --data."
            )
        outcomes = Upkeep(store, catalog, data, task).run()
    if given is None and catalog.source not in ("", data.label):
        outcomes.notes.append(printable(f"{catalog.source} is gone, so {data.label} was used"))
    states = (+outcomes.counts).keys() - {"new"}
    if data.is_astray and states and states <= {"changed", "lost"}:
        outcomes.notes.append(
            printable(f"nothing in {data.label} is as {label} has it. Is it the right data?")
        )
    return outcomes


class Upkeep:
    def __init__(self, store: Store, catalog: Catalog, data: Data, task: Task) -> None:
        self._store, self._catalog, self._data, self._task = store, catalog, data, task
        self._survey = Survey(data, store, catalog)
        self._info = describe(store, catalog, data)
        self._files = Restorer(store, catalog, self._survey, self._info, task)
        self._outcomes, self._meter = Outcomes(), Meter(task.progress)
        self._writes = task.action == "repair"
        self._which = (task.which or "").strip("/") if data.is_folder else ""

    def run(self) -> Outcomes:
        survey, outcomes = self._survey, self._outcomes
        groups = [g for g in self._catalog.groups if any(map(self._is_wanted, g.entries))]
        if self._which and not groups:
            raise UsageError(printable(f"{self._store.label} does not protect {self._which}"))
        self._meter.expect(sum(group.size for group in groups))
        for path, error in survey.errors.items():
            outcomes.fail(path, failure("read", self._data.label_of(path), error))
        if self._writes:
            self._clear_up()
        for group in groups:
            with outcomes.guard(self._store.label):
                self._group(group.at_hand())
        if self._store.index_flawed:
            with outcomes.guard(self._store.label):
                self._index()
        if self._writes:
            self._store.sweep(self._catalog)
        if survey.new and not self._which:
            outcomes.counts["new"] += len(survey.new)
            outcomes.notes.append(f"not protected yet: {some_of(survey.new)}")
        if survey.renamed:
            moves = (f"{old} to {new}" for old, new in survey.renamed.items())
            outcomes.notes.append(f"renamed: {some_of(moves)}")
        return outcomes

    def _is_wanted(self, entry: Entry) -> bool:
        names = (
            (entry.path, self._survey.where(entry), *parents(entry.path)) if self._which else ("",)
        )
        return not entry.former and self._which in names

    def _subject(self, entry: Entry) -> Subject:
        survey = self._survey
        where, seen = survey.where(entry), survey.seen(entry)
        if entry.path in survey.lookalikes:
            where = survey.lookalikes[entry.path]
            seen = survey.new.get(where, None)
        return Subject(entry, seen and self._data.at(where), seen.size if seen else 0)

    def _group(self, group: Group) -> None:
        parity, task = self._store.parity(group), self._task
        subjects = [self._subject(entry) for entry in group.entries]
        # A size that so few bytes claim is not worth the time that checking it would take.
        plausible = group.size <= 1024 * (parity.size + sum(s.size for s in subjects)) + (1 << 20)
        if plausible:
            check(parity, subjects, task.threads, self._meter)
        states = {index: self._state(subject) for index, subject in enumerate(subjects)}
        needy = {index for index, state in states.items() if state == "needy"}
        reports = {
            index: self._files.report(subjects[index], "lost" if index in needy else state)
            for index, state in states.items()
            if state in ("needy", "changed") or (state == "intact" and not self._data.is_folder)
        }
        right = {index for index, subject in enumerate(subjects) if subject.is_right} - needy
        if needy and plausible:
            from mojette_ecc.sidecar.recovery.group import recover

            keep = self._writes
            with closing(
                recover(parity, subjects, needy, keep, task.threads, self._meter)
            ) as fixes:
                for index in sorted(needy):
                    del reports[index]
                    with self._outcomes.guard(self._files.name(subjects[index].entry)):
                        reports[index] = self._files.restore(subjects[index], fixes, index)
                        if reports[index].status != "lost":
                            right.add(index)
        if parity.flawed or parity.path is None:
            own = self._mend_sidecar(parity, len(right) == len(subjects))
            explained = any(each.status in ("changed", "lost") for each in reports.values())
            if self._writes and own.notes and not explained:
                message = printable(f"{own.info.name}: {own.notes[0]}")
                self._outcomes.fail(own.info.name, StorageError(message))
            elif self._data.is_folder:
                self._outcomes.add(own)
            if reports and not self._data.is_folder:
                reports[0] = _joined(reports[0], own)
        for report in reports.values():
            self._outcomes.add(report)
        if self._data.is_folder:
            self._outcomes.counts.update(s for s in states.values() if s in ("intact", "renamed"))

    def _state(self, subject: Subject) -> str:
        entry, survey = subject.entry, self._survey
        if not self._is_wanted(entry):
            return "aside"
        if subject.error is not None:
            label = self._data.label_of(survey.where(entry))
            self._outcomes.fail(self._files.name(entry), failure("read", label, subject.error))
            return "failed"
        if survey.seen(entry) is None:
            return "needy" if survey.error_of(entry) is None else "failed"
        if subject.is_right:
            return "renamed" if entry.path in survey.renamed else "intact"
        return "needy" if self._task.force or survey.has_its_time(entry) else "changed"

    def _mend_sidecar(self, parity: Parity, possible: bool) -> Report:
        group, info = parity.group, self._info
        label = self._store.label
        if self._data.is_folder:
            label = os.path.join(label, os.path.basename(parity.label))
            info = of_file(info, Entry(label, group.layout.size, 0, 0), label)
            info = replace(info, mode=None, mtime_ns=None, missing=(SIDECAR,) * (not parity.path))
        sectors = blocks_in(group.layout.size)
        counts = Counter(min(s, sectors - 1) * info.stripes // sectors for s in parity.flawed)
        damage = tuple(Damage(SIDECAR, *each, label) for each in sorted(counts.items()))
        report = Report(info, "repairable", damage)
        if not possible:
            note = "the side-car is mended from its files, and not all are as they were"
            return replace(report, notes=(f"{note}. mojette protect renews it.",))
        if self._task.action == "verify":
            return report
        if self._writes:
            try:
                paths = [self._data.at(self._survey.where(entry)) for entry in group.entries]
                sources = [(path, os.stat(path).st_mtime_ns) for path in paths]
                self._meter.expect(group.size)
                write = partial(self._store.write, self._catalog, group, again=True)
                write(sources, self._task.threads, self._meter)
            except (UnfitError, OSError) as error:
                self._outcomes.fail(label, error)
                return report
        return replace(
            report, status="repaired" if self._writes else "repairable", written=(label,)
        )

    def _index(self) -> None:
        label = os.path.join(self._store.label, "index")
        if self._writes:
            self._store.commit(self._catalog)
        self._outcomes.add(
            Report(
                replace(self._info, name=label, size=None),
                "repaired" if self._writes else "repairable",
                written=(label,) * (self._task.action != "verify"),
            )
        )

    def _clear_up(self) -> None:
        """What killed repairs have left."""
        survey = self._survey
        for path in survey.litter:
            with suppress(OSError):
                LocalPlace(os.path.dirname(path)).remove_if_abandoned(os.path.basename(path))
        for entry in self._catalog.entries() if survey.resumed else ():
            if (journal := survey.resumed.get(entry.path)) is not None:
                seen = survey.seen(entry)
                if seen and restore_attributes(self._data.at(survey.where(entry)), journal):
                    survey.note(entry, seen._replace(mtime_ns=journal.mtime_ns))
                    os.unlink(survey.journals.pop(journal_name(entry)))


def _joined(data: Report, sidecar: Report) -> Report:
    """One report for a file and its side-car."""
    order = ("lost", "changed", "repairable", "repaired", "intact")
    return replace(
        data,
        status=min(data.status, sidecar.status, key=order.index),
        damage=data.damage + sidecar.damage,
        written=data.written + sidecar.written,
        notes=data.notes + sidecar.notes * (data.status != "lost"),
    )
