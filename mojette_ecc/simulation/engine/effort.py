"""About how much CPU time a scenario takes, from a count of its steps.

The constants were fitted on one x86 core. They serve to tell seconds from hours.
"""

from mojette_ecc.simulation.engine.faults import Lifetime, expected_faults
from mojette_ecc.simulation.engine.placement import Groups
from mojette_ecc.simulation.scenario import DEFECT_RATES, Scenario, Scheme

_TRIAL, _DISK, _DEFECT, _OUTAGE, _FAILURE = 2e-4, 1e-6, 3e-5, 2e-5, 6e-5
_PROBE_STEP, _SHARD_AWAY, _SHARD_REBUILT, _REAL_BYTE = 2.5e-4, 4e-7, 2e-5, 1e-8
"""The seconds that one of each costs."""


def run_seconds(scenario: Scenario) -> float:
    run = scenario.run
    return run.trials * sum(
        trial_seconds(scenario, scheme) + run.probes * probe_seconds(scenario, scheme)
        for scheme in scenario.schemes
    )


def trial_seconds(scenario: Scenario, scheme: Scheme) -> float:
    """For one scheme's trial, without its probes."""
    cluster, groups = scenario.cluster, Groups.of(scenario, scheme.width)
    counts = expected_faults(scenario, Lifetime.of(scenario.faults))
    defects = sum(counts.pop(key) for key in DEFECT_RATES)
    seconds = _TRIAL + _DISK * cluster.disks + _DEFECT * defects
    for domain in "node", "rack":
        shards = groups.rounds * cluster.disks / cluster.count(domain)
        seconds += counts.pop(f"{domain}_outage_rate") * (_OUTAGE + 2 * _SHARD_AWAY * shards)
    failures = sum(counts.values())
    seconds += failures * (_FAILURE + _SHARD_REBUILT * groups.rounds)
    if scenario.run.mode == "bytes" and scheme.is_mojette:
        data = scenario.data
        rebuilt = failures * data.size * scheme.width / cluster.disks
        seconds += _REAL_BYTE * (data.size + rebuilt + defects * data.object_size)
    return seconds


def probe_seconds(scenario: Scenario, scheme: Scheme) -> float:
    cluster, faults = scenario.cluster, scenario.faults
    if not faults.has_failures:
        return 0.0
    # A probe takes about `spare + 1` steps, which the causes of failure share.
    rates = ("node", faults.node_loss_rate), ("rack", faults.rack_loss_rate)
    sizes = [1.0, *(cluster.disks / cluster.count(domain) for domain, rate in rates if rate)]
    if faults.shock_rate:
        sizes.append(faults.shock_share * cluster.disks + 1)
    shards = Groups.of(scenario, scheme.width).rounds * sum(sizes) / len(sizes)
    return (scheme.spare + 1) * (_PROBE_STEP * len(sizes) + _SHARD_REBUILT * shards)
