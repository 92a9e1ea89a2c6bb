"""Find wrong words far past the paper's bound, from the short checks that hold at every column.

Nothing here is guaranteed: the search proposes, and checksums and the digest decide. It works in
passes over a copy. The kernel makes a pass, and this chooses how hard it tries and when to stop.
"""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np
from numpy.typing import NDArray

from mojette_ecc import kernel
from mojette_ecc.codec.band import CheckBand, make_band
from mojette_ecc.codec.checks import local_checks
from mojette_ecc.codec.geometry import Geometry
from mojette_ecc.codec.grids import Cells, Flags
from mojette_ecc.kernel.search import Prices

# The rarer a fault, the higher its price. The first set suits flipped bits, the second wrong bytes.
_BITS = Prices(bit=4, byte=9, word=12, skip=11, allowance=7, slack=4, width=16)
_BYTES = Prices(bit=4, byte=7, word=10, skip=9, allowance=6, slack=4, width=32)
EFFORTS = (
    _BITS,
    _BYTES,
    _BITS._replace(slack=8, width=64),
    _BYTES._replace(slack=8, width=64),
    _BITS._replace(slack=12, width=256),
    _BYTES._replace(slack=10, width=256),
)
"""A lane that one of these cannot finish goes to the next, which reads it from the other end."""

# The effort at which a pass starts, after 0, 1, 2, ... slow passes. The last three repeat: as that
# is an odd number, each of them comes to read the lanes from both ends.
_FIRST_EFFORTS = (0, 1, 2, 3, 1)

# All work is counted in the kernel's steps, which take about 0.2 microseconds each. Unlike a clock,
# that gives a stripe the same fate on every machine.
MAX_STEPS = 10_000_000
_MAX_STEPS_A_WORD = 25
_TERMS_A_STEP = 256
_WORDS_A_STEP = 16
_STEPS_A_COLUMN = 2
_STEPS_AN_ELIMINATION = 50
_STEPS_A_TRIAL = 14

_WORDS_A_TRIAL = 16
_MOST_IDLE_PASSES = 3
_SAMPLE_LANES = 4
# The kernel takes up to 200 bytes for each.
_MOST_LINES = 1 << 18


class Search:
    """The passes over one stripe. It tries harder after a pass that has confirmed little."""

    def __init__(self, geometry: Geometry) -> None:
        self._code = geometry.code
        self._words = geometry.points * geometry.lanes
        self._steps_left = min(MAX_STEPS, _MAX_STEPS_A_WORD * self._words)
        self._passes = self._slow_passes = self._idle_passes = 0
        self._suspects = 0
        """The suspect lines before the last pass."""

    def next_pass(
        self, sums: Mapping[int, Cells], dead: Mapping[int, Flags], suspect: Mapping[int, Flags]
    ) -> dict[int, Cells] | None:
        """A corrected copy of the sums, or None if no further pass is worth making."""
        suspects = _count(suspect)
        if self._passes and self._is_slow(suspects):
            self._slow_passes += 1
        self._idle_passes = self._idle_passes + 1 if suspects == self._suspects else 0
        if not suspects or self._idle_passes > _MOST_IDLE_PASSES:
            return None
        ends = np.cumsum([len(cells) for cells in sums.values()])
        if ends[-1] > _MOST_LINES or not (checks := local_checks(self._code, tuple(sums))):
            return None
        self._suspects = suspects
        self._passes += 1

        @cache
        def band(backwards: bool) -> CheckBand | None:
            most = self._steps_left // _STEPS_AN_ELIMINATION // 2
            made = make_band(checks, dead, suspect, backwards, most)
            self._steps_left -= (
                most if made is None else made.eliminations
            ) * _STEPS_AN_ELIMINATION
            return made

        read = np.concatenate(list(sums.values()))
        found, lanes = read.copy(), np.arange(read.shape[1])
        # A few lanes go first, so that a hopeless stripe is soon known for one.
        for batch in np.split(lanes, [_SAMPLE_LANES]):
            if len(batch) and not self._correct(read, found, batch, band):
                return None
        return dict(zip(sums, np.split(found, ends[:-1]), strict=True))

    def trials(self, suspect: Mapping[int, Flags]) -> int:
        """How often to try the checksums, for each line that a pass has left suspect."""
        suspects = _count(suspect)
        if not suspects or not self._is_slow(suspects):
            return 0
        wanted = self._words // _WORDS_A_TRIAL << self._slow_passes
        total = min(wanted, self._steps_left // _STEPS_A_TRIAL // 2)
        return max(0, -(-total // suspects))

    def count_trials(self, trials: int) -> None:
        self._steps_left -= trials * _STEPS_A_TRIAL

    def _is_slow(self, suspects: int) -> bool:
        return 4 * suspects > 3 * self._suspects

    def _correct(
        self,
        read: Cells,
        found: Cells,
        lanes: NDArray[np.intp],
        band_of: Callable[[bool], CheckBand | None],
    ) -> bool:
        """Put these lanes in `found`. False if none was finished, or if the steps ran out."""
        slow = self._slow_passes
        first = _FIRST_EFFORTS[slow if slow < len(_FIRST_EFFORTS) else 2 + (slow - 2) % 3]
        left = lanes
        for turn, prices in enumerate(EFFORTS[first:], self._passes):
            band = band_of(turn % 2 == 0)
            if band is None:
                return False
            self._steps_left -= len(band.lines) * _STEPS_A_COLUMN + len(left) * (
                band.terms // _TERMS_A_STEP + len(band.lines) // _WORDS_A_STEP
            )
            if self._steps_left <= 0:
                return False
            words = np.ascontiguousarray(read[:, left][band.lines].T, np.uint32)
            finished, steps = kernel.active().search(
                words.data, band.columns.data, band.coefficients.data, prices, self._steps_left
            )
            self._steps_left -= steps
            found[np.ix_(band.lines, left)] = words.T
            left = left[~np.frombuffer(finished, bool)]
            if not len(left):
                break
        return len(left) < len(lanes) and self._steps_left >= 0


def _count(flags: Mapping[int, Flags]) -> int:
    return sum(int(each.sum()) for each in flags.values())
