"""Mend what the places hold."""

from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import Any

from mojette_ecc.backends.urls import Addresses
from mojette_ecc.errors import UsageError
from mojette_ecc.gate.drafts import locked
from mojette_ecc.operations.batches import Task, for_each
from mojette_ecc.operations.examine import check_sets, for_each_repository, task_for
from mojette_ecc.operations.options import Work
from mojette_ecc.operations.pruning.prune import rewrite
from mojette_ecc.operations.sidecars import Path, check_places
from mojette_ecc.reports.sets import Progress
from mojette_ecc.reports.summary import Outcomes, Summary
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Repository
from mojette_ecc.repository.listing import list_folder
from mojette_ecc.repository.loose import LooseSets
from mojette_ecc.repository.marks import clear_mark, mark_as_tree, put_mark
from mojette_ecc.repository.places import bare_mount_points, probe, record_mounts
from mojette_ecc.repository.rebuild import Mending, repair_set
from mojette_ecc.repository.repository import look_at
from mojette_ecc.repository.tree.generations import Generations
from mojette_ecc.repository.tree.leftovers import Sweeper, abandoned_packs, take_census
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.sidecar.info import Task as SidecarTask
from mojette_ecc.support.printing import printable


def repair(
    places: Addresses,
    *,
    which: str | None = None,
    dry_run: bool = False,
    data: Path | None = None,
    force: bool = False,
    threads: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Summary:
    """Verify, then rewrite damaged shards and recreate missing ones. A lost set is left alone."""
    work = Work(threads, progress, scheduler)
    only, task = [] if which is None else [which], task_for(repair_set, Mending(dry_run=dry_run))

    def repair_one(repository: Repository, alone: bool, outcomes: Outcomes) -> None:
        if isinstance(repository, Tree) and not alone and repository.lacks_places:
            outcomes.fail(names.MANIFEST, _mixed_up(repository))
        elif isinstance(repository, Tree) and not dry_run:
            _repair_tree(repository, task, only, outcomes, work)
        elif isinstance(repository, LooseSets) and not (dry_run or only):
            _repair_loose(repository, task, outcomes, work)
        else:
            check_sets(repository, task, only, outcomes, work)
            for_each(task, repository.records(), outcomes, Work(threads), None)
        if alone and not dry_run:
            with suppress(OSError, UsageError):
                record_mounts(repository.top)

    def shards(places: Addresses) -> Summary:
        with look_at(places) as given, ExitStack() as stack:
            if not given.places:
                raise UsageError("a stream cannot be repaired: give shard files or places")
            if not dry_run:
                _prepare(given, stack)
            for place, error in bare_mount_points(given.top).items():
                given.top.leave_out(place, error)
            given.notes[:] = dict.fromkeys([*given.notes, *given.top.notes()])
            return for_each_repository(given, repair_one, work)

    action = "dry run" if dry_run else "repair"
    return check_places(places, data, SidecarTask(action, which, force, threads, progress), shards)


def _prepare(given: LooseSets, stack: ExitStack) -> None:
    top, stale = given.top, False
    # A bucket that is gone is made again. A folder that is gone may be a disk not mounted.
    for place, error in top.errors.items() if top.groups else ():
        if place.atomic and isinstance(error, FileNotFoundError):
            with suppress(OSError):
                place.make()
                stale = True
    if stale or top.holds_tree or len(top.places) > 1:
        silent = {p: e for p, e in top.errors.items() if not isinstance(e, FileNotFoundError)}
        # Before the locks, as a run would wait for itself at a place that it has under two names.
        given.top, aliases = probe([place for place in top.places if place not in silent])
        if top.holds_tree:
            stack.enter_context(locked(p for p in given.top.reached if p not in aliases))
        if aliases or silent or top.holds_tree:
            given.top = list_folder([place for place in top.places if place not in aliases], silent)
        given.notes[:] = (
            printable(f"{alias.label} is {place.label} under another name")
            for alias, place in aliases.items()
        )


def _repair_loose(sets: LooseSets, task: Task, outcomes: Outcomes, work: Work) -> None:
    """Kept versions come last, as mending the current ones can add to them."""
    live = (holding for holding in sets.inventory((), outcomes) if not holding.kept)
    done = Outcomes()
    for_each(task, live, done, work, None)
    with ExitStack() as stack:
        now = stack.enter_context(closing(sets.relisted(bool(done.counts["repaired"]))))
        while not done.failures and (freed := list(now.freed_since(sets))):
            for_each(task, freed, again := Outcomes(), work, None)
            done = _revised(done, again)
            sets, now = now, stack.enter_context(closing(now.relisted(True)))
        outcomes.merge(done)
        for_each(task, now.holdings(now.marked_kept(), outcomes), outcomes, work, None)


def _revised(first: Outcomes, second: Outcomes) -> Outcomes:
    """One report for each set, though some were repaired twice."""
    later = {report.info.set_id: report for report in second.reports if report.written}
    both = Outcomes(notes=first.notes + second.notes, failures=second.failures)
    failed = {each.path: "lost" if each.kind == "lost" else "failed" for each in second.failures}
    for report in first.reports:
        if last := later.get(report.info.set_id):
            written, notes = report.written + last.written, report.notes + last.notes
            report = replace(report, status=last.status, spare_places=last.spare_places)
            report = replace(report, written=written, notes=notes)
        both.add(report)
        if report.info.name in failed:
            both.counts.update({report.status: -1, failed[report.info.name]: 1})
    return both


def _repair_tree(tree: Tree, task: Task, only: list[str], outcomes: Outcomes, work: Work) -> None:
    """The manifest comes last, as a place that holds it is taken to be up to date."""
    top, behind, tree.making = tree.top, tree.behind, True
    failures, lost = len(outcomes.failures), outcomes.counts["lost"]
    tree.entries(only)
    with suppress(OSError, UsageError):
        mark_as_tree(top, tree.manifest.header.get("id"), behind)
    latest = tree
    if tree.unfinished:
        put_mark(top, names.UNFINISHED, top.reached)
        latest = _close_the_run(tree)
    outcomes.notes += tree.notes
    total = sum(entry.size for entry in tree.entries(only)) if work.progress else 0
    listed = tree.entries(only) if only else tree.manifest.entries()
    for_each(task, tree.holdings(listed, outcomes), outcomes, work, total)
    if not only and not top.errors:
        sweeper = Sweeper(Tree(list_folder(top.places), tree.manifest, tree.generations))
        with outcomes.guard(""):
            sweeper.clear_packs()
            if tree.unfinished or behind or work.scheduler is not None:
                sweeper.clear_folders()
        outcomes.notes += sweeper.notes
    if not only:
        # Kept versions come last, as the steps above can add to them.
        now = Tree(list_folder(top.places, top.errors), tree.manifest, tree.generations, True)
        census = take_census(now)
        outcomes.notes += census.notes
        kept = now.holdings(iter(census.kept), outcomes)
        for_each(task, kept, outcomes, Work(work.threads), None)
    healed = not only and (len(outcomes.failures), outcomes.counts["lost"]) == (failures, lost)
    if not healed:
        with suppress(OSError, UsageError):
            put_mark(top, names.BEHIND, behind)
        if any(place not in top.marks.get(names.BEHIND, ()) for place in behind):
            return
    for_each(task, latest.records(), outcomes, Work(work.threads), None)
    if healed:
        clear_mark(top, names.BEHIND)
    elif not (only or top.errors or tree.lacks_places):
        with outcomes.guard(names.PACKS):
            _rescue(tree, outcomes, work)


def _rescue(tree: Tree, outcomes: Outcomes, work: Work) -> None:
    """A pack with a lost stripe cannot be mended, so its other files move to a new one."""
    lost = {each.info.set_id for each in outcomes.reports if each.status == "lost"}
    lost &= {r.info.set_id for r in outcomes.reports if r.status == "repairable" and r.info.size}
    # Where the lost stripe holds no current file, the failure bears the pack's name.
    idle = {each.path for each in outcomes.failures}
    packs = {s: p.set_id for s, p in tree.manifest.packs.items() if p.set_id in lost or s in idle}
    if not packs:
        return
    top, moving = list_folder(tree.top.places), Outcomes()
    rewrite(Tree(top, tree.manifest, Generations(top)), lambda _: False, set(packs), moving, work)
    left, note = {each.path for each in moving.failures}, "moved out of a pack with a lost stripe"
    for turn, report in enumerate(outcomes.reports):
        stranded = report.status == "repairable" and report.info.set_id in packs.values()
        if stranded and report.info.name not in left:
            outcomes.reports[turn] = replace(report, status="repaired", notes=(note,))
            outcomes.counts.update(repairable=-1, repaired=1)
    for failure in [each for each in outcomes.failures if each.path in packs and not left]:
        outcomes.failures.remove(failure)
        outcomes.counts.update(failed=-1, repaired=1)


def _close_the_run(tree: Tree) -> Tree:
    """What a killed run wrote is about to be cleared away, so its manifest must never count.

    A place that is not here may hold that manifest. A later one outranks it.
    """
    header, current = tree.manifest.header, tree.generations.current
    if abandoned := abandoned_packs(tree):
        header["dropped"] = [*header.get("dropped", ()), *abandoned]
    lacking = any(place.key not in tree.generations.holders for place in tree.top.places)
    if current is None or not (lacking or tree.lacks_places):
        return tree
    put_mark(tree.top, names.BEHIND, tree.behind)
    Generations(list_folder(tree.top.reached)).commit(tree.manifest, current.layout.code)
    top = list_folder(tree.top.places, tree.top.errors)
    return Tree(top, tree.manifest, Generations(top))


def _mixed_up(tree: Tree) -> UsageError:
    places = ", ".join(place.label for place in tree.top.reached)
    return UsageError(
        printable(
            f"the tree {tree.manifest.header.get('name')} is in {places}, which are not all of its "
            "places, and the others given hold something else. It is left as it is. Give its own "
            "places, or an empty one for each that is gone."
        )
    )
