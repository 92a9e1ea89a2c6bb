"""The record of the bytes that a repair replaces or cuts in one of the user's files.

No judge can tell every edit from rot: tag editors, encrypted containers and mmap all keep the time.
So those bytes are stored first. docs/sidecar-format.md gives the layout of a record.
"""

import json
import os
import zlib
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from mojette_ecc.backends.base import Access, explained
from mojette_ecc.backends.local import LocalPlace
from mojette_ecc.errors import RestoreError
from mojette_ecc.gate.drafts import Draft
from mojette_ecc.gate.owners import hand_over
from mojette_ecc.gate.rules import sync_all
from mojette_ecc.support.printing import printable
from mojette_ecc.support.sources import Bytes, write_fully

_VERSION = 1
_PIECE = 1 << 19
"""Whole sectors, and little enough to hold in memory."""
_FASTEST = 1
"""What is stored is mostly zeros or noise, and a higher level gains nothing on either."""

Span = tuple[int, int]
"""The start and end of some bytes of the file as it was."""


@dataclass(frozen=True)
class UndoRecord:
    """A record that is on the disk."""

    path: str
    about: dict[str, Any]
    """What the repair knows of the file. The gate does not look at it."""
    spans: Sequence[Span]
    """Sorted, and apart."""

    def covers(self, start: int, end: int) -> bool:
        turn = bisect_right(self.spans, start, key=lambda span: span[0]) - 1
        return start >= end or (turn >= 0 and end <= self.spans[turn][1])

    def pieces(self) -> Iterator[tuple[int, bytes]]:
        """The stored bytes in order, each piece with its offset. Raises if they are damaged."""
        with open(self.path, "rb") as file:
            file.readline()
            unpacker = zlib.decompressobj()

            def take(size: int) -> bytes:
                data = b""
                while len(data) < size and not unpacker.eof:
                    packed = unpacker.unconsumed_tail or file.read(_PIECE)
                    more = unpacker.decompress(packed, size - len(data))
                    if not (packed or more):
                        break
                    data += more
                return data

            try:
                for start, size in _in_pieces(self.spans):
                    if len(data := take(size)) < size:
                        raise _damaged(self.path)
                    yield start, data
                # Reading on to the end makes zlib compare its checksum.
                if take(1) or not unpacker.eof:
                    raise _damaged(self.path)
            except zlib.error:
                raise _damaged(self.path) from None

    def require_sound(self) -> None:
        for _ in self.pieces():
            pass


def write_record(
    path: str,
    about: dict[str, Any],
    spans: Sequence[Span],
    read: Callable[[int, int], Bytes],
    like: os.stat_result,
) -> UndoRecord:
    """Store these bytes of a file, durably. The record is as private as the file, `like`."""
    place, name = LocalPlace(os.path.dirname(path)), os.path.basename(path)
    head = json.dumps({"mojette_undo": _VERSION, "spans": spans, "about": about}).encode()
    with Draft(place, name, "undo", Access(0o600)) as draft:
        write_fully(draft, b"%08x %s\n" % (zlib.crc32(head), head))
        packer = zlib.compressobj(_FASTEST)
        for start, size in _in_pieces(spans):
            write_fully(draft, packer.compress(read(start, size)))
        write_fully(draft, packer.flush())
        hand_over(draft.path, like, like.st_mode & 0o666 | 0o600)
        draft.finish()
        draft.publish()
    sync_all([place])
    record = read_record(path)
    record.require_sound()
    return record


def read_record(path: str) -> UndoRecord:
    with explained("read", path), open(path, "rb") as file:
        check, _, head = file.readline().rstrip(b"\n").partition(b" ")
    if check != b"%08x" % zlib.crc32(head) or not head:
        raise _damaged(path)
    fields = json.loads(head)
    if fields["mojette_undo"] != _VERSION:
        raise RestoreError(f"{printable(path)} was written by a newer mojette-ecc. Use that.")
    return UndoRecord(path, fields["about"], [(start, end) for start, end in fields["spans"]])


def _in_pieces(spans: Sequence[Span]) -> Iterator[tuple[int, int]]:
    for first, end in spans:
        for start in range(first, end, _PIECE):
            yield start, min(_PIECE, end - start)


def _damaged(path: str) -> RestoreError:
    return RestoreError(f"the undo record {printable(path)} is damaged, so it was not used")
