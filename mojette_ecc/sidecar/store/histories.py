"""Which indexes of a folder's side-car are outdated, and which belong to another history.

An older copy of a side-car may be copied over a newer one. The higher generation is then not the
later one, so each index names the ones that it follows. Any other is merged in, and stays.
"""

from collections.abc import Iterable
from dataclasses import replace
from enum import Enum

import xxhash

from mojette_ecc.sidecar.format.catalog import Catalog

_MOST_ANCESTORS = 4
"""An index is removed by the run that follows it, so only kills leave any. These are kept few, as
they count against the side-car's share. An older one is merely taken for another history."""
_ID_DIGITS = 8


class Kinship(Enum):
    ANCESTOR = "ancestor"
    MERGED = "merged"
    """Another history, whose files the current index has taken over."""
    STRANGER = "stranger"


def id_of(catalog: Catalog) -> str:
    """By its groups, which are what goes with it."""
    ids = b"".join(sorted(group.id for group in catalog.groups))
    return xxhash.xxh3_64_hexdigest(ids)[:_ID_DIGITS]


def kinship(current: Catalog, other: Catalog) -> Kinship:
    if id_of(other) in current.merged:
        return Kinship.MERGED
    has_no_other_group = {g.id for g in other.groups} <= {g.id for g in current.groups}
    if has_no_other_group or id_of(other) in current.ancestors:
        return Kinship.ANCESTOR
    return Kinship.STRANGER


def following(stored: Catalog) -> tuple[str, ...]:
    """The ancestors of the index that is written after this one."""
    if not stored.groups:
        return stored.ancestors
    return tuple(dict.fromkeys([*stored.ancestors, id_of(stored)]))[-_MOST_ANCESTORS:]


def merged_with(current: Catalog, strangers: Iterable[Catalog]) -> Catalog:
    """Add the files that only other histories protect. For the rest, the current one counts."""
    for other in strangers:
        paths, ids = {e.path for e in current.entries()}, {g.id for g in current.groups}
        groups = list(current.groups)
        for group in other.groups:
            entries = tuple(e._replace(former=e.former or e.path in paths) for e in group.entries)
            if group.id not in ids and not all(entry.former for entry in entries):
                groups.append(replace(group, entries=entries))
        current = replace(
            current,
            groups=tuple(groups),
            folders={**other.folders, **current.folders},
            merged=(*current.merged, id_of(other)),
        )
    return current
