/* A tree of boxes in any dimension, with eight children to a node.
 *
 * children: (node, 8). Above 0 is another node, which comes later; ~i is item i; 0 is nothing. Node 0 is the root.
 * boxes:    (node, 2, dim, 8), the lower and the upper corner of each child. That of nothing is inside out.
 */

#include <math.h>

enum { WIDTH = 8 };
/* From this depth on, groups are halved by number and not in space, which bounds the recursion on any input. */
enum { DEEPEST = 40 };

typedef struct {
    int64_t count, dim;
    const double *centres; /* (dim, count) */
    int32_t *order, *children, nodes;
} Builder;

/* Put first the items in the lower half of their longest extent, and return where the others begin. */
static int halve(const Builder *b, int start, int stop)
{
    int32_t *order = b->order;
    const double *x = b->centres;
    double widest = 0, middle = 0;
    const int step = 1 + (stop - start) / 32; /* A sample tells the extent well enough. */
    for (int axis = 0; axis < b->dim; axis++) {
        const double *row = b->centres + axis * b->count;
        double low = INFINITY, high = -INFINITY;
        for (int i = start; i < stop; i += step) {
            const double value = row[order[i]];
            low = value < low ? value : low;
            high = value > high ? value : high;
        }
        if (high - low > widest) widest = high - low, middle = low / 2 + high / 2, x = row;
    }
    int cut = start;
    for (int i = start; i < stop; i++) {
        const int32_t item = order[i];
        order[i] = order[cut];
        order[cut] = item;
        cut += x[item] < middle;
    }
    return widest > 0 && start < cut && cut < stop ? cut : start + (stop - start) / 2;
}

static int grow(Builder *b, int start, int stop, int depth)
{
    const int node = b->nodes++;
    int32_t *children = b->children + (int64_t)WIDTH * node;
    if (stop - start <= WIDTH) {
        for (int k = 0; k < WIDTH; k++) children[k] = start + k < stop ? ~b->order[start + k] : 0;
        return node;
    }
    int first[WIDTH] = {start}, last[WIDTH] = {stop}, groups = 1;
    for (; groups < WIDTH; groups++) {
        int g = 0;
        for (int k = 1; k < groups; k++) g = last[k] - first[k] > last[g] - first[g] ? k : g;
        if (last[g] - first[g] <= WIDTH) break;
        last[groups] = last[g];
        first[groups] = last[g] = depth < DEEPEST ? halve(b, first[g], last[g]) : first[g] + (last[g] - first[g]) / 2;
    }
    for (int k = 0; k < WIDTH; k++)
        children[k] = k >= groups ? 0 : last[k] - first[k] == 1 ? ~b->order[first[k]] : grow(b, first[k], last[k], depth + 1);
    return node;
}

/* Fill `children`, which has room for count + 1 nodes, and return how many there are. `order` is scratch. */
int arrange(int64_t count, int64_t dim, const double *centres, int32_t *order, int32_t *children)
{
    Builder builder = {count, dim, centres, order, children, 0};
    for (int i = 0; i < count; i++) order[i] = i;
    grow(&builder, 0, count, 0);
    return builder.nodes;
}

/* Fill `boxes` from those of the items, (dim, count) each. */
int enclose(int64_t nodes, const int32_t *children, int64_t count, int64_t dim, const double *lower,
            const double *upper, double *boxes)
{
    for (int64_t node = nodes - 1; node >= 0; node--)
        for (int k = 0; k < WIDTH; k++) {
            const int64_t child = children[WIDTH * node + k];
            for (int64_t axis = 0; axis < dim; axis++) {
                double low = INFINITY, high = -INFINITY;
                if (child < 0) low = lower[axis * count + ~child], high = upper[axis * count + ~child];
                if (child > 0) {
                    const double *lows = boxes + (2 * child * dim + axis) * WIDTH, *highs = lows + dim * WIDTH;
                    for (int j = 0; j < WIDTH; j++) {
                        low = lows[j] < low ? lows[j] : low;
                        high = highs[j] > high ? highs[j] : high;
                    }
                }
                boxes[(2 * node * dim + axis) * WIDTH + k] = low;
                boxes[((2 * node + 1) * dim + axis) * WIDTH + k] = high;
            }
        }
    return 0;
}

typedef double Pair __attribute__((vector_size(16), aligned(8)));
typedef int64_t Flags __attribute__((vector_size(16)));

typedef struct {
    int64_t dim;
    const int32_t *children;
    const double *boxes;
    int64_t room, found, *pairs; /* Pairs beyond the room are counted, and not stored. */
    int64_t rank, size, turn;
} Search;

static void record(Search *s, int64_t first, int64_t second)
{
    if (s->found < s->room) s->pairs[2 * s->found] = first, s->pairs[2 * s->found + 1] = second;
    s->found++;
}

/* A bit for each child of a node that meets a box whose coordinates lie `step` apart. */
INLINE int met(const Search *s, int64_t node, const double *lower, const double *upper, int64_t step)
{
    const Pair *box = (const Pair *)(s->boxes + 2 * node * s->dim * WIDTH);
    Flags bits[4] = {{1, 2}, {4, 8}, {16, 32}, {64, 128}};
    for (int64_t axis = 0; axis < s->dim; axis++)
        for (int k = 0; k < 4; k++) {
            bits[k] &= (Flags)(box[4 * axis + k] <= upper[axis * step]);
            bits[k] &= (Flags)(box[4 * (s->dim + axis) + k] >= lower[axis * step]);
        }
    const Flags all = bits[0] | bits[1] | bits[2] | bits[3];
    return all[0] | all[1];
}

static void collect(Search *s, int64_t query, int64_t node, const double *lower, const double *upper, int64_t step)
{
    for (int bits = met(s, node, lower, upper, step); bits; bits &= bits - 1) {
        const int32_t child = s->children[WIDTH * node + __builtin_ctz(bits)];
        if (child < 0) record(s, query, ~child);
        if (child > 0) collect(s, query, child, lower, upper, step);
    }
}

/* The pairs (query, item) that meet, of queries with corners (dim, count). */
int meeting(int64_t dim, const int32_t *children, const double *boxes, int64_t count, const double *lower,
            const double *upper, int64_t room, int64_t *pairs, int64_t *found)
{
    Search s = {dim, children, boxes, room, 0, pairs};
    for (int64_t query = 0; query < count; query++) collect(&s, query, 0, lower + query, upper + query, count);
    *found = s.found;
    return 0;
}

/* Pairs of nodes are dealt out to the ranks at this depth: late enough to be fair, early enough to save work. */
enum { DEALT = 2 };

static void join(Search *s, int64_t one, int64_t other, int depth)
{
    for (int i = 0; i < WIDTH && s->children[WIDTH * one + i]; i++) {
        const int32_t a = s->children[WIDTH * one + i];
        const double *lower = s->boxes + 2 * one * s->dim * WIDTH + i, *upper = lower + s->dim * WIDTH;
        int bits = met(s, other, lower, upper, WIDTH);
        if (one == other) bits &= ~0u << (i + (a < 0));
        for (; bits; bits &= bits - 1) {
            const int j = __builtin_ctz(bits);
            const int32_t b = s->children[WIDTH * other + j];
            if (b == 0) break;
            const int last_chance = depth == DEALT || (depth < DEALT && (a < 0 || b < 0));
            if (last_chance && s->turn++ % s->size != s->rank) continue;
            const double *theirs = s->boxes + 2 * other * s->dim * WIDTH + j;
            if (a > 0 && b > 0) join(s, a, b, depth + 1);
            else if (b > 0) collect(s, ~a, b, lower, upper, WIDTH);
            else if (a > 0) collect(s, ~b, a, theirs, theirs + s->dim * WIDTH, WIDTH);
            else record(s, ~a, ~b);
        }
    }
}

/* The pairs of items that meet, each once; of those, share `rank` out of `size`. */
int overlaps(int64_t dim, const int32_t *children, const double *boxes, int64_t rank, int64_t size, int64_t room,
             int64_t *pairs, int64_t *found)
{
    Search s = {dim, children, boxes, room, 0, pairs, rank, size, 0};
    join(&s, 0, 0, 0);
    *found = s.found;
    return 0;
}
