"""The search for wrong words in NumPy and plain Python. c/search.c takes the same steps.

A path is one way to explain the checks so far. At each check every path branches, the cheapest
branches become the new paths, and a fix that all of them share is made. This is the M-algorithm
of sequential decoding, on the syndrome of a convolutional code.
"""

from collections import defaultdict
from itertools import accumulate, repeat, zip_longest
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mojette_ecc.kernel.interface import P
from mojette_ecc.kernel.search import FREE, SUSPECT, Column, Prices

MAX_FIXES = 48
"""A path holds this many fixes that are not yet made."""
SETTLE_AT = 24
"""When the best path holds more than this, its oldest is made whatever the others say."""
MAX_AT_ONCE = 3
"""The most words that one check is laid on."""
MAX_SHARING = 16
"""Where more suspects than this lead at a check, it is laid on only one."""
NEIGHBOURS = 7
"""A word is paired with at most this many after it."""
MOST_SKIPS_OWED = 16
"""A lane is given up when it is over its allowance by the price of this many skips."""
MARK_BASE = 0x9E3779B1

Fix = tuple[int, int]
"""A column, and the error in its word."""


class _Path(NamedTuple):
    cost: int
    mark: int
    """A hash of what it leaves for the later checks. Of two with one mark, the dearer goes."""
    fixes: tuple[Fix, ...]


class NumpySearch:
    def search(
        self,
        words: memoryview,
        columns: memoryview,
        coefficients: memoryview,
        prices: Prices,
        budget: int,
        /,
    ) -> tuple[bytes, int]:
        matrix = _Matrix(columns, coefficients)
        lanes = np.frombuffer(words, np.uint32).reshape(-1, len(matrix.columns))
        finished, steps = bytearray(len(lanes)), 0
        for number, lane_words in enumerate(lanes):
            if steps > budget:
                break
            lane = _LaneSearch(matrix, lane_words, prices)
            finished[number] = lane.search(budget - steps)
            lane_words[:] = lane.words
            steps += lane.steps
        return bytes(finished), steps


class _Matrix:
    """The band of checks, and what every lane needs to know of it."""

    def __init__(self, columns: memoryview, coefficients: memoryview) -> None:
        table = np.frombuffer(columns, np.uint32).reshape(-1, len(Column._fields))
        values = np.frombuffer(coefficients, np.uint32)
        self.columns = [Column(*row) for row in table.tolist()]
        self.checks = max(column.lead + column.length for column in self.columns)
        shapes: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
        self.fresh: defaultdict[int, list[int]] = defaultdict(list)
        self.free: dict[int, int] = {}
        for index, (role, lead, start, length, _) in enumerate(self.columns):
            shapes[start, length].append(index)
            if role == SUSPECT:
                self.fresh[lead].append(index)
            elif role == FREE:
                self.free[lead] = index
        lists = {(start, length): values[start:][:length].tolist() for start, length in shapes}
        self.values: list[list[int]] = [lists[c.start, c.length] for c in self.columns]
        # Columns with the same coefficients are multiplied together.
        self._groups = [
            (indices, table[indices, 1:2] + np.arange(length), values[start:][:length])
            for (start, length), indices in shapes.items()
        ]
        powers = accumulate(repeat(MARK_BASE, self.checks), lambda power, base: power * base % P)
        self.check_marks = list(powers)
        marks, weights = np.zeros(len(table), np.uint64), np.array(self.check_marks, np.uint64)
        for indices, checks, shape in self._groups:
            marks[indices] = (weights[checks] * shape % P).sum(axis=1) % P
        self.column_marks: list[int] = marks.tolist()
        self.pairs: defaultdict[int, list[tuple[Fix, Fix]]] = defaultdict(list)
        for fresh in self.fresh.values():
            for at, first in enumerate(fresh):
                for second in fresh[at + 1 : at + 1 + NEIGHBOURS]:
                    self._pair(first, second)

    def syndrome(self, words: NDArray[np.uint32]) -> list[int]:
        sums = np.zeros(self.checks, np.uint64)
        for indices, checks, shape in self._groups:
            np.add.at(sums, checks, words[indices, np.newaxis].astype(np.uint64) * shape % P)
        totals: list[int] = (sums % P).tolist()
        return totals

    def _pair(self, first: int, second: int) -> None:
        """Errors that cancel where two words lead show at a later check. Note them for a unit."""
        a, b = self.columns[first], self.columns[second]
        both = zip_longest(self.values[first], self.values[second], fillvalue=0)
        for at, (x, y) in enumerate(both):
            if at and (gap := (x * a.inverse - y * b.inverse) % P):
                unit = pow(gap, -1, P)
                pair = (first, unit * a.inverse % P), (second, -unit * b.inverse % P)
                self.pairs[a.lead + at].append(pair)
                return


class _LaneSearch:
    """The search of one lane. `sums` is the syndrome of `words`, with the fixes made so far."""

    def __init__(self, matrix: _Matrix, words: NDArray[np.uint32], prices: Prices) -> None:
        self._matrix, self._prices = matrix, prices
        self._read: list[int] = (words % np.uint32(P)).tolist()
        self.words, self._sums = self._read.copy(), matrix.syndrome(words)
        self._paths, self._branches = [_Path(0, 0, ())], list[_Path]()
        self.steps = 0

    def search(self, budget: int) -> bool:
        """Whether it came to the end. If not, the fixes that were made until then stay."""
        debt = 0
        for check in range(self._matrix.checks):
            if self._sums[check] or len(self._paths) > 1:
                debt += self._pass(check)
            if check not in self._matrix.free:
                debt -= self._prices.allowance
            debt = max(0, debt)
            if debt > MOST_SKIPS_OWED * self._prices.skip or self.steps > budget:
                return False
        self._settle(most_waiting=0)
        return True

    def _pass(self, check: int) -> int:
        """Take every path past one check, and return what that adds to the least cost."""
        residues = [(path, self._residue(path, check)) for path in self._paths]
        if not any(left for _, left in residues):
            return 0
        self.steps += len(residues)
        self._branches = []
        # The paths that pass go first, since they set the bar for the others.
        for path, left in sorted(residues, key=lambda each: each[1] != 0):
            if left:
                self._branch(path, left, check)
            else:
                self._offer(path)
        least = self._branches[0].cost
        self._paths = [
            path._replace(cost=path.cost - least)
            for path in self._branches
            if path.cost <= least + self._prices.slack
        ]
        self._settle(SETTLE_AT)
        return least

    def _residue(self, path: _Path, check: int) -> int:
        left = self._sums[check]
        for index, error in path.fixes:
            column = self._matrix.columns[index]
            if check - column.lead < column.length:
                left -= error * self._matrix.values[index][check - column.lead]
        return left % P

    def _branch(self, path: _Path, left: int, check: int) -> None:
        matrix = self._matrix
        if (free := matrix.free.get(check)) is not None:
            self._offer(self._with(path, (free, left * matrix.columns[free].inverse % P), 0))
            return
        if self._is_affordable(path.cost + self._prices.bit):
            self._explain(path, left, matrix.fresh.get(check, []), MAX_AT_ONCE)
            for pair in matrix.pairs.get(check, ()):
                first, second = ((index, left * unit % P) for index, unit in pair)
                cost = self._price_again(path, first) + self._price_again(path, second)
                self._offer(self._with(self._with(path, first, cost), second, 0))
        mark = (path.mark - left * matrix.check_marks[check]) % P
        self._offer(_Path(path.cost + self._prices.skip, mark, path.fixes))

    def _explain(self, path: _Path, left: int, fresh: list[int], most: int) -> None:
        """Lay `left` on one fresh word, or flip a bit of one and lay the rest on those after it."""
        columns, prices = self._matrix.columns, self._prices
        for index in fresh:
            error = left * columns[index].inverse % P
            cost = self._price(index, error)
            if most == MAX_AT_ONCE or cost < prices.byte:
                self._offer(self._with(path, (index, error), cost))
        if most < 2 or len(fresh) > MAX_SHARING:
            return
        for at, index in enumerate(fresh[:-1]):
            if not self._is_affordable(path.cost + 2 * prices.bit):
                return
            for bit in _likely_bits(left * columns[index].inverse % P, most):
                error = bit if self._read[index] & bit else P - bit
                if rest := (left - error * self._matrix.values[index][0]) % P:
                    flipped = self._with(path, (index, error), prices.bit)
                    self._explain(flipped, rest, fresh[at + 1 :], most - 1)

    def _price(self, index: int, error: int) -> int:
        word, prices = self._read[index], self._prices
        changed = word ^ (word - error) % P
        if changed.to_bytes(4).count(0) >= 3:
            most = prices.byte
        elif self._matrix.columns[index].length == 1:
            # No later check can speak for this word, so it must be the better buy at once.
            most = prices.skip - 1
        else:
            most = prices.word
        return min(most, changed.bit_count() * prices.bit)

    def _price_again(self, path: _Path, fix: Fix) -> int:
        """What one more fix adds to the price of a word that the path may have changed before."""
        index, error = fix
        before = self._read[index] - self.words[index]
        before += sum(earlier for other, earlier in path.fixes if other == index)
        return self._price(index, before + error) - self._price(index, before)

    def _with(self, path: _Path, fix: Fix, cost: int) -> _Path:
        mark = (path.mark - fix[1] * self._matrix.column_marks[fix[0]]) % P
        return _Path(path.cost + cost, mark, (*path.fixes, fix))

    def _is_affordable(self, cost: int) -> bool:
        branches = self._branches
        if len(branches) == self._prices.width and cost >= branches[-1].cost:
            return False
        return not branches or cost <= branches[0].cost + self._prices.slack

    def _offer(self, branch: _Path) -> None:
        """Keep the branches in order of cost, the earlier first, and only the best of each mark."""
        if not self._is_affordable(branch.cost) or len(branch.fixes) > MAX_FIXES:
            return
        if any(each.mark == branch.mark and each.cost <= branch.cost for each in self._branches):
            return
        others = [each for each in self._branches if each.mark != branch.mark]
        self._branches = sorted([*others, branch], key=lambda each: each.cost)[: self._prices.width]

    def _settle(self, most_waiting: int) -> None:
        """Make the best path's oldest fixes: those that all share, and those that cannot wait."""
        while oldest := self._paths[0].fixes[:1]:
            agreed = [path for path in self._paths if path.fixes[:1] == oldest]
            if len(agreed) < len(self._paths) and len(self._paths[0].fixes) <= most_waiting:
                return
            [(index, error)] = oldest
            self.words[index] = (self.words[index] - error) % P
            lead = self._matrix.columns[index].lead
            for check, value in enumerate(self._matrix.values[index], lead):
                self._sums[check] = (self._sums[check] - error * value) % P
            self._paths = [path._replace(fixes=path.fixes[1:]) for path in agreed]


def _likely_bits(error: int, most: int) -> list[int]:
    """The bits that can be among `most` flips that add up to this error."""
    # 3x XOR x shows the digits of x, when it is written with the fewest of -1, 0 and 1.
    up, down = ((3 * x ^ x) >> 1 & 0xFFFFFFFF for x in (error, P - error))
    places = min(up, down, key=int.bit_count)
    if places.bit_count() > most:
        return []
    near = places | places << 1 | places >> 1
    return [1 << bit for bit in range(32) if near >> bit & 1]
