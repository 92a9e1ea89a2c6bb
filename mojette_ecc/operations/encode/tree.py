"""Mirror a folder tree in places, and bring the mirror up to date."""

import os
from collections.abc import Iterable
from contextlib import ExitStack, closing
from typing import Any

from mojette_ecc.backends.base import Place
from mojette_ecc.backends.turns import locked
from mojette_ecc.backends.urls import Address, Addresses, closing_places
from mojette_ecc.changes.patterns import Patterns
from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import UsageError
from mojette_ecc.operations.encode import admission
from mojette_ecc.operations.encode.run import TreeRun
from mojette_ecc.operations.options import Encoding, Work
from mojette_ecc.reports.sets import Progress
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Summary
from mojette_ecc.repository.listing import Folder, list_folder
from mojette_ecc.repository.places import output_places, prepare
from mojette_ecc.support.paths_given import a_path, checks_arguments, one_or_more
from mojette_ecc.support.printing import printable


@checks_arguments(places=one_or_more(a_path))
def encode_tree(
    folder: Address,
    places: Addresses | None = None,
    needed: int = 4,
    spare: int = 2,
    *,
    systematic: bool = False,
    force: bool = False,
    prune: bool = False,
    check: bool = False,
    exclude: str | Iterable[str] = (),
    pack: bool = False,
    stripe_size: int | None = None,
    dry_run: bool = False,
    threads: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Summary:
    """Encode every file under `folder` that has changed. One that fails does not stop the rest.

    The places default to FOLDER.shards. Shards of files that have left the tree stay until `prune`.
    `force` encodes every file again, and lets the tree replace whatever stands in its way. `check`
    reads every file and every shard. `pack` joins small files, in this run and all later ones.
    `dry_run` reads and reports as the real run would, and changes nothing.
    """
    code, root = Code(needed, spare, systematic), os.path.realpath(folder)
    how = Encoding(code, force, check, stripe_size, prune, pack, Patterns(exclude), dry_run)
    work = Work(threads, progress, scheduler)
    if not os.path.isdir(root):
        raise UsageError(f"{printable(os.fsdecode(folder))} is not a folder")
    targets = output_places(root + ".shards" if places is None else places, code)
    if any(place.key == root for place in targets):
        raise UsageError("a tree cannot be its own place")
    with ExitStack() as stack:
        top = prepare(stack.enter_context(closing_places(targets)), dry_run=dry_run)
        # Two runs at once would each write a manifest that names sets the other has replaced.
        stack.enter_context(locked(targets))
        if not all(place.remote for place in targets):
            top = _listed_anew(top.places)
        first = _run(root, top, how, work)
        if not first.made_room:
            return first.outcomes.summary()
        outcomes = _run(root, _listed_anew(top.places), how, work).outcomes
        outcomes.removals.merge(first.outcomes.removals)
        outcomes.count(Status.PRUNED, first.outcomes.counts.get(Status.PRUNED, 0))
        return outcomes.summary()


def _run(root: str, top: Folder, how: Encoding, work: Work) -> TreeRun:
    with ExitStack() as stack:
        old = stack.enter_context(closing(admission.earlier_tree(top, root, how.force)))
        run = TreeRun(root, old, how, work, stack)
        run.run()
    return run


def _listed_anew(places: Iterable[Place]) -> Folder:
    top = list_folder(list(places))
    top.require_all()
    return top
