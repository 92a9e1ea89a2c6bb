/* XXH3, for inputs of more than 240 bytes. The algorithm and its constants are Yann Collet's.
 * It is written out here so that other work can share its pass over the bytes. The NumPy kernel
 * calls the xxhash package, and the tests compare the two. */

static const uint8_t SECRET[192] = {
    0xb8, 0xfe, 0x6c, 0x39, 0x23, 0xa4, 0x4b, 0xbe, 0x7c, 0x01, 0x81, 0x2c, 0xf7, 0x21, 0xad, 0x1c,
    0xde, 0xd4, 0x6d, 0xe9, 0x83, 0x90, 0x97, 0xdb, 0x72, 0x40, 0xa4, 0xa4, 0xb7, 0xb3, 0x67, 0x1f,
    0xcb, 0x79, 0xe6, 0x4e, 0xcc, 0xc0, 0xe5, 0x78, 0x82, 0x5a, 0xd0, 0x7d, 0xcc, 0xff, 0x72, 0x21,
    0xb8, 0x08, 0x46, 0x74, 0xf7, 0x43, 0x24, 0x8e, 0xe0, 0x35, 0x90, 0xe6, 0x81, 0x3a, 0x26, 0x4c,
    0x3c, 0x28, 0x52, 0xbb, 0x91, 0xc3, 0x00, 0xcb, 0x88, 0xd0, 0x65, 0x8b, 0x1b, 0x53, 0x2e, 0xa3,
    0x71, 0x64, 0x48, 0x97, 0xa2, 0x0d, 0xf9, 0x4e, 0x38, 0x19, 0xef, 0x46, 0xa9, 0xde, 0xac, 0xd8,
    0xa8, 0xfa, 0x76, 0x3f, 0xe3, 0x9c, 0x34, 0x3f, 0xf9, 0xdc, 0xbb, 0xc7, 0xc7, 0x0b, 0x4f, 0x1d,
    0x8a, 0x51, 0xe0, 0x4b, 0xcd, 0xb4, 0x59, 0x31, 0xc8, 0x9f, 0x7e, 0xc9, 0xd9, 0x78, 0x73, 0x64,
    0xea, 0xc5, 0xac, 0x83, 0x34, 0xd3, 0xeb, 0xc3, 0xc5, 0x81, 0xa0, 0xff, 0xfa, 0x13, 0x63, 0xeb,
    0x17, 0x0d, 0xdd, 0x51, 0xb7, 0xf0, 0xda, 0x49, 0xd3, 0x16, 0x55, 0x26, 0x29, 0xd4, 0x68, 0x9e,
    0x2b, 0x16, 0xbe, 0x58, 0x7d, 0x47, 0xa1, 0xfc, 0x8f, 0xf8, 0xb8, 0xd1, 0x7a, 0xd0, 0x31, 0xce,
    0x45, 0xcb, 0x3a, 0x8f, 0x95, 0x16, 0x04, 0x28, 0xaf, 0xd7, 0xfb, 0xca, 0xbb, 0x4b, 0x40, 0x7e,
};

#define PRIME_1 0x9E3779B185EBCA87u
#define PRIME_2 0xC2B2AE3D27D4EB4Fu
#define PRIME_4 0x85EBCA77C2B2AE63u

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
        Pairs x = settle(hash, i);
        x ^= (x >> 47) ^ (Pairs)load(SECRET + 128 + i * WIDTH);
        hash->products[i] =
            multiply_low_halves(x, prime) + (multiply_low_halves(x >> 32, prime) << 32);
    }
}

INLINE void accumulate(Hash *hash, const uint8_t *bytes, ptrdiff_t size, Visit *visit, void *context)
{
    static const uint64_t start[8] = {
        0xC2B2AE3Du, PRIME_1,     PRIME_2,             0x165667B19E3779F9u,
        PRIME_4,     0x85EBCA77u, 0x27D4EB2F165667C5u, 0x9E3779B1u,
    };
    *hash = (Hash){0};
    memcpy(hash->products, start, sizeof start);
    ptrdiff_t at = 0;
    for (; at + 1024 < size; at += 1024) {
        for (int i = 0; i < 16; i++)
            absorb(hash, bytes, at + 64 * i, SECRET + 8 * i, visit, context);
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
    for (int i = 0; i < 8; i += 2) {
        unsigned __int128 product = (unsigned __int128)words[i] * words[i + 1];
        result += (uint64_t)product ^ (uint64_t)(product >> 64);
    }
    result = (result ^ (result >> 37)) * 0x165667919E3779F9u;
    return result ^ (result >> 32);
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
