"""mojette protect"""

import argparse
from dataclasses import asdict
from functools import partial

from mojette_ecc.cli import render, sidecars
from mojette_ecc.cli.subcommands import (
    Commands,
    LastCounts,
    add_command,
    add_dry_run,
    add_workers,
    conclude,
    start,
)

_EXAMPLES = """examples:
  mojette protect photos                   writes photos.mjp, or updates it
  mojette protect library/*                a side-car for each album
  mojette protect disk.img --redundancy 5% -o /mnt/other
  mojette verify photos                    is anything damaged?
  mojette repair photos                    repair it
"""


def add_to(sub: Commands) -> None:
    summary = "write recovery data beside a file or folder, which stays as it is"
    parser = add_command(sub, "protect", summary, _EXAMPLES)
    parser.add_argument(
        "places", nargs="+", metavar="PATH", help="files or folders; each gets its own"
    )
    parser.add_argument(
        "-o",
        "--output",
        action=LastCounts,
        metavar="WHERE",
        help="a folder for the side-car, or its NAME.mjp",
    )
    parser.add_argument(
        "--redundancy",
        metavar="PERCENT",
        help="the side-car's size as a share of the data, 1%% to 100%% (as last time, or 10%%)",
    )
    parser.add_argument(
        "--exclude",
        action="append",
        metavar="PATTERN",
        help="leave out what matches; may be repeated (as last time; '' for nothing)",
    )
    parser.add_argument(
        "--prune",
        action="store_true",
        help="forget files that are missing or now excluded, and accept emptied ones",
    )
    parser.add_argument(
        "--renew",
        action="store_true",
        help="read every file and write all recovery data anew; what is missing or damaged is kept",
    )
    add_dry_run(parser)
    add_workers(parser, cluster=False)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from mojette_ecc.operations.protect import protect, protect_each
    from mojette_ecc.operations.sidecars import joined

    console = start(args)
    protect_one = partial(
        protect,
        redundancy=args.redundancy,
        exclude=args.exclude,
        prune=args.prune,
        renew=args.renew,
        dry_run=args.dry_run,
        threads=args.threads,
        progress=console.progress("protected"),
    )
    summaries = protect_each(args.places, args.output, protect_one)
    summary = joined(summaries)
    lines = [line for each in summaries for line in sidecars.protected(each, render.counts(each))]
    lines += render.removals(summary.removals, args.dry_run)
    if args.dry_run:
        lines.append(render.DRY_RUN)
    console.result({**asdict(summary), "dry_run": args.dry_run}, lines)
    return conclude(console, summary)
