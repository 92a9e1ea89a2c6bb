"""A folder on a web server: read and written by WebDAV, or only read, by way of its index page."""

import base64
import errno
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from html.parser import HTMLParser
from typing import IO, Any
from urllib.parse import quote, unquote, urljoin, urlsplit
from weakref import WeakKeyDictionary, finalize
from xml.etree import ElementTree

from urllib3 import BaseHTTPResponse

from mojette_ecc.backends.base import Access, Contents, Spot
from mojette_ecc.backends.remote import web
from mojette_ecc.backends.remote.link import Link, RefusedError, ServerError, configured
from mojette_ecc.backends.remote.place import Reading, RemotePlace, escape, unescape
from mojette_ecc.backends.remote.upload import Piece, joined
from mojette_ecc.errors import UsageError
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Bytes

_REDIRECTS = 5
_COPIES = 64
_COPY_BYTES = 1 << 20
_PROPERTIES = (
    b'<?xml version="1.0" encoding="utf-8"?>'
    b'<propfind xmlns="DAV:"><prop><resourcetype/><getcontentlength/></prop></propfind>'
)


class _Client:
    def __init__(self, link: "HttpLink") -> None:
        self.web, self._origin = web.Web(link.pulse), link.origin
        self._headers = dict(configured(link.url.scheme).get("headers", {}))
        user, password = link.url.login()
        if user is not None:
            login = base64.b64encode(f"{user}:{password or ''}".encode()).decode()
            self._headers["Authorization"] = f"Basic {login}"
        self._copies: WeakKeyDictionary[Reading, _Copy] = WeakKeyDictionary()
        self._lock = threading.Lock()

    def copy_of(self, reading: Reading) -> "_Copy":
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
            if method != "GET" or reply.status >= 300:
                reply.read(cache_content=True)
            target = reply.get_redirect_location()
            if not target or method not in ("GET", "HEAD", "PROPFIND"):
                break
            url = urljoin(url, target)
        if reply.status >= 300 and reply.status not in allow:
            raise web.status_error(reply.status, f"{reply.reason} (HTTP {reply.status})")
        return reply


class _Copy:
    """A whole file from a server that cannot send a range."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.file: IO[bytes] | None = None


class HttpLink(Link):
    ranges = True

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

    def remove_folder(self) -> None:
        self._require_empty()
        self.link.call(lambda client: client.ask("DELETE", self._url() + "/"))

    def _list(self, client: _Client) -> Contents:
        entries = sorted(
            self._properties(client, self._url() + "/", 1), key=lambda e: e[0].count("/")
        )
        if not entries or not entries[0][1]:
            raise RefusedError(errno.ENOTDIR, "Not a folder")
        return self._contents([(path.rpartition("/")[2], *rest) for path, *rest in entries[1:]])

    def _make(self, client: _Client, mode: int, parents: bool) -> None:
        def make(segments: list[str]) -> None:
            url = self.link.address(segments) + "/"
            try:
                if client.ask("MKCOL", url, allow=(404, 409)).status < 300:
                    return
                if not (parents and segments):
                    raise RefusedError(errno.ENOENT, "The folder above it does not exist")
                make(segments[:-1])
                client.ask("MKCOL", url)
            except (RefusedError, ServerError):
                with suppress(RefusedError):
                    if any(folder for _, folder, _ in self._properties(client, url, 0)):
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

    def _fetch(self, client: _Client, reading: Reading, offset: int, size: int) -> Bytes:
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
        client.ask("PUT", self._url(name), piece.chunks(), Content_Length=str(piece.size))

    def _stream(self, name: str, access: Access, pieces: Iterator[Piece]) -> None:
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
        # Some servers take a body in chunks, store none of it, and report success.
        if (stored := self.size(name)) != sent or not ended:
            raise OSError(errno.EIO, f"the server stored only {stored} bytes of it")

    def _rename(self, client: _Client, old: str, new: str, replace: bool) -> None:
        overwrite = "T" if replace else "F"
        if replace:
            # Some servers delete the target before they look for the source.
            self._size(client, old)
        client.ask("MOVE", self._url(old), Destination=self._url(new), Overwrite=overwrite)

    def _remove(self, client: _Client, name: str) -> None:
        if any(folder for _, folder, _ in self._properties(client, self._url(name), 0)):
            raise RefusedError(errno.EISDIR, "Is a folder")
        client.ask("DELETE", self._url(name))

    def _properties(
        self, client: _Client, url: str, depth: int
    ) -> Iterator[tuple[str, bool, int | None]]:
        """Each entry's URL, whether it is a folder, and its size."""
        kind = "application/xml; charset=utf-8"
        reply = client.ask("PROPFIND", url, _PROPERTIES, Depth=str(depth), Content_Type=kind)
        if reply.status != 207:
            raise RefusedError(errno.EACCES, "This is not a WebDAV server")
        for entry in ElementTree.fromstring(reply.data).iter("{DAV:}response"):
            path = entry.findtext("{DAV:}href", "").strip().rstrip("/")
            size = entry.findtext(".//{DAV:}getcontentlength", "").strip()
            folder = entry.find(".//{DAV:}resourcetype/{DAV:}collection") is not None
            yield path, folder, int(size) if size.isdigit() else None

    def _contents(self, entries: list[Any]) -> Contents:
        contents = Contents({}, set())
        for spelling, folder, size in entries:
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
        links.feed(reply.read().decode(errors="surrogateescape"))
        here = urlsplit(reply.url or "")
        for link in links.found:
            with suppress(ValueError):
                target = urlsplit(urljoin(here.geturl(), link))
                above, _, name = target.path.removesuffix("/").rpartition("/")
                inside = target.netloc == here.netloc and unquote(above + "/") == unquote(here.path)
                if inside and unquote(name) not in ("", ".", "..") and "/" not in unquote(name):
                    entries.append((name, target.path.endswith("/"), None))
        return self._contents(entries)


def _quoted(name: str) -> str:
    return quote(name, "", errors="surrogateescape")


class _Links(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.found: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "a" and (target := dict(attrs).get("href")):
            self.found.append(target)
