"""Survival against damage, beside zfec, pyeclib and par2."""

import os
import random
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import matplotlib.pyplot as plt

from bench import schemes
from bench.racing import IMAGES, table
from tests.damage import flip_bits, kill_sectors, noise

SIZE, SEEDS = 16 << 20, 10

METHOD = f"""\
A 16 MiB file, 50% redundancy, {SEEDS} seeds a point, all cores. Once a scheme has failed on
every seed, heavier damage is not tried and shows as a dot. zfec has no checksums and takes the
first four shards. pyeclib drops each fragment that fails its CRC: 1 MiB segments are the usual
way to use it, and one fragment to a disk sector is Reed-Solomon at its best. par2 keeps the file
whole beside its recovery files, so losing two of six shards does not apply to it. Times include
the process for par2, and not for the others."""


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
        (1, 10, 100, 300, 1000, 3000, 10_000),
        lambda files, rng, level: flip_bits(files, rng, int(level)),
    ),
    Panel(
        "dead sectors, two shards lost",
        4,
        (1, 2, 4, 8, 16, 32, 64),
        lambda files, rng, level: kill_sectors(files, rng, count=int(level)),
    ),
)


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
    for panel in (panel for panel in PANELS if scheme.sharded or panel.left == 6):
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
                outcome.seconds += [time.perf_counter() - start] * (restored == data)
                counts[-1] += restored == data
                outcome.wrong += restored not in (None, data)
            if not counts[-1]:
                break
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


def draw(outcomes: dict[str, Outcome]) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(12, 4.2), sharey=True, layout="constrained")
    for plot, panel in zip(axes, PANELS, strict=True):
        for order, (name, outcome) in enumerate(outcomes.items()):
            shares = [100 * count / SEEDS for count in outcome.restored.get(panel, [])]
            style = (
                {"lw": 2.8, "zorder": 3} if order == 0 else {"lw": 1.3, "ls": "--", "mfc": "none"}
            )
            plot.plot(range(len(shares)), shares, marker="osx^vDP"[order], label=name, **style)
        plot.set(xlabel=panel.title)
        plot.set_xticks(range(len(panel.levels)), [f"{level:,g}" for level in panel.levels])
        plot.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("files restored (%)")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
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
    }
    with quiet_stderr():
        outcomes = {name: measure(scheme, data) for name, scheme in everyone.items()}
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
    for panel in PANELS:
        rows = [
            [name, *each.restored[panel], *"·" * (len(panel.levels) - len(each.restored[panel]))]
            for name, each in outcomes.items()
            if panel in each.restored
        ]
        parts.append(table((panel.title, *(f"{level:,g}" for level in panel.levels)), rows))
    return "\n\n".join(parts)
