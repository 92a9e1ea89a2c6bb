"""HTTP requests whose time-out measures silence, for S3, WebDAV and plain web servers."""

import errno
import re
import ssl
import threading
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote, urlsplit
from urllib.request import getproxies, proxy_bypass

import urllib3
from urllib3 import BaseHTTPResponse, exceptions

from mojette_ecc.backends.remote.link import BusyError, RefusedError, ServerError, new_buffer
from mojette_ecc.backends.remote.pulse import PatientSocket, Pulse

_BLOCK_BYTES = 256 << 10
_CONNECTIONS = 64
_ERRORS = {404: errno.ENOENT, 410: errno.ENOENT, 412: errno.EEXIST, 507: errno.ENOSPC}


class Web:
    """A pool of connections. It follows no redirect, and tries nothing twice."""

    def __init__(
        self,
        pulse: Pulse,
        verify: str | bool | None = None,
        proxies: Mapping[str, str] | None = None,
    ) -> None:
        """`verify` may name a file of certificates to trust in place of the system's.

        `proxies` has a URL for each scheme, and takes the place of what the environment says.
        """
        self._pulse, self._verify, self._proxies = pulse, verify, proxies
        self._managers: dict[tuple[str, str], urllib3.PoolManager] = {}
        self._lock = threading.Lock()

    def request(
        self, method: str, url: str, headers: Mapping[str, str], body: Any = None
    ) -> BaseHTTPResponse:
        """The reply's body is left to be read. An iterator of bytes is sent in chunks."""
        parts = urlsplit(url)
        manager = self._manager(parts.scheme, parts.netloc)
        pool = manager.connection_from_url(url)
        forwarded = parts.scheme == "http" and manager.proxy is not None
        # Not through the manager, which would tidy the path that a signature covers.
        target = url if forwarded else url[len(f"{parts.scheme}://{parts.netloc}") :] or "/"
        return pool.urlopen(
            method,
            target,
            body,
            {"Host": parts.netloc, **headers} if forwarded else headers,
            retries=False,
            redirect=False,
            assert_same_host=False,
            preload_content=False,
            decode_content=False,
        )

    def clear(self) -> None:
        """Close the connections that are not in use."""
        with self._lock:
            for manager in self._managers.values():
                manager.clear()

    def _manager(self, scheme: str, host: str) -> urllib3.PoolManager:
        with self._lock:
            if (scheme, host) not in self._managers:
                self._managers[scheme, host] = self._new_manager(scheme, host)
            return self._managers[scheme, host]

    def _new_manager(self, scheme: str, host: str) -> urllib3.PoolManager:
        options: dict[str, Any] = {
            "maxsize": _CONNECTIONS,
            "timeout": self._pulse.timeout,
            "blocksize": _BLOCK_BYTES,
        }
        if scheme == "https" and self._verify is False:
            options["cert_reqs"] = "CERT_NONE"
        elif scheme == "https":
            trusted = self._verify if isinstance(self._verify, str) else None
            options["ssl_context"] = ssl.create_default_context(cafile=trusted)
        if proxy := self._proxy(scheme, host):
            proxy = proxy if "://" in proxy else f"http://{proxy}"
            login = urllib3.util.parse_url(proxy).auth
            headers = urllib3.make_headers(proxy_basic_auth=login and unquote(login))
            manager: Any = urllib3.ProxyManager(proxy, proxy_headers=headers, **options)
        else:
            manager = urllib3.PoolManager(**options)
        manager.pool_classes_by_scheme = {
            name: _patient(pool, self._pulse)
            for name, pool in manager.pool_classes_by_scheme.items()
        }
        return manager  # type: ignore[no-any-return]

    def _proxy(self, scheme: str, host: str) -> str | None:
        if self._proxies is not None:
            return self._proxies.get(scheme)
        proxy = getproxies().get(scheme)
        return proxy if proxy and not proxy_bypass(host) else None


def _patient(pool: Any, pulse: Pulse) -> type:
    def connect(connection: Any) -> None:
        pool.ConnectionCls.connect(connection)
        connection.sock = PatientSocket(connection.sock, pulse)

    connection = type(pool.ConnectionCls.__name__, (pool.ConnectionCls,), {"connect": connect})
    return type(pool.__name__, (pool,), {"ConnectionCls": connection})


def status_error(status: int, message: str) -> Exception:
    if status in (423, 429, 503):
        return BusyError(message)
    if status == 408 or (status >= 500 and status not in (501, 507)):
        return ServerError(message)
    return RefusedError(_ERRORS.get(status, errno.EACCES), message)


def translate(error: Exception) -> Exception:
    """The cause that urllib3 has wrapped."""
    if not isinstance(error, exceptions.HTTPError):
        return error
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, OSError):
        cause = cause.__cause__ or cause.__context__
    if isinstance(cause, ssl.SSLCertVerificationError):
        return RefusedError(errno.EACCES, f"its certificate is not trusted: {cause.verify_message}")
    return cause or ConnectionError("the connection broke in the middle of a reply")


def read_range(reply: Any, content_range: str | None, offset: int, size: int) -> memoryview:
    """The body of a reply that claims to hold these bytes, or all of them that there are."""
    match = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+|\*)", content_range or "")
    length = int(match[2]) + 1 - offset if match else 0
    at_end = match is not None and match[3] in ("*", str(offset + length))
    if not match or int(match[1]) != offset or not (length == size or (length < size and at_end)):
        reply.close()
        raise ServerError(f"it sent another range than the one asked for: {content_range}")
    into, filled = new_buffer(length), 0
    while chunk := reply.read(_BLOCK_BYTES):
        if filled + len(chunk) > length:
            reply.close()
            raise ServerError("it sent more than the range asked for")
        into[filled : filled + len(chunk)] = chunk
        filled += len(chunk)
    if filled < length:
        raise ConnectionError("the connection broke in the middle of a reply")
    return into
