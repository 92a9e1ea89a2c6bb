"""Who may read a shard that is made from other shards, with no source to ask."""

import os
from contextlib import suppress

from mojette_ecc.backends.base import Access
from mojette_ecc.gate.drafts import Draft
from mojette_ecc.gate.owners import hand_over
from mojette_ecc.gate.sets import spots_of
from mojette_ecc.shards.sets import ShardSet


def access_like(shard_set: ShardSet) -> Access:
    """As readable as the other shards, and never more than the source."""
    mode = shard_set.description.mode
    limit = 0o666 if mode is None else mode & 0o666 | 0o400
    for spot in spots_of(shard_set):
        try:
            access = spot.place.access(spot.name)
        except OSError:
            continue
        if access is not None:
            return access._replace(
                mode=access.mode & limit, group=-1 if access.group is None else access.group
            )
    return Access(limit & 0o600)


def give_to_owner_of(shard_set: ShardSet, draft: Draft) -> None:
    """Whoever writes it, a new shard belongs to the owner of the others."""
    siblings = (spot for spot in spots_of(shard_set) if not spot.place.remote)
    if not draft.place.remote and (sibling := next(siblings, None)) is not None:
        with suppress(OSError):
            like = os.stat(os.path.join(sibling.place.key, sibling.name))
            if like.st_uid != os.stat(draft.path).st_uid:
                hand_over(draft.path, like, like.st_mode & 0o666)
