"""Decide which of several sets is meant, and explain when there is none."""

from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import closing, suppress
from enum import Enum
from typing import NamedTuple

from mojette_ecc.errors import (
    AmbiguousSetError,
    NoShardsError,
    NotFoundError,
    RestoreError,
    StorageError,
)
from mojette_ecc.format.record import VERSION
from mojette_ecc.shards.scan import Survey
from mojette_ecc.shards.sets import ShardSet, find_sets
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Source

_LISTED = 20
_CHOOSE = "Give only its shards, or choose it by name or id (--set)."
# With fewer, the name of a set that is gone could pass for the start of another's id.
_ID_DIGITS = 8
RECODED = b"recoded"
"""Follows a succession if the set has the content of the one that it replaced."""


class State(Enum):
    """What a shard file's name says of its set."""

    USUAL = "usual"
    ASIDE = "aside"
    """Something else had the usual name."""
    PENDING = "pending"
    """Waiting to take the usual name."""
    RETIRED = "retired"
    """Release 1.0 was replacing it."""
    KEPT = "kept"


class Standing(NamedTuple):
    states: Collection[State] = (State.USUAL,)
    places: frozenset[str] = frozenset()


class Succession(NamedTuple):
    """A set's rank among the versions of its name. Its time serves, unless it records this."""

    rank: int
    replaces: bytes = b""
    places: int = 0
    """How many places it was dealt out to, if that is known."""

    def pack(self) -> bytes:
        return b"%d %s %d" % (self.rank, self.replaces.hex().encode(), self.places)

    def missed(self, old: ShardSet, here: Standing, there: Standing) -> bool:
        """Whether the set that it replaced lies on no more disks than this one is short of."""
        return self.replaces == old.set_id and len(there.places) <= self.places - len(here.places)


def succession_of(shard_set: ShardSet) -> Succession:
    try:
        rank, replaces, *places = shard_set.description.extra.split()[:3]
        return Succession(int(rank), bytes.fromhex(replaces.decode()), *map(int, places))
    except ValueError:
        return Succession(shard_set.description.mtime_ns or 0)


def recoded_from(shard_set: ShardSet) -> list[bytes]:
    """The ids that its content had before it was recoded, the latest first."""
    match shard_set.description.extra.split():
        case [_, latest, _, word, *earlier] if word == RECODED:
            with suppress(ValueError):
                return [bytes.fromhex(each.decode()) for each in (latest, *earlier)]
    return []


def are_one_content(one: ShardSet, other: ShardSet) -> bool:
    """Whether one of two sets was recoded from the other, or both from a third."""
    ours, theirs = ({each.set_id, *recoded_from(each)} for each in (one, other))
    return one.set_id != other.set_id and not ours.isdisjoint(theirs)


def only_set(sources: Iterable[Source], advice: str = _CHOOSE) -> ShardSet:
    sets, strangers = find_sets(sources)
    if not sets:
        raise nothing_found(strangers)
    return one_of(current(sets) if len(sets) > 1 else sets, advice)


def current(
    sets: Sequence[ShardSet], standing: Callable[[ShardSet], Standing] = lambda _: Standing()
) -> list[ShardSet]:
    """The current version of each name, where no manifest says. In doubt, several."""
    by_name: dict[str, list[ShardSet]] = {}
    for each in sets:
        by_name.setdefault(_name(each), []).append(each)
    found = []
    for versions in by_name.values():
        standings = {each: standing(each) for each in versions}
        rivals = [each for each in versions if set(standings[each].states) != {State.KEPT}]
        if staying := _latest(rivals, standings) if len(rivals) > 1 else rivals:
            staying[0].supersede([each for each in rivals if each not in staying])
            found += staying
    return found


def _latest(rivals: list[ShardSet], standings: dict[ShardSet, Standing]) -> list[ShardSet]:
    # Too few shards, all pending: the run that wrote them never got as far as replacing anything.
    rivals = [
        s for s in rivals if s.enough or set(standings[s].states) != {State.PENDING}
    ] or rivals
    active = [each for each in rivals if State.RETIRED not in standings[each].states]
    if winners := [each for each in active if each.enough]:
        staying = [
            each
            for each in active
            if not any(_supersedes(w, each, standings) for w in winners if w is not each)
        ]
        return staying or winners
    # Release 1.0 retired the old set before the new one had enough shards.
    if retired := [each for each in rivals if each.enough]:
        return [max(retired, key=lambda each: (succession_of(each).rank, len(each.shards)))]
    highest = max(succession_of(each).rank for each in rivals)
    return [each for each in rivals if succession_of(each).rank == highest]


def _supersedes(new: ShardSet, old: ShardSet, standings: dict[ShardSet, Standing]) -> bool:
    """Whether `old` is merely left over, rather than a set that somebody keeps beside `new`."""
    ours, theirs, here, there = *map(succession_of, (new, old)), standings[new], standings[old]
    apart = bool(here.places) and not here.places & there.places
    if new.whole and State.PENDING in here.states and old.set_id in recoded_from(new):
        return True
    if apart and old.whole and new.whole and not ours.missed(old, here, there):
        return False
    for whole, begun in ((new, old), (old, new)):
        # A run that was killed before it reached the places of a whole set has replaced nothing.
        if apart and whole.whole and set(standings[begun].states) == {State.PENDING}:
            return whole is new
    if ours.replaces == old.set_id or theirs.replaces == new.set_id:
        return ours.replaces == old.set_id
    if State.KEPT in there.states and theirs.rank < ours.rank:
        # The places that saw it replaced say so. The rest of it is on a disk that was away.
        return True
    in_its_slots = not new.shards & old.shards
    if apart and len(here.places) == 1 and not in_its_slots and any(map(is_most, (new, old))):
        return False
    if not old.enough:
        # Sets from buffers have neither name nor time, so there is no newer version to miss.
        timed = None not in (old.description.mtime_ns, new.description.mtime_ns)
        older = theirs.rank < ours.rank or (timed and theirs.rank == ours.rank)
        untouched = new.whole and not apart and set(here.states) == {State.USUAL}
        return older or untouched or (in_its_slots and not new.description.name)
    if _are_one_file(old, new):
        # One content encoded twice: either will do.
        merits = [(succession_of(s).rank, len(s.shards), s.set_id) for s in (old, new)]
        return (in_its_slots or not apart) and merits[0] < merits[1]
    if set(there.states) == {State.PENDING} and State.PENDING not in here.states:
        return theirs.rank <= ours.rank
    left_over = in_its_slots or State.PENDING in here.states or not is_most(old)
    return theirs.rank < ours.rank and left_over


def _are_one_file(one: ShardSet, other: ShardSet) -> bool:
    """The same bytes, name, mode and time, whichever versions they replaced."""
    ours, theirs = (each.description._replace(extra=b"") for each in (one, other))
    return bool(one.digest) and one.digest == other.digest and ours == theirs


def is_most(shard_set: ShardSet) -> bool:
    """Whether more of it is here than disks that missed a run would explain."""
    return shard_set.enough and 2 * len(shard_set.shards) > shard_set.layout.code.shards + 1


def one_of(matches: Sequence[ShardSet], advice: str = _CHOOSE) -> ShardSet:
    if len(matches) > 1:
        raise AmbiguousSetError(
            f"these shards belong to {len(matches)} sets. Which one?\n{_listing(matches)}\n{advice}"
        )
    return matches[0]


def matching(sets: Sequence[ShardSet], wanted: str) -> list[ShardSet]:
    """The sets with this name, or else those whose id starts so."""
    matches = [each for each in sets if _name(each) == wanted]
    if not matches and len(wanted) >= _ID_DIGITS:
        matches = [each for each in sets if each.set_id.hex().startswith(wanted.lower())]
    if not matches:
        raise NotFoundError(
            f"no set has the name or id {printable(wanted)}. Found:\n{_listing(sets)}"
        )
    return matches


def nothing_found(strangers: Sequence[Survey]) -> RestoreError | StorageError:
    for each in strangers:
        if each.other_version is None:
            continue
        label = printable(each.source.label)
        if each.other_version > VERSION and _agree_on_version(strangers):
            return RestoreError(
                f"{label} has shard format version {each.other_version}, "
                f"and this release reads version {VERSION}. Use a newer mojette-ecc."
            )
        return RestoreError(f"cannot restore: {label} is a shard, but no tag of it can be read")
    for each in strangers:
        if each.error is not None:
            return StorageError(f"cannot read {printable(each.source.label)}: {each.error}")
    looked = f" among the {len(strangers)} looked at" if strangers else ""
    return NoShardsError(f"cannot restore: found no shards{looked}")


def _agree_on_version(strangers: Sequence[Survey]) -> bool:
    return len({version for each in strangers for version in each.unread_versions}) == 1


def title(shard_set: ShardSet) -> str:
    return (
        printable(shard_set.title or shard_set.description.name) or f"set {shard_set.set_id.hex()}"
    )


def _name(shard_set: ShardSet) -> str:
    """Sets can be many, so none keeps its files open."""
    with closing(shard_set):
        return shard_set.description.name


def _listing(sets: Sequence[ShardSet]) -> str:
    lines = [
        f"  {each.set_id.hex()}  {printable(each.description.name) or '(no name)'}: "
        f"{len(each.shards)} of {each.layout.code.shards} shards, {each.size} bytes"
        for each in sets[:_LISTED]
    ]
    if len(sets) > _LISTED:
        lines.append(f"  and {len(sets) - _LISTED} more")
    return "\n".join(lines)
