"""Recover the bad sectors of one band: the cheapest method first, and each checksum decides."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from mojette_ecc import kernel
from mojette_ecc.codec.grids import Cells, blank
from mojette_ecc.kernel.interface import SECTOR, P
from mojette_ecc.sidecar.format.layout import PIECE, Stretch, sectors_in
from mojette_ecc.sidecar.reading import Meter, Reader, sign
from mojette_ecc.sidecar.recovery import erasures
from mojette_ecc.sidecar.recovery.checking import BAD, RECOVERED, UNCONFIRMED, Subject
from mojette_ecc.sidecar.recovery.fixes import Fixes
from mojette_ecc.sidecar.recovery.line_sums import correct_line_sums
from mojette_ecc.sidecar.store.parity import Parity

_ROUNDS = 10
_MOST_PENDING = 8192
_MOST_AMBIGUOUS = 10
_WRAPPED = 2**32 - P


def recover_band(
    parity: Parity, band: int, subjects: Sequence[Subject], fixes: Fixes, meter: Meter
) -> None:
    """Add to `fixes` what can be recovered of its files, and mark those sectors."""
    pieces = list(parity.group.pieces(band))
    if any(piece.file in fixes.files and _bad_in(subjects[piece.file], piece) for piece in pieces):
        with Reader() as reader:
            _Band(parity, band, subjects, fixes, reader).recover(pieces, meter)


def _bad_in(subject: Subject, piece: Stretch) -> list[int]:
    first = piece.start // SECTOR
    flags = (subject.bad or b"")[first : first + sectors_in(piece.size)]
    return [sector for sector, flag in enumerate(flags) if flag] if BAD in flags else []


class _Band:
    """`left` is always the stored sums less those of the present guess at the data."""

    def __init__(
        self, parity: Parity, band: int, subjects: Sequence[Subject], fixes: Fixes, reader: Reader
    ) -> None:
        self._subjects, self._fixes, self._reader = subjects, fixes, reader
        self._sheet, self._kernel = parity.group.layout.sheet, kernel.active()
        self._table = parity.table(reader, band)
        self._left = blank(self._sheet.starts[-1], self._sheet.cell // 4)
        self._lines = self._left.data.cast("B")
        self._sound = np.ones(len(self._left), bool)
        self._bad: dict[Stretch, None] = {}
        self._pending: dict[Stretch, bytearray] = {}
        """Bad sectors in which votes have changed something."""
        self._read_sums(parity, band)

    def recover(self, pieces: list[Stretch], meter: Meter) -> None:
        self._take_out(pieces, meter)
        self._peel(patient=False)
        for quorum in (3, 2):
            for round_number in range(_ROUNDS):
                before = len(self._bad)
                if self._done() or not self._vote(quorum):
                    break
                if len(self._bad) < before:
                    self._peel(patient=False)
                elif round_number:
                    break
        if not self._done():
            self._peel(patient=True)

    def _done(self) -> bool:
        return not any(sector.file in self._fixes.files for sector in self._bad)

    def _read_sums(self, parity: Parity, band: int) -> None:
        failed = parity.sums(self._reader, band, self._table, self._lines)
        if not failed:
            return
        each = SECTOR // self._sheet.cell
        for sector in failed:
            lines = self._left[sector * each : (sector + 1) * each]
            lines[lines >= P] -= np.uint32(P)
            self._sound[sector * each : (sector + 1) * each] = False
        if corrected := correct_line_sums(self._sheet, self._left, ~self._sound):
            self._fixes.corrected_line_sums += corrected
            for sector in failed:
                check = sign(self._lines[sector * SECTOR :][:SECTOR])[0]
                if not self._table.failing(parity.group.layout.slots + sector, check):
                    self._sound[sector * each : (sector + 1) * each] = True

    def _take_out(self, pieces: list[Stretch], meter: Meter) -> None:
        buffer = memoryview(bytearray(PIECE))
        meter.expect(sum(piece.size for piece in pieces))
        for piece in pieces:
            subject, data = self._subjects[piece.file], buffer[: piece.size]
            dead = subject.read(self._reader, piece.start, data)
            self._kernel.spread(self._lines, self._sheet, data, piece.point, True)
            for sector in sorted({*dead, *_bad_in(subject, piece)}):
                at, point = sector * SECTOR, piece.point + sector * SECTOR // self._sheet.cell
                slot = None if piece.slot is None else piece.slot + sector
                size = min(SECTOR, piece.size - at)
                self._bad[Stretch(piece.file, piece.start + at, size, point, slot)] = None
            meter.add(piece.size)

    def _peel(self, *, patient: bool) -> None:
        """Places known. At the last try, take also what no checksum confirms."""
        cell = self._sheet.cell
        counts = [-(-sector.size // cell) for sector in self._bad]
        if not counts or sum(counts) > (2 if patient else 1) * int(self._sound.sum()):
            return
        firsts = np.cumsum([0, *counts])
        points = np.repeat([sector.point for sector in self._bad] - firsts[:-1], counts)
        plan = erasures.plan(self._sheet, points + np.arange(firsts[-1]), self._sound)
        reached = np.zeros(firsts[-1], bool)
        reached[[*plan.guessed, *(index for index, _ in plan.steps)]] = True
        if not reached.any():
            return
        errors = erasures.solve(self._sheet, plan, self._left)
        erasures.put_back(self._sheet, plan, self._left, errors)
        method = "solve" if plan.guessed else "peel"
        for sector, first, end in zip(list(self._bad), firsts, firsts[1:], strict=False):
            if reached[first:end].all():
                self._try(sector, errors[first:end], method, patient)

    def _try(self, sector: Stretch, errors: Cells, method: str, patient: bool) -> None:
        found, mask = self._found(sector), np.uint32(self._sheet.mask)
        guess = self._pending.get(sector, found)
        symbols = (np.frombuffer(guess, "<u4") ^ mask).astype(np.uint64) + errors.ravel()
        candidate = bytearray(((symbols % np.uint64(P)).astype("<u4") ^ mask).data)
        if self._confirm(sector, candidate):
            self._swap(sector, guess, candidate)
            self._accept(sector, found, candidate, method, RECOVERED)
        elif patient:
            self._accept(sector, found, candidate, method, UNCONFIRMED)

    def _vote(self, quorum: int) -> int:
        """Few wrong words in many sectors: give each word what most of its lines show."""
        total = 0
        for sector in list(self._bad):
            found = None if sector in self._pending else self._found(sector)
            guess = self._pending[sector] if found is None else found.copy()
            changed = self._kernel.vote(self._lines, self._sheet, guess, sector.point, quorum)
            total += changed
            if (changed or found is not None) and self._confirm(sector, guess):
                self._accept(sector, found or self._found(sector), guess, "vote", RECOVERED)
            elif changed and found is not None:
                if len(self._pending) < _MOST_PENDING:
                    self._pending[sector] = guess
                else:
                    self._swap(sector, guess, found)
        return total

    def _confirm(self, sector: Stretch, data: bytearray) -> bool:
        """Whether the sector is right. The symbols 0 to 4 each stand for two words: try both."""
        if self._passes(sector, data):
            return True
        words, mask = np.frombuffer(data, "<u4"), np.uint32(self._sheet.mask)
        # Both words of a symbol lie within 5 of zero, modulo 2^32.
        places = np.flatnonzero((words ^ mask) + np.uint32(_WRAPPED) < 2 * _WRAPPED)
        if not len(places):
            return False
        before, symbols = words[places], (words[places] ^ mask) % np.uint32(P)
        kinds = np.arange(len(places)) if len(places) <= _MOST_AMBIGUOUS else symbols
        choices = sorted(set(kinds.tolist()))
        for count in range(len(choices) + 1):
            for high in combinations(choices, count):
                words[places] = (symbols + np.isin(kinds, high) * np.uint32(P)) ^ mask
                if self._passes(sector, data):
                    return True
        words[places] = before
        return False

    def _passes(self, sector: Stretch, data: bytearray) -> bool:
        entry = self._subjects[sector.file].entry
        return not self._table.failing_in(entry, sector, *sign(data, sector.start // SECTOR))

    def _found(self, sector: Stretch) -> bytearray:
        data = bytearray(sector.size + -sector.size % self._sheet.cell)
        self._subjects[sector.file].read(
            self._reader, sector.start, memoryview(data)[: sector.size]
        )
        return data

    def _swap(self, sector: Stretch, old: bytearray, new: bytearray) -> None:
        self._kernel.spread(self._lines, self._sheet, old, sector.point, False)
        self._kernel.spread(self._lines, self._sheet, new, sector.point, True)

    def _accept(
        self, sector: Stretch, found: bytearray, right: bytearray, method: str, mark: int
    ) -> None:
        del self._bad[sector]
        self._pending.pop(sector, None)
        flags, number = self._subjects[sector.file].bad, sector.start // SECTOR
        if sector.file in self._fixes.files and flags is not None and flags[number] == BAD:
            flags[number] = mark
            self._fixes.add(sector.file, number, found, right, method)
