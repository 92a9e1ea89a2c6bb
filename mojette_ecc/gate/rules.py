"""What must be true before a file is removed or replaced, and the calls that then do it.

A verb first only adds. What it wants gone it brings here, with its grounds. The gate checks those
against what the disks hold, acts, and writes what it did to the run's log.

| grounds    | the gate confirms                                                                   |
|------------|-------------------------------------------------------------------------------------|
| Superseded | there is a successor, and each successor is whole without the files that go         |
| AskedFor   | each current set that could need them is whole without them                         |
| WorseCopy  | the copy that takes the file's place has been read back                             |
| Ours       | the name is one that only this package gives to its drafts and marks                |

Which version succeeds which is a matter of record, and repository/fates.py reads that. The user's
own files are overwritten only in outputs.py, on request, and in patches.py, with an undo record.
No module outside this package and the back ends may call anything that removes, replaces or cuts:
tests/gate/test_monopoly.py sees to that.
"""

import errno
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from mojette_ecc.backends.base import Place, Spot, explained, failure, together
from mojette_ecc.errors import StorageError
from mojette_ecc.gate.rehearsal import is_rehearsal
from mojette_ecc.reports.removals import RemovalLog
from mojette_ecc.reports.status import Reason
from mojette_ecc.support.printing import printable

OUR_PREFIX = ".mojette-"

Identity = tuple[str, str]


def identify(spot: Spot) -> Identity:
    return spot.place.key, spot.name


class Successor(Protocol):
    """Stored data that takes over from other data: a set of shards, or a side-car."""

    def is_whole_without(self, doomed: Collection[Identity]) -> bool: ...


class Grounds(ABC):
    @property
    @abstractmethod
    def reason(self) -> Reason: ...

    @abstractmethod
    def hold_for(self, doomed: Sequence[Spot]) -> bool: ...


@dataclass(frozen=True)
class Superseded(Grounds):
    successors: Sequence[Successor]
    reason: Reason = Reason.SUPERSEDED
    """A second copy of one of the successor's own shards goes as a worse copy."""

    def hold_for(self, doomed: Sequence[Spot]) -> bool:
        return bool(self.successors) and _are_whole(self.successors, doomed)


@dataclass(frozen=True)
class AskedFor(Grounds):
    """By `forget`, `--prune` or `--force`. Only the code that reads the request may say so."""

    survivors: Sequence[Successor] = ()
    reason = Reason.ASKED_FOR

    def hold_for(self, doomed: Sequence[Spot]) -> bool:
        return _are_whole(self.survivors, doomed)


class ReadBack(Protocol):
    @property
    def is_read_back(self) -> bool: ...


@dataclass(frozen=True)
class WorseCopy(Grounds):
    better: ReadBack
    reason = Reason.WORSE_COPY

    def hold_for(self, doomed: Sequence[Spot]) -> bool:
        return self.better.is_read_back


class Ours(Grounds):
    reason = Reason.OURS

    def hold_for(self, doomed: Sequence[Spot]) -> bool:
        return all(spot.name.startswith(OUR_PREFIX) for spot in doomed)


@dataclass(frozen=True)
class Foreseen(Grounds):
    """What a dry run will have for grounds once it is run for real, and has written its sets."""

    reason: Reason = Reason.SUPERSEDED

    def hold_for(self, doomed: Sequence[Spot]) -> bool:
        return all(is_rehearsal(spot.place) for spot in doomed)


def _are_whole(sets: Sequence[Successor], doomed: Sequence[Spot]) -> bool:
    gone = set(map(identify, doomed))
    return all(each.is_whole_without(gone) for each in sets)


def remove(doomed: Sequence[Spot], grounds: Grounds, log: RemovalLog | None) -> bool:
    """All of the files or, if the grounds do not hold, none. Marks need no `log`."""
    if not grounds.hold_for(doomed):
        return False

    def remove_one(spot: Spot) -> None:
        with explained("remove", spot.label), suppress(FileNotFoundError):
            spot.place.remove(spot.name)
            note_removal(spot, grounds, log)

    places = [spot.place for spot in doomed]
    together([partial(remove_one, spot) for spot in doomed], places)
    return True


def rename_over(spot: Spot, name: str, grounds: Grounds, log: RemovalLog | None) -> None:
    """Give a file the name of another, which goes."""
    victim = Spot(spot.place, name)
    if not grounds.hold_for([victim]):
        raise StorageError(f"{printable(victim.label)} may still be needed, so it was left alone")
    spot.place.rename(spot.name, name)
    note_removal(victim, grounds, log)


def rename(spot: Spot, name: str, *, just_vacated: bool = False) -> None:
    """Give a file a free name. A listing may be old, so ask, unless we have just freed it."""
    if not just_vacated and exists(spot.place, name):
        raise FileExistsError(errno.EEXIST, f"{name} has appeared meanwhile")
    spot.place.rename(spot.name, name)


def remove_empty_folder(place: Place) -> None:
    """The place itself refuses unless it is empty."""
    with suppress(OSError):
        place.remove_folder()


def note_removal(spot: Spot, grounds: Grounds, log: RemovalLog | None) -> None:
    if log is not None:
        log.add(spot.label, grounds.reason, foreseen=is_rehearsal(spot.place))


def exists(place: Place, name: str) -> bool:
    try:
        place.size(name)
    except FileNotFoundError:
        return False
    return True


def require_stored(written: Sequence[Spot]) -> None:
    """Ask for each file by its name. A place's word that it has stored one is not enough."""

    def require(spot: Spot) -> None:
        with explained("confirm", spot.label):
            if (size := spot.place.size(spot.name)) != spot.size:
                raise OSError(errno.EIO, f"the place holds {size} of its {spot.size} bytes")

    real = [spot for spot in written if not is_rehearsal(spot.place)]
    together([partial(require, spot) for spot in real], [spot.place for spot in real])


def sync_all(places: Iterable[Place]) -> None:
    """Make the renames and removals in these places durable."""
    for place in {place.key: place for place in places}.values():
        try:
            place.sync()
        except OSError as error:
            raise failure("sync", place.label, error) from error
