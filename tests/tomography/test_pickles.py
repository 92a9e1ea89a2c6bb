"""Pickles of the public classes. `release_1.pickle` was written by release 1.0, with NumPy 2."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from mojette_ecc.tomography import (
    NotCorrectableError,
    correct,
    project,
    reconstruct,
    short_directions,
)

GRID = [[3, 1, 4, 1], [5, 9, 2, 6], [5, 3, 5, 8]]


def test_the_pickles_of_release_1_still_work():
    pytest.importorskip("numpy._core", reason="NumPy 1.26.0 cannot read the arrays of NumPy 2")
    data = Path(__file__).with_name("release_1.pickle").read_bytes()
    measured, result, trace, ghosts, error = pickle.loads(data)
    assert correct(measured) == result
    assert reconstruct(result.projections).tolist() == GRID
    assert measured.with_errors({((1, 1), 0): -7}) == result.projections
    assert "7 at t = 0" in str(trace)
    assert [abs(ghost).tolist() for ghost in ghosts.basis()] == [[[1, 0, 1], [0, 0, 0], [1, 0, 1]]]
    assert isinstance(error, NotCorrectableError)


def test_a_pickle_keeps_the_tolerance_and_leaves_out_the_plans():
    sums = project(np.random.default_rng(0).random((16, 16)), short_directions(12))
    sums = sums.with_errors({((1, 1), 3): 1e-7})
    size = len(pickle.dumps(sums))
    data = pickle.dumps(correct(sums, tolerance=1e-6).projections)
    assert len(data) < size + 100
    assert reconstruct(pickle.loads(data)).shape == (16, 16)
