/* From projections back to the grid, for cells narrower than a vector, which peeling cannot fill.
 *
 * Write row r as a polynomial R_r(x), a cell to each power of x. The projection of slope d is then
 * F(x^d), where F(z) is the sum of R_r z^r. So k projections are k values of F, and Newton's
 * interpolation gives its coefficients back. Multiplying by x^d only moves a pointer, and dividing
 * by 1 - x^g is a running sum with a stride of g cells. Both work on whole vectors, whatever the cell. */

enum { MAX_NEWTON_BYTES = 8 << 20, MAX_SUMS = 4, OVERRUN = MAX_SUMS * WIDTH };

INLINE Words minus(Words a, Words b) { return less_five_where_below(a - b, a, b); }

INLINE Words plus(Words a, Words b) { return minus(a, P - b); }

/* out = (a - b) / (1 - x^stride), or with `adding` (a + b) / (1 - x^stride), all negated. Going a
 * stride at a time keeps the `count` running sums in registers. The last overlaps its neighbour. */
INLINE void run_sums(uint8_t *out, const uint8_t *a, const uint8_t *b, ptrdiff_t size, ptrdiff_t stride,
                     const int count, const int adding)
{
    Words sums[MAX_SUMS] = {{0}};
    for (ptrdiff_t at = 0; at < size; at += stride) {
        for (int i = 0; i < count; i++) {
            ptrdiff_t from = at + (i && i == count - 1 ? stride - WIDTH : i * WIDTH);
            sums[i] = minus(sums[i], (adding ? plus : minus)(load_once(a + from), load_once(b + from)));
        }
        for (int i = 0; i < count; i++)
            store(out + at + (i && i == count - 1 ? stride - WIDTH : i * WIDTH), sums[i]);
    }
}

/* own = (other - own) / (1 - x^stride). What lies before `own` is zero, and so is the vector before
 * `scratch`. It may go on for OVERRUN bytes past `size`. */
static TARGET void divide_difference(uint8_t *own, const uint8_t *other, uint8_t *scratch, ptrdiff_t size,
                                     ptrdiff_t stride)
{
    if (stride < WIDTH) {
        ptrdiff_t end = (size + 3 * WIDTH - 1) & -WIDTH;
#pragma GCC unroll 2
        for (ptrdiff_t at = 0; at < end; at += WIDTH)
            store(scratch + at, minus(load_once(own + at), load_once(other + at)));
        /* 1 / (1 - y) = (1 + y) / (1 - y^2), which doubles the stride until it spans a vector. */
        for (; 2 * stride < WIDTH; stride *= 2)
            for (ptrdiff_t at = end - WIDTH; at >= 0; at -= WIDTH)
                store(scratch + at, plus(load_once(scratch + at), load_once(scratch + at - stride)));
        if (2 * stride == WIDTH)
            run_sums(own, scratch, scratch - stride, size, WIDTH, 1, 1);
        else
            run_sums(own, scratch, scratch - stride, size, 2 * stride, 2, 1);
        return;
    }
    switch ((stride + WIDTH - 1) / WIDTH) {
    case 1: run_sums(own, own, other, size, stride, 1, 0); break;
    case 2: run_sums(own, own, other, size, stride, 2, 0); break;
    case 3: run_sums(own, own, other, size, stride, 3, 0); break;
    case 4: run_sums(own, own, other, size, stride, 4, 0); break;
    default:
        for (ptrdiff_t at = 0; at < size; at += WIDTH)
            store(own + at, minus(load_once(own + at - stride), minus(load_once(own + at), load_once(other + at))));
    }
}

/* Where a polynomial of this degree in z, at slopes from `low` to `high`, may not be zero: as bytes
 * from its x^0, widened to aligned vectors. */
typedef struct {
    ptrdiff_t start, size;
} Reach;

INLINE Reach reach_of(const Grid *grid, const uint8_t *origin, ptrdiff_t low, ptrdiff_t high, ptrdiff_t degree)
{
    ptrdiff_t start = least(0, low * degree) * grid->cell;
    start -= (ptrdiff_t)((uintptr_t)(origin + start) % WIDTH);
    return (Reach){start, (grid->columns + most(0, high * degree)) * grid->cell - start};
}

/* One divided difference. It needs rows i and i - 1 as the level before left them. */
INLINE void divide_row(const Grid *grid, uint8_t **rows, const ptrdiff_t *slopes, uint8_t *scratch,
                       ptrdiff_t level, ptrdiff_t i)
{
    ptrdiff_t low = slopes[i - level];
    Reach reach = reach_of(grid, rows[i], low, slopes[i], grid->rows - level);
    divide_difference(rows[i] + reach.start, rows[i - 1] + reach.start, scratch, reach.size,
                      (slopes[i] - low) * grid->cell);
    rows[i] += low * grid->cell;
}

/* One step from Newton's form to plain coefficients. It needs rows i and i + 1. */
INLINE void expand_row(const Grid *grid, uint8_t **rows, const ptrdiff_t *slopes, ptrdiff_t level, ptrdiff_t i)
{
    Reach reach = reach_of(grid, rows[i], slopes[0], slopes[level], grid->rows - 1 - i);
    uint8_t *own = rows[i] + reach.start;
    const uint8_t *other = rows[i + 1] + reach.start - slopes[level] * grid->cell;
#pragma GCC unroll 2
    for (ptrdiff_t at = 0; at < reach.size; at += WIDTH)
        store(own + at, minus(load_once(own + at), load_once(other + at)));
}

/* Each of `rows` points at x^0 of the projection with the same place in `slopes`, which rise.
 * Two levels go down the rows together, so that the second finds them in the first-level cache. */
INLINE void interpolate(const Grid *grid, uint8_t **rows, const ptrdiff_t *slopes, uint8_t *scratch)
{
    ptrdiff_t k = grid->rows;
    for (ptrdiff_t level = 1; level < k; level += 2) {
        for (ptrdiff_t i = k - 1; i >= level; i--) {
            divide_row(grid, rows, slopes, scratch, level, i);
            if (i + 1 < k)
                divide_row(grid, rows, slopes, scratch, level + 1, i + 1);
        }
    }
    for (ptrdiff_t level = k - 2; level >= 0; level -= 2) {
        for (ptrdiff_t i = level; i < k; i++) {
            if (i < k - 1)
                expand_row(grid, rows, slopes, level, i);
            if (level > 0)
                expand_row(grid, rows, slopes, level - 1, i - 1);
        }
    }
}

/* A track's lines, in order, out of its sectors. */
INLINE void gather_lines(uint8_t *to, const Grid *grid, const Track *track, const Frame *frame)
{
    ptrdiff_t size = track->lines * grid->cell, slot = track->rotation * grid->cell;
    for (ptrdiff_t done = 0, run; done < size; done += run) {
        ptrdiff_t at = frame->lead_size + slot;
        run = least(PAYLOAD - at % PAYLOAD, size - most(slot, done));
        copy(to + done, track->bytes + at / PAYLOAD * SECTOR + TAG + at % PAYLOAD, run);
        slot = slot + run == size ? 0 : slot + run;
    }
}

/* Takes tracks in sectors, by falling slope. Returns 0, having done nothing, if they do not suit. */
static TARGET int solve_by_newton(Room *room, const Grid *grid, const Track *tracks, const Frame *frame)
{
    ptrdiff_t k = grid->rows, cell = grid->cell, row_size = grid->columns * cell;
    ptrdiff_t slopes[MAX_TRACKS], steepest = 0, drift = 0;
    uint8_t *rows[MAX_TRACKS];
    /* Where peeling catches up. With AVX-512 it is a tie at 32 bytes, unless the copy is large. */
    if (cell >= (WIDTH < 64 ? 16 : k * row_size > MAX_COPY ? 32 : 64) || !frame->head || k == 1)
        return 0;
    for (ptrdiff_t i = 0; i < k; i++) {
        slopes[i] = tracks[k - 1 - i].slope;
        if (tracks[k - 1 - i].row >= 0 || (i > 0 && slopes[i] <= slopes[i - 1]))
            return 0;
        steepest = most(steepest, most(slopes[i], -slopes[i]));
        drift += most(slopes[i], -slopes[i]);
    }
    /* Room for any reach, after the row's pointer has moved by all the slopes below its own. */
    ptrdiff_t margin = ((steepest * k + drift) * cell + OVERRUN + 2 * WIDTH) & -WIDTH;
    ptrdiff_t pitch = (row_size + 2 * margin + WIDTH) & -WIDTH;
    uint8_t *memory = k * pitch <= MAX_NEWTON_BYTES ? take_room(room, (k + 1) * pitch + WIDTH) : NULL;
    if (!memory)
        return 0;
    for (ptrdiff_t i = 0; i < k; i++) {
        const Track *track = &tracks[k - 1 - i];
        uint8_t *start = memory + i * pitch;
        rows[i] = start + margin;
        memset(start, 0, (size_t)margin);
        memset(rows[i] + row_size, 0, (size_t)(pitch - margin - row_size));
        gather_lines(rows[i] - first_line(grid, track, 0) * cell, grid, track, frame);
    }
    store(memory + k * pitch, splat(0));
    interpolate(grid, rows, slopes, memory + k * pitch + WIDTH);
    for (ptrdiff_t row = 0; row < k; row++) {
        for (ptrdiff_t at = 0; grid->mask && at < row_size; at += WIDTH)
            store(rows[row] + at, load(rows[row] + at) ^ grid->mask);
        copy_cells(rows[row], grid, row, 0, grid->columns, 0);
    }
    return 1;
}
