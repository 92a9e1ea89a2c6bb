"""Walk a source folder, for encode and for protect. Links are never followed."""

import errno
import os
import stat
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from mojette_ecc.backends.local import any_length
from mojette_ecc.changes.patterns import Patterns
from mojette_ecc.support.portable import name_bytes

Parts = tuple[str, ...]


class Sighting(NamedTuple):
    """A name in a folder of the source."""

    folder: Parts
    name: str
    path: str
    status: os.stat_result


class Walk:
    """Gives the names of each folder together and sorted, and then enters its subfolders."""

    def __init__(
        self,
        root: str,
        exclude: Patterns,
        on_error: Callable[[Parts, OSError], None],
        closed: Collection[str] = (),
    ) -> None:
        """`closed` are the real paths of folders that are seen, but not entered.

        A folder may be added to them when it is seen.
        """
        self._root, self._exclude = root.rstrip(os.sep), exclude or None
        self._given = root
        self._on_error, self._closed = on_error, closed
        self.excluded = 0
        """How many names the patterns have left out so far."""

    def __iter__(self) -> Iterator[Sighting]:
        waiting: list[Parts] = [()]
        while waiting:
            folder = waiting.pop()
            subfolders = []
            for each in self._list(folder):
                yield each
                if stat.S_ISDIR(each.status.st_mode) and each.path not in self._closed:
                    subfolders.append((*folder, each.name))
            waiting += reversed(subfolders)

    def _list(self, folder: Parts) -> Iterator[Sighting]:
        prefix, exclude = os.sep.join((self._root, *folder, "")), self._exclude
        try:
            names = sorted(os.listdir(any_length(prefix.rstrip(os.sep)) if folder else self._given))
        except OSError as error:
            self._on_error(folder, error)
            return
        for name in names:
            try:
                if not name.isascii():
                    _require_recordable(name)
                status = os.lstat(any_length(path := prefix + name))
            except FileNotFoundError:
                continue
            except OSError as error:
                if not (exclude and exclude.match((*folder, name), True)):
                    self._on_error((*folder, name), error)
                continue
            if exclude and exclude.match((*folder, name), stat.S_ISDIR(status.st_mode)):
                self.excluded += 1
            else:
                # This takes half the time of the class's own constructor.
                yield tuple.__new__(Sighting, (folder, name, path, status))


def _require_recordable(name: str) -> None:
    """Windows allows half a character in a name, which no other system could read back."""
    try:
        name_bytes(name)
    except UnicodeEncodeError:
        raise OSError(errno.EILSEQ, "its name is not valid Unicode, so rename it") from None
