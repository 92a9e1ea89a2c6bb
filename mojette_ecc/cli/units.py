"""Numbers as people read and type them."""

import argparse
from collections.abc import Sequence

from mojette_ecc.support.units import read_size

_UNITS = ("KiB", "MiB", "GiB", "TiB", "PiB")
_MOST_RANGES = 20


def size(count: int | None) -> str:
    if count is None:
        return "size unknown"
    if count < 1024:
        return counted(count, "byte")
    power = min((count.bit_length() - 1) // 10, len(_UNITS))
    return f"{count / 1024**power:.1f} {_UNITS[power - 1]}"


def duration(seconds: float) -> str:
    minutes = round(seconds / 60)
    if minutes < 2:
        return f"{seconds:.0f} s"
    return f"{minutes} min" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


def lost_bytes(ranges: Sequence[tuple[int, int | None]]) -> str:
    shown = ranges[:_MOST_RANGES]
    text = ", ".join(f"{start}:{'' if end is None else end}" for start, end in shown)
    if more := len(ranges) - len(shown):
        text += f" and {more:,} more ranges, which --json lists"
    return f"these bytes cannot be restored: {text}"


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def byte_range(text: str) -> tuple[int, int | None]:
    """START:END, either of which may be left out."""
    start, colon, end = (part.strip() for part in text.partition(":"))
    try:
        if colon:
            return read_size(start or 0), read_size(end) if end else None
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected START:END, such as 0:4096 or 1M:, not {text!r}")


def byte_count(text: str) -> int:
    try:
        return read_size(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{text!r}: {error}") from None
