"""Delete kept versions, and the files that have left a tree."""

from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from functools import cached_property, partial

from mojette_ecc.backends.turns import locked
from mojette_ecc.backends.urls import Addresses
from mojette_ecc.errors import NotFoundError, RestoreError, UsageError
from mojette_ecc.gate.rehearsal import rehearsed
from mojette_ecc.gate.rules import AskedFor
from mojette_ecc.gate.sets import Heir, is_whole, spots_of
from mojette_ecc.operations.options import Work
from mojette_ecc.operations.pruning.prune import Pruning, prune
from mojette_ecc.operations.sidecars import check_places
from mojette_ecc.operations.which import Which, as_names
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Outcomes, Summary
from mojette_ecc.repository.base import Entry, Holding, Repository
from mojette_ecc.repository.listing import list_folder, standing_of
from mojette_ecc.repository.places import probe
from mojette_ecc.repository.repository import look_at, repositories_in
from mojette_ecc.repository.settle import discard
from mojette_ecc.repository.tree.branches import Branch
from mojette_ecc.repository.tree.census import take_census
from mojette_ecc.repository.tree.generations import Generations
from mojette_ecc.repository.tree.sweeper import Sweeper, abandoned_packs
from mojette_ecc.repository.tree.tree import Tree, lies_at_or_below
from mojette_ecc.repository.tree.unfinished import HOW_TO_RETIRE
from mojette_ecc.repository.versions import fingerprint
from mojette_ecc.shards.select import State
from mojette_ecc.shards.verify import verify_set
from mojette_ecc.sidecar.info import Goal, Request
from mojette_ecc.support.paths_given import checks_arguments
from mojette_ecc.support.printing import printable


@checks_arguments()
def forget(places: Addresses, *, which: Which = None, dry_run: bool = False) -> Summary:
    """Delete what `decode(kept=True)` would restore, or only that of some names or paths.

    A version stays while a current file of its name or its content is not whole and restorable.
    What a stopped run has left in a tree's places goes too. Of a side-car, it deletes the undo
    records, and any other history.
    """
    only = as_names(which)
    shards = partial(_forget_shards, only=only, dry_run=dry_run)
    return check_places(places, None, Request(Goal.FORGET, only, dry_run), shards)


def _forget_shards(places: Addresses, only: list[str], dry_run: bool) -> Summary:
    outcomes = Outcomes()
    with look_at(places, dry_run=dry_run) as given, ExitStack() as stack:
        aliases = {} if dry_run else probe(given.top.places)[1]
        distinct = [place for place in given.top.places if place not in aliases]
        if not dry_run:
            stack.enter_context(locked(distinct))
        given.top = list_folder(distinct)
        given.top.require_all()
        for repository, alone in repositories_in(given, outcomes):
            if not alone:
                raise UsageError("these places hold more than one tree. Give the places of one.")
            if isinstance(repository, Tree):
                _forget_in_tree(repository, only, outcomes)
            else:
                versions = list(repository.entries(only, kept=True))
                _Forgetting(repository, only, outcomes).forget_own_sets(versions)
    return outcomes.summary()


def _forget_in_tree(tree: Tree, only: list[str], outcomes: Outcomes) -> None:
    if tree.lacks_places:
        count = tree.manifest.header["places"]
        raise UsageError(
            f"this tree is spread over {count} places. Give them all. {HOW_TO_RETIRE}."
        )
    tree.review()
    if tree.unfinished and not only:
        with outcomes.guard(""):
            sweeper = Sweeper(tree, outcomes, as_found=True)
            sweeper.clear_packs(abandoned=abandoned_packs(tree))
            sweeper.clear_folders()
        tree = tree.relisted()
    versions = list(tree.entries(only, kept=True))
    listed = {entry for entry in versions if entry in tree.lookup(entry.parts)}
    own_sets = [entry for entry in versions if entry not in listed and not entry.pack]
    if tree.unfinished or tree.generations.relatives:
        scraps = take_census(tree, passed_over=True).scraps
        own_sets += (entry for entry in scraps if lies_at_or_below(entry, only))

    forgetting = _Forgetting(tree, only, outcomes)
    forgetting.forget_own_sets(own_sets)
    packed = [entry for entry in versions if entry.pack and entry not in listed]
    if forgotten := forgetting.forget_branches(tree, packed):
        top = tree.top.relisted()
        tree = Tree(top, tree.manifest, Generations(top))
        tree.review(forgotten)
    if going := set(filter(forgetting.may_go, listed)):
        pruning = Pruning(
            going.__contains__, compact=True, counted_as=Status.FORGOTTEN, after_repairs=False
        )
        prune(tree, pruning, outcomes, Work())
        forgetting.promise(sorted(going))


class _Forgetting:
    """Takes kept versions to the gate, each with the current sets that must be whole without it."""

    def __init__(self, repository: Repository, only: Sequence[str], outcomes: Outcomes) -> None:
        self._repository, self._only, self._outcomes = repository, only, outcomes
        self._checked: dict[tuple[str, str], Heir | None] = {}

    def may_go(self, entry: Entry) -> bool:
        with self._outcomes.guard(entry.path):
            self._survivors(entry)
            return True
        return False

    def promise(self, entries: Sequence[Entry]) -> None:
        if rehearsed(self._repository.top.places):
            files = (entry for entry in entries if entry.kind == "file")
            self._outcomes.notes += (f"would forget {printable(entry.path)}" for entry in files)

    def forget_own_sets(self, versions: Sequence[Entry]) -> None:
        for entry in versions:
            holding = self._repository.holding(entry)
            with self._outcomes.guard(entry.path), closing(holding.open()) as version:
                grounds = AskedFor(
                    self._survivors(entry._replace(digest=fingerprint(version.info())))
                )
                # No manifest says that an unmarked loose set is not the current one elsewhere.
                if not holding.in_tree and State.KEPT not in standing_of(version).states:
                    why = "a run was cut short, or a place missed one"
                    raise UsageError(f"{printable(entry.path)}: {why}. Repair first.")
                if not discard(spots_of(version), grounds, self._outcomes):
                    raise _needed(entry, entry.path)
                self._outcomes.count(Status.FORGOTTEN)
                self.promise([entry])

    def forget_branches(self, tree: Tree, packed: Sequence[Entry]) -> set[bytes]:
        """A branch goes with its packs once all that only it lists may go. Returns their ids."""
        going, staying = list[Branch](), list[Branch]()
        wanted = set(map(_version_of, packed))
        for branch in (*tree.branches.orphans, *tree.branches.all):
            if self._is_meant(branch, wanted) and self._can_do_without(branch):
                going.append(branch)
            else:
                staying.append(branch)
        needed = {*tree.manifest.packs, *(stem for branch in staying for stem in branch.packs)}
        for branch in going:
            spots = [
                s for stem in branch.packs.keys() - needed for s in tree.packs.site(stem).named
            ]
            discard(spots, AskedFor(), self._outcomes)
            discard(spots_of(branch.manifest), AskedFor(), self._outcomes)
        gone = {_version_of(entry) for branch in going for entry in branch.extras}
        gone -= {_version_of(entry) for branch in staying for entry in branch.extras}
        for entry in packed:
            if _version_of(entry) in gone:
                self._outcomes.count(Status.FORGOTTEN)
                self.promise([entry])
            elif self.may_go(entry):
                self._outcomes.fail(entry.path, _shares_its_manifest(entry))
        return {branch.manifest.set_id for branch in going}

    def _is_meant(self, branch: Branch, wanted: set[tuple[str, str]]) -> bool:
        if not wanted.isdisjoint(map(_version_of, branch.extras)):
            return True
        is_unused = branch.is_kept or (branch.is_orphan and branch.readable)
        return is_unused and (bool(branch.extras) or not self._only)

    def _can_do_without(self, branch: Branch) -> bool:
        doubled = map(self._repository.holding, branch.doubled.values())
        return all(map(self._is_dispensable, branch.extras)) and all(map(self._sound, doubled))

    def _is_dispensable(self, entry: Entry) -> bool:
        with suppress(UsageError):
            self._survivors(entry)
            return lies_at_or_below(entry, self._only)
        return False

    def _survivors(self, entry: Entry) -> list[Heir]:
        """The current file of this version's name, and one that has its content. Raises unless
        they are whole and can be restored."""
        survivors = []
        if (namesake := self._namesake(entry)) is not None:
            if (heir := self._sound(namesake)) is None:
                raise _needed(entry, entry.path)
            survivors.append(heir)
        if twins := self._twins.get((entry.size, entry.digest)):
            heirs = (self._sound(self._repository.holding(twin)) for twin in twins)
            if (heir := next(filter(None, heirs), None)) is None:
                raise _needed(entry, twins[0].path)
            survivors.append(heir)
        return survivors

    @cached_property
    def _twins(self) -> dict[tuple[int, str], list[Entry]]:
        """The current files by content, for the sizes that any kept version has."""
        found: dict[tuple[int, str], list[Entry]] = {}
        repository = self._repository
        sizes = {entry.size for entry in repository.entries(kept=True)}
        for entry in repository.entries():
            if entry.size and entry.size in sizes and (digest := self._digest_of(entry)):
                found.setdefault((entry.size, digest), []).append(entry)
        return found

    def _digest_of(self, entry: Entry) -> str:
        if not entry.digest:
            with suppress(RestoreError), closing(self._repository.holding(entry).open()) as found:
                return fingerprint(found.info())
        return entry.digest

    def _namesake(self, entry: Entry) -> Holding | None:
        repository = self._repository
        if isinstance(repository, Tree):
            found = (
                e for e in repository.lookup(entry.parts) if e.kind == "file" and not e.removed
            )
            return next(map(repository.holding, found), None)
        try:
            holding = repository.find(entry.path)
        except NotFoundError:
            # A tree's manifest says that a file has left. A loose set may simply have been lost.
            if self._only:
                return None
            raise UsageError(
                f"{printable(entry.path)}: no current version is left, so the kept one stays. "
                "Name it with --set to delete it even so."
            ) from None
        return holding if holding.files[0].path == entry.path else None

    def _sound(self, holding: Holding) -> Heir | None:
        key = holding.files[0].set_id, holding.files[0].pack
        if key not in self._checked:
            self._checked[key] = None
            with suppress(RestoreError), closing(holding.open()) as current:
                if is_whole(current) and verify_set(current).report.status != Status.LOST:
                    self._checked[key] = Heir(current)
        return self._checked[key]


def _version_of(entry: Entry) -> tuple[str, str]:
    return entry.path, entry.digest


def _needed(entry: Entry, current: str) -> UsageError:
    whose = "its current version"
    if current != entry.path:
        whose = f"{printable(current)} has the same content, and"
    return UsageError(
        f"{printable(entry.path)}: {whose} is not whole, so the kept one stays. "
        "Repair it or encode it again first."
    )


def _shares_its_manifest(entry: Entry) -> UsageError:
    return UsageError(
        f"{printable(entry.path)}: it lies in a pack of an older history, with other versions "
        "that must stay for now. They go together, once every current file is whole and forget "
        "is run on the whole tree."
    )
