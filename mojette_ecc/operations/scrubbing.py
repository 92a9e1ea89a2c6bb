"""For a check of one part: pass over the files of a tree that its listing can vouch for."""

from collections.abc import Iterator

from mojette_ecc.codec.geometry import Code
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository.base import Entry, Holding, Repository, Role
from mojette_ecc.repository.placement import looks_whole, places_to_spare
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.repository.versions import is_of_one_stripe
from mojette_ecc.support.parts import Part


def is_in_another_part(entry: Entry, part: Part | None) -> bool:
    """Whether the manifest alone shows that this part reads nothing of the file's own set."""
    if part is None or entry.pack or not is_of_one_stripe(entry.digest):
        return False
    return not part.share(entry.path, 1)


def sifted(
    repository: Repository, holdings: Iterator[Holding], part: Part | None, outcomes: Outcomes
) -> Iterator[Holding]:
    """Reading the tags of a small file's shards would cost nearly as much as reading them all."""
    if part is None or not isinstance(repository, Tree):
        yield from holdings
        return
    header = repository.manifest.header
    code = Code(header["needed"], header["spare"], header["systematic"])
    listing_is_true = not (repository.unfinished or repository.behind)
    margin = places_to_spare(code.needed, code.spare, len(set(repository.top.roots)))
    for holding in holdings:
        entry = holding.files[0]
        skipped = (
            listing_is_true
            and holding.role is Role.FILE
            and is_in_another_part(entry, part)
            and looks_whole(holding.site, code, entry.size, entry.stored)
        )
        if not skipped:
            yield holding
        elif entry.removed:
            outcomes.kept += 1
        else:
            outcomes.count(Status.SKIPPED)
            outcomes.limit(margin)
