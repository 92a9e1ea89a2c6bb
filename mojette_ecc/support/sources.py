"""Where shard bytes come from, and where they go."""

import errno
import io
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal, Protocol, TypeAlias

from mojette_ecc.errors import StorageError, UsageError
from mojette_ecc.support.arguments import Buffer, as_bytes, as_iterator

Bytes: TypeAlias = bytes | bytearray | memoryview

_FILES = (io.FileIO, io.BufferedReader, io.BufferedWriter, io.BufferedRandom)
_UNPACKERS = ("gzip", "bz2", "lzma", "_lzma", "zlib", "zipfile", "compression", "_zstd")
_HAS_GIL = getattr(sys, "_is_gil_enabled", lambda: True)()


def part_of(shared: Bytes, start: int, end: int) -> memoryview:
    """A slice of a buffer that other threads are slicing too.

    CPython 3.14 counts a view's slices without a lock, so with no GIL it loses count and releases
    the view. A view that is made through another object has a count of its own.
    """
    if _HAS_GIL:
        return memoryview(shared)[start:end]
    from pickle import PickleBuffer

    return memoryview(PickleBuffer(shared))[start:end]


class Lock:
    """A lock that a forked child finds open, whichever thread held it at the fork."""

    def __init__(self) -> None:
        self._by_process: dict[int, threading.Lock] = {}

    def __enter__(self) -> None:
        self._by_process.setdefault(os.getpid(), threading.Lock()).acquire()

    def __exit__(self, *_: object) -> None:
        self._by_process[os.getpid()].release()


class Readable(Protocol):
    def read(self, size: int, /) -> bytes | None: ...


class Writable(Protocol):
    def write(self, data: Any, /) -> int | None: ...


class Source:
    """Random access to what may be a shard. Reads may come from several threads at once."""

    label: str
    size: int
    in_memory = False
    cost = 0
    """Of equal sources, the cheapest are read."""
    offered = True
    """Whether someone said that this is a shard. If not, only its start is searched."""
    named_as_shard = True
    failure: OSError | None = None
    """Why it could not be had to its end, if `size` is only the part that was."""

    def read(self, offset: int, size: int, scratch: memoryview | None = None) -> Bytes:
        """Up to `size` bytes, perhaps in `scratch`.

        ConnectionError, TimeoutError and PermissionError mean that the source is out of reach, and
        FileNotFoundError that it is gone. Any other OSError means that some of these bytes are.
        """
        raise NotImplementedError

    def expect(self, offset: int, size: int) -> None:
        """These bytes will be read soon. A distant source may ask for them now, without waiting."""

    def forget(self) -> None:
        """Drop any cached copy, so that later reads come from the medium itself."""

    def close(self) -> None:
        """Release what is held. A later read takes it up again."""


class BufferSource(Source):
    in_memory = True

    def __init__(self, view: memoryview, label: str) -> None:
        self.view, self.label, self.size = view, label, len(view)

    def read(self, offset: int, size: int, scratch: memoryview | None = None) -> Bytes:
        return part_of(self.view, offset, offset + size)


class StreamSource(Source):
    """A binary stream from its first byte. One that cannot jump is copied to a temporary file."""

    def __init__(self, stream: Any, label: str) -> None:
        try:
            # To go back, a decompressor starts again from the top.
            if not can_seek(stream) or _package(stream) in _UNPACKERS:
                stream = self._spool(stream)
            with _unpacking():
                stream.seek(0, 2)
                self.size = stream.tell()
        except OSError as error:
            raise StorageError(f"cannot read {label}: {reason(error)}") from error
        self._stream, self._lock, self.label = stream, Lock(), label
        self._is_file = _is_file(stream)

    def read(self, offset: int, size: int, scratch: memoryview | None = None) -> Bytes:
        into = memoryview(bytearray(size)) if scratch is None else scratch[:size]
        if self._is_file and hasattr(os, "preadv"):
            # A forked process shares the file's position, so that is not used.
            done, descriptor = 0, self._stream.fileno()
            while done < size and (count := os.preadv(descriptor, [into[done:]], offset + done)):
                done += count
            return into[:done]
        with self._lock, _unpacking():
            self._stream.seek(offset)
            return into[: read_fully(self._stream, into)]

    def forget(self) -> None:
        if self._is_file and hasattr(os, "posix_fadvise"):
            with suppress(OSError):
                os.posix_fadvise(self._stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def _spool(self, stream: Any) -> Any:
        """If the stream breaks off, what came before is still part of a shard."""
        import tempfile
        import weakref

        spool = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as this source)
        weakref.finalize(self, spool.close)
        if can_seek(stream):
            stream.seek(0)
        chunk = memoryview(bytearray(64 << 10))
        while True:
            try:
                count = read_fully(stream, chunk)
            except OSError as error:
                count, self.failure = 0, error
            spool.write(chunk[:count])
            if count < len(chunk):
                return spool


class BufferSink:
    """Fills a buffer from its start."""

    borrows = True

    def __init__(self, room: memoryview) -> None:
        self._room = room

    def write(self, data: Bytes) -> int:
        self._room[: len(data)] = data
        self._room = self._room[len(data) :]
        return len(data)


def as_sources(shards: Iterable[Buffer]) -> list[Source]:
    """None stands for a shard that is gone. Each is taken in turn, as a piped archive demands."""
    listed = enumerate(as_iterator(shards, "shards"))
    return [as_source(shard, f"shards[{at}]") for at, shard in listed if shard is not None]


def as_source(shard: Buffer, label: str) -> Source:
    if type(shard) is bytes:
        return BufferSource(memoryview(shard), label)
    if is_stream(shard):
        return StreamSource(binary(shard, "read"), label)
    return BufferSource(as_bytes(shard, "a shard"), label)


def is_stream(shard: Buffer) -> bool:
    """An mmap can be read too, but serves better as a buffer."""
    return hasattr(shard, "read") and not hasattr(shard, "__getitem__")


def binary(stream: Any, use: Literal["read", "write"] | None = None) -> Any:
    """The stream, if it is open, binary, and fit for this use."""
    if not any(hasattr(stream, method) for method in ((use,) if use else ("read", "write"))):
        raise UsageError(f"expected a binary stream, not {type(stream).__name__}")
    if hasattr(stream, "encoding"):
        raise UsageError("a stream must be opened in binary mode")
    if getattr(stream, "closed", None) is True:
        raise UsageError("a stream is closed")
    # Other streams often work without saying that they do.
    if use and _is_file(stream) and not (stream.readable() if use == "read" else stream.writable()):
        raise UsageError(f"a file that was opened with mode {stream.mode!r} cannot {use}")
    return stream


def can_seek(stream: Any) -> bool:
    """Ask the streams underneath too: gzip says yes over a pipe, and tar fails to answer."""
    for _ in range(8):
        try:
            if not stream.seekable():
                return False
        except (AttributeError, OSError):
            return False
        below = (getattr(stream, name, None) for name in ("fileobj", "raw", "_fp"))
        if (stream := next((each for each in below if hasattr(each, "read")), None)) is None:
            return True
    return False


def read_fully(stream: Readable, into: memoryview) -> int:
    """Fill the buffer, unless the stream ends. A pipe gives less than it is asked for."""
    filled = 0
    readinto = getattr(stream, "readinto", None)
    while filled < len(into):
        with _unpacking():
            if readinto is not None:
                count = readinto(into[filled:])
            elif (chunk := stream.read(len(into) - filled)) is None:
                count = None
            else:
                count = len(chunk)
                into[filled : filled + count] = chunk
        if count is None:
            raise BlockingIOError(errno.EAGAIN, "the stream is non-blocking and has no data ready")
        if count == 0:
            break
        filled += count
    return filled


def write_fully(sink: Writable, data: Bytes) -> None:
    """A raw stream may take less than it is given, and a full non-blocking one takes nothing.

    Our buffers are used again, so a sink gets a copy unless it is known to keep nothing. One of our
    own says so with `borrows = True`.
    """
    borrows = getattr(sink, "borrows", None) is True or type(sink) is io.BytesIO or _is_file(sink)
    view = memoryview(data if borrows else bytes(data))
    try:
        while view:
            count = sink.write(view)
            if count is None and not isinstance(sink, io.RawIOBase):
                return
            if not count:
                raise BlockingIOError(errno.EAGAIN, "the stream takes no more data")
            view = view[count:]
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(f"cannot write the output: {reason(error)}") from error


def reason(error: BaseException) -> str:
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def _is_file(stream: Any) -> bool:
    """Whether it is one of Python's own files. A subclass might do anything."""
    if _package(stream) == "tempfile":
        stream = getattr(stream, "file", None)
    return type(stream) in _FILES and type(getattr(stream, "raw", stream)) is io.FileIO


def _package(value: object) -> str:
    return type(value).__module__.partition(".")[0]


@contextmanager
def _unpacking() -> Iterator[None]:
    """Archives and compressed streams report bad input with errors that are no OSError."""
    try:
        yield
    except Exception as error:
        theirs = isinstance(error, EOFError) or _package(error) in (*_UNPACKERS, "tarfile", "http")
        if theirs and not isinstance(error, OSError):
            raise OSError(reason(error)) from error
        raise
