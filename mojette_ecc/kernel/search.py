"""The search for wrong words: the cheapest changes that satisfy a band of linear checks."""

from typing import NamedTuple, Protocol

TRUSTED, SUSPECT, FREE = range(3)
"""A word is right, may be wrong, or is unknown and takes whatever value its first check asks."""


class Column(NamedTuple):
    """One word's coefficients in the checks from `lead` on. They are stored from `start` on."""

    role: int
    lead: int
    start: int
    length: int
    inverse: int
    """Of the first coefficient, modulo p."""


class Prices(NamedTuple):
    """What each explanation of a failing check costs, and how many explanations are followed."""

    bit: int
    byte: int
    word: int
    skip: int
    """Leave the check unexplained."""
    allowance: int
    """A lane is given up when it keeps costing more than this for each check."""
    slack: int
    """A path is dropped when it costs this much more than the best."""
    width: int
    """The most paths at a time."""


class SearchKernel(Protocol):
    def search(
        self,
        words: memoryview,
        columns: memoryview,
        coefficients: memoryview,
        prices: Prices,
        budget: int,
        /,
    ) -> tuple[bytes, int]:
        """Correct each lane of `words` in place. Return 1 for each lane finished, and the steps.

        A step takes one path past one check. The search ends once it has taken `budget` of them.

        All three hold 32-bit numbers. The columns are in order of their leads, and a lane has one
        word for each. The checks are taken in order: one that fails is laid on the suspect words
        that lead there, in each way that is affordable, and the later checks tell which was right.
        """
