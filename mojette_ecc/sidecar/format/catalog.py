"""The catalog: which files a side-car protects, and in which groups."""

import io
import json
import struct
import zlib
from array import array
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import IO, Any, NamedTuple, TypeVar

from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.sidecar.format.header import VERSION
from mojette_ecc.sidecar.format.layout import RECORD, GroupLayout, Stretch, parse_layout
from mojette_ecc.support.portable import name_bytes, name_text
from mojette_ecc.support.spilling import Shelf

ID_BYTES = 8
MOUNTED = 1 << 12
"""Set in the mode of a folder that had a file system of its own."""
WHOLE = 1_000_000
"""The redundancy is counted in millionths."""
SMALL = 1 << 20
"""From this much data on, a side-car keeps within its share."""

_START = struct.Struct("<HI")
_MAX_TEXT_BYTES = 1 << 31
_CHUNK = 1 << 16

_T = TypeVar("_T")


class NewerVersionError(ValueError):
    """The side-car is sound, but a later release wrote it."""


class ProtectedFile(NamedTuple):
    """A protected file."""

    path: str
    size: int
    mtime_ns: int
    mode: int
    digest: int | None = None
    """None until the file has been read."""
    former: bool = False
    """No longer protected here. What is left of it still helps to restore the others."""

    @property
    def digest_bytes(self) -> int:
        return 16 if self.size > SECTOR else 8

    def shortened(self, total: int) -> int:
        """A sum of the parts of all sectors, as a digest."""
        return total & (1 << 8 * self.digest_bytes) - 1


@dataclass(frozen=True)
class Group:
    """Files that share line sums."""

    id: bytes
    layout: GroupLayout
    entries: Sequence[ProtectedFile]
    """In a large catalog they lie on a shelf."""

    def at_hand(self) -> "Group":
        """A copy to work on. What it holds in memory goes when the work is done."""
        return replace(self, entries=tuple(self.entries))

    @cached_property
    def _places(self) -> tuple[list[int], list[int]]:
        sizes = [entry.size for entry in self.entries]
        return sizes, self.layout.starts(sizes)

    def pieces(self, band: int) -> Iterator[Stretch]:
        return self.layout.pieces(*self._places, band)

    @cached_property
    def size(self) -> int:
        return sum(entry.size for entry in self.entries)

    @cached_property
    def has_former(self) -> bool:
        return any(entry.former for entry in self.entries)


@dataclass(frozen=True)
class Catalog:
    """The settings of a side-car, and its groups."""

    name: str
    source: str
    """The data's absolute path, or "" if the side-car was written beside it."""
    redundancy: int
    exclude: tuple[str, ...] = ()
    folders: Mapping[str, int] = field(default_factory=dict)
    """The mode of each folder. The top is ""."""
    groups: tuple[Group, ...] = ()
    ancestors: tuple[str, ...] = field(default=(), compare=False)
    merged: tuple[str, ...] = ()
    """Both name other indexes. store/histories.py reads them."""

    def entries(self) -> Iterator[ProtectedFile]:
        return (entry for group in self.groups for entry in group.entries if not entry.former)

    @cached_property
    def extent(self) -> tuple[int, int]:
        """How many files are protected, and how many bytes."""
        count = size = 0
        for entry in self.entries():
            count, size = count + 1, size + entry.size
        return count, size

    def pack(self) -> bytes:
        self.write(packed := io.BytesIO())
        return packed.getvalue()

    def write(self, file: IO[bytes]) -> int:
        """Its length does not depend on digests or layouts, so it is known before they are."""
        head = {
            "name": _text(self.name),
            "source": _text(self.source),
            "redundancy": self.redundancy,
            "exclude": [_text(pattern) for pattern in self.exclude],
            "folders": {_text(path): mode for path, mode in self.folders.items()},
            "groups": len(self.groups),
        }
        if self.ancestors:
            head["ancestors"] = self.ancestors
        if self.merged:
            head["merged"] = self.merged
        packer = zlib.compressobj()
        file.write(bytes(_START.size) + packer.compress(_line(head)))
        for group in self.groups:
            file.write(packer.compress(_line(_columns(group.entries))))
        file.write(packer.flush())
        length = file.tell() - _START.size
        for group in self.groups:
            digests = ((e.digest or 0).to_bytes(e.digest_bytes, "little") for e in group.entries)
            file.write(group.id + group.layout.pack() + b"".join(digests))
        size = file.tell()
        file.seek(0)
        file.write(_START.pack(VERSION, length))
        return size


def parse_catalog(data: bytes | IO[bytes]) -> Catalog:
    """Raises ValueError for anything but a catalog whose paths all stay inside its folder."""
    try:
        return _parse(io.BytesIO(data) if isinstance(data, bytes) else data)
    except (struct.error, zlib.error, LookupError, TypeError, RecursionError) as error:
        raise ValueError(f"the catalog is malformed ({error})") from None


def _lines(file: IO[bytes], end: int) -> Iterator[bytearray]:
    unpacker, line, total = zlib.decompressobj(), bytearray(), 0
    for start in range(_START.size, end, _CHUNK):
        file.seek(start)
        packed = file.read(min(_CHUNK, end - start))
        while text := unpacker.decompress(packed, _CHUNK):
            if (total := total + len(text)) > _MAX_TEXT_BYTES:
                raise ValueError("the catalog is too long")
            packed = unpacker.unconsumed_tail
            *ends, rest = text.split(b"\n")
            for each in ends:
                yield line + each
                line.clear()
            line += rest
        if unpacker.eof:
            return


def _parse(file: IO[bytes]) -> Catalog:
    end = file.seek(0, 2)
    file.seek(0)
    version, length = _START.unpack(file.read(_START.size))
    if version != VERSION:
        raise NewerVersionError(version)
    at = _START.size + length
    lines, shelf = _lines(file, min(at, end)), Shelf(ProtectedFile)
    head, groups = json.loads(next(lines, b"")), []
    for line in lines:
        columns = json.loads(line)
        entries: list[ProtectedFile] = []
        file.seek(at)
        group_id, record = file.read(ID_BYTES), file.read(RECORD.size)
        at += ID_BYTES + RECORD.size
        former = set(columns["former"])
        times = accumulate(_typed(step, int) for step in columns["times"])
        for path, size, time, mode in zip(
            columns["paths"], columns["sizes"], times, columns["modes"], strict=True
        ):
            width = 16 if _within(size, 0, 1 << 62) > SECTOR else 8
            digest = int.from_bytes(file.read(width), "little")
            time, mode = _within(time, -1 << 93, 1 << 93), _within(mode, 0, 0o777)
            entries.append(
                ProtectedFile(safe_path(path), size, time, mode, digest, len(entries) in former)
            )
            at += width
        layout = parse_layout(record, [entry.size for entry in entries])
        groups.append(Group(group_id, layout, shelf.put(entries)))
    catalog = Catalog(
        _name(head["name"]),
        _name(head["source"]),
        _within(head["redundancy"], WHOLE // 100, WHOLE),
        tuple(map(_name, head["exclude"])),
        {
            path and safe_path(path): _within(mode, 0, 2 * MOUNTED - 1)
            for path, mode in _typed(head["folders"], dict).items()
        },
        tuple(groups),
        tuple(map(_name, head.get("ancestors", ()))),
        tuple(map(_name, head.get("merged", ()))),
    )
    if at != end or not len({g.id for g in groups}) == len(groups) == head["groups"]:
        raise ValueError("the catalog's parts do not add up")
    if _repeats_a_path(catalog):
        raise ValueError("the catalog lists a file twice")
    return catalog


def _repeats_a_path(catalog: Catalog) -> bool:
    """By hashes first, which take a twentieth of the memory that a set of paths would."""
    buckets = [array("q") for _ in range(64)]
    for entry in catalog.entries():
        buckets[(code := hash(entry.path)) % len(buckets)].append(code)
    shared = {code for each in buckets if each for code, n in Counter(each).items() if n > 1}
    paths = (
        [entry.path for entry in catalog.entries() if hash(entry.path) in shared] if shared else []
    )
    return len(set(paths)) < len(paths)


def _columns(entries: Sequence[ProtectedFile]) -> dict[str, Any]:
    return {
        "paths": [_text(entry.path) for entry in entries],
        "sizes": [entry.size for entry in entries],
        "times": [b - a for a, b in pairwise([0, *(entry.mtime_ns for entry in entries)])],
        "modes": [entry.mode for entry in entries],
        "former": [index for index, entry in enumerate(entries) if entry.former],
    }


def _line(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode() + b"\n"


def _text(name: str) -> str:
    """A name's bytes as UTF-8, whatever this machine's locale makes of them."""
    return name if name.isascii() else name_bytes(name).decode(errors="surrogateescape")


def _name(text: object) -> str:
    name = _typed(text, str)
    if "\0" in name:
        raise ValueError("a name holds a zero byte")
    return name if name.isascii() else name_text(name.encode(errors="surrogateescape"))


def safe_path(text: object) -> str:
    """What only Windows would take for a way out, `ProtectedPath.at` makes harmless."""
    path = _name(text)
    if not {"", ".", ".."}.isdisjoint(path.split("/")):
        raise ValueError(f"the path {path!r} leaves the folder")
    return path


def _typed(value: object, kind: type[_T]) -> _T:
    if not isinstance(value, kind):
        raise TypeError(f"{type(value).__name__} in place of {kind.__name__}")
    return value


def _within(value: object, low: int, high: int) -> int:
    if not low <= (number := _typed(value, int)) <= high:
        raise ValueError("a number in the catalog is out of range")
    return number
