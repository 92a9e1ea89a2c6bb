"""Collections with an item for each file. Large ones move to the temporary folder.

There are three ways: a `Spool` for bytes that are only added to, a `Ledger` for values by key, and
`scratch_file` for code that needs a file object. The other classes are built on those. Small
collections never spill, so the modules that it takes are loaded late.
"""

import marshal
import os
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import repeat
from typing import IO, Any, Generic, TypeVar

from mojette_ecc.errors import StorageError
from mojette_ecc.support.sources import Bytes, reason

HELD = 10_000
"""So many items of each collection stay in memory."""
_PAGE = 500
"""So many rows are asked of the database at once."""
MEMORY_BYTES = 4 << 20
"""So much of a spool stays in memory."""
_CHUNK_BYTES = 1 << 18
_BUCKETS_HOLD = 5
"""Times HELD. Each spill writes a run for every key, so it pays to spill less often."""

_V = TypeVar("_V")
_D = TypeVar("_D")
_Row = TypeVar("_Row", bound=tuple[Any, ...])


class Ledger(Generic[_V]):
    """A dict that is read in the order of its keys. Values are plain, or named tuples of `kind`."""

    def __init__(self, kind: Callable[..., _V] | None = None) -> None:
        self._recent: dict[str, _V] = {}
        self._kind = kind
        self._table: _Table | None = None

    def __setitem__(self, key: str, value: _V) -> None:
        self._recent[key] = value
        if len(self._recent) > HELD:
            self._table = self._table or _Table()
            self._flush(self._table)

    def get(self, key: str, default: _D) -> _V | _D:
        if self._table is None or key in self._recent:
            return self._recent.get(key, default)
        rows = self._table.run("SELECT value FROM items WHERE key = ?", _bytes(key))
        return self._load(rows[0][0]) if rows else default

    def pop(self, keys: Sequence[str]) -> list[_V | None]:
        """Many at once, as each request to the table costs more than a row does."""
        if self._table is None:
            return [self._recent.pop(key, None) for key in keys]
        self._flush(self._table)
        found: list[_V | None] = []
        for start in range(0, len(keys), _PAGE):
            batch = list(map(_bytes, keys[start : start + _PAGE]))
            chosen = f"FROM items WHERE key IN ({','.join('?' * len(batch))})"
            rows = dict(self._table.run(f"SELECT key, value {chosen}", *batch))
            self._table.run(f"DELETE {chosen}", *batch)
            found += (self._load(rows[key]) if key in rows else None for key in batch)
        return found

    def items(self) -> Iterator[tuple[str, _V]]:
        if self._table is None:
            yield from sorted(self._recent.items())
            return
        self._flush(self._table)
        least, query = b"", "SELECT key, value FROM items WHERE key >= ? ORDER BY key LIMIT ?"
        while rows := self._table.run(query, least, _PAGE):
            for key, value in rows:
                yield key.decode(errors="surrogatepass"), self._load(value)
            least = rows[-1][0] + b"\0"

    def values(self) -> Iterator[_V]:
        return (value for _, value in self.items())

    def __iter__(self) -> Iterator[str]:
        return (key for key, _ in self.items())

    def __contains__(self, key: str) -> bool:
        return self.get(key, self) is not self

    def __len__(self) -> int:
        if self._table is None:
            return len(self._recent)
        self._flush(self._table)
        return int(self._table.run("SELECT count(*) FROM items")[0][0])

    def _flush(self, table: "_Table") -> None:
        plain: Callable[[Any], Any] = tuple if self._kind else lambda value: value
        table.insert((_bytes(k), marshal.dumps(plain(v))) for k, v in self._recent.items())
        self._recent.clear()

    def _load(self, packed: bytes) -> _V:
        value = marshal.loads(packed)
        return self._kind(*value) if self._kind else value


def _bytes(key: str) -> bytes:
    """These sort as the keys do, whatever bytes a name has."""
    return key.encode(errors="surrogatepass")


class _Table:
    """A database with no name, which the system removes however the process ends."""

    def __init__(self) -> None:
        import sqlite3

        self._errors, self._failure = sqlite3.Error, ""
        self._database = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._database.close)
        self.run("PRAGMA journal_mode = OFF")
        self.run("CREATE TABLE items (key BLOB PRIMARY KEY, value BLOB) WITHOUT ROWID")

    def run(self, query: str, *values: object) -> list[Any]:
        return self._call(self._database.execute, query, values)

    def insert(self, rows: Iterable[tuple[bytes, bytes]]) -> None:
        self._call(self._database.executemany, "REPLACE INTO items VALUES (?, ?)", rows)

    def _call(self, method: Callable[..., Any], query: str, values: object) -> list[Any]:
        # After one failure rows may be gone, and their files would pass for missing.
        if not self._failure:
            try:
                return list(method(query, values))
            except self._errors as error:
                self._failure = repr(error)
        raise _no_room(self._failure)


class Queues:
    """For each key, paths in the order in which they came."""

    def __init__(self) -> None:
        self._spans: Ledger[tuple[int, int]] = Ledger()
        self._paths: Ledger[str] = Ledger()

    def add(self, key: object, path: str) -> None:
        first, end = self._spans.get(repr(key), (0, 0))
        self._paths[f"{key!r}{end}"] = path
        self._spans[repr(key)] = first, end + 1

    def peek(self, key: object, most: int) -> list[str]:
        first, end = self._spans.get(repr(key), (0, 0))
        return [self._paths.get(f"{key!r}{n}", "") for n in range(first, end)[:most]]

    def take(self, key: object) -> str | None:
        first, end = self._spans.get(repr(key), (0, 0))
        if first == end:
            return None
        self._spans[repr(key)] = first + 1, end
        return self._paths.get(f"{key!r}{first}", None)


class Spool:
    """Bytes that move to a temporary file as they grow. Threads may read it at once."""

    def __init__(self) -> None:
        self.size = 0
        self._tail = bytearray()
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def write(self, data: Bytes) -> int:
        self._tail += data
        self.size += len(data)
        if len(self._tail) > MEMORY_BYTES:
            with spooling():
                if self._file is None:
                    self._file = scratch_file(0)
                    weakref.finalize(self, self._file.close)
                self._file.seek(0, os.SEEK_END)
                self._file.write(self._tail)
                self._file.flush()
            self._tail.clear()
        return len(data)

    def read(self, offset: int, size: int) -> bytes:
        """It may give less than there is, but never a part of what was written at once."""
        filed = self.size - len(self._tail)
        if self._file is None or offset >= filed:
            return bytes(self._tail[offset - filed : offset - filed + size])
        with spooling():
            if hasattr(os, "pread"):
                return os.pread(self._file.fileno(), size, offset)
            with self._lock:
                self._file.seek(offset)
                return self._file.read(size)

    def chunks(self, offset: int = 0) -> Iterator[bytes]:
        while chunk := self.read(offset, _CHUNK_BYTES):
            offset += len(chunk)
            yield chunk

    def put_rows(self, rows: Iterable[tuple[Any, ...]]) -> range:
        start = self.size
        self.write(marshal.dumps(list(map(tuple, rows))))
        return range(start, self.size)

    def rows(self, span: range, kind: type[_Row]) -> list[_Row]:
        plain = marshal.loads(self.read(span.start, len(span)))
        return list(map(tuple.__new__, repeat(kind), plain))

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


class Buckets(Generic[_Row]):
    """Sorts named tuples by a key, and gives each key's back together."""

    def __init__(self, kind: type[_Row]) -> None:
        self._kind, self._spool, self._count = kind, Spool(), 0
        self._held: dict[str, list[_Row]] = {}
        self._spilt: dict[str, list[range]] = {}

    def __bool__(self) -> bool:
        return self._count > 0

    def add(self, key: str, row: _Row) -> None:
        self._held.setdefault(key, []).append(row)
        self._count += 1
        if self._count % (_BUCKETS_HOLD * HELD) == 0:
            for each, rows in self._held.items():
                self._spilt.setdefault(each, []).append(self._spool.put_rows(rows))
            self._held = {}

    def drain(self) -> Iterator[tuple[str, list[_Row]]]:
        for key in list({**self._spilt, **self._held}):
            runs = (self._spool.rows(span, self._kind) for span in self._spilt.pop(key, ()))
            yield key, [row for run in runs for row in run] + self._held.pop(key, [])

    def close(self) -> None:
        self._spool.close()


class Shelf(Generic[_Row]):
    """Holds sequences of named tuples. Of those that it has put away, one is in memory."""

    def __init__(self, kind: type[_Row]) -> None:
        self._kind, self._held, self._spool = kind, 0, Spool()
        self._last: tuple[range, tuple[_Row, ...]] = range(0), ()

    def put(self, rows: Iterable[_Row]) -> Sequence[_Row]:
        listed = tuple(rows)
        if not listed or self._held + len(listed) <= HELD:
            self._held += len(listed)
            return listed
        self._last = self._spool.put_rows(listed), listed
        return _Shelved(self, self._last[0], len(listed))

    def fetch(self, span: range) -> tuple[_Row, ...]:
        if self._last[0] != span:
            self._last = span, tuple(self._spool.rows(span, self._kind))
        return self._last[1]


class _Shelved(Sequence[_Row]):
    def __init__(self, shelf: Shelf[_Row], span: range, count: int) -> None:
        self._shelf, self._span, self._count = shelf, span, count

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[_Row]:
        return iter(self._shelf.fetch(self._span))

    def __getitem__(self, index: Any) -> Any:
        return self._shelf.fetch(self._span)[index]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and tuple(self) == tuple(other)

    def __hash__(self) -> int:
        return hash(tuple(self))


def scratch_file(in_memory: int = 1 << 20) -> IO[bytes]:
    """For code that needs a file object. It goes to the disk once it has more than `in_memory`."""
    import tempfile

    if in_memory:
        return tempfile.SpooledTemporaryFile(in_memory)
    return tempfile.TemporaryFile()


@contextmanager
def spooling() -> Iterator[None]:
    """Says that an error is the temporary folder's, and not that of the data or the side-car."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        raise _no_room(reason(error)) from error


def _no_room(why: str) -> StorageError:
    return StorageError(
        f"cannot keep the list of files in the temporary folder: {why}. Set TMPDIR to another."
    )
