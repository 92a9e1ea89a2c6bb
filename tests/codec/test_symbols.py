import numpy as np
import pytest
import xxhash

from mojette_ecc.codec.symbols import FIXED_MASKS, digest_and_mask
from mojette_ecc.kernel.interface import P
from tests.damage import noise

DEFEATING = [0xFFFFFFFF ^ mask for mask in FIXED_MASKS]


@pytest.mark.parametrize("count", range(len(FIXED_MASKS)))
def test_the_first_fixed_mask_that_fits_is_taken(any_kernel, count):
    data = np.array(DEFEATING[:count], "<u4").tobytes()
    assert digest_and_mask(any_kernel, data)[1] == FIXED_MASKS[count]


@pytest.mark.parametrize("last_bytes", [b"", b"\x40\x1f"])
def test_data_that_defeats_the_fixed_masks_and_fills_the_low_prefixes(any_kernel, last_bytes):
    data = np.array([*DEFEATING, *range(8, 8000)], "<u4").tobytes() + last_bytes
    mask = digest_and_mask(any_kernel, data)[1]
    assert mask == (1001 if last_bytes else 1000) << 3 ^ 0xFFFFFFF8
    with_padding = np.frombuffer(data.ljust(len(data) // 4 * 4 + 8, b"\0"), "<u4")
    assert (with_padding ^ np.uint32(mask)).max() < P


def test_the_digest_is_xxh3_at_every_length(any_kernel):
    data = noise(70_000)
    for size in (*range(2200), 65_536, 70_000):
        assert digest_and_mask(any_kernel, data[:size])[0] == xxhash.xxh3_128_digest(data[:size])
