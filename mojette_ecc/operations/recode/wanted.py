"""What recode was asked for, and what that means for one set."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import UsageError
from mojette_ecc.format.layout import Layout
from mojette_ecc.format.planning import choose_layout
from mojette_ecc.repository.listing import Site


@dataclass(frozen=True)
class Wanted:
    """The arguments of recode. What is None stays as it is."""

    needed: int | None = None
    spare: int | None = None
    systematic: bool | None = None
    stripe_size: int | None = None
    pack: bool = False
    tree_stripe_size: int | None = None
    """What the tree remembers. It serves for new sets, and is no reason to write one."""

    def code_for(self, old: Code) -> Code:
        return Code(
            old.needed if self.needed is None else self.needed,
            old.spare if self.spare is None else self.spare,
            old.systematic if self.systematic is None else self.systematic,
        )

    def for_tree(self, header: dict[str, Any]) -> "Wanted":
        """Every set of a tree gets the tree's code, also one that an earlier change left out."""
        code = self.code_for(code_in(header))
        stripe_size = self.stripe_size or header.get("stripe_size")
        choose_layout(code, 0, stripe_size)
        pack = self.pack or bool(header.get("pack"))
        return Wanted(code.needed, code.spare, code.systematic, self.stripe_size, pack, stripe_size)

    def is_met_by(self, layout: Layout) -> bool:
        if layout.code != self.code_for(layout.code):
            return False
        return self.stripe_size is None or _has_stripes_of(layout, self.stripe_size)

    def stripe_size_for(self, old: Layout) -> int | None:
        """A set that was given a stripe size keeps it. The usual one follows the code."""
        if self.stripe_size is not None:
            return self.stripe_size
        if self.tree_stripe_size is not None or _has_stripes_of(old, None):
            return self.tree_stripe_size
        round_size = 1 << old.stripe_bytes.bit_length()
        return round_size if _has_stripes_of(old, round_size) else old.stripe_bytes


def code_in(header: dict[str, Any]) -> Code:
    return Code(header.get("needed", 4), header.get("spare", 2), header.get("systematic", False))


def within(site: Site, roots: Sequence[str]) -> Site:
    """The part of a site that lies in these places, in their order."""
    by_root = dict(zip(site.roots, site.places, strict=True))
    roots = [root for root in roots if root in by_root]
    places = [by_root[root] for root in roots]
    keys = {place.key for place in places}
    return replace(
        site,
        places=places,
        roots=roots,
        errors={place: error for place, error in site.errors.items() if place.key in keys},
        spots=[spot for spot in site.spots if spot.place.key in keys],
        others=(),
    )


def _has_stripes_of(layout: Layout, stripe_size: int | None) -> bool:
    with suppress(UsageError):
        return layout == choose_layout(layout.code, layout.description_size, stripe_size)
    return False
