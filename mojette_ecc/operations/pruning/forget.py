"""Delete kept versions, and the files that have left a tree."""

from contextlib import ExitStack, closing

from mojette_ecc.backends.urls import Addresses
from mojette_ecc.errors import NotFoundError, RestoreError, UsageError
from mojette_ecc.gate.drafts import locked
from mojette_ecc.operations.options import Work
from mojette_ecc.operations.pruning.prune import prune
from mojette_ecc.reports.summary import Outcomes, Summary
from mojette_ecc.repository.base import Entry, Repository
from mojette_ecc.repository.commit import discard
from mojette_ecc.repository.listing import list_folder, spots_of, standing_of
from mojette_ecc.repository.places import probe
from mojette_ecc.repository.repository import look_at, repositories_in
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.shards.select import State
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.shards.verify import verify_set
from mojette_ecc.support.printing import printable


def forget(places: Addresses, *, which: str | None = None, dry_run: bool = False) -> Summary:
    """Delete what `decode(kept=True)` would restore, or only that of one name or path.

    A kept version stays if the current version of its file is not whole and restorable.
    """
    outcomes = Outcomes()
    with look_at(places) as given, ExitStack() as stack:
        aliases = {} if dry_run else probe(given.top.places)[1]
        distinct = [place for place in given.top.places if place not in aliases]
        stack.enter_context(locked(distinct))
        given.top = list_folder(distinct)
        given.top.require_all()
        for repository, alone in repositories_in(given, outcomes):
            if not alone:
                raise UsageError("these places hold more than one tree. Give the places of one.")
            _forget(repository, [] if which is None else [which], dry_run, outcomes)
    return outcomes.summary()


def _forget(repository: Repository, only: list[str], dry_run: bool, outcomes: Outcomes) -> None:
    tree = repository if isinstance(repository, Tree) else None
    if tree and tree.lacks_places:
        raise UsageError(
            f"this tree is spread over {tree.manifest.header['places']} places. Give them all."
        )
    listed = set()
    for entry in list(repository.entries(only, kept=True)):
        promise = [f"would forget {printable(entry.path)}"] * (dry_run and entry.kind == "file")
        if tree and entry in tree.lookup(entry.parts):
            listed.add(entry)
            outcomes.notes += promise
            outcomes.counts["forgotten"] += dry_run and entry.kind == "file"
            continue
        with outcomes.guard(entry.path), closing(repository.holding(entry).open()) as version:
            successors = _current(repository, entry, named=bool(only))
            if State.KEPT not in standing_of(version).states:
                why = "a run was cut short, or a place missed one"
                raise UsageError(f"{printable(entry.path)}: {why}. Repair first.")
            if not dry_run and not discard(spots_of(version), successors):
                raise _needed(entry)
            outcomes.counts["forgotten"] += 1
            outcomes.notes += promise
    if tree and listed and not dry_run:
        prune(tree, listed.__contains__, True, outcomes, Work())
        outcomes.counts["forgotten"] += outcomes.counts.pop("pruned", 0)


def _current(repository: Repository, entry: Entry, *, named: bool) -> list[ShardSet]:
    try:
        holding = repository.find(entry.path)
    except NotFoundError:
        # A tree's manifest says that a file has left. A loose set may simply have been lost.
        if named or repository.is_tree:
            return []
        raise UsageError(
            f"{printable(entry.path)}: no current version is left, so the kept one stays. "
            "Name it with --set to delete it even so."
        ) from None
    if holding.files[0].path != entry.path:
        return []
    with closing(holding.open()) as current:
        if not current.whole or verify_set(current).report.status == "lost":
            raise _needed(entry)
    return [current]


def _needed(entry: Entry) -> RestoreError | UsageError:
    return UsageError(
        f"{printable(entry.path)}: its current version is not whole, so the kept one stays. "
        "Repair it or encode it again first."
    )
