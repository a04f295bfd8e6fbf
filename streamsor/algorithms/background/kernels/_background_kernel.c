/* The two hot loops of `background`. The Python files beside this one have the same steps in NumPy,
 * and explain them and these constants. The tests hold the two equal. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the words of a mask are taken for its bytes in order"
#endif
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define CLONED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define CLONED __attribute__((target_clones("avx2", "default")))
#else
#define CLONED
#endif
#if defined(__GNUC__) && !defined(__clang__)
/* These two would take the lanes out of their registers. */
#pragma GCC optimize("no-tree-loop-distribute-patterns", "no-loop-unroll-and-jam")
#endif
#define INLINE static inline __attribute__((always_inline))

#define LANES 32
#define EACH for (int j = 0; j < LANES; j++)
#define DAMPING 0.02
#define START_STEP 3
#define COARSE 128
#define SETTLED 0.1
#define THIRD_TO_SIGMA 2.3217f
#define SPELL 6
#define SPELL_TO_SIGMA 0.36f
#define LARGEST 1e30f
#define FARTHEST 1e15
#define MOST_ROWS 32767 /* that the counters of `select_keys` can hold */

#define MOST_CHANNELS 4
#define STRETCH 512 /* pixels whose background stays in the first cache */
#define GROUP 4     /* frames that use a stretch of the components while it is there */
#define SOLID 254
#define STRONG 255
#define STRONG_TIMES 2
#define RATIO_STEPS 200
#define DARKEST 0.5
#define TINT 0.4
#define FAINT 140
#define APART 2
#define ALIKE 8
#define SOME 11
#define LONE 4

typedef struct {
    const void *values, *basis;
    void *coefficients, *noise;
    Py_ssize_t rows, pixels;
    int rank, channels, rounds, rescale, in_time;
    double floor;
} Regression;

typedef struct {
    const void *frames, *weights, *components, *thresholds, *offset, *noise;
    Py_ssize_t height, width, holes;
    int itemsize, rank, channels, clean, gap, reach;
    double sigmas, allowance, black, top;
} Marking;

/* A key is the first 16 bits of a float, changed so that keys and floats have the same order. */
typedef int16_t Keys[LANES];

INLINE int16_t key_of(float value)
{
    int32_t bits;
    memcpy(&bits, &value, 4);
    return (bits ^ (bits >> 31 & 0x7FFFFFFF)) >> 16;
}

/* In each lane, the value whose key has this place in sorted order. It is found a bit at a time. */
INLINE void select_keys(Keys *keys, Py_ssize_t count, int16_t place, float *found)
{
    Keys best;
    EACH best[j] = INT16_MIN;
    for (int bit = 1 << 15; bit; bit >>= 1) {
        Keys trial, below = {0};
        EACH trial[j] = best[j] + bit;
        for (Py_ssize_t t = 0; t < count; t++) EACH below[j] += keys[t][j] < trial[j];
        EACH best[j] = below[j] <= place ? trial[j] : best[j];
    }
    EACH {
        const uint32_t bits = (uint32_t)(best[j] ^ (best[j] >> 15 & 0x7FFF)) << 16;
        memcpy(found + j, &bits, 4);
    }
}

INLINE uint64_t eight_bytes(const uint8_t *bytes)
{
    uint64_t value;
    memcpy(&value, bytes, 8);
    return value;
}

#define ABS(x) (sizeof(x) == 4 ? fabsf(x) : (real)fabs(x))
#define real float
#define NAME(name) name##_single
#include "_marking.h"
#include "_regression.h"
#undef real
#undef NAME
#define real double
#define NAME(name) name##_double
#include "_marking.h"
#include "_regression.h"

#include "_cleaning.h"

static int mark_frames(const Marking *p, const Plane *g, Py_ssize_t frames, int single, word *masks)
{
    const Py_ssize_t pixels = p->height * p->width, all = g->height * g->words;
    const Py_ssize_t group = frames < GROUP ? frames : GROUP, pitch = pixels + 8;
    uint8_t *codes = malloc(group * pitch);
    word *work = malloc(6 * all * sizeof(word));
    int done = codes && work;
    for (Py_ssize_t i = 0; done && i < group; i++) memset(codes + i * pitch + pixels, 0, 8);
    for (Py_ssize_t first = 0; done && first < frames; first += group) {
        const Py_ssize_t count = frames - first < group ? frames - first : group;
        for (Py_ssize_t at = 0; at < pixels; at += STRETCH)
            for (Py_ssize_t i = 0; i < count; i++)
                (single ? classify_single : classify_double)(
                    p, first + i, at, pixels - at < STRETCH ? pixels - at : STRETCH, codes + i * pitch + at);
        for (Py_ssize_t i = 0; done && i < count; i++)
            done = clean_frame(p, g, codes + i * pitch, masks + (first + i) * all, work);
    }
    free(codes);
    free(work);
    return done;
}

static PyObject *finish(Py_buffer *buffers, int count, int fits, int done)
{
    for (int i = 0; i < count; i++) PyBuffer_Release(buffers + i);
    if (!fits) return PyErr_Format(PyExc_ValueError, "the arrays do not fit each other");
    if (!done) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

static PyObject *regress(PyObject *module, PyObject *arguments)
{
    Py_buffer b[4];
    Regression p;
    if (!PyArg_ParseTuple(arguments, "y*y*w*w*niidipp", b, b + 1, b + 2, b + 3, &p.rows, &p.rank,
                          &p.channels, &p.floor, &p.rounds, &p.rescale, &p.in_time))
        return NULL;
    p.values = b[0].buf, p.basis = b[1].buf, p.coefficients = b[2].buf, p.noise = b[3].buf;
    const Py_ssize_t size = b[3].itemsize, row = b[3].len;
    int done = 0;
    const int fits = (size == 4 || size == 8) && 0 < p.rows && p.rows <= MOST_ROWS && p.rank >= 0
                     && p.channels > 0 && row % (size * p.channels) == 0 && b[0].len == p.rows * row
                     && b[1].len == p.rows * p.rank * size && b[2].len == p.rank * row;
    if (fits) {
        p.pixels = row / size / p.channels;
        Py_BEGIN_ALLOW_THREADS
        done = size == 4 ? regress_single(&p) : regress_double(&p);
        Py_END_ALLOW_THREADS
    }
    return finish(b, 4, fits, done);
}

static PyObject *mark(PyObject *module, PyObject *arguments)
{
    Py_buffer b[7];
    Marking p;
    if (!PyArg_ParseTuple(arguments, "y*y*y*y*y*y*w*(nni)iddddp(iin)", b, b + 1, b + 2, b + 3, b + 4, b + 5,
                          b + 6, &p.height, &p.width, &p.channels, &p.rank, &p.sigmas, &p.allowance, &p.black,
                          &p.top, &p.clean, &p.gap, &p.reach, &p.holes))
        return NULL;
    p.frames = b[0].buf, p.weights = b[1].buf, p.components = b[2].buf, p.thresholds = b[3].buf;
    p.offset = b[4].len ? b[4].buf : NULL, p.noise = b[5].len ? b[5].buf : NULL;
    p.itemsize = b[0].itemsize;
    const Plane g = {p.height, p.width, (p.width + 63) / 64, ~(word)0 >> (-p.width & 63)};
    const Py_ssize_t size = b[3].itemsize, frames = b[3].len / size, entries = p.height * p.width * p.channels;
    int done = 0;
    const int fits = (size == 4 || size == 8) && (p.itemsize <= 2 || p.itemsize == size) && frames > 0
                     && p.rank > 0 && p.height > 0 && p.width > 0 && 0 < p.channels && p.channels <= MOST_CHANNELS
                     && (!p.clean || (p.holes > 0 && p.height <= INT32_MAX && p.width <= INT32_MAX))
                     && b[0].len == frames * entries * p.itemsize && b[1].len == frames * p.rank * size
                     && b[2].len == p.rank * entries * size && (!p.offset || b[4].len == entries * size)
                     && (!p.noise || b[5].len == entries * size) && b[6].len == frames * g.height * g.words * 8;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        done = mark_frames(&p, &g, frames, size == 4, b[6].buf);
        Py_END_ALLOW_THREADS
    }
    return finish(b, 7, fits, done);
}

static PyMethodDef methods[] = {
    {"regress", regress, METH_VARARGS,
     "regress(values, basis, coefficients, noise, rows, rank, channels, floor, rounds, rescale, in_time)"},
    {"mark", mark, METH_VARARGS,
     "mark(frames, weights, components, thresholds, offset, noise, masks, (height, width, channels),\n"
     "rank, sigmas, allowance, black, top, clean, (gap, reach, holes)). The offset and the noise may be empty."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_background_kernel", NULL, 0, methods};

PyMODINIT_FUNC PyInit__background_kernel(void) { return PyModuleDef_Init(&definition); }
