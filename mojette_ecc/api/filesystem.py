"""A read-only fsspec file system over places. fsspec finds it by entry point, as mojette://."""

import posixpath
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any, NoReturn, TypeVar

from fsspec import AbstractFileSystem
from fsspec.spec import AbstractBufferedFile

from mojette_ecc.api.catalog import StoredPaths, anchored, catalog_of, forget
from mojette_ecc.api.file import StoredFile
from mojette_ecc.backends.urls import Addresses
from mojette_ecc.errors import RestoreError, StorageError, UsageError
from mojette_ecc.support.printing import printable

_T = TypeVar("_T")


class ReadOnlyError(UsageError, PermissionError):
    """Something tried to write through mojette://."""


class _CachedFile(AbstractBufferedFile):  # type: ignore[misc]
    """A stored file as blockcache:: needs it."""

    def __init__(
        self, fs: AbstractFileSystem, path: str, file: StoredFile, block_size: int | None
    ) -> None:
        self._file = file
        super().__init__(fs, path, block_size=block_size, cache_type="none", size=file.size)

    def read(self, length: int | None = -1) -> bytes:
        if self.closed:
            raise ValueError("I/O operation on closed file.")
        # All blocks must come from the version that was opened, and a failure must be raised.
        self.cache.multi_fetcher = None
        blocks: set[int] = getattr(self.cache, "blocks", set())
        held = set(blocks)
        try:
            return bytes(super().read(length))
        except BaseException:
            # The cache counts a block as held before it has come, and would then give zeros.
            blocks &= held
            raise

    def close(self) -> None:
        self._file.close()
        super().close()

    def _fetch_range(self, start: int, end: int) -> bytes:
        self._file.seek(start)
        return self._file.read(max(0, end - start))


class MojetteFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """The files that `places` hold, read in place.

    A listing of remote places is trusted for `listings_expiry_time` seconds. FileNotFoundError
    means that a name is not stored, and never that a file is lost or out of reach.
    """

    protocol = "mojette"
    # Instances are cheap, as those of a process share their catalogs. And fsspec's cache would
    # confuse relative places of two working directories.
    cachable = False

    def __init__(
        self,
        places: Addresses | None = None,
        *,
        ignore_checksums: bool = False,
        listings_expiry_time: float = 60,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if not places:
            raise UsageError('mojette:// needs storage_options={"places": ["disk-a", "disk-b"]}')
        self.places = anchored(places)
        self._checksums, self._seconds = not ignore_checksums, listings_expiry_time

    def __reduce__(self) -> tuple[Any, ...]:
        make, (cls, _, options) = super().__reduce__()
        return make, (cls, (), {**options, "places": list(self.places)})

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        return super()._strip_protocol(path).lstrip("/")

    def invalidate_cache(self, path: str | None = None) -> None:
        forget(self.places)

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        return _details(self._catalog(), self._strip_protocol(path), listing=False)

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        catalog, path = self._catalog(), self._strip_protocol(path)
        names = catalog.names_in(path)
        paths = [path] if names is None else [posixpath.join(path, name) for name in names]
        return [_details(catalog, each, listing=True) for each in paths] if detail else paths

    def modified(self, path: str) -> datetime:
        if (mtime := self.info(path)["mtime"]) is None:
            raise UsageError(f"no time is recorded for {printable(path)}")
        return datetime.fromtimestamp(mtime, UTC)

    # fsspec's own versions of these four take any error for "not there".

    def exists(self, path: str, **_: Any) -> bool:
        return self._type(path) is not None

    def isfile(self, path: str) -> bool:
        return self._type(path) == "file"

    def isdir(self, path: str) -> bool:
        return self._type(path) == "directory"

    def walk(self, *args: Any, **options: Any) -> Iterator[Any]:
        self._catalog()
        yield from super().walk(*args, **options)

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **_: Any
    ) -> bytes:
        def read(catalog: StoredPaths) -> bytes:
            with catalog.open(self._strip_protocol(path), self._checksums) as file:
                first, last, _step = slice(start, end).indices(file.size)
                file.seek(first)
                return file.read(-1 if last == file.size else max(0, last - first))

        return self._attempt(read)

    def _open(self, path: str, mode: str = "rb", **options: Any) -> Any:
        if mode != "rb":
            self._refuse()
        file = self._attempt(lambda catalog: catalog.open(path, self._checksums))
        # blockcache:: asks in this way for a file into which it can put a cache of its own.
        if options.get("cache_type") == "none":
            return _CachedFile(self, path, file, options.get("block_size"))
        return file

    def _attempt(self, use: Callable[[StoredPaths], _T]) -> _T:
        catalog = self._catalog()
        try:
            return use(catalog)
        except (RestoreError, StorageError) as error:
            # An encode or a repair may have come since the places were listed.
            catalog.expire()
            try:
                return use(self._catalog())
            except FileNotFoundError:
                raise error from None

    def _catalog(self) -> StoredPaths:
        return catalog_of(self.places, self._seconds)

    def _type(self, path: str) -> str | None:
        try:
            return str(self.info(path)["type"])
        except FileNotFoundError:
            return None

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise ReadOnlyError(
            "mojette:// is read-only. Write the files to a folder, and run mojette encode on it."
        )

    mkdir = makedirs = rmdir = rm = rm_file = mv = copy = cp_file = _refuse
    touch = pipe = pipe_file = put = put_file = _refuse


def _details(catalog: StoredPaths, path: str, *, listing: bool) -> dict[str, Any]:
    """In a listing, a link to a folder stays a link, so that a walk cannot go round in circles."""
    own = item = catalog.find(path, follow=False)
    if own.kind == "link":
        target = catalog.target_of(path)
        item = own if target is None or (listing and target.kind == "folder") else target
    details = {
        "name": path,
        "type": "directory" if item.kind == "folder" else item.kind,
        "size": item.size,
        "mtime": None if item.mtime_ns is None else item.mtime_ns / 1e9,
        "mode": item.mode,
        "islink": own.kind == "link",
        "set_id": item.set_id,
    }
    return details | {"destination": own.target} if own.kind == "link" else details
