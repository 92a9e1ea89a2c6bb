"""Refuse a scenario whose keys are each valid but cannot hold together."""

import math
from dataclasses import replace

from mojette_ecc.errors import UsageError
from mojette_ecc.simulation.engine.faults import Lifetime, expected_faults
from mojette_ecc.simulation.engine.placement import Groups, reserve
from mojette_ecc.simulation.formatting import format_size
from mojette_ecc.simulation.models import stripe_model
from mojette_ecc.simulation.models.mojette import MojetteModel
from mojette_ecc.simulation.models.stripes import StripeModel
from mojette_ecc.simulation.scenario import Scenario, Scheme

MAX_DISKS = 100_000
MAX_PLACED_SHARDS = 2_000_000
MAX_FAULTS = 1_000_000
MAX_REAL_BYTES = 256 << 20


def check_feasible(scenario: Scenario) -> None:
    """Raise a UsageError that names the keys in conflict, before any work or memory is spent."""
    check_cluster(scenario)
    for scheme in scenario.schemes:
        _check_spread(scenario, scheme)
        _check_room(scenario, scheme)


def check_cluster(scenario: Scenario) -> None:
    """The part of `check_feasible` that holds for any scheme and any amount of data."""
    _check_alternatives(scenario)
    _check_limits(scenario)


def _check_alternatives(scenario: Scenario) -> None:
    faults, repair = scenario.faults, scenario.repair
    weibull = faults.weibull_shape, faults.weibull_scale
    by_rate = faults.disk_failure_rate is not None and weibull == (None, None)
    by_lifetime = faults.disk_failure_rate is None and None not in weibull
    if not by_rate and not by_lifetime:
        raise UsageError(
            "give either faults.disk_failure_rate, "
            "or both faults.weibull_shape and faults.weibull_scale"
        )
    if faults.shock_rate and not faults.shock_share:
        raise UsageError("faults.shock_rate needs faults.shock_share: the share of disks that die")
    if repair.declustered and (repair.rebuild_time or repair.concurrent < scenario.cluster.disks):
        raise UsageError(
            "a declustered rebuild is paced by repair.disk_speed and repair.bandwidth. "
            "Leave out repair.rebuild_time and repair.concurrent."
        )
    if not repair.rebuild_time and repair.disk_speed == repair.bandwidth == math.inf:
        raise UsageError(
            "nothing says how long a rebuild takes. "
            "Give repair.disk_speed, repair.bandwidth or repair.rebuild_time."
        )


def _check_limits(scenario: Scenario) -> None:
    disks = scenario.cluster.disks
    if disks > MAX_DISKS:
        raise UsageError(
            f"cluster.racks x nodes_per_rack x disks_per_node is {disks:,} disks; "
            f"the limit is {MAX_DISKS:,}"
        )
    if (placed := disks * scenario.data.groups_per_disk) > MAX_PLACED_SHARDS:
        raise UsageError(
            f"data.groups_per_disk x {disks:,} disks is {placed:,}; "
            f"the limit is {MAX_PLACED_SHARDS:,}"
        )
    expected = expected_faults(scenario, Lifetime.of(scenario.faults))
    if (total := sum(expected.values())) > MAX_FAULTS:
        raise UsageError(
            f"one trial would hold about {total:,.0f} faults; the limit is {MAX_FAULTS:,}. "
            f"Lower faults.{max(expected, key=expected.__getitem__)} or run.duration."
        )


def _check_spread(scenario: Scenario, scheme: Scheme) -> None:
    cluster, domain = scenario.cluster, scenario.data.failure_domain
    available = cluster.count(domain)
    if scheme.width > available:
        raise UsageError(
            f"cannot place {scheme.name!r}: with data.failure_domain = {domain!r} its "
            f"{scheme.width} shards need {scheme.width} {domain}s, and the cluster has {available}"
        )
    if scenario.repair.declustered and scheme.width == cluster.disks:
        raise UsageError(
            f"{scheme.name!r} has a shard on every disk, which leaves a declustered rebuild "
            "nowhere to write. Add disks, or leave out repair.rebuild."
        )
    if (placed := Groups.of(scenario, scheme.width).count * scheme.width) > MAX_PLACED_SHARDS:
        raise UsageError(
            f'data.placement = "all-disks" makes {placed:,} extents for {scheme.name!r}; '
            f"the limit is {MAX_PLACED_SHARDS:,}"
        )


def _check_room(scenario: Scenario, scheme: Scheme) -> None:
    data, model = scenario.data, stripe_model(scheme, scenario.data.set_size)
    groups = Groups.of(scenario, scheme.width)
    if data.size < (least := groups.count * model.data_bytes):
        raise UsageError(
            f"data.size is too small for {scheme.name!r}: one stripe in each of its "
            f"{groups.count:,} groups takes {format_size(least)}. "
            "Raise it, or lower data.object_size."
        )
    most = groups.capacity(scenario, model)
    if groups.stripes(data.size, model) * least > most:
        raise UsageError(
            f"data.size does not fit with {scheme.name!r}: it is {format_size(data.size)}, and "
            f"there is room for {format_size(most)}.{_why_no_room(scenario, model)}"
        )
    if scenario.run.mode == "bytes" and isinstance(model, MojetteModel):
        _check_real_bytes(scenario, scheme, model)


def _why_no_room(scenario: Scenario, model: StripeModel) -> str:
    disks, groups = scenario.cluster.disks, Groups.of(scenario, model.width)
    why = f" It stores {model.overhead:.3f} bytes for each byte of data."
    if free := reserve(scenario):
        why += f" A declustered rebuild needs {100 * free:.3g}% of each disk free."
    if groups.disks_used < disks:
        spread = replace(scenario, data=replace(scenario.data, placement="all-disks"))
        most = Groups.of(spread, model.width).capacity(spread, model)
        why += (
            f" Whole groups of {model.width} leave {disks - groups.disks_used:,} of the {disks:,} "
            f'disks out. With data.placement = "all-disks" there is room for {format_size(most)}.'
        )
    return why


def _check_real_bytes(scenario: Scenario, scheme: Scheme, model: MojetteModel) -> None:
    if model.stripes_per_object > 1:
        raise UsageError(
            f'data.object_size is too large for mode = "bytes", where an object is one stripe: '
            f"with {scheme.name!r}, up to {format_size(model.data_bytes)}"
        )
    if (held := scenario.data.size * model.overhead) > MAX_REAL_BYTES:
        raise UsageError(
            f"data.size makes {format_size(held)} of shards with {scheme.name!r}; "
            f'the limit for mode = "bytes" is {MAX_REAL_BYTES >> 20} MiB'
        )
