"""A new remote file. A small one goes whole at the end, and a large one as it is written."""

import ctypes
import os
import tempfile
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from typing import IO

from mojette_ecc.backends.base import NewFile
from mojette_ecc.backends.remote.link import AbandonedError, in_forked_child, new_buffer, spawn
from mojette_ecc.errors import StorageError
from mojette_ecc.support.sources import Bytes, reason

MEMORY_BYTES = 40 << 20
_CHUNK_BYTES = 256 << 10
_Lease = ctypes.c_ubyte * _CHUNK_BYTES


class _Memory:
    """What all the uploads of this process hold."""

    def __init__(self) -> None:
        self.reset()
        in_forked_child(self.reset)

    def reset(self) -> None:
        self.changed = threading.Condition()
        self.held = self.leaving = 0
        self.spare: deque[memoryview] = deque()
        """Chunks that have been sent. Fresh memory costs ten times the copy into it."""

    def chunk(self) -> memoryview:
        """It becomes a spare only when no view of it is left, so no sender can see it change."""
        try:
            memory = self.spare.pop()
        except IndexError:
            memory = new_buffer(_CHUNK_BYTES)
        lease = _Lease.from_buffer(memory)
        weakref.finalize(lease, self._take_back, memory).atexit = False
        return memoryview(lease).cast("B")

    def _take_back(self, memory: memoryview) -> None:
        if self.held:
            self.spare.append(memory)

    def take(self, size: int) -> bool:
        """Wait for room while pieces are on their way out. False if waiting would not help."""
        with self.changed:
            self.changed.wait_for(lambda: self.held + size <= MEMORY_BYTES or not self.leaving)
            fits = self.held + size <= MEMORY_BYTES
            self.held += size * fits
            return fits


_memory = _Memory()


class Piece:
    """Bytes that can be sent again: in memory, or in a temporary file if there is no room."""

    def __init__(self, capacity: int) -> None:
        self.size = self._held = 0
        self.capacity, self.closed = capacity, False
        self._chunks: list[memoryview] = []
        self._file: IO[bytes] | None = None
        self._leaving, self._process = False, os.getpid()

    def add(self, data: memoryview) -> None:
        if self.closed:
            raise AbandonedError
        if self._file is None and _memory.take(len(data)):
            self._held += len(data)
            self._copy_in(data)
        else:
            self._spill(data)
        self.size += len(data)

    @classmethod
    def on_disk(cls, chunks: Iterator[Bytes]) -> "Piece":
        """All of a stream, for a server that must be told its length first."""
        whole = cls(0)
        try:
            for chunk in chunks:
                whole._spill(memoryview(chunk))
                whole.size += len(chunk)
        except BaseException:
            whole.close()
            raise
        return whole

    def hand_over(self) -> None:
        """From now on it will be sent and closed, whatever the writer does."""
        with _memory.changed:
            self._leaving = True
            _memory.leaving += self._held

    def read(self, start: int, size: int) -> Bytes:
        """It may give fewer bytes. Closing the piece stops whoever is sending it."""
        if start >= self.size:
            return b""
        if chunks := self._chunks:
            number, offset = divmod(start, _CHUNK_BYTES)
            return chunks[number][offset : offset + min(size, self.size - start)]
        if self._file is not None:
            with suppress(ValueError):
                self._file.seek(start)
                return self._file.read(size)
        raise AbandonedError

    def chunks(self) -> Iterator[Bytes]:
        return (self.read(start, _CHUNK_BYTES) for start in range(0, self.size, _CHUNK_BYTES))

    def close(self) -> None:
        self.closed = True
        self._release()
        if self._file is not None:
            self._file.close()

    def _copy_in(self, data: memoryview) -> None:
        chunks, start = self._chunks, self.size
        while data:
            if not (offset := start % _CHUNK_BYTES):
                # Of a fresh chunk, a small file takes only the pages that it fills.
                chunks.append(_memory.chunk() if chunks else new_buffer(_CHUNK_BYTES))
            count = min(len(data), _CHUNK_BYTES - offset)
            chunks[-1][offset : offset + count] = data[:count]
            data, start = data[count:], start + count

    def _spill(self, data: memoryview) -> None:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the piece)
                self._file.writelines(self.chunks())
                self._release()
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise StorageError(f"cannot write a temporary file: {reason(error)}") from error

    def _release(self) -> None:
        with _memory.changed:
            if self._process == os.getpid():
                _memory.held -= self._held
                _memory.leaving -= self._held * self._leaving
            self._held, self._chunks = 0, []
            if not _memory.held:
                _memory.spare.clear()
            _memory.changed.notify_all()


def joined(pieces: Iterator[Piece]) -> Iterator[Bytes]:
    for piece in pieces:
        with closing(piece):
            yield from piece.chunks()


class Upload(NewFile):
    """Errors come from a later write than the one that caused them, or from `finish`."""

    def __init__(
        self,
        put: Callable[[Piece], None],
        stream: Callable[[Iterator[Piece]], None],
        piece_bytes: Callable[[int, int], int],
    ) -> None:
        """`stream` must close each piece once it is sent, without waiting for the next.

        `piece_bytes` takes a piece's number and the size expected for the file, or 0.
        """
        self._put, self._stream, self._piece_bytes = put, stream, piece_bytes
        self._piece, self._count, self._expected = Piece(piece_bytes(0, 0)), 0, 0
        self._waiting: deque[Piece | None] = deque()
        self._out: list[Piece] = []
        self._changed = threading.Condition()
        self._sender: Future[None] | None = None
        self._ended, self._process = False, os.getpid()

    def expect(self, size: int) -> None:
        if not self._count and not self._piece.size:
            self._piece, self._expected = Piece(self._piece_bytes(0, size)), size

    def write(self, data: Bytes) -> int:
        view = memoryview(data)
        while view:
            if room := self._piece.capacity - self._piece.size:
                self._piece.add(view[:room])
                view = view[room:]
            else:
                self._send(self._piece)
                self._count += 1
                self._piece = Piece(self._piece_bytes(self._count, self._expected))
        return len(data)

    def finish(self) -> None:
        if self._sender is not None:
            if not self._ended:
                self._send(self._piece)
                self._send(None)
            self._sender.result()
        elif not self._ended:
            with closing(self._piece) as piece:
                piece.hand_over()
                self._put(piece)
            self._ended = True

    def close(self) -> None:
        if self._process == os.getpid():
            self._end()
            self._piece.close()
            if self._sender is not None:
                wait([self._sender])

    def _send(self, piece: Piece | None) -> None:
        if self._sender is None:
            self._sender = spawn(self._run)
        with self._changed:
            self._changed.wait_for(lambda: self._ended or not self._waiting)
            if not self._ended:
                if piece is not None:
                    piece.hand_over()
                    self._out = [*(each for each in self._out if not each.closed), piece]
                self._waiting.append(piece)
                self._changed.notify_all()
                return
        self._sender.result()

    def _run(self) -> None:
        try:
            self._stream(iter(self._next, None))
        finally:
            self._end()

    def _next(self) -> Piece | None:
        with self._changed:
            self._changed.wait_for(lambda: self._ended or self._waiting)
            if self._ended:
                raise AbandonedError
            self._changed.notify_all()
            return self._waiting.popleft()

    def _end(self) -> None:
        with self._changed:
            self._ended = True
            self._changed.notify_all()
        for piece in self._out:
            piece.close()
