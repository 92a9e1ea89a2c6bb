"""What one shard says of itself, and whether it is sound."""

from dataclasses import dataclass

import xxhash

from mojette_ecc import kernel
from mojette_ecc.api.facts import frozen
from mojette_ecc.errors import StorageError, UsageError
from mojette_ecc.format.description import unpack
from mojette_ecc.format.record import parse_record
from mojette_ecc.kernel.interface import CHECKSUM, SECTOR, TAG, sector_checksum
from mojette_ecc.shards.pipeline import Scratch
from mojette_ecc.shards.reader import StripeReader
from mojette_ecc.shards.scan import Survey
from mojette_ecc.shards.select import nothing_found
from mojette_ecc.shards.sets import ShardSet, find_sets
from mojette_ecc.support.arguments import Buffer
from mojette_ecc.support.sources import as_source


@dataclass(frozen=True)
class ShardInfo:
    """One shard, as it describes itself. What is lost, or was never there, is None."""

    sound: bool
    """Whether it is whole, and every sector passes its check."""
    number: int | None = None
    set_id: str | None = None
    needed: int | None = None
    spare: int | None = None
    systematic: bool | None = None
    name: str | None = None
    size: int | None = None
    """Of the input, as are the name and the digest."""
    digest: str | None = None


def inspect_shard(shard: Buffer) -> ShardInfo:
    """Check every byte of one shard, in a buffer or a stream, and say which shard it is.

    Damage is no error: what is not a shard at all is merely not sound.
    """
    if (facts := kernel.active().inspect_small(shard)) is None:
        return _inspect_any(shard)
    (needed, spare, systematic, _, numbers), set_id, description, digest, size, _, _ = facts
    fields = {
        "sound": True,
        "number": numbers[0],
        "set_id": set_id,
        "needed": needed,
        "spare": spare,
        "systematic": systematic,
        "name": "" if description is None else unpack(description).name,
        "size": size,
        "digest": digest,
    }
    return frozen(ShardInfo, fields)


def _inspect_any(shard: Buffer) -> ShardInfo:
    if isinstance(shard, list | tuple):
        raise UsageError("expected one shard, not a list. verify_streams checks a set's shards")
    sets, strangers = find_sets([as_source(shard, "the shard")])
    if not sets:
        if strangers[0].unreached or _is_of_later_format(strangers[0]):
            raise nothing_found(strangers)
        return ShardInfo(sound=False)
    ((number, member),) = sets[0].members
    sound, info = _is_sound(sets[0], number, member), sets[0].info()
    if member.unreached:
        raise StorageError(f"cannot read the shard: {member.error}")
    return ShardInfo(
        sound,
        number,
        info.set_id,
        info.needed,
        info.spare,
        info.systematic,
        info.name if any(sets[0].packed_description) else None,
        info.size,
        info.digest,
    )


def _is_of_later_format(stranger: Survey) -> bool:
    """Such a shard may be perfectly good. A version that is merely damaged fails the checksum."""
    sector = bytes(stranger.read(0, SECTOR))
    return stranger.other_version is not None and sector_checksum(sector) == sector[CHECKSUM]


def _is_sound(shard_set: ShardSet, number: int, member: Survey) -> bool:
    last = shard_set.furthest
    whole = shard_set.layout.shard_size(last.number, last.stripe, number)
    if not last.last or member.source.size != whole:
        return False
    scratch, digests = Scratch(), xxhash.xxh3_128()
    for stripe in range(shard_set.stripes):
        reader = StripeReader(shard_set, stripe, scratch)
        block = reader.block(number, member)
        record = parse_record(block[:TAG])
        if record is None or (record.set_id, record.number) != (shard_set.set_id, stripe):
            return False
        if reader.failing_sectors(record, number, block):
            return False
        digests.update(record.digest)
    return digests.digest() == shard_set.digest
