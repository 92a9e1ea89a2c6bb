"""Measure losses that are too rare to be seen: splitting, with importance sampling in each branch.

Every loss in a group that is being rebuilt has one root: the oldest failure still under repair,
be it of a disk, a node or a rack, or a shock. So the expected number of such losses is the sum,
over all groups, failures and moments, of

    (rate of the failure) x (losses of the group that have this failure as their root).

A probe samples one term. It copies the cluster in mid-trial, strikes one group, and follows the
copy until that failure is repaired. Meanwhile the group is struck far too often, and may be given
a defect. The weight of a loss is the likelihood ratio, which undoes both.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from mojette_ecc.simulation.engine.cluster import Cluster, Steps
from mojette_ecc.simulation.engine.faults import (
    Defect,
    DiskFailure,
    Event,
    History,
    event_time,
)
from mojette_ecc.simulation.engine.strikes import Strike, chances_of_losing, common_strikes
from mojette_ecc.simulation.scenario import DEFECT_RATES
from mojette_ecc.support.units import SECOND

UNPLANTED = 0.4
"""The share of probes that get no extra defect. Its inverse bounds the ratio for defects."""

UNGUIDED = 0.25
"""The share of forced failures that is dealt equally to the causes, lest a guess starve one."""

LEAST_WEIGHT = 1e-150
"""The square of a smaller weight would underflow. Such losses count as not seen."""


class Finding(NamedTuple):
    """A loss, and how much of one it counts for."""

    time: float
    weight: float
    share: float
    """Below 1 when the same fault also cost other groups, which other probes stand for."""
    size: float
    first: bool


class Probe:
    """One branch of a trial, in which one group is struck until its first failure is repaired."""

    def __init__(self, history: History, index: int) -> None:
        self._history, self._scenario = history, history.scenario
        self._random = history.stream(f"probe {index}")
        # One probe in each equal slice of the run. Where young disks fail most, the slices are
        # equal in failures and not in time, or the weight would have no bound near time zero.
        run, power = self._scenario.run, min(1.0, history.lifetime.shape)
        quantile = (index + 1 - self._random.random()) / run.probes
        self.start = run.duration * math.pow(quantile, 1 / power)
        self._years = self.start / (power * quantile * run.probes)

    def run(self, trunk: Cluster) -> list[Finding]:
        """Branch off a cluster that has reached `start`, and return the weighted losses."""
        placement = trunk.placement
        self._group = self._random.randrange(placement.groups)
        self._disks: list[int] = placement.members[self._group].tolist()
        self._born = {disk: trunk.born.get(disk, 0.0) for disk in self._disks}
        self._branch = branch = trunk.fork()
        self._boost, self._boosted_since = 0.0, self.start

        first = self._random.choice(self._disks)
        self._damaged, planting = self._plant_defect(trunk)
        if branch.losses:
            return []  # The planted defect was fatal alone, so no later failure is its root.
        root, weight = self._choose_root(first)
        self._weight = weight / planting
        self._deaths = {disk: self._draw_death(disk) for disk in self._disks}
        self._fail(root)
        self._root = branch.rebuilds.started
        branch.env.process(branch.play(self._background()))
        branch.env.process(self._force_failures())

        findings: list[Finding] = []
        seen = 0
        while True:
            for loss in branch.losses[seen:]:
                first = not trunk.losses and loss is branch.losses[0]
                findings += [
                    Finding(loss.time, self._weight_now(), 1 / len(loss.casualties), size, first)
                    for group, loss_root, size in loss.casualties
                    if (group, loss_root) == (self._group, self._root)
                ]
            seen = len(branch.losses)
            if not self._root_is_open() or branch.env.peek() >= self._scenario.run.duration:
                return [finding for finding in findings if finding.weight > LEAST_WEIGHT]
            branch.env.step()

    def _choose_root(self, disk: int) -> tuple[int | Strike, float]:
        """Draw the failure that this probe stands for, the disk's or a common one, and weigh it."""
        placement = self._branch.placement
        strikes = common_strikes(self._scenario, self._disks, self._disks)
        wanted = self._wanted(0)
        shares = self._shares(self._disks, strikes, wanted, self._longest_rebuild())
        if index := self._pick(shares):
            strike = strikes[index - 1]
            return strike, self._years * placement.groups * strike.rate / shares[index]
        return disk, self._years * placement.members.size * self._hazard(disk) / shares[0]

    def _wanted(self, empty: int) -> int:
        """Return how many more disks must fail for a loss. A defect can stand in for one."""
        fatal = self._branch.placement.model.spare + 1
        if self._damaged:
            fatal -= 1
        return max(1, fatal - empty)

    def _root_is_open(self) -> bool:
        return any(job.work.number == self._root for job in self._branch.rebuilds_in(self._group))

    def _background(self) -> Iterator[Event]:
        """The trial's own future, less the failures that touch the group: they are drawn afresh."""
        events = self._history.events
        for index in range(bisect_left(events, self.start, key=event_time), len(events)):
            event = events[index]
            if not isinstance(event, DiskFailure) or self._born.keys().isdisjoint(event.disks):
                yield event

    # Failures: the group gets a further hazard, which is chosen and shared out step by step.

    def _force_failures(self) -> Steps:
        env = self._branch.env
        last_failure = self.start
        while self._root_is_open():
            empty = {job.work.disk for job in self._branch.rebuilds_in(self._group)}
            working = [disk for disk in self._disks if disk not in empty]
            wanted = self._wanted(len(empty))
            # A window that turns out too short is followed by ever longer ones, which keeps the
            # weight of a slow rebuild from growing exponentially.
            window = max(self._time_at_risk(), env.now - last_failure, SECOND)
            self._boost = (wanted + 0.5) / window
            self._boosted_since = env.now

            # Common causes come at their own rates and the forced ones together.
            strikes = common_strikes(self._scenario, self._disks, working)
            rates = [
                self._boost * share for share in self._shares(working, strikes, wanted, window)
            ]
            rates[1:] = [
                rate + strike.rate for rate, strike in zip(rates[1:], strikes, strict=True)
            ]
            forced = self._random.expovariate(sum(rates))
            disk = min(self._deaths, key=self._deaths.__getitem__)
            natural = max(0.0, self._deaths[disk] - env.now)
            yield env.timeout(min(forced, natural, window))

            self._weight, self._boosted_since = self._weight_now(), env.now
            if min(forced, natural) >= window:
                continue
            last_failure = env.now
            if forced < natural and (index := self._pick(rates)):
                self._weight *= strikes[index - 1].rate / rates[index]
                self._fail(strikes[index - 1])
                continue
            disk = self._random.choice(working) if forced < natural else disk
            if disk in working:
                hazard = self._hazard(disk)
                self._weight *= hazard / (hazard + rates[0] / len(working))
            self._fail(disk)

    def _shares(
        self, working: list[int], strikes: list[Strike], wanted: int, window: float
    ) -> list[float]:
        """Share out the forced failures: to single disks, then to each of the `strikes`.

        Each gets its rate times a guess at the chance that the rest of the `wanted` disks follow.
        """
        if not strikes:
            return [1.0]
        singles = [Strike("disk", self._hazard(disk), 1) for disk in working]
        follow = chances_of_losing([*singles, *strikes], window, wanted)
        ways = [Strike("disk", sum(single.rate for single in singles), 1), *strikes]
        guesses = [way.rate * max(follow[max(0, wanted - way.hits)], LEAST_WEIGHT) for way in ways]
        causes: defaultdict[str, float] = defaultdict(float)
        for way, guess in zip(ways, guesses, strict=True):
            causes[way.cause] += guess
        total, possible = sum(guesses), sum(map(bool, causes.values()))
        return [
            (1 - UNGUIDED) * guess / total + UNGUIDED * guess / causes[way.cause] / possible
            if guess
            else 0.0
            for way, guess in zip(ways, guesses, strict=True)
        ]

    def _pick(self, odds: list[float]) -> int:
        return self._random.choices(range(len(odds)), odds)[0] if len(odds) > 1 else 0

    def _time_at_risk(self) -> float:
        """Estimate how long the group stays as degraded as it is. A poor guess costs precision."""
        queue = self._branch.rebuilds
        queue.advance()
        return min(
            queue.time_left(job)
            for job in self._branch.rebuilds_in(self._group)
            if job.work.number == self._root or (job.work.number > self._root and job.speed)
        )

    def _weight_now(self) -> float:
        """Time without a forced failure is rarer here than in truth, so it raises the weight."""
        return self._weight * math.exp(self._boost * (self._branch.env.now - self._boosted_since))

    def _fail(self, what: int | Strike) -> None:
        now, random = self._branch.env.now, self._random
        if not isinstance(what, Strike):
            self._branch.apply(self._history.failure(now, [what], "disk", random))
            self._born[what] = now
            self._deaths[what] = self._draw_death(what)
            return
        disks = list(what.disks)
        if what.cause == "shock":
            disks = [disk for disk in self._history.shocked(random) if disk not in self._born]
            disks = sorted(disks + random.sample(self._disks, what.size))
        self._branch.apply(self._history.failure(now, disks, what.cause, random))

    def _hazard(self, disk: int) -> float:
        return self._history.lifetime.hazard(self._branch.env.now - self._born[disk])

    def _draw_death(self, disk: int) -> float:
        now = self._branch.env.now
        return now + self._history.lifetime.remaining(now - self._born[disk], self._random)

    # Defects: at most one is added to those that the history has in the group.

    def _plant_defect(self, trunk: Cluster) -> tuple[bool, float]:
        """Perhaps add a defect near `start`. Return whether the group has any there, and the odds.

        Adding one point to a Poisson process makes an outcome with N points, of mean M, more
        likely by N / M. The ratio of the mixture is the weighted sum of these.
        """
        faults, placement = self._scenario.faults, trunk.placement
        rates = {cause: rate for cause in DEFECT_RATES if (rate := getattr(faults, cause))}
        if not rates:
            return False, 1.0
        extents = {disk: placement.extent(self._group, i) for i, disk in enumerate(self._disks)}
        begin = max(0.0, self.start - self._scenario.repair.scrub_interval)
        end = min(self._scenario.run.duration, self.start + self._longest_rebuild())
        sizes = [len(extent) for extent in extents.values()]
        disk_years = (end - begin) * sum(sizes) / self._scenario.cluster.disk_sectors

        present = [
            defect
            for disk, extent in extents.items()
            for defect in self._history.defects_between(disk, begin, end)
            if defect.sector in extent
        ]
        random = self._random
        if random.random() >= UNPLANTED:
            [disk] = random.choices(self._disks, sizes)
            time, cause = random.uniform(begin, end), random.choice(list(rates))
            planted = self._history.defect(time, cause, disk, random.choice(extents[disk]), random)
            self._introduce(planted, trunk)
            present.append(planted)
        excess = sum(1 / (rates[defect.cause] * disk_years) for defect in present)
        return bool(present), UNPLANTED + (1 - UNPLANTED) * excess / len(rates)

    def _introduce(self, defect: Defect, trunk: Cluster) -> None:
        """Add a defect of the future, or one of the past that nothing has found since."""
        events = self._history.with_scrub(defect)
        if defect.time < self.start:
            scrubbed = len(events) > 1 and events[1].time < self.start
            read = max(
                trunk.last_rebuilt.get(self._group, 0.0), trunk.installed.get(defect.disk, 0.0)
            )
            if scrubbed or defect.time < read:
                return
            self._branch.apply(events.pop(0))
        self._branch.env.process(self._branch.play(iter(events)))

    def _longest_rebuild(self) -> float:
        """Return a time within which nearly every rebuild of a badly degraded group ends."""
        repair, spare = self._scenario.repair, self._branch.placement.model.spare
        queue = self._branch.rebuilds
        written = queue.written(self._branch.placement.shards_on(self._disks[0]))
        time = queue.duration(written, sharers=max(1, spare))
        return repair.detection_delay + time * (8 if repair.distribution == "exponential" else 1.5)
