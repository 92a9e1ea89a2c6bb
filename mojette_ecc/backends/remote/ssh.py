"""One SSH connection with SFTP on it, used from any thread, with many requests in flight."""

import asyncio
import atexit
import errno
import os
import sys
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Awaitable, Coroutine, Iterable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

import asyncssh

from mojette_ecc.backends.remote.link import RefusedError, Url, in_forked_child, new_buffer
from mojette_ecc.backends.remote.place import FileHold
from mojette_ecc.backends.remote.pulse import Pulse
from mojette_ecc.errors import UsageError
from mojette_ecc.support.sources import Bytes

_OPEN_FILES = 64
_MOST_LISTINGS = 32
_WINDOW_BYTES = 8 << 20
_SAFE_REQUEST_BYTES = 32 << 10
_MOST_REQUEST_BYTES = 128 << 10
_KEEPALIVE_BYTES = 128
_PACKET_BYTES = 40 << 10
_HOST_SETTINGS = (
    "Hostname Port User IdentityFile IdentityAgent ProxyJump ProxyCommand HostKeyAlias "
    "UserKnownHostsFile"
)
_KNOWN_HOSTS = {
    "UserKnownHostsFile": ("~/.ssh/known_hosts", "~/.ssh/known_hosts2"),
    "GlobalKnownHostsFile": ("/etc/ssh/ssh_known_hosts", "/etc/ssh/ssh_known_hosts2"),
}
"""OpenSSH's settings, and their defaults."""
_MOST_JUMPS = 16

_T = TypeVar("_T")


class Settings(NamedTuple):
    server: str
    """The account that the URL leads to, whatever it is called there."""
    arguments: dict[str, Any]
    jumps: str | None
    """What ProxyJump says."""


def settings(url: Url) -> Settings:
    """What the URL does not say comes from ~/.ssh/config, known_hosts and the agent."""
    given = {"port": url.port, "username": url.user}
    arguments: dict[str, Any] = {name: value for name, value in given.items() if value}
    arguments["config"] = _config_files()

    def look_up(host: str) -> Any:
        try:
            return asyncssh.SSHClientConnectionOptions(
                host=host,
                client_keys=None,
                known_hosts=None,
                x509_trusted_certs=None,
                **arguments,
            )
        except (ValueError, OSError) as error:
            raise UsageError(f"cannot use the SSH settings for {host}: {error}") from None

    def says(options: Any) -> int:
        return sum(options.config.get(name) is not None for name in _HOST_SETTINGS.split())

    # Host lines match by case. The name as typed wins, unless there is more on the lower-case one.
    spellings = {host: look_up(host) for host in dict.fromkeys((url.host, url.host.lower()))}
    host, found = max(spellings.items(), key=lambda item: says(item[1]))
    given = {
        "host": host,
        "password": url.password,
        "client_keys": os.path.expanduser(url.options.get("key_file", "")),
        "known_hosts": os.path.expanduser(url.options.get("known_hosts", "")) or _trusted(found),
        "host_key_alias": found.host_key_alias or found.host.lower(),
        # The default, ChaCha20, takes several calls into Python for each packet.
        "encryption_algs": None if found.config.get("Ciphers") else "^aes256-gcm@openssh.com",
        "compression_algs": None if found.config.get("Compression") else "none,zlib@openssh.com",
        "window": _WINDOW_BYTES,
    }
    arguments |= {name: value for name, value in given.items() if value}
    way = found.tunnel or found.proxy_command
    server = f"{found.username}@{found.host.lower()}:{found.port}" + (f" via {way}" if way else "")
    return Settings(server, arguments, found.tunnel or None)


def _config_files() -> list[str] | None:
    path = os.path.expanduser("~/.ssh/config")
    if not os.access(path, os.R_OK):
        return None
    if sys.platform == "win32":
        with open(path, "rb") as file:
            return [_with_backslashes_doubled(file.read())]
    return [path]


@cache
def _with_backslashes_doubled(config: bytes) -> str:
    """A copy for asyncssh, which takes each for an escape. OpenSSH on Windows does not."""
    descriptor, path = tempfile.mkstemp(prefix="mojette-ssh-")
    atexit.register(os.unlink, path)
    with open(descriptor, "wb") as copy:
        copy.write(config.replace(b"\\", b"\\\\"))
    return path


def _trusted(options: Any) -> Any:
    """The files of host keys, as OpenSSH reads them. To asyncssh, "none" means to trust anyone."""
    named = [
        path for name, usual in _KNOWN_HOSTS.items() for path in options.config.get(name, usual)
    ]
    readable = [path for path in map(os.path.expanduser, named) if os.access(path, os.R_OK)]
    return readable or asyncssh.import_known_hosts("")


def _route(url: Url) -> list[Settings]:
    """The jump hosts and then the server. asyncssh would not hold the former to `_trusted`."""
    route = [settings(url)]
    while jumps := route[0].jumps:
        if len(route) > _MOST_JUMPS:
            raise UsageError(
                f"cannot use the SSH settings for {url.host}: ProxyJump goes in a loop"
            )
        route[:0] = [settings(_jump_host(url, each)) for each in jumps.split(",")]
    return route


def _jump_host(url: Url, text: str) -> Url:
    try:
        parts = urlsplit("//" + text.removeprefix("ssh://"))
        user, port = parts.username, parts.port
    except ValueError:
        raise UsageError(f"cannot use the SSH settings for {url.host}: ProxyJump {text}") from None
    # As it was typed, since Host lines match by case.
    host = parts.netloc.rpartition("@")[2].removesuffix(f":{port}").strip("[]")
    return replace(url, host=host, port=port, user=user, password=None, options={})


class _Loop:
    """The thread in which all sessions of this process run."""

    def __init__(self) -> None:
        self._loops: list[asyncio.AbstractEventLoop] = []
        self._forget()
        in_forked_child(self._forget)

    def _forget(self) -> None:
        """A parent's loop stays in the list: it shares its selector, so it must not be closed."""
        self._lock, self._running = threading.Lock(), False

    def get(self) -> asyncio.AbstractEventLoop:
        with self._lock:
            if not self._running:
                self._loops.append(asyncio.new_event_loop())
                threading.Thread(target=self._loops[-1].run_forever, daemon=True).start()
                self._running = True
            return self._loops[-1]


_loop = _Loop()


class _OpenFile:
    def __init__(self, opening: Awaitable[Any]) -> None:
        self.file, self.users = asyncio.ensure_future(opening), 0


class Session:
    sftp: asyncssh.SFTPClient

    def __init__(self, url: Url, pulse: Pulse) -> None:
        self._pulse, self._loop, self._process = pulse, _loop.get(), os.getpid()
        self._connection: Any = None
        self._jump_hosts: list[asyncssh.SSHClientConnection] = []
        self._socket: Any = None
        self._files: OrderedDict[FileHold, _OpenFile] = OrderedDict()
        try:
            self.run(self._connect(_route(url)))
        except BaseException:
            self.close()
            raise

    def start(self, work: Coroutine[Any, Any, _T]) -> "Future[_T]":
        return asyncio.run_coroutine_threadsafe(work, self._loop)

    def result(self, future: "Future[_T]") -> _T:
        return self._pulse.result(future, self._socket)

    def run(self, work: Coroutine[Any, Any, _T]) -> _T:
        return self.result(self.start(work))

    def close(self) -> None:
        for connection in (self._connection, *reversed(self._jump_hosts)):
            if connection is not None:
                self._loop.call_soon_threadsafe(connection.abort)

    async def entries(self, path: bytes) -> list[asyncssh.SFTPName]:
        """asyncssh's own listing waits a round trip for each hundred names, and three more."""
        handler, count = self.sftp._handler, 2
        entries: list[asyncssh.SFTPName] = []
        handle = await handler.opendir(path)
        try:
            while True:
                asked = [handler.readdir(handle) for _ in range(count)]
                replies = await asyncio.gather(*asked, return_exceptions=True)
                errors = [each for each in replies if isinstance(each, BaseException)]
                entries += [e for each in replies if isinstance(each, tuple) for e in each[0]]
                if errors and isinstance(errors[0], asyncssh.SFTPEOFError):
                    return entries
                if errors:
                    raise errors[0]
                self._pulse.beat()
                count = min(4 * count, _MOST_LISTINGS)
        finally:
            self.start(handler.close(handle))

    async def read(self, reading: FileHold, path: bytes, offset: int, size: int) -> memoryview:
        """The file stays open for the next read, unless this one takes all of it."""
        if (held := self._files.get(reading)) is None:
            held = self._files[reading] = _OpenFile(self._open_to_read(path))
            reading.release = partial(self._release_soon, reading)
        self._files.move_to_end(reading)
        held.users += 1
        keep = False
        try:
            data = await self._read(await asyncio.shield(held.file), offset, size)
            keep = size != reading.size
            return data
        finally:
            held.users -= 1
            if self._files.get(reading) is not held:
                self._close_if_unused(held)
            elif not keep:
                self._release(reading)
            while len(self._files) > _OPEN_FILES:
                self._release(next(iter(self._files)))

    async def write(
        self, file: Any, chunks: Iterable[Bytes], offset: int, *, last: bool = False
    ) -> None:
        """A server takes the requests on one file in order, so none waits for another's reply."""
        step, requests = _request_bytes(self.sftp.limits.max_write_len), []
        for chunk in chunks:
            for start in range(0, len(chunk), step):
                requests.append((chunk[start : start + step], offset + start))
            offset += len(chunk)

        async def sync() -> None:
            with suppress(asyncssh.SFTPOpUnsupported):
                await file.fsync()

        writes = [file.write(*request) for request in requests]
        await self._all([*writes, sync(), file.close()] if last else writes)
        # Without a connection, closing a file does nothing and reports no error.
        if last and self._connection.is_closed():
            raise ConnectionError("Connection lost")

    async def _connect(self, route: list[Settings]) -> None:
        watch = self._watch

        class Client(asyncssh.SSHClient):
            def connection_made(self, conn: asyncssh.SSHClientConnection) -> None:
                watch(conn)

        tunnel: Any = ()
        for jump in route[:-1]:
            tunnel = await asyncssh.connect(tunnel=tunnel, **jump.arguments)
            self._jump_hosts.append(tunnel)
        arguments = route[-1].arguments
        connection = await asyncssh.connect(tunnel=tunnel, client_factory=Client, **arguments)
        self.sftp = await connection.start_sftp_client()

    def _watch(self, connection: Any) -> None:
        """One reply can take long on a slow line, so its every part is a sign of life."""
        self._connection, self._socket = connection, connection.get_extra_info("socket")
        receive = connection.data_received

        def data_received(data: bytes, *more: Any) -> None:
            # sshd goes on sending keep-alives while its SFTP server hangs on a disk.
            if len(data) > _KEEPALIVE_BYTES:
                self._pulse.beat()
            # asyncssh copies what is left of its input twice for each packet that it takes.
            for start in range(0, len(data), _PACKET_BYTES):
                receive(data[start : start + _PACKET_BYTES], *more)

        connection.data_received = data_received

    async def _open_to_read(self, path: bytes) -> Any:
        try:
            return await self.sftp.open(path, "rb", block_size=0)
        except asyncssh.SFTPFailure as error:
            # Unlike a failed read, this says nothing against any of the file's bytes.
            raise RefusedError(errno.EACCES, f"cannot open it: {error.reason}") from None

    async def _read(self, file: Any, offset: int, size: int) -> memoryview:
        into, step = new_buffer(size), _request_bytes(self.sftp.limits.max_read_len)
        ends = [size]

        async def fill(start: int, end: int) -> None:
            while start < end:
                if not (data := await file.read(end - start, offset + start)):
                    return ends.append(start)
                into[start : start + len(data)] = data
                start += len(data)

        await self._all([fill(start, min(start + step, size)) for start in range(0, size, step)])
        return into[: min(ends)]

    async def _all(self, requests: list[Coroutine[Any, Any, Any]]) -> None:
        tasks = [asyncio.ensure_future(request) for request in requests]
        for task in tasks:
            task.add_done_callback(lambda _: self._pulse.beat())
        for result in await asyncio.gather(*tasks, return_exceptions=True):
            if isinstance(result, BaseException):
                raise result

    def _release_soon(self, reading: FileHold) -> None:
        if self._process == os.getpid():
            self._loop.call_soon_threadsafe(self._release, reading)

    def _release(self, reading: FileHold) -> None:
        if (held := self._files.pop(reading, None)) is not None:
            self._close_if_unused(held)

    def _close_if_unused(self, held: _OpenFile) -> None:
        async def close() -> None:
            with suppress(Exception):
                await (await held.file).close()

        if not held.users:
            self.start(close())


def _request_bytes(limit: int) -> int:
    """Every server takes the safe size. Only some say that they take more."""
    return min(max(limit, _SAFE_REQUEST_BYTES), _MOST_REQUEST_BYTES)
