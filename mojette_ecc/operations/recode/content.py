"""A set's content as a stream for the encoder, restored one stripe at a time."""

import io
from typing import Any

from mojette_ecc.shards.cutter import READ_TWICE_BYTES
from mojette_ecc.shards.decode import restorable_size
from mojette_ecc.shards.set_reader import SetReader
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.shards.tally import refusal


class SetContent(io.RawIOBase):
    """No byte is handed out before its stripe has matched its digest."""

    def __init__(self, shard_set: ShardSet) -> None:
        self._set, self._size, self._position = shard_set, restorable_size(shard_set), 0
        self._reader = SetReader(shard_set, cached=1)
        self._reader.expect(range(shard_set.stripes), shard_set.cheapest())

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        """The encoder would restore a short set twice. It reads a long one ahead only if so."""
        return self._size > READ_TWICE_BYTES

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        number = min(self._position // self._set.layout.stripe_bytes, self._set.stripes - 1)
        stripe = self._reader.stripe(number)
        if stripe.data is None:
            raise refusal(self._set, stripe)
        part = memoryview(stripe.data)[self._position - stripe.start :][: len(buffer)]
        memoryview(buffer)[: len(part)] = part
        self._position += len(part)
        return len(part)
