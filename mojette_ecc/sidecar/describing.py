"""What a side-car is sure to repair, and what it is likely to."""

import heapq
import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import astuple, replace

from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.reports.sets import Guarantee
from mojette_ecc.sidecar.format.catalog import WHOLE, Catalog, Group, ProtectedFile
from mojette_ecc.sidecar.format.layout import sectors_in
from mojette_ecc.sidecar.info import DATA, SIDECAR, Capacity, SidecarInfo
from mojette_ecc.sidecar.locating import ProtectedPath, find_data
from mojette_ecc.sidecar.protect.losses import too_heavy
from mojette_ecc.sidecar.store.store import Store

_STRIPES = 64
"""A file's damage map has so many marks, to fit a line."""
_LIKELY_SECTORS = 0.5
"""Of the line sums. Peeling mends well over this, and the side-car loses sectors of its own."""
_LIKELY_HOLE = 0.75
"""Of the line sums. With few projections, a hole this long is mended more often than is sure."""
_EDGE_SECTORS = 4
"""Taken off each estimate, as a small group is at the mercy of a few unlucky sectors."""
_BYTES_A_FLIP = 256
"""With one flipped bit for so many bytes of sums, few lines meet two, so their votes are clear."""
_MOST_NAMED = 1000
"""A report stays small, even if no file of a million would come back."""
_NOTHING = Capacity(0, 0, 0)


def sure_of(group: Group) -> Capacity:
    """As many projections as rows fix those rows; and a ghost has two points for each."""
    layout, sheet = group.layout, group.layout.sheet
    if _survives_anything(group):
        return Capacity(group.size, sum(sectors_in(e.size) for e in group.entries), 8 * group.size)
    aligned = layout.bands > 1 or (len(group.entries) == 1 and layout.run % SECTOR == 0)
    rows_a_sector = 1 if aligned else -(-SECTOR // layout.run) + 1
    sectors = sheet.directions // rows_a_sector
    if sheet.cell == SECTOR:
        sectors = 2 * sheet.directions - 1
    # A hole spoils the rest of the sector at each of its ends.
    return Capacity(max(0, _rows_bytes(group) - 2 * SECTOR), sectors, sectors)


def _survives_anything(group: Group) -> bool:
    return group.layout.sheet.rows <= group.layout.sheet.directions


def _rows_bytes(group: Group) -> int:
    """The longest run of cells that meets no more rows than there are projections."""
    return (group.layout.sheet.directions - 1) * group.layout.bands * group.layout.run


def _likely_of(group: Group, total: int) -> Capacity:
    """Scattered damage falls on each group by its size, so this is for all `total` bytes."""
    layout, scale = group.layout, total / max(1, group.size)
    sums = layout.bands * layout.sheet.directions * layout.run
    hole = min(group.size, int(_LIKELY_HOLE * sums) - _EDGE_SECTORS * SECTOR)
    sectors = min(sectors_in(group.size), int(_LIKELY_SECTORS * sums / SECTOR) - _EDGE_SECTORS)
    return Capacity(hole, int(sectors * scale), int(sums // _BYTES_A_FLIP * scale))


def _weakest(capacities: Sequence[Capacity]) -> Capacity:
    return Capacity(*map(min, zip(*map(astuple, capacities), strict=True)))


def _capacities(catalog: Catalog) -> tuple[Capacity, Capacity]:
    """What is sure, and what is likely, if the side-car is intact."""
    groups = [group for group in catalog.groups if not group.has_former]
    if not groups:
        return _NOTHING, _NOTHING
    limiting = [group for group in groups if not _survives_anything(group)] or groups
    sure = _weakest([sure_of(group) for group in limiting])
    likely = _weakest([_likely_of(group, catalog.extent[1]) for group in limiting])
    return sure, Capacity(*map(max, astuple(sure), astuple(likely)))


def _unsure(catalog: Catalog, damaged: Collection[bytes] = ()) -> Iterator[ProtectedFile]:
    """The files that may not come back if they are deleted. `damaged` has the ids of groups."""
    for group in catalog.groups:
        if group.id in damaged:
            most = 0
        elif _survives_anything(group):
            continue
        else:
            most = _rows_bytes(group)
        if group.outline.largest > most:
            yield from (each for each in group.entries if each.size > most and not each.former)


def describe_sidecar(label: str, given: str | None) -> SidecarInfo:
    """Read all of the recovery data, and promise only what it can do now. The data is not read."""
    store = Store(label, os.path.isdir(label))
    catalog = store.read()
    data = find_data(label, catalog.name, catalog.source, given)
    info = describe(store, catalog, data)
    parities = {group.id: store.parity(group) for group in catalog.groups}
    damaged = {key: parity for key, parity in parities.items() if not parity.is_sound()}
    if damaged:
        info = replace(info, too_large=sum(1 for _ in _unsure(catalog, damaged)))
    # A group with former entries is kept for a few files, and has no part in the capacities.
    if any(not parity.group.has_former for parity in damaged.values()):
        info = replace(info, sure=_NOTHING, likely=_NOTHING, survives=Guarantee(0, 0, 0))
    if any(parity.path is None for parity in damaged.values()):
        info = replace(info, missing=(SIDECAR,))
    if not data.is_folder:
        return replace(info, damaged=(label,) if damaged else ())
    names = [os.path.basename(parity.label) for parity in damaged.values()]
    if store.index_flawed:
        names.append("index")
    largest = heapq.nlargest(_MOST_NAMED, _unsure(catalog, damaged), key=lambda entry: entry.size)
    return replace(
        info,
        damaged=tuple(os.path.join(label, name) for name in names),
        unsure=tuple(entry.path for entry in largest),
        crowded=tuple(sorted(too_heavy(catalog))[:_MOST_NAMED]),
    )


def describe(
    store: Store, catalog: Catalog, data: ProtectedPath, stored_bytes: int | None = None
) -> SidecarInfo:
    """From the catalog alone. `stored_bytes` is for a side-car that is not on the disk yet."""
    files, size = catalog.extent
    sure, likely = _capacities(catalog)
    largest = max(catalog.groups, key=lambda group: group.size, default=None)
    rows, columns, cell, _, directions, _ = largest.layout.sheet if largest else (0,) * 6
    info = SidecarInfo(
        name=os.path.basename(data.path),
        set_id=largest.id.hex() if largest else "",
        size=size,
        mode=None,
        mtime_ns=None,
        digest=None,
        needed=rows,
        spare=directions,
        systematic=True,
        stripes=1,
        stripe_bytes=size,
        cell_bytes=cell,
        columns=columns,
        stored_bytes=store.stored_bytes() if stored_bytes is None else stored_bytes,
        shards={DATA: (data.label,), SIDECAR: (store.label,)},
        missing=(),
        survives=Guarantee(0, sure.dead_sectors, sure.flipped_bits),
        data=data.label,
        sidecar=store.label,
        is_folder=data.is_folder,
        files=files,
        redundancy=catalog.redundancy / WHOLE,
        sure=sure,
        likely=likely,
        too_large=sum(1 for _ in _unsure(catalog)),
    )
    return info if data.is_folder else of_file(info, next(catalog.entries()), info.name)


def of_file(info: SidecarInfo, entry: ProtectedFile, name: str) -> SidecarInfo:
    stripe_bytes = SECTOR * max(1, -(-sectors_in(entry.size) // _STRIPES))
    return replace(
        info,
        name=name,
        size=entry.size,
        mode=entry.mode,
        mtime_ns=entry.mtime_ns,
        digest=None if entry.digest is None else f"{entry.digest:0{2 * entry.digest_bytes}x}",
        stripes=max(1, -(-entry.size // stripe_bytes)),
        stripe_bytes=stripe_bytes,
    )
