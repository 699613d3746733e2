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

/* Columns are taken this many at a time, so that a vector is read once for all of them. It divides PANEL. */
enum { GROUP = 4 };

/* Column j, indexed by the row; the next ones in its panel follow `step` apart. */
INLINE const double *column(const int64_t *starts, const int64_t *ends, const double *data, int64_t j, int64_t *step)
{
    const int64_t p = j / PANEL, first = p * PANEL;
    *step = ends[p] - first;
    return data + starts[p] + (j - first) * *step - first;
}

INLINE void forward_by(int width, int64_t j, int64_t end, const double *c, int64_t step, double *restrict v)
{
    double solved[GROUP];
    for (int k = 0; k < width; k++) {
        solved[k] = v[j + k] /= c[k * step + j + k];
        for (int i = k + 1; i < width; i++) v[j + i] -= solved[k] * c[k * step + j + i];
    }
    int64_t i = j + width;
    for (; i + 4 <= end; i += 4) {
        Lanes rest = *(Lanes *)(v + i);
        for (int k = 0; k < width; k++) rest -= solved[k] * *(const Lanes *)(c + k * step + i);
        *(Lanes *)(v + i) = rest;
    }
    for (; i < end; i++)
        for (int k = 0; k < width; k++) v[i] -= solved[k] * c[k * step + i];
}

INLINE void backward_by(int width, int64_t j, int64_t end, const double *c, int64_t step, double *restrict v)
{
    Lanes sums[GROUP] = {{0}};
    int64_t i = j + width;
    for (; i + 4 <= end; i += 4)
        for (int k = 0; k < width; k++) sums[k] += *(const Lanes *)(c + k * step + i) * *(Lanes *)(v + i);
    for (int k = width - 1; k >= 0; k--) {
        double sum = (sums[k][0] + sums[k][1]) + (sums[k][2] + sums[k][3]);
        for (int64_t row = i; row < end; row++) sum += c[k * step + row] * v[row];
        for (int row = k + 1; row < width; row++) sum += c[k * step + j + row] * v[j + row];
        v[j + k] = (v[j + k] - sum) / c[k * step + j + k];
    }
}

/* x = L⁻¹ x for `count` vectors of this `size`, one after the other in memory. From `stop` on, L is the identity. */
VECTORIZED int forward(int64_t stop, const int64_t *starts, const int64_t *ends, const double *data, int64_t size,
                       int64_t count, double *x)
{
    for (int64_t j = 0, step, width; j < stop; j += width) {
        const double *c = column(starts, ends, data, j, &step);
        width = j + GROUP <= stop ? GROUP : 1;
        for (double *v = x; v < x + count * size; v += size)
            if (width == GROUP) forward_by(GROUP, j, ends[j / PANEL], c, step, v);
            else forward_by(1, j, ends[j / PANEL], c, step, v);
    }
    return 0;
}

/* x = L⁻ᵀ x, likewise. */
VECTORIZED int backward(int64_t stop, const int64_t *starts, const int64_t *ends, const double *data, int64_t size,
                        int64_t count, double *x)
{
    for (int64_t j = stop, step; j > 0;) {
        const int width = j % GROUP ? 1 : GROUP;
        const double *c = column(starts, ends, data, j -= width, &step);
        for (double *v = x; v < x + count * size; v += size)
            if (width == GROUP) backward_by(GROUP, j, ends[j / PANEL], c, step, v);
            else backward_by(1, j, ends[j / PANEL], c, step, v);
    }
    return 0;
}
