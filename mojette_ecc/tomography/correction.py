"""Correct measured line sums."""

from collections.abc import Iterable
from dataclasses import dataclass

from mojette_ecc.tomography.algorithm import find_errors, guaranteed_errors
from mojette_ecc.tomography.consistency import is_consistent, moments_of
from mojette_ecc.tomography.directions import Direction, whole_number
from mojette_ecc.tomography.errors import NotCorrectableError
from mojette_ecc.tomography.projections import Line, Projections
from mojette_ecc.tomography.trace import Trace


@dataclass(frozen=True)
class Correction:
    """What `correct` found."""

    projections: Projections
    """The corrected line sums. Some grid has exactly these."""
    errors: dict[Line, int]
    """{((a, b), t): measured - correct} for each wrong line sum; in GF(p), from 1 to p - 1."""


def correct(
    sums: Projections,
    max_errors: int | None = None,
    max_directions: int | None = None,
    trusted: Iterable[Direction] = (),
    erased: Iterable[Line] = (),
    *,
    trace: Trace | None = None,
) -> Correction:
    """Find and correct the wrong line sums in d directions. `sums` is left as it is.

    With `unknown` errors at unknown places, of any size, the result is the true one if

    - 2 * unknown + erased < d over all directions (Theorem 2.1), or
    - k directions are trusted, and 2 * unknown + erased <= k in each other one (Theorem 2.2).

    With more errors, it raises, or returns line sums that are consistent but may be those of
    another grid.

    Args:
        sums: the measured line sums.
        max_errors: the paper's F, the most errors at unknown places. The default is what the
            theorems guarantee. A larger value also tries past their bounds.
        max_directions: the paper's G, the most directions that hold such errors.
        trusted: directions whose line sums are correct, apart from any that are erased.
        erased: lines ((a, b), t) whose sums are missing or doubtful. They may hold any value.
        trace: an empty `Trace`, to record the steps in.

    Raises:
        NotCorrectableError: no consistent line sums were found within the limits.
    """
    if max_errors is not None:
        max_errors = whole_number(max_errors, "max_errors", least=0)
    if max_directions is not None:
        max_directions = whole_number(max_directions, "max_directions", least=0)
    geometry = sums._geometry
    trusted_indices = {geometry.locate(direction)[0] for direction in trusted}
    places = {(h, int(geometry.lines[h][position])) for h, position in map(sums._find, erased)}
    try:
        found = find_errors(
            geometry.directions,
            moments_of(sums),
            geometry.lines,
            sums._ring.p,
            max_errors=max_errors,
            max_directions=max_directions,
            trusted=trusted_indices,
            erased=places,
            trace=trace,
        )
        errors = {(geometry.directions[h], t): error for (h, t), error in sorted(found.items())}
        corrected = sums.with_errors({line: -error for line, error in errors.items()})
        _confirm(corrected, trace)
    except NotCorrectableError as error:
        advice = _advice(len(sums), len(places))
        raise NotCorrectableError(f"Cannot correct the line sums: {error}.\n{advice}") from None
    return Correction(corrected, errors)


def _confirm(corrected: Projections, trace: Trace | None) -> None:
    reason = "the moments agree, but no grid has the line sums"
    consistent = is_consistent(corrected)
    if trace is not None:
        trace.steps.append(
            "Checked: a grid has the corrected line sums." if consistent else f"Failed: {reason}."
        )
    if not consistent:
        raise NotCorrectableError(reason)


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
