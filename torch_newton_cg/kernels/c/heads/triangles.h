/* Triangular solves with a stack of factors, one thread to a factor. LAPACK takes them in turn.
 *
 * The loops start at a whole vector, above the diagonal, where the factors must hold zeros. */

static TARGET void solve_triangle(void *context, int64_t k) {
    const Triangles *job = context;
    const int64_t size = job->size;
    const real *factor = (const real *)job->factors + k * size * size;
    real *restrict right = (real *)job->right + k * size, *restrict x =
                                                              (real *)job->solution + k * size;
    memset(x, 0, size * sizeof(real));
    for (int64_t n = 0; n < size; n++) {
        const int64_t j = job->is_transposed ? size - 1 - n : n;
        const real *column = factor + j * size;
        const int64_t ahead = job->is_transposed ? -size : size;
        int64_t i = j / PAIR * PAIR;
        if (job->is_transposed) {
            vec even = all(0), odd = all(0);
            for (; i + PAIR <= size; i += PAIR) {
                even += load(column + i) * load(x + i);
                odd += load(column + i + LANES) * load(x + i + LANES);
                __builtin_prefetch(column + 2 * ahead + i);
            }
            real known = sum_lanes(even + odd);
            for (; i < size; i++) known += column[i] * x[i];
            x[j] = (right[j] - known) / column[j];
        } else {
            const real found = x[j] = right[j] / column[j];
            for (; i + LANES <= size; i += LANES) {
                store(right + i, load(right + i) - found * load(column + i));
                __builtin_prefetch(column + 2 * ahead + i);
            }
            for (; i < size; i++) right[i] -= found * column[i];
        }
    }
}
