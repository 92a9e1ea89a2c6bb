"""Find out what one source holds: from a few tags if they agree, else from all of them."""

import errno
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from mojette_ecc.format.layout import Layout
from mojette_ecc.format.record import MAGIC, VERSION, VERSION_AT, Record, parse_place, parse_record
from mojette_ecc.kernel.interface import CHECKSUM, HEAD, SECTOR, TAG, Bytes, sector_checksum
from mojette_ecc.support.sources import Lock, Source, reason

MAX_RUNS = 1 << 20
_SEARCH_BYTES = 1 << 20
_GLANCE_BYTES = 64 << 10
_HIGHEST = 8

# These say nothing about the bytes: the fault lies with a network mount, or with this process.
_NOT_THE_MEDIUM = {
    getattr(errno, name)
    for name in ("ENOTCONN", "EHOSTDOWN", "EHOSTUNREACH", "ENETDOWN", "ENETUNREACH", "EMFILE")
} | {errno.ENFILE, errno.ENOMEM, errno.ESTALE}


class Claim(NamedTuple):
    """A tag's word on which shard of which set it belongs to."""

    set_id: bytes
    layout: Layout
    shard: int


def expect_probes(source: Source) -> None:
    """Have a distant source start on what a survey of it reads, and on the description."""
    if source.cost and source.size:
        last = (source.size - 1) // SECTOR
        tail = max(0, last - 1) * SECTOR
        source.expect(tail, source.size - tail)
        if last // 2 * SECTOR < tail:
            source.expect(last // 2 * SECTOR, TAG)


class Survey:
    """One source, and what has been learnt of it."""

    def __init__(self, source: Source, records: dict[bytes, Record | None]) -> None:
        self.source = source
        self.claim: Claim | None = None
        """What most of its tags claim."""
        self.claims: Counter[Claim] = Counter()
        self.in_place = False
        """Whether some sector lies where it would in a shard file. If none does, this may be an
        archive with a shard inside."""
        self.highest: dict[bytes, dict[bytes, tuple[Record, int]]] = {}
        """By set id and head, the few furthest records, each with the tags seen to bear it."""
        self.other_version: int | None = None
        self.unread_versions: set[int] = set()
        """The versions named by tags that could not be read. Damage makes them differ."""
        self.error = None if source.failure is None else reason(source.failure)
        self.gone = False
        """Whether it is no longer read."""
        self.unreached = source.failure is not None
        """Whether it failed in a way that leaves open what it holds."""
        self.runs: dict[tuple[bytes, int, int], dict[int, range]] | None = None
        """After a search: by set id, stripe and shard, the sectors seen at each block offset."""
        self._records = records
        self._lock = Lock()
        self._probe()

    def read(self, offset: int, size: int, scratch: memoryview | None = None) -> Bytes:
        """Read what can be read. A sector that fails comes back as zeros."""
        if self.gone or offset >= self.source.size:
            return b""
        try:
            return self.source.read(offset, size, scratch)
        except OSError as error:
            self.error = reason(error)
            self.unreached |= error.errno in _NOT_THE_MEDIUM or isinstance(
                error, ConnectionError | TimeoutError | PermissionError
            )
            self.gone = self.unreached or isinstance(error, FileNotFoundError)
        size = min(size, self.source.size - offset)
        first, last = offset // SECTOR, (offset + size - 1) // SECTOR
        if first == last:
            return bytes(size)
        half = (first + last + 1) // 2 * SECTOR - offset
        start = bytes(self.read(offset, half)).ljust(half, b"\0")
        return start + self.read(offset + half, size - half)

    def retry(self) -> None:
        """Ask again from now on, if it was out of reach."""
        if self.unreached and self.source.failure is None:
            self.gone = self.unreached = False
            self.error = self.runs = None

    def search(self) -> None:
        """Find every tag, wherever it has moved to. This reads the whole source, once."""
        with self._lock:
            if self.runs is not None:
                return
            runs: dict[tuple[bytes, int, int], dict[int, range]] = {}
            self.claims, count = Counter(), 0
            for records in self.highest.values():
                records.update({head: (record, 0) for head, (record, _) in records.items()})
            for offset, tag in self._tags():
                if (found := self._note(offset, tag)) and count < MAX_RUNS:
                    record, shard, sector = found
                    bases = runs.setdefault((record.set_id, record.number, shard), {})
                    base = offset - sector * SECTOR
                    count += base not in bases
                    bases[base] = range(bases[base].start if base in bases else sector, sector + 1)
            self.runs = runs

    def adopt(self, record: Record, shard: int) -> None:
        """Take this for a shard of one stripe, although none of its tags is valid."""
        self.claim = Claim(record.set_id, record.layout, shard)
        self.in_place, self.other_version = True, None
        self._count(record)

    def _probe(self) -> None:
        count = -(-self.source.size // SECTOR)
        if self.source.cost:
            # Each is a request, so the first sector is looked at only if these leave a doubt.
            sectors = {(count - 1) // 2, count - 1} if count else set()
        else:
            sectors = {0, count // 2, count - 1} if count else set()
        valid = sum(self._note_sector(sector) for sector in sectors)
        if valid < len(sectors):
            spread = {0, 1, 2, count - 2, count - 3, *(count * i // 8 for i in range(1, 8))}
            spread = {sector for sector in spread - sectors if 0 <= sector < count}
            if not self.gone:
                for sector in spread:
                    self.source.expect(sector * SECTOR, TAG)
            valid += sum(self._note_sector(sector) for sector in spread)
            sectors |= spread
        if len(self.claims) > 1 or (2 * valid <= len(sectors) and (valid or self._promising())):
            self.search()
        if self.claims:
            self.claim = max(self.claims, key=self.claims.__getitem__)

    def _promising(self) -> bool:
        return self.source.offered or MAGIC in bytes(self.read(0, _GLANCE_BYTES))

    def _note_sector(self, sector: int) -> bool:
        return self._note(sector * SECTOR, bytes(self.read(sector * SECTOR, TAG))) is not None

    def _note(self, offset: int, tag: bytes) -> tuple[Record, int, int] | None:
        fields = tag[VERSION_AT:HEAD]
        record = self._records.get(fields)
        if record is None:
            if len(self._records) > 1024:
                self._records.clear()
            record = self._records[fields] = parse_record(tag)
        place = record and parse_place(tag, record)
        if record is None or place is None:
            if tag.startswith(MAGIC) and len(tag) > VERSION_AT:
                self.unread_versions.add(tag[VERSION_AT])
                if tag[VERSION_AT] != VERSION:
                    self.other_version = tag[VERSION_AT]
            return None
        shard, sector = place
        self.claims[Claim(record.set_id, record.layout, shard)] += 1
        self.in_place |= offset == record.layout.offset(record.number, shard) + sector * SECTOR
        self._count(record)
        return record, shard, sector

    def _count(self, record: Record) -> None:
        records = self.highest.setdefault(record.set_id, {})
        records[record.head] = record, records.get(record.head, (record, 0))[1] + 1
        if len(records) > _HIGHEST:
            del records[min(records.values(), key=lambda r: (r[0].last, r[0].number))[0].head]

    def _tags(self) -> Iterator[tuple[int, bytes]]:
        resume = 0
        for start in range(0, self.source.size, _SEARCH_BYTES):
            chunk = bytes(self.read(start, _SEARCH_BYTES + SECTOR))
            while 0 <= (at := chunk.find(MAGIC, max(0, resume - start))) < _SEARCH_BYTES:
                sector = chunk[at : at + SECTOR]
                yield start + at, sector[:TAG]
                # The data may itself be a shard, so tags inside a sound sector are not ours.
                sound = sector_checksum(sector) == sector[CHECKSUM]
                resume = start + at + (len(sector) if sound else len(MAGIC))
