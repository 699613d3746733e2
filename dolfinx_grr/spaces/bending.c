/* The matrix of the H² seminorm on tensor splines, applied axis by axis. `grid` is as in spline_points.c. */

/* Row i of a Gram matrix of an axis, times `factor`, applied to the rows of x that are `length` long; added to y. */
INLINE void add_row(const double *grams, int64_t size, int64_t width, int derivative, int64_t i, double factor,
                    int64_t length, const double *x, double *restrict y)
{
    int64_t k = i < width ? 0 : i - width + 1;
    const int64_t stop = i + width < size ? i + width : size;
    const double *row = grams + (derivative * size + i) * size;
    for (; k + 4 <= stop; k += 4) {
        const double a = factor * row[k], b = factor * row[k + 1], c = factor * row[k + 2], d = factor * row[k + 3], *p = x + k * length;
        for (int64_t e = 0; e < length; e++) y[e] += (a * p[e] + b * p[e + length]) + (c * p[e + 2 * length] + d * p[e + 3 * length]);
    }
    for (; k + 3 <= stop; k += 3) {
        const double a = factor * row[k], b = factor * row[k + 1], c = factor * row[k + 2], *p = x + k * length;
        for (int64_t e = 0; e < length; e++) y[e] += a * p[e] + b * p[e + length] + c * p[e + 2 * length];
    }
    for (; k < stop; k++)
        for (int64_t e = 0; e < length; e++) y[e] += factor * row[k] * x[k * length + e];
}

/* Add the product with the coefficients x to y, for the functions `first` to `stop` of the first axis.
 *
 * g0, g1:  the Gram matrices of the first two axes for 0, 1 and 2 derivatives, each (size, size).
 * bands:   those of the last axis by diagonals, (3, 2 width - 1, size * dim), with each entry once for each component.
 * scratch: room for three slabs of x and one row, the last between zeros as wide as the band.
 */
VECTORIZED int apply(const int64_t *grid, int64_t dim, const double *g0, const double *g1, const double *bands,
                     int64_t first, int64_t stop, const double *x, double *scratch, double *y)
{
    const int64_t length = grid[2] * dim, slab = grid[1] * length, diagonals = 2 * grid[5] - 1;
    double *padded = scratch + 3 * slab, *row = padded + (grid[5] - 1) * dim;
    for (int64_t i = first; i < stop; i++) {
        for (int64_t e = 0; e < 3 * slab; e++) scratch[e] = 0;
        for (int a = 0; a < 3; a++) add_row(g0, grid[0], grid[3], a, i, 1, slab, x, scratch + a * slab);
        for (int64_t j = 0; j < grid[1]; j++)
            for (int c = 0; c < 3; c++) {
                double *restrict result = y + i * slab + j * length;
                for (int64_t e = 0; e < length; e++) row[e] = 0;
                /* A mixed derivative occurs twice in the seminorm. */
                for (int a = 0, b = 2 - c; b >= 0; a++, b--)
                    add_row(g1, grid[1], grid[4], b, j, a == 1 || b == 1 ? 2 : 1, length, scratch + a * slab, row);
                for (int64_t k = 0; k < diagonals; k++)
                    for (int64_t e = 0; e < length; e++) result[e] += bands[(c * diagonals + k) * length + e] * padded[k * dim + e];
            }
    }
    return 0;
}
