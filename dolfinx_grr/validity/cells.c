/* Straight triangles and tetrahedra. `nodes` is (count, dim + 1), and indexes rows of x that are `stride` long. */

#include <math.h>

typedef struct {
    double x, y, z;
} Vector;

/* The edges at the first vertex, the rows of the adjugate of their matrix, and its determinant. */
typedef struct {
    Vector edge[3], face[3];
    double det;
} Simplex;

INLINE double dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE Vector cross(Vector a, Vector b) { return (Vector){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x}; }
INLINE double ratio(double top, double bottom) { return top / (bottom > 0 ? bottom : INFINITY); }

/* The sum of three vectors with the given weights. */
INLINE Vector combine(const Vector *v, double a, double b, double c)
{
    return (Vector){a * v[0].x + b * v[1].x + c * v[2].x, a * v[0].y + b * v[1].y + c * v[2].y, a * v[0].z + b * v[1].z + c * v[2].z};
}

INLINE Simplex simplex(int64_t dim, const int32_t *nodes, const double *x, int64_t stride)
{
    const double *a = x + stride * nodes[0], *b = x + stride * nodes[1], *c = x + stride * nodes[2], *d = x + stride * nodes[dim];
    if (dim == 2) {
        const Vector u = {b[0] - a[0], b[1] - a[1]}, v = {c[0] - a[0], c[1] - a[1]};
        return (Simplex){{u, v}, {{v.y, -v.x}, {-u.y, u.x}}, u.x * v.y - u.y * v.x};
    }
    const Vector u = {b[0] - a[0], b[1] - a[1], b[2] - a[2]}, v = {c[0] - a[0], c[1] - a[1], c[2] - a[2]};
    const Vector w = {d[0] - a[0], d[1] - a[1], d[2] - a[2]};
    return (Simplex){{u, v, w}, {cross(v, w), cross(w, u), cross(u, v)}, dot(u, cross(v, w))};
}

int determinants(int64_t dim, int64_t count, const int32_t *nodes, const double *x, int64_t stride, double *result)
{
    for (int64_t c = 0; c < count; c++) result[c] = simplex(dim, nodes + c * (dim + 1), x, stride).det;
    return 0;
}

/* The sign of each determinant, or 0 if it is within `rounding` times the lengths of its columns; and the radius ratio. */
int inspect(int64_t dim, int64_t count, const int32_t *nodes, const double *x, int64_t stride, double rounding,
            int8_t *signs, double *qualities)
{
    for (int64_t c = 0; c < count; c++) {
        const Simplex s = simplex(dim, nodes + c * (dim + 1), x, stride);
        const double uu = dot(s.edge[0], s.edge[0]), vv = dot(s.edge[1], s.edge[1]), ww = dim == 2 ? 1 : dot(s.edge[2], s.edge[2]);
        const double noise = rounding * sqrt(uu * vv * ww);
        double quality;
        if (dim == 2) {
            const Vector third = combine(s.edge, -1, 1, 0);
            const double u = sqrt(uu), v = sqrt(vv), w = sqrt(dot(third, third));
            quality = ratio(4 * s.det * s.det, (u + v + w) * u * v * w);
        } else {
            /* The second is the circumcentre, times 2 det. */
            const Vector fourth = combine(s.face, 1, 1, 1), centre = combine(s.face, uu, vv, ww);
            double surface = 0;
            for (int k = 0; k < 3; k++) surface += sqrt(dot(s.face[k], s.face[k]));
            quality = ratio(6 * s.det * s.det, (surface + sqrt(dot(fourth, fourth))) * sqrt(dot(centre, centre)));
        }
        signs[c] = (s.det > noise) - (s.det < -noise);
        qualities[c] = signs[c] == 0 ? 0 : quality > 1 ? 1 : quality;
    }
    return 0;
}

/* max(det F, 0) and |F|², for the gradient F of the map from each cell at x0 to that at x. */
int strains(int64_t dim, int64_t count, const int32_t *nodes, const double *x0, int64_t stride0, const double *x,
            int64_t stride, double *dets, double *squares)
{
    for (int64_t c = 0; c < count; c++) {
        const Simplex a = simplex(dim, nodes + c * (dim + 1), x0, stride0), b = simplex(dim, nodes + c * (dim + 1), x, stride);
        const Vector *e = b.edge, u = combine(a.face, e[0].x, e[1].x, e[2].x), v = combine(a.face, e[0].y, e[1].y, e[2].y);
        const Vector w = combine(a.face, e[0].z, e[1].z, e[2].z);
        const double inverse = ratio(1, a.det * a.det), det = b.det * a.det * inverse;
        dets[c] = det < 0 ? 0 : det;
        squares[c] = (dot(u, u) + dot(v, v) + dot(w, w)) * inverse;
    }
    return 0;
}

/* Which cells, of any type with `size` nodes, have a marked one. */
int touching(int64_t size, int64_t count, const int32_t *nodes, const uint8_t *marked, uint8_t *result)
{
    for (int64_t c = 0; c < count; c++) {
        uint8_t any = 0;
        for (int64_t k = 0; k < size; k++) any |= marked[nodes[c * size + k]];
        result[c] = any;
    }
    return 0;
}
