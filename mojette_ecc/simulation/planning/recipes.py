"""Where a scheme's shards must go. Its nines were measured for these groups, and no others."""

from collections import Counter
from dataclasses import dataclass

from mojette_ecc.simulation.engine.placement import Placement
from mojette_ecc.simulation.scenario import Hardware


@dataclass(frozen=True)
class Recipe:
    """The groups on which the options in `names` were simulated, and the limits that they keep."""

    names: list[str]
    most_per_rack: int
    most_per_node: int
    least_racks: int
    least_nodes: int
    overlapping: bool
    """Whether a disk belongs to several groups."""
    groups: list[list[str]]
    """Each group's disks, in the order of the shards."""


def recipe(names: list[str], placement: Placement, cluster: Hardware) -> Recipe:
    groups: list[list[int]] = placement.members.tolist()
    in_racks = _counts(groups, cluster.disks // cluster.racks)
    in_nodes = _counts(groups, cluster.disks_per_node)
    labels = [_label(disk, cluster) for disk in range(cluster.disks)]
    return Recipe(
        names=names,
        most_per_rack=max(max(counts) for counts in in_racks),
        most_per_node=max(max(counts) for counts in in_nodes),
        least_racks=min(len(counts) for counts in in_racks),
        least_nodes=min(len(counts) for counts in in_nodes),
        overlapping=placement.members.size > cluster.disks - placement.idle_disks,
        groups=[[labels[disk] for disk in group] for group in groups],
    )


def _counts(groups: list[list[int]], disks_per_unit: int) -> list[list[int]]:
    """Return, for each group, its number of disks in each rack or node that holds any."""
    return [list(Counter(disk // disks_per_unit for disk in group).values()) for group in groups]


def _label(disk: int, cluster: Hardware) -> str:
    """Return r2n1d7 for the seventh disk in the first node of the second rack."""
    node, slot = divmod(disk, cluster.disks_per_node)
    rack, node = divmod(node, cluster.nodes_per_rack)
    label = f"d{slot + 1}"
    if cluster.nodes_per_rack > 1:
        label = f"n{node + 1}{label}"
    if cluster.racks > 1:
        label = f"r{rack + 1}{label}"
    return label
