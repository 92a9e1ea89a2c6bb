"""Protect: bring a side-car up to date with its data, and keep what is in doubt.

changes/judge.py says when a file that differs from its record is taken in.
"""

import os
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from mojette_ecc.backends.base import failure
from mojette_ecc.changes.judge import Verdict, is_untouched, time_to_settle
from mojette_ecc.errors import StorageError
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.sidecar.format.catalog import ID_BYTES, Catalog, Group, ProtectedFile
from mojette_ecc.sidecar.format.layout import plan_layout
from mojette_ecc.sidecar.journal import drop_journal, journal_name
from mojette_ecc.sidecar.names import parents
from mojette_ecc.sidecar.protect.planning import BLANK_LAYOUT, GroupPlan, Regrouping
from mojette_ecc.sidecar.reading import Effort, Reader
from mojette_ecc.sidecar.store.store import Store
from mojette_ecc.sidecar.store.writing import DoubtError, RotError, UnfitError
from mojette_ecc.sidecar.survey import DataSurvey, Seen
from mojette_ecc.support.printing import MOST_NAMED, printable, some_of
from mojette_ecc.support.spilling import Ledger

_MOST_HELD = 0.6
"""If files that must stay take more of a group's recovery data than this, the rest move out."""


class _Decision(NamedTuple):
    """What becomes of a listed file."""

    listed: ProtectedFile
    """How its old group lists it from now on."""
    movable: ProtectedFile | None = None
    """The entry for a new group, with no digest if it has changed. None if it must stay."""


class ProtectRun:
    """A group is never edited. Its files move to new groups, and then it is dropped.

    A group from which a file cannot move, as it is missing, damaged or unreadable, stays for the
    sake of that file. Its other entries are then marked as former.
    """

    def __init__(
        self, store: Store, old: Catalog, new: Catalog, survey: DataSurvey, prune: bool
    ) -> None:
        """`new` has the settings to use, and the old groups."""
        self.outcomes = Outcomes()
        self._store, self._old, self._new, self._survey = store, old, store.as_next(new), survey
        self._data, self._prune = survey.data, prune
        self._regrouping = Regrouping(self._new, survey.data.is_folder, self._folders)
        self._statuses: Ledger[str] = Ledger()
        """By its path, the status of each file that is neither unchanged nor simply new."""
        self._gone: Ledger[None] = Ledger()
        """The entries of old groups that are pruned, or have moved."""
        self._emptied: Ledger[None] = Ledger()

    def run(self, effort: Effort, *, renew: bool = False) -> Catalog:
        """With `renew`, every file that can move does."""
        survey, regrouping, listed = self._survey, self._regrouping, self._survey.catalog
        for path, error in survey.errors.items():
            self.outcomes.fail(path, failure("read", self._data.label_of(path), error))
        if self._prune and self._old.groups and not any(map(survey.seen, listed.entries())):
            self._prune = False
            self._note("pruned nothing, as no protected file is left. Is a disk not mounted?")
        with Reader() as reader:
            for group in listed.groups:
                self._sort(reader, group, renew=renew)
        doubtful = set(survey.lookalikes.values())
        for path, seen in survey.new.items():
            if path not in doubtful:
                regrouping.move([ProtectedFile(path, seen.size, seen.mtime_ns, seen.mode)])

        if regrouping.leaving or survey.renamed or not regrouping.is_settled:
            self._regroup(effort)
        staying = filter(None, map(self._remains, regrouping.leaving))
        groups = (*staying, *regrouping.kept.values())
        catalog = replace(self._new, groups=groups, folders=self._folders(groups))
        if catalog != self._old or self._store.index_flawed:
            self._store.commit(catalog)
        self._drop_stale_journals()
        self._count(doubtful)
        return catalog

    def _sort(self, reader: Reader, group: Group, *, renew: bool) -> None:
        """Keep the group, with names and times brought up to date, or let its files move."""
        entries, movable = [], []
        stale = self._old.redundancy != self._new.redundancy or not self._store.is_complete(group)
        is_due = stale or renew or group.has_former or not self._data.is_folder
        if not (is_due or self._survey.differs):
            self._regrouping.kept[group.id] = group
            return
        for entry in group.entries:
            if entry.former:
                entries.append(entry)
                continue
            decision = self._decide(reader, entry, must_read=group.has_former)
            entries.append(decision.listed)
            if decision.movable is not None:
                movable.append(decision.movable)
            if entry.path in self._gone or (decision.movable and decision.movable.digest is None):
                stale = True
        held = group.size - sum(entry.size for entry in movable)
        if renew or group.has_former or (movable and held > _MOST_HELD * group.layout.size):
            stale = True
        elif not stale and 0 < len(movable) < len(entries):
            # While a file is missing, repair cannot mend the group's own file.
            stale = not self._store.parity(group).is_sound()
        if tuple(entries) != group.entries:
            group = replace(group, entries=self._regrouping.shelf.put(entries))
        # A single file's catalog lies in its group's headers, so any change means a new group.
        if stale or not (self._data.is_folder or replace(self._new, groups=(group,)) == self._old):
            self._regrouping.dissolve(group, movable)
        else:
            self._regrouping.kept[group.id] = group

    def _decide(self, reader: Reader, entry: ProtectedFile, *, must_read: bool) -> _Decision:
        survey = self._survey
        seen = survey.seen(entry)
        if seen is None or (self._prune and entry.path in survey.excluded):
            self._absent(entry)
            return _Decision(entry)
        is_listed_so = entry.path not in survey.resumed and entry.path not in survey.renamed
        skipped = not must_read and is_listed_so and is_untouched(entry, seen)
        if entry.path in survey.renamed:
            self._statuses[entry.path] = Status.RENAMED.value
        if skipped and seen.mode == entry.mode:
            return _Decision(entry, entry)
        try:
            same = skipped or survey.has_its_content(reader, entry, seen)
        except OSError as error:
            self._fail(entry.path, error)
            return _Decision(entry)
        now = ProtectedFile(entry.path, seen.size, seen.mtime_ns, seen.mode)
        if not same:
            return self._differing(entry, now, seen)
        if entry.path in survey.resumed:
            # The repair is complete but for the time, which the next one may still put back.
            return _Decision(entry)
        now = now._replace(digest=entry.digest)
        return _Decision(now, now)

    def _differing(self, entry: ProtectedFile, now: ProtectedFile, seen: Seen) -> _Decision:
        label = self._data.label_of(now.path)
        verdict = self._survey.verdict_if_different(entry, seen)
        if verdict is Verdict.EDITED or (verdict is Verdict.EMPTIED and self._prune):
            self._statuses[entry.path] = Status.PROTECTED.value
            return _Decision(entry, now)
        if verdict is Verdict.EMPTIED:
            self._statuses[entry.path] = Status.MISSING.value
            self._emptied[entry.path] = None
            return _Decision(entry)
        if entry.path in self._survey.resumed:
            cut_short = printable(f"{label}: a repair was cut short. Run it again.")
            self._fail(entry.path, StorageError(cut_short))
            return _Decision(entry)
        self._fail(entry.path, RotError(label) if verdict.is_damage else DoubtError(label))
        if not self._data.is_folder:
            return _Decision(entry)
        # The next run will find the other files' times in order, and have no witness left. With
        # this time on record, it finds damage.
        return _Decision(entry._replace(mtime_ns=seen.mtime_ns))

    def _absent(self, entry: ProtectedFile) -> None:
        survey, label = self._survey, self._data.label_of(entry.path)
        if survey.error_of(entry) is not None:
            self._statuses[entry.path] = Status.MISSING.value
        elif (other := survey.lookalikes.get(entry.path)) is not None:
            message = (
                f"{self._data.label_of(other)} looks like {label}, renamed and damaged, so it was "
                "not taken in. Run mojette repair, or touch it if it is another file."
            )
            self._fail(entry.path, StorageError(printable(message)))
        elif (mount := survey.bare_mount(entry)) is not None:
            self._statuses[entry.path] = Status.MISSING.value
            self._note(f"kept what was in {self._data.label_of(mount)}: its disk is not mounted")
        elif self._prune:
            self._statuses[entry.path] = Status.PRUNED.value
            self._gone[entry.path] = None
        else:
            self._statuses[entry.path] = Status.MISSING.value

    def _can_move(self, entry: ProtectedFile) -> bool:
        return self._statuses.get(entry.path, None) not in (Status.MISSING, Status.FAILED)

    def _regroup(self, effort: Effort) -> None:
        """A file that turns out to be unfit is left out, and its neighbours are planned again."""
        regrouping, written = self._regrouping, set[bytes]()
        while True:
            plans = regrouping.plan(self._can_move)
            effort.meter.expect(sum(entry.size for plan in plans for entry in plan.entries))
            if not self._store.dry_run:
                _let_settle(e.mtime_ns for plan in plans for e in plan.entries if e.digest is None)
            for plan in plans:
                if (group := self._write_group(plan, effort)) is not None:
                    regrouping.kept[group.id] = group
                    written.add(group.id)
            if regrouping.is_settled:
                break
        # A group that was written and then dissolved again is in no index, and is swept away.
        regrouping.leaving = [group for group in regrouping.leaving if group.id not in written]
        if regrouping.leaving:
            for key in written.intersection(regrouping.kept):
                for entry in regrouping.kept[key].entries:
                    self._gone[entry.path] = None

    def _write_group(self, plan: GroupPlan, effort: Effort) -> Group | None:
        entries = plan.entries
        group = Group(os.urandom(ID_BYTES), BLANK_LAYOUT, tuple(entries))
        head = self._store.head_bytes(replace(self._new, groups=(group,)))
        sizes = [entry.size for entry in entries]
        group = replace(group, layout=plan_layout(sizes, plan.size, head, plan.largest_cell))
        sources = [(self._data.at(entry.path), entry.mtime_ns) for entry in entries]
        try:
            group = self._store.write(self._new, group, sources, effort)
        except UnfitError as unfit:
            for turn, error in unfit.errors.items():
                self._fail(entries[turn].path, error)
            self._regrouping.move([e for turn, e in enumerate(entries) if turn not in unfit.errors])
            return None
        return Group(group.id, group.layout, self._regrouping.shelf.put(group.entries))

    def _remains(self, group: Group) -> Group | None:
        entries = tuple(e._replace(former=e.former or e.path in self._gone) for e in group.entries)
        if all(entry.former for entry in entries):
            return None
        return replace(group, entries=self._regrouping.shelf.put(entries))

    def _folders(self, groups: Sequence[Group]) -> dict[str, int]:
        if not self._data.is_folder:
            return {}
        survey, old = self._survey, self._survey.catalog.folders
        if tuple(groups) == self._old.groups:
            nearest = set(self._old.folders)
        else:
            nearest = {e.path.rpartition("/")[0] for group in groups for e in group.entries}
        used = {"", *nearest, *(path for folder in nearest for path in parents(folder))}
        modes = {**old, **survey.folders, **{path: old[path] for path in survey.bare}}
        return {path: modes[path] for path in sorted(used) if path in modes}

    def _drop_stale_journals(self) -> None:
        """The repair that left such a one was followed by an edit, which has now been accepted."""
        journals = self._survey.journals
        if not journals or self._store.dry_run:
            return
        for entry in self._survey.catalog.entries():
            edited = self._statuses.get(entry.path, None) in (Status.PROTECTED, Status.PRUNED)
            if edited and (stale := journals.get(journal_name(entry))):
                drop_journal(stale)

    def _count(self, doubtful: set[str]) -> None:
        survey, statuses, outcomes = self._survey, self._statuses, self.outcomes
        for status in statuses.values():
            if status != Status.FAILED:
                outcomes.count(status)
        new = (path for path in survey.new if path not in doubtful and path not in statuses)
        outcomes.count(Status.PROTECTED, sum(1 for _ in new))
        unchanged, _ = survey.catalog.extent
        if statuses:
            unchanged -= sum(entry.path in statuses for entry in survey.catalog.entries())
        outcomes.count(Status.UNCHANGED, unchanged)
        outcomes.count(Status.SKIPPED, len(survey.skipped))

        def named(status: Status, most: int) -> str:
            paths = (p for p, each in statuses.items() if each == status and p not in self._emptied)
            return some_of(map(self._shown, paths), most)

        if survey.skipped:
            self._note(f"skipped, as they are not plain files: {some_of(survey.skipped)}")
        if edited := named(Status.PROTECTED, MOST_NAMED):
            self._note(f"changed, and now protected as they are: {edited}")
        if missing := named(Status.MISSING, 5):
            self._note(f"missing, and kept for mojette repair until you use --prune: {missing}")
        if self._emptied:
            self._note(
                f"now empty: {some_of(map(self._shown, self._emptied), MOST_NAMED)}. "
                "Their recovery data is kept, for mojette repair --force. If they are meant to be "
                "empty, protect with --prune."
            )

    def _shown(self, path: str) -> str:
        return path if self._data.is_folder else self._data.label

    def _fail(self, path: str, error: OSError) -> None:
        self._statuses[path] = Status.FAILED.value
        self.outcomes.fail(self._shown(path), error)

    def _note(self, text: str) -> None:
        self.outcomes.notes.append(printable(text))


def _let_settle(times: Iterable[int]) -> None:
    """An edit in the same tick of the clock as the last would keep the time, and pass for rot."""
    now = time.time_ns()
    if wait := max((time_to_settle(each, now) for each in times), default=0):
        time.sleep(wait / 1e9)
