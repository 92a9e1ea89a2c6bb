/* From a grid to its tracks. */

/* Whether nothing need be fetched ahead. */
INLINE int is_near(const Grid *grid) { return grid->rows * grid->columns * grid->cell <= NEAR_BYTES; }

/* The grid, and perhaps a copy with margins: of all its columns, or of the first and the last few. */
typedef struct {
    const Grid *grid, *wide;
    const Frame *frame;
} Source;

/* One track's progress. Sizes are in bytes. */
typedef struct {
    const Track *track;
    uint8_t *out;
    ptrdiff_t room;            /* how much can be written at `out` in one go */
    ptrdiff_t owed;            /* how far it is behind the walk */
    ptrdiff_t done;            /* the track's lines before the next one */
    ptrdiff_t at, left;        /* how far the points have moved on since they were found, and may yet */
    ptrdiff_t sector, sectors; /* the one being filled, and how many are not yet sealed */
    ptrdiff_t filled;          /* where in the joined payloads `room` ends; if bare, what comes after */
    uintptr_t later;           /* a hint: the next bytes of the row that this pen fetches */
    Points points;
} Pen;

/* With margins, the points of a line are evenly spaced. */
INLINE void find_in_margins(Points *points, const Grid *wide, const Track *track, ptrdiff_t line)
{
    const uint8_t *term = wide->data + (line - first_line(wide, track, 0)) * wide->cell;
    ptrdiff_t at = 0, stride = wide->pitch - track->slope * wide->cell;
    for (ptrdiff_t row = 0; row < wide->rows; row++, at += stride) {
        points->terms[row] = term + at;
        __asm__(""); /* vectorising so short a loop only slows it */
    }
    points->count = (int)wide->rows;
}

INLINE void find_next_points(Pen *pen, const Source *source)
{
    const Track *track = pen->track;
    const Grid *grid = source->grid, *wide = track->row < 0 ? source->wide : NULL;
    ptrdiff_t excess = track->lines - grid->columns, left_out = wide ? grid->columns - wide->columns : 0;
    ptrdiff_t line = divide(pen->done, grid->cell), run;
    if (line == track->lines)
        line = pen->done = 0;
    if (wide && (left_out == 0 || line >= grid->columns)) {
        find_in_margins(&pen->points, wide, track, line - left_out);
        run = track->lines - line;
    } else if (wide && line < excess) {
        find_in_margins(&pen->points, wide, track, line);
        run = excess - line;
    } else {
        find_points(&pen->points, grid, track, line, -1);
        run = pen->points.run;
    }
    pen->at = 0;
    pen->left = run * grid->cell;
}

/* While a sector is hashed, the track's next one is fetched, and the next stretch of one row. */
OUTLINE void seal_sector(const Pen *pen, const Source *source)
{
    const Track *track = pen->track;
    uint8_t *bytes = track->bytes + pen->sector * SECTOR;
    ptrdiff_t size = sector_size(track, pen->sector);
    Ahead ahead = {pen->later, (uintptr_t)bytes + SECTOR};
    uint32_t sum = HASHING_FETCHES && !is_near(source->grid) ? sector_checksum(bytes, size, fetch_both, ahead)
                                                             : sector_checksum(bytes, size, NULL, ahead);
    memcpy(bytes + CHECKSUM_AT, &sum, sizeof sum);
}

/* Writes all else up to the next cells, and seals each sector that this completes. Returns 0 at the
 * end. The payloads of a track's sectors, joined, are: lead, rotated cells, tail, zeros. */
INLINE int make_room(Pen *pen, const Source *source)
{
    const Track *track = pen->track;
    const Frame *frame = source->frame;
    ptrdiff_t tail_at = frame->lead_size + track->lines * source->grid->cell;
    while (pen->sectors) {
        ptrdiff_t start = pen->sector * PAYLOAD, end = start + sector_size(track, pen->sector) - TAG;
        ptrdiff_t at = pen->filled;
        uint8_t *bytes = track->bytes + pen->sector * SECTOR, *out = bytes + TAG + (at - start);
        if (at == start)
            write_tag(bytes, frame->head, track, pen->sector);
        if (at == end) {
            seal_sector(pen, source);
            pen->sector = pen->sector + 1 == sector_count(track) ? 0 : pen->sector + 1;
            pen->filled = pen->sector * PAYLOAD;
            pen->sectors--;
        } else if (at < frame->lead_size) {
            pen->filled = least(end, frame->lead_size);
            memcpy(out, frame->lead + at, (size_t)(pen->filled - at));
        } else if (at < tail_at) {
            pen->filled = least(end, tail_at);
            pen->out = out, pen->room = pen->filled - at;
            return 1;
        } else if (at < tail_at + frame->tail_size) {
            pen->filled = least(end, tail_at + frame->tail_size);
            memcpy(out, frame->tail + (at - tail_at), (size_t)(pen->filled - at));
        } else {
            pen->filled = end;
            memset(out, 0, (size_t)(end - at));
        }
    }
    return 0;
}

/* A bare track has two stretches: from where its pen starts to its end, and then the rest. */
INLINE int make_bare_room(Pen *pen)
{
    pen->out = pen->track->bytes, pen->room = pen->filled, pen->filled = 0;
    return pen->room > 0;
}

/* Each pen starts at the line through the middle of column 0, and wraps round: that keeps them
 * closest together. In sectors it backs up to the start of that line's sector. */
INLINE void start_pen(Pen *pen, const Source *source, const Track *track)
{
    const Frame *frame = source->frame;
    ptrdiff_t cell = source->grid->cell, size = track->lines * cell;
    pen->track = track;
    pen->done = (track->lines - source->grid->columns) / 2 * cell;
    pen->owed = pen->room = pen->left = 0;
    if (!frame->head) {
        pen->out = track->bytes + pen->done, pen->room = size - pen->done, pen->filled = pen->done;
        return;
    }
    ptrdiff_t slot = pen->done + track->rotation * cell;
    slot -= slot >= size ? size : 0;
    pen->sector = (frame->lead_size + slot) / PAYLOAD;
    pen->sectors = sector_count(track);
    pen->filled = pen->sector * PAYLOAD;
    pen->owed = least(slot, (frame->lead_size + slot) % PAYLOAD);
    pen->done += pen->done < pen->owed ? size - pen->owed : -pen->owed;
}

/* Writes about `stride` more bytes. Returns 0 once the track is complete. */
INLINE int advance(Pen *pen, const Source *source, ptrdiff_t stride)
{
    const Points *points = &pen->points;
    uint32_t mask = source->grid->mask;
    for (pen->owed += stride;;) {
        if (!pen->room && !(source->frame->head ? make_room(pen, source) : make_bare_room(pen)))
            return 0;
        if (pen->owed <= 0)
            return 1;
        if (!pen->left)
            find_next_points(pen, source);
        ptrdiff_t run = least(pen->room, pen->left);
        /* A little more than is owed is better than a short run next time. */
        if (run > pen->owed + stride / 2)
            run = pen->owed;
        if (points->count == 0)
            memset(pen->out, 0, (size_t)run);
        else if (pen->track->row >= 0)
            copy(pen->out, points->terms[0] + pen->at, run);
        else
            sum_run(pen->out, points->terms, points->count, pen->at, run, mask);
        pen->out += run, pen->at += run, pen->done += run, pen->later += (uintptr_t)run;
        pen->room -= run, pen->left -= run, pen->owed -= run;
    }
}

/* How far each track goes in one turn.
 *
 * Usually so little that the next finds most of its terms in the first-level cache: from the second,
 * a sum can read only one vector a cycle. Bare tracks of a large grid wait for memory instead. The
 * processor fetches a few streams ahead best if they never pause, and many if they seldom change. */
INLINE ptrdiff_t stride_of(const Source *source, int count)
{
    enum { TILE_BYTES = 22 << 10, FEW_STREAMS = 8, SHORT_STRIDE = 512, LONG_STRIDE = 5 * PAYLOAD };
    const Grid *grid = source->grid;
    if (source->frame->head || is_near(grid))
        return most(1, divide(TILE_BYTES, grid->rows * grid->cell)) * grid->cell;
    return count * grid->rows <= FEW_STREAMS ? SHORT_STRIDE : LONG_STRIDE;
}

/* All tracks walk along the columns together, so each row comes from memory once. They go in order
 * of slope, since neighbours read nearly the same cells. */
static TARGET void write_tracks(const Source *source, const Track *tracks, int count)
{
    const Grid *grid = source->grid;
    Pen pens[MAX_TRACKS], *order[MAX_TRACKS];
    ptrdiff_t row_size = grid->columns * grid->cell;
    ptrdiff_t ahead = widest_excess(grid, tracks, count) * grid->cell / 2 + SECTOR;
    for (int i = 0; i < count; i++) {
        start_pen(&pens[i], source, &tracks[i]);
        pens[i].later = (uintptr_t)grid->data + (uintptr_t)(least(i, grid->rows - 1) * row_size + ahead);
        int at = i;
        for (; at > 0 && order[at - 1]->track->slope > tracks[i].slope; at--)
            order[at] = order[at - 1];
        order[at] = &pens[i];
    }
    ptrdiff_t stride = stride_of(source, count);
    while (count) {
        int busy = 0;
        for (int i = 0; i < count; i++)
            if (advance(order[i], source, stride))
                order[busy++] = order[i];
        count = busy;
    }
}

/* Copies all of a small grid, or else its edges, where that takes less than the runs it saves. */
INLINE int copy_with_margins(Grid *wide, Room *room, const Grid *grid, const Track *tracks, int count)
{
    ptrdiff_t excess = widest_excess(grid, tracks, count), columns = grid->columns, slanted = 0;
    for (int i = 0; i < count; i++)
        slanted += tracks[i].slope != 0;
    if (!with_margins(wide, room, grid, columns, excess, 4 * count * RUN_BYTES) &&
        !with_margins(wide, room, grid, least(columns, 2 * excess), excess, 4 * slanted * grid->rows * RUN_BYTES))
        return 0;
    ptrdiff_t last = wide->columns < columns ? excess : 0, first = wide->columns - last;
    for (ptrdiff_t row = 0; row < grid->rows; row++) {
        uint8_t *cells = wide->data + row * wide->pitch;
        copy_cells(cells, grid, row, 0, first, 1);
        copy_cells(cells + first * grid->cell, grid, row, columns - last, columns, 1);
    }
    return 1;
}

static TARGET void project(const Grid *grid, const Track *tracks, int count, const Frame *frame)
{
    Grid wide;
    Room room;
    room.taken = NULL;
    Source source = {grid, copy_with_margins(&wide, &room, grid, tracks, count) ? &wide : NULL, frame};
    write_tracks(&source, tracks, count);
    free(room.taken);
}
