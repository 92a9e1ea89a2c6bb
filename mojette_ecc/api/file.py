"""Read a stored file in place, as a seekable binary file."""

import errno
import io
import os
import re
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from typing import Any

from mojette_ecc import kernel
from mojette_ecc.backends.urls import Addresses
from mojette_ecc.errors import MojetteError, RestoreError, StorageError, UsageError
from mojette_ecc.operations.losses import doubt_failed_read, doubting_losses
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository.base import Entry
from mojette_ecc.repository.repository import look_at, repository_in
from mojette_ecc.shards.decode import Reading, decode_to_sink
from mojette_ecc.shards.read_ahead import ReadAhead
from mojette_ecc.shards.reader import Stripe
from mojette_ecc.shards.set_reader import SetReader
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.shards.tally import refusal
from mojette_ecc.support.paths_given import a_name, checks_arguments
from mojette_ecc.support.sources import BufferSink

CACHED_STRIPES = 3
_BUFFER_BYTES = 64 << 10


@checks_arguments(which=a_name)
def open(
    places: Addresses, which: str | None = None, *, ignore_checksums: bool = False
) -> "StoredFile":
    """Open a set for reading. Only the stripes that are read are fetched, and each is checked.

    `which` picks one of several sets by name or id, or a file of a tree by its path. Reading a
    stripe that cannot be restored raises RestoreError; the others stay readable.
    """
    with ExitStack() as stack:
        given = stack.enter_context(look_at(places))
        stack.enter_context(doubting_losses(given, Outcomes(), which))
        try:
            with repository_in(given) as repository:
                holding = repository.find(which)
        except UsageError as error:
            if isinstance(which, str) and re.fullmatch(r"[rwax][bt]?\+?b?", which):
                raise type(error)(
                    f"the second argument of mojette_ecc.open is the name of a stored file, not a "
                    f"mode, and there is no {which!r}. Write open(places) or open(places, name): "
                    "the file is always binary and read-only."
                ) from None
            raise
        entry, shard_set = holding.files[0], stack.enter_context(closing(holding.open()))
        shard_set.how_to_salvage = "decode_file with salvage=True"
        shard_set.notes += (note for note in given.notes if note not in shard_set.notes)
        reader = SetReader(shard_set, checksums=not ignore_checksums, cached=CACHED_STRIPES)
        span = span_of(entry, shard_set)
        failed = partial(doubt_failed_read, given)
        return StoredFile(reader, entry.path, span, closed=stack.pop_all().close, failed=failed)


def span_of(entry: Entry, shard_set: ShardSet) -> range:
    """Which bytes of its set a file is. A set whose end is lost must not pass for a short file."""
    if entry.pack:
        return range(entry.offset, entry.offset + entry.size)
    if shard_set.size is None:
        raise refusal(shard_set)
    return range(shard_set.size)


class StoredFile(io.BufferedReader):
    """A span of a set's bytes. The callbacks hear of its closing, and of each failed read."""

    def __init__(
        self,
        reader: SetReader,
        name: str,
        span: range,
        *,
        closed: Callable[[], object] = lambda: None,
        failed: Callable[[MojetteError], object] = lambda _: None,
    ) -> None:
        self.size = span.stop - span.start
        raw = _Span(reader, name, span, closed, failed)
        super().__init__(raw, min(self.size + 1, _BUFFER_BYTES))


class _Span(io.RawIOBase):
    """The unbuffered file. It holds one stripe, and reads ahead while reading goes straight on."""

    mode = "rb"

    def __init__(
        self,
        reader: SetReader,
        name: str,
        span: range,
        closed: Callable[[], object],
        failed: Callable[[MojetteError], object],
    ) -> None:
        self.name, self._reader, self._on_close, self._on_failure = name, reader, closed, failed
        self._start, self._end = span.start, span.stop
        self._ahead = ReadAhead(reader, self._end)
        # These count from the start of the set. Reading has gone straight on since `_run_start`.
        self._position = self._run_start = self._held_start = span.start
        self._held = memoryview(b"")
        self._stripe: Stripe | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: self._start, io.SEEK_CUR: self._position, io.SEEK_END: self._end}
        if whence not in origins or origins[whence] + offset < self._start:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        if (position := origins[whence] + offset) != self._position:
            self._position = self._run_start = position
        return position - self._start

    def readinto(self, buffer: Any) -> int:
        into = memoryview(buffer).cast("B")
        if self._position >= self._end or not into:
            return 0
        if not 0 <= self._position - self._held_start < len(self._held):
            self._load()
        part = self._held[self._position - self._held_start :][: len(into)]
        into[: len(part)] = part
        self._position += len(part)
        return len(part)

    def readall(self) -> bytes:
        if self._position >= self._end or not self._reader.set.plausible:
            return super().readall()
        data, room = kernel.active().allocate(self._end - self._position)
        try:
            decode_to_sink(self._reader, BufferSink(room), Reading(self._position, self._end))
        except (RestoreError, StorageError) as error:
            self._fail(error)
            raise
        self._position = self._end
        return bytes(data)

    def close(self) -> None:
        if not self.closed:
            self._ahead.close()
            self._held, self._stripe = memoryview(b""), None
            with suppress(OSError):
                self._on_close()
        super().close()

    def _load(self) -> None:
        numbers = self._reader.stripes(self._position, self._position + 1)
        run = self._position - self._run_start
        stripe = self._ahead.stripe(numbers[0], run) if numbers else None
        if stripe is None or stripe.data is None:
            raise self._fail(refusal(self._reader.set, stripe))
        self._stripe, self._held_start = stripe, stripe.start
        self._held = stripe.data[: self._end - stripe.start]

    def _fail(self, error: MojetteError) -> MojetteError:
        self._on_failure(error)
        if isinstance(error, StorageError):
            self._ahead.close()
            self._reader.retry()
        return error
