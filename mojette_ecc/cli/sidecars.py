"""Reports on side-cars as lines of text."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from mojette_ecc.cli.units import counted, lost_bytes, size
from mojette_ecc.reports.sets import Report
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Summary
from mojette_ecc.sidecar.info import DATA, SIDECAR, Capacity, SidecarInfo
from mojette_ecc.support.printing import printable, some_of

_PARTS = {DATA: "data", SIDECAR: "side-car"}
_NOTHING = Capacity(0, 0, 0)
_MOST_NAMED = 20
_STATES = {
    "repairable": "damaged, repairable",
    "lost": "CANNOT BE RESTORED",
    "changed": "changed since it was protected",
}


def protected(summary: Summary, counts: str) -> Iterator[str]:
    for report in summary.reports:
        if isinstance(info := report.info, SidecarInfo):
            yield f"{printable(info.data)}: {counts}; {size(info.size)}"
            yield f"  {printable(info.sidecar)}: {_stored(info)}"


def checked(report: Report, info: SidecarInfo, *, dry_run: bool = False) -> Iterator[str]:
    """What verify or repair found of one file."""
    about = "" if info.size is None else f" ({size(info.size)})"
    state = _STATES.get(report.status, report.status)
    if dry_run and report.written and report.status == Status.REPAIRABLE:
        state = "damaged, would be repaired"
    if info.missing:
        state = "missing, " + state.removeprefix("damaged, ")
    yield f"{printable(info.path or info.name)}{about}: {state}"
    if report.damage and not info.missing and report.status != Status.CHANGED:
        yield from _map(report)
    for note in report.notes:
        yield f"  {note}"
    if report.lost_ranges and report.lost_ranges != ((0, info.size),):
        yield f"  {lost_bytes(report.lost_ranges)}"
    verb = "would write" if dry_run else "wrote"
    for path in report.written:
        if path != info.path:
            yield f"  {verb} {printable(path)}"
        elif report.status == Status.LOST:
            yield f"  {verb} the sectors that can be restored"


def advice(summary: Summary) -> Iterator[str]:
    changed = [report for report in summary.reports if report.status == Status.CHANGED]
    if changed and all(report.in_doubt for report in changed):
        yield "To get the old content back, use mojette repair --force."
    elif changed:
        yield "To accept what has changed, use mojette protect. To revert it, repair --force."


def without_edits(summary: Summary) -> Summary:
    """Leaves a change that may be damage, and an edited file whose side-car is damaged."""

    def is_mere_edit(report: Report) -> bool:
        is_flawed = any(damage.shard == SIDECAR for damage in report.damage)
        return report.status == Status.CHANGED and not (report.in_doubt or is_flawed)

    return replace(summary, reports=tuple(r for r in summary.reports if not is_mere_edit(r)))


def described(info: SidecarInfo) -> Iterator[str]:
    files = f" in {counted(info.files, 'file')}" if info.is_folder else ""
    which = " (the largest grid)" if info.is_folder else ""
    yield printable(info.name)
    yield f"  data      {printable(info.data)}: {size(info.size)}{files}"
    yield f"  side-car  {printable(info.sidecar)}: {_stored(info)}"
    yield (
        f"  geometry  {info.spare} projections of {info.needed:,} x {info.columns:,} cells "
        f"of {info.cell_bytes:,} bytes{which}"
    )
    if info.damaged:
        yield f"  DAMAGED   recovery data is missing or damaged: {some_of(info.damaged)}"
        yield "            mojette repair mends it, or says what else to do."
    yield from _promises(info)
    if info.unsure:
        named = ", ".join(info.unsure[:_MOST_NAMED])
        if info.too_large > _MOST_NAMED:
            named += f" and {info.too_large - _MOST_NAMED:,} more"
        yield f"  at risk   not sure to come back if deleted: {printable(named)}"
    if info.crowded:
        yield f"  crowded   may not come back if deleted: {some_of(info.crowded, _MOST_NAMED)}"
        yield "            mojette protect --renew changes that, and takes no more room."


def _promises(info: SidecarInfo) -> Iterator[str]:
    sure = list(_beyond(info.sure, _NOTHING))
    if not sure:
        yield "  sure      nothing"
    else:
        if info.is_folder and info.too_large < info.files:
            sure.append(
                "a deleted file, but for those at risk" if info.unsure else "a deleted file"
            )
        yield "  sure      wherever it falls, if the side-car is intact, any one of:"
        yield from (f"            - {each}" for each in sure)
    if likely := list(_beyond(info.likely, info.sure)):
        yield "  likely    also, at random places and in the side-car as well, any one of:"
        yield from (f"            - {each}" for each in likely)
    else:
        yield "  likely    no more than that"


def _beyond(capacity: Capacity, other: Capacity) -> Iterator[str]:
    if capacity.hole_bytes > other.hole_bytes:
        yield f"a hole of {size(capacity.hole_bytes)}"
    if capacity.dead_sectors > other.dead_sectors:
        yield counted(capacity.dead_sectors, "dead 4 KiB sector")
    if capacity.flipped_bits > other.flipped_bits:
        yield counted(capacity.flipped_bits, "flipped bit")


def _stored(info: SidecarInfo) -> str:
    share = (info.stored_bytes or 0) / (info.size or 1)
    if share > 1:
        return size(info.stored_bytes)
    return f"{size(info.stored_bytes)}, {share:.1%} of the data"


def _map(report: Report) -> Iterator[str]:
    info = report.info
    sectors: Counter[int] = Counter()
    for damage in report.damage:
        sectors[damage.shard] += damage.sectors
    bad, columns = {(each.shard, each.stripe) for each in report.damage}, range(info.stripes)
    yield "  from start to end (. intact, x damaged)"
    for part, count in sorted(sectors.items()):
        marks = "".join(".x"[(part, column) in bad] for column in columns)
        yield f"  {_PARTS[part]:<9} {marks}  {counted(count, 'sector')}"
    lost = {
        column
        for start, end in report.lost_ranges
        for column in range(start // info.stripe_bytes, -(-(end or 0) // info.stripe_bytes))
    }
    if lost:
        yield f"  lost      {''.join(' !'[column in lost] for column in columns)}".rstrip()
