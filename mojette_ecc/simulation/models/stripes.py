"""What the simulator needs to know of a scheme: the shape of a stripe, and what it survives."""

from abc import ABC, abstractmethod
from collections.abc import Set
from typing import NamedTuple

from mojette_ecc.kernel.interface import SECTOR


class ShardDamage(NamedTuple):
    """Unreadable sectors of one shard, counted from the start of the stripe, or a flipped bit."""

    shard: int
    sectors: range
    bit: int | None = None

    def apply(self, block: bytearray) -> None:
        """An unreadable sector reads as zeros. A shard's last sector may be short."""
        start, end = self.sectors.start * SECTOR, min(len(block), self.sectors.stop * SECTOR)
        if self.bit is None:
            block[start:end] = bytes(max(0, end - start))
        elif start + self.bit // 8 < end:
            block[start + self.bit // 8] ^= 1 << self.bit % 8


class Wear(NamedTuple):
    """All that is wrong with a stripe. No damage lies on a missing shard."""

    missing: Set[int]
    damage: tuple[ShardDamage, ...] = ()

    @property
    def touched(self) -> Set[int]:
        """The shards that are not intact."""
        return {*self.missing, *(damage.shard for damage in self.damage)}


class StripeModel(ABC):
    """One stripe of a scheme, with no bytes in it."""

    needed: int
    spare: int
    data_bytes: int
    shard_sectors: tuple[int, ...]
    overhead: float
    """Bytes stored for each byte of data."""

    @property
    def width(self) -> int:
        return self.needed + self.spare

    @abstractmethod
    def bytes_lost(self, wear: Wear) -> float:
        """Return the bytes of data that cannot be restored."""

    @abstractmethod
    def method(self, wear: Wear) -> str:
        """Name the method that restores a stripe which has lost nothing."""

    @abstractmethod
    def mending_traffic(self, wear: Wear) -> float:
        """Return the bytes read and written to mend the damage on the shards that are present."""
