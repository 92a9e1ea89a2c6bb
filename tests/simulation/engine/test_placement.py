from collections import Counter

import pytest

from mojette_ecc.errors import UsageError
from mojette_ecc.simulation.engine.faults import Defect
from mojette_ecc.simulation.engine.trials import placements
from mojette_ecc.simulation.models.stripes import ShardDamage
from tests.simulation.scenarios import scenario


@pytest.mark.parametrize(("racks", "nodes", "disks"), [(7, 3, 5), (4, 2, 3), (2, 2, 4), (1, 1, 7)])
def test_shards_are_spread_as_evenly_as_racks_and_nodes_allow(racks, nodes, disks):
    cluster = {"racks": racks, "nodes_per_rack": nodes, "disks_per_node": disks}
    [placement] = placements(scenario(cluster=cluster, data={"groups_per_disk": 5}))
    assert len(placement.members) == 5 * (racks * nodes * disks // 6)
    for group, members in enumerate(placement.members.tolist()):
        assert len(set(members)) == 6
        assert max(Counter(d // disks for d in members).values()) == -(-6 // (racks * nodes))
        assert max(Counter(d // (disks * nodes) for d in members).values()) == -(-6 // racks)
        assert all((group, i) in placement.shards_on(disk) for i, disk in enumerate(members))
    assert max(Counter(placement.members.flat).values()) == 5


def test_schemes_of_one_width_share_their_disks():
    schemes = [{"kind": "mojette"}, {"kind": "reed-solomon-block"}]
    ours, theirs = placements(scenario(cluster={"racks": 9}, scheme=schemes))
    assert ours.members.tolist() == theirs.members.tolist()


def test_a_burst_is_split_between_stripes_and_misses_free_space():
    [placement] = placements(scenario(data={"groups_per_disk": 2}))
    disk, extent = placement.members.item(1, 4), placement.extent(1, 4)

    def locate(sector):
        return list(placement.locate(Defect(0, "burst_rate", disk, sector, 5, None)))

    assert locate(extent.start + 254) == [
        (1, 0, ShardDamage(4, range(254, 256))),
        (1, 1, ShardDamage(4, range(3))),
    ]
    assert locate(extent.stop - 1) == [(1, placement.stripes - 1, ShardDamage(4, range(255, 256)))]
    assert locate(extent.stop) == []


WIDE = {
    "cluster": {"nodes_per_rack": 30, "disks_per_node": 2, "disk_size": "20 TB"},
    "scheme": [{"kind": "reed-solomon-sector", "needed": 17, "spare": 4}],
}


def test_data_that_does_not_fit_for_idle_disks_is_refused_with_the_cause_and_the_cure():
    with pytest.raises(UsageError, match=r"680 TB.* 18 of the 60 disks.*all-disks.* 971 TB"):
        scenario(data={"size": "700 TB"}, **WIDE)
    assert placements(scenario(**WIDE))[0].idle_disks == 18


@pytest.mark.parametrize("spread", ["even", "random"])
def test_all_disks_hold_equal_parts_that_do_not_overlap(spread):
    data = {"size": "700 TB", "placement": "all-disks", "failure_domain": "node", "spread": spread}
    [placement] = placements(scenario(data=data, **WIDE))
    assert Counter(placement.members.flat) == dict.fromkeys(range(60), 7)
    assert {len({disk // 2 for disk in members}) for members in placement.members.tolist()} == {21}
    for disk in range(60):
        for group, shard in placement.shards_on(disk):
            defect = Defect(0, "burst_rate", disk, placement.extent(group, shard).start, 1, None)
            assert list(placement.locate(defect)) == [(group, 0, ShardDamage(shard, range(1)))]
