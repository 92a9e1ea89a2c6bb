"""Recode the sets that no manifest names: loose ones, and kept versions.

They go in turn, as sets of one name may have a claim on each other's file names.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace

from mojette_ecc.errors import (
    AmbiguousSetError,
    MojetteError,
    NoShardsError,
    RestoreError,
    UsageError,
)
from mojette_ecc.gate.sets import is_whole, spots_of
from mojette_ecc.operations.options import Work
from mojette_ecc.operations.recode.accounts import Accounts
from mojette_ecc.operations.recode.convert import Bearing, Conversion, Recoding, kin_of
from mojette_ecc.operations.recode.route import Route
from mojette_ecc.operations.recode.wanted import Wanted, within
from mojette_ecc.reports.status import Status
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Holding, Role
from mojette_ecc.repository.listing import Folder, list_folder, standing_of, survey
from mojette_ecc.repository.loose import LooseSet, LooseSets
from mojette_ecc.repository.settle import keep
from mojette_ecc.repository.versions import beyond_reach
from mojette_ecc.shards.select import State, are_one_content, recoded_from
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.support.printing import printable


def recode_loose(route: Route, wanted: Wanted, accounts: Accounts, work: Work) -> None:
    if wanted.pack:
        raise UsageError("--pack is only for a tree")
    if work.scheduler is not None:
        raise UsageError("a scheduler shares out the files of a tree, and this is not one")
    _refuse_namesakes(route)
    how = Recoding(wanted, route.target_roots, route.writable_roots, spreads=route.is_named)
    with closing(LooseSets(route.top)) as sets:
        everything = sets.inventory((), accounts.outcomes)
        holdings = list(_ours((each for each in everything if not each.kept), sets.top, route))
        holdings = _one_of_each(holdings)
        # What cannot be done for one set is refused before any is touched.
        if route.is_named:
            _refuse_rivals(holdings)
        plans = [(each, _for_loose_set(each, how, route)) for each in holdings]
        for holding, own in plans:
            _require_margin(holding, own, route)
        for holding, own in plans:
            try:
                conversion = Conversion(holding, Bearing.USUAL_NAMES, own, accounts, work)
                accounts.outcomes.count(conversion.run())
            except (MojetteError, OSError) as error:
                holding.fail(accounts.outcomes, error)
            accounts.close_round()
    with closing(LooseSets(route.top.relisted())) as sets, suppress(NoShardsError):
        kept = _ours(map(sets.holding, sets.entries(kept=True)), sets.top, route)
        recode_kept(kept, how, accounts, work, None if route.is_named else route)


def recode_kept(
    holdings: Iterable[Holding],
    how: Recoding,
    accounts: Accounts,
    work: Work,
    unnamed: Route | None = None,
) -> None:
    """A kept version that is beyond repair is only remarked on. `unnamed` is as for loose sets."""
    outcomes, rewritten = accounts.outcomes, 0
    for holding in _one_of_each(list(holdings)):
        with outcomes.guard(holding.files[0].path):
            try:
                own = how if unnamed is None else _for_loose_set(holding, how, unnamed)
                status = _recode_kept_set(holding, own, accounts, work)
            except RestoreError:
                outcomes.notes += (beyond_reach(entry.path) for entry in holding.files)
                continue
            if status is not Status.UNCHANGED and holding.role is not Role.MANIFEST:
                rewritten += len(holding.files)
        accounts.close_round()
    if rewritten:
        outcomes.notes.append(f"kept versions that are recoded or moved too: {rewritten:,}")


def _recode_kept_set(holding: Holding, how: Recoding, accounts: Accounts, work: Work) -> Status:
    if holding.packed:
        # Only another branch's manifest lists it. That still finds it, by its former id.
        return Conversion(holding, Bearing.USUAL_NAMES, how, accounts, work).run()
    if holding.role is not Role.MANIFEST and not holding.site.is_rehearsed:
        holding = _marked(holding, how, accounts)
    return Conversion(holding, Bearing.KEPT_NAMES, how, accounts, work).run()


def _marked(holding: Holding, how: Recoding, accounts: Accounts) -> Holding:
    """A killed run or a stale disk can leave a version under names that do not say it is kept."""
    with closing(holding.open()) as version:
        if set(standing_of(version).states) == {State.KEPT} or not version.enough:
            return holding
    site = within(holding.site, how.writable)
    for each in site.survey().sets:
        if each.set_id == version.set_id:
            keep(site, each, accounts.outcomes)
    site = holding.site.after(site.spots, list_folder(site.places).spots(site.stem))
    if not isinstance(holding, LooseSet):
        return replace(holding, site=site)
    renamed = next(each for each in site.survey().sets if each.set_id == version.set_id)
    return replace(holding, site=site, shard_set=renamed)


def _one_of_each(holdings: Sequence[Holding]) -> list[Holding]:
    """A killed recode leaves one content as two sets. Working on one clears the other away."""
    listed = {holding.files[0].set_id for holding in holdings}
    return [each for each in holdings if each.packed or not _is_left_over(each, listed)]


def _is_left_over(holding: Holding, listed: set[str]) -> bool:
    with suppress(MojetteError), closing(holding.open()) as ours:
        for other in kin_of(ours, holding.site):
            if other.set_id.hex() in listed:
                if _merit(other, ours) > _merit(ours, other):
                    return True
            elif holding.kept and other.enough and State.KEPT not in standing_of(ours).states:
                # It is no version of its own, but what a recode of the current one has left.
                return True
    return False


def _merit(one: ShardSet, other: ShardSet) -> tuple[bool, bool, bytes]:
    with closing(one):
        return other.set_id in recoded_from(one) and is_whole(one), one.enough, one.set_id


def _ours(holdings: Iterable[Holding], top: Folder, route: Route) -> Iterator[Holding]:
    """A new place may hold sets of its own, which stay as they are."""
    given = {place.key for place in route.given}
    for holding in holdings:
        if not route.is_named:
            yield holding
            continue
        site = top.site(holding.site.stem)
        # A set is given its usual names last, when it may have left the old places altogether.
        pending = any(names.state_of(spot.name) is State.PENDING for spot in site.named)
        if pending or any(spot.place.key in given for spot in site.spots):
            yield replace(holding, site=site)


def _for_loose_set(holding: Holding, how: Recoding, route: Route) -> Recoding:
    """Folders that are merely given together are no places of one another's sets."""
    try:
        with closing(holding.open()) as shard_set:
            code, own = how.wanted.code_for(shard_set.layout.code), standing_of(shard_set).places
    except RestoreError:
        return how
    if route.is_named:
        route.require_room_for(code)
        return how
    open_to = own | set(holding.open_to or ())
    return replace(how, targets=[root for root in how.targets if root in open_to])


def _require_margin(holding: Holding, how: Recoding, route: Route) -> None:
    try:
        with closing(holding.open()) as shard_set:
            old, own = shard_set.layout.code, standing_of(shard_set).places
    except RestoreError:
        return
    before = own & {place.key for place in route.given}
    route.require_margin(old, len(before), how.wanted.code_for(old), len(how.targets))


def _refuse_rivals(holdings: Sequence[Holding]) -> None:
    """Two sets of one name can lie in folders of their own, but not in the same ones."""
    for stem, count in Counter(holding.site.stem for holding in holdings).items():
        if count > 1:
            problem = f"these places hold {count} sets called {printable(stem)}"
            raise AmbiguousSetError(f"{problem}. Give only the places of one.")


def _refuse_namesakes(route: Route) -> None:
    """A set in a new place would pass for another version of the one that moves in."""
    given = {place.key for place in route.given}
    for spots in route.top.by_stem.values():
        named = [spot for spot in spots if not spot.name.endswith(names.KEPT)]
        if len({spot.place.key in given for spot in named}) < 2:
            continue
        sets = survey(named, {}).sets
        ours = [each for each in sets if standing_of(each).places & given]
        for each in sets:
            if ours and not any(each is own or are_one_content(each, own) for own in ours):
                problem = f"{spots_of(each)[0].label} is of another set with the same name"
                raise UsageError(printable(f"{problem}. Give -o a place that is empty."))
