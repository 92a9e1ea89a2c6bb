"""Sets that lie side by side in places, with no manifest."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property

from mojette_ecc.backends.base import Place, PlaceSource, Spot
from mojette_ecc.errors import (
    MojetteError,
    NotFoundError,
    RestoreError,
    StorageError,
    UsageError,
)
from mojette_ecc.gate.rules import Identity, identify
from mojette_ecc.gate.sets import spots_of
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Holding, Repository, entry_for
from mojette_ecc.repository.fates import is_copy_apart
from mojette_ecc.repository.listing import (
    Folder,
    Found,
    Site,
    is_apple_double,
    list_folder,
    open_sources,
    standing_of,
    survey,
    unreached,
)
from mojette_ecc.shards.scan import Survey
from mojette_ecc.shards.select import (
    State,
    current,
    matching,
    nothing_found,
    one_of,
)
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Source

_UNLISTED = "unlisted files"
"""Stands in reports for what a listing that was cut short may have left out."""


@dataclass
class LooseSet(Holding):
    """A set that is known by its own shards alone, or the error that its wreck gives."""

    shard_set: ShardSet | MojetteError
    neighbours: Collection[str] = ()

    @property
    def open_to(self) -> Collection[str]:
        return self.neighbours

    def open(self) -> ShardSet:
        if isinstance(self.shard_set, MojetteError):
            raise self.shard_set
        return self.shard_set


@dataclass
class LooseSets(Repository):
    """Sorts the files in some places into sets, and picks the current version of each name.

    It also stands for whatever the user pointed at, until that turns out to be a tree.
    """

    top: Folder
    files: list[Spot] = field(default_factory=list)
    streams: list[Source] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    _sets: dict[str, ShardSet | MojetteError] = field(default_factory=dict)
    _confined: dict[str, set[str]] = field(default_factory=dict)
    """The neighbours of each set that may not spread to all the places."""
    _seen: dict[Identity, tuple[Spot, bytes | None]] = field(default_factory=dict)
    """Each file named like a shard that was looked at, with the id of the set that it held."""

    @property
    def places(self) -> list[Place]:
        """Where shards may be put: the places given, and the folders of the files given."""
        places = [*self.top.places, *(spot.place for spot in self.files)]
        return list({place.key: place for place in reversed(places)}.values())[::-1]

    def close(self) -> None:
        for each in self._sets.values():
            if isinstance(each, ShardSet):
                each.close()

    def entries(self, only: Sequence[str] = (), *, kept: bool = False) -> Iterator[Entry]:
        for wanted in only or (None,):
            for each in self._select(wanted, kept):
                self._sets[each.set_id.hex()] = each
                yield entry_for((), each, kept=kept)
        if not only and not kept:
            for stem, error in self._wrecks():
                self._sets[f"/{stem}"] = error
                yield Entry((), stem, "file", set_id=f"/{stem}")
            if self.top.cut_short:
                self._sets[f"/{_UNLISTED}"] = self._not_all_listed()
                yield Entry((), _UNLISTED, "file", set_id=f"/{_UNLISTED}")

    def holding(self, entry: Entry) -> Holding:
        found = self._sets[entry.set_id]
        if isinstance(found, MojetteError):
            return LooseSet(self._home.site(entry.name), [entry], found)
        site = self._home.site(stem_of(found))
        if entry.removed or not (taken := _places_of_rivals(site, found)):
            neighbours = self._neighbours(found)
            if not entry.removed and not neighbours.issuperset(site.roots):
                self._confined[entry.set_id] = neighbours
            return LooseSet(site, [entry], found, neighbours)
        # Two sets of one name are never spread, and each keeps out of the other's places.
        taken -= standing_of(found).places
        rows = [row for row in zip(site.places, site.roots, strict=True) if row[0].key not in taken]
        spots = [spot for spot in site.spots if spot.place.key not in taken]
        places, roots = [place for place, _ in rows], [root for _, root in rows]
        return LooseSet(
            replace(site, places=places, roots=roots, spots=spots) if rows else site, [entry], found
        )

    def find(self, which: str | None, *, kept: bool = False) -> Holding:
        try:
            sets = self._select(which, kept)
        except NotFoundError:
            if (error := dict(self._wrecks()).get(which or "")) is not None:
                raise error from None
            raise
        if not sets:
            other = "only kept versions, which --kept restores"
            raise NotFoundError(f"these places hold {'no kept version' if kept else other}")
        found = self._sets[sets[0].set_id.hex()] = one_of(sets)
        found.notes += self.notes
        return LooseSet(self.top.site(stem_of(found)), [entry_for((), found, kept=kept)], found)

    def inventory(self, only: Sequence[str], outcomes: Outcomes) -> Iterator[Holding]:
        entries = list(self.entries(only))
        if any(self.top.subfolders.values()):
            outcomes.notes.append("subfolders were not searched, as no tree's manifest is here")
        if not only:
            kept = list(self.marked_kept())
            for name in sorted(self._restorable(kept) - {entry.name for entry in entries}):
                left = "only a kept version is left, which decode --kept restores"
                outcomes.fail(name, RestoreError(f"{printable(name)}: cannot restore: {left}"))
            entries += kept
        outcomes.notes += self.notes
        return map(self.holding, entries)

    def marked_kept(self) -> Iterator[Entry]:
        """The kept versions to look after. One that is only passed over is not repaired."""
        for entry in self.entries(kept=True):
            if isinstance(found := self._sets[entry.set_id], ShardSet) and _is_marked_kept(found):
                yield entry

    def relisted(self, wrote: bool) -> "LooseSets":
        """As it stands after a repair, which renames passed-over versions and can link places."""
        changed = (wrote and self._confined) or any(each.supersedes for each in self._current)
        if self.files or self.streams or not changed:
            return self
        return LooseSets(self.top.relisted())

    def remember(self, sets: list[ShardSet]) -> None:
        """Take note of sets that were looked at, such as a tree's manifests."""
        self._seen = _set_of_each(sets) | self._seen

    def has_new_content(self) -> bool:
        """Whether a file that was looked at now holds another set.

        One that was replaced between its size being taken and its first read shows by its size.
        """
        spots = [spot._replace(size=None) for spot, _ in self._seen.values()]
        for key, (spot, set_id) in _set_of_each(survey(spots, {}).sets).items():
            was, old_id = self._seen[key]
            if set_id != old_id or spot.size != was.size:
                return True
        return False

    def freed_since(self, before: "LooseSets") -> Iterator[Holding]:
        """The sets that may spread further now, as another set's new shard has linked places."""
        if self is before or not before._confined:
            return
        for entry in self.entries():
            if entry.set_id in before._confined:
                holding = self.holding(entry)
                if set(holding.open_to or ()) > before._confined[entry.set_id]:
                    yield holding

    def _restorable(self, entries: list[Entry]) -> set[str]:
        return {entry.name for entry in entries if self.holding(entry).open().enough}

    def _select(self, wanted: str | None, kept: bool) -> list[ShardSet]:
        if wanted is not None and not kept:
            # The usual names spare a look into every other set of a large folder.
            sets = self._survey([*self.top.spots(names.stem_for(wanted)), *self.top.others]).sets
            sets = [each for each in current(sets, standing_of) if each.description.name == wanted]
            if sets and all(each.enough for each in sets):
                return sets
        everything = self._everything.sets
        if not everything:
            raise self._nothing_here()
        if kept:
            others = (each for each in everything if each not in self._current)
            # A run that was killed may not have marked the version that it replaced.
            sets = [each for each in others if each.enough or _is_marked_kept(each)]
        else:
            sets = self._current
        if wanted is not None:
            try:
                sets = matching(sets, wanted)
            except NotFoundError as error:
                if away := unreached(self.top.errors):
                    raise StorageError("\n".join(map(printable, away)) + f"\n{error}") from None
                if kept:
                    raise
                # A version that was passed over can be asked for by its id.
                sets = [each for each in matching(everything, wanted) if _is_id(wanted, each)]
        return sorted(sets, key=lambda each: each.description.name)

    @cached_property
    def _everything(self) -> Found:
        found = self._survey(listed := [*self.top.all_spots(), *self.top.others])
        for each in found.sets if self.top.incomplete else ():
            with closing(each):
                self.top.spots(stem_of(each), each.layout.code.shards)
        known = [*self.top.all_spots(), *self.top.others]
        return found if len(known) == len(listed) else self._survey(known)

    @cached_property
    def _current(self) -> list[ShardSet]:
        return current(self._everything.sets, standing_of)

    @cached_property
    def _home(self) -> Folder:
        """For shards named one by one, their folders say what else bears the set's name."""
        return list_folder(self.places) if self.files else self.top

    def _survey(self, listed: list[Spot]) -> Found:
        named = {identify(spot): spot for spot in self.files}
        sources = list(open_sources(named.values()))
        for source in sources:
            source.offered = True
        others = {identify(spot): spot for spot in listed if identify(spot) not in named}
        sets, strangers = survey(others.values(), self.top.errors, [*self.streams, *sources])
        shards = (s for s in (*others.values(), *named.values()) if names.parse(s.name))
        self._seen = {identify(s): (s, None) for s in shards} | _set_of_each(sets) | self._seen
        strangers = [each for each in strangers if not self._is_harmless(each)]
        for each in strangers:
            if each.other_version is not None or each.error is not None:
                self.notes.append(str(nothing_found([each])))
            elif each.source.named_as_shard:
                self.notes.append(f"{printable(each.source.label)} holds nothing that can be used")
        return Found(sets, strangers)

    def _is_harmless(self, stranger: Survey) -> bool:
        if not isinstance(stranger.source, PlaceSource):
            return False
        spot = stranger.source.spot
        return spot.name.endswith(names.KEPT) or is_apple_double(spot, self.top)

    def _nothing_here(self) -> MojetteError:
        strangers, errors = self._everything.strangers, self.top.errors
        error: MojetteError = nothing_found(strangers)
        if unreached(errors) or (errors and not strangers):
            absent = not unreached(errors) and not any(place.remote for place in errors)
            return (NotFoundError if absent else StorageError)("\n".join(self.top.notes()))
        if self.top.cut_short:
            return self._not_all_listed()
        if isinstance(error, RestoreError) and self.files and self.files[0].name.endswith(".toml"):
            return UsageError(printable(f"For a group of places, write @{self.files[0].label}"))
        if isinstance(error, RestoreError) and any(self.top.subfolders.values()):
            return type(error)(f"{error}\nOnly a tree's subfolders are searched.")
        if isinstance(error, RestoreError) and self.top.incomplete:
            hint = "Some servers list no name that starts with a dot. Give such a set's name."
            return type(error)(f"{error}\n{hint}")
        return error

    def _not_all_listed(self) -> StorageError:
        labels = ", ".join(place.label for place in self.top.cut_short)
        return StorageError(
            f"{printable(labels)}: the server does not list all that is there, because of a limit "
            "or an index.html. Give the name of the set that you want."
        )

    def _wrecks(self) -> Iterator[tuple[str, MojetteError]]:
        """Files named like one set's shards, with nothing usable in them, were a set once."""
        stems = {names.normal(stem_of(each)) for each in self._current}
        wrecks: dict[str, list[Survey]] = {}
        for each in self._everything.strangers:
            name = isinstance(each.source, PlaceSource) and names.parse(each.source.spot.name)
            if name and name.state is not State.RETIRED and names.normal(name.stem) not in stems:
                wrecks.setdefault(name.stem, []).append(each)
        for stem, files in wrecks.items():
            if len(files) > 1:
                error = nothing_found(files)
                yield stem, type(error)(f"{printable(stem)}: {error}")

    def _neighbours(self, shard_set: ShardSet) -> set[str]:
        """Folders that merely are checked together are no places of one another's sets.

        So a set spreads only to places that are empty, or that share other sets with its own.
        """
        ours, held = standing_of(shard_set).places, self._stems
        shared = set[str]().union(*(held.get(key, ()) for key in ours))
        if len(ours) == 1:
            shared &= self._spanning
        if shard_set.supersedes:
            shared.add(names.normal(stem_of(shard_set)))
        return {
            root
            for place, root in zip(self._home.places, self._home.roots, strict=True)
            if self._home.is_empty(place) or not shared.isdisjoint(held.get(place.key, ()))
        }

    @cached_property
    def _spanning(self) -> set[str]:
        """The stems that are one set dealt over the places, and not a copy in each."""
        return {
            key
            for key, spots in self._home.by_stem.items()
            if len({spot.name for spot in spots}) == len(spots) or _is_dealt(spots)
        }

    @cached_property
    def _stems(self) -> dict[str, set[str]]:
        held: dict[str, set[str]] = {}
        for key, spots in self._home.by_stem.items():
            for spot in (spot for spot in spots if not names.is_temporary(spot.name)):
                held.setdefault(spot.place.key, set()).add(key)
        return held


def stem_of(shard_set: ShardSet) -> str:
    """The stem that the set's files use, or else the one that its recorded name gives."""
    parsed = [names.parse(spot.name) for spot in spots_of(shard_set)]
    stems = Counter(name.stem for name in parsed if name and name.state is State.USUAL)
    recorded = shard_set.description.name.removeprefix("/")
    usual = names.stem_for(names.safe_name(recorded) or shard_set.set_id.hex())
    substitute = names.substitute_for(recorded)
    if any(name and name.stem == substitute for name in parsed):
        return substitute
    return usual if usual in stems or not stems else stems.most_common(1)[0][0]


def _set_of_each(sets: list[ShardSet]) -> dict[Identity, tuple[Spot, bytes | None]]:
    return {identify(spot): (spot, each.set_id) for each in sets for spot in spots_of(each)}


def _places_of_rivals(site: Site, ours: ShardSet) -> set[str]:
    """Where other sets of its name lie, but for those that it merely has left over."""
    own, places = set(map(identify, spots_of(ours))), set[str]()
    for other in survey((s for s in site.named if identify(s) not in own), {}).sets:
        with closing(other):
            named_so = (
                other.set_id != ours.set_id and other.description.name == ours.description.name
            )
        if named_so and (other.set_id not in ours.supersedes or is_copy_apart(other, ours)):
            places |= standing_of(other).places
    return places


def _is_dealt(spots: list[Spot]) -> bool:
    """Whether a place holds a mere share of a set that goes on in another."""
    for each in survey(spots, {}).sets:
        with closing(each):
            held = Counter(spot.place.key for spot in spots_of(each))
        if len(held) > 1 and 2 * min(held.values()) <= each.layout.code.shards:
            return True
    return False


def _is_marked_kept(shard_set: ShardSet) -> bool:
    return State.KEPT in standing_of(shard_set).states


def _is_id(wanted: str, shard_set: ShardSet) -> bool:
    return shard_set.description.name != wanted
