/* Bytes that are filled in place, which saves clearing them first and copying them afterwards. */
#include "binding.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

/* Makes a writable view of a bytes object that nobody else has seen yet. The view owns the bytes. */
typedef struct {
    PyObject_HEAD
    PyObject *bytes;
} Filler;

static int lend(PyObject *self, Py_buffer *view, int flags)
{
    PyObject *bytes = ((Filler *)self)->bytes;
    return PyBuffer_FillInfo(view, bytes, PyBytes_AsString(bytes), PyBytes_Size(bytes), 0, flags);
}

static void release(PyObject *self)
{
    PyObject *type = (PyObject *)Py_TYPE(self);
    Py_XDECREF(((Filler *)self)->bytes);
    PyObject_Free(self);
    Py_DECREF(type);
}

int add_filler_type(PyObject *module)
{
    static PyType_Slot slots[] = {{Py_bf_getbuffer, lend}, {Py_tp_dealloc, release}, {0, NULL}};
    static PyType_Spec spec = {"mojette_ecc.kernel._native._Filler", sizeof(Filler), 0,
                               Py_TPFLAGS_DEFAULT | Py_TPFLAGS_DISALLOW_INSTANTIATION, slots};
    PyObject *type = PyType_FromSpec(&spec);
    int status = PyModule_AddObjectRef(module, "_Filler", type);
    Py_XDECREF(type);
    return status;
}

/* Faulting in fresh memory, 4 KiB at a time, costs more than coding it. */
static void prefer_huge_pages(char *start, size_t size)
{
#ifdef MADV_HUGEPAGE
    size_t skip = -(uintptr_t)start % 4096;
    if (size >= 8 << 20)
        madvise(start + skip, size - skip, MADV_HUGEPAGE);
#endif
}

/* Nor need it be faulted in page by page. Asking whether one page is fresh takes a system call, so
 * this is for outputs that are large enough for malloc to have gone to the system for them. */
void map_if_fresh(const Track *outputs, int count)
{
#if defined(__linux__) && defined(MADV_POPULATE_WRITE)
    const Track *last = &outputs[count - 1];
    unsigned char resident = 1;
    if (count * last->size < 256 << 10)
        return;
    uintptr_t page = (uintptr_t)sysconf(_SC_PAGESIZE);
    mincore((void *)((uintptr_t)(last->bytes + last->size / 2) & -page), 1, &resident);
    for (const Track *each = outputs; !(resident & 1) && each <= last; each++) {
        uintptr_t start = (uintptr_t)each->bytes & -page;
        madvise((void *)start, (uintptr_t)(each->bytes + each->size) - start, MADV_POPULATE_WRITE);
    }
#endif
}

/* Room for a copy of one stripe. Freed, a large one would go back to the system, and the next call
 * would spend longer on fresh pages than on coding. So one is kept, for whichever thread is next. */
enum { KEPT_FROM = 128 << 10, KEPT_BYTES = 5 << 20 };
static uint8_t *kept;

static int is_kept(ptrdiff_t size) { return size >= KEPT_FROM && size <= KEPT_BYTES; }

uint8_t *borrow_room(ptrdiff_t size)
{
    if (!is_kept(size))
        return malloc((size_t)size + 1);
    uint8_t *room = __atomic_exchange_n(&kept, NULL, __ATOMIC_ACQ_REL);
    return room ? room : malloc(KEPT_BYTES);
}

void return_room(uint8_t *room, ptrdiff_t size)
{
    free(is_kept(size) ? __atomic_exchange_n(&kept, room, __ATOMIC_ACQ_REL) : room);
}

PyObject *py_allocate(PyObject *module, PyObject *argument)
{
    Py_ssize_t size = PyLong_AsSsize_t(argument);
    if (PyErr_Occurred() || !require(size >= 0, "the size is negative"))
        return NULL;
    PyObject *type = PyObject_GetAttrString(module, "_Filler"), *result = NULL;
    Filler *filler = type ? (Filler *)PyType_GenericAlloc((PyTypeObject *)type, 0) : NULL;
    if (filler && (filler->bytes = PyBytes_FromStringAndSize(NULL, size))) {
        prefer_huge_pages(PyBytes_AsString(filler->bytes), (size_t)size);
        result = Py_BuildValue("ON", filler->bytes, PyMemoryView_FromObject((PyObject *)filler));
    }
    Py_XDECREF((PyObject *)filler);
    Py_XDECREF(type);
    return result;
}
