"""What every kernel does. All of them give the same bytes."""

from typing import Any, NamedTuple, Protocol, TypeAlias

import xxhash

from mojette_ecc.kernel.search import SearchKernel
from mojette_ecc.kernel.sheets import SheetKernel

P = 2**32 - 5

SECTOR = 4096
TAG = 64
PAYLOAD = SECTOR - TAG
HEAD = 60
CHECKSUM = slice(4, 8)
MIN_HASHED = 256

LOST, KNOWN, GUESSABLE = range(3)

Bytes: TypeAlias = bytes | bytearray | memoryview

GONE = 0xFF
Facts: TypeAlias = tuple[tuple[int, int, bool, int, bytes], str, bytes | None, str, int, int, int]
"""What a shortcut has found. First needed, spare, systematic, the cell, and the number of each
shard given, or GONE for None. Then the set id in hex; the description, or None if it holds only
the size; the digest in hex; the size, the columns, and the bytes of all shards together."""


class Shape(NamedTuple):
    """A grid of cells, row after row. Data is padded with zeros, then XORed with the mask."""

    rows: int
    columns: int
    cell: int
    mask: int = 0


class Track(NamedTuple):
    """A projection, or with `row` >= 0 a copy of that row, unmasked.

    In sectors, line i is stored in slot i + rotation (cyclically), and each tag bears the label.
    """

    slope: int
    row: int = -1
    rotation: int = 0
    label: int = 0

    def lines(self, shape: Shape) -> int:
        return shape.columns + (shape.rows - 1) * abs(self.slope)

    def rows(self, shape: Shape) -> range:
        return range(shape.rows) if self.row < 0 else range(self.row, self.row + 1)

    def first_line(self, shape: Shape, row: int) -> int:
        """The line through column 0 of `row`."""
        return self.slope * row - min(0, self.slope * (shape.rows - 1))


class Turn(NamedTuple):
    """In peeling, a track gives this row's column j at time j + delay."""

    row: int
    delay: int


def sector_tag(head: bytes, label: int, sector: int) -> bytes:
    """The tag that belongs on a sector, but for its checksum."""
    return head + bytes((label, label ^ 0xFF)) + sector.to_bytes(2, "little")


def sector_checksum(sector: Bytes) -> bytes:
    hashed = bytes(sector[CHECKSUM.stop :]).ljust(MIN_HASHED, b"\0")
    return (xxhash.xxh3_64_intdigest(hashed) & 0xFFFFFFFF).to_bytes(4, "little")


class Kernel(SheetKernel, SearchKernel, Protocol):
    """The hot loops.

    Without a `head`, a track's buffer holds its cells end to end. With one it holds sectors: each
    a tag made from the head, then a payload. The payloads, joined, are lead, cells, tail, zeros.
    """

    name: str

    def allocate(self, size: int, /) -> tuple[bytes | bytearray, memoryview]:
        """Memory with any content, and a view to fill it through."""

    def address(self, data: Bytes, /) -> int:
        """Where a buffer starts in memory, so that callers can refuse buffers that overlap."""

    def survey(self, data: Bytes, masks: tuple[int, ...], /) -> tuple[bytes, int | None]:
        """The data's XXH3-128, and the first of four masks that brings every word below p."""

    def project(
        self,
        data: Bytes,
        shape: Shape,
        tracks: tuple[Track, ...],
        outs: tuple[Bytes, ...],
        head: bytes | None = None,
        lead: bytes = b"",
        tail: bytes = b"",
        /,
    ) -> None:
        """Write each track of the data into its buffer."""

    def peel(
        self,
        out: Bytes,
        shape: Shape,
        tracks: tuple[Track, ...],
        turns: tuple[Turn, ...],
        buffers: tuple[Bytes, ...],
        head: bytes | None = None,
        lead_size: int = 0,
        /,
    ) -> bool:
        """Rebuild the data from one track a row. False if any sector fails its check."""

    def check(self, block: Bytes, head: bytes, label: int, /) -> bytes:
        """For each sector, 1 if its tag and checksum are right, else 0."""

    def plan(self, shape: Shape, tracks: tuple[Track, ...], states: tuple[Bytes, ...], /) -> bytes:
        """Order the points so that each is the last unknown one on some line.

        `states` holds LOST, KNOWN or GUESSABLE for each line; a guessable line is used only when
        no known one serves. The steps are int32 triples: track, line, row.
        """

    def replay(
        self,
        cells: Bytes,
        shape: Shape,
        tracks: tuple[Track, ...],
        buffers: tuple[Bytes, ...],
        steps: bytes,
        /,
    ) -> None:
        """Solve the steps' points in order, in a whole, unmasked grid."""

    def encode_small(
        self, data: object, recipe: bytes, description: bytes | None, outs: object, /
    ) -> list[Any] | None:
        """A shortcut: the shards of an input of one stripe, as views of `outs` or as new bytes.

        The recipe is from `format.small`. With no description, the set records only its size.
        None leaves the work to the general path, which gives the same bytes.
        """

    def decode_small(self, shards: object, /) -> bytes | None:
        """A shortcut: the data, if it matches its digest and these are a set of one stripe."""

    def decode_small_into(self, shards: object, out: object, /) -> Facts | None:
        """The same into a buffer, if every sector that it reads passes its check too."""

    def rebuild_small(self, shards: object, numbers: object, /) -> list[bytes] | None:
        """A shortcut: the shards with these numbers, from data that matches its digest."""

    def inspect_small(self, shard: object, /) -> Facts | None:
        """A shortcut: None unless this is a sound shard of a set of one stripe."""
