"""The one loop of verify, repair and info: each repository, and each set in it."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

from mojette_ecc.backends.urls import Addresses
from mojette_ecc.errors import NotFoundError, RestoreError, StorageError, UsageError
from mojette_ecc.operations.batches import Task, for_each
from mojette_ecc.operations.options import Work
from mojette_ecc.reports.summary import Outcomes, Summary
from mojette_ecc.repository.base import Holding, Repository
from mojette_ecc.repository.loose import LooseSets
from mojette_ecc.repository.rebuild import Finding, Mending, check
from mojette_ecc.repository.repository import look_at, repositories_in
from mojette_ecc.repository.versions import beyond_reach
from mojette_ecc.shards.sets import ShardSet

Examine = Callable[[Holding, ShardSet, Mending], Finding]


def verify_shards(places: Addresses, which: str | None, work: Work) -> Summary:
    only, task = [] if which is None else [which], task_for(check, Mending())

    def verify_one(repository: Repository, alone: bool, outcomes: Outcomes) -> None:
        for_each(task, repository.records(), outcomes, Work(work.threads), None)
        check_sets(repository, task, only, outcomes, work, only_reads=True)

    with look_at(places) as given:
        return for_each_repository(given, verify_one, work)


def for_each_repository(
    given: LooseSets, act: Callable[[Repository, bool, Outcomes], None], work: Work
) -> Summary:
    """A name that was asked for need only be in one of them."""
    outcomes, missed, seen = Outcomes(), [], 0
    for repository, alone in repositories_in(given, outcomes):
        if work.scheduler is not None and alone and not repository.is_tree:
            raise UsageError("a scheduler shares out the files of a tree, and this is not one")
        seen += 1
        try:
            act(repository, alone, outcomes)
        except NotFoundError as error:
            missed.append(error)
        except RestoreError as error:
            if alone:
                raise
            outcomes.fail("", error)
    if missed and len(missed) == seen:
        raise missed[0]
    if kept := outcomes.counts.pop("kept", 0):
        outcomes.notes.append(
            f"kept versions, and files that have left the tree: {kept:,}. "
            "decode --kept restores them, and mojette forget deletes them."
        )
    outcomes.notes += given.notes
    return outcomes.summary()


def check_sets(
    repository: Repository,
    task: Task,
    only: list[str],
    outcomes: Outcomes,
    work: Work,
    *,
    only_reads: bool = False,
) -> None:
    total = None
    if repository.is_tree:
        total = sum(entry.size for entry in repository.entries(only)) if work.progress else 0
    for_each(
        task, repository.inventory(only, outcomes), outcomes, work, total, only_reads=only_reads
    )


def task_for(examine: Examine, how: Mending) -> Task:
    return partial(_examine, examine, how)


def _examine(
    examine: Examine, how: Mending, holding: Holding, outcomes: Outcomes, work: Work
) -> None:
    try:
        with closing(holding.open()) as shard_set:
            if holding.kept and not shard_set.enough:
                raise RestoreError
            how = replace(how, threads=work.threads, progress=work.progress)
            report, errors = examine(holding, shard_set, how)
            if holding.kept and report.status == "lost":
                about = ((entry, holding.report_on(entry, report)) for entry in holding.files)
                holding = replace(holding, files=[e for e, each in about if each.status == "lost"])
                raise RestoreError
    except RestoreError:
        if not holding.kept:
            raise
        # It may be only what a stale disk held of an old version, so this is no loss to report.
        outcomes.notes += (beyond_reach(entry.path) for entry in holding.files)
        return
    live = [entry for entry in holding.files if not entry.removed]
    outcomes.counts["kept"] += len(holding.files) - len(live)
    if not live:
        live, report = (
            [holding.files[0]] * (report.status != "intact"),
            replace(report, spare_places=None),
        )
    statuses = set()
    for each, files in holding.reports_on(live, report):
        outcomes.add(each, each.info.name if holding.in_tree else None)
        # With an error, the files are counted as failed.
        outcomes.counts[each.status] += -1 if errors else files - 1
        statuses.add(each.status)
    if report.status == "lost" and "lost" not in statuses:
        message = "has a lost stripe, which holds no current file. Repair writes it anew."
        outcomes.fail(holding.site.stem, StorageError(f"pack {holding.site.stem} {message}"))
    if errors:
        raise StorageError("\n".join(map(str, errors)))
