/* The work on single entries: Adam's normalisation, and the move of the weights. */

/* One parameter's numbers for one step. */
typedef struct {
    real weight1, weight2, lean, floor, largest, length, kept;
    int finds_masks;
} Rule;

static const whole EXPONENT_BITS = (whole)(2 * EXPONENT_BIAS + 1) << FRACTION_BITS;

INLINE vec inverse_root(vec x) {
#if defined(__x86_64__) && !DOUBLE && BYTES == 32
    /* A guess and one Newton step take a third of the time. They need a normal number. */
    x = __builtin_ia32_maxps256(all(1e-37f), __builtin_ia32_minps256(all(1e38f), x));
    const vec guess = __builtin_ia32_rsqrtps256(x);
    return guess * (1.5f - (0.5f * x * guess) * guess);
#else
    UNROLLED (int i = 0; i < LANES; i++)
        x[i] = DOUBLE ? __builtin_sqrt(x[i]) : __builtin_sqrtf(x[i]);
    return 1 / x;
#endif
}

INLINE vec clipped(vec x, real largest) {
#if defined(__x86_64__) && !DOUBLE && BYTES == 32
    return __builtin_ia32_maxps256(all(-largest), __builtin_ia32_minps256(all(largest), x));
#else
    x = choose((mask)(x > largest), all(largest), x);
    return choose((mask)(x < -largest), all(-largest), x);
#endif
}

/* Adds x to the moments m and v, and returns its normalised step. */
INLINE vec normalised(const Rule rule, vec x, vec *m, vec *v) {
    *m = (1 - rule.weight1) * *m + rule.weight1 * x;
    /* Without gradients it would fade into denormal numbers, which can be far slower. */
    *m = (vec)((mask)*m & (((mask)*m & EXPONENT_BITS) != 0));
    *v = (1 - rule.weight2) * *v + rule.weight2 * (x * x + rule.floor);
    return clipped((*m + rule.lean * (x - *m)) * inverse_root(*v), rule.largest);
}

/* In place. With a `gradient`, entries that have neither a gradient nor a momentum are held.
 * Returns the momentum's squared norm. */
INLINE real normalise(const Rule rule, real *x, real *mean, real *square, const real *gradient,
                      int64_t count) {
    vec total = {0};
    const mask momentum_counts = (mask){0} - !rule.finds_masks;
    BY_VECTORS(count, {
        vec own = load(x + i), m = load_first(mean + i, n), v = load_first(square + i, n);
        if (gradient) {
            const mask is_free = (load_first(gradient + i, n) != 0) | ((m != 0) & momentum_counts);
            own = (vec)((mask)own & is_free), m = (vec)((mask)m & is_free);
        }
        store(x + i, normalised(rule, own, &m, &v));
        store_first(mean + i, n, m), store_first(square + i, n, v);
        total += m * m;
    });
    return sum_lanes(total);
}

/* Moves the weights against `step`, apart from those that are held. Returns `gradient'step`. */
INLINE real move(const Rule rule, real *weights, const real *step, const real *gradient,
                 const real *mean, int64_t count) {
    vec total = {0};
    BY_VECTORS(count, {
        const vec g = load_first(gradient + i, n);
        const vec u = (vec)((mask)load(step + i) & ((g != 0) | (load_first(mean + i, n) != 0)));
        store_first(weights + i, n, rule.kept * load_first(weights + i, n) - rule.length * u);
        total += g * u;
    });
    return sum_lanes(total);
}

/* The whole step for `count` entries of a parameter that is not rotated. */
INLINE Totals step_entries(const Rule rule, const Parameter *p, real scale, int64_t first,
                           int64_t count) {
    real *weights = (real *)p->weights + first, *mean = (real *)p->residual.mean + first;
    real *square = (real *)p->residual.square + first;
    const real *gradient = (real *)p->gradient + first;
    vec squares = {0}, products = {0};
    BY_VECTORS(count, {
        const vec g = scale * load_first(gradient + i, n);
        vec m = load_first(mean + i, n), v = load_first(square + i, n);
        const vec u = normalised(rule, g, &m, &v);
        store_first(mean + i, n, m), store_first(square + i, n, v);
        store_first(weights + i, n, rule.kept * load_first(weights + i, n) - rule.length * u);
        squares += m * m, products += g * u;
    });
    return (Totals){sum_lanes(squares), sum_lanes(products)};
}
