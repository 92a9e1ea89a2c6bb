"""The kernel's operations on NumPy arrays of symbols, for recovery."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from mojette_ecc import kernel
from mojette_ecc.codec.geometry import Geometry, peeling_order
from mojette_ecc.kernel.interface import Shape, Track

Cells = NDArray[np.uint32]
"""One row of lanes for each point of a grid, or for each line of a shard."""

Flags = NDArray[np.bool_]
"""One flag for each line of a shard."""


def blank(cells: int, lanes: int) -> Cells:
    return np.zeros((cells, lanes), "<u4")


def project(geometry: Geometry, grid: Cells, shards: Iterable[int]) -> dict[int, Cells]:
    sums = {shard: blank(geometry.lines(shard), grid.shape[1]) for shard in shards}
    kernel.active().project(
        _raw(grid), _shape(geometry, grid), tracks(geometry, sums), tuple(map(_raw, sums.values()))
    )
    return sums


def peel(geometry: Geometry, sums: Mapping[int, Cells], shards: Iterable[int]) -> Cells:
    order, turns = peeling_order(geometry.code, tuple(shards))
    grid = blank(geometry.points, geometry.lanes)
    buffers = tuple(_raw(sums[shard]) for shard in order)
    kernel.active().peel(_raw(grid), geometry.shape(), tracks(geometry, order), turns, buffers)
    return grid


def replay(
    geometry: Geometry, grid: Cells, sums: Mapping[int, Cells], steps: NDArray[np.int32]
) -> None:
    """The steps name a track by its place among the keys of `sums`."""
    buffers = tuple(map(_raw, sums.values()))
    shape = _shape(geometry, grid)
    kernel.active().replay(_raw(grid), shape, tracks(geometry, sums), buffers, steps.tobytes())


def tracks(geometry: Geometry, shards: Iterable[int]) -> tuple[Track, ...]:
    return tuple(geometry.tracks[shard] for shard in shards)


def _shape(geometry: Geometry, grid: Cells) -> Shape:
    return Shape(geometry.code.needed, geometry.columns, 4 * grid.shape[1])


def _raw(cells: Cells) -> memoryview:
    return cells.data.cast("B")
