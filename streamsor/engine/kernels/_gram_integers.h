/* A panel of the Gram matrix in 16-bit integers, of which a processor multiplies twice as many at a
 * time as of floats. _gram_kernel.h includes this. Only single precision makes use of it.
 *
 * Each column of the panel is scaled to a norm of LEVELS, so no entry and no sum of products can
 * overflow, and the products are exact. Entries are rounded up or down at random, with the odds that
 * make them right on average. The errors are then independent whatever the data are, and they
 * cancel over many rows. Two rows share a lane, so the panel looks like one of half as many floats.
 */

#define IN_INTEGERS(g) (sizeof(REAL) == 4 && (g)->integers)
typedef int32_t NAME(whole) __attribute__((vector_size(LANES * 4), aligned(1), may_alias));
typedef uint32_t NAME(bits) __attribute__((vector_size(LANES * 4), aligned(1), may_alias));

/* Rounds the group into the panel. Its columns' squares give way to the sizes of their steps. */
TARGET static void NAME(round_group)(const Gram *g, Place first, Size depth)
{
    REAL *steps = (REAL *)g->steps + first.column, gains[GROUP];
    uint32_t seeds[GROUP];
    for (int j = 0; j < GROUP; j++) {
        /* The tiny term stands for squares that underflowed. A gain has 16 bits of fraction. */
        steps[j] = __builtin_sqrtf(steps[j] + 1e-35f) / LEVELS;
        gains[j] = 65536 / steps[j];
        seeds[j] = scrambled(scrambled(g->first_row + first.row) + first.column + j) | 1;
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
            const NAME(bits) low = (NAME(bits))__builtin_convertvector(from[v] * gain, NAME(whole));
            const NAME(bits) high = (NAME(bits))__builtin_convertvector(from[v + 3] * gain, NAME(whole));
            to[v] = (low + (r & 0xffff)) >> 16 | ((high + (r >> 16)) & 0xffff0000);
        }
}

/* Adds to each lane of `sums` the product of the pair `a` with that lane's pair of `b`. This is in
 * assembly so that the loop around it can be shared with processors that lack the instruction. */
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
    NAME(whole) whole;
    memcpy(&whole, &sums, sizeof whole);
    return __builtin_convertvector(whole, VECTOR) * *(const VECTOR *)(steps + place.column)
           * steps[place.row];
}
