/* Cholesky's method for a matrix whose column j has entries only in the rows j to ends[j] - 1.
 *
 * Columns are kept in panels of PANEL, each a dense column-major block from the panel's first row to its end.
 * Panel p begins at data + starts[p], and its rows end before ends[p].
 */
#define PANEL 48

typedef void potrf_t(char *, int *, double *, int *, int *);
typedef void trsm_t(char *, char *, char *, char *, int *, int *, double *, double *, int *, double *, int *);
typedef void gemm_t(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *, double *,
                    double *, int *);

INLINE void add(const int64_t *starts, const int64_t *ends, double *data, int64_t row, int64_t column, double value)
{
    const int64_t p = column / PANEL, first = p * PANEL;
    if (row >= column) data[starts[p] + (column - first) * (ends[p] - first) + row - first] += value;
}

/* Add those of some entries that lie on or below the diagonal. A negative index leaves an entry out. */
int add_entries(const int64_t *starts, const int64_t *ends, double *data, int64_t count, const int64_t *rows,
                const int64_t *columns, const double *values)
{
    for (int64_t k = 0; k < count; k++)
        if (columns[k] >= 0) add(starts, ends, data, rows[k], columns[k], values[k]);
    return 0;
}

/* Likewise for a stencil (see spaces/spline_points.py), whose function f has the row rows[f] and the column columns[f]. */
int add_stencil(const int64_t *starts, const int64_t *ends, double *data, const int64_t *grid, const double *stencil,
                const int64_t *rows, const int64_t *columns)
{
    const int64_t w0 = grid[3], w1 = grid[4], w2 = grid[5], s1 = 2 * w1 - 1, s2 = 2 * w2 - 1;
    for (int64_t f = 0; f < grid[0] * grid[1] * grid[2]; f++) {
        if (rows[f] < 0 && columns[f] < 0) continue;
        const double *entries = stencil + f * w0 * s1 * s2;
        for (int64_t i = 1 - w0; i <= 0; i++)
            for (int64_t j = 1 - w1; j < w1; j++)
                for (int64_t k = 1 - w2; k < w2; k++, entries++) {
                    if (*entries == 0) continue; /* as all are that reach outside the grid */
                    const int64_t g = f + (i * grid[1] + j) * grid[2] + k;
                    if (columns[g] >= 0) add(starts, ends, data, rows[f], columns[g], *entries);
                    if (i < 0 && columns[f] >= 0) add(starts, ends, data, rows[g], columns[f], *entries);
                }
    }
    return 0;
}

/* Eliminate the columns before `stop` in place, with LAPACK's and BLAS's routines at these addresses. Returns 1 if
 * the matrix is not definite. */
int factor(int64_t stop, const int64_t *starts, const int64_t *ends, double *data, potrf_t *potrf, trsm_t *trsm,
           gemm_t *gemm)
{
    double one = 1, minus_one = -1;
    for (int64_t first = 0, p = 0; first < stop; first += PANEL, p++) {
        int width = stop - first < PANEL ? stop - first : PANEL, height = ends[p] - first, below = height - width, failed;
        double *panel = data + starts[p];
        potrf("L", &width, panel, &height, &failed);
        if (failed) return 1;
        if (below) trsm("R", "L", "T", "N", &below, &width, &one, panel, &height, panel + width, &height);
        for (int64_t next = first + PANEL, q = p + 1; next < ends[p]; next += PANEL, q++) {
            int rows = ends[p] - next, columns = rows < PANEL ? rows : PANEL, other = ends[q] - next;
            double *part = panel + next - first;
            gemm("N", "T", &rows, &columns, &width, &minus_one, part, &height, part, &height, &one, data + starts[q], &other);
        }
    }
    return 0;
}

/* x = L⁻¹ x for `count` vectors of this `size`, one after the other in memory. From `stop` on, L is the identity. */
VECTORIZED int forward(int64_t stop, const int64_t *starts, const int64_t *ends, const double *data, int64_t size,
                       int64_t count, double *restrict x)
{
    for (int64_t j = 0; j < stop; j++) {
        const int64_t p = j / PANEL, first = p * PANEL, end = ends[p];
        const double *column = data + starts[p] + (j - first) * (end - first) - first;
        for (double *v = x; v < x + count * size; v += size) {
            const double value = v[j] /= column[j];
            for (int64_t i = j + 1; i < end; i++) v[i] -= value * column[i];
        }
    }
    return 0;
}

/* x = L⁻ᵀ x, likewise. Sixteen partial sums let the compiler use vector instructions without reordering anything. */
VECTORIZED int backward(int64_t stop, const int64_t *starts, const int64_t *ends, const double *data, int64_t size,
                        int64_t count, double *restrict x)
{
    for (int64_t j = stop - 1; j >= 0; j--) {
        const int64_t p = j / PANEL, first = p * PANEL, end = ends[p];
        const double *column = data + starts[p] + (j - first) * (end - first) - first;
        for (double *v = x; v < x + count * size; v += size) {
            double sums[16] = {0}, sum = 0;
            int64_t i = j + 1;
            for (; i + 16 <= end; i += 16)
                for (int k = 0; k < 16; k++) sums[k] += column[i + k] * v[i + k];
            for (; i < end; i++) sum += column[i] * v[i];
            for (int k = 0; k < 8; k++) sums[k] += sums[k + 8];
            for (int k = 0; k < 8; k++) sum += sums[k];
            v[j] = (v[j] - sum) / column[j];
        }
    }
    return 0;
}
