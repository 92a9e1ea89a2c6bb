"""Carry out the fates of what lies in a tree's places outside the names of its current sets."""

from collections.abc import Collection, Sequence
from contextlib import closing, suppress

from mojette_ecc.errors import RestoreError, StorageError
from mojette_ecc.gate.drafts import sweep
from mojette_ecc.gate.rehearsal import rehearsed
from mojette_ecc.gate.rules import Foreseen, Grounds, Superseded
from mojette_ecc.gate.sets import Heir, is_whole, spots_of
from mojette_ecc.reports.status import Reason
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import fates, names
from mojette_ecc.repository.base import Entry
from mojette_ecc.repository.fates import Fate
from mojette_ecc.repository.listing import Site, survey
from mojette_ecc.repository.settle import discard, keep
from mojette_ecc.repository.tree.census import Namesakes, StoppedRun, all_namesakes, unlisted_packs
from mojette_ecc.repository.tree.generations import Generations, Header, time_of
from mojette_ecc.repository.tree.packs import NAME as PACK_NAME
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.shards.sets import ShardSet


def dropped_by(header: Header) -> set[str]:
    listed = header.get("dropped")
    return set(map(str, listed)) if isinstance(listed, list) else set()


def abandoned_packs(tree: Tree) -> set[str]:
    """The packs of runs that began after this manifest's run, and never wrote a manifest."""
    current, since = tree.generations.current, tree.manifest.header.get("time")
    if not isinstance(since, int):
        since = time_of(current) if current else 0
    found = set()
    for stem, spots in unlisted_packs(tree):
        sets = survey(spots, {}).sets
        if any(fates.may_have_been_on_record(each, tree.lineage) for each in sets):
            continue
        if sets and all(time_of(s) > since and s.description.name == PACK_NAME for s in sets):
            found.add(stem)
    return found


class Sweeper:
    """Clears away what killed runs, dropped packs and stale disks have left.

    Its tree must have a fresh listing, and the manifest that is now current in the places.
    """

    def __init__(
        self, tree: Tree, outcomes: Outcomes, *, as_found: bool = False, repairs: bool = True
    ) -> None:
        """The flags tell a dry run what the real one would have done by now.

        `as_found` says that it has written nothing, so the real sets can be asked. `repairs` says
        that it has made every pack whole that could be.
        """
        self._tree, self._outcomes = tree, outcomes
        self._as_found, self._repairs = as_found, repairs
        self._heirs: dict[str, Heir] = {}

    def clear_folders(self, *, keep_stopped_runs_sets: bool = False) -> None:
        """Only an encode knows that the source no longer wants what a stopped run has written."""
        stopped_run = StoppedRun(self._tree)
        sweep(self._tree.top.spots(names.MANIFEST), self._outcomes.removals)
        for found in all_namesakes(self._tree):
            sweep(found.folder.by_stem[found.stem], self._outcomes.removals)
            if found.entry is None:
                self._clear_unlisted(found, keep_stopped_runs_sets and stopped_run.wrote(found))
            elif found.entry.pack and found.spots:
                site = self._tree.spelling.site(found.folder, found.entry.name)
                self.clear_packed(found.entry, site)

    def clear_packed(self, entry: Entry, site: Site) -> None:
        """A file that now lies in a pack needs its own set no more."""
        if not site.named:
            return
        for each in site.survey().sets:
            with closing(each):
                fate = fates.of_file_version(each, entry, site, self._tree.lineage)
            self._carry_out(fate, each, site, [entry.pack])

    def clear_packs(
        self,
        accounted_for: Collection[str] = (),
        abandoned: Collection[str] = (),
        heirs: Collection[str] = (),
    ) -> None:
        """This run has itself found a new home, or leave to go, for each file in `accounted_for`.

        The packs of the manifest's own generation must be whole, and so must those in `heirs`.
        A pack that an earlier run gave up may have come back on a stale disk, after a disaster.
        Any pack may be the heir of such a one, so all must be whole.
        """
        tree, header = self._tree, self._tree.manifest.header
        sweep(tree.packs.all_spots(), self._outcomes.removals)
        dropped, fresh = dropped_by(header), [*self._fresh_packs(), *heirs]
        for stem, spots in unlisted_packs(tree):
            if not (stem in dropped or stem in abandoned or tree.lineage.outgrown):
                continue
            sets, wrecks = survey(spots, tree.packs.errors)
            released = stem in dropped and (stem in accounted_for or tree.is_complete)
            decided = [
                fates.of_unlisted_pack(
                    each, tree.packs, tree.lineage, dropped=released, abandoned=stem in abandoned
                )
                for each in sets
            ]
            if Fate.LEAVE in decided or any(each.unreached for each in wrecks):
                continue
            if decided or released:
                reason = Reason.OURS if stem in abandoned else Reason.SUPERSEDED
                is_gone, needed = False, fresh
                if stem not in accounted_for and stem not in abandoned:
                    needed = list(tree.manifest.packs)
                with suppress(RestoreError):
                    is_gone = discard(spots, self._grounds(needed, reason), self._outcomes)
                if stem in accounted_for and not is_gone:
                    raise StorageError(
                        f"pack {stem} stays, as a pack that was to take over from it is not whole. "
                        "Run mojette repair."
                    )

    def heirs(self, packs: Collection[str]) -> list[Heir]:
        if rehearsed(self._tree.top.places):
            # Those that a dry run has only pretended to write cannot be asked.
            packs = [stem for stem in packs if not self._is_pretended(stem)]
        return list(map(self._heir, packs))

    def _fresh_packs(self) -> list[str]:
        generation = self._tree.manifest.header.get("generation")
        return [stem for stem in self._tree.manifest.packs if stem.startswith(f"{generation}-")]

    def _clear_unlisted(self, found: Namesakes, by_stopped_run: bool) -> None:
        lineage = self._tree.lineage
        if not (by_stopped_run or lineage.outgrown or lineage.spared):
            return
        for each in survey(found.spots, found.folder.errors).sets:
            with closing(each):
                site = self._tree.spelling.site(found.folder, each.description.name)
                fate = fates.of_unlisted(each, found.folder, lineage, by_stopped_run=by_stopped_run)
            if names.is_safe(each.description.name):
                self._carry_out(fate, each, site, [])

    def _carry_out(self, fate: Fate, other: ShardSet, site: Site, packs: Sequence[str]) -> None:
        if fate is Fate.KEEP:
            keep(site, other, self._outcomes)
        elif fate is Fate.DELETE:
            with suppress(RestoreError):
                discard(spots_of(other), self._grounds(packs), self._outcomes)

    def _grounds(self, packs: Sequence[str], reason: Reason = Reason.SUPERSEDED) -> Grounds:
        """The manifest is the record that takes over, and these packs hold the bytes."""
        is_dry_run = rehearsed(self._tree.top.places) and not self._as_found
        if is_dry_run and all(map(self._would_be_whole, packs)):
            return Foreseen(reason)
        return Superseded([self._heir(stem) for stem in (names.MANIFEST, *packs)], reason)

    def _would_be_whole(self, stem: str) -> bool:
        if self._is_pretended(stem):
            return True
        pack = self._tree.whole_pack(stem)
        if self._repairs:
            return pack.has_enough()
        with closing(pack.open()) as found:
            return is_whole(found)

    def _is_pretended(self, stem: str) -> bool:
        """Whether a dry run has written it: its generation is later than any in the places."""
        generations = self._tree.generations
        stored = generations.header(generations.current) if generations.current else {}
        generation = stored.get("generation")
        if not isinstance(generation, int):
            return True
        return names.is_pack(stem) and int(stem.partition("-")[0]) > generation

    def _heir(self, stem: str) -> Heir:
        if stem not in self._heirs:
            if stem != names.MANIFEST:
                self._heirs[stem] = Heir(self._tree.whole_pack(stem).open())
            elif (manifest := Generations(self._tree.top).current) is not None:
                self._heirs[stem] = Heir(manifest)
            else:
                raise RestoreError("the manifest has gone")
        return self._heirs[stem]
