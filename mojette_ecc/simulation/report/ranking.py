"""A plan in words, which the terminal and the report each lay out."""

from typing import NamedTuple

from mojette_ecc.simulation.formatting import format_size
from mojette_ecc.simulation.planning import Option, Plan, best_mojette
from mojette_ecc.simulation.planning.recipes import Recipe
from mojette_ecc.simulation.report.tables import Cell, TextTable, format_estimate, format_nines
from mojette_ecc.simulation.scenario import Scenario


class GroupList(NamedTuple):
    """A recipe's groups by number, each with the names of its disks."""

    title: str
    groups: dict[str, str]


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
    ours = best_mojette(plan.options)
    if not ours:
        sentences.append("No Mojette code was shown to reach the target.")
    elif ours is not best:
        sentences.append(f"The best Mojette code holds {_less(ours, best)}: {_summary(ours)}.")
    if plan.bargain:
        sentences.append(_bargain(plan.bargain, ours or best))
    sentences += [_command(each) for each in (ours, plan.bargain) if each and each.encode_flags]
    for recipe in plan.recipes:
        sentences += _conditions(recipe, plan._scenario)
    return sentences


def group_lists(plan: Plan) -> list[GroupList]:
    """List the groups wherever the limits alone do not say how to form them."""
    return [
        GroupList(
            f"Groups for {_names(recipe)}",
            {f"{number}": " ".join(disks) for number, disks in enumerate(recipe.groups, start=1)},
        )
        for recipe in plan.recipes
        if _needs_list(recipe, plan._scenario)
    ]


def table(plan: Plan) -> TextTable:
    headings = ["Scheme", "Usable", "Stored", "Nines a year", "Target", "mojette encode"]
    return TextTable(
        "Ranking", headings, [_row(option, plan.target_nines) for option in plan.options]
    )


def footnotes(plan: Plan) -> list[str]:
    notes = [
        f"{plan.screened:,} schemes of up to {plan.max_shards} shards were screened by formula, "
        f"and these {len(plan.options)} simulated, with seed {plan.seed}.",
        "Nines are for any loss in the whole cluster. Ranges are 95% confidence intervals.",
        "A scheme reaches the target if its whole interval does.",
        "Mojette shards differ in length, and a disk that holds the longest is full first.",
    ]
    if group_lists(plan):
        notes.append("In a group, r2n1d7 is disk 7 of node 1 in rack 2. Any numbering will do.")
    if idle := [f"{each.name} {each.idle_disks:,}" for each in plan.options if each.idle_disks]:
        notes.append(f'Idle disks: {", ".join(idle)}. data.placement = "all-disks" uses them.')
    return notes


def _less(option: Option, base: Option) -> str:
    return f"{100 * (1 - option.usable_bytes / base.usable_bytes):.1f}% less"


def _bargain(option: Option, base: Option) -> str:
    gain = (option.annual_nines.value or 0) - (base.annual_nines.value or 0)
    return (
        f"A bargain: {_summary(option)}. That is {gain:.1f} nines more than {base.name}, "
        f"for {_less(option, base)} space."
    )


def _command(option: Option) -> str:
    how = f"with an -o for each of {option.needed + option.spare} disks"
    if option.groups > 1:
        how += f", in each of {option.groups:,} groups"
    return f"To write {option.name}: mojette encode {option.encode_flags}, {how}."


def _conditions(recipe: Recipe, scenario: Scenario) -> list[str]:
    """Say how the groups must be formed for the nines to hold."""
    cluster, limits = scenario.cluster, []
    if cluster.racks > 1:
        limits.append(f"at most {recipe.most_per_rack} in a rack, over {recipe.least_racks} racks")
    if cluster.nodes_per_rack > 1:
        limits.append(f"at most {recipe.most_per_node} in a node, over {recipe.least_nodes} nodes")
    sentences = []
    if limits:
        sentences.append(
            f"The nines of {_names(recipe)} need the {len(recipe.groups[0])} disks of each group "
            f"spread out: {', and '.join(limits)}."
        )
    if recipe.overlapping:
        sentences.append(
            f"The groups of {_names(recipe)} overlap, so use those that are listed. Give each an "
            "equal share of the data, and a folder of its own on each of its disks."
        )
    elif _needs_list(recipe, scenario):
        sentences.append(f"The groups of {_names(recipe)} were drawn at random, and are listed.")
    elif len(recipe.groups) > 1:
        sentences.append(f"With {_names(recipe)}, no disk may be in two groups.")
    return sentences


def _needs_list(recipe: Recipe, scenario: Scenario) -> bool:
    uneven = scenario.data.spread == "random" and scenario.cluster.nodes > 1
    return recipe.overlapping or uneven


def _names(recipe: Recipe) -> str:
    return " and ".join(recipe.names)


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
