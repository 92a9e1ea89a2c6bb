"""Names come from shards and file systems, and may hold anything."""

from collections.abc import Iterable
from itertools import islice

MOST_NAMED = 100
"""For a list of files that the user may have to do something about."""


def some_of(names: Iterable[str], most: int = 5) -> str:
    """The first few, and a count of the rest."""
    rest = iter(names)
    named = ", ".join(islice(rest, most))
    if more := sum(1 for _ in rest):
        named += f" and {more:,} more"
    return printable(named)


def printable(text: str) -> str:
    """Text that is safe to show: control characters and undecodable bytes become escapes."""
    return text if text.isprintable() else "".join(map(_escape, text))


def _escape(char: str) -> str:
    code = ord(char)
    if char.isprintable():
        return char
    is_byte = code < 0x80 or 0xDC80 <= code <= 0xDCFF
    return f"\\x{code & 0xFF:02x}" if is_byte else f"\\u{code:04x}"
