/* The Python binding: it checks every size and index, then runs a loop without the GIL. */
#include "binding.h"

enum { MAX_COLUMNS = 1 << 24, MAX_SLOPE = 64 };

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

/* Returns the size of the data, or -1. */
static ptrdiff_t take_data(Call *call, PyObject *data, int flags)
{
    Grid *grid = &call->grid;
    ptrdiff_t points = grid->rows * grid->columns;
    Py_buffer *view = hold(call, data, flags);
    if (!view || !require(view->len <= points * grid->cell, "the data is larger than the grid"))
        return -1;
    if (!attach(grid, view->buf, view->len)) {
        PyErr_NoMemory();
        return -1;
    }
    return view->len;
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
    Py_ssize_t count = PyTuple_Size(tracks);
    if (!require(count >= 1 && count <= MAX_TRACKS && count == PyTuple_Size(buffers),
                 "each of 1 to 64 tracks needs one buffer"))
        return 0;
    for (; call->count < count; call->count++) {
        Track *track = &call->tracks[call->count];
        Py_buffer *view = hold(call, PyTuple_GetItem(buffers, call->count), flags);
        if (!view ||
            !PyArg_ParseTuple(PyTuple_GetItem(tracks, call->count), "nnnn", &track->slope,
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
    const char *text = PyUnicode_AsUTF8AndSize(name, NULL);
    return text ? PyBool_FromLong(loops_named(text) != NULL) : NULL;
}

/* Only the GIL keeps another thread's putenv away from getenv. Without one, Python asks os.environ. */
#ifndef Py_GIL_DISABLED
static PyObject *py_requested(PyObject *module, PyObject *unused)
{
    const char *name = getenv("MOJETTE_KERNEL");
    return name ? PyUnicode_DecodeFSDefault(name) : PyUnicode_FromStringAndSize("", 0);
}
#endif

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
    uint32_t masks[MASKS];
    Survey found;
    if (!PyArg_ParseTuple(args, "O&y*(IIII)", parse_loops, &loops, &data, &masks[0], &masks[1], &masks[2],
                          &masks[3]))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    found = loops->survey(data.buf, data.len, masks);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&data);
    return Py_BuildValue("y#N", (const char *)&found.digest, (Py_ssize_t)sizeof found.digest,
                         found.fitting < MASKS ? PyLong_FromUnsignedLong(masks[found.fitting])
                                               : Py_NewRef(Py_None));
}

static PyObject *py_project(PyObject *module, PyObject *args)
{
    Call call;
    PyObject *data, *tracks, *outs;
    const char *head = NULL;
    Py_ssize_t head_size = 0, size;
    Frame *frame = &call.frame;
    Grid *grid = &call.grid;
    begin(&call);
    if (!PyArg_ParseTuple(args, "O&OO&O!O!|z#y#y#", parse_loops, &call.loops, &data, parse_shape,
                          grid, &PyTuple_Type, &tracks, &PyTuple_Type, &outs, &head, &head_size,
                          &frame->lead, &frame->lead_size, &frame->tail, &frame->tail_size) ||
        !take_head(&call, head, head_size) || (size = take_data(&call, data, PyBUF_SIMPLE)) < 0 ||
        !take_tracks(&call, tracks, outs, grid->cell, PyBUF_WRITABLE))
        return finish(&call, NULL);
    Py_BEGIN_ALLOW_THREADS
    load_rest(grid, size);
    call.loops->project(grid, call.tracks, call.count, frame);
    Py_END_ALLOW_THREADS
    return finish(&call, Py_NewRef(Py_None));
}

static int parse_turns(const Call *call, PyObject *items, Turn *turns)
{
    if (!require(call->count == call->grid.rows && PyTuple_Size(items) == call->count,
                 "peeling takes one track and one turn for each row"))
        return 0;
    for (int i = 0; i < call->count; i++)
        if (!PyArg_ParseTuple(PyTuple_GetItem(items, i), "nn", &turns[i].row, &turns[i].delay) ||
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
    Py_ssize_t head_size = 0, size;
    Grid *grid = &call.grid;
    int intact;
    begin(&call);
    if (!PyArg_ParseTuple(args, "O&OO&O!O!O!|z#n", parse_loops, &call.loops, &out, parse_shape, grid,
                          &PyTuple_Type, &tracks, &PyTuple_Type, &items, &PyTuple_Type, &buffers,
                          &head, &head_size, &call.frame.lead_size) ||
        !take_head(&call, head, head_size) || (size = take_data(&call, out, PyBUF_WRITABLE)) < 0 ||
        !take_tracks(&call, tracks, buffers, grid->cell, PyBUF_SIMPLE) ||
        !parse_turns(&call, items, turns))
        return finish(&call, NULL);
    Py_BEGIN_ALLOW_THREADS
    intact = call.loops->peel(grid, call.tracks, turns, &call.frame);
    store_rest(grid, size);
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
        char *out = PyBytes_AsString(flags);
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
    PyObject *tracks, *states, *result;
    ptrdiff_t count;
    begin(&call);
    if (!PyArg_ParseTuple(args, "O&O!O!", parse_shape, &call.grid, &PyTuple_Type, &tracks,
                          &PyTuple_Type, &states) ||
        !take_tracks(&call, tracks, states, 1, PyBUF_SIMPLE))
        return finish(&call, NULL);
    Step *steps = malloc((size_t)(call.grid.rows * call.grid.columns) * sizeof *steps);
    Py_BEGIN_ALLOW_THREADS
    count = steps ? plan_peeling(&call.grid, call.tracks, call.count, steps) : -1;
    Py_END_ALLOW_THREADS
    result = count < 0 ? PyErr_NoMemory()
                       : PyBytes_FromStringAndSize((char *)steps, count * (Py_ssize_t)sizeof *steps);
    free(steps);
    return finish(&call, result);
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
    const Step *first = (const Step *)PyBytes_AsString(steps);
    ptrdiff_t count = PyBytes_Size(steps) / (Py_ssize_t)sizeof(Step);
    if (!require(steps_are_points(&call, first, count), "a step is outside the grid"))
        return finish(&call, NULL);
    Py_BEGIN_ALLOW_THREADS
    call.loops->replay(&call.grid, call.tracks, first, count);
    Py_END_ALLOW_THREADS
    return finish(&call, Py_NewRef(Py_None));
}

#include "sheet_calls.h"

static PyMethodDef methods[] = {
    SHEET_METHODS,
    {"supports", py_supports, METH_O, NULL},
#ifndef Py_GIL_DISABLED
    {"requested", py_requested, METH_NOARGS, NULL},
#endif
    {"allocate", py_allocate, METH_O, NULL},
    {"address", py_address, METH_O, NULL},
    {"survey", py_survey, METH_VARARGS, NULL},
    {"project", py_project, METH_VARARGS, NULL},
    {"peel", py_peel, METH_VARARGS, NULL},
    {"check", py_check, METH_VARARGS, NULL},
    {"plan", py_plan, METH_VARARGS, NULL},
    {"replay", py_replay, METH_VARARGS, NULL},
    {"search", py_search, METH_VARARGS, NULL},
    {"encode_small", (PyCFunction)(void (*)(void))py_encode_small, METH_FASTCALL, NULL},
    {"decode_small", (PyCFunction)(void (*)(void))py_decode_small, METH_FASTCALL, NULL},
    {"decode_small_into", (PyCFunction)(void (*)(void))py_decode_small_into, METH_FASTCALL, NULL},
    {"rebuild_small", (PyCFunction)(void (*)(void))py_rebuild_small, METH_FASTCALL, NULL},
    {"inspect_small", (PyCFunction)(void (*)(void))py_inspect_small, METH_FASTCALL, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef_Slot slots[] = {
    {Py_mod_exec, add_filler_type},
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = methods,
                                 .m_slots = slots};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&definition); }
