"""The catalog: which files a side-car protects, and in which groups."""

import io
import json
import struct
import zlib
from array import array
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise, repeat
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
_LATEST_NS = 1 << 93
"""What 64 bits of seconds come to."""
_MAX_TEXT_BYTES = 1 << 31
_CHUNK = 1 << 16
_BUCKETS = 64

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


class GroupOutline(NamedTuple):
    """What is often asked of a group, so that its entries can stay on their shelf."""

    size: int
    listed: int
    """This and what follows leave the former entries out."""
    listed_bytes: int
    largest: int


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
    def outline(self) -> GroupOutline:
        entries = tuple(self.entries)
        sizes = [entry.size for entry in entries]
        listed = [entry.size for entry in entries if not entry.former]
        return GroupOutline(sum(sizes), len(listed), sum(listed), max(listed, default=0))

    @property
    def size(self) -> int:
        return self.outline.size

    @property
    def has_former(self) -> bool:
        return self.outline.listed < len(self.entries)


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
    links: Mapping[str, str] = field(default_factory=dict)
    """For each further name of a file with hard links, the path under which it is listed."""
    link_times: Mapping[str, int] = field(default_factory=dict)
    """For a name that has become a damaged copy, the time that shows it to be damaged."""

    def as_link(self, entry: ProtectedFile, name: str) -> ProtectedFile:
        """What is on record of a listed file under one of its further names."""
        return entry._replace(path=name, mtime_ns=self.link_times.get(name, entry.mtime_ns))

    def entries(self) -> Iterator[ProtectedFile]:
        return (entry for group in self.groups for entry in group.entries if not entry.former)

    @cached_property
    def extent(self) -> tuple[int, int]:
        """How many files are protected, and how many bytes."""
        outlines = [group.outline for group in self.groups]
        return sum(each.listed for each in outlines), sum(each.listed_bytes for each in outlines)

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
        if self.links:
            head["links"] = {_text(name): _text(path) for name, path in self.links.items()}
        if self.link_times:
            head["link_times"] = {_text(name): time for name, time in self.link_times.items()}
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
    paths = _PathHashes()
    for line in lines:
        file.seek(at)
        group_id, record = file.read(ID_BYTES), file.read(RECORD.size)
        entries, digest_bytes = _entries(json.loads(line), file)
        at += ID_BYTES + RECORD.size + digest_bytes
        layout = parse_layout(record, [entry.size for entry in entries])
        groups.append(group := Group(group_id, layout, shelf.put(entries)))
        paths.add([entry.path for entry in entries if not entry.former])
        # While its entries are at hand.
        _ = group.outline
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
        {safe_path(a): safe_path(b) for a, b in _typed(head.get("links", {}), dict).items()},
        {
            safe_path(name): _within(time, -_LATEST_NS, _LATEST_NS)
            for name, time in _typed(head.get("link_times", {}), dict).items()
        },
    )
    if at != end or not len({g.id for g in groups}) == len(groups) == head["groups"]:
        raise ValueError("the catalog's parts do not add up")
    if paths.repeat_in(catalog):
        raise ValueError("the catalog lists a file twice")
    return catalog


def _entries(columns: dict[str, Any], file: IO[bytes]) -> tuple[list[ProtectedFile], int]:
    """One group's, and how many bytes their digests take. Each column is checked as a whole."""
    sizes = _all_within(columns["sizes"], 0, 1 << 62)
    steps = _all_within(columns["times"], -2 * _LATEST_NS, 2 * _LATEST_NS)
    times = _all_within(list(accumulate(steps)), -_LATEST_NS, _LATEST_NS)
    modes = _all_within(columns["modes"], 0, 0o777)
    ends = list(accumulate([16 if size > SECTOR else 8 for size in sizes], initial=0))
    packed = file.read(ends[-1])
    digests = [int.from_bytes(packed[start:end], "little") for start, end in pairwise(ends)]
    former = map(set(columns["former"]).__contains__, range(len(sizes)))
    rows = zip(_safe_paths(columns["paths"]), sizes, times, modes, digests, former, strict=True)
    return list(map(tuple.__new__, repeat(ProtectedFile), rows)), ends[-1]


def _all_within(column: object, low: int, high: int) -> list[int]:
    numbers = _typed(column, list)
    if not set(map(type, numbers)) <= {int}:
        raise TypeError("something else in place of a number")
    if numbers:
        _within(min(numbers), low, high)
        _within(max(numbers), low, high)
    return numbers


def _safe_paths(column: object) -> list[str]:
    """Paths are all safe if they are as steps of one."""
    texts = _typed(column, list)
    joined = "/".join(texts)
    with suppress(ValueError):
        if safe_path(joined) == joined:
            return texts
    return list(map(safe_path, texts))


class _PathHashes:
    """Finds a path that is listed twice. Hashes take a twentieth of the memory of a set."""

    def __init__(self) -> None:
        self._buckets = [array("q") for _ in range(_BUCKETS)]

    def add(self, paths: list[str]) -> None:
        buckets = self._buckets
        for code in map(hash, paths):
            buckets[code % _BUCKETS].append(code)

    def repeat_in(self, catalog: Catalog) -> bool:
        crowded = (each for each in self._buckets if len(set(each)) < len(each))
        shared = {code for each in crowded for code, n in Counter(each).items() if n > 1}
        if not shared:
            return False
        paths = [entry.path for entry in catalog.entries() if hash(entry.path) in shared]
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
