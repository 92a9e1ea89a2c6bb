"""What a side-car is sure to repair, and what it is likely to."""

import os
from dataclasses import replace

from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.reports.sets import Guarantee
from mojette_ecc.sidecar.format.catalog import WHOLE, Catalog, Group, ProtectedFile
from mojette_ecc.sidecar.format.layout import sectors_in
from mojette_ecc.sidecar.info import DATA, SIDECAR, Capacity, SidecarInfo
from mojette_ecc.sidecar.locating import ProtectedPath, find_data
from mojette_ecc.sidecar.store.store import Store

_STRIPES = 64
_LIKELY_SECTORS = 0.5
_LIKELY_HOLE = 0.75
_BYTES_A_FLIP = 256


def sure_of(group: Group) -> Capacity:
    """As many projections as rows fix those rows; and a ghost has two points for each."""
    layout, sheet = group.layout, group.layout.sheet
    if sheet.rows <= sheet.directions:
        return Capacity(group.size, sum(sectors_in(e.size) for e in group.entries), 8 * group.size)
    aligned = layout.bands > 1 or (len(group.entries) == 1 and layout.run % SECTOR == 0)
    sectors = sheet.directions // (1 if aligned else -(-SECTOR // layout.run) + 1)
    if sheet.cell == SECTOR:
        sectors = 2 * sheet.directions - 1
    return Capacity(max(0, _rows_bytes(group) - 2 * SECTOR), sectors, sectors)


def _rows_bytes(group: Group) -> int:
    """The longest run of cells that meets no more rows than there are projections."""
    return (group.layout.sheet.directions - 1) * group.layout.bands * group.layout.run


def _likely_of(group: Group) -> Capacity:
    layout, sure = group.layout, sure_of(group)
    sums = layout.bands * layout.sheet.directions * layout.run
    return Capacity(
        min(group.size, max(0, int(_LIKELY_HOLE * sums) - 4 * SECTOR)),
        min(
            sectors_in(group.size),
            max(sure.dead_sectors // 4, int(_LIKELY_SECTORS * sums / SECTOR) - 4),
        ),
        sums // _BYTES_A_FLIP,
    )


def describe_sidecar(label: str, given: str | None) -> SidecarInfo:
    store = Store(label, os.path.isdir(label))
    catalog = store.read()
    return describe(store, catalog, find_data(label, catalog.name, catalog.source, given))


def describe(
    store: Store, catalog: Catalog, data: ProtectedPath, stored_bytes: int | None = None
) -> SidecarInfo:
    """`stored_bytes` is for a side-car that is not on the disk as the catalog has it."""
    groups = [group for group in catalog.groups if not group.has_former]
    files, size = catalog.extent
    # A group that survives the loss of all its files sets no limit.
    limited = [g for g in groups if g.layout.sheet.rows > g.layout.sheet.directions] or groups
    sures = [sure_of(group) for group in limited] or [Capacity(0, 0, 0)]
    sure = Capacity(
        min(each.hole_bytes for each in sures),
        min(each.dead_sectors for each in sures),
        min(each.flipped_bits for each in sures),
    )
    # Scattered damage falls on each group by its size, so the weakest for its size decides.
    scaled = [(_likely_of(g), size / max(1, g.size)) for g in limited] or [(Capacity(0, 0, 0), 1)]
    likely = Capacity(
        min(each.hole_bytes for each, _ in scaled),
        min(int(each.dead_sectors * scale) for each, scale in scaled),
        min(int(each.flipped_bits * scale) for each, scale in scaled),
    )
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
        too_large=sum(
            not entry.former and entry.size > _rows_bytes(group)
            for group in catalog.groups
            if group.layout.sheet.rows > group.layout.sheet.directions
            for entry in group.entries
        ),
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
