"""Reports as lines of text. What encode and decode do not need is imported where it is used."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence

from mojette_ecc.backends.urls import redact
from mojette_ecc.cli import causes
from mojette_ecc.cli.shell import quoted
from mojette_ecc.cli.units import counted, lost_bytes, size
from mojette_ecc.kernel.interface import PAYLOAD
from mojette_ecc.reports.removals import Removal
from mojette_ecc.reports.sets import Report, SetInfo
from mojette_ecc.reports.status import WORST_FIRST, Reason
from mojette_ecc.reports.summary import Summary
from mojette_ecc.support.printing import printable

DRY_RUN = "This was a dry run: nothing has been changed."

_MAP_WIDTH = 64
_SHOWN = 20
_METHODS = {
    "read": "read as stored",
    "peel": "peeled from intact shards",
    "prony": "errors located and corrected from the line sums (Prony)",
    "peel_around": "peeled around the bad sectors",
    "solve": "bad sectors solved for as a linear system",
    "search": "errors found by a search along the line sums",
}

_SAID_AS: dict[str, str] = {Reason.WORSE_COPY: "repaired or moved"}
"""To a reader, "worse copy" says that a shard was damaged, though it may only have moved."""


def encoded(info: SetInfo) -> list[str]:
    first, last = info.shards[0][0], info.shards[len(info.shards) - 1][0]
    return [
        f"{_name(info)}: {size(info.size)} in {counted(len(info.shards), 'shard')}, "
        f"{size(info.stored_bytes)} in all",
        f"  {printable(first)} to {printable(last)}" if first != last else f"  {printable(first)}",
    ]


def tolerance(needed: int, spare: int, places: int, spare_places: int) -> str:
    lost = f"Any {spare} of the {needed + spare} shards" if spare else "No shard"
    if places == 1:
        return f"{lost} can be lost."
    if not spare_places:
        return f"{lost} can be lost, but losing one of the {places} places can lose the data."
    return f"{lost} can be lost, or any {spare_places} of the {places} places."


def counts(summary: Summary) -> str:
    listed = ", ".join(f"{count:,} {outcome}" for outcome, count in summary.counts.items())
    return listed or "no files"


def removals(removed: Sequence[Removal], dry_run: bool) -> Iterator[str]:
    """A dry run lists each. A real run counts them, and leaves the list to --json."""
    if dry_run:
        for each in removed:
            yield f"would remove or replace {printable(each.path)} ({each.reason})"
    elif removed:
        reasons = sorted(Counter(each.reason for each in removed).items())
        why = ", ".join(f"{count:,} {_SAID_AS.get(reason, reason)}" for reason, count in reasons)
        yield f"Removed or replaced {counted(len(removed), 'file')}: {why}."


def restored(report: Report, wanted: tuple[int, int | None] | None) -> Iterator[str]:
    what = size(report.info.size)
    if not report.methods and not report.written and report.status == "intact" and report.notes:
        yield from report.notes
        return
    if wanted is not None:
        end = report.info.size or 0
        what = f"bytes {wanted[0]} to {end if wanted[1] is None else min(wanted[1], end)}"
    where = "".join(f" to {printable(path)}" for path in report.written)
    yield f"{_name(report.info)}: {'salvaged' if report.lost_ranges else 'restored'} {what}{where}"
    yield from _findings(report)
    yield from _methods(report)
    if report.status == "repairable":
        yield "  The data is right. To repair the shards, use mojette repair."


def restored_tree(summary: Summary) -> Iterator[str]:
    for report, *others in _worst_first(summary):
        yield f"{_name(report.info)}: {'salvaged' if report.lost_ranges else 'restored'}"
        yield from _findings(report, missing=False)
        yield from (f"  written as {printable(path)}" for path in report.written)
        yield from _same_for(others)
    yield from _more(summary)
    yield from removals(summary.removals, False)
    yield counts(summary)


def verified(summary: Summary, command: str | None) -> Iterator[str]:
    from mojette_ecc.cli import sidecars
    from mojette_ecc.sidecar.info import SidecarInfo

    failed, drawn = {failure.path for failure in summary.failures}, set()
    for report, *others in _worst_first(summary):
        if isinstance(report.info, SidecarInfo):
            yield from sidecars.checked(report, report.info)
            continue
        if report.status == "repairable" and not report.damage and report.info.name in failed:
            yield _heading(report, {"repairable": "not fully checked"})
            yield from _same_for(others)
            continue
        flaw = "damaged, repairable" if report.damage or report.info.missing else "needs repair"
        yield _heading(report, {"repairable": flaw, "lost": "CANNOT BE RESTORED"})
        # The files in one stripe of a pack would all have the same map.
        picture = report.info.set_id, report.damage, tuple(report.info.shards.values())
        is_flawed = report.damage or report.info.missing or report.lost_ranges
        if is_flawed and not others and picture not in drawn:
            drawn.add(picture)
            yield from _map(report)
        yield from _findings(report)
        if report.margin is not None and not report.lost_ranges:
            yield f"  margin: {_margin(report.margin)}"
        yield from _same_for(others)
    yield from _closing(summary)
    yield from sidecars.advice(summary)
    if command is not None:
        yield f"To repair: {command}"


def repaired(summary: Summary, dry_run: bool) -> Iterator[str]:
    from mojette_ecc.cli import sidecars
    from mojette_ecc.sidecar.info import SidecarInfo

    for report, *others in _worst_first(summary):
        if isinstance(report.info, SidecarInfo):
            yield from sidecars.checked(report, report.info, dry_run=dry_run)
            continue
        unrepaired = "would be repaired" if dry_run else "still damaged"
        yield _heading(
            report, {"repairable": unrepaired, "lost": "CANNOT BE RESTORED, left as it is"}
        )
        yield from _findings(report)
        yield from _methods(report)
        for path in report.written:
            yield f"  {'would write' if dry_run else 'wrote'} {printable(path)}"
        yield from _same_for(others)
    yield from removals(summary.removals, dry_run)
    yield from _closing(summary)
    yield from sidecars.advice(summary)


def described(sets: Sequence[SetInfo]) -> Iterator[str]:
    from mojette_ecc.cli import sidecars
    from mojette_ecc.sidecar.info import SidecarInfo

    for position, info in enumerate(sets):
        if isinstance(info, SidecarInfo):
            yield from sidecars.described(info)
            continue
        total = info.needed + info.spare
        rows = {
            "size": size(info.size)
            + (f" ({info.size:,} bytes)" if (info.size or 0) > 1023 else ""),
            "set": f"{info.set_id} (kept: no longer current)" if info.kept else info.set_id,
            "modified": moment(info.mtime_ns),
            "mode": None if info.mode is None else f"{info.mode:03o}",
            "code": f"{info.needed}+{info.spare}, "
            + ("systematic" if info.systematic else "every shard a projection"),
            "geometry": f"{counted(info.stripes, 'stripe')} of {size(info.stripe_bytes)}: "
            f"{info.needed} x {info.columns:,} cells of {info.cell_bytes:,} bytes",
            "reads": _reads(info),
            "stored": _overhead(info),
            "shards": f"{len(info.shards)} of {total} found"
            + (f"; missing: {_numbers(info.missing)}" if info.missing else ""),
            "survives": _survives(info),
        }
        if position:
            yield ""
        yield _name(info)
        for key, text in rows.items():
            if text is not None:
                yield f"  {key:<9} " + text.replace("\n", "\n" + " " * 12)


def lost_ranges(report: Report) -> str:
    return f"{_path(report)}: {lost_bytes(report.lost_ranges)}"


def losses(reports: Iterable[Report]) -> Iterator[str]:
    for first, *others in causes.alike(reports, causes.is_wholly_lost):
        line = lost_ranges(first)
        if others:
            line = f"{_path(first)}: nothing of it can be restored"
        yield "\n".join([line, *causes.same_for(list(map(_path, others)), are_lost=True)])


def told_losses(summary: Summary) -> set[int]:
    """The ids of the reports whose lines already say what is lost."""
    from mojette_ecc.sidecar.info import SidecarInfo

    return {id(each) for each, *_ in _worst_first(summary) if isinstance(each.info, SidecarInfo)}


def repair_command(
    places: Sequence[str], which: Sequence[str] | None, data: str | None = None
) -> str:
    words = [f"./{place}" if place.startswith("-") else redact(place) for place in places]
    words += (f"--set={each}" for each in which or ())
    if data is not None:
        words.append(f"--data={data}")
    return " ".join(["mojette", "repair", *map(quoted, words)])


def _name(info: SetInfo) -> str:
    return printable(info.name) or f"set {info.set_id}"


def _heading(report: Report, words: dict[str, str]) -> str:
    info = report.info
    about = f"{size(info.size)}, {info.needed}+{info.spare}"
    return f"{_name(info)} ({about}): {words.get(report.status, report.status)}"


def _path(report: Report) -> str:
    return printable(getattr(report.info, "path", "")) or _name(report.info)


def _worst_first(summary: Summary) -> list[list[Report]]:
    """The groups of reports that are shown. The weakest of each comes first, and speaks for it."""
    failed = {failure.path for failure in summary.failures}

    def cause(report: Report) -> Hashable | None:
        shared = causes.of_report(report)
        return None if shared is None else (shared, report.info.name in failed)

    reports = sorted(summary.reports, key=lambda report: WORST_FIRST.index(report.status))
    groups = causes.alike(reports, cause)[:_SHOWN]
    return [sorted(group, key=lambda report: report.margin or 0) for group in groups]


def _same_for(others: Sequence[Report]) -> Iterator[str]:
    are_lost = any(report.lost_ranges for report in others)
    return causes.same_for([_name(report.info) for report in others], are_lost=are_lost)


def _more(summary: Summary) -> Iterator[str]:
    if more := len(summary.reports) - sum(map(len, _worst_first(summary))):
        yield f"and {more:,} more, which --json lists"


def _closing(summary: Summary) -> Iterator[str]:
    yield from _more(summary)
    if len(summary.reports) != 1 or sum(summary.counts.values()) != 1:
        yield f"In all: {counts(summary)}"
    if summary.spare_places:
        yield f"Any {counted(summary.spare_places, 'place')} can be lost."
    elif summary.spare_places == 0:
        yield "No place can be lost."


def _findings(report: Report, *, missing: bool = True) -> Iterator[str]:
    if missing and (gone := report.info.missing):
        yield f"  missing: {_numbered('shard', gone)}"
    sectors: Counter[tuple[int, str]] = Counter()
    for damage in report.damage:
        sectors[damage.shard, damage.where] += damage.sectors
    for (shard, where), count in sorted(sectors.items()):
        yield f"  damaged: shard {shard}, {counted(count, 'sector')} ({printable(where)})"
    for note in report.notes:
        yield "  " + note.replace("\n", "\n  ")


def _methods(report: Report) -> Iterator[str]:
    if report.corrected_line_sums:
        yield f"  corrected: {counted(report.corrected_line_sums, 'line sum')}"
    for method, words in _METHODS.items():
        stripes = sorted(stripe for stripe, used in report.mended.items() if used == method)
        if stripes:
            yield f"  {_numbered('stripe', stripes)}: {words}"
    if report.info.missing and report.methods and not report.mended and not report.lost_ranges:
        yield "  every stripe: " + " or ".join(_METHODS[method] for method in report.methods)


def _map(report: Report) -> Iterator[str]:
    """A row for each shard and a column for each stripe, or for several in a long file."""
    info = report.info
    each = -(-info.stripes // _MAP_WIDTH)
    columns = range(-(-info.stripes // each))
    bad = {(damage.shard, damage.stripe // each) for damage in report.damage}
    scale = f", {each} to a column" if each > 1 else ""
    stripes = f"stripes 0 to {info.stripes - 1}" if info.stripes > 1 else "stripe 0"
    yield f"  {stripes}{scale} (. intact, x damaged, - missing)"
    for shard in range(info.needed + info.spare):
        marks = ("-" if shard in info.missing else ".x"[(shard, c) in bad] for c in columns)
        yield f"  shard {shard:>2}  {''.join(marks)}"
    # The ranges of a file in a pack do not count from the first stripe.
    packed = info.size is not None and info.size <= (info.stripes - 1) * info.stripe_bytes > 0
    if report.lost_ranges and not packed:
        width = each * max(1, info.stripe_bytes)

        def is_lost(column: int) -> bool:
            return any(
                start // width <= column and (end is None or column * width < max(end, 1))
                for start, end in report.lost_ranges
            )

        yield f"  lost      {''.join(' !'[is_lost(column)] for column in columns)}".rstrip()


def _margin(margin: int) -> str:
    if margin > 0:
        return f"{counted(margin, 'more shard')} can be lost"
    if margin == 0:
        return "no intact shard to spare in the worst stripe"
    return "the worst stripe has too few intact shards, and survives only by error correction"


def _overhead(info: SetInfo) -> str | None:
    if (info.size or 0) < 1024 or info.size is None or info.stored_bytes is None:
        return None if info.stored_bytes is None else size(info.stored_bytes)
    ratio, least = info.stored_bytes / info.size, (info.needed + info.spare) / info.needed
    overhead = f"overhead {ratio / least - 1:.1%} beyond {least:.2f}x"
    return f"{size(info.stored_bytes)} in all shards: {ratio:.3f}x the data, {overhead}"


def _reads(info: SetInfo) -> str | None:
    """Smaller stripes have smaller cells, and a dead sector then takes several."""
    if info.stripes == 1 or info.cell_bytes >= PAYLOAD:
        return None
    cells, text = (
        PAYLOAD // info.cell_bytes,
        f"any read fetches a stripe of {size(info.stripe_bytes)}",
    )
    if info.systematic:
        return text
    sure = counted((info.needed - 1) // cells, "dead sector")
    return (
        f"{text}. A dead sector costs {cells} cells, so with no spare\n"
        f"left, a stripe is sure to survive {sure}; with cells of a sector, {info.needed - 1}"
    )


def _survives(info: SetInfo) -> str:
    sure = info.survives
    if sure is None:
        return f"nothing: {info.needed} shards are needed"
    lines = [
        "if the shards found are intact, any one of:",
        f"- {counted(sure.lost_shards, 'more lost shard')}",
        f"- {counted(sure.dead_sectors_per_stripe, 'dead 4 KiB sector')} in each stripe",
        f"- {counted(sure.wrong_words_per_stripe, 'wrong word')} in each stripe, without checksums",
    ]
    if info.systematic:
        lines.append("With every spare gone, the systematic layout corrects nothing.")
    return "\n".join(lines)


def moment(mtime_ns: int | None) -> str | None:
    from datetime import UTC, datetime, timedelta

    if mtime_ns is None:
        return None
    try:
        then = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=mtime_ns // 10**9)
    except OverflowError:
        return f"{mtime_ns // 10**9} seconds from 1970"
    return f"{then:%Y-%m-%d %H:%M:%S} UTC"


def _numbered(noun: str, numbers: Sequence[int]) -> str:
    plural = noun if len(numbers) == 1 else f"{noun}s"
    return f"{plural} {_numbers(numbers)}"


def _numbers(numbers: Iterable[int]) -> str:
    """As in 1, 2, 5-9."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and runs[-1][-1] == number - 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return ", ".join(f"{r[0]}-{r[-1]}" if len(r) > 2 else ", ".join(map(str, r)) for r in runs)
