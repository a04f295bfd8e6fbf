/* The product for one instruction set and one precision. _product_kernel.c includes this once
 * for each, with REAL, NAME, TARGET, VECTOR_BYTES and HEIGHT set.
 *
 * The matrix is walked in panels. Plain floats are used where they lie; integers, and values to
 * be centred, first go into a buffer that stays in the cache. A strip, HEIGHT rows of a panel times
 * up to three vectors of the narrow matrix, is summed in registers while the next panel is fetched.
 */

#define LANES (VECTOR_BYTES / (int)sizeof(REAL))
typedef REAL NAME(vector) __attribute__((vector_size(VECTOR_BYTES), aligned(1), may_alias));
typedef REAL NAME(half) __attribute__((vector_size(VECTOR_BYTES / 2), aligned(1), may_alias));
#define VECTOR NAME(vector)
#define HALF NAME(half)

/* A gain of zero blanks an entry, even one that is not a number. */
TARGET static inline REAL NAME(adjusted)(REAL x, REAL shift, REAL rest, REAL gain)
{
    const REAL adjusted = (x - shift - rest) * gain;
    return gain != 0 ? adjusted : 0;
}

/* Stretches of a fixed length are vectorised whole, with no tests before or after them. */
#define EACH(VALUE)                                                                              \
    {                                                                                            \
        Size start = 0;                                                                          \
        for (; start + CONVERTED_ROWS <= length; start += CONVERTED_ROWS)                        \
            for (Size j = 0; j < CONVERTED_ROWS; j++) {                                          \
                const Size i = start + j;                                                        \
                to[i] = VALUE;                                                                   \
            }                                                                                    \
        for (; start + LANES <= length; start += LANES)                                          \
            _Pragma("GCC unroll 1") for (Size j = 0; j < LANES; j++) {                           \
                const Size i = start + j;                                                        \
                to[i] = VALUE;                                                                   \
            }                                                                                    \
        for (Size i = start; i < length; i++) to[i] = VALUE;                                     \
    }

#define CONVERT(STORED)                                                                          \
    for (Size line = 0; line < lines; line++) {                                                  \
        const STORED *from = (const STORED *)(source + line * stride);                           \
        REAL *to = panel + line * pitch;                                                         \
        if (!shift) {                                                                            \
            EACH((REAL)from[i])                                                                  \
        } else if (along) {                                                                      \
            EACH(NAME(adjusted)(from[i], shift[i], rest[i], gain[i]))                            \
        } else {                                                                                 \
            const REAL s = shift[line], r = rest[line], g = gain[line];                          \
            EACH(NAME(adjusted)(from[i], s, r, g))                                               \
        }                                                                                        \
    }                                                                                            \
    break

/* The commonest conversion, of lines that are at least a vector long. Several lines share each load
 * from the table, and the last vector overlaps the one before it. */
TARGET static void NAME(adjust_lines)(const char *source, Size stride, Size lines, Size length,
                                      REAL *restrict panel, Size pitch, const REAL *shift,
                                      const REAL *rest, const REAL *gain)
{
    for (Size first = 0; first < lines; first += HEIGHT)
        for (Size start = 0; start < length; start += LANES) {
            const Size i = MIN(start, length - LANES);
            const VECTOR s = *(const VECTOR *)(shift + i), r = *(const VECTOR *)(rest + i);
            const VECTOR g = *(const VECTOR *)(gain + i);
            typedef __typeof__(g != 0) Mask;
            const Mask kept = g != 0;
            for (Size line = first; line < MIN(first + HEIGHT, lines); line++) {
                const VECTOR x = *(const VECTOR *)((const REAL *)(source + line * stride) + i);
                *(VECTOR *)(panel + line * pitch + i) = (VECTOR)((Mask)((x - s - r) * g) & kept);
            }
        }
}

/* The table's entries from `first` on go `along` each line, or else one to a line. */
TARGET static void NAME(convert)(char kind, const char *source, Size stride, Size lines,
                                 Size length, REAL *restrict panel, Size pitch,
                                 const Matrix *table, Size first, int along)
{
    const REAL *shift = NULL, *rest = NULL, *gain = NULL;
    if (table->data) {
        shift = (const REAL *)at(table, 0, first);
        rest = (const REAL *)at(table, 1, first);
        gain = (const REAL *)at(table, 2, first);
    }
    if (shift && along && length >= LANES && kind == (sizeof(REAL) == 4 ? 'f' : 'd')) {
        NAME(adjust_lines)(source, stride, lines, length, panel, pitch, shift, rest, gain);
        return;
    }
    switch (kind) {
    case 'B': CONVERT(uint8_t);
    case 'b': CONVERT(int8_t);
    case 'H': CONVERT(uint16_t);
    case 'h': CONVERT(int16_t);
    case 'f': CONVERT(float);
    default: CONVERT(REAL);
    }
}

/* Each lane sums only a few terms: the error estimate needs all the digits of this. */
TARGET static double NAME(squares)(const REAL *panel, Size pitch, Size lines, Size length)
{
    double rest = 0, totals[LANES] = {0};
    const Size even = length - length % LANES, whole = lines - lines % HEIGHT;
    for (Size first = 0; first < whole; first += HEIGHT)
        for (Size start = 0; start < even; start += 16 * LANES) {
            VECTOR sums[HEIGHT] = {{0}};
            for (Size i = start; i < MIN(start + 16 * LANES, even); i += LANES)
                UNROLL for (int line = 0; line < HEIGHT; line++) {
                    const VECTOR values = *(const VECTOR *)(panel + (first + line) * pitch + i);
                    sums[line] += values * values;
                }
            UNROLL for (int line = 1; line < HEIGHT; line++) sums[0] += sums[line];
            for (int lane = 0; lane < LANES; lane++) totals[lane] += sums[0][lane];
        }
    for (Size line = 0; line < lines; line++)
        for (Size i = line < whole ? even : 0; i < length; i++)
            rest += (double)panel[line * pitch + i] * panel[line * pitch + i];
    for (int lane = 0; lane < LANES; lane++) rest += totals[lane];
    return rest;
}

/* sum + b times the lower half of a. Left to itself, GCC would copy that half or make it anew. */
TARGET static inline __attribute__((always_inline)) HALF NAME(add_half)(HALF sum, VECTOR a, HALF b)
{
#if VECTOR_BYTES == 64 && !defined(__clang__)
    if (sizeof(REAL) == 4) __asm__("vfmadd231ps %2, %t1, %0" : "+v"(sum) : "v"(a), "v"(b));
    else __asm__("vfmadd231pd %2, %t1, %0" : "+v"(sum) : "v"(a), "v"(b));
    return sum;
#else
    return sum + a[0] * b;
#endif
}

#define STEP                                                                                     \
    UNROLL for (int i = 0; i < HEIGHT; i++) {                                                    \
        const VECTOR entry = a[by_rows ? i * pitch : i] - (VECTOR){0};                           \
        if (half) ends[i] = NAME(add_half)(ends[i], entry, *(const HALF *)(b + vectors));        \
        UNROLL for (int v = 0; v < vectors; v++) sums[i][v] += entry * b[v];                     \
    }                                                                                            \
    a += by_rows ? 1 : pitch, b += vectors + half

/* The strip is so many `vectors` wide, and perhaps a `half` more. These and `by_rows` are constants
 * at each call, so that the sums are registers. */
TARGET static inline __attribute__((always_inline)) void
NAME(strip)(const int by_rows, const int vectors, const int half, const Strip *strip)
{
    const REAL *a = strip->entries;
    const VECTOR *b = strip->narrow;
    const Size pitch = strip->pitch, stride = strip->stride;
    const char *ahead = strip->ahead;
    VECTOR sums[HEIGHT][3];
    HALF ends[HEIGHT];
    UNROLL for (int i = 0; i < HEIGHT; i++) {
        UNROLL for (int v = 0; v < vectors; v++) sums[i][v] = (VECTOR){0};
        ends[i] = (HALF){0};
    }
    Size left = strip->depth;
    for (; left >= HEIGHT; left -= HEIGHT) {
        /* One hint a step: in a burst they would wait for one another, and not for arithmetic. */
        const char *hint = ahead;
        UNROLL for (int k = 0; k < HEIGHT; k++, hint += stride) {
            __builtin_prefetch(hint, 0, 2);
            STEP;
        }
        ahead += HEIGHT * strip->across;
    }
    for (; left; left--) {
        STEP;
    }
    char *out = strip->out;
    const int add = strip->add;
    UNROLL for (int i = 0; i < HEIGHT; i++, out += strip->out_stride) {
        UNROLL for (int v = 0; v < vectors; v++) {
            VECTOR *target = (VECTOR *)out + v;
            if (add) sums[i][v] += *target;
            *target = sums[i][v];
        }
        HALF *end = (HALF *)out + 2 * vectors;
        if (half && add) ends[i] += *end;
        if (half) *end = ends[i];
    }
}

#define STRIP(halves)                                                                            \
    case halves:                                                                                 \
        if (by_rows) NAME(strip)(1, halves / 2, halves % 2, strip);                              \
        else NAME(strip)(0, halves / 2, halves % 2, strip);                                      \
        break

TARGET static void NAME(any_strip)(int by_rows, int halves, const Strip *strip)
{
    switch (halves) {
        STRIP(2); STRIP(4); STRIP(6);
#if VECTOR_BYTES == 64
        STRIP(3); STRIP(5);
#endif
    }
}

/* How many vectors to take together, of `left`. One alone would wait for its loads. */
static inline int NAME(group)(Size left) { return left == 4 ? 2 : MIN(left, 3); }

/* `depth` rows of the narrow matrix, a group of vectors at a time, padded with zeros. */
TARGET static void NAME(pack)(const Matrix *narrow, Size first, Size depth, REAL *packed)
{
    for (Size column = 0, width; column < narrow->columns; column += width) {
        const Size left = narrow->columns - column;
        width = LANES * NAME(group)((left + LANES - 1) / LANES);
        for (Size k = 0; k < depth; k++, packed += width) {
            const char *from = at(narrow, first + k, column);
            Size j = 0;
            if (narrow->across == sizeof(REAL))
                for (; j + LANES <= MIN(width, left); j += LANES)
                    *(VECTOR *)(packed + j) = *(const VECTOR *)(from + j * sizeof(REAL));
            for (; j < MIN(width, left); j++)
                memcpy(packed + j, from + j * narrow->across, sizeof(REAL));
            for (; j < width; j++) packed[j] = 0;
        }
    }
}

/* A plain loop takes longer over a few entries than their products did. `from` is whole vectors. */
TARGET static inline void NAME(copy)(REAL *restrict to, const REAL *from, Size count)
{
#if VECTOR_BYTES == 64
    for (; count > 0; count -= LANES, to += LANES, from += LANES) {
        const __mmask16 mask = (1 << MIN(count, LANES) * sizeof(REAL) / 4) - 1;
        _mm512_mask_storeu_epi32(to, mask, (__m512i) * (const VECTOR *)from);
    }
#else
    for (Size j = 0; j < count; j++) to[j] = from[j];
#endif
}

/* Up to HEIGHT rows of the result, from `row` on, in all its columns. */
TARGET static void NAME(rows)(int by_rows, Strip strip, const Matrix *out, Size row)
{
    const Size height = MIN(HEIGHT, out->rows - row);
    const int add = strip.add;
    for (Size column = 0, width; column < out->columns; column += width) {
        const Size left = out->columns - column;
        const int vectors = NAME(group)((left + LANES - 1) / LANES);
        width = LANES * vectors;
        /* Some processors take two turns over 512 bits, so they save one on half of that. */
        const int half = VECTOR_BYTES == 64 && vectors > 1 && left <= width - LANES / 2;
        const int halves = 2 * vectors - half;
        if (height == HEIGHT && halves * LANES / 2 <= left) {
            strip.out = at(out, row, column), strip.out_stride = out->down, strip.add = add;
            NAME(any_strip)(by_rows, halves, &strip);
        } else {
            REAL edge[HEIGHT][3 * LANES];
            strip.out = (char *)edge, strip.out_stride = sizeof edge[0], strip.add = 0;
            NAME(any_strip)(by_rows, halves, &strip);
            for (Size i = 0; i < height; i++) {
                REAL *restrict to = (REAL *)at(out, row + i, column);
                if (add)
                    for (Size j = 0; j < MIN(width, left); j++) to[j] += edge[i][j];
                else
                    NAME(copy)(to, edge[i], MIN(width, left));
            }
        }
        strip.narrow = (const REAL *)strip.narrow + strip.depth * width;
    }
}

TARGET static double NAME(product)(const Product *p)
{
    const Matrix *a = &p->matrix;
    const int by_rows = a->across == a->size;
    const int converted = a->size != sizeof(REAL) || p->table.data;
    const Size stride = by_rows ? a->down : a->across;
    const Size tall = by_rows ? HEIGHT : converted ? CONVERTED_ROWS : CACHE_LINE / sizeof(REAL);
    const Size deep = by_rows ? ROW_DEPTH * VECTOR_BYTES / 64 : COLUMN_DEPTH * VECTOR_BYTES / 64;
    const Size pitch = (by_rows ? deep : tall) + PADDING;
    double squares = 0;
    for (Place now = {0, 0}, next; now.row < a->rows; now = next) {
        next = following(a, now, tall, deep);
        const Size height = MIN(tall, a->rows - now.row);
        const Size depth = MIN(deep, a->columns - now.column);
        const Size lines = by_rows ? height : depth, length = by_rows ? depth : height;
        if (now.row % SLAB == 0 && (now.row == 0 || a->columns > deep))
            NAME(pack)(&p->narrow, now.column, depth, p->packed);
        const char *source = at(a, now.row, now.column);
        const REAL *panel = (const REAL *)source;
        Strip strip = {.pitch = stride / a->size, .narrow = p->packed, .depth = depth,
                       .stride = stride, .across = a->across, .add = p->add || now.column};
        if (converted || height % HEIGHT) { /* a strip must not read past the last row */
            if (height % HEIGHT)
                memset(p->panel, 0, (by_rows ? tall : depth) * pitch * sizeof(REAL));
            NAME(convert)(a->kind, source, stride, lines, length, p->panel, pitch, &p->table,
                          p->per_row ? now.row : now.column, p->per_row != by_rows);
            panel = p->panel, strip.pitch = pitch;
        }
        for (Size i = 0; i < height; i += HEIGHT) {
            strip.entries = panel + i, strip.ahead = at(a, next.row + i, next.column);
            NAME(rows)(by_rows, strip, &p->out, now.row + i);
        }
        if (p->measure) squares += NAME(squares)(panel, strip.pitch, lines, length);
    }
    return squares;
}

#include "_gram_kernel.h"

#undef LANES
#undef VECTOR
#undef HALF
#undef STRIP
#undef CONVERT
#undef EACH
#undef STEP
#undef REAL
#undef NAME
