"""95% confidence intervals from independent trials."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field

Z = 1.959963984540054
_SMALL_T = (12.7062, 4.3027, 3.1824, 2.7764, 2.5706)


@dataclass(frozen=True)
class Estimate:
    """A figure and its 95% interval. `value` is None where the trials give only a bound."""

    value: float | None
    low: float
    high: float | None

    def mapped(self, rising: Callable[[float], float]) -> "Estimate":
        value, high = (None if x is None else rising(x) for x in (self.value, self.high))
        return Estimate(value, rising(self.low), high)

    def scaled(self, factor: float) -> "Estimate":
        return self.mapped(lambda x: x * factor)

    def capped(self, limit: float) -> "Estimate":
        return self.mapped(lambda x: min(x, limit))

    def inverted(self) -> "Estimate":
        """Return the estimate of 1 / x."""
        value, low, high = (1 / x if x else None for x in (self.value, self.high, self.low))
        return Estimate(value, low or 0.0, high)

    def complement(self) -> "Estimate":
        """Return the estimate of 1 - x, for a fraction."""
        value = None if self.value is None else 1 - self.value
        return Estimate(value, 0.0 if self.high is None else 1 - self.high, 1 - self.low)


@dataclass
class TrialSums:
    """Sums over trials. A figure that a trial does not report counts as zero in it."""

    trials: int = 0
    sums: dict[Hashable, float] = field(default_factory=dict)
    squares: dict[Hashable, float] = field(default_factory=dict)

    def add(self, figures: Mapping[Hashable, float]) -> None:
        self.merge(TrialSums(1, dict(figures), {key: x * x for key, x in figures.items()}))

    def merge(self, other: "TrialSums") -> None:
        self.trials += other.trials
        for mine, theirs in (self.sums, other.sums), (self.squares, other.squares):
            for key, amount in theirs.items():
                mine[key] = mine.get(key, 0.0) + amount

    def total(self, key: Hashable) -> float:
        return self.sums.get(key, 0.0)

    def proportion(self, key: Hashable) -> Estimate:
        """Wilson's interval, for a figure that is 0 or 1 in each trial."""
        hits, n = self.total(key), self.trials
        centre = (hits + Z**2 / 2) / (n + Z**2)
        spread = Z * math.sqrt(hits * (n - hits) / n + Z**2 / 4) / (n + Z**2)
        if not hits:
            return Estimate(None, 0.0, centre + spread)
        return Estimate(hits / n, centre - spread, 1.0 if hits == n else centre + spread)

    def mean(self, key: Hashable, ceiling: float | None = None) -> Estimate:
        """Student's interval for the logarithm of the mean, which suits skewed positive figures.

        A figure that no trial showed is bounded by the chance of a trial that shows it, times
        `ceiling`, the most that it can be in such a trial.
        """
        total, n = self.total(key), self.trials
        if not total:
            chance = self.proportion(key)
            return Estimate(None, 0.0, None) if ceiling is None else chance.scaled(ceiling)
        relative_variance = max(0.0, n * self.squares[key] / total / total - 1) / (n - 1)
        factor = math.exp(student_t(n - 1) * math.sqrt(relative_variance))
        return Estimate(total / n, total / n / factor, total / n * factor)


def student_t(freedom: int) -> float:
    """The 97.5% point of Student's distribution, by its series in 1 / freedom."""
    if freedom <= len(_SMALL_T):
        return _SMALL_T[freedom - 1]
    terms = (
        (Z**3 + Z) / 4,
        (5 * Z**5 + 16 * Z**3 + 3 * Z) / 96,
        (3 * Z**7 + 19 * Z**5 + 17 * Z**3 - 15 * Z) / 384,
    )
    return Z + sum(term / math.pow(freedom, power) for power, term in enumerate(terms, start=1))
