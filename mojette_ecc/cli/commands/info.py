"""mojette info"""

import argparse
from dataclasses import asdict

from mojette_ecc.cli import exits, render
from mojette_ecc.cli.subcommands import Commands, add_data, add_reader, inputs
from mojette_ecc.reports.sets import SetInfo

_EXAMPLES = """examples:
  mojette info /mnt/a /mnt/b /mnt/c    the code, the sizes, and the shards that are there
  mojette info photos                  how much a protected folder's side-car can repair
"""


def add_to(sub: Commands) -> None:
    parser = add_reader(
        sub, "info", "describe shards or a side-car, and what they survive", _EXAMPLES
    )
    parser.add_argument("--kept", action="store_true", help="describe the kept versions instead")
    add_data(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from mojette_ecc.operations.info import describe

    kept: list[SetInfo] = []
    sets = describe(inputs(args), args.which, args.data, None if args.kept else kept, args.kept)
    count = len(sets if args.kept else kept)
    lines = list(render.described(sets))
    if count and not args.kept:
        lines.append(
            f"\nKept versions: {count:,}. --kept shows them, and decode --kept restores them."
        )
    args.console.result({"sets": [asdict(each) for each in sets], "kept": count}, lines)
    return exits.DONE
