"""Copies that are read back from the disk before they take the place of another."""

from contextlib import closing, suppress
from dataclasses import dataclass

import xxhash

from mojette_ecc.backends.base import Spot, explained, failure
from mojette_ecc.errors import StorageError
from mojette_ecc.gate.drafts import Draft
from mojette_ecc.support.sources import Bytes

_CHUNK_BYTES = 4 << 20


class CheckedDraft(Draft):
    """Hashes what it is given, so that what the place has stored can be compared with it."""

    is_read_back = False
    replaces: Spot | None = None
    error: StorageError | None = None
    """Held back, so that one full or silent place does not stop the other shards."""
    contested = True
    """Whether something may bear its name by now."""

    def __enter__(self) -> "CheckedDraft":
        self._hash = xxhash.xxh3_128()
        super().__enter__()
        return self

    def write(self, data: Bytes) -> int | None:
        try:
            count = len(data) if self.error else super().write(data)
        except StorageError as error:
            self.error, count = error, len(data)
        self._hash.update(data[:count])
        return count

    def read_back(self) -> None:
        """Each stripe matched its digest before it was encoded. This checks what was stored."""
        spot = Spot(self.place, self.temporary, self.size if self.place.remote else None)
        with explained("read back", self.label):
            found = _digest_of(spot)
        if found != self._hash.digest():
            raise failure("write", self.label, OSError("it does not read back as written"))
        self.is_read_back = True


@dataclass(frozen=True)
class SecondCopy:
    """On a bucket, a rename that is stopped half way leaves a file under both names."""

    original: Spot
    copy: Spot

    @property
    def is_read_back(self) -> bool:
        with suppress(OSError):
            return _digest_of(self.copy) == _digest_of(self.original)
        return False


def _digest_of(spot: Spot) -> bytes:
    found = xxhash.xxh3_128()
    with closing(spot.place.source(spot)) as source:
        scratch = memoryview(bytearray(min(source.size, _CHUNK_BYTES)))
        source.forget()
        source.expect(0, source.size)
        for offset in range(0, source.size, _CHUNK_BYTES):
            found.update(source.read(offset, min(_CHUNK_BYTES, source.size - offset), scratch))
    return found.digest()
