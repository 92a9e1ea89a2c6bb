"""Restore the stripes that a sequential reader will want, while it works on this one."""

import os
import weakref
from contextlib import suppress
from typing import TYPE_CHECKING

from mojette_ecc.shards.pipeline import cores
from mojette_ecc.shards.reader import Stripe
from mojette_ecc.shards.set_reader import SetReader
from mojette_ecc.support.sources import Lock

if TYPE_CHECKING:
    from concurrent.futures import Future, ThreadPoolExecutor

# Handing work to a thread costs about as much as a small stripe does, so those go in groups.
_GROUP_BYTES = 2 << 20
_MAX_THREADS = 4
_FORK_SECONDS = 10

_under_way: "weakref.WeakSet[Future[list[Stripe]]]" = weakref.WeakSet()
_listing = Lock()


def _settle() -> None:
    """A caller who forks does not know of our threads, so they must hold no lock when it does."""
    with _listing:
        futures = [future for future in _under_way if not future.done()]
    if futures:
        from concurrent.futures import wait

        wait(futures, _FORK_SECONDS)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_settle, after_in_child=_under_way.clear)


class ReadAhead:
    """For one thread at a time. Nothing from byte `end` on is read."""

    def __init__(self, reader: SetReader, end: int) -> None:
        self._reader, self._end = reader, end
        self._width = reader.set.layout.stripe_bytes
        self._group = max(1, _GROUP_BYTES // self._width)
        self._pool: ThreadPoolExecutor | None = None
        self._pending: dict[int, Future[list[Stripe]]] = {}
        self._process = os.getpid()

    def stripe(self, number: int, run: int) -> Stripe:
        """`run` is how many bytes before this stripe were read in a row. It earns as many ahead."""
        self._leave_parent()
        for stale in [n for n in self._pending if n < number or not run]:
            if stale != number:
                del self._pending[stale]
        if 2 * run >= self._width:
            # At the interpreter's exit no thread can be started, and none is needed.
            with suppress(RuntimeError):
                self._start(number + 1, run)
        if (future := self._pending.pop(number, None)) is None:
            return self._reader.stripe(number)
        return next(each for each in future.result() if each.number == number)

    def close(self) -> None:
        """Wait for the threads, so that none touches a source after it is closed."""
        self._leave_parent()
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self._pool, self._pending = None, {}

    def _start(self, first: int, run: int) -> None:
        threads = min(max(2, cores()), _MAX_THREADS)
        window = min(2 * run, (threads + 1) * self._group * self._width)
        start = min(first * self._width, self._end)
        numbers = self._reader.stripes(start, min(start + window, self._end))
        fresh = [n for n in numbers if n >= first and n not in self._pending]
        # Wait until a whole group is due, unless too little is under way.
        while fresh and (len(fresh) >= self._group or len(self._pending) < self._group):
            if self._pool is None:
                from concurrent.futures import ThreadPoolExecutor

                self._pool = ThreadPoolExecutor(threads, "mojette-read-ahead")
            group, fresh = fresh[: self._group], fresh[self._group :]
            future = self._pool.submit(self._restore, group)
            self._pending |= dict.fromkeys(group, future)
            with _listing:
                _under_way.add(future)

    def _restore(self, numbers: list[int]) -> list[Stripe]:
        self._reader.expect(numbers, self._reader.set.cheapest())
        return [self._reader.stripe(number) for number in numbers]

    def _leave_parent(self) -> None:
        """A forked child has none of its parent's threads."""
        if self._process != os.getpid():
            self._process, self._pool, self._pending = os.getpid(), None, {}
