"""Histories written out by hand, whose outcome can be worked out on paper."""

import pytest

from mojette_ecc.simulation.engine.cluster import Cluster
from mojette_ecc.simulation.engine.faults import Defect, DiskFailure, Outage, Scrub
from mojette_ecc.simulation.engine.store import CountingStore
from mojette_ecc.simulation.engine.trials import placements
from mojette_ecc.support.units import DAY
from tests.simulation.scenarios import scenario

STRIPES = 1000
SHARD = STRIPES << 20


class Story:
    """One 4+2 group of 1,000 stripes. Times are in days, and disks go by their shard's number."""

    def __init__(self, kind="reed-solomon-sector", **repair):
        given = scenario(data={"size": "4000 MiB"}, repair=repair, scheme=[{"kind": kind}])
        [self.placement] = placements(given)
        self.cluster = Cluster(self.placement, given.repair, CountingStore(self.placement.model))
        self.disks, self.events = self.placement.members[0].tolist(), []

    def fail(self, *days):
        self.events += [DiskFailure(day * DAY, [self.disks[i]], 1.0) for i, day in enumerate(days)]
        return self

    def away(self, shards, start, end):
        for disk in map(self.disks.__getitem__, shards):
            span = range(disk, disk + 1)
            self.events += [Outage(start * DAY, span, True), Outage(end * DAY, span, False)]
        return self

    def spoil(self, day, shard, stripe, scrubbed=300):
        sector = stripe * self.placement.model.shard_sectors[shard] + 7
        defect = Defect(day * DAY, "sector_error_rate", self.disks[shard], sector, 1, None)
        self.events += [defect, Scrub(scrubbed * DAY, defect)]
        return self

    def run(self, until=365):
        events = sorted(self.events, key=lambda event: event.time)
        self.cluster.env.process(self.cluster.play(iter(events)))
        self.cluster.env.run(until * DAY)
        return self.cluster


def ends(cluster):
    return pytest.approx([end / DAY for _, end in cluster.spans])


def losses(cluster):
    return [(round(loss.time / DAY), loss.casualties[0].size) for loss in cluster.losses]


def test_a_rebuild_waits_for_detection_and_reads_the_needed_shards():
    cluster = Story(detection_delay="2 days").fail(1).run()
    assert ends(cluster) == [13]
    assert cluster.traffic == (4 + 1) * SHARD
    assert cluster.store.repairs == {"decode": STRIPES}


def test_rebuilds_share_the_bandwidth():
    # Alone, a rebuild takes 10 days. These two run at half speed from day 4 to day 16.
    assert ends(Story(rebuild_time=None, bandwidth="500 MiB/day").fail(0, 4).run()) == [16, 20]


def test_a_slow_disk_limits_its_own_rebuild_only():
    assert ends(Story(rebuild_time=None, disk_speed="200 MiB/day").fail(0, 4).run()) == [5, 9]


def test_serial_rebuilds_take_turns():
    assert ends(Story(concurrent=1).fail(0, 4).run()) == [10, 20]


def test_a_second_failure_of_one_disk_starts_its_rebuild_again():
    assert ends(Story().fail(0).fail(6).run()) == [16]


def test_a_third_failure_loses_the_stripes_that_the_first_rebuild_has_not_reached():
    cluster = Story().fail(0, 1, 7.005).run()
    # Three of six shards are gone in 300 stripes, and two thirds of all shards hold data.
    assert losses(cluster) == [(7, 300 * 3 * 2 / 3 * 2**20)]
    assert ends(cluster) == [7.005] * 3


def test_a_third_failure_after_the_first_rebuild_loses_nothing():
    assert losses(Story().fail(0, 9, 10.1).run()) == []


@pytest.mark.parametrize(
    ("stripe", "scrubbed", "lost"),
    [(900, 300, True), (100, 300, False), (900, 24, False)],
    ids=["latent", "met by the first rebuild", "scrubbed in time"],
)
def test_a_dead_sector_is_fatal_only_while_no_shard_is_spare(stripe, scrubbed, lost):
    cluster = Story().spoil(1, 5, stripe, scrubbed).fail(20, 25).run()
    assert losses(cluster) == [(25, 3 * 4096 * 4 / 6)] * lost


def test_the_mojette_code_survives_the_sector_that_defeats_reed_solomon():
    cluster = Story("mojette").spoil(1, 5, 900).fail(20, 21).run()
    assert losses(cluster) == []
    assert cluster.store.repairs["peel_around"] == 1


def test_damage_goes_with_its_disk():
    assert losses(Story().spoil(1, 0, 900).fail(20, 25).run()) == []


def test_outages_cost_availability_and_stall_rebuilds_but_lose_nothing():
    cluster = Story().fail(0).away([1], 2, 9).away([2], 5, 8).run()
    assert cluster.availability.downtime(1) == pytest.approx(3 * DAY)
    assert ends(cluster) == [13]
    assert losses(cluster) == []


def test_an_empty_disk_that_is_also_away_counts_once():
    cluster = Story().fail(0).away([0, 1], 2, 6).run()
    assert cluster.availability.downtime(1) == 0
    assert ends(cluster) == [14]


def test_a_fork_leaves_its_trunk_alone():
    story = Story().fail(0, 1)
    trunk = story.run(until=5)
    branch = trunk.fork()
    branch.apply(DiskFailure(5 * DAY, [story.disks[2]], 1.0))
    trunk.env.run(1)
    assert (len(branch.losses), trunk.losses) == (1, [])
    assert ends(trunk) == [10, 11]
