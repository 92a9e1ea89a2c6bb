"""`mojette simulate`."""

from __future__ import annotations

import argparse
from typing import Any

from mojette_ecc.cli import sizing
from mojette_ecc.cli.commands import durability, plan
from mojette_ecc.cli.exits import DONE, INTERNAL
from mojette_ecc.cli.subcommands import add_command

_EXAMPLES = """examples:
  mojette simulate examples/scenarios/home-nas.toml
  mojette simulate examples/scenarios/archive.toml --seed 7 --report archive.html
  mojette simulate examples/scenarios/cluster.toml --json --scheduler tcp://127.0.0.1:8786

docs/simulator.md lists the keys of a scenario file.
"""


def add_commands(commands: argparse._SubParsersAction[Any]) -> None:
    """Add the three commands that size a cluster."""
    plan.add(commands)
    durability.add(commands)
    summary = "simulate a cluster, and compare schemes on the same faults"
    parser = add_command(commands, "simulate", summary, _EXAMPLES)
    parser.add_argument(
        "scenario", metavar="SCENARIO.toml", help="the cluster, its faults and the schemes"
    )
    sizing.add_run_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from mojette_ecc.simulation import simulate
    from mojette_ecc.simulation.report.tables import describe, footnotes, tables
    from mojette_ecc.simulation.report.verdict import verdict
    from mojette_ecc.simulation.scenario.assumptions import assumptions, not_modelled

    results = simulate(args.scenario, **sizing.run_options(args, "{:,} of {:,} trials"))
    scenario = results._scenario
    sizing.deliver(
        args,
        results,
        [results.name, describe(results)],
        sizing.wrapped(verdict(results)),
        *map(sizing.table_lines, tables(results)),
        sizing.wrapped(footnotes(results)),
        sizing.premise_lines(assumptions(scenario), not_modelled(scenario)),
    )
    if mismatches := sum(scheme.mismatches or 0 for scheme in results.schemes):
        args.console.warn(
            f"the real decoder gave {mismatches} wrong results. This is a bug: "
            "please report it with the scenario and the seed.",
            always=True,
        )
        return INTERNAL
    return DONE
