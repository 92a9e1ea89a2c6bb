"""Check what a caller hands to the library, before anything is read or written."""

import re
import reprlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from operator import index
from typing import Any, TypeAlias, cast

from mojette_ecc.errors import UsageError

Buffer: TypeAlias = Any
"""Anything with the buffer protocol, which has no static type before Python 3.12."""

# In a buffer's format: the names of a record's fields, and the codes for addresses. A Z before a
# float's code means a complex number, and alone it is ctypes' pointer to a wide string.
_FIELD_NAME = ":[^:]*:"
_ADDRESS = "[OPzX&]|Z(?![efdg])"


def shown(value: object) -> str:
    """A wrong argument, short enough for a message."""
    return reprlib.repr(value)


def whole_number(value: Any, what: str) -> int:
    """As Python's own int: NumPy's overflow in silence, and in a cache 1.0 passes for 1."""
    try:
        return index(value)
    except TypeError:
        raise UsageError(f"{what} must be a whole number, not {shown(value)}") from None


def as_iterator(items: Any, what: str) -> Iterator[Any]:
    if not isinstance(items, str | bytes | bytearray | memoryview) and not hasattr(items, "read"):
        with suppress(TypeError):
            return cast(Iterator[Any], iter(items))
    raise UsageError(f"expected a list of {what}, not {type(items).__name__}")


def as_list(items: Any, what: str) -> list[Any]:
    return list(as_iterator(items, what))


def check_callback(callback: object, what: str) -> None:
    if callback is not None and not callable(callback):
        raise UsageError(f"{what} must be a function, not {type(callback).__name__}")


def as_bytes(buffer: Buffer, what: str, *, writable: bool = False) -> memoryview:
    try:
        view = memoryview(buffer)
    except (TypeError, ValueError, BufferError):
        raise UsageError(f"{what} must be bytes-like, not {type(buffer).__name__}") from None
    if view.format != "B" and re.search(_ADDRESS, re.sub(_FIELD_NAME, "", view.format)):
        raise UsageError(f"{what} must hold bytes or numbers, not objects or pointers")
    if _hides_values(buffer):
        raise UsageError(f"{what} is an array with masked values. Give its .filled() or its .data")
    if writable and view.readonly:
        raise UsageError(f"{what} must be writable")
    if not view.nbytes:
        return memoryview(bytearray())
    if view.c_contiguous:
        return view.cast("B")
    if view.f_contiguous and not writable:
        return memoryview(view.tobytes())
    raise UsageError(f"{what} must be contiguous in memory")


def _hides_values(buffer: Buffer) -> bool:
    masked = sys.modules.get("numpy.ma")
    if masked is None or not isinstance(buffer, masked.MaskedArray):
        return False
    # A record's mask has a flag for each field, so look at its bytes.
    return b"\1" in masked.getmask(buffer).tobytes()
