"""Write a set, and put it where another stands, so that one of the two is whole at every moment.

A set whose names are taken is first written whole under pending names, which readers find.
`settle` then gives it the usual names. Shards are deleted there and in `discard`, and nowhere else.
"""

import errno
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mojette_ecc.backends.base import Access, Place, Spot, explained, together
from mojette_ecc.codec.geometry import Code
from mojette_ecc.format.description import Description
from mojette_ecc.gate.drafts import Draft, sweep, sync_all
from mojette_ecc.reports.sets import Progress, SetInfo
from mojette_ecc.repository import names
from mojette_ecc.repository.listing import Found, Site, copies_of, identify, spots_of
from mojette_ecc.repository.placement import deal
from mojette_ecc.shards.encode import encode_to_sinks
from mojette_ecc.shards.scan import Survey
from mojette_ecc.shards.select import State
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Source

_CHUNK_BYTES = 4 << 20

Fate = Callable[[ShardSet], bool | None]
"""For a set that is not the current one: True keeps it, False deletes it, None leaves it be."""


@dataclass(frozen=True)
class Input:
    stream: Any
    description: Description
    code: Code
    access: Access = Access(0o600)  # noqa: RUF009 (a tuple)
    stripe_size: int | None = None
    confirm: Callable[[], None] = lambda: None
    """Raises if what has just been read must not be stored."""


class Staged:
    """A new set, written but not yet named. A context manager, like the drafts that it holds."""

    def __init__(self, given: Input, site: Site, *, pending: bool) -> None:
        self._given, self._site, self._stack = given, site, ExitStack()
        self._pending = pending
        self.drafts: list[Draft] = []

    def __enter__(self) -> "Staged":
        sweep(self._site.spots)
        with self._stack:
            for shard, place in enumerate(deal(self._given.code, self._site.places)):
                name, stem = self._name(shard, self._pending), self._site.stem
                draft = Draft(place, name, stem, self._given.access, direct=place.atomic)
                draft.label = place.label_of(self._name(shard, False))
                self.drafts.append(self._stack.enter_context(draft))
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def write(self, threads: int | None, progress: Progress | None = None) -> SetInfo:
        given = self._given
        for draft in self.drafts if given.description.size else ():
            draft.expect((given.description.size or 0) * 5 // (4 * given.code.needed))
        info = encode_to_sinks(
            given.stream,
            self.drafts,
            given.code,
            given.description,
            stripe_size=given.stripe_size,
            # Two threads outrun any line, and bound the memory.
            threads=threads or (2 if any(place.remote for place in self._site.places) else None),
            progress=progress,
        )
        given.confirm()
        together([draft.finish for draft in self.drafts], self._site.places)
        return info

    def publish(self, *, replace: bool, pending: bool = False, sync: bool = True) -> list[Spot]:
        """Name all the shards, or none. `pending` is for names that have been taken meanwhile."""
        for shard, draft in enumerate(self.drafts if pending and not self._pending else ()):
            if draft.name != draft.temporary:
                draft.name = self._name(shard, True)
        try:
            calls = [partial(draft.publish, replace=replace) for draft in self.drafts]
            together(calls, self._site.places)
            if sync:
                sync_all(self._site.places)
        except BaseException:
            for draft in self.drafts:
                with suppress(OSError):
                    if draft.named:
                        draft.place.remove(draft.name)
            raise
        return [Spot(draft.place, draft.name) for draft in self.drafts]

    def _name(self, shard: int, pending: bool) -> str:
        stem = self._site.stem
        return names.marked(stem, shard, State.PENDING) if pending else names.shard(stem, shard)


def write_set(given: Input, site: Site, threads: int | None) -> tuple[SetInfo, Site]:
    """Write a set that replaces nothing yet. The caller syncs the folders."""
    with Staged(given, site, pending=bool(site.named)) as staged:
        info = staged.write(threads)
        return info, site.after((), staged.publish(replace=True, sync=False))


def is_whole(shard_set: ShardSet) -> bool:
    """Whether each shard is there as a file of the right size, by its tags."""
    with closing(shard_set):
        last, layout = shard_set.furthest, shard_set.layout
    right = {
        shard
        for shard, spot in copies_of(shard_set)
        if spot.size == layout.shard_size(last.number, last.stripe, shard)
    }
    return last.last and len(right) == layout.code.shards


@dataclass(frozen=True)
class Settled:
    site: Site
    notes: list[str]
    done: bool = True


def settle(site: Site, set_id: bytes, fate: Fate, found: Found | None = None) -> Settled:
    """Make this set the one under the usual names. Nothing happens unless it is whole."""
    sets, strangers = found or site.survey()
    current = next((each for each in sets if each.set_id == set_id), None)
    if current is None or not is_whole(current):
        return Settled(site, [], done=False)
    others = [each for each in sets if each is not current]
    fates = {each: fate(each) for each in others}
    for each in others:
        each.close()
    mover, notes = _Mover(site), []
    for each in (each for each in others if fates[each]):
        if mover.keep(each):
            notes.append(kept_note(each))
    doomed = [spot for each in others if fates[each] is False for spot in spots_of(each)]
    sizes = {spot.size for each in sets for spot in spots_of(each)}
    in_the_way = {
        identify(spot): (shard, each)
        for each in (current, *(each for each in others if fates[each] is None))
        for shard, spot in copies_of(each)
    }
    wrecks = {identify(_spot(each.source)): each for each in strangers}

    renames = []
    for shard, spot, spare_copies in _keepers(current, site):
        doomed += spare_copies
        usual = Spot(spot.place, names.shard(site.stem, shard), spot.size)
        slot, name = identify(usual), names.parse(spot.name)
        if name is None or name.state is State.USUAL:
            continue
        if slot in in_the_way and slot not in map(identify, spare_copies):
            number, owner = in_the_way[slot]
            if owner is not current and name.state is State.KEPT:
                # What stands in its way may be the version that replaced it.
                continue
            if owner is current or name.state is State.ASIDE:
                aside = names.marked(site.stem, shard, State.ASIDE, set_id)
                usual = usual._replace(name=aside)
            else:
                mover.move(usual, names.marked(site.stem, number, State.ASIDE))
        elif slot in wrecks and not is_only_damage(wrecks[slot], sizes):
            if name.state is State.ASIDE or wrecks[slot].unreached:
                continue
            notes.append(mover.set_aside(usual, wrecks[slot]))
        if usual.name != spot.name:
            renames.append((spot, usual))
    mover.sync()
    # Copies go before a pending one is named, as only that name says which of them is to stay.
    overwritten = {identify(usual) for _, usual in renames}
    mover.remove([spot for spot in doomed if identify(spot) not in overwritten])
    together([partial(mover.move, spot, usual.name) for spot, usual in renames], site.places)
    mover.sync()
    return Settled(mover.site(), notes)


def keep(site: Site, shard_set: ShardSet) -> list[str]:
    """Mark a set as a version that is no longer current."""
    mover = _Mover(site)
    moved = mover.keep(shard_set)
    mover.sync()
    return [kept_note(shard_set)] * moved


def discard(spots: Sequence[Spot], successors: Iterable[ShardSet]) -> bool:
    """Delete shards, if each of the sets that take over from them is whole without them."""
    doomed = set(map(identify, spots))
    if any(not is_whole(s) or doomed & set(map(identify, spots_of(s))) for s in successors):
        return False
    _remove(spots)
    sync_all(spot.place for spot in spots)
    return True


def kept_note(shard_set: ShardSet) -> str:
    name, version = printable(shard_set.description.name.lstrip("/")), shard_set.set_id.hex()
    if shard_set.enough:
        return f"kept another version of {name} (set {version}): decode --kept restores it"
    return f"kept what is here of another version of {name} (set {version}), under {names.KEPT}"


def is_only_damage(there: Survey, sizes: Iterable[int | None]) -> bool:
    """Whether a file under a shard's name is no more than a spoilt shard of one of these sizes."""
    known = {size for size in sizes if size is not None}
    with closing(there.source):
        if there.claim is not None:
            if there.source.size <= max(known):
                return True
            there.search()
            return there.source.named_as_shard and len({each.set_id for each in there.claims}) == 1
        if there.error is not None or there.other_version is not None:
            return False
        starts = range(0, there.source.size, _CHUNK_BYTES)
        chunks = (bytes(there.read(start, _CHUNK_BYTES)) for start in starts)
        return there.source.size in known or not any(chunk.strip(b"\0") for chunk in chunks)


def set_aside(site: Site, spot: Spot, there: Survey) -> str:
    """Move something that is no shard of ours out of a shard's way, for good."""
    return _Mover(site).set_aside(spot, there)


def _keepers(current: ShardSet, site: Site) -> Iterable[tuple[int, Spot, list[Spot]]]:
    """Each copy that stays, and those that it takes over from: all others, if it is pending."""
    dealt, copies = deal(current.layout.code, site.places), copies_of(current)
    for shard in sorted(current.shards):
        spots = [spot for number, spot in copies if number == shard and names.parse(spot.name)]
        if pending := [spot for spot in spots if names.state_of(spot.name) is State.PENDING]:
            keeper = min(pending, key=lambda spot: spot.place.key != dealt[shard].key)
            yield shard, keeper, [spot for spot in spots if spot is not keeper]
        else:
            yield from ((shard, spot, []) for spot in spots)


class _Mover:
    """Renames and removes files at a site, and knows what is there afterwards."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._changed: list[Place] = []
        self._spots = {identify(spot): spot for spot in site.spots}

    def site(self) -> Site:
        return replace(self._site, spots=list(self._spots.values()))

    def move(self, spot: Spot, name: str) -> None:
        self._changed.append(spot.place)
        with explained("rename", spot.label):
            if (spot.place.key, name) not in self._spots and _exists(spot.place, name):
                raise FileExistsError(errno.EEXIST, f"{name} has appeared meanwhile")
            spot.place.rename(spot.name, name)
        self._spots.pop(identify(spot), None)
        self._spots[spot.place.key, name] = spot._replace(name=name)

    def keep(self, shard_set: ShardSet) -> bool:
        moving = [c for c in copies_of(shard_set) if names.state_of(c[1].name) is not State.KEPT]
        for shard, spot in moving:
            name = names.marked(self._site.stem, shard, State.KEPT, shard_set.set_id)
            if (spot.place.key, name) in self._spots:
                name = names.marked(self._site.stem, shard, State.KEPT)
            self.move(spot, name)
        return bool(moving)

    def set_aside(self, spot: Spot, there: Survey) -> str:
        parsed = names.parse(spot.name)
        name = names.marked(self._site.stem, parsed.shard if parsed else 0, State.KEPT)
        self.move(spot, name)
        why = "could not be read" if there.error else "held something besides this shard"
        return printable(f"{spot.label} {why}: kept as {name}")

    def remove(self, spots: Sequence[Spot]) -> None:
        self._changed += (spot.place for spot in spots)
        _remove(spots)
        for spot in spots:
            self._spots.pop(identify(spot), None)

    def sync(self) -> None:
        """Only where something changed, as the other places may not even have this folder."""
        changed, self._changed = self._changed, []
        sync_all(changed)


def _exists(place: Place, name: str) -> bool:
    try:
        place.size(name)
    except FileNotFoundError:
        return False
    return True


def _remove(spots: Sequence[Spot]) -> None:
    def remove(spot: Spot) -> None:
        with explained("remove", spot.label), suppress(FileNotFoundError):
            spot.place.remove(spot.name)

    together([partial(remove, spot) for spot in spots], [spot.place for spot in spots])


def _spot(source: Source) -> Spot:
    spot: Spot = source.spot  # type: ignore[attr-defined]
    return spot
