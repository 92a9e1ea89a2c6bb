"""A set of shards as the gate sees it: which files it lies in, and whether they make it whole."""

from collections.abc import Collection
from contextlib import closing
from dataclasses import dataclass

from mojette_ecc.backends.base import PlaceSource, Spot
from mojette_ecc.gate.rules import Identity, identify
from mojette_ecc.shards.sets import ShardSet


@dataclass(frozen=True)
class Heir:
    """A set that is to take over from others. Its tags have just been read from the places."""

    shard_set: ShardSet

    def is_whole_without(self, doomed: Collection[Identity]) -> bool:
        with closing(self.shard_set):
            last, layout = self.shard_set.furthest, self.shard_set.layout
        right = {
            shard
            for shard, spot in copies_of(self.shard_set)
            if identify(spot) not in doomed
            and spot.size == layout.shard_size(last.number, last.stripe, shard)
        }
        return last.last and len(right) == layout.code.shards


def is_whole(shard_set: ShardSet) -> bool:
    """Whether each shard is there as a file of the right size, by its tags."""
    return Heir(shard_set).is_whole_without(())


def copies_of(shard_set: ShardSet) -> list[tuple[int, Spot]]:
    """Each file that is a shard of the set, as opposed to a stream or an archive that holds one."""
    return [
        (shard, member.source.spot._replace(size=member.source.size))
        for shard, member in shard_set.members
        if isinstance(member.source, PlaceSource)
        and (member.in_place or member.source.named_as_shard)
    ]


def spots_of(shard_set: ShardSet) -> list[Spot]:
    return [spot for _, spot in copies_of(shard_set)]
