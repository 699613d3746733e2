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

/* The factors along one axis, or their derivatives, at t[0], t[step], ... `powers` is (cell, power, function).
 * Past an end whose bit is set in `closed` the functions go on unchanged, past any other along their tangent. */
int factors(int64_t count, const double *t, int64_t step, int64_t cells, const double *breaks, int64_t width,
            const double *powers, int64_t derivative, int64_t closed, int64_t jump, int32_t *start, double *values,
            int64_t stride)
{
    const double low = breaks[0], high = breaks[cells], hair = 1e-9 * (high - low);
    for (int64_t p = 0; p < count; p++) {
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
        start[p] += cell * jump;
        for (int64_t j = 0; j < width; j++) {
            double value = 0, slope = 0;
            for (int64_t k = width - 1; k >= 0; k--) {
                slope = slope * s + value;
                value = value * s + table[k * width + j];
            }
            /* Rounding puts nodes of a wall a hair outside; they must keep the gradient of the inside. */
            if (derivative) value = open || (beyond <= hair && beyond >= -hair) ? slope * scale : 0;
            else if (open) value += beyond * slope * scale;
            values[p * 3 * stride + j] = value;
        }
    }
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
                const double weight = values[i] * values[stride + j];
                for (int k = 0; k < w2 * dim; k++) row[k] += weight * c[k];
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
                const double weight = values[i] * values[stride + j];
                for (int k = 0; k < w2 * dim; k++) c[k] += weight * row[k];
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

INLINE void gram_with(int w0, int w1, int w2, int dim, const int64_t *grid, int64_t count, const int32_t *start,
                      const double *values, int64_t stride, const double *weights, double *restrict stencil)
{
    const int s1 = 2 * w1 - 1, s2 = 2 * w2 - 1;
    (void)dim;
    for (int64_t p = 0; p < count; p++, values += 3 * stride) {
        const double *a = values, *b = values + stride, *c = values + 2 * stride;
        double inner[w2][w2];
        if (weights[p] == 0) continue;
        for (int k = 0; k < w2; k++)
            for (int n = 0; n < w2; n++) inner[k][n] = weights[p] * c[k] * c[n];
        for (int i = 0; i < w0; i++)
            for (int j = 0; j < w1; j++) {
                double *rows = stencil + (start[p] + (i * grid[1] + j) * grid[2]) * w0 * s1 * s2;
                for (int l = 0; l <= i; l++)
                    for (int m = 0; m < w1; m++) {
                        const double outer = a[i] * a[l] * b[j] * b[m];
                        double *entries = rows + ((l - i + w0 - 1) * s1 + m - j + w1 - 1) * s2 + w2 - 1;
                        for (int k = 0; k < w2; k++)
                            for (int n = 0; n < w2; n++) entries[k * (w0 * s1 * s2 - 1) + n] += outer * inner[k][n];
                    }
            }
    }
}

/* Add the weighted sum over the points of the products of two functions to a stencil; see spline_points.py. */
VECTORIZED int gram(const int64_t *grid, int64_t count, const int32_t *start, const double *values, int64_t stride,
                    const double *weights, double *stencil)
{
    BY_WIDTH(gram_with, grid, count, start, values, stride, weights, stencil);
    return 0;
}
