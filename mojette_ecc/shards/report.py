"""Describe a set from its layout."""

from collections.abc import Mapping

from mojette_ecc.format.description import Description
from mojette_ecc.format.layout import Layout, StripeLayout
from mojette_ecc.kernel.interface import PAYLOAD
from mojette_ecc.reports.sets import Damage, Guarantee, Report, SetInfo

# Pickles of releases 1.0 and 1.1 look for the four classes here.
__all__ = ["Damage", "Guarantee", "Report", "SetInfo", "describe"]


def describe(
    set_id: bytes,
    layout: Layout,
    description: Description,
    digest: bytes | None,
    stripes: int,
    last: StripeLayout | None,
    shards: Mapping[int, tuple[str, ...]],
) -> SetInfo:
    code = layout.code
    first = last if last is not None and stripes == 1 else layout.full_stripe(0)
    size, stored = description.size, None
    if last is not None:
        size = (stripes - 1) * layout.stripe_bytes + last.length
        stored = sum(layout.shard_size(stripes - 1, last, shard) for shard in range(code.shards))
    return SetInfo(
        name=description.name,
        set_id=set_id.hex(),
        size=size,
        mode=description.mode,
        mtime_ns=description.mtime_ns,
        digest=None if digest is None else digest.hex(),
        needed=code.needed,
        spare=code.spare,
        systematic=code.systematic,
        stripes=stripes,
        stripe_bytes=first.length,
        cell_bytes=first.geometry.cell,
        columns=first.geometry.columns,
        stored_bytes=stored,
        shards=shards,
        missing=tuple(shard for shard in range(code.shards) if shard not in shards),
        survives=_guarantee(
            layout, min(first.geometry.cell, (last or first).geometry.cell), shards
        ),
    )


def _guarantee(layout: Layout, cell: int, shards: Mapping[int, object]) -> Guarantee | None:
    needed, present = layout.code.needed, len(shards)
    spare = present - needed
    if spare < 0:
        return None
    if layout.code.systematic:
        all_rows = all(row in shards for row in range(needed))
        return Guarantee(spare, spare, spare // 2 if all_rows else 0)
    # d directions fill fewer than d known places. Or first drop the spare shards.
    cells = PAYLOAD // cell
    sectors = max((present - 1) // cells, spare + (needed - 1) // cells)
    return Guarantee(spare, sectors, (present - 1) // 2)
