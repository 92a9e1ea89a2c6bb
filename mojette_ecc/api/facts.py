"""Reports from the facts that the kernel's one-step calls return."""

from functools import lru_cache
from typing import Any, TypeVar

from mojette_ecc.format.description import FIXED_BYTES, Description, unpack
from mojette_ecc.format.layout import layout_of
from mojette_ecc.kernel.interface import GONE, Facts
from mojette_ecc.reports.sets import Report, SetInfo
from mojette_ecc.shards.report import describe

_T = TypeVar("_T")


def frozen(kind: type[_T], fields: dict[str, Any]) -> _T:
    """A frozen dataclass from all its fields. Its __init__ takes longer than a small decode."""
    made = object.__new__(kind)
    object.__setattr__(made, "__dict__", fields)
    return made


def report_from(facts: Facts) -> Report:
    """What the general path reports of the same shards, none of which is damaged."""
    given, set_id, description, digest, size, columns, stored = facts
    usual_info, usual_report = _usual(given)
    info, report = usual_info.copy(), usual_report.copy()
    if description is not None:
        recorded = unpack(description)
        info.update(name=recorded.name, mode=recorded.mode, mtime_ns=recorded.mtime_ns)
    info["set_id"], info["digest"] = set_id, digest
    info["size"] = info["stripe_bytes"] = size
    info["columns"], info["stored_bytes"] = columns, stored
    # No two reports share anything that can be changed.
    info["shards"] = info["shards"].copy()
    report["methods"], report["mended"] = report["methods"].copy(), {}
    report["info"] = frozen(SetInfo, info)
    return frozen(Report, report)


@lru_cache(maxsize=256)
def _usual(given: tuple[int, int, bool, int, bytes]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of a SetInfo and a Report, right in all that does not depend on the content."""
    needed, spare, systematic, cell, numbers = given
    labels: dict[int, tuple[str, ...]] = {}
    for number, position in sorted((n, at) for at, n in enumerate(numbers) if n != GONE):
        labels[number] = (*labels.get(number, ()), f"shards[{position}]")
    layout = layout_of(needed, spare, systematic, cell, 1, FIXED_BYTES)
    info = describe(b"", layout, Description(), b"", 1, layout.last_stripe(0, 0, cell), labels)
    method = "read" if layout.code.holds_row(list(labels)[needed - 1]) else "peel"
    report = Report(info, "repairable" if info.missing else "intact", methods={method: 1})
    return dict(vars(info)), dict(vars(report))
