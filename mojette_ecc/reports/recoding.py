"""What recode reports."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mojette_ecc.reports.summary import Summary


@dataclass(frozen=True)
class RecodeSummary(Summary):
    """`spare_places` is the margin after the run. In a dry run, it is the one to expect."""

    spare_places_before: int | None = None
    """How many places could be lost before, by the shards that were found."""
    room: Mapping[str, int] = field(default_factory=dict)
    """For each place, the most bytes that the run adds to it at any moment."""
