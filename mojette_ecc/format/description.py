"""What a set says about its input. Every shard starts and ends with a sealed copy."""

import os
import struct
from typing import NamedTuple

import xxhash

from mojette_ecc.errors import UsageError
from mojette_ecc.format.layout import SEAL_BYTES
from mojette_ecc.support.arguments import shown
from mojette_ecc.support.portable import name_bytes, name_text

_FIELDS = struct.Struct("<BHqIQ")
_HAS_SIZE, _HAS_MODE, _HAS_TIME = 1, 2, 4

FIXED_BYTES = _FIELDS.size
MAX_NAME_BYTES = 1024


class Description(NamedTuple):
    name: str = ""
    size: int | None = None
    mode: int | None = None
    mtime_ns: int | None = None
    extra: bytes = b""
    """Follows the name and a zero byte, where release 1.0 stops reading."""

    def pack(self) -> bytes:
        name = _name_bytes(self.name)
        extra = b"\0" + self.extra if self.extra else b""
        if len(name) > (most := MAX_NAME_BYTES - len(extra)):
            raise UsageError(f"a name has at most {most} bytes, not {len(name)}")
        optional = {_HAS_SIZE: self.size, _HAS_MODE: self.mode, _HAS_TIME: self.mtime_ns}
        flags = sum(flag for flag, value in optional.items() if value is not None)
        seconds, nanoseconds = divmod(self.mtime_ns or 0, 10**9)
        fields = _FIELDS.pack(flags, self.mode or 0, seconds, nanoseconds, self.size or 0)
        return fields + name + extra


def _name_bytes(name: str) -> bytes:
    try:
        encoded = name_bytes(name if isinstance(name, str) else os.fsdecode(name))
    except (TypeError, UnicodeError):
        raise UsageError(
            f"{shown(name)} cannot be a name: give text that a path could hold"
        ) from None
    if b"\0" in encoded:
        raise UsageError(f"a name cannot hold a zero byte: {shown(name)}")
    return encoded


def unpack(packed: bytes) -> Description:
    flags, mode, seconds, nanoseconds, size = _FIELDS.unpack_from(packed)
    name, _, extra = packed[FIXED_BYTES:].partition(b"\0")
    return Description(
        name_text(name),
        size if flags & _HAS_SIZE else None,
        mode & 0o777 if flags & _HAS_MODE else None,
        seconds * 10**9 + nanoseconds if flags & _HAS_TIME else None,
        extra if any(packed) else b"",
    )


def seal(set_id: bytes, content: bytes) -> bytes:
    """The content, followed by a check that ties it to its set."""
    return content + xxhash.xxh3_64_digest(set_id + content)


def unseal(set_id: bytes, sealed: bytes) -> bytes | None:
    content = sealed[:-SEAL_BYTES]
    return content if seal(set_id, content) == sealed else None
