"""The connection to one server: retries, when it counts as down, and work in the background."""

import mmap
import os
import random
import sys
import threading
import time
import weakref
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, TypeVar
from urllib.parse import unquote

from mojette_ecc.backends.remote.pulse import Pulse
from mojette_ecc.errors import MojetteError
from mojette_ecc.support.sources import reason

TIMEOUT_SECONDS = 15.0
ATTEMPTS = 3
BUSY_ATTEMPTS = 7
FIRST_PAUSE_SECONDS = 0.1
LONGEST_DOWN_SECONDS = 600
_FSSPEC_FILES = "~/.config/fsspec"
_MAPPED_BYTES = 128 << 10

_T = TypeVar("_T")


@dataclass(frozen=True)
class Url:
    scheme: str
    host: str
    """As it was typed."""
    port: int | None
    path: str
    """As it was typed."""
    user: str | None
    password: str | None = field(repr=False)
    text: str = field(repr=False)
    """All but the options."""
    options: Mapping[str, str]

    @property
    def segments(self) -> list[str]:
        """The folders on the path, with %XX decoded."""
        decoded = (unquote(part, errors="surrogateescape") for part in self.path.split("/"))
        return [part for part in decoded if part not in ("", ".")]

    def login(self) -> tuple[str | None, str | None]:
        """The user and the password, from ~/.netrc if the URL has no password."""
        if self.password is None:
            import netrc

            with suppress(OSError, netrc.NetrcParseError):
                entry = netrc.netrc().authenticators(self.host.lower())
                if entry is not None and self.user in (None, entry[0]):
                    return entry[0], entry[2]
        return self.user, self.password

    def authority(self, usual_port: int) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return host.lower() + ("" if self.port in (None, usual_port) else f":{self.port}")


class RefusedError(Exception):
    """The server's answer is no. Its arguments are those of an OSError."""


class LoginRefusedError(RefusedError):
    """The same would be said to any other request."""


class ServerError(Exception):
    """The server says that it has failed, or its reply lacks the result. That may pass."""


class BusyError(ServerError):
    """The server asks for a slower pace."""


class AbandonedError(MojetteError):
    """Nobody waits for this work any more."""


class Link(ABC):
    """A failed request costs only itself, unless the server then fails a ping as well."""

    most_calls = 32
    may_hide_dot_files = False
    """True at first where some servers of the protocol do, until this one lists such a file."""

    def __init__(self, url: Url) -> None:
        self.url, self.timeout = url, float(url.options.get("timeout", TIMEOUT_SECONDS))
        self.slow = False
        self._down = 0.0, ""
        """Until when calls fail at once, and why."""
        self._outages = 0
        self._traits: dict[str, bool] = {}
        self._begin()
        _links.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.url,), {"slow": self.slow, "_down": self._down}

    def _begin(self) -> None:
        self.pulse = Pulse(self.timeout)
        self._client: Any = None
        self._connecting, self._checking, self._lock = (threading.Lock() for _ in range(3))
        self._learning = threading.Lock()
        self._slots = threading.Semaphore(self.most_calls)
        self._failure: tuple[float, Exception] | None = None
        self._checked = self._closed = 0.0
        self._jobs: deque[Callable[[], None]] = deque()
        self._workers = 0

    @abstractmethod
    def key(self) -> str:
        """The same for each spelling of the URL, as a path to which folders can be added."""

    @abstractmethod
    def connect(self) -> Any: ...

    @abstractmethod
    def disconnect(self, client: Any) -> None: ...

    @abstractmethod
    def ping(self, client: Any) -> object:
        """Ask something that depends on no file."""

    def translate(self, error: Exception) -> Exception:
        """A library's error as RefusedError, ServerError or TimeoutError, if it is one of those."""
        return error

    def recover(self, client: Any) -> None:
        """A connection of this client has broken."""
        self._drop(client)

    def call(self, action: Callable[[Any], _T], *, since: float | None = None) -> _T:
        """Run an action that is safe to repeat, unless the link was closed after `since`."""
        attempt = silences = 0
        while True:
            if since is not None and self._closed > since:
                raise AbandonedError
            start, attempt = monotonic(), attempt + 1
            try:
                return self._attempt(action, self._slots)
            except _FailedError as failed:
                error, connected = failed.args
            if since is not None and self._closed > since:
                raise AbandonedError
            silent = isinstance(error, TimeoutError)
            silences += silent
            allowed = BUSY_ATTEMPTS if isinstance(error, BusyError) else ATTEMPTS
            last = attempt >= allowed or silences == 2
            if silent or last:
                self._check(start, self._explain(error), ping=connected)
            if last:
                raise ConnectionError(self._explain(error))
            time.sleep(FIRST_PAUSE_SECONDS * 2 ** (attempt - 1) * random.uniform(0.5, 1))

    def call_once(self, action: Callable[[Any], _T]) -> _T:
        """For a step of a stream. It takes no slot, as it may wait on streams that have none."""
        start = monotonic()
        try:
            return self._attempt(action, nullcontext())
        except _FailedError as failed:
            error, connected = failed.args
        if isinstance(error, TimeoutError):
            self._check(start, self._explain(error), ping=connected)
        raise ConnectionError(self._explain(error))

    def learn(self, trait: str, find_out: Callable[[], bool]) -> bool:
        """Whether the server has a trait that only a trial can show. It is tried once."""
        with self._learning:
            if trait not in self._traits:
                self._traits[trait] = find_out()
            return self._traits[trait]

    def submit(self, job: Callable[[], _T]) -> "Future[_T]":
        """Run the job in the background, after those submitted before it have started."""
        future: Future[_T] = Future()
        with self._lock:
            self._jobs.append(lambda: _settle(future, job))
            hire = self._workers < self.most_calls
            self._workers += hire
        if hire:
            threading.Thread(target=self._work, daemon=True).start()
        return future

    def close(self) -> None:
        self._closed = monotonic()
        self._drop(self._client)

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._jobs:
                    self._workers -= 1
                    return
                job = self._jobs.popleft()
            job()

    def _attempt(self, action: Callable[[Any], _T], slot: Any) -> _T:
        with slot:
            client = None
            try:
                client = self._connected()
                return action(client)
            except _DownError:
                raise ConnectionError(self._down[1]) from None
            except MojetteError:
                raise
            except Exception as raised:
                error = self.translate(raised)
            if isinstance(error, RefusedError):
                message = self._hide(error.args[1])
                if client is not None and not isinstance(error, LoginRefusedError):
                    raise OSError(error.args[0], message)
                # A login that is tried again and again gets the user banned.
                self._go_down(message)
                raise ConnectionError(message)
            if client is not None and not isinstance(error, ServerError):
                self.recover(client)
            raise _FailedError(error, client is not None)

    def _check(self, start: float, message: str, *, ping: bool) -> None:
        """Find out whether the server is down, unless another thread just has."""
        with self._checking:
            if self._checked < start:
                try:
                    if ping and self._answers():
                        self._outages = 0
                    else:
                        self._go_down(message)
                finally:
                    self._checked = monotonic()
        if time.time() < self._down[0]:
            raise ConnectionError(self._down[1])

    def _answers(self) -> bool:
        try:
            self._attempt(self.ping, nullcontext())
        except (_FailedError, ConnectionError):
            return False
        except OSError:
            pass
        return True

    def _go_down(self, message: str) -> None:
        if time.time() >= self._down[0]:
            self._outages = min(self._outages + 1, 20)
            seconds = min(2 * self.timeout * 2**self._outages, LONGEST_DOWN_SECONDS)
            self._down = time.time() + seconds, message

    def _connected(self) -> Any:
        start = monotonic()
        with self._connecting:
            if time.time() < self._down[0]:
                raise _DownError
            if (client := self._client) is None:
                if self._failure is not None and self._failure[0] > start:
                    raise self._failure[1]
                try:
                    client = self._client = self.connect()
                except Exception as error:
                    self._failure = monotonic(), error
                    raise
            return client

    def _drop(self, client: Any) -> None:
        with self._lock:
            if client is None or client is not self._client:
                return
            self._client = None
        with suppress(Exception):
            self.disconnect(client)

    def _explain(self, error: Exception) -> str:
        if isinstance(error, TimeoutError):
            return f"no answer within {self.timeout:g} seconds"
        return self._hide(reason(error))

    def _hide(self, message: str) -> str:
        return message.replace(self.url.password, "***") if self.url.password else message


class _FailedError(Exception):
    """One attempt's error, and whether there was a connection."""


class _DownError(Exception):
    pass


def spawn(job: Callable[[], _T]) -> "Future[_T]":
    """Run the job at once, in a thread that does not hold up the process's exit."""
    future: Future[_T] = Future()
    threading.Thread(target=_settle, args=(future, job), daemon=True).start()
    return future


def new_buffer(size: int) -> memoryview:
    """A large one is mapped, as malloc would keep what each of many threads once used."""
    if size < _MAPPED_BYTES:
        return memoryview(bytearray(size))
    return memoryview(mmap.mmap(-1, size, access=mmap.ACCESS_COPY))


def configured(protocol: str) -> dict[str, Any]:
    """What fsspec's configuration files and FSSPEC_ variables say of a protocol."""
    named = any(name.startswith("FSSPEC_") for name in os.environ)
    # Importing fsspec takes as long as several round trips.
    if not (named or "fsspec" in sys.modules or os.path.isdir(os.path.expanduser(_FSSPEC_FILES))):
        return {}
    try:
        from fsspec.config import conf
    except ImportError:
        return {}
    return dict(conf.get(protocol, {}))


def in_forked_child(reset: Callable[[], None]) -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=reset)


def _settle(future: "Future[_T]", job: Callable[[], _T]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(job())
        except BaseException as error:
            future.set_exception(error)


def _start_afresh() -> None:
    for link in list(_links):
        # Closing an inherited connection, or letting it be collected, would end the parent's.
        _inherited.append(link._client)
        link._begin()


_links: "weakref.WeakSet[Link]" = weakref.WeakSet()
_inherited: list[object] = []
in_forked_child(_start_afresh)
