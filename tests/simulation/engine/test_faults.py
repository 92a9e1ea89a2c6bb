import math
from random import Random
from statistics import fmean

import pytest

from mojette_ecc.simulation.engine.faults import (
    Defect,
    DiskFailure,
    History,
    Lifetime,
    Outage,
    Scrub,
)
from tests.simulation.scenarios import scenario

LARGE = {"racks": 20, "nodes_per_rack": 10, "disks_per_node": 10}


def of_kind(history, kind):
    return [event for event in history.events if isinstance(event, kind)]


def test_faults_come_at_the_rates_and_sizes_given():
    faults = {"sector_error_rate": 2, "burst_rate": 1, "burst_sectors": 10, "bit_flip_rate": 0.5}
    outages = {"node_outage_rate": 5, "rack_outage_rate": 40, "rack_outage_time": "2 hours"}
    history = History(scenario(cluster=LARGE, faults=faults | outages), trial=0)
    defects, outages = of_kind(history, Defect), of_kind(history, Outage)
    bursts = [defect.sectors for defect in defects if defect.sectors > 1]
    flips = [defect for defect in defects if defect.bit is not None]
    racks = [outage for outage in outages if len(outage.disks) == 100]
    found = [
        len(of_kind(history, DiskFailure)),
        len(defects),
        len(bursts),
        fmean(bursts),
        len(flips),
    ]
    assert found == pytest.approx([2000, 7000, 2000, 10, 1000], rel=0.1)
    assert [len(outages), len(racks)] == pytest.approx([2 * 1800, 2 * 800], rel=0.1)
    years_away = sum(-outage.time if outage.begins else outage.time for outage in racks)
    assert years_away * 8760 == pytest.approx(800 * 2, rel=0.15)


@pytest.mark.parametrize("shape", [0.6, 1, 3])
def test_the_life_left_to_a_disk_follows_weibulls_law(shape):
    random, lifetime = Random(1), Lifetime(shape, scale=2)
    survived = fmean(lifetime.remaining(1, random) > 1 for _ in range(10_000))
    assert survived == pytest.approx(math.exp(0.5**shape - 1), abs=0.015)
    assert lifetime.hazard(1) == pytest.approx(shape * 0.5**shape)


def test_the_scrubber_finds_a_defect_within_one_interval():
    given = scenario(faults={"sector_error_rate": 300}, repair={"scrub_interval": "1 month"})
    waits = [12 * (found.time - found.defect.time) for found in of_kind(History(given, 0), Scrub)]
    assert 0 <= min(waits) < max(waits) < 1
    assert fmean(waits) == pytest.approx(0.5, abs=0.03)


def test_a_new_kind_of_fault_leaves_the_others_as_they_were():
    plain, noisy = (History(scenario(faults={"bit_flip_rate": rate}), 3) for rate in (0, 9))
    assert of_kind(noisy, DiskFailure) == plain.events != []
    assert len(noisy.events) > len(plain.events)
