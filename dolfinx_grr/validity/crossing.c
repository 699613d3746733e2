/* Whether two segments or two triangles meet anywhere but in the corners that they share. See crossing.py. */

#include <math.h>

typedef struct {
    double x, y, z;
} Vector;

INLINE Vector plus(Vector a, Vector b) { return (Vector){a.x + b.x, a.y + b.y, a.z + b.z}; }
INLINE Vector minus(Vector a, Vector b) { return (Vector){a.x - b.x, a.y - b.y, a.z - b.z}; }
INLINE double dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE Vector cross(Vector a, Vector b) { return (Vector){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x}; }
INLINE double least(double a, double b) { return a < b ? a : b; }
INLINE double most(double a, double b) { return a > b ? a : b; }

INLINE Vector normalized(Vector a)
{
    const double length = sqrt(dot(a, a)), factor = length > 0 ? 1 / length : 0;
    return (Vector){factor * a.x, factor * a.y, factor * a.z};
}

/* Two sets of two or three points, and by how much they must be apart. */
typedef struct {
    const Vector *a, *b;
    int in_a, in_b;
    double margin;
} Pair;

static __attribute__((noinline)) int separates(const Pair *pair, Vector axis)
{
    const double p0 = dot(pair->a[0], axis), p1 = dot(pair->a[1], axis), p2 = dot(pair->a[pair->in_a - 1], axis);
    const double q0 = dot(pair->b[0], axis), q1 = dot(pair->b[1], axis), q2 = dot(pair->b[pair->in_b - 1], axis);
    const double above = least(least(p0, p1), p2) - most(most(q0, q1), q2);
    const double below = least(least(q0, q1), q2) - most(most(p0, p1), p2);
    return most(above, below) > pair->margin * sqrt(dot(axis, axis));
}

static int segments_apart(const Vector *a, const Vector *b, double margin)
{
    const Pair pair = {a, b, 2, 2, margin};
    const Vector u = minus(a[1], a[0]), v = minus(b[1], b[0]);
    return separates(&pair, u) || separates(&pair, v) || separates(&pair, (Vector){u.y, -u.x, 0}) ||
           separates(&pair, (Vector){v.y, -v.x, 0});
}

/* Whether the triangle `a` is apart from `b`, a triangle or a segment. If any axis shows it, one of these does. */
static __attribute__((noinline)) int triangle_apart(const Vector *a, const Vector *b, int in_b, double margin)
{
    const Pair pair = {a, b, 3, in_b, margin};
    const int count = in_b == 3 ? 6 : 4;
    Vector edges[6];
    for (int k = 0; k < count; k++) edges[k] = k < 3 ? minus(a[(k + 1) % 3], a[k]) : minus(b[(k + 1) % 3], b[k - 3]);
    const Vector normal = cross(edges[0], edges[1]);
    for (int k = 0; k < count; k++)
        if (separates(&pair, cross(normal, edges[k]))) return 1;
    if (separates(&pair, normal) || (in_b == 3 && separates(&pair, cross(edges[3], edges[4])))) return 1;
    for (int k = 3; k < count; k++)
        for (int j = 0; j < 3; j++)
            if (separates(&pair, cross(edges[j], edges[k]))) return 1;
    return 0;
}

/* Below, the `shared` corners come first, and a[0] is at the origin. */

static int segments_meet(const Vector *a, const Vector *b, int shared, double margin)
{
    if (shared == 0) return !segments_apart(a, b, margin);
    const double turn = cross(a[1], b[1]).z;
    return dot(a[1], b[1]) > 0 && turn * turn <= margin * margin * most(dot(a[1], a[1]), dot(b[1], b[1]));
}

static int triangles_meet(const Vector *a, const Vector *b, int shared, double margin)
{
    if (shared == 0) {
        const Vector between = minus(plus(plus(b[0], b[1]), b[2]), plus(a[1], a[2]));
        return !separates(&(Pair){a, b, 3, 3, margin}, between) && !triangle_apart(a, b, 3, margin);
    }
    if (shared == 1) {
        /* Nearly all neighbours lie on either side of the plane halfway between their medians. */
        const Vector axis = minus(normalized(plus(a[1], a[2])), normalized(plus(b[1], b[2])));
        if (least(least(dot(a[1], axis), dot(a[2], axis)), -most(dot(b[1], axis), dot(b[2], axis))) > 2 * margin) return 0;
        /* If they have more in common than the point, the far edge of one meets the other. */
        return !triangle_apart(a, b + 1, 2, margin) || !triangle_apart(b, a + 1, 2, margin);
    }
    const Vector m = cross(a[1], a[2]), n = cross(a[1], b[2]);
    return dot(m, n) > 0 && dot(m, b[2]) * dot(m, b[2]) <= margin * margin * most(dot(m, m), dot(n, n));
}

/* The corner of a facet at which a run of `shared` flagged corners begins. */
INLINE int lead(int flags, int shared)
{
    if (shared == 2) return !(flags & 1) ? 1 : !(flags & 2) ? 2 : 0;
    return flags ? __builtin_ctz(flags) : 0;
}

INLINE int facets_meet(int dim, const double *x, const int64_t *first, const int64_t *second, double margin)
{
    int in_first = 0, in_second = 0;
    for (int i = 0; i < dim; i++)
        for (int j = 0; j < dim; j++) in_first |= (first[i] == second[j]) << i, in_second |= (first[i] == second[j]) << j;
    const int shared = (in_first & 1) + (in_first >> 1 & 1) + (in_first >> 2);
    if (shared == dim) return 1;
    const int i = lead(in_first, shared), j = lead(in_second, shared);
    const double *origin = x + dim * first[i];
    Vector a[3], b[3];
    for (int k = 0; k < dim; k++) {
        const double *p = x + dim * first[(i + k) % dim], *q = x + dim * second[(j + k) % dim];
        a[k] = (Vector){p[0] - origin[0], p[1] - origin[1], dim == 3 ? p[2] - origin[2] : 0};
        b[k] = (Vector){q[0] - origin[0], q[1] - origin[1], dim == 3 ? q[2] - origin[2] : 0};
    }
    return dim == 2 ? segments_meet(a, b, shared, margin) : triangles_meet(a, b, shared, margin);
}

/* Which of the `pairs` of `facets` between the points `x` meet, or come closer than the margin. */
int meet(int64_t dim, const double *x, const int64_t *facets, int64_t count, const int64_t *pairs, double margin,
         uint8_t *result)
{
    for (int64_t k = 0; k < count; k++) {
        const int64_t *first = facets + dim * pairs[2 * k], *second = facets + dim * pairs[2 * k + 1];
        result[k] = dim == 2 ? facets_meet(2, x, first, second, margin) : facets_meet(3, x, first, second, margin);
    }
    return 0;
}
