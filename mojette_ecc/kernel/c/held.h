/* The buffers of one call of the one-call path. Whatever is odd about one is no error here: the call
 * is declined, and Python, which has the messages, looks again. */

typedef struct {
    Py_buffer views[MAX_TRACKS + 1];
    int count;
} Held;

static PyObject *finish(Held *held, PyObject *result)
{
    while (held->count)
        PyBuffer_Release(&held->views[--held->count]);
    return result;
}

static PyObject *decline(Held *held)
{
    if (PyErr_Occurred() && !PyErr_ExceptionMatches(PyExc_Exception))
        return finish(held, NULL);
    PyErr_Clear();
    return finish(held, Py_NewRef(Py_None));
}

static int is_builtin_buffer(PyObject *object)
{
    return PyBytes_CheckExact(object) || PyByteArray_CheckExact(object) || PyMemoryView_Check(object);
}

/* NULL unless it is contiguous and holds plain numbers: no pointers, records or masked values. */
static Py_buffer *hold(Held *held, PyObject *object, int flags)
{
    Py_buffer *view = &held->views[held->count];
    if (!is_builtin_buffer(object) && PyObject_HasAttrString(object, "mask"))
        return NULL;
    if (PyObject_GetBuffer(object, view, flags | PyBUF_FORMAT | PyBUF_ND) < 0)
        return NULL;
    held->count++;
    const char *format = view->format ? view->format : "B";
    format += format[0] == '<' || format[0] == '>';
    return format[0] && !format[1] && strchr("Bbc?HhIiLlQqefd", format[0]) ? view : NULL;
}

/* Whether these bytes lie in any of the first `count` buffers. */
static int overlaps(const Held *held, int count, const void *bytes, ptrdiff_t size)
{
    uintptr_t start = (uintptr_t)bytes, end = start + (uintptr_t)size;
    for (const Py_buffer *view = held->views; size && view < held->views + count; view++)
        if (view->len && start < (uintptr_t)view->buf + (uintptr_t)view->len && (uintptr_t)view->buf < end)
            return 1;
    return 0;
}

/* Whether nobody can change it. A read-only view of other memory proves nothing. */
static int is_constant(PyObject *object)
{
    if (!PyMemoryView_Check(object))
        return PyBytes_CheckExact(object);
    PyObject *owner = PyObject_GetAttrString(object, "obj");
    int constant = owner && PyBytes_CheckExact(owner);
    Py_XDECREF(owner);
    PyErr_Clear();
    return constant;
}

/* A memoryview of the first `size` bytes of a buffer that is held. */
static PyObject *first_bytes(PyObject *object, const Py_buffer *held, ptrdiff_t size)
{
    PyObject *view = PyMemoryView_FromObject(object), *whole = view;
    if (view && (held->ndim != 1 || (held->format && strcmp(held->format, "B") != 0))) {
        view = PyObject_CallMethod(whole, "cast", "s", "B");
        Py_DECREF(whole);
    }
    if (view && size < held->len) {
        view = PySequence_GetSlice(whole = view, 0, size);
        Py_DECREF(whole);
    }
    return view;
}

/* The length of a list or tuple of at most MAX_TRACKS, or else -1. An iterator would be used up. */
static int short_length(PyObject *items)
{
    Py_ssize_t count = PyList_CheckExact(items) || PyTuple_CheckExact(items) ? PySequence_Size(items) : -1;
    return count <= MAX_TRACKS ? (int)count : -1;
}
