/* The inner loops of products.py. Each patch is worked on its own, so its rounding does not depend on the others. */

#include <math.h>
#include <string.h>

typedef int64_t Flags __attribute__((vector_size(32)));

/* result (rows, q) = values (p, rows)ᵀ matrix (p, q). Reads and writes up to three numbers past the ends. */
INLINE void multiply(int64_t p, int64_t rows, int64_t q, const double *values, const double *matrix, double *result)
{
    int64_t r = 0;
    /* Backwards along a row and forwards over the rows, so that whatever spills over is written again later. */
    for (; r + 4 <= rows; r += 4)
        for (int64_t j = (q - 1) / 4 * 4; j >= 0; j -= 4) {
            Lanes sum[4] = {{0}};
            for (int64_t i = 0; i < p; i++)
                for (int k = 0; k < 4; k++) sum[k] += values[i * rows + r + k] * *(const Lanes *)(matrix + i * q + j);
            for (int k = 0; k < 4; k++) *(Lanes *)(result + (r + k) * q + j) = sum[k];
        }
    for (; r < rows; r++)
        for (int64_t j = 0; j < q; j += 4) {
            Lanes sum = {0};
            for (int64_t i = 0; i < p; i++) sum += values[i * rows + r] * *(const Lanes *)(matrix + i * q + j);
            *(Lanes *)(result + r * q + j) = sum;
        }
}

/* Apply one matrix after another to `size` values a patch. Each row of `layout` describes one: p, q, where it starts
 * in `matrices`, and the step from patch to patch. `scratch` is two buffers of `room` numbers. */
VECTORIZED int contract(int64_t count, int64_t size, const double *values, int64_t axes, const int64_t *layout,
                        const double *matrices, int64_t room, double *scratch, double *result)
{
    for (int64_t n = 0; n < count; n++) {
        const double *from = values + n * size;
        int64_t length = size;
        for (int64_t axis = 0; axis < axes; axis++) {
            const int64_t *row = layout + 4 * axis, rows = length / row[0];
            double *to = scratch + axis % 2 * room;
            multiply(row[0], rows, row[1], from, matrices + row[2] + n * row[3], to);
            from = to, length = rows * row[1];
        }
        memcpy(result + n * length, from, length * sizeof(double));
    }
    return 0;
}

/* The least and the greatest of each row; NaN if it holds one. */
VECTORIZED int extremes(int64_t count, int64_t size, const double *values, double *least, double *greatest)
{
    for (int64_t n = 0; n < count; n++, values += size) {
        Lanes lows = {INFINITY, INFINITY, INFINITY, INFINITY}, highs = -lows;
        Flags odd = {0};
        int64_t k = 0;
        for (; k + 4 <= size; k += 4) {
            const Lanes x = *(const Lanes *)(values + k);
            const Flags below = (Flags)(x < lows), above = (Flags)(x > highs);
            lows = (Lanes)(((Flags)x & below) | ((Flags)lows & ~below));
            highs = (Lanes)(((Flags)x & above) | ((Flags)highs & ~above));
            odd |= (Flags)(x != x);
        }
        double low = INFINITY, high = -INFINITY;
        int64_t spoilt = odd[0] | odd[1] | odd[2] | odd[3];
        for (int j = 0; j < 4; j++) low = lows[j] < low ? lows[j] : low, high = highs[j] > high ? highs[j] : high;
        for (; k < size; k++) {
            low = values[k] < low ? values[k] : low, high = values[k] > high ? values[k] : high;
            spoilt |= values[k] != values[k];
        }
        least[n] = spoilt ? NAN : low, greatest[n] = spoilt ? NAN : high;
    }
    return 0;
}
