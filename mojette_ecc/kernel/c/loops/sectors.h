/* Tags and checksums. */

INLINE ptrdiff_t sector_count(const Track *track) { return (track->size + SECTOR - 1) / SECTOR; }

INLINE ptrdiff_t sector_size(const Track *track, ptrdiff_t sector)
{
    return least(SECTOR, track->size - sector * SECTOR);
}

INLINE void write_tag(uint8_t *tag, const uint8_t *head, const Track *track, ptrdiff_t sector)
{
    uint8_t place[] = {(uint8_t)track->label, (uint8_t)~track->label, (uint8_t)sector,
                       (uint8_t)(sector >> 8)};
    memcpy(tag, head, HEAD);
    memcpy(tag + HEAD, place, sizeof place);
}

/* Hashing leaves the memory bus idle, so it fetches what the caller will read and write next.
 * The addresses are only hints: they may lie anywhere. */
typedef struct {
    uintptr_t read, write;
} Ahead;

/* On AMD with AVX2 the hints cost more than they bring: the processor does better alone. */
enum { HASHING_FETCHES = WIDTH != 32 };

INLINE void fetch(uintptr_t start, ptrdiff_t at)
{
    if (at % 64 == 0)
        __builtin_prefetch((const void *)(start + (uintptr_t)at), 0, 2);
}

INLINE void fetch_both(void *ahead, ptrdiff_t at, Words words)
{
    fetch(((Ahead *)ahead)->read, at);
    fetch(((Ahead *)ahead)->write, at);
}

INLINE uint32_t sector_checksum(const uint8_t *bytes, ptrdiff_t size, Visit *visit, Ahead ahead)
{
    uint8_t padded[MIN_HASHED];
    bytes += HASHED_FROM, size -= HASHED_FROM;
    if (size < MIN_HASHED) {
        memset(padded, 0, sizeof padded);
        bytes = memcpy(padded, bytes, (size_t)size), size = MIN_HASHED;
    }
    Hash hash;
    accumulate(&hash, bytes, size, visit, &ahead);
    return (uint32_t)low_half(&hash, size);
}

/* `written` is where the caller will write next, if anywhere. */
static TARGET int sector_holds(const Track *track, const uint8_t *head, ptrdiff_t sector,
                               const uint8_t *written)
{
    const uint8_t *bytes = track->bytes + sector * SECTOR;
    ptrdiff_t size = sector_size(track, sector);
    if (size < TAG)
        return 0;
    uint8_t tag[TAG];
    write_tag(tag, head, track, sector);
    Ahead ahead = {(uintptr_t)bytes + SECTOR, (uintptr_t)(written ? written : bytes)};
    uint32_t sum = sector_checksum(bytes, size, HASHING_FETCHES ? fetch_both : NULL, ahead);
    return memcmp(&sum, bytes + CHECKSUM_AT, sizeof sum) == 0 && memcmp(tag, bytes, CHECKSUM_AT) == 0 &&
           memcmp(tag + HASHED_FROM, bytes + HASHED_FROM, TAG - HASHED_FROM) == 0;
}
