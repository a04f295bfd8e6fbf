/* The Gram matrix of a block, for one instruction set and one precision. _product_kernel.h includes
 * this, and lends it its conversions.
 *
 * A panel of rows is converted into groups of three vectors' width. Its products are summed in
 * registers and then added to a total in double precision, so no sum in REAL is longer than a panel.
 */

#define GROUP (3 * LANES)

/* `depth` rows from `row` on, as [group][row][GROUP], with zeros past the last column. */
TARGET static void NAME(pack_rows)(const Gram *g, Size row, Size depth)
{
    const Matrix *a = &g->matrix;
    REAL *group = g->panel;
    for (Size column = 0; column < a->columns; column += GROUP, group += depth * GROUP) {
        const Size width = MIN(GROUP, a->columns - column), first = g->per_row ? row : column;
        if (width < GROUP) memset(group, 0, depth * GROUP * sizeof(REAL));
        if (a->across == a->size) {
            NAME(convert)(a->kind, at(a, row, column), a->down, depth, width, group, GROUP,
                          &g->table, first, !g->per_row);
            continue;
        }
        REAL lines[GROUP][GRAM_DEPTH + PADDING];
        NAME(convert)(a->kind, at(a, row, column), a->across, width, depth, lines[0],
                      GRAM_DEPTH + PADDING, &g->table, first, g->per_row);
        for (Size k = 0; k < depth; k++)
            for (Size j = 0; j < width; j++) group[k * GROUP + j] = lines[j][k];
    }
}

/* Whether the panel's squares lose nothing to overflow or underflow. Zeros lose nothing. */
TARGET static int NAME(is_safe)(const REAL *panel, Size count, double squares)
{
    const double bound = sizeof(REAL) == 4 ? 1e24 : 1e200;
    int any = 0;
    if (squares != 0) return squares > 1 / bound && squares < bound;
    for (Size i = 0; i < count; i++) any |= panel[i] != 0;
    return !any;
}

TARGET static void NAME(add_sums)(const Gram *g, Size row, Size depth)
{
    const VECTOR *b = g->panel;
    for (Size column = 0; column < g->matrix.columns; column += GROUP) {
        VECTOR sums[3] = {{0}};
        for (Size k = 0; k < depth; k++, b += 3) {
            const REAL weight = *(const REAL *)at(&g->weights, 0, row + k);
            UNROLL for (int v = 0; v < 3; v++) sums[v] += weight * b[v];
        }
        double *total = (double *)at(&g->sums, 0, column);
        for (Size j = 0; j < MIN(GROUP, g->matrix.columns - column); j++)
            total[j] += sums[j / LANES][j % LANES];
    }
}

/* HEIGHT rows of the total, by some vectors. One line of the next panel is fetched at each step. */
TARGET static inline __attribute__((always_inline)) void
NAME(gram_strip)(const int vectors, const REAL *a, const VECTOR *b, Size depth, const Matrix *total,
                 Place corner, Ahead *ahead)
{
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
                UNROLL for (int v = 0; v < vectors; v++) sums[i][v] += a[i] * b[v];
    }
    REAL edge[HEIGHT][GROUP];
    UNROLL for (int i = 0; i < HEIGHT; i++)
        UNROLL for (int v = 0; v < vectors; v++) ((VECTOR *)edge[i])[v] = sums[i][v];
    const Size width = total->columns - corner.column;
    for (Size i = 0; i < MIN(HEIGHT, total->rows - corner.row); i++) {
        double *restrict to = (double *)at(total, corner.row + i, corner.column);
        if (width >= vectors * LANES)
            for (Size j = 0; j < vectors * LANES; j++) to[j] += edge[i][j];
        else
            for (Size j = 0; j < width; j++) to[j] += edge[i][j];
    }
}

/* Only the vectors that reach the diagonal, or lie above it, are formed. */
TARGET static void NAME(add_products)(const Gram *g, Size depth, Ahead ahead)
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
            case 1: NAME(gram_strip)(1, a, b, depth, &g->total, corner, &ahead); break;
            case 2: NAME(gram_strip)(2, a, b, depth, &g->total, corner, &ahead); break;
            case 3: NAME(gram_strip)(3, a, b, depth, &g->total, corner, &ahead); break;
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
    const Size strips = a->columns * groups / (2 * HEIGHT) + 1;
    const Size deepest = a->columns * GRAM_DEPTH * sizeof(REAL) > GRAM_PANEL_BYTES ? GRAM_DEPTH / 2 : GRAM_DEPTH;
    const int rate = 1 + HEIGHT * a->columns * a->size / (CACHE_LINE * strips);
    Size row = 0;
    for (Size depth; row < a->rows; row += depth) {
        depth = MIN(deepest, a->rows - row);
        NAME(pack_rows)(g, row, depth);
        const double squares = NAME(squares)(g->panel, GROUP, groups * depth, GROUP);
        if (!NAME(is_safe)(g->panel, groups * depth * GROUP, squares)) break;
        g->squares += squares;
        if (g->weights.data) NAME(add_sums)(g, row, depth);
        const Size next = MIN(deepest, a->rows - row - depth);
        const char *line = at(a, row + depth, 0);
        if (a->across == a->size)
            NAME(add_products)(g, depth, (Ahead){line, a->down, next, a->columns * a->size, 0, rate});
        else
            NAME(add_products)(g, depth, (Ahead){line, a->across, a->columns, next * a->size, 0, rate});
    }
    return row;
}

#undef GROUP
