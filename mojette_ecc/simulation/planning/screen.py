"""A quick formula for every code that the cluster can hold. It only chooses what to simulate."""

import math
from typing import NamedTuple

import numpy as np

from mojette_ecc.kernel.interface import PAYLOAD
from mojette_ecc.simulation.engine.faults import Lifetime
from mojette_ecc.simulation.engine.feasibility import MAX_PLACED_SHARDS
from mojette_ecc.simulation.engine.placement import Groups, deal, reserve
from mojette_ecc.simulation.engine.strikes import Strike, chances_of_losing, common_strikes
from mojette_ecc.simulation.models import stripe_model
from mojette_ecc.simulation.models.ghosts import longest_run
from mojette_ecc.simulation.models.mojette import MojetteModel
from mojette_ecc.simulation.models.stripes import StripeModel
from mojette_ecc.simulation.scenario import Scenario, Scheme
from mojette_ecc.simulation.scenario.loading import read_schemes

MAX_SPARE = 8
"""With more, other risks than those modelled decide."""
CODES = ("reed-solomon-sector", "mojette", "mojette-systematic")


class Candidate(NamedTuple):
    """A scheme that can be placed, and what the formula expects of it."""

    scheme: Scheme
    usable: int
    """The bytes of data that fill the cluster."""
    nines: float


def screen(scenario: Scenario, max_shards: int) -> list[Candidate]:
    """Return every scheme that can be placed, the most usable space first."""
    cluster = scenario.cluster
    widest = min(max_shards, cluster.count(scenario.data.failure_domain))
    if scenario.repair.declustered:
        widest = min(widest, cluster.disks - 1)  # The rebuild needs a disk to write to.
    order = deal(scenario, np.random.default_rng(scenario.run.seed)).tolist()
    candidates = []
    for scheme in _schemes(widest):
        model = stripe_model(scheme, scenario.data.set_size)
        groups = Groups.of(scenario, scheme.width)
        room = groups.disks_used * cluster.disk_size * (1 - reserve(scenario))
        usable = min(groups.capacity(scenario, model), int(room / model.overhead))
        if usable and groups.count * scheme.width <= MAX_PLACED_SHARDS:
            rate = _loss_rate(scenario, model, groups, order[: scheme.width])
            candidates.append(Candidate(scheme, usable, -math.log10(-math.expm1(-rate) or 1e-300)))
    return sorted(candidates, key=lambda each: (-each.usable, -each.nines))


def _schemes(widest: int) -> list[Scheme]:
    tables: list[dict[str, object]] = []
    for spare in range(1, min(MAX_SPARE + 1, widest)):
        tables.append({"kind": "replication", "copies": spare + 1})
        for needed in range(2, widest - spare + 1):
            tables += [{"kind": kind, "needed": needed, "spare": spare} for kind in CODES]
    return [read_schemes([table])[0] for table in tables]


def _loss_rate(scenario: Scenario, model: StripeModel, groups: Groups, members: list[int]) -> float:
    """Return losses a year: one shard too many goes, or the last spare goes beside a defect."""
    disks, spare, years = scenario.cluster.disks, model.spare, scenario.run.duration
    life = Lifetime.of(scenario.faults)
    single = Strike("disk", life.hazard(min(years, life.mean) / 2), 1)
    common = common_strikes(scenario, members, members)
    first = [single._replace(rate=single.rate * model.width), *common]
    # The disks that die together share the bandwidth, so the first failure sets the pace.
    dead = [max(1, len(way.disks)) for way in first]
    windows = {count: _window(scenario, model, groups, count) for count in dead}
    others = [single] * (model.width - 1) + common
    follow = {count: chances_of_losing(others, windows[count], spare + 1) for count in windows}

    def reaching(missing: int) -> float:
        ways = zip(first, dead, strict=True)
        return groups.count * sum(
            way.rate * follow[n][max(0, missing - way.hits)] for way, n in ways
        )

    # Groups that share disks are often lost together, which counts once.
    overlap = groups.count * math.comb(model.width, spare + 1) / math.comb(disks, spare + 1)
    distinct = -math.expm1(-overlap) / overlap if groups.rounds > 1 else 1
    age = (min(scenario.repair.scrub_interval, years) + windows[1]) / 2
    defects = _fatal_defects(scenario, model) * age * model.needed / groups.rounds / spare
    return reaching(spare + 1) * distinct + reaching(spare) * min(1.0, defects)


def _window(scenario: Scenario, model: StripeModel, groups: Groups, dead: int) -> float:
    """Return how long a group stays degraded after `dead` disks fail at once."""
    repair, disks, written = scenario.repair, scenario.cluster.disks, scenario.cluster.disk_size
    traffic = written * (model.needed + 1)
    if not repair.declustered:
        sharers = dead + (model.spare - 1) / 2
        times = (
            repair.rebuild_time,
            written / repair.disk_speed,
            traffic * sharers / repair.bandwidth,
        )
        return repair.detection_delay + max(times)
    partners = min(disks, groups.rounds * model.width)
    time = dead * traffic / min(partners * repair.disk_speed, repair.bandwidth)
    # Each further failure endangers a smaller part of the stripes, and that part goes first.
    part = max(1 / groups.rounds, math.pow(model.width / disks, (model.spare - 1) / 2))
    return repair.detection_delay + time * part


def _fatal_defects(scenario: Scenario, model: StripeModel) -> float:
    """Return the defects in a disk-year that a stripe with no spare shard does not survive."""
    faults, survived = scenario.faults, 0
    if isinstance(model, MojetteModel) and not model.code.systematic:
        geometry = model.layout.geometry
        others = [shard for shard in range(model.needed) if shard != model.needed // 2]
        survived = longest_run(geometry, model.needed // 2, others) * geometry.cell // PAYLOAD
    if not survived:
        return faults.sector_error_rate + faults.burst_rate + faults.bit_flip_rate
    longer = (faults.burst_sectors - 2) / (faults.burst_sectors - 1)
    return faults.burst_rate * longer ** (survived - 1)
