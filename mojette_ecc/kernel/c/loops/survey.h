/* One pass over a stripe gives its digest, and most often a mask that makes it symbols. */

typedef struct {
    const uint8_t *data;
    int count;
    uint32_t masks[2];
    Words largest[2];
} Scan;

INLINE void scan_words(void *context, ptrdiff_t at, Words words)
{
    Scan *scan = context;
    if (at % 64 == 0)
        __builtin_prefetch((const void *)((uintptr_t)scan->data + (uintptr_t)at + 2048), 0, 3);
    for (int m = 0; m < scan->count; m++) {
        /* SSE2 has no unsigned maximum. All that matters is whether it would be p or more. */
        Words masked = words ^ scan->masks[m];
        Words largest = scan->largest[m];
        scan->largest[m] = pinned(WIDTH == 16 ? largest | (Words)(masked >= P) : larger(largest, masked));
    }
}

/* Scans the data from `at` on. Returns the first mask that every word seen fits, or else their count. */
INLINE int finish_scan(Scan *scan, ptrdiff_t at, ptrdiff_t size)
{
    for (; at + WIDTH <= size; at += WIDTH)
        scan_words(scan, at, load(scan->data + at));
    for (; at + 4 <= size; at += 4)
        scan_words(scan, at, splat((uint32_t)number_at(scan->data + at, 4)));
    if (at < size)
        scan_words(scan, at, splat((uint32_t)number_at(scan->data + at, (size_t)(size - at))));
    for (int m = 0; m < scan->count; m++) {
        Words largest = scan->largest[m];
        int fits = 1;
        for (int i = 0; i < WIDTH / 4; i++)
            fits &= largest[i] < P;
        if (fits)
            return m;
    }
    return scan->count;
}

INLINE Survey hash_and_scan(Scan scan, ptrdiff_t size)
{
    Halves halves;
    ptrdiff_t scanned = 0;
    if (size > MAX_SHORT) {
        Hash hash;
        accumulate(&hash, scan.data, size, scan_words, &scan);
        halves = (Halves){low_half(&hash, size), high_half(&hash, size)};
        scanned = (size - 1) / 64 * 64;
    } else {
        halves = short_hash_128(scan.data, size);
    }
    Digest digest = {{__builtin_bswap64(halves.high), __builtin_bswap64(halves.low)}};
    return (Survey){digest, scan.count ? finish_scan(&scan, scanned, size) : 0};
}

static TARGET Digest digest(const uint8_t *data, ptrdiff_t size)
{
    return hash_and_scan((Scan){.data = data}, size).digest;
}

/* Zero is tried first, and suits most data. Data too large for the cache is slow to read again, so
 * there the second mask is tried in the same pass. */
static TARGET Survey survey(const uint8_t *data, ptrdiff_t size, const uint32_t masks[MASKS])
{
    int tried = masks[0] == 0 && size <= NEAR_BYTES ? 1 : 2;
    Survey found = tried == 1 ? hash_and_scan((Scan){data, 1, {0}}, size)
                              : hash_and_scan((Scan){data, 2, {masks[0], masks[1]}}, size);
    for (; found.fitting == tried && tried < MASKS; tried++)
        found.fitting += finish_scan(&(Scan){data, 1, {masks[tried]}}, 0, size);
    return found;
}
