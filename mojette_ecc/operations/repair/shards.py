"""Get the places ready for a repair, and hand each repository in them to its own steps."""

from contextlib import ExitStack, suppress

from mojette_ecc.backends.base import Place
from mojette_ecc.backends.turns import locked
from mojette_ecc.backends.urls import Addresses
from mojette_ecc.errors import UsageError
from mojette_ecc.operations.examine import for_each_repository
from mojette_ecc.operations.options import Work
from mojette_ecc.operations.repair.loose import repair_loose
from mojette_ecc.operations.repair.tree import TreeRepair
from mojette_ecc.reports.summary import Outcomes, Summary
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Repository
from mojette_ecc.repository.listing import Folder, list_folder
from mojette_ecc.repository.loose import LooseSets
from mojette_ecc.repository.places import bare_mount_points, probe, record_mounts
from mojette_ecc.repository.repository import look_at
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.support.printing import printable


def repair_shards(places: Addresses, only: list[str], work: Work, *, dry_run: bool) -> Summary:
    def repair_one(repository: Repository, alone: bool, outcomes: Outcomes) -> None:
        if isinstance(repository, LooseSets):
            repair_loose(repository, only, outcomes, work)
        elif isinstance(repository, Tree) and (alone or not repository.lacks_places):
            TreeRepair(repository, only, outcomes, work).run()
        elif isinstance(repository, Tree):
            outcomes.fail(names.MANIFEST, _mixed_up(repository))
        if alone and not (only or dry_run or outcomes.failures or outcomes.has_losses):
            outcomes.notes += _notes_on_unused(repository.top)
        if alone and not dry_run:
            with suppress(OSError, UsageError):
                record_mounts(repository.top)

    outcomes = Outcomes()
    with look_at(places, dry_run=dry_run) as given, ExitStack() as stack:
        if not given.places:
            raise UsageError("a stream cannot be repaired: give shard files or places")
        if not dry_run:
            _prepare(given, stack)
        for place, error in bare_mount_points(given.top).items():
            given.top.leave_out(place, error)
        given.notes[:] = dict.fromkeys([*given.notes, *given.top.notes()])
        for_each_repository(given, repair_one, work, outcomes)
    return outcomes.summary()


def _notes_on_unused(before: Folder) -> list[str]:
    """Repair fills an empty place only if it stands for one that is lost."""
    unused = _without_shards(before)
    if unused:
        unused = _without_shards(list_folder(unused))
    advice = "To add it, name all the places with mojette recode -o"
    return [
        printable(f"{place.label} is not needed, and gets no shards. {advice}") for place in unused
    ]


def _without_shards(top: Folder) -> list[Place]:
    used = {spot.place for spot in top.all_spots()}
    return [place for place in top.reached if place not in used]


def _prepare(given: LooseSets, stack: ExitStack) -> None:
    """Find the places that are one, and take the locks of a tree."""
    top = given.top
    made_some = bool(top.by_stem) and _remake_buckets(given)
    if not (made_some or top.holds_tree or len(top.places) > 1):
        return
    silent = {p: e for p, e in top.errors.items() if not isinstance(e, FileNotFoundError)}
    # Before the locks, as a run would wait for itself at a place that it has under two names.
    given.top, aliases = probe([place for place in top.places if place not in silent])
    if top.holds_tree:
        stack.enter_context(locked(p for p in given.top.reached if p not in aliases))
    if aliases or silent or top.holds_tree:
        given.top = list_folder([place for place in top.places if place not in aliases], silent)
    given.notes[:] = (
        printable(f"{alias.label} is {place.label} under another name")
        for alias, place in aliases.items()
    )


def _remake_buckets(given: LooseSets) -> bool:
    """A bucket that is gone is made again. A folder that is gone may be a disk not mounted."""
    made_some = False
    for place, error in given.top.errors.items():
        if place.atomic and isinstance(error, FileNotFoundError):
            with suppress(OSError):
                place.make()
                made_some = True
    return made_some


def _mixed_up(tree: Tree) -> UsageError:
    places = ", ".join(place.label for place in tree.top.reached)
    return UsageError(
        printable(
            f"the tree {tree.manifest.header.get('name')} is in {places}, which are not all of its "
            "places, and the others given hold something else. It is left as it is. Give its own "
            "places, or an empty one for each that is gone."
        )
    )
