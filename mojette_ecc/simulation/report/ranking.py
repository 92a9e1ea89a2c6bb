"""A plan in words, which the terminal and the report each lay out."""

from mojette_ecc.simulation.formatting import format_size
from mojette_ecc.simulation.planning import Option, Plan
from mojette_ecc.simulation.report.tables import Cell, Table, format_estimate, format_nines


def verdict(plan: Plan) -> list[str]:
    """The first sentence stands alone."""
    target = f"{plan.target_nines:g} nines a year"
    if not (best := plan.recommended):
        closest = max(plan.options, key=lambda option: option.annual_nines.low)
        return [
            f"No scheme was shown to reach {target} on this cluster.",
            f"The closest is {_summary(closest)}. More disks, nodes or racks, or faster "
            "rebuilds, would help.",
        ]
    sentences = [f"For {target}, use {_summary(best)}."]
    ours = next((each for each in plan.options if each.reaches_target and each.encode_flags), None)
    if not ours:
        return [*sentences, "No Mojette code was shown to reach the target."]
    if ours is not best:
        less = 100 * (1 - ours.usable_bytes / best.usable_bytes)
        sentences.append(f"The best Mojette code holds {less:.1f}% less: {_summary(ours)}.")
    width = ours.needed + ours.spare
    groups = f", in each of {ours.groups:,} groups" * (ours.groups > 1)
    how = f"mojette encode {ours.encode_flags}, with an -o for each of {width} disks{groups}"
    return [*sentences, f"To write {ours.name}: {how}."]


def table(plan: Plan) -> Table:
    headings = ["Scheme", "Usable", "Stored", "Nines a year", "Target", "mojette encode"]
    return Table("Ranking", headings, [_row(option, plan.target_nines) for option in plan.options])


def footnotes(plan: Plan) -> list[str]:
    notes = [
        f"{plan.screened:,} schemes of up to {plan.max_shards} shards were screened by formula, "
        f"and these {len(plan.options)} simulated, with seed {plan.seed}.",
        "Nines are for any loss in the whole cluster. Ranges are 95% confidence intervals.",
        "A scheme reaches the target if its whole interval does.",
        "Mojette shards differ in length, and a disk that holds the longest is full first.",
    ]
    if idle := [f"{each.name} {each.idle_disks:,}" for each in plan.options if each.idle_disks]:
        notes.append(f'Idle disks: {", ".join(idle)}. data.placement = "all-disks" uses them.')
    return notes


def _summary(option: Option) -> str:
    name = option.name
    if option.kind.startswith("reed-solomon"):
        name = f"Reed-Solomon {option.needed}+{option.spare}"
    nines, interval = format_estimate(option.annual_nines, format_nines)
    return f"{name}, with {format_size(option.usable_bytes)} usable and {nines} nines ({interval})"


def _row(option: Option, target: float) -> list[Cell]:
    high = option.annual_nines.high
    missed = "missed" if high is not None and high < target else "unsure"
    return [
        (option.name, ""),
        (format_size(option.usable_bytes), ""),
        (f"{option.storage_overhead:.3f}x", ""),
        format_estimate(option.annual_nines, format_nines),
        ("reached" if option.reaches_target else missed, ""),
        (option.encode_flags or "", ""),
    ]
