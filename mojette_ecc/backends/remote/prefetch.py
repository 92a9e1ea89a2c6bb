"""A remote file as a source: what is expected is fetched in the background, in bounded memory."""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from functools import partial
from time import monotonic
from typing import NamedTuple

from mojette_ecc.backends.base import PlaceSource, Spot
from mojette_ecc.backends.remote.link import AbandonedError, Link, in_forked_child
from mojette_ecc.support.sources import Bytes, part_of

SMALL_BYTES = 64 << 10
"""A request costs more than so many bytes. Ranges up to this size are kept after they are read."""
KEPT_BYTES = 12 << 20
AHEAD_BYTES = 36 << 20
REQUEST_BYTES = 4 << 20
_LEAST_REQUEST_BYTES = 256 << 10
_RANGE_OVERHEAD = 2 << 10


class Fetcher(NamedTuple):
    link: Link
    fetch: Callable[[int, int, float | None], Bytes]
    """Takes an offset, a size, and for work in the background the time when it was asked for."""
    release: Callable[[], None]


class _Range:
    def __init__(self, start: int, size: int, future: "Future[Bytes]") -> None:
        self.start, self.end, self.size, self.unread = start, start + size, size, size
        self.future: Future[Bytes] | None = future

    def drop(self) -> None:
        future, self.future = self.future, None
        if future is not None:
            future.cancel()
        _held.large.discard(self)
        _held.kept -= _held.small.pop(self, 0)


class _Held:
    """What all the sources of this process hold. The lock also guards each source's state."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.small: OrderedDict[_Range, int] = OrderedDict()
        self.kept = 0
        self.large: weakref.WeakSet[_Range] = weakref.WeakSet()
        self.streaming: weakref.WeakSet[RemoteSource] = weakref.WeakSet()

    def has_room(self, size: int) -> bool:
        if size > SMALL_BYTES:
            return sum(each.size for each in self.large) + size <= AHEAD_BYTES
        while self.kept + size > KEPT_BYTES:
            oldest = next(iter(self.small))
            if oldest.future is not None and not oldest.future.done():
                return False
            oldest.drop()
        return True

    def add(self, new: _Range) -> None:
        if new.size > SMALL_BYTES:
            self.large.add(new)
        else:
            self.small[new] = new.size + _RANGE_OVERHEAD
            self.kept += self.small[new]

    def after_fork(self) -> None:
        """The threads that were to fill these ranges did not come along."""
        for each in (*self.small, *self.large):
            each.future = None
        self.lock, self.kept = threading.Lock(), 0
        self.small.clear()
        self.large.clear()


_held = _Held()
in_forked_child(_held.after_fork)


class RemoteSource(PlaceSource):
    in_memory = True

    def __init__(self, spot: Spot, fetcher: Fetcher) -> None:
        super().__init__(spot)
        self._fetcher = fetcher
        self._ranges: list[_Range] = []
        self._span = range(0)
        """What is expected, and has not been asked for yet."""

    def expect(self, offset: int, size: int) -> None:
        start, end = max(offset, 0), min(offset + size, self.size)
        if start >= end:
            return
        with _held.lock:
            if self.size <= SMALL_BYTES:
                start, end = 0, self.size
            while (known := self._range_at(start)) is not None:
                start = known.end
            if end - start > REQUEST_BYTES:
                self._span = range(start, end)
                _held.streaming.add(self)
                # The spans of other sources are yet to come, and need room too.
                self._read_ahead(1)
            elif start < end:
                self._request(start, end - start)

    def read(self, offset: int, size: int, scratch: memoryview | None = None) -> Bytes:
        end = min(offset + size, self.size)
        if self.size <= SMALL_BYTES:
            self.expect(offset, size)
        parts: list[Bytes] = []
        while offset < end:
            part, asked = self._read_some(offset, end)
            parts.append(part)
            offset += asked
            if len(part) < asked:
                break
        self.cost = self.spot.place.cost
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def forget(self) -> None:
        self._let_go(0)

    def close(self) -> None:
        self._let_go(SMALL_BYTES)

    def _let_go(self, larger_than: int) -> None:
        with _held.lock:
            self._span = range(0)
            _held.streaming.discard(self)
            for each in self._ranges:
                if each.size > larger_than:
                    each.drop()
        self._fetcher.release()

    def _read_some(self, offset: int, end: int) -> tuple[Bytes, int]:
        """The bytes from `offset` that come from one request, and how many there should be."""
        with _held.lock:
            if end - offset > SMALL_BYTES:
                self._move_to(offset, end)
            found = self._range_at(offset)
            future = None if found is None else found.future
            later = [each.start for each in self._ranges if each.start > offset]
            size = min([end, found.end] if found else [end, *later]) - offset
        if found is not None and future is not None:
            try:
                whole = future.result()
            except (CancelledError, AbandonedError):
                pass
            except OSError as error:
                # If only some bytes are bad, those asked for now may not be among them.
                if type(error) is not OSError:
                    with _held.lock:
                        found.drop()
                    raise
            else:
                self._consume(found, size)
                start = offset - found.start
                return part_of(whole, start, start + size), size
            self._consume(found, size)
        return self._fetcher.fetch(offset, size, None), size

    def _consume(self, found: _Range, size: int) -> None:
        with _held.lock:
            found.unread -= size
            if found in _held.small:
                _held.small.move_to_end(found)
            elif found.unread <= 0:
                found.drop()
                self._read_ahead(2)

    def _move_to(self, offset: int, end: int) -> None:
        """Threads read a little out of order, so only ranges that are far off are given up."""
        for each in self._ranges:
            far = each.end <= offset - 2 * REQUEST_BYTES or each.start > offset + AHEAD_BYTES
            if far and each.size > SMALL_BYTES:
                each.drop()
        if offset in self._span:
            self._span = range(max(self._span.start, offset - REQUEST_BYTES), self._span.stop)
        self._read_ahead(2, end)
        if end > self._span.start:
            self._span = range(end, self._span.stop)

    def _read_ahead(self, requests: int, reached: int = 0) -> None:
        """Keep so many requests in hand, of a size that leaves room for every other stream."""
        while self._span:
            share = AHEAD_BYTES // (2 * len(_held.streaming) + 1)
            size = min(REQUEST_BYTES, max(share, _LEAST_REQUEST_BYTES), len(self._span))
            in_hand = sum(each.size > SMALL_BYTES for each in self._ranges if each.future)
            if in_hand >= requests and self._span.start >= reached:
                return
            if not self._request(self._span.start, size):
                return
            self._span = self._span[size:]

    def _range_at(self, offset: int) -> _Range | None:
        self._ranges = [each for each in self._ranges if each.future is not None]
        found = (each for each in self._ranges if each.start <= offset < each.end)
        return max(found, key=lambda each: each.end, default=None)

    def _request(self, offset: int, size: int) -> bool:
        if not _held.has_room(size):
            return False
        link, fetch, _ = self._fetcher
        new = _Range(offset, size, link.submit(partial(fetch, offset, size, monotonic())))
        self._ranges.append(new)
        _held.add(new)
        return True
