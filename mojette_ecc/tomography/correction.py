"""Correct measured line sums."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mojette_ecc.errors import UsageError
from mojette_ecc.support.arguments import as_iterator, shown
from mojette_ecc.tomography import exact
from mojette_ecc.tomography.algorithm import Limits, guaranteed_errors
from mojette_ecc.tomography.directions import Direction, whole_number
from mojette_ecc.tomography.errors import NotCorrectableError
from mojette_ecc.tomography.floats import correction as floats
from mojette_ecc.tomography.floats.precision import precision_of
from mojette_ecc.tomography.projections import Line, Projections, check_sums
from mojette_ecc.tomography.trace import Trace


@dataclass(frozen=True)
class Correction:
    """What `correct` found."""

    projections: Projections
    """The corrected line sums. Some grid has exactly these, or for floats nearly these."""
    errors: dict[Line, Any]
    """{((a, b), t): measured - correct} for each wrong line sum; in GF(p), from 1 to p - 1.

    With channels, each is a tuple, with 0 for a channel that was right.
    """


def correct(
    sums: Projections,
    max_errors: int | None = None,
    max_directions: int | None = None,
    trusted: Iterable[Direction] = (),
    erased: Iterable[Line] = (),
    *,
    trace: Trace | None = None,
    tolerance: float | None = None,
    accuracy: float | None = None,
) -> Correction:
    """Find and correct the wrong line sums in d directions. `sums` is left as it is.

    With `unknown` errors at unknown places, of any size, the result is the true one if

    - 2 * unknown + erased < d over all directions (Theorem 2.1), or
    - k directions are trusted, and 2 * unknown + erased <= k in each other one (Theorem 2.2).

    With more errors, it raises, or returns line sums that are consistent but may be those of
    another grid. Each channel is corrected apart, and has these bounds to itself. For floats it
    also raises where rounding leaves the place or the size of an error in doubt.

    Args:
        sums: the measured line sums.
        max_errors: the paper's F, the most errors at unknown places. The default is what the
            theorems guarantee. A larger value also tries past their bounds.
        max_directions: the paper's G, the most directions that hold such errors.
        trusted: directions whose line sums are correct, apart from any that are erased.
        erased: lines ((a, b), t) whose sums are missing or doubtful. They may hold any value.
        trace: an empty `Trace`, to record the steps in.
        tolerance: for floats, the most that a right sum may be off. The default covers rounding.
            The result keeps it for `reconstruct`. A sum that is NaN or infinite counts as erased.
        accuracy: for floats, the most that a corrected sum may be off. The default is a
            millionth of the largest sum, or 100 tolerances if that is more.

    Raises:
        NotCorrectableError: no consistent line sums were found within the limits.
    """
    check_sums(sums)
    if not isinstance(trace, Trace | None):
        raise UsageError(f"The trace must be a Trace(), not {shown(trace)}.")
    trusted, erased = as_iterator(trusted, "trusted directions"), as_iterator(erased, "lines")
    if max_errors is not None:
        max_errors = whole_number(max_errors, "max_errors", least=0)
    if max_directions is not None:
        max_directions = whole_number(max_directions, "max_directions", least=0)
    geometry, ring = sums._geometry, sums._ring
    if ring.p:
        geometry.check_prime(ring.p)
    precision = precision_of(sums, tolerance, accuracy)
    trusted_indices = {geometry.locate(direction)[0] for direction in trusted}
    places = {(h, int(geometry.lines[h][position])) for h, position in map(sums._find, erased)}
    limits = Limits(max_errors, max_directions, trusted_indices, places)

    lanes = sums._lanes()
    found: list[dict[tuple[int, int], Any]] = []
    tolerances = []
    for number, lane in enumerate(lanes):
        if trace is not None and sums.channels:
            trace.steps.append(f"Channel {number}.")
        try:
            if precision is None:
                found.append(exact.correct_lane(geometry, ring, lane, limits, trace))
            else:
                errors, kept = floats.correct_lane(geometry, lane, limits, precision, trace)
                found.append(errors)
                tolerances.append(kept)
        except NotCorrectableError as error:
            where = f" of channel {number}" if sums.channels else ""
            advice = _advice(len(sums), len(places)) if precision is None else floats.ADVICE
            raise NotCorrectableError(
                f"Cannot correct the line sums{where}: {error}.\n{advice}"
            ) from None

    arrays = map(sums._joined, zip(*lanes, strict=True))
    corrected = sums._of(geometry, ring, arrays, max(filter(None, tolerances), default=None))
    number_type = ring.numbers if ring.is_exact else float
    amounts = {
        (geometry.directions[h], t): tuple(number_type(lane.get((h, t), 0)) for lane in found)
        for h, t in sorted(set().union(*found))
    }
    return Correction(
        corrected, {line: each if sums.channels else each[0] for line, each in amounts.items()}
    )


def _advice(d: int, erased: int) -> str:
    if erased >= d:
        promise = f"at most {d - 1} erased lines, and there are {erased}"
    else:
        promise = f"max_errors = {guaranteed_errors(d, erased)}"
        promise += f" beside {erased} erased" if erased else ""
    return (
        f"For d = {d}, Theorem 2.1 covers {promise}. "
        f"Name trusted directions or erased lines, or raise the limits to try for more."
    )
