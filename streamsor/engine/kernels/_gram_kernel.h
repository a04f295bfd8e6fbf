/* The Gram matrix of a block, for one instruction set and one precision. _product_kernel.h includes
 * this, and lends it its conversions.
 *
 * A panel of rows is converted into groups of three vectors' width. Its products are summed in
 * registers and then added to a total in double precision, so no sum in REAL is longer than a panel.
 */

#define GROUP (3 * LANES)

/* `depth` rows of one group from `first` on, as [row][GROUP], with zeros past the last column. */
TARGET static void NAME(pack_group)(const Gram *g, Place first, Size depth, REAL *group)
{
    const Matrix *a = &g->matrix;
    const char *source = at(a, first.row, first.column);
    const Size width = MIN(GROUP, a->columns - first.column);
    const Size entry = g->per_row ? first.row : first.column;
    if (width < GROUP) memset(group, 0, depth * GROUP * sizeof(REAL));
    if (a->across == a->size) {
        NAME(convert)(a->kind, source, a->down, depth, width, group, GROUP, &g->table, entry,
                      !g->per_row);
        return;
    }
    REAL lines[GROUP][GRAM_DEPTH + PADDING];
    NAME(convert)(a->kind, source, a->across, width, depth, lines[0], GRAM_DEPTH + PADDING,
                  &g->table, entry, g->per_row);
    for (Size k = 0; k < depth; k++)
        for (Size j = 0; j < width; j++) group[k * GROUP + j] = lines[j][k];
}

/* Leaves each column's weighted sum and its sum of squares in `g`, and returns the total of those
 * squares. The error estimate needs all the digits of that, so a few rows are summed first. */
TARGET static double NAME(measure_group)(const Gram *g, Place first, Size depth, const REAL *group)
{
    const VECTOR *b = (const VECTOR *)group;
    const REAL *weights = g->weights.data ? (const REAL *)at(&g->weights, 0, first.row) : NULL;
    VECTOR sums[3] = {{0}}, squares[3] = {{0}};
    for (Size start = 0; start < depth; start += 16) {
        VECTOR part[3] = {{0}};
        for (Size k = start; k < MIN(start + 16, depth); k++, b += 3) {
            const REAL weight = weights ? weights[k] : 0;
            UNROLL for (int v = 0; v < 3; v++) sums[v] += weight * b[v], part[v] += b[v] * b[v];
        }
        UNROLL for (int v = 0; v < 3; v++) squares[v] += part[v];
    }
    memcpy((REAL *)g->panel_sums + first.column, sums, sizeof sums);
    memcpy((REAL *)g->panel_squares + first.column, squares, sizeof squares);
    double total = 0;
    for (Size j = 0; j < GROUP; j++) total += ((REAL *)g->panel_squares)[first.column + j];
    return total;
}

#include "_gram_integers.h"

/* Fills the panel, and returns the sum of its squares. That is negative if it is not finite, or if
 * it has lost anything to overflow or underflow. Zeros lose nothing. */
TARGET static double NAME(pack_panel)(const Gram *g, Size row, Size depth, int integers)
{
    const double bound = sizeof(REAL) == 4 ? 1e24 : 1e200;
    double squares = 0;
    int any = 0;
    for (Place first = {row, 0}; first.column < g->matrix.columns; first.column += GROUP) {
        REAL *group = integers ? g->group : (REAL *)g->panel + first.column * depth;
        NAME(pack_group)(g, first, depth, group);
        squares += NAME(measure_group)(g, first, depth, group);
        if (squares == 0)
            for (Size i = 0; i < depth * GROUP; i++) any |= group[i] != 0;
        if (!(squares < bound)) return -1;
        if (sizeof(REAL) == 4 && integers) NAME(round_group)(g, first, depth);
    }
    return squares > 1 / bound || (squares == 0 && !any) ? squares : -1;
}

/* HEIGHT rows of the total, by some vectors. One line of the next panel is fetched at each step. */
TARGET static inline __attribute__((always_inline)) void
NAME(gram_strip)(const int vectors, const int integers, const Gram *g, const REAL *a,
                 const VECTOR *b, Size depth, Place corner, Ahead *ahead)
{
    const Matrix *total = &g->total;
    VECTOR sums[HEIGHT][3];
    UNROLL for (int i = 0; i < HEIGHT; i++)
        UNROLL for (int v = 0; v < vectors; v++) sums[i][v] = (VECTOR){0};
    for (Size done = 0; done < depth; done += HEIGHT) {
        if (done < HEIGHT * HEIGHT) /* a wide total does not fit the cache */
            for (Size j = 0; j < vectors * LANES; j += CACHE_LINE / sizeof(double))
                __builtin_prefetch(at(total, corner.row + done / HEIGHT, corner.column + j), 1, 2);
        for (int hints = ahead->rate; hints && ahead->lines; hints--) {
            __builtin_prefetch(ahead->line + ahead->offset, 0, 2);
            if ((ahead->offset += CACHE_LINE) >= ahead->length)
                ahead->line += ahead->stride, ahead->offset = 0, ahead->lines--;
        }
        for (Size k = MIN(HEIGHT, depth - done); k; k--, a += GROUP, b += 3)
            UNROLL for (int i = 0; i < HEIGHT; i++)
                UNROLL for (int v = 0; v < vectors; v++) {
                    if (integers) sums[i][v] = NAME(add_pairs)(sums[i][v], a + i, b[v]);
                    else sums[i][v] += a[i] * b[v];
                }
    }
    REAL edge[HEIGHT][GROUP];
    UNROLL for (int i = 0; i < HEIGHT; i++)
        UNROLL for (int v = 0; v < vectors; v++) {
            const Place place = {corner.row + i, corner.column + v * LANES};
            if (integers) sums[i][v] = NAME(in_units)(g, sums[i][v], place);
            ((VECTOR *)edge[i])[v] = sums[i][v];
        }
    const Size width = total->columns - corner.column;
    for (Size i = 0; i < MIN(HEIGHT, total->rows - corner.row); i++) {
        double *restrict to = (double *)at(total, corner.row + i, corner.column);
        if (width >= vectors * LANES)
            for (Size j = 0; j < vectors * LANES; j++) to[j] += edge[i][j];
        else
            for (Size j = 0; j < width; j++) to[j] += edge[i][j];
    }
}

#define GRAM_STRIP(vectors)                                                                      \
    case vectors:                                                                                \
        if (sizeof(REAL) == 4 && integers)                                                       \
            NAME(gram_strip)(vectors, 1, g, a, b, depth, corner, &ahead);                        \
        else                                                                                     \
            NAME(gram_strip)(vectors, 0, g, a, b, depth, corner, &ahead);                        \
        break

/* Only the vectors that reach the diagonal, or lie above it, are formed. In a panel of `integers`,
 * `depth` counts pairs of rows. */
TARGET static void NAME(add_products)(const Gram *g, Size depth, int integers, Ahead ahead)
{
    const REAL *panel = g->panel;
    const Size columns = g->matrix.columns;
    for (Size start = 0; start < columns; start += GROUP) {
        const Size stop = MIN(start + GROUP, columns);
        for (Size row = 0; row < stop; row += HEIGHT) {
            const Place corner = {row, row < start ? start : row - row % LANES};
            const REAL *a = panel + (row - row % GROUP) * depth + row % GROUP;
            const VECTOR *b = (const VECTOR *)(panel + start * depth + corner.column - start);
            switch ((stop - corner.column + LANES - 1) / LANES) {
                GRAM_STRIP(1); GRAM_STRIP(2); GRAM_STRIP(3);
            }
        }
    }
}

/* Returns the rows that were added. It stops before a panel that is not finite or not safe. */
TARGET static Size NAME(gram)(Gram *g)
{
    const Matrix *a = &g->matrix;
    const Size groups = (a->columns + GROUP - 1) / GROUP;
    /* The hints are spread over a panel's arithmetic, which grows with the square of its width. */
    const Size strips = a->columns * groups / ((g->may_round ? 4 : 2) * HEIGHT) + 1;
    const int rate = 1 + HEIGHT * a->columns * a->size / (CACHE_LINE * strips);
    const int halved = a->columns * GRAM_DEPTH * sizeof(REAL) > GRAM_PANEL_BYTES && !g->may_round;
    const Size deepest = halved ? GRAM_DEPTH / 2 : GRAM_DEPTH;
    Size row = 0;
    for (Size depth; row < a->rows; row += depth) {
        depth = MIN(deepest, a->rows - row);
        int integers = g->may_round;
        const double squares = NAME(pack_panel)(g, row, depth, integers);
        if (squares < 0) break;
        if (integers && stands_out(g, row, squares)) NAME(pack_panel)(g, row, depth, integers = 0);
        if (integers && squares > g->largest) g->largest = squares;
        g->squares += squares;
        for (Size j = 0; j < a->columns; j++)
            ((double *)g->sums.data)[j] += ((const REAL *)g->panel_sums)[j];
        const Size next = MIN(deepest, a->rows - row - depth);
        Ahead ahead = {at(a, row + depth, 0), a->down, next, a->columns * a->size, 0, rate};
        if (a->across != a->size)
            ahead.stride = a->across, ahead.lines = a->columns, ahead.length = next * a->size;
        NAME(add_products)(g, integers ? (depth + 1) / 2 : depth, integers, ahead);
    }
    return row;
}

#undef GROUP
#undef GRAM_STRIP
