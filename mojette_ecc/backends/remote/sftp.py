"""A place on an SFTP server.

This talks to asyncssh itself. The SFTP back ends of fsspec accept any host key by default, and
cannot create a file with its permissions already set.
"""

import asyncio
import errno
import os
import stat
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import closing, suppress
from typing import Any
from urllib.parse import unquote

import asyncssh

from mojette_ecc.backends.base import Access, Contents
from mojette_ecc.backends.remote.link import Link, RefusedError, ServerError
from mojette_ecc.backends.remote.place import FileHold, RemotePlace
from mojette_ecc.backends.remote.ssh import Session, settings
from mojette_ecc.backends.remote.upload import Piece
from mojette_ecc.support.portable import name_bytes, name_text
from mojette_ecc.support.sources import Bytes

_ERRORS = {
    asyncssh.FX_NO_SUCH_FILE: errno.ENOENT,
    asyncssh.FX_NO_SUCH_PATH: errno.ENOENT,
    asyncssh.FX_PERMISSION_DENIED: errno.EACCES,
}
_LOST = (asyncssh.SFTPConnectionLost, asyncssh.SFTPNoConnection)
_PIECES_IN_FLIGHT = 3


class SftpLink(Link):
    most_calls = 64

    def key(self) -> str:
        folders = self.url.segments if self.url.path else ["~"]
        return "/".join((f"sftp://{settings(self.url).server}", *folders))

    def connect(self) -> Session:
        return Session(self.url, self.pulse)

    def disconnect(self, client: Session) -> None:
        client.close()

    def ping(self, client: Session) -> object:
        return client.run(client.sftp.stat(b"."))

    def translate(self, error: Exception) -> Exception:
        if isinstance(error, asyncssh.PermissionDenied | asyncssh.HostKeyNotVerifiable):
            return RefusedError(errno.EACCES, error.reason)
        if isinstance(error, asyncssh.SFTPError) and not isinstance(error, _LOST):
            return RefusedError(_ERRORS.get(error.code, errno.EIO), error.reason)
        return error


class SftpPlace(RemotePlace):
    def access(self, name: str) -> Access:
        found = self.link.call(lambda client: client.run(client.sftp.stat(self._path(name))))
        return Access((found.permissions or 0) & 0o666)

    def remove_folder(self) -> None:
        self._require_own_name()
        self.link.call(lambda client: client.run(client.sftp.rmdir(self._path())))

    def _list(self, client: Session) -> Contents:
        async def listed() -> Contents:
            contents = Contents({}, set())
            for entry in await client.entries(self._path()):
                name, attributes = name_text(os.fsencode(entry.filename)), entry.attrs
                # A listing need not say what kind of thing each name is.
                if stat.S_IFMT(attributes.permissions or 0) in (0, stat.S_IFLNK):
                    with suppress(asyncssh.SFTPNoSuchFile):
                        attributes = await client.sftp.stat(self._path(name))
                    self.link.pulse.beat()
                if stat.S_IFMT(attributes.permissions or 0) in (0, stat.S_IFREG):
                    contents.files[name] = attributes.size
                elif stat.S_ISDIR(attributes.permissions or 0) and name not in (".", ".."):
                    contents.folders.add(name)
            return contents

        return client.run(listed())

    def _make(self, client: Session, mode: int, parents: bool) -> None:
        async def make(path: bytes, mode: int) -> None:
            attributes = asyncssh.SFTPAttrs(permissions=mode)
            error, there = await asyncio.gather(
                client.sftp.mkdir(path, attributes), client.sftp.isdir(path), return_exceptions=True
            )
            if error is None or there is True:
                return
            above = path.rpartition(b"/")[0]
            if not (parents and above and isinstance(error, asyncssh.SFTPError)):
                raise error
            await make(above, 0o777)
            try:
                await client.sftp.mkdir(path, attributes)
            except asyncssh.SFTPError:
                if not await client.sftp.isdir(path):
                    raise

        client.run(make(self._path(), mode))

    def _size(self, client: Session, name: str) -> int:
        if (size := client.run(client.sftp.stat(self._path(name))).size) is None:
            raise ServerError("its reply holds no size")
        return size

    def _fetch(self, client: Session, reading: FileHold, offset: int, size: int) -> Bytes:
        return client.run(client.read(reading, self._path(reading.name), offset, size))

    def _piece_bytes(self, number: int, expected: int) -> int:
        return 1 << 20

    def _put(self, client: Session, name: str, access: Access, piece: Piece) -> None:
        async def put() -> None:
            file = await self._open(client, name, access)
            await client.write(file, piece.chunks(), 0, last=True)

        client.run(put())

    def _stream(self, name: str, access: Access, pieces: Iterator[Piece]) -> None:
        """Not resumed on a new connection: a server that restarted has lost what was not synced."""
        client, file = self.link.call(lambda new: (new, new.run(self._open(new, name, access))))
        flying: deque[Future[None]] = deque()

        def send(_: object) -> None:
            size = 0
            try:
                for piece in pieces:
                    with closing(piece):
                        flying.append(client.start(client.write(file, [*piece.chunks()], size)))
                    size += piece.size
                    if len(flying) == _PIECES_IN_FLIGHT:
                        client.result(flying.popleft())
                while flying:
                    client.result(flying.popleft())
                with self.link.pulse.working(size):
                    client.run(client.write(file, [], size, last=True))
            except BaseException:
                client.start(file.close())
                raise

        self.link.call_once(send)

    def _rename(self, client: Session, old: str, new: str, replace: bool) -> None:
        sftp, source, target = client.sftp, self._path(old), self._path(new)

        async def rename() -> None:
            if replace:
                with suppress(asyncssh.SFTPOpUnsupported):
                    return await sftp.posix_rename(source, target)
            elif await sftp.lexists(target):
                # OpenSSH would refuse by itself, but rclone would not.
                await sftp.lstat(source)
                raise RefusedError(errno.EEXIST, os.strerror(errno.EEXIST))
            try:
                await sftp.rename(source, target)
            except asyncssh.SFTPError:
                # Plain SFTP cannot replace a file.
                if await sftp.isfile(target) and await sftp.lexists(source):
                    raise RefusedError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
                raise

        client.run(rename())

    def _remove(self, client: Session, name: str) -> None:
        client.run(client.sftp.remove(self._path(name)))

    async def _open(self, client: Session, name: str, access: Access) -> Any:
        mode = access.mode if access.group is None else access.for_strangers()
        attributes = asyncssh.SFTPAttrs(permissions=mode)
        try:
            return await client.sftp.open(self._path(name), "wb", attributes, block_size=0)
        except asyncssh.SFTPPermissionDenied:
            if mode & 0o200:
                raise
            # An earlier try may have left the file, which is read-only from the start.
            with suppress(asyncssh.SFTPNoSuchFile):
                await client.sftp.remove(self._path(name))
            return await client.sftp.open(self._path(name), "wb", attributes, block_size=0)

    def _path(self, *name: str) -> bytes:
        root = unquote(self.link.url.path, errors="surrogateescape")
        # As in scp and curl, /~/ is the home folder.
        root = "." + root[2:] if (root + "/").startswith("/~/") else root or "."
        return name_bytes("/".join((root.rstrip("/"), *self.parts, *name)) or "/")
