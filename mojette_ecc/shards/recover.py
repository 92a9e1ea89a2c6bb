"""Piece each shard's block together from its best sectors, and hand them to the recovery ladder."""

import struct
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, combinations, islice, product
from operator import ne
from typing import NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from mojette_ecc import kernel
from mojette_ecc.codec.grids import Cells, Flags
from mojette_ecc.codec.ladder import Received, recover, salvage
from mojette_ecc.format.record import Record
from mojette_ecc.kernel.interface import (
    CHECKSUM,
    PAYLOAD,
    SECTOR,
    TAG,
    Bytes,
    sector_checksum,
    sector_tag,
)
from mojette_ecc.kernel.reference import cells_in_sectors
from mojette_ecc.shards.tiny import FLIPPED_BYTES

_ABSENT, _FOREIGN, _SUSPECT, _GOOD = range(4)

FLIPS_IN_CHECKSUM = 2
"""A checksum has flipped bits too. A wrong sector comes this near to its own once in 8 million,
and the digest then refuses the stripe. Salvage has no digest, and takes only exact matches."""
# Trials come by the hundred thousand, so they must come nearer.
_FLIPS_IN_A_TRIAL = 1
_MOST_SUBSETS = 1 << 12
# A sector in which the search has changed more words was overwritten, and no guess will mend it.
_MOST_CHANGES = 200

_WORD = struct.Struct("<I")
_Change = tuple[int, int]
"""Where a word lies in its sector, and the bits to flip in it."""


class Mended(NamedTuple):
    method: str
    line_sums: int
    wrong_sectors: dict[int, int]


def gather(
    record: Record, pieces: Sequence[tuple[int, int, Bytes]], checksums: bool
) -> "dict[int, _Block]":
    """A piece is a shard, a sector number, and bytes from there on."""
    shards = sorted({shard for shard, _, _ in pieces})
    blocks = {shard: _Block(record, shard, checksums) for shard in shards}
    for shard, first, piece in pieces:
        blocks[shard].offer(first, piece)
    return {shard: block for shard, block in blocks.items() if block.grades.any()}


def worth(blocks: "dict[int, _Block]") -> int:
    """This is greater for blocks that were gathered with a further or a better sector."""
    return sum(block.gathered for block in blocks.values())


def save(record: Record, blocks: "dict[int, _Block]", out: memoryview) -> list[tuple[int, int]]:
    """Fill the runs of `out` that the sound sectors determine, and say where they start and end."""
    geometry = record.stripe.geometry
    received = {shard: block.received() for shard, block in blocks.items()}
    cells, fixed = salvage(geometry, record.mask, received)
    out[:] = cells.data.cast("B")[: len(out)]
    edges = np.flatnonzero(np.diff(fixed, prepend=False, append=False)) * geometry.cell
    runs = edges.reshape(-1, 2).tolist()
    return [(start, min(end, len(out))) for start, end in runs if start < len(out)]


def mend(
    record: Record, blocks: "dict[int, _Block]", out: memoryview, checksums: bool
) -> Mended | None:
    """Restore a stripe into `out`. Sectors that are corrected on the way stay so in `blocks`."""
    if len(blocks) < record.layout.code.needed:
        return None

    def accept(candidate: memoryview) -> bool:
        right = xxhash.xxh3_128_digest(candidate[: len(out)]) == record.digest
        if right:
            out[:] = candidate[: len(out)]
        return right

    recovered = recover(
        record.stripe.geometry,
        record.mask,
        {shard: block.received() for shard, block in blocks.items()},
        accept,
        blocks if checksums else None,
    )
    if recovered is None:
        return None
    return Mended(
        recovered.method,
        sum(int(lanes.sum()) for lanes in recovered.wrong.values()),
        {s: len(set(blocks[s].sector_of[lanes > 0])) for s, lanes in recovered.wrong.items()},
    )


class _Block:
    """One shard's block, holding the best version of each sector offered so far."""

    def __init__(self, record: Record, shard: int, checksums: bool) -> None:
        self._record, self._shard, self._checksums = record, shard, checksums
        stripe = record.stripe
        self._track = stripe.geometry.tracks[shard]
        self._bytes = memoryview(bytearray(stripe.block_sizes[shard]))
        self.grades = np.zeros(stripe.sectors(shard), np.uint8)
        self.gathered = 0
        """The sum of the grades, before any sector was corrected."""
        self._by_trial = np.zeros(len(self.grades), bool)
        """Sectors that passed at one of many trials. That is too weak a proof for salvage."""
        self._trials_made: Counter[bytes] = Counter()
        """By the checksum of what was tried, so that the same again goes on where it left off."""
        lines = stripe.geometry.lines(shard)
        slots = (np.arange(lines) + self._track.rotation) % lines
        self.sector_of, self._within = divmod(
            stripe.lead_size + slots * stripe.geometry.cell, PAYLOAD
        )

    def offer(self, first: int, piece: Bytes) -> None:
        """Take each sector of the piece that is better than the one held."""
        view = memoryview(piece)
        if (
            self._checksums
            and first == 0
            and len(view) == len(self._bytes)
            and not self.grades.any()
        ):
            # The usual case, in bulk: only the sectors that fail need a closer look.
            self._bytes[:] = view
            passed = kernel.active().check(view, self._record.head, self._shard)
            self.grades[np.frombuffer(passed, bool)] = _GOOD
        offered = self.grades[first : first + -(-len(view) // SECTOR)]
        for number in (first + np.flatnonzero(offered != _GOOD)).tolist():
            slot = self._sector(number)
            sector = view[(number - first) * SECTOR :][: len(slot)]
            if (grade := self._grade(number, sector, len(slot))) > self.grades[number]:
                self.grades[number] = grade
                slot[: len(sector)] = sector
        self.gathered = int(self.grades.sum())

    def received(self) -> Received:
        stripe = self._record.stripe
        cells = cells_in_sectors(
            self._bytes, stripe.geometry.shape(), self._track, stripe.lead_size
        )
        grades = self.grades[self.sector_of]
        if self._checksums:
            return Received(cells, dead=grades <= _FOREIGN, suspect=grades == _SUSPECT)
        return Received(cells, dead=grades == _ABSENT, suspect=grades != _ABSENT)

    def passing(self, cells: Cells) -> Flags:
        """The lines whose sectors pass their checksums once they hold these cells."""
        lines, places = self._places(cells.shape[1])
        self._words()[places] = cells[lines]
        passed: Flags = self.grades == _GOOD
        for number in np.flatnonzero(self.grades == _SUSPECT).tolist():
            sector = self._sector(number)
            sector[CHECKSUM.stop : TAG] = self._tag(number)
            apart = _bits_apart(sector)
            passed[number] = apart <= FLIPS_IN_CHECKSUM
            if not apart and not self._by_trial[number]:
                self.grades[number] = _GOOD
        return passed[self.sector_of]

    def guess(self, cells: Cells, read: Cells, trials: int) -> tuple[Flags, int]:
        """Try what is nearly `cells` in each failing sector, and keep there whatever passes."""
        (lines, places), words = self._places(cells.shape[1]), self._words()
        words[places] = cells[lines]
        differences, sectors = cells[lines] ^ read[lines], self.sector_of[lines]
        made = 0
        for number in np.unique(sectors).tolist():
            sector, within = self._sector(number), sectors == number
            changed = np.nonzero(differences[within])
            if len(changed[0]) > _MOST_CHANGES or _bits_apart(sector) <= FLIPS_IN_CHECKSUM:
                continue
            offsets = 4 * places[within][changed] - number * SECTOR
            changes = list(
                zip(offsets.tolist(), differences[within][changed].tolist(), strict=True)
            )
            content = sector_checksum(sector)
            first = self._trials_made[content]
            end = first + trials * int(within.sum())
            passed, count = _try(sector, islice(_guesses(changes, len(sector)), first, end))
            self._trials_made[content] += count
            self._by_trial[number] |= passed
            made += count
        cells[lines] = words[places]
        return self._by_trial[self.sector_of], made

    def _places(self, lanes: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The lines of the suspect sectors, and where each of their words lies in the block."""
        lines = np.flatnonzero(self.grades[self.sector_of] == _SUSPECT)
        starts = (self.sector_of[lines] * SECTOR + TAG + self._within[lines]) // 4
        return lines, starts[:, None] + np.arange(lanes)

    def _words(self) -> Cells:
        return np.frombuffer(self._bytes, "<u4", len(self._bytes) // 4)

    def _grade(self, number: int, sector: memoryview, size: int) -> int:
        tag, expected = bytes(sector[CHECKSUM.stop : TAG]), self._tag(number)
        if len(sector) < TAG or not any(tag):
            return _ABSENT
        whole = len(sector) == size
        sound = self._checksums and sector_checksum(sector) == sector[CHECKSUM]
        if tag == expected:
            return _GOOD if whole and (sound or not self._checksums) else _SUSPECT
        close = not sound and sum(map(ne, tag, expected)) <= FLIPPED_BYTES
        return _SUSPECT if close else _FOREIGN

    def _tag(self, number: int) -> bytes:
        return sector_tag(self._record.head, self._shard, number)[CHECKSUM.stop :]

    def _sector(self, number: int) -> memoryview:
        return self._bytes[number * SECTOR : (number + 1) * SECTOR]


def _bits_apart(sector: Bytes) -> int:
    """In how many bits the checksum that a sector bears differs from the one that it should."""
    return (int.from_bytes(sector_checksum(sector)) ^ int.from_bytes(sector[CHECKSUM])).bit_count()


def _guesses(changes: list[_Change], size: int) -> Iterator[Sequence[_Change]]:
    """The search made a few changes too many in this sector, or else it missed one flipped bit."""
    subsets = chain.from_iterable(combinations(changes, n + 1) for n in range(len(changes)))
    yield from islice(subsets, _MOST_SUBSETS)
    for offset, bit in product(range(TAG, size - 3, 4), range(32)):
        yield [(offset, 1 << bit)]


def _try(sector: memoryview, guesses: Iterable[Sequence[_Change]]) -> tuple[bool, int]:
    """Keep the first guess that passes. Say whether one did, and how many were tried."""
    made = 0
    for made, guess in enumerate(guesses, 1):
        trial = bytearray(sector)
        for offset, bits in guess:
            _WORD.pack_into(trial, offset, _WORD.unpack_from(trial, offset)[0] ^ bits)
        if _bits_apart(trial) <= _FLIPS_IN_A_TRIAL:
            sector[:] = trial
            return True, made
    return False, made
