"""What `durability`, `simulate` and `plan` share: typed values, running, and showing the outcome.

The simulation package is imported only when one of them runs, so other commands start fast.
"""

from __future__ import annotations

import argparse
import json
import textwrap
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from mojette_ecc.errors import UsageError

if TYPE_CHECKING:
    from mojette_ecc.simulation import Plan, Results
    from mojette_ecc.simulation.report.tables import TextTable

T = TypeVar("T")
WIDTH = 100


def read_flag(flag: str, text: str, read: Callable[[str], T]) -> T:
    try:
        return read(text)
    except ValueError as error:
        raise UsageError(f"{flag} {text!r}: {error}") from None


def add_run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--seed", type=int, metavar="N", help="replaces the scenario's seed")
    add("--report", type=Path, metavar="OUT.html", help="also write a page with charts")
    add("--force", action="store_true", help="overwrite an existing report")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--workers", type=int, metavar="N", help="processes to use (default: one for each core)")
    where("--scheduler", metavar="ADDRESS", help="run the trials on this Dask scheduler")


def run_options(args: argparse.Namespace, counting: str) -> dict[str, Any]:
    """Return the library's arguments for the flags of `add_run_flags`."""

    def show(done: int, total: int) -> None:
        args.console.show_progress(counting.format(done, total))

    def warn(message: str) -> None:
        # A closed pipe is no reason to give up the trials, and with them the report.
        with suppress(OSError):
            args.console.warn(message)

    if args.report:
        _check_report(args.report, args.scenario, args.force)
    where = {"seed": args.seed, "workers": args.workers, "scheduler": args.scheduler}
    return where | {"progress": show if args.console.is_watched else None, "warn": warn}


def deliver(args: argparse.Namespace, outcome: Results | Plan, *blocks: Iterable[str]) -> None:
    """Print the JSON, or the blocks with an empty line between them, and write the report."""
    lines = [line for block in blocks for line in ("", *block)]
    # Either may fail, as printing does into `head`, and the trials are too dear to lose both.
    try:
        args.console.result(json.loads(outcome.to_json()), lines[1:])
    except OSError:
        _write_report(args, outcome)
        raise
    _write_report(args, outcome)


def _write_report(args: argparse.Namespace, outcome: Results | Plan) -> None:
    from mojette_ecc.gate.outputs import open_text
    from mojette_ecc.simulation import html_report

    if args.report:
        page = html_report(outcome)
        with open_text(args.report, force=args.force) as file:
            file.write(page)


def wrapped(sentences: Iterable[str], lead: str = "") -> list[str]:
    wrapper = textwrap.TextWrapper(WIDTH, lead, " " * len(lead), break_on_hyphens=False)
    return [line for sentence in sentences for line in wrapper.wrap(sentence)]


def premise_lines(assumed: Mapping[str, str], left_out: list[str]) -> list[str]:
    rows = [line for name, text in assumed.items() for line in wrapped([text], f"  {name:15}")]
    return ["Assumptions", *rows, "Not modelled", *wrapped(left_out, "  - ")]


def table_lines(table: TextTable) -> list[str]:
    """Lay a table out in columns. A wide one gets each interval on a line below its figure."""
    rows = [table.headings]
    beside = [[f"{a} ({b})" if b else a for a, b in row] for row in table.rows]
    if sum(max(map(len, column)) + 2 for column in zip(*rows, *beside, strict=True)) <= WIDTH:
        rows += beside
    else:
        for row in table.rows:
            rows += [[figure for figure, _ in row], [note and f"({note})" for _, note in row]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _check_report(report: Path, scenario: str | None, force: bool) -> None:
    """Refuse before the trials what would otherwise fail after them."""
    if report.is_dir():
        raise UsageError(f"{report} is a folder. Give --report the name of a file.")
    if not report.parent.is_dir():
        raise UsageError(f"{report}: the folder {report.parent} does not exist")
    if scenario and report.exists() and Path(scenario).exists() and report.samefile(scenario):
        raise UsageError(f"{report} is the scenario itself. Give --report another name.")
    if report.exists() and not force:
        raise UsageError(f"{report} exists. Add --force to overwrite it.")
