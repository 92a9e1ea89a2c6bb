"""What is reported of one set."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from mojette_ecc.reports.removals import Removal

Progress: TypeAlias = Callable[[int, int | None], None]
"""Called with the bytes done, and the bytes in all if that is known."""


@dataclass(frozen=True)
class Guarantee:
    """What the shards at hand are sure to survive if they are intact now: any one of these."""

    lost_shards: int
    dead_sectors_per_stripe: int
    wrong_words_per_stripe: int
    """Even when no checksum is used."""


@dataclass(frozen=True)
class SetInfo:
    """A set, as its shards describe it. What was never recorded, or is lost, is None."""

    name: str
    set_id: str
    size: int | None
    mode: int | None
    mtime_ns: int | None
    digest: str | None
    needed: int
    spare: int
    systematic: bool
    stripes: int
    stripe_bytes: int
    cell_bytes: int
    columns: int
    stored_bytes: int | None
    """The size of all shards of the whole set."""
    shards: Mapping[int, tuple[str, ...]]
    """Where each shard is."""
    missing: tuple[int, ...]
    survives: Guarantee | None
    """None when fewer shards than needed are at hand."""
    kept: bool = False
    """Whether this is a version that is no longer current."""
    removals: tuple[Removal, ...] = field(default=(), compare=False, repr=False)
    """From `encode_file`: what this set replaced, and why."""


@dataclass(frozen=True)
class Damage:
    """Sectors of one stripe that are wrong, missing or unreadable in one copy of a shard."""

    shard: int
    stripe: int
    sectors: int
    where: str


@dataclass(frozen=True)
class Report:
    """What an operation found and did. Decoding reports only the damage that it met."""

    info: SetInfo
    status: str
    """intact, repairable, repaired or lost."""
    damage: tuple[Damage, ...] = ()
    methods: Mapping[str, int] = field(default_factory=dict)
    """How many stripes each method restored: read, peel, prony, peel_around, solve or search."""
    mended: Mapping[int, str] = field(default_factory=dict)
    """The method for each stripe in which damage was met."""
    corrected_line_sums: int = 0
    lost_ranges: tuple[tuple[int, int | None], ...] = ()
    """Start and end of each run of bytes that cannot be restored. An unknown end is None."""
    margin: int | None = None
    """In the worst stripe, the intact shards beyond those needed. From verify and repair."""
    written: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    spare_places: int | None = None
    """How many of the places can be lost, whichever they are. From verify and repair."""
    checksum_only_ranges: tuple[tuple[int, int], ...] = ()
    """Salvaged bytes of lost stripes. They rest on sector checksums, and not on a digest."""
    in_doubt: bool = False
    """A protected file has changed in a way that may be damage, and no edit."""
