/* The Python binding: it checks every size and index, then runs a loop without the GIL. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernel.h"
#include "pages.h"

enum { MAX_COLUMNS = 1 << 24, MAX_SLOPE = 64 };

static const Loops *loops_named(const char *name)
{
#if defined(__x86_64__)
    if (strcmp(name, "avx512") == 0 && __builtin_cpu_supports("avx512f"))
        return &loops_avx512;
    if (strcmp(name, "avx2") == 0 && __builtin_cpu_supports("avx2"))
        return &loops_avx2;
#endif
    return strcmp(name, "portable") == 0 ? &loops_portable : NULL;
}

static int require(int condition, const char *message)
{
    if (!condition)
        PyErr_SetString(PyExc_ValueError, message);
    return condition;
}

static int parse_loops(PyObject *name, const Loops **loops)
{
    const char *text = PyUnicode_AsUTF8(name);
    return text && require((*loops = loops_named(text)) != NULL, "no such kernel on this processor");
}

static int parse_shape(PyObject *shape, Grid *grid)
{
    return PyArg_ParseTuple(shape, "nnnI", &grid->rows, &grid->columns, &grid->cell, &grid->mask) &&
           require(grid->rows >= 1 && grid->rows <= MAX_TRACKS && grid->columns >= 1 &&
                       grid->columns <= MAX_COLUMNS && grid->cell >= 4 && grid->cell <= PAYLOAD &&
                       grid->cell % 4 == 0,
                   "the grid's shape is out of range");
}

/* The arguments of one call, and all that must be released after it. */
typedef struct {
    const Loops *loops;
    Grid grid;
    Frame frame;
    Track tracks[MAX_TRACKS];
    Py_buffer views[MAX_TRACKS + 2];
    int count, held;
} Call;

static void begin(Call *call)
{
    call->grid.rest = NULL;
    call->frame = (Frame){0};
    call->count = call->held = 0;
}

static PyObject *finish(Call *call, PyObject *result)
{
    while (call->held)
        PyBuffer_Release(&call->views[--call->held]);
    free(call->grid.rest);
    return result;
}

static Py_buffer *hold(Call *call, PyObject *object, int flags)
{
    if (PyObject_GetBuffer(object, &call->views[call->held], flags) < 0)
        return NULL;
    return &call->views[call->held++];
}

/* Returns the bytes of data that belong in `rest`, or -1. */
static ptrdiff_t take_data(Call *call, PyObject *data, int flags)
{
    Grid *grid = &call->grid;
    ptrdiff_t points = grid->rows * grid->columns;
    Py_buffer *view = hold(call, data, flags);
    if (!view || !require(view->len <= points * grid->cell, "the data is larger than the grid"))
        return -1;
    grid->data = view->buf;
    grid->whole = view->len / grid->cell;
    grid->rest = calloc((size_t)(points - grid->whole + 1), (size_t)grid->cell);
    if (!grid->rest) {
        PyErr_NoMemory();
        return -1;
    }
    return view->len % grid->cell;
}

static int take_head(Call *call, const char *head, Py_ssize_t size)
{
    const Frame *frame = &call->frame;
    call->frame.head = (const uint8_t *)head;
    return !head || require(size == HEAD && PAYLOAD % call->grid.cell == 0 && frame->lead_size >= 0 &&
                                frame->lead_size <= INT32_MAX && frame->lead_size % call->grid.cell == 0,
                            "the frame does not suit the grid");
}

/* `unit` is the bytes that a buffer holds for each line. */
static int take_tracks(Call *call, PyObject *tracks, PyObject *buffers, ptrdiff_t unit, int flags)
{
    const Grid *grid = &call->grid;
    Py_ssize_t count = PyTuple_GET_SIZE(tracks);
    if (!require(count >= 1 && count <= MAX_TRACKS && count == PyTuple_GET_SIZE(buffers),
                 "each of 1 to 64 tracks needs one buffer"))
        return 0;
    for (; call->count < count; call->count++) {
        Track *track = &call->tracks[call->count];
        Py_buffer *view = hold(call, PyTuple_GET_ITEM(buffers, call->count), flags);
        if (!view ||
            !PyArg_ParseTuple(PyTuple_GET_ITEM(tracks, call->count), "nnnn", &track->slope,
                              &track->row, &track->rotation, &track->label) ||
            !require(track->slope >= -MAX_SLOPE && track->slope <= MAX_SLOPE &&
                         track->row < grid->rows && (track->row < 0 || track->slope == 0),
                     "a track's direction is out of range"))
            return 0;
        track->lines = grid->columns + (grid->rows - 1) * most(track->slope, -track->slope);
        track->bytes = view->buf;
        track->size = view->len;
        ptrdiff_t room = view->len, used = track->lines * unit;
        if (call->frame.head) {
            room -= (view->len + SECTOR - 1) / SECTOR * TAG;
            used += call->frame.lead_size + call->frame.tail_size;
        }
        int whole_tags = !call->frame.head || view->len % SECTOR == 0 || view->len % SECTOR >= TAG;
        if (!require(track->rotation >= 0 && track->rotation < track->lines && room >= used &&
                         whole_tags,
                     "a track does not fit its buffer"))
            return 0;
    }
    return 1;
}

static PyObject *py_supports(PyObject *module, PyObject *name)
{
    const char *text = PyUnicode_AsUTF8(name);
    return text ? PyBool_FromLong(loops_named(text) != NULL) : NULL;
}

static PyObject *py_requested(PyObject *module, PyObject *unused)
{
    const char *name = getenv("MOJETTE_KERNEL");
    return name ? PyUnicode_DecodeFSDefault(name) : PyUnicode_New(0, 0);
}

static PyObject *py_allocate(PyObject *module, PyObject *argument)
{
    Py_ssize_t size = PyLong_AsSsize_t(argument);
    if (PyErr_Occurred() || !require(size >= 0, "the size is negative"))
        return NULL;
    keep_freed_memory((size_t)size);
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, size);
    if (!bytes)
        return NULL;
    prefer_huge_pages(PyBytes_AS_STRING(bytes), (size_t)size);
    /* Nobody else has seen these bytes yet, so they may still be written. */
    PyObject *view = PyMemoryView_FromObject(bytes);
    if (view)
        PyMemoryView_GET_BUFFER(view)->readonly = 0;
    return Py_BuildValue("NN", bytes, view);
}

static PyObject *py_address(PyObject *module, PyObject *object)
{
    Py_buffer view;
    if (PyObject_GetBuffer(object, &view, PyBUF_SIMPLE) < 0)
        return NULL;
    PyObject *address = PyLong_FromVoidPtr(view.buf);
    PyBuffer_Release(&view);
    return address;
}

static PyObject *py_survey(PyObject *module, PyObject *args)
{
    const Loops *loops;
    Py_buffer data;
    uint32_t masks[2];
    Survey found;
    if (!PyArg_ParseTuple(args, "O&y*(II)", parse_loops, &loops, &data, &masks[0], &masks[1]))
        return NULL;
    Py_ssize_t digest_size = data.len >= MIN_HASHED ? sizeof found.digest : 0;
    Py_BEGIN_ALLOW_THREADS
    found = loops->survey(data.buf, data.len, masks);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&data);
    return Py_BuildValue("y#(NN)", (const char *)found.digest, digest_size,
                         PyBool_FromLong(found.fits[0]), PyBool_FromLong(found.fits[1]));
}

static PyObject *py_project(PyObject *module, PyObject *args)
{
    Call call;
    PyObject *data, *tracks, *outs;
    const char *head = NULL;
    Py_ssize_t head_size = 0, partial;
    Frame *frame = &call.frame;
    Grid *grid = &call.grid;
    begin(&call);
    if (!PyArg_ParseTuple(args, "O&OO&O!O!|z#y#y#", parse_loops, &call.loops, &data, parse_shape,
                          grid, &PyTuple_Type, &tracks, &PyTuple_Type, &outs, &head, &head_size,
                          &frame->lead, &frame->lead_size, &frame->tail, &frame->tail_size) ||
        !take_head(&call, head, head_size) || (partial = take_data(&call, data, PyBUF_SIMPLE)) < 0 ||
        !take_tracks(&call, tracks, outs, grid->cell, PyBUF_WRITABLE))
        return finish(&call, NULL);
    Py_BEGIN_ALLOW_THREADS
    if (partial)
        memcpy(grid->rest, grid->data + grid->whole * grid->cell, (size_t)partial);
    call.loops->project(grid, call.tracks, call.count, frame);
    Py_END_ALLOW_THREADS
    return finish(&call, Py_NewRef(Py_None));
}

static int parse_turns(const Call *call, PyObject *items, Turn *turns)
{
    if (!require(call->count == call->grid.rows && PyTuple_GET_SIZE(items) == call->count,
                 "peeling takes one track and one turn for each row"))
        return 0;
    for (int i = 0; i < call->count; i++)
        if (!PyArg_ParseTuple(PyTuple_GET_ITEM(items, i), "nn", &turns[i].row, &turns[i].delay) ||
            !require(turns[i].row >= 0 && turns[i].row < call->grid.rows &&
                         crosses(&call->tracks[i], turns[i].row) && turns[i].delay > -MAX_COLUMNS &&
                         turns[i].delay < MAX_COLUMNS,
                     "a turn is out of range"))
            return 0;
    return 1;
}

static PyObject *py_peel(PyObject *module, PyObject *args)
{
    Call call;
    Turn turns[MAX_TRACKS];
    PyObject *out, *tracks, *items, *buffers;
    const char *head = NULL;
    Py_ssize_t head_size = 0, partial;
    Grid *grid = &call.grid;
    int intact;
    begin(&call);
    if (!PyArg_ParseTuple(args, "O&OO&O!O!O!|z#n", parse_loops, &call.loops, &out, parse_shape, grid,
                          &PyTuple_Type, &tracks, &PyTuple_Type, &items, &PyTuple_Type, &buffers,
                          &head, &head_size, &call.frame.lead_size) ||
        !take_head(&call, head, head_size) || (partial = take_data(&call, out, PyBUF_WRITABLE)) < 0 ||
        !take_tracks(&call, tracks, buffers, grid->cell, PyBUF_SIMPLE) ||
        !parse_turns(&call, items, turns))
        return finish(&call, NULL);
    Py_BEGIN_ALLOW_THREADS
    intact = call.loops->peel(grid, call.tracks, turns, &call.frame);
    if (partial)
        memcpy(grid->data + grid->whole * grid->cell, grid->rest, (size_t)partial);
    Py_END_ALLOW_THREADS
    return finish(&call, PyBool_FromLong(intact));
}

static PyObject *py_check(PyObject *module, PyObject *args)
{
    const Loops *loops;
    Py_buffer block;
    const char *head;
    Py_ssize_t head_size;
    Track track = {0};
    if (!PyArg_ParseTuple(args, "O&y*y#n", parse_loops, &loops, &block, &head, &head_size, &track.label))
        return NULL;
    track.bytes = block.buf;
    track.size = block.len;
    Py_ssize_t count = (block.len + SECTOR - 1) / SECTOR;
    PyObject *flags = NULL;
    if (require(head_size == HEAD, "the head has the wrong size") &&
        (flags = PyBytes_FromStringAndSize(NULL, count))) {
        char *out = PyBytes_AS_STRING(flags);
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t sector = 0; sector < count; sector++)
            out[sector] = (char)loops->sector_holds(&track, (const uint8_t *)head, sector, NULL);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&block);
    return flags;
}

static PyObject *py_plan(PyObject *module, PyObject *args)
{
    Call call;
    PyObject *tracks, *states, *steps;
    ptrdiff_t count;
    begin(&call);
    if (!PyArg_ParseTuple(args, "O&O!O!", parse_shape, &call.grid, &PyTuple_Type, &tracks,
                          &PyTuple_Type, &states) ||
        !take_tracks(&call, tracks, states, 1, PyBUF_SIMPLE) ||
        !(steps = PyBytes_FromStringAndSize(NULL, call.grid.rows * call.grid.columns *
                                                      (Py_ssize_t)sizeof(Step))))
        return finish(&call, NULL);
    Py_BEGIN_ALLOW_THREADS
    count = plan_peeling(&call.grid, call.tracks, call.count, (Step *)PyBytes_AS_STRING(steps));
    Py_END_ALLOW_THREADS
    if (count < 0) {
        Py_DECREF(steps);
        return finish(&call, PyErr_NoMemory());
    }
    _PyBytes_Resize(&steps, count * (Py_ssize_t)sizeof(Step));
    return finish(&call, steps);
}

static int steps_are_points(const Call *call, const Step *steps, ptrdiff_t count)
{
    for (const Step *step = steps; step < steps + count; step++) {
        if (step->track < 0 || step->track >= call->count || step->row < 0 ||
            step->row >= call->grid.rows || !crosses(&call->tracks[step->track], step->row))
            return 0;
        ptrdiff_t column = step->line - first_line(&call->grid, &call->tracks[step->track], step->row);
        if (column < 0 || column >= call->grid.columns)
            return 0;
    }
    return 1;
}

static PyObject *py_replay(PyObject *module, PyObject *args)
{
    Call call;
    PyObject *cells, *tracks, *buffers, *steps;
    begin(&call);
    if (!PyArg_ParseTuple(args, "O&OO&O!O!S", parse_loops, &call.loops, &cells, parse_shape,
                          &call.grid, &PyTuple_Type, &tracks, &PyTuple_Type, &buffers, &steps) ||
        take_data(&call, cells, PyBUF_WRITABLE) < 0 ||
        !take_tracks(&call, tracks, buffers, call.grid.cell, PyBUF_SIMPLE))
        return finish(&call, NULL);
    const Step *first = (const Step *)PyBytes_AS_STRING(steps);
    ptrdiff_t count = PyBytes_GET_SIZE(steps) / (Py_ssize_t)sizeof(Step);
    if (!require(steps_are_points(&call, first, count), "a step is outside the grid"))
        return finish(&call, NULL);
    Py_BEGIN_ALLOW_THREADS
    call.loops->replay(&call.grid, call.tracks, first, count);
    Py_END_ALLOW_THREADS
    return finish(&call, Py_NewRef(Py_None));
}

static PyMethodDef methods[] = {
    {"supports", py_supports, METH_O, NULL},     {"allocate", py_allocate, METH_O, NULL},
    {"survey", py_survey, METH_VARARGS, NULL},   {"project", py_project, METH_VARARGS, NULL},
    {"peel", py_peel, METH_VARARGS, NULL},       {"check", py_check, METH_VARARGS, NULL},
    {"plan", py_plan, METH_VARARGS, NULL},       {"replay", py_replay, METH_VARARGS, NULL},
    {"address", py_address, METH_O, NULL},       {"requested", py_requested, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&definition); }
