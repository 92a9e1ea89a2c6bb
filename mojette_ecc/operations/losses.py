"""Before a reader calls a file lost: was it only overtaken by a run, and is an older one there?"""

from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import islice

from mojette_ecc.errors import MojetteError, RestoreError, StorageError
from mojette_ecc.reports.status import Cause, Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Repository
from mojette_ecc.repository.listing import Folder
from mojette_ecc.repository.loose import LooseSets
from mojette_ecc.repository.repository import repository_in
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.shards.verify import verify_set
from mojette_ecc.support.printing import printable

_OVERTAKEN = "the places changed meanwhile, as another run was writing to them"
_READ_AGAIN = 3
"""While a run is under way, so many of the files that seem lost get a second look."""


def lost_paths(outcomes: Outcomes) -> list[str]:
    failed = [each.path for each in outcomes.failures if each.kind == Cause.LOST]
    return failed + [each.info.name for each in outcomes.reports if each.status == Status.LOST]


@contextmanager
def doubting_losses(
    given: LooseSets, outcomes: Outcomes, which: str | None = None
) -> Iterator[None]:
    """Readers take no lock, so an encode may replace the very sets that they were about to read."""
    try:
        yield
    except RestoreError:
        _refuse_if_overtaken(given, [which] if which else [])
        raise
    if outcomes.has_losses:
        _refuse_if_overtaken(given, lost_paths(outcomes))


def _refuse_if_overtaken(given: LooseSets, lost: list[str]) -> None:
    now = given.top.relisted()
    was_running = names.UNFINISHED in now.marks or names.UNFINISHED in given.top.marks
    if _has_changed(given, now) or (was_running and _can_be_read_now(now, lost)):
        raise StorageError(f"{_OVERTAKEN}. Run this again.")


def doubt_damage(given: LooseSets, outcomes: Outcomes) -> None:
    """Only a note, or places that are always busy would never be sent to repair."""
    if Status.REPAIRABLE in outcomes.counts and _has_changed(given, given.top.relisted()):
        outcomes.notes.append(f"{_OVERTAKEN}. What it has replaced can look damaged here.")


def _has_changed(given: LooseSets, now: Folder) -> bool:
    """Files that have merely gone are a loss. A run leaves something new."""
    return given.has_new_content() or not _names_in(now) <= _names_in(given.top)


def doubt_failed_read(given: LooseSets, error: MojetteError) -> None:
    """For a file that has been open for a while."""
    if isinstance(error, RestoreError):
        _refuse_if_overtaken(given, [])


def _names_in(top: Folder) -> set[tuple[str, str]]:
    spots = top.spots(names.MANIFEST) if top.holds_tree else top.all_spots()
    spots += top.marks.get(names.UNFINISHED, {}).values()
    return {(spot.place.key, spot.name) for spot in spots if not names.is_temporary(spot.name)}


def _can_be_read_now(top: Folder, lost: list[str]) -> bool:
    with suppress(MojetteError), repository_in(LooseSets(top)) as repository:
        for path in islice(lost, _READ_AGAIN):
            with suppress(MojetteError), closing(repository.find(path).open()) as shard_set:
                if verify_set(shard_set).report.status != Status.LOST:
                    return True
    return False


def point_to_kept(repository: Repository, outcomes: Outcomes) -> None:
    """Add to the message about each lost file whether a kept version can stand in for it."""
    if not outcomes.has_losses:
        return
    if isinstance(repository, Tree) and repository.lacks_places:
        count, given = repository.manifest.header["places"], len(repository.top.reached)
        outcomes.notes.append(
            f"this tree is spread over {count} places, of which {given} could be read. "
            "If you have the others, give them too."
        )
    hints = kept_hints(repository, set(lost_paths(outcomes)))
    for turn, failure in enumerate(outcomes.failures):
        if failure.kind == Cause.LOST and failure.path in hints:
            message = f"{failure.message}\n{hints[failure.path]}"
            outcomes.failures[turn] = replace(failure, message=message)
    for turn, report in enumerate(outcomes.reports):
        if report.status == Status.LOST and report.info.name in hints:
            notes = (*report.notes, hints[report.info.name])
            outcomes.reports[turn] = replace(report, notes=notes)


def kept_hints(repository: Repository, lost: Collection[str]) -> dict[str, str]:
    """For each of these paths that has one, a sentence on its kept version."""
    hints: dict[str, str] = {}
    with suppress(MojetteError):
        kept = [entry for entry in repository.entries(kept=True) if entry.kind == "file"]
        if not kept:
            return hints
        by_content = {(e.size, e.digest): e.path for e in repository.entries() if e.path in lost}
        has_enough: dict[tuple[str, str], bool] = {}

        def can_restore(entry: Entry) -> bool:
            if (key := (entry.set_id, entry.pack)) not in has_enough:
                has_enough[key] = repository.holding(entry).has_enough()
            return has_enough[key]

        for entry in kept:
            twin = by_content.get((entry.size, entry.digest)) if entry.digest else None
            if twin is not None and can_restore(entry):
                what = f"Its content is kept as {printable(entry.path)}"
                if entry.path == twin:
                    what = "An earlier copy of it is kept"
                hints[twin] = f"{what}: mojette decode --kept restores it."
            elif entry.path in lost and entry.path not in hints and can_restore(entry):
                hints[entry.path] = "An older version is kept: mojette decode --kept restores it."
    return hints
