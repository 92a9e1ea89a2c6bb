"""A place on this machine. What differs between systems is here, in locks.py and windows.py."""

import errno
import io
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from weakref import WeakSet

from mojette_ecc.backends import locks
from mojette_ecc.backends.base import Access, Contents, NewFile, Place, PlaceSource, Spot
from mojette_ecc.support.portable import WINDOWS, NameRules
from mojette_ecc.support.sources import Bytes, Lock, read_fully

if sys.platform == "win32":
    from mojette_ecc.backends import windows
else:
    import fcntl

BINARY: int = getattr(os, "O_BINARY", 0)
NO_FOLLOW: int = getattr(os, "O_NOFOLLOW", 0)
NO_WAIT: int = getattr(os, "O_NONBLOCK", 0)
CAN_SYNC_ALL = sys.platform == "linux"

# What file systems answer when they cannot do something at all, as FAT cannot link.
UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EPERM, errno.EACCES)

_PROBES = {
    "folds_case": ("A", "a"),
    "folds_unicode": ("\u00e9", "e\u0301"),
    "like_windows": (":?.", None),
    "only_unicode": ("\udcff", None),
}
"""For each rule: the end of a name to create, and the end of one that must not find that file."""


class _OpenSources:
    """On Windows an open file cannot be replaced, so ours are closed first."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._sources: WeakSet[_FileSource] = WeakSet()

    def add(self, source: "_FileSource") -> None:
        with self._lock:
            self._sources.add(source)

    def discard(self, source: "_FileSource") -> None:
        with self._lock:
            self._sources.discard(source)

    def close(self, path: str) -> None:
        with self._lock:
            found = [each for each in self._sources if each.path.lower() == path.lower()]
        for source in found:
            source.close()


_open_sources = _OpenSources()


class LocalPlace(Place):
    """A folder, by its real path."""

    def __init__(self, label: str, path: str | None = None) -> None:
        self.label = label
        self.key = self.path = os.path.realpath(label) if path is None else path
        self._prefix = os.path.join(self.path, "")

    def child(self, name: str) -> "LocalPlace":
        return LocalPlace(self.label_of(name), self._prefix + name)

    def list(self) -> Contents:
        contents = Contents({}, set())
        with os.scandir(any_length(self.path)) as entries:
            for entry in entries:
                with suppress(OSError):
                    if entry.is_file():
                        contents.files[entry.name] = None
                    elif entry.is_dir():
                        contents.folders.add(entry.name)
        return contents

    def make(self, mode: int = 0o777, *, parents: bool = False) -> None:
        path = any_length(self.path)
        if os.path.isdir(path):
            return
        parent = LocalPlace(os.path.dirname(self.path))
        # A drive that is not there is its own parent.
        if parents and parent.path != self.path:
            parent.make(parents=True)
        try:
            os.mkdir(path, mode)
        except FileExistsError:
            if not os.path.isdir(path):
                raise
        parent.sync()

    def size(self, name: str) -> int:
        return os.stat(self._at(name)).st_size

    def source(self, spot: Spot) -> PlaceSource:
        return _FileSource(spot, self._at(spot.name))

    def create(self, name: str, access: Access) -> "LocalFile":
        return LocalFile(self._at(name), access)

    def rename(self, old: str, new: str, *, replace: bool = True) -> None:
        old, new = self._at(old), self._at(new)
        if sys.platform == "win32":
            _open_sources.close(old)
            if replace:
                _open_sources.close(new)
                windows.insist(lambda: os.replace(old, new), new)
            else:
                # There, a plain rename refuses a name that is taken.
                windows.insist(lambda: os.rename(old, new), None)
            return
        if replace:
            os.replace(old, new)
            return
        try:
            os.link(old, new)
        except OSError as error:
            if error.errno not in UNSUPPORTED:
                raise
            if os.path.lexists(new):
                raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
            os.replace(old, new)
        else:
            # The file has its name. What may be left of the old one is swept up by the next run.
            with suppress(OSError):
                os.unlink(old)

    def remove(self, name: str) -> None:
        remove_file(self._at(name))

    def access(self, name: str) -> Access:
        status = os.stat(self._at(name))
        return Access(stat.S_IMODE(status.st_mode) & 0o666, status.st_gid)

    def remove_if_abandoned(self, name: str) -> None:
        if sys.platform == "win32":
            token = windows.Token(name)
            try:
                if token.take():
                    self.remove(name)
            finally:
                token.release()
        else:
            with opened(self._at(name), os.O_RDONLY | NO_WAIT) as descriptor:
                if locks.mark_in_use(descriptor):
                    self.remove(name)

    def follow(self, name: str) -> tuple[Place, str]:
        if not os.path.islink(self._at(name)):
            return self, name
        folder, name = os.path.split(os.path.realpath(self._at(name)))
        return LocalPlace(folder), name

    def sync(self) -> None:
        if sys.platform != "win32":
            try:
                with opened(self.path, os.O_RDONLY) as descriptor:
                    os.fsync(descriptor)
            except OSError as error:
                if error.errno not in UNSUPPORTED:
                    raise

    def remove_folder(self) -> None:
        os.rmdir(any_length(self.path))

    def lock(self, name: str = "") -> AbstractContextManager[None]:
        return locks.exclusive(self._at(name), self.label)

    def name_rules(self, scratch: str) -> NameRules:
        """Find out by trying, with files whose names start with `scratch`. Raises OSError."""
        if sys.platform == "win32":
            # Programs there cannot open what these rules forbid, whatever the disk could hold.
            return WINDOWS
        self._is_kept(scratch, None)  # An error here is about the folder, and not about a name.
        found = {}
        for rule, (ending, twin) in _PROBES.items():
            try:
                found[rule] = not self._is_kept(scratch + ending, twin and scratch + twin)
            except (OSError, UnicodeError):
                found[rule] = True
        return NameRules(**found)

    def _is_kept(self, name: str, twin: str | None) -> bool:
        """Whether a file can have this name, and is then not found under a similar one."""
        with closing(self.create(name, Access())):
            try:
                similar = twin or name.rstrip(".")
                return similar == name or not os.path.lexists(self._at(similar))
            finally:
                with suppress(OSError):
                    os.unlink(self._at(name))

    def _at(self, name: str) -> str:
        if sys.platform == "win32" and ("\\" in name or ":" in name):
            # It comes from another system, and here would lead to another folder or into a file.
            raise OSError(errno.EINVAL, "Windows does not allow this name", name)
        return any_length(self._prefix + name)


class LocalFile(NewFile):
    """A new file, marked as in use until it is closed so that no other run sweeps it up."""

    def __init__(self, path: str, access: Access) -> None:
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | BINARY
        if sys.platform == "win32":
            # A draft's name is random, so it serves as the mark. The mode would only make the file
            # read-only, and hard to remove.
            self._token = windows.Token(os.path.basename(path))
            self._token.take()
            try:
                self._descriptor = os.open(path, flags)
            except BaseException:
                self._token.release()
                raise
            return
        cautious = access.mode if access.group is None else access.for_strangers()
        while True:
            self._descriptor = os.open(path, flags, cautious)
            # Until the file is marked as in use, another run may sweep it up.
            marked = locks.mark_in_use(self._descriptor)
            status = os.fstat(self._descriptor)
            if marked and (status.st_nlink or os.path.lexists(path)):
                break
            self.close()
            with suppress(FileNotFoundError):
                os.unlink(path)
        if cautious != access.mode and status.st_gid == access.group:
            with suppress(OSError):
                os.fchmod(self._descriptor, access.mode & ~_umask())

    def write(self, data: Bytes) -> int:
        return os.write(self._descriptor, data)

    def skip(self, count: int) -> None:
        """Leave a hole, which reads as zeros."""
        os.ftruncate(self._descriptor, os.lseek(self._descriptor, count, os.SEEK_CUR))

    def finish(self) -> None:
        if sys.platform == "win32" and self._descriptor < 0:
            return
        os.fsync(self._descriptor)
        if sys.platform == "darwin":
            # There, fsync alone leaves the data in the drive's cache.
            with suppress(OSError):
                fcntl.fcntl(self._descriptor, fcntl.F_FULLFSYNC)
        if sys.platform == "win32":
            # There, an open file cannot be renamed.
            self._close_descriptor()

    def close(self) -> None:
        if sys.platform == "win32":
            self._token.release()
        self._close_descriptor()

    def _close_descriptor(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)


class _FileSource(PlaceSource):
    """A file that is opened by the first read, and again by any read after `close`."""

    def __init__(self, spot: Spot, path: str) -> None:
        super().__init__(spot)
        self.path, self._lock = path, Lock()
        self._file: io.FileIO | None = None

    def read(self, offset: int, size: int, scratch: memoryview | None = None) -> Bytes:
        into = memoryview(bytearray(size)) if scratch is None else scratch[:size]
        with self._lock:
            file = self._opened()
            return into[: read_fully(_At(file, offset), into)]

    def forget(self) -> None:
        if sys.platform == "win32":
            _open_sources.close(self.path)
            with suppress(OSError):
                windows.purge_cache(self.path)
            return
        with self._lock, suppress(OSError):
            drop_cache(self._opened().fileno())

    def _opened(self) -> io.FileIO:
        if self._file is None:
            if sys.platform == "win32":
                self._file = io.FileIO(windows.open_shared(self.path))
                _open_sources.add(self)
            else:
                self._file = io.FileIO(self.path)
        return self._file

    def close(self) -> None:
        with self._lock:
            if self._file is not None:
                self._file.close()
                self._file = None
                if sys.platform == "win32":
                    _open_sources.discard(self)


class _At:
    """Reads on from an offset without the file's own position, which a forked child shares."""

    def __init__(self, file: io.FileIO, offset: int) -> None:
        self._file, self._offset = file, offset

    def readinto(self, into: memoryview) -> int:
        if hasattr(os, "preadv"):
            count = os.preadv(self._file.fileno(), [into], self._offset)
        else:
            self._file.seek(self._offset)
            count = self._file.readinto(into)
        self._offset += count
        return count

    def read(self, size: int) -> bytes:
        into = memoryview(bytearray(size))
        return bytes(into[: self.readinto(into)])


def sync_file_system(path: str) -> None:
    """One sync for many files. Only where CAN_SYNC_ALL."""
    import ctypes

    with opened(path, os.O_RDONLY) as descriptor:
        if ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def any_length(path: str) -> str:
    """An absolute path as the system takes it, however long it is."""
    if sys.platform == "win32":
        return windows.any_length(path)
    return path


def remove_file(path: str) -> None:
    if sys.platform == "win32":
        _open_sources.close(path)
        windows.insist(lambda: os.unlink(path), path)
    else:
        os.unlink(path)


def open_uncached(path: str, flags: int) -> int:
    """Open a file so that reads come from its disk. It can be the `opener` of `open`."""
    if sys.platform == "win32":
        with suppress(OSError):
            windows.purge_cache(path)
    descriptor = os.open(path, flags | BINARY)
    with suppress(OSError):
        drop_cache(descriptor)
    return descriptor


def drop_cache(descriptor: int) -> None:
    """Make later reads of the file come from its disk. Windows can do that only by the path."""
    if sys.platform == "linux":
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    elif sys.platform == "darwin":
        fcntl.fcntl(descriptor, fcntl.F_NOCACHE, 1)


@contextmanager
def opened(path: str, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags | BINARY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def mode_of(status: os.stat_result) -> int:
    """The permission bits to record."""
    if sys.platform != "win32":
        return status.st_mode & 0o777
    # Windows has only a read-only mark, which on a folder means something else. Python makes up
    # the rest: everybody may write, and run what ends in .exe, though only if asked by the path.
    if stat.S_ISDIR(status.st_mode):
        return 0o755
    return status.st_mode & 0o644


def set_attributes(path: str | int, mode: int | None, mtime_ns: int | None) -> list[str]:
    """Returns what the disk would not set: "times", "modes" or both. No link is followed."""
    link = isinstance(path, str) and os.path.islink(path)
    refused: list[str] = []
    if mtime_ns is not None and not (link and os.utime not in os.supports_follow_symlinks):
        with _noting("times", refused):
            os.utime(path, ns=(mtime_ns, mtime_ns), follow_symlinks=not link)
    if mode is not None and not link:
        with _noting("modes", refused):
            os.chmod(path, mode & 0o777)
    return refused


@contextmanager
def _noting(what: str, refused: list[str]) -> Iterator[None]:
    try:
        yield
    except OverflowError:
        refused.append(what)
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise
        refused.append(what)


@contextmanager
def keeping_time(folder: str) -> Iterator[None]:
    """Files that come and go in a folder give it a new time, so put the old one back."""
    status = os.stat(any_length(folder))
    yield
    with suppress(OSError):
        os.utime(any_length(folder), ns=(status.st_atime_ns, status.st_mtime_ns))


def is_mount(path: str) -> bool:
    return os.path.ismount(path)


def mount_of(path: str) -> str:
    """The mount point of the file system that holds this real path, or would hold it."""
    while not is_mount(path) and path != (parent := os.path.dirname(path)):
        path = parent
    return path


def _umask() -> int:
    """Asking for the umask changes it for every thread, so read it where that can be done."""
    with suppress(OSError), open("/proc/self/status", "rb") as status:
        for line in status:
            if line.startswith(b"Umask:"):
                return int(line.split()[1], 8)
    return 0o022
