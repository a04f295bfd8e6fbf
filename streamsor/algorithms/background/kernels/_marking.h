/* Subtracts the background from a stretch of one frame, and gives each pixel its code, for the type
 * `real`. marking.py explains the codes. */

INLINE uint8_t NAME(code)(const Marking *p, const real *x, const real *back, const real *noise, real threshold)
{
    int beyond = 0, strong = 0;
    for (int c = 0; c < p->channels; c++) {
        const real own = noise ? noise[c] * (real)p->sigmas - (real)p->allowance : 0;
        const real limit = own > threshold ? own : threshold;
        const real size = ABS(x[c] - back[c]);
        const int saturated = x[c] == (real)p->top && back[c] > x[c];
        beyond |= size > limit && !saturated;
        strong |= size > STRONG_TIMES * limit && !saturated;
    }
    if (!beyond) return 0;
    const int colours = p->channels < 3 ? p->channels : 3;
    const real black = p->black;
    real seen = 0, lit = 0;
    for (int c = 0; c < colours; c++) seen += x[c] - black, lit += back[c] - black;
    if (!(seen < lit && seen > (real)DARKEST * lit && p->clean)) return strong ? STRONG : SOLID;
    const real ratio = seen / lit;
    for (int c = 0; c < colours && colours > 1; c++) {
        const real tint = x[c] - black - ratio * (back[c] - black);
        if (ABS(tint) >= (real)TINT * threshold) return strong ? STRONG : SOLID;
    }
    return ((int)(ratio * RATIO_STEPS) & SOLID) | strong;
}

CLONED static void NAME(classify)(const Marking *p, Py_ssize_t frame, Py_ssize_t first, int count, uint8_t *codes)
{
    const Py_ssize_t width = p->height * p->width * p->channels, start = first * p->channels;
    const int channels = p->channels, entries = count * channels;
    const real *weights = (const real *)p->weights + frame * p->rank;
    const real *offset = p->offset, *noise = p->noise;
    const real threshold = ((const real *)p->thresholds)[frame];
    const char *stored = (const char *)p->frames + (frame * width + start) * p->itemsize;
    real converted[STRETCH * MOST_CHANNELS], back[STRETCH * MOST_CHANNELS];
    uint8_t over[STRETCH * MOST_CHANNELS + 8 * MOST_CHANNELS];

    const real *x = converted;
    if (p->itemsize == 1)
        for (int i = 0; i < entries; i++) converted[i] = ((const uint8_t *)stored)[i];
    else if (p->itemsize == 2)
        for (int i = 0; i < entries; i++) converted[i] = ((const uint16_t *)stored)[i];
    else
        x = (const real *)stored;
    /* Two components go together, so that the usual ranks of 1 and 2 take a single loop. */
    const real *a = (const real *)p->components + start, *b = p->rank > 1 ? a + width : a;
    const real of_a = weights[0], of_b = p->rank > 1 ? weights[1] : 0;
    for (int i = 0; i < entries; i++) back[i] = of_a * a[i] + of_b * b[i];
    for (int k = 2; k < p->rank; k++)
        for (int i = 0; i < entries; i++) back[i] += weights[k] * a[k * width + i];
    for (int i = 0; offset && i < entries; i++) back[i] += offset[start + i];
    for (int i = 0; i < entries; i++) over[i] = ABS(x[i] - back[i]) > threshold;
    memset(over + entries, 0, 8 * MOST_CHANNELS);

    /* Most pixels are background, so eight at a time are passed over. */
    memset(codes, 0, count);
    for (int eight = 0; eight < count; eight += 8) {
        uint64_t any = 0;
        for (int c = 0; c < channels; c++) any |= eight_bytes(over + eight * channels + 8 * c);
        for (int i = eight; any && i < eight + 8 && i < count; i++) {
            const int at = i * channels;
            codes[i] = NAME(code)(p, x + at, back + at, noise ? noise + start + at : NULL, threshold);
        }
    }
}
