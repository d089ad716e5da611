/* Sums and products of small arrays. */

/* The lanes from `count` on are zero. */
INLINE vec load_first(const real *from, int64_t count) {
    if (count >= LANES) return load(from);
    vec v = {0};
    for (int i = 0; i < count; i++) v[i] = from[i];
    return v;
}

INLINE void store_first(real *to, int64_t count, vec v) {
    if (count >= LANES) return store(to, v);
    for (int i = 0; i < count; i++) to[i] = v[i];
}

/* Runs a statement for each vector of `count` numbers. It has `n` of them, from `i` on. */
#define BY_VECTORS(count, ...)                                                                     \
    do {                                                                                           \
        int64_t i = 0;                                                                             \
        for (const int64_t n = LANES; i + n <= (count); i += n) {                                  \
            __VA_ARGS__;                                                                           \
        }                                                                                          \
        if (i < (count)) {                                                                         \
            const int64_t n = (count)-i;                                                           \
            __VA_ARGS__;                                                                           \
        }                                                                                          \
    } while (0)

/* `x'(y - offset)`. `offset` may be NULL. Partial sums are short, so that they stay accurate. */
INLINE double inner(const real *x, const real *y, const real *offset, int64_t count) {
    enum { LONGEST = 1024, CHAINS = 4 };
    double total = 0;
    int64_t i = 0;
    for (; i + CHAINS * LANES <= count;) {
        vec sums[CHAINS] = {0};
        for (const int64_t stop = smaller(i + LONGEST, count); i + CHAINS * LANES <= stop;)
            UNROLLED (int k = 0; k < CHAINS; k++, i += LANES)
                sums[k] += load(x + i) * (offset ? load(y + i) - load(offset + i) : load(y + i));
        total += sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
    }
    real rest = 0;
    for (; i < count; i++) rest += x[i] * (offset ? y[i] - offset[i] : y[i]);
    return total + rest;
}

/* Entry (i, j) is at `data[i * row + j * column]`. */
typedef struct {
    real *data;
    int64_t row, column;
} View;

INLINE View by_rows(const void *data, int64_t row) { return (View){(real *)data, row, 1}; }
INLINE View transposed(View a) { return (View){a.data, a.column, a.row}; }
INLINE real *place(View a, int64_t i, int64_t j) { return a.data + i * a.row + j * a.column; }
INLINE View from(View a, int64_t i, int64_t j) { return (View){place(a, i, j), a.row, a.column}; }

/* `to = factor * a`, where `to` has contiguous rows. They get zeros up to a whole vector. */
APART void pack(View to, View a, int64_t rows, int64_t columns, real factor) {
    for (int64_t r = 0; r < rows; r++) {
        real *line = place(to, r, 0);
        const real *source = place(a, r, 0);
        if (a.column == 1) BY_VECTORS(columns, store(line + i, factor * load_first(source + i, n)));
        else
            for (int64_t j = 0; j < rounded_up(columns, LANES); j++)
                line[j] = j < columns ? factor * source[j * a.column] : 0;
    }
}

/* `to += weight * (a - to)` */
APART void blend(View to, View a, int64_t rows, int64_t columns, real weight) {
    for (int64_t i = 0; i < rows; i++)
        for (int64_t j = 0; j < columns; j++)
            *place(to, i, j) += weight * (*place(a, i, j) - *place(to, i, j));
}

enum Into { SET, ADD, SUBTRACT };

INLINE void multiply_block(View c, enum Into into, View a, View b, int64_t depth, const int rows,
                           const int vectors) {
    vec sums[8][2] = {0};
    if (into == ADD)
        UNROLLED (int r = 0; r < rows; r++)
            UNROLLED (int v = 0; v < vectors; v++) sums[r][v] = load(place(c, r, 0) + v * LANES);
    for (const real *x = a.data, *y = b.data; depth--; x += a.column, y += b.row) {
        vec line[2];
        UNROLLED (int v = 0; v < vectors; v++) line[v] = in_register(load(y + v * LANES));
        UNROLLED (int r = 0; r < rows; r++) {
            const vec factor = all(x[r * a.row]);
            UNROLLED (int v = 0; v < vectors; v++) sums[r][v] += factor * line[v];
        }
    }
    UNROLLED (int r = 0; r < rows; r++)
        UNROLLED (int v = 0; v < vectors; v++) {
            real *to = place(c, r, 0) + v * LANES;
            store(to, into == SUBTRACT ? load(to) - sums[r][v] : sums[r][v]);
        }
}

/* Two arrays of c's shape that are needed next. They are fetched while c is computed. */
typedef struct {
    const real *first, *second;
    int64_t row;
} Ahead;

INLINE void multiply_strip(View c, enum Into into, View a, View b, int64_t rows, int64_t depth,
                           Ahead ahead, const int vectors) {
    const int most = vectors == 1 ? 8 : 6; /* Rows whose sums fit the registers. */
    for (int64_t i = 0, count; i < rows; i += count) {
        const View own_c = from(c, i, 0), own_a = from(a, i, 0);
        count = rows - i >= most && (rows - i != 8 || most == 8) ? most : rows - i >= 4 ? 4 : 1;
        for (int64_t r = i; ahead.first && r < i + count; r++) {
            __builtin_prefetch(ahead.first + r * ahead.row, 0, 2);
            __builtin_prefetch(ahead.second + r * ahead.row, 0, 2);
        }
        if (count == most) multiply_block(own_c, into, own_a, b, depth, most, vectors);
        else if (count == 4) multiply_block(own_c, into, own_a, b, depth, 4, vectors);
        else multiply_block(own_c, into, own_a, b, depth, 1, vectors);
    }
}

/* Puts `a b` into c. The rows of b and c are contiguous, and padded to whole vectors. */
APART void multiply_ahead(View c, enum Into into, View a, View b, int64_t rows, int64_t depth,
                          int64_t columns, Ahead ahead) {
    for (int64_t j = 0; j < columns; j += 2 * LANES) {
        const View own_c = from(c, 0, j), own_b = from(b, 0, j);
        const Ahead own =
            ahead.first ? (Ahead){ahead.first + j, ahead.second + j, ahead.row} : ahead;
        if (j + LANES < columns) multiply_strip(own_c, into, a, own_b, rows, depth, own, 2);
        else multiply_strip(own_c, into, a, own_b, rows, depth, own, 1);
    }
}

INLINE void multiply(View c, enum Into into, View a, View b, int64_t rows, int64_t depth,
                     int64_t columns) {
    multiply_ahead(c, into, a, b, rows, depth, columns, (Ahead){0});
}

/* Hands out parts of a block of memory. With no block, it only adds up their sizes. */
typedef struct {
    real *block;
    int64_t used;
} Arena;

INLINE View new_view(Arena *arena, int64_t rows, int64_t columns) {
    /* Rows that are a large power of 2 apart would compete for the same places in the cache. */
    const int64_t row = rounded_up(columns, LANES) + (columns >= 128 ? 64 / sizeof(real) : 0);
    const View view = by_rows(arena->block ? arena->block + arena->used : NULL, row);
    arena->used += rounded_up(rows * row, 64 / sizeof(real));
    return view;
}

/* Gets as much memory as has been asked for, and starts again. Returns 0 if there is none. */
INLINE int fill_arena(Arena *arena) {
    char *memory = scratch(arena->used * sizeof(real) + 64);
    *arena = (Arena){memory ? (real *)(memory + (64 - (uintptr_t)memory % 64)) : NULL, 0};
    return memory != NULL;
}
