"""Time-outs that measure silence: a transfer may take any time, as long as bytes move."""

import io
import sys
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from time import monotonic
from typing import Any, TypeVar

from mojette_ecc.support.sources import Bytes

_SEND_BYTES = 256 << 10
_BULK_BYTES = 16 << 10
_SERVER_BYTES_PER_SECOND = 4 << 20

_T = TypeVar("_T")


class Pulse:
    """When bytes last moved to or from one server.

    It is shared by all requests, as on a full line one of them can wait long for its turn.
    """

    def __init__(self, timeout: float) -> None:
        self.timeout, self.tick = timeout, min(timeout / 4, 1.0)
        self._last = 0.0
        self._graces: list[float] = []

    def beat(self) -> None:
        self._last = monotonic()

    @contextmanager
    def working(self, size: int, rate: int = _SERVER_BYTES_PER_SECOND) -> Iterator[None]:
        """Allow for the silence of a server that syncs, joins or copies so many bytes."""
        self._graces.append(size / rate)
        try:
            yield
        finally:
            self._graces.remove(size / rate)

    def wait(self, attempt: Callable[[], _T], sock: Any = None) -> _T:
        """Repeat an attempt that times out after a tick, for as long as there is life."""
        start, queued = monotonic(), None
        while True:
            try:
                return attempt()
            except TimeoutError as error:
                if error.errno is not None:
                    raise
            before, queued = queued, _unacknowledged(sock)
            if before is not None and before != queued:
                self.beat()
            if monotonic() - max(start, self._last) > self.timeout + max([0, *self._graces]):
                raise TimeoutError

    def result(self, future: "futures.Future[_T]", sock: Any = None) -> _T:
        try:
            self.wait(lambda: future.exception(self.tick), sock)
        except BaseException:
            future.cancel()
            raise
        self.beat()
        return future.result()


class PatientSocket:
    """A connected socket, plain or TLS, whose time-out is a pulse's."""

    def __init__(self, sock: Any, pulse: Pulse) -> None:
        self._sock, self._pulse = sock, pulse
        sock.settimeout(pulse.tick)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sock, name)

    def settimeout(self, seconds: float | None) -> None:
        """The pulse decides."""

    def sendall(self, data: Bytes) -> None:
        view = memoryview(data)

        def send() -> int:
            return int(self._sock.send(view[:_SEND_BYTES]))

        while view:
            count = self._pulse.wait(send, self._sock)
            view = view[count:]
            # A short request fits in the kernel's buffer, whether or not anyone listens.
            if count >= _BULK_BYTES:
                self._pulse.beat()

    def recv_into(self, buffer: Any) -> int:
        count: int = self._pulse.wait(lambda: self._sock.recv_into(buffer), self._sock)
        self._pulse.beat()
        return count

    def makefile(self, mode: str = "rb") -> io.BufferedReader:
        return io.BufferedReader(_Incoming(self, self._sock.makefile("rb", 0)))


class _Incoming(io.RawIOBase):
    """A socket's own file refuses to go on after a time-out. It only keeps the socket open."""

    def __init__(self, sock: PatientSocket, holder: io.RawIOBase) -> None:
        self._sock, self._holder = sock, holder

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._sock.recv_into(buffer)

    def close(self) -> None:
        self._holder.close()
        super().close()


def _unacknowledged(sock: Any) -> bytes:
    """The kernel takes megabytes at once, and a slow line needs many seconds to drain them."""
    if sys.platform == "linux" and sock is not None:
        import fcntl
        import termios

        with suppress(OSError, ValueError):
            return fcntl.ioctl(sock.fileno(), termios.TIOCOUTQ, bytes(4))
    return b""
