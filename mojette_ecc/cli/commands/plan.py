"""`mojette plan`. Its flags are keys of a scenario, and are read as such."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Mapping
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from mojette_ecc.cli import sizing
from mojette_ecc.cli.exits import DONE
from mojette_ecc.cli.subcommands import add_command
from mojette_ecc.errors import UsageError
from mojette_ecc.support.units import read_number

_EXAMPLES = """examples:
  mojette plan --disks 60 --disk-size 20TB --nines 11
  mojette plan --disks 120 --nodes 12 --disk-size 16TB --node-loss-rate 0.5% --nines 6
  mojette plan examples/scenarios/archive.toml --nines 9 --report plan.html

Defaults are assumed, and apply only without a scenario. Flags replace a scenario's keys.
"""
_MOST_GROUPS_PRINTED = 60
"""More would push the verdict far off the screen."""


class _Flag(NamedTuple):
    table: str
    key: str
    default: str | None
    help: str


_FLAGS = {
    "--disk-size": _Flag("cluster", "disk_size", None, "such as 20TB"),
    "--object-size": _Flag("data", "object_size", "1GiB", "of one encoded file"),
    "--failure-rate": _Flag("faults", "disk_failure_rate", "1.5%", "of disks, a year, or an MTBF"),
    "--sector-error-rate": _Flag("faults", "sector_error_rate", "0.1", "a disk-year, or per bit"),
    "--burst-rate": _Flag("faults", "burst_rate", "0.01", "runs of dead sectors, a disk-year"),
    "--node-loss-rate": _Flag("faults", "node_loss_rate", "0", "of nodes lost for good, a year"),
    "--rack-loss-rate": _Flag("faults", "rack_loss_rate", "0", "of racks lost for good, a year"),
    "--detection-delay": _Flag("repair", "detection_delay", "1d", "until a rebuild starts"),
    "--disk-speed": _Flag("repair", "disk_speed", "100MB/s", "of one disk in a rebuild"),
    "--bandwidth": _Flag("repair", "bandwidth", None, "for all rebuilds, such as 10Gbit/s"),
    "--scrub-interval": _Flag("repair", "scrub_interval", "30d", "such as monthly, or never"),
}
_WITHOUT_SCENARIO = {
    "name": "Plan",
    "run": {"duration": "5 years"},
    "data": {"placement": "all-disks", "spread": "even"},
}


def add(commands: argparse._SubParsersAction[Any]) -> None:
    summary = "find the scheme with the most usable space that is durable enough"
    parser = add_command(commands, "plan", summary, _EXAMPLES)
    add = parser.add_argument
    add("scenario", nargs="?", metavar="SCENARIO.toml", help="the cluster and its faults")
    add("--nines", required=True, metavar="N", help="11 is a chance of 1e-11 a year of any loss")
    add("--disks", metavar="N", help="in all")
    add("--nodes", metavar="N", help="in all (one for each rack)")
    add("--racks", metavar="N", help="(1)")
    for name, flag in _FLAGS.items():
        default = f" ({flag.default})" if flag.default else ""
        text = (flag.help + default).replace("%", "%%")
        add(name, dest=flag.key, metavar=name.rpartition("-")[2].upper(), help=text)
    add(
        "--pack",
        action=argparse.BooleanOptionalAction,
        help="join small objects into packs, as encode --pack does (yes)",
    )
    add("--max-shards", type=int, default=24, metavar="N", help="the widest code to try (24)")
    sizing.add_run_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from mojette_ecc.simulation import plan
    from mojette_ecc.simulation.report import ranking
    from mojette_ecc.simulation.scenario.loading import opened, read_key

    if not args.scenario and not (args.disks and args.disk_size):
        raise UsageError("give --disks and --disk-size, or a scenario")
    if "%" in args.nines:
        raise UsageError("--nines counts the nines: for 99.999%, give 5")
    nines = sizing.read_flag("--nines", args.nines, read_number)
    changes = {("cluster", key): count for key, count in _shape(args).items()}
    if args.pack is not None:
        changes["data", "pack"] = args.pack
    typed = {}
    for name, (table, key, default, _) in _FLAGS.items():
        if (text := getattr(args, key)) is not None:
            sizing.read_flag(name, text, partial(read_key, table, key))
            changes[table, key], typed[f"{table}.{key}"] = text, name
        elif default and not args.scenario:
            changes[table, key] = default

    def name_the_flag(warn: Callable[[str], None], message: str) -> None:
        key, _, rest = message.partition(" ")
        warn(f"{typed.get(key, key)} {rest}")

    options = sizing.run_options(args, "{} of at most {} finalists")
    options |= {"warn": partial(name_the_flag, options["warn"]), "max_shards": args.max_shards}
    with opened(args.scenario or _WITHOUT_SCENARIO) as tables:
        found = plan(_changed(tables, changes), nines, **options)
    sizing.deliver(
        args,
        found,
        sizing.wrapped(ranking.verdict(found)),
        sizing.table_lines(ranking.table(found)),
        sizing.wrapped(ranking.footnotes(found)),
        *(_group_lines(title, groups) for title, groups in ranking.group_lists(found)),
        sizing.premise_lines(found.assumptions, found.not_modelled),
    )
    return DONE


def _group_lines(title: str, groups: Mapping[str, str]) -> list[str]:
    lines = [title]
    for number, disks in islice(groups.items(), _MOST_GROUPS_PRINTED):
        lines += sizing.wrapped([disks], f"  {number:5}")
    if (rest := len(groups) - _MOST_GROUPS_PRINTED) > 0:
        lines.append(f"  and {rest:,} more. --report and --json list them all.")
    return lines


def _shape(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keys of [cluster] for the totals that were typed."""
    from mojette_ecc.simulation.scenario.loading import read_key

    if args.disks is None:
        if args.nodes or args.racks:
            raise UsageError("--nodes and --racks go with --disks")
        return {}
    count = partial(read_key, "cluster", "racks")
    disks = sizing.read_flag("--disks", args.disks, count)
    racks = sizing.read_flag("--racks", args.racks or "1", count)
    nodes = sizing.read_flag("--nodes", args.nodes or str(racks), count)
    if disks % nodes or nodes % racks:
        uneven = (
            f"{disks} disks among {nodes} nodes"
            if disks % nodes
            else f"{nodes} nodes among {racks} racks"
        )
        raise UsageError(f"cannot share {uneven} equally")
    return {"racks": racks, "nodes_per_rack": nodes // racks, "disks_per_node": disks // nodes}


def _changed(tables: Mapping[str, Any], changes: Mapping[tuple[str, str], Any]) -> dict[str, Any]:
    merged = dict(tables)
    for (table, key), value in changes.items():
        if isinstance(old := merged.get(table, {}), dict):
            merged[table] = old | {key: value}
            if key == "disk_failure_rate":
                # A failure rate takes the place of a lifetime.
                merged[table].pop("weibull_shape", None)
                merged[table].pop("weibull_scale", None)
    return merged
