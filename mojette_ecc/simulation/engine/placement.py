"""Which disks hold which stripes.

A group is a fixed choice of one disk for each shard, and holds an equal part of the data. On a
disk, the groups lie one after the other, each as an extent of consecutive stripes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mojette_ecc.simulation.engine.faults import Defect
from mojette_ecc.simulation.models.stripes import ShardDamage, StripeModel
from mojette_ecc.simulation.scenario import Scenario


@dataclass(frozen=True)
class Groups:
    """How the disks are cut into groups of one width. A round gives each disk one extent."""

    count: int
    rounds: int
    disks_used: int
    """In one round. Later rounds leave out other disks."""

    @classmethod
    def of(cls, scenario: Scenario, width: int) -> Self:
        disks, rounds = scenario.cluster.disks, scenario.data.groups_per_disk
        if scenario.data.placement == "whole-groups":
            return cls(rounds * (disks // width), rounds, disks - disks % width)
        rounds += -rounds % _laps(disks, width)
        return cls(rounds * disks // width, rounds, disks)

    def stripes(self, size: int, model: StripeModel) -> int:
        """Return the stripes in each group."""
        return round(size / (self.count * model.data_bytes))

    def capacity(self, scenario: Scenario, model: StripeModel) -> int:
        """Return the most data that fits. A disk with the longest shards is full first."""
        room = scenario.cluster.disk_sectors * (1 - reserve(scenario))
        stripes = int(room // (self.rounds * max(model.shard_sectors)))
        return stripes * self.count * model.data_bytes


def reserve(scenario: Scenario) -> float:
    """Return the share of each disk that stays free, to take in a lost disk, node or rack."""
    if not scenario.repair.declustered:
        return 0.0
    cluster, faults = scenario.cluster, scenario.faults
    losses = ("node", faults.node_loss_rate), ("rack", faults.rack_loss_rate)
    counts = [cluster.count(domain) for domain, rate in losses if rate]
    return 1 / min([cluster.disks, *(count for count in counts if count > 1)])


class Placement:
    """One scheme's groups. Schemes of the same width get the same disks."""

    def __init__(self, scenario: Scenario, model: StripeModel) -> None:
        disks, width = scenario.cluster.disks, model.width
        shape = Groups.of(scenario, width)
        self.model, self.disks, self.groups = model, disks, shape.count
        self.stripes = shape.stripes(scenario.data.size, model)
        self._per_round = shape.disks_used
        self._extent = self.stripes * max(model.shard_sectors)

        # Groups are cut from the dealt disks, going round them until the cut comes out even.
        generator = np.random.default_rng([scenario.run.seed, width])
        laps = _laps(shape.disks_used, width)
        dealt = [
            np.tile(deal(scenario, generator)[: shape.disks_used], laps)
            for _ in range(shape.rounds // laps)
        ]
        self.members: NDArray[np.intp] = np.reshape(dealt, (self.groups, width))

        # For each disk and round: the index into `members`, or -1 if the round left the disk out.
        self._slots = np.full((disks, shape.rounds), -1)
        slots = np.arange(self.members.size).reshape(self.members.shape)
        self._slots[self.members, slots // self._per_round] = slots
        self._groups_on: list[list[int]] = [
            [slot // width for slot in row if slot >= 0] for row in self._slots.tolist()
        ]

    @property
    def idle_disks(self) -> int:
        return self._groups_on.count([])

    def groups_on(self, disk: int) -> list[int]:
        return self._groups_on[disk]

    def shards_on(self, disk: int) -> list[tuple[int, int]]:
        """Return (group, shard) for everything that the disk holds."""
        width = self.model.width
        return [divmod(slot, width) for slot in self._slots[disk].tolist() if slot >= 0]

    def extent(self, group: int, shard: int) -> range:
        """Return the sectors that a group takes on the disk of one of its shards."""
        start = (group * self.model.width + shard) // self._per_round * self._extent
        return range(start, start + self.stripes * self.model.shard_sectors[shard])

    def locate(self, defect: Defect) -> Iterator[tuple[int, int, ShardDamage]]:
        """Yield (group, stripe, damage) for each stripe hit. A burst ends with its extent."""
        index, offset = divmod(defect.sector, self._extent)
        if index >= self._slots.shape[1] or (slot := self._slots.item(defect.disk, index)) < 0:
            return
        group, shard = divmod(slot, self.model.width)
        length = self.model.shard_sectors[shard]
        end = min(offset + defect.sectors, self.stripes * length)
        while offset < end:
            stripe, first = divmod(offset, length)
            count = min(end - offset, length - first)
            yield group, stripe, ShardDamage(shard, range(first, first + count), defect.bit)
            offset += count


def deal(scenario: Scenario, generator: np.random.Generator) -> NDArray[np.intp]:
    """Order all disks at random, so that any run of them is spread as the scenario asks.

    Neighbours in the order take turns through the racks, then through the nodes of each rack. A
    random spread knows of nothing larger than the failure domain.
    """
    cluster, data = scenario.cluster, scenario.data
    racks, nodes = cluster.racks, cluster.nodes_per_rack
    if data.spread == "random" and data.failure_domain != "rack":
        racks, nodes = 1, cluster.nodes if data.failure_domain == "node" else 1
    disks = generator.permuted(np.arange(cluster.disks).reshape(racks, nodes, -1), axis=2)
    order = generator.random((racks, nodes, 1)).argsort(axis=1)
    disks = np.take_along_axis(disks, order, axis=1)[generator.permutation(racks)]
    return disks.transpose().ravel()


def _laps(disks: int, width: int) -> int:
    return width // math.gcd(disks, width)
