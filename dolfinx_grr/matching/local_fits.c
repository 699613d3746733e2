/* Many small fits in 3D: planes, polynomial heights over them (see surface/patches.py), and rotations. */

#include <math.h>

enum { TERMS = 15, PADDED = 16 };
/* Holds back the higher terms where the points do not determine them, and is too weak to bias them elsewhere. */
static const double RIDGE[TERMS] = {1e-14, 1e-10, 1e-10, 1e-7, 1e-7, 1e-7, 1e-6, 1e-6, 1e-6, 1e-6, 1e-6, 1e-6, 1e-6, 1e-6, 1e-6};
/* Beyond this many radii a polynomial means nothing. */
static const double DOMAIN_RADII = 2;

INLINE double dot(const double *a, const double *b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

/* 1, u, v, u², u v, v², ... and a zero. */
static void monomials(double u, double v, double *table)
{
    table[0] = 1, table[TERMS] = 0;
    for (int degree = 1, row = 1; degree <= 4; degree++, row++) {
        for (int j = 0; j < degree; j++, row++) table[row] = table[row - degree] * u;
        table[row] = table[row - degree - 1] * v;
    }
}

/* The height and the plane coordinates of a point, in radii. */
INLINE void locate(const double *point, const double *origin, const double *axes, double radius, double *local)
{
    const double offset[3] = {point[0] - origin[0], point[1] - origin[1], point[2] - origin[2]};
    for (int i = 0; i < 3; i++) local[i] = dot(axes + 3 * i, offset) / radius;
}

/* The polynomial at (u, v), then its two partial derivatives. */
INLINE void evaluate(const double *c, double u, double v, double *result)
{
    const double p0 = c[0] + u * (c[1] + u * (c[3] + u * (c[6] + u * c[10])));
    const double p1 = c[2] + u * (c[4] + u * (c[7] + u * c[11])), p2 = c[5] + u * (c[8] + u * c[12]), p3 = c[9] + u * c[13];
    const double d0 = c[1] + u * (2 * c[3] + u * (3 * c[6] + u * 4 * c[10]));
    const double d1 = c[4] + u * (2 * c[7] + u * 3 * c[11]), d2 = c[8] + u * 2 * c[12];
    result[0] = p0 + v * (p1 + v * (p2 + v * (p3 + v * c[14])));
    result[1] = d0 + v * (d1 + v * (d2 + v * c[13]));
    result[2] = p1 + v * (2 * p2 + v * (3 * p3 + v * 4 * c[14]));
}

/* How far each of `size` points to a patch lies above it. */
int heights(int64_t count, const double *origin, const double *axes, const double *radius, const double *coefficients,
            int64_t size, const double *points, double *result)
{
    for (int64_t n = 0; n < count; n++)
        for (int64_t k = n * size; k < (n + 1) * size; k++) {
            double local[3], value[3];
            locate(points + 3 * k, origin + 3 * n, axes + 9 * n, radius[n], local);
            evaluate(coefficients + TERMS * n, local[1], local[2], value);
            result[k] = (local[0] - value[0]) * radius[n];
        }
    return 0;
}

/* The signed distance, to first order, of one point from each patch, and the normal. */
int level(int64_t count, const double *origin, const double *axes, const double *radius, const double *coefficients,
          const double *points, double *distance, double *normal)
{
    for (int64_t n = 0; n < count; n++, axes += 9, normal += 3) {
        double local[3], value[3];
        locate(points + 3 * n, origin + 3 * n, axes, radius[n], local);
        for (int i = 1; i < 3; i++) local[i] = fabs(local[i]) > DOMAIN_RADII ? copysign(DOMAIN_RADII, local[i]) : local[i];
        evaluate(coefficients + TERMS * n, local[1], local[2], value);
        for (int i = 0; i < 3; i++) normal[i] = axes[i] - value[1] * axes[3 + i] - value[2] * axes[6 + i];
        const double length = sqrt(dot(normal, normal));
        for (int i = 0; i < 3; i++) normal[i] /= length;
        distance[n] = (local[0] - value[0]) * radius[n] / length;
    }
    return 0;
}

/* The eigenvalues, ascending, and the eigenvectors, as rows, of a semidefinite matrix, by Jacobi's method in place. */
static __attribute__((noinline)) void diagonalize(double a[3][3], double *values, double *axes)
{
    double turned[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
    const double negligible = 1e-16 * (a[0][0] + a[1][1] + a[2][2]);
    for (int step = 0, quiet = 0; step < 60 && quiet < 3; step++) {
        const int p = step % 3, q = (p + 1) % 3, r = (p + 2) % 3;
        const double off = a[p][q], half = (a[q][q] - a[p][p]) / 2, rp = a[r][p], rq = a[r][q];
        if ((quiet = fabs(off) > negligible ? 0 : quiet + 1)) continue;
        const double t = off / (half + copysign(sqrt(half * half + off * off), half)), c = 1 / sqrt(1 + t * t), s = t * c;
        a[p][p] -= t * off, a[q][q] += t * off, a[p][q] = a[q][p] = 0;
        a[r][p] = a[p][r] = c * rp - s * rq, a[r][q] = a[q][r] = s * rp + c * rq;
        for (int i = 0; i < 3; i++) {
            const double x = turned[p][i], y = turned[q][i];
            turned[p][i] = c * x - s * y, turned[q][i] = s * x + c * y;
        }
    }
    for (int p = 0; p < 3; p++) a[p][p] = a[p][p] < 0 ? 0 : a[p][p];
    for (int p = 0; p < 3; p++) {
        int place = 0;
        for (int q = 0; q < 3; q++) place += q < p ? !(a[q][q] > a[p][p]) : a[q][q] < a[p][p];
        values[place] = a[p][p];
        for (int i = 0; i < 3; i++) axes[3 * place + i] = turned[p][i];
    }
}

/* The weighted mean of some points, their variances, ascending, and the principal axes as rows. */
static __attribute__((noinline)) void principal(const double *points, int64_t size, const int64_t *index,
                                                const double *weights, double *mean, double *variances, double *axes)
{
    double total = 0, a[3][3] = {{0}}, sum[3] = {0};
    for (int64_t k = 0; k < size; k++) {
        total += weights[k];
        for (int i = 0; i < 3; i++) sum[i] += weights[k] * points[3 * index[k] + i];
    }
    for (int i = 0; i < 3; i++) mean[i] = sum[i] /= total;
    for (int64_t k = 0; k < size; k++) {
        const double *p = points + 3 * index[k], d[3] = {p[0] - sum[0], p[1] - sum[1], p[2] - sum[2]};
        for (int i = 0; i < 3; i++)
            for (int j = 0; j <= i; j++) a[i][j] += weights[k] * d[i] * d[j];
    }
    a[0][1] = a[1][0], a[0][2] = a[2][0], a[1][2] = a[2][1];
    diagonalize(a, variances, axes);
    for (int i = 0; i < 3; i++) variances[i] /= total;
}

/* The value that sorting would put at `place`. */
static double ranked(const double *values, int64_t size, int64_t place)
{
    double found = INFINITY;
    for (int64_t k = 0; k < size; k++) {
        int64_t no_larger = 0;
        for (int64_t j = 0; j < size && values[k] < found; j++) no_larger += values[j] <= values[k];
        if (no_larger > place) found = values[k];
    }
    return found;
}

/* Weighted least squares. A row of the table holds the monomials, with the height in place of the next one. */
VECTORIZED static void solve(int64_t size, double (*table)[PADDED], const double *weights, int terms, double *result)
{
    double system[TERMS][PADDED];
    for (int i = 0; i < terms; i++) {
        for (int j = i / 4 * 4; j <= terms; j += 4) {
            Lanes sum = {0};
            for (int64_t k = 0; k < size; k++) sum += weights[k] * table[k][i] * *(Lanes *)&table[k][j];
            *(Lanes *)&system[i][j] = sum;
        }
        system[i][i] += RIDGE[i];
    }
    for (int i = 0; i < terms; i++)
        for (int row = i + 1; row < terms; row++) {
            const double factor = system[i][row] / system[i][i];
            for (int j = row / 4 * 4; j <= terms; j += 4) *(Lanes *)&system[row][j] -= factor * *(Lanes *)&system[i][j];
        }
    for (int i = terms - 1; i >= 0; i--) {
        double rest = system[i][terms];
        for (int j = i + 1; j < terms; j++) rest -= system[i][j] * result[j];
        result[i] = rest / system[i][i];
    }
}

/* See `fit` in surface/patches.py. The coefficients are zero on entry. */
int fit(const double *points, int64_t count, int64_t size, const int64_t *index, const double *radius,
        const double *weights, int64_t terms, int64_t reweightings, double *origin, double *axes, double *coefficients,
        double *misfit)
{
    double table[size][PADDED], w[size], residual[size], local[3], variances[3];
    for (int64_t n = 0; n < count; n++, index += size, weights += size, origin += 3, axes += 9, coefficients += TERMS) {
        principal(points, size, index, weights, origin, variances, axes);
        double used = 0, total = 0, squares = 0, spread = 0;
        for (int64_t k = 0; k < size; k++) {
            locate(points + 3 * index[k], origin, axes, radius[n], local);
            monomials(local[1], local[2], table[k]);
            table[k][terms] = local[0], w[k] = weights[k], used += w[k] != 0, total += w[k];
        }
        for (int64_t round = 0; round <= reweightings; round++) {
            solve(size, table, w, terms, coefficients);
            for (int64_t k = 0; k < size; k++) {
                double left = table[k][terms];
                for (int i = 0; i < terms; i++) left -= coefficients[i] * table[k][i];
                residual[k] = fabs(left), squares += w[k] * left * left;
            }
            spread = reweightings ? 1.5 * ranked(residual, size, size / 2) + 1e-9 : sqrt(squares / total);
            for (int64_t k = 0; k < size && round < reweightings; k++) {
                const double far = residual[k] / (2.5 * spread), discount = 1 + far * far;
                w[k] = weights[k] / (discount * discount);
            }
        }
        misfit[n] = spread * radius[n] * sqrt(used / (used > terms ? used - terms : 0.5));
    }
    return 0;
}

/* The variances and the principal axes of neighbourhoods, all with the same weights. */
int spreads(const double *points, int64_t count, int64_t size, const int64_t *index, const double *weights,
            double *variances, double *axes)
{
    double mean[3];
    for (int64_t n = 0; n < count; n++) principal(points, size, index + n * size, weights, mean, variances + 3 * n, axes + 9 * n);
    return 0;
}

INLINE void cross(const double *a, const double *b, double *c)
{
    c[0] = a[1] * b[2] - a[2] * b[1], c[1] = a[2] * b[0] - a[0] * b[2], c[2] = a[0] * b[1] - a[1] * b[0];
}

/* The rotation nearest to each matrix, and its least singular value with the sign of its determinant. */
int rotations(int64_t count, const double *matrices, double *turns, double *least)
{
    for (int64_t n = 0; n < count; n++, turns += 9) {
        const double *f = matrices + 9 * n;
        double gram[3][3], squares[3], right[9], left[9];
        for (int i = 0; i < 3; i++)
            for (int j = 0; j < 3; j++) gram[i][j] = f[i] * f[j] + f[3 + i] * f[3 + j] + f[6 + i] * f[6 + j];
        diagonalize(gram, squares, right);
        /* The two most stretched axes and their images, each completed to a right-handed frame. */
        for (int k = 1; k < 3; k++)
            for (int i = 0; i < 3; i++) left[3 * k + i] = squares[k] > 0 ? dot(f + 3 * i, right + 3 * k) / sqrt(squares[k]) : 0;
        cross(right + 3, right + 6, right), cross(left + 3, left + 6, left);
        least[n] = left[0] * dot(f, right) + left[1] * dot(f + 3, right) + left[2] * dot(f + 6, right);
        for (int i = 0; i < 3; i++)
            for (int j = 0; j < 3; j++) turns[3 * i + j] = left[i] * right[j] + left[3 + i] * right[3 + j] + left[6 + i] * right[6 + j];
    }
    return 0;
}
