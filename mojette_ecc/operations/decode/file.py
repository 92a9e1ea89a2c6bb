"""Decode one file into a file or a stream."""

import os
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

from mojette_ecc.backends import local
from mojette_ecc.backends.base import explained
from mojette_ecc.backends.urls import Address, Addresses
from mojette_ecc.errors import RestoreError, UsageError
from mojette_ecc.gate.drafts import sweep
from mojette_ecc.gate.outputs import open_device
from mojette_ecc.gate.rules import sync_all
from mojette_ecc.gate.sets import spots_of
from mojette_ecc.operations.decode.outputs import is_device, may_write, name_in, write_output
from mojette_ecc.operations.losses import doubting_losses, kept_hints
from mojette_ecc.operations.options import Restoring
from mojette_ecc.reports.removals import RemovalLog
from mojette_ecc.reports.sets import Progress, Report
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Holding
from mojette_ecc.repository.listing import list_folder
from mojette_ecc.repository.loose import LooseSets
from mojette_ecc.repository.repository import look_at, repository_in
from mojette_ecc.shards.decode import Reading, decode_to_sink
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.shards.tally import refusal
from mojette_ecc.support.paths_given import a_name, a_path_or_stream, checks_arguments
from mojette_ecc.support.portable import not_set, restored_as, substitute
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Writable, binary


@checks_arguments(output=a_path_or_stream, which=a_name)
def decode_file(
    places: Addresses,
    output: Address | Writable | None = None,
    *,
    which: str | None = None,
    start: int = 0,
    end: int | None = None,
    salvage: bool = False,
    ignore_checksums: bool = False,
    force: bool = False,
    skip_existing: bool = False,
    kept: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Report:
    """Restore one set from shard files and places, into a file or a binary stream.

    With no output, or a folder, the file gets its recorded name. `which` picks one of several sets
    by name or id, or a file of a tree by its path. `kept` picks among the versions that are no
    longer current.
    """
    reading = Reading(start, end, salvage, not ignore_checksums, threads, progress)
    with look_at(places) as given:
        return restore(given, output, which, Restoring(reading, force, skip_existing, kept))


def restore(
    given: LooseSets, output: Address | Writable | None, which: str | None, how: Restoring
) -> Report:
    remarks = Outcomes()
    with (
        doubting_losses(given, Outcomes(), which),
        repository_in(given, remarks if how.reading.salvage else None) as repository,
    ):
        holding = repository.find(which, kept=how.kept)
        entry = holding.files[0]
        try:
            with closing(holding.open()) as shard_set:
                shard_set.notes += (failure.message for failure in remarks.failures)
                shard_set.notes += (note for note in given.notes if note not in shard_set.notes)
                return holding.report_on(entry, _restore(holding, shard_set, output, how))
        except RestoreError as error:
            if not how.kept and (hint := kept_hints(repository, [entry.path]).get(entry.path)):
                error.args = (f"{error}\n{hint}",)
            raise


def _restore(
    holding: Holding, shard_set: ShardSet, output: Address | Writable | None, how: Restoring
) -> Report:
    entry, whole = holding.files[0], (how.reading.start, how.reading.end) == (0, None)
    decode = partial(decode_to_sink, shard_set, reading=within(entry, how.reading))
    if output is not None and not isinstance(output, str | bytes | os.PathLike):
        return decode(binary(output)).report()
    path = _output_path(entry, shard_set, output, whole)
    if is_device(path, how):
        with explained("write", path), open_device(path) as device:
            return replace(decode(device).report(), written=(path,))
    if not may_write(path, how):
        return Report(
            shard_set.info(), Status.INTACT, notes=(f"skipped: {printable(path)} exists",)
        )
    for spot in spots_of(shard_set):
        with suppress(OSError):
            if not spot.place.remote and os.path.samefile(
                path, os.path.join(spot.place.key, spot.name)
            ):
                raise UsageError(f"{printable(path)} is one of the shards being read")
    folder, name = os.path.split(path)
    place = local.LocalPlace(folder or ".")
    with explained("write to", place.label):
        place.make(parents=True)
    sweep(list_folder([place]).spots(name), None)
    about = attributes(entry, shard_set)
    if not whole:
        about = about._replace(mtime_ns=None)
    written = write_output(place, name, decode, about, RemovalLog() if how.force else None)
    sync_all([place])
    report = written.tally.report()
    notes = [*report.notes, *map(not_set, written.refused)]
    if name == substitute(entry.name):
        notes.append(printable(restored_as(entry.path, name)))
    return replace(report, written=(os.path.join(folder, written.name),), notes=tuple(notes))


def within(entry: Entry, reading: Reading) -> Reading:
    """A range of a file, as a range of the set that holds it."""
    if not entry.pack:
        return reading
    start, end = reading.start, entry.size if reading.end is None else reading.end
    if start < 0 or (end < start and reading.end is not None):
        raise UsageError(f"{start}:{end} is not a range of bytes")
    if start > entry.size:
        raise UsageError(f"the range starts at byte {start}, past the end ({entry.size} bytes)")
    return replace(reading, start=entry.offset + start, end=entry.offset + min(end, entry.size))


def attributes(entry: Entry, shard_set: ShardSet) -> Entry:
    """The entry's mode and time, unless another version had to stand in for it."""
    if entry.pack or shard_set.set_id.hex() == entry.set_id:
        return entry
    return entry._replace(mode=shard_set.description.mode, mtime_ns=shard_set.description.mtime_ns)


def _output_path(
    entry: Entry, shard_set: ShardSet, output: Address | bytes | None, whole: bool
) -> str:
    path = "" if output is None else os.fsdecode(output)
    if path and not os.path.isdir(path) and os.path.basename(path):
        return path
    if not whole:
        raise UsageError("a range is not the whole file, so name its output (-o)")
    name = names.safe_name(entry.name)
    if name is None:
        if not shard_set.enough:
            raise refusal(shard_set)
        raise UsageError("these shards record no usable name, so name the output (-o)")
    return os.path.join(path, name_in(path or os.curdir, name))
