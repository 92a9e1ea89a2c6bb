"""mojette verify"""

import argparse
from dataclasses import asdict

import mojette_ecc
from mojette_ecc.cli import exits, render, sidecars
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
from mojette_ecc.reports.status import Status

_EXAMPLES = """examples:
  mojette verify /mnt/a /mnt/b /mnt/c      the shards in these places
  mojette verify @places.toml --part 1/7   a seventh of them
  mojette verify photos                    a protected folder, against its side-car
  mojette verify photos --ignore-edits     the same, for a scheduled job
"""


def add_to(sub: Commands) -> None:
    parser = add_reader(
        sub, "verify", "check shards, or the files of a side-car, for damage", _EXAMPLES
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "--ignore-edits",
        action="store_true",
        help="with a side-car: exit with 0 unless something is damaged or missing",
    )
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
    shown = sidecars.without_edits(summary) if args.ignore_edits else summary
    console.result(
        {**asdict(summary), "repair_command": command, "part": args.part},
        render.verified(for_people(shown, args), command),
    )
    code = conclude(console, summary)
    if args.ignore_edits and code == exits.REPAIRABLE:
        is_suspect = any(report.status == Status.CHANGED for report in shown.reports)
        code = exits.REPAIRABLE if is_suspect else exits.DONE
    return code or (exits.REPAIRABLE if flawed else exits.DONE)
