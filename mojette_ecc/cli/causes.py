"""Files that share one cause, such as a missing place, are told of once. The JSON has them all."""

import os
import posixpath
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TypeVar

from mojette_ecc.reports.sets import Report, SetInfo
from mojette_ecc.reports.summary import Failure
from mojette_ecc.support.printing import printable

_T = TypeVar("_T")

_LEAST_ALIKE = 3
"""Two are told as briefly one by one."""
_NAMED, _NAMED_IF_LOST = 3, 20
_PACK = re.compile(r"pack \d+-[0-9a-f]{16}: |/mojette-packs")


def alike(items: Iterable[_T], cause: Callable[[_T], Hashable | None]) -> list[list[_T]]:
    """Group by cause, in the order of first appearance. An item with no cause stands alone."""
    by_cause: dict[Hashable, list[_T]] = {}
    for item in items:
        by_cause.setdefault(cause(item) or object(), []).append(item)
    groups = []
    for group in by_cause.values():
        if len(group) >= _LEAST_ALIKE:
            groups.append(group)
        else:
            groups += ([item] for item in group)
    return groups


def of_report(report: Report) -> Hashable | None:
    """Missing shards are a shared cause. Damage is a file's own, as is what a side-car finds."""
    info = report.info
    is_partly_lost = bool(report.lost_ranges) and not is_wholly_lost(report)
    if type(info) is not SetInfo or report.damage or is_partly_lost:
        return None
    return report.status, info.missing, report.notes, bool(report.written)


def is_wholly_lost(report: Report) -> bool:
    return report.lost_ranges in (((0, report.info.size),), ((0, None),))


def failures(found: Iterable[Failure]) -> Iterator[str]:
    for first, *others in alike(found, _of_failure):
        names = [printable(each.path) for each in others]
        yield "\n".join([first.message, *same_for(names, are_lost=first.kind == "lost")])


def same_for(names: Sequence[str], *, are_lost: bool) -> Iterator[str]:
    """The line that stands for the rest of a group, if there is any."""
    if names:
        most = _NAMED_IF_LOST if are_lost else _NAMED
        listed = ", ".join(names[:most])
        if len(names) > most:
            listed += " and others, which --json lists"
        yield f"  The same goes for {len(names):,} more files: {listed}"


def _of_failure(failure: Failure) -> Hashable:
    """The message, less what names the file: its path, its folder in a place, and its pack."""
    path = printable(failure.path)
    message = failure.message.removeprefix(f"{path}: ").replace(os.sep, "/")
    message = _PACK.sub("", message)
    for name in filter(None, (path, posixpath.dirname(path))):
        message = re.sub(rf"[ /]{re.escape(name)}(?=[:.])", "", message)
    return failure.kind, message
