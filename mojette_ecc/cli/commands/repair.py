"""mojette repair"""

import argparse
from dataclasses import asdict

import mojette_ecc
from mojette_ecc.cli import render
from mojette_ecc.cli.subcommands import (
    Commands,
    LastCounts,
    add_data,
    add_dry_run,
    add_part,
    add_reader,
    add_workers,
    check_options,
    conclude,
    for_people,
    inputs,
    start,
)

_EXAMPLES = """examples:
  mojette repair /mnt/a /mnt/new /mnt/c    name every place, an empty replacement too
  mojette repair photos                    a protected folder, from its side-car
  mojette repair photos --undo             put back what that replaced
"""


def add_to(sub: Commands) -> None:
    parser = add_reader(
        sub, "repair", "repair damaged or missing shards, or the files of a side-car", _EXAMPLES
    )
    add_dry_run(parser)
    parser.add_argument(
        "--undo",
        action="store_true",
        help="with a side-car: put back what the last repair replaced",
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "--force", action="store_true", help="with a side-car: undo edits too, and keep them aside"
    )
    parser.add_argument(
        "-o",
        "--output",
        action=LastCounts,
        metavar="FOLDER",
        help="with a side-car: write the repaired files there, and leave the data alone",
    )
    add_part(parser)
    add_data(parser)
    add_workers(parser, cluster=True)


def run(args: argparse.Namespace) -> int:
    console = start(args)
    options = check_options(args, "read")
    summary = mojette_ecc.repair(
        inputs(args),
        dry_run=args.dry_run,
        force=args.force,
        undo=args.undo,
        output=args.output,
        **options,
    )
    document = {**asdict(summary), "dry_run": args.dry_run, "part": args.part}
    console.result(document, render.repaired(for_people(summary, args), args.dry_run))
    return conclude(console, summary)
