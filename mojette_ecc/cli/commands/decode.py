"""mojette decode"""

import argparse
import sys

from mojette_ecc.cli import exits, render
from mojette_ecc.cli.subcommands import (
    Commands,
    LastCounts,
    add_reader,
    add_workers,
    conclude,
    inputs,
    only_one,
    refuse,
    standard,
    start,
)
from mojette_ecc.cli.units import byte_range
from mojette_ecc.errors import UsageError

_EXAMPLES = """examples:
  mojette decode photos.tar.*.mjt
  mojette decode shards -o - | tar x
  mojette decode shards --set photos.tar --range 1M:2M -o piece
  mojette decode @places.toml -o restored --only 2025/june
"""


def add_to(sub: Commands) -> None:
    parser = add_reader(
        sub, "decode", "restore a file or a tree from its shards", _EXAMPLES, sidecars=False
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add(
        "-o",
        "--output",
        action=LastCounts,
        metavar="FILE",
        help="or - for standard output (the recorded name)",
    )
    add("--force", action="store_true", help="replace an existing output")
    add("--skip-existing", action="store_true", help="leave existing files, and restore the rest")
    add("--kept", action="store_true", help="restore kept versions, and files that left a tree")
    add("--range", type=byte_range, metavar="START:END", help="only these bytes; END is excluded")
    add("--only", action="append", default=[], metavar="PATH", help="only this part of a tree")
    add("--salvage", action="store_true", help="write what can be restored, and zeros for the rest")
    add(
        "--ignore-checksums",
        action="store_true",
        help="locate errors by the line sums alone; the digests still decide",
    )
    add_workers(parser, cluster=False)


def run(args: argparse.Namespace) -> int:
    from mojette_ecc.operations.decode.file import restore
    from mojette_ecc.operations.options import Restoring
    from mojette_ecc.repository.repository import look_at
    from mojette_ecc.shards.decode import Reading

    console, output = start(args), args.output
    if output in ("-", "/dev/stdout"):
        console.out, output = sys.stderr, standard(sys.stdout, "wb")
    which = only_one(args.which)
    first, end = args.range or (0, None)
    checksums, progress = not args.ignore_checksums, console.progress("restored")
    how = Restoring(
        Reading(first, end, args.salvage, checksums, args.threads, progress),
        args.force,
        args.skip_existing,
        args.kept,
    )
    with look_at(inputs(args)) as given:
        if given.top.holds_tree and which is None:
            if args.range or output is not args.output:
                raise UsageError("these places hold a tree: name one file in it with --set PATH")
            from mojette_ecc.operations.decode.tree import restore_tree

            summary = restore_tree(given, output, args.only, how)
            console.result(summary, render.restored_tree(summary))
            return conclude(console, summary)
        refuse(args, "a whole tree", only="--only")
        report = restore(given, output, which, how)
    console.result(report, render.restored(report, args.range))
    if report.lost_ranges:
        console.warn(render.lost_ranges(report), always=True)
    return exits.LOST if report.status == "lost" else exits.DONE
