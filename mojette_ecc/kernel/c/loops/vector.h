/* Vectors of WIDTH bytes. The few operations that differ between processors are all here. */
#include <string.h>

#include "../kernel.h"

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define INLINE static inline __attribute__((always_inline)) TARGET
#define OUTLINE static __attribute__((noinline)) TARGET

typedef uint32_t Words __attribute__((vector_size(WIDTH)));
typedef int32_t Signed __attribute__((vector_size(WIDTH)));
typedef uint64_t Pairs __attribute__((vector_size(WIDTH)));

INLINE Words load(const uint8_t *from)
{
    Words words;
    memcpy(&words, from, WIDTH);
    return words;
}

/* The same words, in a register, and with nothing known to the compiler of where they came from. */
INLINE Words pinned(Words words)
{
#if defined(__x86_64__)
    __asm__("" : "+v"(words));
#endif
    return words;
}

/* x86 compilers would read it again for each use, which is slow when it spans two cache lines. */
INLINE Words load_once(const uint8_t *from) { return pinned(load(from)); }

INLINE void store(uint8_t *to, Words words) { memcpy(to, &words, WIDTH); }

/* The first 4, 8, 12, 16 or WIDTH bytes of a vector. */
INLINE Words load_part(const uint8_t *from, const int size)
{
    uint32_t word = 0;
    uint64_t pair = 0;
    if (size == WIDTH)
        return load(from);
#if WIDTH == 32
    if (size == 16) /* whatever the other half holds, it is never stored */
        return (Words)_mm256_castsi128_si256(_mm_loadu_si128((const __m128i *)from));
#endif
    if (size != 8)
        memcpy(&word, from + size - 4, 4);
    if (size == 4)
        return (Words){word};
    memcpy(&pair, from, 8);
    return (Words)(Pairs){pair, word};
}

INLINE void store_part(uint8_t *to, Words words, const int size)
{
    uint32_t word = words[size == 12 ? 2 : 0];
    uint64_t pair = ((Pairs)words)[0];
    if (size >= 16)
        memcpy(to, &words, (size_t)size);
    if (size == 8 || size == 12)
        memcpy(to, &pair, 8);
    if (size == 4 || size == 12)
        memcpy(to + size - 4, &word, 4);
}

INLINE Words splat(uint32_t word) { return (Words){0} + word; }

/* x86 before AVX-512 compares only signed words, so running sums are kept offset by 2^31. */
#define BIAS (WIDTH == 64 ? 0u : 0x80000000u)

/* total + amount in the lanes where a < b, for a and b that both carry BIAS. */
INLINE Words add_where_less(Words total, Words amount, Words a, Words b)
{
#if WIDTH == 64
    __mmask16 less = _mm512_cmplt_epu32_mask((__m512i)a, (__m512i)b);
    return (Words)_mm512_mask_add_epi32((__m512i)total, less, (__m512i)total, (__m512i)amount);
#else
    return total + (amount & (Words)((Signed)a < (Signed)b));
#endif
}

/* AVX-512 adds any amount to chosen lanes in one step. Elsewhere only 1 is that cheap. */
#define TICK (WIDTH == 64 ? 5 : 1)

/* total + TICK in the lanes where a < b. */
INLINE Words tick_where_less(Words total, Words a, Words b)
{
#if WIDTH == 64
    return add_where_less(total, splat(TICK), a, b);
#else
    return total - (Words)((Signed)a < (Signed)b);
#endif
}

INLINE Words larger(Words a, Words b)
{
#if WIDTH == 64
    return (Words)_mm512_max_epu32((__m512i)a, (__m512i)b);
#elif WIDTH == 32
    return (Words)_mm256_max_epu32((__m256i)a, (__m256i)b);
#else
    return a ^ ((a ^ b) & (Words)(a < b));
#endif
}

INLINE Words smaller(Words a, Words b)
{
#if WIDTH == 64
    return (Words)_mm512_min_epu32((__m512i)a, (__m512i)b);
#elif WIDTH == 32
    return (Words)_mm256_min_epu32((__m256i)a, (__m256i)b);
#else
    return b ^ ((a ^ b) & (Words)(a < b));
#endif
}

/* total - 5 in the lanes where a < b, for a and b without BIAS. */
INLINE Words less_five_where_below(Words total, Words a, Words b)
{
#if WIDTH == 32
    return total - (splat(5) & ~(Words)(larger(a, b) == a));
#else
    return add_where_less(total, -splat(5), a ^ BIAS, b ^ BIAS);
#endif
}

/* At least (a + b) / 2, and less than 2^16 more. x86 can average only the halves of a word. */
INLINE Words rough_mean(Words a, Words b)
{
#if WIDTH == 32
    return (Words)_mm256_avg_epu16((__m256i)a, (__m256i)b);
#else
    return (a | b) - ((a ^ b) >> 1);
#endif
}

/* For words below 2^13. */
INLINE Words times_five(Words words)
{
#if WIDTH == 32
    return (Words)_mm256_mullo_epi16((__m256i)words, (__m256i)pinned(splat(5)));
#else
    return words * 5;
#endif
}

INLINE int any_from(Words words, uint32_t limit)
{
#if WIDTH == 32
    return _mm256_movemask_epi8((__m256i)(words >= limit)) != 0;
#else
    Pairs reached = (Pairs)(words >= limit);
    uint64_t any = 0;
    for (int i = 0; i < WIDTH / 8; i++)
        any |= reached[i];
    return any != 0;
#endif
}

/* The C library's copy starts slowly on runs of a few kilobytes that are not aligned. */
INLINE void copy(uint8_t *to, const uint8_t *from, ptrdiff_t size)
{
    if (size < WIDTH) {
        memcpy(to, from, (size_t)size);
        return;
    }
    store(to, load(from));
#pragma GCC unroll 4
    for (ptrdiff_t at = WIDTH - (ptrdiff_t)((uintptr_t)to % WIDTH); at + WIDTH < size; at += WIDTH) {
        store(to + at, load(from + at));
        __asm__(""); /* or the compiler turns the loop back into that copy */
    }
    store(to + size - WIDTH, load(from + size - WIDTH));
}

INLINE Pairs multiply_low_halves(Pairs a, Pairs b)
{
#if WIDTH == 64
    return (Pairs)_mm512_mul_epu32((__m512i)a, (__m512i)b);
#elif WIDTH == 32
    return (Pairs)_mm256_mul_epu32((__m256i)a, (__m256i)b);
#elif defined(__x86_64__)
    return (Pairs)_mm_mul_epu32((__m128i)a, (__m128i)b);
#elif defined(__aarch64__)
    return (Pairs)vmull_u32(vmovn_u64((uint64x2_t)a), vmovn_u64((uint64x2_t)b));
#else
    return (a & 0xFFFFFFFF) * (b & 0xFFFFFFFF);
#endif
}
