"""Time contenders in turn, check every output, and set the results side by side."""

import json
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

BIN = Path(sys.executable).parent
TMPFS = "/dev/shm"
IMAGES = Path(__file__).parent.parent / "docs" / "images"

# A child's peak memory starts from its parent's, so commands are started by a small process.
_LAUNCHER = """
import json, os, sys, time
quiet = [(os.POSIX_SPAWN_OPEN, fd, os.devnull, os.O_WRONLY, 0) for fd in (1, 2)]
start = time.perf_counter()
pid = os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet)
_, status, usage = os.wait4(pid, 0)
print(json.dumps([time.perf_counter() - start, usage.ru_maxrss / 1024, status]))
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_mib: float
    ok: bool


@dataclass(frozen=True)
class Contender:
    run: Callable[[], Any]
    is_right: Callable[[Any], bool]
    """Called on every result, outside the timing. It also clears up for the next run."""


@dataclass(frozen=True)
class Timing:
    seconds: float
    spread: float
    """Half the interquartile range, over the median."""
    peak_mib: float = 0

    def __str__(self) -> str:
        scale, unit = next(
            (scale, unit)
            for scale, unit in ((1, "s"), (1e-3, "ms"), (0, "µs"))
            if self.seconds >= scale
        )
        return f"{self.seconds / (scale or 1e-6):.3g} {unit} ±{self.spread:.0%}"

    def rate(self, size: int) -> str:
        return f"{size / self.seconds / 1e9:.2f} GB/s ±{self.spread:.0%}"


def command(*words: object, cwd: Path | None = None) -> Run:
    launcher = [sys.executable, "-S", "-c", _LAUNCHER, *map(str, words)]
    seconds, peak_mib, status = json.loads(subprocess.check_output(launcher, cwd=cwd))
    return Run(seconds, peak_mib, status == 0)


def race(
    contenders: Mapping[str, Contender], rounds: int, clock: Callable[[], float] = time.perf_counter
) -> dict[str, Timing]:
    """Each round has another order, so none always finds the caches as the same one left them."""
    names = list(contenders)
    times: dict[str, list[float]] = {name: [] for name in names}
    peaks = dict.fromkeys(names, 0.0)
    for turn in range(rounds):
        for name in random.Random(turn).sample(names, len(names)):
            start = clock()
            result = contenders[name].run()
            seconds = clock() - start
            if isinstance(result, Run):
                seconds, peaks[name] = result.seconds, max(peaks[name], result.peak_mib)
            if (isinstance(result, Run) and not result.ok) or not contenders[name].is_right(result):
                raise AssertionError(f"{name} gave a wrong result")
            times[name].append(seconds)
            del result
    return {name: _timing(times[name], peaks[name]) for name in names}


def multiple(ratio: float) -> str:
    return f"{ratio:.2f}x" if ratio < 100 else f"{ratio:.0f}x"


def table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _timing(times: list[float], peak_mib: float) -> Timing:
    low, median, high = statistics.quantiles(times, method="inclusive")
    return Timing(median, (high - low) / 2 / median, peak_mib)
