"""mojette recode"""

import argparse
from collections.abc import Iterator
from dataclasses import asdict

import mojette_ecc
from mojette_ecc.cli import render
from mojette_ecc.cli.subcommands import (
    PLACES,
    Commands,
    add_command,
    add_dry_run,
    add_workers,
    conclude,
    start,
)
from mojette_ecc.cli.units import byte_count, counted, size
from mojette_ecc.errors import UsageError
from mojette_ecc.reports.recoding import RecodeSummary
from mojette_ecc.support.printing import printable

_EXAMPLES = """examples:
  mojette recode shards -m 3                     one more spare shard
  mojette recode a b c -o a -o b -o c -o d       add the disk d
  mojette recode a b c -o a -o b -o d --dry-run  what it takes to replace c with d
"""


def add_to(sub: Commands) -> None:
    summary = "change the code or the places of shards, without their source"
    parser = add_command(sub, "recode", summary, _EXAMPLES + PLACES)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("places", nargs="+", metavar="PLACE", help="where the shards are now")
    add("-k", "--needed", type=int, metavar="K", help="shards that restore a file (as before)")
    add("-m", "--spare", type=int, metavar="M", help="shards that can be lost (as before)")
    add(
        "--systematic",
        action=argparse.BooleanOptionalAction,
        help="keep the data as it is in K shards, or not (as before)",
    )
    add(
        "--stripe-size",
        type=byte_count,
        metavar="SIZE",
        help="the most that a small read must decode (as before)",
    )
    add("--pack", action="store_true", help="join a tree's small files, now and in later runs")
    add(
        "-o",
        "--output",
        action="append",
        metavar="PLACE",
        help="the whole new list of places; repeat it for each. The others are emptied",
    )
    add("--force", action="store_true", help="go on though no place could be lost afterwards")
    add_dry_run(parser)
    add_workers(parser, cluster=True)


def run(args: argparse.Namespace) -> int:
    console = start(args)
    if "-" in (*args.places, *(args.output or ())):
        raise UsageError("recode takes places, and not standard input or output")
    same = ("systematic", "stripe_size", "pack", "force", "dry_run", "threads", "scheduler")
    summary = mojette_ecc.recode(
        args.places,
        args.output,
        args.needed,
        args.spare,
        progress=console.progress("recoded"),
        **{name: getattr(args, name) for name in same},
    )
    console.result({**asdict(summary), "dry_run": args.dry_run}, _lines(summary, args.dry_run))
    return conclude(console, summary)


def _lines(summary: RecodeSummary, dry_run: bool) -> Iterator[str]:
    yield from render.removals(summary.removals, dry_run)
    yield f"In all: {render.counts(summary)}"
    if dry_run:
        yield "Free room needed:"
        yield from (f"  {printable(place)}: {size(room)}" for place, room in summary.room.items())
    before, after = summary.spare_places_before, summary.spare_places
    if before is not None and after is not None and (before or len(summary.room) > 1):
        yield f"Before, {_margin(before)} could be lost. Afterwards, {_margin(after)} can."
    if dry_run:
        yield render.DRY_RUN


def _margin(places: int) -> str:
    return f"any {counted(places, 'place')}" if places else "no place"
