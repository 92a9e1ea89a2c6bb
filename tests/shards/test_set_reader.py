"""Many ranges of one set, as the files of a pack are."""

import io
from concurrent.futures import ThreadPoolExecutor

import pytest

from mojette_ecc import encode
from mojette_ecc.shards.decode import Reading, decode_to_sink
from mojette_ecc.shards.reader import StripeReader
from mojette_ecc.shards.select import only_set
from mojette_ecc.shards.set_reader import SetReader
from mojette_ecc.support.sources import as_sources
from tests.damage import noise


@pytest.fixture
def restored(monkeypatch):
    """The first byte of each stripe that is restored."""
    starts, restore = [], StripeReader.restore
    monkeypatch.setattr(
        StripeReader,
        "restore",
        lambda self, *a, **k: starts.append(self.start) or restore(self, *a, **k),
    )
    return starts


@pytest.mark.parametrize("threads", [1, 3])
def test_consecutive_ranges_decode_each_stripe_once(restored, threads):
    data = noise(13_500_000)
    reader = SetReader(only_set(as_sources(encode(data))), cached=3)

    def read(start):
        out = io.BytesIO()
        assert not decode_to_sink(reader, out, Reading(start, start + 70_001)).lost
        return out.getvalue()

    width = reader.set.layout.stripe_bytes
    assert read(width + 5) == data[width + 5 :][:70_001]
    assert restored == [width]
    with ThreadPoolExecutor(threads) as pool:
        starts = range(0, len(data), 70_001)
        batches = [list(pool.map(read, starts[n : n + 10])) for n in range(0, len(starts), 10)]
    assert b"".join(part for batch in batches for part in batch) == data
    assert sorted(restored) == [0, width, 2 * width, 3 * width]
