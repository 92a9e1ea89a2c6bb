"""What a POSIX shell does for a command, and those of Windows leave to it or do otherwise."""

import argparse
import codecs
import io
import os
import re
import shlex
import sys

from mojette_ecc.errors import UsageError
from mojette_ecc.support.portable import name_bytes

ON_WINDOWS = sys.platform == "win32"


def expand_wildcards(args: argparse.Namespace) -> None:
    """On Windows, expand `*` and `?` in the paths to read. The patterns of flags stay as typed."""
    if not ON_WINDOWS:
        return
    if hasattr(args, "places"):
        args.places = [path for word in args.places for path in _matches(word) or [word]]
    for name in "source", "scenario":
        word = getattr(args, name, None)
        if word and (found := _matches(word)):
            if len(found) > 1:
                raise UsageError(f"{word} matches {len(found)} names. Give one, or their folder.")
            setattr(args, name, found[0])


def _matches(word: str) -> list[str]:
    import glob

    drive, path = os.path.splitdrive(word)
    if "://" in word or not re.search(r"[*?]", path):
        return []
    # Brackets are common in names there, and no wildcard.
    return sorted(glob.glob(drive + path.replace("[", "[[]")))


def quoted(word: str) -> str:
    """The word as it can be pasted into the shell."""
    if ON_WINDOWS:
        return _quoted_for_windows(word)
    if word.isprintable():
        return shlex.quote(word)
    plain = (
        chr(b) if 32 <= b < 127 and b not in b"'\\" else f"\\x{b:02x}" for b in name_bytes(word)
    )
    return f"$'{''.join(plain)}'"


def _quoted_for_windows(word: str) -> str:
    """Double quotes are the only kind that both cmd and PowerShell know."""
    if re.fullmatch(r"[\w./\\:=+-]+", word):
        return word
    # Backslashes count double before a quote, the closing one included.
    inside = re.sub(r'(\\*)("|\Z)', lambda end: 2 * end[1] + (end[2] and '\\"'), word)
    return f'"{inside}"'


def write_utf8_to_pipes() -> None:
    """Python on Windows would use the old code page, in which most names cannot be written."""
    if not ON_WINDOWS or os.environ.get("PYTHONIOENCODING"):
        return
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
            stream.reconfigure(encoding="utf-8", errors=stream.errors)
