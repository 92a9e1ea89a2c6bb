"""Bring files of a tree up to date in the places. Nothing here replaces or deletes a version."""

import io
import os
import stat
from contextlib import closing, suppress
from dataclasses import dataclass, field

from mojette_ecc.backends import local
from mojette_ecc.backends.base import Place, failure
from mojette_ecc.errors import MojetteError, RestoreError, StorageError
from mojette_ecc.gate.drafts import already_exists, sweep, sync_all
from mojette_ecc.operations.encode.sources import changed, describe_file, open_input, unreadable
from mojette_ecc.operations.options import Encoding, Work
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository.base import Entry, Holding
from mojette_ecc.repository.commit import is_whole, write_set
from mojette_ecc.repository.listing import Site, copies_of, standing_of
from mojette_ecc.repository.placement import Spread, deal
from mojette_ecc.repository.rebuild import Mending, repair_set
from mojette_ecc.repository.tree.generations import Outdated
from mojette_ecc.repository.tree.manifest import Pack
from mojette_ecc.repository.tree.packs import SMALL_FILE_BYTES, PackBuilder, Packing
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

_READING = os.O_RDONLY | local.NO_FOLLOW | local.NO_WAIT | local.BINARY


@dataclass(frozen=True)
class Job:
    root: str
    how: Encoding
    packing: Packing | None
    outdated: Outdated
    wary: bool
    """A run was cut short or a place missed one, so no listing is trusted."""
    unsettled: bool


@dataclass(slots=True)
class Update:
    site: Site
    entry: Entry
    before: Entry | None
    """What the last manifest said of it. If that is `entry` itself, there is no source to read."""
    done: bool = False
    packed: bool = False
    doubt: bool = False
    """Whether to keep the version that it replaces, whatever the times say."""
    pack_is_sound: bool = False
    readable: bool = False
    """Whether its pack, sound or not, still gives the earlier version."""

    @property
    def size(self) -> int:
        return 0 if self.done else self.entry.size

    @property
    def sets(self) -> int:
        return not (self.done or self.packed)


@dataclass
class Result:
    entries: list[Entry] = field(default_factory=list)
    unsettled: list[Entry] = field(default_factory=list)
    """Files whose set must be given its names, or rid of others, once the manifest lists it."""
    arrivals: list[Entry] = field(default_factory=list)
    to_keep: list[Entry] = field(default_factory=list)
    """Versions in packs that must get a set of their own before the manifest forgets them."""
    packs: dict[str, Pack] = field(default_factory=dict)
    rotten: int = 0
    outcomes: Outcomes = field(default_factory=Outcomes)


def is_small(entry: Entry) -> bool:
    return entry.size < SMALL_FILE_BYTES


def is_sound(site: Site, shard_set: ShardSet) -> bool:
    """By the tags: whole, evenly spread, and no copy is about to take over from another."""
    copies, code = copies_of(shard_set), shard_set.layout.code
    doubled = len(copies) > code.shards and State.PENDING in standing_of(shard_set).states
    return is_whole(shard_set) and Spread(code, site, copies).is_even and not doubled


def heal(holding: Holding, shard_set: ShardSet, work: Work) -> str:
    """Read every shard, and mend the set from its own shards. Returns the report's status."""
    with closing(shard_set):
        report, errors = repair_set(holding, shard_set, Mending(work.threads, even=True))
    for error in errors:
        raise error
    return report.status


def update_batch(job: Job, batch: list[Update], work: Work) -> Result:
    return _Batch(job, work).run(batch)


class _Batch:
    def __init__(self, job: Job, work: Work) -> None:
        self._job, self._how, self._work = job, job.how, work
        self._result, self._pack = Result(), PackBuilder()
        self._counts = self._result.outcomes.counts
        self._written: dict[str, Place] = {}
        self._prefix = os.path.join(job.root, "")

    def run(self, batch: list[Update]) -> Result:
        result, joined = self._result, []
        entries: list[Entry | None] = []
        for item in batch:
            entry: Entry | None = item.entry
            if not item.done:
                files = self._pack.files
                try:
                    entry = self._update(item)
                except (MojetteError, OSError) as error:
                    result.outcomes.fail(item.entry.path, error)
                    entry = item.before
                if self._pack.files > files:
                    joined.append(len(entries))
            entries.append(entry)
        sync_all(self._written.values())
        if joined and self._job.packing:
            try:
                stem, result.packs[stem] = self._pack.store(self._job.packing, self._work.threads)
            except StorageError as error:
                stem = ""
                for turn in joined:
                    path, entries[turn] = batch[turn].entry.path, batch[turn].before
                    result.outcomes.fail(path, StorageError(f"{printable(path)}: {error}"))
            for turn in joined if stem else ():
                if (entry := entries[turn]) is not None:
                    entries[turn] = self._arrived(batch[turn], entry._replace(pack=stem))
        result.entries = [entry for entry in entries if entry is not None]
        return result

    def _update(self, item: Update) -> Entry:
        site, entry, before = item.site, item.entry, item.before
        for place, error in site.errors.items():
            raise failure("list", place.label, error)
        stored = None
        if site.spots:
            sweep(site.spots)
            before, stored = self._look_up(item)
        if item.entry is item.before:
            return self._carry(item, before or entry, stored)
        alike = before is not None and (before.size, before.mtime_ns) == (
            entry.size,
            entry.mtime_ns,
        )
        if before is None or not alike:
            return self._store(item, before, None, doubt=False)

        # The stored set will do if the file still is what it holds.
        if before.pack:
            fits = item.packed and item.pack_is_sound
            sound = fits
        else:
            fits = stored is not None and not item.packed and before.mode == entry.mode
            fits = fits and stored is not None and stored.layout.code == self._how.code
            sound = fits and stored is not None and is_sound(site, stored)
        kept_as_is = before._replace(mode=entry.mode, removed=False, doubt=False)
        if sound and not (self._how.force or self._how.check):
            return self._unchanged(item, kept_as_is, stored)
        content = self._read(entry)[1] if item.packed else None
        same = bool(before.digest) and self._matches(entry, before.digest, content)
        if self._how.force or not before.digest:
            return self._store(item, before, content, doubt=not same, same=same)
        committed = item.before is not None and before.set_id == item.before.set_id
        status = "lost"
        if (
            stored is not None
            and stored.enough
            and (committed or self._job.unsettled)
            and (fits or not same)
        ):
            with suppress(RestoreError):
                status = heal(self._holding(site, before), stored, self._work)
        if not same:
            restorable = item.readable if before.pack else status != "lost" or not committed
            self._result.outcomes.fail(
                entry.path, rotten(entry.path) if restorable else _only_copy(entry)
            )
            self._result.rotten += restorable
            self._result.unsettled += [kept_as_is] * (not committed and not before.pack)
            return kept_as_is._replace(mode=before.mode)
        if status != "lost" or (before.pack and sound):
            self._counts["encoded" if status == "repaired" else "unchanged"] += 1
            return kept_as_is
        return self._store(item, before, content, doubt=False, same=True)

    def _look_up(self, item: Update) -> tuple[Entry | None, ShardSet | None]:
        """The stored version to compare the file with, completed from its tags, and its set."""
        site, entry, before, stored = item.site, item.entry, item.before, None
        if before is not None and not before.pack:
            with suppress(RestoreError):
                stored = self._holding(site, before).open()
                before = _from_tags(before, stored)
        stamp = (entry.size, entry.mtime_ns)
        if item.entry is item.before or (before and (before.size, before.mtime_ns) == stamp):
            return before, stored
        if before is not None and not self._job.wary:
            return before, stored
        for each in site.survey().sets:
            with closing(each):
                if each.description.name != entry.name or State.KEPT in standing_of(each).states:
                    continue
                # Less than a whole set is what a stale disk has left, and is kept.
                if each.whole and not (before or self._job.wary or self._how.force):
                    raise already_exists(copies_of(each)[0][1].label)
                if each.enough and (each.size, each.description.mtime_ns) == stamp:
                    # A run that was cut short has stored this very version.
                    follows = self._replaced(item, before, doubt=False, same=False)
                    return _from_tags(entry, each)._replace(replaces=follows), each
        return before, stored

    def _carry(self, item: Update, entry: Entry, stored: ShardSet | None) -> Entry:
        """A file with no source to read can still be mended from its shards."""
        if stored is not None and is_sound(item.site, stored) and not self._how.check:
            self._result.unsettled += [entry] * _is_untidy(item.site, stored)
        elif (
            stored is None
            or not stored.enough
            or heal(self._holding(item.site, entry), stored, self._work) == "lost"
        ):
            lost = f"{printable(entry.path)} cannot be restored, and its source cannot be read"
            if entry.removed:
                self._result.outcomes.notes.append(beyond_reach(entry.path))
            else:
                self._result.outcomes.fail(entry.path, RestoreError(lost))
        return entry

    def _unchanged(self, item: Update, entry: Entry, stored: ShardSet | None) -> Entry:
        self._counts["unchanged"] += 1
        if item.site.named and (stored is None or _is_untidy(item.site, stored)):
            self._result.unsettled.append(entry)
        if item.before is None or item.before.digest != entry.digest:
            self._result.arrivals.append(entry)
        return entry

    def _store(
        self,
        item: Update,
        before: Entry | None,
        content: bytes | None,
        *,
        doubt: bool,
        same: bool = False,
    ) -> Entry:
        entry = item.entry
        if item.packed:
            if content is None:
                entry, content = self._read(entry)
            entry = Entry(*entry[:6], digest=fingerprint_of(content))
            same = same or (before is not None and before.digest == entry.digest)
            replaces = self._replaced(item, before, doubt=doubt, same=same)
            offset = self._pack.add(entry, content)
            return Entry(*entry[:6], digest=entry.digest, offset=offset, replaces=replaces)
        with self._open(entry) as file:
            given = describe_file(file, entry.name, self._how)
            if given.description.mtime_ns is None:
                raise _no_file(entry)
            info, _ = write_set(given, item.site, self._work.threads)
        self._written |= {place.key: place for place in deal(self._how.code, item.site.places)}
        entry = Entry(*entry[:3], info.mode, info.mtime_ns, info.size or 0, info.set_id)
        entry = entry._replace(digest=fingerprint(info), stored=info.stored_bytes or 0)
        same = same or (before is not None and before.digest == entry.digest)
        replaces = self._replaced(item, before, doubt=doubt, same=same)
        if before is not None and before.set_id == entry.set_id:
            replaces = before.replaces
        return self._arrived(item, entry._replace(replaces=replaces))

    def _replaced(self, item: Update, before: Entry | None, *, doubt: bool, same: bool) -> str:
        """The set that may be deleted once this file's new one is current. Any other is kept."""
        if before is None:
            return ""
        if same or not (
            doubt or item.doubt or before.doubt or before.mtime_ns == item.entry.mtime_ns
        ):
            return before.set_id
        self._result.to_keep += [before] * bool(before.pack)
        return ""

    def _arrived(self, item: Update, entry: Entry) -> Entry:
        self._counts["encoded"] += 1
        self._result.arrivals.append(entry)
        if item.site.spots:
            self._result.unsettled.append(entry)
        return entry

    def _holding(self, site: Site, entry: Entry) -> TreeFile:
        return TreeFile(
            site, [entry], self._job.outdated, self._job.unsettled and not entry.removed
        )

    def _matches(self, entry: Entry, known: str, content: bytes | None) -> bool:
        if content is not None:
            return matches(io.BytesIO(content), known)
        with self._open(entry) as file:
            given = describe_file(file, entry.name, self._how)
            if given.description[1::2] != (entry.size, entry.mtime_ns):
                raise changed(entry.path)
            if self._how.check:
                local.drop_cache(file.fileno())
            same = matches(file, known)
            given.confirm()
        return same

    def _open(self, entry: Entry) -> io.FileIO:
        return open_input(self._prefix + entry.path, local.NO_FOLLOW | local.NO_WAIT)

    def _read(self, entry: Entry) -> tuple[Entry, bytes]:
        """A small file, whole. It must be as the walk saw it, or we could not say what it is."""
        path = self._prefix + entry.path
        try:
            descriptor = os.open(path, _READING)
            try:
                if self._how.check:
                    local.drop_cache(descriptor)
                content = os.read(descriptor, entry.size + 1)
                while len(content) < entry.size and (more := os.read(descriptor, entry.size)):
                    content += more
                status = os.fstat(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            raise unreadable(path, error) from error
        if not stat.S_ISREG(status.st_mode):
            raise _no_file(entry)
        if (len(content), status.st_size, status.st_mtime_ns) != (
            entry.size,
            entry.size,
            entry.mtime_ns,
        ):
            raise changed(entry.path)
        return entry, content


def _from_tags(entry: Entry, shard_set: ShardSet) -> Entry:
    """Release 1.0 recorded less, and after a kill its manifest may name an older set."""
    with closing(shard_set):
        info = shard_set.info()
    if info.set_id != entry.set_id:
        entry = Entry(
            *entry[:3], info.mode, info.mtime_ns, removed=entry.removed, set_id=info.set_id
        )
    return entry._replace(
        size=entry.size if info.size is None else info.size,
        digest=entry.digest or fingerprint(info),
        stored=entry.stored or info.stored_bytes or 0,
    )


def _is_untidy(site: Site, stored: ShardSet) -> bool:
    return len(site.named) != len(stored.members) or set(standing_of(stored).states) != {
        State.USUAL
    }


def _only_copy(entry: Entry) -> RestoreError:
    return RestoreError(
        f"{printable(entry.path)} differs from its stored version, though its size and time are "
        "the same, and too few shards of that version are here to restore it. Keep the file. Add "
        "the missing places, or use --force to store it as it is."
    )


def _no_file(entry: Entry) -> StorageError:
    return StorageError(f"{printable(entry.path)} is no longer a regular file")
