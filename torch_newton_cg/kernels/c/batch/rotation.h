/* Passes over a matrix G with the bases U (rows, a) and V (b, columns).
 *
 * G is split into the four `Blocks` of `batch/direction/basis.py`. With L for the block `on_left`,
 * the residual is `G - [U | GV'] [L; V]`, a single product of thin factors.
 * A first pass finds the products with U and V. A second one takes G in tiles, and subtracts,
 * normalises, adds back and moves each while it is in the cache.
 */
enum { TILE_ROWS = 24, TILE_COLUMNS = 4096 / sizeof(real) };

enum Pass {
    STEP,            /* Rotate the gradient, normalise it, rotate it back and move the weights. */
    GATHER_MOMENTUM, /* Rotate the momentum back, into the residual's array. */
    SPLIT_MOMENTUM,  /* Rotate it from there. */
};

typedef struct {
    const Parameter *p;
    Rule rule;
    enum Pass pass;
    int64_t parts, a, b, sketches;
    real scale, sketch_weight;
    View source, factors;   /* G, and `[U | GV']`. */
    View forward, backward; /* `-[L; V]`, and what takes its place on the way back. */
    View right_t, on_left_t, corner;
    View sums, tiles, outers, smalls; /* Each part has its own rows of these. */
    Totals totals[MOST_THREADS];
} Rotation;

INLINE int64_t first_row(const Rotation *r, int64_t part) {
    const int64_t tiles = rounded_up(r->p->rows, TILE_ROWS) / TILE_ROWS;
    return smaller(tiles * part / r->parts * TILE_ROWS, r->p->rows);
}

/* Only for fetching ahead, which never faults. */
INLINE const real *next_tile(const Rotation *r, int64_t i, int64_t j) {
    const int is_last = j + TILE_COLUMNS >= r->p->columns;
    return place(r->source, is_last ? i + TILE_ROWS : i, is_last ? 0 : j + TILE_COLUMNS);
}

INLINE View own_sums(const Rotation *r, int64_t part) {
    return from(r->sums, part * (r->a > r->b ? r->a : r->b), 0);
}

INLINE View cleared_sums(const Rotation *r, int64_t part, int64_t rows) {
    const View sums = own_sums(r, part);
    memset(sums.data, 0, rows * sums.row * sizeof(real));
    return sums;
}

/* In the parts' order, so that the result does not depend on which thread took which. */
INLINE View added_sums(const Rotation *r, int64_t rows) {
    for (int64_t part = 1; part < r->parts; part++)
        add_scaled(r->sums.data, 1, own_sums(r, part).data, rows * r->sums.row);
    return r->sums;
}

/* What the pass does to a block of leading coordinates, from row `first` of its moments on. */
APART double treat(const Rotation *r, View x, Moments moments, int64_t first, int64_t rows,
                   int64_t columns) {
    const View mean = from(by_rows(moments.mean, columns), first, 0);
    const View square = from(by_rows(moments.square, columns), first, 0);
    double total = 0;
    if (r->pass == GATHER_MOMENTUM) pack(x, mean, rows, columns, 1);
    for (int64_t i = 0; i < rows; i++) {
        real *line = place(x, i, 0), *m = place(mean, i, 0);
        if (r->pass == SPLIT_MOMENTUM) memcpy(m, line, columns * sizeof(real));
        if (r->pass == STEP)
            total += normalise(r->rule, line, m, place(square, i, 0), NULL, columns);
    }
    return total;
}

/* The first pass, on one part of the rows. */
static TARGET void project_part(void *context, int64_t part) {
    const Rotation *r = context;
    const int64_t a = r->a, b = r->b, columns = r->p->columns, stop = first_row(r, part + 1);
    const View tile = from(r->tiles, part * TILE_ROWS, 0), sums = cleared_sums(r, part, a);
    for (int64_t i = first_row(r, part); i < stop; i += TILE_ROWS) {
        const int64_t height = smaller(TILE_ROWS, stop - i);
        const View left = from(r->factors, i, 0), on_right = from(left, 0, a);
        for (int64_t j = 0; j < columns; j += TILE_COLUMNS) {
            const int64_t width = smaller(TILE_COLUMNS, columns - j);
            pack(tile, from(r->source, i, j), height, width, r->scale);
            multiply(on_right, j ? ADD : SET, tile, from(r->right_t, j, 0), height, width, b);
            const real *next = next_tile(r, i, j);
            const Ahead halves = {next, next + TILE_ROWS / 2 * columns, columns};
            multiply_ahead(from(sums, 0, j), ADD, transposed(left), tile, a, height, width, halves);
        }
    }
}

/* A held entry keeps a momentum of exactly zero. */
INLINE void store_momentum(real *mean, const real *x, int64_t count) {
    BY_VECTORS(count, {
        store_first(mean + i, n, (vec)((mask)load(x + i) & (load_first(mean + i, n) != 0)));
    });
}

/* The residual of the tile at (i, j). `outer` holds `[U | GV']` for the way back. */
INLINE void finish_tile(const Rotation *r, View tile, View outer, int64_t i, int64_t j,
                        int64_t height, int64_t width, Totals *totals) {
    const Parameter *p = r->p;
    const Rule rule = r->rule;
    const int64_t rank = r->a + r->b, first = i * p->columns + j;
    real *mean = (real *)p->residual.mean + first, *square = (real *)p->residual.square + first;
    real *weights = (real *)p->weights + first, *gradient = (real *)p->gradient + first;
    const real *next = next_tile(r, i, j);

    if (r->pass != GATHER_MOMENTUM)
        multiply_ahead(tile, ADD, from(r->factors, i, 0), from(r->forward, 0, j), height, rank,
                       width, (Ahead){mean, r->pass == STEP ? square : mean, p->columns});
    for (int64_t k = 0, at = 0; r->pass == STEP && k < height; k++, at += p->columns)
        totals->square +=
            normalise(rule, place(tile, k, 0), mean + at, square + at, gradient + at, width);
    if (r->pass != SPLIT_MOMENTUM)
        multiply_ahead(tile, ADD, outer, from(r->backward, 0, j), height, rank, width,
                       (Ahead){r->pass == STEP ? weights : next, next, p->columns});
    for (int64_t k = 0, at = 0; k < height; k++, at += p->columns) {
        const real *x = place(tile, k, 0);
        if (r->pass != STEP) store_momentum(mean + at, x, width);
        else totals->product += move(rule, weights + at, x, gradient + at, mean + at, width);
    }
}

/* The second pass, on one part of the rows. It also adds to the sketches. */
static TARGET void finish_part(void *context, int64_t part) {
    Rotation *r = context;
    const Parameter *p = r->p;
    const int64_t a = r->a, b = r->b, columns = p->columns, stop = first_row(r, part + 1);
    const View tile = from(r->tiles, part * TILE_ROWS, 0);
    const View outer = from(r->outers, part * TILE_ROWS, 0), leading = from(outer, 0, a);
    const View sketch = from(r->smalls, part * TILE_ROWS, 0);
    const View sums = cleared_sums(r, part, r->sketches ? b : 0);
    Totals totals = {0};
    for (int64_t i = first_row(r, part); i < stop; i += TILE_ROWS) {
        const int64_t height = smaller(TILE_ROWS, stop - i);
        const View left = from(r->factors, i, 0), on_right = from(left, 0, a);
        memcpy(outer.data, left.data, height * left.row * sizeof(real));
        if (r->pass != GATHER_MOMENTUM) multiply(leading, SUBTRACT, left, r->corner, height, a, b);
        totals.square += treat(r, leading, p->on_right, i, height, b);
        for (int64_t j = 0; j < columns; j += TILE_COLUMNS) {
            const int64_t width = smaller(TILE_COLUMNS, columns - j);
            pack(tile, from(r->source, i, j), height, width, r->scale);
            if (r->sketches) {
                multiply(from(sums, 0, j), ADD, transposed(on_right), tile, b, height, width);
                multiply(sketch, j ? ADD : SET, tile, from(r->on_left_t, j, 0), height, width, a);
            }
            finish_tile(r, tile, outer, i, j, height, width, &totals);
        }
        if (r->sketches)
            blend(from(by_rows(p->left_sketch, a), i, 0), sketch, height, a, r->sketch_weight);
    }
    r->totals[part] = totals;
}

INLINE void lay_out(Rotation *r, Arena *arena) {
    const int64_t a = r->a, b = r->b, columns = r->p->columns, tall = r->parts * TILE_ROWS;
    r->factors = new_view(arena, r->p->rows, a + rounded_up(b, LANES));
    r->outers = new_view(arena, tall, a + rounded_up(b, LANES));
    r->forward = new_view(arena, a + b, columns), r->backward = new_view(arena, a + b, columns);
    r->right_t = new_view(arena, columns, b), r->on_left_t = new_view(arena, columns, a);
    r->corner = new_view(arena, 2 * a, b);
    r->sums = new_view(arena, r->parts * (a > b ? a : b), columns);
    r->tiles = new_view(arena, tall, smaller(columns, TILE_COLUMNS));
    r->smalls = new_view(arena, tall, a);
}

/* Returns 0 if it runs out of memory. */
APART int run_pass(Rotation *r, enum Pass pass, Totals *totals) {
    const Parameter *p = r->p;
    const int64_t a = r->a, b = r->b, columns = p->columns;
    Arena arena = {0};
    lay_out(r, &arena);
    if (!fill_arena(&arena)) return 0;
    lay_out(r, &arena);
    r->pass = pass, r->sketches = pass == STEP && p->sketches;
    r->source = by_rows(pass == STEP ? p->gradient : p->residual.mean, columns);
    r->scale = pass == STEP ? r->scale : 1;

    const View right = from(r->backward, a, 0), corner = from(r->corner, a, 0);
    pack(r->factors, by_rows(p->left, a), p->rows, a, 1);
    pack(right, by_rows(p->right, columns), b, columns, 1);
    if (pass != GATHER_MOMENTUM) {
        pack(r->right_t, transposed(right), columns, b, 1);
        run_parts(project_part, r, r->parts, r->parts);
        const View on_left = added_sums(r, a);
        if (r->sketches) pack(r->on_left_t, transposed(on_left), columns, a, 1);
        multiply(r->corner, SET, on_left, r->right_t, a, columns, b);
        multiply(on_left, SUBTRACT, r->corner, right, a, b, columns);
        pack(r->backward, on_left, a, columns, 1);
        pack(r->forward, r->backward, a + b, columns, -1);
        pack(corner, r->corner, a, b, 1);
    }
    Totals own = {treat(r, r->backward, p->on_left, 0, a, columns), 0};
    own.square += treat(r, corner, p->on_both, 0, a, b);
    multiply(r->backward, ADD, corner, right, a, b, columns);

    run_parts(finish_part, r, r->parts, r->parts);
    if (r->sketches)
        blend(by_rows(p->right_sketch, columns), added_sums(r, b), b, columns, r->sketch_weight);
    for (int64_t part = 0; part < r->parts; part++)
        own.square += r->totals[part].square, own.product += r->totals[part].product * r->scale;
    if (pass == STEP) *totals = own;
    return 1;
}
