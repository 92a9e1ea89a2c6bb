/* Faulting in fresh memory, 4 KiB at a time, costs more than coding it. Two ways to do less of it. */
#include <stdint.h>
#include <stdlib.h>

#ifdef __linux__
#include <sys/mman.h>
#endif

/* glibc gives freed memory back to the system once it exceeds twice the largest block freed so far,
 * which a list of shards always does. Freeing one larger block, never touched, moves that mark, as
 * freeing any large array would. It does not override limits that the program has set. */
static void keep_freed_memory(size_t size)
{
#ifdef __GLIBC__
    static size_t largest = 128 << 10; /* guarded by the GIL */
    size_t wanted = size < (1 << 20) ? 16 * size : 16 << 20;
    if (wanted > largest) {
        void *volatile block = malloc(wanted);
        free(block);
        largest = wanted;
    }
#endif
}

static void prefer_huge_pages(char *start, size_t size)
{
#ifdef MADV_HUGEPAGE
    size_t skip = -(uintptr_t)start % 4096;
    if (size >= 8 << 20)
        madvise(start + skip, size - skip, MADV_HUGEPAGE);
#endif
}
