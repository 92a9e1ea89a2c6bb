"""Recover a damaged stripe: the cheapest method first, and the caller's digest decides."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from math import comb
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from mojette_ecc.codec import grids, holes
from mojette_ecc.codec.geometry import Geometry
from mojette_ecc.codec.grids import Cells, Flags
from mojette_ecc.codec.lanes import LaneCorrector
from mojette_ecc.codec.search import Search
from mojette_ecc.kernel.interface import P

MAX_ROUNDS = 4
MAX_SUBSETS = 64
_SAMPLE_LANES = 16
# Solving for more than these takes longer than another pass of the search.
_FEW_UNKNOWNS = 128

_Attempts = Iterator[tuple[str, Cells | None]]


@dataclass(frozen=True)
class Received:
    """A shard's cells as they were read, by line."""

    cells: Cells
    dead: Flags
    """Gone, or overwritten with something else."""
    suspect: Flags
    """In place, but no checksum vouches for it."""


class Checksums(Protocol):
    """Those of one shard's sectors."""

    def passing(self, cells: Cells) -> Flags:
        """The lines whose sectors pass once they hold these cells."""

    def guess(self, cells: Cells, read: Cells, trials: int) -> tuple[Flags, int]:
        """Mend failing sectors in `cells` by trial: undo changes to `read`, or flip one bit.

        Make at most `trials` for each line. Return the lines that now pass, and the trials made.
        """


@dataclass(frozen=True)
class Recovered:
    method: str
    """One of peel, prony, peel_around, solve and search."""
    wrong: dict[int, NDArray[np.intp]]
    """For each line of each shard, the lanes in which it was wrong or gone."""


def recover(
    geometry: Geometry,
    mask: int,
    received: Mapping[int, Received],
    accept: Callable[[memoryview], bool],
    checksums: Mapping[int, Checksums] | None,
) -> Recovered | None:
    """Offer candidate contents of the stripe to `accept` until it takes one.

    `checksums` is None when they are not to be used.
    """
    if len(received) < geometry.code.needed:
        return None
    stripe = _Recovery(geometry, mask, received, checksums)
    for method, grid in stripe.attempts():
        if grid is not None and accept(
            (grid ^ np.uint32(mask)).astype("<u4", copy=False).data.cast("B")
        ):
            wrong = {
                shard: (stripe.as_stored(shard, cells) != received[shard].cells).sum(axis=1)
                for shard, cells in grids.project(geometry, grid, received).items()
            }
            return Recovered(method, wrong)
    return None


def salvage(geometry: Geometry, mask: int, received: Mapping[int, Received]) -> tuple[Cells, Flags]:
    """The stripe's cells, and which of them the lines that pass their checksums determine."""
    stripe = _Recovery(geometry, mask, received, None)
    unsound = {shard: each.dead | each.suspect for shard, each in received.items()}
    grid, fixed = holes.salvage(geometry, unsound, stripe.sums)
    return (grid ^ np.uint32(mask)).astype("<u4", copy=False), fixed


class _Recovery:
    """What is known of the line sums so far."""

    def __init__(
        self,
        geometry: Geometry,
        mask: int,
        received: Mapping[int, Received],
        checksums: Mapping[int, Checksums] | None,
    ) -> None:
        self.geometry, self.mask, self.checksums = geometry, mask, checksums
        self.sums = {s: _reduced(self.as_stored(s, each.cells)) for s, each in received.items()}
        self.dead = {shard: each.dead.copy() for shard, each in received.items()}
        self.suspect = {shard: each.suspect & ~each.dead for shard, each in received.items()}
        self.corrected_by: str | None = None

    def as_stored(self, shard: int, cells: Cells) -> Cells:
        """Rows are stored without the mask. This is its own inverse."""
        return cells ^ np.uint32(self.mask) if self.geometry.code.holds_row(shard) else cells

    def attempts(self) -> _Attempts:
        yield from self._rounds()
        yield from self._subsets()
        yield from self._search()

    def _rounds(self) -> _Attempts:
        """Correct and solve by turns, while either gains ground."""
        if self.checksums is None:
            yield self._around(self.dead)
        for _ in range(MAX_ROUNDS):
            before = self._doubts()
            yield from self._correct_lanes()
            if self.checksums is None:
                break
            yield self._around(self._holes())
            self._fill()
            if self._doubts() == before or not any(flags.any() for flags in self.suspect.values()):
                break
        if self.checksums is not None and any(flags.any() for flags in self.suspect.values()):
            # The damage may have been in the checksums themselves.
            yield self._around(self.dead)

    def _search(self) -> _Attempts:
        """Past the theorems. A pass keeps what checksums confirm, so the next has less to find."""
        if not holes.may_be_solved(holes.plan(self.geometry, self.dead)):
            return
        search, found = Search(self.geometry), None
        while (newer := search.next_pass(self.sums, self.dead, self.suspect)) is not None:
            found, self.corrected_by = newer, "search"
            if self.checksums is not None:
                self._confirm(self.checksums, found, search)
            places = self.dead if self.checksums is None else self._holes()
            if holes.plan(self.geometry, places).unknowns <= _FEW_UNKNOWNS:
                yield self._around(places, found)
        if found is not None:
            self.sums = found
            yield from self._rounds()

    def _confirm(
        self, checksums: Mapping[int, Checksums], found: Mapping[int, Cells], search: Search
    ) -> None:
        """Keep the sectors that pass. Where few do, guess at what the others still lack."""

        def keep(shard: int, passed: Flags) -> None:
            passed &= self.suspect[shard]
            self.sums[shard][passed] = found[shard][passed]
            self.suspect[shard] &= ~passed

        for shard, cells in found.items():
            keep(shard, checksums[shard].passing(self.as_stored(shard, cells)))
        if trials := search.trials(self.suspect):
            for shard, cells in found.items():
                stored, read = self.as_stored(shard, cells), self.as_stored(shard, self.sums[shard])
                passed, used = checksums[shard].guess(stored, read, trials)
                cells[:] = self.as_stored(shard, stored)
                search.count_trials(used)
                keep(shard, passed)

    def _fill(self) -> None:
        plan = holes.plan(self.geometry, self._holes())
        for shard, filled in holes.fill(plan, self.sums).items():
            self.dead[shard] &= ~filled
            self.suspect[shard] &= ~filled

    def _correct_lanes(self) -> _Attempts:
        """Places unknown: Theorems 2.1 and 2.2."""
        corrector = LaneCorrector(self.geometry, self.sums, self.suspect, self.dead)
        if len(corrector.pending) > max(_SAMPLE_LANES, self.geometry.lanes // 2):
            # A burst is wrong on the same lines in most lanes: locate it in a few, apply it to all.
            corrector.correct(_SAMPLE_LANES)
            if corrector.located:
                located = {shard: flags.copy() for shard, flags in self.dead.items()}
                for shard, line in corrector.located:
                    located[shard][line] = True
                yield self.corrected_by or "prony", self._around(located)[1]
            if self.checksums is not None:
                yield self._around(self._holes())
        corrector.correct(len(corrector.pending))
        if not corrector.located:
            return
        self.corrected_by = self.corrected_by or "prony"
        if self.checksums is None:
            yield self._around(self.dead)
            return
        for shard in {shard for shard, _ in corrector.located}:
            stored = self.as_stored(shard, self.sums[shard])
            self.suspect[shard] &= ~self.checksums[shard].passing(stored)

    def _around(
        self, places: Mapping[int, Flags], sums: Mapping[int, Cells] | None = None
    ) -> tuple[str, Cells | None]:
        """Places known: peel, around the holes if need be, and solve for what remains."""
        sums = sums or self.sums
        whole = [shard for shard, flags in places.items() if not flags.any()]
        needed = self.geometry.code.needed
        if len(whole) >= needed:
            method = "peel"
            grid: Cells | None = grids.peel(self.geometry, sums, whole[:needed])
        else:
            plan = holes.plan(self.geometry, places)
            method, grid = "solve" if plan.unknowns else "peel_around", holes.solve(plan, sums)
        return self.corrected_by or method, grid

    def _subsets(self) -> _Attempts:
        """A shard can be wrong all over and not show it. Try doing without some."""
        doubts = self.dead if self.checksums is None else self._holes()
        whole = [shard for shard, flags in doubts.items() if not flags.any()]
        needed = self.geometry.code.needed
        if len(whole) <= needed:
            return
        if comb(len(whole), needed) <= MAX_SUBSETS:
            subsets = list(combinations(whole, needed))
        else:
            starts = range(0, len(whole), max(1, (len(whole) - needed) // 4))
            subsets = [tuple((whole * 2)[start : start + needed]) for start in starts]
        for subset in subsets:
            yield "peel", grids.peel(self.geometry, self.sums, subset)

    def _holes(self) -> dict[int, Flags]:
        return {shard: self.dead[shard] | self.suspect[shard] for shard in self.sums}

    def _doubts(self) -> int:
        return sum(int(flags.sum()) for flags in self._holes().values())


def _reduced(cells: Cells) -> Cells:
    """A damaged word can be p or more."""
    words = cells.astype("<u4")
    words[words >= P] -= np.uint32(P)
    return words
