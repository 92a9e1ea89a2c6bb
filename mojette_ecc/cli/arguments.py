"""The command line: its flags and its help."""

from __future__ import annotations

import argparse
from importlib import import_module
from typing import Any, NoReturn

from mojette_ecc import __version__, kernel
from mojette_ecc.backends.urls import redact
from mojette_ecc.cli.exits import DONE
from mojette_ecc.format.record import VERSION
from mojette_ecc.support.printing import printable

_VERBS = ("encode", "decode", "protect", "verify", "repair", "info", "ls", "forget", "recode")
"""Each has a module in commands/."""

_OVERVIEW = """examples:
  mojette encode photos.tar -o shards     6 shards, of which any 4 restore the file
  mojette verify shards                   is anything damaged?
  mojette repair shards                   repair it
  mojette decode shards -o photos.tar     get the file back
  mojette protect photos                  leave the files as they are, and add a side-car
  mojette repair photos                   repair them from it

exit codes:
  0 done     1 damaged but repairable (verify)   2 wrong usage, or the output exists
  3 cannot be restored   4 input/output error    5 internal error
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(redact(message)))


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        name = kernel.active().name
        slow = " (the slow path)" if name == "numpy" else ""
        print(f"mojette {__version__}, shard format {VERSION}, kernel {name}{slow}")
        parser.exit()


def build_parser(first_word: str | None = None) -> argparse.ArgumentParser:
    """If the first word is a verb, the other verbs are left out: loading them takes time."""
    parser = _Parser(
        prog="mojette",
        description="Encode files into shards that survive lost disks, bad sectors and bit flips.",
        epilog=_OVERVIEW,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and kernel")
    parser.set_defaults(json=False, quiet=False)
    sub = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for verb in (first_word,) if first_word in _VERBS else _VERBS:
        import_module(f"mojette_ecc.cli.commands.{verb}").add_to(sub)
    if first_word in _VERBS:
        return parser

    from mojette_ecc.cli.commands import simulate

    simulate.add_commands(sub)
    completion = sub.add_parser("completion", help="print a script for shell completion")
    completion.add_argument("shell", choices=("bash", "zsh", "tcsh"))
    completion.set_defaults(run=lambda args: _completion(parser, args.shell))
    return parser


def _completion(parser: argparse.ArgumentParser, shell: str) -> int:
    import shtab

    for command in parser._subparsers._group_actions[0].choices.values():  # type: ignore[union-attr]
        for action in command._actions:
            if action.dest in ("source", "places", "output", "scenario", "report"):
                action.complete = shtab.FILE
    print(shtab.complete(parser, shell))
    return DONE
