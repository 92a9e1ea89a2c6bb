"""Under which name a file's shards, or a folder, lie in the places.

A name that some disk forbids, or would take for another, gets a substitute there. So the places can
be copied to any disk, and two files never share shards. The substitute follows from the name, and
the listings show whether it is in use. What is stored under its plain name keeps that, unless one
of the places at hand cannot hold it.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise

from mojette_ecc.backends.base import Place, Spot
from mojette_ecc.gate.drafts import name_rules
from mojette_ecc.gate.rules import exists
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Parts
from mojette_ecc.repository.listing import Folder, Site
from mojette_ecc.support.portable import STRICTEST, NameRules


class Spelling:
    """Finds the names of one tree in the listings of its places, and chooses those of new ones."""

    def __init__(
        self,
        top: Sequence[Place],
        folder_names: Callable[[], Iterable[str]],
        is_writing: Callable[[], bool],
        *,
        has_substituted: bool,
    ) -> None:
        """`folder_names` gives the last part of the path of each folder in the manifest."""
        self._top, self._folder_names, self._is_writing = top, folder_names, is_writing
        self.has_substituted = has_substituted

    def site(self, folder: Folder, name: str) -> Site:
        """Where a file's sets are. If there are none, where `site_to_write` may put one."""
        plain = folder.site(names.stem_for(name))
        may_be_unlisted = self.has_substituted and folder.may_hide(plain.stem)
        is_possible = folder.has_substitutes or may_be_unlisted
        in_use = is_possible and _has_shards(folder.site(names.substitute_for(name)))
        if in_use or not self._will_do(folder, plain):
            return self._under_substitute(folder, name, plain)
        return plain

    def site_to_write(self, folder: Folder, name: str, *, new: bool) -> Site:
        """A `new` file cannot be the owner of shards whose name has another Unicode form."""
        site = self.site(folder, name)
        if site.stem != names.stem_for(name):
            return site
        if _has_shards(site):
            is_free = not new or _has_shards(_as_spelt(site))
        else:
            is_free = folder.claim(names.shard(site.stem, 0))
        return site if is_free else self._under_substitute(folder, name, site)

    def _will_do(self, folder: Folder, plain: Site) -> bool:
        """A name that is in use need suit only the places at hand, and only to be written."""
        in_use = _has_shards(plain)
        if in_use and not self._is_writing():
            return True
        has_twin = bool(folder.look_alikes(plain.stem))
        if names.is_portable_stem(plain.stem) and not has_twin:
            return True
        first = names.shard(plain.stem, 0)
        return in_use and all(_holds(rules, first, has_twin=has_twin) for rules in self._rules)

    def _under_substitute(self, folder: Folder, name: str, plain: Site) -> Site:
        self.has_substituted = True
        site = folder.site(names.substitute_for(name))
        # A copy may have changed the case of the names. The content then tells whose they are.
        others = [*site.others, *folder.look_alikes(plain.stem)]
        return replace(site, spots=[*site.spots, *_as_spelt(plain).spots], others=others)

    def of_folder(self, outer: Folder, name: str) -> list[str]:
        """What a folder is called in each place, or will be once it is made."""
        plain = names.folder_for(name)
        if outer.may_hide(plain) and (
            self.has_substituted or not names.is_portable_folder(plain) or not outer.claim(plain)
        ):
            outer.ask_for_folder(plain)
            outer.ask_for_folder(names.substitute_for(name))
        listings = [outer.subfolders.get(place, set()) for place in outer.places]
        if all(plain in there for there in listings) and not outer.has_substitutes:
            return [plain] * len(listings)
        substitute, twins = names.substitute_for(name), outer.folders_like(plain)
        # A place may list it in another Unicode form.
        substitutes = (substitute, *outer.folders_like(substitute))
        in_use = any(not there.isdisjoint(substitutes) for there in listings)
        stand_ins = [] if in_use else [each for each in twins if self._is_spare(outer, each, name)]
        is_new = not (in_use or stand_ins or any(plain in there for there in listings))
        if is_new:
            in_use = bool(twins) or not names.is_portable_folder(plain) or not outer.claim(plain)
        is_awkward = len(twins) > len(stand_ins) or not names.is_portable_folder(plain)

        spelt = []
        for turn, there in enumerate(listings):
            wanted = (*substitutes, plain, *stand_ins)
            found = next((each for each in wanted if each in there), None)
            if found is None and not in_use and is_awkward and self._is_writing():
                fits = _holds(self._rules[turn], plain, has_twin=bool(twins))
                found = plain if fits else substitute
            spelt.append(found or (substitute if in_use else plain))
        self.has_substituted |= substitute in spelt
        return spelt

    def folder_of(self, spelt: str) -> str:
        """The name in the tree of a folder that the manifest does not have under this spelling."""
        if "~" in spelt:
            return self._by_mark.get(names.normal(spelt)) or names.before_substitute(spelt)
        alike = self._by_key.get(STRICTEST.key(spelt), spelt)
        return alike if self._stands_in(spelt, alike) else spelt

    def _is_spare(self, outer: Folder, found: str, wanted: str) -> bool:
        """If the tree has both folders, the one that lies under its substitute has no claim."""
        if self._stands_in(found, wanted):
            return True
        return wanted in self._known and names.substitute_for(found) in outer.subfolder_names

    def _stands_in(self, found: str, wanted: str) -> bool:
        """A folder in another case or Unicode form is that folder, unless the tree has both."""
        return wanted in self._known and found not in self._known

    @cached_property
    def _known(self) -> set[str]:
        return set(self._folder_names())

    @cached_property
    def _by_mark(self) -> dict[str, str]:
        marks = (names.substitute_for, names.folder_for)
        return {names.normal(spell(name)): name for spell in marks for name in self._known}

    @cached_property
    def _by_key(self) -> dict[str, str]:
        return {STRICTEST.key(name): name for name in sorted(self._known)}

    @cached_property
    def _rules(self) -> list[NameRules]:
        return [name_rules(place) for place in self._top]


class Trail:
    """The listing of whichever folder the manifest has reached, and of those above it."""

    def __init__(self, top: Folder, spelling: Spelling) -> None:
        self._trail: list[tuple[Parts, Folder]] = [((), top)]
        self._spelling = spelling

    def at(self, parts: Parts) -> Folder:
        while self._trail[-1][0] != parts[: len(self._trail[-1][0])]:
            self._trail.pop()
        while (depth := len(self._trail[-1][0])) < len(parts):
            outer = self._trail[-1][1]
            child = outer.child(self._spelling.of_folder(outer, parts[depth]))
            self._trail.append((parts[: depth + 1], child))
        return self._trail[-1][1]

    def make(self, parts: Parts, mode_of: Callable[[Parts], int | None]) -> None:
        """Create the folder, and those above it, wherever they are missing."""
        self.at(parts)
        for (_, outer), (inner, folder) in pairwise(self._trail):
            outer.make_child(folder.spelt, partial(mode_of, inner))


def loose_site(top: Folder, name: str) -> Site:
    """People know a loose set by its name, so it has a substitute only where a place needs one."""
    plain, substitute = names.stem_for(name), names.substitute_for(name)
    if top.has_substitutes and _has_shards(site := top.site(substitute)):
        return site
    if _has_shards(site := top.site(plain)):
        return site
    fits = names.is_portable_stem(plain) or all(
        name_rules(place).allows(names.shard(plain, 0)) for place in top.reached
    )
    is_taken = any(_answers_to(spot, plain) for spot in top.look_alikes(plain))
    return top.site(plain if fits and not is_taken else substitute)


def _answers_to(spot: Spot, stem: str) -> bool:
    """Whether the place gives this shard of another set when it is asked for one of `stem`."""
    parsed = names.parse(spot.name)
    return parsed is not None and exists(spot.place, stem + spot.name.removeprefix(parsed.stem))


def _holds(rules: NameRules, name: str, *, has_twin: bool) -> bool:
    return rules.allows(name) and not (has_twin and rules.folds)


def _has_shards(site: Site) -> bool:
    return any(not names.is_temporary(spot.name) for spot in site.spots)


def _as_spelt(site: Site) -> Site:
    """Without the files whose name has another Unicode form."""
    own = names.stems_for(site.stem)
    spots = [s for s in site.spots if not (name := names.parse(s.name)) or name.stem in own]
    return replace(site, spots=spots)
