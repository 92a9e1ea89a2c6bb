"""One folder as it stands in each of several places."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

from mojette_ecc.backends.base import (
    Access,
    Contents,
    CutShort,
    Place,
    PlaceSource,
    Spot,
    failure,
    look_up,
    together,
)
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.codec.geometry import MAX_SHARDS
from mojette_ecc.errors import RestoreError, StorageError
from mojette_ecc.gate.owners import hand_over, is_root
from mojette_ecc.gate.rehearsal import rehearsed
from mojette_ecc.gate.rules import identify
from mojette_ecc.gate.sets import spots_of
from mojette_ecc.repository import names
from mojette_ecc.shards.scan import Survey
from mojette_ecc.shards.select import Standing, State
from mojette_ecc.shards.sets import ShardSet, find_sets
from mojette_ecc.support.portable import STRICTEST
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Bytes, Source, reason

_RENAMED_FILES = 256
_APPLE_DOUBLE = b"\x00\x05\x16\x07"


class Found(NamedTuple):
    sets: list[ShardSet]
    strangers: list[Survey]


@dataclass(frozen=True)
class Site:
    """Where a set lives."""

    places: Sequence[Place]
    roots: Sequence[str]
    """The key of the outermost place that each of them lies in."""
    errors: Mapping[Place, OSError]
    stem: str
    spots: Sequence[Spot]
    """The files that bear the set's name, kept and temporary ones too."""
    others: Sequence[Spot] = ()
    """Files that are not named like shards, and may be renamed ones."""
    is_hidden: bool = False
    """Whether its stem starts with a dot, and a place lists no such names."""
    most_shards: int = MAX_SHARDS
    """How many shard numbers are worth asking for."""

    @property
    def named(self) -> list[Spot]:
        spots = (spot for spot in self.spots if not spot.name.endswith(names.KEPT))
        return [spot for spot in spots if not names.is_temporary(spot.name)]

    @property
    def is_rehearsed(self) -> bool:
        return rehearsed(self.places)

    def require_all(self) -> None:
        _require_all(self.errors)

    def survey(self) -> Found:
        return survey(self.spots, self.errors)

    def marked(self, shard: int, state: State, set_id: bytes | None = None) -> str:
        stem = names.undotted(self.stem) if self.is_hidden else self.stem
        return names.marked(stem, shard, state, set_id)

    def asked_by_name(self, set_id: str, shards: int) -> "Site":
        """With the files of this set that the listings left out, whatever the reason."""
        wanted = [names.shard(self.stem, shard) for shard in range(shards)]
        with suppress(ValueError):
            mark = bytes.fromhex(set_id)
            wanted += (self.marked(shard, State.PENDING, mark) for shard in range(shards))
        known = set(map(identify, self.spots))
        spots = (
            Spot(place, n) for place in self.places if place not in self.errors for n in wanted
        )
        found = look_up([spot for spot in spots if identify(spot) not in known])
        return self.after((), _without_aliases(found, self.spots))

    def nothing_left(self, title: str, why: str) -> RestoreError | StorageError:
        """Nothing is lost while a place or a file that may hold it has not answered."""
        silent = [each for each in self.survey().strangers if each.unreached]
        away = [*unreached(self.errors), *(f"{each.source.label}: {each.error}" for each in silent)]
        if away:
            causes = "".join(f"\n  {printable(each)}" for each in away)
            return StorageError(
                f"{printable(title)}: cannot be read without what could not be reached:{causes}"
            )
        return RestoreError(f"{printable(title)}: cannot restore: {why}")

    def after(self, gone: Iterable[Spot], added: Iterable[Spot]) -> "Site":
        """The site once these files have changed, with no new listing."""
        dropped = set(map(identify, gone))
        spots = [*(spot for spot in self.spots if identify(spot) not in dropped), *added]
        return replace(self, spots=list({identify(spot): spot for spot in spots}.values()))


@dataclass
class Folder:
    """The listings of one folder in all the places, sorted by the set that each file is named for.

    It is a snapshot. A run that changes the folder tells it with `update`, or lists it again.
    """

    places: Sequence[Place]
    roots: Sequence[str]
    by_stem: dict[str, list[Spot]] = field(default_factory=dict)
    """The files that are named like shards or temporary files."""
    others: list[Spot] = field(default_factory=list)
    marks: dict[str, dict[Place, Spot]] = field(default_factory=dict)
    """The marker files, by name and place."""
    subfolders: dict[Place, set[str]] = field(default_factory=dict)
    errors: dict[Place, OSError] = field(default_factory=dict)
    """Why a place could not be listed."""
    inherited: set[Place] = field(default_factory=set)
    incomplete: dict[Place, Contents] = field(default_factory=dict)
    """The listings that may omit names. What is wanted of those is asked for by name."""
    aliased: set[Place] = field(default_factory=set)
    """The places that take this folder for another, whose name has another Unicode form."""
    most_shards: int = MAX_SHARDS
    """Of any set here, as far as is known."""
    _asked: set[str] = field(default_factory=set)
    spelt: tuple[str, ...] = ()
    """What a subfolder is called in each place."""
    _made: set[tuple[str, ...]] = field(default_factory=set)
    _claimed: dict[str, str] = field(default_factory=dict)

    @property
    def holds_tree(self) -> bool:
        return bool(self.site(names.MANIFEST).named or self.marks.keys() - {names.MOUNTS})

    @property
    def reached(self) -> list[Place]:
        return [place for place in self.places if place not in self.errors]

    @property
    def subfolder_names(self) -> set[str]:
        return set[str]().union(*self.subfolders.values())

    def is_empty(self, place: Place) -> bool:
        """But for what systems put on any disk, and hidden files such as our marks."""
        files = (spot.name for spot in (*self.all_spots(), *self.others) if spot.place is place)
        found = (*files, *self.subfolders.get(place, ()))
        return all(name.startswith(".") or name.lower() in names.LITTER for name in found)

    @property
    def cut_short(self) -> list[Place]:
        return [place for place, each in self.incomplete.items() if isinstance(each, CutShort)]

    def may_omit(self, place: Place, name: str) -> bool:
        return place in self.incomplete and self.incomplete[place].may_omit(name)

    def may_hide(self, name: str) -> bool:
        """Whether any place's listing may omit it."""
        return any(each.may_omit(name) for each in self.incomplete.values())

    def listed(self, stem: str) -> list[Spot]:
        """The files of this stem that are known so far."""
        if not self.by_stem:
            return []
        return [spot for key in names.stem_keys(stem) for spot in self.by_stem.get(key, ())]

    def spots(self, stem: str, shards: int | None = None) -> list[Spot]:
        """Every file that belongs to this stem by its name. `shards` is how many its set has."""
        if self.may_hide(stem) and stem not in self._asked:
            self._asked.add(stem)
            self._ask_for(stem, shards or self.most_shards)
        return self.listed(stem)

    def site(self, stem: str) -> Site:
        spots, others = self.spots(stem) if stem else [], self.others[:_RENAMED_FILES]
        is_hidden = stem.startswith(".") and self.may_hide(stem)
        return Site(
            self.places, self.roots, self.errors, stem, spots, others, is_hidden, self.most_shards
        )

    def update(self, site: Site) -> None:
        """Take note of what has been done at one of its sites."""
        for key in names.stem_keys(site.stem):
            self.by_stem.pop(key, None)
        for spot in site.spots:
            self.by_stem.setdefault(names.stem_key(spot.name) or "", []).append(spot)

    def all_spots(self) -> list[Spot]:
        return [spot for spots in self.by_stem.values() for spot in spots]

    def ask_for_folder(self, name: str) -> None:
        """Add a subfolder to the listings that may have left it out."""
        for place in self.incomplete:
            if self.may_omit(place, name) and name not in self.subfolders[place]:
                found = _list(place.child(name))
                # In a bucket, any folder can be listed.
                if not isinstance(found, OSError) and (any(found) or not place.atomic):
                    self.subfolders[place].add(name)

    def look_alikes(self, stem: str) -> list[Spot]:
        """The files whose stem differs from this one only in case."""
        own, alike = names.normal(stem), self._stems_by_key.get(STRICTEST.key(stem), ())
        return [spot for each in alike if each != own for spot in self.by_stem.get(each, ())]

    def folders_like(self, name: str) -> list[str]:
        """The subfolders whose name differs from this one only in case or Unicode form."""
        return [each for each in self._folders_by_key.get(STRICTEST.key(name), ()) if each != name]

    def claim(self, name: str) -> bool:
        """Reserve a new name. False if this run has reserved one that a disk may take for it."""
        return self._claimed.setdefault(STRICTEST.key(name), name) == name

    @cached_property
    def has_substitutes(self) -> bool:
        return any(map(names.is_substitute, chain(self.by_stem, *self.subfolders.values())))

    @cached_property
    def _stems_by_key(self) -> dict[str, list[str]]:
        return _by_key(self.by_stem)

    @cached_property
    def _folders_by_key(self) -> dict[str, list[str]]:
        return _by_key(sorted(self.subfolder_names))

    def child(self, name: str | Sequence[str]) -> "Folder":
        """By one name, or one for each place. A place that could not be listed is left alone."""
        spelt = self._in_each_place(name)
        places = [p.child(each) for p, each in zip(self.places, spelt, strict=True)]
        child = Folder(places, self.roots, most_shards=self.most_shards, spelt=spelt)
        rows = list(zip(self.places, places, spelt, strict=True))
        child.errors = {new: self.errors[old] for old, new, _ in rows if old in self.errors}
        child.inherited = set(child.errors)
        listed = [new for old, new, each in rows if each in self.subfolders.get(old, ())]
        hidden = [new for old, new, each in rows if self.may_omit(old, each)]
        twinned = [new for old, new, each in rows if self._alike(old, each)]
        unlisted = [place for place in dict.fromkeys((*hidden, *twinned)) if place not in listed]
        child.read([*listed, *unlisted])
        for place in unlisted:
            if isinstance(child.errors.get(place), FileNotFoundError):
                del child.errors[place]
            elif place not in hidden and child._holds_anything(place):
                child.aliased.add(place)
        child.aliased |= {new for old, new, _ in rows if old in self.aliased}
        return child

    def make_child(self, name: str | Sequence[str], mode: Callable[[], int | None]) -> None:
        """Its listing shows the names in it, so it is no more readable than its original."""
        spelt = self._in_each_place(name)
        if spelt in self._made:
            return
        self._made.add(spelt)
        lacking = [
            place.child(each)
            for place, each in zip(self.places, spelt, strict=True)
            if place not in self.errors and each not in self.subfolders.get(place, ())
        ]
        if lacking:
            bits = Access(mode() or 0).for_strangers() | 0o700
            together([partial(_make, place, bits) for place in lacking], lacking)

    def read(self, places: Sequence[Place]) -> None:
        listed = together([partial(_list, place) for place in places], places)
        for place, contents in zip(places, listed, strict=True):
            if isinstance(contents, OSError):
                self.errors[place] = contents
                continue
            self.subfolders[place] = contents.folders
            if type(contents) is not Contents:
                self.incomplete[place] = type(contents)({}, set())
            for name in sorted(contents.files):
                spot = Spot(place, name, contents.files[name])
                if name in names.MARKS:
                    self.marks.setdefault(name, {})[place] = spot
                elif (key := names.stem_key(name)) is not None:
                    self.by_stem.setdefault(key, []).append(spot)
                elif not name.endswith(names.KEPT):
                    self.others.append(spot)

    def ask_for_marks(self) -> None:
        wanted = (Spot(place, name) for place in self.incomplete for name in names.MARKS)
        unlisted = [spot for spot in wanted if spot.place not in self.marks.get(spot.name, ())]
        for spot in look_up(unlisted):
            # Many web servers forbid every name that starts with a dot, whether it exists or not.
            if spot.size is not None:
                self.marks.setdefault(spot.name, {})[spot.place] = spot

    def leave_out(self, place: Place, why: OSError) -> None:
        """Treat a place as out of reach, whatever its listing showed."""
        self.errors[place] = why
        self.subfolders.pop(place, None)
        self.incomplete.pop(place, None)
        self.others = [spot for spot in self.others if spot.place is not place]
        for key, spots in list(self.by_stem.items()):
            self.by_stem[key] = [spot for spot in spots if spot.place is not place]
            if not self.by_stem[key]:
                del self.by_stem[key]
        for marks in self.marks.values():
            marks.pop(place, None)

    def require_all(self) -> None:
        _require_all(self.errors)

    def relisted(self) -> "Folder":
        """As it stands now. A place that did not answer is not asked again."""
        if rehearsed(self.places):
            return self
        return replace(list_folder(self.places, self.errors), most_shards=self.most_shards)

    def notes(self) -> list[str]:
        """The places that could not be listed, but for those known to be so further up."""
        return [
            printable(f"{place.label} is out of reach: {reason(error)}")
            for place, error in self.errors.items()
            if place not in self.inherited
        ]

    def _ask_for(self, stem: str, shards: int) -> None:
        listed = self.listed(stem)
        wanted = {names.shard(stem, shard) for shard in range(shards)} - {s.name for s in listed}
        places = [place for place in self.incomplete if self.may_omit(place, stem)]
        found = look_up([Spot(place, name) for place in places for name in sorted(wanted)])
        for spot in _without_aliases(found, listed):
            self.by_stem.setdefault(names.normal(stem), []).append(spot)

    def _holds_anything(self, place: Place) -> bool:
        files = (*self.all_spots(), *self.others)
        return bool(self.subfolders.get(place)) or any(spot.place is place for spot in files)

    def _alike(self, place: Place, name: str) -> list[str]:
        """If there is no such subfolder: those that have its name in another Unicode form."""
        there = self.subfolders.get(place, ())
        if name.isascii() or name in there:
            return []
        return [each for each in sorted(there) if names.normal(each) == names.normal(name)]

    def _in_each_place(self, name: str | Sequence[str]) -> tuple[str, ...]:
        return (name,) * len(self.places) if isinstance(name, str) else tuple(name)


def _by_key(found: Iterable[str]) -> dict[str, list[str]]:
    alike: dict[str, list[str]] = {}
    for name in found:
        alike.setdefault(STRICTEST.key(name), []).append(name)
    return alike


def list_folder(places: Sequence[Place], silent: Mapping[Place, OSError] | None = None) -> Folder:
    """Places that are known to be `silent` are not asked again."""
    keys = [place.key for place in places]
    roots = [min((outer for outer in keys if lies_in(key, outer)), key=len) for key in keys]
    folder = Folder(places, roots, errors=dict(silent or {}))
    folder.read(folder.reached)
    folder.ask_for_marks()
    return folder


def _without_aliases(found: list[Spot], listed: Sequence[Spot]) -> list[Spot]:
    """A place may answer for a listed file under another Unicode form of its name."""
    known = {(spot.place.key, names.normal(spot.name)) for spot in listed}
    return [spot for spot in found if (spot.place.key, names.normal(spot.name)) not in known]


def _require_all(errors: Mapping[Place, OSError]) -> None:
    if errors:
        place, error = next(iter(errors.items()))
        raise failure("list", place.label, error) from error


def lies_in(key: str, outer: str) -> bool:
    """For the keys of places, and for paths."""
    key, outer = key.replace(os.sep, "/"), outer.replace(os.sep, "/")
    return key == outer or key.startswith(outer.rstrip("/") + "/")


def survey(
    spots: Iterable[Spot], errors: Mapping[Place, OSError], given: Sequence[Source] = ()
) -> Found:
    """The sets that the files hold. They keep no file open until they are read."""
    sets, strangers = find_sets([*given, *open_sources(spots)])
    for each in sets:
        each.members = [member for member in each.members if not _is_junk(member[1], each)]
        each.unreached += unreached(errors)
    return Found([each for each in sets if each.members], strangers)


def unreached(errors: Mapping[Place, OSError]) -> list[str]:
    """The places that may hold more than we saw. One that does not exist holds nothing."""
    absent = FileNotFoundError | NotADirectoryError
    return [f"{p.label}: {reason(e)}" for p, e in errors.items() if not isinstance(e, absent)]


def open_sources(spots: Iterable[Spot]) -> list[PlaceSource]:
    """A file that has gone since it was listed is one shard fewer."""

    def attempt(spot: Spot) -> PlaceSource | None:
        try:
            return open_source(spot)
        except FileNotFoundError:
            return None
        except OSError as error:
            return _Unopened(spot, error)

    wanted = [spot for spot in spots if not names.is_temporary(spot.name)]
    unsized = [spot.place for spot in wanted if spot.size is None]
    return [each for each in together([partial(attempt, s) for s in wanted], unsized) if each]


class _Unopened(PlaceSource):
    """A file whose size could not be learnt. Reading it says why."""

    def __init__(self, spot: Spot, error: OSError) -> None:
        super().__init__(spot._replace(size=1))
        self.offered = self.named_as_shard = spot.name.endswith(names.SUFFIX)
        self._error = error

    def read(self, offset: int, size: int, scratch: memoryview | None = None) -> Bytes:
        raise self._error


def open_source(spot: Spot) -> PlaceSource:
    source = spot.place.source(spot)
    source.offered = source.named_as_shard = spot.name.endswith((names.SUFFIX, names.KEPT))
    return source


def standing_of(shard_set: ShardSet) -> Standing:
    spots = spots_of(shard_set)
    states = {names.state_of(spot.name) for spot in spots} or {State.USUAL}
    return Standing(states, frozenset(spot.place.key for spot in spots))


def _is_junk(member: Survey, shard_set: ShardSet) -> bool:
    """A kept file is a shard only if its name bears the set's id. Others are never touched."""
    if not (
        isinstance(member.source, PlaceSource) and member.source.spot.name.endswith(names.KEPT)
    ):
        return False
    name = names.parse(member.source.spot.name)
    return name is not None and name.mark != shard_set.set_id[:4].hex()


def is_apple_double(spot: Spot, folder: Folder) -> bool:
    """For a file that holds no shard: whether it is what macOS puts beside one, as ._NAME."""
    if not spot.name.startswith("._"):
        return False
    if names.stem_key(spot.name[2:]) in folder.by_stem:
        return True
    return read_small(spot, len(_APPLE_DOUBLE)) == _APPLE_DOUBLE


def read_small(spot: Spot, most: int) -> bytes | None:
    """The start of a file, or None if it cannot be read."""
    with suppress(OSError), closing(open_source(spot)) as source:
        return bytes(source.read(0, min(source.size, most))) if source.size else b""
    return None


def _make(place: Place, mode: int) -> None:
    # If this fails, so does each file in it, and says why.
    with suppress(OSError):
        place.make(mode)
        if isinstance(place, LocalPlace):
            outer = os.stat(os.path.dirname(place.key))
            if outer.st_uid != os.stat(place.key).st_uid:
                # The owner of a place must still be able to write in it after root or a colleague.
                hand_over(place.key, outer, None if is_root() else outer.st_mode & 0o7777)


def _list(place: Place) -> Contents | OSError:
    try:
        return place.list()
    except OSError as error:
        return error
