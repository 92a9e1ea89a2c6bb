"""The second step of a repair: carry out what the first has put off."""

from dataclasses import replace

from mojette_ecc.operations.batches import run_batches
from mojette_ecc.operations.options import Work
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository.rebuild import Tidying

LEFT_UNTIDY = "a file is lost, so nothing was removed: older versions and manifests all stay"


def take_deferred(outcomes: Outcomes) -> list[Tidying]:
    steps, outcomes.deferred = outcomes.deferred, []
    return [step for step in steps if isinstance(step, Tidying)]


def tidy(steps: list[Tidying], outcomes: Outcomes, work: Work | None = None) -> None:
    """Without `work` they go in turn, as loose sets may have a claim on each other's names."""
    if work is None:
        results = iter([_tidy_batch(steps, Work())])
    else:
        results = run_batches(_tidy_batch, steps, Work(work.threads))
    renamed: dict[str, str] = {}
    failed: set[str] = set()
    for labels, done in results:
        renamed |= labels
        failed |= {each.path for each in done.failures}
        outcomes.merge(done)
    for turn, report in enumerate(outcomes.reports):
        if not renamed.keys().isdisjoint(report.written):
            written = tuple(renamed.get(label, label) for label in report.written)
            outcomes.reports[turn] = replace(report, written=written)
        if report.info.name in failed:
            outcomes.withdraw(turn)


def _tidy_batch(steps: list[Tidying], work: Work) -> tuple[dict[str, str], Outcomes]:
    renamed, outcomes = dict[str, str](), Outcomes()
    for step in steps:
        with outcomes.guard(step.path):
            renamed |= step.carry_out(outcomes)
    return renamed, outcomes
