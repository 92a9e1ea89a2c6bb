"""The durability of one group of disks, by formula."""

import math
from dataclasses import dataclass

from mojette_ecc.codec.geometry import Code, Geometry
from mojette_ecc.errors import UsageError
from mojette_ecc.format.description import FIXED_BYTES
from mojette_ecc.format.planning import choose_layout
from mojette_ecc.kernel.interface import PAYLOAD, SECTOR
from mojette_ecc.simulation.models.ghosts import longest_run
from mojette_ecc.support.units import DAY, read_capacity

MODELS = ("parallel", "serial", "backblaze")
SCHEMES = ("mojette", "reed-solomon")
MAX_YEARS = 1e300


@dataclass(frozen=True)
class Durability:
    """What the formula gives for one group of disks."""

    model: str
    mttdl_years: float
    annual_loss_probability: float
    rebuild_loss_probability: float
    """The chance that unreadable sectors defeat a rebuild that has no spare shard left."""


def durability(
    needed: int,
    spare: int,
    failure_rate: float,
    repair_days: float,
    *,
    model: str = "parallel",
    unreadable_rate: float = 0.0,
    disk_size: int | str | None = None,
    scheme: str = "mojette",
) -> Durability:
    """Return the mean time to data loss of `needed + spare` disks, each holding one shard.

    `failure_rate` is in failures per disk-year. `model` is the Markov chain with "parallel" or
    "serial" repair, or "backblaze" for fixed windows. `unreadable_rate` is in errors per bit
    read, as on a data sheet. It needs `disk_size`, and only with it does `scheme` matter.

    >>> round(durability(4, 2, failure_rate=1, repair_days=36.5).mttdl_years, 6)
    3.616667
    """
    code = Code(needed, spare)
    _check_range("the failure rate", failure_rate, 1e-12, 1e6)
    _check_range("the repair time in days", repair_days, 1e-6, 1e6)
    _check_range("the unreadable rate", unreadable_rate, 0, 1e-6)
    for name, value, choices in ("model", model, MODELS), ("scheme", scheme, SCHEMES):
        if value not in choices:
            raise UsageError(f"the {name} must be one of {', '.join(choices)}, not {value!r}")
    if (disk_size is None) == (unreadable_rate > 0):
        raise UsageError("give the unreadable rate and the disk size together, or neither")

    defeat = 0.0
    if disk_size is not None:
        if model == "backblaze":
            raise UsageError("Backblaze's model has no unreadable sectors. Use parallel or serial.")
        if not spare:
            raise UsageError("unreadable sectors are met in a rebuild, which needs a spare shard")
        defeat = _rebuild_loss(code, unreadable_rate, _sectors(disk_size), scheme)
    if model == "backblaze":
        years, yearly = _windows(needed + spare, spare, failure_rate, repair_days * DAY)
    else:
        years = _chain(needed, spare, failure_rate, repair_days * DAY, model == "parallel", defeat)
        yearly = 1 / years
    if not years < MAX_YEARS:
        raise UsageError(f"the mean time to data loss is past the limit of {MAX_YEARS:g} years")
    return Durability(model, years, -math.expm1(-yearly), defeat)


def _chain(
    needed: int, spare: int, failure: float, repair_time: float, parallel: bool, defeat: float
) -> float:
    """Solve the birth-death chain whose state is the number of failed disks.

    Only positive terms are added, so no precision is lost however rare a loss is.
    """

    def repairs(failed: int) -> float:
        return (failed if parallel else min(failed, 1)) / repair_time

    # The mean time from i failed disks to i + 1 is T_i = (1 + mu_i * T_(i-1)) / lambda_i.
    total = step = 0.0
    for failed in range(spare):
        step = (1 + repairs(failed) * step) / ((needed + spare - failed) * failure)
        total += step
    # Each entry into the last state loses data at once with probability `defeat`.
    last = (1 - defeat) * (1 + repairs(spare) * step) / (needed * failure + defeat * repairs(spare))
    return total + last


def _windows(width: int, spare: int, failure: float, window: float) -> tuple[float, float]:
    """Return the mean time to a window with too many failures, and the yearly hazard of one."""
    fatal = _binomial_tail(width, spare + 1, -math.expm1(-failure * window))
    if not fatal:
        return math.inf, 0.0
    return window / fatal, _hazard(fatal) / window


def _rebuild_loss(code: Code, bit_rate: float, sectors: int, scheme: str) -> float:
    """Return the chance that reading `needed` whole disks meets more than the code can mend."""
    dead = -math.expm1(-8 * SECTOR * _hazard(bit_rate))
    per_stripe, tolerated = 1, 0
    if scheme == "mojette":
        stripe = choose_layout(code, FIXED_BYTES).full_stripe(1)
        per_stripe, tolerated = stripe.sectors(code.shards - 1), _sure_sectors(stripe.geometry)
    fatal = _binomial_tail(code.needed * per_stripe, tolerated + 1, dead)
    return -math.expm1(-_hazard(fatal) * sectors / per_stripe)


def _sure_sectors(geometry: Geometry) -> int:
    """Return the dead sectors that any `needed` projections of a stripe survive.

    They fill fewer than `needed` holes anywhere, or one run of holes as long as deg F.
    """
    needed, cells = geometry.code.needed, PAYLOAD // geometry.cell
    shortest = longest_run(geometry, 0, range(1, needed))
    return max((needed - 1) // cells, 1 if cells <= shortest else 0)


def _binomial_tail(trials: int, least: int, chance: float) -> float:
    """Return the probability of `least` or more successes."""
    if chance in (0, 1):
        return chance
    hit, miss, ways = math.log(chance), math.log1p(-chance), math.lgamma(trials + 1)
    terms = (
        ways - math.lgamma(i + 1) - math.lgamma(trials - i + 1) + i * hit + (trials - i) * miss
        for i in range(least, trials + 1)
    )
    return min(1.0, math.fsum(map(math.exp, terms)))


def _hazard(chance: float) -> float:
    return -math.log1p(-chance) if chance < 1 else math.inf


def _sectors(disk_size: int | str) -> int:
    try:
        size = read_capacity(disk_size) if isinstance(disk_size, str) else disk_size
    except ValueError as error:
        raise UsageError(f"the disk size {disk_size!r}: {error}") from None
    _check_range("the disk size in bytes", size, 1e6, 1e15)
    return int(size) // SECTOR


def _check_range(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise UsageError(f"{name} must be between {low:g} and {high:g}, not {value:g}")
