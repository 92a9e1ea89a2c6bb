"""Threads over stripes. Each thread takes a stripe through reading, coding and writing.

Steps that must happen in order are gates, which the stripes pass by number. So one thread writes
while another codes, a stripe stays in one core's cache, and memory is one set of buffers a thread.
"""

import os
import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import count

from mojette_ecc import kernel
from mojette_ecc.errors import UsageError
from mojette_ecc.support.arguments import shown

MEMORY_BYTES = 96 << 20
_INTERRUPT_SECONDS = 2.0
_OPEN = nullcontext()


class Gate:
    """One job's way through the ordered steps. With one thread, as here, it never has to wait."""

    def __call__(self, name: Hashable) -> AbstractContextManager[object]:
        """Enter a step, once every earlier job has left it."""
        return _OPEN

    def is_clear(self, name: Hashable, timeout: float | None) -> bool:
        """Wait for every earlier job to have left a step. If one has failed, this job ends."""
        return True


class Scratch:
    """One thread's buffers, kept from stripe to stripe because fresh pages are slow."""

    def __init__(self) -> None:
        self._views: dict[Hashable, memoryview] = {}

    def take(self, name: Hashable, size: int) -> memoryview:
        view = self._views.get(name)
        if view is None or len(view) < size:
            view = self._views[name] = kernel.active().allocate(size)[1]
        return view[:size]


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def check_threads(threads: int | None) -> None:
    if threads is not None and (not isinstance(threads, int) or threads < 1):
        raise UsageError(f"threads must be an int, 1 or more, not {shown(threads)}")


def far_apart(jobs: int, threads: int | None) -> list[int]:
    """An order for filling fresh memory: threads side by side would both clear each huge page."""
    share = -(-jobs // (threads or cores()))
    return sorted(range(jobs), key=lambda number: number % share)


def run(
    job: Callable[[int, Scratch, Gate], bool | None],
    jobs: int | None,
    threads: int | None,
    bytes_each: int = 1,
) -> None:
    """Call `job` with 0, 1, 2, ... `jobs` times, or until it returns False.

    A job that goes on must pass every gate that any other passes.
    """
    check_threads(threads)
    if jobs != 1:
        affordable = max(1, MEMORY_BYTES // bytes_each)
        threads = min(threads or cores(), affordable, affordable if jobs is None else jobs)
        if threads > 1:
            _Relay(job, jobs).run(threads)
            return
    scratch, gate = Scratch(), Gate()
    for number in count() if jobs is None else range(jobs):
        if job(number, scratch, gate) is False:
            break


class _StoppedError(Exception):
    """Another thread has failed."""


class _Relay:
    """Hands out jobs to threads, passes them through gates in order, and keeps the first error."""

    def __init__(self, job: Callable[[int, Scratch, Gate], bool | None], jobs: int | None) -> None:
        self._job = job
        self._numbers = count() if jobs is None else iter(range(jobs))
        self._passed: Counter[Hashable] = Counter()
        self._changed = threading.Condition()
        self._error: BaseException | None = None

    def run(self, threads: int) -> None:
        helpers = [threading.Thread(target=self._work, daemon=True) for _ in range(threads - 1)]
        try:
            for helper in helpers:
                helper.start()
            self._work()
            for helper in helpers:
                # After Ctrl-C, do not wait for a thread that is blocked on a silent pipe.
                interrupted = isinstance(self._error, KeyboardInterrupt)
                helper.join(_INTERRUPT_SECONDS if interrupted else None)
        except BaseException as error:
            self._fail(error)
            raise
        if self._error is not None:
            raise self._error

    def _work(self) -> None:
        scratch = Scratch()
        try:
            while self._error is None:
                with self._changed:
                    number = next(self._numbers, None)
                if number is None or self._job(number, scratch, _Turn(self, number)) is False:
                    return
        except _StoppedError:
            pass
        except BaseException as error:
            self._fail(error)

    def _fail(self, error: BaseException) -> None:
        with self._changed:
            if self._error is None or isinstance(error, KeyboardInterrupt):
                self._error = error
            self._changed.notify_all()

    def wait(self, number: int, name: Hashable, timeout: float | None) -> bool:
        with self._changed:
            clear = self._changed.wait_for(
                lambda: self._passed[name] == number or self._error is not None, timeout
            )
            if self._error is not None:
                raise _StoppedError
        return clear

    @contextmanager
    def step(self, number: int, name: Hashable) -> Iterator[None]:
        self.wait(number, name, None)
        yield
        with self._changed:
            self._passed[name] += 1
            self._changed.notify_all()


class _Turn(Gate):
    def __init__(self, relay: _Relay, number: int) -> None:
        self._relay, self._number = relay, number

    def __call__(self, name: Hashable) -> AbstractContextManager[object]:
        return self._relay.step(self._number, name)

    def is_clear(self, name: Hashable, timeout: float | None) -> bool:
        return self._relay.wait(self._number, name, timeout)
