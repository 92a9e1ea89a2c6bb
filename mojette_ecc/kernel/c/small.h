/* A whole set of one stripe, from its plan to its tags and back. docs/format.md is the specification.
 * This repeats what format/ does in Python, for the one case in which that takes longer than the
 * coding. It handles only what is usual, and leaves the rest to Python, which is its reference. */
#include "kernel.h"

enum { FIXED_DESCRIPTION = 23, MAX_DESCRIPTION = FIXED_DESCRIPTION + 1024, MAX_CELLS = 32 };
enum { ID = 8, SEAL = 8, DIGEST = 16 };

/* The writer's choices for one code, whatever the size. format/small.py packs it. */
typedef struct {
    uint32_t needed, spare, systematic, full_cell, full_columns, longest;
    struct {
        uint32_t percent, extra;
    } budgets[2];
    uint32_t masks[MASKS];
    uint32_t cells[MAX_CELLS]; /* falling, and then zeros */
} Recipe;

/* Bytes 8 to 59 of a tag. */
typedef struct {
    uint8_t version, flags, needed, spare;
    uint32_t stripe;
    uint8_t set_id[8], digest[16];
    uint32_t length, mask;
    uint16_t cell, full_cell, full_columns, description_size;
    uint32_t check;
} Record;

typedef struct {
    Record record;
    int shards, marked;
    ptrdiff_t columns, lead_size;
    Track tracks[MAX_TRACKS]; /* by shard number, with their sizes; the caller sets their bytes */
} SmallSet;

/* What ends every shard, after the set id, which the seal covers too. */
typedef struct {
    uint8_t id[ID];
    uint8_t bytes[MAX_DESCRIPTION + DIGEST + SEAL]; /* the description, the file digest, the seal */
} Tail;

enum { DECLINED, DONE, NO_MEMORY };

int recipe_is_sound(const Recipe *);

/* Returns 0 if the cell that it chose from the recipe is not one. */
int plan_small(SmallSet *, const Recipe *, ptrdiff_t size, ptrdiff_t description_size);

/* The description that holds only the size. */
void describe_size(uint8_t description[FIXED_DESCRIPTION], const Record *);

/* Without a description, it makes that one. */
int write_small(const Loops *, SmallSet *, const Recipe *, const uint8_t *data, const uint8_t *description);

/* How many different shards of one such set these are. 0 if any is of another set or size.
 * It puts each one's number in `numbers`. */
int recognise_small(SmallSet *, const uint8_t *const *shards, const ptrdiff_t *sizes, int count, uint8_t *numbers);

/* From the first `needed` shards. DONE only if what it wrote matches the digest, and if asked, only
 * if every sector of those shards passes its check. */
int read_small(const Loops *, const SmallSet *, uint8_t *out, int check_sectors);

/* From the first shard. Returns 0 unless its seal holds, and its digest is that of the stripe. */
int read_tail(const Loops *, const SmallSet *, Tail *);

/* Writes these tracks of the set anew, from its data and its tail. */
int write_tracks(const Loops *, const SmallSet *, const uint8_t *data, const Tail *, const Track *, int count);

/* Whether every sector of one shard passes its check. */
int is_sound(const Loops *, const SmallSet *, int number);
