"""Which place a shard belongs in, and how many places can then be lost."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from mojette_ecc.backends.base import Place, Spot
from mojette_ecc.codec.geometry import Code
from mojette_ecc.repository import names
from mojette_ecc.repository.listing import Site


def deal(code: Code, places: Sequence[Place]) -> list[Place]:
    """The place of each shard of a new set."""
    return [places[shard % len(places)] for shard in range(code.shards)]


def places_to_spare(needed: int, spare: int, places: int) -> int:
    """How many of the places can be lost, whichever they are, once a new set is dealt out."""
    return _spare(Counter(shard % places for shard in range(needed + spare)).values(), needed)


def looks_whole(site: Site, code: Code, size: int, stored: int) -> bool:
    """By the listing alone: the usual names and no others, evenly spread, of the right size."""
    if stored * code.needed < size * code.shards:
        # It was written with a weaker code.
        return False
    spots = [spot for spot in site.spots if not spot.name.endswith(names.KEPT)]
    endings = [names.shard("", shard) for shard in range(code.shards)]
    if sorted(spot.name[-len(endings[0]) :] for spot in spots) != endings:
        return False
    counts = [sum(spot.place is place for spot in spots) for place in site.places]
    try:
        sizes = (spot.place.size(spot.name) if spot.size is None else spot.size for spot in spots)
        return max(counts) - min(counts) <= 1 and sum(sizes) == stored
    except OSError:
        return False


class Spread:
    """Where a set's shards are. A shard with several copies counts in one place only."""

    def __init__(
        self, code: Code, site: Site, copies: Iterable[tuple[int, Spot]], *, probed: bool = True
    ) -> None:
        """`probed` says that the places are known to differ, which takes writing to them."""
        self._code, self._site = code, site
        roots = {place.key: root for place, root in zip(site.places, site.roots, strict=True)}
        self._roots = roots
        self._places: dict[str, Place] = {}
        for place in site.places:
            self._places.setdefault(roots[place.key], place)
        found: dict[str, set[int]] = {root: set() for root in self._places}
        for shard, spot in copies:
            found.setdefault(roots.get(spot.place.key, spot.place.key), set()).add(shard)
        if not probed:
            # Places that show the very same shards may be one place under two names.
            first = {frozenset(shards): root for root, shards in reversed(found.items())}
            found = {root: s for root, s in found.items() if not s or first[frozenset(s)] == root}
        self._held: dict[str, set[int]] = {root: set() for root in found}
        homes = Counter(shard for shards in found.values() for shard in shards)
        for shard in sorted(homes, key=lambda shard: (homes[shard], shard)):
            holders = (root for root in found if shard in found[root])
            self._held[min(holders, key=lambda root: len(self._held[root]))].add(shard)

    @property
    def spare_places(self) -> int:
        return _spare(map(len, self._held.values()), self._code.needed)

    def held_in(self, place: Place) -> int:
        return len(self._held.get(self._roots[place.key], ()))

    def is_crowded(self, open_to: Collection[str] | None) -> bool:
        """Whether moving shards would let more places be lost. See `moves` for `open_to`."""
        counts = [len(self._held[root]) for root in self._usable(open_to)]
        if sum(counts) < self._code.shards:
            return False
        code = self._code
        return self.spare_places < places_to_spare(code.needed, code.spare, len(counts))

    @property
    def is_even(self) -> bool:
        counts = [len(self._held.get(root, ())) for root in self._places]
        return sum(counts) == self._code.shards and max(counts) - min(counts) <= 1

    def add(
        self, shard: int, open_to: Collection[str] | None, preferred: Place | None = None
    ) -> Place:
        """Find a missing shard its place. Where the places still show the dealing, that is kept.

        A set that was never dealt out leaves its one place only for those that it is `open_to`.
        """
        roots = [root for root in self._places if root in self._held]
        count = len(roots)
        turns = [{each % count for each in self._held[root]} for root in roots]
        dealt = all(len(each) <= 1 for each in turns)
        in_order = count <= self._code.shards and all(s <= {n} for n, s in enumerate(turns))
        allowed = roots if dealt or sum(map(bool, turns)) > 1 else self._usable(open_to)

        def preference(turn: int) -> tuple[bool, bool, bool, int, bool, bool]:
            place = self._places[roots[turn]]
            return (
                preferred is None or place.key != preferred.key,
                roots[turn] not in allowed and place not in self._site.errors,
                not (dealt and shard % count in turns[turn]),
                len(self._held[roots[turn]]),
                not (in_order and turn == shard % count),
                place in self._site.errors,
            )

        root = roots[min(range(count), key=preference)]
        self._held[root].add(shard)
        return self._places[root]

    def moves(self, open_to: Collection[str] | None) -> dict[int, Place]:
        """Even the spread out, over the places that hold shards and those whose roots are given."""
        roots, moves = self._usable(open_to), {}
        while roots:
            full = max(roots, key=lambda root: len(self._held[root]))
            empty = min(roots, key=lambda root: len(self._held[root]))
            if len(self._held[full]) - len(self._held[empty]) <= 1:
                break
            turns = Counter(shard % len(roots) for shard in self._held[full])
            wanted = {shard % len(roots) for shard in self._held[empty]} or {roots.index(empty)}
            shard = min(
                self._held[full],
                key=lambda s: (turns[s % len(roots)], s % len(roots) not in wanted, s),
            )
            self._held[full].discard(shard)
            self._held[empty].add(shard)
            moves[shard] = self._places[empty]
        return moves

    def _usable(self, open_to: Collection[str] | None) -> list[str]:
        return [
            root
            for root, place in self._places.items()
            if root in self._held
            and place not in self._site.errors
            and (self._held[root] or open_to is None or root in open_to)
        ]


def _spare(counts: Iterable[int], needed: int) -> int:
    fullest = sorted(counts, reverse=True)
    return max((lost for lost in range(len(fullest)) if sum(fullest[lost:]) >= needed), default=0)
