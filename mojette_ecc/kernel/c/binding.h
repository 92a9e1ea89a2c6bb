/* What the files of the Python binding share. They keep to the stable ABI of Python 3.11, which a
 * free-threaded Python does not have.
 *
 * Nothing here needs the GIL: the module's one variable is swapped atomically, each call holds
 * every buffer that it uses, and no reference is borrowed from a container that another thread
 * could change. */
#include <pyconfig.h>

#define PY_SSIZE_T_CLEAN
#ifndef Py_GIL_DISABLED
#define Py_LIMITED_API 0x030B0000
#endif
#include <Python.h>

#include "kernel.h"

PyObject *py_allocate(PyObject *module, PyObject *size);
void map_if_fresh(const Track *outputs, int count);
uint8_t *borrow_room(ptrdiff_t size);
void return_room(uint8_t *room, ptrdiff_t size);
int add_filler_type(PyObject *module);
PyObject *py_encode_small(PyObject *module, PyObject *const *args, Py_ssize_t count);
PyObject *py_decode_small(PyObject *module, PyObject *const *args, Py_ssize_t count);
PyObject *py_decode_small_into(PyObject *module, PyObject *const *args, Py_ssize_t count);
PyObject *py_rebuild_small(PyObject *module, PyObject *const *args, Py_ssize_t count);
PyObject *py_inspect_small(PyObject *module, PyObject *const *args, Py_ssize_t count);
PyObject *py_search(PyObject *module, PyObject *args);

static inline const Loops *loops_named(const char *name)
{
#if defined(__x86_64__)
    if (strcmp(name, "avx512") == 0 && __builtin_cpu_supports("avx512f"))
        return &loops_avx512;
    if (strcmp(name, "avx2") == 0 && __builtin_cpu_supports("avx2"))
        return &loops_avx2;
#endif
    return strcmp(name, "portable") == 0 ? &loops_portable : NULL;
}

static inline int require(int condition, const char *message)
{
    if (!condition)
        PyErr_SetString(PyExc_ValueError, message);
    return condition;
}

static inline int parse_loops(PyObject *name, const Loops **loops)
{
    const char *text = PyUnicode_AsUTF8AndSize(name, NULL);
    return text && require((*loops = loops_named(text)) != NULL, "no such kernel on this processor");
}
