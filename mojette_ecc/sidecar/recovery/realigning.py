"""Find the sectors of a file again after bytes were put in or taken out."""

import numpy as np

from mojette_ecc import kernel
from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.sidecar.format.layout import PIECE, sectors_in
from mojette_ecc.sidecar.reading import Reader, runs, sign
from mojette_ecc.sidecar.recovery.checking import Subject
from mojette_ecc.sidecar.store.parity import Parity

# A probe costs as much as reading 16 MiB, so short runs are repaired and not searched.
_PROBES = 128
_SHORT_RUN = 24


def realign(parity: Parity, file: int, subject: Subject, *, eager: bool) -> bool:
    """Set the subject's shifts, and say whether it has any.

    In repetitive data a sector is found in many places though nothing has moved. Unless `eager`,
    only long runs are searched, and only sectors that have no intact twin count as evidence.
    """
    if subject.bad is None or subject.path is None or len(subject.bad) < 2:
        return False
    step = max(1, len(subject.bad) // _PROBES)
    shortest = step if eager else max(_SHORT_RUN, step)
    gaps = [(start, end) for start, end in runs(subject.bad) if end - start >= shortest]
    gaps.sort(key=lambda gap: gap[0] - gap[1])
    if not gaps:
        return False
    with Reader() as reader:
        search = _ShiftFinder(reader, subject, subject.bad, parity.checks_of(reader, file), eager)
        # What follows the last change has moved by as much as the size has changed.
        search.follow(len(subject.bad) - 1, subject.size - subject.entry.size)
        for start, end in gaps:
            last = end == len(subject.bad)
            search.scan(start * SECTOR, subject.size if last else end * SECTOR, step)
    subject.shifts = search.shifts()
    return bool(subject.shifts)


class _ShiftFinder:
    """Finds how far each lost sector of one file has moved, by its checksum."""

    def __init__(
        self, reader: Reader, subject: Subject, bad: bytearray, checks: bytearray, eager: bool
    ) -> None:
        self._reader, self._path, self._size = reader, subject.path, subject.entry.size
        self._checks = np.frombuffer(checks, "<u4")
        self._lost = np.frombuffer(bad, np.uint8).astype(bool)
        self._shift = np.zeros(len(bad), np.int64)
        twins = self._checks[:0] if eager else self._checks[~self._lost]
        self._telling = self._lost & ~np.isin(self._checks, twins)
        self._sorted = np.sort(self._checks[self._telling])
        self._claimed: list[tuple[int, int]] = []
        self._misses_left = min(_PROBES + 16, 4 + len(bad) // 64)

    def scan(self, position: int, end: int, longest_step: int) -> None:
        """Look for lost sectors in this range of the file as it is now."""
        step = 1
        while position < end and self._misses_left and (self._lost & self._telling).any():
            claimed = [high for low, high in self._claimed if low <= position < high]
            if claimed:
                position, step = max(claimed), 1
            elif not self._probe(position):
                position += step * SECTOR
                step = min(4 * step, max(longest_step, _SHORT_RUN))

    def follow(self, sector: int, shift: int) -> bool:
        """Take the lost sectors on both sides of this one that lie at this shift."""
        if not shift:
            return False
        count, found = PIECE // SECTOR, []
        for firsts in (
            range(sector, len(self._lost), count),
            range(sector - count, -count, -count),
        ):
            for first in firsts:
                low, high = max(0, first), min(first + count, len(self._lost))
                size = min(high * SECTOR, self._size) - low * SECTOR
                checks = sign(self._reader.take(self._path, low * SECTOR + shift, size))[0]
                right = np.frombuffer(checks, "<u4") == self._checks[low:high]
                found.append(low + np.flatnonzero(right & self._lost[low:high]))
                if not right.any():
                    break
        sectors = np.concatenate(found)
        # Among millions of tries a single checksum can match by chance.
        if self._telling[sectors].sum() < (2 if len(self._lost) > 16 else 1):
            return False
        self._lost[sectors], self._shift[sectors] = False, shift
        self._claimed.append((sectors.min() * SECTOR + shift, (sectors.max() + 1) * SECTOR + shift))
        return True

    def shifts(self) -> list[tuple[int, int]]:
        """A sector that was not found goes with the one before, as it may be nearly right there."""
        found = np.flatnonzero(~self._lost)
        changes = found[np.flatnonzero(np.diff(self._shift[found], prepend=0))]
        return [(int(sector), int(self._shift[sector])) for sector in changes]

    def _probe(self, position: int) -> bool:
        """Try each of the SECTOR ways to cut the bytes here into sectors."""
        window = self._reader.take(self._path, position, 2 * SECTOR)
        if window.count(window[0]) == len(window):
            return False
        self._misses_left -= 1
        view, hasher = memoryview(window), kernel.active().sign
        tried = b"".join([hasher(view[at : at + SECTOR], 0)[0] for at in range(SECTOR)])
        checks = np.frombuffer(tried, "<u4")
        nearest = np.searchsorted(self._sorted, checks) % len(self._sorted)
        for at in np.flatnonzero(self._sorted[nearest] == checks)[:16].tolist():
            sectors = np.flatnonzero(self._lost & (self._checks == checks[at]))
            if len(sectors):
                sector = int(sectors[np.abs(sectors - sectors_in(position)).argmin()])
                if self.follow(sector, position + at - sector * SECTOR):
                    self._claimed.append((position, position + at + 1))
                    self._misses_left += 1
                    return True
        return False
