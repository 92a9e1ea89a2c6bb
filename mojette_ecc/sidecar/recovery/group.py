"""Recover some files of a group."""

from collections.abc import Sequence
from dataclasses import replace

from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.shards import pipeline
from mojette_ecc.sidecar.reading import Meter
from mojette_ecc.sidecar.recovery.bands import recover_band
from mojette_ecc.sidecar.recovery.checking import BAD, UNCONFIRMED, Subject, check
from mojette_ecc.sidecar.recovery.fixes import Fixes
from mojette_ecc.sidecar.recovery.realigning import realign
from mojette_ecc.sidecar.store.parity import Parity


def recover(
    parity: Parity,
    subjects: list[Subject],
    wanted: set[int],
    keep: bool,
    threads: int | None,
    meter: Meter,
) -> Fixes:
    """Mark the subjects' sectors that are recovered. Without `keep` their bytes are not kept."""

    def moved(subjects: Sequence[Subject], eager: bool) -> bool:
        tried = range(len(subjects)) if eager else wanted
        found = {index for index in tried if realign(parity, index, subjects[index], eager=eager)}
        if found:
            meter.expect(sum(subjects[index].entry.size for index in found))
            check(parity, subjects, threads, meter, only=found)
        return bool(found)

    copies = [replace(each, bad=each.bad and each.bad.copy()) for each in subjects]
    moved(subjects, eager=False)
    fixes = _recover_bands(parity, subjects, Fixes(wanted, keep=keep), threads, meter)
    if (
        (whole := _whole(subjects, fixes)) != wanted
        and moved(copies, eager=True)
        and any(a.shifts != b.shifts for a, b in zip(subjects, copies, strict=True))
    ):
        other = _recover_bands(parity, copies, Fixes(wanted, keep=keep), threads, meter)
        if _whole(copies, other) > whole:
            fixes, other, subjects[:] = other, fixes, copies
        other.close()
    if any(UNCONFIRMED in (subjects[index].bad or b"") for index in _whole(subjects, fixes)):
        # The digest outranks the tables, so it is they that are wrong.
        parity.flawed = parity.flawed or {0}
    return fixes


def _whole(subjects: Sequence[Subject], fixes: Fixes) -> set[int]:
    return {index for index, part in fixes.parts.items() if subjects[index].adds_up(part)}


def _recover_bands(
    parity: Parity, subjects: Sequence[Subject], fixes: Fixes, threads: int | None, meter: Meter
) -> Fixes:
    layout = parity.group.layout
    # Heavy damage takes several times the memory of the sums, so its bands go one by one.
    heavy = 8 * SECTOR * sum((each.bad or b"").count(BAD) for each in subjects) > layout.sums_bytes
    try:
        pipeline.run(
            lambda band, *_: recover_band(parity, band, subjects, fixes, meter),
            layout.bands,
            1 if heavy else threads,
            3 * layout.sums_bytes // 2,
        )
    except BaseException:
        fixes.close()
        raise
    return fixes
