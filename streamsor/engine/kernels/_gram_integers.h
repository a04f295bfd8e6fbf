/* A panel of the Gram matrix in 16-bit integers, of which a processor multiplies twice as many at a
 * time as of floats. _gram_kernel.h includes this. Only single precision makes use of it.
 *
 * Each column of the panel is scaled to a norm of LEVELS, so no entry and no sum of products can
 * overflow, and the products are exact. Entries are rounded up or down at random, with the odds that
 * make them right on average. The errors are then independent whatever the data are, and they
 * cancel over many rows. Two rows share a lane, so the panel looks like one of half as many floats.
 */

typedef uint32_t NAME(bits) __attribute__((vector_size(VECTOR_BYTES), aligned(1), may_alias));
#if VECTOR_BYTES == 64
#define TO_INTEGERS(x) (NAME(bits)) _mm512_cvttps_epi32((__m512)(x))
#define TO_FLOATS(x) (VECTOR) _mm512_cvtepi32_ps((__m512i)(x))
#else
#define TO_INTEGERS(x) (NAME(bits)) _mm256_cvttps_epi32((__m256)(x))
#define TO_FLOATS(x) (VECTOR) _mm256_cvtepi32_ps((__m256i)(x))
#endif

/* Rounds the measured group into the panel, and notes the size of each column's step. */
TARGET static void NAME(round_group)(const Gram *g, Place first, Size depth)
{
    const REAL *squares = (const REAL *)g->panel_squares + first.column;
    REAL *steps = (REAL *)g->steps + first.column, gains[GROUP];
    uint32_t seeds[3 * VECTOR_BYTES / 4];
    for (int j = 0; j < GROUP; j++) {
        /* The tiny term stands for squares that underflowed. A gain has 16 bits of fraction. */
        steps[j] = __builtin_sqrtf(squares[j] + 1e-35f) / LEVELS;
        gains[j] = 65536 / steps[j];
        seeds[j] = scrambled(scrambled(g->seed + first.row) + first.column + j) | 1;
    }
    if (depth % 2) memset((REAL *)g->group + depth * GROUP, 0, GROUP * sizeof(REAL));
    const Size pairs = (depth + 1) / 2;
    const VECTOR *from = g->group;
    NAME(bits) *to = (NAME(bits) *)((REAL *)g->panel + first.column * pairs), random[3];
    memcpy(random, seeds, sizeof random);
    for (Size k = 0; k < pairs; k++, from += 6, to += 3)
        UNROLL for (int v = 0; v < 3; v++) {
            NAME(bits) r = random[v];
            r ^= r << 13, r ^= r >> 17, r ^= r << 5; /* Marsaglia's xorshift */
            random[v] = r;
            const VECTOR gain = ((const VECTOR *)gains)[v];
            const NAME(bits) low = TO_INTEGERS(from[v] * gain) + (r & 0xffff);
            const NAME(bits) high = TO_INTEGERS(from[v + 3] * gain) + (r >> 16);
            to[v] = low >> 16 | (high & 0xffff0000);
        }
}

/* Adds to each lane of `sums` the product of the pair `a` with that lane's pair of `b`. VNNI's
 * instruction is in assembly, so that the loop around it also serves processors that lack it. */
TARGET static inline __attribute__((always_inline)) VECTOR
NAME(add_pairs)(VECTOR sums, const REAL *a, VECTOR b)
{
    typedef int32_t Lanes __attribute__((vector_size(VECTOR_BYTES)));
    typedef int32_t Pair __attribute__((may_alias));
    const Lanes pair = (Lanes){0} + *(const Pair *)a;
#if VECTOR_BYTES == 64
    __asm__("vpdpwssd %2, %1, %0" : "+v"(sums) : "v"(pair), "v"(b));
    return sums;
#else
    return (VECTOR)((Lanes)sums + (Lanes)_mm256_madd_epi16((__m256i)pair, (__m256i)b));
#endif
}

/* The sums of products that belong at `place` in the total, in the units of the data. */
TARGET static inline __attribute__((always_inline)) VECTOR
NAME(in_units)(const Gram *g, VECTOR sums, Place place)
{
    const REAL *steps = g->steps;
    return TO_FLOATS(sums) * *(const VECTOR *)(steps + place.column) * steps[place.row];
}

#undef TO_INTEGERS
#undef TO_FLOATS
