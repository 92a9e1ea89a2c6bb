"""A place on this machine. What differs between systems is here and in locks.py."""

import errno
import io
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from mojette_ecc.backends import locks
from mojette_ecc.backends.base import Access, Contents, NewFile, Place, PlaceSource, Spot
from mojette_ecc.support.sources import Bytes, Lock, read_fully

if sys.platform != "win32":
    import fcntl

BINARY: int = getattr(os, "O_BINARY", 0)
NO_FOLLOW: int = getattr(os, "O_NOFOLLOW", 0)
NO_WAIT: int = getattr(os, "O_NONBLOCK", 0)
CAN_SYNC_ALL = sys.platform == "linux"

# What file systems answer when they cannot do something at all, as FAT cannot link.
UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EPERM)


class LocalPlace(Place):
    def __init__(self, label: str, path: str | None = None) -> None:
        self.label = label
        self.key = self.path = os.path.realpath(label) if path is None else path
        self._prefix = os.path.join(self.path, "")

    def child(self, name: str) -> "LocalPlace":
        return LocalPlace(self.label_of(name), self._prefix + name)

    def list(self) -> Contents:
        contents = Contents({}, set())
        with os.scandir(self.path) as entries:
            for entry in entries:
                with suppress(OSError):
                    if entry.is_file():
                        contents.files[entry.name] = None
                    elif entry.is_dir():
                        contents.folders.add(entry.name)
        return contents

    def make(self, mode: int = 0o777, *, parents: bool = False) -> None:
        if os.path.isdir(self.path):
            return
        parent = LocalPlace(os.path.dirname(self.path))
        if parents:
            parent.make(parents=True)
        try:
            os.mkdir(self.path, mode)
        except FileExistsError:
            if not os.path.isdir(self.path):
                raise
        parent.sync()

    def size(self, name: str) -> int:
        return os.stat(self._prefix + name).st_size

    def source(self, spot: Spot) -> PlaceSource:
        return _FileSource(spot, self._prefix + spot.name)

    def create(self, name: str, access: Access) -> "LocalFile":
        return LocalFile(self._prefix + name, access)

    def rename(self, old: str, new: str, *, replace: bool = True) -> None:
        old, new = self._prefix + old, self._prefix + new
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
        os.unlink(self._prefix + name)

    def access(self, name: str) -> Access:
        status = os.stat(self._prefix + name)
        return Access(stat.S_IMODE(status.st_mode) & 0o666, status.st_gid)

    def remove_if_abandoned(self, name: str) -> None:
        if sys.platform == "win32":
            # There, an open file cannot be removed.
            self.remove(name)
        else:
            with opened(self._prefix + name, os.O_RDONLY | NO_WAIT) as descriptor:
                if locks.mark_in_use(descriptor):
                    self.remove(name)

    def follow(self, name: str) -> tuple[Place, str]:
        if not os.path.islink(self._prefix + name):
            return self, name
        folder, name = os.path.split(os.path.realpath(self._prefix + name))
        return LocalPlace(folder), name

    def sync(self) -> None:
        if sys.platform != "win32":
            try:
                with opened(self.path, os.O_RDONLY) as descriptor:
                    os.fsync(descriptor)
            except OSError as error:
                if error.errno not in (*UNSUPPORTED, errno.EACCES):
                    raise

    def remove_folder(self) -> None:
        os.rmdir(self.path)

    def lock(self, name: str = "") -> AbstractContextManager[None]:
        return locks.exclusive(self._prefix + name, self.label)


class LocalFile(NewFile):
    def __init__(self, path: str, access: Access) -> None:
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | BINARY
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
        if cautious != access.mode and status.st_gid == access.group and sys.platform != "win32":
            with suppress(OSError):
                os.fchmod(self._descriptor, access.mode & ~_umask())

    def write(self, data: Bytes) -> int:
        return os.write(self._descriptor, data)

    def skip(self, count: int) -> None:
        """Leave a hole, which reads as zeros."""
        os.ftruncate(self._descriptor, os.lseek(self._descriptor, count, os.SEEK_CUR))

    def finish(self) -> None:
        os.fsync(self._descriptor)
        if sys.platform == "darwin":
            # There, fsync alone leaves the data in the drive's cache.
            with suppress(OSError):
                fcntl.fcntl(self._descriptor, fcntl.F_FULLFSYNC)
        if sys.platform == "win32":
            # There, an open file cannot be renamed.
            self.close()

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)


class _FileSource(PlaceSource):
    def __init__(self, spot: Spot, path: str) -> None:
        super().__init__(spot)
        self._path, self._lock = path, Lock()
        self._file: io.FileIO | None = None

    def read(self, offset: int, size: int, scratch: memoryview | None = None) -> Bytes:
        into = memoryview(bytearray(size)) if scratch is None else scratch[:size]
        with self._lock:
            file = self._opened()
            return into[: read_fully(_At(file, offset), into)]

    def forget(self) -> None:
        with self._lock, suppress(OSError):
            drop_cache(self._opened().fileno())

    def _opened(self) -> io.FileIO:
        if self._file is None:
            self._file = io.FileIO(self._path)
        return self._file

    def close(self) -> None:
        with self._lock:
            if self._file is not None:
                self._file.close()
                self._file = None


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


def drop_cache(descriptor: int) -> None:
    """Make later reads of the file come from its disk."""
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


def set_attributes(path: str | int, mode: int | None, mtime_ns: int | None) -> None:
    """Set what the file system can hold. A symbolic link gets its time, and is not followed."""
    link = isinstance(path, str) and os.path.islink(path)
    try:
        if mtime_ns is not None and not (link and os.utime not in os.supports_follow_symlinks):
            with suppress(OverflowError):
                os.utime(path, ns=(mtime_ns, mtime_ns), follow_symlinks=not link)
        if mode is not None and not link:
            os.chmod(path, mode & 0o777)
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise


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
