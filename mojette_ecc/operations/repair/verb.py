"""Repair what the places hold, and what repair does when a file is lost.

Repair works in two steps.

1. It adds. Each missing shard is written, and each damaged one is replaced by a copy that has been
   read back. A set that cannot be restored is left exactly as it is, and reported as lost.
2. It tidies. New shards get their usual names, and stale versions, dropped packs and older
   manifests go, or are marked as kept (repository/fates.py decides which).

If any current file is lost, step 2 is left out altogether. The disks that are still on their way
may complete an older state, and that state may be all that is left of the file. `decode --kept`
restores what it holds, and the message about the lost file says so (operations/losses.py). The
files that share a pack with a lost one are copied to a new pack, which only adds too.

tree.py and loose.py have those steps for each kind of repository. Side-cars are repaired by
sidecar/repair/, which leaves a lost file as it is but for the sectors that it can prove.
"""

import os
from typing import Any

from mojette_ecc.backends.urls import Addresses
from mojette_ecc.errors import UsageError
from mojette_ecc.operations.sidecars import Path, check_places
from mojette_ecc.operations.which import Which, as_names
from mojette_ecc.reports.sets import Progress
from mojette_ecc.reports.summary import Summary
from mojette_ecc.shards.pipeline import check_threads
from mojette_ecc.sidecar.info import Goal, Request
from mojette_ecc.support.parts import PartLike, parse_part
from mojette_ecc.support.paths_given import checks_arguments


@checks_arguments()
def repair(
    places: Addresses,
    *,
    which: Which = None,
    dry_run: bool = False,
    data: Path | None = None,
    force: bool = False,
    undo: bool = False,
    output: Path | None = None,
    part: PartLike = None,
    threads: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Summary:
    """Verify, then rewrite damaged shards and recreate missing ones. A lost set is left alone.

    With a side-car, repair the files that it protects. `undo` puts back what the last such repair
    replaced or cut. `output` is a folder for the repaired files: the data is then only read.
    `part` is as in `verify`.
    """
    check_threads(threads)
    if undo and force:
        raise UsageError("--undo never overwrites a later edit, so it takes no --force")
    if undo and part is not None:
        raise UsageError("--undo puts a whole repair back, so it takes no --part")
    if undo and output is not None:
        raise UsageError("--undo works on the files where they are, so it takes no -o")
    only, share = as_names(which), parse_part(part)

    def shards(places: Addresses) -> Summary:
        if undo:
            raise UsageError(
                "--undo is for files that a side-car protects, and none was named. "
                "A repair of shards replaces only damaged copies, and needs no undoing."
            )
        if output is not None:
            raise UsageError(
                "-o is for files that a side-car protects, and none was named. "
                "To restore files from shards, use mojette decode."
            )
        from mojette_ecc.operations.options import Work
        from mojette_ecc.operations.repair.shards import repair_shards

        return repair_shards(
            places, only, Work(threads, progress, scheduler, share), dry_run=dry_run
        )

    goal = Goal.UNDO if undo else Goal.REPAIR
    folder = None if output is None else os.fspath(output)
    request = Request(goal, only, dry_run, force, threads, progress, part=share, output=folder)
    return check_places(places, data, request, shards)
