"""Threads that slice one buffer. Only a free-threaded Python can get this wrong."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from mojette_ecc.support import sources
from mojette_ecc.support.sources import BufferSource


@pytest.mark.parametrize("has_gil", {sources._HAS_GIL, False})
def test_a_shard_in_memory_is_neither_released_early_nor_held_for_ever(has_gil, monkeypatch):
    monkeypatch.setattr(sources, "_HAS_GIL", has_gil)
    shard = bytearray(range(100))
    source = BufferSource(memoryview(shard), "shard")

    def read(offset):
        return {bytes(source.read(offset, 2)) for _ in range(30_000)}

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(read, range(3))) == [{b"\0\1"}, {b"\1\2"}, {b"\2\3"}]
    source.view.release()
    shard.clear()
