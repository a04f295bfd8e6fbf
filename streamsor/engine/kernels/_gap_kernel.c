/* The hot loops of a fit around gaps. gaps.py says what each computes, makes the arrays fit, and has
 * the same steps in NumPy. The tests hold the two equal. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if !defined(__GNUC__) || __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "this optional kernel needs GCC or Clang, and a little-endian processor"
#endif
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define CLONED __attribute__((target_clones("arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__)
#define CLONED __attribute__((target_clones("avx2", "default")))
#else
#define CLONED
#endif
#ifdef __clang__
#define UNROLL _Pragma("clang loop unroll(full)")
#else
#define UNROLL _Pragma("GCC unroll 8")
#endif

typedef Py_ssize_t Size;
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define INLINE static inline __attribute__((always_inline))

enum {
    CACHE_LINE = 64,
    VECTOR_BYTES = 32,
    /* A word marks WORD rows of the table, in GROUPS groups of four. The 16 sums of each group, WIDE
     * vectors of them at a time, fit the first cache. */
    WORD = 32,
    GROUPS = WORD / 4,
    WIDE = 6,
    SLAB = 1024, /* rows of the result that use those sums while they are there */
    DEPTH = 64,  /* words of each of those rows that are packed at a time */
    LANES = 4,   /* systems that are solved side by side */
};

typedef struct {
    char *data;
    Size rows, columns, down, across; /* the last two are in bytes */
} Matrix;

#define ROW(type, matrix, row) ((type *)((matrix).data + (row) * (matrix).down))

typedef double Lanes __attribute__((vector_size(8 * LANES)));

static void *on_a_line(char *memory) { return memory + -(uintptr_t)memory % CACHE_LINE; }

/* For each of `count` rows from `first`, the marks of the WORD columns from `column` as bits. */
INLINE void pack(const Matrix *marks, Size first, Size count, Size column, uint32_t *restrict words)
{
    const Size length = MIN(WORD, marks->columns - column);
    const char *corner = marks->data + first * marks->down + column * marks->across;
    memset(words, 0, count * sizeof *words);
    if (marks->down == 1) {
        for (int bit = 0; bit < length; bit++) {
            const uint8_t *restrict from = (const uint8_t *)corner + bit * marks->across;
            for (Size i = 0; i < count; i++) words[i] |= (uint32_t)from[i] << bit;
        }
    } else if (marks->across == 1 && length == WORD) {
        for (Size i = 0; i < count; i++) {
            uint64_t bytes[WORD / 8];
            uint32_t word = 0;
            memcpy(bytes, corner + i * marks->down, WORD);
            /* The product moves the low bit of each byte into the top byte. */
            UNROLL for (int j = 0; j < WORD / 8; j++) word |= bytes[j] * 0x0102040810204080 >> 56 << 8 * j;
            words[i] = word;
        }
    } else {
        for (Size i = 0; i < count; i++)
            for (int bit = 0; bit < length; bit++)
                words[i] |= (uint32_t)corner[i * marks->down + bit * marks->across] << bit;
    }
}

/* Gauss-Jordan elimination on a packed upper triangle. It leaves minus the inverse there, and the
 * solution in `right`. */
INLINE void eliminate(Size size, Lanes *matrix, Lanes *right, Lanes *column)
{
    for (Size p = 0; p < size; p++) {
        Lanes *row = matrix;
        for (Size a = 0; a < p; row += size - a++) column[a] = row[p - a];
        for (Size b = p; b < size; b++) column[b] = row[b - p];
        const Lanes inverse = 1 / column[p], solved = right[p] * inverse;
        row = matrix;
        for (Size a = 0; a < size; row += size - a++) {
            const Lanes factor = column[a] * inverse;
            if (a == p) {
                for (Size b = a; b < size; b++) row[b - a] = column[b] * inverse;
                row[0] = -inverse, right[a] = solved;
                continue;
            }
            for (Size b = a; b < size; b++) row[b - a] -= factor * column[b];
            if (a < p) row[p - a] = factor;
            right[a] -= column[a] * solved;
        }
    }
}

/* out = matrix @ vector, for a symmetric matrix that is packed. */
INLINE void apply(Size size, const Lanes *matrix, const Lanes *vector, Lanes *out)
{
    for (Size a = 0; a < size; a++) out[a] = (Lanes){0};
    for (Size a = 0; a < size; matrix += size - a++) {
        Lanes sum = matrix[0] * vector[a];
        for (Size b = a + 1; b < size; b++) {
            sum += matrix[b - a] * vector[b];
            out[b] += matrix[b - a] * vector[a];
        }
        out[a] += sum;
    }
}

#define REAL float
#define NAME(name) name##_single
#include "_gap_kernel.h"
#define REAL double
#define NAME(name) name##_double
#include "_gap_kernel.h"

/* Describes an array for each letter of `kinds`. "r" is the working precision, which the first such
 * array sets. Capitals are written to. Only "?" may have rows whose entries lie apart. Returns the
 * size of "r", or 0 with an exception set. `finish` must follow. */
static int acquire(PyObject *arrays, const char *kinds, Py_buffer *views, Matrix *matrices)
{
    int real = 0;
    for (int i = 0; kinds[i]; i++) {
        const char kind = kinds[i];
        const int written = kind == 'R' || kind == 'D' || kind == 'B';
        PyObject *array = PyTuple_GetItem(arrays, i);
        Py_buffer *view = views + i;
        if (!array || PyObject_GetBuffer(array, view, written ? PyBUF_RECORDS : PyBUF_RECORDS_RO))
            return 0;
        const char *format = view->format + strspn(view->format, "@=<");
        if (!real && (kind == 'r' || kind == 'R')) real = *format == 'f' ? 4 : 8;
        const char wanted = kind == '?' || kind == 'B' ? '?' : real == 8 || (kind | 32) == 'd' ? 'd' : 'f';
        const Size size = view->itemsize;
        if (view->ndim != 2 || format[0] != wanted || format[1]) goto refuse;
        Matrix *m = matrices + i;
        *m = (Matrix){view->buf, view->shape[0], view->shape[1], view->strides[0], view->strides[1]};
        if (kind != '?' && m->columns > 1 && m->across != size) goto refuse;
        if (((uintptr_t)m->data | (m->rows > 1 ? m->down : 0)) % size) goto refuse;
    }
    return real;
refuse:
    PyErr_SetString(PyExc_ValueError, "an array has another type or layout");
    return 0;
}

static int shaped(const Matrix *m, Size rows, Size columns)
{
    return m->rows == rows && m->columns == columns;
}

static PyObject *finish(Py_buffer *views, int count, int real, int fits, int done)
{
    while (count--) PyBuffer_Release(views + count);
    if (!real) return NULL;
    if (!fits) return PyErr_Format(PyExc_ValueError, "the arrays do not fit each other");
    if (!done) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

#define FUNCTION(name, kinds, FITS)                                                              \
    static PyObject *name(PyObject *module, PyObject *arrays)                                    \
    {                                                                                            \
        Py_buffer views[sizeof kinds - 1] = {{0}};                                               \
        Matrix m[sizeof kinds - 1];                                                              \
        const int real = acquire(arrays, kinds, views, m), fits = real && (FITS);                \
        int done = 0;                                                                            \
        if (fits) {                                                                              \
            Py_BEGIN_ALLOW_THREADS                                                               \
            done = real == 4 ? name##_single(m) : name##_double(m);                              \
            Py_END_ALLOW_THREADS                                                                 \
        }                                                                                        \
        return finish(views, sizeof kinds - 1, real, fits, done);                                \
    }

FUNCTION(add_moments, "rD", shaped(m + 1, 4, m->columns))
FUNCTION(standardise, "rrRB",
         shaped(m + 1, 3, m->columns) && shaped(m + 2, m->rows, m->columns)
             && shaped(m + 3, m->rows, m->columns))
FUNCTION(add_marked, "r?R", m[1].columns == m->rows && shaped(m + 2, m[1].rows, m->columns))
FUNCTION(solve, "rrdRRD",
         shaped(m + 1, m->rows, m->columns * (m->columns + 1) / 2) && shaped(m + 2, 5, m->columns)
             && shaped(m + 3, m->rows, m->columns) && shaped(m + 4, m->rows, m[1].columns)
             && shaped(m + 5, 1, 3))

static PyMethodDef methods[] = {
    {"add_moments", add_moments, METH_VARARGS, "add_moments(values, moments)"},
    {"standardise", standardise, METH_VARARGS, "standardise(values, table, out, present)"},
    {"add_marked", add_marked, METH_VARARGS, "add_marked(table, marks, out)"},
    {"solve", solve, METH_VARARGS,
     "solve(sums, grams, prior, values, squares, totals). The prior's rows are the damping, the\n"
     "centre, the lift, the spread and the slack."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_gap_kernel", NULL, 0, methods};

PyMODINIT_FUNC PyInit__gap_kernel(void) { return PyModuleDef_Init(&definition); }
