"""One scheme on the cluster, living through a fault history in SimPy.

Healthy stripes take no memory and no time. A rebuild sweeps through the stripes of all its
groups abreast, and what it has passed is booked only when a fault or its end makes that matter.
"""

from collections.abc import Generator, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import simpy
from simpy.events import NORMAL, EventPriority

from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.simulation.engine.availability import Availability
from mojette_ecc.simulation.engine.faults import Defect, DiskFailure, Event, Outage
from mojette_ecc.simulation.engine.placement import Placement
from mojette_ecc.simulation.engine.rebuilds import Declustered, Rebuild, RebuildQueue, Replacements
from mojette_ecc.simulation.engine.store import StripeStore
from mojette_ecc.simulation.models.stripes import ShardDamage, Wear
from mojette_ecc.simulation.scenario import Repair

Steps = Generator[simpy.Event, object, None]


class Casualty(NamedTuple):
    """One group's part in a loss. `root` is the number of its oldest unfinished rebuild."""

    group: int
    root: int | None
    size: float


class Loss(NamedTuple):
    """All that one fault destroyed."""

    time: float
    casualties: list[Casualty]


class StrictEnvironment(simpy.Environment):
    """A SimPy environment in which whatever a process raises comes out at once.

    SimPy would queue it as an event, Ctrl-C included. Other events would then run on a cluster that
    is half changed, and a probe could end without ever reaching it.
    """

    def schedule(
        self, event: simpy.Event, priority: EventPriority = NORMAL, delay: float = 0
    ) -> None:
        if not event.ok:
            raise event.value  # type: ignore[misc]
        super().schedule(event, priority, delay)


class Cluster:
    """Applies faults to one scheme's stripes, repairs them, and records each loss."""

    def __init__(
        self,
        placement: Placement,
        repair: Repair,
        store: StripeStore,
        trunk: "Cluster | None" = None,
    ) -> None:
        self.env: StrictEnvironment = StrictEnvironment(trunk.env.now if trunk else 0)
        self.placement, self.store = placement, store
        self.availability: Availability = (
            trunk.availability.copy() if trunk else Availability(placement)
        )
        queue = Declustered if repair.declustered else Replacements
        self.rebuilds: RebuildQueue = queue(
            self.env, repair, placement, self.availability, self._finish
        )
        self.losses: list[Loss] = []
        self.traffic = 0.0
        self.spans: list[tuple[float, float]] = []
        """From the failure to the end of each finished rebuild."""
        self.installed: dict[int, float] = {}
        """When each disk last failed and was replaced."""
        self.born: dict[int, float] = {}
        """When each disk last failed by itself. A common cause leaves its age as it was."""
        self.last_rebuilt: dict[int, float] = {}
        """When a rebuild last finished reading each group."""
        self._repair = repair
        self._swept: dict[int, dict[int, int]] = {}  # group, missing shard: stripes refilled
        self._damage: dict[int, dict[int, tuple[ShardDamage, ...]]] = {}  # group, stripe

    def fork(self) -> "Cluster":
        """Return a cluster in the same state, with its own clock and no faults to come."""
        twin = Cluster(self.placement, self._repair, StripeStore(self.placement.model), self)
        twin.installed = {disk: self.installed[disk] for disk, _ in self.rebuilds.jobs}
        twin._swept = {group: shards.copy() for group, shards in self._swept.items()}
        twin._damage = {group: stripes.copy() for group, stripes in self._damage.items()}
        twin.rebuilds.copy_from(self.rebuilds)
        return twin

    def play(self, events: Iterator[Event]) -> Steps:
        """The SimPy process that applies each event at its time."""
        for event in events:
            yield self.env.timeout(max(0.0, event.time - self.env.now))
            self.apply(event)

    def apply(self, event: Event) -> None:
        self.rebuilds.advance()
        if isinstance(event, Outage):
            change = self.availability.take_out if event.begins else self.availability.put_back
            change(self.env.now, event.disks)
            if self.rebuilds.jobs:
                self.rebuilds.replan()
        elif isinstance(event, DiskFailure):
            self._fail(event)
        elif isinstance(event, Defect):
            self._spoil(event)
        else:
            self._scrub(event.defect)

    def close(self) -> None:
        """Book the work of the rebuilds that are still running."""
        self.rebuilds.advance()
        for group in list(self._swept):
            self._catch_up(group)
        self.store.audit()

    def rebuilds_in(self, group: int) -> list[Rebuild]:
        queue, disk_of = self.rebuilds, self.placement.members.item
        shards = self._swept.get(group, ())
        return [queue.jobs[queue.key(disk_of(group, shard), group)] for shard in shards]

    # What faults do.

    def _fail(self, failure: DiskFailure) -> None:
        dead = {disk: held for disk in failure.disks if (held := self.placement.shards_on(disk))}
        groups = dict.fromkeys(group for held in dead.values() for group, _ in held)
        if not dead:
            return
        for group in groups:
            self._catch_up(group)
        for disk, held in dead.items():
            for group, shard in held:
                self._erase(group, shard)
            self.availability.empty(self.env.now, disk)
            self.installed[disk] = self.env.now
            if failure.cause == "disk":
                self.born[disk] = self.env.now
        self.rebuilds.add(dead, failure.effort)

        whole = range(self.placement.stripes)
        self._settle([(group, whole) for group in groups])
        self.rebuilds.replan()

    def _erase(self, group: int, shard: int) -> None:
        self._swept.setdefault(group, {})[shard] = 0
        self.store.erase(group, shard)
        for stripe, damage in list(self._damage.get(group, {}).items()):
            self._set_damage(group, stripe, [hit for hit in damage if hit.shard != shard])

    def _spoil(self, defect: Defect) -> None:
        struck = []
        for group, stripe, damage in self.placement.locate(defect):
            self._catch_up(group)
            wear = self._wear(group, stripe)
            if damage.shard not in wear.missing:
                self._set_damage(group, stripe, [*wear.damage, damage])
                self.store.spoil(group, stripe, damage)
                struck.append((group, range(stripe, stripe + 1)))
        self._settle(struck)

    def _settle(self, struck: list[tuple[int, range]]) -> None:
        """Record what a fault has destroyed, and restore it as an operator would from a backup."""
        spare = self.placement.model.spare
        sizes: dict[int, float] = {}
        for group, span in struck:
            if group not in self._damage and len(self._swept[group]) <= spare:
                continue
            for stripes, wear in self._runs(group, span):
                if len(wear.touched) > spare and (
                    size := self.store.bytes_lost(group, stripes, wear)
                ):
                    sizes[group] = sizes.get(group, 0) + size
                    self._set_damage(group, stripes.start, [])
                    self.store.restore(group, stripes, wear.missing)
        if not sizes:
            return
        casualties = [
            Casualty(
                group, min((job.work.number for job in self.rebuilds_in(group)), default=None), size
            )
            for group, size in sizes.items()
        ]
        self.losses.append(Loss(self.env.now, casualties))
        self._refill_from_backup([g for g in sizes if len(self._swept.get(g, ())) > spare])

    def _refill_from_backup(self, groups: list[int]) -> None:
        """End the rebuilds of groups that have too few disks left to finish them."""
        jobs = dict.fromkeys(job for group in groups for job in self.rebuilds_in(group))
        for group in groups:
            del self._swept[group]
            self._damage.pop(group, None)
            self.store.restore(group, range(self.placement.stripes), set())
        for job in sorted(jobs, key=lambda job: job.work.disk):
            self._finish(job)

    # What repair does.

    def _scrub(self, defect: Defect) -> None:
        for group, stripe, damage in self.placement.locate(defect):
            self._catch_up(group)
            wear = self._wear(group, stripe)
            if damage in wear.damage:
                self._mend(group, range(stripe, stripe + 1), wear, None)

    def _finish(self, job: Rebuild) -> None:
        self.rebuilds.advance()
        disk = job.work.disk
        for group, shard in job.work.shards:
            if swept := self._swept.get(group):
                self._sweep(group, shard, self.placement.stripes)
                del swept[shard]
                if not swept:
                    del self._swept[group]
            self.last_rebuilt[group] = self.env.now
        self.rebuilds.remove(job)
        self.availability.refill(self.env.now, disk, job.work.groups)
        if not self.availability.is_empty(disk):
            self.spans.append((self.installed[disk], self.env.now))

    def _catch_up(self, group: int) -> None:
        """Book the stripes of a group that its rebuilds have passed, the foremost first."""
        if swept := self._swept.get(group):
            stripes = self.placement.stripes
            progress = [job.progress for job in self.rebuilds_in(group)]
            for done, shard in sorted(zip(progress, swept, strict=True), reverse=True):
                self._sweep(group, shard, min(int(done * stripes), stripes - 1))

    def _sweep(self, group: int, shard: int, end: int) -> None:
        passed = range(self._swept[group][shard], end)
        if passed:
            for stripes, wear in self._runs(group, passed):
                self._mend(group, stripes, wear, shard)
            self._swept[group][shard] = end
            written = len(passed) * self.placement.model.shard_sectors[shard] * SECTOR
            self.traffic += self.rebuilds.traffic(written)

    def _mend(self, group: int, stripes: range, wear: Wear, refill: int | None) -> None:
        self.store.repair(group, stripes, wear, refill)
        if wear.damage:
            self.traffic += self.placement.model.mending_traffic(wear)
            self._set_damage(group, stripes.start, [])

    # The state of the stripes.

    def _wear(self, group: int, stripe: int) -> Wear:
        missing = {shard for shard, end in self._swept.get(group, {}).items() if stripe >= end}
        return Wear(missing, self._damage.get(group, {}).get(stripe, ()))

    def _runs(self, group: int, span: range) -> list[tuple[range, Wear]]:
        """Split stripes into runs with the same wear. A damaged stripe is a run of its own."""
        if len(span) == 1:
            return [(span, self._wear(group, span.start))]
        damaged = self._damage.get(group, ())
        edges = {*self._swept.get(group, {}).values(), *damaged, *(s + 1 for s in damaged)}
        cuts = sorted({span.start, span.stop}.union(edge for edge in edges if edge in span))
        return [(range(start, stop), self._wear(group, start)) for start, stop in pairwise(cuts)]

    def _set_damage(self, group: int, stripe: int, damage: Sequence[ShardDamage]) -> None:
        stripes = self._damage.setdefault(group, {})
        stripes[stripe] = tuple(damage)
        if not damage:
            del stripes[stripe]
        if not stripes:
            del self._damage[group]
