"""A place on an FTP server. A connection does one thing at a time, so there is a pool of them."""

import errno
import ftplib
import io
import re
import socket
import ssl
import threading
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

from mojette_ecc.backends.base import Access, Contents, CutShort
from mojette_ecc.backends.remote.link import (
    BusyError,
    Link,
    RefusedError,
    ServerError,
    configured,
    new_buffer,
)
from mojette_ecc.backends.remote.place import FileHold, RemotePlace, escape, unescape
from mojette_ecc.backends.remote.pulse import PatientSocket
from mojette_ecc.backends.remote.upload import Piece, joined
from mojette_ecc.support.sources import Bytes, read_fully

_ABSENT = re.compile(r"(?i)no such|not found|not exist|n't exist|cannot find|not retrievable")
_FORBIDDEN = re.compile(r"(?i)permission|denied|privilege|not permitted")
# Pure-FTPd ends a listing at its limit with "226 Output truncated to 10000 matches".
_CUT_SHORT = re.compile(r"(?i)truncat")
_UNKNOWN_COMMAND = ("500", "502")
_UNIX_LINE = re.compile(r"([-dlbcps])\S{9,} .*? (\d+) +\w{3} +\d+ +[\d:]{4,5} (.*)")
_DOS_LINE = re.compile(r"[\d-]{8,10} +[\d:]{5}(?:[AP]M)? +(<DIR>|\d+) +(.*)")


class _Connection(ftplib.FTP):
    def __init__(self, link: "FtpLink") -> None:
        super().__init__(timeout=link.timeout)
        self._pulse, url, settings = link.pulse, link.url, configured("ftp")
        secure = url.scheme == "ftps" or settings.get("tls")
        self._tls = ssl.create_default_context() if secure else None
        try:
            self.connect(url.host, url.port or settings.get("port", 21))
            if self._tls is not None:
                self.voidcmd("AUTH TLS")
            self._take_over()
            user, password = url.login()
            self.login(
                user or settings.get("username", ""), password or settings.get("password", "")
            )
            for command in ("PBSZ 0", "PROT P") if secure else ():
                self.voidcmd(command)
            self.voidcmd("TYPE I")
        except BaseException:
            self.close()
            raise

    def _take_over(self) -> None:
        sock: Any = self.sock
        assert self.file is not None
        self.file.close()
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._tls is not None:
            sock = self._tls.wrap_socket(sock, server_hostname=self.host)
        self.sock = sock = PatientSocket(sock, self._pulse)  # type: ignore[assignment]
        self.file = io.TextIOWrapper(sock.makefile(), "utf-8", "surrogateescape")

    def transfer(self, command: str, offset: int = 0) -> Any:
        sock = self.transfercmd(command, offset or None)
        if self._tls is not None:
            # Servers insist that it resumes the session of the control connection.
            session = self.sock.session  # type: ignore[union-attr]
            sock = self._tls.wrap_socket(sock, server_hostname=self.host, session=session)
        return PatientSocket(sock, self._pulse)

    def lines(self, command: str) -> tuple[list[str], str]:
        """The lines of a listing, and the reply that ends it."""
        with closing(self.transfer(command)) as sock, sock.makefile() as file:
            text = file.read().decode(errors="surrogateescape")
            self._end_tls(sock)
        return [line for line in re.split(r"\r?\n", text) if line], self.voidresp()

    def size(self, filename: str) -> int:
        if (size := super().size(filename)) is None:
            raise ServerError("its reply to SIZE holds no size")
        return size

    def retrieve(self, path: str, offset: int, size: int, to_the_end: bool) -> memoryview:
        into = new_buffer(size)
        with closing(self.transfer(f"RETR {path}", offset)) as sock, sock.makefile() as file:
            count = read_fully(file, into)
            if ended := count < size or (to_the_end and not file.read(1)):
                self._end_tls(sock)
        if ended:
            self.voidresp()
        else:
            # Over TLS, Pure-FTPd may not notice that the data connection has gone.
            self.putcmd("ABOR")
            # Servers answer a transfer that is cut short in one line or several, of any kind.
            self.getmultiline()
            self.putcmd("NOOP")
            while not self.getmultiline().startswith("200"):
                pass
        return into[:count]

    def store(self, path: str, chunks: Iterable[Bytes]) -> int:
        size = 0
        with closing(self.transfer(f"STOR {path}")) as sock:
            for chunk in chunks:
                sock.sendall(chunk)
                size += len(chunk)
            with self._pulse.working(size):
                self._end_tls(sock)
                # Kept open until the server has all, so that its progress can be seen.
                with suppress(OSError):
                    sock.shutdown(socket.SHUT_WR)
                with suppress(ConnectionError):
                    sock.recv_into(bytearray(1))
                self.voidresp()
        return size

    def _end_tls(self, sock: Any) -> None:
        if self._tls is not None:
            with suppress(ssl.SSLError, ConnectionError):
                self._pulse.wait(sock.unwrap, sock)


class _Pool:
    def __init__(self, link: "FtpLink") -> None:
        self._link, self._changed = link, threading.Condition()
        self._idle, self._brief, self._full = [_Connection(link)], 0, False

    @contextmanager
    def connection(self, *, lasting: bool = False) -> Iterator[_Connection]:
        """A stream's connection is lasting: it may wait on others, so nobody must wait for it."""
        ftp, sound = self._take(lasting), False
        try:
            yield ftp
            sound = True
        except (ftplib.error_perm, RefusedError):
            sound = True
            raise
        except ftplib.error_temp as error:
            # It may have been idle for too long, and then so have the others.
            if str(error).startswith("421"):
                self.clear()
            raise
        finally:
            with self._changed:
                self._brief -= not lasting
                self._idle += [ftp] * sound
                self._changed.notify_all()
            if not sound:
                ftp.close()

    def clear(self) -> None:
        with self._changed:
            idle, self._idle = self._idle, []
        for ftp in idle:
            ftp.close()

    def _take(self, lasting: bool) -> _Connection:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._idle or not (self._full and self._brief))
                self._brief += not lasting
                if self._idle:
                    return self._idle.pop()
            try:
                return _Connection(self._link)
            except BaseException as error:
                with self._changed:
                    self._brief -= not lasting
                    self._changed.notify_all()
                    # The first login worked, so this is a limit on connections.
                    limited = isinstance(error, ftplib.Error | EOFError | ConnectionResetError)
                    if not (limited and (self._brief or self._idle)):
                        raise
                    self._full = True


class FtpLink(Link):
    most_calls = 8
    may_hide_dot_files = True

    def key(self) -> str:
        server = f"ftp://{self.url.user or ''}@{self.url.authority(21)}"
        return "/".join((server, *self.url.segments))

    def connect(self) -> _Pool:
        return _Pool(self)

    def disconnect(self, client: _Pool) -> None:
        client.clear()

    recover = disconnect

    def ping(self, client: _Pool) -> object:
        with client.connection() as ftp:
            return ftp.voidcmd("NOOP")

    def translate(self, error: Exception) -> Exception:
        text = str(error)
        if isinstance(error, ftplib.error_perm):
            number = errno.ENOENT if _ABSENT.search(text) else errno.EACCES
            return RefusedError(errno.ENOSPC if text.startswith("552") else number, text)
        if isinstance(error, ftplib.error_temp):
            return BusyError(text) if text.startswith("421") else ServerError(text)
        if isinstance(error, ssl.SSLCertVerificationError):
            return RefusedError(errno.EACCES, f"its certificate is not trusted: {text}")
        if isinstance(error, EOFError):
            return ConnectionError("the server closed the connection")
        return error


class FtpPlace(RemotePlace):
    def remove_folder(self) -> None:
        def remove(client: _Pool) -> None:
            with client.connection() as ftp:
                ftp.cwd("/")
                ftp.rmd(_as_folder(self._path()))

        # RMD is for an empty folder, but not every server holds to that.
        contents = self.list()
        if any(contents) or contents.may_omit("."):
            raise OSError(errno.ENOTEMPTY, "Directory not empty")
        self._require_own_name()
        self.link.call(remove)

    def _list(self, client: _Pool) -> Contents:
        contents = Contents({}, set())
        with client.connection() as ftp:
            # A path given to LIST may be taken for a pattern, and a missing one for an empty one.
            with _absent_unless_forbidden():
                ftp.cwd(_as_folder(self._path()))
            try:
                lines, reply = ftp.lines("MLSD")
                entries = [_facts(line) for line in lines]
            except ftplib.error_perm as error:
                if not str(error).startswith(_UNKNOWN_COMMAND):
                    raise
                lines, reply = ftp.lines("LIST -a")
                entries = [_columns(line) for line in lines if not line.startswith("total ")]
        for name, kind, size in entries:
            if kind == "file":
                contents.files[unescape(name)] = size
            elif kind == "dir" and name not in (".", ".."):
                contents.folders.add(unescape(name))
        return CutShort(*contents) if _CUT_SHORT.search(reply) else contents

    def _make(self, client: _Pool, mode: int, parents: bool) -> None:
        def make(path: str, parents: bool) -> None:
            try:
                ftp.mkd(_as_folder(path))
            except (ftplib.error_perm, ftplib.error_temp):
                with suppress(ftplib.error_perm):
                    ftp.cwd(_as_folder(path))
                    return
                if not (parents and (above := path.rpartition("/")[0])):
                    raise
                make(above, True)
                make(path, False)

        with client.connection() as ftp:
            make(self._path(), parents)

    def _size(self, client: _Pool, name: str) -> int:
        with client.connection() as ftp, _absent_unless_forbidden():
            return ftp.size(self._path(name))

    def _fetch(self, client: _Pool, reading: FileHold, offset: int, size: int) -> Bytes:
        path = self._path(reading.name)
        with self._unless_absent(client, reading.name), client.connection() as ftp:
            data = ftp.retrieve(path, offset, size, offset + size == reading.size)
        # A data connection that breaks looks like the end of the file.
        if len(data) < size and self._size(client, reading.name) > offset + len(data):
            raise ConnectionError("the connection broke in the middle of a file")
        return data

    def _put(self, client: _Pool, name: str, access: Access, piece: Piece) -> None:
        try:
            with client.connection() as ftp:
                self._store(ftp, name, piece.chunks())
        except ftplib.error_perm as error:
            # An earlier try may have left the file, on a server that overwrites nothing.
            if not (str(error).startswith("550") and self._holds(client, name)):
                raise
            with client.connection() as ftp:
                ftp.delete(self._path(name))
                self._store(ftp, name, piece.chunks())

    def _stream(self, name: str, access: Access, pieces: Iterator[Piece]) -> None:
        def send(client: _Pool) -> None:
            with client.connection(lasting=True) as ftp:
                self._store(ftp, name, joined(pieces))

        # A stream cannot be sent again, so weed out connections that died while they were idle.
        self.link.call(self.link.ping)
        self.link.call_once(send)

    def _store(self, ftp: _Connection, name: str, chunks: Iterable[Bytes]) -> None:
        sent = ftp.store(self._path(name), chunks)
        # To the server, too, a broken data connection looks like the end of the file.
        if (stored := ftp.size(self._path(name))) != sent:
            raise ServerError(f"the server stored {stored} of {sent} bytes")

    def _rename(self, client: _Pool, old: str, new: str, replace: bool) -> None:
        if not replace and self._holds(client, new):
            raise RefusedError(errno.EEXIST, "File exists")
        try:
            with self._unless_absent(client, old), client.connection() as ftp:
                ftp.rename(self._path(old), self._path(new))
        except RefusedError as error:
            # ProFTPD, unless told `AllowOverwrite on`, and IIS rename nothing over a file.
            if error.args[0] == errno.EACCES and self._holds(client, new):
                raise RefusedError(errno.EEXIST, error.args[1]) from None
            raise

    def _remove(self, client: _Pool, name: str) -> None:
        with self._unless_absent(client, name), client.connection() as ftp:
            ftp.delete(self._path(name))

    @contextmanager
    def _unless_absent(self, client: _Pool, name: str) -> Iterator[None]:
        """FTP has one code for a file that is absent and one that is forbidden."""
        try:
            yield
        except ftplib.error_perm as error:
            number = errno.EACCES if self._holds(client, name) else errno.ENOENT
            raise RefusedError(number, str(error)) from None

    def _path(self, *name: str) -> str:
        return "/" + "/".join(map(escape, (*self.link.url.segments, *self.parts, *name)))


def _as_folder(path: str) -> str:
    """Pure-FTPd turns a space at the end of a command into "_"."""
    return path + "/" if path.endswith(" ") else path


@contextmanager
def _absent_unless_forbidden() -> Iterator[None]:
    try:
        yield
    except ftplib.error_perm as error:
        if str(error).startswith(("550", "551")) and not _FORBIDDEN.search(str(error)):
            raise RefusedError(errno.ENOENT, str(error)) from None
        raise


def _facts(line: str) -> tuple[str, str, int | None]:
    """A line of MLSD, as a name, a kind and a size."""
    listed, _, name = line.partition(" ")
    facts = dict(fact.partition("=")[::2] for fact in listed.lower().split(";"))
    kind, size = facts.get("type", ""), facts.get("size", "")
    if not (kind and name):
        raise _senseless(line)
    if "link" in kind:
        return name, "file", None
    return name, kind, int(size) if size.isdigit() else None


def _columns(line: str) -> tuple[str, str, int | None]:
    """The same for LIST."""
    if match := _UNIX_LINE.fullmatch(line):
        if match[1] == "l":
            return match[3].partition(" -> ")[0], "file", None
        return match[3], {"-": "file", "d": "dir"}.get(match[1], ""), int(match[2])
    if match := _DOS_LINE.fullmatch(line):
        return (match[2], "dir", None) if match[1] == "<DIR>" else (match[2], "file", int(match[1]))
    raise _senseless(line)


def _senseless(line: str) -> RefusedError:
    """To skip a line that makes no sense would be to call a shard lost."""
    return RefusedError(errno.EACCES, f"cannot make sense of this line of its listing: {line}")
