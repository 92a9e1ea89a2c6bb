"""Files that get their names only once they are complete and synced."""

import os
import re
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress

import xxhash

from mojette_ecc.backends.base import Access, Place, Spot, failure
from mojette_ecc.backends.local import any_length, set_attributes
from mojette_ecc.errors import UsageError
from mojette_ecc.gate.rehearsal import is_rehearsal
from mojette_ecc.gate.rules import Grounds, Ours, exists, note_removal, rename_over
from mojette_ecc.reports.removals import RemovalLog
from mojette_ecc.support.portable import NameRules, name_bytes
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Bytes

# Released versions wrote ".part", an ending that Nextcloud and ownCloud forbid.
_TEMPORARY = re.compile(r"\.mojette-[0-9a-f]{16}-[0-9a-f]{12}\.(?:draft|part|probe.{0,3})")
_PROBE = "/name rules"
"""A stem that no file has."""


def temporary(stem: str) -> str:
    return f"{temporary_prefix(stem)}-{os.urandom(6).hex()}.draft"


def temporary_prefix(stem: str) -> str:
    return f".mojette-{xxhash.xxh3_64_hexdigest(name_bytes(stem))}"


def is_temporary(name: str) -> bool:
    return name.startswith(".mojette-") and _TEMPORARY.fullmatch(name) is not None


def name_rules(place: Place) -> NameRules:
    """Try out what a place does to names. One that cannot be written says so when it matters."""
    if place.remote:
        return NameRules()
    try:
        left = (name for name in place.list().files if name.startswith(temporary_prefix(_PROBE)))
        sweep((Spot(place, name) for name in left), None)
        return place.name_rules(temporary(_PROBE).removesuffix("draft") + "probe")
    except OSError:
        return NameRules()


class Draft:
    """A context manager: on leaving it, a draft that was not published is removed."""

    borrows = True

    def __init__(
        self, place: Place, name: str, stem: str, access: Access, *, direct: bool = False
    ) -> None:
        """`direct` skips the temporary name, for a place where files appear whole anyway."""
        self.place, self.name, self.label = place, name, place.label_of(name)
        self.temporary = name if direct else temporary(stem)
        self._named = False
        """Whether it may bear its name: an interrupt can come just before or after the rename."""
        self._published = self._finished = False
        self._direct = direct
        self._access = access
        self.size = 0

    def __enter__(self) -> "Draft":
        try:
            self.file = self.place.create(self.temporary, self._access)
        except OSError as error:
            raise failure("write", self.label, error) from error
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self.file.close()
        if not self._published and (self._finished or not self._direct):
            with suppress(OSError):
                self.place.remove(self.temporary)

    @property
    def path(self) -> str:
        """Where a local draft lies until it is published."""
        return any_length(os.path.join(self.place.key, self.temporary))

    def write(self, data: Bytes) -> int | None:
        try:
            count = self.file.write(data)
        except OSError as error:
            raise failure("write", self.label, error) from error
        self.size += memoryview(data).nbytes if count is None else count
        return count

    @property
    def spot(self) -> Spot:
        """What the place should hold once the draft is published."""
        return Spot(self.place, self.name, self.size)

    def expect(self, size: int) -> None:
        self.file.expect(size)

    def finish(self) -> None:
        self._finished = True
        try:
            self.file.finish()
        except OSError as error:
            raise failure("write", self.label, error) from error

    def finish_with(self, mode: int | None, mtime_ns: int | None) -> list[str]:
        """Finish a local draft with these attributes. Returns those that the disk would not set."""
        if sys.platform == "win32":
            # There, closing a file that has been written to can give it a new time.
            self.finish()
        refused = set_attributes(self.path, mode, mtime_ns)
        self.finish()
        return refused

    def publish(self) -> None:
        """Give the draft its name, unless something has that."""
        self._name(lambda: self.place.rename(self.temporary, self.name, replace=False))

    def publish_as_listed(self) -> None:
        """For a name that this run's listing showed to be free, or that it has made up.

        Nothing can be there but what the same task wrote before its worker died. Asking again
        would cost a request for each shard.
        """
        self._name(lambda: self.place.rename(self.temporary, self.name))

    def publish_over(self, grounds: Grounds, log: RemovalLog | None) -> None:
        """Put the draft in the place of the file that has its name."""
        draft = Spot(self.place, self.temporary)
        self._name(lambda: rename_over(draft, self.name, grounds, log))

    def withdraw(self) -> None:
        """Take back a name that was free, as the rest of the set could not get theirs."""
        if self._named:
            with suppress(OSError):
                self.place.remove(self.name)

    def _name(self, rename: Callable[[], None]) -> None:
        if not self._finished:
            self.finish()
        self._named = True
        try:
            if self.temporary != self.name:
                rename()
        except OSError as error:
            self._named = False
            if isinstance(error, FileExistsError):
                raise already_exists(self.label) from None
            raise failure("write", self.label, error) from error
        self._published = True


def already_exists(label: str) -> UsageError:
    return UsageError(f"{printable(label)} already exists. Use --force to replace it.")


def sweep(spots: Iterable[Spot], log: RemovalLog | None) -> None:
    """Remove the drafts that killed runs have left. One that a live run is writing stays."""
    for spot in spots:
        if is_temporary(spot.name):
            with suppress(OSError):
                spot.place.remove_if_abandoned(spot.name)
                may_be_in_use = not (spot.place.remote or is_rehearsal(spot.place))
                if not (may_be_in_use and exists(spot.place, spot.name)):
                    note_removal(spot, Ours(), log)
