/* Cleans the mask of one frame. cleaning.py explains the steps. A plane has one bit for each pixel,
 * in rows of whole words, and the bits beyond the picture are zero. */

typedef uint64_t word;

typedef struct {
    Py_ssize_t height, width, words; /* `words` is the length of a row */
    word last;                       /* the bits of a row's last word that are in the picture */
} Plane;

#define EVERY_WORD for (Py_ssize_t i = 0, n = g->height * g->words; i < n; i++)

/* Word x of a row that has been moved by -63 to 63 pixels. */
INLINE word moved(const Plane *g, const word *row, Py_ssize_t x, int by)
{
    if (by > 0) return row[x] << by | (x ? row[x - 1] >> (64 - by) : 0);
    if (by < 0) return row[x] >> -by | (x + 1 < g->words ? row[x + 1] << (64 + by) : 0);
    return row[x];
}

INLINE void invert(const Plane *g, word *plane)
{
    EVERY_WORD plane[i] = ~plane[i];
    for (Py_ssize_t y = 1; y <= g->height; y++) plane[y * g->words - 1] &= g->last;
}

/* Set the pixels whose square of this radius, 1 or 2, has at least so many set. */
INLINE void count_to(const Plane *g, const word *from, word *to, word *any, int radius, int least)
{
    const int start = 16 - least;
    for (Py_ssize_t y = 0; y < g->height; y++) {
        const Py_ssize_t low = y < radius ? 0 : y - radius;
        const Py_ssize_t high = y + radius < g->height ? y + radius + 1 : g->height;
        memset(any, 0, g->words * sizeof(word));
        for (Py_ssize_t v = low; v < high; v++)
            for (Py_ssize_t x = 0; x < g->words; x++) any[x] |= from[v * g->words + x];
        for (Py_ssize_t x = 0; x < g->words; x++) {
            /* Each pixel has a counter of four bits, which starts so that enough of them overflow it. */
            word counter[4], full = 0;
            for (int b = 0; b < 4; b++) counter[b] = start >> b & 1 ? ~(word)0 : 0;
            for (Py_ssize_t v = low; any[x] && v < high; v++)
                for (int by = -radius; by <= radius; by++) {
                    word carry = moved(g, from + v * g->words, x, by);
                    for (int b = 0; b < 4; b++) {
                        counter[b] ^= carry;
                        carry &= ~counter[b];
                    }
                    full |= carry;
                }
            to[y * g->words + x] = x + 1 < g->words ? full : full & g->last;
        }
    }
}

/* Widen each set pixel to a square of this radius. Each round doubles the radius so far. */
INLINE void dilate(const Plane *g, word *restrict plane, word *restrict spare, int radius)
{
    const Py_ssize_t all = g->height * g->words, words = g->words;
    for (int done = 0, by; done < radius; done += by) {
        by = done + 1 < radius - done ? done + 1 : radius - done;
        by = by < 63 ? by : 63;
        for (Py_ssize_t y = 0; y < g->height; y++) {
            const word *row = plane + y * words;
            word *out = spare + y * words;
            for (Py_ssize_t x = 0; x < words; x++) out[x] = row[x] | row[x] << by | row[x] >> by;
            for (Py_ssize_t x = 1; x < words; x++) out[x] |= row[x - 1] >> (64 - by);
            for (Py_ssize_t x = 1; x < words; x++) out[x - 1] |= row[x] << (64 - by);
            out[words - 1] &= g->last;
        }
        memcpy(plane, spare, all * sizeof(word));
        for (Py_ssize_t i = by * words; i < all; i++) plane[i] |= spare[i - by * words];
        for (Py_ssize_t i = by * words; i < all; i++) plane[i - by * words] |= spare[i];
    }
}

INLINE void close_gaps(const Plane *g, word *plane, word *spare, int radius)
{
    for (int half = 0; half < 2; half++) {
        dilate(g, plane, spare, radius);
        invert(g, plane);
    }
}

typedef struct {
    int32_t row, start, stop, at_edge;
    Py_ssize_t parent, area, marked; /* the last three fields are summed in a blob's first run */
} Run;

INLINE Py_ssize_t root(Run *runs, Py_ssize_t i)
{
    while (runs[i].parent != i) i = runs[i].parent = runs[runs[i].parent].parent;
    return i;
}

/* The first pixel from `x` on whose bit differs from those of `skipped`, or else the width. */
INLINE Py_ssize_t next_change(const Plane *g, const word *row, Py_ssize_t x, word skipped)
{
    for (; x < g->width; x = (x | 63) + 1) {
        const word rest = (row[x / 64] ^ skipped) >> x % 64;
        if (rest) return x + __builtin_ctzll(rest);
    }
    return g->width;
}

/* The bits of word x that lie in the run. */
INLINE word covered(const Run *run, Py_ssize_t x)
{
    const word from = x == run->start / 64 ? ~(word)0 << run->start % 64 : ~(word)0;
    return x == (run->stop - 1) / 64 ? from & ~(word)0 >> (63 - (run->stop - 1) % 64) : from;
}

/* Add some of the plane's blobs to the mask. With `holes`, those are the ones of at most that area
 * which touch no edge. Without, they are the ones that the mask has almost nothing of. */
INLINE int add_blobs(const Plane *g, const word *plane, word *mask, Py_ssize_t holes)
{
    Py_ssize_t most = 1, count = 0, above = 0;
    EVERY_WORD most += __builtin_popcountll(plane[i] & ~(plane[i] << 1));
    Run *runs = malloc(most * sizeof(Run));
    if (!runs) return 0;
    for (Py_ssize_t y = 0; y < g->height; y++) {
        const word *row = plane + y * g->words;
        const Py_ssize_t first = count;
        for (Py_ssize_t x = next_change(g, row, 0, 0); x < g->width; x = next_change(g, row, x, 0)) {
            Run *run = runs + count;
            *run = (Run){.row = y, .start = x, .parent = count++};
            run->stop = x = next_change(g, row, x, ~(word)0);
            run->area = run->stop - run->start;
            run->at_edge = !y || y + 1 == g->height || !run->start || x == g->width;
            for (Py_ssize_t w = run->start / 64; !holes && w <= (x - 1) / 64; w++)
                run->marked += __builtin_popcountll(mask[y * g->words + w] & covered(run, w));
            while (above < first && runs[above].stop <= run->start) above++;
            for (Py_ssize_t other = above; other < first && runs[other].start < x; other++) {
                const Py_ssize_t a = root(runs, other), b = root(runs, count - 1);
                runs[a > b ? a : b].parent = a > b ? b : a;
            }
        }
        above = first;
    }
    for (Py_ssize_t i = 0; i < count; i++) {
        Run *blob = runs + root(runs, i);
        if (blob == runs + i) continue;
        blob->area += runs[i].area, blob->marked += runs[i].marked, blob->at_edge |= runs[i].at_edge;
    }
    for (Py_ssize_t i = 0; i < count; i++) {
        const Run *blob = runs + root(runs, i), *run = runs + i;
        if (holes ? !blob->at_edge && blob->area <= holes : LONE * blob->marked < blob->area)
            for (Py_ssize_t w = run->start / 64; w <= (run->stop - 1) / 64; w++)
                mask[run->row * g->words + w] |= covered(run, w);
    }
    free(runs);
    return 1;
}

/* Whether a pixel that many away, to one side or the other, is darkened by about the same ratio. */
INLINE int alike(const uint8_t *code, Py_ssize_t place, Py_ssize_t length, Py_ssize_t stride)
{
    return (place >= APART && abs(*code - code[-APART * stride]) <= ALIKE)
           || (place + APART < length && abs(*code - code[APART * stride]) <= ALIKE);
}

/* Split the codes into planes, and say whether any pixel has one. The last three may be NULL. */
INLINE int planes_of(const Plane *g, const uint8_t *codes, word *raw, word *solid, word *strong, word *odd)
{
    int any = 0;
    for (Py_ssize_t y = 0; y < g->height; y++)
        for (Py_ssize_t eight = 0; eight < g->width; eight += 8) {
            const uint8_t *row = codes + y * g->width;
            if (!eight_bytes(row + eight)) continue;
            word set = 0, opaque = 0, far = 0, odd_bits = 0;
            for (Py_ssize_t x = eight; x < eight + 8 && x < g->width; x++) {
                const word bit = (word)1 << x % 64;
                if (!row[x]) continue;
                set |= bit;
                if (row[x] == STRONG) far |= bit;
                if (row[x] & 1) odd_bits |= bit;
                if (row[x] >= SOLID
                    || (row[x] < FAINT && !(alike(row + x, x, g->width, 1) && alike(row + x, y, g->height, g->width))))
                    opaque |= bit;
            }
            const Py_ssize_t at = y * g->words + eight / 64;
            raw[at] |= set, any = 1;
            if (solid) solid[at] |= opaque, strong[at] |= far, odd[at] |= odd_bits;
        }
    return any;
}

/* Add the pixels of `strong` that are no specks to the plane. */
INLINE void add_strong(const Plane *g, const word *strong, word *plane, word *near, word *spare)
{
    count_to(g, strong, near, spare, 1, 5);
    dilate(g, near, spare, 1);
    EVERY_WORD plane[i] |= near[i] & strong[i];
}

/* `work` has room for six planes. The answer is 0 if memory ran out. */
CLONED static int clean_frame(const Marking *p, const Plane *g, const uint8_t *codes, word *mask, word *work)
{
    const Py_ssize_t all = g->height * g->words;
    memset(mask, 0, all * sizeof(word));
    if (!p->clean) return planes_of(g, codes, mask, NULL, NULL, NULL), 1;
    word *raw = work, *solid = raw + all, *strong = solid + all, *odd = strong + all;
    word *blobs = odd + all, *spare = blobs + all;
    memset(work, 0, 4 * all * sizeof(word));
    if (!planes_of(g, codes, raw, solid, strong, odd)) return 1;

    count_to(g, raw, blobs, spare, 2, 13);
    count_to(g, solid, mask, spare, 2, SOME);
    EVERY_WORD mask[i] &= blobs[i];
    add_strong(g, strong, mask, solid, spare);

    add_strong(g, odd, blobs, solid, spare);
    memcpy(solid, mask, all * sizeof(word));
    close_gaps(g, solid, spare, p->reach);
    EVERY_WORD mask[i] |= solid[i] & blobs[i];
    if (!add_blobs(g, blobs, mask, 0)) return 0;

    close_gaps(g, mask, spare, p->gap);
    memcpy(blobs, mask, all * sizeof(word));
    invert(g, blobs);
    return add_blobs(g, blobs, mask, p->holes);
}
