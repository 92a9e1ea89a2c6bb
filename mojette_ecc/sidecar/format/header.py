"""The header, of which a side-car file holds many copies. Each says where it belongs."""

import struct
from typing import NamedTuple

import xxhash

from mojette_ecc.support.sidecar_signs import MAGIC

VERSION = 1
MAX_BYTES = 1 << 16

_FIELDS = struct.Struct("<HHQ")
_HASHED_FROM = len(MAGIC) + 8
FIXED_BYTES = _HASHED_FROM + _FIELDS.size


class Header(NamedTuple):
    version: int
    offset: int
    body: bytes


def pack_header(offset: int, body: bytes) -> bytes:
    hashed = _FIELDS.pack(VERSION, len(body), offset) + body
    return MAGIC + xxhash.xxh3_64_digest(hashed) + hashed


def parse_header(data: bytes | bytearray, at: int) -> Header | None:
    if not data.startswith(MAGIC, at) or len(data) < at + FIXED_BYTES:
        return None
    version, length, offset = _FIELDS.unpack_from(data, at + _HASHED_FROM)
    hashed = bytes(data[at + _HASHED_FROM : at + FIXED_BYTES + length])
    if xxhash.xxh3_64_digest(hashed) != data[at + len(MAGIC) : at + _HASHED_FROM]:
        return None
    return Header(version, offset, hashed[_FIELDS.size :])
