"""Write restored files, and decide what becomes of one that is there already."""

import os
import stat
from collections.abc import Callable
from itertools import chain, count
from typing import NamedTuple

from mojette_ecc.backends import local
from mojette_ecc.backends.base import Access, explained
from mojette_ecc.errors import UsageError
from mojette_ecc.gate.drafts import Draft, already_exists, name_rules
from mojette_ecc.gate.outputs import clear_way, is_folder
from mojette_ecc.gate.rules import AskedFor
from mojette_ecc.operations.options import Restoring
from mojette_ecc.reports.removals import RemovalLog
from mojette_ecc.repository.base import Entry
from mojette_ecc.shards.tally import Tally
from mojette_ecc.support.portable import NameRules, is_plain, substitute
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Bytes, Writable, write_fully

STEM_CHARACTERS = 200
"""So much of a name is kept when an ending is added, to stay within the limit of 255."""
HOLE_BYTES = 64 << 10
_ZEROS = bytes(HOLE_BYTES)

Decode = Callable[[Writable], Tally]


class Written(NamedTuple):
    tally: Tally
    name: str
    refused: list[str]
    """The attributes that the disk would not set."""


def rules_of(folder: str) -> NameRules:
    """What the disk does to names. The folder's time stays as it is."""
    place = local.LocalPlace(folder)
    while not os.path.isdir(place.path) and place.path != os.path.dirname(place.path):
        place = local.LocalPlace(os.path.dirname(place.path))
    with local.keeping_time(place.path):
        return name_rules(place)


def name_in(folder: str, name: str) -> str:
    """The name, or its substitute if the disk forbids it."""
    if is_plain(name) or rules_of(folder).allows(name):
        return name
    return substitute(name)


def may_write(path: str, how: Restoring) -> bool:
    """For an output that exists: skip it, replace it, or refuse."""
    if not os.path.lexists(path):
        return True
    if how.skip_existing:
        return False
    if is_folder(path) and (not how.force or os.listdir(path)):
        raise UsageError(f"{printable(path)} already exists, and is a folder")
    if not how.force:
        raise already_exists(path)
    return True


def write_output(
    place: local.LocalPlace, name: str, decode: Decode, about: Entry, log: RemovalLog | None
) -> Written:
    """A salvaged file goes beside what is there, never over it.

    With a `log`, the user has asked to replace what is there.
    """
    with Draft(place, name, name, Access(0o666 if about.mode is None else 0o600)) as draft:
        tally = decode(_Sparse(draft))
        unsure = bool(tally.lost or tally.checksum_only)
        path = local.any_length(os.path.join(place.path, name))
        with explained("write", draft.label):
            # With zeros in it, the file must not pass for the original by its size and time.
            mtime_ns = None if unsure else about.mtime_ns
            refused = draft.finish_with(about.mode, mtime_ns)
            if unsure:
                draft.name = _free_name(place, name)
            elif is_folder(path):
                clear_way(path, log, force=log is not None)
        if log is not None and not unsure and os.path.lexists(path):
            draft.publish_over(AskedFor(), log)
        else:
            draft.publish()
    return Written(tally, draft.name, refused)


def _free_name(place: local.LocalPlace, name: str) -> str:
    salvaged = f"{name[:STEM_CHARACTERS]}.salvaged"
    candidates = chain([name, salvaged], (f"{salvaged}-{number}" for number in count(2)))
    return next(each for each in candidates if not os.path.lexists(os.path.join(place.path, each)))


def has_hole(view: memoryview) -> bool:
    starts = range(0, len(view) - HOLE_BYTES + 1, HOLE_BYTES)
    return any(_ZEROS.startswith(view[start : start + HOLE_BYTES]) for start in starts)


def is_device(path: str, how: Restoring) -> bool:
    """A pipe or a device is written to, not replaced. A disk is overwritten only by force."""
    try:
        mode = os.stat(path).st_mode
    except OSError:
        return False
    if stat.S_ISBLK(mode) and not how.force:
        raise already_exists(path)
    return stat.S_ISCHR(mode) or stat.S_ISFIFO(mode) or stat.S_ISBLK(mode)


def compare(path: str, decode: Decode) -> Tally:
    """A file that an interrupted run left is kept, but only if every byte of it is right."""

    class Comparison:
        borrows = True

        def write(self, data: Bytes) -> int:
            if file.read(len(data)) != bytes(data):
                raise already_exists(path)
            return len(data)

    if not stat.S_ISREG(os.lstat(path).st_mode):
        raise already_exists(path)
    with open(path, "rb") as file:
        tally = decode(Comparison())
        if file.read(1):
            raise already_exists(path)
    return tally


class _Sparse:
    """Long runs of zeros become holes, so that a sparse file comes back no larger than it was."""

    borrows = True

    def __init__(self, draft: Draft) -> None:
        self._draft, self._position = draft, 0

    def write(self, data: Bytes) -> int:
        view, done = memoryview(data), 0
        if len(view) < HOLE_BYTES:
            self._put(view, False)
            self._position += len(view)
            return len(view)
        cuts = [
            *range(-self._position % HOLE_BYTES or HOLE_BYTES, len(view), HOLE_BYTES),
            len(view),
        ]
        start, hole = 0, False
        for end in cuts:
            zeros = not (view[start] or view[end - 1]) and _ZEROS.startswith(view[start:end])
            if zeros != hole:
                self._put(view[done:start], hole)
                done, hole = start, zeros
            start = end
        self._put(view[done:], hole)
        self._position += len(view)
        return len(view)

    def _put(self, view: memoryview, hole: bool) -> None:
        if hole and isinstance(self._draft.file, local.LocalFile):
            with explained("write", self._draft.label):
                self._draft.file.skip(len(view))
        else:
            write_fully(self._draft, view)
