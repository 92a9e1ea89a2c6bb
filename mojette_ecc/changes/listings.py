"""Tell at little cost that a whole folder is as it was recorded."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

Row = tuple[Any, ...]
"""It starts with a file's path, size, time and mode."""


def fingerprint(rows: Iterable[Row]) -> int:
    """The same for the same rows in any order, within this process.

    The hash of a string has 64 bits and a random key. That of a tuple would not do: it is so nearly
    linear that two changes could cancel.
    """
    return sum([hash(f"{row[0]}\0{row[1]} {row[2]} {row[3]}") for row in rows])


class Listings:
    """The fingerprint of each folder's own files, as they were recorded."""

    def __init__(self) -> None:
        self._recorded: defaultdict[str, int] = defaultdict(int)

    def add(self, rows: Iterable[Row]) -> None:
        by_folder = defaultdict(list)
        for row in rows:
            by_folder[row[0].rpartition("/")[0]].append(row)
        for folder, own in by_folder.items():
            self._recorded[folder] += fingerprint(own)

    def confirm(self, folder: str, seen: int) -> bool:
        """Whether this is the folder's fingerprint. If so, it is no longer in doubt."""
        if self._recorded.get(folder, 0) != seen:
            return False
        self._recorded.pop(folder, None)
        return True

    def in_doubt(self, path: str) -> bool:
        """Whether this recorded file lies in a folder that has not been confirmed."""
        return path.rpartition("/")[0] in self._recorded

    @property
    def all_confirmed(self) -> bool:
        return not self._recorded
