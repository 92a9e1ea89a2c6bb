"""Locks between processes on one machine. None is waited for in silence, or for ever."""

import os
import struct
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from mojette_ecc.errors import StorageError
from mojette_ecc.support import logs
from mojette_ecc.support.printing import printable

if sys.platform == "win32":
    from mojette_ecc.backends.windows import Token
else:
    import fcntl

WAIT_SECONDS = 60.0
_SILENT_SECONDS = 1.0
_RANGE = struct.Struct("hhqqi4x")

_held: set[int] = set()


@contextmanager
def exclusive(path: str, label: str) -> Iterator[None]:
    """Keep other runs away from a file or a folder. Where there are no locks, nobody is."""
    if sys.platform == "win32":
        # By the file itself where it has a number, since one folder can have many paths.
        status = os.stat(path)
        token = Token(f"{status.st_dev}:{status.st_ino or os.path.realpath(path)}")
        try:
            _wait(token.take, label)
            yield
        finally:
            token.release()
        return
    descriptor = os.open(path, os.O_RDONLY)
    _held.add(descriptor)
    try:
        _wait(lambda: _take(descriptor), label)
        yield
    finally:
        if descriptor in _held:
            _held.remove(descriptor)
            _release(descriptor)
            os.close(descriptor)


def mark_in_use(descriptor: int) -> bool:
    """Say that a file is being written, until it is closed. False if another run has said so."""
    if sys.platform != "win32":
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:
            pass
    return True


def _wait(take: Callable[[], bool], label: str) -> None:
    start, told = time.monotonic(), False
    while not take():
        waited = time.monotonic() - start
        if waited > WAIT_SECONDS:
            raise StorageError(
                f"{printable(label)} is in use by another run, which did not finish within "
                f"{WAIT_SECONDS:g} seconds. Run this again when it has."
            )
        if waited > _SILENT_SECONDS and not told:
            told = True
            logs.logger().warning(
                "waiting up to %g seconds for another run on %s", WAIT_SECONDS, printable(label)
            )
        # Two runs that met must not meet again at each try.
        time.sleep(0.002 + os.urandom(1)[0] / 10_000)


def _take(descriptor: int) -> bool:
    if sys.platform == "linux":
        # Not flock, which a script may hold on the same folder while it runs us. A folder takes
        # only a read lock, so take one, and then ask whether anybody else has one too.
        with suppress(OSError):
            _request(descriptor, fcntl.F_OFD_SETLK, fcntl.F_RDLCK)
            if _request(descriptor, fcntl.F_OFD_GETLK, fcntl.F_WRLCK) != fcntl.F_UNLCK:
                _release(descriptor)
                return False
        return True
    return mark_in_use(descriptor)


def _release(descriptor: int) -> None:
    """Closing is not enough while a child that was forked without Python holds a copy."""
    with suppress(OSError):
        if sys.platform == "linux":
            _request(descriptor, fcntl.F_OFD_SETLK, fcntl.F_UNLCK)
        elif sys.platform != "win32":
            fcntl.flock(descriptor, fcntl.LOCK_UN)


def _request(descriptor: int, command: int, kind: int) -> int:
    answer = fcntl.fcntl(descriptor, command, _RANGE.pack(kind, os.SEEK_SET, 0, 1, 0))
    return int(_RANGE.unpack(answer)[0])


def _leave_to_parent() -> None:
    """A child's copy would keep a lock alive after its parent was killed."""
    while _held:
        os.close(_held.pop())


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_leave_to_parent)
