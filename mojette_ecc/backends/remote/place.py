"""What remote places share. A back end supplies single requests, and this makes them reliable."""

import copy
import errno
import os
import re
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial
from time import monotonic
from typing import Any, Self

from mojette_ecc.backends.base import (
    Access,
    Contents,
    NewFile,
    Place,
    PlaceSource,
    Spot,
    WithoutDotFiles,
)
from mojette_ecc.backends.remote.link import Link, RefusedError
from mojette_ecc.backends.remote.prefetch import SMALL_BYTES, Fetcher, RemoteSource
from mojette_ecc.backends.remote.upload import Piece, Upload
from mojette_ecc.support.sources import Bytes

SLOW_SECONDS = 1.0

# Names must be UTF-8 that survives XML and a line of FTP, and s3fs reads "?versionId=" as its own.
# What would not survive moves to the private-use block U+EF00, where U+EF00 quotes a literal.
_AWKWARD = re.compile(r"[\x01-\x1f\x7f\udc80-\udcff\uef00-\uefff]|\?(?=versionId=)")
_ESCAPED = re.compile(r"\uef00.|[\uef01-\uefff]")


class FileHold:
    """One source's hold on a file, for a back end that keeps something between its requests."""

    def __init__(self, name: str, size: int | None) -> None:
        self.name, self.size = name, size
        self.release: Callable[[], object] | None = None

    def close(self) -> None:
        release, self.release = self.release, None
        if release is not None:
            release()


class RemotePlace(Place):
    remote = True

    def __init__(self, link: Link, label: str) -> None:
        self.link, self.label, self.key = link, label, link.key()
        self.parts: tuple[str, ...] = ()

    @property
    def cost(self) -> int:  # type: ignore[override]
        return 2 if self.link.slow else 1

    def child(self, name: str) -> Self:
        child = copy.copy(self)
        child.label, child.key = self.label_of(name), f"{self.key}/{name}"
        child.parts = (*self.parts, name)
        return child

    def list(self) -> Contents:
        contents = self.link.call(self._list)
        if not self.link.may_hide_dot_files:
            return contents
        if any(name.startswith(".") for name in (*contents.files, *contents.folders)):
            self.link.may_hide_dot_files = False
        elif type(contents) is Contents:
            return WithoutDotFiles(*contents)
        return contents

    def make(self, mode: int = 0o777, *, parents: bool = False) -> None:
        self._require_own_name()
        self.link.call(lambda client: self._make(client, mode, parents))

    def size(self, name: str) -> int:
        return self.link.call(lambda client: self._size(client, name))

    def source(self, spot: Spot) -> PlaceSource:
        reading = FileHold(spot.name, spot.size)
        source = RemoteSource(spot, Fetcher(self.link, partial(self.fetch, reading), reading.close))
        reading.size = source.size
        return source

    def fetch(self, reading: FileHold, offset: int, size: int, since: float | None) -> Bytes:
        def timed(client: Any) -> Bytes:
            start = monotonic()
            data = self._fetch(client, reading, offset, size)
            if size <= SMALL_BYTES:
                self.link.slow = monotonic() - start > SLOW_SECONDS
            return data

        return self.link.call(timed, since=since)

    def create(self, name: str, access: Access) -> NewFile:
        def put(piece: Piece) -> None:
            with self.link.pulse.working(piece.size):
                self.link.call(lambda client: self._put(client, name, access, piece))

        self._require_own_name(name)
        return Upload(put, partial(self._stream, name, access), self._piece_bytes)

    def rename(self, old: str, new: str, *, replace: bool = True) -> None:
        self._require_own_name(old, new)
        try:
            self._move(old, new, replace)
        except FileExistsError:
            if not replace:
                raise
            self._replace_in_steps(old, new)

    def remove(self, name: str) -> None:
        self._require_own_name(name)
        self._change(
            lambda client: self._remove(client, name), lambda client: not self._holds(client, name)
        )

    def close(self) -> None:
        self.link.close()

    def _move(self, old: str, new: str, replace: bool) -> None:
        self._change(
            lambda client: self._rename(client, old, new, replace),
            lambda client: not self._holds(client, old) and self._holds(client, new),
        )

    def _replace_in_steps(self, old: str, new: str) -> None:
        """For a server that renames nothing over a file. That file goes last, so is never missed.

        Meanwhile it has a name that is not swept, and readers know a shard by its content.
        """
        aside = f"mojette-replaced-{os.urandom(6).hex()}"
        self._move(new, aside, False)
        try:
            self._move(old, new, False)
        except OSError:
            with suppress(OSError):
                self._move(aside, new, False)
            raise
        self.remove(aside)

    def _require_own_name(self, *names: str) -> None:
        """Where a backslash counts as a slash, a change to such a name would hit another file."""
        if not any("\\" in name for name in (*self.parts, *names)):
            return
        if not self.link.learn("keeps backslashes", self._keeps_backslashes):
            raise OSError(errno.EINVAL, "this server takes a backslash in a name for a slash")

    def _keeps_backslashes(self) -> bool:
        top, folder = copy.copy(self), f".mojette-probe-{os.urandom(6).hex()}"
        top.parts = ()
        name = f"{folder}\\probe"
        with closing(Piece(0)) as nothing:
            self.link.call(lambda client: top._put(client, name, Access(), nothing))
        try:
            return not self.link.call(lambda client: top.child(folder)._holds(client, "probe"))
        finally:
            with suppress(OSError):
                self.link.call(lambda client: top._remove(client, name))

    def _change(self, action: Callable[[Any], None], is_done: Callable[[Any], bool]) -> None:
        """If only the reply was lost, the second try is refused although all is well."""
        tries = 0

        def attempt(client: Any) -> None:
            nonlocal tries
            tries += 1
            try:
                action(client)
            except Exception as error:
                refused = isinstance(self.link.translate(error), RefusedError)
                if not (tries > 1 and refused and is_done(client)):
                    raise

        self.link.call(attempt)

    def _holds(self, client: Any, name: str) -> bool:
        try:
            self._size(client, name)
        except Exception as error:
            answer = self.link.translate(error)
            if isinstance(answer, RefusedError) and answer.args[0] == errno.ENOENT:
                return False
            raise
        return True

    def _piece_bytes(self, number: int, expected: int) -> int:
        """A file that fits in the first piece can be sent again if the connection breaks."""
        return 1 << 20 if number else 8 << 20

    @abstractmethod
    def _list(self, client: Any) -> Contents: ...

    @abstractmethod
    def _make(self, client: Any, mode: int, parents: bool) -> None: ...

    @abstractmethod
    def _size(self, client: Any, name: str) -> int: ...

    @abstractmethod
    def _fetch(self, client: Any, reading: FileHold, offset: int, size: int) -> Bytes: ...

    @abstractmethod
    def _put(self, client: Any, name: str, access: Access, piece: Piece) -> None: ...

    @abstractmethod
    def _stream(self, name: str, access: Access, pieces: Iterator[Piece]) -> None: ...

    @abstractmethod
    def _rename(self, client: Any, old: str, new: str, replace: bool) -> None:
        """Refuses with EEXIST if a file is in the way that it must not, or cannot, replace."""

    @abstractmethod
    def _remove(self, client: Any, name: str) -> None: ...


def escape(name: str) -> str:
    def moved(match: re.Match[str]) -> str:
        code = ord(match[0])
        return "\uef00" + match[0] if code >> 8 == 0xEF else chr(0xEF00 | code & 0xFF)

    return _AWKWARD.sub(moved, name)


def unescape(name: str) -> str:
    def back(match: re.Match[str]) -> str:
        code = ord(match[0][0]) & 0xFF
        return match[0][1] if code == 0 else chr(code if code < 0x80 else 0xDC00 | code)

    return _ESCAPED.sub(back, name)
