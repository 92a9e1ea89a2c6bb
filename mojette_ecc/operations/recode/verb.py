"""Give what the places hold another code or other places, with no source.

Each set is restored stripe by stripe, straight into the encoder. With the same code it stays the
same set, and only the shards that have to move are written. Nothing goes before what takes over has
been read back, and a set that cannot be restored stays exactly where it is.

route.py checks the places, convert.py does one set, and tree.py and unrecorded.py do them all.
"""

from contextlib import ExitStack, closing
from typing import Any

from mojette_ecc.backends.urls import Addresses
from mojette_ecc.errors import UsageError
from mojette_ecc.gate.rehearsal import rehearsed
from mojette_ecc.operations.options import Work
from mojette_ecc.operations.recode.accounts import Accounts
from mojette_ecc.operations.recode.route import Route, plan_route, shards_left_in
from mojette_ecc.operations.recode.tree import TreeRecode
from mojette_ecc.operations.recode.unrecorded import recode_loose
from mojette_ecc.operations.recode.wanted import Wanted
from mojette_ecc.reports.recoding import RecodeSummary
from mojette_ecc.reports.sets import Progress
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.listing import list_folder
from mojette_ecc.repository.places import record_mounts
from mojette_ecc.repository.tree.generations import Generations
from mojette_ecc.repository.tree.tree import Tree
from mojette_ecc.support.paths_given import a_path, checks_arguments, one_or_more
from mojette_ecc.support.printing import printable, some_of


@checks_arguments(places=one_or_more(a_path), to=one_or_more(a_path))
def recode(
    places: Addresses,
    to: Addresses | None = None,
    needed: int | None = None,
    spare: int | None = None,
    *,
    systematic: bool | None = None,
    stripe_size: int | None = None,
    pack: bool = False,
    force: bool = False,
    dry_run: bool = False,
    threads: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> RecodeSummary:
    """Rewrite what the places hold from its own shards. What is not named stays as it is.

    `to` is the whole new list of places, and those that it leaves out are emptied. `force` allows
    a result that would not survive the loss of a place, and finishes a stopped recode without all
    its places. `dry_run` reads only tags, and gives the room and the margins.
    """
    wanted = Wanted(needed, spare, systematic, stripe_size, pack)
    work, accounts = Work(threads, progress, scheduler), Accounts()
    with ExitStack() as stack:
        route = plan_route(places, to, stack, accounts.outcomes, dry_run=dry_run, force=force)
        if not force:
            _refuse_one_basket(route)
        if route.top.holds_tree:
            tree = stack.enter_context(closing(_only_tree(route)))
            TreeRecode(tree, route, wanted, accounts, work).run()
        else:
            recode_loose(route, wanted, accounts, work)
        _conclude(route, accounts.outcomes)
    return accounts.summary(route.targets)


def _refuse_one_basket(route: Route) -> None:
    """Who gives a single -o may well think that it adds a place."""
    if len(route.targets) == 1 and route.new and len(route.given) > 1:
        raise UsageError(
            printable(
                f"-o is the whole new list of places, so this would move every shard to "
                f"{route.targets[0].label}. To add it, give -o for the other places too. "
                "Use --force if the move is meant."
            )
        )


def _only_tree(route: Route) -> Tree:
    """A new place must be empty, unless an earlier run has begun to move this tree into it."""
    top, generations = route.top, Generations(route.top)
    claims = generations.trees()
    if len(claims) > 1:
        listed = "; ".join(", ".join(place.label for place in each.places) for each in claims)
        raise UsageError(printable(f"these places hold {len(claims)} trees: {listed}"))
    tree = Tree(top, generations.load(), generations)
    own = claims[0].places
    strangers = [place for place in route.new if place not in own and not top.is_empty(place)]
    if strangers := strangers or tree.outsiders():
        tree.close()
        problem = f"{strangers[0].label} holds other things than this tree"
        raise UsageError(printable(f"{problem}. A new place must be empty."))
    return tree


def _conclude(route: Route, outcomes: Outcomes) -> None:
    if rehearsed(route.targets):
        return
    if route.is_named:
        with outcomes.guard(names.MOUNTS):
            record_mounts(list_folder(route.targets))
    for place in route.retiring:
        if left := shards_left_in(place):
            note = f"{place.label} still holds shards that were not moved, so keep it"
            outcomes.notes.append(f"{printable(note)}: {some_of(left)}")
        elif not outcomes.failures:
            outcomes.notes.append(printable(f"{place.label} holds no shards now"))
