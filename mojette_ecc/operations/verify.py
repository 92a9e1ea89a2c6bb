"""Read every byte that the places hold."""

from typing import Any

from mojette_ecc.backends.urls import Addresses
from mojette_ecc.operations.sidecars import Path, check_places
from mojette_ecc.operations.which import Which, as_names
from mojette_ecc.reports.sets import Progress
from mojette_ecc.reports.summary import Summary
from mojette_ecc.shards.pipeline import check_threads
from mojette_ecc.sidecar.info import Goal, Request
from mojette_ecc.support.parts import PartLike, parse_part
from mojette_ecc.support.paths_given import checks_arguments


@checks_arguments()
def verify(
    places: Addresses,
    *,
    which: Which = None,
    data: Path | None = None,
    part: PartLike = None,
    threads: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Summary:
    """Read every byte of every set, or of the tree. Damage is reported, not raised.

    `part`, such as "2/7", reads only that share of the bytes, and still finds all that is missing.
    `scheduler` is the address of a Dask scheduler, or a `distributed.Client`, for a tree.
    """
    check_threads(threads)
    only, share = as_names(which), parse_part(part)

    def shards(places: Addresses) -> Summary:
        # Loading the repository takes longer than verifying a small side-car.
        from mojette_ecc.operations.examine import verify_shards
        from mojette_ecc.operations.options import Work

        return verify_shards(places, only, Work(threads, progress, scheduler, share))

    request = Request(Goal.VERIFY, only, threads=threads, progress=progress, part=share)
    return check_places(places, data, request, shards)
