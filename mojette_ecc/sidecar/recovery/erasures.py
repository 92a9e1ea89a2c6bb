"""Solve for the errors of a few cells of a sheet, whose places are known.

This is the method of `codec.holes` on the damage alone: what is left of the line sums once the
data has been taken out is the projection of the errors, which are zero in all other cells. So the
work follows the damage, and the grid is never in memory.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mojette_ecc import kernel
from mojette_ecc.codec import linear
from mojette_ecc.codec.grids import Cells, Flags, blank
from mojette_ecc.codec.holes import MAX_UNKNOWNS
from mojette_ecc.kernel.interface import P
from mojette_ecc.kernel.sheets import Sheet
from mojette_ecc.kernel.sheets_reference import lines_through

_INFLUENCE_WORDS = 1 << 21
_SPARE_EQUATIONS = 2048


@dataclass(frozen=True)
class PeelingOrder:
    """An order in which each point is the last unknown one on a line, or else is guessed."""

    points: list[int]
    steps: list[tuple[int, int]]
    """The index of a point, and the line that gives it."""
    guessed: list[int]
    unused: NDArray[np.int64]
    """Sound lines through the points that no step takes. They fix the guesses."""


def plan(sheet: Sheet, points: NDArray[np.int64], sound: Flags) -> PeelingOrder:
    """If guesses cannot finish the work, the plan goes as far as it can without any."""
    through = lines_through(sheet, points)
    counts = np.bincount(through.ravel(), minlength=len(sound))
    touched = sound & (counts > 0)
    crossing = [[line for line in lines if touched[line]] for lines in through.tolist()]
    members: dict[int, set[int]] = {}
    for index, lines in enumerate(crossing):
        for line in lines:
            members.setdefault(line, set()).add(index)
    # Lines by their number of unknown points. An entry is stale once that number has fallen.
    waiting: list[list[int]] = [[] for _ in range(int(counts.max()) + 2)]
    for line, indices in members.items():
        waiting[len(indices)].append(line)

    steps: list[tuple[int, int]] = []
    guessed: list[int] = []
    sure = None
    while (degree := next((d for d in range(1, len(waiting)) if waiting[d]), 0)) > 0:
        line = waiting[degree].pop()
        if len(members[line]) != degree:
            continue
        index = min(members[line])
        if degree == 1:
            steps.append((index, line))
        else:
            sure = len(steps) if sure is None else sure
            if len(guessed) == MAX_UNKNOWNS or len(points) > len(members):
                return PeelingOrder(points.tolist(), steps[:sure], [], through[:0, 0])
            guessed.append(index)
        for other in crossing[index]:
            members[other].discard(index)
            waiting[len(members[other])].append(other)
    touched[[line for _, line in steps]] = False
    return PeelingOrder(points.tolist(), steps, guessed, np.flatnonzero(touched))


def solve(sheet: Sheet, plan: PeelingOrder, left: Cells) -> Cells:
    """The errors of the plan's points, taken out of `left`. The caller must check them."""
    errors = blank(len(plan.points), left.shape[1])
    _peel(sheet, plan, left, errors)
    if plan.guessed:
        influence, lines = _influence(sheet, plan)
        # The unused lines must come to zero: left + influence @ guesses = 0.
        guesses = linear.solve(influence, (P - left[lines]) % P) if len(lines) else None
        if guesses is not None:
            errors[plan.guessed] = guesses
            _peel(sheet, plan, left, errors, guesses=True)
    return errors


def put_back(sheet: Sheet, plan: PeelingOrder, left: Cells, errors: Cells) -> None:
    """Undo what `solve` did to `left`."""
    spread, sheet, lines = kernel.active().spread, sheet._replace(mask=0), left.data.cast("B")
    for index in (*plan.guessed, *(index for index, _ in plan.steps)):
        spread(lines, sheet, errors[index].data.cast("B"), plan.points[index], False)


def _peel(
    sheet: Sheet, plan: PeelingOrder, left: Cells, errors: Cells, *, guesses: bool = False
) -> None:
    """Add to each point's error what its line still shows, and take that out of all its lines."""
    spread, lines = kernel.active().spread, left.data.cast("B")
    sheet, cell = sheet._replace(mask=0, cell=4 * left.shape[1]), 4 * left.shape[1]
    if guesses:
        for index in plan.guessed:
            spread(lines, sheet, errors[index].data.cast("B"), plan.points[index], True)
    found = bytearray(errors.nbytes)
    for index, line in plan.steps:
        shown = bytes(lines[line * cell : (line + 1) * cell])
        spread(lines, sheet, shown, plan.points[index], True)
        found[index * cell : (index + 1) * cell] = shown
    # A sheet of one row and one direction adds cell to cell.
    spread(errors.data.cast("B"), Sheet(1, len(errors), cell, 1, 1, 0), found, 0, False)


def _influence(sheet: Sheet, plan: PeelingOrder) -> tuple[Cells, NDArray[np.int64]]:
    """What a 1 in each guess leaves on the unused lines: peel again, with a lane for each."""
    count, parts = sheet.starts[-1], []
    width = max(16, min(1024, _INFLUENCE_WORDS // count))
    lines = plan.unused
    if len(lines) * len(plan.guessed) > 4 * _INFLUENCE_WORDS:
        lines = np.random.default_rng(0).permutation(lines)[: len(plan.guessed) + _SPARE_EQUATIONS]
    for start in range(0, len(plan.guessed), width):
        chosen = plan.guessed[start : start + width]
        left, errors = blank(count, len(chosen)), blank(len(plan.points), len(chosen))
        errors[chosen, np.arange(len(chosen))] = 1
        _peel(sheet, plan, left, errors, guesses=True)
        parts.append(left[lines])
    influence = np.hstack(parts)
    useful = influence.any(axis=1)
    return influence[useful], lines[useful]
