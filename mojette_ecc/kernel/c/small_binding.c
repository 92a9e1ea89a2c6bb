/* The Python binding of small.h. None means that the general path must do the work. */
#include "binding.h"
#include "small.h"

#include "held.h"

/* Taking the GIL back can cost a whole switch interval, which is not worth a few microseconds. */
enum { LONG_WORK_BYTES = 16 << 10 };

/* Stands for None among the numbers of the shards given. */
enum { GONE = 0xFF };

static PyObject *conclude(int outcome, PyObject *result)
{
    if (outcome == DONE)
        return result;
    Py_XDECREF(result);
    return outcome == DECLINED ? Py_NewRef(Py_None) : PyErr_NoMemory();
}

static PyThreadState *let_others_run(ptrdiff_t size)
{
    return size >= LONG_WORK_BYTES ? PyEval_SaveThread() : NULL;
}

static void resume(PyThreadState *state)
{
    if (state)
        PyEval_RestoreThread(state);
}

static int parse_call(PyObject *const *args, Py_ssize_t count, Py_ssize_t expected, const Loops **loops)
{
    return require(count == expected, "the number of arguments is wrong") && parse_loops(args[0], loops);
}

/* Writing */

static PyObject *new_shards(Track *tracks, int count)
{
    PyObject *shards = PyList_New(count);
    for (int i = 0; shards && i < count; i++) {
        PyObject *shard = PyBytes_FromStringAndSize(NULL, tracks[i].size);
        if (!shard) {
            Py_DECREF(shards);
            return NULL;
        }
        tracks[i].bytes = (uint8_t *)PyBytes_AsString(shard);
        PyList_SetItem(shards, i, shard);
    }
    return shards;
}

/* A view of each shard in its buffer. NULL if one does not suit. */
static PyObject *given_shards(SmallSet *set, PyObject *outs, Held *held)
{
    PyObject *shards = short_length(outs) == set->shards ? PyList_New(set->shards) : NULL;
    for (int i = 0; shards && i < set->shards; i++) {
        Track *track = &set->tracks[i];
        PyObject *out = PySequence_GetItem(outs, i), *shard = NULL;
        Py_buffer *view = out ? hold(held, out, PyBUF_WRITABLE) : NULL;
        if (view && view->len >= track->size && !overlaps(held, held->count - 1, view->buf, track->size))
            shard = first_bytes(out, view, track->size);
        Py_XDECREF(out);
        if (!shard) {
            Py_DECREF(shards);
            return NULL;
        }
        track->bytes = view->buf;
        PyList_SetItem(shards, i, shard);
    }
    return shards;
}

/* The data is read many times. If it changed meanwhile, the shards would not match the digest. */
static int write_from_copy(const Loops *loops, SmallSet *set, const Recipe *recipe, const uint8_t *data,
                           const uint8_t *description)
{
    uint8_t *copy = borrow_room(set->record.length);
    if (!copy)
        return NO_MEMORY;
    if (set->record.length)
        memcpy(copy, data, set->record.length);
    int outcome = write_small(loops, set, recipe, copy, description);
    return_room(copy, set->record.length);
    return outcome;
}

/* Takes the kernel's name, the data, the recipe, the description or None, and the outputs or None. */
PyObject *py_encode_small(PyObject *module, PyObject *const *args, Py_ssize_t count)
{
    const Loops *loops;
    Recipe recipe;
    SmallSet set;
    Held held;
    char *packed, *description = NULL;
    Py_ssize_t packed_size, description_size = FIXED_DESCRIPTION;
    held.count = 0;
    if (!parse_call(args, count, 5, &loops) || PyBytes_AsStringAndSize(args[2], &packed, &packed_size) < 0 ||
        (args[3] != Py_None && PyBytes_AsStringAndSize(args[3], &description, &description_size) < 0) ||
        !require(packed_size == sizeof recipe && recipe_is_sound(memcpy(&recipe, packed, sizeof recipe)) &&
                     description_size >= FIXED_DESCRIPTION && description_size <= MAX_DESCRIPTION,
                 "the recipe or the description is out of range"))
        return NULL;
    Py_buffer *data = hold(&held, args[1], PyBUF_SIMPLE);
    if (!data || data->len > recipe.longest)
        return decline(&held);
    if (!require(plan_small(&set, &recipe, data->len, description_size), "the recipe has no such cell"))
        return finish(&held, NULL);
    int constant = is_constant(args[1]), fresh = args[4] == Py_None;
    PyObject *shards = fresh ? new_shards(set.tracks, set.shards) : given_shards(&set, args[4], &held);
    if (!shards)
        return decline(&held);
    PyThreadState *state = let_others_run(data->len);
    if (fresh)
        map_if_fresh(set.tracks, set.shards);
    int outcome = (constant ? write_small : write_from_copy)(loops, &set, &recipe, data->buf,
                                                             (const uint8_t *)description);
    resume(state);
    return finish(&held, conclude(outcome, shards));
}

/* Reading */

/* The shards that a call was given. */
typedef struct {
    Held held;
    SmallSet set;
    uint8_t numbers[MAX_TRACKS]; /* in the caller's order */
    int count;
} Given;

/* Whether these are enough shards of one set of one stripe, and nothing else. */
static int take_shards(Given *given, PyObject *shards)
{
    const uint8_t *starts[MAX_TRACKS];
    ptrdiff_t sizes[MAX_TRACKS];
    uint8_t positions[MAX_TRACKS], numbers[MAX_TRACKS];
    int count = given->held.count = 0;
    given->count = short_length(shards);
    for (int i = 0; i < given->count; i++) {
        PyObject *shard = PySequence_GetItem(shards, i);
        int gone = shard == Py_None;
        Py_buffer *view = shard && !gone ? hold(&given->held, shard, PyBUF_SIMPLE) : NULL;
        Py_XDECREF(shard);
        if (!view && !gone)
            return 0;
        given->numbers[i] = GONE;
        if (view)
            starts[count] = view->buf, sizes[count] = view->len, positions[count++] = (uint8_t)i;
    }
    int found = recognise_small(&given->set, starts, sizes, count, numbers);
    if (!found || found < given->set.record.needed)
        return 0;
    for (int i = 0; i < count; i++)
        given->numbers[positions[i]] = numbers[i];
    return 1;
}

static PyObject *in_hex(const uint8_t *bytes, int size)
{
    char text[2 * DIGEST];
    for (int i = 0; i < size; i++) {
        text[2 * i] = "0123456789abcdef"[bytes[i] >> 4];
        text[2 * i + 1] = "0123456789abcdef"[bytes[i] & 15];
    }
    return PyUnicode_FromStringAndSize(text, 2 * size);
}

/* The `Facts` of interface.py. */
static PyObject *facts(const Given *given, const Tail *tail)
{
    const SmallSet *set = &given->set;
    const Record *record = &set->record;
    Py_ssize_t stored = 0, description_size = record->description_size;
    for (int i = 0; i < set->shards; i++)
        stored += set->tracks[i].size;
    uint8_t size_only[FIXED_DESCRIPTION];
    describe_size(size_only, record);
    int usual = description_size == FIXED_DESCRIPTION && memcmp(tail->bytes, size_only, FIXED_DESCRIPTION) == 0;
    return Py_BuildValue("(iiOiy#)Ny#Nnnn", record->needed, record->spare,
                         set->tracks[0].row < 0 ? Py_False : Py_True, record->cell,
                         (const char *)given->numbers, (Py_ssize_t)given->count, in_hex(record->set_id, ID),
                         usual ? NULL : (const char *)tail->bytes, description_size,
                         in_hex(tail->bytes + description_size, DIGEST), (Py_ssize_t)record->length,
                         (Py_ssize_t)set->columns, stored);
}

/* Takes the kernel's name and the shards. */
PyObject *py_decode_small(PyObject *module, PyObject *const *args, Py_ssize_t count)
{
    const Loops *loops;
    Given given;
    if (!parse_call(args, count, 2, &loops))
        return NULL;
    if (!take_shards(&given, args[1]))
        return decline(&given.held);
    ptrdiff_t size = given.set.record.length;
    PyObject *data = PyBytes_FromStringAndSize(NULL, size);
    if (!data)
        return finish(&given.held, NULL);
    uint8_t *out = (uint8_t *)PyBytes_AsString(data);
    PyThreadState *state = let_others_run(size);
    map_if_fresh(&(Track){.bytes = out, .size = size}, 1);
    int outcome = read_small(loops, &given.set, out, 0);
    resume(state);
    return finish(&given.held, conclude(outcome, data));
}

/* Takes the kernel's name, the shards and the output. */
PyObject *py_decode_small_into(PyObject *module, PyObject *const *args, Py_ssize_t count)
{
    const Loops *loops;
    Given given;
    Tail tail;
    Held *held = &given.held;
    if (!parse_call(args, count, 3, &loops))
        return NULL;
    if (!take_shards(&given, args[1]) || !read_tail(loops, &given.set, &tail))
        return decline(held);
    ptrdiff_t size = given.set.record.length;
    Py_buffer *out = hold(held, args[2], PyBUF_WRITABLE);
    if (!out || out->len < size || overlaps(held, held->count - 1, out->buf, size))
        return decline(held);
    PyThreadState *state = let_others_run(size);
    int outcome = read_small(loops, &given.set, out->buf, 1);
    resume(state);
    return finish(held, conclude(outcome, outcome == DONE ? facts(&given, &tail) : NULL));
}

/* Returns how many there are, or 0 unless each is an int that names a shard. */
static int wanted_tracks(const SmallSet *set, PyObject *numbers, Track *tracks)
{
    int count = short_length(numbers);
    for (int i = 0; i < count; i++) {
        PyObject *item = PySequence_GetItem(numbers, i);
        long number = item && PyLong_CheckExact(item) ? PyLong_AsLong(item) : -1;
        Py_XDECREF(item);
        if (number < 0 || number >= set->shards)
            return 0;
        tracks[i] = set->tracks[number];
    }
    return (int)most(count, 0);
}

/* Takes the kernel's name, the shards and the numbers of those to make. */
PyObject *py_rebuild_small(PyObject *module, PyObject *const *args, Py_ssize_t count)
{
    const Loops *loops;
    Given given;
    Tail tail;
    Track tracks[MAX_TRACKS];
    int wanted;
    if (!parse_call(args, count, 3, &loops))
        return NULL;
    if (!take_shards(&given, args[1]) || !read_tail(loops, &given.set, &tail) ||
        !(wanted = wanted_tracks(&given.set, args[2], tracks)))
        return decline(&given.held);
    PyObject *shards = new_shards(tracks, wanted);
    if (!shards)
        return finish(&given.held, NULL);
    ptrdiff_t size = given.set.record.length;
    PyThreadState *state = let_others_run(size);
    uint8_t *data = borrow_room(size);
    int outcome = data ? read_small(loops, &given.set, data, 0) : NO_MEMORY;
    if (outcome == DONE) {
        map_if_fresh(tracks, wanted);
        outcome = write_tracks(loops, &given.set, data, &tail, tracks, wanted);
    }
    return_room(data, size);
    resume(state);
    return finish(&given.held, conclude(outcome, shards));
}

/* Takes the kernel's name and one shard. */
PyObject *py_inspect_small(PyObject *module, PyObject *const *args, Py_ssize_t count)
{
    const Loops *loops;
    Given given;
    Tail tail;
    given.held.count = 0;
    given.count = 1;
    if (!parse_call(args, count, 2, &loops))
        return NULL;
    Py_buffer *view = hold(&given.held, args[1], PyBUF_SIMPLE);
    if (!view)
        return decline(&given.held);
    const uint8_t *start = view->buf;
    ptrdiff_t size = view->len;
    if (!recognise_small(&given.set, &start, &size, 1, given.numbers) || !read_tail(loops, &given.set, &tail))
        return decline(&given.held);
    /* Checking a byte takes a quarter of the time of coding it. */
    PyThreadState *state = let_others_run(size / 4);
    int sound = is_sound(loops, &given.set, given.numbers[0]);
    resume(state);
    return sound ? finish(&given.held, facts(&given, &tail)) : decline(&given.held);
}
