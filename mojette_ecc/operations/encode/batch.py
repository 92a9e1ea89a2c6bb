"""Bring files of a tree up to date in the places. Nothing here replaces or deletes a version."""

import io
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from mojette_ecc.backends.base import Place
from mojette_ecc.changes.judge import Clock, Verdict, is_untouched, judge
from mojette_ecc.errors import MojetteError, RestoreError, StorageError
from mojette_ecc.gate import rules
from mojette_ecc.gate.drafts import already_exists, sweep
from mojette_ecc.gate.rules import Foreseen, sync_all
from mojette_ecc.gate.sets import copies_of, is_whole, spots_of
from mojette_ecc.operations.encode import decide
from mojette_ecc.operations.encode.decide import Action, Condition
from mojette_ecc.operations.encode.sightings import WrittenSet
from mojette_ecc.operations.encode.sources import SourceFiles, describe_file, no_file
from mojette_ecc.operations.options import Encoding, Work
from mojette_ecc.reports.status import Reason, Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository.base import Entry
from mojette_ecc.repository.commit import write_unconfirmed
from mojette_ecc.repository.fates import Lineage
from mojette_ecc.repository.listing import Site, standing_of
from mojette_ecc.repository.placement import Spread, deal
from mojette_ecc.repository.rebuild import Repairing, repair_and_tidy
from mojette_ecc.repository.tree.manifest import Pack
from mojette_ecc.repository.tree.packs import PackBuilder, Packing
from mojette_ecc.repository.tree.tree import TreeFile
from mojette_ecc.repository.versions import (
    beyond_reach,
    fingerprint,
    fingerprint_of,
    matches,
    rotten,
)
from mojette_ecc.shards.select import State
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.support.printing import printable


@dataclass(frozen=True)
class Job:
    """What all the batches of a run share."""

    root: str
    how: Encoding
    packing: Packing | None
    lineage: Lineage
    wary: bool
    """A run was cut short or a place missed one, so no listing is trusted."""
    cut_short_by_1_0: bool


@dataclass(slots=True)
class FileTask:
    """One entry of the new manifest to be, with what triage has learnt of it."""

    site: Site
    entry: Entry
    before: Entry | None
    """What the last manifest said of it. If that is `entry` itself, there is no source to read."""
    done: bool = False
    packed: bool = False
    doubt: bool = False
    """Whether to keep the version that it replaces, whatever the times say."""
    clock: Clock = Clock.UNKNOWN
    pack_is_sound: bool = False
    readable: bool = False
    """Whether its pack, sound or not, still gives the earlier version."""

    @property
    def size(self) -> int:
        return 0 if self.done else self.entry.size

    @property
    def sets(self) -> int:
        return 0 if self.done or self.packed else 1


@dataclass
class BatchResult:
    entries: list[Entry] = field(default_factory=list)
    unsettled: list[Entry] = field(default_factory=list)
    """Files whose set must be given its names, or rid of others, once the manifest lists it."""
    adopted: list[Entry] = field(default_factory=list)
    """Files that have rotted since a killed run stored them. Their sets may lack shards."""
    written: list[WrittenSet] = field(default_factory=list)
    """The sets that a listing has yet to show."""
    arrivals: list[Entry] = field(default_factory=list)
    to_keep: list[Entry] = field(default_factory=list)
    """Versions that must be made safe before the manifest forgets them."""
    packs: dict[str, Pack] = field(default_factory=dict)
    rotten: int = 0
    failed_sizes: set[int] = field(default_factory=set)
    outcomes: Outcomes = field(default_factory=Outcomes)


class _Stored(NamedTuple):
    """The version to compare a file with."""

    entry: Entry
    shard_set: ShardSet | None = None
    on_record: bool = True
    """If not, a run that was cut short has stored it."""


def is_sound(site: Site, shard_set: ShardSet) -> bool:
    """By the tags: whole, evenly spread, and no copy is about to take over from another."""
    copies, code = copies_of(shard_set), shard_set.layout.code
    doubled = len(copies) > code.shards and State.PENDING in standing_of(shard_set).states
    return is_whole(shard_set) and Spread(code, site, copies).is_even and not doubled


def encode_batch(job: Job, batch: list[FileTask], work: Work) -> BatchResult:
    return _Batch(job, work).run(batch)


class _Batch:
    """Carries out what decide.py chooses for each file. Small files join one pack at the end."""

    def __init__(self, job: Job, work: Work) -> None:
        self._job, self._how, self._work = job, job.how, work
        self._result, self._pack = BatchResult(), PackBuilder()
        self._outcomes = self._result.outcomes
        self._source = SourceFiles(job.root, job.how)
        self._written: dict[str, Place] = {}

    def run(self, batch: list[FileTask]) -> BatchResult:
        entries: list[Entry | None] = []
        joined: list[tuple[int, Entry]] = []
        for task in batch:
            if task.done:
                entries.append(task.entry)
                continue
            files = self._pack.files
            try:
                entry = self._update(task)
            except (MojetteError, OSError) as error:
                entries.append(self._failed(task, error))
                continue
            if self._pack.files > files:
                joined.append((len(entries), entry))
            entries.append(entry)
        sync_all(self._written.values())
        if joined:
            try:
                stem = self._store_pack()
            except StorageError as error:
                for turn, entry in joined:
                    named = StorageError(f"{printable(entry.path)}: {error}")
                    named.__cause__ = error
                    entries[turn] = self._failed(batch[turn], named)
            else:
                for turn, entry in joined:
                    entries[turn] = self._arrived(batch[turn], entry._replace(pack=stem))
        self._result.entries = [entry for entry in entries if entry is not None]
        return self._result

    def _update(self, task: FileTask) -> Entry:
        task.site.require_all()
        stored = self._look_up(task)
        if stored is None:
            return self._store(task, None, None, same=False)
        if task.entry is task.before:
            return self._carry(task, stored)

        before, now, condition = stored.entry, task.entry, self._condition(task, stored)
        content = verdict = None
        doubt = task.doubt or before.doubt
        if decide.must_compare(before, now, condition, self._how, task.clock, doubt=doubt):
            if task.packed:
                content = self._source.read(now)
                same = matches(io.BytesIO(content), before.digest)
            else:
                same = self._source.has_content(now, before.digest)
            verdict = judge(before, now, task.clock, same_content=same)

        match decide.choose(before, verdict, condition, self._how):
            case Action.NOTHING:
                return self._unchanged(task, stored)
            case Action.REFUSE:
                return self._refuse(task, stored)
            case Action.REPAIR if (status := self._repair(task, stored)) is not Status.LOST:
                intact = status is Status.INTACT
                self._outcomes.count(Status.UNCHANGED if intact else Status.ENCODED)
                return _as_current(before, now.mode)
            case _:
                return self._store(task, stored, content, same=verdict is Verdict.UNCHANGED)

    def _look_up(self, task: FileTask) -> _Stored | None:
        """The version on record, completed from its tags, or one that a killed run has stored."""
        before = task.before
        stored = None if before is None else _Stored(before)
        if not task.site.spots:
            return stored
        sweep(task.site.spots, self._outcomes.removals)
        if before is not None and not before.pack:
            with suppress(RestoreError):
                shard_set = self._holding(task.site, before).open()
                stored = _Stored(_from_tags(before, shard_set), shard_set)
        if stored is not None and (
            task.entry is before or is_untouched(stored.entry, task.entry) or not self._job.wary
        ):
            return stored
        return self._left_by_killed_run(task, stored) or stored

    def _left_by_killed_run(self, task: FileTask, stored: _Stored | None) -> _Stored | None:
        for each in task.site.survey().sets:
            with closing(each):
                about = each.description._replace(size=each.size)
            if about.name != task.entry.name or State.KEPT in standing_of(each).states:
                continue
            # Less than a whole set is what a stale disk has left, and is kept.
            if each.whole and not (stored or self._job.wary or self._how.force):
                raise already_exists(spots_of(each)[0].label)
            if each.enough and is_untouched(about, task.entry):
                entry = _from_tags(task.entry, each)
                if stored is not None and self._is_rotten(task, stored.entry, entry):
                    continue
                replaces = self._replaced(task, stored, entry, same=False)
                return _Stored(entry._replace(replaces=replaces), each, on_record=False)
        return None

    def _is_rotten(self, task: FileTask, before: Entry, entry: Entry) -> bool:
        same = before.has_content_of(entry)
        return judge(before, entry, task.clock, same_content=same) is Verdict.ROTTEN

    def _condition(self, task: FileTask, stored: _Stored) -> Condition:
        before, shard_set = stored.entry, stored.shard_set
        if not is_untouched(before, task.entry) or bool(before.pack) != task.packed:
            return Condition.UNFIT
        if before.pack:
            return Condition.SOUND if task.pack_is_sound else Condition.UNFIT
        if shard_set is None or shard_set.layout.code != self._how.code:
            return Condition.UNFIT
        if before.mode != task.entry.mode:
            return Condition.UNFIT
        return Condition.SOUND if is_sound(task.site, shard_set) else Condition.FLAWED

    def _repair(self, task: FileTask, stored: _Stored) -> Status:
        """A set that is not yet on record is not repaired: that would give it the usual names."""
        shard_set = stored.shard_set
        if shard_set is None or not shard_set.enough:
            return Status.LOST
        if not (stored.on_record or self._job.cut_short_by_1_0):
            return Status.LOST
        how = Repairing(self._work.threads, lineage=self._job.lineage)
        with suppress(RestoreError):
            holding = self._holding(task.site, stored.entry)
            return repair_and_tidy(holding, shard_set, how, self._outcomes)
        return Status.LOST

    def _carry(self, task: FileTask, stored: _Stored) -> Entry:
        """A file with no source to read can still be repaired from its shards."""
        entry, shard_set = stored.entry, stored.shard_set
        if shard_set is not None and is_sound(task.site, shard_set) and not self._how.check:
            if _is_untidy(task.site, shard_set):
                self._result.unsettled.append(entry)
        elif self._repair(task, stored) is Status.LOST:
            if not entry.removed:
                lost = f"{printable(entry.path)} cannot be restored, and its source cannot be read"
                self._outcomes.fail(entry.path, RestoreError(lost))
            elif entry.doubt or not self._how.prune:
                self._outcomes.notes.append(beyond_reach(entry.path))
        return entry

    def _unchanged(self, task: FileTask, stored: _Stored) -> Entry:
        entry, shard_set = _as_current(stored.entry, task.entry.mode), stored.shard_set
        self._outcomes.count(Status.UNCHANGED)
        if task.site.named and (shard_set is None or _is_untidy(task.site, shard_set)):
            self._result.unsettled.append(entry)
        if task.before is None or task.before.digest != entry.digest:
            self._result.arrivals.append(entry)
        return entry

    def _refuse(self, task: FileTask, stored: _Stored) -> Entry:
        """The stored version stays current. It is all that there is, so repair it."""
        entry = _as_current(stored.entry, stored.entry.mode)
        if entry.pack:
            restorable = task.readable
        else:
            restorable = self._repair(task, stored) is not Status.LOST or not stored.on_record
        if restorable:
            self._outcomes.fail(entry.path, rotten(entry.path))
            self._result.rotten += 1
        else:
            self._outcomes.fail(entry.path, _only_copy(entry))
        if not stored.on_record:
            self._result.adopted.append(entry)
        return entry

    def _store(
        self, task: FileTask, stored: _Stored | None, content: bytes | None, *, same: bool
    ) -> Entry:
        """`same` says that the file has been read, and is what is stored."""
        now = task.entry
        if task.packed:
            content = self._source.read(now) if content is None else content
            folder, name, mode, digest = now.folder, now.name, now.mode, fingerprint_of(content)
            entry = Entry(folder, name, "file", mode, now.mtime_ns, now.size, digest=digest)
            offset = self._pack.add(entry, content)
            replaces = self._replaced(task, stored, entry, same=same)
            return entry._replace(offset=offset, replaces=replaces)
        with self._source.open(now) as file:
            given = describe_file(file, now.name, self._how)
            if given.description.mtime_ns is None:
                raise no_file(now.path)
            info, spots = write_unconfirmed(given, task.site, self._work.threads)
        shards = tuple((spot.name, spot.size or 0) for spot in spots)
        self._result.written.append(WrittenSet(now.folder, now.name, shards))
        self._written |= {place.key: place for place in deal(self._how.code, task.site.places)}
        entry = Entry(
            now.folder,
            now.name,
            "file",
            info.mode,
            info.mtime_ns,
            info.size or 0,
            info.set_id,
            digest=fingerprint(info),
            stored=info.stored_bytes or 0,
        )
        if stored is None or stored.entry.set_id != entry.set_id:
            replaces = self._replaced(task, stored, entry, same=same and is_untouched(now, entry))
            return self._arrived(task, entry._replace(replaces=replaces))
        # The very same set has been written again, and its new copies take over.
        if task.site.is_rehearsed and stored.shard_set is not None:
            old_copies = spots_of(stored.shard_set)
            rules.remove(old_copies, Foreseen(Reason.WORSE_COPY), self._outcomes.removals)
        return self._arrived(task, entry._replace(replaces=stored.entry.replaces))

    def _replaced(self, task: FileTask, stored: _Stored | None, new: Entry, *, same: bool) -> str:
        """The set that may be deleted once this file's new one is current. Any other is kept."""
        if stored is None:
            return ""
        before = stored.entry
        if same or (before.digest and before.digest == new.digest):
            return before.set_id
        verdict = judge(before, new, task.clock, same_content=False)
        if verdict.frees_old_version and not (task.doubt or before.doubt):
            return before.set_id
        self._result.to_keep.append(before)
        return ""

    def _store_pack(self) -> str:
        assert self._job.packing is not None
        stem, pack = self._pack.store(self._job.packing, self._work.threads)
        self._result.packs[stem] = pack
        return stem

    def _arrived(self, task: FileTask, entry: Entry) -> Entry:
        self._outcomes.count(Status.ENCODED)
        self._result.arrivals.append(entry)
        if task.site.spots:
            self._result.unsettled.append(entry)
        return entry

    def _failed(self, task: FileTask, error: MojetteError | OSError) -> Entry | None:
        """The earlier version stays, if there is one."""
        self._outcomes.fail(task.entry.path, error)
        self._result.failed_sizes.add(task.entry.size)
        return task.before

    def _holding(self, site: Site, entry: Entry) -> TreeFile:
        return TreeFile(site, [entry], self._job.cut_short_by_1_0 and not entry.removed)


def _as_current(entry: Entry, mode: int | None) -> Entry:
    return entry._replace(mode=mode, removed=False, doubt=False)


def _from_tags(entry: Entry, shard_set: ShardSet) -> Entry:
    """Release 1.0 recorded less, and after a kill its manifest may name an older set."""
    with closing(shard_set):
        info = shard_set.info()
    if info.set_id != entry.set_id:
        blank = Entry(entry.folder, entry.name, "file", removed=entry.removed)
        entry = blank._replace(mode=info.mode, mtime_ns=info.mtime_ns, set_id=info.set_id)
    return entry._replace(
        size=entry.size if info.size is None else info.size,
        digest=entry.digest or fingerprint(info),
        stored=entry.stored or info.stored_bytes or 0,
    )


def _is_untidy(site: Site, stored: ShardSet) -> bool:
    has_usual_names = set(standing_of(stored).states) == {State.USUAL}
    return not has_usual_names or len(site.named) != len(stored.members)


def _only_copy(entry: Entry) -> RestoreError:
    return RestoreError(
        f"{printable(entry.path)} differs from its stored version, though its size and time are "
        "the same, and too few shards of that version are here to restore it. Keep the file. Add "
        "the missing places, or use --force to store it as it is."
    )
