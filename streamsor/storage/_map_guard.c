/* Keeps a memory map from killing the process. A page that cannot be read, because its file
 * shrank or its disk failed, raises SIGBUS. Inside a watched range that range becomes zeros and
 * is marked as lost, for mapping.py to report. Any other SIGBUS goes where it would have gone.
 *
 * The handler is installed only while something is watched. The GIL orders the calls. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <errno.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/mman.h>

enum { SLOTS = 1024 };

static struct {
    _Atomic(char *) start; /* NULL in a free slot */
    atomic_size_t length;
    atomic_int lost;
} slots[SLOTS];
static struct sigaction previous;
static int installed, watched;

static void on_fault(int number, siginfo_t *info, void *context)
{
    const char *address = info->si_addr;
    for (int i = 0; i < SLOTS && info->si_code > 0; i++) {
        char *start = slots[i].start;
        const size_t length = slots[i].length;
        if (!start || address < start || address >= start + length || start != slots[i].start)
            continue;
        const int error = errno, flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
        slots[i].lost = 1;
        const int replaced = mmap(start, length, PROT_READ, flags, -1, 0) != MAP_FAILED;
        errno = error;
        if (replaced) return;
    }
    if (previous.sa_handler == SIG_IGN && info->si_code <= 0) return;
    if (previous.sa_handler == SIG_DFL || previous.sa_handler == SIG_IGN) {
        signal(number, SIG_DFL);
        raise(number);
    } else if (previous.sa_flags & SA_SIGINFO) {
        previous.sa_sigaction(number, info, context);
    } else {
        previous.sa_handler(number);
    }
}

static int in_charge(void)
{
    struct sigaction now;
    return !sigaction(SIGBUS, NULL, &now) && now.sa_sigaction == on_fault;
}

static PyObject *watch(PyObject *module, PyObject *map)
{
    Py_buffer view;
    if (PyObject_GetBuffer(map, &view, PyBUF_SIMPLE)) return NULL;
    char *start = view.buf;
    const size_t length = view.len;
    PyBuffer_Release(&view);
    if (!installed) {
        struct sigaction action = {.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO | SA_ONSTACK};
        sigemptyset(&action.sa_mask);
        installed = !sigaction(SIGBUS, &action, &previous);
    }
    /* If another handler has replaced this one, it may pass signals on to this one. Installing
     * this one again on top of it could then make a loop, so the map is not guarded. */
    if (!in_charge() || watched == SLOTS) Py_RETURN_NONE;
    int slot = 0;
    while (slots[slot].start) slot++;
    slots[slot].length = length;
    slots[slot].lost = 0;
    slots[slot].start = start; /* set last, because it tells the handler that the slot is in use */
    watched++;
    return PyLong_FromLong(slot);
}

static int slot_of(PyObject *number)
{
    const long slot = PyLong_AsLong(number);
    if (0 <= slot && slot < SLOTS && slots[slot].start) return slot;
    if (!PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, "no range is watched in this slot");
    return -1;
}

static PyObject *lost(PyObject *module, PyObject *number)
{
    const int slot = slot_of(number);
    return slot < 0 ? NULL : PyBool_FromLong(slots[slot].lost);
}

static PyObject *forget(PyObject *module, PyObject *number)
{
    const int slot = slot_of(number);
    if (slot < 0) return NULL;
    slots[slot].start = NULL;
    if (!--watched && in_charge()) installed = sigaction(SIGBUS, &previous, NULL) != 0;
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"watch", watch, METH_O, "watch(map) -> a slot, or None if the map cannot be guarded."},
    {"lost", lost, METH_O, "lost(slot) -> whether the map's pages were replaced by zeros."},
    {"forget", forget, METH_O, "forget(slot), before the map is closed."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_map_guard", NULL, 0, methods};

PyMODINIT_FUNC PyInit__map_guard(void) { return PyModule_Create(&definition); }
