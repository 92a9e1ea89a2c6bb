"""Declustered rebuilds, on histories written out by hand."""

import pytest

from mojette_ecc.simulation import simulate
from mojette_ecc.simulation.engine.cluster import Cluster
from mojette_ecc.simulation.engine.faults import DiskFailure
from mojette_ecc.simulation.engine.store import CountingStore
from mojette_ecc.simulation.engine.trials import placements
from mojette_ecc.support.units import DAY
from tests.simulation.scenarios import scenario, tables

DECLUSTERED = {"rebuild": "declustered", "rebuild_time": None}


def pool():
    """24 disks that hold 1,000 MiB each. One alone would take 10 days to write."""
    given = scenario(
        cluster={"nodes_per_rack": 24},
        data={"size": "16000 MiB", "groups_per_disk": 40},
        repair=DECLUSTERED | {"disk_speed": "100 MiB/day"},
    )
    [placement] = placements(given)
    return Cluster(placement, given.repair, CountingStore(placement.model))


def test_all_working_disks_share_the_reads_and_writes():
    cluster = pool()
    cluster.apply(DiskFailure(0, [3], 1.0))
    cluster.env.run(1)
    assert cluster.spans == [(0, pytest.approx(10 * (4 + 1) / 23 * DAY))]
    assert cluster.traffic == (4 + 1) * 1000 << 20


def test_groups_that_lack_two_shards_go_first_and_then_survive_another_failure():
    cluster = pool()
    cluster.apply(DiskFailure(0, [3, 4], 1.0))
    both = {*cluster.placement.groups_on(3)} & {*cluster.placement.groups_on(4)}
    assert (
        {group for (_, group), job in cluster.rebuilds.jobs.items() if job.speed} == both != set()
    )

    third = next(int(d) for d in cluster.placement.members[min(both)] if d not in (3, 4))
    early = cluster.fork()
    early.apply(DiskFailure(0, [third], 1.0))
    cluster.env.run(1.5 * DAY)
    assert {disk for disk, _ in cluster.rebuilds.jobs} == {3, 4}
    cluster.apply(DiskFailure(1.5 * DAY, [third], 1.0))
    cluster.env.run(1)
    assert (len(early.losses), cluster.losses, cluster.rebuilds.jobs) == (1, [], {})
    assert cluster.availability.downtime(1) == 0


def test_real_shards_meet_the_fate_that_the_model_predicts():
    given = {
        "cluster": {"nodes_per_rack": 9, "disk_size": "128 KiB"},
        "data": {"size": "192 KiB", "object_size": "64 KiB", "placement": "all-disks"},
        "faults": {"disk_failure_rate": 2, "shock_rate": 3, "shock_share": 0.2},
        "repair": DECLUSTERED | {"disk_speed": "1 KiB/day"},
        "scheme": [{"kind": "mojette"}],
    }
    real, model = (
        simulate(tables(run={"mode": mode}, **given), workers=1).schemes[0]
        for mode in ("bytes", "model")
    )
    assert (real.mismatches, real.comparisons > 50, real.trials_with_loss > 0) == (0, True, True)
    assert real.bytes_lost == model.bytes_lost
