"""Where the shards are and where they go: check the places, and in the end release the old ones."""

from collections.abc import Collection, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass

from mojette_ecc.backends.base import Access, CutShort, Place, explained
from mojette_ecc.backends.turns import locked
from mojette_ecc.backends.urls import Addresses, closing_places
from mojette_ecc.codec.geometry import MAX_SHARDS, Code
from mojette_ecc.errors import MojetteError, UsageError
from mojette_ecc.gate.drafts import Draft, sweep
from mojette_ecc.gate.rehearsal import Rehearsal, is_rehearsal
from mojette_ecc.gate.rules import remove_empty_folder
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository import names
from mojette_ecc.repository.listing import Folder, lies_in, list_folder
from mojette_ecc.repository.placement import places_to_spare
from mojette_ecc.repository.places import bare_mount_points, output_places, probe
from mojette_ecc.repository.repository import look_at
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import write_fully


@dataclass
class Route:
    top: Folder
    """All the places, old and new."""
    given: list[Place]
    targets: list[Place]
    retiring: list[Place]
    """The old places that are to be emptied. One that cannot be written is only read."""
    is_named: bool
    """Whether the user has named the targets."""
    force: bool
    """Whether the user has accepted a move that looks like a slip."""

    @property
    def new(self) -> list[Place]:
        return [place for place in self.targets if place not in self.given]

    @property
    def writable(self) -> list[Place]:
        return [*self.targets, *self.retiring]

    @property
    def target_roots(self) -> list[str]:
        return [place.key for place in self.targets]

    @property
    def writable_roots(self) -> list[str]:
        return [place.key for place in self.writable]

    def require_room_for(self, code: Code) -> None:
        if len(self.targets) > code.shards:
            raise UsageError(
                f"{code.shards} shards cannot fill {len(self.targets)} places. "
                "Raise -k or -m, or name fewer places with -o."
            )

    def require_margin(self, old: Code, old_places: int, new: Code, new_places: int) -> None:
        """What survives the loss of a place today must do so afterwards, unless forced."""
        if self.force or not old_places or not new_places:
            return
        if places_to_spare(old.needed, old.spare, old_places) == 0:
            return
        if places_to_spare(new.needed, new.spare, new_places) == 0:
            raise UsageError(
                f"today a place can be lost, but with {new.needed}+{new.spare} shards in these "
                "places none could. -o is the whole new list of places. "
                "Name more, or raise -m. Use --force if this is meant."
            )


def plan_route(
    places: Addresses,
    to: Addresses | None,
    stack: ExitStack,
    outcomes: Outcomes,
    *,
    dry_run: bool,
    force: bool,
) -> Route:
    """Creates the new places and takes the locks, which `stack` holds."""
    pointed = stack.enter_context(look_at(places))
    if pointed.files or pointed.streams:
        raise UsageError("recode takes whole places, and not single shards")
    given = list(pointed.top.places)
    named = given
    if to is not None:
        named = stack.enter_context(closing_places(output_places(to, Code(1, MAX_SHARDS - 1))))
    known = {place.key: place for place in given}
    targets = [known.get(place.key, place) for place in named]
    everywhere = list(dict.fromkeys([*given, *targets]))
    _refuse_nesting(everywhere)
    for place in targets:
        place.require_writable()

    top = list_folder(everywhere)
    silent: dict[Place, OSError] = {**top.errors, **bare_mount_points(top)}
    if not (top.by_stem or top.holds_tree):
        next(pointed.entries())
    absent = [place for place in targets if place in silent]
    for place in absent:
        _require_creatable(place, silent.pop(place), is_named=to is not None)
    if dry_run:
        stand_ins: dict[Place, Place] = {p: Rehearsal(p, made=p in absent) for p in everywhere}
    else:
        _create(absent, stack, outcomes)
        stand_ins = _distinct(everywhere, targets, silent)

    given = list(dict.fromkeys(stand_ins[place] for place in given))
    targets = [stand_ins[place] for place in targets]
    silent = {stand_ins[place]: error for place, error in silent.items()}
    leaving = [place for place in given if place not in targets and place not in silent]
    retiring = [place for place in leaving if _can_write(place)]
    if not dry_run:
        stack.enter_context(locked([*targets, *retiring]))
    top = list_folder(list(dict.fromkeys([*given, *targets])), silent)
    # A run that was killed as it tried a place has left its draft there.
    sweep(top.spots(names.TREE), None)
    outcomes.notes += top.notes()
    for place in leaving:
        if place not in retiring:
            outcomes.notes.append(printable(f"{place.label} cannot be written, so it is only read"))
    return Route(top, given, targets, retiring, to is not None, force)


def shards_left_in(place: Place, gone: Collection[str] = ()) -> list[str]:
    """The paths of the shards in a place and its folders, but for those of a tree's manifest.

    `gone` has the labels of those that a dry run has only pretended to remove.
    """
    left, waiting = [], [(place, "")]
    while waiting:
        folder, path = waiting.pop()
        try:
            contents = folder.list()
        except OSError:
            if path.rstrip("/").lower() not in names.LITTER:
                left.append(path or ".")
            continue
        if isinstance(contents, CutShort):
            left.append(f"whatever the listing of {folder.label} has left out")
        waiting += ((folder.child(name), f"{path}{name}/") for name in contents.folders)
        for name in contents.files:
            shard = None if folder.label_of(name) in gone else names.parse(name)
            if shard and (path or shard.stem != names.MANIFEST or name.endswith(names.KEPT)):
                left.append(path + name)
    return sorted(left)


def _refuse_nesting(places: Sequence[Place]) -> None:
    for inner in places:
        for outer in places:
            if inner is not outer and lies_in(inner.key, outer.key):
                raise UsageError(printable(f"the place {inner.label} lies inside {outer.label}"))


def _require_creatable(place: Place, error: OSError, *, is_named: bool) -> None:
    """A folder that is gone may be a disk that is not mounted, unless -o asks for it."""
    if is_named and isinstance(error, FileNotFoundError):
        return
    if isinstance(error, MojetteError) or is_named:
        with explained("list", place.label):
            raise error
    with explained("list", f"{place.label} (to retire it, name the other places with -o)"):
        raise error


def _create(places: Sequence[Place], stack: ExitStack, outcomes: Outcomes) -> None:
    """A run that is refused takes them back."""
    for place in places:
        with explained("write to", place.label):
            place.make(parents=True)
        stack.callback(remove_empty_folder, place)
        outcomes.notes.append(printable(f"{place.label} did not exist, and has been created"))


def _distinct(
    everywhere: list[Place], targets: list[Place], silent: dict[Place, OSError]
) -> dict[Place, Place]:
    """Each place, or the one that it is under another name. Retiring that would empty a target."""
    others = [place for place in everywhere if place not in targets and place not in silent]
    aliases = probe([*targets, *others])[1]
    for alias, place in aliases.items():
        if alias in targets:
            raise UsageError(
                printable(f"{alias.label} and {place.label} are one place, given twice")
            )
    distinct = {place: place for place in everywhere}
    for alias in others:
        distinct[alias] = distinct[aliases.get(alias, alias)]
    return distinct


def _can_write(place: Place) -> bool:
    """A failing disk is often mounted read-only, and must still be possible to retire."""
    with suppress(MojetteError, OSError):
        place.require_writable()
        if not is_rehearsal(place):
            with Draft(place, names.TREE, names.TREE, Access(0o600)) as draft, closing(draft.file):
                write_fully(draft, b"\n")
                draft.finish()
        return True
    return False
