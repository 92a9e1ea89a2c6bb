"""mojette forget"""

import argparse
from dataclasses import asdict

import mojette_ecc
from mojette_ecc.cli import render
from mojette_ecc.cli.subcommands import Commands, add_dry_run, add_reader, conclude, inputs
from mojette_ecc.cli.units import counted

_EXAMPLES = """examples:
  mojette forget /mnt/a /mnt/b /mnt/c --dry-run
  mojette forget @places.toml --set 2025/june
  mojette forget photos       the undo records of its side-car
"""


def add_to(sub: Commands) -> None:
    summary = "delete kept versions, files that have left a tree, or a side-car's undo records"
    parser = add_reader(sub, "forget", summary, _EXAMPLES)
    add_dry_run(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    summary = mojette_ecc.forget(inputs(args), which=args.which, dry_run=args.dry_run)
    versions = counted(summary.counts.get("forgotten", 0), "version")
    line = f"{'Would forget' if args.dry_run else 'Forgot'} {versions}."
    lines = [*render.removals(summary.removals, True), line] if args.dry_run else [line]
    args.console.result({**asdict(summary), "dry_run": args.dry_run}, lines)
    return conclude(args.console, summary)
