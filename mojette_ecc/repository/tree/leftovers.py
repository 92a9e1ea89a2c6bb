"""What a tree's places hold besides its current sets: kept versions, strangers and debris."""

from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from mojette_ecc.backends.base import Spot
from mojette_ecc.errors import RestoreError
from mojette_ecc.gate.drafts import sweep
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Holding, Parts, entry_for
from mojette_ecc.repository.commit import discard, keep
from mojette_ecc.repository.listing import (
    Folder,
    Site,
    is_apple_double,
    spots_of,
    standing_of,
    survey,
)
from mojette_ecc.repository.tree.generations import Generations, Outdated, load, time_of
from mojette_ecc.repository.tree.manifest import Manifest
from mojette_ecc.repository.tree.packs import NAME as PACK_NAME
from mojette_ecc.shards.select import State
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.support.printing import printable

_NAMED = 10


class Catalogue(Protocol):
    """What this needs of a tree."""

    top: Folder
    manifest: Manifest
    generations: Generations

    @property
    def unfinished(self) -> bool: ...
    @property
    def packs(self) -> Folder: ...
    @property
    def odd_folders(self) -> dict[str, str]: ...
    def stands_in(self, found: str, wanted: str) -> bool: ...
    def children(self, folder: Parts) -> Iterator[Entry]: ...
    def holding(self, entry: Entry) -> Holding: ...


@dataclass
class Census:
    kept: list[Entry] = field(default_factory=list)
    unlisted: list[str] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        listed = printable(", ".join(self.unlisted[:_NAMED]))
        if len(self.unlisted) > _NAMED:
            listed += f" and {len(self.unlisted) - _NAMED:,} more"
        note = f"not part of the tree, so not checked (give their shards): {listed}"
        return [note] if listed else []


def take_census(tree: Catalogue, *, passed_over: bool = False) -> Census:
    """`passed_over` adds the versions that a killed run or a stale place has left unmarked."""
    census, stale = Census(), passed_over and (tree.unfinished or len(tree.generations.sets) > 1)
    for parts, folder in mirrored_folders(tree):
        listed = _listed(tree, parts, folder)
        for group, spots in folder.groups.items():
            entry = listed.get(group)
            named = [s for s in spots if not names.is_temporary(s.name)]
            kept = [spot for spot in named if spot.name.endswith(names.KEPT)]
            if _is_reserved(parts, group):
                continue
            if (entry is None or entry.pack) and any(
                not is_apple_double(spot, folder) or _is_shard(spot)
                for spot in named
                if spot not in kept
            ):
                census.unlisted.append("/".join((*parts, group)))
            for each in survey(named, folder.errors).sets if kept or stale else ():
                marked = State.KEPT in standing_of(each).states
                ours = entry is not None and entry.set_id == each.set_id.hex()
                if not ours and (marked or (stale and each.enough)):
                    census.kept.append(entry_for(parts, each, kept=True))
    census.kept = [entry for entry in census.kept if entry.name and entry.is_safe]
    census.unlisted += [f"{names.PACKS}/{stem}" for stem, _ in unlisted_packs(tree)]
    return census


def mirrored_folders(tree: Catalogue) -> Iterator[tuple[Parts, Folder]]:
    """Every folder in the places, known to the manifest or not, by its path in the tree."""
    stack: list[tuple[Parts, Folder, str]] = []
    parts: Parts = ()
    folder = tree.top
    while True:
        yield parts, folder
        inner = set[str]().union(*folder.subfolders.values())
        spelt = {_spelling(tree, name) for name in inner}
        stack += [(parts, folder, name) for name in sorted(spelt, reverse=True)]
        if not stack:
            return
        above, outer, name = stack.pop()
        part = tree.odd_folders.get(name, name) if "~" in name else name
        parts, folder = (*above, part), outer.child(name, tree.stands_in)


def unlisted_packs(tree: Catalogue) -> Iterator[tuple[str, list[Spot]]]:
    listed = {*tree.manifest.packs, *_listed(tree, (names.PACKS,), tree.packs)}
    for stem, spots in tree.packs.groups.items():
        named = [spot for spot in spots if not names.is_temporary(spot.name)]
        if named and names.is_pack(stem) and stem not in listed:
            yield stem, named


def is_disposable(other: ShardSet, entry: Entry, site: Site | Folder, outdated: Outdated) -> bool:
    """Whether the records show that this version of the entry's file has been done with."""
    states = set(standing_of(other).states)
    if State.KEPT in states:
        return False
    return (
        other.set_id.hex() == entry.replaces
        or states == {State.PENDING}
        or State.RETIRED in states
        or _is_stale_part(other, site, outdated)
    )


def abandoned_packs(tree: Catalogue) -> list[str]:
    """The packs of runs that began after this manifest's run, and never wrote a manifest."""
    current, since = tree.generations.current, tree.manifest.header.get("time")
    if not isinstance(since, int):
        since = time_of(current) if current else 0
    found = []
    for stem, spots in unlisted_packs(tree):
        sets = survey(spots, {}).sets
        if sets and all(time_of(s) > since and s.description.name == PACK_NAME for s in sets):
            found.append(stem)
    return found


class Sweeper:
    """Clears away what killed runs and stale disks have left outside the current sets' names."""

    def __init__(self, tree: Catalogue) -> None:
        self._tree, self._outdated = tree, tree.generations.outdated
        self.notes: list[str] = []

    def clear_folders(self) -> None:
        for parts, folder in mirrored_folders(self._tree):
            sweep(folder.all_spots())
            listed = _listed(self._tree, parts, folder)
            for group in folder.groups:
                entry = listed.get(group)
                if entry is None and not _is_reserved(parts, group):
                    self._clear_unlisted(folder.groups[group], folder)
                elif entry is not None and entry.pack:
                    self.clear_packed(entry, folder.site(names.stem_for(entry.name)))

    def clear_packed(self, entry: Entry, site: Site) -> None:
        """A file that now lies in a pack needs its own set no more."""
        for each in site.survey().sets if site.named else ():
            with closing(each), suppress(RestoreError):
                if each.description.name != entry.name:
                    continue
                if is_disposable(each, entry, site, self._outdated):
                    discard(spots_of(each), [self._pack(entry)])
                else:
                    self.notes += keep(site, each)

    def clear_packs(self) -> None:
        tree, header = self._tree, self._tree.manifest.header
        sweep(tree.packs.all_spots())
        dropped, fresh = header.get("dropped", ()), f"{header.get('generation')}-"
        doomed = []
        for stem, spots in unlisted_packs(tree):
            if isinstance(dropped, list) and stem in dropped:
                doomed += spots
            else:
                self._clear_unlisted(spots, tree.packs)
        if doomed:
            heirs = (
                Entry((), "", "file", pack=s) for s in tree.manifest.packs if s.startswith(fresh)
            )
            with suppress(RestoreError):
                discard(doomed, map(self._pack, heirs))

    def _clear_unlisted(self, spots: list[Spot], folder: Folder) -> None:
        """Shards of a file or a pack that was dropped while a disk was away."""
        for each in survey(spots, folder.errors).sets if self._outdated else ():
            stale = _is_stale_part(each, folder, self._outdated)
            if (
                stale
                and State.KEPT not in standing_of(each).states
                and each.set_id.hex() in self._once
            ):
                discard(spots_of(each), [])

    def _pack(self, entry: Entry) -> ShardSet:
        if entry.pack not in self._packs:
            self._packs[entry.pack] = self._tree.holding(entry).open()
        return self._packs[entry.pack]

    @cached_property
    def _packs(self) -> dict[str, ShardSet]:
        return {}

    @cached_property
    def _once(self) -> set[str]:
        """The sets that earlier manifests list."""
        ids = set()
        for each in self._tree.generations.earlier:
            with suppress(RestoreError), closing(load(each)) as manifest:
                ids |= {entry.set_id for entry in manifest.entries()}
                ids |= {pack.set_id for pack in manifest.packs.values()}
        return ids


def _is_stale_part(other: ShardSet, site: Site | Folder, outdated: Outdated) -> bool:
    """Too few shards to restore, and all of them in places that missed a run."""
    stale = {
        place.key for place, root in zip(site.places, site.roots, strict=True) if root in outdated
    }
    return not other.enough and standing_of(other).places <= stale


def _is_reserved(parts: Parts, group: str) -> bool:
    """Whether these are the shards of the manifest or of a pack, and not of a file."""
    return (
        names.is_pack(group) if parts == (names.PACKS,) else (parts, group) == ((), names.MANIFEST)
    )


def _listed(tree: Catalogue, parts: Parts, folder: Folder) -> dict[str, Entry]:
    files = (e for e in tree.children(parts) if e.kind == "file") if folder.groups else ()
    return {group: e for e in files for group in names.groups_for(names.stem_for(e.name))}


def _spelling(tree: Catalogue, name: str) -> str:
    if name.isascii() or name in tree.odd_folders:
        return name
    return next(
        (each for each in tree.odd_folders if names.normal(each) == names.normal(name)), name
    )


def _is_shard(spot: Spot) -> bool:
    return bool(survey([spot], {}).sets)
