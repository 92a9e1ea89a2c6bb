/* One pass over a stripe gives its digest, and tells which of two masks make it symbols. */

typedef struct {
    const uint8_t *data;
    uint32_t masks[2];
    Words largest[2];
} Scan;

INLINE void scan_words(void *context, ptrdiff_t at, Words words)
{
    Scan *scan = context;
    if (at % 64 == 0)
        __builtin_prefetch((const void *)((uintptr_t)scan->data + (uintptr_t)at + 2048), 0, 3);
    for (int m = 0; m < 2; m++)
        scan->largest[m] = larger(scan->largest[m], words ^ scan->masks[m]);
}

static TARGET Survey survey(const uint8_t *data, ptrdiff_t size, const uint32_t masks[2])
{
    Scan scan = {data, {masks[0], masks[1]}, {{0}}};
    Survey found = {0};
    ptrdiff_t scanned = 0;
    if (size >= MIN_HASHED) {
        Hash hash;
        accumulate(&hash, data, size, scan_words, &scan);
        found.digest[0] = __builtin_bswap64(high_half(&hash, size));
        found.digest[1] = __builtin_bswap64(low_half(&hash, size));
        scanned = (size - 1) / 64 * 64;
    }
    for (int m = 0; m < 2; m++) {
        Words largest = scan.largest[m];
        found.fits[m] = 1;
        for (int i = 0; i < WIDTH / 4; i++)
            found.fits[m] &= largest[i] < P;
        for (ptrdiff_t at = scanned; at < size; at += 4) {
            uint32_t word = 0;
            memcpy(&word, data + at, (size_t)least(4, size - at));
            found.fits[m] &= (word ^ masks[m]) < P;
        }
    }
    return found;
}
