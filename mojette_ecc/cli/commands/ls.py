"""mojette ls"""

import argparse
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

from mojette_ecc.cli import exits, render
from mojette_ecc.cli.subcommands import PLACES, Commands, add_command, inputs, only_one
from mojette_ecc.errors import NotFoundError
from mojette_ecc.support.printing import printable

if TYPE_CHECKING:
    from mojette_ecc.operations.ls import Listed

_EXAMPLES = """examples:
  mojette ls /mnt/a /mnt/b                  everything
  mojette ls /mnt/a /mnt/b photos/2025      one folder, and all below it
  mojette ls @places.toml --kept --json     versions that are no longer current
  mojette ls photos                         the files that a side-car protects
"""


def add_to(sub: Commands) -> None:
    parser = add_command(sub, "ls", "list what is stored or protected", _EXAMPLES + PLACES)
    add = parser.add_argument
    add(
        "places",
        nargs="+",
        metavar="PLACE",
        help="places or a side-car, and then perhaps a stored path",
    )
    add(
        "--set",
        dest="which",
        action="append",
        metavar="PATH",
        help="the stored path, if it could pass for a place",
    )
    add("--kept", action="store_true", help="list the versions that are kept, and not current")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from mojette_ecc.operations.ls import list_with_notes

    which = only_one(args.which)
    *others, last = places = inputs(args)
    if which is None and others and _may_be_stored(last):
        try:
            found, notes = list_with_notes(others, last, args.kept)
        except NotFoundError:
            if not os.path.isdir(last):
                raise
            found, notes = list_with_notes(places, None, args.kept)
    else:
        found, notes = list_with_notes(places, which, args.kept)
    for note in notes:
        args.console.warn(note)
    args.console.result({"entries": [asdict(each) for each in found]}, _lines(found))
    return exits.DONE


def _may_be_stored(word: object) -> bool:
    """The folder that was encoded may well be here too, so only one with shards is a place."""
    if not isinstance(word, str) or os.path.isabs(word) or word.startswith(("@", "../")):
        return False
    try:
        with os.scandir(word) as entries:
            return not any(entry.name.endswith(".mjt") for entry in entries)
    except OSError:
        return "://" not in word and not (word.endswith(".mjt") and os.path.exists(word))


def _lines(found: Sequence["Listed"]) -> Iterator[str]:
    width = max((len(str(each.size)) for each in found), default=0)
    for each in found:
        name = each.path
        if each.kind == "folder":
            name += "/"
        if each.target:
            name += f" -> {each.target}"
        elif each.kept:
            name += f"  (set {each.set_id})"
        size = each.size if each.kind == "file" else "-"
        yield f"{size:>{width}}  {render.moment(each.mtime_ns) or '-':<23}  {printable(name)}"
