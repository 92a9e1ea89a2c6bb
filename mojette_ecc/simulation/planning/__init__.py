"""Which scheme gives the most usable space, among those that are durable enough."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from mojette_ecc.codec.geometry import MAX_SHARDS
from mojette_ecc.errors import UsageError
from mojette_ecc.simulation.engine.effort import probe_seconds, run_seconds, trial_seconds
from mojette_ecc.simulation.engine.feasibility import check_cluster
from mojette_ecc.simulation.engine.placement import Groups, Placement
from mojette_ecc.simulation.intervals import Estimate
from mojette_ecc.simulation.models import stripe_model
from mojette_ecc.simulation.planning.recipes import Recipe, recipe
from mojette_ecc.simulation.planning.screen import CODES, Candidate, screen
from mojette_ecc.simulation.runner import Runner, with_seed
from mojette_ecc.simulation.scenario import Scenario, Scheme
from mojette_ecc.simulation.scenario.assumptions import assumptions, not_modelled
from mojette_ecc.simulation.scenario.loading import Source, opened, read_scenario

KINDS = (*CODES, "replication")
SECONDS = 2.5
"""The CPU time for one finalist, as `effort` counts it. No clock is read, so a seed repeats."""
_LEEWAY = (0.3, 0.1, 0.0, -0.2)
"""By how many nines each of a kind's finalists may be expected to miss: bold first, then safe."""
_TIE = 0.05
"""Nines by formula that differ by less count as the same, and the roomier scheme goes first."""
_BARGAIN_NINES, _BARGAIN_SPACE = 0.5, 0.95
"""A bargain loses data at least three times less often, and keeps this share of the space."""
_TRIAL_SHARE = 0.25
"""Of a finalist's time. Probes get the rest, since it is they that find the rare losses."""
_LEAST_TRIALS, _MOST_TRIALS = 6, 40
"""Fewer give no usable interval, and more narrow it less than probes do."""
_LEAST_PROBES, _MOST_PROBES = 8, 10_000


@dataclass(frozen=True)
class Option:
    """One scheme that was simulated on the full cluster."""

    name: str
    kind: str
    needed: int
    spare: int
    usable_bytes: int
    storage_overhead: float
    groups: int
    idle_disks: int
    annual_loss_probability: Estimate
    annual_nines: Estimate
    formula_nines: float
    reaches_target: bool
    """Whether the whole interval of `annual_nines` does."""
    encode_flags: str | None


@dataclass(frozen=True)
class Plan:
    """`options` holds those that reach the target, the most usable space first, then the rest."""

    name: str
    target_nines: float
    max_shards: int
    seed: int
    screened: int
    recommended: Option | None
    options: list[Option]
    assumptions: dict[str, str]
    not_modelled: list[str]
    warnings: list[str]
    _scenario: Scenario = field(repr=False)
    _candidates: list[Candidate] = field(repr=False)
    bargain: Option | None = None
    """Far more durable than the best Mojette code, or else the recommended, for little space."""
    recipes: tuple[Recipe, ...] = ()
    """Where the shards go, for the recommended scheme, the best Mojette code and the bargain."""

    def to_json(self) -> str:
        """Return what `mojette plan --json` prints."""
        public = {key: value for key, value in asdict(self).items() if not key.startswith("_")}
        return json.dumps(public, indent=2, allow_nan=False)


def plan(
    scenario: Source,
    nines: float,
    *,
    max_shards: int = 24,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Callable[[int, int], None] | None = None,
    warn: Callable[[str], None] | None = None,
) -> Plan:
    """Rank schemes of up to `max_shards` shards, for a yearly chance of loss of 10^-`nines`.

    The scenario gives the cluster, its faults and its repairs. Each scheme fills the disks, so
    `data.size` and the scenario's own schemes are not used. The rest is as for `simulate`.
    """
    if not 0 < nines <= 30:
        raise UsageError(f"the nines must be above 0 and at most 30, not {nines:g}")
    if not 2 <= max_shards <= MAX_SHARDS:
        raise UsageError(f"the most shards must be between 2 and {MAX_SHARDS}, not {max_shards}")
    loaded, runner = with_seed(_load(scenario), seed), Runner(workers, scheduler, None, warn)
    if not (candidates := screen(loaded, max_shards)):
        domain = loaded.data.failure_domain
        needs = "2, and a free disk" if loaded.repair.declustered else "2"
        raise UsageError(
            f"no scheme can be placed on {loaded.cluster.count(domain)} {domain}(s). "
            f"The smallest needs {needs}."
        )
    most = len(_LEEWAY) * len(KINDS)
    seconds = most * run_seconds(_filled(loaded, candidates[0]))
    runner.announce(loaded, seconds, "Plan a part of the cluster, or lower run.duration.")

    options: list[Option] = []
    for kind in KINDS:
        of_kind = [each for each in candidates if each.scheme.kind == kind]
        for option in _search(of_kind, nines, lambda each: _try(loaded, each, nines, runner)):
            options.append(option)
            if progress:
                progress(len(options), most)
    options.sort(key=lambda each: (not each.reaches_target, -each.usable_bytes))
    recommended = options[0] if options[0].reaches_target else None
    bargain = _bargain(options)
    advised = [each for each in (recommended, best_mojette(options), bargain) if each]
    return Plan(
        name=loaded.name,
        target_nines=nines,
        max_shards=max_shards,
        seed=loaded.run.seed,
        screened=len(candidates),
        recommended=recommended,
        options=options,
        assumptions=assumptions(loaded, full=True),
        not_modelled=not_modelled(loaded),
        warnings=list(loaded.doubts),
        _scenario=loaded,
        _candidates=candidates,
        bargain=bargain,
        recipes=_recipes(loaded, candidates, advised),
    )


def best_mojette(ranked: list[Option]) -> Option | None:
    """Return the roomiest option that reaches the target and that this package can write."""
    return next((each for each in ranked if each.reaches_target and each.encode_flags), None)


def _bargain(ranked: list[Option]) -> Option | None:
    """Return the most durable option that costs little more space than the one to be written."""
    base = best_mojette(ranked) or ranked[0]
    nines = base.annual_nines
    if not base.reaches_target or nines.value is None or nines.high is None:
        return None
    bargains = [
        each
        for each in ranked
        if _BARGAIN_SPACE * base.usable_bytes <= each.usable_bytes < base.usable_bytes
        and each.annual_nines.low > nines.high
        and (each.annual_nines.value or 0) >= nines.value + _BARGAIN_NINES
    ]
    return max(bargains, key=lambda each: each.annual_nines.low, default=None)


def _recipes(
    scenario: Scenario, candidates: list[Candidate], advised: list[Option]
) -> tuple[Recipe, ...]:
    """Schemes of one width were simulated on the same groups, so they share a recipe."""
    named = {each.scheme.name: each for each in candidates}
    by_width: dict[int, list[str]] = {}
    for name in dict.fromkeys(option.name for option in advised):
        by_width.setdefault(named[name].scheme.width, []).append(name)
    recipes = []
    for names in by_width.values():
        candidate = named[names[0]]
        model = stripe_model(candidate.scheme, scenario.data.set_size)
        placement = Placement(_filled(scenario, candidate), model)
        recipes.append(recipe(names, placement, scenario.cluster))
    return tuple(recipes)


def _load(source: Source) -> Scenario:
    with opened(source) as tables:
        # The size and the schemes are replaced for each finalist, so the scenario need have none.
        data = tables.get("data", {})
        if isinstance(data, dict):
            data = data | {"size": "1 TB"}
        scenario = read_scenario({**tables, "data": data, "scheme": [{"kind": "replication"}]})
        check_cluster(scenario)
        if scenario.run.mode != "model":
            raise UsageError('a plan needs run.mode = "model"')
        if "pack" not in data:
            scenario = replace(scenario, data=replace(scenario.data, pack=True))
        if not scenario.faults.has_failures:
            raise UsageError("no disk ever fails here, so there is nothing to plan for")
        return scenario


def _search(
    candidates: list[Candidate], target: float, simulated: Callable[[Candidate], Option]
) -> Iterator[Option]:
    """Simulate the roomiest candidate that may reach the target, correct the formula, repeat."""
    errors: dict[int, float] = {}  # by the number of spares: the simulation less the formula

    def expected(candidate: Candidate) -> float:
        nearest = min(errors, key=lambda spare: abs(spare - candidate.scheme.spare), default=0)
        return candidate.nines + errors.get(nearest, 0.0)

    reached = missed = False
    for leeway in _LEEWAY:
        bar = target - (max(0.0, leeway) if reached else leeway)
        if candidates and not missed:
            # The best of the rest gets its turn, so that the formula never has the last word.
            bar = min(bar, max(map(expected, candidates)) - _TIE)
        if not (chosen := next((each for each in candidates if expected(each) >= bar), None)):
            return
        yield (option := simulated(chosen))
        if option.annual_nines.value is not None:
            errors[chosen.scheme.spare] = option.annual_nines.low - chosen.nines
        if option.reaches_target:
            reached = True
            candidates = [each for each in candidates if each.usable > chosen.usable]
        else:
            missed = True
            candidates = [each for each in candidates if each != chosen]


def _filled(scenario: Scenario, candidate: Candidate) -> Scenario:
    """Return the scenario of one finalist, with as many trials and probes as its time allows."""
    scheme = candidate.scheme
    trial, probe = trial_seconds(scenario, scheme), probe_seconds(scenario, scheme)
    trials = min(max(int(SECONDS * _TRIAL_SHARE / trial), _LEAST_TRIALS), _MOST_TRIALS)
    probes = math.ceil(SECONDS * (1 - _TRIAL_SHARE) / probe / trials)
    probes = min(max(probes, _LEAST_PROBES), _MOST_PROBES)
    return replace(
        scenario,
        run=replace(scenario.run, trials=trials, probes=probes),
        data=replace(scenario.data, size=candidate.usable),
        schemes=(scheme,),
    )


def _try(scenario: Scenario, candidate: Candidate, target: float, runner: Runner) -> Option:
    scheme, [found] = candidate.scheme, runner.run(_filled(scenario, candidate)).schemes
    return Option(
        name=scheme.name,
        kind=scheme.kind,
        needed=scheme.needed,
        spare=scheme.spare,
        usable_bytes=candidate.usable,
        storage_overhead=found.storage_overhead,
        groups=Groups.of(scenario, scheme.width).count,
        idle_disks=found.idle_disks,
        annual_loss_probability=found.annual_loss_probability,
        annual_nines=found.annual_nines,
        formula_nines=candidate.nines,
        reaches_target=found.annual_nines.low >= target,
        encode_flags=_encode_flags(scenario, scheme),
    )


def _encode_flags(scenario: Scenario, scheme: Scheme) -> str | None:
    if not scheme.is_mojette:
        return None
    flags = f"-k {scheme.needed} -m {scheme.spare}"
    if scheme.kind == "mojette-systematic":
        flags += " --systematic"
    if scenario.data.is_packed:
        flags += " --pack"
    return flags
