"""Run a scenario's trials here, on all cores, or on a Dask cluster."""

import math
import multiprocessing
import signal
import threading
import time
from collections.abc import Callable, Generator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mojette_ecc.errors import UsageError
from mojette_ecc.shards.pipeline import cores
from mojette_ecc.simulation.engine.effort import run_seconds
from mojette_ecc.simulation.engine.feasibility import check_feasible
from mojette_ecc.simulation.engine.trials import Batch, run_batch
from mojette_ecc.simulation.formatting import format_time
from mojette_ecc.simulation.intervals import TrialSums
from mojette_ecc.simulation.results import Results, summarise
from mojette_ecc.simulation.scenario import Scenario, read_seed
from mojette_ecc.simulation.scenario.loading import Source, load_scenario
from mojette_ecc.support.cluster import dask_client
from mojette_ecc.support.units import SECOND

MAX_BATCHES = 256
"""Enough to keep many workers busy, and few enough that sending them costs nothing."""
LONG_SECONDS = 300
"""A run that will take longer says so."""
PACE_SECONDS = 10
"""Before this, the start of the workers distorts the pace."""

Batches = Generator[Batch, None, None]


@dataclass(frozen=True)
class Runner:
    """Where trials run, and whom they report to."""

    workers: int | None = None
    scheduler: Any = None
    progress: Callable[[int, int], None] | None = None
    warn: Callable[[str], None] | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers < 1:
            raise UsageError(f"workers must be at least 1, not {self.workers}")
        if self.workers is not None and self.scheduler is not None:
            raise UsageError("give workers or a scheduler, not both")

    def announce(self, scenario: Scenario, seconds: float, advice: str) -> None:
        """Say, before any work, what is doubtful in the scenario, and if the work is long."""
        warnings = list(scenario.doubts)
        sharers = min(self.workers or cores(), cores()) if self.scheduler is None else 1
        if seconds / sharers > LONG_SECONDS:
            length = format_time(seconds / sharers * SECOND, digits=1)
            where = "on 1 core" if sharers == 1 else f"on {sharers} cores"
            if self.scheduler is not None:
                where = "of CPU time, shared among the scheduler's workers"
            warnings.append(f"this run will take roughly {length} {where}. {advice}")
        if self.warn:
            for warning in warnings:
                self.warn(warning)

    def run(self, scenario: Scenario) -> Results:
        # Floating-point sums depend on their order, so neither the batches nor the order in which
        # they are added may depend on the workers.
        trials = range(scenario.run.trials)
        size = -(-len(trials) // MAX_BATCHES)
        spans = [trials[start : start + size] for start in trials[::size]]
        if self.scheduler is None:
            batches = _run_locally(scenario, spans, self.workers or cores())
        else:
            batches = _run_on_dask(scenario, spans, self.scheduler)
        total = Batch([TrialSums() for _ in scenario.schemes])
        start, foreseen = time.monotonic(), max(LONG_SECONDS, 2 * run_seconds(scenario))
        with closing(batches):
            for span, batch in zip(spans, batches, strict=True):
                total.merge(batch)
                if self.progress:
                    self.progress(span.stop, len(trials))
                # The count of steps cannot foresee hard repairs, or a busy machine.
                elapsed = time.monotonic() - start
                left = elapsed * (len(trials) / span.stop - 1)
                if self.warn and elapsed > PACE_SECONDS and left > foreseen:
                    self.warn(f"at this pace it will take another {format_time(left * SECOND, 2)}")
                    foreseen = math.inf
        return summarise(scenario, total)


def simulate(
    scenario: Source,
    *,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Callable[[int, int], None] | None = None,
    warn: Callable[[str], None] | None = None,
) -> Results:
    """Simulate a scenario: the path of a TOML file, or the same tables as a mapping.

    `seed` replaces the scenario's. Trials run in `workers` processes (by default one for each
    core), or on the Dask `scheduler`, an address or a client. Neither changes the results.
    `progress` is called with the number of trials done and the number in all. `warn` is called
    before the first trial, for each doubtful value and if the run will be long.
    """
    loaded = with_seed(load_scenario(scenario, check_feasible), seed)
    runner = Runner(workers, scheduler, progress, warn)
    runner.announce(loaded, run_seconds(loaded), "Lower run.trials, run.probes or run.duration.")
    return runner.run(loaded)


def with_seed(scenario: Scenario, seed: int | None) -> Scenario:
    if seed is None:
        return scenario
    try:
        return replace(scenario, run=replace(scenario.run, seed=read_seed(seed)))
    except ValueError as error:
        raise UsageError(f"seed {seed!r}: {error}") from None


def _run_locally(scenario: Scenario, spans: list[range], workers: int) -> Batches:
    work = partial(run_batch, scenario)
    if workers == 1:
        yield from map(work, spans)
        return
    # A forked worker would inherit, locked for ever, any lock that another thread holds.
    context = multiprocessing.get_context("spawn" if threading.active_count() > 1 else None)
    pool = ProcessPoolExecutor(min(workers, len(spans)), context, _die_quietly_on_interrupt)
    try:
        # `pool.map` cancels what is left, and Python 3.11 trips over that once a worker dies.
        for future in [pool.submit(work, span) for span in spans]:
            yield future.result()
    except BaseException:
        # A batch may take minutes, and a signal may have reached this process alone. The pool has
        # no public way to end its workers before Python 3.14.
        for worker in list(pool._processes.values()):
            worker.kill()
        raise
    finally:
        pool.shutdown()


def _die_quietly_on_interrupt() -> None:
    """Ctrl-C reaches every worker too. Only the parent should report it."""
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.SIG_DFL)


def _run_on_dask(scenario: Scenario, spans: list[range], scheduler: Any) -> Batches:
    with dask_client(scheduler) as client:
        futures = client.map(partial(run_batch, scenario), spans, pure=False)
        try:
            for future in futures:
                yield future.result()
        finally:
            client.cancel(futures)
