/* One sparse grid of the interpolant in correction.py. Its vertices are numbered as they come, in a hash table:
 * `slots` has 2^bits entries, each the number of a vertex or -1, and `keys` has the key of each vertex. */
#include <math.h>

/* The slot that holds a key, or the empty one in which it belongs. */
INLINE int32_t *slot_of(uint64_t key, int64_t bits, int32_t *slots, const uint64_t *keys)
{
    uint64_t at = key >> (64 - bits);
    while (slots[at] >= 0 && keys[slots[at]] != key) at = (at + 1) & ((UINT64_C(1) << bits) - 1);
    return slots + at;
}

/* Slots lie far apart in memory, so a loop asks for those that it will need this many turns later. */
enum { AHEAD = 8 };
INLINE void expect(uint64_t key, int64_t bits, const int32_t *slots) { __builtin_prefetch(slots + (key >> (64 - bits))); }

INLINE uint64_t key_of(int64_t dim, const uint64_t *hash, const int64_t *index)
{
    uint64_t key = 0;
    for (int k = 0; k < dim; k++) key += (uint64_t)index[k] * hash[k];
    return key;
}

/* The number of the vertex with each of the `wanted` keys, or -1. */
int find(int64_t bits, int32_t *slots, const uint64_t *keys, int64_t count, const uint64_t *wanted, int64_t *numbers)
{
    for (int64_t k = 0; k < count; k++) numbers[k] = *slot_of(wanted[k], bits, slots, keys);
    return 0;
}

/* The cell of a point, and the keys and weights of its corners; with `along` >= 0, the weights' derivatives. */
INLINE void weigh(int dim, const double *point, const double *shift, double width, const uint64_t *hash, int64_t along,
                  int64_t *cell, uint64_t *keys, double *weights)
{
    keys[0] = 0, weights[0] = 1;
    for (int k = 0; k < dim; k++) {
        double t = (point[k] + shift[k]) / width;
        t = t < -0x1p62 ? -0x1p62 : t > 0x1p62 ? 0x1p62 : t;
        cell[k] = (int64_t)t - ((int64_t)t > t);
        const double s = t - cell[k], upper = k == along ? 6 * s * (1 - s) / width : s * s * (3 - 2 * s);
        for (int c = (1 << k) - 1; c >= 0; c--) {
            const uint64_t key = keys[c] + (uint64_t)cell[k] * hash[k];
            const double weight = weights[c];
            keys[2 * c] = key, keys[2 * c + 1] = key + hash[k];
            weights[2 * c] = weight * ((k != along) - upper), weights[2 * c + 1] = weight * upper;
        }
    }
}

/* Enter the corners of the points' cells, with their grid `indices`, and give each point its row of `weights` and
 * `columns`. Returns the number of vertices. */
int build(int64_t bits, int32_t *slots, uint64_t *keys, int64_t dim, const double *shift, double width,
          const uint64_t *hash, int64_t count, const double *points, int64_t *indices, double *weights, int64_t *columns)
{
    int vertices = 0;
    for (int64_t p = 0; p < count; p++) {
        int64_t cell[3];
        uint64_t corners[8];
        weigh(dim, points + p * dim, shift, width, hash, -1, cell, corners, weights + (p << dim));
        for (int c = 0; c < 1 << dim; c++) {
            int32_t *slot = slot_of(corners[c], bits, slots, keys);
            if (*slot < 0) {
                for (int k = 0; k < dim; k++) indices[vertices * dim + k] = cell[k] + (c >> (dim - 1 - k) & 1);
                keys[vertices] = corners[c], *slot = vertices++;
            }
            columns[(p << dim) + c] = *slot;
        }
    }
    return vertices;
}

/* Of the points `rows`, keep in place those that the grid reaches, and return their number. For those, add the
 * blend of the vertices' `values` (of `size` each) to `result`; or, without values, give `weights` and `columns`. */
int visit(int64_t bits, int32_t *slots, const uint64_t *keys, int64_t dim, const double *shift, double width,
          const uint64_t *hash, int64_t count, const double *points, int64_t *rows, int64_t along, int64_t size,
          const double *values, double *result, double *weights, int64_t *columns)
{
    int kept = 0;
    for (int64_t k = 0; k < count; k++) {
        const int64_t p = rows[k];
        int64_t cell[3];
        uint64_t corners[8];
        double blend[8];
        int reached = 0;
        weigh(dim, points + p * dim, shift, width, hash, along, cell, corners, blend);
        for (int c = 0; c < 1 << dim; c++) {
            const int64_t vertex = *slot_of(corners[c], bits, slots, keys), at = ((int64_t)kept << dim) + c;
            reached |= vertex >= 0;
            if (!values) weights[at] = vertex < 0 ? 0 : blend[c], columns[at] = vertex < 0 ? 0 : vertex;
            else if (vertex >= 0)
                for (int64_t j = 0; j < size; j++) result[p * size + j] += blend[c] * values[vertex * size + j];
        }
        if (reached) rows[kept++] = p;
    }
    return kept;
}

/* Below, a second table holds `held` cells of a grid, with their indices and their (dim, dim) `sizes`, which begin as
 * zeros. Both functions return how many it holds afterwards. */
#define CELLS int64_t cell_bits, int32_t *cell_slots, uint64_t *cell_keys, int64_t *cells, double *sizes, int64_t held

/* A NaN stays, lest it pass for a bound. */
INLINE double larger(double a, double b) { return a > b || a != a ? a : b; }

INLINE double *sizes_of(int64_t dim, const uint64_t *hash, const int64_t *cell, int64_t bits, int32_t *slots,
                        uint64_t *keys, int64_t *cells, double *sizes, int64_t *held)
{
    const uint64_t key = key_of(dim, hash, cell);
    int32_t *slot = slot_of(key, bits, slots, keys);
    if (*slot < 0) {
        for (int k = 0; k < dim; k++) cells[*held * dim + k] = cell[k];
        keys[*held] = key, *slot = (*held)++;
    }
    return sizes + *slot * dim * dim;
}

/* Raise the sizes of the cells around a grid's `count` vertices to `factor` times the steps along their edges. */
int enter_steps(CELLS, int64_t dim, const uint64_t *hash, int64_t bits, int32_t *slots, const uint64_t *keys,
                int64_t count, const int64_t *indices, const double *values, double factor)
{
    for (int64_t v = 0; v < count; v++) {
        const uint64_t later = keys[v + AHEAD < count ? v + AHEAD : v];
        for (int k = 0; k < dim; k++) expect(later - hash[k], bits, slots), expect(later + hash[k], bits, slots);
        for (int c = 0; c < 1 << dim; c++) expect(later - key_of(dim, hash, (int64_t[]){c & 1, c >> 1 & 1, c >> 2}), cell_bits, cell_slots);
        double steps[3][2][3];
        for (int k = 0; k < dim; k++)
            for (int below = 0; below < 2; below++) {
                const int64_t other = *slot_of(below ? keys[v] - hash[k] : keys[v] + hash[k], bits, slots, keys);
                for (int j = 0; j < dim; j++)
                    steps[k][below][j] = factor * fabs(values[v * dim + j] - (other < 0 ? 0 : values[other * dim + j]));
            }
        for (int c = 0; c < 1 << dim; c++) {
            int64_t cell[3];
            for (int k = 0; k < dim; k++) cell[k] = indices[v * dim + k] - (c >> k & 1);
            double *size = sizes_of(dim, hash, cell, cell_bits, cell_slots, cell_keys, cells, sizes, &held);
            for (int k = 0; k < dim; k++)
                for (int j = 0; j < dim; j++, size++) *size = larger(*size, steps[k][c >> k & 1][j]);
        }
    }
    return held;
}

/* Enter `count` cells. Their sizes are added to those there if `add`, and else raise them. */
int enter_cells(CELLS, int64_t dim, const uint64_t *hash, int64_t count, const int64_t *indices, const double *values,
                int64_t add)
{
    for (int64_t c = 0; c < count; c++) {
        if (c + AHEAD < count) expect(key_of(dim, hash, indices + (c + AHEAD) * dim), cell_bits, cell_slots);
        double *size = sizes_of(dim, hash, indices + c * dim, cell_bits, cell_slots, cell_keys, cells, sizes, &held);
        for (int k = 0; k < dim * dim; k++, values++) size[k] = add ? size[k] + *values : larger(size[k], *values);
    }
    return held;
}
