"""Give a set its usual names, and carry out the fates of the sets that it takes them from.

One of the versions is whole at every moment, under names that readers find.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial

from mojette_ecc.backends.base import Place, PlaceSource, Spot, explained, together
from mojette_ecc.gate import rules
from mojette_ecc.gate.checked import SecondCopy
from mojette_ecc.gate.rules import (
    Foreseen,
    Grounds,
    Identity,
    Superseded,
    WorseCopy,
    identify,
    sync_all,
)
from mojette_ecc.gate.sets import Heir, copies_of, is_whole, spots_of
from mojette_ecc.reports.status import Reason
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.fates import Fate
from mojette_ecc.repository.listing import Found, Site
from mojette_ecc.repository.placement import deal
from mojette_ecc.shards.scan import Survey
from mojette_ecc.shards.select import State
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.support.printing import printable

_CHUNK_BYTES = 4 << 20

FateOf = Callable[[ShardSet], Fate]


@dataclass(frozen=True)
class Settled:
    site: Site
    renamed: dict[str, str]
    """For each file that has moved, its old label and its new one."""


def settle(
    site: Site, set_id: bytes, fate_of: FateOf, outcomes: Outcomes, found: Found | None = None
) -> Settled | None:
    """Make this set the one under the usual names. None, and nothing is done, unless it's whole."""
    sets, strangers = found or site.survey()
    current = next((each for each in sets if each.set_id == set_id), None)
    fates = {}
    for each in sets:
        if each is not current:
            with closing(each):
                fates[each] = fate_of(each)
    if site.is_rehearsed:
        doomed = [spot for each in _with(Fate.DELETE, fates) for spot in spots_of(each)]
        rules.remove(doomed, Foreseen(), outcomes.removals)
        if current is not None:
            spare = _Planner(site, current, fates, strangers).spare_copies()
            rules.remove(spare, Foreseen(Reason.WORSE_COPY), outcomes.removals)
        for each in _with(Fate.KEEP, fates):
            keep(site, each, outcomes)
        return Settled(site, {})
    if current is None or not is_whole(current):
        return None
    return _Mover(site, outcomes).carry_out(_Planner(site, current, fates, strangers).plan())


def keep(site: Site, shard_set: ShardSet, outcomes: Outcomes) -> None:
    """Mark a set as a version that is no longer current."""
    mover = _Mover(site, outcomes)
    mover.keep(shard_set)
    mover.sync()


def discard(spots: Sequence[Spot], grounds: Grounds, outcomes: Outcomes) -> bool:
    """Take shards to the gate. False if it refuses."""
    if not rules.remove(spots, grounds, outcomes.removals):
        return False
    sync_all(spot.place for spot in spots)
    return True


def set_aside(site: Site, spot: Spot, there: Survey) -> list[str]:
    """Move something that is no shard of ours out of a shard's way, for good. Returns notes."""
    outcomes = Outcomes()
    _Mover(site, outcomes).set_aside(spot, there)
    return outcomes.notes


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


def _with(fate: Fate, fates: dict[ShardSet, Fate]) -> list[ShardSet]:
    return [each for each in fates if fates[each] is fate]


@dataclass
class _Steps:
    """All that settling one set takes, in the order in which it is done."""

    current: ShardSet
    to_keep: list[ShardSet]
    displaced: list[tuple[Spot, int]] = field(default_factory=list)
    """Shards of sets that are left be, and that stand under a name which is needed."""
    junk: list[tuple[Spot, Survey]] = field(default_factory=list)
    """Other things that stand under such a name."""
    doomed: dict[Identity, tuple[Spot, Reason]] = field(default_factory=dict)
    renames: list[tuple[Spot, str]] = field(default_factory=list)

    def doom(self, spots: Iterable[Spot], reason: Reason) -> None:
        self.doomed |= {identify(spot): (spot, reason) for spot in spots}


class _Planner:
    """Works out which file must go where. It changes nothing."""

    def __init__(
        self, site: Site, current: ShardSet, fates: dict[ShardSet, Fate], strangers: list[Survey]
    ) -> None:
        self._site, self._current = site, current
        self._steps = _Steps(current, _with(Fate.KEEP, fates))
        for each in _with(Fate.DELETE, fates):
            self._steps.doom(spots_of(each), Reason.SUPERSEDED)
        self._sizes = {spot.size for each in (current, *fates) for spot in spots_of(each)}
        self._staying = {
            identify(spot): (shard, each)
            for each in (current, *_with(Fate.LEAVE, fates))
            for shard, spot in copies_of(each)
        }
        self._wrecks = {
            identify(each.source.spot): each
            for each in strangers
            if isinstance(each.source, PlaceSource)
        }

    def plan(self) -> _Steps:
        for shard, spot, spare_copies in self._keepers():
            self._steps.doom(spare_copies, Reason.WORSE_COPY)
            name = self._find_name(shard, spot)
            if name != spot.name:
                self._steps.renames.append((spot, name))
        return self._steps

    def spare_copies(self) -> list[Spot]:
        """The copies of the current set's shards that a stopped run has already written anew."""
        return [spot for _, _, spare in self._keepers() for spot in spare]

    def _keepers(self) -> Iterator[tuple[int, Spot, list[Spot]]]:
        """Each copy that stays, and those that it takes over from: all others, if it is pending."""
        dealt = deal(self._current.layout.code, self._site.places)
        copies = [copy for copy in copies_of(self._current) if names.parse(copy[1].name)]
        for shard in sorted(self._current.shards):
            spots = [spot for number, spot in copies if number == shard]
            pending = [spot for spot in spots if names.state_of(spot.name) is State.PENDING]
            if pending:
                keeper = min(pending, key=lambda spot: spot.place.key != dealt[shard].key)
                yield shard, keeper, [spot for spot in spots if spot is not keeper]
            else:
                yield from ((shard, spot, []) for spot in spots)

    def _find_name(self, shard: int, spot: Spot) -> str:
        """The usual name if way can be made for it, or else one that will do."""
        state = names.state_of(spot.name)
        if state is State.USUAL:
            return spot.name
        usual = Spot(spot.place, names.shard(self._site.stem, shard), spot.size)
        slot = identify(usual)
        if slot in self._staying and slot not in self._steps.doomed:
            number, owner = self._staying[slot]
            if owner is not self._current and state is State.KEPT:
                # What stands in its way may be the version that replaced it.
                return spot.name
            if owner is self._current or state is State.ASIDE:
                return self._site.marked(shard, State.ASIDE, self._current.set_id)
            self._steps.displaced.append((usual, number))
        elif slot in self._wrecks:
            wreck = self._wrecks[slot]
            if is_only_damage(wreck, self._sizes):
                self._steps.doom([usual], Reason.WORSE_COPY)
            elif state is State.ASIDE or wreck.unreached:
                return spot.name
            else:
                self._steps.junk.append((usual, wreck))
        return usual.name


class _Mover:
    """Renames and removes files at a site, and knows what is there afterwards."""

    def __init__(self, site: Site, outcomes: Outcomes) -> None:
        self._site, self._outcomes = site, outcomes
        self._changed: list[Place] = []
        self._spots = {identify(spot): spot for spot in site.spots}
        self._vacated: set[Identity] = set()
        self._renamed: dict[str, str] = {}

    def carry_out(self, steps: _Steps) -> Settled:
        for each in steps.to_keep:
            self.keep(each)
        for spot, shard in steps.displaced:
            self._move(spot, self._site.marked(shard, State.ASIDE))
        for spot, there in steps.junk:
            self.set_aside(spot, there)
        self.sync()

        # Copies go before a pending one is named, as only that name says which of them is to stay.
        heir = Heir(steps.current)
        targets = {(spot.place.key, name) for spot, name in steps.renames}
        for reason in (Reason.SUPERSEDED, Reason.WORSE_COPY):
            doomed = [s for s, why in steps.doomed.values() if why is reason]
            self._remove(
                [spot for spot in doomed if identify(spot) not in targets],
                Superseded([heir], reason),
            )

        def rename(spot: Spot, name: str) -> None:
            victim = steps.doomed.get((spot.place.key, name))
            self._move(spot, name, Superseded([heir], victim[1]) if victim else None)
            # A bucket has looked at its copy already, before it removed the original.
            if not spot.place.atomic:
                rules.require_stored([spot._replace(name=name)])

        together([partial(rename, *each) for each in steps.renames], self._site.places)
        self.sync()
        return Settled(replace(self._site, spots=list(self._spots.values())), self._renamed)

    def keep(self, shard_set: ShardSet) -> None:
        copies = copies_of(shard_set)
        moving = [copy for copy in copies if names.state_of(copy[1].name) is not State.KEPT]
        if not moving:
            return
        # A set reads its shards by the names that they had, so ask it before they change.
        note = _kept_note(shard_set)
        for shard, spot in moving:
            name = self._site.marked(shard, State.KEPT, shard_set.set_id)
            if there := self._spots.get((spot.place.key, name)):
                if spot.place.atomic and self._remove([spot], WorseCopy(SecondCopy(spot, there))):
                    continue
                name = self._site.marked(shard, State.KEPT)
            self._move(spot, name)
        self._outcomes.notes.append(note)

    def set_aside(self, spot: Spot, there: Survey) -> None:
        parsed = names.parse(spot.name)
        name = self._site.marked(parsed.shard if parsed else 0, State.KEPT)
        self._move(spot, name)
        why = "could not be read" if there.error else "held something besides this shard"
        self._outcomes.notes.append(printable(f"{spot.label} {why}: kept as {name}"))

    def sync(self) -> None:
        """Only where something changed, as the other places may not even have this folder."""
        changed, self._changed = self._changed, []
        sync_all(changed)

    def _move(self, spot: Spot, name: str, over: Grounds | None = None) -> None:
        target = spot._replace(name=name)
        self._changed.append(spot.place)
        with explained("rename", spot.label):
            if over is None:
                rules.rename(spot, name, just_vacated=identify(target) in self._vacated)
            else:
                rules.rename_over(spot, name, over, self._outcomes.removals)
        self._spots.pop(identify(spot), None)
        self._vacated.add(identify(spot))
        self._spots[identify(target)] = target
        self._renamed[spot.label] = target.label

    def _remove(self, spots: Sequence[Spot], grounds: Grounds) -> bool:
        if not (spots and rules.remove(spots, grounds, self._outcomes.removals)):
            return False
        for spot in spots:
            self._changed.append(spot.place)
            self._spots.pop(identify(spot), None)
        return True


def _kept_note(shard_set: ShardSet) -> str:
    with closing(shard_set):
        name, version = printable(shard_set.description.name.lstrip("/")), shard_set.set_id.hex()
    if name == names.MANIFEST:
        return (
            "kept a manifest of another history: decode --kept restores what only that lists, "
            "once enough of its places are given"
        )
    if shard_set.enough:
        return f"kept another version of {name} (set {version}): decode --kept restores it"
    return f"kept what is here of another version of {name} (set {version}), under {names.KEPT}"
