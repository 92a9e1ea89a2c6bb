"""Compare a source with what was stored, and record which version follows which."""

import io
import time
from collections import Counter
from collections.abc import Iterable
from typing import IO

import xxhash

from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import StorageError
from mojette_ecc.format.description import Description
from mojette_ecc.gate.sets import spots_of
from mojette_ecc.reports.sets import SetInfo
from mojette_ecc.shards.select import RECODED, Succession, recoded_from, succession_of
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.support.printing import MOST_NAMED, printable, some_of

_CHUNK_BYTES = 1 << 20
_MOST_FORMER_IDS = 50
"""As many as a description has room for."""


def fingerprint(info: SetInfo) -> str:
    """A set's digest, with the cuts that it depends on. Empty if the digest is lost."""
    if info.digest is None or info.stripes == 1:
        return info.digest or ""
    return f"{info.digest}:{info.stripe_bytes}:{info.stripes}"


def is_of_one_stripe(known: str) -> bool:
    return bool(known) and ":" not in known


def fingerprint_of(data: bytes) -> str:
    return xxhash.xxh3_128_hexdigest(xxhash.xxh3_128_digest(data))


def matches(file: IO[bytes] | io.FileIO, known: str) -> bool:
    """Read the file, and leave it at its start."""
    digest, *cuts = known.split(":")
    width, stripes = map(int, cuts) if len(cuts) == 2 and all(map(str.isdigit, cuts)) else (0, 1)
    digests = xxhash.xxh3_128()
    for number in range(stripes):
        stripe, left = xxhash.xxh3_128(), width if number < stripes - 1 else None
        while chunk := file.read(_CHUNK_BYTES if left is None else min(left, _CHUNK_BYTES)):
            stripe.update(chunk)
            left = None if left is None else left - len(chunk)
        if left:
            break
        digests.update(stripe.digest())
    file.seek(0)
    return digests.hexdigest() == digest


def rotten(path: str) -> StorageError:
    return StorageError(
        f"{printable(path)} differs from its stored version, though its size and time are the "
        "same, so it may have rotted. The stored version stays: decode restores it. "
        "If the change is meant, --force stores it and keeps the old one."
    )


def beyond_reach(path: str) -> str:
    return f"too little is here to restore a kept version of {printable(path)}"


def survive_less(paths: Iterable[str]) -> str:
    return f"these kept versions survive the loss of fewer places: {some_of(paths, MOST_NAMED)}"


def as_successor(
    new: Description, code: Code, old: ShardSet, places: int, *, same_bytes: bool
) -> Description:
    """Record that this replaces `old`, wherever the times and the shards would not show it.

    Otherwise nothing is added, so that a file gives the same shards whatever it replaces.
    """
    rank = succession_of(old).rank
    again = new._replace(extra=old.description.extra)
    if same_bytes and old.description == again and old.layout.code == code:
        return again
    # A stale copy of a place with more than its share could pass for a set of its own.
    held = Counter(spot.place.key for spot in spots_of(old))
    dealt_out = old.whole and (max(held.values()) - 1) * places < old.layout.code.shards
    if new.mtime_ns is not None and new.mtime_ns > rank and dealt_out:
        return new
    # The clock also outranks what a killed run may have left on a disk that is away.
    rank = max(time.time_ns(), new.mtime_ns or 0, rank + 1)
    return new._replace(extra=Succession(rank, old.set_id, places).pack())


def as_recoded(old: ShardSet, places: int, *, all_ids: bool) -> Description:
    """Record that this is `old` in another code. It outranks `old`, and no later version.

    `all_ids` is for a pack, which a kept manifest may know by any id that it has had.
    """
    words = [Succession(succession_of(old).rank + 1, old.set_id, places).pack(), RECODED]
    if all_ids:
        words += (each.hex().encode() for each in recoded_from(old)[:_MOST_FORMER_IDS])
    return old.description._replace(extra=b" ".join(words))
