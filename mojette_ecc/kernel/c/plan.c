/* The order in which to peel when some lines are lost. No cell is touched here. */
#include <stdlib.h>

#include "kernel.h"

/* `rows` is the XOR of the unknown points' rows, so it names the point when only one is left. */
typedef struct {
    uint8_t unknown, rows;
} Line;

typedef struct {
    int32_t track, line;
} Entry;

typedef struct {
    Entry *entries;
    ptrdiff_t size;
} Stack;

/* A line is down to one unknown point at most once, so neither stack outgrows the lines. */
static void offer(Stack *known, Stack *guessable, const Track *tracks, int track, ptrdiff_t line)
{
    uint8_t state = tracks[track].bytes[line];
    Stack *stack = state == LINE_KNOWN ? known : state == LINE_GUESSABLE ? guessable : NULL;
    if (stack)
        stack->entries[stack->size++] = (Entry){track, (int32_t)line};
}

ptrdiff_t plan_peeling(const Grid *grid, const Track *tracks, int count, Step *steps)
{
    ptrdiff_t total = 0, starts[MAX_TRACKS], done = 0;
    for (int i = 0; i < count; i++) {
        starts[i] = total;
        total += tracks[i].lines;
    }
    Line *lines = calloc((size_t)total, sizeof *lines);
    Entry *entries = malloc(2 * (size_t)total * sizeof *entries);
    if (!lines || !entries) {
        free(lines);
        free(entries);
        return -1;
    }
    Stack known = {entries, 0}, guessable = {entries + total, 0};

    for (int i = 0; i < count; i++) {
        for (ptrdiff_t row = 0; row < grid->rows; row++) {
            if (!crosses(&tracks[i], row))
                continue;
            Line *line = lines + starts[i] + first_line(grid, &tracks[i], row);
            for (ptrdiff_t column = 0; column < grid->columns; column++) {
                line[column].unknown++;
                line[column].rows ^= (uint8_t)row;
            }
        }
        for (ptrdiff_t line = 0; line < tracks[i].lines; line++)
            if (lines[starts[i] + line].unknown == 1)
                offer(&known, &guessable, tracks, i, line);
    }

    while (known.size || guessable.size) {
        Stack *stack = known.size ? &known : &guessable;
        Entry entry = stack->entries[--stack->size];
        Line chosen = lines[starts[entry.track] + entry.line];
        if (chosen.unknown != 1)
            continue;
        steps[done++] = (Step){entry.track, entry.line, chosen.rows};
        ptrdiff_t column = entry.line - first_line(grid, &tracks[entry.track], chosen.rows);
        for (int i = 0; i < count; i++) {
            if (!crosses(&tracks[i], chosen.rows))
                continue;
            ptrdiff_t line = column + first_line(grid, &tracks[i], chosen.rows);
            lines[starts[i] + line].rows ^= chosen.rows;
            if (--lines[starts[i] + line].unknown == 1)
                offer(&known, &guessable, tracks, i, line);
        }
    }
    free(lines);
    free(entries);
    return done;
}
