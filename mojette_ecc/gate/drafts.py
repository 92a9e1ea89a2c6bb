"""Files that get their names only once they are complete and synced."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import xxhash

from mojette_ecc.backends.base import Access, Place, Spot, failure
from mojette_ecc.errors import StorageError, UsageError
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Bytes

# Released versions wrote ".part", an ending that Nextcloud and ownCloud forbid.
_TEMPORARY = re.compile(r"\.mojette-[0-9a-f]{16}-[0-9a-f]{12}\.(?:draft|part)")


def temporary(stem: str) -> str:
    return f"{temporary_prefix(stem)}-{os.urandom(6).hex()}.draft"


def temporary_prefix(stem: str) -> str:
    return f".mojette-{xxhash.xxh3_64_hexdigest(os.fsencode(stem))}"


def is_temporary(name: str) -> bool:
    return name.startswith(".mojette-") and _TEMPORARY.fullmatch(name) is not None


class Draft:
    """A context manager: on leaving it, a draft that was not published is removed."""

    borrows = True

    def __init__(
        self, place: Place, name: str, stem: str, access: Access, *, direct: bool = False
    ) -> None:
        """`direct` skips the temporary name, for a place where files appear whole anyway."""
        self.place, self.name, self.label = place, name, place.label_of(name)
        self.temporary = name if direct else temporary(stem)
        self.named = False
        """Whether it may bear its name: an interrupt can come just before or after the rename."""
        self._published = self._finished = False
        self._direct = direct
        self._access = access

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

    def write(self, data: Bytes) -> int | None:
        try:
            return self.file.write(data)
        except OSError as error:
            raise failure("write", self.label, error) from error

    def expect(self, size: int) -> None:
        self.file.expect(size)

    def finish(self) -> None:
        self._finished = True
        try:
            self.file.finish()
        except OSError as error:
            raise failure("write", self.label, error) from error

    def publish(self, *, replace: bool) -> None:
        self.named = True
        try:
            if self.temporary != self.name:
                self.place.rename(self.temporary, self.name, replace=replace)
        except OSError as error:
            self.named = False
            if isinstance(error, FileExistsError):
                raise already_exists(self.label) from None
            raise failure("write", self.label, error) from error
        self._published = True


def already_exists(label: str) -> UsageError:
    return UsageError(f"{printable(label)} already exists. Use --force to replace it.")


def sweep(spots: Iterable[Spot]) -> None:
    """Remove the temporary files that a killed run left behind."""
    for place, name, _ in spots:
        with suppress(OSError):
            if is_temporary(name):
                place.remove_if_abandoned(name)


def sync_all(places: Iterable[Place]) -> None:
    for place in {place.key: place for place in places}.values():
        try:
            place.sync()
        except OSError as error:
            raise failure("sync", place.label, error) from error


def _identity(place: Place) -> str:
    """A folder that is mounted twice has one lock, which we must not wait for ourselves."""
    with suppress(OSError):
        if not place.remote:
            status = os.stat(place.key)
            return f"{status.st_dev}:{status.st_ino}" if status.st_ino else place.key
    return place.key


@contextmanager
def locked(places: Iterable[Place], name: str = "") -> Iterator[None]:
    """Always in the same order, so that two processes cannot wait for each other."""
    with ExitStack() as stack:
        for _, place in sorted({_identity(place): place for place in places}.items()):
            try:
                stack.enter_context(place.lock(name))
            except StorageError:
                raise
            except OSError:
                continue
        yield
