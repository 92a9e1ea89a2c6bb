"""What a scenario holds. Each class is a table of the file, and each field declares its key.

Times are in years, sizes in bytes, speeds in bytes a year and rates in events a year.
"""

import math
from collections.abc import Callable
from dataclasses import MISSING, dataclass, field
from typing import Any

from mojette_ecc.codec.geometry import MAX_SHARDS
from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.repository.tree.packs import PACK_BYTES, PACK_FILES, SMALL_FILE_BYTES
from mojette_ecc.support.units import (
    HOUR,
    read_capacity,
    read_count,
    read_error_rate,
    read_failure_rate,
    read_interval,
    read_number,
    read_rate,
    read_size,
    read_speed,
    read_time,
)

KINDS = (
    "replication",
    "reed-solomon-block",
    "reed-solomon-sector",
    "mojette",
    "mojette-systematic",
)

DEFECT_RATES = ("sector_error_rate", "burst_rate", "bit_flip_rate")

Reader = Callable[[object], Any]


def _key(read: Reader, default: object = MISSING) -> Any:
    return field(default=default, metadata={"read": read})


def _between(read: Reader, low: object, high: object) -> Reader:
    """Limit a reader. The limits are spelled as in a file, so the message can quote them."""

    def read_limited(value: object) -> Any:
        result = read(value)
        if not read(low) <= result <= read(high):
            raise ValueError(f"must be between {low} and {high}")
        return result

    return read_limited


def _choice(*choices: str) -> Reader:
    def read_choice(value: object) -> str:
        word = "-".join(str(value).lower().replace("_", " ").split())
        if word not in choices:
            raise ValueError(f"must be one of {', '.join(choices)}")
        return word

    return read_choice


def _text(limit: int, *, one_line: bool = True) -> Reader:
    def read_text(value: object) -> str:
        if not isinstance(value, str) or len(value) > limit:
            raise ValueError(f"expected text in quotes, of at most {limit} characters")
        return " ".join(value.split()) if one_line else value.strip()

    return read_text


def _switch(value: object) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "yes", "false", "no"):
        raise ValueError("must be true or false")
    return word in ("true", "yes")


def _interval(value: object) -> float:
    if str(value).strip().lower() == "never":
        return math.inf
    return float(_INTERVAL(value))


_PERIOD = _between(read_time, "1 second", "10000 years")
_INTERVAL = _between(read_interval, "1 second", "10000 years")
_RATE = _between(read_rate, 0, 1_000_000)
_ERROR_RATE = _between(read_error_rate, 0, 1_000_000)
_LOSS_RATE = _between(read_failure_rate, 0, 1000)
_SPEED = _between(read_speed, "1 B/day", "1 PB/s")
_UNITS = _between(read_count, 1, 100_000)
read_seed = _between(read_count, 0, 2**63 - 1)


@dataclass(frozen=True, kw_only=True)
class Run:
    """How long, how often and in which mode the cluster is simulated."""

    mode: str = _key(_choice("model", "bytes"), "model")
    duration: float = _key(_between(read_time, "1 hour", "10000 years"), 10.0)
    trials: int = _key(_between(read_count, 2, 1_000_000), 200)
    probes: int = _key(_between(read_count, 0, 10_000), 20)
    seed: int = _key(read_seed, 0)


@dataclass(frozen=True, kw_only=True)
class Hardware:
    """Disks are numbered node by node, and nodes rack by rack."""

    racks: int = _key(_UNITS, 1)
    nodes_per_rack: int = _key(_UNITS, 1)
    disks_per_node: int = _key(_UNITS)
    disk_size: int = _key(_between(read_capacity, "64 KiB", "1 PB"))

    @property
    def nodes(self) -> int:
        return self.racks * self.nodes_per_rack

    @property
    def disks(self) -> int:
        return self.nodes * self.disks_per_node

    @property
    def disk_sectors(self) -> int:
        return self.disk_size // SECTOR

    def count(self, domain: str) -> int:
        return {"disk": self.disks, "node": self.nodes, "rack": self.racks}[domain]


@dataclass(frozen=True, kw_only=True)
class Data:
    """What is stored, and the rules by which its shards are placed."""

    size: int = _key(_between(read_capacity, "4 KiB", "100 EB"))
    object_size: int = _key(_between(read_size, "4 KiB", "1 TB"), 1 << 30)
    failure_domain: str = _key(_choice("disk", "node", "rack"), "disk")
    groups_per_disk: int = _key(_between(read_count, 1, 200), 1)
    placement: str = _key(_choice("whole-groups", "all-disks"), "whole-groups")
    spread: str = _key(_choice("even", "random"), "even")
    pack: bool = _key(_switch, False)

    @property
    def is_packed(self) -> bool:
        """As in `mojette encode --pack`, only small objects go into packs."""
        return self.pack and self.object_size < SMALL_FILE_BYTES

    @property
    def set_size(self) -> int:
        """The bytes that are encoded together: an object, or a pack of them."""
        if self.is_packed:
            return self.object_size * min(PACK_FILES, PACK_BYTES // self.object_size)
        return self.object_size


@dataclass(frozen=True, kw_only=True)
class Faults:
    """Rates are for one disk, one node or one rack."""

    disk_failure_rate: float | None = _key(_LOSS_RATE, None)
    weibull_shape: float | None = _key(_between(read_number, 0.5, 10), None)
    weibull_scale: float | None = _key(_between(read_time, "1 day", "10000 years"), None)
    sector_error_rate: float = _key(_ERROR_RATE, 0.0)
    burst_rate: float = _key(_ERROR_RATE, 0.0)
    burst_sectors: float = _key(_between(read_number, 2, 10_000), 16.0)
    bit_flip_rate: float = _key(_ERROR_RATE, 0.0)
    node_outage_rate: float = _key(_RATE, 0.0)
    node_outage_time: float = _key(_PERIOD, HOUR)
    rack_outage_rate: float = _key(_RATE, 0.0)
    rack_outage_time: float = _key(_PERIOD, HOUR)
    node_loss_rate: float = _key(_LOSS_RATE, 0.0)
    rack_loss_rate: float = _key(_LOSS_RATE, 0.0)
    shock_rate: float = _key(_LOSS_RATE, 0.0)
    shock_share: float = _key(_between(read_number, "0.0001%", "100%"), 0.0)
    per_bit: tuple[tuple[str, float], ...] = ()
    """The keys that were given for each bit read, with those rates."""

    @property
    def has_common_causes(self) -> bool:
        return bool(self.node_loss_rate or self.rack_loss_rate or self.shock_rate)

    @property
    def has_failures(self) -> bool:
        return self.disk_failure_rate != 0 or self.has_common_causes


@dataclass(frozen=True, kw_only=True)
class Repair:
    """How soon damage is noticed, and how fast it is repaired."""

    detection_delay: float = _key(_between(read_time, 0, "10000 years"), 0.0)
    rebuild_time: float = _key(_PERIOD, 0.0)
    disk_speed: float = _key(_SPEED, math.inf)
    bandwidth: float = _key(_SPEED, math.inf)
    concurrent: int = _key(_UNITS, 100_000)
    distribution: str = _key(_choice("fixed", "exponential"), "fixed")
    scrub_interval: float = _key(_interval, math.inf)
    rebuild: str = _key(_choice("replacement", "declustered"), "replacement")

    @property
    def declustered(self) -> bool:
        return self.rebuild == "declustered"

    @property
    def full_reads(self) -> float:
        """How often in a year a disk is taken to be read whole, for rates that are per bit."""
        return max(1.0, 1 / self.scrub_interval)


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """Once loaded, replication is `1 + (copies - 1)`, and every scheme has a name."""

    kind: str = _key(_choice(*KINDS))
    name: str = _key(_text(60), "")
    needed: int = _key(_between(read_count, 1, MAX_SHARDS), 4)
    spare: int = _key(_between(read_count, 0, MAX_SHARDS - 1), 2)
    copies: int = _key(_between(read_count, 1, MAX_SHARDS), 3)
    block_size: int = _key(_between(read_size, "4 KiB", "1 GiB"), 1 << 20)

    @property
    def width(self) -> int:
        return self.needed + self.spare

    @property
    def is_mojette(self) -> bool:
        return self.kind.startswith("mojette")


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A whole scenario file, read and checked."""

    name: str = _key(_text(200), "Scenario")
    notes: str = _key(_text(10_000, one_line=False), "")
    run: Run
    cluster: Hardware
    data: Data
    faults: Faults
    repair: Repair
    schemes: tuple[Scheme, ...]
    doubts: tuple[str, ...] = ()
    """Values that were read as they stand, but were probably meant otherwise."""
