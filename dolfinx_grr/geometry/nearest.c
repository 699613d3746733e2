/* What is nearest to a point, in a tree of boxtree.c: other points, segments or triangles.
 *
 * Of items that are equally near, that of the lowest index wins. Each query is answered on its own.
 */

#include <math.h>

enum { WIDTH = 8 };
typedef int64_t Flags __attribute__((vector_size(32)));
typedef union {
    Lanes lanes[2];
    double of[WIDTH];
} Gaps;

typedef struct {
    int64_t dim;
    const int32_t *children;
    const double *boxes;
} Tree;

/* Children that wait for their turn. A tree is at most 40 + 31 / 3 levels deep. */
typedef struct {
    int size;
    int32_t child[64 * WIDTH];
    double gap[64 * WIDTH];
} Stack;

/* The squared distances from x to the children of a node, and a bit for each that is within the limit. */
INLINE int measure(const Tree *tree, int64_t node, const double *x, double limit, Gaps *gaps)
{
    const Lanes *box = (const Lanes *)(tree->boxes + 2 * node * tree->dim * WIDTH);
    Lanes sum[2] = {{0}, {0}};
    for (int64_t axis = 0; axis < tree->dim; axis++)
        for (int k = 0; k < 2; k++) {
            const Lanes below = box[2 * axis + k] - x[axis], above = x[axis] - box[2 * (tree->dim + axis) + k];
            const Lanes gap = (Lanes)(((Flags)below & (Flags)(below > 0)) | ((Flags)above & (Flags)(above > 0)));
            sum[k] += gap * gap;
        }
    gaps->lanes[0] = sum[0], gaps->lanes[1] = sum[1];
    const Flags bits = ((Flags)(sum[0] <= limit) & (Flags){1, 2, 4, 8}) | ((Flags)(sum[1] <= limit) & (Flags){16, 32, 64, 128});
    return bits[0] | bits[1] | bits[2] | bits[3];
}

/* Push a child, and keep on top the nearest of those above `base`. */
INLINE void push(Stack *stack, int base, int32_t child, double gap)
{
    const int top = stack->size++, under = top - (top > base && stack->gap[top - 1] < gap);
    stack->child[top] = stack->child[top - (top > 0)], stack->gap[top] = stack->gap[top - (top > 0)];
    stack->child[under] = child, stack->gap[under] = gap;
}

INLINE void begin(Stack *stack) { stack->size = 1, stack->child[0] = 0, stack->gap[0] = 0; }

/* The `wanted` nearest points that are closer than `bound`, in order. Places that stay empty hold inf and `missing`. */
VECTORIZED int points(int64_t dim, const int32_t *children, const double *boxes, int64_t count, const double *queries,
                      int64_t wanted, double bound, int64_t missing, double *distance, int64_t *index)
{
    const Tree tree = {dim, children, boxes};
    Stack stack;
    Gaps gaps;
    for (int64_t q = 0; q < count; q++, distance += wanted, index += wanted) {
        int64_t held = 0;
        double limit = bound * bound;
        for (begin(&stack); stack.size;) {
            const int base = --stack.size;
            const int64_t node = stack.child[base];
            if (stack.gap[base] > limit) continue;
            for (int bits = measure(&tree, node, queries + q * dim, limit, &gaps); bits; bits &= bits - 1) {
                const int32_t child = children[WIDTH * node + __builtin_ctz(bits)];
                const double gap = gaps.of[__builtin_ctz(bits)];
                if (child > 0) push(&stack, base, child, gap);
                if (child >= 0 || !(gap < limit || (gap == limit && held == wanted && ~child < index[held - 1]))) continue;
                int64_t at = held < wanted ? held++ : held - 1;
                for (; at && distance[at - 1] > gap; at--) distance[at] = distance[at - 1], index[at] = index[at - 1];
                for (; at && distance[at - 1] == gap && index[at - 1] > ~child; at--) distance[at] = gap, index[at] = index[at - 1];
                distance[at] = gap, index[at] = ~child;
                if (held == wanted) limit = distance[held - 1];
            }
        }
        for (int64_t k = 0; k < held; k++) distance[k] = sqrt(distance[k]);
        for (int64_t k = held; k < wanted; k++) distance[k] = INFINITY, index[k] = missing;
    }
    return 0;
}

/* Go through the tree's own points in order. Each that is still `kept` drops the later ones within the radius. */
VECTORIZED int sweep(int64_t dim, const int32_t *children, const double *boxes, int64_t count, const double *own,
                     double radius, uint8_t *kept)
{
    const Tree tree = {dim, children, boxes};
    Stack stack;
    Gaps gaps;
    for (int64_t q = 0; q < count; q++)
        for (begin(&stack); kept[q] && stack.size;) {
            const int64_t node = stack.child[--stack.size];
            for (int bits = measure(&tree, node, own + q * dim, radius * radius, &gaps); bits; bits &= bits - 1) {
                const int32_t child = children[WIDTH * node + __builtin_ctz(bits)];
                if (child > 0) stack.child[stack.size++] = child;
                else if (~child > q) kept[~child] = 0;
            }
        }
    return 0;
}

typedef struct {
    double x, y, z;
} Vector;

INLINE Vector load(const double *p, int64_t dim) { return (Vector){p[0], p[1], dim > 2 ? p[2] : 0}; }
INLINE Vector less(Vector a, double t, Vector b) { return (Vector){a.x - t * b.x, a.y - t * b.y, a.z - t * b.z}; }
INLINE double dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE Vector cross(Vector a, Vector b) { return (Vector){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x}; }

INLINE double to_segment(Vector offset, Vector edge, double *along)
{
    const double square = dot(edge, edge), t = dot(offset, edge) / (square > 0 ? square : INFINITY), low = t < 0 ? 0 : t;
    const Vector gap = less(offset, *along = low > 1 ? 1 : low, edge);
    return dot(gap, gap);
}

/* The squared distance from x to a facet with the given corners, and the weights of the closest point. */
static double project(int64_t dim, int64_t size, const double *x, const double *corners, double *weights)
{
    const Vector a = load(corners, dim), ax = less(load(x, dim), 1, a), ab = less(load(corners + dim, dim), 1, a);
    double b, c = 0, along, squared = to_segment(ax, ab, &b), trial;
    if (size == 3) {
        const Vector ac = less(load(corners + 2 * dim, dim), 1, a);
        if ((trial = to_segment(ax, ac, &along)) < squared) squared = trial, b = 0, c = along;
        if ((trial = to_segment(less(ax, 1, ab), less(ac, 1, ab), &along)) < squared) squared = trial, b = 1 - along, c = along;
        /* Vector products, unlike the normal equations, do not square the aspect ratio of a sliver. */
        const Vector normal = cross(ab, ac), turned = cross(normal, ax);
        const double area = dot(normal, normal), foot_b = dot(turned, ac) / area, foot_c = -dot(turned, ab) / area;
        if (foot_b >= 0 && foot_c >= 0 && foot_b + foot_c <= 1) {
            const Vector gap = less(less(ax, foot_b, ab), foot_c, ac);
            /* The foot of a degenerate triangle is noise, so it too has to win on distance, up to rounding. */
            if ((trial = dot(gap, gap)) <= squared * (1 + 1e-14)) squared = trial, b = foot_b, c = foot_c;
        }
        weights[2] = c;
    }
    weights[0] = 1 - b - c > 0 ? 1 - b - c : 0, weights[1] = b;
    return squared;
}

/* The weights of the closest point to each query on its own facet. */
int on_facets(int64_t dim, int64_t size, int64_t count, const double *queries, const double *corners, double *weights)
{
    for (int64_t q = 0; q < count; q++) project(dim, size, queries + q * dim, corners + q * size * dim, weights + q * size);
    return 0;
}

/* Whether some normal within the ranges of a child has a product above `least` with a direction, or its opposite. */
INLINE int faces(const double *ranges, int64_t dim, const double *direction, double least, int64_t either_side)
{
    double high = 0, low = 0;
    for (int64_t axis = 0; axis < dim; axis++) {
        const double a = ranges[axis * WIDTH] * direction[axis], b = ranges[(dim + axis) * WIDTH] * direction[axis];
        high += a > b ? a : b, low += a < b ? a : b;
    }
    return high > least || (either_side && -low > least);
}

/* Squared distances within this factor are equal: the two facets at an edge round its distance differently. */
static const double TIE = 1 + 1e-10;

/* The closest points on facets of `size` corners. If there are `directions`, only facets count that face them and are
 * within `reach`; `normals` are then the ranges of theirs over the tree. Where none is found, the facet is -1. */
VECTORIZED int facets(int64_t dim, const int32_t *children, const double *boxes, int64_t size, const double *corners,
                      int64_t count, const double *queries, const double *directions, const double *reach,
                      const double *normals, double least, int64_t either_side, double *point, double *distance,
                      int64_t *facet, double *weights)
{
    const Tree tree = {dim, children, boxes};
    Stack stack;
    Gaps gaps;
    for (int64_t q = 0; q < count; q++, queries += dim, point += dim, weights += size) {
        double limit = directions ? reach[q] * reach[q] : INFINITY, found = INFINITY, trial[3] = {0};
        int64_t best = -1;
        for (int k = 0; k < size; k++) weights[k] = 0;
        for (begin(&stack); stack.size;) {
            const int base = --stack.size;
            const int64_t node = stack.child[base];
            if (stack.gap[base] > limit) continue;
            if (node < 0) {
                const double squared = project(dim, size, queries, corners + ~node * size * dim, trial);
                if (!(squared <= limit) || (best >= 0 && ~node > best && squared * TIE >= found)) continue;
                found = squared, limit = squared * TIE < limit ? squared * TIE : limit, best = ~node;
                for (int k = 0; k < size; k++) weights[k] = trial[k];
                continue;
            }
            for (int bits = measure(&tree, node, queries, limit, &gaps); bits; bits &= bits - 1) {
                const int k = __builtin_ctz(bits);
                if (directions && !faces(normals + 2 * node * dim * WIDTH + k, dim, directions + q * dim, least, either_side)) continue;
                if (children[WIDTH * node + k]) push(&stack, base, children[WIDTH * node + k], gaps.of[k]);
            }
        }
        facet[q] = best, distance[q] = sqrt(found);
        for (int axis = 0; axis < dim; axis++) {
            const double *x = best < 0 ? queries + axis : corners + best * size * dim + axis;
            double offset = 0;
            for (int k = 1; k < size && best >= 0; k++) offset += (x[k * dim] - x[0]) * weights[k];
            point[axis] = x[0] + offset;
        }
    }
    return 0;
}

/* The unit normals (count, size) and the measures of facets between `known` points. Returns 1 if a corner is not known. */
int normals(int64_t dim, int64_t size, int64_t known, const double *x, int64_t count, const int64_t *corners,
            double *units, double *measures)
{
    for (int64_t f = 0; f < count; f++, corners += size, units += size) {
        for (int k = 0; k < size; k++)
            if (corners[k] < 0 || corners[k] >= known) return 1;
        const Vector a = load(x + dim * corners[0], dim), ab = less(load(x + dim * corners[1], dim), 1, a);
        const Vector normal = size == 2 ? (Vector){ab.y, -ab.x, 0} : cross(ab, less(load(x + dim * corners[2], dim), 1, a));
        const double length = sqrt(dot(normal, normal)), divisor = length == 0 ? 1 : length;
        units[0] = normal.x / divisor, units[1] = normal.y / divisor;
        if (size == 3) units[2] = normal.z / divisor;
        measures[f] = length / (size - 1);
    }
    return 0;
}
