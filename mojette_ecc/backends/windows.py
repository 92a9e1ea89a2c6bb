"""What Windows does its own way: locks, its cache, long paths, and files that will not move."""

import ctypes
import os
import stat
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from ctypes.wintypes import DWORD, HANDLE

import xxhash

assert sys.platform == "win32"

import _winapi  # noqa: E402 (these exist only there)
import msvcrt  # noqa: E402

_ACCESS_DENIED, _SHARING_VIOLATION, _ALREADY_EXISTS = 5, 32, 183
_SHARE_ALL = 7
_NO_HANDLE = -1
_NO_BUFFERING = 0x20000000
_LONGEST_PLAIN_PATH = 247
"""A folder's path must leave room for a name of 12 characters within the limit of 260."""
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0)
"""In seconds. Virus scanners and the indexer open each new file for a moment."""

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
# Before Python 3.12, _winapi.CreateFile cannot spell every name.
_create_file = _kernel.CreateFileW
_create_file.argtypes = ctypes.c_wchar_p, DWORD, DWORD, HANDLE, DWORD, DWORD, HANDLE
_create_file.restype = ctypes.c_ssize_t
_create_mutex = _kernel.CreateMutexW
_create_mutex.argtypes = ctypes.c_void_p, ctypes.c_int, ctypes.c_wchar_p
_create_mutex.restype = ctypes.c_void_p


class Token:
    """A name that one holder on this machine can have. It is free again when the holder dies.

    Windows cannot lock a folder. So the holder is whoever creates a mutex of this name. Nobody
    waits on the mutex, which would tie it to one thread.
    """

    def __init__(self, name: str) -> None:
        self._name = f"Global\\mojette-{xxhash.xxh3_128_hexdigest(os.fsencode(name))}"
        self._handle = 0

    def take(self) -> bool:
        """False if somebody else has it. Where there are no such names, nobody does."""
        ctypes.set_last_error(0)
        self._handle = _create_mutex(None, False, self._name) or 0
        # Access is denied to a mutex that another user has created.
        if ctypes.get_last_error() in (_ALREADY_EXISTS, _ACCESS_DENIED):
            self.release()
            return False
        return True

    def release(self) -> None:
        handle, self._handle = self._handle, 0
        if handle:
            _winapi.CloseHandle(handle)


def purge_cache(path: str) -> None:
    """Opening a file unbuffered drops its cached pages, unless somebody has it open buffered."""
    _winapi.CloseHandle(_open_to_read(path, _NO_BUFFERING))


def open_shared(path: str) -> int:
    """Open a file to read, so that other programs can still rename or remove it."""
    return msvcrt.open_osfhandle(_open_to_read(path, 0), os.O_RDONLY | os.O_NOINHERIT)


def _open_to_read(path: str, flags: int) -> int:
    how = _winapi.GENERIC_READ, _SHARE_ALL, None, _winapi.OPEN_EXISTING, flags, None
    handle: int = _create_file(path, *how)
    if handle == _NO_HANDLE:
        raise ctypes.WinError(ctypes.get_last_error())
    return handle


def any_length(path: str) -> str:
    """Spell an absolute path so that it may be longer than 260 characters."""
    if len(path) <= _LONGEST_PLAIN_PATH or path.startswith("\\\\?\\"):
        return path
    path = os.path.abspath(path)
    return f"\\\\?\\UNC{path[1:]}" if path.startswith("\\\\") else f"\\\\?\\{path}"


def insist(change: Callable[[], None], victim: str | None) -> None:
    """Rename or remove, though the file that has to go is read-only or open for a moment."""
    was_read_only = False
    try:
        for pause in _PAUSES:
            try:
                return change()
            except PermissionError as error:
                if error.winerror not in (_ACCESS_DENIED, _SHARING_VIOLATION):
                    raise
                if victim and os.path.isdir(victim):
                    raise
            if victim and not was_read_only and _is_read_only(victim):
                os.chmod(victim, stat.S_IWRITE)
                was_read_only = True
            else:
                time.sleep(pause)
        change()
    except BaseException:
        if victim and was_read_only:
            with suppress(OSError):
                os.chmod(victim, stat.S_IREAD)
        raise


def _is_read_only(path: str) -> bool:
    return os.path.isfile(path) and not os.access(path, os.W_OK)
