"""mojette verify"""

import argparse
from dataclasses import asdict

import mojette_ecc
from mojette_ecc.cli import exits, render
from mojette_ecc.cli.subcommands import (
    Commands,
    add_data,
    add_part,
    add_reader,
    add_workers,
    check_options,
    conclude,
    for_people,
    inputs,
    start,
)


def add_to(sub: Commands) -> None:
    parser = add_reader(sub, "verify", "read every byte, and show any damage")
    parser.set_defaults(run=run)
    add_part(parser)
    add_data(parser)
    add_workers(parser, cluster=True)


def run(args: argparse.Namespace) -> int:
    console = start(args)
    summary = mojette_ecc.verify(inputs(args), **check_options(args, "checked"))
    flawed = bool(summary.counts.get("repairable")) or any(
        r.damage and r.status == "repairable" for r in summary.reports
    )
    command = render.repair_command(args.places, args.which, args.data) if flawed else None
    console.result(
        {**asdict(summary), "repair_command": command, "part": args.part},
        render.verified(for_people(summary, args), command),
    )
    return conclude(console, summary) or (exits.REPAIRABLE if flawed else exits.DONE)
