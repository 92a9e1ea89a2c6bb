"""What a tree's places hold besides its current sets: kept versions, strangers and debris."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

from mojette_ecc.backends.base import Spot
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Parts, entry_for
from mojette_ecc.repository.listing import Folder, is_apple_double, standing_of, survey
from mojette_ecc.repository.tree.unfinished import strangers_in
from mojette_ecc.repository.versions import fingerprint
from mojette_ecc.shards.select import State
from mojette_ecc.support.printing import some_of

if TYPE_CHECKING:
    from mojette_ecc.repository.tree.tree import Tree

_NAMED = 10


@dataclass(frozen=True)
class Namesakes:
    """The files in one folder of the places that are named for one set."""

    parts: Parts
    folder: Folder
    stem: str
    entry: Entry | None
    """The file of that name in the manifest."""

    @property
    def spots(self) -> list[Spot]:
        return [s for s in self.folder.by_stem[self.stem] if not names.is_temporary(s.name)]


@dataclass
class Census:
    kept: list[Entry] = field(default_factory=list)
    scraps: list[Entry] = field(default_factory=list)
    """Passed-over sets with too few shards to restore."""
    unlisted: list[str] = field(default_factory=list)
    has_other_states: bool = False
    """Whether some place has another manifest of this tree, which may list the unlisted."""

    @property
    def notes(self) -> list[str]:
        if not self.unlisted:
            return []
        listed = some_of(self.unlisted, _NAMED)
        hint = "give their shards"
        if self.has_other_states:
            hint = "if an older state had them, try decode --kept"
        return [f"not part of the tree, so not checked ({hint}): {listed}"]


class StoppedRun:
    """Says whether a set that no manifest lists was written by a run that did not finish."""

    def __init__(self, tree: "Tree") -> None:
        self._top = tree.top

    @cached_property
    def _strangers(self) -> set[str] | None:
        return strangers_in(self._top)

    def wrote(self, found: Namesakes) -> bool:
        at_top = {found.stem}
        if found.parts:
            at_top = {names.folder_for(found.parts[0]), names.substitute_for(found.parts[0])}
        return self._strangers is not None and self._strangers.isdisjoint(at_top)


def take_census(tree: "Tree", *, passed_over: bool = False) -> Census:
    """`passed_over` adds the versions that a killed run or a stale place has left unmarked."""
    census, stopped_run = Census(), StoppedRun(tree)
    look_closer = passed_over and (tree.unfinished or bool(tree.generations.relatives))
    elsewhere, marked = set[str](), set[tuple[tuple[Parts, str], str]]()
    if look_closer:
        elsewhere = {entry.set_id for branch in tree.branches.all for entry in branch.extras}
    for found in all_namesakes(tree):
        if _is_unlisted(found):
            census.unlisted.append("/".join((*found.parts, found.stem)))
        if not (look_closer or any(spot.name.endswith(names.KEPT) for spot in found.spots)):
            continue
        is_the_trees = look_closer and (found.entry is not None or stopped_run.wrote(found))
        for each in survey(found.spots, found.folder.errors).sets:
            version = entry_for(found.parts, each, kept=True)
            is_current = found.entry is not None and found.entry.set_id == version.set_id
            if is_current or not (version.name and version.is_safe):
                continue
            if State.KEPT in standing_of(each).states:
                census.kept.append(version)
                if tree.generations.relatives and each.enough:
                    with closing(each):
                        marked.add((version.address, fingerprint(each.info())))
            elif is_the_trees or version.set_id in elsewhere:
                (census.kept if each.enough else census.scraps).append(version)
    packed = tree.branches.packed_versions(unmarked_too=passed_over)
    census.kept += (entry for entry in packed if (entry.address, entry.digest) not in marked)
    for stem, _ in unlisted_packs(tree):
        if stem not in tree.branches.packs:
            census.unlisted.append(f"{names.PACKS}/{stem}")
    census.has_other_states = bool(census.unlisted and tree.generations.relatives)
    return census


def unlisted_sets(tree: "Tree") -> list[str]:
    """On servers only the top is searched, whose listing is at hand."""
    remote = any(place.remote for place in tree.top.places)
    strays = filter(_is_unlisted, all_namesakes(tree, only_top=remote))
    return ["/".join((*found.parts, found.stem)) for found in strays]


def all_namesakes(tree: "Tree", *, only_top: bool = False) -> Iterator[Namesakes]:
    """Of every name in the places, but for those of manifests and packs."""
    for parts, folder in islice(mirrored_folders(tree), 1 if only_top else None):
        listed = _listed(tree, parts, folder)
        for stem in list(folder.by_stem):
            if not _is_reserved(parts, stem):
                yield Namesakes(parts, folder, stem, listed.get(stem))


def mirrored_folders(tree: "Tree") -> Iterator[tuple[Parts, Folder]]:
    """Every folder in the places, known to the manifest or not, by its path in the tree."""
    stack: list[tuple[Parts, Folder, Parts]] = []
    parts: Parts = ()
    folder = tree.top
    while True:
        yield parts, folder
        inner = dict(_subfolder(tree, parts, folder, name) for name in folder.subfolder_names)
        if folder.incomplete:
            known = (e.name for e in tree.children(parts) if e.kind == "folder" and e.name)
            for name in filter(folder.may_hide, known):
                inner[tuple(tree.spelling.of_folder(folder, name))] = name
        stack += [((*parts, inner[each]), folder, each) for each in sorted(inner, reverse=True)]
        if not stack:
            return
        parts, outer, spelt = stack.pop()
        folder = outer.child(spelt)


def _subfolder(tree: "Tree", parts: Parts, outer: Folder, name: str) -> tuple[Parts, str]:
    """For a folder that a place lists: what it is called in each place, and what in the tree."""
    is_known = (not parts and name == names.PACKS) or tree.lookup((*parts, name))
    own = name if is_known else tree.spelling.folder_of(name)
    spelt = tuple(tree.spelling.of_folder(outer, own))
    return (spelt, own) if name in spelt else ((name,) * len(spelt), name)


def unlisted_packs(tree: "Tree") -> Iterator[tuple[str, list[Spot]]]:
    listed = {*tree.manifest.packs, *_listed(tree, (names.PACKS,), tree.packs)}
    for stem, spots in tree.packs.by_stem.items():
        named = [spot for spot in spots if not names.is_temporary(spot.name)]
        if named and names.is_pack(stem) and stem not in listed:
            yield stem, named


def _is_unlisted(found: Namesakes) -> bool:
    if found.entry is not None and not found.entry.pack:
        return False
    spots = (spot for spot in found.spots if not spot.name.endswith(names.KEPT))
    return any(not is_apple_double(spot, found.folder) or survey([spot], {}).sets for spot in spots)


def _is_reserved(parts: Parts, stem: str) -> bool:
    """Whether these are the shards of the manifest or of a pack, and not of a file."""
    if parts == (names.PACKS,):
        return names.is_pack(stem)
    return not parts and stem == names.MANIFEST


def _listed(tree: "Tree", parts: Parts, folder: Folder) -> dict[str, Entry]:
    if not folder.by_stem:
        return {}
    listed: dict[str, Entry] = {}
    for entry in tree.children(parts):
        if entry.kind == "file":
            listed |= dict.fromkeys(names.stem_keys(names.stem_for(entry.name)), entry)
            if folder.has_substitutes:
                listed |= dict.fromkeys(names.stem_keys(names.substitute_for(entry.name)), entry)
    return listed
