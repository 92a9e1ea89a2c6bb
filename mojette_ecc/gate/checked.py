"""A shard that repair writes, and reads back from the disk before it takes another's place."""

from contextlib import closing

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
        found, scratch = xxhash.xxh3_128(), memoryview(bytearray(min(self.size, _CHUNK_BYTES)))
        spot = Spot(self.place, self.temporary, self.size if self.place.remote else None)
        with explained("read back", self.label), closing(self.place.source(spot)) as source:
            source.forget()
            source.expect(0, source.size)
            for offset in range(0, source.size, len(scratch)):
                found.update(source.read(offset, min(len(scratch), source.size - offset), scratch))
        if found.digest() != self._hash.digest():
            raise failure("write", self.label, OSError("it does not read back as written"))
        self.is_read_back = True
