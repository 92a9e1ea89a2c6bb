"""Survival against damage, beside zfec, pyeclib, par2 and Reed-Solomon with error decoding."""

import os
import random
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import takewhile

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter

from bench import correctors, schemes
from bench.racing import IMAGES, table
from tests.damage import flip_bits, kill_sectors, noise

SIZE, SEEDS = 16 << 20, 10

METHOD = f"""\
A 16 MiB file, 50% redundancy, {SEEDS} seeds a point, all cores. zfec has no checksums and takes the
first four shards. pyeclib drops each fragment that fails its CRC: 1 MiB segments are the usual
way to use it, and one fragment to a disk sector is Reed-Solomon at its best. par2 has no shards
to lose, and only its times include a process.

The last two decode errors, have no checksums, and meet only flipped bits. RS(6,4) takes a byte
from each shard, and is written in NumPy for this benchmark. RS(255,171) is galois's, which is not
tuned for speed. So only the 32 worst
words of each file are decoded, and its CPU time is scaled up from 500 words with 1 bit in 1,000
flipped."""

LIMITS = """\
Each cell gives the most damage at which every seed was restored, and then the least at which none
was. The chart has the levels between."""


@dataclass(frozen=True)
class Panel:
    title: str
    left: int
    levels: tuple[float, ...]
    spoil: Callable[[list[bytearray], random.Random, float], None]


PANELS = (
    Panel(
        "dead sectors (%), nothing lost",
        6,
        (0.1, 0.5, 2, 5, 10, 15, 20, 25, 30),
        lambda files, rng, level: kill_sectors(files, rng, share=level / 100),
    ),
    Panel(
        "flipped bits, nothing lost",
        6,
        (1, 10, 100, 300, 1000, 3000, 10_000, 50_000, 300_000, 1_000_000, 3_000_000),
        lambda files, rng, level: flip_bits(files, rng, int(level)),
    ),
    Panel(
        "dead sectors, two shards lost",
        4,
        (1, 2, 4, 8, 16, 32, 64),
        lambda files, rng, level: kill_sectors(files, rng, count=int(level)),
    ),
)
FLIPS = PANELS[1]


@dataclass
class Outcome:
    storage: float
    encode_seconds: float
    restored: dict[Panel, list[int]] = field(default_factory=dict)
    seconds: list[float] = field(default_factory=list)
    wrong: int = 0


def measure(scheme: schemes.Scheme, data: bytes) -> Outcome:
    start = time.perf_counter()
    stored = scheme.store(data)
    outcome = Outcome(sum(map(len, stored)) / len(data), time.perf_counter() - start)
    panels = [FLIPS] if scheme.only_flips else PANELS
    for panel in (panel for panel in panels if scheme.sharded or panel.left == 6):
        counts = outcome.restored[panel] = []
        for level in panel.levels:
            counts.append(0)
            for seed in range(SEEDS):
                rng = random.Random(seed)
                numbers = rng.sample(range(len(stored)), len(stored) - (6 - panel.left))
                files = {number: bytearray(stored[number]) for number in numbers}
                panel.spoil(list(files.values()), rng, level)
                start = time.perf_counter()
                restored = scheme.restore(files)
                if restored == data:
                    outcome.seconds.append(time.perf_counter() - start)
                counts[-1] += restored == data
                outcome.wrong += restored not in (None, data)
            if not counts[-1]:
                break
    if scheme.true_seconds:
        outcome.seconds = [scheme.true_seconds(len(data))]
    return outcome


@contextmanager
def quiet_stderr() -> Iterator[None]:
    """pyeclib's C library logs every bad fragment."""
    kept, null = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    os.dup2(null, 2)
    try:
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)
        os.close(null)


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 1 else f"{value:g}"


def count_axis(plot: Axes, label: str) -> None:
    plot.set(xscale="log", xlabel=label)
    plot.xaxis.set_major_formatter(FuncFormatter(lambda value, _: _number(value)))
    plot.xaxis.set_minor_formatter(NullFormatter())
    plot.tick_params(labelsize=8)
    plot.grid(axis="x", color="0.9")
    plot.spines[["top", "right"]].set_visible(False)


def draw(outcomes: dict[str, Outcome]) -> None:
    """A strip for each scheme, since so many curves on one plot would lie on top of each other."""
    figure, axes = plt.subplots(
        len(outcomes),
        len(PANELS),
        figsize=(12, 6.5),
        sharex="col",
        sharey=True,
        width_ratios=(1, 1.7, 1),
        layout="constrained",
    )
    for row, (name, outcome) in zip(axes, outcomes.items(), strict=True):
        colour = "#c2491d" if name.startswith("mojette") else "#2563b0"
        for plot, panel in zip(row, PANELS, strict=True):
            count_axis(plot, panel.title)
            plot.set(ylim=(-12, 115), yticks=(0, 100), yticklabels=("0", "100%"))
            plot.label_outer()
            if panel not in outcome.restored:
                plot.text(0.5, 0.4, "not tried", color="0.5", ha="center", transform=plot.transAxes)
                continue
            shares = [100 * count / SEEDS for count in outcome.restored[panel]]
            levels = panel.levels[: len(shares)]
            plot.plot(levels, shares, "o-", color=colour, markersize=4)
            plot.fill_between(levels, shares, color=colour, alpha=0.2)
        row[0].set_ylabel(name.replace(", ", ",\n"), rotation=0, ha="right", va="center")
    figure.suptitle("Files restored, of 16 MiB with 50% redundancy")
    figure.savefig(IMAGES / "survival.png", dpi=100)


def run() -> str:
    data = noise(SIZE)
    everyone = {
        "mojette": schemes.mojette(systematic=False),
        "mojette, systematic": schemes.mojette(systematic=True),
        "zfec": schemes.plain_zfec(),
        "pyeclib, 1 MiB segments": schemes.pyeclib(1 << 20),
        "pyeclib, a fragment a sector": schemes.pyeclib(4 * (4096 - 80)),
        "par2, default blocks": schemes.par2(),
        "par2, 4 KiB blocks": schemes.par2("-s4096"),
        "RS(6,4), decoding errors": correctors.across_shards(),
        "RS(255,171), decoding errors": correctors.long_code(),
    }
    with quiet_stderr():
        return report({name: measure(scheme, data) for name, scheme in everyone.items()})


def _limits(outcome: Outcome, panel: Panel) -> str:
    if panel not in outcome.restored:
        return ""
    counts = outcome.restored[panel]
    safe = len(list(takewhile(lambda count: count == SEEDS, counts)))
    always = _number(panel.levels[safe - 1]) if safe else "0"
    never = "not reached" if counts[-1] else _number(panel.levels[len(counts) - 1])
    return f"{always}; {never}"


def report(outcomes: dict[str, Outcome]) -> str:
    draw(outcomes)
    costs = [
        [
            name,
            f"{each.storage:.3f}x",
            f"{each.encode_seconds:.3f} s",
            f"{statistics.median(each.seconds):.3f} s" if each.seconds else "none",
            each.wrong,
        ]
        for name, each in outcomes.items()
    ]
    heads = (
        "scheme",
        "storage",
        "encode",
        "median successful recovery",
        "wrong bytes returned as right",
    )
    parts = [METHOD, "![Files restored against damage](images/survival.png)", table(heads, costs)]
    rows = [[name, *(_limits(each, panel) for panel in PANELS)] for name, each in outcomes.items()]
    parts += [LIMITS, table(("scheme", *(panel.title for panel in PANELS)), rows)]
    return "\n\n".join(parts)
