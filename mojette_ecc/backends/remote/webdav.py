"""A folder on a web server: read and written by WebDAV, or only read, by way of its index page.

WebDAV removes a folder with all that is in it, and no listing proves a folder empty. So no folder
is ever removed, and a name is seen to be a file's before it is removed or replaced.
"""

import base64
import errno
import re
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial
from html.parser import HTMLParser
from typing import IO, Any, NamedTuple
from urllib.parse import quote, unquote, urljoin, urlsplit
from weakref import WeakKeyDictionary, finalize
from xml.etree import ElementTree

from urllib3 import BaseHTTPResponse

from mojette_ecc.backends.base import Access, Contents, CutShort, Spot
from mojette_ecc.backends.remote import web
from mojette_ecc.backends.remote.link import (
    Link,
    LoginRefusedError,
    RefusedError,
    ServerError,
    configured,
)
from mojette_ecc.backends.remote.place import FileHold, RemotePlace, escape, unescape
from mojette_ecc.backends.remote.upload import Piece, joined
from mojette_ecc.errors import UsageError
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Bytes

_REDIRECTS = 5
_COPIES = 64
_COPY_BYTES = 1 << 20
# A front end may pass on a short body in chunks, which it has read whole, and drop a longer one.
_TRIAL_BYTES = 256 << 10
_INDEX_TITLE = re.compile(r"(?i)<(title|h1)[^>]*>\s*(index of|directory listing)")
_STATUS = re.compile(r"\s*\S+ (\d{3})")
_PROPERTIES = (
    b'<?xml version="1.0" encoding="utf-8"?>'
    b'<propfind xmlns="DAV:"><prop><resourcetype/><getcontentlength/></prop></propfind>'
)


class _Entry(NamedTuple):
    path: str
    is_folder: bool
    size: int | None
    status: int = 200


class _Client:
    def __init__(self, link: "HttpLink") -> None:
        self.web, self._origin = web.Web(link.pulse), link.origin
        self._headers = dict(configured(link.url.scheme).get("headers", {}))
        user, password = link.url.login()
        if user is not None:
            login = base64.b64encode(f"{user}:{password or ''}".encode()).decode()
            self._headers["Authorization"] = f"Basic {login}"
        self._login_is_untried = user is not None
        self._copies: WeakKeyDictionary[FileHold, _Copy] = WeakKeyDictionary()
        self._lock = threading.Lock()

    def copy_of(self, reading: FileHold) -> "_Copy":
        """It outlasts the closing of its source, as a shard is probed first and read later."""
        with self._lock:
            copy = self._copies[reading] = self._copies.pop(reading, _Copy())
            for oldest in list(self._copies)[:-_COPIES]:
                del self._copies[oldest]
            return copy

    def ask(
        self, method: str, url: str, body: Any = None, allow: tuple[int, ...] = (), **headers: str
    ) -> BaseHTTPResponse:
        """Raises unless the status is a success or allowed. Only GET leaves the body unread."""
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        for _ in range(_REDIRECTS):
            # The password is for this server alone.
            own = self._headers if url.startswith(self._origin + "/") else {}
            reply = self.web.request(method, url, own | headers, body)
            reply.url = url
            if own and self._login_is_untried:
                self._check_login(reply)
            if method != "GET" or reply.status >= 300:
                reply.read(cache_content=True)
            target = reply.get_redirect_location()
            if not target or method not in ("GET", "HEAD", "PROPFIND"):
                break
            url = urljoin(url, target)
        if reply.status >= 300 and reply.status not in allow:
            raise web.status_error(reply.status, f"{reply.reason} (HTTP {reply.status})")
        return reply

    def _check_login(self, reply: BaseHTTPResponse) -> None:
        """Once the login has served, a 401 is about one file."""
        if reply.status == 401:
            reply.close()
            raise LoginRefusedError(errno.EACCES, f"{reply.reason} (HTTP 401)")
        if reply.status < 300:
            self._login_is_untried = False


class _Copy:
    """A whole file from a server that cannot send a range."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.file: IO[bytes] | None = None


class HttpLink(Link):
    ranges = True
    may_hide_dot_files = True

    @property
    def origin(self) -> str:
        secure = self.url.scheme.endswith("s")
        return f"http{'s' * secure}://{self.url.authority(443 if secure else 80)}"

    def key(self) -> str:
        origin = self.origin.replace("://", f"://{self.url.user or ''}@")
        return "/".join((origin, *self.url.segments))

    def connect(self) -> _Client:
        return _Client(self)

    def disconnect(self, client: _Client) -> None:
        client.web.clear()

    recover = disconnect

    def ping(self, client: _Client) -> object:
        return client.ask("HEAD", self.address([*map(_quoted, self.url.segments), ""]))

    def translate(self, error: Exception) -> Exception:
        return web.translate(error)

    def address(self, segments: list[str]) -> str:
        return "/".join((self.origin, *segments))


class WebdavPlace(RemotePlace):
    link: HttpLink

    def __init__(self, link: HttpLink, label: str) -> None:
        super().__init__(link, label)
        self._served: dict[str, str] = {}
        """How the server spells awkward names, which are unescaped if written locally."""

    def rename(self, old: str, new: str, *, replace: bool = True) -> None:
        if "%3F" not in self._url(new) and ";" not in new:
            return super().rename(old, new, replace=replace)
        # WsgiDAV cuts the target of a MOVE short at these, and replaces whatever has that name.
        self._require_own_name(old, new)
        if not replace and self.link.call(lambda client: self._holds(client, new)):
            raise OSError(errno.EEXIST, "File exists")
        with (
            closing(self.source(Spot(self, old))) as source,
            closing(self.create(new, Access())) as copy,
        ):
            source.expect(0, source.size)
            starts = range(0, source.size, _COPY_BYTES)
            if sum(copy.write(source.read(at, _COPY_BYTES)) or 0 for at in starts) != source.size:
                raise OSError(errno.EIO, "It changed while it was being copied")
            copy.finish()
        self.remove(old)

    def _list(self, client: _Client) -> Contents:
        own, *inside = self._properties(client, self._url() + "/", 1)
        if not own.is_folder:
            raise RefusedError(errno.ENOTDIR, "Not a folder")
        contents = self._contents([each for each in inside if each.status < 300])
        # An entry with an error does not say what it is, and a 507 says that entries are left out.
        if any(each.status >= 300 and each.status != 404 for each in inside):
            return CutShort(*contents)
        return contents

    def _make(self, client: _Client, mode: int, parents: bool) -> None:
        def make(segments: list[str]) -> None:
            url = self.link.address(segments) + "/"
            try:
                status = client.ask("MKCOL", url, allow=(404, 409)).status
                if status >= 300:
                    if not (parents and segments):
                        raise RefusedError(errno.ENOENT, "The folder above it does not exist")
                    make(segments[:-1])
                    status = client.ask("MKCOL", url).status
                if status != 201:
                    raise ServerError(f"it answered {status}, and made no folder")
            except (RefusedError, ServerError):
                with suppress(RefusedError):
                    if self._properties(client, url, 0)[0].is_folder:
                        return
                raise

        make(self._segments())

    def _size(self, client: _Client, name: str) -> int:
        length = client.ask("HEAD", self._url(name)).headers.get("Content-Length")
        if length is None:
            reply = client.ask("GET", self._url(name), Range="bytes=0-0")
            length = reply.headers.get("Content-Range", "").partition("/")[2]
            if not length.isdigit():
                return sum(map(len, reply.stream()))
            reply.drain_conn()
        return int(length)

    def _fetch(self, client: _Client, reading: FileHold, offset: int, size: int) -> Bytes:
        url, reply = self._url(reading.name), None
        if self.link.ranges or size == reading.size:
            wanted = f"bytes={offset}-{offset + size - 1}"
            reply = client.ask("GET", url, allow=(416,), Range=wanted)
            if reply.status == 416:
                return b""
            if reply.status == 206:
                return web.read_range(reply, reply.headers.get("Content-Range"), offset, size)
            if size == reading.size:
                return web.read_range(reply, f"bytes 0-{size - 1}/{size}", 0, size)
            self.link.ranges = False
        copy = client.copy_of(reading)
        with copy.lock:
            if copy.file is None:
                file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the copy)
                finalize(copy, file.close)
                shutil.copyfileobj(reply or client.ask("GET", url), file)
                if file.tell() < (reading.size or 0):
                    raise ConnectionError("the connection broke in the middle of a reply")
                copy.file = file
            elif reply is not None:
                reply.close()
            copy.file.seek(offset)
            return copy.file.read(size)

    def _put(self, client: _Client, name: str, access: Access, piece: Piece) -> None:
        reply = client.ask("PUT", self._url(name), piece.chunks(), Content_Length=str(piece.size))
        if reply.status not in (201, 204) and not self._has_size(client, name, piece.size):
            raise ServerError(f"it answered {reply.status}, and did not store the file")

    def _stream(self, name: str, access: Access, pieces: Iterator[Piece]) -> None:
        trial = partial(self.link.call, lambda client: self._takes_chunks(client, name))
        if self.link.learn("takes chunks", trial):
            self._stream_in_chunks(name, pieces)
            return
        with closing(Piece.on_disk(joined(pieces))) as whole, self.link.pulse.working(whole.size):
            self.link.call(lambda client: self._put(client, name, access, whole))

    def _takes_chunks(self, client: _Client, name: str) -> bool:
        """Behind FastCGI, as Nextcloud often is, a body in chunks can be stored as 0 bytes."""
        body = iter([bytes(_TRIAL_BYTES)])
        reply = client.ask("PUT", self._url(name), body, allow=(400, 411, 501))
        return reply.status < 300 and self._has_size(client, name, _TRIAL_BYTES)

    def _stream_in_chunks(self, name: str, pieces: Iterator[Piece]) -> None:
        sent, ended = 0, False

        def chunks() -> Iterator[Bytes]:
            nonlocal sent, ended
            for chunk in joined(pieces):
                yield chunk
                sent += len(chunk)
            ended = True
            waiting.enter_context(self.link.pulse.working(sent))

        with ExitStack() as waiting:
            self.link.call_once(lambda client: client.ask("PUT", self._url(name), chunks()))
        if (stored := self.size(name)) != sent or not ended:
            raise OSError(errno.EIO, f"the server stored only {stored} bytes of it")

    def _has_size(self, client: _Client, name: str, size: int) -> bool:
        return self._holds(client, name) and self._size(client, name) == size

    def _rename(self, client: _Client, old: str, new: str, replace: bool) -> None:
        move = partial(client.ask, "MOVE", self._url(old), Destination=self._url(new))
        reply = move(allow=(412,) if replace else (), Overwrite="F")
        if reply.status == 412:
            # Some servers delete the target before they look for the source.
            self._size(client, old)
            self._require_file(client, new)
            reply = move(Overwrite="T")
        if reply.status not in (201, 204) and self._holds(client, old):
            raise ServerError(f"it answered {reply.status}, and did not rename the file")

    def _remove(self, client: _Client, name: str) -> None:
        self._require_file(client, name)
        reply = client.ask("DELETE", self._url(name))
        if reply.status != 204 and self._holds(client, name):
            raise ServerError(f"it answered {reply.status}, and did not remove the file")

    def _require_file(self, client: _Client, name: str) -> None:
        if self._properties(client, self._url(name), 0)[0].is_folder:
            raise RefusedError(errno.EISDIR, "Is a folder")

    def _properties(self, client: _Client, url: str, depth: int) -> list[_Entry]:
        """What the URL names, and then what is in it."""
        kind = "application/xml; charset=utf-8"
        reply = client.ask("PROPFIND", url, _PROPERTIES, Depth=str(depth), Content_Type=kind)
        if reply.status != 207:
            raise RefusedError(errno.EACCES, "This is not a WebDAV server")
        found = map(_entry, ElementTree.fromstring(reply.data).iter("{DAV:}response"))
        entries = sorted(found, key=lambda each: (each.path.count("/"), each.status))
        outermost = {e.path for e in entries if e.path.count("/") == entries[0].path.count("/")}
        if len(outermost) != 1:
            raise ServerError("its reply leaves out the very thing that was asked about")
        if (status := entries[0].status) >= 300:
            raise web.status_error(status, f"it does not show this (HTTP {status})")
        return entries

    def _contents(self, entries: list[_Entry]) -> Contents:
        contents = Contents({}, set())
        for path, folder, size, _ in entries:
            spelling = path.rpartition("/")[2]
            try:
                # Python's server spells a name that is not UTF-8 in this way.
                served = unquote(spelling, errors="surrogatepass")
            except UnicodeDecodeError:
                served = unquote(spelling, errors="surrogateescape")
            if escape(name := unescape(served)) != served:
                name = served
                self._served[name] = quote(spelling, "%", errors="surrogateescape")
            if folder:
                contents.folders.add(name)
            else:
                contents.files[name] = size
        return contents

    def _segments(self, *name: str) -> list[str]:
        inner = (self._served.get(p) or _quoted(escape(p)) for p in (*self.parts, *name))
        return [*map(_quoted, self.link.url.segments), *inner]

    def _url(self, *name: str) -> str:
        return self.link.address(self._segments(*name))


class HttpPlace(WebdavPlace):
    """Nothing is ever written through an http:// URL, whatever the server would allow."""

    def require_writable(self) -> None:
        scheme = self.link.url.scheme
        raise UsageError(
            f"{printable(self.label)} can only be read. "
            f"For a WebDAV server, write {scheme.replace('http', 'webdav')}:// for {scheme}://."
        )

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise OSError(errno.EROFS, f"{self.link.url.scheme}:// places can only be read")

    make = create = rename = remove = remove_folder = _refuse

    def _list(self, client: _Client) -> Contents:
        try:
            reply = client.ask("GET", self._url() + "/")
        except RefusedError:
            with suppress(RefusedError):
                return super()._list(client)
            raise
        links, entries = _Links(), []
        links.feed(page := reply.read().decode(errors="surrogateescape"))
        here = urlsplit(reply.url or "")
        for link in links.found:
            with suppress(ValueError):
                target = urlsplit(urljoin(here.geturl(), link))
                above, _, name = target.path.removesuffix("/").rpartition("/")
                inside = target.netloc == here.netloc and unquote(above + "/") == unquote(here.path)
                if inside and unquote(name) not in ("", ".", "..") and "/" not in unquote(name):
                    entries.append(_Entry(name, target.path.endswith("/"), None))
        if _INDEX_TITLE.search(page) or any(each.path.endswith(".mjt") for each in entries):
            return self._contents(entries)
        # This may be the folder's own index.html, which hides the server's list.
        with suppress(RefusedError, ServerError):
            return super()._list(client)
        return CutShort(*self._contents(entries))


def _entry(response: ElementTree.Element) -> _Entry:
    """Its status is that of the entry itself, or else the best of those of its properties."""
    lines = response.findall("{DAV:}status") or response.findall("{DAV:}propstat/{DAV:}status")
    codes = [int(match[1]) for line in lines if (match := _STATUS.match(line.text or ""))]
    size = response.findtext(".//{DAV:}getcontentlength", "").strip()
    return _Entry(
        response.findtext("{DAV:}href", "").strip().rstrip("/"),
        response.find(".//{DAV:}resourcetype/{DAV:}collection") is not None,
        int(size) if size.isdigit() else None,
        min(codes, default=200),
    )


def _quoted(name: str) -> str:
    return quote(name, "", errors="surrogateescape")


class _Links(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.found: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "a" and (target := dict(attrs).get("href")):
            self.found.append(target)
