"""The list of everything in a tree, as JSON lines. docs/tree-format.md is the specification."""

import io
import json
import zlib
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import compress
from json.encoder import encode_basestring_ascii
from operator import itemgetter, ne
from typing import IO, Any, NamedTuple

from mojette_ecc.errors import RestoreError
from mojette_ecc.repository.base import Entry, Parts
from mojette_ecc.support import spilling
from mojette_ecc.support.portable import NAME_BYTES, name_bytes
from mojette_ecc.support.sources import Bytes
from mojette_ecc.support.spilling import Spool, scratch_file

PLAIN, PACKED, SUBSTITUTED = 1, 2, 3
"""The versions. A tree has the lowest that will do, so that older releases can read it."""

MAX_LINE_BYTES = 1 << 20
_CHUNK_BYTES = 1 << 18
_NEAR_BYTES = 2048
"""A search by halving stops this near to its line, and reads on from there."""

_KEYS = Entry._fields[3:]
_DEFAULTS = tuple(Entry._field_defaults[key] for key in _KEYS)
_BLANK: dict[str, Any] = {"path": None, "kind": None, **Entry._field_defaults}
_values = itemgetter("kind", *_KEYS)
_new_entry = tuple.__new__
_valid_types: set[tuple[object, ...]] = set()
_decode = json.JSONDecoder().raw_decode


class Pack(NamedTuple):
    set_id: str
    size: int
    stored: int


NO_PACK = Pack("", 0, 0)


class Manifest:
    """A header, the packs, and the entries in their order. The entries stay as lines of text."""

    def __init__(self, header: dict[str, Any]) -> None:
        self.header = header
        self.packs: dict[str, Pack] = {}
        self.used: set[str] = set()
        """The packs that the entries appended so far lie in."""
        self.removed = True
        """Whether any entry may be a removed one."""
        self.body = Spool()
        self._start = 0

    def close(self) -> None:
        self.body.close()

    def append(self, entry: Entry) -> None:
        self.removed = entry.removed or (self.removed and bool(self.body.size))
        self.body.write(line_for(entry))
        if entry.pack:
            self.used.add(entry.pack)

    def entries(self) -> Iterator[Entry]:
        return (parse_entry(line) for _, line in _lines(self.body, self._start))

    def since(self, folder: Parts, name: str = "") -> Iterator[Entry]:
        """The entries from this one on. They are sorted, so it is found by halving."""
        low, high = self._start, self.body.size
        while high - low > _NEAR_BYTES:
            middle = (low + high) // 2
            lines = _lines(self.body, middle, 512)
            next(lines)
            offset, line = next(lines, (high, b""))
            if offset < high and parse_entry(line).address < (folder, name):
                low = offset
            else:
                high = middle
        entries = (parse_entry(line) for _, line in _lines(self.body, low, 4096))
        return (entry for entry in entries if entry.address >= (folder, name))

    def may_have_long_names(self) -> bool:
        """Of over 255 bytes, as Windows allows. A line spells each byte in a character or more."""
        tail = b""
        for chunk in self.body.chunks(self._start):
            text = tail + chunk
            if b"\\u" in text and max(map(len, text.split(b"\n"))) > NAME_BYTES:
                return True
            tail = text[text.rfind(b"\n") + 1 :]
        return False

    def same_as(self, other: "Manifest") -> bool:
        lines = [_lines(each.body, each._start) for each in (self, other)]
        return (
            self.body.size - self._start == other.body.size - other._start
            and self.packs == other.packs
            and all(ours == theirs for (_, ours), (_, theirs) in zip(*lines, strict=False))
        )

    def serialised(self) -> IO[bytes]:
        version = PACKED if self.header.get("pack") else PLAIN
        if self.header.get("substitutes"):
            version = SUBSTITUTED
        file = scratch_file(0) if self.body.size > spilling.MEMORY_BYTES else io.BytesIO()
        file.write(_json({"mojette_tree": version, **self.header}))
        packer = zlib.compressobj(1)
        pack = packer.compress if version != PLAIN else bytes
        for stem, each in sorted(self.packs.items()):
            file.write(pack(_json({"kind": "pack", "pack": stem, **each._asdict()})))
        for chunk in self.body.chunks(self._start):
            file.write(pack(chunk))
        if version != PLAIN:
            file.write(packer.flush())
        file.seek(0)
        return file


class Loader:
    """A sink for a stored manifest's bytes."""

    borrows = True

    def __init__(self) -> None:
        self._manifest: Manifest | None = None
        self._head = b""
        self._unpacker: Any = None

    def write(self, data: Bytes) -> int:
        rest = data
        if self._manifest is None:
            line, ended, rest = (self._head + data).partition(b"\n")
            if not ended and len(line) <= MAX_LINE_BYTES:
                self._head = line
                return len(data)
            version, header = parse_header(line)
            self._manifest = Manifest(header)
            self._unpacker = zlib.decompressobj() if version != PLAIN else None
        if self._unpacker is None:
            self._manifest.body.write(rest)
            return len(data)
        try:
            while chunk := self._unpacker.decompress(rest, spilling.MEMORY_BYTES):
                self._manifest.body.write(chunk)
                rest = self._unpacker.unconsumed_tail
        except zlib.error:
            raise _invalid("it cannot be unpacked") from None
        return len(data)

    def manifest(self) -> Manifest:
        if self._manifest is None:
            self.write(b"\n")
        manifest = self._manifest
        assert manifest is not None
        if self._unpacker is None:
            return manifest
        if not self._unpacker.eof:
            raise _invalid("it is cut short")
        for offset, line in _lines(manifest.body, 0, 4096):
            fields = _parse(line)
            if fields.get("kind") != "pack":
                break
            stem, pack = fields.get("pack"), Pack(*map(fields.get, Pack._fields))  # type: ignore[arg-type]
            if not isinstance(stem, str) or tuple(map(type, pack)) != (str, int, int):
                raise _invalid("a pack's line is wrong")
            manifest.packs[stem], manifest._start = pack, offset + len(line) + 1
        return manifest


def _lines(body: Spool, offset: int, step: int = _CHUNK_BYTES) -> Iterator[tuple[int, bytes]]:
    """Each line from this offset on, with its own offset. The first read takes `step` bytes."""
    rest = b""
    while chunk := body.read(offset + len(rest), step):
        *lines, rest = (rest + chunk).split(b"\n")
        if len(rest) > MAX_LINE_BYTES:
            raise _invalid("a line is too long")
        for line in lines:
            yield offset, line
            offset += len(line) + 1
        step = min(2 * step, _CHUNK_BYTES)
    if rest:
        yield offset, rest


def side_by_side(
    ours: Iterable[Entry], theirs: Iterable[Entry]
) -> Iterator[tuple[Entry | None, Entry | None]]:
    """Pair the entries of two sorted lists. One that has no counterpart is paired with None."""
    waiting = iter(theirs)
    their = next(waiting, None)
    for our in ours:
        order = our.order
        while their is not None and (their_order := their.order) < order:
            yield None, their
            their = next(waiting, None)
        if their is not None and their_order == order:
            yield our, their
            their = next(waiting, None)
        else:
            yield our, None
    while their is not None:
        yield None, their
        their = next(waiting, None)


def parse_header(line: bytes) -> tuple[int, dict[str, Any]]:
    header = _parse(line)
    if (version := header.pop("mojette_tree", None)) not in (PLAIN, PACKED, SUBSTITUTED):
        raise RestoreError(
            f"the tree's manifest has version {version!r}, and this release reads "
            f"versions {PLAIN} to {SUBSTITUTED}. Use a newer mojette-ecc."
        )
    return version, header


def line_for(entry: Entry) -> bytes:
    """This runs for every file, so it does without json.dumps, which takes three times as long."""
    line = f'{{"path":{encode_basestring_ascii(entry.path)},"kind":"{entry.kind}"'
    for key, value in compress(zip(_KEYS, entry[3:], strict=True), map(ne, entry[3:], _DEFAULTS)):
        if type(value) is int:
            line += f',"{key}":{value}'
        else:
            line += f',"{key}":{"true" if value is True else encode_basestring_ascii(str(value))}'
    return f"{line}}}\n".encode()


def parse_entry(line: bytes) -> Entry:
    fields = _BLANK | _parse(line)
    path = fields["path"]
    try:
        folder, slash, name = path.rpartition("/")
        entry = _new_entry(Entry, (_parts(folder) if slash else (), name, *_values(fields)))
        if (types := (entry.kind, *map(type, entry))) not in _valid_types:
            _check_types(entry)
            _valid_types.add(types)
        if not (path.isascii() and entry.target.isascii()):
            name_bytes(path + entry.target)
        if (not name and (path or entry.kind != "folder")) or "\0" in entry.target:
            raise ValueError
        if entry.size < 0 or entry.offset < 0:
            raise ValueError
    except (ValueError, AttributeError, TypeError):
        raise RestoreError(
            f"the tree's manifest has an entry that is not valid: {path!r}"
        ) from None
    return entry


def _check_types(entry: Entry) -> None:
    if entry.kind not in ("file", "folder", "link"):
        raise ValueError
    for value, default in zip(entry[3:], _DEFAULTS, strict=True):
        if type(value) is not type(default) and (default is not None or type(value) is not int):
            raise ValueError


@lru_cache(maxsize=4)
def _parts(folder: str) -> Parts:
    return tuple(folder.split("/"))


def _json(fields: dict[str, Any]) -> bytes:
    return json.dumps(fields, separators=(",", ":")).encode() + b"\n"


def _parse(line: bytes) -> dict[str, Any]:
    try:
        text = line.decode().strip()
        fields, end = _decode(text)
        fields = fields if end == len(text) else None
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise _invalid("a line is not a JSON object")
    return fields


def _invalid(why: str) -> RestoreError:
    return RestoreError(f"the tree's manifest is not valid: {why}")
