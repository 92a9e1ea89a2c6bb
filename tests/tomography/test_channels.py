"""A trailing axis of channels: each is a lane of its own."""

from fractions import Fraction

import numpy as np
import pytest

from mojette_ecc import UsageError
from mojette_ecc.tomography import (
    InconsistentError,
    NotCorrectableError,
    Projections,
    Trace,
    correct,
    find_ghosts,
    is_consistent,
    katz_directions,
    meets_katz,
    project,
    reconstruct,
    relation_residual,
    short_directions,
)
from tests.tomography.oracle import field

RGB = np.random.default_rng(0).integers(0, 256, (5, 6, 3), dtype=np.uint8)
SUMS = project(RGB, short_directions(5))
KINDS = {
    "integers": np.asarray,
    "fractions": lambda grid: grid.astype(object) * Fraction(1, 255),
    "floats": lambda grid: grid / 255,
    "residues": lambda grid: field(257)(grid.astype(int)),
}


def test_the_shape_of_a_picture_in_colour_serves_as_it_is():
    directions = katz_directions(RGB.shape)
    assert directions == katz_directions(RGB.shape[:2])
    assert meets_katz(RGB.shape, directions)
    assert not meets_katz(RGB.shape, directions[:-1])
    with pytest.raises(UsageError, match="number of channels"):
        katz_directions((5, 6, 0))


def as_floats(values):
    return np.array(np.asarray(values).tolist(), dtype=float)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_each_channel_has_the_whole_bound_to_itself(kind, channels):
    grid = KINDS[kind](RGB)[..., :channels]
    sums = project(grid, SUMS.directions)
    for lane in range(channels):
        alone = project(grid[..., lane], SUMS.directions)
        assert all(sums[key][:, lane].tolist() == alone[key].tolist() for key in sums)
    errors = {((0, 1), 1): (1, 2, 3), ((1, 0), -2): (4, 0, 0), ((1, 1), 0): (0, 5, 0)}
    errors = {line: each[:channels] for line, each in errors.items() if any(each[:channels])}

    result = correct(Projections(grid.shape, dict(sums.with_errors(errors))))

    assert result.errors == {line: pytest.approx(each) for line, each in errors.items()}
    rebuilt = reconstruct(result.projections)
    assert (rebuilt.shape, type(rebuilt), sums.channels) == (grid.shape, type(grid), channels)
    assert np.abs(as_floats(rebuilt) - as_floats(grid)).max() < 1e-12


def test_one_amount_goes_to_every_channel_and_the_other_sign_reverses_only_the_lines():
    assert correct(SUMS.with_errors({((-1, -1), 2): 7})).errors == {((1, 1), -2): (7, 7, 7)}
    assert SUMS[-1, -1].tolist() == SUMS[1, 1].tolist()[::-1]
    assert Projections((5, 6), dict(SUMS)) == SUMS
    assert "5 x 6 x 3 grid" in repr(SUMS)


def test_one_bad_channel_is_named():
    measured, trace = (
        SUMS.with_errors({(key, 0): (0, 0, 3**n) for n, key in enumerate(SUMS)}),
        Trace(),
    )
    with pytest.raises(NotCorrectableError, match="of channel 2"):
        correct(measured, trace=trace)
    assert "Channel 2." in trace.steps
    assert not is_consistent(measured)
    assert relation_residual(measured, short_directions(2)) == (0, 0, -2)
    with pytest.raises(InconsistentError):
        reconstruct(measured)


def test_channels_share_a_mask_and_its_ghosts():
    mask = RGB[..., 0] > 40
    sums = project(RGB, short_directions(2), mask)
    one, ghost = reconstruct(sums, unique=False), next(find_ghosts(sums).basis())
    assert project(one + ghost[..., np.newaxis], sums.directions, mask) == sums
