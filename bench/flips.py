"""How many flipped bits, wrong bytes and wrong words a set survives."""

import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import matplotlib.pyplot as plt

import mojette_ecc
from bench.racing import IMAGES, table
from bench.recovery import restores
from bench.survival import count_axis
from tests.damage import flip_bits, garble, kill_sectors, noise

KIB, MIB = 1 << 10, 1 << 20
SEEDS = 20
# A refusal takes seconds, so a level is left once it has failed so often.
MOST_FAILURES = 4

METHOD = f"""\
Faults fall at random over all shards, tags included. A wrong byte or word has any other value.
Each level gets {SEEDS} seeds, but ends at its {MOST_FAILURES}th failure, and its row with it. The
lost shard is number 5, at the edge of the slopes, or number 0, in their middle."""

FAULTS: dict[str, Callable[[list[bytearray], random.Random, int], None]] = {
    "bits": flip_bits,
    "bytes": partial(garble, size=1),
    "words": partial(garble, size=4),
}


@dataclass(frozen=True)
class Case:
    name: str
    levels: tuple[int, ...]
    fault: str = "bits"
    size: int = 4 * MIB
    code: tuple[int, int] = (4, 2)
    systematic: bool = False
    lost: int | None = None
    dead: float = 0

    def stored(self) -> tuple[bytes, list[bytes]]:
        data = noise(self.size)
        shards = mojette_ecc.encode(data, *self.code, systematic=self.systematic)
        return data, [shard for number, shard in enumerate(shards) if number != self.lost]

    def damaged(self, shards: list[bytes], count: int, seed: int) -> list[bytearray]:
        rng, copies = random.Random(seed), list(map(bytearray, shards))
        kill_sectors(copies, rng, share=self.dead)
        FAULTS[self.fault](copies, rng, count)
        return copies


PLAIN = Case("4+2", (8000, 50_000, 120_000, 200_000))
SYSTEMATIC = Case("4+2 systematic", (8000, 20_000, 30_000, 50_000), systematic=True)
WIDE = Case("10+4", (1500, 30_000, 50_000, 80_000), code=(10, 4))
CASES = (
    PLAIN,
    Case("4+2, 16 MiB", (30_000, 200_000, 400_000, 800_000), size=16 * MIB),
    Case("4+2, 64 KiB", (100, 800, 1600, 2400, 3200), size=64 * KIB),
    SYSTEMATIC,
    WIDE,
    Case("4+2, shard 5 lost", (1000, 3000, 6000, 12_000), lost=5),
    Case("4+2, shard 0 lost", (3000, 10_000, 20_000, 40_000), lost=0),
    Case("4+2, 5% of sectors dead", (3000, 10_000, 30_000, 100_000), dead=0.05),
    Case("4+2", (8000, 30_000, 50_000, 100_000), "bytes"),
    Case("4+2", (8000, 20_000, 30_000, 60_000), "words"),
    Case("10+4", (4000, 15_000, 30_000), "bytes", code=(10, 4)),
    Case("10+4", (4000, 12_000, 24_000), "words", code=(10, 4)),
)

Curve = dict[int, tuple[int, int]]
"""For each level, how many were restored of how many tried."""


def curve(case: Case) -> Curve:
    data, shards = case.stored()
    points = {}
    for level in case.levels:
        restored = tried = 0
        while tried < SEEDS and tried - restored < MOST_FAILURES:
            restored += restores(case.damaged(shards, level, tried), data)
            tried += 1
        points[level] = restored, tried
        if tried - restored == MOST_FAILURES:
            break
    return points


def draw(curves: dict[Case, Curve]) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
    drawn = [case for case in curves if case.size == 4 * MIB]
    for plot, title in zip(axes, ("flipped bits", "wrong bytes or words"), strict=True):
        cases = [case for case in drawn if (case.fault == "bits") == (plot is axes[0])]
        for case, marker in zip(cases, "os^vDP", strict=False):
            shares = [100 * restored / tried for restored, tried in curves[case].values()]
            label = case.name if case.fault == "bits" else f"{case.name}, {case.fault}"
            plot.plot(list(curves[case]), shares, marker=marker, mfc="none", label=label)
        count_axis(plot, f"{title} in the shards of 4 MiB")
        plot.legend(frameon=False, loc="lower left")
    axes[0].set_ylabel("files restored (%)")
    figure.savefig(IMAGES / "flips.png", dpi=100)


def survival(curves: dict[Case, Curve]) -> str:
    rows = []
    for case, points in curves.items():
        safe = [level for level, (good, _) in points.items() if good >= SEEDS - 1]
        most = max(safe, default=0)
        beyond = [f"{n:,}: {good}/{tried}" for n, (good, tried) in points.items() if n > most]
        rows.append([case.name, case.fault, f"{most:,}", "; ".join(beyond)])
    heads = ("4 MiB, unless stated", "wrong", "survived 19 times in 20", "restored beyond that")
    return table(heads, rows)


def report(curves: dict[Case, Curve]) -> str:
    draw(curves)
    picture = "![Files restored against the number of faults](images/flips.png)"
    return "\n\n".join([METHOD, picture, survival(curves)])


def run() -> str:
    return report({case: curve(case) for case in CASES})
