"""What a simulation found, and how the sums over its trials become figures with intervals."""

import json
import math
from dataclasses import asdict, dataclass, field

from mojette_ecc.simulation.engine.placement import Placement
from mojette_ecc.simulation.engine.trials import CURVE_POINTS, Batch, placements
from mojette_ecc.simulation.intervals import Estimate, TrialSums
from mojette_ecc.simulation.scenario import Scenario, Scheme

ENOUGH_LOSSES = 100
"""With this many trials that lost data, counting them is good to 20%, and needs no weights."""


@dataclass(frozen=True)
class SchemeResult:
    """One scheme's figures. Totals are means for one run of the scenario's whole duration."""

    name: str
    kind: str
    needed: int
    spare: int
    storage_overhead: float
    estimator: str
    trials_with_loss: int
    loss_probability: Estimate
    mttdl_years: Estimate
    bytes_lost: Estimate
    availability: Estimate
    repair_traffic_bytes: Estimate
    repairs: dict[str, Estimate]
    loss_curve: list[tuple[float, Estimate]]
    comparisons: int | None
    mismatches: int | None
    idle_disks: int = 0

    @property
    def annual_loss_probability(self) -> Estimate:
        """The chance for each year that would add up to `loss_probability` over the duration."""
        chance, years = self.loss_probability, self.loss_curve[-1][0]
        if chance.high == 1:
            # A loss that is certain within the duration says nothing of one year. Their rate does.
            rate = self.mttdl_years.inverted()
            return rate.mapped(lambda yearly: -math.expm1(-yearly))
        return chance.mapped(lambda total: -math.expm1(math.log1p(-total) / years))

    @property
    def annual_nines(self) -> Estimate:
        """Minus the logarithm of `annual_loss_probability`: 3 is a chance of 1 in 1,000."""
        odds = self.annual_loss_probability.inverted()
        return odds.mapped(lambda ratio: math.log10(max(ratio, 1)))


@dataclass(frozen=True)
class Results:
    """The schemes of one scenario, side by side."""

    name: str
    mode: str
    seed: int
    trials: int
    years: float
    disks: int
    data_bytes: int
    schemes: list[SchemeResult]
    _scenario: Scenario = field(repr=False)
    _example_trial: int = field(repr=False)

    @property
    def warnings(self) -> list[str]:
        """Values of the scenario that were probably meant otherwise than they were read."""
        return list(self._scenario.doubts)

    def to_json(self) -> str:
        """Return what `mojette simulate --json` prints."""
        public = {key: value for key, value in asdict(self).items() if not key.startswith("_")}
        for entry, scheme in zip(public["schemes"], self.schemes, strict=True):
            entry["annual_loss_probability"] = asdict(scheme.annual_loss_probability)
            entry["annual_nines"] = asdict(scheme.annual_nines)
        return json.dumps(public | {"warnings": self.warnings}, indent=2, allow_nan=False)


def summarise(scenario: Scenario, batch: Batch) -> Results:
    parts = zip(scenario.schemes, placements(scenario), batch.tallies, strict=True)
    return Results(
        name=scenario.name,
        mode=scenario.run.mode,
        seed=scenario.run.seed,
        trials=scenario.run.trials,
        years=scenario.run.duration,
        disks=scenario.cluster.disks,
        data_bytes=scenario.data.size,
        schemes=[_summarise_scheme(scenario, *part) for part in parts],
        _scenario=scenario,
        _example_trial=batch.first_with_loss or 0,
    )


def _summarise_scheme(
    scenario: Scenario, scheme: Scheme, placement: Placement, tally: TrialSums
) -> SchemeResult:
    years, last = scenario.run.duration, CURVE_POINTS - 1
    with_loss = round(tally.total(("counted", last)))
    weighted = bool(
        scenario.run.probes
        and scenario.faults.has_failures
        and with_loss < min(ENOUGH_LOSSES, tally.trials / 4)
        and tally.total(("weighted", last))
    )
    source = "weighted" if weighted else "counted"

    def chance(point: int) -> Estimate:
        if not weighted:
            return tally.proportion((source, point))
        # Loss by an early date is no likelier than loss by the end.
        most = min(1.0, tally.mean((source, last)).high or 1.0)
        return tally.mean((source, point), ceiling=1).capped(most)

    real = scenario.run.mode == "bytes" and scheme.is_mojette
    methods = sorted(key[1] for key in tally.sums if isinstance(key, tuple) and key[0] == "repairs")
    return SchemeResult(
        name=scheme.name,
        kind=scheme.kind,
        needed=scheme.needed,
        spare=scheme.spare,
        storage_overhead=placement.model.overhead,
        estimator=source,
        trials_with_loss=with_loss,
        loss_probability=chance(last),
        mttdl_years=tally.mean((source, "losses"), ceiling=1).inverted().scaled(years),
        bytes_lost=tally.mean((source, "bytes"), ceiling=scenario.data.size),
        availability=tally.mean("downtime", ceiling=1).capped(1).complement(),
        repair_traffic_bytes=tally.mean("traffic"),
        repairs={method: tally.mean(("repairs", method)) for method in methods},
        loss_curve=[(years * (i + 1) / CURVE_POINTS, chance(i)) for i in range(CURVE_POINTS)],
        comparisons=round(tally.total("comparisons")) if real else None,
        mismatches=round(tally.total("mismatches")) if real else None,
        idle_disks=placement.idle_disks,
    )
