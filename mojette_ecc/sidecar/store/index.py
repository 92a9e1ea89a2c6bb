"""The index of a folder's side-car: its catalog, as an ordinary set of shards."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

from mojette_ecc.codec.geometry import Code
from mojette_ecc.errors import RestoreError, UsageError
from mojette_ecc.format.description import Description
from mojette_ecc.format.planning import plan_layout
from mojette_ecc.reports.status import Status
from mojette_ecc.shards.decode import Reading, decode_to_sink
from mojette_ecc.shards.encode import encode_to_sinks
from mojette_ecc.shards.select import only_set
from mojette_ecc.shards.verify import verify_set
from mojette_ecc.sidecar.format.catalog import SMALL, WHOLE, Catalog, parse_catalog
from mojette_ecc.sidecar.format.layout import PIECE
from mojette_ecc.sidecar.reading import Reader
from mojette_ecc.sidecar.store.parity import majority
from mojette_ecc.support.sources import Bytes, Source, Writable, write_fully
from mojette_ecc.support.spilling import scratch_file, spooling

_TRIPLED = ".x3"
_ONE_SECTOR_BYTES = 2048
"""A catalog below this gives shards of one sector."""
_BASE_BYTES, _BYTES_A_FILE = 9000, 120
"""A generous guess at an index that is stored thrice."""
_TRIPLED_SHARE = 0.15
"""The most of the side-car's share that is spent on that."""


def _allowed(catalog: Catalog) -> int:
    return max(SMALL, catalog.extent[1]) * catalog.redundancy // WHOLE


def _code(catalog: Catalog, size: int) -> Code:
    """Small shards are a sector each, so they need more spares against dead sectors.

    An index that would crowd out the line sums is cut finer. Any two shards can still be lost.
    """
    usual = Code(2, 3) if size < _ONE_SECTOR_BYTES else Code(4, 2)
    if size < _ONE_SECTOR_BYTES or 2 * _set_bytes(usual, size) <= _allowed(catalog):
        return usual
    return min(usual, Code(8, 2), key=lambda code: _set_bytes(code, size))


def _set_bytes(code: Code, size: int) -> int:
    return sum(plan_layout(code, size, len(Description(size=size).pack())).shard_sizes)


def _copies(catalog: Catalog) -> int:
    """Short shards correct few flipped bits. Where it costs little, each is stored thrice."""
    files, _ = catalog.extent
    return 3 if _BASE_BYTES + _BYTES_A_FILE * files <= _TRIPLED_SHARE * _allowed(catalog) else 1


def stored_bytes(catalog: Catalog) -> int:
    with spooling(), scratch_file() as packed:
        size = catalog.write(packed)
    return _copies(catalog) * _set_bytes(_code(catalog, size), size)


def write(catalog: Catalog, generation: int, create: Callable[[str], Writable]) -> None:
    """`create` makes a file of the name that it is given."""
    with spooling(), ExitStack() as stack:
        size, copies = (
            catalog.write(packed := stack.enter_context(scratch_file())),
            _copies(catalog),
        )
        packed.seek(0)
        code = _code(catalog, size)
        shards = [stack.enter_context(scratch_file()) for _ in range(code.shards)]
        encode_to_sinks(packed, shards, code, Description(size=size), threads=1)
        for number, shard in enumerate(shards):
            name = f"index.{generation}.{number}"
            file = create(name + _TRIPLED if copies > 1 else name)
            for _ in range(copies):
                shard.seek(0)
                while piece := shard.read(PIECE):
                    write_fully(file, piece)


def read(paths: Sequence[str]) -> tuple[Catalog | None, bool]:
    """The catalog, if these files hold one, and whether they are damaged."""
    shards, flawed = _shards_in(paths)
    with scratch_file() as packed:
        try:
            with spooling():
                decode_to_sink(only_set(shards), packed, Reading(threads=1))
        except (RestoreError, UsageError):
            return None, True
        return parse_catalog(packed), flawed or not _verifies(shards)


def is_intact(paths: Sequence[str]) -> bool:
    shards, flawed = _shards_in(paths)
    with suppress(RestoreError, UsageError):
        return not flawed and _verifies(shards)
    return False


def _verifies(shards: Sequence[Source]) -> bool:
    return verify_set(only_set(shards), threads=1).report.status == Status.INTACT


def _shards_in(paths: Sequence[str]) -> tuple[list[Source], bool]:
    """Also says whether the three copies in some file disagree."""
    shards: list[Source] = []
    flawed = False
    for path in paths:
        with Reader() as reader:
            reader.forget(path)
        size = os.path.getsize(path)
        if path.endswith(_TRIPLED):
            starts = [part * (size // 3) for part in range(3)]
            shards.append(voted := _Shard(path, starts, size // 3))
            if size % 3 == 0 and voted.is_unanimous():
                continue
            flawed = True
            shards += (_Shard(path, [start], size // 3) for start in starts[1:])
        shards.append(_Shard(path, [0], size))
    return shards, flawed


class _Shard(Source):
    """One range of a file, or the majority of three. A dead sector reads as zeros."""

    def __init__(self, path: str, starts: Sequence[int], size: int) -> None:
        self.label, self._starts, self.size = path, starts, size

    def read(self, offset: int, size: int, scratch: memoryview | None = None) -> Bytes:
        copies = self._copies(offset, size)
        return majority(copies) if len(copies) > 1 else copies[0]

    def is_unanimous(self) -> bool:
        return all(len(set(self._copies(at, PIECE))) == 1 for at in range(0, self.size, PIECE))

    def _copies(self, offset: int, size: int) -> list[bytes]:
        size = max(0, min(size, self.size - offset))
        with Reader() as reader:
            return [bytes(reader.take(self.label, at + offset, size)) for at in self._starts]
