"""Learn from all the files of a folder whether their times can be believed."""

from collections.abc import Callable, Iterable
from heapq import heappush, heappushpop
from typing import TypeVar

from mojette_ecc.changes.judge import Clock, Stamped, is_untouched

_WITNESSES = 16
"""So many files are read. They are the smallest, as any file says as much about a copy."""

_Recorded = TypeVar("_Recorded", bound=Stamped)


def read_clock(
    files: Iterable[tuple[_Recorded, Stamped]], has_old_content: Callable[[_Recorded], bool]
) -> Clock:
    """`files` pairs each record with the file as it is seen now."""
    total = untouched = retimed = 0
    smallest: list[tuple[int, int, _Recorded]] = []
    for recorded, seen in files:
        if not recorded.size:
            continue
        total += 1
        if is_untouched(recorded, seen):
            untouched += 1
        elif recorded.size == seen.size:
            retimed += 1
            push = heappush if len(smallest) < _WITNESSES else heappushpop
            push(smallest, (-recorded.size, retimed, recorded))
    # The file that is being judged is one of the total, and no witness for itself.
    others = total - 1
    if untouched and 2 * untouched > others:
        return Clock.STEADY
    if 2 * retimed <= others:
        return Clock.UNKNOWN
    unchanged = sum(has_old_content(recorded) for _, _, recorded in smallest)
    if unchanged and 2 * retimed * unchanged > others * len(smallest):
        return Clock.RESET
    return Clock.UNKNOWN
