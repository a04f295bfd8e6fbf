/* Products with the lines of a sparse block, and their moments. sparse.py says what each computes,
 * makes the arrays fit, and has SciPy stand in where this could not be built.
 *
 * `Lines` promises that `ends` never falls, and that the indices rise within each line and are in
 * range. The sizes of all the arrays are checked here. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>
#include <string.h>

#ifndef __GNUC__
#error "this optional kernel needs the vector types of GCC or Clang"
#endif

typedef Py_ssize_t Size;
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define INLINE static inline __attribute__((always_inline))
#ifdef __clang__
#define UNROLL _Pragma("clang loop unroll(full)")
#else
#define UNROLL _Pragma("GCC unroll 8")
#endif

enum {
    CACHE_LINE = 64,
    MOST_VECTORS = 8, /* of one row of the narrow matrix, that are held in registers together */
    AHEAD = 4,        /* lines; so far ahead, the next entries are fetched */
};

typedef struct {
    const void *data;
    const int32_t *indices, *ends;
    Size count, width;
} Lines;

typedef struct {
    char *data;
    Size down; /* bytes to the next row; the entries of a row lie together */
} Rows;

/* Both products walk the indices a panel at a time, so that the rows of `across` that the entries
 * pick from stay in the cache. They lie in `packed` meanwhile, padded to whole vectors. */
typedef struct {
    Lines lines;
    Rows along, across; /* with a row for each line, and with a row for each index */
    Size columns;
    const void *gains, *weights; /* for each index, or NULL */
    double *row;                 /* for each column */
    void *packed;
    Size panel;
    int32_t *cursors; /* for each line, its first entry beyond the panels so far */
} Product;

#if defined(__x86_64__)
#define TARGET __attribute__((target("avx512f,avx512vl,fma")))
#define VECTOR_BYTES 64
#define REAL float
#define NAME(name) name##_512_single
#include "_sparse_kernel.h"
#define REAL double
#define NAME(name) name##_512_double
#include "_sparse_kernel.h"
#undef TARGET
#undef VECTOR_BYTES

#define TARGET __attribute__((target("avx2,fma")))
#define VECTOR_BYTES 32
#define REAL float
#define NAME(name) name##_256_single
#include "_sparse_kernel.h"
#define REAL double
#define NAME(name) name##_256_double
#include "_sparse_kernel.h"
#undef TARGET
#undef VECTOR_BYTES
#endif

#define TARGET
#define VECTOR_BYTES 16
#define REAL float
#define NAME(name) name##_128_single
#include "_sparse_kernel.h"
#define REAL double
#define NAME(name) name##_128_double
#include "_sparse_kernel.h"

#if defined(__x86_64__)
#define BY_BITS(name, type, bits) \
    (bits == 512 ? name##_512_##type : bits == 256 ? name##_256_##type : name##_128_##type)
#else
#define BY_BITS(name, type, bits) name##_128_##type
#endif
#define CHOSEN(name, size, bits) \
    (size == 4 ? BY_BITS(name, single, bits) : BY_BITS(name, double, bits))

static int widest_vector(void)
{
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512vl") ? 512 : 256;
#endif
    return 128;
}

/* The buffers of one call. Once one has failed, no more are taken. */
typedef struct {
    Py_buffer views[12];
    int taken, failed;
} Held;

static void *unfit(Held *held)
{
    if (!held->failed) PyErr_SetString(PyExc_ValueError, "an operand does not fit the lines");
    held->failed = 1;
    return NULL;
}

static Py_buffer *take(Held *held, PyObject *array, int flags)
{
    if (held->failed) return NULL;
    if (PyObject_GetBuffer(array, held->views + held->taken, flags)) held->failed = 1;
    return held->failed ? NULL : held->views + held->taken++;
}

/* At least so many contiguous values of this size. None gives NULL, if it is `optional`. */
static void *vector(Held *held, PyObject *array, Size count, Size size, int flags, int optional)
{
    if (optional && array == Py_None) return NULL;
    const Py_buffer *view = take(held, array, flags | PyBUF_C_CONTIGUOUS);
    return view && view->itemsize == size && view->len >= count * size ? view->buf : unfit(held);
}

static Rows matrix(Held *held, PyObject *array, Size rows, Size columns, Size size, int flags)
{
    const Py_buffer *view = take(held, array, flags | PyBUF_STRIDES);
    if (view && view->ndim == 2 && view->itemsize == size && view->shape[0] == rows
        && view->shape[1] == columns && (columns == 1 || view->strides[1] == size))
        return (Rows){view->buf, view->strides[0]};
    return (Rows){unfit(held), 0};
}

/* `parts` is (data, indices, ends, count, width, itemsize, bits). */
static Lines lines_of(Held *held, PyObject *parts, Size *size, int *bits)
{
    PyObject *data, *indices, *ends;
    Lines l = {0};
    if (!PyArg_ParseTuple(parts, "OOOnnni", &data, &indices, &ends, &l.count, &l.width, size, bits))
        held->failed = 1;
    else if (l.count < 0 || l.width < 1 || (*size != 4 && *size != 8) || *bits > widest_vector())
        unfit(held);
    else if ((l.ends = vector(held, ends, l.count + 1, 4, 0, 0))) {
        l.indices = vector(held, indices, l.ends[l.count], 4, 0, 0);
        l.data = vector(held, data, l.ends[l.count], *size, 0, 0);
    }
    return l;
}

static PyObject *finished(Held *held)
{
    while (held->taken) PyBuffer_Release(held->views + --held->taken);
    return held->failed ? NULL : Py_NewRef(Py_None);
}

static PyObject *product(PyObject *module, PyObject *arguments)
{
    PyObject *parts, *along, *across, *gains, *weights, *row, *packed, *cursors;
    Product p = {0};
    Held held = {0};
    Size size = 0;
    int transposed, bits = 0;
    if (!PyArg_ParseTuple(arguments, "OpOOnOOOOnO", &parts, &transposed, &along, &across,
                          &p.columns, &gains, &weights, &row, &packed, &p.panel, &cursors))
        return NULL;
    const Lines l = p.lines = lines_of(&held, parts, &size, &bits);
    if (held.failed || p.panel < 1 || p.columns < 1) return unfit(&held), finished(&held);
    const Size padded = (p.columns * size + CACHE_LINE - 1) / CACHE_LINE * CACHE_LINE;
    const Size group = MIN(padded, MOST_VECTORS * CACHE_LINE);
    p.along = matrix(&held, along, l.count, p.columns, size, transposed ? 0 : PyBUF_WRITABLE);
    p.across = matrix(&held, across, l.width, p.columns, size, transposed ? PyBUF_WRITABLE : 0);
    p.gains = vector(&held, gains, l.width, size, 0, 1);
    p.weights = vector(&held, weights, l.width, size, 0, 1);
    p.row = vector(&held, row, p.columns, 8, PyBUF_WRITABLE, 0);
    p.packed = vector(&held, packed, (p.panel + l.count) * group, 1, PyBUF_WRITABLE, 0);
    p.cursors = vector(&held, cursors, l.count, 4, PyBUF_WRITABLE, 0);
    if ((uintptr_t)p.packed % CACHE_LINE) unfit(&held);
    if (!held.failed) {
        Py_BEGIN_ALLOW_THREADS
        CHOSEN(product, size, bits)(&p, transposed);
        Py_END_ALLOW_THREADS
        /* An index out of order would stop its line short, and the answer would be wrong. */
        if (memcmp(p.cursors, l.ends + 1, l.count * sizeof *l.ends)) unfit(&held);
    }
    return finished(&held);
}

static PyObject *gram(PyObject *module, PyObject *arguments)
{
    PyObject *parts, *arrays[5];
    Held held = {0};
    Size size = 0;
    int bits = 0;
    if (!PyArg_ParseTuple(arguments, "OOOOOO", &parts, arrays, arrays + 1, arrays + 2, arrays + 3,
                          arrays + 4))
        return NULL;
    const Lines l = lines_of(&held, parts, &size, &bits);
    if (held.failed || size != 8) return unfit(&held), finished(&held);
    double *total = vector(&held, arrays[0], l.width * l.width, 8, PyBUF_WRITABLE, 0);
    const double *first = vector(&held, arrays[1], l.width, 8, 0, 1);
    const double *second = vector(&held, arrays[2], l.width, 8, 0, !first);
    int32_t *starts = vector(&held, arrays[3], l.width + 2, 4, PyBUF_WRITABLE, 0);
    int32_t *tails = vector(&held, arrays[4], 2 * (Size)l.ends[l.count], 4, PyBUF_WRITABLE, 0);
    if (!held.failed) {
        Py_BEGIN_ALLOW_THREADS
        BY_BITS(gram, double, bits)(&l, total, first, second, starts, tails);
        Py_END_ALLOW_THREADS
    }
    return finished(&held);
}

static PyObject *moments(PyObject *module, PyObject *arguments)
{
    PyObject *parts, *array;
    Held held = {0};
    Size size = 0;
    int by_line, bits = 0;
    if (!PyArg_ParseTuple(arguments, "OpO", &parts, &by_line, &array)) return NULL;
    const Lines l = lines_of(&held, parts, &size, &bits);
    double *out = vector(&held, array, 4 * (by_line ? l.count : l.width), 8, PyBUF_WRITABLE, 0);
    if (!held.failed) {
        Py_BEGIN_ALLOW_THREADS
        CHOSEN(moments, size, bits)(&l, by_line, out);
        Py_END_ALLOW_THREADS
    }
    return finished(&held);
}

static PyMethodDef methods[] = {
    {"product", product, METH_VARARGS, "See sparse.times and sparse.add_transposed."},
    {"gram", gram, METH_VARARGS, "See sparse.add_gram."},
    {"moments", moments, METH_VARARGS, "See sparse.moments."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_sparse_kernel", NULL, 0, methods};

PyMODINIT_FUNC PyInit__sparse_kernel(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntConstant(module, "BITS", widest_vector())) Py_CLEAR(module);
    return module;
}
