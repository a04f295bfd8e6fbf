/* The loops of _sparse_kernel.c, which includes this once for each type and width of vector. */

typedef REAL NAME(vector) __attribute__((vector_size(VECTOR_BYTES), may_alias));
#define VECTOR NAME(vector)
#define LANES (Size)(VECTOR_BYTES / sizeof(REAL))

/* One panel's entries of every line. `along` has that line's row, which gains the rows of `panel`
 * that its entries pick; or, if `transposed`, is added to each of them. It stays in registers. */
INLINE TARGET void NAME(walk)(const Product *p, Size first, Size places, VECTOR *restrict along,
                              VECTOR *restrict panel, const int vectors, const int transposed)
{
    const REAL *restrict data = p->lines.data;
    const int32_t *restrict indices = p->lines.indices, *restrict ends = p->lines.ends;
    int32_t *restrict cursors = p->cursors;
    const Size count = p->lines.count;
    for (Size line = 0; line < count; line++, along += vectors) {
        const Size next = cursors[MIN(line + AHEAD, count - 1)];
        UNROLL for (int part = 0; part < 6; part++) {
            __builtin_prefetch(indices + next + part * (CACHE_LINE / sizeof *indices));
            __builtin_prefetch(data + next + part * (CACHE_LINE / sizeof *data));
        }
        VECTOR row[MOST_VECTORS];
        UNROLL for (int v = 0; v < vectors; v++) row[v] = transposed ? along[v] : (VECTOR){0};
        Size entry = cursors[line];
        for (const Size end = ends[line + 1]; entry < end; entry++) {
            const size_t place = (size_t)(indices[entry] - first);
            if (place >= (size_t)places) break;
            VECTOR *picked = panel + place * vectors;
            const REAL value = data[entry];
            UNROLL for (int v = 0; v < vectors; v++) {
                if (transposed)
                    picked[v] += value * row[v];
                else
                    row[v] += value * picked[v];
            }
        }
        cursors[line] = (int32_t)entry;
        if (!transposed) UNROLL for (int v = 0; v < vectors; v++) along[v] += row[v];
    }
}

static TARGET void NAME(walk_any)(const Product *p, Size first, Size places, VECTOR *along,
                                  VECTOR *panel, int vectors, int transposed)
{
#define CASE(n) \
    case n: \
        if (transposed) NAME(walk)(p, first, places, along, panel, n, 1); \
        else NAME(walk)(p, first, places, along, panel, n, 0); \
        break;
    switch (vectors) { CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8) }
#undef CASE
}

static TARGET void NAME(product)(const Product *p, int transposed)
{
    const REAL *gains = p->gains, *weights = p->weights;
    const Size count = p->lines.count, width = p->lines.width;
    const Size all = (p->columns + LANES - 1) / LANES;
    const Size groups = (all + MOST_VECTORS - 1) / MOST_VECTORS;
    const Size step = (all + groups - 1) / groups * LANES;
    for (Size column = 0; column < p->columns; column += step) {
        const Size columns = MIN(step, p->columns - column), offset = column * sizeof(REAL);
        const int vectors = (int)((columns + LANES - 1) / LANES);
        const Size pitch = vectors * LANES;
        REAL *along = p->packed, *panel = along + count * pitch;
        double *restrict sums = p->row + column;
        REAL row[MOST_VECTORS * LANES];
        for (Size c = 0; c < columns; c++) row[c] = (REAL)sums[c];
        memcpy(p->cursors, p->lines.ends, count * sizeof(int32_t));
        memset(along, 0, count * pitch * sizeof(REAL));
        for (Size i = 0; transposed && i < count; i++)
            memcpy(along + i * pitch, p->along.data + i * p->along.down + offset,
                   columns * sizeof(REAL));

        for (Size first = 0; first < width; first += p->panel) {
            const Size places = MIN(p->panel, width - first);
            char *across = p->across.data + first * p->across.down + offset;
            if (transposed || columns < pitch) memset(panel, 0, places * pitch * sizeof(REAL));
            for (Size j = 0; !transposed && j < places; j++) {
                const REAL *restrict given = (const REAL *)(across + j * p->across.down);
                const REAL gain = gains ? gains[first + j] : 1;
                REAL *restrict packed = panel + j * pitch;
                for (Size c = 0; c < columns; c++) packed[c] = gain * given[c];
                if (weights) {
                    const double weight = weights[first + j];
                    for (Size c = 0; c < columns; c++) sums[c] += weight * given[c];
                }
            }
            NAME(walk_any)(p, first, places, (VECTOR *)along, (VECTOR *)panel, vectors, transposed);
            for (Size j = 0; transposed && j < places; j++) {
                REAL *restrict out = (REAL *)(across + j * p->across.down);
                const REAL *restrict packed = panel + j * pitch;
                const REAL gain = gains ? gains[first + j] : 1;
                const REAL weight = weights ? weights[first + j] : 0;
                for (Size c = 0; c < columns; c++) out[c] += gain * packed[c] - weight * row[c];
            }
        }
        for (Size i = 0; !transposed && i < count; i++)
            memcpy(p->along.data + i * p->along.down + offset, along + i * pitch,
                   columns * sizeof(REAL));
    }
}

/* An entry's tail is the rest of its line, from itself on. The tails are sorted by their first
 * index, so that each row of the total is finished while it is in the cache. */
__attribute__((unused)) static TARGET void NAME(gram)(const Lines *l, double *total,
                                                      const double *first, const double *second,
                                                      int32_t *starts, int32_t *tails)
{
    const REAL *restrict data = l->data;
    const int32_t *restrict indices = l->indices;
    const Size width = l->width, entries = l->ends[l->count];
    memset(starts, 0, (width + 2) * sizeof *starts);
    for (Size entry = 0; entry < entries; entry++) starts[(Size)indices[entry] + 2]++;
    for (Size i = 2; i < width + 2; i++) starts[i] += starts[i - 1];
    for (Size line = 0; line < l->count; line++)
        for (int32_t entry = l->ends[line], end = l->ends[line + 1]; entry < end; entry++) {
            int32_t *tail = tails + 2 * (Size)starts[(Size)indices[entry] + 1]++;
            tail[0] = entry, tail[1] = end;
        }
    for (Size i = 0; i < width; i++) {
        double *restrict row = total + i * width;
        if (first) {
            const double a = first[i], b = second[i];
            for (Size j = i; j < width; j++) row[j] -= a * second[j] + b * first[j];
        }
        for (Size t = starts[i]; t < starts[i + 1]; t++) {
            const Size next = tails[2 * MIN(t + AHEAD, entries - 1)];
            __builtin_prefetch(indices + next), __builtin_prefetch(indices + next + 16);
            UNROLL for (int part = 0; part < 4; part++) __builtin_prefetch(data + next + 8 * part);
            Size entry = tails[2 * t];
            const Size end = tails[2 * t + 1];
            const double value = data[entry];
            /* No index is repeated, so four sums can be loaded before any is stored. */
            for (; entry + 4 <= end; entry += 4) {
                double sums[4];
                Size places[4];
                UNROLL for (int e = 0; e < 4; e++) places[e] = indices[entry + e];
                UNROLL for (int e = 0; e < 4; e++) sums[e] = row[places[e]] + value * data[entry + e];
                UNROLL for (int e = 0; e < 4; e++) row[places[e]] = sums[e];
            }
            for (; entry < end; entry++) row[indices[entry]] += value * data[entry];
        }
    }
}

/* For each index or line, `out` gains a count, a first value, and the sum and the sum of squares
 * of the differences from that value. */
static TARGET void NAME(moments)(const Lines *l, int by_line, double *restrict out)
{
    const REAL *restrict data = l->data;
    for (Size line = 0; by_line && line < l->count; line++, out += 4) {
        const Size start = l->ends[line], end = l->ends[line + 1];
        const double first = start < end ? data[start] : 0;
        double sum = 0, squares = 0;
        for (Size entry = start; entry < end; entry++) {
            const double apart = data[entry] - first;
            sum += apart, squares += apart * apart;
        }
        out[0] = (double)(end - start), out[1] = first, out[2] = sum, out[3] = squares;
    }
    for (Size entry = 0, end = by_line ? 0 : l->ends[l->count]; entry < end; entry++) {
        double *own = out + 4 * (Size)l->indices[entry];
        if (__builtin_expect(own[0] == 0, 0)) own[1] = data[entry];
        const double apart = data[entry] - own[1];
        own[0] += 1, own[2] += apart, own[3] += apart * apart;
    }
}

#undef VECTOR
#undef LANES
#undef REAL
#undef NAME
