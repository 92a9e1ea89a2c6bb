"""The repair of a tree. verb.py says what is left out when a file is lost."""

from contextlib import closing, suppress
from dataclasses import replace

from mojette_ecc.errors import UsageError
from mojette_ecc.gate.rehearsal import rehearsed
from mojette_ecc.operations.batches import for_each
from mojette_ecc.operations.examine import task_for, total_of
from mojette_ecc.operations.options import Work
from mojette_ecc.operations.pruning.prune import Pruning, prune, rewritten
from mojette_ecc.operations.repair.tidying import LEFT_UNTIDY, take_deferred, tidy
from mojette_ecc.operations.scrubbing import sifted
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Holding
from mojette_ecc.repository.listing import list_folder, standing_of
from mojette_ecc.repository.marks import clear_mark, mark_as_tree, note_weaker_versions, put_mark
from mojette_ecc.repository.places import beside_other_files
from mojette_ecc.repository.rebuild import Repairing, Tidying, repair_set
from mojette_ecc.repository.tree.generations import Generations
from mojette_ecc.repository.tree.sweeper import Sweeper, abandoned_packs, dropped_by
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.repository.tree.unfinished import begin_run


class TreeRepair:
    """Adds what the places lack, and then, unless a file is lost, clears away what is stale."""

    def __init__(self, tree: Tree, only: list[str], outcomes: Outcomes, work: Work) -> None:
        # A path that the tree lacks is refused before anything is written.
        tree.entries(only)
        tree.review()
        tree.making = True
        self._tree, self._only, self._outcomes, self._work = tree, only, outcomes, work
        self._behind = tree.behind
        self._task = task_for(repair_set, Repairing(lineage=tree.lineage, part=work.part))
        self._sees_all = not only and (work.part is None or work.part.total == 1)
        """Only a repair that has read everything may remove older manifests and packs."""

    def run(self) -> None:
        tree, outcomes = self._tree, self._outcomes
        outcomes.notes += map(beside_other_files, tree.foreign())
        with suppress(OSError, UsageError):
            mark_as_tree(tree.top, tree.manifest.header.get("id"), self._behind)
            if tree.unfinished:
                begin_run(tree)
        outcomes.notes += tree.notes

        holdings = tree.listed_holdings(self._only, outcomes)
        holdings = sifted(tree, holdings, self._work.part, outcomes)
        for_each(self._task, holdings, outcomes, self._work, total_of(tree, self._only, self._work))
        for_files = take_deferred(outcomes)
        for_manifest = self._add_manifest()

        # Of the files that it has not read, a partial repair asks at least the tags.
        has_untidy = bool(for_files or tree.unfinished)
        unseen_loss = not self._sees_all and has_untidy and not tree.is_complete
        if not (outcomes.has_losses or unseen_loss):
            self._tidy(for_files, for_manifest)
        else:
            if for_files or for_manifest or tree.generations.relatives:
                outcomes.notes.append(LEFT_UNTIDY)
            self._repair_kept()
        if not (self._only or tree.top.errors or tree.lacks_places):
            with outcomes.guard(names.PACKS):
                self._rescue()

    def _add_manifest(self) -> list[Tidying]:
        """A place that holds the manifest is taken to be up to date, unless it is marked."""
        top = self._tree.top
        with suppress(OSError, UsageError):
            put_mark(top, names.BEHIND, self._behind)
        unmarked = [place for place in self._behind if place not in top.marks.get(names.BEHIND, ())]
        if unmarked and (
            not self._sees_all or self._outcomes.failures or self._outcomes.has_losses
        ):
            return []
        records = self._tree.records()
        if self._outcomes.has_losses:
            records = self._away_from_older_manifests(records)
        for_each(self._task, records, self._outcomes, Work(self._work.threads), None)
        return take_deferred(self._outcomes)

    def _away_from_older_manifests(self, records: list[Holding]) -> list[Holding]:
        """Disks with an older manifest still give that state by themselves, until they get ours."""
        generations = self._tree.generations
        older = {key for each in generations.sets for key in standing_of(each).places}
        older -= generations.holders
        if not older:
            return records
        site = records[0].site
        rows = [row for row in zip(site.places, site.roots, strict=True) if row[0].key not in older]
        if all(place.key in generations.holders for place, _ in rows):
            return []
        site = replace(site, places=[place for place, _ in rows], roots=[root for _, root in rows])
        return [replace(records[0], site=site)]

    def _tidy(self, for_files: list[Tidying], for_manifest: list[Tidying]) -> None:
        """Older manifests go last, as they say which of the stale shards are mere scraps."""
        tree, outcomes = self._tree, self._outcomes
        abandoned = abandoned_packs(tree) if tree.unfinished else set()
        if tree.unfinished and self._close_the_run(abandoned):
            for_manifest = []
        tidy(for_files, outcomes, self._work)
        if not self._sees_all:
            self._repair_kept()
            return
        if not tree.top.errors:
            sweeper = Sweeper(tree.relisted(), outcomes)
            with outcomes.guard(""):
                sweeper.clear_packs(abandoned=abandoned)
                if tree.unfinished or self._behind or self._work.scheduler is not None:
                    sweeper.clear_folders()
        if not outcomes.failures:
            tidy(for_manifest, outcomes)
        has_caught_up = not outcomes.failures
        self._repair_kept()
        if has_caught_up:
            clear_mark(tree.top, names.BEHIND)

    def _repair_kept(self) -> None:
        """These come late, as tidying can add to them."""
        if self._only:
            return
        top, outcomes = self._tree.top.relisted(), self._outcomes
        tree = replace(self._tree, top=top)
        if self._tree.generations.relatives:
            tree.generations = Generations(top)
        for_each(self._task, tree.kept_holdings(outcomes), outcomes, Work(self._work.threads), None)
        steps = take_deferred(outcomes)
        if not outcomes.has_losses:
            tidy(steps, outcomes)
        if outcomes.weaker_versions:
            note_weaker_versions(top)

    def _close_the_run(self, abandoned: set[str]) -> bool:
        """What a killed run wrote is about to be cleared away, so its manifest must never count.

        A place that is not here may hold that manifest. A later one outranks it, so write one.
        """
        tree, current = self._tree, self._tree.generations.current
        lacking = any(place.key not in tree.generations.holders for place in tree.top.places)
        if current is None or not (lacking or tree.lacks_places):
            return False
        if abandoned:
            tree.manifest.header["dropped"] = sorted(dropped_by(tree.manifest.header) | abandoned)
        reached = Generations(list_folder(tree.top.reached))
        reached.commit(tree.manifest, current.layout.code, tree.lineage, self._outcomes)
        return True

    def _rescue(self) -> None:
        """A pack with a lost stripe cannot be repaired, so its other files move to a new one."""
        outcomes, victims = self._outcomes, self._packs_to_rescue()
        if not victims:
            return
        top, moving = list_folder(self._tree.top.places), Outcomes()
        tree = Tree(top, self._tree.manifest, Generations(top))
        if not outcomes.has_losses:
            tree.review()
            prune(tree, Pruning(unsound=victims), moving, self._work).close()
        elif tree.generations.current is not None:
            with closing(rewritten(tree, victims, lambda _: False, moving)) as new:
                if not new.same_as(tree.manifest):
                    tree.generations.add(new, tree.generations.current.layout.code)
        outcomes.removals.merge(moving.removals)
        if rehearsed(top.places):
            return

        left = {each.path for each in moving.failures}
        if names.PACKS in left:
            outcomes.failures += [each for each in moving.failures if each.path == names.PACKS]
            return
        set_ids = {self._tree.manifest.packs[stem].set_id for stem in victims}
        for turn, report in enumerate(outcomes.reports):
            stranded = report.status == Status.REPAIRABLE and report.info.set_id in set_ids
            if stranded and report.info.name not in left:
                note = "moved out of a pack with a lost stripe"
                outcomes.reports[turn] = replace(report, status=Status.REPAIRED, notes=(note,))
        if not left:
            idle = [each for each in outcomes.failures if each.path in victims]
            outcomes.failures = [each for each in outcomes.failures if each not in idle]
            outcomes.count(Status.REPAIRED, len(idle))

    def _packs_to_rescue(self) -> set[str]:
        reports = self._outcomes.reports
        lost = {each.info.set_id for each in reports if each.status == Status.LOST}
        lost &= {r.info.set_id for r in reports if r.status == Status.REPAIRABLE and r.info.size}
        # Where the lost stripe holds no current file, the failure bears the pack's name.
        idle = {each.path for each in self._outcomes.failures}
        packs = self._tree.manifest.packs
        return {stem for stem, pack in packs.items() if pack.set_id in lost or stem in idle}
