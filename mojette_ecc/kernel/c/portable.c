/* The loops on 16-byte vectors: SSE2 on x86-64, NEON on ARM, plain words elsewhere. */
#include <string.h>

#include "kernel.h"

/* Runs shorter than one vector, a word at a time. */
static void combine_words(uint8_t *out, const uint8_t *line, const uint8_t *const *terms, int count,
                          ptrdiff_t at, ptrdiff_t size, uint32_t mask)
{
    for (ptrdiff_t done = 0; done < size; done += 4) {
        uint64_t sum = 0;
        uint32_t word;
        for (int i = 0; i < count; i++) {
            memcpy(&word, terms[i] + at + done, 4);
            sum += word ^ mask;
        }
        if (line) {
            memcpy(&word, line + done, 4);
            word = (uint32_t)(((uint64_t)word + P - sum % P) % P) ^ mask;
        } else {
            word = (uint32_t)(sum % P);
        }
        memcpy(out + done, &word, 4);
    }
}

#define WIDTH 16
#define TARGET
#define NAMED(name) name##_portable
#define COMBINE_NARROWER combine_words
#include "loops.h"
