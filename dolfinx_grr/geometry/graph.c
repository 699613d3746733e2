/* How things hang together, in time proportional to their number. */

INLINE int32_t root(int32_t *parent, int32_t vertex)
{
    while (parent[vertex] != vertex) vertex = parent[vertex] = parent[parent[vertex]];
    return vertex;
}

/* Label the components of a graph in the order of their lowest vertices. Returns 1 if an edge leads outside it. */
int connect_all(int64_t count, int64_t edges, const int64_t *first, const int64_t *second, int32_t *labels)
{
    for (int32_t i = 0; i < count; i++) labels[i] = i;
    for (int64_t k = 0; k < edges; k++) {
        if (first[k] < 0 || first[k] >= count || second[k] < 0 || second[k] >= count) return 1;
        const int32_t a = root(labels, first[k]), b = root(labels, second[k]);
        labels[a > b ? a : b] = a > b ? b : a;
    }
    /* A parent is lower than its child, so it has its label already. */
    for (int32_t i = 0, next = 0; i < count; i++) labels[i] = labels[i] == i ? next++ : labels[labels[i]];
    return 0;
}

static void sort_by(int64_t count, const int64_t *keys, int64_t limit, int64_t *starts, const int64_t *given, int64_t *sorted)
{
    for (int64_t key = 0; key <= limit; key++) starts[key] = 0;
    for (int64_t i = 0; i < count; i++) starts[keys[i] + 1]++;
    for (int64_t key = 0; key < limit; key++) starts[key + 1] += starts[key];
    for (int64_t i = 0; i < count; i++) sorted[starts[keys[given[i]]]++] = given[i];
}

/* The pairs of joints that alone have the same ends `low` and `high`, both below `limit`, in the order of those ends;
 * and which joints are `single`. Returns the number of pairs. `scratch` holds 2 count + limit + 1 numbers. */
int pair_up(int64_t count, const int64_t *low, const int64_t *high, int64_t limit, int64_t *scratch, int64_t *pairs,
            uint8_t *single)
{
    int64_t *order = scratch, *between = scratch + count, found = 0;
    for (int64_t i = 0; i < count; i++) order[i] = i;
    sort_by(count, high, limit, scratch + 2 * count, order, between);
    sort_by(count, low, limit, scratch + 2 * count, between, order);
    for (int64_t start = 0, stop = 0; start < count; start = stop) {
        while (stop < count && low[order[stop]] == low[order[start]] && high[order[stop]] == high[order[start]]) stop++;
        if (stop - start == 1) single[order[start]] = 1;
        if (stop - start == 2) pairs[2 * found] = order[start], pairs[2 * found++ + 1] = order[start + 1];
    }
    return found;
}

/* All sides (cell * sides + side) that have no twin among the cells, and some that have one, in both copies.
 *
 * Each side leaves the product of its vertices' hashes at the lowest of them, by exclusive or. Twins cancel.
 * `corners` is (sides, size) and `remainder` is zero on entry. Returns their number; `found` has room for all sides. */
INLINE int64_t suspects_of(int size, int64_t cells, int64_t stride, const int32_t *vertices, int64_t sides,
                           const int64_t *corners, const uint64_t *hashes, uint64_t *remainder, int64_t *found)
{
    int64_t count = 0;
    for (int pass = 0; pass < 2; pass++)
        for (int64_t cell = 0; cell < cells; cell++)
            for (int64_t side = 0; side < sides; side++) {
                int32_t lowest = INT32_MAX;
                uint64_t product = 1;
                for (int k = 0; k < size; k++) {
                    const int32_t vertex = vertices[cell * stride + corners[side * size + k]];
                    lowest = vertex < lowest ? vertex : lowest;
                    if (pass == 0) product *= hashes[vertex];
                }
                if (pass == 0) remainder[lowest] ^= product;
                else if (remainder[lowest]) found[count++] = cell * sides + side;
            }
    return count;
}

int suspects(int64_t size, int64_t cells, int64_t stride, const int32_t *vertices, int64_t sides, const int64_t *corners,
             const uint64_t *hashes, uint64_t *remainder, int64_t *found)
{
    if (size == 3) return suspects_of(3, cells, stride, vertices, sides, corners, hashes, remainder, found);
    return suspects_of(size, cells, stride, vertices, sides, corners, hashes, remainder, found);
}
