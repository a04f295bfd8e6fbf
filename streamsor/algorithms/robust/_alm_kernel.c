/* The element-wise step of robust PCA as one loop. alm.py has the same step in NumPy, which is
 * used where this could not be built, and which the tests hold this equal to. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <math.h>
#include <stdint.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define CLONED __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define CLONED
#endif
#ifdef _MSC_VER
#define restrict __restrict
#endif

/* Separate sums let the compiler vectorise without reordering the arithmetic. */
enum { LANES = 32, STRETCH = 4096 };

#define CLIP(value, bound) ((value) < -(bound) ? -(bound) : (value) > (bound) ? (bound) : (value))

/* The residual is summed in units of the limit, where it can neither overflow nor underflow. In a
 * gap, x and the state are NaN, and z stays as it is. */
#define ENTRY(REAL, i, sum)                                                                      \
    {                                                                                            \
        const int gap = x[i] != x[i];                                                            \
        const REAL carried = decay * CLIP(t[i], previous), old = gap ? 0 : carried;              \
        const REAL base = z[i] - old, state = (REAL)x[i] - base;                                 \
        const REAL clipped = CLIP(state, limit), inside = gap ? 0 : clipped;                     \
        const REAL residual = (inside - old) * unit;                                             \
        t[i] = state;                                                                            \
        z[i] = base + gain * inside;                                                             \
        sum += residual * residual;                                                              \
    }

#define KERNEL(NAME, DATA, REAL)                                                                 \
    CLONED static double NAME(const DATA *restrict x, REAL *restrict t, REAL *restrict z,        \
                              Py_ssize_t n, const double *p)                                     \
    {                                                                                            \
        const REAL previous = p[0], decay = p[1], limit = p[2], gain = p[3], unit = 1 / p[2];    \
        double total = 0;                                                                        \
        Py_ssize_t i = 0;                                                                        \
        while (i + LANES <= n) {                                                                 \
            REAL sums[LANES] = {0};                                                              \
            for (int done = 0; done < STRETCH && i + LANES <= n; done += LANES, i += LANES)      \
                for (int j = 0; j < LANES; j++) ENTRY(REAL, i + j, sums[j])                      \
            for (int j = 0; j < LANES; j++) total += sums[j];                                    \
        }                                                                                        \
        for (; i < n; i++) ENTRY(REAL, i, total)                                                 \
        return sqrt(total) * p[2];                                                               \
    }

KERNEL(byte_single, uint8_t, float)
KERNEL(short_single, uint16_t, float)
KERNEL(single_single, float, float)
KERNEL(byte_double, uint8_t, double)
KERNEL(short_double, uint16_t, double)
KERNEL(double_double, double, double)

static PyObject *update(PyObject *module, PyObject *arguments)
{
    Py_buffer x, t, z;
    double p[4], norm = 0;
    if (!PyArg_ParseTuple(arguments, "y*w*w*dddd", &x, &t, &z, p, p + 1, p + 2, p + 3))
        return NULL;
    const Py_ssize_t data = x.itemsize, real = t.itemsize, n = t.len / real;
    const int fits = (real == 4 || real == 8) && (data == 1 || data == 2 || data == real)
                     && x.len == n * data && z.len == t.len && z.itemsize == real;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
#define CALL(NAME) NAME(x.buf, t.buf, z.buf, n, p)
        if (real == 4)
            norm = data == 1 ? CALL(byte_single) : data == 2 ? CALL(short_single) : CALL(single_single);
        else
            norm = data == 1 ? CALL(byte_double) : data == 2 ? CALL(short_double) : CALL(double_double);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&x);
    PyBuffer_Release(&t);
    PyBuffer_Release(&z);
    if (!fits)
        return PyErr_Format(PyExc_ValueError, "the arrays differ in size, or have other types");
    return PyFloat_FromDouble(norm);
}

static PyMethodDef methods[] = {
    {"update", update, METH_VARARGS,
     "update(x, t, z, previous_limit, decay, limit, gain) -> the norm of the residual.\n"
     "x is uint8, uint16 or of the float type of t and z."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_alm_kernel", NULL, 0, methods};

PyMODINIT_FUNC PyInit__alm_kernel(void) { return PyModuleDef_Init(&definition); }
