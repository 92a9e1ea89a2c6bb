"""mojette encode"""

import argparse
import os
import sys
from dataclasses import asdict

import mojette_ecc
from mojette_ecc.backends.urls import resolve
from mojette_ecc.cli import exits, render
from mojette_ecc.cli.subcommands import (
    PLACES,
    Commands,
    add_command,
    add_dry_run,
    add_workers,
    conclude,
    refuse,
    standard,
    start,
)
from mojette_ecc.cli.units import byte_count
from mojette_ecc.errors import UsageError
from mojette_ecc.reports.summary import Summary

_EXAMPLES = """examples:
  mojette encode photos.tar
  mojette encode photos.tar -k 10 -m 4 --systematic -o shards
  tar c photos | mojette encode - --name photos.tar -o /mnt/a -o /mnt/b -o s3://bucket/backup
  mojette encode photos -o @places.toml --pack --exclude lost+found
"""


def add_to(sub: Commands) -> None:
    parser = add_command(sub, "encode", "encode a file or a tree into shards", _EXAMPLES + PLACES)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("source", metavar="FILE", help="a file, a folder, or - for standard input")
    add("-k", "--needed", type=int, default=4, metavar="K", help="shards that restore it (4)")
    add("-m", "--spare", type=int, default=2, metavar="M", help="shards that can be lost (2)")
    add(
        "-o",
        "--output",
        action="append",
        metavar="PLACE",
        help="where shards go; repeat it to spread them (beside the file)",
    )
    add("--force", action="store_true", help="replace existing shards")
    add(
        "--systematic",
        action="store_true",
        help="keep the data as it is in K shards: faster, but corrects nothing without a spare",
    )
    add("--name", help="the name to record (the file's, or 'stdin')")
    add("--prune", action="store_true", help="delete the shards of files that have left a tree")
    add("--check", action="store_true", help="read every file and shard, and repair the shards")
    add(
        "--exclude",
        action="append",
        default=[],
        metavar="PATTERN",
        help="leave out of a tree what matches, as in .gitignore; may be repeated",
    )
    add("--pack", action="store_true", help="join a tree's small files, now and in later runs")
    add(
        "--stripe-size",
        type=byte_count,
        metavar="SIZE",
        help="the most that a small read must decode (1 MiB for each needed shard)",
    )
    add_dry_run(parser)
    add_workers(parser, cluster=True)


def run(args: argparse.Namespace) -> int:
    from mojette_ecc.codec.geometry import Code
    from mojette_ecc.operations.options import Encoding, Work
    from mojette_ecc.repository.placement import places_to_spare

    console = start(args)
    if "-" in (args.output or ()):
        raise UsageError(
            "shards cannot go to standard output, as there are several. Name a folder."
        )
    needed, spare, progress = args.needed, args.spare, console.progress("encoded")
    result: mojette_ecc.SetInfo | Summary
    if args.source != "-" and os.path.isdir(args.source):
        refuse(args, "a file", name="--name")
        same = (
            "systematic",
            "force",
            "prune",
            "check",
            "exclude",
            "pack",
            "stripe_size",
            "dry_run",
            "threads",
        )
        options = {name: getattr(args, name) for name in (*same, "scheduler")}
        result = mojette_ecc.encode_tree(
            args.source, args.output, needed, spare, progress=progress, **options
        )
        where = ", ".join(args.output or [os.path.realpath(args.source) + ".shards"])
        lines = [f"{args.source} to {where}: {render.counts(result)}"]
    else:
        from mojette_ecc.operations.encode.file import encode_input

        refuse(
            args,
            "a tree",
            prune="--prune",
            scheduler="--scheduler",
            exclude="--exclude",
            pack="--pack",
        )
        source = standard(sys.stdin, "rb") if args.source == "-" else args.source
        how = Encoding(
            Code(needed, spare, args.systematic),
            args.force,
            args.check,
            args.stripe_size,
            dry_run=args.dry_run,
        )
        result, notes = encode_input(
            source, args.output, args.name, how, Work(args.threads, progress)
        )
        needed, spare, lines = result.needed, result.spare, render.encoded(result)
        for note in notes:
            console.warn(note)
    places = sum(len(resolve(address)) for address in args.output or ()) or 1
    spare_places = places_to_spare(needed, spare, places)
    lines += render.removals(result.removals, args.dry_run)
    if args.dry_run:
        lines.append(render.DRY_RUN)
    elif not (isinstance(result, Summary) and result.failures):
        lines.append(render.tolerance(needed, spare, places, spare_places))
    extras = {"places": places, "spare_places": spare_places, "dry_run": args.dry_run}
    console.result(asdict(result) | extras, lines)
    return conclude(console, result) if isinstance(result, Summary) else exits.DONE
