"""What the commands have in common."""

from __future__ import annotations

import argparse
import io
import sys
from dataclasses import replace
from typing import Any, TypeAlias

from mojette_ecc import kernel
from mojette_ecc.backends.urls import redact
from mojette_ecc.cli import causes, exits, render
from mojette_ecc.cli.console import Console
from mojette_ecc.errors import UsageError
from mojette_ecc.reports.summary import Summary
from mojette_ecc.support.printing import printable

Commands: TypeAlias = "argparse._SubParsersAction[Any]"

PLACES = """
A place is a folder, a URL (s3://bucket/prefix, sftp://host/path), or @FILE.toml for a group.
"""


class LastCounts(argparse.Action):
    """For a flag that people may expect to repeat, and that takes only one value."""

    def __call__(self, parser: Any, args: Any, value: Any, flag: str | None = None) -> None:
        earlier = getattr(args, self.dest)
        if earlier not in (None, value):
            warning = f"mojette: {flag} takes one value here, so {redact(earlier)} is not used"
            print(printable(warning), file=sys.stderr)
        setattr(args, self.dest, value)


def add_command(
    commands: Commands, name: str, summary: str, examples: str
) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=examples,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        # An abbreviation that works today would break when a later flag shares its start.
        allow_abbrev=False,
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument(
        "-q", "--quiet", action="store_true", help="print only errors, and JSON if asked for"
    )
    return parser


def add_reader(
    sub: Commands, name: str, summary: str, examples: str, *, sidecars: bool = True
) -> argparse.ArgumentParser:
    parser = add_command(sub, name, summary, examples + PLACES)
    takes = "places or shard files"
    if sidecars:
        takes += "; or a protected file or folder, or its side-car"
    parser.add_argument("places", nargs="+", metavar="PATH", help=takes)
    parser.add_argument(
        "--set",
        dest="which",
        action="append",
        metavar="NAME",
        help="a set, by name or id; in a tree or a protected folder, a path",
    )
    return parser


def only_one(which: list[str] | None) -> str | None:
    """For a command whose --set cannot be repeated."""
    if len(set(which or ())) > 1:
        raise UsageError("this command takes one --set. Run it once for each.")
    return which[0] if which else None


def add_dry_run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dry-run", action="store_true", help="only say what would be written and removed"
    )


def add_part(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--part",
        action=LastCounts,
        metavar="N/M",
        help="read only the Nth of M parts, as in $(date +%%u)/7",
    )


def add_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data", action=LastCounts, metavar="PATH", help="where the data of a side-car is now"
    )


def add_workers(parser: argparse.ArgumentParser, *, cluster: bool) -> None:
    parser.add_argument("--threads", type=int, metavar="N", help="threads to use (all cores)")
    if cluster:
        parser.add_argument(
            "--scheduler", metavar="ADDRESS", help="run a tree on this Dask cluster"
        )


def start(args: argparse.Namespace) -> Console:
    console: Console = args.console
    if notice := kernel.fallback_notice():
        console.warn(notice)
    elif kernel.active().name == "numpy" and len(kernel.available()) > 1:
        console.warn("on the slow path (the NumPy kernel). Unset MOJETTE_KERNEL for full speed.")
    return console


def conclude(console: Console, summary: Summary) -> int:
    for note in summary.notes:
        console.warn(note)
    for message in causes.failures(summary.failures):
        console.warn(message, always=True)
    lost = [report for report in summary.reports if report.lost_ranges]
    told = render.told_losses(summary) if lost and console.prints_lines else set()
    for message in render.losses(report for report in lost if id(report) not in told):
        console.warn(message, always=True)
    return exits.for_summary(summary)


def for_people(summary: Summary, args: argparse.Namespace) -> Summary:
    """That a lone folder cannot be lost goes without saying."""
    lone = len(args.places) == 1 and not args.places[0].startswith("@")
    return replace(summary, spare_places=None) if lone else summary


def check_options(args: argparse.Namespace, verb: str) -> dict[str, Any]:
    return {
        "which": args.which,
        "data": args.data,
        "part": args.part,
        "threads": args.threads,
        "scheduler": args.scheduler,
        "progress": args.console.progress(verb),
    }


def inputs(args: argparse.Namespace) -> list[Any]:
    places = dict.fromkeys(args.places)
    return [standard(sys.stdin, "rb") if place == "-" else place for place in places]


def standard(stream: Any, mode: str) -> Any:
    """Unbuffered, so that a thread left waiting on it holds no lock when the process ends."""
    if stream is None:
        raise UsageError("standard input or output is closed")
    try:
        return io.FileIO(stream.fileno(), mode, closefd=False)
    except io.UnsupportedOperation:
        return stream.buffer


def refuse(args: argparse.Namespace, meant_for: str, **flags: str) -> None:
    for name, flag in flags.items():
        if getattr(args, name):
            raise UsageError(f"{flag} is only for {meant_for}")
