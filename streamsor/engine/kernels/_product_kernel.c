/* A block times a narrow matrix, or times itself, on x86-64 with AVX2 or AVX-512. products.py says
 * why, and BLAS stands in where this could not be built. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if !defined(__x86_64__) || !defined(__GNUC__)
#error "this optional kernel needs x86-64, and GCC or Clang"
#endif
#include <immintrin.h>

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
    GRAM_DEPTH = 256,    /* rows of a panel of the Gram matrix */
    GRAM_PANEL_BYTES = 400000, /* a larger panel is halved, to share the cache with the next */
    LEVELS = 32700,            /* see _gram_integers.h; a little under 2^15, to allow for rounding */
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

typedef struct {
    Matrix matrix;
    Matrix total, sums; /* in double precision: matrix^T matrix, and weights times matrix */
    Matrix weights;     /* one row, with an entry for each row of the matrix; or no data */
    Matrix table;
    int per_row;
    int may_round; /* panels to 16 bits; the next three are `products.Rounding` */
    uint32_t seed;
    Size earlier_rows;
    double earlier_squares;
    void *panel, *group; /* a group is converted on its own if it is then to be rounded */
    void *panel_sums, *panel_squares, *steps; /* for each column of the panel */
    double squares, largest; /* of all the rows, and of the largest panel that was rounded */
} Gram;

/* The lines of the next panel that are still to be fetched, and how many hints make a step. */
typedef struct {
    const char *line;
    Size stride, lines, length, offset;
    int rate;
} Ahead;

static inline char *at(const Matrix *m, Size row, Size column)
{
    return m->data + row * m->down + column * m->across;
}

static inline uint32_t scrambled(uint32_t x)
{
    for (int round = 0; round < 2; round++) x = (x ^ x >> 16) * 2654435761u; /* 2^32 / golden ratio */
    return x ^ x >> 16;
}

/* Errors of rounding cancel only among panels of like size. So a panel is not rounded if it holds
 * over an eighth of the squares so far, or over four times their average. */
static inline int stands_out(const Gram *g, Size row, double squares)
{
    const double before = g->earlier_squares + g->squares;
    return squares * 8 > before || squares * (g->earlier_rows + row) > 4 * GRAM_DEPTH * before;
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

/* Whether `m` is absent, or has this type and shape, with each row's entries side by side. */
static int absent_or(const Matrix *m, char kind, Size rows, Size columns)
{
    return !m->data || (m->kind == kind && m->across == m->size && aligned(m) && m->rows == rows
                        && m->columns == columns);
}

static int table_fits(const Matrix *table, char kind, const Matrix *a, int per_row)
{
    return absent_or(table, kind, 3, per_row ? a->rows : a->columns);
}

static int gram_fits(const Gram *g, char kind)
{
    const Matrix *a = &g->matrix;
    return g->total.data && g->sums.data && (a->kind != 'd' || kind == 'd')
           && (a->across == a->size || a->down == a->size) && aligned(a)
           && absent_or(&g->total, 'd', a->columns, a->columns)
           && absent_or(&g->sums, 'd', 1, a->columns) && absent_or(&g->weights, kind, 1, a->rows)
           && table_fits(&g->table, kind, a, g->per_row);
}

/* Describes each array that is not None. The first `written` of them must be writable. Returns 1
 * if all are of a known kind, 0 if not, and -1 with an exception set. `release` must follow. */
static int acquire(int count, int written, PyObject **arrays, Py_buffer *views, Matrix **matrices)
{
    int known = 1;
    for (int i = 0; i < count; i++) {
        if (arrays[i] == Py_None) continue;
        if (PyObject_GetBuffer(arrays[i], views + i, i < written ? PyBUF_RECORDS : PyBUF_RECORDS_RO))
            return -1;
        known &= describe(views + i, matrices[i]);
    }
    return known;
}

static void release(int count, Py_buffer *views)
{
    while (count--) PyBuffer_Release(views + count);
}

static int has_vectors(int bits)
{
    if ((bits == 256 || bits == 512) && bits <= widest_vector()) return 1;
    PyErr_Format(PyExc_ValueError, "this processor has no vectors of %d bits", bits);
    return 0;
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
    int bits;
    if (!PyArg_ParseTuple(arguments, "OOOOpppi", arrays + 1, arrays + 2, arrays, arrays + 3,
                          &p.per_row, &p.add, &p.measure, &bits)
        || !has_vectors(bits))
        return NULL;
    Py_buffer views[4] = {{0}};
    Matrix *matrices[] = {&p.out, &p.matrix, &p.narrow, &p.table};
    const int known = acquire(4, 1, arrays, views, matrices);
    if (known > 0 && p.matrix.data && p.narrow.data && fits(&p)
        && table_fits(&p.table, p.out.kind, &p.matrix, p.per_row))
        result = run(&p, bits);
    else if (known >= 0)
        result = Py_NewRef(Py_None);
    release(4, views);
    return result;
}

static PyObject *run_gram(Gram *g, int single, int bits)
{
    const Size row = g->matrix.columns * (single ? 4 : 8) + 3 * CACHE_LINE;
    const Size line = (row + CACHE_LINE - 1) / CACHE_LINE * CACHE_LINE;
    char *memory = malloc(CACHE_LINE + GRAM_DEPTH * (line + 3 * CACHE_LINE) + 3 * line);
    if (!memory) return PyErr_NoMemory();
    g->panel_sums = memory + -(uintptr_t)memory % CACHE_LINE;
    g->panel_squares = (char *)g->panel_sums + line;
    g->steps = (char *)g->panel_squares + line;
    g->group = (char *)g->steps + line;
    g->panel = (char *)g->group + GRAM_DEPTH * 3 * CACHE_LINE;
    /* Without VNNI, AVX-512 multiplies integers no faster than floats. */
    g->may_round &= single && (bits == 256 || __builtin_cpu_supports("avx512vnni"));
    Size rows;
    Py_BEGIN_ALLOW_THREADS
    if (single)
        rows = bits == 512 ? gram_512_single(g) : gram_256_single(g);
    else
        rows = bits == 512 ? gram_512_double(g) : gram_256_double(g);
    free(memory);
    Py_END_ALLOW_THREADS
    return Py_BuildValue("ndd", rows, g->squares, __builtin_sqrt(g->largest) / LEVELS);
}

static PyObject *gram(PyObject *module, PyObject *arguments)
{
    PyObject *arrays[5], *result = NULL;
    Gram g = {0};
    int single, bits;
    if (!PyArg_ParseTuple(arguments, "OOOOOpppIndi", arrays + 2, arrays, arrays + 1, arrays + 3,
                          arrays + 4, &g.per_row, &single, &g.may_round, &g.seed, &g.earlier_rows,
                          &g.earlier_squares, &bits)
        || !has_vectors(bits))
        return NULL;
    Py_buffer views[5] = {{0}};
    Matrix *matrices[] = {&g.total, &g.sums, &g.matrix, &g.weights, &g.table};
    const int known = acquire(5, 2, arrays, views, matrices);
    if (known > 0 && g.matrix.data && gram_fits(&g, single ? 'f' : 'd'))
        result = run_gram(&g, single, bits);
    else if (known >= 0)
        result = Py_BuildValue("ndd", (Size)0, 0.0, 0.0);
    release(5, views);
    return result;
}

static PyMethodDef methods[] = {
    {"gram", gram, METH_VARARGS,
     "gram(matrix, total, sums, weights, table, per_row, single, may_round, *rounding, bits): see "
     "products.add_gram."},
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
