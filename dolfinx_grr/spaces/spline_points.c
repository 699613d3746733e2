/* Tensor B-splines at scattered points, kept as their three 1D factors. A planar basis has a middle axis of size 1.
 *
 * grid:   the number of functions along each axis (3), then the number that live at one point (3).
 * start:  for each point, the flat index of the first function that lives there.
 * values: for each point and axis, the values of those that do, `stride` numbers apart.
 */

/* Calls a function with the widths as constants for cubic splines, so that its loops unroll. */
#define BY_WIDTH(function, ...)                                                                    \
    if (grid[3] == 4 && grid[4] == 4 && grid[5] == 4) function(4, 4, 4, 3, __VA_ARGS__);           \
    else if (grid[3] == 4 && grid[4] == 1 && grid[5] == 4) function(4, 1, 4, 2, __VA_ARGS__);      \
    else function(grid[3], grid[4], grid[5], grid[4] == 1 ? 2 : 3, __VA_ARGS__)

/* y += weight * x. Left to itself, the compiler would make vectors across the points, which is several times slower. */
INLINE void add_scaled(int count, double weight, const double *x, double *y)
{
    int k = 0;
    for (; k + 4 <= count; k += 4) *(Lanes *)(y + k) += weight * *(const Lanes *)(x + k);
    for (; k < count; k++) y[k] += weight * x[k];
}

INLINE void factors_with(int width, int64_t count, const double *t, int64_t step, int64_t cells, const double *breaks,
                         const double *powers, int64_t derivative, int64_t closed, int64_t jump, int32_t *start,
                         double *restrict values, int64_t stride)
{
    const double low = breaks[0], high = breaks[cells], hair = 1e-9 * (high - low);
    for (int64_t p = 0; p < count; p++, values += 3 * stride) {
        const double given = t[p * step], x = given < low ? low : given > high ? high : given, beyond = given - x;
        int64_t cell = 0;
        for (int64_t left = cells; left > 1;) {
            const int64_t half = left / 2;
            cell += breaks[cell + half] <= x ? half : 0;
            left -= half;
        }
        const double scale = 1 / (breaks[cell + 1] - breaks[cell]), s = (x - breaks[cell]) * scale;
        const double *table = powers + cell * width * width;
        const int open = !(closed >> (beyond > 0) & 1);
        /* Rounding puts nodes of a wall a hair outside; they must keep the gradient of the inside. */
        const double of_slope = scale * (derivative ? open || (beyond <= hair && beyond >= -hair) : open * beyond);
        double sum[width], power = 1;
        for (int j = 0; j < width; j++) sum[j] = derivative ? 0 : table[j];
        for (int k = 1; k < width; k++, power *= s)
            add_scaled(width, power * (k * of_slope + (derivative ? 0 : s)), table + k * width, sum);
        for (int j = 0; j < width; j++) values[j] = sum[j];
        start[p] += cell * jump;
    }
}

/* The factors along one axis, or their derivatives, at t[0], t[step], ... `powers` is (cell, power, function).
 * Past an end whose bit is set in `closed` the functions go on unchanged, past any other along their tangent. */
VECTORIZED int factors(int64_t count, const double *t, int64_t step, int64_t cells, const double *breaks, int64_t width,
                       const double *powers, int64_t derivative, int64_t closed, int64_t jump, int32_t *start,
                       double *values, int64_t stride)
{
    if (width == 4) factors_with(4, count, t, step, cells, breaks, powers, derivative, closed, jump, start, values, stride);
    else factors_with(width, count, t, step, cells, breaks, powers, derivative, closed, jump, start, values, stride);
    return 0;
}

INLINE void evaluate_with(int w0, int w1, int w2, int dim, const int64_t *grid, int64_t count, const int32_t *start,
                          const double *values, int64_t stride, const double *coefficients, double *restrict result)
{
    for (int64_t p = 0; p < count; p++, values += 3 * stride) {
        double row[w2 * dim];
        for (int k = 0; k < w2 * dim; k++) row[k] = 0;
        for (int i = 0; i < w0; i++)
            for (int j = 0; j < w1; j++) {
                const double *c = coefficients + dim * (start[p] + (i * grid[1] + j) * grid[2]);
                add_scaled(w2 * dim, values[i] * values[stride + j], c, row);
            }
        for (int component = 0; component < dim; component++) {
            double sum = 0;
            for (int k = 0; k < w2; k++) sum += values[2 * stride + k] * row[k * dim + component];
            result[p * dim + component] = sum;
        }
    }
}

/* A displacement at the points. */
VECTORIZED int evaluate(const int64_t *grid, int64_t count, const int32_t *start, const double *values, int64_t stride,
                        const double *coefficients, double *result)
{
    BY_WIDTH(evaluate_with, grid, count, start, values, stride, coefficients, result);
    return 0;
}

INLINE void spread_with(int w0, int w1, int w2, int dim, const int64_t *grid, int64_t count, const int32_t *start,
                        const double *values, int64_t stride, const double *forces, double *restrict result)
{
    for (int64_t p = 0; p < count; p++, values += 3 * stride) {
        double row[w2 * dim];
        for (int k = 0; k < w2; k++)
            for (int component = 0; component < dim; component++)
                row[k * dim + component] = values[2 * stride + k] * forces[p * dim + component];
        for (int i = 0; i < w0; i++)
            for (int j = 0; j < w1; j++) {
                double *c = result + dim * (start[p] + (i * grid[1] + j) * grid[2]);
                add_scaled(w2 * dim, values[i] * values[stride + j], row, c);
            }
    }
}

/* Add the transpose of `evaluate` to `result`. */
VECTORIZED int spread(const int64_t *grid, int64_t count, const int32_t *start, const double *values, int64_t stride,
                      const double *forces, double *result)
{
    BY_WIDTH(spread_with, grid, count, start, values, stride, forces, result);
    return 0;
}

/* At most so many points of one knot cell are summed before the stencil, which is too large for the cache, is touched. */
enum { RUN = 32 };

INLINE void gram_with(int w0, int w1, int w2, int dim, const int64_t *grid, int64_t count, const int32_t *start,
                      const double *values, int64_t stride, const int64_t *order, const double *weights, double *stencil)
{
    const int s1 = 2 * w1 - 1, s2 = 2 * w2 - 1;
    (void)dim;
    for (int64_t next = 0; next < count;) {
        const int32_t first = start[order[next]];
        const double *a[RUN];
        double inner[RUN][w2 * w2];
        int run = 0;
        for (; run < RUN && next < count && start[order[next]] == first; run++, next++) {
            const double *c = (a[run] = values + 3 * stride * order[next]) + 2 * stride;
            for (int k = 0; k < w2; k++)
                for (int n = 0; n < w2; n++) inner[run][k * w2 + n] = weights[order[next]] * c[k] * c[n];
        }
        for (int i = 0; i < w0; i++)
            for (int j = 0; j < w1; j++)
                for (int l = 0; l <= i; l++)
                    for (int m = 0; m <= j; m++) {
                        double sum[w2 * w2];
                        for (int k = 0; k < w2 * w2; k++) sum[k] = 0;
                        for (int p = 0; p < run; p++)
                            add_scaled(w2 * w2, a[p][i] * a[p][l] * (a[p][stride + j] * a[p][stride + m]), inner[p], sum);
                        /* The same numbers couple j to m, and m to j. */
                        for (int turn = 0, row = j, column = m; turn <= (m < j); turn++, row = m, column = j) {
                            double *entries = stencil + (first + (i * grid[1] + row) * grid[2]) * w0 * s1 * s2;
                            entries += ((l - i + w0 - 1) * s1 + column - row + w1 - 1) * s2 + w2 - 1;
                            for (int k = 0; k < w2; k++) add_scaled(w2, 1, sum + k * w2, entries + k * (w0 * s1 * s2 - 1));
                        }
                    }
    }
}

/* Add the weighted sum of the products of two functions to a stencil (see spline_points.py), over the `count` points
 * that `order` lists. It is quickest if their `start` is sorted. */
VECTORIZED int gram(const int64_t *grid, int64_t count, const int32_t *start, const double *values, int64_t stride,
                    const int64_t *order, const double *weights, double *stencil)
{
    BY_WIDTH(gram_with, grid, count, start, values, stride, order, weights, stencil);
    return 0;
}
