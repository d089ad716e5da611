/* One step of subspace iteration, as in `batch/direction/basis.py`. */

/* Makes row k a unit vector that is orthogonal to those before it. Returns 0 if it lies in their
 * span. The second round removes what round-off has left of them. */
INLINE int orthonormalise(View q, int64_t k, int64_t size) {
    real *row = place(q, k, 0);
    for (int round = 0; round < 2; round++) {
        for (int64_t l = 0; l < k; l++)
            add_scaled(row, -(real)inner(row, place(q, l, 0), NULL, size), place(q, l, 0), size);
        const double norm = __builtin_sqrt(inner(row, row, NULL, size));
        if (!(norm > (round ? 0.5 : 1e-15))) return 0;
        pack(from(q, k, 0), from(q, k, 0), 1, size, (real)(1 / norm));
    }
    return 1;
}

/* The rows of `basis` and `sketch` are the vectors. Returns 0 if it runs out of memory. */
APART int improve_basis(View basis, View sketch, int64_t rank, int64_t size, real tie_break,
                        int is_unrotated) {
    const int64_t length = rounded_up(size, LANES);
    Arena arena = {0};
    new_view(&arena, 3 * rank, size), new_view(&arena, rank, rank);
    if (!fill_arena(&arena)) return 0;
    const View old = new_view(&arena, 3 * rank, size), overlap = new_view(&arena, rank, rank);
    const View means = from(old, rank, 0), q = from(means, rank, 0);
    pack(old, basis, rank, size, 1), pack(means, sketch, rank, size, 1);

    vec highest = all(DOUBLE ? __DBL_MIN__ : __FLT_MIN__);
    for (int64_t k = 0; k < rank; k++)
        for (int64_t j = 0; j < length; j += LANES) {
            const vec x = load(place(means, k, j)), height = choose((mask)(x < 0), -x, x);
            highest = choose((mask)(height > highest), height, highest);
        }
    real largest = 0;
    for (int i = 0; i < LANES; i++) largest = highest[i] > largest ? highest[i] : largest;
    pack(q, means, rank, size, is_unrotated ? 0 : 1 / largest);
    for (int64_t k = 0; k < rank && !is_unrotated; k++) {
        add_scaled(place(q, k, 0), tie_break, place(old, k, 0), length);
        for (int64_t unit = 0; !orthonormalise(q, k, length) && unit < size; unit++) {
            memset(place(q, k, 0), 0, length * sizeof(real));
            *place(q, k, (k + unit) % size) = 1;
        }
    }

    for (int64_t k = 0; k < rank; k++)
        for (int64_t l = 0; l < rank; l++)
            *place(overlap, k, l) = (real)inner(place(q, k, 0), place(old, l, 0), NULL, length);
    multiply(old, SET, overlap, means, rank, rank, size);
    for (int64_t k = 0; k < rank; k++)
        for (int64_t j = 0; j < size; j++)
            *place(basis, k, j) = *place(q, k, j), *place(sketch, k, j) = *place(old, k, j);
    return 1;
}
