/* A block times a narrow matrix, on x86-64 with AVX2 or AVX-512. products.py says why, and
 * uses BLAS where this could not be built. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if !defined(__x86_64__) || !defined(__GNUC__)
#error "this optional kernel needs x86-64, and GCC or Clang"
#endif

typedef Py_ssize_t Size;
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#ifdef __clang__ /* which leaves a loop alone if it is shorter than the count */
#define UNROLL _Pragma("clang loop unroll(full)")
#else
#define UNROLL _Pragma("GCC unroll 8")
#endif

enum {
    CACHE_LINE = 64,
    /* A panel's columns, in a matrix that is stored by rows and in one stored by columns. */
    ROW_DEPTH = 1024,
    COLUMN_DEPTH = 256,
    CONVERTED_ROWS = 64, /* of a panel of integers stored by columns: at least a cache line */
    PADDING = 16,        /* keeps the lines of a converted panel out of one cache set */
    SLAB = 1024,         /* rows of the result that are finished together, in the cache */
    PANEL_BYTES = COLUMN_DEPTH * (CONVERTED_ROWS + PADDING) * sizeof(double),
};

typedef struct {
    char *data;
    Size rows, columns;
    Size down, across, size; /* bytes to the next row, to the next column, and of an entry */
    char kind;               /* as in Python's struct module */
} Matrix;

typedef struct {
    Matrix matrix, narrow, out;
    Matrix table; /* a shift, its rest and a gain for each row or each column; or no data */
    int per_row, add, measure;
    void *panel, *packed;
} Product;

typedef struct {
    const void *entries, *narrow;
    Size pitch, depth;
    const char *ahead; /* the same strip of the next panel, with its matrix's strides */
    Size stride, across;
    char *out;
    Size out_stride;
    int add;
} Strip;

typedef struct {
    Size row, column;
} Place;

static inline char *at(const Matrix *m, Size row, Size column)
{
    return m->data + row * m->down + column * m->across;
}

/* Panels go down a slab, then across it, then on to the next slab. */
static inline Place following(const Matrix *m, Place now, Size tall, Size deep)
{
    const Size top = now.row - now.row % SLAB, bottom = MIN(top + SLAB, m->rows);
    if (now.row + tall < bottom) return (Place){now.row + tall, now.column};
    return now.column + deep < m->columns ? (Place){top, now.column + deep} : (Place){bottom, 0};
}

#define TARGET __attribute__((target("avx512f,avx512bw,avx512vl,fma")))
#define VECTOR_BYTES 64
#define HEIGHT 8
#define REAL float
#define NAME(name) name##_512_single
#include "_product_kernel.h"
#define REAL double
#define NAME(name) name##_512_double
#include "_product_kernel.h"
#undef TARGET
#undef VECTOR_BYTES
#undef HEIGHT

#define TARGET __attribute__((target("avx2,fma")))
#define VECTOR_BYTES 32
#define HEIGHT 4
#define REAL float
#define NAME(name) name##_256_single
#include "_product_kernel.h"
#define REAL double
#define NAME(name) name##_256_double
#include "_product_kernel.h"

static int widest_vector(void)
{
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl") ? 512 : 256;
}

/* False for anything but a non-empty matrix of a known type in native byte order. */
static int describe(const Py_buffer *view, Matrix *m)
{
    const char *format = view->format + strspn(view->format, "@=<");
    if (view->ndim != 2 || !view->len || strlen(format) != 1 || !strchr("BbHhfd", *format))
        return 0;
    const Size size = view->itemsize, *shape = view->shape, *strides = view->strides;
    *m = (Matrix){view->buf, shape[0], shape[1], shape[0] > 1 ? strides[0] : size,
                  shape[1] > 1 ? strides[1] : size, size, *format};
    return 1;
}

static int aligned(const Matrix *m)
{
    return ((uintptr_t)m->data | m->down | m->across) % m->size == 0;
}

/* The narrow matrix may lie anyhow: one that came over the network is often unaligned. */
static int fits(const Product *p)
{
    const Matrix *a = &p->matrix, *b = &p->narrow, *out = &p->out;
    return out->size >= 4 && b->kind == out->kind && (a->size < 4 || a->kind == out->kind)
           && a->columns == b->rows && a->rows == out->rows && b->columns == out->columns
           && (a->across == a->size || a->down == a->size) && out->across == out->size
           && aligned(a) && aligned(out);
}

static int table_fits(const Product *p)
{
    const Matrix *table = &p->table;
    return table->kind == p->out.kind && table->across == table->size && aligned(table)
           && table->rows == 3 && table->columns == (p->per_row ? p->out.rows : p->narrow.rows);
}

static PyObject *run(Product *p, int bits)
{
    const Size row = (p->out.columns * p->out.size + CACHE_LINE - 1) / CACHE_LINE * CACHE_LINE;
    char *memory = malloc(CACHE_LINE + PANEL_BYTES + MIN(ROW_DEPTH, p->narrow.rows) * row);
    if (!memory) return PyErr_NoMemory();
    p->panel = memory + -(uintptr_t)memory % CACHE_LINE;
    p->packed = (char *)p->panel + PANEL_BYTES;
    double squares;
    Py_BEGIN_ALLOW_THREADS
    if (p->out.kind == 'f')
        squares = bits == 512 ? product_512_single(p) : product_256_single(p);
    else
        squares = bits == 512 ? product_512_double(p) : product_256_double(p);
    free(memory);
    Py_END_ALLOW_THREADS
    return PyFloat_FromDouble(squares);
}

static PyObject *multiply(PyObject *module, PyObject *arguments)
{
    PyObject *arrays[4], *result = NULL;
    Product p = {0};
    int bits, held = 0, known = 1;
    if (!PyArg_ParseTuple(arguments, "OOOOpppi", arrays, arrays + 1, arrays + 2, arrays + 3,
                          &p.per_row, &p.add, &p.measure, &bits))
        return NULL;
    if ((bits != 256 && bits != 512) || bits > widest_vector())
        return PyErr_Format(PyExc_ValueError, "this processor has no vectors of %d bits", bits);
    Py_buffer views[4];
    Matrix *matrices[] = {&p.matrix, &p.narrow, &p.out, &p.table};
    const int given = arrays[3] == Py_None ? 3 : 4;
    for (; held < given; held++) {
        const int access = matrices[held] == &p.out ? PyBUF_RECORDS : PyBUF_RECORDS_RO;
        if (PyObject_GetBuffer(arrays[held], views + held, access)) break;
        known &= describe(views + held, matrices[held]);
    }
    if (held == given) {
        known = known && fits(&p) && (given == 3 || table_fits(&p));
        result = known ? run(&p, bits) : Py_NewRef(Py_None);
    }
    while (held--) PyBuffer_Release(views + held);
    return result;
}

static PyMethodDef methods[] = {
    {"multiply", multiply, METH_VARARGS,
     "multiply(matrix, narrow, out, table, per_row, add, measure, bits): see products.compiled."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_product_kernel", NULL, 0, methods};

PyMODINIT_FUNC PyInit__product_kernel(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntConstant(module, "BITS", widest_vector())) Py_CLEAR(module);
    return module;
}
