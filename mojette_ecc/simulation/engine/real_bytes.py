"""A store that holds real shards. The real decoder answers, and each answer is checked."""

import io
from collections import defaultdict
from collections.abc import Set
from typing import NamedTuple

import numpy as np

from mojette_ecc.api.buffers import decode, encode
from mojette_ecc.api.streams import repair_streams
from mojette_ecc.errors import RestoreError
from mojette_ecc.simulation.engine.store import StripeStore
from mojette_ecc.simulation.models.mojette import MojetteModel
from mojette_ecc.simulation.models.stripes import ShardDamage, Wear


class _Object(NamedTuple):
    data: bytes
    originals: list[bytes]
    shards: dict[int, bytes]
    """What the disks hold now."""


class RealStore(StripeStore):
    """Each stripe is an object of random bytes, encoded as a set of its own."""

    def __init__(self, model: MojetteModel, groups: int, stripes: int, seed: int) -> None:
        super().__init__(model)
        generator = np.random.default_rng(seed)

        def new_object() -> _Object:
            data = generator.bytes(model.data_bytes)
            systematic = model.code.systematic
            shards = encode(data, model.needed, model.spare, systematic=systematic, threads=1)
            return _Object(data, shards, dict(enumerate(shards)))

        self._groups = [[new_object() for _ in range(stripes)] for _ in range(groups)]

    def erase(self, group: int, shard: int) -> None:
        for stored in self._groups[group]:
            stored.shards.pop(shard, None)

    def spoil(self, group: int, stripe: int, damage: ShardDamage) -> None:
        shards = self._groups[group][stripe].shards
        shard = bytearray(shards[damage.shard])
        damage.apply(shard)
        shards[damage.shard] = bytes(shard)

    def restore(self, group: int, stripes: range, missing: Set[int]) -> None:
        for stored in self._objects(group, stripes):
            stored.shards.update(
                pair for pair in enumerate(stored.originals) if pair[0] not in missing
            )

    def audit(self) -> None:
        for objects in self._groups:
            for stored in objects:
                self._compare(_decoded(stored) == stored.data)

    def bytes_lost(self, group: int, stripes: range, wear: Wear) -> float:
        lost = 0
        for stored in self._objects(group, stripes):
            data = _decoded(stored)
            if data is None or not self._compare(data == stored.data):
                lost += len(stored.data)
        return lost

    def repair(self, group: int, stripes: range, wear: Wear, refill: int | None) -> None:
        for stored in self._objects(group, stripes):
            written: defaultdict[int, io.BytesIO] = defaultdict(io.BytesIO)
            report = repair_streams(list(stored.shards.values()), written.__getitem__, threads=1)
            self.repairs.update(report.methods)
            repaired = stored.shards | {shard: sink.getvalue() for shard, sink in written.items()}
            right = dict(enumerate(stored.originals))
            # After a wrong result the run goes on from the right one, so that each counts once.
            source = repaired if self._compare(repaired == right) else right
            wanted = {*stored.shards, refill}
            stored.shards.update(pair for pair in source.items() if pair[0] in wanted)

    def _objects(self, group: int, stripes: range) -> list[_Object]:
        return self._groups[group][stripes.start : stripes.stop]

    def _compare(self, same: bool) -> bool:
        self.comparisons += 1
        self.mismatches += not same
        return same


def _decoded(stored: _Object) -> bytes | None:
    try:
        return decode(list(stored.shards.values()), threads=1) if stored.shards else None
    except RestoreError:
        return None
