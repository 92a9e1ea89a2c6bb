/* From tracks back to the grid. */

/* One track's progress along the row that it solves. */
typedef struct {
    Points points;
    ptrdiff_t at;               /* how far the points have moved on since they were found */
    const uint8_t *line, *written;
    ptrdiff_t until;            /* the column at which the points must be found anew */
    ptrdiff_t line_until;       /* the column at which `line` leaves its sector */
    ptrdiff_t done;             /* for a row, which is copied ahead of time: the columns that are */
    ptrdiff_t sector, checked;  /* the next sector to check, and how many have been */
} Cursor;

/* Check sectors in cyclic order up to and including `last`, or all that remain if it is negative. */
INLINE int check_through(Cursor *cursor, const Track *track, const Frame *frame, ptrdiff_t last)
{
    ptrdiff_t count = sector_count(track);
    int intact = 1;
    if (cursor->checked == 0)
        cursor->sector = most(last, 0);
    else if (last >= 0 && cursor->sector == (last + 1 == count ? 0 : last + 1))
        return intact;
    while (cursor->checked < count) {
        ptrdiff_t sector = cursor->sector;
        intact &= sector_holds(track, frame->head, sector, cursor->written);
        cursor->sector = sector + 1 == count ? 0 : sector + 1;
        cursor->checked++;
        if (sector == last)
            break;
    }
    return intact;
}

static TARGET int check_the_rest(Cursor *cursors, const Track *tracks, ptrdiff_t count, const Frame *frame)
{
    for (ptrdiff_t i = 0; frame->head && !frame->unchecked && i < count; i++)
        if (!check_through(&cursors[i], &tracks[i], frame, -1))
            return 0;
    return 1;
}

/* Point the cursor at a line. Its sector is checked now, which also brings it into the cache. */
INLINE int seek_line(Cursor *cursor, const Grid *grid, const Track *track, const Frame *frame,
                     ptrdiff_t line, ptrdiff_t column)
{
    if (!frame->head) {
        cursor->line = track->bytes + line * grid->cell;
        cursor->line_until = column + divide(PAYLOAD, grid->cell);
        return 1;
    }
    ptrdiff_t slot = line + track->rotation;
    slot -= slot >= track->lines ? track->lines : 0;
    ptrdiff_t at = frame->lead_size + slot * grid->cell;
    cursor->line = track->bytes + at / PAYLOAD * SECTOR + TAG + at % PAYLOAD;
    cursor->line_until =
        column + least(divide(PAYLOAD - at % PAYLOAD, grid->cell), track->lines - slot);
    return frame->unchecked || check_through(cursor, track, frame, at / PAYLOAD);
}

/* `part` is the cell's size if that is at most one vector, and `terms` the number on every line if
 * that is one of the usual ones. Otherwise each is 0. */
INLINE void sweep_cells(Cursor *const *cursors, int count, ptrdiff_t size, ptrdiff_t cell,
                        uint32_t mask, const int part, const int terms)
{
    for (ptrdiff_t done = 0; done < size; done += part ? part : cell) {
        for (int i = 0; i < count; i++) {
            const Cursor *cursor = cursors[i];
            const Points *points = &cursor->points;
            const uint8_t *line = cursor->line + done;
            ptrdiff_t at = cursor->at + done;
            if (!line)
                __builtin_unreachable();
            if (part == WIDTH && done % 64 == 0)
                fetch_soon(line, 0);
            if (part && terms)
                combine_vector(points->target + at, line, points->terms, terms, at, mask, part);
            else if (part)
                combine_vectors(points->target + at, line, points->terms, points->count, at, mask, 1, part, 0);
            else if (terms)
                solve_unrolled(points->target + at, line, points->terms, terms, at, cell, mask);
            else
                combine_run(points->target + at, line, points->terms, points->count, at, cell, mask);
        }
    }
}

/* AVX2 takes a cell of half a vector itself: it needs fewer instructions than SSE2. */
enum { HALF = WIDTH == 32 ? 16 : WIDTH };

void sweep_portable(Cursor *const *, int, ptrdiff_t, ptrdiff_t, uint32_t);
void sweep_avx2(Cursor *const *, int, ptrdiff_t, ptrdiff_t, uint32_t);

/* The cursors take turns to solve a cell, for `size` bytes of each one's row. */
TARGET void NAMED(sweep)(Cursor *const *cursors, int count, ptrdiff_t size, ptrdiff_t cell,
                         uint32_t mask)
{
#define SWEEP(part, terms)                                              \
    (mask ? sweep_cells(cursors, count, size, cell, mask, part, terms) \
          : sweep_cells(cursors, count, size, cell, 0, part, terms))
#define SWEEP_USUAL(rows)                                                                                    \
    case rows:                                                                                               \
        cell == WIDTH ? SWEEP(WIDTH, rows - 1) : cell == HALF ? SWEEP(HALF, rows - 1) : SWEEP(0, rows - 1); \
        return;
    int rows = cursors[0]->points.count + 1;
    for (int i = 1; i < count; i++)
        rows = cursors[i]->points.count + 1 == rows ? rows : 0;
    switch (cell < WIDTH && cell != HALF ? 0 : rows) {
        FOR_USUAL_ROWS(SWEEP_USUAL)
    }
    if (cell >= WIDTH)
        SWEEP(0, 0);
#if WIDTH > 16
    else
        NARROWER(sweep)(cursors, count, size, cell, mask);
#else
    else if (cell == 12)
        SWEEP(12, 0);
    else if (cell == 8)
        SWEEP(8, 0);
    else
        SWEEP(4, 0);
#endif
#undef SWEEP_USUAL
#undef SWEEP
}

/* Each turn of the outer loop goes as far as it can before some cursor needs attention. */
static TARGET int solve_rows(Cursor *cursors, const Grid *grid, const Track *tracks, const Turn *turns,
                             const Frame *frame)
{
    Cursor *solving[MAX_TRACKS];
    ptrdiff_t start = turns[0].delay, end = start;
    for (ptrdiff_t i = 0; i < grid->rows; i++) {
        start = least(start, turns[i].delay);
        end = most(end, turns[i].delay + grid->columns);
    }
    for (ptrdiff_t time = start, span; time < end; time += span) {
        int count = 0;
        span = end - time;
        for (ptrdiff_t i = 0; i < grid->rows; i++) {
            Cursor *cursor = &cursors[i];
            const Track *track = &tracks[i];
            ptrdiff_t column = time - turns[i].delay;
            if (column >= grid->columns)
                continue;
            if (column < cursor->done) {
                span = least(span, cursor->done - column);
                continue;
            }
            ptrdiff_t line = column + first_line(grid, track, turns[i].row);
            if (column >= cursor->until) {
                find_points(&cursor->points, grid, track, line, turns[i].row);
                cursor->at = 0;
                cursor->until = least(grid->columns, column + cursor->points.run);
            }
            uint8_t *target = cursor->points.target + cursor->at;
            cursor->written = target;
            if (column >= cursor->line_until && !seek_line(cursor, grid, track, frame, line, column))
                return 0;
            ptrdiff_t run = least(cursor->until, cursor->line_until) - column;
            span = least(span, run);
            if (track->row < 0) {
                solving[count++] = cursor;
                continue;
            }
            copy(target, cursor->line, run * grid->cell);
            cursor->done = column + run;
            cursor->at += run * grid->cell;
            cursor->line += run * grid->cell;
        }
        if (count)
            NAMED(sweep)(solving, count, span * grid->cell, grid->cell, grid->mask);
        for (int i = 0; i < count; i++) {
            solving[i]->at += span * grid->cell;
            solving[i]->line += span * grid->cell;
        }
    }
    return 1;
}

/* Each projection needs the cell that the one before it has only just solved, so the processor would
 * wait at every turn. With a little more delay, the even ones can go first and the odd ones after,
 * and none needs its neighbour's cell. Rows come first, and stay as they are. */
INLINE void stagger(Track *tracks, Turn *turns, const Track *given, const Turn *given_turns, ptrdiff_t count)
{
    ptrdiff_t rows = 0;
    while (rows < count && given[rows].row >= 0)
        rows++;
    for (ptrdiff_t i = 0; i < count; i++) {
        ptrdiff_t n = most(0, i - rows), place = n % 2 ? rows + (count - rows + 1) / 2 + n / 2 : i - n / 2;
        tracks[place] = given[i];
        turns[place] = (Turn){given_turns[i].row, given_turns[i].delay + n / 2};
    }
}

static TARGET int peel(const Grid *grid, const Track *given, const Turn *given_turns, const Frame *frame)
{
    Track tracks[MAX_TRACKS];
    Turn turns[MAX_TRACKS];
    Cursor cursors[MAX_TRACKS];
    Room room;
    int intact = 1;
    room.taken = NULL;
    for (Cursor *cursor = cursors; cursor < cursors + grid->rows; cursor++) {
        cursor->until = cursor->line_until = cursor->done = cursor->checked = 0;
        cursor->written = NULL;
    }
    stagger(tracks, turns, given, given_turns, grid->rows);
    if (!solve_by_newton(&room, grid, given, frame)) {
        Grid wide;
        int copied = with_margins(&wide, &room, grid, grid->columns, widest_excess(grid, tracks, grid->rows),
                                  2 * grid->rows * grid->rows * RUN_BYTES);
        intact = solve_rows(cursors, copied ? &wide : grid, tracks, turns, frame);
        for (ptrdiff_t row = 0; copied && intact && row < grid->rows; row++)
            copy_cells(wide.data + row * wide.pitch, grid, row, 0, grid->columns, 0);
    }
    free(room.taken);
    return intact && check_the_rest(cursors, tracks, grid->rows, frame);
}

static TARGET void replay(const Grid *grid, const Track *tracks, const Step *steps, ptrdiff_t count)
{
    Points points = {0};
    for (const Step *step = steps; step < steps + count; step++) {
        const Track *track = &tracks[step->track];
        const uint8_t *line = track->bytes + step->line * grid->cell;
        find_points(&points, grid, track, step->line, step->row);
        if (track->row >= 0)
            copy(points.target, line, grid->cell);
        else
            NAMED(combine)(points.target, line, points.terms, points.count, 0, grid->cell, grid->mask);
    }
}
