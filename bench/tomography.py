"""How `mojette_ecc.tomography` scales, and how it compares with a dense solve.

python -m bench.tomography
"""

import time
from collections.abc import Callable
from typing import Any

import galois
import numpy as np
from matplotlib import cbook
from matplotlib.image import imread

from bench.racing import table
from mojette_ecc.tomography import (
    correct,
    katz_directions,
    project,
    reconstruct,
    short_directions,
)
from mojette_ecc.tomography.algorithm import find_errors

PRIME = 2**31 - 1
CODEC_PRIME = 2**32 - 5
ROWS, SHORT, LONG, DIRECTIONS = 8, 600, 6_000, 8
IMAGE_SIDE, DENSE_SIDE = 256, 56
REPEATS = 3
PHOTO_ERRORS = 10

Row = tuple[str, str]


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the CPU time of all threads, so that a parallel BLAS counts as one core."""
    start = time.process_time()
    result = function(*arguments)
    return result, time.process_time() - start


def expect(condition: bool, what: str) -> None:
    if not condition:
        raise AssertionError(f"The benchmark got a wrong result from {what}.")


def time_steps(grid: np.ndarray, directions: list[tuple[int, int]]) -> list[float]:
    """Project, correct as many errors as Theorem 2.1 allows, and reconstruct."""
    sums, projecting = timed(project, grid, directions)
    i, j = np.indices(grid.shape)
    for a, b in directions:
        # Exact in floating point: the grid holds bytes.
        t = (b * i - a * j).ravel()
        expected = np.bincount(t - t.min(), np.asarray(grid).ravel())
        expect(np.array_equal(expected[sums.lines((a, b)) - t.min()], sums[a, b]), "project")

    rng = np.random.default_rng(0)
    lines = [(direction, int(t)) for direction in sums for t in sums.lines(direction)]
    wrong = rng.choice(len(lines), (len(directions) - 1) // 2, replace=False)
    errors = {lines[n]: int(rng.integers(1, 10**6)) for n in wrong}
    result, correcting = timed(correct, sums.with_errors(errors))
    expect(result.errors == errors and result.projections == sums, "correct")

    rebuilt, reconstructing = timed(reconstruct, result.projections)
    expect(np.array_equal(rebuilt, grid), "reconstruct")
    return [projecting, correcting, reconstructing]


def scaling_row(name: str, convert: Callable[[np.ndarray], np.ndarray]) -> Row:
    grid = convert(np.random.default_rng(1).integers(0, 256, (ROWS, LONG)))
    directions = short_directions(DIRECTIONS)
    # Both sizes get the same total work, in turns, so that a busy or quiet spell of the machine
    # weighs the same on each. The best of a few runs would favour the short one.
    shorts, longs = [], []
    for _ in range(REPEATS):
        shorts += [time_steps(part, directions) for part in np.hsplit(grid, LONG // SHORT)]
        longs.append(time_steps(grid, directions))
    figures = [
        f"{long / short:.1f}x ({short * 1e3:,.1f} ms, {long * 1e3:,.1f} ms)"
        for short, long in zip(np.mean(shorts, 0), np.mean(longs, 0), strict=True)
    ]
    what = f"`project`, `correct` and `reconstruct` over {name}, grid {LONG // SHORT} times as long"
    return what, "; ".join(figures)


def time_dense_solve() -> float:
    """LAPACK on the normal equations of a smaller image. Setting them up is not timed."""
    shape = (DENSE_SIDE, DENSE_SIDE)
    image = np.random.default_rng(2).integers(0, 256, DENSE_SIDE**2)
    i, j = np.indices(shape).reshape(2, -1)
    # Entry (u, v) counts the lines through both points. Twice the directions that Katz's
    # criterion asks for keep rounding small enough to check, and cost the solve nothing.
    matrix = np.zeros((len(image), len(image)), dtype=np.uint8)
    for a, b in short_directions(2 * len(katz_directions(shape))):
        t = (b * i - a * j).astype(np.int16)
        matrix += t[:, np.newaxis] == t
    system = matrix.astype(float)
    times = []
    for _ in range(REPEATS):
        solution, seconds = timed(np.linalg.solve, system, system @ image)
        expect(np.array_equal(np.rint(solution), image), "the dense solve")
        times.append(seconds)
    return min(times)


def image_row(name: str, image: np.ndarray, dense: float) -> Row:
    total = sum(time_steps(image, katz_directions(image.shape)))
    return (
        f"{IMAGE_SIDE} x {IMAGE_SIDE} image over {name}, all three steps",
        f"{total:.1f} s, {dense / total:,.0f}x as fast as a dense solve",
    )


def plain_pass(picture: np.ndarray, directions: list[tuple[int, int]]) -> list[np.ndarray]:
    """The yardstick: NumPy adds each pixel to its line in each direction, once."""
    i, j = np.indices(picture.shape).reshape(2, -1)
    weights = picture.ravel().astype(float)
    return [np.bincount((t := b * i - a * j) - t.min(), weights) for a, b in directions]


def photograph_row() -> Row:
    with cbook.get_sample_data("grace_hopper.jpg") as file:
        picture = imread(file).sum(axis=2, dtype=int) // 3
    directions = katz_directions(picture.shape)
    rng = np.random.default_rng(5)
    passes, times = [], []
    for _ in range(REPEATS):
        # New sums each time, so that no run finds the plan of the one before.
        sums = project(picture, directions)
        chosen = [directions[h] for h in rng.integers(len(directions), size=PHOTO_ERRORS)]
        errors = {(key, int(rng.choice(sums.lines(key)))): 100 for key in chosen}
        result, correcting = timed(correct, sums.with_errors(errors))
        rebuilt, reconstructing = timed(reconstruct, result.projections)
        expect(result.errors == errors and np.array_equal(rebuilt, picture), "the photograph")
        times.append(correcting + reconstructing)
        passes += [timed(plain_pass, picture, directions)[1] for _ in range(REPEATS)]
    seconds, one = np.median(times), np.median(passes)
    return (
        f"{picture.shape[0]} x {picture.shape[1]} photograph, {len(directions)} directions, "
        f"{PHOTO_ERRORS} wrong sums: `correct` and `reconstruct`",
        f"{seconds:.1f} s, or {seconds / one:.0f} plain passes",
    )


def lane_row() -> Row:
    """What the codec pays for each damaged lane of a 4+2 stripe."""
    directions = [(a, 1) for a in (0, 1, -1, 2, -2, 3)]
    grid = np.random.default_rng(3).integers(0, CODEC_PRIME, (256, 4))
    sums = project(grid, directions).with_errors({(directions[2], 70): 12345})
    lines = [range(sums.lines(key)[0], sums.lines(key)[-1] + 1) for key in sums]
    moments = [
        [
            int(np.array(ts, dtype=object) ** j @ sums[key].astype(object)) % CODEC_PRIME
            for j in range(len(directions) - 1)
        ]
        for key, ts in zip(sums, lines, strict=True)
    ]
    calls, times = 500, []
    for _ in range(2 * REPEATS):
        found, seconds = timed(
            lambda: [find_errors(directions, moments, lines, CODEC_PRIME) for _ in range(calls)]
        )
        expect(found == [{(2, 70): 12345}] * calls, "find_errors")
        times.append(seconds / calls * 1e6)
    what = "One error found from the moments of 6 directions"
    return what, f"{min(times):.0f} µs"


def run() -> str:
    """Measure, and return a Markdown section."""
    rings = {"the integers": np.asarray, "GF(p)": galois.GF(PRIME)}
    rows = [scaling_row(name, convert) for name, convert in rings.items()]
    small = time_dense_solve()
    dense = small * (IMAGE_SIDE / DENSE_SIDE) ** 6
    gigaflops = 2 / 3 * DENSE_SIDE**6 / small / 1e9
    image = np.random.default_rng(4).integers(0, 256, (IMAGE_SIDE, IMAGE_SIDE))
    rows += [image_row(name, convert(image), dense) for name, convert in rings.items()]
    rows += [photograph_row(), lane_row()]

    return f"""\
{table(("what", "measured"), rows)}

Times are CPU time. The grids hold random bytes, p is 2^31 - 1, and
`correct` meets as many errors as Theorem 2.1 allows. The long and short grids are {ROWS} x {LONG:,}
and {ROWS} x {SHORT:,}, in {DIRECTIONS} directions; their times are the means of {REPEATS} and of
{REPEATS * LONG // SHORT} runs, taken in turns. The image takes the
{len(katz_directions(image.shape))} shortest directions, which meet Katz's criterion, in one run.

The photograph is matplotlib's sample, in grey, and its time is the median of {REPEATS} runs.
A plain pass projects it in the same directions with `numpy.bincount`.

The dense solve is extrapolated. `numpy.linalg.solve` (LAPACK, float64) took {small:.2f} s for the
normal equations of a {DENSE_SIDE} x {DENSE_SIDE} image. Its work grows with the cube of the number
of pixels, which gives {dense:,.0f} s for {IMAGE_SIDE} x {IMAGE_SIDE}. It corrects nothing, and
its set-up is not counted. It ran at {gigaflops:.0f} GFLOP/s; LAPACK does better
on larger matrices, and the ratio falls in proportion.
"""


if __name__ == "__main__":
    print(run(), end="")
