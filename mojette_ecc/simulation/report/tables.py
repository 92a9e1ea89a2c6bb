"""The results as rows of words, which the terminal and the report each lay out."""

import math
from collections.abc import Callable
from typing import NamedTuple

from mojette_ecc.simulation.formatting import format_number, format_size, format_time
from mojette_ecc.simulation.intervals import Estimate
from mojette_ecc.simulation.results import Results, SchemeResult

Cell = tuple[str, str]
"""A figure, and a remark such as its interval."""


class TextTable(NamedTuple):
    """A table with no layout yet."""

    title: str
    headings: list[str]
    rows: list[list[Cell]]


def describe(results: Results) -> str:
    return (
        f"{format_size(results.data_bytes)} on {results.disks:,} disks for "
        f"{format_time(results.years)}; {results.trials:,} trials, seed {results.seed}"
    )


def tables(results: Results) -> list[TextTable]:
    schemes = results.schemes
    durability = ["Scheme", "Stored", "Nines a year", f"Any loss in {format_time(results.years)}"]
    losses = ["Scheme", "MTTDL, years", "Mean bytes lost"]
    costs = ["Scheme", "Mean repair traffic", "Mean availability"]
    repairs = [row for scheme in schemes for row in _repair_rows(scheme)]
    found = [
        TextTable("Durability", durability, [_durability_row(scheme) for scheme in schemes]),
        TextTable("Losses", losses, [_loss_row(scheme) for scheme in schemes]),
        TextTable("Traffic and availability", costs, [_cost_row(scheme) for scheme in schemes]),
        TextTable("Repairs", ["Scheme", "Method", "Mean stripes"], repairs),
    ]
    return [table for table in found if table.rows]


def footnotes(results: Results) -> list[str]:
    notes = [
        "Nines are for any loss in the whole cluster. Ranges are 95% confidence intervals.",
        f"Means are over all trials of {format_time(results.years)}, with or without a loss.",
    ]
    notes += [
        f"{scheme.name} leaves {scheme.idle_disks:,} of the {results.disks:,} disks idle, as its "
        f'groups take {scheme.needed + scheme.spare}. data.placement = "all-disks" uses them.'
        for scheme in results.schemes
        if scheme.idle_disks
    ]
    if any(scheme.estimator == "weighted" for scheme in results.schemes):
        notes.append("* Losses were rare, so they come from importance sampling.")
    notes += [
        f"{scheme.name}: {scheme.comparisons:,} results of the real decoder were compared with "
        f"the original, and {scheme.mismatches:,} differed."
        for scheme in results.schemes
        if scheme.comparisons is not None
    ]
    if results.mode == "bytes" and any(scheme.comparisons is None for scheme in results.schemes):
        notes.append("Reed-Solomon and replication hold no bytes: they are modelled.")
    return notes


def format_nines(nines: float) -> str:
    return f"{nines:.2f}"


def format_availability(fraction: float) -> str:
    """A percentage, with two digits past the nines."""
    nines = -math.log10(max(1 - fraction, 1e-15))
    return f"{100 * fraction:.{max(0, math.ceil(nines) - 1)}f}%"


def format_estimate(estimate: Estimate, form: Callable[[float], str]) -> Cell:
    """Return the figure and its interval, or a bound and why it is one."""
    if estimate.value is None:
        if estimate.low:
            return f"> {form(estimate.low)}", "none seen"
        if estimate.high is None:
            return "none seen", ""
        return f"< {form(estimate.high)}", "none seen"
    high = "any" if estimate.high is None else form(estimate.high)
    return form(estimate.value), f"{form(estimate.low)} to {high}"


def _durability_row(scheme: SchemeResult) -> list[Cell]:
    return [
        (scheme.name + (" *" if scheme.estimator == "weighted" else ""), ""),
        (f"{scheme.storage_overhead:.3f}x", ""),
        format_estimate(scheme.annual_nines, format_nines),
        format_estimate(scheme.loss_probability, format_number),
    ]


def _loss_row(scheme: SchemeResult) -> list[Cell]:
    return [
        (scheme.name, ""),
        format_estimate(scheme.mttdl_years, format_number),
        format_estimate(scheme.bytes_lost, format_size),
    ]


def _cost_row(scheme: SchemeResult) -> list[Cell]:
    return [
        (scheme.name, ""),
        format_estimate(scheme.repair_traffic_bytes, format_size),
        _availability_cell(scheme.availability),
    ]


def _availability_cell(availability: Estimate) -> Cell:
    if availability.value is None:
        # The bound is so loose that, put first, it would make the best scheme look the worst.
        return "no downtime seen", f"above {format_availability(availability.low)}"
    return format_estimate(availability, format_availability)


def _repair_rows(scheme: SchemeResult) -> list[list[Cell]]:
    return [
        [("" if index else scheme.name, ""), (method, ""), format_estimate(count, format_number)]
        for index, (method, count) in enumerate(scheme.repairs.items())
    ]
