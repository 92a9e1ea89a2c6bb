"""Draw one trial's fault history. It depends on no scheme, so all schemes can be given the same."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from random import Random
from typing import NamedTuple, Self

from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.simulation.scenario import DEFECT_RATES, Faults, Scenario


class DiskFailure(NamedTuple):
    """Disks die, and empty ones take their place. `effort` scales the time to refill them."""

    time: float
    disks: Sequence[int]
    effort: float
    cause: str = "disk"
    """Or one that several disks have in common: "node", "rack" or "shock"."""


class Outage(NamedTuple):
    """A node's or a rack's disks go away, or come back with their data."""

    time: float
    disks: range
    begins: bool


class Defect(NamedTuple):
    """A run of sectors becomes unreadable or, if `bit` is given, one bit flips unnoticed."""

    time: float
    cause: str
    disk: int
    sector: int
    sectors: int
    bit: int | None


class Scrub(NamedTuple):
    """The scrubber reaches a defect."""

    time: float
    defect: Defect


Event = DiskFailure | Outage | Defect | Scrub
event_time = attrgetter("time")


@dataclass(frozen=True)
class Lifetime:
    """A Weibull lifetime. Shape 1 is the exponential one."""

    shape: float
    scale: float

    @classmethod
    def of(cls, faults: Faults) -> Self:
        if faults.weibull_shape and faults.weibull_scale:
            return cls(faults.weibull_shape, faults.weibull_scale)
        return cls(1.0, 1 / faults.disk_failure_rate if faults.disk_failure_rate else math.inf)

    @property
    def mean(self) -> float:
        return self.scale * math.gamma(1 + 1 / self.shape)

    def hazard(self, age: float) -> float:
        """Failures a year among disks of this age."""
        if self.shape == 1:
            return 1 / self.scale
        return self.shape / self.scale * math.pow(max(age, 1e-12) / self.scale, self.shape - 1)

    def remaining(self, age: float, random: Random) -> float:
        """Draw the life left to a disk that has reached `age`."""
        if self.scale == math.inf:
            return math.inf
        worn = math.pow(age / self.scale, self.shape) + random.expovariate(1)
        return max(0.0, self.scale * math.pow(worn, 1 / self.shape) - age)


class History:
    """The faults of one trial, in order of time."""

    def __init__(self, scenario: Scenario, trial: int) -> None:
        self.scenario = scenario
        self.lifetime = Lifetime.of(scenario.faults)
        self._seed = f"{scenario.run.seed} {trial}"
        # One stream for each kind of fault: a change to one rate leaves the other faults as they
        # were, which makes two runs comparable.
        self._scrub_phase = self.stream("scrub").random()
        self._defects_on: dict[int, list[Defect]] = {}
        self.events: list[Event] = [*self._failures(), *self._common_failures(), *self._outages()]
        for defect in sorted(self._defects(), key=event_time):
            self._defects_on.setdefault(defect.disk, []).append(defect)
            self.events += self.with_scrub(defect)
        self.events.sort(key=event_time)

    def stream(self, purpose: str) -> Random:
        """Return random numbers that depend only on the seed, the trial and the purpose."""
        return Random(f"{self._seed} {purpose}")

    def defects_between(self, disk: int, begin: float, end: float) -> list[Defect]:
        defects = self._defects_on.get(disk, [])
        first, last = (bisect_left(defects, time, key=event_time) for time in (begin, end))
        return defects[first:last]

    def failure(self, time: float, disks: Sequence[int], cause: str, random: Random) -> DiskFailure:
        exponential = self.scenario.repair.distribution == "exponential"
        return DiskFailure(
            time, disks, max(random.expovariate(1), 1e-12) if exponential else 1.0, cause
        )

    def shocked(self, random: Random) -> list[int]:
        """Draw the disks that one shock kills."""
        share = self.scenario.faults.shock_share
        return [disk for disk in range(self.scenario.cluster.disks) if random.random() < share]

    def defect(self, time: float, cause: str, disk: int, sector: int, random: Random) -> Defect:
        if cause == "bit_flip_rate":
            return Defect(time, cause, disk, sector, 1, random.randrange(8 * SECTOR))
        sectors = _burst(self.scenario.faults.burst_sectors, random) if cause == "burst_rate" else 1
        return Defect(time, cause, disk, sector, sectors, None)

    def with_scrub(self, defect: Defect) -> list[Event]:
        """Return the defect and its discovery. The scrubber reads each disk from end to end."""
        interval = self.scenario.repair.scrub_interval
        if interval == math.inf:
            return [defect]
        place = self._scrub_phase + defect.sector / self.scenario.cluster.disk_sectors
        return [defect, Scrub(defect.time + (place * interval - defect.time) % interval, defect)]

    def _failures(self) -> Iterator[DiskFailure]:
        random = self.stream("failures")
        for disk in range(self.scenario.cluster.disks):
            time = 0.0
            while (time := time + self.lifetime.remaining(0, random)) < self.scenario.run.duration:
                yield self.failure(time, [disk], "disk", random)

    def _common_failures(self) -> Iterator[DiskFailure]:
        cluster, faults = self.scenario.cluster, self.scenario.faults
        for cause, rate in ("node", faults.node_loss_rate), ("rack", faults.rack_loss_rate):
            units = cluster.count(cause)
            size = cluster.disks // units
            for time, random in self._arrivals(f"{cause} losses", rate * units):
                first = size * random.randrange(units)
                yield self.failure(time, range(first, first + size), cause, random)
        for time, random in self._arrivals("shocks", faults.shock_rate):
            yield self.failure(time, self.shocked(random), "shock", random)

    def _outages(self) -> Iterator[Outage]:
        cluster, faults = self.scenario.cluster, self.scenario.faults
        for cause, units, rate, mean in [
            ("nodes", cluster.nodes, faults.node_outage_rate, faults.node_outage_time),
            ("racks", cluster.racks, faults.rack_outage_rate, faults.rack_outage_time),
        ]:
            size = cluster.disks // units
            for time, random in self._arrivals(cause, rate * units):
                first = size * random.randrange(units)
                disks = range(first, first + size)
                yield Outage(time, disks, True)
                yield Outage(time + random.expovariate(1 / mean), disks, False)

    def _defects(self) -> Iterator[Defect]:
        disks, sectors = self.scenario.cluster.disks, self.scenario.cluster.disk_sectors
        for cause in DEFECT_RATES:
            for time, random in self._arrivals(cause, getattr(self.scenario.faults, cause) * disks):
                disk, sector = divmod(random.randrange(disks * sectors), sectors)
                yield self.defect(time, cause, disk, sector, random)

    def _arrivals(self, cause: str, rate: float) -> Iterator[tuple[float, Random]]:
        """Yield the times of a Poisson process, each with the stream to draw its details from."""
        if rate:
            random, time = self.stream(cause), 0.0
            while (time := time + random.expovariate(rate)) < self.scenario.run.duration:
                yield time, random


def expected_faults(scenario: Scenario, lifetime: Lifetime) -> dict[str, float]:
    """Return about how many faults each key of [faults] brings to one trial."""
    cluster, faults, years = scenario.cluster, scenario.faults, scenario.run.duration
    yearly = {cause: getattr(faults, cause) * cluster.disks for cause in DEFECT_RATES} | {
        "weibull_scale" if faults.weibull_scale else "disk_failure_rate": cluster.disks
        / lifetime.mean,
        "node_loss_rate": faults.node_loss_rate * cluster.disks,
        "rack_loss_rate": faults.rack_loss_rate * cluster.disks,
        "shock_rate": faults.shock_rate * max(1, faults.shock_share * cluster.disks),
        "node_outage_rate": faults.node_outage_rate * cluster.nodes,
        "rack_outage_rate": faults.rack_outage_rate * cluster.racks,
    }
    return {key: rate * years for key, rate in yearly.items()}


def _burst(mean: float, random: Random) -> int:
    """Draw a geometric length of two or more."""
    if mean == 2:
        return 2
    return 2 + int(random.expovariate(math.log((mean - 1) / (mean - 2))))
