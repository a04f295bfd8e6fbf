/* Robust regression of many columns on one basis, for the type `real`. regression.py explains the
 * steps. The columns are taken LANES pixels at a time, and every inner loop runs over those. */

typedef real NAME(row)[LANES];

/* Fill the residuals, and each row's mean square residual over the channels, in units of the floor. */
INLINE void NAME(residuals)(const Regression *p, const real *basis, NAME(row) *x, NAME(row) *fit,
                            NAME(row) *restrict left, NAME(row) *restrict squares)
{
    const real unit = 1 / p->floor, share = (real)1 / p->channels;
    for (Py_ssize_t t = 0; t < p->rows; t++) {
        real sum[LANES] = {0};
        for (int c = 0; c < p->channels; c++) {
            real r[LANES];
            EACH r[j] = x[c * p->rows + t][j];
            for (int k = 0; k < p->rank; k++)
                EACH r[j] -= basis[t * p->rank + k] * fit[c * p->rank + k][j];
            EACH {
                real size = r[j] * unit;
                size = size < (real)FARTHEST ? size : (real)FARTHEST;
                size = size > -(real)FARTHEST ? size : -(real)FARTHEST;
                left[c * p->rows + t][j] = size;
                sum[j] += size * size;
            }
        }
        EACH squares[t][j] = sum[j] * share;
    }
}

/* Solve gram x = right for each channel, in place, by the factors L D L^T. */
INLINE void NAME(solve)(int rank, int channels, NAME(row) *gram, NAME(row) *right)
{
    for (int k = 0; k < rank; k++) {
        real *pivot = gram[k * rank + k];
        EACH pivot[j] = 1 / (pivot[j] > (real)DAMPING ? pivot[j] : (real)DAMPING);
        for (int l = k + 1; l < rank; l++) {
            real factor[LANES];
            EACH factor[j] = gram[k * rank + l][j] * pivot[j];
            for (int i = l; i < rank; i++) EACH gram[l * rank + i][j] -= factor[j] * gram[k * rank + i][j];
            for (int c = 0; c < channels; c++) EACH right[c * rank + l][j] -= factor[j] * right[c * rank + k][j];
        }
    }
    for (int c = 0; c < channels; c++)
        for (int k = rank - 1; k >= 0; k--) {
            real sum[LANES];
            EACH sum[j] = right[c * rank + k][j];
            for (int l = k + 1; l < rank; l++) EACH sum[j] -= gram[k * rank + l][j] * right[c * rank + l][j];
            EACH right[c * rank + k][j] = sum[j] * gram[k * rank + k][j];
        }
}

CLONED static int NAME(regress)(const Regression *p)
{
    const Py_ssize_t m = p->rows, width = p->pixels * p->channels;
    const int rank = p->rank, channels = p->channels, unknowns = rank * channels;
    const real *values = p->values, *basis = p->basis, unit = 1 / p->floor;
    const real widening = channels > 1 ? 4 : 16;
    real *coefficients = p->coefficients, *noise = p->noise;
    char *memory = malloc(64 + sizeof(NAME(row)) * ((2 * channels + 2) * m + 2 * unknowns + rank * rank));
    if (!memory) return 0;
    NAME(row) *x = (void *)(memory + -(uintptr_t)memory % 64), *left = x + channels * m;
    NAME(row) *squares = left + channels * m, *fit = squares + m, *step = fit + unknowns;
    NAME(row) *gram = step + unknowns;
    Keys *keys = (void *)(gram + rank * rank);

    for (Py_ssize_t first = 0; first < p->pixels; first += LANES) {
        const int used = p->pixels - first < LANES ? p->pixels - first : LANES;
        if (used < LANES) {
            memset(x, 0, sizeof *x * channels * m);
            memset(fit, 0, sizeof *fit * unknowns);
        }
        for (Py_ssize_t t = 0; t < m; t++) {
            const real *restrict from = values + t * width + first * channels;
            real *restrict to = x[t];
            if (used == LANES && channels == 1)
                EACH to[j] = from[j];
            else if (used == LANES && channels == 3)
                for (int c = 0; c < 3; c++) EACH to[c * m * LANES + j] = from[3 * j + c];
            else
                for (int c = 0; c < channels; c++)
                    for (int j = 0; j < used; j++) to[c * m * LANES + j] = from[j * channels + c];
        }
        for (int c = 0; c < channels; c++)
            for (int k = 0; k < rank; k++)
                for (int j = 0; j < used; j++)
                    fit[c * rank + k][j] = coefficients[k * width + (first + j) * channels + c];

        float found[LANES];
        for (int c = 0; c < channels && p->rescale; c++) {
            const Py_ssize_t some = (m + START_STEP - 1) / START_STEP;
            for (Py_ssize_t t = 0; t < m; t += START_STEP) {
                real guess[LANES] = {0};
                for (int k = 0; k < rank; k++) EACH guess[j] += basis[t * rank + k] * fit[c * rank + k][j];
                EACH keys[t / START_STEP][j] = key_of(guess[j] != 0 ? x[c * m + t][j] * unit / guess[j] : 0);
            }
            select_keys(keys, some, some / 2, found);
            for (int k = 0; k < rank; k++)
                EACH fit[c * rank + k][j] *= fabsf(found[j]) < LARGEST ? found[j] * (real)p->floor : 0;

            int coarse[LANES], any = 0;
            EACH any |= coarse[j] = fabsf(found[j]) > COARSE;
            if (!any) continue;
            for (Py_ssize_t t = 0; t < m; t += START_STEP) {
                real guess[LANES] = {0};
                for (int k = 0; k < rank; k++) EACH guess[j] += basis[t * rank + k] * fit[c * rank + k][j];
                EACH keys[t / START_STEP][j] = key_of(guess[j] != 0 ? (x[c * m + t][j] - guess[j]) / guess[j] : 0);
            }
            select_keys(keys, some, some / 2, found);
            for (int k = 0; k < rank; k++)
                EACH fit[c * rank + k][j] *= 1 + (real)(coarse[j] && fabsf(found[j]) < 1 ? found[j] : 0);
        }

        real moving[LANES], scale[LANES];
        EACH moving[j] = 1, scale[j] = 2;
        NAME(residuals)(p, basis, x, fit, left, squares);
        for (int round = 0, wide = 1, any = 1; any && round < p->rounds; round++) {
            if (wide) { /* Counting is quicker than selecting, and shows most scales to be at the floor. */
                real near[LANES] = {0};
                for (Py_ssize_t t = 0; t < m; t++) EACH near[j] += widening * squares[t][j] < 1 ? 1 : 0;
                wide = 0;
                EACH {
                    scale[j] = near[j] > m / 4 ? 1 : scale[j];
                    wide |= (scale[j] > 1) & (moving[j] > 0);
                }
            }
            if (wide) {
                for (Py_ssize_t t = 0; t < m; t++) EACH keys[t][j] = key_of(squares[t][j]);
                select_keys(keys, m, m / 4, found);
                EACH scale[j] = widening * found[j] < 1 || scale[j] == 1 ? 1 : widening * found[j];
            }
            NAME(row) *weights = squares;
            for (Py_ssize_t t = 0; t < m; t++) EACH weights[t][j] = scale[j] / (scale[j] + squares[t][j]);
            for (int k = 0; k < rank; k++) {
                for (int l = k; l < rank; l++) {
                    real sum[LANES];
                    EACH sum[j] = k == l ? DAMPING : 0;
                    for (Py_ssize_t t = 0; t < m; t++)
                        EACH sum[j] += basis[t * rank + k] * basis[t * rank + l] * weights[t][j];
                    EACH gram[k * rank + l][j] = sum[j];
                }
                for (int c = 0; c < channels; c++) {
                    real sum[LANES] = {0};
                    for (Py_ssize_t t = 0; t < m; t++)
                        EACH sum[j] += basis[t * rank + k] * weights[t][j] * left[c * m + t][j];
                    EACH step[c * rank + k][j] = sum[j];
                }
            }
            NAME(solve)(rank, channels, gram, step);
            real moved[LANES] = {0};
            for (int i = 0; i < unknowns; i++)
                EACH {
                    fit[i][j] += moving[j] > 0 ? step[i][j] * (real)p->floor : 0;
                    moved[j] += step[i][j] * step[i][j];
                }
            any = 0;
            EACH {
                moving[j] = moved[j] > (real)(SETTLED * SETTLED) * channels * scale[j] ? moving[j] : 0;
                any |= moving[j] > 0;
            }
            NAME(residuals)(p, basis, x, fit, left, squares);
        }

        for (int c = 0; c < channels; c++) {
            for (Py_ssize_t t = 0; t < m; t++) EACH keys[t][j] = key_of(fabsf((float)left[c * m + t][j]));
            select_keys(keys, m, m / 3, found);
            EACH found[j] *= THIRD_TO_SIGMA;
            for (Py_ssize_t t = 0; p->in_time && t + SPELL < m; t += SPELL / 2) {
                float sum[LANES] = {0};
                for (Py_ssize_t i = c * m + t; i < c * m + t + SPELL; i++)
                    EACH sum[j] += fabsf((float)(left[i + 1][j] - left[i][j]));
                EACH found[j] = SPELL_TO_SIGMA * sum[j] < found[j] ? SPELL_TO_SIGMA * sum[j] : found[j];
            }
            for (int j = 0; j < used; j++) {
                const Py_ssize_t column = (first + j) * channels + c;
                noise[column] = found[j] * (real)p->floor;
                for (int k = 0; k < rank; k++) coefficients[k * width + column] = fit[c * rank + k][j];
            }
        }
    }
    free(memory);
    return 1;
}
