"""Rebuild a grid when the places of the wrong line sums are known.

Peeling goes around the holes. Where it stalls, one point is taken as an unknown and peeling goes
on. The lines that were never used then fix those few unknowns, in one system for all lanes.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mojette_ecc import kernel
from mojette_ecc.codec import grids, linear
from mojette_ecc.codec.geometry import Geometry
from mojette_ecc.codec.grids import Cells, Flags
from mojette_ecc.kernel.interface import GUESSABLE, KNOWN, LOST

# Past these a stripe is refused, so that no input can make recovery run for long.
MAX_UNKNOWNS = 1024
MAX_MATRIX_ENTRIES = 1 << 25
MAX_ADDITIONS = 1 << 35

_WORDS_AT_ONCE = 1 << 22
# A random ghost is zero at a point that is not fixed once in p. All of these: once in p^4.
_GHOSTS = 4


@dataclass(frozen=True)
class PeelingPlan:
    """How to peel around one pattern of holes. It holds no data, so it serves every lane."""

    geometry: Geometry
    steps: NDArray[np.int32]
    points: NDArray[np.intp]
    guessed: Flags
    unused: dict[int, Flags]

    @property
    def unknowns(self) -> int:
        return int(self.guessed.sum())

    @property
    def equations(self) -> int:
        return sum(int(flags.sum()) for flags in self.unused.values())


def plan(geometry: Geometry, holes: Mapping[int, Flags]) -> PeelingPlan:
    """The keys are the shards at hand, of which there must be `needed` or more."""
    # Any `needed` shards peel to the end, so only the holes of the best need ever be guessed.
    best = sorted(holes, key=lambda shard: int(holes[shard].sum()))[: geometry.code.needed]
    states = tuple(
        np.where(flags, GUESSABLE if shard in best else LOST, KNOWN).astype(np.uint8).tobytes()
        for shard, flags in holes.items()
    )
    shape, tracks = geometry.shape(), grids.tracks(geometry, holes)
    steps = np.frombuffer(kernel.active().plan(shape, tracks, states), np.int32).reshape(-1, 3)
    track, line, row = steps.T

    first_lines = np.array([[t.first_line(shape, r) for r in range(shape.rows)] for t in tracks])
    points = row * geometry.columns + line - first_lines[track, row]
    starts = np.cumsum([0, *map(len, states)])
    known = ~np.concatenate(list(holes.values()))
    guessed = ~known[starts[track] + line]
    known[starts[track] + line] = False
    unused = dict(zip(holes, np.split(known, starts[1:-1]), strict=True))
    return PeelingPlan(geometry, steps, points, guessed, unused)


def may_be_solved(plan: PeelingPlan) -> bool:
    return plan.unknowns <= plan.equations and _within_reach(plan)


def solve(plan: PeelingPlan, sums: Mapping[int, Cells]) -> Cells | None:
    """The grid, or None if the lines that remain do not fix it."""
    if not may_be_solved(plan):
        return None
    geometry, steps = plan.geometry, plan.steps[~plan.guessed]
    sums = {shard: sums[shard] for shard in plan.unused}
    grid = grids.blank(geometry.points, geometry.lanes)
    grids.replay(geometry, grid, sums, steps)
    if plan.unknowns:
        values = linear.solve(_influence(plan), _shortfall(plan, grid, sums))
        if values is None:
            return None
        grid[plan.points[plan.guessed]] = values
        grids.replay(geometry, grid, sums, steps)
    return grid


def fill(plan: PeelingPlan, sums: Mapping[int, Cells]) -> dict[int, Flags]:
    """Rewrite the lines whose points all peel without a guess, and say which they are."""
    grid, fixed = _peel_surely(plan, sums)
    filled = _closed_lines(plan, fixed)
    for shard, cells in grids.project(plan.geometry, grid, plan.unused).items():
        sums[shard][filled[shard]] = cells[filled[shard]]
    return filled


def salvage(
    geometry: Geometry, holes: Mapping[int, Flags], sums: Mapping[int, Cells]
) -> tuple[Cells, Flags]:
    """A grid, and the points at which it is the only one with these lines. Any shards will do."""
    holes, sums = dict(holes), dict(sums)
    for shard in range(geometry.code.needed):
        if shard not in holes and len(holes) < geometry.code.needed:
            holes[shard] = np.ones(geometry.lines(shard), bool)
            sums[shard] = grids.blank(geometry.lines(shard), geometry.lanes)
    peeling = plan(geometry, holes)
    sums = {shard: sums[shard] for shard in peeling.unused}
    if peeling.unknowns and _within_reach(peeling):
        grid, fixed = _solve_loosely(peeling, sums)
        testable = {shard: ~flags for shard, flags in holes.items()}
    else:
        grid, fixed = _peel_surely(peeling, sums)
        testable = {s: lines & ~holes[s] for s, lines in _closed_lines(peeling, fixed).items()}
    # Lines that contradict each other show that a checksum vouched for wrong bytes.
    for shard, cells in grids.project(geometry, grid, sums).items():
        fixed &= np.array_equal(cells[testable[shard]], sums[shard][testable[shard]])
    return grid, fixed


def determined(geometry: Geometry, holes: Mapping[int, Collection[int]]) -> bool:
    """Whether `solve` would succeed with these shards, less these lines of each."""
    if len(holes) < geometry.code.needed:
        return False
    flags = {shard: np.zeros(geometry.lines(shard), bool) for shard in holes}
    for shard, lines in holes.items():
        flags[shard][list(lines)] = True
    peeling = plan(geometry, flags)
    if not peeling.unknowns:
        return True
    if not may_be_solved(peeling):
        return False
    influence = _influence(peeling)
    return linear.solve(influence, influence[:, :0]) is not None


def _peel_surely(plan: PeelingPlan, sums: Mapping[int, Cells]) -> tuple[Cells, Flags]:
    """Peel up to the first guess. That works inwards from both edges of the grid."""
    geometry = plan.geometry
    sure = int(plan.guessed.argmax()) if plan.unknowns else len(plan.steps)
    grid = grids.blank(geometry.points, geometry.lanes)
    grids.replay(geometry, grid, {shard: sums[shard] for shard in plan.unused}, plan.steps[:sure])
    fixed = np.zeros(geometry.points, bool)
    fixed[plan.points[:sure]] = True
    return grid, fixed


def _solve_loosely(plan: PeelingPlan, sums: Mapping[int, Cells]) -> tuple[Cells, Flags]:
    """Grids with the same known lines differ by a ghost. A point that none touches is fixed."""
    geometry, steps, unknowns = plan.geometry, plan.steps[~plan.guessed], plan.points[plan.guessed]
    grid, ghosts = (grids.blank(geometry.points, lanes) for lanes in (geometry.lanes, _GHOSTS))
    grids.replay(geometry, grid, sums, steps)
    grid[unknowns], ghosts[unknowns] = linear.solve_loosely(
        _influence(plan), _shortfall(plan, grid, sums), _GHOSTS
    )
    grids.replay(geometry, grid, sums, steps)
    zeros = {shard: grids.blank(geometry.lines(shard), _GHOSTS) for shard in sums}
    grids.replay(geometry, ghosts, zeros, steps)
    return grid, np.count_nonzero(ghosts, axis=1) == 0


def _closed_lines(plan: PeelingPlan, fixed: Flags) -> dict[int, Flags]:
    """The lines that meet only fixed points."""
    counts = grids.project(plan.geometry, (~fixed).astype("<u4")[:, None], plan.unused)
    return {shard: count[:, 0] == 0 for shard, count in counts.items()}


def _shortfall(plan: PeelingPlan, grid: Cells, sums: Mapping[int, Cells]) -> linear.Matrix:
    expected = _unused_lines(plan, grids.project(plan.geometry, grid, sums))
    return linear.subtract(_unused_lines(plan, sums), expected)


def _within_reach(plan: PeelingPlan) -> bool:
    return (
        plan.unknowns <= MAX_UNKNOWNS
        and plan.unknowns * plan.equations <= MAX_MATRIX_ENTRIES
        and plan.unknowns * plan.geometry.points * plan.geometry.code.needed <= MAX_ADDITIONS
    )


def _influence(plan: PeelingPlan) -> Cells:
    """What each unknown adds to each unused line: peel again, with one lane for each unknown."""
    geometry, unknowns = plan.geometry, plan.points[plan.guessed]
    width = min(256, max(1, _WORDS_AT_ONCE // geometry.points))
    zeros = {shard: grids.blank(geometry.lines(shard), width) for shard in plan.unused}
    parts = []
    for start in range(0, len(unknowns), width):
        chosen = unknowns[start : start + width]
        grid = grids.blank(geometry.points, len(chosen))
        grid[chosen, np.arange(len(chosen))] = 1
        grids.replay(geometry, grid, zeros, plan.steps[~plan.guessed])
        parts.append(_unused_lines(plan, grids.project(geometry, grid, zeros)))
    return np.hstack(parts)


def _unused_lines(plan: PeelingPlan, sums: Mapping[int, Cells]) -> Cells:
    return np.concatenate([sums[shard][flags] for shard, flags in plan.unused.items()])
