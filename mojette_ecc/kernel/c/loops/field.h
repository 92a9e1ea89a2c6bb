/* Sums and differences of runs of symbols in GF(2^32 - 5). */

typedef const uint8_t *Terms[MAX_TRACKS];

/* A sum reads more rows at once than the processor will follow by itself. One hint a cache line. */
INLINE void fetch_soon(const uint8_t *now, int vector)
{
    if (vector * WIDTH % 64 == 0)
        __builtin_prefetch((const void *)((uintptr_t)now + (WIDTH == 64 ? 512 : 256)), 0, 3);
}

/* `vectors` vectors of (line - sum of terms) ^ mask, or of the sum alone where there is no line.
 * Each term is XORed with the mask as it is read. Only the first `part` bytes of a vector count.
 * 2^32 = 5 (mod p), so each carry or borrow is worth 5; they are counted apart and settled once. */
INLINE void combine_vectors(uint8_t *out, const uint8_t *line, const Terms terms, int count,
                            ptrdiff_t at, uint32_t mask, const int vectors, const int part,
                            const int fetching)
{
    const Words five = splat(5);
    Words sum[4], owed[4];
    for (int v = 0; v < vectors; v++) {
        if (fetching) {
            fetch_soon(out + v * WIDTH, v);
            fetch_soon(terms[0] + at + v * WIDTH, v);
        }
        sum[v] = line ? load_part(line + v * WIDTH, part) ^ BIAS
                      : load_part(terms[0] + at + v * WIDTH, part) ^ (mask ^ BIAS);
        /* An extra 5 makes a sum of p or more overflow, which is how it is noticed. */
        owed[v] = splat(line ? 0 : TICK);
    }
    for (int i = line ? 0 : 1; i < count; i++) {
        for (int v = 0; v < vectors; v++) {
            Words term = load_part(terms[i] + at + v * WIDTH, part) ^ mask;
            if (fetching)
                fetch_soon(terms[i] + at + v * WIDTH, v);
            Words next = line ? sum[v] - term : sum[v] + term;
            owed[v] = line ? tick_where_less(owed[v], sum[v], next)
                           : tick_where_less(owed[v], next, sum[v]);
            sum[v] = next;
        }
    }
    for (int v = 0; v < vectors; v++) {
        owed[v] *= 5 / TICK;
        Words next = line ? sum[v] - owed[v] : sum[v] + owed[v];
        Words words = line ? add_where_less(next, -five, sum[v], next) ^ (mask ^ BIAS)
                           : add_where_less(next + (BIAS - 5), five, next, sum[v]);
        store_part(out + v * WIDTH, words, part);
    }
}

INLINE void combine_run(uint8_t *out, const uint8_t *line, const Terms terms, int count,
                        ptrdiff_t at, ptrdiff_t size, uint32_t mask)
{
#define COMBINE(from, vectors) \
    combine_vectors(out + (from), line ? line + (from) : NULL, terms, count, at + (from), mask, vectors, WIDTH, !line)
    ptrdiff_t done = 0;
    for (; done + 4 * WIDTH <= size; done += 4 * WIDTH)
        COMBINE(done, 4);
    switch ((size - done) / WIDTH) {
    case 3: COMBINE(done, 3); break;
    case 2: COMBINE(done, 2); break;
    case 1: COMBINE(done, 1); break;
    }
    /* The output never overlaps an input, so the last vector may redo some words. */
    if (size % WIDTH)
        COMBINE(size - WIDTH, 1);
#undef COMBINE
}

void combine_portable(uint8_t *, const uint8_t *, const Terms, int, ptrdiff_t, ptrdiff_t, uint32_t);
void combine_avx2(uint8_t *, const uint8_t *, const Terms, int, ptrdiff_t, ptrdiff_t, uint32_t);

/* `size` bytes, from `at` bytes into each term. Without a line there must be a term. */
TARGET void NAMED(combine)(uint8_t *out, const uint8_t *line, const Terms terms, int count,
                           ptrdiff_t at, ptrdiff_t size, uint32_t mask)
{
    /* Four copies of the loop, so that none tests the line or applies a mask of zero. */
    if (size < WIDTH)
#if WIDTH > 16
        NARROWER(combine)(out, line, terms, count, at, size, mask);
#else
        for (ptrdiff_t done = 0; done < size; done += 4)
            combine_vectors(out + done, line ? line + done : NULL, terms, count, at + done, mask, 1, 4, 0);
#endif
    else if (line && mask)
        combine_run(out, line, terms, count, at, size, mask);
    else if (line)
        combine_run(out, line, terms, count, at, size, 0);
    else if (mask)
        combine_run(out, NULL, terms, count, at, size, mask);
    else
        combine_run(out, NULL, terms, count, at, size, 0);
}

/* With the number of terms fixed, their addresses stay in registers and their loop is unrolled,
 * which halves the instructions. These are the numbers of rows that get such loops. */
#define FOR_USUAL_ROWS(DO) DO(2) DO(3) DO(4) DO(5) DO(6) DO(8) DO(10) DO(12)

/* One vector, as combine_vectors gives it. With few terms it takes less to settle each carry at once.
 * That cannot carry again, since a term is below p. */
INLINE void combine_vector(uint8_t *out, const uint8_t *line, const Terms terms, const int count,
                           ptrdiff_t at, uint32_t mask, const int part)
{
    if (count > 4) {
        combine_vectors(out, line, terms, count, at, mask, 1, part, 0);
        return;
    }
    Words sum = line ? load_part(line, part) ^ BIAS : load_part(terms[0] + at, part) ^ (mask ^ BIAS);
    for (int i = line ? 0 : 1; i < count; i++) {
        Words term = pinned(load_part(terms[i] + at, part)) ^ mask, next = line ? sum - term : sum + term;
        /* Either operand shows a carry. The term spares a copy of the sum, but it has no BIAS. */
        sum = line ? add_where_less(next, -splat(5), sum, BIAS ? next : term)
                   : add_where_less(next, splat(5), next, BIAS ? sum : term);
    }
    store_part(out, line ? sum ^ (mask ^ BIAS) : smaller(sum ^ BIAS, sum + (BIAS + 5)), part);
}

/* Quick sums. The carries out of a sum need not be counted one by one. The sum modulo 2^32 is exact,
 * so a rough mean of the terms tells how many there were, and that takes one step a term, not two.
 * What they are worth is then added without a last reduction. That is wrong only near 2^32, for
 * one random word in 10^7, so the caller keeps the highest word, and if need be does the run again.
 * Only AVX2 gains: AVX-512 counts carries cheaply, and SSE2 is slow to keep the highest word.
 * Nor does peeling, which waits for each cell, and would wait longer for this. */
enum { QUICK = WIDTH == 32, MAX_QUICK_TERMS = 16 };
#define DOUBTFUL (P - 5 * MAX_QUICK_TERMS)

/* The mean of 2^depth terms from `first`, of which those from `count` on are zero. It is never a
 * whole unit too low, and at most 2^18 too high, where one carry is worth 2^28 or more. */
#define MEAN_OF(depth, lower)                                                                 \
    INLINE Words mean_##depth(const Words *terms, const int first, const int count)           \
    {                                                                                         \
        const int half = first + (1 << (depth - 1));                                          \
        Words left = mean_##lower(terms, first, count);                                       \
        return half < count ? rough_mean(left, mean_##lower(terms, half, count)) : left >> 1; \
    }
INLINE Words mean_0(const Words *terms, const int first, const int count) { return terms[first]; }
MEAN_OF(1, 0) MEAN_OF(2, 1) MEAN_OF(3, 2) MEAN_OF(4, 3)

/* One vector of a sum, unless it brings `highest` to DOUBTFUL. */
INLINE void sum_vector(uint8_t *out, const Terms terms, const int count, ptrdiff_t at, uint32_t mask,
                       Words *highest)
{
    if (!QUICK) {
        combine_vector(out + at, NULL, terms, count, at, mask, WIDTH);
        return;
    }
    Words words[MAX_QUICK_TERMS], sum = {0};
#pragma GCC unroll 16
    for (int i = 0; i < count; i++)
        sum += words[i] = load_once(terms[i] + at) ^ mask;
    const int depth = count > 8 ? 4 : count > 4 ? 3 : count > 2 ? 2 : 1;
    Words mean = depth == 4   ? mean_4(words, 0, count)
                 : depth == 3 ? mean_3(words, 0, count)
                 : depth == 2 ? mean_2(words, 0, count)
                              : mean_1(words, 0, count);
    *highest = larger(*highest, sum);
    store(out + at, sum + times_five((mean - (sum >> depth)) >> (32 - depth)));
}

/* Addresses in registers. Copied as a vector, they would wait for the stores that made them. */
INLINE void take_terms(Terms own, const Terms terms, const int count, ptrdiff_t at)
{
    for (int i = 0; i < count; i++) {
        own[i] = terms[i] + at;
        __asm__("" : "+r"(own[i]));
    }
}

/* As combine_run with no line, for a constant count. Returns 0 if a word is in doubt. */
INLINE int sum_unrolled(uint8_t *out, const Terms terms, const int count, ptrdiff_t at, ptrdiff_t size,
                        uint32_t mask)
{
    Terms own;
    Words highest = {0};
    take_terms(own, terms, count, at);
    /* The first and last vectors may overlap their neighbours, so that the rest can be read aligned. */
    ptrdiff_t done = size >= 4 * WIDTH ? (ptrdiff_t)(-(uintptr_t)own[0] % WIDTH) : 0, last = size - WIDTH;
    if (done)
        sum_vector(out, own, count, 0, mask, &highest);
#pragma GCC unroll 2
    for (; done < last; done += WIDTH)
        sum_vector(out, own, count, done, mask, &highest);
    sum_vector(out, own, count, last, mask, &highest);
    return !any_from(highest, DOUBTFUL);
}

/* As combine_run with a line, for a constant count. */
INLINE void solve_unrolled(uint8_t *out, const uint8_t *line, const Terms terms, const int count,
                           ptrdiff_t at, ptrdiff_t size, uint32_t mask)
{
    Terms own;
    take_terms(own, terms, count, at);
    ptrdiff_t last = size - WIDTH;
    for (ptrdiff_t done = 0; done < last; done += WIDTH) {
        fetch_soon(line + done, 0);
        fetch_soon(out + done, 0);
        combine_vector(out + done, line + done, own, count, done, mask, WIDTH);
    }
    combine_vector(out + last, line + last, own, count, last, mask, WIDTH);
}

/* The sum of `size` bytes, from `at` bytes into each term. */
OUTLINE void sum_run(uint8_t *out, const Terms terms, int count, ptrdiff_t at, ptrdiff_t size, uint32_t mask)
{
#define SUM(rows)                                                 \
    case rows:                                                    \
        if (mask ? sum_unrolled(out, terms, rows, at, size, mask) \
                 : sum_unrolled(out, terms, rows, at, size, 0))   \
            return;                                               \
        break;
    switch (size < WIDTH ? 0 : count) {
        FOR_USUAL_ROWS(SUM)
    }
#undef SUM
    NAMED(combine)(out, NULL, terms, count, at, size, mask);
}
