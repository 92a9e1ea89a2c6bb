/* The search for wrong words, and its Python binding. search.py says what it does, and
   search_reference.py takes the same steps. It branches on each word, so it has no vector form. */
#include "binding.h"

#include <stdlib.h>

#define PRIME 4294967291u
#define MARK_BASE 0x9E3779B1u

enum { TRUSTED, SUSPECT, FREE };
enum { MAX_WIDTH = 256, MAX_PRICE = 1 << 10, MAX_CHECKS = 1 << 28 };
/* The reference says what these mean. */
enum { MAX_FIXES = 48, SETTLE_AT = 24, MAX_AT_ONCE = 3, MAX_SHARING = 16 };
enum { NEIGHBOURS = 7, MOST_SKIPS_OWED = 16 };

typedef struct {
    uint32_t role, lead, start, length, inverse;
} Column;

typedef struct {
    int bit, byte, word, skip, allowance, slack, width;
} Prices;

typedef struct {
    uint32_t column, error;
} Fix;

/* Two words that lead at one check. Errors that cancel there show first at `lead`, and a unit left
   at that check is `first` in the one word and `second` in the other. */
typedef struct {
    uint32_t lead;
    Fix first, second;
} Pair;

/* One way to explain the checks so far. Paths with one mark leave the same for the later checks. */
typedef struct {
    int cost, count;
    uint32_t mark;
    Fix fixes[MAX_FIXES];
} Path;

/* A path, and what it would do about the present check. */
typedef struct {
    int cost, count, parent;
    uint32_t mark;
    Fix fixes[MAX_AT_ONCE];
} Branch;

typedef struct {
    /* What serves every lane. */
    const Column *columns;
    const uint32_t *coefficients;
    uint32_t *check_marks, *column_marks;
    Pair *pairs;
    size_t count, checks, pair_count;
    Prices prices;
    long long steps, budget;
    /* The lane: as it was read, with the fixes made so far, and the syndrome of that. */
    uint32_t *read, *words;
    uint64_t *sums;
    /* The suspect columns and the pairs that lead at the present check. */
    uint32_t *fresh;
    const Pair *due, *due_end;
    int fresh_count, path_count, branch_count;
    Path *paths, *spare, store[2][MAX_WIDTH];
    Branch branches[MAX_WIDTH];
} Search;

/* Below 2^35 and equal modulo p, since 2^32 = 5. So many of these add up in 64 bits. */
static inline uint64_t folded(uint64_t x) { return (x >> 32) * 5 + (uint32_t)x; }
static inline uint32_t times(uint32_t a, uint32_t b) { return (uint64_t)a * b % PRIME; }
static inline uint32_t minus(uint32_t a, uint32_t b) { return a >= b ? a - b : a - b + PRIME; }
static inline uint32_t plus(uint32_t a, uint32_t b) { return minus(a, PRIME - b); }

/* Not __builtin_popcount, which is a call into a library on plain x86-64. */
static inline int ones(uint32_t x)
{
    x -= x >> 1 & 0x55555555;
    x = (x & 0x33333333) + (x >> 2 & 0x33333333);
    return ((x + (x >> 4)) & 0x0F0F0F0F) * 0x01010101 >> 24;
}

/* Where x has a digit, when it is written with the fewest of -1, 0 and 1. */
static inline uint32_t digits(uint32_t x) { return (uint32_t)((3 * (uint64_t)x ^ x) >> 1); }

/* The bits that can be among `most` flips that add up to this error. */
static inline uint32_t likely_bits(uint32_t error, int most)
{
    uint32_t up = digits(error), down = digits(PRIME - error);
    uint32_t places = ones(up) <= ones(down) ? up : down;
    return ones(places) > most ? 0 : places | places << 1 | places >> 1;
}

static inline int price(const Search *s, uint32_t column, uint32_t error)
{
    uint32_t word = s->read[column], changed = word ^ minus(word, error);
    int in_one_byte = changed >> (__builtin_ctz(changed | 1u << 31) & 24) < 256;
    /* No later check can speak for a word in one check, so it must be the better buy at once. */
    int whole = s->columns[column].length == 1 ? s->prices.skip - 1 : s->prices.word;
    int most = in_one_byte ? s->prices.byte : whole;
    int flips = ones(changed) * s->prices.bit;
    return flips < most ? flips : most;
}

static void add_column(Search *s, size_t index, uint32_t factor)
{
    const Column *column = &s->columns[index];
    const uint32_t *coefficients = s->coefficients + column->start;
    uint64_t *sums = s->sums + column->lead;
    for (size_t i = 0, length = column->length; i < length; i++)
        sums[i] += folded((uint64_t)coefficients[i] * factor);
}

static inline uint32_t residue(const Search *s, const Path *path, size_t check)
{
    uint64_t sum = s->sums[check];
    for (const Fix *fix = path->fixes; fix < path->fixes + path->count; fix++) {
        const Column *column = &s->columns[fix->column];
        size_t at = check - column->lead;
        if (at < column->length)
            sum += folded((uint64_t)s->coefficients[column->start + at] * (PRIME - fix->error));
    }
    return sum % PRIME;
}

static inline int is_affordable(const Search *s, int cost)
{
    if (s->branch_count == 0)
        return 1;
    if (s->branch_count == s->prices.width && cost >= s->branches[s->branch_count - 1].cost)
        return 0;
    return cost <= s->branches[0].cost + s->prices.slack;
}

/* Keep the branches in order of cost, the earlier first, and only the best of each mark. */
static void offer(Search *s, const Branch *branch)
{
    if (!is_affordable(s, branch->cost) ||
        s->paths[branch->parent].count + branch->count > MAX_FIXES)
        return;
    int at = 0;
    while (at < s->branch_count && s->branches[at].mark != branch->mark)
        at++;
    if (at < s->branch_count && s->branches[at].cost <= branch->cost)
        return;
    if (at == s->prices.width)
        at--;
    else if (at == s->branch_count)
        s->branch_count++;
    for (; at > 0 && s->branches[at - 1].cost > branch->cost; at--)
        s->branches[at] = s->branches[at - 1];
    s->branches[at] = *branch;
}

static inline Branch with_fix(const Search *s, Branch branch, uint32_t column, uint32_t error, int cost)
{
    branch.fixes[branch.count++] = (Fix){column, error};
    branch.mark = minus(branch.mark, times(error, s->column_marks[column]));
    branch.cost += cost;
    return branch;
}

/* Lay `left` on one of the fresh words from `from` on, or flip a bit of one and go on with the rest. */
static void explain(Search *s, const Branch *base, uint32_t left, int from)
{
    for (int i = from; i < s->fresh_count; i++) {
        uint32_t column = s->fresh[i], error = times(left, s->columns[column].inverse);
        int cost = price(s, column, error);
        if ((base->count == 0 || cost < s->prices.byte) && is_affordable(s, base->cost + cost)) {
            Branch branch = with_fix(s, *base, column, error, cost);
            offer(s, &branch);
        }
    }
    if (base->count + 2 > MAX_AT_ONCE || s->fresh_count - from > MAX_SHARING)
        return;
    for (int i = from; i + 1 < s->fresh_count; i++) {
        if (!is_affordable(s, base->cost + 2 * s->prices.bit))
            return;
        uint32_t column = s->fresh[i], word = s->read[column];
        const Column *shape = &s->columns[column];
        uint32_t bits = likely_bits(times(left, shape->inverse), MAX_AT_ONCE - base->count);
        for (; bits; bits &= bits - 1) {
            uint32_t bit = bits & -bits, error = word & bit ? bit : PRIME - bit;
            uint32_t rest = minus(left, times(error, s->coefficients[shape->start]));
            if (rest) {
                Branch branch = with_fix(s, *base, column, error, s->prices.bit);
                explain(s, &branch, rest, i + 1);
            }
        }
    }
}

/* What one more fix adds to the price of a word that the path may have changed before. */
static inline int price_again(const Search *s, const Path *path, Fix fix)
{
    uint32_t before = minus(s->read[fix.column], s->words[fix.column]);
    for (int i = 0; i < path->count; i++)
        if (path->fixes[i].column == fix.column)
            before = plus(before, path->fixes[i].error);
    int paid = before ? price(s, fix.column, before) : 0;
    return price(s, fix.column, plus(before, fix.error)) - paid;
}

/* Lay `left` on two words that an earlier check could not tell apart. */
static void explain_by_pairs(Search *s, const Branch *base, uint32_t left)
{
    const Path *path = &s->paths[base->parent];
    for (const Pair *pair = s->due; pair < s->due_end; pair++) {
        Fix first = {pair->first.column, times(left, pair->first.error)};
        Fix second = {pair->second.column, times(left, pair->second.error)};
        int cost = price_again(s, path, first) + price_again(s, path, second);
        if (is_affordable(s, base->cost + cost)) {
            Branch branch = with_fix(s, *base, first.column, first.error, cost);
            branch = with_fix(s, branch, second.column, second.error, 0);
            offer(s, &branch);
        }
    }
}

static void take_branches(Search *s)
{
    Path *paths = s->spare;
    int count = 0, least = s->branches[0].cost;
    for (; count < s->branch_count && s->branches[count].cost <= least + s->prices.slack; count++) {
        const Branch *branch = &s->branches[count];
        const Path *parent = &s->paths[branch->parent];
        Path *path = &paths[count];
        path->cost = branch->cost - least;
        path->mark = branch->mark;
        path->count = 0;
        for (int i = 0; i < parent->count; i++)
            path->fixes[path->count++] = parent->fixes[i];
        for (int i = 0; i < branch->count; i++)
            path->fixes[path->count++] = branch->fixes[i];
    }
    s->spare = s->paths;
    s->paths = paths;
    s->path_count = count;
}

static inline int starts_with(const Path *path, Fix fix)
{
    return path->count && path->fixes[0].column == fix.column && path->fixes[0].error == fix.error;
}

/* Make the best path's oldest fixes: those that all paths share, and those that cannot wait. */
static void settle(Search *s, int most_waiting)
{
    while (s->paths[0].count) {
        Fix fix = s->paths[0].fixes[0];
        int agreed = 1, kept = 0;
        while (agreed < s->path_count && starts_with(&s->paths[agreed], fix))
            agreed++;
        if (agreed < s->path_count && s->paths[0].count <= most_waiting)
            return;
        add_column(s, fix.column, PRIME - fix.error);
        s->words[fix.column] = minus(s->words[fix.column], fix.error);
        for (int i = 0; i < s->path_count; i++) {
            const Path *path = &s->paths[i];
            if (!starts_with(path, fix))
                continue;
            Path *shorter = &s->paths[kept++];
            shorter->cost = path->cost;
            shorter->mark = path->mark;
            shorter->count = path->count - 1;
            memmove(shorter->fixes, path->fixes + 1, (size_t)shorter->count * sizeof(Fix));
        }
        s->path_count = kept;
    }
}

/* Take every path past one check, and return what that adds to the least cost. */
static int pass_check(Search *s, size_t check, ptrdiff_t free_column)
{
    uint32_t left[MAX_WIDTH], any = 0;
    for (int i = 0; i < s->path_count; i++)
        any |= left[i] = residue(s, &s->paths[i], check);
    if (!any)
        return 0;
    s->steps += s->path_count;
    s->branch_count = 0;
    /* The paths that pass go first, since they set the bar for the others. */
    for (int i = 0; i < s->path_count; i++)
        if (!left[i])
            offer(s, &(Branch){.cost = s->paths[i].cost, .parent = i, .mark = s->paths[i].mark});
    for (int i = 0; i < s->path_count; i++) {
        if (!left[i])
            continue;
        Branch branch = {.cost = s->paths[i].cost, .parent = i, .mark = s->paths[i].mark};
        if (free_column >= 0) {
            uint32_t error = times(left[i], s->columns[free_column].inverse);
            branch = with_fix(s, branch, (uint32_t)free_column, error, 0);
        } else {
            if (is_affordable(s, branch.cost + s->prices.bit)) {
                explain(s, &branch, left[i], 0);
                explain_by_pairs(s, &branch, left[i]);
            }
            branch.cost += s->prices.skip;
            branch.mark = minus(branch.mark, times(left[i], s->check_marks[check]));
        }
        offer(s, &branch);
    }
    int cost = s->branches[0].cost;
    take_branches(s);
    settle(s, SETTLE_AT);
    return cost;
}

/* Whether it came to the end. If not, the fixes that were settled until then stay. */
static int search_lane(Search *s)
{
    memset(s->sums, 0, s->checks * sizeof *s->sums);
    for (size_t i = 0; i < s->count; i++)
        add_column(s, i, s->read[i] = s->words[i] %= PRIME);
    s->due_end = s->pairs;
    s->paths[0] = (Path){0};
    s->path_count = 1;
    int debt = 0;
    for (size_t check = 0, next = 0; check < s->checks; check++) {
        ptrdiff_t free_column = -1;
        s->fresh_count = 0;
        for (; next < s->count && s->columns[next].lead == check; next++) {
            if (s->columns[next].role == SUSPECT)
                s->fresh[s->fresh_count++] = (uint32_t)next;
            else if (s->columns[next].role == FREE)
                free_column = (ptrdiff_t)next;
        }
        s->due = s->due_end;
        while (s->due_end < s->pairs + s->pair_count && s->due_end->lead == check)
            s->due_end++;
        debt += pass_check(s, check, free_column);
        if (free_column < 0)
            debt -= s->prices.allowance;
        if (debt < 0)
            debt = 0;
        if (debt > MOST_SKIPS_OWED * s->prices.skip || s->steps > s->budget)
            return 0;
    }
    settle(s, 0);
    return 1;
}

/* A mark weighs the checks by the powers of one number, so it is linear in a path's fixes. */
static void make_marks(Search *s)
{
    uint32_t power = 1;
    for (size_t check = 0; check < s->checks; check++)
        s->check_marks[check] = power = times(power, MARK_BASE);
    for (size_t i = 0; i < s->count; i++) {
        const Column *column = &s->columns[i];
        uint64_t sum = 0;
        for (size_t at = 0; at < column->length; at++)
            sum += folded((uint64_t)s->coefficients[column->start + at] *
                          s->check_marks[column->lead + at]);
        s->column_marks[i] = sum % PRIME;
    }
}

static uint32_t inverse_of(uint32_t x)
{
    if (x == 1 || x == PRIME - 1)
        return x;
    uint32_t result = 1;
    for (uint32_t power = PRIME - 2; power; power >>= 1, x = times(x, x))
        if (power & 1)
            result = times(result, x);
    return result;
}

static inline uint32_t scaled(const Search *s, const Column *column, uint32_t at)
{
    return at < column->length ? times(s->coefficients[column->start + at], column->inverse) : 0;
}

static void add_pair(Search *s, uint32_t first, uint32_t second)
{
    const Column *a = &s->columns[first], *b = &s->columns[second];
    for (uint32_t at = 1; at < a->length || at < b->length; at++) {
        uint32_t gap = minus(scaled(s, a, at), scaled(s, b, at));
        if (gap) {
            uint32_t unit = inverse_of(gap);
            s->pairs[s->pair_count++] = (Pair){a->lead + at, {first, times(unit, a->inverse)},
                                               {second, minus(0, times(unit, b->inverse))}};
            return;
        }
    }
}

static int compare_pairs(const void *one, const void *other)
{
    const Pair *a = one, *b = other;
    if (a->lead != b->lead)
        return a->lead < b->lead ? -1 : 1;
    if (a->first.column != b->first.column)
        return a->first.column < b->first.column ? -1 : 1;
    return (a->second.column > b->second.column) - (a->second.column < b->second.column);
}

static void make_pairs(Search *s)
{
    const Column *columns = s->columns;
    for (uint32_t i = 0; i < s->count; i++) {
        int wanted = columns[i].role == SUSPECT ? NEIGHBOURS : 0;
        for (uint32_t j = i + 1; wanted && j < s->count && columns[j].lead == columns[i].lead; j++)
            if (columns[j].role == SUSPECT) {
                add_pair(s, i, j);
                wanted--;
            }
    }
    qsort(s->pairs, s->pair_count, sizeof(Pair), compare_pairs);
}

/* Also finds how many checks there are. */
static int columns_fit(Search *s, size_t coefficients)
{
    for (size_t i = 0; i < s->count; i++) {
        const Column *column = &s->columns[i];
        uint64_t end = (uint64_t)column->lead + column->length;
        if (column->length == 0 || (uint64_t)column->start + column->length > coefficients ||
            end > MAX_CHECKS || (i && column->lead < column[-1].lead))
            return 0;
        if (end > s->checks)
            s->checks = (size_t)end;
    }
    return 1;
}

static int prices_fit(const Prices *p)
{
    int most = MAX_PRICE;
    return p->width >= 1 && p->width <= MAX_WIDTH && p->slack >= 0 && p->slack <= most &&
           p->bit >= 1 && p->bit <= p->byte && p->byte <= p->word && p->word <= most &&
           p->skip >= 2 && p->skip <= most && p->allowance >= 0 && p->allowance <= most;
}

static int is_array(const Py_buffer *buffer, size_t item)
{
    return (uintptr_t)buffer->buf % sizeof(uint32_t) == 0 && (size_t)buffer->len % item == 0;
}

static PyObject *search_lanes(Search *s, const Py_buffer *words)
{
    size_t lanes = (size_t)words->len / 4 / s->count;
    char *finished = calloc(lanes + 1, 1);
    s->sums = malloc(s->checks * sizeof *s->sums);
    s->check_marks = malloc(s->checks * sizeof(uint32_t));
    s->column_marks = malloc(s->count * sizeof(uint32_t));
    s->fresh = malloc(s->count * sizeof(uint32_t));
    s->read = malloc(s->count * sizeof(uint32_t));
    s->pairs = malloc(s->count * NEIGHBOURS * sizeof(Pair));
    int ready = finished && s->sums && s->check_marks && s->column_marks && s->fresh && s->read &&
                s->pairs;
    if (ready) {
        Py_BEGIN_ALLOW_THREADS
        s->paths = s->store[0];
        s->spare = s->store[1];
        make_marks(s);
        make_pairs(s);
        for (size_t lane = 0; lane < lanes && s->steps <= s->budget; lane++) {
            s->words = (uint32_t *)words->buf + lane * s->count;
            finished[lane] = (char)search_lane(s);
        }
        Py_END_ALLOW_THREADS
    }
    free(s->sums);
    free(s->check_marks);
    free(s->column_marks);
    free(s->fresh);
    free(s->read);
    free(s->pairs);
    PyObject *result =
        ready ? Py_BuildValue("y#L", finished, (Py_ssize_t)lanes, s->steps) : PyErr_NoMemory();
    free(finished);
    return result;
}

PyObject *py_search(PyObject *module, PyObject *args)
{
    Py_buffer words, columns, coefficients;
    Prices p;
    long long budget;
    if (!PyArg_ParseTuple(args, "w*y*y*(iiiiiii)L", &words, &columns, &coefficients, &p.bit,
                          &p.byte, &p.word, &p.skip, &p.allowance, &p.slack, &p.width, &budget))
        return NULL;
    PyObject *result = NULL;
    Search *s = calloc(1, sizeof *s);
    if (s) {
        s->columns = columns.buf;
        s->coefficients = coefficients.buf;
        s->count = (size_t)columns.len / sizeof(Column);
        s->prices = p;
        s->budget = budget;
        if (require(prices_fit(&p), "the prices are out of range") &&
            require(s->count && is_array(&columns, sizeof(Column)) && is_array(&coefficients, 4) &&
                        is_array(&words, 4 * s->count) && columns_fit(s, (size_t)coefficients.len / 4),
                    "the words, columns and coefficients do not fit each other"))
            result = search_lanes(s, &words);
    } else {
        PyErr_NoMemory();
    }
    free(s);
    PyBuffer_Release(&words);
    PyBuffer_Release(&columns);
    PyBuffer_Release(&coefficients);
    return result;
}
