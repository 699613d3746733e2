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
