"""Bytes to symbols: five 32-bit words are not in GF(p), so a stripe is XORed with a mask."""

from mojette_ecc.kernel.interface import Bytes, Kernel

FIXED_MASKS = (0, 0x6A09E667, 0xBB67AE85, 0x3C6EF372)


def choose_mask(kernel: Kernel, data: Bytes) -> int:
    """A mask under which no word of the data, nor the zero padding, is p or more."""
    for mask in FIXED_MASKS:
        if kernel.fits(data, mask):
            return mask
    return _absent_prefix(data) << 3 ^ 0xFFFFFFF8


def _absent_prefix(data: Bytes) -> int:
    """The least non-zero 29-bit prefix that no word has. Of the first n + 1, one must be free."""
    import numpy as np

    from mojette_ecc.kernel.reference import padded_words

    prefixes = padded_words(data, -(-len(data) // 4))
    prefixes >>= 3
    taken = np.zeros(len(prefixes) + 2, bool)
    taken[prefixes[prefixes < len(taken)]] = True
    taken[0] = True
    return int(taken.argmin())
