"""Protect: bring a side-car up to date with its data, and keep what is in doubt."""

import os
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from mojette_ecc.backends.base import failure
from mojette_ecc.errors import StorageError
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.sidecar.format.catalog import ID_BYTES, SMALL, WHOLE, Catalog, Entry, Group
from mojette_ecc.sidecar.format.layout import plan_layout
from mojette_ecc.sidecar.info import some_of
from mojette_ecc.sidecar.journal import journal_name
from mojette_ecc.sidecar.protect.grouping import Budget, is_light, make_groups, weight
from mojette_ecc.sidecar.reading import Meter, Reader
from mojette_ecc.sidecar.store import index
from mojette_ecc.sidecar.store.store import Store
from mojette_ecc.sidecar.store.writing import RotError, UnfitError
from mojette_ecc.sidecar.survey import Survey, parents
from mojette_ecc.support.printing import printable
from mojette_ecc.support.spilling import Ledger, Shelf

_LEAST_BYTES = 16 << 10
_BATCH_FILES = 4096


class Update:
    """A group is never edited. Its files move to new groups, and then it is dropped.

    A group from which a file cannot move, as it is missing, damaged or unreadable, stays for the
    sake of that file. Its other entries are then marked as former.
    """

    def __init__(self, store: Store, old: Catalog, new: Catalog, survey: Survey) -> None:
        """`new` has the settings to use, and the old groups."""
        self.outcomes = Outcomes()
        self._store, self._old, self._new, self._survey = store, old, new, survey
        self._data = survey.data
        self._shelf = Shelf(Entry)
        self._states: Ledger[str] = Ledger()
        """For each listed path that is not simply unchanged, what became of it."""
        self._kept: dict[bytes, Group] = {}
        self._leaving: list[Group] = []
        self._fresh = Ledger(Entry)
        """The files that need a new group."""
        self._fresh_bytes = self._fresh_weight = 0
        self._gone: Ledger[None] = Ledger()
        """The entries of old groups that are pruned, or have moved."""

    def run(self, prune: bool, threads: int | None, meter: Meter) -> Catalog:
        survey = self._survey
        for path, error in survey.errors.items():
            self.outcomes.fail(path, failure("read", self._data.label_of(path), error))
        if prune and not any(map(survey.seen, self._old.entries())) and self._old.groups:
            prune = False
            self._note("pruned nothing, as no protected file is left. Is a disk not mounted?")
        with Reader() as reader:
            for group in self._old.groups:
                self._sort(reader, group, prune)
        doubtful = set(survey.lookalikes.values())
        for path, seen in survey.new.items():
            if path not in doubtful:
                self._move([Entry(path, *seen)])
                self.outcomes.counts["protected"] += 1
        written = self._write(self._plan(), threads, meter)
        staying = filter(None, map(self._remains, self._leaving))
        groups = (*self._kept.values(), *staying, *written)
        catalog = replace(self._new, groups=groups, folders=self._folders(groups))
        if catalog != self._old or self._store.index_flawed:
            self._store.commit(catalog)
        for entry in self._old.entries() if survey.journals else ():
            # The repair that left it was followed by an edit, which has now been accepted.
            if entry.path in self._gone and (stale := survey.journals.get(journal_name(entry))):
                with suppress(OSError):
                    os.unlink(stale)
        self._count()
        return catalog

    def _sort(self, reader: Reader, group: Group, prune: bool) -> None:
        """Keep the group, with names and times brought up to date, or let its files move."""
        doubted, entries, movable = group.has_former, [], []
        stale = self._old.redundancy != self._new.redundancy or not self._store.is_complete(group)
        for entry in group.entries:
            now = None if entry.former else self._examine(reader, entry, prune, doubted)
            if now is not None:
                movable.append(now)
            stale |= entry.path in self._gone or (now is not None and now.digest is None)
            if now is not None and now.digest is not None:
                entry = now
            entries.append(entry)
        held = group.size - sum(entry.size for entry in movable)
        if tuple(entries) != group.entries:
            group = replace(group, entries=self._shelf.put(entries))
        # So much is missing that the rest has little protection left.
        stale |= doubted or (held > 0.6 * group.layout.size and bool(movable))
        if stale or not (self._data.is_folder or replace(self._new, groups=(group,)) == self._old):
            self._leaving.append(group)
            self._move(movable)
        else:
            self._kept[group.id] = group

    def _move(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            self._fresh[entry.path] = entry
            self._fresh_bytes += entry.size
        self._fresh_weight += weight(entries)

    def _examine(self, reader: Reader, entry: Entry, prune: bool, doubted: bool) -> Entry | None:
        """The entry as it should now be, with no digest if it has changed. None if it must stay."""
        survey = self._survey
        seen, where = survey.seen(entry), survey.where(entry)
        if seen is None or (prune and entry.path in survey.excluded):
            self._absent(entry, prune)
            return None
        as_it_was = where == entry.path and seen == (entry.size, entry.mtime_ns, entry.mode)
        if as_it_was and not doubted and entry.path not in survey.resumed:
            return entry
        label, same_time = self._data.label_of(where), survey.has_its_time(entry)
        try:
            if entry.path in survey.resumed:
                raise StorageError(printable(f"{label}: a repair was cut short. Run it again."))
            same = seen.size == entry.size
            if same and (doubted or not same_time):
                same = (
                    entry.shortened(reader.digest(self._data.at(where), seen.size)) == entry.digest
                )
            if same_time and not same:
                raise RotError(label)
        except OSError as error:
            self._fail(entry.path, error)
            return None
        if not same:
            self._states[where] = "protected"
        elif where != entry.path:
            self._states[where] = "renamed"
        return Entry(where, *seen, entry.digest if same else None)

    def _absent(self, entry: Entry, prune: bool) -> None:
        survey, label = self._survey, self._data.label_of(entry.path)
        if survey.error_of(entry) is not None:
            self._states[entry.path] = "missing"
        elif (other := survey.lookalikes.get(entry.path)) is not None:
            message = (
                f"{self._data.label_of(other)} looks like {label}, renamed and damaged, so it was "
                "not taken in. Run mojette repair, or touch it if it is another file."
            )
            self._fail(entry.path, StorageError(printable(message)))
        elif (mount := survey.bare_mount(entry)) is not None:
            self._states[entry.path] = "missing"
            self._note(f"kept what was in {self._data.label_of(mount)}: its disk is not mounted")
        else:
            self._states[entry.path] = "pruned" if prune else "missing"
            if prune:
                self._gone[entry.path] = None

    def _plan(self) -> list[tuple[Sequence[Entry], int]]:
        """The new groups and their sizes. Old groups join in until those can be afforded."""
        if not self._fresh and not self._leaving:
            return []
        whole = [g for g in self._kept.values() if all(map(self._can_move, g.entries))]
        whole.sort(key=lambda group: weight(group.entries), reverse=True)
        total = self._fresh_bytes + sum(g.size for g in self._kept.values())
        allowed = total * self._new.redundancy // WHOLE
        # The least that can mend a dead sector.
        least = min(_LEAST_BYTES, SMALL * self._new.redundancy // WHOLE, 3 * total + 2048)
        if not self._data.is_folder:
            return [([entry], max(allowed, least)) for entry in self._fresh.values()]

        def room(groups: Iterable[Sequence[Entry]]) -> int:
            trial = (Group(bytes(ID_BYTES), _BLANK, entries) for entries in groups)
            listed = (*self._kept.values(), *trial)
            catalog = replace(self._new, groups=listed, folders=self._folders(listed))
            taken = index.stored_bytes(catalog) + 64 * len(listed)
            if total < SMALL:
                return max(allowed, least)
            return allowed - taken if taken < 0.9 * allowed else allowed // 2

        # Until there are groups, batches stand in for them. They take as much room to list.
        batches = list(self._in_order())
        budget = Budget(max(1, room(batches)), total)
        while True:
            groups = list(map(self._shelf.put, make_groups(batches, budget)))
            claims = [budget.claim(entries) for entries in groups]
            spent = sum(group.layout.size for group in self._kept.values())
            short = 0.93 * sum(claims) - (budget.allowed - spent)
            # Light groups merge as they would in a binary counter, so that they stay few.
            merges = (
                whole
                and is_light(whole[-1].entries)
                and weight(whole[-1].entries) <= 2 * self._fresh_weight
            )
            if not whole or not (short > 0 or merges):
                break
            goal = self._fresh_weight * 5 // 4
            while whole and self._fresh_weight <= goal:
                self._leaving.append(self._kept.pop(whole[-1].id))
                self._move(whole.pop().entries)
            batches = list(self._in_order())
        scale = max(0.25, min(1, (room(groups) - spent) / max(1, sum(claims))))
        return [(entries, int(c * scale)) for entries, c in zip(groups, claims, strict=True)]

    def _in_order(self) -> Iterator[Sequence[Entry]]:
        entries = self._fresh.values()
        while batch := self._shelf.put(islice(entries, _BATCH_FILES)):
            yield batch

    def _can_move(self, entry: Entry) -> bool:
        return self._states.get(entry.path, None) not in ("missing", "failed")

    def _write(
        self, plans: list[tuple[Sequence[Entry], int]], threads: int | None, meter: Meter
    ) -> list[Group]:
        written: list[Group] = []
        meter.expect(self._fresh_bytes)
        _let_settle(e.mtime_ns for entries, _ in plans for e in entries if e.digest is None)
        for entries, budget in plans:
            while entries:
                group = Group(os.urandom(ID_BYTES), _BLANK, tuple(entries))
                head = self._store.head_bytes(replace(self._new, groups=(group,)))
                group = replace(group, layout=plan_layout([e.size for e in entries], budget, head))
                sources = [(self._data.at(e.path), e.mtime_ns) for e in entries]
                try:
                    group = self._store.write(self._new, group, sources, threads, meter)
                except UnfitError as unfit:
                    for place, error in unfit.errors.items():
                        self._fail(entries[place].path, error)
                    entries = [e for place, e in enumerate(entries) if place not in unfit.errors]
                    meter.expect(sum(entry.size for entry in entries))
                    continue
                written.append(Group(group.id, group.layout, self._shelf.put(group.entries)))
                for entry in entries if self._leaving else ():
                    self._gone[entry.path] = None
                break
        for old, new in self._survey.renamed.items():
            if new in self._gone:
                self._gone[old] = None
        return written

    def _remains(self, group: Group) -> Group | None:
        entries = tuple(e._replace(former=e.former or e.path in self._gone) for e in group.entries)
        if all(entry.former for entry in entries):
            return None
        return replace(group, entries=self._shelf.put(entries))

    def _folders(self, groups: Sequence[Group]) -> dict[str, int]:
        if not self._data.is_folder:
            return {}
        survey, old = self._survey, self._old.folders
        nearest = {e.path.rpartition("/")[0] for group in groups for e in group.entries}
        used = {"", *nearest, *(path for folder in nearest for path in parents(folder))}
        modes = {**old, **survey.folders, **{path: old[path] for path in survey.bare}}
        return {path: modes[path] for path in sorted(used) if path in modes}

    def _count(self) -> None:
        counts = self.outcomes.counts
        counts.update(state for state in self._states.values() if state != "failed")
        states, renamed = self._states, self._survey.renamed
        paths = (entry.path for entry in self._old.entries())
        counts["unchanged"] = sum(path not in states and path not in renamed for path in paths)
        counts["skipped"] = len(self._survey.skipped)
        if self._survey.skipped:
            self._note(f"skipped, as they are not plain files: {some_of(self._survey.skipped)}")
        if counts["missing"]:
            missing = (path for path, state in self._states.items() if state == "missing")
            self._note(
                f"missing, and kept for mojette repair until you use --prune: {some_of(missing)}"
            )

    def _fail(self, path: str, error: OSError) -> None:
        self._states[path] = "failed"
        self.outcomes.counts["protected"] -= path in self._survey.new
        self.outcomes.fail(path if self._data.is_folder else self._data.label, error)

    def _note(self, text: str) -> None:
        self.outcomes.notes.append(printable(text))


_BLANK = plan_layout([], 1024, 0)


def _let_settle(times: Iterable[int]) -> None:
    """An edit in the same tick of the clock as the last would keep the time, and pass for rot."""
    now = time.time_ns()
    waits = (each - now + (2 * 10**7 if each % 10**9 else 2 * 10**9) for each in times)
    if wait := max((wait for wait in waits if 0 < wait <= 2 * 10**9), default=0):
        time.sleep(wait / 1e9)
