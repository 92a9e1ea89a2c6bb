"""What some places hold, by path: read once in a process, and again when it changes."""

import errno
import os
import time
import weakref
from contextlib import ExitStack, suppress
from typing import TypeVar

from mojette_ecc.api.file import CACHED_STRIPES, StoredFile, span_of
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.backends.urls import Addresses, as_strings, resolve
from mojette_ecc.errors import (
    AmbiguousSetError,
    MojetteError,
    NotFoundError,
    StorageError,
    UsageError,
)
from mojette_ecc.operations.losses import doubt_failed_read, doubting_losses
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository.base import Entry
from mojette_ecc.repository.listing import unreached
from mojette_ecc.repository.repository import look_at, repository_in
from mojette_ecc.shards.set_reader import SetReader
from mojette_ecc.shards.tally import refusal
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Lock

_CATALOGS = 4
_READERS = 4
_MAX_LINKS = 40
_FOLDER = Entry((), "", "folder")

_K = TypeVar("_K")
_V = TypeVar("_V")


class StoredPaths:
    """Threads may share one. Its connections last until neither it nor a file of it is in use."""

    def __init__(self, places: tuple[str, ...]) -> None:
        self._watched, self._remote = _watch(places)
        self._stamps, self._born, self._expired = _stamps(self._watched), time.monotonic(), False
        self._entries = {"": _FOLDER}
        self._names: dict[str, list[str]] = {"": []}
        self._rivals: dict[str, list[str]] = {}
        with ExitStack() as stack:
            self._given = stack.enter_context(look_at(places))
            with doubting_losses(self._given, Outcomes()):
                self._repository = stack.enter_context(repository_in(self._given))
            for entry in self._repository.entries():
                if entry.is_safe and (entry.name or entry.kind == "folder"):
                    self._add(entry.path, entry)
                elif entry.set_id:
                    # A set from a buffer has no name, and a recorded one can be anything.
                    self._add(entry.set_id, entry)
            weakref.finalize(self, stack.pop_all().close)
        self._readers: dict[tuple[str, bool], SetReader] = {}
        self._lock = Lock()

    def is_current(self, seconds: float) -> bool:
        """Every encode renames a file at the top of each place, which changes its time."""
        old = self._remote and time.monotonic() - self._born > seconds
        return not (self._expired or old) and _stamps(self._watched) == self._stamps

    def expire(self) -> None:
        self._expired = True

    def find(self, path: str, *, follow: bool = True) -> Entry:
        return self._entries[self._resolve(path, follow)]

    def target_of(self, path: str) -> Entry | None:
        with suppress(UsageError):
            return self.find(path)
        return None

    def names_in(self, path: str) -> list[str] | None:
        """None if it is no folder."""
        names = self._names.get(self._resolve(path, self.target_of(path) is not None))
        return None if names is None else sorted(names)

    def open(self, path: str, checksums: bool) -> StoredFile:
        entry = self.find(path)
        if entry.kind == "folder":
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path)
        if rivals := self._rivals.get(self._resolve(path, True)):
            raise AmbiguousSetError(
                f"{len(rivals)} sets are called {printable(path)}: {', '.join(rivals)}.\n"
                "Choose one by its id, with mojette_ecc.open or mojette decode --set."
            )
        # The files of a pack share a reader, and with it the stripes that they share.
        key = entry.pack + entry.set_id, checksums
        with self._lock:
            reader, holding = self._readers.get(key), self._repository.holding(entry)
        if reader is None:
            with doubting_losses(self._given, Outcomes(), path):
                shard_set = holding.open()
                reader = SetReader(shard_set, checksums=checksums, cached=CACHED_STRIPES)
                weakref.finalize(reader, shard_set.close)
                if not shard_set.enough:
                    raise refusal(shard_set)
        with self._lock:
            reader = _remember(self._readers, key, self._readers.get(key, reader), _READERS)
        return StoredFile(reader, path, span_of(entry, reader.set), failed=self._failed)

    def _failed(self, error: MojetteError) -> None:
        self.expire()
        doubt_failed_read(self._given, error)

    def _resolve(self, path: str, follow: bool) -> str:
        """The same path without links. The last part is followed only on request."""
        found, waiting, links = "", path.split("/")[::-1], 0
        while waiting:
            if (name := waiting.pop()) in ("", "."):
                continue
            if name == ".." and not found:
                break
            step = found.rpartition("/")[0] if name == ".." else f"{found}/{name}".lstrip("/")
            if (entry := self._entries.get(step)) is None:
                # Without a manifest, only the places themselves say what they hold.
                if not self._repository.is_tree and (
                    away := unreached(self._repository.top.errors)
                ):
                    self.expire()
                    raise StorageError(
                        printable(f"{path} may be in a place that is out of reach: {away[0]}")
                    )
                raise NotFoundError(f"there is no {printable(path)} in these places")
            if entry.kind != "link" or not (follow or waiting):
                found = step
            elif entry.target.startswith("/") or (links := links + 1) > _MAX_LINKS:
                break
            else:
                waiting += entry.target.split("/")[::-1]
        else:
            return found
        raise UsageError(f"{printable(path)} leads out of what is stored, or round in a circle")

    def _add(self, path: str, entry: Entry) -> None:
        if (known := self._entries.get(path)) is None:
            folder, _, name = path.rpartition("/")
            if folder not in self._names:
                self._add(folder, _FOLDER)
            self._names[folder].append(name)
        elif known.kind == entry.kind == "file":
            self._rivals.setdefault(path, [known.set_id]).append(entry.set_id)
        self._entries[path] = entry
        if entry.kind == "folder":
            self._names.setdefault(path, [])


_catalogs: dict[tuple[str, ...], StoredPaths] = {}
_loading = Lock()


def catalog_of(places: tuple[str, ...], seconds: float) -> StoredPaths:
    if (catalog := _catalogs.get(places)) is not None and catalog.is_current(seconds):
        return catalog
    with _loading:
        if (fresh := _catalogs.get(places)) is None or fresh is catalog:
            try:
                fresh = StoredPaths(places)
            except FileNotFoundError as error:
                # Disks that are not mounted must not pass for a file that was never written.
                raise StorageError(str(error)) from None
        return _remember(_catalogs, places, fresh, _CATALOGS)


def forget(places: tuple[str, ...]) -> None:
    _catalogs.pop(places, None)


def anchored(places: Addresses) -> tuple[str, ...]:
    """The same places from any working directory, as in another process."""

    def anchor(address: str) -> str:
        mark = "@" * (address.startswith("@") and not os.path.lexists(address))
        if not address or "://" in address:
            return address
        return mark + os.path.join(os.getcwd(), address[len(mark) :])

    return tuple(map(anchor, as_strings(places)))


def _watch(addresses: tuple[str, ...]) -> tuple[list[str], bool]:
    """The local paths that tell of a change, and whether there are places that cannot."""
    places = [place for address in addresses for place in resolve(address)]
    paths = [place.label for place in places if isinstance(place, LocalPlace)]
    groups = [address[1:] for address in addresses if address.startswith("@")]
    return paths + groups, len(paths) < len(places)


def _stamps(paths: list[str]) -> list[tuple[int, int, int] | None]:
    def stamp(path: str) -> tuple[int, int, int] | None:
        with suppress(OSError):
            status = os.stat(path)
            return status.st_ino, status.st_mtime_ns, status.st_ctime_ns
        return None

    return list(map(stamp, paths))


def _remember(cache: dict[_K, _V], key: _K, value: _V, most: int) -> _V:
    cache.pop(key, None)
    cache[key] = value
    for oldest in list(cache)[:-most]:
        cache.pop(oldest, None)
    return value
