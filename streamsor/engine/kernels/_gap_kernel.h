/* The loops for one precision. _gap_kernel.c includes this once for each, with REAL and NAME set.
 * Each takes the arrays in the order of its Python function, and returns 0 if memory ran out. */

typedef REAL NAME(vector) __attribute__((vector_size(VECTOR_BYTES), may_alias));
#define VECTOR NAME(vector)
#define SLICE (WIDE * VECTOR_BYTES / (Size)sizeof(REAL))

INLINE void NAME(add_row)(const REAL *restrict from, Size length, double *restrict count,
                          double *restrict first, double *restrict sum, double *restrict squares)
{
    for (Size j = 0; j < length; j++) {
        const double x = from[j], origin = count[j] == 0 ? x : first[j];
        const double apart = x == x ? x - origin : 0;
        first[j] = origin;
        count[j] += x == x ? 1 : 0;
        sum[j] += apart;
        squares[j] += apart * apart;
    }
}

CLONED static int NAME(add_moments)(const Matrix *m)
{
    const Matrix values = m[0], moments = m[1];
    enum { ROWS = 8, COLUMNS = 512 }; /* the moments of so many columns stay in the first cache */
    for (Size top = 0; top < values.rows; top += ROWS)
        for (Size j = 0; j < values.columns; j += COLUMNS)
            for (Size i = top; i < MIN(top + ROWS, values.rows); i++)
                NAME(add_row)(ROW(REAL, values, i) + j, MIN(COLUMNS, values.columns - j),
                              ROW(double, moments, 0) + j, ROW(double, moments, 1) + j,
                              ROW(double, moments, 2) + j, ROW(double, moments, 3) + j);
    return 1;
}

INLINE void NAME(standardise_row)(const REAL *restrict from, Size length, const REAL *restrict shift,
                                  const REAL *restrict rest, const REAL *restrict gain,
                                  REAL *restrict to, uint8_t *restrict present)
{
    for (Size j = 0; j < length; j++) {
        const REAL adjusted = (from[j] - shift[j] - rest[j]) * gain[j];
        const int counts = (from[j] == from[j]) & (gain[j] != 0);
        to[j] = counts ? adjusted : 0;
        present[j] = counts;
    }
}

CLONED static int NAME(standardise)(const Matrix *m)
{
    const Matrix values = m[0], table = m[1], out = m[2], present = m[3];
    for (Size i = 0; i < values.rows; i++)
        NAME(standardise_row)(ROW(REAL, values, i), values.columns, ROW(REAL, table, 0),
                              ROW(REAL, table, 1), ROW(REAL, table, 2), ROW(REAL, out, i),
                              ROW(uint8_t, present, i));
    return 1;
}

/* The sums of all subsets of each four rows from `row`, in `length` columns from `column`. */
INLINE void NAME(subsets)(const Matrix *table, Size row, Size column, Size length,
                          VECTOR (*sums)[16][WIDE])
{
    for (int g = 0; g < GROUPS; g++)
        for (int bit = 1; bit < 16; bit *= 2, row++) {
            VECTOR *own = sums[g][bit];
            if (row < table->rows && length == SLICE) {
                memcpy(own, ROW(REAL, *table, row) + column, sizeof sums[g][bit]);
            } else {
                memset(own, 0, sizeof sums[g][bit]);
                if (row < table->rows) memcpy(own, ROW(REAL, *table, row) + column, length * sizeof(REAL));
            }
            for (int others = 1; others < bit; others++)
                UNROLL for (int v = 0; v < WIDE; v++) sums[g][bit + others][v] = sums[g][others][v] + own[v];
        }
}

CLONED static int NAME(add_marked)(const Matrix *m)
{
    const Matrix table = m[0], marks = m[1], out = m[2];
    char *memory = malloc(CACHE_LINE + (GROUPS * 16 + SLAB) * WIDE * VECTOR_BYTES + DEPTH * SLAB * 4);
    if (!memory) return 0;
    VECTOR(*sums)[16][WIDE] = on_a_line(memory), (*totals)[WIDE] = (void *)(sums + GROUPS);
    uint32_t *words = (void *)(totals + SLAB);
    memset(sums, 0, GROUPS * sizeof *sums);
    for (Size top = 0; top < marks.rows; top += SLAB)
        for (Size row = 0; row < table.rows; row += DEPTH * WORD) {
            const Size count = MIN(SLAB, marks.rows - top);
            const Size depth = MIN(DEPTH, (table.rows - row + WORD - 1) / WORD);
            for (Size w = 0; w < depth; w++) pack(&marks, top, count, row + w * WORD, words + w * count);
            for (Size column = 0; column < table.columns; column += SLICE) {
                const Size length = MIN(SLICE, table.columns - column);
                memset(totals, 0, count * sizeof *totals);
                for (Size w = 0; w < depth; w++) {
                    NAME(subsets)(&table, row + w * WORD, column, length, sums);
                    for (Size i = 0; i < count; i++) {
                        const uint32_t word = words[w * count + i];
                        VECTOR sum[WIDE];
                        UNROLL for (int v = 0; v < WIDE; v++) sum[v] = sums[0][word & 15][v];
                        UNROLL for (int g = 1; g < GROUPS; g++) {
                            const VECTOR *term = sums[g][word >> 4 * g & 15];
                            UNROLL for (int v = 0; v < WIDE; v++) sum[v] += term[v];
                        }
                        UNROLL for (int v = 0; v < WIDE; v++) totals[i][v] += sum[v];
                    }
                }
                for (Size i = 0; i < count; i++) {
                    REAL *restrict to = ROW(REAL, out, top + i) + column;
                    const REAL *restrict from = (const REAL *)totals[i];
                    for (Size j = 0; j < length; j++) to[j] += from[j];
                }
            }
        }
    free(memory);
    return 1;
}

CLONED static int NAME(solve)(const Matrix *m)
{
    const Matrix sums = m[0], grams = m[1], prior = m[2], values = m[3], squares = m[4];
    const Size size = sums.columns, packed = grams.columns;
    const double *damping = ROW(double, prior, 0), *centre = ROW(double, prior, 1);
    const double *lift = ROW(double, prior, 2), *spread = ROW(double, prior, 3);
    const double *slack = ROW(double, prior, 4);
    double *totals = ROW(double, m[5], 0);
    char *memory = malloc(CACHE_LINE + (2 * packed + 5 * size) * sizeof(Lanes));
    if (!memory) return 0;
    Lanes *gram = on_a_line(memory), *matrix = gram + packed, *sum = matrix + packed;
    Lanes *found = sum + size, *loose = found + size, *first = loose + size, *second = first + size;
    for (Size top = 0; top < sums.rows; top += LANES) {
        const int used = MIN(LANES, sums.rows - top);
        for (int j = 0; j < LANES; j++) {
            const Size i = top + MIN(j, used - 1);
            for (Size e = 0; e < packed; e++) gram[e][j] = ROW(REAL, grams, i)[e];
            for (Size a = 0; a < size; a++) sum[a][j] = ROW(REAL, sums, i)[a];
        }
        memcpy(matrix, gram, packed * sizeof(Lanes));
        for (Size a = 0, e = 0; a < size; e += size - a++) {
            loose[a] = slack[a] * gram[e];
            matrix[e] += damping[a] + loose[a];
            found[a] = sum[a] + (damping[a] + loose[a]) * centre[a];
        }
        eliminate(size, matrix, found, first);
        for (Size a = 0; a < size; a++) first[a] = loose[a] * (found[a] - centre[a]);
        apply(size, matrix, first, second);

        Lanes own[3] = {{0}};
        for (Size a = 0, e = 0; a < size; e += size - a++) {
            found[a] -= second[a];
            own[0] += 1 + matrix[e] * (damping[a] + loose[a]);
        }
        for (int lifted = 0; lifted < 2; lifted++) {
            for (Size a = 0; a < size; a++) first[a] = found[a] + lifted * lift[a] * (found[a] - centre[a]);
            apply(size, gram, first, second);
            for (Size a = 0; a < size; a++) own[1 + lifted] += first[a] * (2 * sum[a] - second[a]);
        }
        for (Size a = 0, e = 0; a < size; a++)
            for (Size b = a; b < size; b++, e++) matrix[e] = found[a] * found[b] - spread[a] * matrix[e];
        for (int j = 0; j < used; j++) {
            for (Size e = 0; e < packed; e++) ROW(REAL, squares, top + j)[e] = matrix[e][j];
            for (Size a = 0; a < size; a++) ROW(REAL, values, top + j)[a] = found[a][j];
            for (int t = 0; t < 3; t++) totals[t] += own[t][j];
        }
    }
    free(memory);
    return 1;
}

#undef VECTOR
#undef SLICE
#undef REAL
#undef NAME
