"""Small files joined end to end in one set. Each comes after a record that says what it is."""

import io
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from json.encoder import encode_basestring_ascii
from typing import Any

import xxhash

from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import RestoreError
from mojette_ecc.format.description import Description
from mojette_ecc.gate.rules import sync_all
from mojette_ecc.reports.sets import Report, SetInfo
from mojette_ecc.reports.status import Status
from mojette_ecc.repository.base import Entry, Holding, Role
from mojette_ecc.repository.commit import Input, write_set
from mojette_ecc.repository.listing import Site
from mojette_ecc.repository.tree.manifest import MAX_LINE_BYTES, Pack, parse_entry
from mojette_ecc.shards.decode import Reading, decode_to_sink
from mojette_ecc.shards.select import are_one_content
from mojette_ecc.shards.sets import ShardSet

SMALL_FILE_BYTES = 4 << 20
PACK_BYTES = 32 << 20
PACK_FILES = 16_384

NAME = "/mojette-pack"
_MAGIC = b"\x89MJP"
_OFFSET_BYTES = 4


@dataclass
class PackedFiles(Holding):
    """A pack, and some of the files in it. It turns a report on the set into one on each."""

    set_id: str
    whole_size: int
    brief: bool = False
    """Whether one file may stand for the others that only share a missing shard with it."""

    role = Role.PACK
    sets = 64
    """It fills a batch, so that few entries are in memory at a time."""

    def open(self) -> ShardSet:
        sets = self._with_unlisted(self.set_id, self.site.survey().sets)
        if found := next((each for each in sets if each.set_id.hex() == self.set_id), None):
            found.title = f"pack {self.site.stem}"
            if len(sets) > 1 and not self.kept:
                found.supersede([each for each in sets if are_one_content(each, found)])
            return found
        raise self.site.nothing_left(f"pack {self.site.stem}", "found no shard of it")

    def describe(self, entry: Entry, info: SetInfo) -> SetInfo:
        return replace(
            info,
            name=entry.path,
            kept=entry.removed,
            size=entry.size,
            mode=entry.mode,
            mtime_ns=entry.mtime_ns,
            digest=entry.digest or None,
            stored_bytes=(info.stored_bytes or 0) * entry.size // max(1, self.whole_size),
        )

    def reports_on(self, entries: Sequence[Entry], report: Report) -> Iterator[tuple[Report, int]]:
        if report.status == Status.LOST:
            yield from super().reports_on(entries, report)
            return
        own, alike = list[Entry](), list[Entry]()
        damaged = {each.stripe for each in report.damage}
        for entry in entries:
            hit = damaged and not damaged.isdisjoint(_stripes(entry, report.info))
            (own if hit or entry is self._first else alike).append(entry)
        yield from super().reports_on(own, report)
        sample = self.report_on(alike[0], report) if len(alike) > 1 else None
        if sample and sample.status == Status.INTACT:
            yield sample, len(alike)
        elif sample and self.brief:
            note = f"the same goes for {len(alike) - 1:,} more files in pack {self.site.stem}"
            yield replace(sample, notes=(*sample.notes, note)), len(alike)
        else:
            yield from super().reports_on(alike, report)

    def report_on(self, entry: Entry, report: Report) -> Report:
        """Only the file's own stripes count, and ranges start from its first byte."""
        start, end, info = entry.offset, entry.offset + entry.size, report.info
        stripes = _stripes(entry, info)

        def inside(ranges: tuple[tuple[int, int | None], ...]) -> tuple[tuple[int, int], ...]:
            cut = (
                (max(low, start), min(end if high is None else high, end)) for low, high in ranges
            )
            return tuple((low - start, high - start) for low, high in cut if low < high)

        lost, unsure = inside(report.lost_ranges), inside(report.checksum_only_ranges)
        damage = tuple(each for each in report.damage if each.stripe in stripes)
        status, notes = report.status, report.notes
        if status == Status.LOST and not lost and not unsure:
            # Its own stripes can be read, so repair can move it to a new pack.
            status, notes = Status.REPAIRABLE if damage or info.missing else Status.INTACT, ()
        elif report.damage and not (damage or info.missing or lost or unsure):
            # Damage that touches no file is still somebody's to report.
            speaks_for_pack = entry is self._first and not self._hit(report)
            if not speaks_for_pack:
                status = Status.INTACT
        if status == Status.INTACT and entry is not self._first:
            notes = ()
        return replace(
            report,
            info=self.describe(entry, info),
            status=status,
            damage=damage,
            mended={n: how for n, how in report.mended.items() if n in stripes},
            lost_ranges=lost,
            checksum_only_ranges=unsure,
            notes=notes,
        )

    @cached_property
    def _first(self) -> Entry:
        return next((entry for entry in self.files if not entry.removed), self.files[0])

    def _hit(self, report: Report) -> bool:
        damaged = {each.stripe for each in report.damage}
        live = (entry for entry in self.files if not entry.removed)
        return any(not damaged.isdisjoint(_stripes(entry, report.info)) for entry in live)


@dataclass(frozen=True)
class Packing:
    """How one run writes its packs."""

    folder: Site
    code: Code
    stripe_size: int | None
    generation: int
    time_ns: int


class PackBuilder(io.RawIOBase):
    """Gathers files, and is then the stream that their pack is encoded from."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []
        self._starts: list[int] = []
        self._records = xxhash.xxh3_64()
        self.files = self.size = self._position = 0

    def add(self, entry: Entry, content: bytes) -> int:
        """Returns the offset of the content."""
        record = _record(entry, self.size)
        self._records.update(record)
        offset = self.size + len(record)
        self._parts += record, content
        self._starts += self.size, offset
        self.files, self.size = self.files + 1, offset + len(content)
        return offset

    def store(self, how: Packing, threads: int | None) -> tuple[str, Pack]:
        """The name follows from the records, so a task that runs twice writes one pack."""
        self._records.update(b"%d" % how.time_ns)
        stem = f"{how.generation}-{self._records.hexdigest()}"
        description = Description(NAME, self.size, None, how.time_ns)
        given = Input(self, description, how.code, stripe_size=how.stripe_size)
        info, _ = write_set(given, replace(how.folder, stem=stem, spots=()), threads)
        sync_all(how.folder.places)
        return stem, Pack(info.set_id, self.size, info.stored_bytes or 0)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        into, turn = memoryview(buffer), bisect_right(self._starts, self._position) - 1
        skip, filled = self._position - self._starts[turn], 0
        for part in islice(self._parts, turn, None):
            end = filled + len(part) - skip
            if skip or end > len(into):
                end = min(end, len(into))
                into[filled:end], skip = memoryview(part)[skip : skip + end - filled], 0
            else:
                into[filled:end] = part
            if (filled := end) == len(into):
                break
        self._position += filled
        return filled


def footprint(entry: Entry) -> int:
    return len(_record(entry, 0)) + entry.size


def contents(shard_set: ShardSet, stem: str) -> Iterator[Entry]:
    """The files that a pack says it holds. A record in a lost stripe costs no later one."""
    if not shard_set.plausible and shard_set.reach > 2 * PACK_BYTES:
        return
    sink = io.BytesIO()
    with closing(shard_set):
        decode_to_sink(shard_set, sink, Reading(salvage=True))
    data, at = sink.getvalue(), 0
    while (at := data.find(_MAGIC, at)) >= 0:
        start = at + len(_MAGIC) + _OFFSET_BYTES
        end = data.find(b"\n", start, start + MAX_LINE_BYTES)
        # The offset tells a record from one inside a file that is itself a pack.
        ours = int.from_bytes(data[at + len(_MAGIC) : start], "little") == at
        at += 1
        with suppress(RestoreError):
            if ours and end > 0 and (entry := parse_entry(data[start:end])).kind == "file":
                yield entry._replace(pack=stem, offset=end + 1)
                at = end + 1 + entry.size


def _stripes(entry: Entry, info: SetInfo) -> range:
    width, last = max(1, info.stripe_bytes), info.stripes - 1
    end = min((entry.offset + entry.size - 1) // width, last)
    return range(min(entry.offset // width, last), end + 1)


def _record(entry: Entry, at: int) -> bytes:
    """Written out by hand, as this runs for every file. Its line is a line of a manifest."""
    line = (
        f'{{"path":{encode_basestring_ascii(entry.path)},"kind":"file","mode":{entry.mode or 0},'
        f'"mtime_ns":{entry.mtime_ns or 0},"size":{entry.size},"digest":"{entry.digest}"'
    ) + (',"removed":true}\n' if entry.removed else "}\n")
    return _MAGIC + at.to_bytes(_OFFSET_BYTES, "little") + line.encode()
