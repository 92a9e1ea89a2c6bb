/* XXH3 for inputs of more than 240 bytes, written out so that other work can share its pass. */
#include "../xxh3_short.h"

enum { PARTS = 64 / WIDTH };

/* XXH3 adds each input word to its neighbour's accumulator. Summing the inputs apart, and swapping
 * neighbours once a round, saves a shuffle for every vector. */
typedef struct {
    Pairs products[PARTS], inputs[PARTS];
} Hash;

/* Sees each vector of the input while it is in a register. The last 64 bytes may be left out. */
typedef void Visit(void *context, ptrdiff_t at, Words words);

INLINE void absorb(Hash *hash, const uint8_t *bytes, ptrdiff_t at, const uint8_t *secret,
                   Visit *visit, void *context)
{
    for (int i = 0; i < PARTS; i++) {
        Pairs input = (Pairs)load_once(bytes + at + i * WIDTH);
        if (visit)
            visit(context, at + i * WIDTH, (Words)input);
        Pairs keyed = input ^ (Pairs)load(secret + i * WIDTH);
        hash->products[i] += multiply_low_halves(keyed, keyed >> 32);
        hash->inputs[i] += input;
    }
}

INLINE Pairs settle(Hash *hash, int part)
{
    Pairs swapped = {0};
    for (int i = 0; i < WIDTH / 8; i++)
        swapped[i] = hash->inputs[part][i ^ 1];
    hash->inputs[part] = (Pairs){0};
    return hash->products[part] + swapped;
}

INLINE void scramble(Hash *hash)
{
    const Pairs prime = (Pairs){0} + 0x9E3779B1u;
    for (int i = 0; i < PARTS; i++) {
        Pairs x = hash->products[i];
        x ^= (x >> 47) ^ (Pairs)load(SECRET + 128 + i * WIDTH);
        hash->products[i] =
            multiply_low_halves(x, prime) + (multiply_low_halves(x >> 32, prime) << 32);
    }
}

INLINE void accumulate(Hash *hash, const uint8_t *bytes, ptrdiff_t size, Visit *visit, void *context)
{
    static const uint64_t start[8] = {
        0xC2B2AE3Du, PRIME_1,     PRIME_2,             PRIME_3,
        PRIME_4,     0x85EBCA77u, 0x27D4EB2F165667C5u, 0x9E3779B1u,
    };
    *hash = (Hash){0};
    memcpy(hash->products, start, sizeof start);
    ptrdiff_t at = 0;
    for (; at + 1024 < size; at += 1024) {
        /* Summed apart, a round need not wait for the scrambling of the last. */
        Hash round = {0};
#pragma GCC unroll 16
        for (int i = 0; i < 16; i++) {
            absorb(&round, bytes, at + 64 * i, SECRET + 8 * i, visit, context);
            for (int part = 0; part < PARTS; part++) {
                round.products[part] = (Pairs)pinned((Words)round.products[part]);
                round.inputs[part] = (Pairs)pinned((Words)round.inputs[part]);
            }
        }
        for (int part = 0; part < PARTS; part++)
            hash->products[part] += settle(&round, part);
        scramble(hash);
    }
    for (int i = 0; at + 64 < size; at += 64, i++)
        absorb(hash, bytes, at, SECRET + 8 * i, visit, context);
    absorb(hash, bytes, size - 64, SECRET + 121, NULL, NULL);
    for (int i = 0; i < PARTS; i++)
        hash->products[i] = settle(hash, i);
}

INLINE uint64_t merge(const Hash *hash, const uint8_t *secret, uint64_t result)
{
    uint64_t words[8];
    for (int i = 0; i < PARTS; i++)
        store((uint8_t *)words + i * WIDTH, (Words)hash->products[i] ^ load(secret + i * WIDTH));
    for (int i = 0; i < 8; i += 2)
        result += folded_product(words[i], words[i + 1]);
    return avalanche(result);
}

/* XXH3-64, which is also the low half of XXH3-128. */
INLINE uint64_t low_half(const Hash *hash, ptrdiff_t size)
{
    return merge(hash, SECRET + 11, (uint64_t)size * PRIME_1);
}

INLINE uint64_t high_half(const Hash *hash, ptrdiff_t size)
{
    return merge(hash, SECRET + 117, ~((uint64_t)size * PRIME_2));
}
