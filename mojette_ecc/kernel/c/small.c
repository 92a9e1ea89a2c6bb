#include "small.h"

#include "xxh3_short.h"

enum { VERSION = 1, SYSTEMATIC = 1, LAST = 2, RECORD_AT = 8 };
enum { MAX_STRIPE_BYTES = 40 << 20, MAX_BLOCKS_BYTES = 64 << 20, MAX_POINTS = 1 << 22 };

_Static_assert(RECORD_AT + sizeof(Record) == HEAD, "a record has no padding");

/* Geometry */

static int is_cell(uint32_t size) { return size && size % 4 == 0 && PAYLOAD % size == 0; }

static ptrdiff_t divide_up(ptrdiff_t a, ptrdiff_t b) { return divide(a + b - 1, b); }

static ptrdiff_t sealed_size(const Record *record) { return record->description_size + SEAL; }

/* Gives each track its direction. Returns the lines that all have beyond a row's. */
static ptrdiff_t set_directions(SmallSet *set)
{
    const Record *record = &set->record;
    ptrdiff_t rows = record->flags & SYSTEMATIC ? record->needed : 0, excess = 0;
    set->shards = record->needed + record->spare;
    for (ptrdiff_t shard = 0; shard < set->shards; shard++) {
        ptrdiff_t number = most(0, shard - rows), steepness = (number + 1) / 2;
        set->tracks[shard] = (Track){.slope = number % 2 ? steepness : -steepness,
                                     .row = shard < rows ? shard : -1, .label = shard};
        excess += steepness * (record->needed - 1);
    }
    return excess;
}

/* Gives each track its size, as in the last stripe or in a full one. Returns their sum. */
static ptrdiff_t set_sizes(SmallSet *set, ptrdiff_t length, ptrdiff_t cell, int last)
{
    const Record *record = &set->record;
    ptrdiff_t total = 0;
    set->columns = most(1, divide_up(length, record->needed * cell));
    set->lead_size = divide_up(sealed_size(record), cell) * cell;
    for (Track *track = set->tracks; track < set->tracks + set->shards; track++) {
        track->lines = set->columns + (record->needed - 1) * most(track->slope, -track->slope);
        ptrdiff_t payload = set->lead_size + track->lines * cell + (last ? sealed_size(record) + DIGEST : 0);
        ptrdiff_t sectors = (payload + PAYLOAD - 1) / PAYLOAD;
        total += track->size = last ? payload + sectors * TAG : sectors * SECTOR;
    }
    return total;
}

static void set_rotations(SmallSet *set)
{
    for (Track *track = set->tracks; track < set->tracks + set->shards; track++)
        track->rotation = divide(track->lines * track->label, set->shards);
}

static Grid grid_of(const SmallSet *set)
{
    const Record *record = &set->record;
    return (Grid){.rows = record->needed, .columns = set->columns, .cell = record->cell, .mask = record->mask};
}

static uint32_t record_check(const Record *record)
{
    return (uint32_t)short_hash_64((const uint8_t *)record, offsetof(Record, check));
}

/* Writing */

int recipe_is_sound(const Recipe *recipe)
{
    int sound = recipe->needed >= 1 && recipe->needed <= MAX_TRACKS &&
                recipe->spare <= MAX_TRACKS - recipe->needed && recipe->longest <= MAX_STRIPE_BYTES &&
                recipe->cells[0] && !recipe->cells[MAX_CELLS - 1];
    for (const uint32_t *cell = recipe->cells; sound && *cell; cell++)
        sound = *cell <= PAYLOAD;
    return sound;
}

int plan_small(SmallSet *set, const Recipe *recipe, ptrdiff_t size, ptrdiff_t description_size)
{
    set->record = (Record){
        .version = VERSION, .flags = LAST | (recipe->systematic ? SYSTEMATIC : 0),
        .needed = (uint8_t)recipe->needed, .spare = (uint8_t)recipe->spare, .length = (uint32_t)size,
        .full_cell = (uint16_t)recipe->full_cell, .full_columns = (uint16_t)recipe->full_columns,
        .description_size = (uint16_t)description_size,
    };
    ptrdiff_t excess = set_directions(set), share = divide(size, recipe->needed), total = 0;
    const uint32_t *cell = recipe->cells;
    for (int i = 0; i < 2; i++) {
        const uint32_t *before = cell;
        ptrdiff_t room = divide(size * recipe->budgets[i].percent, 100 * recipe->needed);
        room = set->shards * (room + recipe->budgets[i].extra);
        if (i == 0 || total > room) {
            /* Most cells are ruled out by their excess alone, without working out the blocks. */
            while (cell[1] && set->shards * (share + *cell) + excess * *cell > room)
                cell++;
            while ((total = set_sizes(set, size, *cell, 1)) > room && cell[1])
                cell++;
        }
        set->marked = cell != before;
    }
    set->record.cell = (uint16_t)*cell;
    set_rotations(set);
    return is_cell(*cell);
}

static uint8_t *append(uint8_t *end, const void *bytes, ptrdiff_t size)
{
    return (uint8_t *)memcpy(end, bytes, (size_t)size) + size;
}

/* Appends XXH3-64 of the bytes from `start` to `end`, as it is stored. */
static uint8_t *append_hash(const Loops *loops, uint8_t *to, const uint8_t *start, const uint8_t *end)
{
    ptrdiff_t size = end - start;
    uint64_t hash = size > MAX_SHORT ? loops->digest(start, size).halves[1]
                                     : __builtin_bswap64(short_hash_64(start, size));
    return append(to, &hash, sizeof hash);
}

static void make_head(uint8_t head[HEAD], const Record *record)
{
    static const uint8_t start[RECORD_AT] = {0x89, 'M', 'J', 'T'};
    append(append(head, start, RECORD_AT), record, sizeof *record);
}

static void make_tail(const Loops *loops, Tail *tail, const Record *record, const uint8_t *description,
                      const Digest *file_digest)
{
    memcpy(tail->id, record->set_id, ID);
    uint8_t *end = append(append(tail->bytes, description, record->description_size), file_digest, DIGEST);
    append_hash(loops, end, (const uint8_t *)tail, end);
}

int write_tracks(const Loops *loops, const SmallSet *set, const uint8_t *data, const Tail *tail,
                 const Track *tracks, int count)
{
    const Record *record = &set->record;
    uint8_t head[HEAD], lead[ID + PAYLOAD];
    make_head(head, record);
    uint8_t *end = append(lead, tail, ID + record->description_size);
    end = append_hash(loops, end, lead, end);
    memset(end, 0, (size_t)(lead + ID + set->lead_size - end));

    Frame frame = {head, lead + ID, tail->bytes, set->lead_size, sealed_size(record) + DIGEST, 0};
    Grid grid = grid_of(set);
    if (!attach(&grid, (uint8_t *)data, record->length))
        return NO_MEMORY;
    load_rest(&grid, record->length);
    loops->project(&grid, tracks, count, &frame);
    free(grid.rest);
    return DONE;
}

void describe_size(uint8_t description[FIXED_DESCRIPTION], const Record *record)
{
    enum { HAS_SIZE = 1, SIZE_AT = 15 };
    memset(description, 0, FIXED_DESCRIPTION);
    description[0] = HAS_SIZE;
    memcpy(description + SIZE_AT, &record->length, sizeof record->length);
}

int write_small(const Loops *loops, SmallSet *set, const Recipe *recipe, const uint8_t *data,
                const uint8_t *description)
{
    Record *record = &set->record;
    uint8_t size_only[FIXED_DESCRIPTION];
    if (!description) {
        describe_size(size_only, record);
        description = size_only;
    }
    Survey found = loops->survey(data, record->length, recipe->masks);
    if (found.fitting == MASKS)
        return DECLINED;
    record->mask = recipe->masks[found.fitting];
    memcpy(record->digest, &found.digest, DIGEST);
    Digest file_digest = loops->digest(record->digest, DIGEST);

    uint8_t code[] = {record->needed, record->spare, record->flags & SYSTEMATIC};
    uint8_t identity[sizeof code + 3 * sizeof record->cell + MAX_DESCRIPTION + DIGEST];
    uint8_t *end = append(identity, code, sizeof code);
    end = append(end, &record->full_cell, 2);
    end = append(end, &record->full_columns, 2);
    end = append(end, description, record->description_size);
    end = append(end, &file_digest, DIGEST);
    if (set->marked)
        end = append(end, &record->cell, 2);
    append_hash(loops, record->set_id, identity, end);
    record->check = record_check(record);

    Tail tail;
    make_tail(loops, &tail, record, description, &file_digest);
    return write_tracks(loops, set, data, &tail, set->tracks, set->shards);
}

/* Reading */

static int is_valid(const Record *record)
{
    return record->check == record_check(record) && record->version == VERSION &&
           (record->flags & ~SYSTEMATIC) == LAST && record->stripe == 0 && record->needed >= 1 &&
           record->needed + record->spare <= MAX_TRACKS && record->mask < P && is_cell(record->cell) &&
           is_cell(record->full_cell) && record->full_columns >= 1 &&
           record->description_size >= FIXED_DESCRIPTION && record->description_size <= MAX_DESCRIPTION;
}

/* It also sets the tracks' sizes. */
static int is_modest(SmallSet *set, int64_t length, ptrdiff_t cell, int last)
{
    return length <= MAX_STRIPE_BYTES && set_sizes(set, (ptrdiff_t)length, cell, last) <= MAX_BLOCKS_BYTES &&
           set->record.needed * set->columns <= MAX_POINTS;
}

int recognise_small(SmallSet *set, const uint8_t *const *shards, const ptrdiff_t *sizes, int count, uint8_t *numbers)
{
    Record *record = &set->record;
    if (count == 0 || sizes[0] < TAG)
        return 0;
    memcpy(record, shards[0] + RECORD_AT, sizeof *record);
    if (!is_valid(record))
        return 0;
    set_directions(set);
    int64_t full = (int64_t)record->needed * record->full_columns * record->full_cell;
    if (!is_modest(set, full, record->full_cell, 0) || !is_modest(set, record->length, record->cell, 1))
        return 0;
    set_rotations(set);
    int found = 0;
    for (int i = 0; i < count; i++) {
        if (sizes[i] < TAG || memcmp(shards[i] + RECORD_AT, record, sizeof *record) != 0)
            return 0;
        int number = numbers[i] = shards[i][HEAD];
        if (number >= set->shards || sizes[i] != set->tracks[number].size)
            return 0;
        if (!set->tracks[number].bytes) {
            set->tracks[number].bytes = (uint8_t *)shards[i];
            found++;
        }
    }
    return found;
}

/* The first `needed` shards at hand, in the order of codec.geometry.peeling_order. */
static void order_peeling(const SmallSet *set, Track *tracks, Turn *turns)
{
    int needed = set->record.needed, rows = 0, count = 0;
    for (const Track *track = set->tracks; count < needed; track++) {
        if (!track->bytes)
            continue;
        int at = count++;
        for (; at > rows && tracks[at - 1].slope < track->slope; at--)
            tracks[at] = tracks[at - 1];
        tracks[at] = *track;
        rows += track->row >= 0;
    }
    for (int row = 0, known = 0, i = rows; i < needed; row++) {
        if (known < rows && tracks[known].row == row) {
            known++;
            continue;
        }
        turns[i] = (Turn){row, i > rows ? turns[i - 1].delay + tracks[i].slope * (row - turns[i - 1].row) : 0};
        i++;
    }
    for (int known = 0; known < rows; known++) {
        Turn *turn = &turns[known];
        *turn = (Turn){tracks[known].row, rows < needed ? PTRDIFF_MAX : 0};
        for (int i = rows; i < needed; i++)
            turn->delay = least(turn->delay, turns[i].delay - tracks[i].slope * (turns[i].row - turn->row));
    }
}

/* The digest covers every byte that is given out, so only a caller who reports damage needs the
 * sectors' checksums. */
int read_small(const Loops *loops, const SmallSet *set, uint8_t *out, int check_sectors)
{
    uint8_t head[HEAD];
    make_head(head, &set->record);
    Track tracks[MAX_TRACKS];
    Turn turns[MAX_TRACKS];
    Frame frame = {.head = head, .lead_size = set->lead_size, .unchecked = !check_sectors};
    Grid grid = grid_of(set);
    if (!attach(&grid, out, set->record.length))
        return NO_MEMORY;
    order_peeling(set, tracks, turns);
    int intact = loops->peel(&grid, tracks, turns, &frame);
    store_rest(&grid, set->record.length);
    free(grid.rest);
    if (!intact)
        return DECLINED;
    Digest digest = loops->digest(out, set->record.length);
    return memcmp(&digest, set->record.digest, DIGEST) == 0 ? DONE : DECLINED;
}

int read_tail(const Loops *loops, const SmallSet *set, Tail *tail)
{
    const Record *record = &set->record;
    const Track *track = set->tracks;
    while (!track->bytes)
        track++;
    /* The tail ends the shard, and crosses at most one tag. */
    uint8_t found[sizeof tail->bytes];
    ptrdiff_t size = sealed_size(record) + DIGEST, after = least(size, (track->size - 1) % SECTOR + 1 - TAG);
    const uint8_t *end = track->bytes + track->size;
    append(append(found, end - size - TAG, size - after), end - after, after);

    Digest file_digest = loops->digest(record->digest, DIGEST);
    make_tail(loops, tail, record, found, &file_digest);
    return memcmp(tail->bytes, found, (size_t)size) == 0;
}

int is_sound(const Loops *loops, const SmallSet *set, int number)
{
    const Track *track = &set->tracks[number];
    uint8_t head[HEAD];
    make_head(head, &set->record);
    for (ptrdiff_t sector = 0; sector * SECTOR < track->size; sector++)
        if (!loops->sector_holds(track, head, sector, NULL))
            return 0;
    return 1;
}
