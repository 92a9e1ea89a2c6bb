"""One trial: a fault history, lived through by each scheme, and the figures that come of it."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import lru_cache

from mojette_ecc.simulation.engine.cluster import Cluster
from mojette_ecc.simulation.engine.faults import History
from mojette_ecc.simulation.engine.placement import Placement
from mojette_ecc.simulation.engine.probes import Finding, Probe
from mojette_ecc.simulation.engine.real_bytes import RealStore
from mojette_ecc.simulation.engine.store import CountingStore, StripeStore
from mojette_ecc.simulation.intervals import TrialSums
from mojette_ecc.simulation.models import stripe_model
from mojette_ecc.simulation.models.mojette import MojetteModel
from mojette_ecc.simulation.scenario import Scenario

CURVE_POINTS = 20

Figures = dict[Hashable, float]


@dataclass
class Batch:
    """The sums of some trials, one tally for each scheme."""

    tallies: list[TrialSums]
    first_with_loss: int | None = None

    def merge(self, later: "Batch") -> None:
        for mine, theirs in zip(self.tallies, later.tallies, strict=True):
            mine.merge(theirs)
        if self.first_with_loss is None:
            self.first_with_loss = later.first_with_loss


def run_batch(scenario: Scenario, trials: range) -> Batch:
    batch = Batch([TrialSums() for _ in scenario.schemes])
    for trial in trials:
        history = History(scenario, trial)
        for index, tally in enumerate(batch.tallies):
            cluster, findings = live_through(history, index, scenario.run.probes)
            tally.add(_figures(cluster, findings, scenario.run.duration))
            if cluster.losses and batch.first_with_loss is None:
                batch.first_with_loss = trial
    return batch


@lru_cache(maxsize=1)
def placements(scenario: Scenario) -> list[Placement]:
    size = scenario.data.set_size
    return [Placement(scenario, stripe_model(scheme, size)) for scheme in scenario.schemes]


def live_through(history: History, scheme: int, probes: int) -> tuple[Cluster, list[Finding]]:
    """Run one scheme to the end of the history. Return it, and what its probes found."""
    scenario = history.scenario
    placement = placements(scenario)[scheme]
    cluster = Cluster(placement, scenario.repair, _new_store(history, placement))
    cluster.env.process(cluster.play(iter(history.events)))
    findings = []
    if scenario.faults.has_failures:
        for index in range(probes):
            probe = Probe(history, index)
            _run_until(cluster, probe.start)
            findings += probe.run(cluster)
    _run_until(cluster, scenario.run.duration)
    cluster.close()
    return cluster, findings


def _new_store(history: History, placement: Placement) -> StripeStore:
    model = placement.model
    if history.scenario.run.mode == "bytes" and isinstance(model, MojetteModel):
        seed = history.stream("data").getrandbits(64)
        return RealStore(model, placement.groups, placement.stripes, seed)
    return CountingStore(model)


def _run_until(cluster: Cluster, time: float) -> None:
    if time > cluster.env.now:
        cluster.env.run(time)


def _figures(cluster: Cluster, probed: list[Finding], duration: float) -> Figures:
    counted, rootless = [], []
    for loss in cluster.losses:
        first = loss is cluster.losses[0]
        counted.append(Finding(loss.time, 1, 1, sum(part.size for part in loss.casualties), first))
        # Probes cover the losses that follow a disk failure. The others are simply counted.
        rootless += [
            Finding(loss.time, 1, 1 / len(loss.casualties), part.size, first)
            for part in loss.casualties
            if part.root is None
        ]
    store = cluster.store
    return {
        **_loss_figures("counted", counted, duration),
        **_loss_figures("weighted", probed + rootless, duration),
        **{("repairs", method): count for method, count in store.repairs.items()},
        "downtime": cluster.availability.downtime(duration) / duration,
        "traffic": cluster.traffic,
        "comparisons": store.comparisons,
        "mismatches": store.mismatches,
    }


def _loss_figures(estimator: str, findings: Iterable[Finding], duration: float) -> Figures:
    figures: Figures = defaultdict(float)
    for finding in findings:
        figures[estimator, "losses"] += finding.weight * finding.share
        figures[estimator, "bytes"] += finding.weight * finding.size
        if finding.first:
            start = min(int(finding.time / duration * CURVE_POINTS), CURVE_POINTS - 1)
            for point in range(start, CURVE_POINTS):
                figures[estimator, point] += finding.weight * finding.share
    return figures
