"""Verify and repair the files of a side-car, and the side-car itself, a group at a time."""

import os
import posixpath
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from enum import Enum, auto

from mojette_ecc.backends.base import Spot, failure
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.errors import StorageError, UsageError
from mojette_ecc.gate.drafts import sweep
from mojette_ecc.gate.rehearsal import Rehearsal
from mojette_ecc.reports.sets import Damage, Report
from mojette_ecc.reports.status import WORST_FIRST, Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.sidecar.describing import describe, of_file
from mojette_ecc.sidecar.format.catalog import Catalog, ProtectedFile
from mojette_ecc.sidecar.format.layout import sectors_in
from mojette_ecc.sidecar.info import SIDECAR, Goal, Request
from mojette_ecc.sidecar.journal import drop_journal, journal_name, restore_attributes
from mojette_ecc.sidecar.links import Links, with_linked_files
from mojette_ecc.sidecar.locating import ProtectedPath, beside, find_data
from mojette_ecc.sidecar.names import parents
from mojette_ecc.sidecar.reading import Effort, Meter
from mojette_ecc.sidecar.recovery.checking import Subject, check
from mojette_ecc.sidecar.recovery.shortfall import why_lost
from mojette_ecc.sidecar.renaming import survey_of
from mojette_ecc.sidecar.repair.files import FileRepairer
from mojette_ecc.sidecar.repair.scrubbing import part_is_sound, share_of
from mojette_ecc.sidecar.repair.twins import Twins, stand_in
from mojette_ecc.sidecar.store.parity import Parity
from mojette_ecc.sidecar.store.store import Store
from mojette_ecc.sidecar.store.writing import UnfitError
from mojette_ecc.support.parts import Part
from mojette_ecc.support.printing import printable, some_of

_MOST_CLAIMED = 1024
"""A group that claims over so many times the bytes at hand is not worth the time to check it."""
_RENEW = (
    "the side-car is repaired from its files, and not all are as they were. "
    "mojette protect --renew writes new recovery data for those that are not missing or damaged."
)
_KEPT_FOR_OTHERS = (
    "this is old recovery data, kept for files that were missing or damaged. "
    "Once those are back, or deleted, mojette protect --prune drops it."
)


class _Need(Enum):
    """What a file's check has shown."""

    NOT_ASKED = auto()
    NONE = auto()
    EDITED = auto()
    RECOVERY = auto()
    OUT_OF_REACH = auto()


def check_sidecar(label: str, given: str | None, request: Request) -> Outcomes:
    """`given` is where the data is said to be."""
    with _opened(label, given, request) as (store, catalog, data):
        if request.goal is Goal.FORGET:
            from mojette_ecc.sidecar.repair.undoing import forget_records

            forget_records(store, data, _paths(request, data), outcomes := Outcomes())
            if not request.only:
                outcomes.count(Status.FORGOTTEN, store.forget_other_histories(catalog))
        elif data.is_folder and not os.path.isdir(data.path):
            raise StorageError(
                printable(f"cannot find the folder {data.label}, which {label} protects. ")
                + "If it has moved, say where with --data."
            )
        elif request.goal is Goal.UNDO:
            from mojette_ecc.sidecar.repair.undoing import Undoing

            survey = survey_of(data, store, catalog)
            only = with_linked_files(_paths(request, data), survey)
            outcomes = Undoing(store, survey).run(only)
        else:
            _refuse_output_inside(request, data, store)
            outcomes = _RepairRun(store, catalog, data, request).run()
            outcomes.notes += _notes_on_data(label, given, catalog, data, outcomes)
    outcomes.removals.merge(store.removals)
    outcomes.notes += store.notes
    return outcomes


@contextmanager
def _opened(
    label: str, given: str | None, request: Request
) -> Iterator[tuple[Store, Catalog, ProtectedPath]]:
    store = Store(label, os.path.isdir(label), dry_run=not request.writes)
    with store.lock() if request.writes else nullcontext():
        catalog = store.read()
        if request.writes:
            store.keep_owner()
        yield store, catalog, find_data(label, catalog.name, catalog.source, given)


def _paths(request: Request, data: ProtectedPath) -> set[str]:
    """The files and subfolders that the request is limited to. None stands for all."""
    paths = {posixpath.normpath(path.replace(os.sep, "/").strip("/")) for path in request.only}
    return paths if data.is_folder and "." not in paths else set()


def _refuse_output_inside(request: Request, data: ProtectedPath, store: Store) -> None:
    if request.output is not None:
        output = os.path.join(os.path.realpath(request.output), "")
        if output.startswith((os.path.join(data.path, ""), os.path.join(store.path, ""))):
            raise UsageError(
                printable(f"-o must name a folder outside {data.label} and its side-car")
            )


def _notes_on_data(
    label: str, given: str | None, catalog: Catalog, data: ProtectedPath, outcomes: Outcomes
) -> Iterator[str]:
    if given is None and catalog.source not in ("", data.label):
        yield printable(f"{catalog.source} is gone, so {data.label} was used")
    elif given is None and os.path.realpath(beside(data.label)) != os.path.realpath(label):
        # A copied side-car still points to the original, which may not be what the user means.
        yield printable(f"the data that was read is {data.label}. For another copy, use --data.")
    statuses = outcomes.counts.keys() - {Status.NEW}
    is_partly_right = any(
        report.lost_ranges not in ((), ((0, report.info.size),)) for report in outcomes.reports
    )
    is_all_wrong = statuses and statuses <= {Status.CHANGED, Status.LOST} and not is_partly_right
    if data.is_astray and is_all_wrong:
        yield printable(f"nothing in {data.label} is as {label} has it. Is it the right data?")


class _RepairRun:
    """Checks each group, recovers what its files lack, and then sees to the side-car itself."""

    def __init__(
        self, store: Store, catalog: Catalog, data: ProtectedPath, request: Request
    ) -> None:
        self._store, self._catalog, self._data, self._request = store, catalog, data, request
        self._survey = survey_of(data, store, catalog, restoring=request.writes)
        self._links, self._twins = Links(self._survey), Twins(self._survey)
        self._mixed_up: set[int] = set()
        self._info = describe(store, catalog, data)
        self._files = FileRepairer(store, self._survey, self._info, request)
        self._outcomes = Outcomes()
        self._effort = Effort(request.threads, Meter(request.progress))
        self._only = with_linked_files(_paths(request, data), self._survey)
        self._repairs = request.goal is Goal.REPAIR and request.output is None

    def run(self) -> Outcomes:
        survey, outcomes = self._survey, self._outcomes
        self._refuse_unknown_paths()
        groups = survey.catalog.groups
        wanted = [n for n, group in enumerate(groups) if any(map(self._is_wanted, group.entries))]
        self._effort.meter.expect(sum(groups[number].size for number in wanted))
        for path, error in survey.errors.items():
            outcomes.fail(path, failure("read", self._data.label_of(path), error))
        if self._repairs:
            self._clear_up()
        for number in wanted:
            with outcomes.guard(self._store.label):
                self._check_group(number)
        if self._survey.catalog.links or self._links.standing:
            from mojette_ecc.sidecar.repair.links import LinkRepairer

            repairer = LinkRepairer(self._survey, self._files, self._request)
            repairer.run(self._links, self._is_wanted, outcomes)
        if self._mixed_up and self._survey.renamed and self._request.writes:
            # No listing shows these renames, so protect would never learn of them.
            self._catalog = self._survey.catalog
            with outcomes.guard(self._store.label):
                self._store.commit(self._catalog)
        if self._store.index_flawed:
            with outcomes.guard(self._store.label):
                self._repair_index()
        if self._repairs and not outcomes.has_losses:
            self._store.sweep(self._catalog)
        if self._request.writes:
            self._files.records.finish()
        self._add_notes()
        return outcomes

    def _add_notes(self) -> None:
        survey, outcomes = self._survey, self._outcomes
        if survey.new and not self._only:
            outcomes.count(Status.NEW, len(survey.new))
            outcomes.notes.append(
                f"not protected yet: {some_of(map(self._data.label_of, survey.new))}"
            )
        outcomes.renames += survey.renames()
        reported = {report.info.name for report in outcomes.reports}
        label = self._data.label_of
        pairs = ((old, new) for new, old in survey.renamed.items() if new not in reported)
        if moves := some_of(f"{label(old)} to {label(new)}" for old, new in pairs):
            outcomes.notes.append(f"renamed: {moves}")
        if self._request.part is not None:
            outcomes.notes.append(self._request.part.note)
        if self._files.can_be_undone:
            doubt = "" if self._request.force else "if that was an edit and no damage, "
            outcomes.notes.append(f"{doubt}mojette repair --undo puts it back")

    def _refuse_unknown_paths(self) -> None:
        if not self._only:
            return
        unknown = set(self._only)
        for entry in self._survey.catalog.entries():
            unknown -= self._names_of(entry)
        for name in self._survey.catalog.links:
            unknown -= {name, *parents(name)}
        if unknown:
            raise UsageError(printable(f"{self._store.label} does not protect {min(unknown)}"))

    def _names_of(self, entry: ProtectedFile) -> set[str]:
        listed = self._survey.renamed.get(entry.path, entry.path)
        return {entry.path, listed, *parents(entry.path), *parents(listed)}

    def _is_wanted(self, entry: ProtectedFile) -> bool:
        if entry.former:
            return False
        return not self._only or not self._only.isdisjoint(self._names_of(entry))

    def _subject(self, entry: ProtectedFile) -> Subject:
        survey = self._survey
        where, seen = entry.path, survey.seen(entry)
        if entry.path in survey.lookalikes:
            where = survey.lookalikes[entry.path]
            seen = survey.new.get(where, None)
        if seen is None:
            return Subject(entry, None, 0)
        return Subject(entry, self._data.at(where), seen.size)

    def _check_group(self, number: int) -> None:
        group = self._survey.catalog.groups[number].at_hand()
        parity = self._store.parity(group)
        subjects = [self._subject(entry) for entry in group.entries]
        part = self._request.part
        if part is not None and self._scrub(parity, subjects, part):
            return
        at_hand = parity.size + sum(subject.size for subject in subjects)
        plausible = group.size <= _MOST_CLAIMED * (at_hand + 1024)
        if plausible:
            check(parity, subjects, self._effort.threads, self._effort.meter)
            if self._look_again(subjects):
                self._effort.meter.expect(group.size)
                self._check_group(number)
                return
        needs = [self._need_of(subject) for subject in subjects]
        reports = self._first_reports(subjects, needs)
        needy = {index for index, need in enumerate(needs) if need is _Need.RECOVERY}
        right = {index for index, subject in enumerate(subjects) if subject.is_right} - needy
        if needy and plausible:
            recovered = self._recover(parity, subjects, needy, _Need.OUT_OF_REACH in needs)
            reports = {n: report for n, report in reports.items() if n not in needy} | recovered
            right |= {n for n, report in recovered.items() if report.status != Status.LOST}
        if lost := [n for n, report in reports.items() if report.status == Status.LOST]:
            why = why_lost(parity, subjects)
            reports |= {n: replace(reports[n], notes=(*reports[n].notes, why)) for n in lost}
        if parity.flawed or parity.path is None:
            own = self._repair_group_file(parity, possible=len(right) == len(subjects))
            self._enter_group_file(own, reports)
        for _, report in sorted(reports.items()):
            self._outcomes.add(report)

    def _look_again(self, subjects: Sequence[Subject]) -> bool:
        """Files of one size and time may have changed places, which only their content shows."""
        sizes = {
            each.size
            for each in subjects
            if not each.entry.former and each.size not in self._mixed_up
            if self._twins.is_anothers(each)
        }
        if not sizes:
            return False
        self._mixed_up |= sizes
        self._survey = survey_of(
            self._data, self._store, self._catalog, self._mixed_up, restoring=self._request.writes
        )
        self._links, self._twins = Links(self._survey), Twins(self._survey)
        self._files.use(self._survey)
        return True

    def _scrub(self, parity: Parity, subjects: list[Subject], part: Part) -> bool:
        """Read only this part's share. False, and nothing is entered, if the group needs more."""
        needs = [self._need_by_listing(subject.entry) for subject in subjects]
        rows = list(zip(subjects, needs, strict=True))
        to_read = [subject if need is _Need.NONE else None for subject, need in rows]
        if _Need.RECOVERY in needs or not part_is_sound(parity, to_read, part, self._effort):
            return False
        for turn, (subject, need) in enumerate(rows):
            if need is _Need.NONE and self._data.is_folder and not share_of(subject.entry, part):
                self._outcomes.count(Status.SKIPPED)
                needs[turn] = _Need.NOT_ASKED
        for report in self._first_reports(subjects, needs).values():
            self._outcomes.add(report)
        return True

    def _need_by_listing(self, entry: ProtectedFile) -> _Need:
        if not self._is_wanted(entry):
            return _Need.NOT_ASKED
        seen = self._survey.seen(entry)
        if seen is None:
            return _Need.RECOVERY
        if seen.size == entry.size:
            return _Need.NONE
        if self._request.force or self._survey.verdict_if_different(entry, seen).is_damage:
            return _Need.RECOVERY
        return _Need.EDITED

    def _need_of(self, subject: Subject) -> _Need:
        entry, survey = subject.entry, self._survey
        if not self._is_wanted(entry):
            return _Need.NOT_ASKED
        if subject.error is not None:
            label = self._data.label_of(entry.path)
            self._outcomes.fail(self._files.name(entry), failure("read", label, subject.error))
            return _Need.OUT_OF_REACH
        seen = survey.seen(entry)
        if seen is None:
            return _Need.RECOVERY if survey.error_of(entry) is None else _Need.OUT_OF_REACH
        if subject.is_right:
            return _Need.NONE
        if self._request.force or survey.verdict_if_different(entry, seen).is_damage:
            return _Need.RECOVERY
        return _Need.EDITED

    def _first_reports(
        self, subjects: Sequence[Subject], needs: Sequence[_Need]
    ) -> dict[int, Report]:
        """A folder's sound files are only counted. Those in need are lost until recovered."""
        reports = {}
        for index, (subject, need) in enumerate(zip(subjects, needs, strict=True)):
            if need is _Need.RECOVERY:
                reports[index] = self._files.report(subject, Status.LOST)
            elif need is _Need.EDITED:
                reports[index] = self._files.report(subject, Status.CHANGED)
            elif need is _Need.NONE and not self._data.is_folder:
                reports[index] = self._files.report(subject, Status.INTACT)
            elif need is _Need.NONE:
                renamed = subject.entry.path in self._survey.renamed
                self._outcomes.count(Status.RENAMED if renamed else Status.INTACT)
        return reports

    def _recover(
        self, parity: Parity, subjects: list[Subject], needy: set[int], some_out_of_reach: bool
    ) -> dict[int, Report]:
        from mojette_ecc.sidecar.recovery.group import recover

        reports, effort = {}, self._effort
        for index, subject in enumerate(subjects):
            if subject.is_right or (source := self._twins.intact(subject.entry)) is None:
                continue
            if index in needy:
                anew = self._links.is_contested(subject.entry.path)
                with self._outcomes.guard(self._files.name(subject.entry)):
                    reports[index] = self._files.copy(subject, source, anew=anew)
                needy = needy - {index}
            # Its damage then takes none of the line sums from the others.
            subjects[index] = stand_in(subject.entry, source)
        if not needy:
            return reports
        fixes = recover(
            parity, subjects, needy, self._request.is_real, effort.threads, effort.meter
        )
        with closing(fixes):
            for index in sorted(needy):
                name = self._files.name(subjects[index].entry)
                with self._outcomes.guard(name):
                    if some_out_of_reach and not subjects[index].adds_up(fixes.parts[index]):
                        problem = "cannot be repaired without the files that could not be read"
                        raise StorageError(f"{printable(name)} {problem}")
                    anew = self._links.is_contested(subjects[index].entry.path)
                    reports[index] = self._files.repair(subjects[index], fixes, index, anew=anew)
        return reports

    def _enter_group_file(self, own: Report, reports: dict[int, Report]) -> None:
        explained = any(each.status in (Status.CHANGED, Status.LOST) for each in reports.values())
        if self._request.writes and own.notes and not explained:
            message = printable(f"{own.info.name}: {own.notes[0]}")
            self._outcomes.fail(own.info.name, StorageError(message))
        elif self._data.is_folder:
            self._outcomes.add(own)
        if reports and not self._data.is_folder:
            reports[0] = _joined(reports[0], own)

    def _repair_group_file(self, parity: Parity, *, possible: bool) -> Report:
        group, info, label = parity.group, self._info, self._store.label
        if self._data.is_folder:
            label = os.path.join(label, os.path.basename(parity.label))
            info = of_file(info, ProtectedFile(label, group.layout.size, 0, 0), label)
            missing = () if parity.path else (SIDECAR,)
            info = replace(info, path=label, mode=None, mtime_ns=None, missing=missing)
        sectors = sectors_in(group.layout.size)
        counts = Counter(min(s, sectors - 1) * info.stripes // sectors for s in parity.flawed)
        damage = tuple(Damage(SIDECAR, *each, label) for each in sorted(counts.items()))
        report = Report(info, Status.REPAIRABLE, damage)
        if not possible:
            return replace(report, notes=(_KEPT_FOR_OTHERS if group.has_former else _RENEW,))
        if not self._repairs:
            return report
        try:
            sources = []
            if self._request.writes:
                paths = [self._data.at(entry.path) for entry in group.entries]
                sources = [(path, os.stat(path).st_mtime_ns) for path in paths]
                self._effort.meter.expect(group.size)
            self._store.write(self._catalog, group, sources, self._effort, again=True)
        except (UnfitError, OSError) as error:
            self._outcomes.fail(label, error)
            return report
        return replace(report, status=self._repaired, written=(label,))

    def _repair_index(self) -> None:
        label = os.path.join(self._store.label, "index")
        report = Report(replace(self._info, name=label, path=label, size=None), self._repaired)
        if self._repairs:
            self._store.commit(self._catalog)
            report = replace(report, written=(label,))
        self._outcomes.add(report)

    @property
    def _repaired(self) -> Status:
        return Status.REPAIRED if self._request.writes else Status.REPAIRABLE

    def _clear_up(self) -> None:
        """What killed repairs have left."""
        survey = self._survey
        for path in survey.litter:
            folder = LocalPlace(os.path.dirname(path))
            place = folder if self._request.writes else Rehearsal(folder)
            sweep([Spot(place, os.path.basename(path))], self._store.removals)
        if not (survey.resumed and self._request.writes):
            return
        for entry in survey.catalog.entries():
            journal, seen = survey.resumed.get(entry.path), survey.seen(entry)
            if journal is None or seen is None:
                continue
            with suppress(OSError):
                if restore_attributes(self._data.at(entry.path), journal):
                    survey.note(entry, seen._replace(mtime_ns=journal.mtime_ns))
                    drop_journal(survey.journals.pop(journal_name(entry)))


def _joined(data: Report, sidecar: Report) -> Report:
    """One report for a file and its side-car."""
    return replace(
        data,
        status=min(data.status, sidecar.status, key=WORST_FIRST.index),
        damage=data.damage + sidecar.damage,
        written=data.written + sidecar.written,
        notes=data.notes if data.status == Status.LOST else data.notes + sidecar.notes,
    )
