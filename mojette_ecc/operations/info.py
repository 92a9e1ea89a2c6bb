"""Describe what the places hold."""

from contextlib import closing, suppress

from mojette_ecc.backends.urls import Addresses
from mojette_ecc.errors import NotFoundError, RestoreError
from mojette_ecc.operations.examine import for_each_repository
from mojette_ecc.operations.options import Work
from mojette_ecc.operations.sidecars import Path, describe_places
from mojette_ecc.operations.which import Which, as_names
from mojette_ecc.reports.sets import SetInfo
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository.base import Repository
from mojette_ecc.repository.loose import LooseSets
from mojette_ecc.repository.repository import look_at
from mojette_ecc.support.paths_given import checks_arguments


@checks_arguments()
def info(
    places: Addresses, *, which: Which = None, data: Path | None = None, kept: bool = False
) -> list[SetInfo]:
    """Describe every set, or every file of the tree, from a few sectors of each shard.

    With `kept`, describe instead the versions that are no longer current and can be restored.
    """
    return describe(places, which, data, None, kept)


def describe(
    places: Addresses,
    which: Which,
    data: Path | None,
    also_kept: list[SetInfo] | None,
    kept: bool,
) -> list[SetInfo]:
    """`also_kept` is filled from the same look, as a stream can be read only once."""

    def shards(places: Addresses) -> list[SetInfo]:
        with look_at(places) as given:
            found = _describe(given, which, kept)
            with suppress(NotFoundError):
                if also_kept is not None:
                    also_kept.extend(_describe(given, which, True))
            return found

    return describe_places(places, data, shards)


def _describe(given: LooseSets, which: Which, kept: bool) -> list[SetInfo]:
    found: list[SetInfo] = []

    def describe_one(repository: Repository, alone: bool, outcomes: Outcomes) -> None:
        entries = repository.entries(as_names(which), kept=kept)
        for holding in repository.holdings(entries, outcomes):
            # A file with no shard left has no set to describe. Verify reports it.
            with suppress(RestoreError), closing(holding.open()) as shard_set:
                if shard_set.enough or not kept:
                    whole = shard_set.info()
                    found.extend(holding.describe(entry, whole) for entry in holding.files)

    outcomes = Outcomes()
    for_each_repository(given, describe_one, Work(), outcomes)
    if outcomes.failures and not found:
        raise RestoreError(outcomes.failures[0].message)
    return found
