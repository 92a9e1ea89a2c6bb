"""Where the cluster asks what became of its stripes. This store answers from the model."""

from collections import Counter
from collections.abc import Set

from mojette_ecc.simulation.models.stripes import ShardDamage, StripeModel, Wear


class StripeStore:
    """Holds no bytes, so it has nothing to do when they are damaged or repaired."""

    def __init__(self, model: StripeModel) -> None:
        self.model = model
        self.repairs: Counter[str] = Counter()
        self.comparisons = 0
        self.mismatches = 0

    def erase(self, group: int, shard: int) -> None:
        """Drop one shard of every stripe in a group."""

    def spoil(self, group: int, stripe: int, damage: ShardDamage) -> None:
        """Damage one shard of one stripe."""

    def restore(self, group: int, stripes: range, missing: Set[int]) -> None:
        """Bring lost stripes back from a backup, but for the shards that are being rebuilt."""

    def audit(self) -> None:
        """Check, at the end of a trial, that whatever was not reported lost can be read."""

    def bytes_lost(self, group: int, stripes: range, wear: Wear) -> float:
        return len(stripes) * self.model.bytes_lost(wear)

    def repair(self, group: int, stripes: range, wear: Wear, refill: int | None) -> None:
        """Mend the shards that are present, and write the missing shard `refill`."""


class CountingStore(StripeStore):
    """Also works out the method of each repair, which the branches of a trial can do without."""

    def repair(self, group: int, stripes: range, wear: Wear, refill: int | None) -> None:
        self.repairs[self.model.method(wear)] += len(stripes)
