"""Restore a tree. Nothing is ever written through a symbolic link, or outside the output folder."""

import os
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial

from mojette_ecc.backends import local
from mojette_ecc.backends.base import Spot, explained
from mojette_ecc.backends.urls import Address, Addresses, as_strings
from mojette_ecc.errors import MojetteError, RestoreError, StorageError, UsageError
from mojette_ecc.gate import rules
from mojette_ecc.gate.drafts import already_exists, sweep
from mojette_ecc.gate.outputs import SmallFiles, clear_way, is_folder, make_link
from mojette_ecc.gate.rules import Ours, sync_all
from mojette_ecc.operations.batches import for_each
from mojette_ecc.operations.decode import outputs
from mojette_ecc.operations.decode.file import attributes, within
from mojette_ecc.operations.decode.naming import OutputNames
from mojette_ecc.operations.losses import doubting_losses, point_to_kept
from mojette_ecc.operations.options import Restoring, Work
from mojette_ecc.reports.removals import RemovalLog
from mojette_ecc.reports.sets import Progress, Report
from mojette_ecc.reports.status import Cause, Status
from mojette_ecc.reports.summary import Outcomes, Summary
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Holding, Parts
from mojette_ecc.repository.listing import list_folder, standing_of
from mojette_ecc.repository.loose import LooseSets
from mojette_ecc.repository.repository import look_at, repository_in
from mojette_ecc.repository.tree.census import unlisted_sets
from mojette_ecc.repository.tree.tree import Tree, safe_entries
from mojette_ecc.shards.decode import Reading, decode_to_sink
from mojette_ecc.shards.select import State
from mojette_ecc.shards.set_reader import SetReader
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.support.paths_given import checks_arguments
from mojette_ecc.support.portable import NameRules, not_set
from mojette_ecc.support.printing import printable, some_of

_SMALL_BYTES = 1 << 20
"""Up to this size, a file is first tried from no more shards than it needs."""


@dataclass(frozen=True)
class _Destination:
    """Where a tree is restored to, and how. Every batch gets a copy."""

    root: str
    how: Restoring
    needed: int
    """How many shards to try first, or 0 for all."""
    fresh: bool
    """The output folder held nothing."""
    in_bulk: bool
    """One sync at the end serves for all new files."""
    names: OutputNames


@checks_arguments()
def decode_tree(
    places: Addresses,
    output: Address | None = None,
    *,
    only: Addresses = (),
    salvage: bool = False,
    ignore_checksums: bool = False,
    force: bool = False,
    skip_existing: bool = False,
    kept: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Summary:
    """Restore the tree, or `only` these paths in it, into a folder. The default is its own name.

    With `kept`, restore instead the files that have left it and the versions that were kept. A file
    that cannot be restored does not stop the rest: see the summary.
    """
    reading = Reading(0, None, salvage, not ignore_checksums, threads, progress)
    how = Restoring(reading, force, skip_existing, kept)
    with look_at(places) as given:
        return restore_tree(given, output, as_strings(only), how)


def restore_tree(
    given: LooseSets, output: Address | None, only: Sequence[str], how: Restoring
) -> Summary:
    outcomes = Outcomes(notes=given.notes)
    salvaged = outcomes if how.reading.salvage else None
    with doubting_losses(given, outcomes), repository_in(given, salvaged) as tree:
        if not isinstance(tree, Tree):
            raise UsageError("\n".join(["these places hold no tree", *given.notes]))
        outcomes.notes += tree.notes
        _Restore(tree, _output(tree, output), only, how, outcomes).run()
        if not how.kept:
            point_to_kept(tree, outcomes)
        if not (only or how.kept or tree.unfinished) and (strays := unlisted_sets(tree)):
            outcomes.notes.append(
                f"not part of the tree, so not restored (name each with --set): {some_of(strays)}"
            )
    return outcomes.summary()


class _Restore:
    """Restores folders, files and links, in that order, and then the folders' times and modes."""

    def __init__(
        self, tree: Tree, label: str, only: Sequence[str], how: Restoring, outcomes: Outcomes
    ) -> None:
        self._tree, self._label, self._only, self._outcomes = tree, label, only, outcomes
        self._kept = list(tree.entries(only, kept=True)) if how.kept else None
        root, manifest = os.path.realpath(label), tree.generations.current
        # The manifest's id keeps the name apart from any in the tree, and from another tree's run.
        self._mark = os.path.join(
            root, f".mojette-restoring-{manifest.set_id.hex() if manifest else ''}"
        )
        self._resuming = os.path.lexists(self._mark)
        needed = tree.manifest.header.get("needed")
        trying = isinstance(needed, int) and not (
            how.reading.salvage or how.kept or tree.unfinished
        )
        self._job = _Destination(
            root,
            replace(how, reading=replace(how.reading, progress=None)),
            needed if trying and isinstance(needed, int) else 0,
            not os.path.isdir(root) or not os.listdir(root),
            bool(tree.manifest.packs) and local.CAN_SYNC_ALL,
            OutputNames(),
        )
        self._work = Work(how.reading.threads, how.reading.progress)
        self._folders: list[Entry] = []
        self._links: list[Entry] = []

    def run(self) -> None:
        job, outcomes, how = self._job, self._outcomes, self._job.how
        entries = self._entries()
        with explained("write to", self._label):
            local.LocalPlace(job.root).make(parents=True)
        self._choose_names()
        if not (job.fresh or how.force or how.skip_existing or self._resuming):
            self._refuse_existing()
        total = sum(entry.size for entry in self._entries()) if self._work.progress else 0
        with explained("write to", self._label):
            ours = not set(os.listdir(job.root)) - {os.path.basename(self._mark)}
            top = _opened_up(job.root, Entry((), "", "folder"))
            with local.opened(self._mark, os.O_WRONLY | os.O_CREAT | local.NO_FOLLOW):
                pass

        holdings = self._tree.holdings(self._files(entries), outcomes)
        for_each(partial(_restore, job), holdings, outcomes, self._work, total)
        # Links come after all files, and folders get their times and modes after all they hold.
        for entry in self._links:
            with outcomes.guard(entry.path):
                _make_link(job, entry, outcomes)
        for entry in reversed(self._folders):
            if entry.name:
                _finish_folder(job, entry, outcomes)
            elif ours or not (self._only or how.skip_existing):
                top = entry
        with explained("write to", self._label):
            if job.in_bulk:
                local.sync_file_system(job.root)
            # The mark stays if another run could do better, and lets that run keep what is here.
            if not any(
                each.kind == Cause.IO or self._tree.top.errors for each in outcomes.failures
            ):
                mark = Spot(local.LocalPlace(job.root), os.path.basename(self._mark))
                rules.remove([mark], Ours(), None)
        _finish_folder(replace(job, in_bulk=False), top, outcomes)

    def _choose_names(self) -> None:
        """By the whole tree, so that a file gets the same name whichever part is restored."""
        tree, names, root = self._tree, self._job.names, self._job.root
        lists_folders = self._kept is None and tree.generations.current is not None
        entries: Iterable[Entry] = tree.entries()
        if not lists_folders:
            entries = list(tree.entries(kept=self._job.how.kept) if self._only else self._entries())
            names.tell_apart(entries, tree.id_of)
        with explained("write to", self._label):
            as_found = _opened_up(root, Entry((), "", "folder"))
            rules = outputs.rules_of(root)
            local.set_attributes(root, as_found.mode, None)
        # On a disk that keeps all names, a search of the text spares a look at each entry.
        if rules != NameRules() or not lists_folders or tree.manifest.may_have_long_names():
            names.suit(entries, rules, lists_folders=lists_folders)

    def _refuse_existing(self) -> None:
        for entry in self._entries():
            if entry.is_safe and _in_the_way(self._job, entry):
                raise already_exists(self._job.names.path(self._label, entry))

    def _entries(self) -> Iterator[Entry]:
        return self._tree.entries(self._only) if self._kept is None else iter(self._kept)

    def _files(self, entries: Iterator[Entry]) -> Iterator[Entry]:
        """Make each folder as it comes, and pass the files on."""
        job, blocked = self._job, set[Parts]()
        for entry in safe_entries(entries, self._outcomes):
            if job.how.skip_existing and (entry.folder in blocked or _in_the_way(job, entry)):
                if entry.kind == "folder":
                    blocked.add(entry.parts)
                elif entry.kind == "file":
                    self._outcomes.count(Status.SKIPPED)
                continue
            self._outcomes.notes += map(printable, job.names.remarks(entry))
            if entry.kind == "link":
                self._links.append(entry)
            elif entry.kind == "folder":
                with self._outcomes.guard(entry.path):
                    self._enter(entry)
            else:
                yield entry

    def _enter(self, entry: Entry) -> None:
        job = self._job
        left_alone = job.how.skip_existing and entry.name and os.path.lexists(_path(job, entry))
        path = _real_folder(job, entry.parts, self._outcomes.removals)
        as_found = entry if job.fresh else _opened_up(path, entry)
        if self._resuming:
            sweep(list_folder([local.LocalPlace(path, path)]).all_spots(), None)
        self._folders.append(as_found if left_alone else entry)


def _output(tree: Tree, output: Address | None) -> str:
    label = names.safe_name(str(tree.manifest.header.get("name", "")))
    if output is not None:
        label = os.fsdecode(output)
    elif label:
        label = outputs.name_in(os.curdir, label)
    if not label:
        raise UsageError("this tree records no usable name, so name the output folder (-o)")
    if os.path.lexists(label) and not os.path.isdir(label):
        raise UsageError(f"{printable(label)} already exists, and is not a folder")
    if output is None and os.path.islink(label):
        raise UsageError(f"{printable(label)} is a link. To restore into it, name it with -o.")
    return label


def _path(job: _Destination, entry: Entry) -> str:
    return local.any_length(job.names.path(job.root, entry))


def _in_the_way(job: _Destination, entry: Entry) -> bool:
    path = _path(job, entry)
    return os.path.lexists(path) and not (entry.kind == "folder" and is_folder(path))


def _opened_up(path: str, entry: Entry) -> Entry:
    """Make a folder of ours writable. Returns an entry that would leave it as it was."""
    mode = None
    if not os.access(path, os.W_OK | os.X_OK):
        mode = stat.S_IMODE(os.stat(path).st_mode)
        local.set_attributes(path, mode | 0o700, None)
    return entry._replace(mode=mode, mtime_ns=None)


def _real_folder(job: _Destination, parts: Parts, log: RemovalLog | None = None) -> str:
    """Make sure that every step of the path is a folder, and none a link."""
    path = job.root
    for part in job.names.of_folder(parts):
        path = local.any_length(f"{path.rstrip(os.sep)}{os.sep}{part}")
        try:
            if stat.S_ISDIR(os.lstat(path).st_mode):
                continue
            clear_way(path, log, force=job.how.force)
        except FileNotFoundError:
            pass
        with suppress(FileExistsError):
            os.mkdir(path, 0o700)
    return path


def _finish_folder(job: _Destination, entry: Entry, outcomes: Outcomes) -> None:
    with outcomes.guard(entry.path):
        path = _real_folder(job, entry.parts)
        _note_refusals(outcomes, local.set_attributes(path, entry.mode, entry.mtime_ns))
        if not job.in_bulk:
            sync_all([local.LocalPlace(path, path)])


def _make_link(job: _Destination, entry: Entry, outcomes: Outcomes) -> None:
    _real_folder(job, entry.folder)
    path = _path(job, entry)
    if not (os.path.islink(path) and os.readlink(path) == entry.target):
        if not outputs.may_write(path, job.how):
            return
        if not make_link(entry.target, path, outcomes.removals, force=job.how.force):
            note = f"{entry.path}: left out the link to {entry.target}, as none can be made here"
            outcomes.notes.append(printable(note))
            return
    _note_refusals(outcomes, local.set_attributes(path, None, entry.mtime_ns))


def _restore(job: _Destination, holding: Holding, outcomes: Outcomes, work: Work) -> None:
    entry = holding.files[0]
    if holding.packed:
        _restore_pack(job, holding, outcomes, work)
        return
    if job.needed and entry.size <= _SMALL_BYTES:
        # Even a look at each spare shard would cost as much as reading a small file.
        first = sorted(holding.site.named, key=lambda spot: (spot.place.cost, spot.name))
        site = replace(holding.site, spots=first[: job.needed], others=(), errors={})
        with (
            suppress(RestoreError, StorageError),
            closing(replace(holding, site=site).open()) as few,
        ):
            _count(holding, entry, _restore_file(job, few, entry, work, outcomes), outcomes)
            return
    with closing(holding.open()) as shard_set:
        scrap = (
            entry.removed and not shard_set.enough and State.KEPT in standing_of(shard_set).states
        )
        if scrap and not job.how.reading.salvage:
            # What a stale disk held of an old version was never a copy of it.
            outcomes.notes.append(
                f"{printable(entry.path)}: too few shards of one version are here"
            )
        else:
            _count(holding, entry, _restore_file(job, shard_set, entry, work, outcomes), outcomes)


def _restore_pack(job: _Destination, holding: Holding, outcomes: Outcomes, work: Work) -> None:
    reading, small, parts, prefix = job.how.reading, SmallFiles(), None, ""
    with closing(holding.open()) as pack:
        reader = SetReader(pack, checksums=reading.checksums, salvage=reading.salvage)
        window = _Window(reader, holding.files)
        for entry in holding.files:
            try:
                if entry.folder != parts:
                    parts, prefix = entry.folder, _real_folder(job, entry.folder) + os.sep
                name = job.names.of(entry)
                content = window.intact(entry) if job.in_bulk else None
                if content is not None and small.write(
                    prefix, name, [content], entry.mode, entry.mtime_ns
                ):
                    outcomes.count(Status.RESTORED)
                else:
                    _count(
                        holding, entry, _restore_file(job, reader, entry, work, outcomes), outcomes
                    )
            except (MojetteError, OSError) as error:
                parts = None
                replace(holding, files=[entry]).fail(outcomes, error)
    _note_refusals(outcomes, small.refused)


class _Window:
    """The stripe of a pack that is being written out, for files that need nothing else."""

    def __init__(self, reader: SetReader, files: Sequence[Entry]) -> None:
        self._reader, self._start, self._data = reader, 0, memoryview(b"")
        numbers = reader.stripes(files[0].offset, files[-1].offset + files[-1].size)
        if 2 * sum(entry.size for entry in files) > len(numbers) * reader.set.layout.stripe_bytes:
            reader.expect(numbers, reader.set.cheapest())

    def intact(self, entry: Entry) -> memoryview | None:
        start = entry.offset - self._start
        if not 0 <= start < len(self._data):
            numbers = self._reader.stripes(entry.offset, entry.offset + 1)
            self._stripe = stripe = self._reader.stripe(numbers[0]) if numbers else None
            if stripe is None or stripe.data is None or stripe.damage:
                self._data = memoryview(b"")
                return None
            self._start, self._data, start = stripe.start, stripe.data, entry.offset - stripe.start
        content = self._data[start : start + entry.size]
        may_have_holes = entry.size >= 2 * outputs.HOLE_BYTES and outputs.has_hole(content)
        return content if len(content) == entry.size and not may_have_holes else None


def _restore_file(
    job: _Destination, source: ShardSet | SetReader, entry: Entry, work: Work, outcomes: Outcomes
) -> Report:
    folder, name = _real_folder(job, entry.folder), job.names.of(entry)
    path, how = local.any_length(os.path.join(folder, name)), job.how
    reading = within(entry, replace(how.reading, threads=1 if entry.pack else work.threads))
    decode = partial(decode_to_sink, source, reading=reading)
    if os.path.lexists(path) and not how.force:
        return outputs.compare(path, decode).report()
    outputs.may_write(path, how)
    about = attributes(entry, source if isinstance(source, ShardSet) else source.set)
    place = local.LocalPlace(folder, folder)
    log = outcomes.removals if how.force else None
    tally, written, refused = outputs.write_output(place, name, decode, about, log)
    _note_refusals(outcomes, refused)
    if written == name:
        return tally.report()
    return replace(tally.report(), written=(os.path.join(folder, written),))


def _note_refusals(outcomes: Outcomes, attributes: Iterable[str]) -> None:
    """A disk that cannot set one file's mode can set none, so one note serves for all."""
    for note in map(not_set, attributes):
        if note not in outcomes.notes:
            outcomes.notes.append(note)


def _count(holding: Holding, entry: Entry, report: Report, outcomes: Outcomes) -> None:
    outcomes.count(Status.LOST if report.status == Status.LOST else Status.RESTORED)
    if report.damage or report.notes:
        outcomes.add(holding.report_on(entry, report), files=0)
