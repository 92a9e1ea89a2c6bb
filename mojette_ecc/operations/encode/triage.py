"""Go through a source and the last manifest, and tell what needs work from what does not."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import cached_property, partial

from mojette_ecc.changes.clock import read_clock
from mojette_ecc.changes.judge import Clock, Stamp, is_untouched, needs_clock, stamp_of
from mojette_ecc.changes.stamps import Stamps
from mojette_ecc.errors import MojetteError
from mojette_ecc.operations.encode.batch import FileTask, Job, is_sound
from mojette_ecc.operations.encode.departures import Departures
from mojette_ecc.operations.encode.sightings import TAKEN_FOR_ANOTHER
from mojette_ecc.operations.encode.source_tree import SourceTree, lies_below
from mojette_ecc.operations.encode.sources import SourceFiles
from mojette_ecc.operations.options import Work
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository.base import Entry, Holding, Parts
from mojette_ecc.repository.listing import Folder, Site
from mojette_ecc.repository.placement import looks_whole
from mojette_ecc.repository.rebuild import Repairing, repair_and_tidy
from mojette_ecc.repository.tree.manifest import side_by_side
from mojette_ecc.repository.tree.packs import SMALL_FILE_BYTES
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.repository.versions import fingerprint
from mojette_ecc.shards.verify import verify_set

_TINY_BYTES = 64 << 10
"""Below this, a file's own set takes far more room than the file, and corrects little."""

_Ranges = Sequence[tuple[int, int | None]]
_ALL: _Ranges = [(0, None)]


class Triage:
    """Settles each file that listings alone can settle, and makes a task of each other one."""

    def __init__(
        self, old: Tree, job: Job, departures: Departures, outcomes: Outcomes, *, same_code: bool
    ) -> None:
        self._old, self._job, self._how, self._same_code = old, job, job.how, same_code
        self._departures, self._outcomes = departures, outcomes
        self._trail = old.trail()
        self._nowhere = replace(old.top.site(""), spots=(), others=())
        self.unsound: dict[str, _Ranges] = {}
        """The packs that must be written anew, each with the bytes of it that are lost."""
        self.tiny_files = 0
        self._last_clock: tuple[Parts | None, Clock] = None, Clock.UNKNOWN

    def repair_packs(self, work: Work) -> None:
        """The files of a pack that its own shards cannot repair are read from the source again."""
        trusted = self._same_code and not (self._job.wary or self._how.check)
        for stem, pack in self._old.manifest.packs.items():
            holding = self._old.whole_pack(stem)
            if trusted and looks_whole(holding.site, self._how.code, pack.size, pack.stored):
                continue
            if (lost := self._repair_pack(holding, work)) is not None:
                self.unsound[stem] = lost

    def _repair_pack(self, holding: Holding, work: Work) -> _Ranges | None:
        """None if the pack will do now. One of another code will not, though nothing is lost."""
        with suppress(MojetteError), closing(holding.open()) as pack:
            status = Status.INTACT if pack.enough else Status.LOST
            needs_work = bool(pack.supersedes) or not is_sound(holding.site, pack)
            if pack.enough and (self._how.check or needs_work):
                status = repair_and_tidy(holding, pack, Repairing(work.threads), self._outcomes)
            if status is Status.REPAIRED:
                self._outcomes.notes.append(f"repaired pack {holding.site.stem}")
            if status is not Status.LOST:
                return None if pack.layout.code == self._how.code else []
        with suppress(MojetteError), closing(holding.open()) as pack:
            return verify_set(pack).report.lost_ranges
        return _ALL

    def tasks(self) -> Iterator[FileTask]:
        """One for each entry of the new manifest to be."""
        parts, folder = None, self._old.top
        for now, then in self._pairs():
            if now.folder != parts:
                parts, folder = now.folder, self._trail.at(now.folder)
            if now.kind == "file":
                yield self._task(now, then, folder)
                continue
            if now.kind == "folder" and now.name and self._job.packing is None:
                mode = partial(int, now.mode or 0)
                folder.make_child(self._old.spelling.of_folder(folder, now.name), mode)
            yield FileTask(self._nowhere, now, then, done=True)

    def _task(self, now: Entry, then: Entry | None, folder: Folder) -> FileTask:
        has_source = now is not then
        joins = self._job.packing is not None and now.size < SMALL_FILE_BYTES and has_source
        if now.size < _TINY_BYTES:
            self.tiny_files += 1
        site = self._nowhere
        if not joins:
            site = self._old.spelling.site_to_write(folder, now.name, new=then is None)
        elif folder.by_stem or (then is not None and not then.pack):
            site = self._old.spelling.site(folder, now.name)
        if folder.aliased and site is not self._nowhere:
            site = replace(site, errors=dict.fromkeys(folder.aliased, OSError(TAKEN_FOR_ANOTHER)))
        if then is not None and self._is_settled(now, then, site, joins):
            if has_source:
                self._outcomes.count(Status.UNCHANGED)
                if then.removed or then.mode != now.mode:
                    then = then._replace(mode=now.mode, removed=False, doubt=False)
            return FileTask(self._nowhere, then, then, done=True)

        # A file that was to join a pack keeps its own set if it turns out to have rotted.
        if not joins or site.named:
            self._trail.make(now.folder, lambda _: None)
        task = FileTask(site, now, then, packed=joins)
        if then is not None:
            task.doubt = self._departures.all_in_doubt or lies_below(
                now, self._departures.unmounted
            )
            task.pack_is_sound = then.pack not in self.unsound
            task.readable = not _overlaps(then, self.unsound.get(then.pack, ()))
            if needs_clock(then, now):
                task.clock = self._clock_of(now.folder)
        return task

    def may_have_moved(self, then: Entry) -> bool:
        """Whether its size and time now show under another path, which the run may yet reach."""
        return self._new_stamps.has_one_like(then)

    @cached_property
    def _new_stamps(self) -> Stamps:
        stamps = Stamps()
        for now, then in self._walk_ahead():
            if now is not None and (then is None or not is_untouched(then, now)):
                stamps.add(now)
        return stamps

    def _clock_of(self, folder: Parts) -> Clock:
        """One folder may have been restored alone. Doubt costs a tree only a kept version."""
        if folder != self._last_clock[0]:
            clock = self._clock
            if clock is not Clock.RESET:
                own = read_clock(self._stamps_in(folder), self._has_old_content)
                clock = own if own is Clock.RESET else clock
            self._last_clock = folder, clock
        return self._last_clock[1]

    @cached_property
    def _clock(self) -> Clock:
        """Learnt by a walk of its own, as the run must know it before it has seen all files."""
        pairs = (
            (then, Stamp(now.size, now.mtime_ns))
            for now, then in self._walk_ahead()
            if now is not None and then is not None and now.kind == "file"
        )
        return read_clock(pairs, self._has_old_content)

    def _stamps_in(self, folder: Parts) -> Iterator[tuple[Entry, Stamp]]:
        for then in self._old.children(folder):
            if then.kind == "file" and then.is_safe:
                with suppress(OSError):
                    yield then, stamp_of(os.lstat(os.path.join(self._job.root, *then.parts)))

    def _has_old_content(self, then: Entry) -> bool:
        with suppress(MojetteError, OSError):
            source = SourceFiles(self._job.root, self._how)
            return source.has_content(then, self._digest_of(then), as_listed=False)
        return False

    def _digest_of(self, then: Entry) -> str:
        """Release 1.0 left it out of the manifest."""
        if then.digest:
            return then.digest
        with closing(self._old.holding(then).open()) as shard_set:
            return fingerprint(shard_set.info())

    def _walk_ahead(self) -> Iterator[tuple[Entry | None, Entry | None]]:
        return side_by_side(self._source(Outcomes()).entries(), self._old.manifest.entries())

    def _source(self, outcomes: Outcomes) -> SourceTree:
        places = {place.key for place in self._old.top.places}
        return SourceTree(self._job.root, places, self._how.exclude, outcomes)

    def _pairs(self) -> Iterator[tuple[Entry, Entry | None]]:
        """What is there and what was. Where nothing can be read, both are the same entry."""
        source = self._source(self._outcomes)
        for now, then in side_by_side(source.entries(), self._old.manifest.entries()):
            unseen = now is None and then is not None and source.could_not_see(then)
            if then is not None:
                self._departures.see(then if unseen else now, then)
            if now is not None:
                yield now, then
            elif then is not None and then.is_safe and (unseen or then.kind != "folder"):
                carried = then if unseen else then._replace(removed=True)
                yield carried, carried

    def _is_settled(self, now: Entry, then: Entry, site: Site, joins_pack: bool) -> bool:
        how = self._how
        if now is then:
            if then.pack:
                return True
            if how.check:
                return False
        elif how.force or how.check or not is_untouched(then, now):
            return False
        if then.pack:
            return then.pack not in self.unsound and not site.named
        if joins_pack or self._job.wary or not self._same_code or then.mode != now.mode:
            return False
        return looks_whole(site, how.code, then.size, then.stored)


def _overlaps(entry: Entry, lost: _Ranges) -> bool:
    end_of_file = entry.offset + entry.size
    return any(start < end_of_file and (end is None or entry.offset < end) for start, end in lost)
