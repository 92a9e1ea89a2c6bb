from random import Random

import pytest

from mojette_ecc.simulation.formatting import format_number, format_size
from mojette_ecc.simulation.intervals import Estimate, TrialSums, student_t
from mojette_ecc.simulation.report.tables import format_availability


def tally_of(values):
    tally = TrialSums()
    for value in values:
        tally.add({"x": value} if value else {})
    return tally


def test_student_points_match_the_tables():
    found = [student_t(freedom) for freedom in (1, 4, 6, 10, 30, 1000)]
    assert found == pytest.approx([12.706, 2.776, 2.447, 2.228, 2.042, 1.962], abs=0.002)


def test_intervals_hold_the_truth_95_times_in_100():
    random, means, shares = Random(0), 0, 0
    for _ in range(600):
        mean = tally_of(random.expovariate(1) for _ in range(40)).mean("x")
        chance = random.random()
        share = tally_of(random.random() < chance for _ in range(40)).proportion("x")
        means += mean.low <= 1 <= mean.high
        shares += share.low <= chance <= share.high
    assert [means / 600, shares / 600] == pytest.approx([0.95, 0.95], abs=0.025)


def test_nothing_seen_gives_a_bound_and_no_value():
    tally = tally_of([0] * 100)
    assert tally.proportion("x") == Estimate(None, 0, pytest.approx(0.037, abs=1e-4))
    assert tally.mean("x", ceiling=1).inverted() == Estimate(None, pytest.approx(27, 0.01), None)


def test_figures_keep_their_meaning_when_rounded():
    assert [format_number(x) for x in (7.354e-12, 0.25, 99.96, 123456)] == [
        "7.35e-12",
        "0.25",
        "100",
        "123,000",
    ]
    assert [format_size(x) for x in (999_999, 16e12)] == ["1 MB", "16 TB"]
    assert format_availability(1 - 3.9e-9) == "99.99999961%"
