"""What paths alone tell: which are the same name, and where a folder has gone."""

import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator

from mojette_ecc.support.portable import name_bytes, shortened

RESTORED = ".mojette-restored"
KEPT = ".mojette-changed"
STEM_BYTES = 200
"""So much of a name is kept when something is added, to stay within the limit of 255."""
_ENDING_BYTES = 16
_KEPT_ENDING = re.compile(rf"{re.escape(KEPT)}(-\d+)?\Z")


def parents(path: str) -> Iterator[str]:
    """The folders that hold this path, the nearest first. The last is ""."""
    while path:
        path = path.rpartition("/")[0]
        yield path


def last_part(path: str) -> str:
    return path.rpartition("/")[2]


def is_kept_name(path: str) -> bool:
    """Whether it is named as a repair names the changed file that it keeps."""
    return _KEPT_ENDING.search(path) is not None


def name_for_displaced(path: str, number: int) -> str:
    """For a file whose name another has taken. It keeps its ending, so that it still opens."""
    folder, name = posixpath.split(path)
    stem, ending = posixpath.splitext(name)
    if len(name_bytes(ending)) > _ENDING_BYTES:
        stem, ending = name, ""
    mark = RESTORED if number == 1 else f"{RESTORED}-{number}"
    return posixpath.join(
        folder, shortened(stem.partition(RESTORED)[0], STEM_BYTES) + mark + ending
    )


class FolderMoves:
    """Where folders have gone, as the files that were found again show it.

    A folder has moved to where most of its files are now, if it is gone, or if none of its files
    has stayed and another folder has taken its name.
    """

    def __init__(
        self,
        moves: Iterable[tuple[str, str]],
        present: Collection[str],
        staying: Callable[[], Iterable[str]],
    ) -> None:
        votes: defaultdict[str, Counter[str]] = defaultdict(Counter)
        for old, new in moves:
            for before, after in zip(parents(old), parents(new), strict=False):
                votes[before][after] += 1
                if last_part(before) != last_part(after):
                    break
        likeliest = {old: counts.most_common(1)[0][0] for old, counts in votes.items() if old}
        moved = {old: new for old, new in likeliest.items() if old != new}
        refilled = set(moved.values()) & moved.keys()
        if refilled:
            for path in staying():
                refilled.difference_update(parents(path))
        self._moved = {
            old: new for old, new in moved.items() if old in refilled or old not in present
        }

    def follow(self, path: str) -> str:
        for folder in parents(path):
            if folder in self._moved:
                return posixpath.join(self._moved[folder], path[len(folder) + 1 :])
        return path
