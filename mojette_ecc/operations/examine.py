"""The loop that verify, repair and info share: each repository, and each set in it."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

from mojette_ecc.backends.urls import Addresses
from mojette_ecc.errors import NotFoundError, RestoreError, StorageError, UsageError
from mojette_ecc.operations.batches import Task, for_each
from mojette_ecc.operations.losses import doubt_damage, doubting_losses, point_to_kept
from mojette_ecc.operations.options import Work
from mojette_ecc.operations.scrubbing import is_in_another_part, sifted
from mojette_ecc.reports.removals import RemovalLog
from mojette_ecc.reports.sets import Report
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Outcomes, Summary
from mojette_ecc.repository.base import Entry, Holding, Repository, Role
from mojette_ecc.repository.loose import LooseSets
from mojette_ecc.repository.rebuild import Repairing, SetFinding, check_set
from mojette_ecc.repository.repository import look_at, repositories_in
from mojette_ecc.repository.versions import beyond_reach, survive_less
from mojette_ecc.shards.sets import ShardSet

Examine = Callable[[Holding, ShardSet, Repairing, RemovalLog], SetFinding]
Act = Callable[[Repository, bool, Outcomes], None]
"""Is given a repository, whether it is the only one, and outcomes of its own to fill."""


def verify_shards(places: Addresses, only: list[str], work: Work) -> Summary:
    task, outcomes = task_for(check_set, Repairing(part=work.part)), Outcomes()

    def verify_one(repository: Repository, alone: bool, outcomes: Outcomes) -> None:
        for_each(task, repository.records(), outcomes, Work(work.threads), None)
        holdings = sifted(repository, repository.inventory(only, outcomes), work.part, outcomes)
        for_each(task, holdings, outcomes, work, total_of(repository, only, work), only_reads=True)

    with look_at(places) as given, doubting_losses(given, outcomes):
        for_each_repository(given, verify_one, work, outcomes)
        if not outcomes.has_losses:
            doubt_damage(given, outcomes)
    return outcomes.summary()


def for_each_repository(given: LooseSets, act: Act, work: Work, outcomes: Outcomes) -> None:
    """A name that was asked for need only be in one of them."""
    missed, seen = [], 0
    for repository, alone in repositories_in(given, outcomes):
        if work.scheduler is not None and alone and not repository.is_tree:
            raise UsageError("a scheduler shares out the files of a tree, and this is not one")
        seen += 1
        own = Outcomes()
        try:
            act(repository, alone, own)
            point_to_kept(repository, own)
        except NotFoundError as error:
            missed.append(error)
        except RestoreError as error:
            if alone:
                raise
            own.fail("", error)
        outcomes.merge(own)
    if missed and len(missed) == seen:
        raise missed[0]
    outcomes.notes += [*_notes_on_kept(outcomes), *given.notes]
    if work.part is not None:
        outcomes.notes.append(work.part.note)


def total_of(repository: Repository, only: list[str], work: Work) -> int | None:
    """The bytes to show progress against. Loose sets each show their own."""
    if not repository.is_tree:
        return None
    if work.progress is None:
        return 0
    entries = repository.entries(only)
    return sum(entry.size for entry in entries if not is_in_another_part(entry, work.part))


def task_for(examine: Examine, how: Repairing) -> Task:
    return partial(_examine, examine, how)


def _notes_on_kept(outcomes: Outcomes) -> list[str]:
    notes = []
    if outcomes.kept:
        notes.append(
            f"kept versions, and files that have left the tree: {outcomes.kept:,}. "
            "decode --kept restores them, and mojette forget deletes them."
        )
    if weaker := outcomes.weaker_versions:
        notes.append(survive_less(weaker))
    return notes


def _examine(
    examine: Examine, how: Repairing, holding: Holding, outcomes: Outcomes, work: Work
) -> None:
    how = replace(how, threads=work.threads, progress=work.progress)
    if holding.kept:
        finding = _examine_kept(examine, how, holding, outcomes)
    else:
        with closing(holding.open()) as shard_set:
            finding = examine(holding, shard_set, how, outcomes.removals)
        _enter_current(holding, finding, outcomes)
    if finding is not None and finding.tidying is not None:
        outcomes.deferred.append(finding.tidying)
    if finding is not None and finding.errors:
        raise StorageError("\n".join(map(str, finding.errors))) from finding.errors[0]


def _enter_current(holding: Holding, finding: SetFinding, outcomes: Outcomes) -> None:
    live = [entry for entry in holding.files if not entry.removed]
    outcomes.kept += len(holding.files) - len(live)
    if finding.read is not None and finding.report.status == Status.INTACT and not finding.errors:
        read = [entry for entry in live if _begins_in(entry, finding.read, finding.report)]
        outcomes.count(Status.SKIPPED, len(live) - len(read))
        outcomes.limit(finding.report.spare_places)
        live = read
    any_lost = False
    for report, files in holding.reports_on(live, finding.report):
        _enter(holding, report, 0 if finding.errors else files, outcomes)
        any_lost = any_lost or report.status == Status.LOST
    if finding.report.status == Status.LOST and not any_lost:
        message = "has a lost stripe, which holds no current file. Repair writes it anew."
        outcomes.fail(holding.site.stem, StorageError(f"pack {holding.site.stem} {message}"))


def _begins_in(entry: Entry, stripes: range, report: Report) -> bool:
    """A file in a pack counts where it begins. One with its own set counts in each part of it."""
    if not entry.pack:
        return bool(stripes)
    return min(entry.offset // max(1, report.info.stripe_bytes), report.info.stripes - 1) in stripes


def _examine_kept(
    examine: Examine, how: Repairing, holding: Holding, outcomes: Outcomes
) -> SetFinding | None:
    """A kept set may be only what a stale disk held of an old version, so its loss is a remark."""
    try:
        with closing(holding.open()) as shard_set:
            finding = (
                examine(holding, shard_set, how, outcomes.removals) if shard_set.enough else None
            )
    except RestoreError:
        finding = None
    if finding is None or finding.report.status == Status.LOST:
        for entry in holding.files:
            if finding is None or holding.report_on(entry, finding.report).status == Status.LOST:
                outcomes.notes.append(beyond_reach(entry.path))
        return None
    first, report = holding.files[0], finding.report
    if holding.role is not Role.MANIFEST:
        outcomes.kept += len(holding.files)
        outcomes.note_kept_margin(first.path, report.spare_places or 0)
    if report.status != Status.INTACT:
        report = holding.report_on(first, replace(report, spare_places=None))
        _enter(holding, report, 0 if finding.errors else 1, outcomes)
    return finding


def _enter(holding: Holding, report: Report, files: int, outcomes: Outcomes) -> None:
    """With errors, `files` is 0: they are counted as failed, and the report only adds detail."""
    outcomes.add(report, report.info.name if holding.in_tree else None, files=files)
