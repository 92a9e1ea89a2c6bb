"""Our two layouts, with the geometry that the encoder chooses for the scenario's objects."""

from functools import lru_cache

from mojette_ecc.codec.geometry import Code
from mojette_ecc.format.planning import plan_layout
from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.simulation.models.ladder import LadderModel
from mojette_ecc.simulation.models.stand_in import StandIn
from mojette_ecc.simulation.models.stripes import StripeModel, Wear


class MojetteModel(StripeModel):
    """A typical stripe of an object, and what the recovery ladder makes of damage to it."""

    def __init__(self, code: Code, object_size: int) -> None:
        plan = plan_layout(code, object_size)
        self.code, self.needed, self.spare = code, code.needed, code.spare
        # Nearly all stripes of a large object are like its second one.
        number = 1 if plan.stripes > 2 else 0
        self.layout, self._stand_in = plan.stripe(number), StandIn(plan, number)
        self.stripes_per_object = plan.stripes
        self.data_bytes = self.layout.length
        self.shard_sectors = tuple(map(self.layout.sectors, range(code.shards)))
        self.overhead = sum(plan.shard_sizes) / object_size
        self._ladder = lru_cache(maxsize=256)(self._new_ladder)

    def bytes_lost(self, wear: Wear) -> float:
        """A stripe is restored whole or not at all."""
        if len(wear.touched) <= self.spare:
            return 0
        if len(wear.missing) > self.spare or not self._climb(wear).restored:
            return self.data_bytes
        return 0

    def method(self, wear: Wear) -> str:
        touched = wear.touched
        if len(touched) > self.spare:
            return self._climb(wear).method()
        rows_intact = self.code.systematic and min(touched, default=self.needed) >= self.needed
        return "read" if rows_intact else "peel"

    def is_searched(self, wear: Wear) -> bool:
        """Whether the outcome is up to the search, and so depends on the data too."""
        return len(wear.missing) <= self.spare < len(wear.touched) and self._climb(wear).searched

    def mending_traffic(self, wear: Wear) -> float:
        """A stripe is decoded whole, from `needed` intact shards or else from all there are."""
        touched = wear.touched
        damaged = [shard for shard in touched if shard not in wear.missing]
        intact = [shard for shard in range(self.width) if shard not in touched]
        read = intact[: self.needed] if len(intact) >= self.needed else intact + damaged
        return SECTOR * sum(self.shard_sectors[shard] for shard in read + damaged)

    def _climb(self, wear: Wear) -> LadderModel:
        return self._ladder(Wear(frozenset(wear.missing), wear.damage))

    def _new_ladder(self, wear: Wear) -> LadderModel:
        return LadderModel(self.layout, wear, self._stand_in)
