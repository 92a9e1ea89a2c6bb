/* The one-call path without Python, fast enough to meet millions of inputs under the sanitizers.
 * Usage: fuzz_small FORGERIES STEP. It round-trips every STEP-th length up to 20,000, then decodes
 * forged sets. Each buffer is a block of exactly its size, so that any overrun is caught. */
#include <stdio.h>

#include "small.h"
#include "xxh3_short.h"

enum { LONGEST = 20000, RECORD_AT = 8 };

static uint64_t state = 1;
static uint8_t noise[LONGEST + 1];

static uint32_t below(uint64_t limit)
{
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)((state >> 32) % limit);
}

static void require(int condition, const char *message)
{
    if (!condition) {
        fprintf(stderr, "%s (state %llu)\n", message, (unsigned long long)state);
        exit(1);
    }
}

static const Loops *any_loops(void)
{
#if defined(__x86_64__)
    uint32_t choice = below(3);
    if (choice == 0 && __builtin_cpu_supports("avx512f"))
        return &loops_avx512;
    if (choice == 1 && __builtin_cpu_supports("avx2"))
        return &loops_avx2;
#endif
    return &loops_portable;
}

/* Returns the data, which needs a mask half of the time. */
static uint8_t *encode(SmallSet *set, uint32_t needed, uint32_t spare, uint32_t systematic, ptrdiff_t size)
{
    Recipe recipe = {needed, spare, systematic, 4032, 261, LONGEST, {{104, 1024}, {106, 200 + below(1000)}},
                     {0, 0x6A09E667, 0xBB67AE85, 0x3C6EF372}, {4032, 336, 144, 64, 32, 24, 16, 12, 8, 4}};
    uint8_t *data = memcpy(malloc((size_t)size), noise, (size_t)size);
    if (below(2))
        memset(data, 0xFF, (size_t)least(size, 4));
    require(recipe_is_sound(&recipe) && plan_small(set, &recipe, size, FIXED_DESCRIPTION), "no plan");
    for (int i = 0; i < set->shards; i++)
        set->tracks[i].bytes = malloc((size_t)set->tracks[i].size);
    require(write_small(any_loops(), set, &recipe, data, NULL) == DONE, "encoding was declined");
    return data;
}

static void release(SmallSet *set, uint8_t *data)
{
    for (int i = 0; i < set->shards; i++)
        free(set->tracks[i].bytes);
    free(data);
}

/* Returns 0 if the shards were turned away, 1 if they failed the digest, and 2 if they passed. */
static int decode(uint8_t **shards, const ptrdiff_t *sizes, int count, const uint8_t *data, ptrdiff_t size)
{
    SmallSet set;
    Tail tail;
    uint8_t numbers[MAX_TRACKS];
    int found = recognise_small(&set, (const uint8_t *const *)shards, sizes, count, numbers);
    if (!found || found < set.record.needed)
        return 0;
    uint8_t *out = malloc(set.record.length);
    int passed = read_small(any_loops(), &set, out, 0) == DONE;
    int sealed = read_tail(any_loops(), &set, &tail), sound = is_sound(any_loops(), &set, numbers[0]);
    if (passed && sealed) {
        Track track = set.tracks[numbers[0]];
        track.bytes = malloc((size_t)track.size);
        require(write_tracks(any_loops(), &set, out, &tail, &track, 1) == DONE, "rebuilding failed");
        require(!sound || memcmp(track.bytes, shards[0], (size_t)track.size) == 0, "a rebuilt shard differs");
        free(track.bytes);
    }
    require(!passed || (set.record.length == size && memcmp(out, data, (size_t)size) == 0), "wrong bytes");
    free(out);
    return 1 + passed;
}

static uint32_t near(uint32_t old)
{
    uint32_t choices[] = {0, 1, ~0u, old + 1, old - 1, old * 2, old / 2, 4 * below(64), below(1ull << below(33))};
    return choices[below(sizeof choices / sizeof *choices)];
}

static Record forge_record(Record record)
{
    for (uint32_t left = below(4); left > 0; left--) {
#define CHANGE(number, field) \
    case number: record.field = near(record.field); break;
        switch (below(12)) {
            CHANGE(0, version) CHANGE(1, flags) CHANGE(2, needed) CHANGE(3, spare) CHANGE(4, stripe)
            CHANGE(5, length) CHANGE(6, mask) CHANGE(7, cell) CHANGE(8, full_cell) CHANGE(9, full_columns)
            CHANGE(10, description_size) CHANGE(11, digest[0])
        }
    }
    if (below(30))
        record.check = (uint32_t)short_hash_64((uint8_t *)&record, offsetof(Record, check));
    return record;
}

/* The size that docs/format.md gives the shard, so that most forgeries get past that test. */
static ptrdiff_t claimed_size(const Record *record, int shard)
{
    int64_t k = most(record->needed, 1), cell = most(record->cell, 1), sealed = record->description_size + 8;
    int64_t steepness = (most(0, shard - (record->flags & 1 ? k : 0)) + 1) / 2;
    int64_t cells = (sealed + cell - 1) / cell + most(1, (record->length + k * cell - 1) / (k * cell));
    int64_t payload = (cells + (k - 1) * steepness) * cell + sealed + 16;
    return least(payload + (payload + PAYLOAD - 1) / PAYLOAD * TAG, LONGEST);
}

static int decode_forgery(const SmallSet *set, const uint8_t *data)
{
    Record record = forge_record(set->record);
    uint8_t *shards[MAX_TRACKS];
    ptrdiff_t sizes[MAX_TRACKS];
    int total = (int)least(record.needed + record.spare, MAX_TRACKS), count = 0;
    int victim = (int)below(4 * MAX_TRACKS), to_drop = (int)below(record.spare + 1u);
    for (int shard = 0; shard < total; shard++) {
        if ((int)below((uint64_t)(total - shard)) < to_drop && to_drop--)
            continue;
        const Track *like = &set->tracks[shard % set->shards];
        ptrdiff_t size = claimed_size(&record, shard);
        uint8_t *bytes = memcpy(calloc((size_t)size, 1), like->bytes, (size_t)least(size, like->size));
        memcpy(bytes + RECORD_AT, &record, sizeof record);
        bytes[HEAD] = (uint8_t)shard;
        if (victim % (4 * total) == shard && below(2))
            bytes[below((uint64_t)(below(2) ? TAG : size))] = (uint8_t)below(256);
        else if (victim % (4 * total) == shard)
            bytes = realloc(bytes, (size_t)(size = 1 + below((uint64_t)size)));
        shards[count] = bytes, sizes[count++] = size;
    }
    int outcome = decode(shards, sizes, count, data, set->record.length);
    while (count)
        free(shards[--count]);
    return outcome;
}

int main(int count, char **words)
{
    long forgeries = atol(words[1]), step = atol(words[2]), outcomes[3] = {0};
    SmallSet set;
    for (int i = 0; i <= LONGEST; i++)
        noise[i] = (uint8_t)below(256);
    for (ptrdiff_t size = 0; size <= LONGEST; size += step) {
        for (uint32_t code = 0; code < 4; code++) {
            int needed = code < 2 ? 4 : 10, spare = code < 2 ? 2 : 4;
            uint8_t *data = encode(&set, (uint32_t)needed, (uint32_t)spare, code % 2, size), *shards[10];
            ptrdiff_t sizes[10];
            for (int i = 0; i < needed; i++)
                shards[i] = set.tracks[spare + i].bytes, sizes[i] = set.tracks[spare + i].size;
            require(decode(shards, sizes, needed, data, size) == 2, "a sound set was declined");
            release(&set, data);
        }
    }
    for (long done = 0; done < forgeries;) {
        uint32_t needed = 1 + below(below(20) ? 6 : 32), spare = below(below(20) ? 4 : 32);
        uint8_t *data = encode(&set, needed, spare, below(2), below(1u << below(14)));
        for (int i = 0; i < 50; i++, done++)
            outcomes[decode_forgery(&set, data)]++;
        release(&set, data);
    }
    printf("forged sets: %ld turned away, %ld failed the digest, %ld right\n", outcomes[0], outcomes[1], outcomes[2]);
    require(least(outcomes[1], outcomes[2]) > forgeries / 20, "too few forgeries reached the solver");
    return 0;
}
