"""Cut a stream into stripes."""

import io
import select
from typing import Any

import xxhash

from mojette_ecc import kernel
from mojette_ecc.errors import StorageError
from mojette_ecc.format.description import Description
from mojette_ecc.format.layout import Layout
from mojette_ecc.format.planning import longest_stripe
from mojette_ecc.kernel.interface import Bytes
from mojette_ecc.shards.pipeline import Gate, Scratch
from mojette_ecc.support.sources import Readable, can_seek, read_fully, reason

READ_TWICE_BYTES = 64 << 20
WRITTEN = "written"
"""The last gate of a stripe. Once it is passed, that stripe can no longer fail."""

_POLL_MILLISECONDS = 50


class Cutter:
    """It reads a little ahead, to know the last stripe when it comes."""

    def __init__(self, source: Readable, layout: Layout, description: Description) -> None:
        self._source: Any = source
        self._layout, self.label = layout, description.name or "the input"
        self._longest = longest_stripe(layout)
        self._ahead: Bytes = b""
        self._ended = self._seekable = False
        self.total = 0
        self.size: int | None = None
        self.whole: Bytes | None = None
        """All of the input, if it is one stripe."""
        self._expected = description.size
        # A small file should not pay for a stripe's worth of memory.
        guess = self._longest if self._expected is None else min(self._expected, self._longest)
        for limit in sorted({guess, self._longest}):
            self._ahead = self._fill(source, kernel.active().allocate(limit + 1)[1])
            if len(self._ahead) <= limit:
                self.whole = self._ahead
                return
        self._seekable = can_seek(source)

    def next(self, scratch: Scratch, gate: Gate) -> tuple[memoryview | None, bool]:
        """The next stripe, or None after the end; and whether it is the last."""
        if self._ended:
            return None, True
        if self.total == 0:
            data = memoryview(self._ahead)
        else:
            source = self._source if self._seekable else _heeding_failure(self._source, gate)
            data = self._fill(source, scratch.take("plain", self._longest + 1))
        self._ended = len(data) <= self._longest
        if not self._ended:
            cut = self._layout.stripe_bytes
            data, self._ahead = data[:cut], bytes(data[cut:])
        self.total += len(data)
        return data, self._ended

    def foresee_digest(self) -> bytes | None:
        """The digest of the whole input, where that is cheap to learn. It also sets the size."""
        if self.whole is not None:
            self.size = len(self._ahead)
            return xxhash.xxh3_128_digest(xxhash.xxh3_128_digest(self._ahead))
        if not self._seekable or (self._expected or 0) > READ_TWICE_BYTES:
            return None
        first, digests, scratch = self._ahead, xxhash.xxh3_128(), Scratch()
        try:
            position = self._source.tell()
            while self.total <= READ_TWICE_BYTES and (data := self.next(scratch, Gate())[0]):
                digests.update(xxhash.xxh3_128_digest(data))
            self._source.seek(position)
        except StorageError:
            raise
        except OSError as error:
            raise StorageError(f"cannot go back in {self.label}: {reason(error)}") from error
        self.size = self.total if self._ended else None
        self._ahead, self._ended, self.total = first, False, 0
        return None if self.size is None else digests.digest()

    def _fill(self, source: Any, buffer: memoryview) -> memoryview:
        held = len(self._ahead)
        buffer[:held] = self._ahead
        try:
            return buffer[: held + read_fully(source, buffer[held:])]
        except OSError as error:
            raise StorageError(f"cannot read {self.label}: {reason(error)}") from error


def _heeding_failure(source: Any, gate: Gate) -> Any:
    """A read cannot be called off, so none that may hang starts while a stripe can still fail."""
    raw = source.raw if type(source) is io.BufferedReader else source
    if type(raw) is io.FileIO and hasattr(select, "poll"):
        return _Pipe(source, gate)
    gate.is_clear(WRITTEN, None)
    return source


class _Pipe:
    """Reads what has arrived while earlier stripes are still being written."""

    def __init__(self, source: Any, gate: Gate) -> None:
        self._read_once = getattr(source, "readinto1", source.readinto)
        self._gate, self._arrivals = gate, select.poll()
        self._arrivals.register(source, select.POLLIN)

    def readinto(self, buffer: memoryview) -> Any:
        while not (self._gate.is_clear(WRITTEN, 0) or self._arrivals.poll(_POLL_MILLISECONDS)):
            pass
        return self._read_once(buffer)
