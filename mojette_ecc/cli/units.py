"""Numbers as people read and type them."""

import argparse

from mojette_ecc.support.units import read_size

_UNITS = ("KiB", "MiB", "GiB", "TiB", "PiB")


def size(count: int | None) -> str:
    if count is None:
        return "size unknown"
    if count < 1024:
        return counted(count, "byte")
    power = min((count.bit_length() - 1) // 10, len(_UNITS))
    return f"{count / 1024**power:.1f} {_UNITS[power - 1]}"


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
