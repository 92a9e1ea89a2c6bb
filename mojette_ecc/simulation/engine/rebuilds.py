"""The shards being rebuilt: which go first, and how they share the disks and the bandwidth."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import simpy

from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.simulation.engine.availability import Availability
from mojette_ecc.simulation.engine.placement import Placement
from mojette_ecc.simulation.scenario import Repair

Shards = list[tuple[int, int]]
"""Pairs of a group and a shard's number in it."""


class RebuildWork(NamedTuple):
    """Some of one dead disk's shards, which are rebuilt abreast."""

    disk: int
    shards: Shards
    groups: list[int]
    written: float
    number: int
    """Rises with the time of the failure. Disks that die together share it."""
    detected: float
    effort: float
    alone: float
    """About how long this failure's rebuilds take when nothing holds them up."""


@dataclass(slots=True, eq=False)
class Rebuild:
    """How far a piece of work has come, from 0 to 1, and how much of it is done in a year."""

    work: RebuildWork
    progress: float = 0.0
    speed: float = 0.0


class RebuildQueue(ABC):
    """Runs the rebuilds that can run, and calls `on_done` as each one ends."""

    def __init__(
        self,
        env: simpy.Environment,
        repair: Repair,
        placement: Placement,
        availability: Availability,
        on_done: Callable[[Rebuild], None],
    ) -> None:
        self.jobs: dict[tuple[int, int], Rebuild] = {}
        """Oldest first."""
        self.started = 0
        self._env, self._repair, self._on_done = env, repair, on_done
        self._placement, self._availability = placement, availability
        self._updated = env.now
        self._timer: simpy.Event | None = None

    @abstractmethod
    def key(self, disk: int, group: int) -> tuple[int, int]:
        """Name the job that rebuilds a disk's shard of a group."""

    @abstractmethod
    def duration(self, written: float, sharers: int) -> float:
        """Return the mean time to rebuild a disk, among `sharers` like it."""

    @abstractmethod
    def _split(self, shards: Shards) -> list[Shards]:
        """Divide a disk's shards into jobs."""

    @abstractmethod
    def _paces(self, detected: list[Rebuild]) -> Iterator[tuple[Rebuild, float]]:
        """Yield each job that runs now, with the mean time that all of it would take."""

    def written(self, shards: Shards) -> float:
        sectors = self._placement.model.shard_sectors
        return sum(sectors[shard] for _, shard in shards) * self._placement.stripes * SECTOR

    def traffic(self, written: float) -> float:
        return written * (self._placement.model.needed + 1)

    def copy_from(self, other: "RebuildQueue") -> None:
        other.advance()
        self.jobs = {key: Rebuild(job.work, job.progress) for key, job in other.jobs.items()}
        self.started = other.started
        self.replan()

    def add(self, dead: dict[int, Shards], effort: float) -> None:
        """Queue the disks of one failure. If one was being rebuilt already, that work is gone."""
        self.started += 1
        detected = self._env.now + self._repair.detection_delay
        for disk, held in dead.items():
            timing = detected, effort, effort * self.duration(self.written(held), len(dead))
            for shards in self._split(held):
                groups = [group for group, _ in shards]
                work = RebuildWork(
                    disk, shards, groups, self.written(shards), self.started, *timing
                )
                self.jobs.pop(key := self.key(disk, groups[0]), None)
                self.jobs[key] = Rebuild(work)

    def remove(self, job: Rebuild) -> None:
        del self.jobs[self.key(job.work.disk, job.work.groups[0])]

    def advance(self) -> None:
        """Bring the progress of every rebuild up to now."""
        elapsed, self._updated = self._env.now - self._updated, self._env.now
        if elapsed:
            for job in self.jobs.values():
                job.progress += job.speed * elapsed

    def replan(self) -> None:
        """Share out the bandwidth again, and set the timer for the next change."""
        self.advance()
        now, delay, detected = self._env.now, math.inf, []
        for job in self.jobs.values():
            job.speed = 0.0
            if job.work.detected > now:
                delay = min(delay, job.work.detected - now)
            else:
                detected.append(job)
        ends = []
        for job, duration in self._paces(detected):
            job.speed = 1 / (job.work.effort * duration)
            ends.append((job, self.time_left(job)))
        delay = min([delay, *(left for _, left in ends)])
        self._timer = None
        if delay < math.inf:
            self._timer = self._env.timeout(delay, [job for job, left in ends if left == delay])
            self._timer.callbacks.append(self._wake)

    def time_left(self, job: Rebuild) -> float:
        """Return when a rebuild ends at its present speed or, if it waits, a guess."""
        rest = max(0.0, 1 - job.progress)
        if job.speed:
            return rest / job.speed
        return max(0.0, job.work.detected - self._env.now) + self._after_waiting(job, rest)

    def _after_waiting(self, job: Rebuild, rest: float) -> float:
        return rest * job.work.alone

    def _wake(self, timer: simpy.Event) -> None:
        # SimPy cannot cancel a timeout, so those of earlier plans still arrive here.
        if timer is self._timer:
            for job in timer.value or ():
                self._on_done(job)
            self.replan()


class Replacements(RebuildQueue):
    """Each dead disk is rebuilt onto the one that replaces it, the oldest first."""

    def key(self, disk: int, group: int) -> tuple[int, int]:
        return disk, 0

    def duration(self, written: float, sharers: int) -> float:
        repair = self._repair
        shared = self.traffic(written) * sharers / repair.bandwidth
        return max(repair.rebuild_time, written / repair.disk_speed, shared)

    def _split(self, shards: Shards) -> list[Shards]:
        return [shards]

    def _paces(self, detected: list[Rebuild]) -> Iterator[tuple[Rebuild, float]]:
        away, unreadable = self._availability.away, self._availability.unreadable
        able = [
            job
            for job in detected
            if job.work.disk not in away and not (unreadable and unreadable & {*job.work.groups})
        ]
        running = able[: self._repair.concurrent]
        return ((job, self.duration(job.work.written, len(running))) for job in running)


class Declustered(RebuildQueue):
    """Shards are rebuilt onto free space all over the cluster, the most endangered stripes first.

    Only the groups that lack the most shards are worked on. Each takes its oldest rebuild, for
    the stripes that this one has yet to pass are those that lack them all.
    """

    def key(self, disk: int, group: int) -> tuple[int, int]:
        return disk, group

    def duration(self, written: float, sharers: int) -> float:
        disks = self._placement.disks
        return self._time(written * sharers, disks, disks)

    def _split(self, shards: Shards) -> list[Shards]:
        return [[shard] for shard in shards]

    def _paces(self, detected: list[Rebuild]) -> Iterator[tuple[Rebuild, float]]:
        unreadable = self._availability.unreadable
        lacking = Counter(
            group for job in detected if (group := job.work.groups[0]) not in unreadable
        )
        if not lacking:
            return
        most = max(lacking.values())
        oldest = {job.work.groups[0]: job for job in reversed(detected)}
        groups = [group for group, count in lacking.items() if count == most]

        idle = {disk for disk, _ in self.jobs} | self._availability.away.keys()
        sources = set(self._placement.members[groups].ravel().tolist()) - idle
        # A group can be read from fewer than `needed` disks only if its shards have moved.
        readers = max(len(sources), self._placement.model.needed)
        written = sum(oldest[group].work.written for group in groups)
        duration = self._time(written, readers, max(readers, self._placement.disks - len(idle)))
        yield from ((oldest[group], duration) for group in groups)

    def _after_waiting(self, job: Rebuild, rest: float) -> float:
        """A job that waits may be the last of all."""
        backlog = sum((1 - each.progress) * each.work.written for each in self.jobs.values())
        return job.work.effort * self.duration(backlog, 1)

    def _time(self, written: float, readers: int, working: int) -> float:
        """The tightest limit counts: the disks to be read, all working disks, or the network."""
        traffic, speed = self.traffic(written), self._repair.disk_speed
        reading = (traffic - written) / (readers * speed)
        return max(reading, traffic / (working * speed), traffic / self._repair.bandwidth)
