"""The ways in which one group can lose disks, and how likely they are to add up to a loss."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from mojette_ecc.simulation.scenario import Scenario


class Strike(NamedTuple):
    """A failure that would take `hits` working disks from the group."""

    cause: str
    rate: float
    hits: int
    disks: range = range(0)
    """All that a node or a rack takes with it. A shock's disks are drawn when it happens."""
    size: int = 0
    """The disks that a shock takes from the group, working or not."""


def common_strikes(
    scenario: Scenario, members: Sequence[int], working: Collection[int]
) -> list[Strike]:
    """List the failures with a common cause that touch any of a group's disks."""
    cluster, faults, strikes = scenario.cluster, scenario.faults, []
    for cause, rate in ("node", faults.node_loss_rate), ("rack", faults.rack_loss_rate):
        if rate:
            size = cluster.disks // cluster.count(cause)
            hits = Counter(disk // size for disk in working)
            strikes += [
                Strike(cause, rate, hits[unit], range(unit * size, (unit + 1) * size))
                for unit in sorted({disk // size for disk in members})
            ]
    if not faults.shock_rate:
        return strikes
    width, share = len(members), faults.shock_share
    for size in range(1, width + 1):
        if chance := math.comb(width, size) * share**size * (1 - share) ** (width - size):
            hits_expected = round(size * len(working) / width)
            strikes.append(Strike("shock", faults.shock_rate * chance, hits_expected, size=size))
    return strikes


def chances_of_losing(strikes: Sequence[Strike], window: float, most: int) -> list[float]:
    """Return, for n up to `most`, about how likely it is that n or more disks go within `window`.

    Each strike is taken to come at most once, and to hit other disks than the rest.
    """
    tail = [1.0] + [0.0] * most
    for strike in strikes:
        chance = -math.expm1(-strike.rate * window)
        tail = [
            (1 - chance) * tail[n] + chance * tail[max(0, n - strike.hits)] for n in range(most + 1)
        ]
    return tail
