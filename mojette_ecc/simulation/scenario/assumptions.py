"""A scenario in words: each value as it was understood, and what is left out."""

import math

from mojette_ecc.simulation.formatting import format_number, format_rate, format_size, format_time
from mojette_ecc.simulation.scenario import Scenario
from mojette_ecc.support.units import SECOND


def assumptions(scenario: Scenario, *, full: bool = False) -> dict[str, str]:
    """With `full`, the data is whatever fills the disks."""
    cluster, data, scrub = scenario.cluster, scenario.data, scenario.repair.scrub_interval
    amount = "as much as fits," if full else format_size(data.size)
    objects = f"objects of {format_size(data.object_size)}"
    if data.is_packed:
        objects += f", joined into packs of {format_size(data.set_size)}"
    return {
        "Disks": f"{cluster.disks:,} of {format_size(cluster.disk_size)}: "
        f"{cluster.racks} x {cluster.nodes_per_rack} x {cluster.disks_per_node} "
        "(racks x nodes x disks)",
        "Data": f"{amount} in {objects}, kept for {format_time(scenario.run.duration)}",
        "Placement": _placement(scenario),
        **_failures(scenario),
        **_defects(scenario),
        "Rebuilds": _rebuilds(scenario),
        "Scrubbing": "never" if scrub == math.inf else f"every {format_time(scrub)}",
    }


def not_modelled(scenario: Scenario) -> list[str]:
    faults = scenario.faults
    unset = {
        "lost nodes": faults.node_loss_rate,
        "lost racks": faults.rack_loss_rate,
        "shocks that kill many disks at once": faults.shock_rate,
        "unreadable sectors": faults.sector_error_rate,
        "bursts of unreadable sectors": faults.burst_rate,
        "flipped bits": faults.bit_flip_rate,
    }
    own = []
    if names := ", ".join(name for name, rate in unset.items() if not rate):
        own.append(f"No rate was given for these, so they never happen: {names}.")
    if scenario.data.is_packed:
        own.append("Each object's name and attributes, which add about 150 bytes to it in a pack.")
    return [
        *own,
        "Mistakes, attacks, software faults and the loss of the site. In practice these "
        "outweigh all but the first few nines, and only a backup elsewhere helps.",
        "Sector errors that cluster on weak disks, running out of new disks, and user traffic.",
    ]


def _placement(scenario: Scenario) -> str:
    data = scenario.data
    terms = [f"at most one shard of a stripe to a {data.failure_domain}"]
    if scenario.cluster.nodes > 1:
        terms.append("spread evenly" if data.spread == "even" else "otherwise at random")
    if data.placement == "all-disks":
        terms.append("on every disk")
    if data.groups_per_disk > 1:
        terms.append(f"{data.groups_per_disk} groups on each disk")
    return "; ".join(terms)


def _failures(scenario: Scenario) -> dict[str, str]:
    faults, rows = scenario.faults, {}
    if faults.weibull_shape and faults.weibull_scale:
        scale = format_time(faults.weibull_scale)
        rows["Disk lifetime"] = f"Weibull, shape {faults.weibull_shape:g}, scale {scale}"
    for name, rate, unit in [
        ("Disk failures", faults.disk_failure_rate, "disk"),
        ("Nodes lost", faults.node_loss_rate, "node"),
        ("Racks lost", faults.rack_loss_rate, "rack"),
    ]:
        if rate:
            rows[name] = format_rate(rate, unit)
    if faults.shock_rate:
        rows["Shocks"] = (
            f"{format_number(faults.shock_rate)} a year, "
            f"each killing {format_number(100 * faults.shock_share)}% of the disks on average"
        )
    return rows


def _defects(scenario: Scenario) -> dict[str, str]:
    faults, per_bit, rows = scenario.faults, dict(scenario.faults.per_bit), {}
    for name, key, unit, mean in [
        ("Sector errors", "sector_error_rate", "disk", ""),
        ("Bursts", "burst_rate", "disk", f"{faults.burst_sectors:g} sectors"),
        ("Bit flips", "bit_flip_rate", "disk", ""),
        ("Node outages", "node_outage_rate", "node", format_time(faults.node_outage_time)),
        ("Rack outages", "rack_outage_rate", "rack", format_time(faults.rack_outage_time)),
    ]:
        if rate := getattr(faults, key):
            rows[name] = f"{format_number(rate)} a {unit}-year"
            if mean:
                rows[name] += f", {mean} on average"
            if key in per_bit:
                reads = format_number(scenario.repair.full_reads)
                rows[name] += f" ({per_bit[key]:g} per bit; full reads a year: {reads})"
    return rows


def _rebuilds(scenario: Scenario) -> str:
    repair = scenario.repair
    terms = ["declustered" if repair.declustered else "onto a new disk"]
    if repair.detection_delay:
        terms.append(f"start after {format_time(repair.detection_delay)}")
    if repair.rebuild_time:
        terms.append(f"{format_time(repair.rebuild_time)} each")
    for speed, scope in (repair.disk_speed, "for each disk"), (repair.bandwidth, "in all"):
        if speed < math.inf:
            terms.append(f"{format_size(speed * SECOND)}/s {scope}")
    if repair.concurrent < scenario.cluster.disks:
        terms.append(f"{repair.concurrent} at a time")
    return "; ".join([*terms, f"{repair.distribution} times"])
