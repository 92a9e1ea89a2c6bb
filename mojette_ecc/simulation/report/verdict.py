"""What a simulation found, in a few sentences that compare schemes at equal storage."""

import math

from mojette_ecc.codec.geometry import MAX_SHARDS
from mojette_ecc.simulation.formatting import format_number
from mojette_ecc.simulation.results import Results, SchemeResult

EQUAL = 1.02
"""Storage within this ratio counts as the same."""


def verdict(results: Results) -> list[str]:
    """The first sentence stands alone."""
    seen = [scheme for scheme in results.schemes if scheme.annual_nines.value is not None]
    unseen = [scheme for scheme in results.schemes if scheme not in seen]
    if not seen:
        bound = min(scheme.annual_nines.low for scheme in unseen)
        return [
            f"No loss was seen, which shows only more than {bound:.1f} nines a year.",
            "More trials or probes would tell more.",
        ]
    best, *others = ranked = sorted(seen, key=_yearly)
    subject = f"{best.name} loses data least often, and" if others else best.name
    sentences = [
        f"{subject} reaches "
        f"{best.annual_nines.value:.1f} nines a year (a chance of "
        f"{format_number(_yearly(best))} of any loss), storing {_stored(best)} the data."
    ]
    if close := [scheme.name for scheme in others if _overlap(best, scheme)]:
        sentences.append(f"Too close to it to tell apart with these trials: {', '.join(close)}.")
    if unseen:
        names = ", ".join(scheme.name for scheme in unseen)
        sentences.append(f"Not ranked, as no loss was seen, and perhaps better: {names}.")
    if ours := next((scheme for scheme in ranked if scheme.kind.startswith("mojette")), None):
        sentences += _at_equal_storage(results, ours, ranked)
    return sentences


def _at_equal_storage(
    results: Results, ours: SchemeResult, ranked: list[SchemeResult]
) -> list[str]:
    def is_rival(scheme: SchemeResult) -> bool:
        affordable = scheme.storage_overhead <= EQUAL * ours.storage_overhead
        return affordable and scheme.kind.startswith("reed-solomon")

    sentences = []
    if rival := next(filter(is_rival, ranked), None):
        better, worse = sorted([rival, ours], key=_yearly)
        ratio = format_number(float(f"{_yearly(worse) / _yearly(better):.2g}"))
        how = (
            "not clearly less often than"
            if _overlap(better, worse)
            else f"{ratio} times less often than"
        )
        sentences.append(
            f"Against the best Reed-Solomon here that stores about as much or less: {better.name} "
            f"({_stored(better)}) loses data {how} {worse.name} ({_stored(worse)})."
        )
    scenario, spare = results._scenario, ours.spare + 1
    needed = math.ceil(spare / max(ours.storage_overhead - 1, 1e-9))
    widest = min(MAX_SHARDS, scenario.cluster.count(scenario.data.failure_domain))
    tried = any(is_rival(scheme) and scheme.spare >= spare for scheme in results.schemes)
    if needed + spare <= widest and not tried:
        sentences.append(
            f"Reed-Solomon {needed}+{spare} stores no more than {ours.name}, and has another "
            "spare shard. It may be the better buy: add it to the scenario."
        )
    return sentences


def _yearly(scheme: SchemeResult) -> float:
    return scheme.annual_loss_probability.value or 0.0


def _stored(scheme: SchemeResult) -> str:
    return f"{scheme.storage_overhead:.3f}x"


def _overlap(better: SchemeResult, worse: SchemeResult) -> bool:
    return better.annual_nines.low <= (worse.annual_nines.high or math.inf)
