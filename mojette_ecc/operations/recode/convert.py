"""Bring one set to the code and the places that are wanted.

1. Its new shards are written beside the old ones, and read back (writing.py).
2. If a manifest names the set and its id has changed, the caller puts the new one on record.
3. The old shards go to the gate, and the new ones get their usual names.

A new set names the one that it was made from, so a later run knows what a killed one has left.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial

from mojette_ecc.backends.base import Place, PlaceSource, Spot
from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import StorageError
from mojette_ecc.gate.drafts import sweep
from mojette_ecc.gate.rules import Foreseen, Superseded, identify
from mojette_ecc.gate.sets import Heir, copies_of, is_whole, spots_of
from mojette_ecc.operations.options import Work
from mojette_ecc.operations.recode.accounts import Accounts
from mojette_ecc.operations.recode.wanted import Wanted, within
from mojette_ecc.operations.recode.writing import (
    ShardWriter,
    require_restorable,
    shard_sizes,
    whole_set_in,
)
from mojette_ecc.reports.sets import SetInfo
from mojette_ecc.reports.status import Reason, Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import fates, names
from mojette_ecc.repository.base import Holding, Role
from mojette_ecc.repository.fates import Fate, Lineage
from mojette_ecc.repository.listing import Site, standing_of, survey
from mojette_ecc.repository.placement import Spread, places_to_spare
from mojette_ecc.repository.settle import discard, is_only_damage, settle
from mojette_ecc.repository.versions import as_recoded
from mojette_ecc.shards.decode import restorable_size
from mojette_ecc.shards.scan import Survey
from mojette_ecc.shards.select import State, are_one_content, recoded_from
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.shards.tally import refusal
from mojette_ecc.support.printing import printable


@dataclass(frozen=True)
class Recoding:
    """What all the sets of a run share. Places are given by their roots."""

    wanted: Wanted
    targets: Sequence[str]
    writable: Sequence[str]
    """The targets, and those of the other places from which shards can be removed."""
    lineage: Lineage = field(default_factory=Lineage)
    spreads: bool = True
    """Whether a whole set that needs no new code is still spread evenly over the targets."""


class Bearing(Enum):
    """How readers find a set, and so what it takes for a new one to stand in for it."""

    ON_RECORD = auto()
    """The current manifest has its id."""
    USUAL_NAMES = auto()
    KEPT_NAMES = auto()


class Conversion:
    """One set on its way to the code and the places that are wanted."""

    def __init__(
        self, holding: Holding, bearing: Bearing, how: Recoding, accounts: Accounts, work: Work
    ) -> None:
        self._holding, self._how, self._accounts, self._work = holding, how, accounts, work
        self._site, self._target = (within(holding.site, r) for r in (how.writable, how.targets))
        self._bearing = bearing
        self._state = State.KEPT if bearing is Bearing.KEPT_NAMES else State.PENDING
        self._outcomes = accounts.outcomes
        self.to_record: SetInfo | None = None
        """The new set, if it has to be put in the manifest before `finish` is called for it."""

    def run(self) -> Status:
        self._target.require_all()
        sweep(self._site.spots, self._outcomes.removals)
        with closing(self._holding.open()) as old:
            if not old.enough or old.stranded:
                raise refusal(old)
            restorable_size(old)
            if not self._holding.kept:
                spread = Spread(old.layout.code, self._holding.site, copies_of(old))
                self._accounts.started_from(spread.spare_places)
            # Every shard of a manifest holds all of it, whatever the tree's code is.
            if self._holding.role is Role.MANIFEST or self._how.wanted.is_met_by(old.layout):
                return self._move(old)
            return self._encode(old)

    def _move(self, old: ShardSet) -> Status:
        code, kin = old.layout.code, self._kin(old)
        copies = [copy for copy in copies_of(old) if self._can_remove(copy[1])]
        if is_whole(old) and not self._how.spreads:
            staying, homes = [spot for _, spot in copies], dict[int, Place]()
            self._promise(Spread(code, self._site, copies).spare_places)
        else:
            staying, homes = _arrange(old, copies, self._target.places)
            self._promise_dealt(code)
        is_pending = any(names.state_of(spot.name) is State.PENDING for spot in staying)
        if not (homes or kin or is_pending):
            return Status.UNCHANGED
        written = self._writer(old).copy(homes) if homes else []
        if not homes and not self._site.is_rehearsed:
            require_restorable(old, self._work.threads)
        keepers = [*staying, *written]
        self._accounts.add(self._site, written)
        self._release([spot for _, spot in copies], keepers, Reason.WORSE_COPY)
        self._release([spot for each in kin for spot in spots_of(each)], keepers, Reason.SUPERSEDED)
        self._name(keepers, old)
        return Status.MOVED if homes else Status.UNCHANGED

    def _encode(self, old: ShardSet) -> Status:
        wanted, kin = self._how.wanted, self._kin(old)
        code = wanted.code_for(old.layout.code)
        self._promise_dealt(code)
        keepers = self._left_by_killed_run(old, kin)
        if not keepers:
            about = as_recoded(old, len(self._target.places), all_ids=self._holding.packed)
            keepers = self._writer(old).encode(code, about, wanted.stripe_size_for(old.layout))
            self._accounts.add(self._site, keepers)
        former = [spot for each in (old, *kin) for spot in spots_of(each) if self._can_remove(spot)]
        if self._bearing is Bearing.ON_RECORD and not self._site.is_rehearsed:
            self._accounts.free(self._site, _without(former, keepers))
            with closing(whole_set_in(keepers)) as new:
                self.to_record = new.info()
        else:
            if not old.whole and self._state is State.PENDING:
                wrecks = _wrecks(self._site.survey().strangers, [old])
                self._release(wrecks, keepers, Reason.WORSE_COPY)
            self._release(former, keepers, Reason.SUPERSEDED)
            self._name(keepers, old)
        return Status.RECODED

    def _left_by_killed_run(self, old: ShardSet, kin: list[ShardSet]) -> list[Spot]:
        """The set that is wanted, if it is there already. It was read back before it was named."""
        for each in kin:
            fits = old.set_id in recoded_from(each) and self._how.wanted.is_met_by(each.layout)
            staying, homes = _arrange(each, copies_of(each), self._target.places)
            if fits and not homes and set(standing_of(each).states) == {self._state}:
                return staying
        return []

    def _kin(self, old: ShardSet) -> list[ShardSet]:
        """A kept version takes over only from other kept ones, as the rest may be current."""
        kin = kin_of(old, self._site)
        if self._state is State.KEPT:
            return [each for each in kin if set(standing_of(each).states) == {State.KEPT}]
        return kin

    def _release(self, spots: Sequence[Spot], keepers: Sequence[Spot], reason: Reason) -> None:
        if not (doomed := _without(spots, keepers)):
            return
        self._accounts.free(self._site, doomed)
        if self._site.is_rehearsed:
            discard(doomed, Foreseen(reason), self._outcomes)
        elif not discard(doomed, Superseded([Heir(whole_set_in(keepers))], reason), self._outcomes):
            raise _not_whole(self._holding)
        self._site = self._site.after(doomed, ())

    def _name(self, keepers: Sequence[Spot], old: ShardSet) -> None:
        if self._state is not State.PENDING:
            return
        if self._site.is_rehearsed:
            # Nothing new is there, so the old set stands in for it against the other versions.
            site, set_id = self._holding.site, old.set_id
        else:
            site, set_id = self._site.after((), keepers), whole_set_in(keepers).set_id
        finish(self._holding, site, set_id, self._how.lineage, self._outcomes)

    def _writer(self, old: ShardSet) -> ShardWriter:
        return ShardWriter(old, self._target, self._state, self._work, self._outcomes.removals)

    def _can_remove(self, spot: Spot) -> bool:
        return any(spot.place.key == place.key for place in self._site.places)

    def _promise_dealt(self, code: Code) -> None:
        self._promise(places_to_spare(code.needed, code.spare, len(self._target.places)))

    def _promise(self, spare_places: int) -> None:
        if not self._holding.kept:
            self._outcomes.limit(spare_places)


def kin_of(shard_set: ShardSet, site: Site) -> list[ShardSet]:
    """The other sets at its site that have its content, as a recode has made or left them."""
    own, found = set(map(identify, spots_of(shard_set))), []
    for each in survey((spot for spot in site.spots if identify(spot) not in own), {}).sets:
        with closing(each):
            if are_one_content(each, shard_set):
                found.append(each)
    return found


def finish(
    holding: Holding, site: Site, set_id: bytes, lineage: Lineage, outcomes: Outcomes
) -> None:
    """Give a whole set its usual names, and clear away the sets that it was made from."""
    found = site.survey()
    current = next((each for each in found.sets if each.set_id == set_id), None)
    if current is None:
        raise _not_whole(holding)
    wrecks = _wrecks(found.strangers, found.sets)
    if wrecks and discard(wrecks, Superseded([Heir(current)], Reason.WORSE_COPY), outcomes):
        site = site.after(wrecks, ())
        found = site.survey()
    fate_of = partial(_fate_of, current=current, holding=holding, lineage=lineage)
    with closing(current):
        if settle(site, set_id, fate_of, outcomes, found) is None:
            raise _not_whole(holding)


def _wrecks(strangers: Sequence[Survey], sets: Sequence[ShardSet]) -> list[Spot]:
    """The files under the sets' usual names that are no more than shards spoilt beyond use."""
    sizes = [size for each in sets for size in shard_sizes(each)] if strangers else []
    return [
        each.source.spot
        for each in strangers
        if isinstance(each.source, PlaceSource)
        and names.state_of(each.source.spot.name) is State.USUAL
        and is_only_damage(each, sizes)
    ]


def _fate_of(other: ShardSet, current: ShardSet, holding: Holding, lineage: Lineage) -> Fate:
    with closing(current):
        return fates.of_set_beside_recoded(other, current, holding, lineage)


def _arrange(
    shard_set: ShardSet, copies: Sequence[tuple[int, Spot]], places: Sequence[Place]
) -> tuple[list[Spot], dict[int, Place]]:
    """Spread a set evenly with the fewest writes: the copies that stay, and a home for the rest.

    A shard with several copies is written anew, since nobody has read which of them is right.
    """
    with closing(shard_set):
        sizes = shard_sizes(shard_set)
    counts = Counter(shard for shard, _ in copies)
    held = {place.key: 0 for place in places}
    usable = [
        (shard, spot)
        for shard, spot in copies
        if counts[shard] == 1 and spot.place.key in held and spot.size == sizes[shard]
    ]
    share, with_one_more = divmod(len(sizes), len(places))
    staying: dict[int, Spot] = {}
    for shard, spot in usable:
        if held[spot.place.key] == share and with_one_more:
            with_one_more -= 1
        elif held[spot.place.key] >= share:
            continue
        staying[shard] = spot
        held[spot.place.key] += 1
    homes = {}
    for shard in sorted(set(range(len(sizes))) - staying.keys()):
        dealt = places[shard % len(places)]
        homes[shard] = min([dealt, *places], key=lambda place: held[place.key])
        held[homes[shard].key] += 1
    return list(staying.values()), homes


def _without(spots: Sequence[Spot], keepers: Sequence[Spot]) -> list[Spot]:
    staying = set(map(identify, keepers))
    return [spot for spot in spots if identify(spot) not in staying]


def _not_whole(holding: Holding) -> StorageError:
    problem = "its new shards are not all there, so the old ones stay"
    return StorageError(f"{printable(holding.files[0].path)}: {problem}")
