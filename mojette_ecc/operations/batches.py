"""Group work into tasks, and run them on threads or on a Dask cluster."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import Any, Protocol, TypeVar

from mojette_ecc.errors import MojetteError, StorageError
from mojette_ecc.operations.options import Work
from mojette_ecc.reports.sets import Progress
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.repository.base import Holding
from mojette_ecc.repository.listing import Site
from mojette_ecc.shards.pipeline import cores
from mojette_ecc.support.cluster import dask_client

BATCH_FILES = 64
BATCH_BYTES = 64 << 20
REMOTE_FILES = 32
REMOTE_BYTES = 12 << 20
"""How many files, and of what size in all, are in flight when a place is remote."""
_SMALL_BYTES = 1 << 20
_TINY_BYTES = 4 << 10
_MOST_ITEMS = 16_384


class Item(Protocol):
    @property
    def site(self) -> Site: ...

    @property
    def size(self) -> int: ...

    @property
    def sets(self) -> int:
        """How many sets of its own it reads or writes: none, if it only rides along."""


_I = TypeVar("_I", bound=Item)
_T = TypeVar("_T")

Task = Callable[[Holding, Outcomes, Work], None]


def for_each(
    task: Task,
    holdings: Iterable[Holding],
    outcomes: Outcomes,
    work: Work,
    total: int | None,
    *,
    only_reads: bool = False,
) -> None:
    """One set that fails does not stop the rest.

    Without a total, each shows its own progress. Such sets may have a claim on each other's names,
    so they go in turn unless the task `only_reads`.
    """
    guarded = partial(_guarded, task)
    if total is not None:
        results = run_batches(guarded, holdings, work, total)
    else:
        results = _loose(guarded, holdings, work) if only_reads else iter([guarded(holdings, work)])
    for result in results:
        outcomes.merge(result)


def _loose(
    task: Callable[[Iterable[Holding], Work], _T], holdings: Iterable[Holding], work: Work
) -> Iterator[_T]:
    rest = iter(holdings)
    first = list(islice(rest, 2))
    if len(first) < 2 or not any(place.remote for place in first[0].site.places):
        yield task(chain(first, rest), work)
        return
    for size, result in _in_flight(task, _batches(chain(first, rest), 1, 0), work, work.progress):
        yield result
        if work.progress is not None and size <= REMOTE_BYTES:
            work.progress(size, size)


def _guarded(task: Task, holdings: Iterable[Holding], work: Work) -> Outcomes:
    outcomes = Outcomes()
    for holding in holdings:
        try:
            task(holding, outcomes, work)
        except (MojetteError, OSError) as error:
            holding.fail(outcomes, error)
    return outcomes


def run_batches(
    task: Callable[[list[_I], Work], _T],
    items: Iterable[_I],
    work: Work,
    total: int | None = None,
    most_bytes: int = BATCH_BYTES,
) -> Iterator[_T]:
    """Yield results in order, with only a few batches in hand at a time.

    `task` must be safe to run twice, as Dask runs it again when its worker dies.
    """
    rest, done = iter(items), 0
    if (first := next(rest, None)) is None:
        return
    remote = work.scheduler is None and any(place.remote for place in first.site.places)
    batches = _batches(chain([first], rest), 1 if remote else BATCH_FILES, most_bytes)
    if work.scheduler is not None:
        results = _on_cluster(task, batches, work)
    else:
        results = _in_flight(task, batches, work) if remote else _on_threads(task, batches, work)
    for size, result in results:
        yield result
        done += size
        if work.progress is not None:
            work.progress(done if total is None else min(done, total), total)


def _batches(items: Iterable[_I], most: int, most_bytes: int) -> Iterator[tuple[int, list[_I]]]:
    batch: list[_I] = []
    size = sets = 0
    for item in items:
        more = item.size
        full = sets + item.sets > most or size + more > most_bytes or len(batch) == _MOST_ITEMS
        if batch and full:
            yield size, batch
            batch, size, sets = [], 0, 0
        batch.append(item)
        size, sets = size + more, sets + item.sets
    if batch:
        yield size, batch


def _on_threads(
    task: Callable[[list[_I], Work], _T],
    batches: Iterable[tuple[int, list[_I]]],
    work: Work,
) -> Iterator[tuple[int, _T]]:
    from concurrent.futures import ThreadPoolExecutor

    width, waited, busy = work.threads or cores(), 0.0, 0.0
    waiting: deque[tuple[int, Any]] = deque()
    pool = ThreadPoolExecutor(width)
    try:
        for size, batch in batches:
            # A large file takes all the threads itself. Small files are mostly Python, in which
            # threads only get in each other's way, unless the storage keeps them waiting.
            files = sum(len(item.files) for item in batch if isinstance(item, Holding))
            small = size < max(_SMALL_BYTES * len(batch), _TINY_BYTES * files)
            alone = width == 1 or size > BATCH_BYTES or (small and waited < 0.1 + busy / 2)
            yield from _drain(waiting, 0 if alone else 2 * width)
            if alone:
                wall, cpu = time.perf_counter(), time.process_time()
                result = task(batch, Work(width))
                cpu = time.process_time() - cpu
                waited, busy = waited + max(0, time.perf_counter() - wall - cpu), busy + cpu
                yield size, result
            else:
                waiting.append((size, pool.submit(task, batch, Work(1))))
        yield from _drain(waiting, 0)
    finally:
        pool.shutdown(cancel_futures=True)


def _in_flight(
    task: Callable[[list[_I], Work], _T],
    batches: Iterable[tuple[int, list[_I]]],
    work: Work,
    progress: Progress | None = None,
) -> Iterator[tuple[int, _T]]:
    """Files that mostly wait for servers are bounded by memory, and not by cores or `threads`."""
    from concurrent.futures import ThreadPoolExecutor

    waiting: deque[tuple[int, Any]] = deque()
    pool = ThreadPoolExecutor(REMOTE_FILES)
    try:
        for size, batch in batches:
            yield from _drain(waiting, 2 * REMOTE_FILES)
            while waiting and size + sum(each for each, _ in waiting) > REMOTE_BYTES:
                yield from _drain(waiting, len(waiting) - 1)
            if size > REMOTE_BYTES:
                yield size, task(batch, Work(work.threads, progress))
            else:
                waiting.append((size, pool.submit(task, batch, Work(1))))
        yield from _drain(waiting, 0)
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(
    task: Callable[[list[_I], Work], _T], batches: Iterable[tuple[int, list[_I]]], work: Work
) -> Iterator[tuple[int, _T]]:
    from concurrent.futures import CancelledError

    with dask_client(work.scheduler) as client:
        from distributed import KilledWorker

        window = 4 * max(1, sum(client.nthreads().values()))
        waiting: deque[tuple[int, Any]] = deque()
        try:
            for size, batch in batches:
                yield from _drain(waiting, window)
                # Bound in a partial, the batch is pickled whole rather than searched for futures.
                waiting.append((size, client.submit(partial(_as_task, task, batch), pure=False)))
            yield from _drain(waiting, 0)
        except (KilledWorker, CancelledError) as error:
            raise StorageError(f"the Dask cluster gave up on a task: {error}") from error
        finally:
            for _, future in waiting:
                future.cancel()


def _as_task(task: Callable[[list[_I], Work], _T], batch: list[_I]) -> _T:
    try:
        return task(batch, Work(1))
    finally:
        for place in batch[0].site.places:
            place.close()


def _drain(waiting: deque[tuple[int, Any]], keep: int) -> Iterator[tuple[int, Any]]:
    while len(waiting) > keep:
        size, future = waiting.popleft()
        yield size, future.result()
