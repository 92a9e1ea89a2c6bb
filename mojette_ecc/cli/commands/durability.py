"""`mojette durability`."""

from __future__ import annotations

import argparse
import math
from functools import partial
from typing import Any

from mojette_ecc.cli.exits import DONE
from mojette_ecc.cli.sizing import read_flag, wrapped
from mojette_ecc.cli.subcommands import add_command
from mojette_ecc.errors import UsageError
from mojette_ecc.support import units

_EXAMPLES = """examples:
  mojette durability -k 17 -m 3 --failure-rate 0.405% --repair-time 6.5d
  mojette durability -k 17 -m 3 --failure-rate 0.00405 --repair-days 6.5 --model backblaze
  mojette durability --failure-rate 1.5% --repair-time 36h --unreadable-rate 1e-15 --disk-size 16TB
"""
_BURSTS = (
    "this takes unreadable sectors to come one at a time. It ignores bursts, which are what "
    "defeats a Mojette rebuild, so the true chance can be far higher: `mojette simulate` has them."
)


def add(commands: argparse._SubParsersAction[Any]) -> None:
    summary = "compute how often one group of disks loses data, by formula"
    parser = add_command(commands, "durability", summary, _EXAMPLES)
    add = parser.add_argument
    add("-k", "--needed", type=int, default=4, metavar="K", help="shards needed (default: 4)")
    add("-m", "--spare", type=int, default=2, metavar="M", help="spare shards (default: 2)")
    add(
        "--failure-rate",
        required=True,
        metavar="RATE",
        help="such as 1.5%% a year, or an MTBF",
    )
    add(
        "--repair-days",
        "--repair-time",
        required=True,
        metavar="TIME",
        help="mean time to rebuild, such as 36h; in days if it has no unit",
    )
    add(
        "--model",
        type=_word,
        choices=("parallel", "serial", "backblaze"),
        default="parallel",
        help="the Markov chain with parallel repair (default) or serial repair, "
        "or Backblaze's fixed windows",
    )
    add(
        "--unreadable-rate",
        default="0",
        metavar="RATE",
        help="unreadable sectors per bit read in a rebuild, such as 1e-15",
    )
    add("--disk-size", metavar="SIZE", help="such as 16TB; goes with --unreadable-rate")
    add(
        "--scheme",
        type=_word,
        choices=("mojette", "reed-solomon"),
        default="mojette",
        help="the code that meets the unreadable sectors (default: mojette)",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from mojette_ecc.simulation import durability
    from mojette_ecc.simulation.formatting import format_rate, format_size, format_time
    from mojette_ecc.simulation.scenario.loading import doubt

    rate = read_flag("--failure-rate", args.failure_rate, units.read_failure_rate)
    days = read_flag("--repair-days", args.repair_days, _read_days)
    per_bit = read_flag("--unreadable-rate", args.unreadable_rate, units.read_error_rate)
    if not isinstance(per_bit, units.PerBit) and not units.is_bare(args.unreadable_rate):
        raise UsageError("--unreadable-rate is in errors per bit read, such as 1e-15")
    compute = partial(
        durability,
        *(args.needed, args.spare, rate, days),
        model=args.model,
        unreadable_rate=per_bit,
        disk_size=args.disk_size,
    )
    result = compute(scheme=args.scheme)

    if warning := doubt("disk_failure_rate", args.failure_rate, "--failure-rate"):
        args.console.warn(warning)
    model = "Backblaze's windows" if args.model == "backblaze" else f"{args.model} repair"
    lines = [
        f"{args.needed}+{args.spare}, {model}",
        f"Disk failures:            {format_rate(rate, 'disk')}",
        f"Repair time:              {format_time(days * units.DAY)}",
        f"Mean time to data loss:   {result.mttdl_years:.7g} years",
        f"Annual loss probability:  {result.annual_loss_probability:.4g}",
        f"Nines a year:             {abs(math.log10(result.annual_loss_probability)):.2f}",
    ]
    if args.disk_size:
        size = format_size(units.read_capacity(args.disk_size))
        lines.insert(3, f"Unreadable sectors:       {per_bit:g} per bit read, on disks of {size}")
        lines.append(
            f"With no spare shard left, unreadable sectors defeat a {args.scheme} rebuild "
            f"with probability {result.rebuild_loss_probability:.3g}."
        )
        if args.scheme == "mojette":
            worst = compute(scheme="reed-solomon").rebuild_loss_probability
            caveat = f"{_BURSTS} If every error is a long burst, it is {worst:.3g}."
            lines += wrapped([f"But {caveat}"])
            if args.json:
                args.console.warn(caveat)
    args.console.result(result, lines)
    return DONE


def _read_days(text: str) -> float:
    return units.read_number(text) if units.is_bare(text) else units.read_time(text) / units.DAY


def _word(text: str) -> str:
    return "-".join(text.lower().replace("_", " ").split())
