"""Results and plans in words, tables and charts."""

from mojette_ecc.simulation.planning import Plan
from mojette_ecc.simulation.report import ranking
from mojette_ecc.simulation.report.charts import overhead_chart, plan_chart, survival_chart
from mojette_ecc.simulation.report.page import (
    figure,
    glossary,
    page,
    pairs_table,
    paragraph,
    premises,
    tabulate,
)
from mojette_ecc.simulation.report.tables import describe, footnotes, tables
from mojette_ecc.simulation.report.timeline import timeline_chart
from mojette_ecc.simulation.report.verdict import verdict
from mojette_ecc.simulation.results import Results
from mojette_ecc.simulation.scenario.assumptions import assumptions, not_modelled


def html_report(results: Results | Plan) -> str:
    """Return a self-contained page: the verdict, the figures, their assumptions, and charts."""
    return _plan_page(results) if isinstance(results, Plan) else _results_page(results)


def _results_page(results: Results) -> str:
    scenario, trial = results._scenario, results._example_trial
    durability, *others = tables(results)
    shown = f"Trial {trial + 1}"
    if any(scheme.trials_with_loss for scheme in results.schemes):
        shown += ", the first in which data was lost"
    parts = [
        tabulate(durability),
        paragraph(" ".join([f"{describe(results)}.", *footnotes(results)])),
        premises(assumptions(scenario), not_modelled(scenario), scenario.notes),
        figure(
            "Durability against overhead",
            overhead_chart(results),
            "Up and to the left is better. A hollow point is a bound.",
        ),
        figure(
            "Survival over time",
            survival_chart(results),
            "Higher is better. Bands are 95% intervals. A dashed line is a bound: no loss was "
            "seen, and the truth lies above it.",
        ),
        figure(
            "One run",
            timeline_chart(scenario, trial),
            f"{shown}. Every scheme meets the faults of the upper rows. "
            "Bars are rebuilds, and a cross is a loss.",
        ),
        *(tabulate(table) for table in others),
        glossary({method for scheme in results.schemes for method in scheme.repairs}),
    ]
    return page(results.name, verdict(results), results.warnings, parts)


def _plan_page(plan: Plan) -> str:
    parts = [
        tabulate(ranking.table(plan)),
        paragraph(" ".join(ranking.footnotes(plan))),
        premises(plan.assumptions, plan.not_modelled),
        figure(
            "Storage against nines",
            plan_chart(plan),
            "Up and to the right is better, and the dashed line is the target. Large points were "
            "simulated, and have 95% intervals. Small ones come from the formula alone.",
        ),
        *(pairs_table(title, groups) for title, groups in ranking.group_lists(plan)),
        glossary(),
    ]
    return page(plan.name, ranking.verdict(plan), plan.warnings, parts)
