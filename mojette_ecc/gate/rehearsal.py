"""A place as a dry run sees it: all can be read, and nothing that is done to it takes effect.

So a dry run goes through the same code as a real one, and cannot change a place by an oversight.
"""

from collections.abc import Iterable
from contextlib import AbstractContextManager

from mojette_ecc.backends.base import Access, Contents, NewFile, Place, PlaceSource, Spot
from mojette_ecc.support.sources import Bytes


class Rehearsal(Place):
    """Stands in for a real place, and swallows every change."""

    def __init__(self, real: Place, *, made: bool = False) -> None:
        """`made` says that the real run would create the folder, so that it counts as empty."""
        self.real, self._made = real, made
        self.label, self.key = real.label, real.key
        self.remote, self.atomic, self.cost = real.remote, real.atomic, real.cost

    def child(self, name: str) -> "Rehearsal":
        return Rehearsal(self.real.child(name))

    def list(self) -> Contents:
        try:
            return self.real.list()
        except FileNotFoundError:
            if not self._made:
                raise
            return Contents({}, set())

    def size(self, name: str) -> int:
        return self.real.size(name)

    def source(self, spot: Spot) -> PlaceSource:
        source = self.real.source(spot._replace(place=self.real))
        source.spot = spot
        return source

    def access(self, name: str) -> Access | None:
        return self.real.access(name)

    def require_writable(self) -> None:
        self.real.require_writable()

    def lock(self, name: str = "") -> AbstractContextManager[object]:
        return self.real.lock(name)

    def close(self) -> None:
        self.real.close()

    def create(self, name: str, access: Access) -> NewFile:
        return _Nowhere()

    def make(self, mode: int = 0o777, *, parents: bool = False) -> None:
        """Nothing is made."""

    def rename(self, old: str, new: str, *, replace: bool = True) -> None:
        """Nothing is renamed."""

    def remove(self, name: str) -> None:
        """Nothing is removed."""


class _Nowhere(NewFile):
    def write(self, data: Bytes) -> int:
        return len(data)

    def finish(self) -> None:
        """Nothing was written."""

    def close(self) -> None:
        """Nothing was opened."""


def is_rehearsal(place: Place) -> bool:
    return isinstance(place, Rehearsal)


def rehearsed(places: Iterable[Place]) -> bool:
    """Whether this is a dry run. All of a run's places are rehearsals, or none is."""
    return any(map(is_rehearsal, places))


def real_of(place: Place) -> Place:
    return place.real if isinstance(place, Rehearsal) else place
