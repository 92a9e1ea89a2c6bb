"""Rewrite shards so that their checks still pass. Offsets are those of docs/format.md."""

import xxhash


def reseal(shard):
    """Make every sector's record check and checksum right again."""
    shard = bytearray(shard)
    for at in range(0, len(shard) - 63, 4096):
        check = xxhash.xxh3_64_intdigest(shard[at + 8 : at + 56]) & 0xFFFFFFFF
        shard[at + 56 : at + 60] = check.to_bytes(4, "little")
        hashed = shard[at + 8 : at + 4096].ljust(256, b"\0")
        shard[at + 4 : at + 8] = (xxhash.xxh3_64_intdigest(hashed) & 0xFFFFFFFF).to_bytes(
            4, "little"
        )
    return shard


def with_field(shard, offset, value):
    shard = bytearray(shard)
    for at in range(0, len(shard) - 63, 4096):
        shard[at + offset : at + offset + len(value)] = value
    return reseal(shard)
