"""Count the room that a recode takes, and the margin that it started from."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from mojette_ecc.backends.base import Place, Spot
from mojette_ecc.reports.recoding import RecodeSummary
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository.listing import Site


@dataclass
class Accounts:
    """Batches keep one each, which are then merged. Bytes are counted by the root of their place.

    All that a round adds stands beside all that it frees, until the round is closed.
    """

    outcomes: Outcomes = field(default_factory=Outcomes)
    spare_places_before: int | None = None
    _added: Counter[str] = field(default_factory=Counter)
    _freed: Counter[str] = field(default_factory=Counter)
    _peak: Counter[str] = field(default_factory=Counter)

    def add(self, site: Site, spots: Iterable[Spot]) -> None:
        self._added.update(_bytes_by_root(site, spots))

    def free(self, site: Site, spots: Iterable[Spot]) -> None:
        self._freed.update(_bytes_by_root(site, spots))

    def started_from(self, spare_places: int | None) -> None:
        known = [each for each in (self.spare_places_before, spare_places) if each is not None]
        self.spare_places_before = min(known, default=None)

    def merge(self, batch: "Accounts") -> None:
        self.outcomes.merge(batch.outcomes)
        self.started_from(batch.spare_places_before)
        self._added.update(batch._added)
        self._freed.update(batch._freed)

    def close_round(self) -> None:
        self._peak |= self._added
        self._added.subtract(self._freed)
        self._freed.clear()

    def summary(self, places: Sequence[Place]) -> RecodeSummary:
        self.close_round()
        return RecodeSummary(
            **vars(self.outcomes.summary()),
            spare_places_before=self.spare_places_before,
            room={place.label: self._peak[place.key] for place in places},
        )


def _bytes_by_root(site: Site, spots: Iterable[Spot]) -> Counter[str]:
    roots = {place.key: root for place, root in zip(site.places, site.roots, strict=True)}
    sizes = Counter[str]()
    for spot in spots:
        sizes[roots.get(spot.place.key, spot.place.key)] += spot.size or 0
    return sizes
