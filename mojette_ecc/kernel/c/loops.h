/* Project and peel. Compiled once for each processor; the includer sets WIDTH, TARGET and NAMED. */
#include "vector.h"

#include "xxh3.h"

#include "field.h"
#include "sectors.h"
#include "survey.h"

/* Lines */

/* The points of one line. For the next `run` lines each of them just moves one cell on. */
typedef struct {
    Terms terms;
    int count;
    uint8_t *target;
    ptrdiff_t run;
} Points;

/* The point in `target_row` becomes the target; all others become terms. */
INLINE void find_points(Points *points, const Grid *grid, const Track *track, ptrdiff_t line,
                        ptrdiff_t target_row)
{
    ptrdiff_t run = track->lines - line;
    int count = 0;
    for (ptrdiff_t row = 0; row < grid->rows; row++) {
        ptrdiff_t column = line - first_line(grid, track, row);
        if (!crosses(track, row) || column >= grid->columns)
            continue;
        if (column < 0) {
            run = least(run, -column);
            continue;
        }
        ptrdiff_t index = row * grid->columns + column;
        uint8_t *cell;
        run = least(run, grid->columns - column);
        if (index < grid->whole) {
            run = least(run, grid->whole - index);
            cell = grid->data + index * grid->cell;
        } else {
            cell = grid->rest + (index - grid->whole) * grid->cell;
        }
        if (row == target_row)
            points->target = cell;
        else
            points->terms[count++] = cell;
    }
    points->count = count;
    points->run = run;
}

INLINE void solve_point(const Grid *grid, const Track *track, const Points *points,
                        const uint8_t *line, ptrdiff_t at)
{
    if (track->row >= 0)
        copy(points->target + at, line, grid->cell);
    else
        NAMED(combine)(points->target + at, line, points->terms, points->count, at, grid->cell,
                       grid->mask);
}

/* Projecting */

static TARGET void sum_lines(uint8_t *out, const Grid *grid, const Track *track, ptrdiff_t line,
                             ptrdiff_t count)
{
    while (count > 0) {
        Points points;
        find_points(&points, grid, track, line, -1);
        ptrdiff_t run = least(points.run, count), size = run * grid->cell;
        if (points.count == 0)
            memset(out, 0, (size_t)size);
        else if (track->row >= 0)
            copy(out, points.terms[0], size);
        else
            NAMED(combine)(out, NULL, points.terms, points.count, 0, size, grid->mask);
        out += size, line += run, count -= run;
    }
}

/* The payloads of a track's sectors, joined, are: lead, rotated cells, tail, zeros. */
static TARGET void write_sector(const Grid *grid, const Track *track, const Frame *frame,
                                ptrdiff_t sector)
{
    uint8_t *bytes = track->bytes + sector * SECTOR;
    ptrdiff_t size = sector_size(track, sector);
    ptrdiff_t start = sector * PAYLOAD, end = start + size - TAG;
    ptrdiff_t tail_at = frame->lead_size + track->lines * grid->cell;

    write_tag(bytes, frame->head, track, sector);
    for (ptrdiff_t at = start, done; at < end; at += done) {
        uint8_t *out = bytes + TAG + (at - start);
        if (at < frame->lead_size) {
            done = least(end, frame->lead_size) - at;
            memcpy(out, frame->lead + at, (size_t)done);
        } else if (at < tail_at) {
            ptrdiff_t line = divide(at - frame->lead_size, grid->cell) - track->rotation;
            line += line < 0 ? track->lines : 0;
            done = least(least(end, tail_at) - at, (track->lines - line) * grid->cell);
            sum_lines(out, grid, track, line, divide(done, grid->cell));
        } else if (at < tail_at + frame->tail_size) {
            done = least(end, tail_at + frame->tail_size) - at;
            memcpy(out, frame->tail + (at - tail_at), (size_t)done);
        } else {
            done = end - at;
            memset(out, 0, (size_t)done);
        }
    }
    /* The survey has usually just brought the rows into the cache, so only the output is fetched. */
    uint32_t sum = sector_checksum(bytes, size, fetch_write, (Ahead){.write = (uintptr_t)bytes + SECTOR});
    memcpy(bytes + CHECKSUM_AT, &sum, sizeof sum);
}

/* All tracks walk along the columns together, so each row comes from memory once. Each starts at
 * the line through the middle of column 0, and wraps round: that keeps them closest together. */
static TARGET void project(const Grid *grid, const Track *tracks, int count, const Frame *frame)
{
    ptrdiff_t stride = PAYLOAD / grid->cell;
    for (ptrdiff_t step = 0, busy = 1; busy; step++) {
        busy = 0;
        for (const Track *track = tracks; track < tracks + count; track++) {
            ptrdiff_t steps = frame->head ? sector_count(track) : (track->lines + stride - 1) / stride;
            ptrdiff_t start = (track->lines - grid->columns) / 2;
            if (step >= steps)
                continue;
            busy = 1;
            if (frame->head) {
                ptrdiff_t slot = modulo(start + track->rotation, track->lines);
                ptrdiff_t first = (frame->lead_size + slot * grid->cell) / PAYLOAD;
                write_sector(grid, track, frame, modulo(first + step, steps));
            } else {
                ptrdiff_t line = (start / stride + step) % steps * stride;
                sum_lines(track->bytes + line * grid->cell, grid, track, line,
                          least(stride, track->lines - line));
            }
        }
    }
}

/* Peeling */

typedef struct {
    Points points;
    const uint8_t *line, *written;
    ptrdiff_t from, until;      /* the columns for which `points` holds */
    ptrdiff_t line_until;       /* the column at which `line` leaves its sector */
    ptrdiff_t sector, checked;  /* the next sector to check, and how many have been */
} Cursor;

/* Check sectors in cyclic order up to and including `last`, or all that remain if it is negative. */
INLINE int check_through(Cursor *cursor, const Track *track, const Frame *frame, ptrdiff_t last)
{
    ptrdiff_t count = sector_count(track);
    int intact = 1;
    if (cursor->checked == 0)
        cursor->sector = most(last, 0);
    else if (last >= 0 && cursor->sector == modulo(last + 1, count))
        return intact;
    while (cursor->checked < count) {
        ptrdiff_t sector = cursor->sector;
        intact &= sector_holds(track, frame->head, sector, cursor->written);
        cursor->sector = modulo(sector + 1, count);
        cursor->checked++;
        if (sector == last)
            break;
    }
    return intact;
}

/* Point the cursor at a line. Its sector is checked now, which also brings it into the cache. */
INLINE int seek_line(Cursor *cursor, const Grid *grid, const Track *track, const Frame *frame,
                     ptrdiff_t line, ptrdiff_t column)
{
    if (!frame->head) {
        cursor->line = track->bytes + line * grid->cell;
        cursor->line_until = grid->columns;
        return 1;
    }
    ptrdiff_t slot = modulo(line + track->rotation, track->lines);
    ptrdiff_t at = frame->lead_size + slot * grid->cell;
    cursor->line = track->bytes + at / PAYLOAD * SECTOR + TAG + at % PAYLOAD;
    cursor->line_until =
        column + least(divide(PAYLOAD - at % PAYLOAD, grid->cell), track->lines - slot);
    return check_through(cursor, track, frame, at / PAYLOAD);
}

static TARGET int peel(const Grid *grid, const Track *tracks, const Turn *turns, const Frame *frame)
{
    Cursor cursors[MAX_TRACKS];
    ptrdiff_t start = turns[0].delay, end = start;
    for (ptrdiff_t i = 0; i < grid->rows; i++) {
        cursors[i].until = cursors[i].line_until = cursors[i].checked = 0;
        start = least(start, turns[i].delay);
        end = most(end, turns[i].delay + grid->columns);
    }
    for (ptrdiff_t time = start; time < end; time++) {
        for (ptrdiff_t i = 0; i < grid->rows; i++) {
            Cursor *cursor = &cursors[i];
            const Track *track = &tracks[i];
            ptrdiff_t column = time - turns[i].delay;
            if (column < 0 || column >= grid->columns)
                continue;
            if (column >= cursor->until || column >= cursor->line_until) {
                ptrdiff_t line = column + first_line(grid, track, turns[i].row);
                if (column >= cursor->until) {
                    find_points(&cursor->points, grid, track, line, turns[i].row);
                    cursor->from = column;
                    cursor->until = column + cursor->points.run;
                }
                cursor->written = cursor->points.target + (column - cursor->from) * grid->cell;
                if (column >= cursor->line_until &&
                    !seek_line(cursor, grid, track, frame, line, column))
                    return 0;
            }
            solve_point(grid, track, &cursor->points, cursor->line,
                        (column - cursor->from) * grid->cell);
            cursor->line += grid->cell;
        }
    }
    for (ptrdiff_t i = 0; frame->head && i < grid->rows; i++)
        if (!check_through(&cursors[i], &tracks[i], frame, -1))
            return 0;
    return 1;
}

static TARGET void replay(const Grid *grid, const Track *tracks, const Step *steps, ptrdiff_t count)
{
    Points points = {0};
    for (const Step *step = steps; step < steps + count; step++) {
        const Track *track = &tracks[step->track];
        find_points(&points, grid, track, step->line, step->row);
        solve_point(grid, track, &points, track->bytes + step->line * grid->cell, 0);
    }
}

const Loops NAMED(loops) = {survey, project, peel, sector_holds, replay};
