"""The repair of loose sets."""

from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import replace

from mojette_ecc.operations.batches import for_each
from mojette_ecc.operations.examine import task_for
from mojette_ecc.operations.options import Work
from mojette_ecc.operations.repair.tidying import LEFT_UNTIDY, take_deferred, tidy
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository.base import Holding
from mojette_ecc.repository.loose import LooseSets
from mojette_ecc.repository.rebuild import Repairing, repair_set


def repair_loose(sets: LooseSets, only: list[str], outcomes: Outcomes, work: Work) -> None:
    """Kept versions come last, as tidying the current ones can add to them."""

    def repair_each(holdings: Iterable[Holding], done: Outcomes) -> None:
        for_each(task_for(repair_set, Repairing(part=work.part)), holdings, done, work, None)
        steps = take_deferred(done)
        if not (done.has_losses or outcomes.has_losses):
            tidy(steps, done)
        elif steps:
            done.notes.append(LEFT_UNTIDY)

    repair_each((each for each in sets.inventory(only, outcomes) if not each.kept), outcomes)
    if only:
        return
    with ExitStack() as stack:
        now = stack.enter_context(closing(sets.relisted(Status.REPAIRED in outcomes.counts)))
        while not outcomes.failures and (freed := list(now.freed_since(sets))):
            repair_each(freed, again := Outcomes())
            _revise(outcomes, again)
            sets, now = now, stack.enter_context(closing(now.relisted(True)))
        repair_each(now.holdings(now.marked_kept(), outcomes), outcomes)


def _revise(first: Outcomes, second: Outcomes) -> None:
    """One report for each set, though some were repaired twice."""
    later = {report.info.set_id: report for report in second.reports if report.written}
    failed = {each.path for each in second.failures}
    first.spare_places = None
    for turn, report in enumerate(first.reports):
        if last := later.get(report.info.set_id):
            report = first.reports[turn] = replace(
                report,
                status=last.status,
                spare_places=last.spare_places,
                written=report.written + last.written,
                notes=report.notes + last.notes,
            )
        first.limit(report.spare_places)
        if report.info.name in failed:
            first.withdraw(turn)
    first.merge(Outcomes(failures=second.failures, notes=second.notes, removals=second.removals))
