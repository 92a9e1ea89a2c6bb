"""A place in any other store that fsspec can reach.

No folder is ever removed, as many back ends do that by a listing and then a recursive removal.
"""

import errno
import glob
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, TypeVar

import fsspec
from fsspec.asyn import AsyncFileSystem

from mojette_ecc.backends.base import Access, Contents
from mojette_ecc.backends.remote.link import Link, RefusedError, ServerError, spawn
from mojette_ecc.backends.remote.place import FileHold, RemotePlace, escape, unescape
from mojette_ecc.backends.remote.upload import Piece, joined
from mojette_ecc.errors import UsageError
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Bytes, reason

# fsspec does not show bytes as they move, so a transfer gets the time that it takes at this rate.
_SLOWEST_BYTES_PER_SECOND = 8 << 10
_UNSEEN_BYTES = 16 << 20
_BUCKET_SCHEMES = ("gs", "gcs", "az", "abfs", "abfss", "oss")
_REFUSALS = (errno.EINVAL, errno.ENAMETOOLONG, errno.ENOSPC, errno.EROFS)

_T = TypeVar("_T")


class _Store:
    def __init__(self, link: "FsspecLink") -> None:
        options = {"skip_instance_cache": True, "use_listings_cache": False}
        self._pulse = link.pulse
        try:
            opening = spawn(lambda: fsspec.core.url_to_fs(link.url.text, **options))
            self.fs, root = self._pulse.result(opening)
        except (ImportError, ValueError, TypeError) as error:
            raise UsageError(f"cannot use {link.url.scheme}:// places: {error}") from None
        self.root = root.rstrip("/")
        # Only the asynchronous ones are known to bear calls from several threads.
        self._turn = nullcontext() if self.fs.async_impl else threading.Lock()

    def run(self, action: Callable[[], _T], size: int = 0) -> _T:
        """In another thread, as a back end may have no time-out of its own."""

        def in_turn() -> _T:
            with self._turn:
                return action()

        with self._pulse.working(size, _SLOWEST_BYTES_PER_SECOND):
            return self._pulse.result(spawn(in_turn))


class FsspecLink(Link):
    def key(self) -> str:
        scheme, _, rest = self.url.text.partition("://")
        return f"{scheme}://{re.sub(r'^([^/:@]*):[^/]*@', lambda m: m[1] + '@', rest)}".rstrip("/")

    def connect(self) -> _Store:
        return _Store(self)

    def disconnect(self, client: _Store) -> None:
        """fsspec closes a file system's connections when it is collected."""

    def ping(self, client: _Store) -> object:
        return client.run(lambda: client.fs.info(client.root))

    def translate(self, error: Exception) -> Exception:
        if isinstance(error, FileNotFoundError):
            return RefusedError(errno.ENOENT, "No such file, folder or bucket")
        if isinstance(error, NotImplementedError):
            return RefusedError(errno.EACCES, f"{self.url.scheme}:// places cannot do that")
        refused = isinstance(error, OSError) and error.errno in _REFUSALS
        if refused or isinstance(error, PermissionError):
            return RefusedError(errno.EACCES, reason(error))
        return error


class FsspecPlace(RemotePlace):
    def require_writable(self) -> None:
        scheme = self.link.url.scheme
        try:
            kind = fsspec.get_filesystem_class(scheme)
        except (ImportError, ValueError) as error:
            raise UsageError(f"cannot use {scheme}:// places: {error}") from None
        needs = {
            "write": ("open", "_open"),
            "rename": ("cp_file", "_cp_file", "mv"),
            "remove": ("rm_file", "_rm_file", "_rm", "rm"),
        }
        if lacks := [verb for verb, names in needs.items() if not _has(kind, *names)]:
            raise UsageError(
                f"{printable(self.label)} can only be read: "
                f"fsspec cannot {' or '.join(lacks)} a file in {scheme}:// places."
            )

    def _list(self, client: _Store) -> Contents:
        contents, path = Contents({}, set()), self._path(client)
        for entry in client.run(lambda: self._entries(client, path), 1 << 20):
            full = entry["name"].rstrip("/")
            if full.strip("/") == path.strip("/"):
                if entry["type"] == "file" and entry["size"]:
                    raise RefusedError(errno.ENOTDIR, "Not a folder")
                continue
            name = unescape(full.rpartition("/")[2])
            if entry["type"] == "directory":
                contents.folders.add(name)
            else:
                contents.files[name] = entry["size"]
        return contents

    def _entries(self, client: _Store, path: str) -> Any:
        """A bucket has no real folders, so one that is empty is said not to exist."""
        try:
            return client.fs.ls(path, detail=True)
        except FileNotFoundError:
            has_folders = _has(type(client.fs), "makedirs", "_makedirs")
            if has_folders and self.link.url.scheme not in _BUCKET_SCHEMES:
                raise
            if not client.fs.exists(self.link.url.host):
                raise
            return []

    def _make(self, client: _Store, mode: int, parents: bool) -> None:
        client.run(lambda: client.fs.makedirs(self._path(client), exist_ok=True))

    def _size(self, client: _Store, name: str) -> int:
        if (size := client.run(lambda: client.fs.size(self._path(client, name)))) is None:
            raise ServerError("its reply holds no size")
        return int(size)

    def _fetch(self, client: _Store, reading: FileHold, offset: int, size: int) -> Bytes:
        path = self._path(client, reading.name)
        read = partial(client.fs.cat_file, path, start=offset, end=offset + size)
        return bytes(client.run(read, size))

    def _put(self, client: _Store, name: str, access: Access, piece: Piece) -> None:
        self._write(client, name, piece.chunks())

    def _stream(self, name: str, access: Access, pieces: Iterator[Piece]) -> None:
        self.link.call_once(lambda client: self._write(client, name, joined(pieces)))

    def _write(self, client: _Store, name: str, chunks: Iterator[Bytes]) -> None:
        file, size = client.run(lambda: client.fs.open(self._path(client, name), "wb")), 0
        try:
            for chunk in chunks:
                size = min(size + len(chunk), _UNSEEN_BYTES)
                client.run(partial(file.write, bytes(chunk)), size)
            client.run(file.close, size)
        except BaseException:
            with suppress(Exception):
                client.run(file.discard)
            # Otherwise collecting the file would close it, and so publish what was written.
            with suppress(AttributeError):
                file.closed = True
            raise

    def _rename(self, client: _Store, old: str, new: str, replace: bool) -> None:
        source, target = self._path(client, old), self._path(client, new)
        # The general mv would take "[" and "*" in a name for a pattern.
        if _has(type(client.fs), "cp_file", "_cp_file"):
            size = self._size(client, old)
            client.run(lambda: client.fs.cp_file(source, target), size)
            if (copied := self._size(client, new)) != size:
                raise ServerError(f"the copy has {copied} of {size} bytes")
            self._remove(client, old)
        else:
            self._require_no_other_match(client, source)
            client.run(lambda: client.fs.mv(source, target))

    def _remove(self, client: _Store, name: str) -> None:
        path = self._path(client, name)
        if _has(type(client.fs), "rm_file", "_rm_file", "_rm"):
            client.run(lambda: client.fs.rm_file(path))
        else:
            self._require_no_other_match(client, path)
            client.run(lambda: client.fs.rm(path))

    def _require_no_other_match(self, client: _Store, path: str) -> None:
        if glob.has_magic(path) and set(client.run(lambda: client.fs.glob(path))) - {path}:
            raise RefusedError(errno.EINVAL, "this back end would take the name for a pattern")

    def _path(self, store: _Store, *name: str) -> str:
        return "/".join((store.root, *map(escape, (*self.parts, *name))))


def _has(kind: type, *names: str) -> bool:
    """Whether the back end has one of these methods of its own. A wrapper is taken on trust."""
    own = [each for each in kind.__mro__ if each not in AsyncFileSystem.__mro__]
    return any(name in vars(each) for each in own for name in (*names, "__getattribute__"))
