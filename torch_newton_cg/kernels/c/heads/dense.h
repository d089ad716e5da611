/* Products with a tile of dense rows, a pair of vectors at a time.
 *
 * A row's last pair ends where the row ends, and so overlaps the one before. Weights and sums are
 * packed to match, with `length` numbers for each output and zero weights on the overlap. */

enum { PAIR = 2 * LANES, LINE = 64 };
enum {
    MOST_OUTPUTS = 5
}; /* With two rows or two vectors each, their sums fill AVX2's registers. */

typedef struct {
    const real *rows[TILE];
    int64_t length, last; /* `last` is where the last pair starts in a row. */
    const real *centre;   /* If there is one, the forward product squares the centred entries. */
    /* The next tile is fetched from memory bit by bit, while this one is multiplied. */
    const char *next[TILE];
    int64_t row_bytes, next_row, next_byte, lines;
} Tile;

INLINE const char *dense_row(const Job *job, int64_t place) {
    int64_t row = job->rows ? job->rows[place] : job->first + place;
    return (const char *)job->entries + row * job->row_step * (job->is_double ? 8 : 4);
}

INLINE void copy_row(const Job *job, const char *from, const real *centre, real *restrict to) {
    const int64_t width = job->width, step = job->column_step;
    if (job->is_double)
        for (int64_t j = 0; j < width; j++) to[j] = (real)((const double *)from)[j * step];
    else if (step == 1)
        for (int64_t j = 0; j < width; j++) to[j] = ((const float *)from)[j];
    else
        for (int64_t j = 0; j < width; j++) to[j] = ((const float *)from)[j * step];
    for (int64_t j = 0; job->squares && j < width; j++)
        to[j] = (to[j] - centre[j]) * (to[j] - centre[j]);
}

/* Rows are read in place if they can be. Otherwise they are converted into `copies`. A short tile
 * repeats its last row. */
INLINE void open_tile(const Job *job, int64_t first, int64_t count, const real *centre,
                      real *copies, Tile *tile) {
    const int is_square_sum = job->squares && job->outputs == 1 && !job->total;
    const int is_in_place = job->column_step == 1 && job->is_double == DOUBLE &&
                            job->width >= PAIR && (!job->squares || is_square_sum);
    for (int64_t i = 0; i < TILE; i++) {
        tile->next[i] = dense_row(job, smaller(first + TILE + i, job->count - 1));
        if (i >= count) tile->rows[i] = tile->rows[i - 1];
        else if (is_in_place) tile->rows[i] = (const real *)dense_row(job, first + i);
        else {
            copy_row(job, dense_row(job, first + i), centre, copies + i * tile->length);
            tile->rows[i] = copies + i * tile->length;
        }
    }
    tile->centre = is_in_place && job->squares ? centre : NULL;
    tile->row_bytes = job->width * (job->is_double ? 8 : 4);
    tile->next_row = job->column_step == 1 ? 0 : TILE, tile->next_byte = 0;
}

INLINE void fetch_ahead(Tile *tile) {
    int64_t row = tile->next_row, byte = tile->next_byte;
    for (int64_t n = tile->lines; n > 0 && row < TILE; n--) {
        __builtin_prefetch(tile->next[row] + byte, 0, 2);
        if ((byte += LINE) >= tile->row_bytes) row++, byte = 0;
    }
    tile->next_row = row, tile->next_byte = byte;
}

INLINE void forward_block(Tile *tile, const real *weights, real *z, const int outputs,
                          const int rows, const int squares) {
    const int64_t length = tile->length, last = tile->last;
    for (int i = 0; i < TILE; i += rows) {
        vec sums[MOST_OUTPUTS][4] = {0};
        for (int64_t j = 0; j < length; j += PAIR) {
            UNROLLED (int half = 0; half < PAIR; half += LANES) {
                const int64_t at = smaller(j, last) + half;
                vec x[4];
                UNROLLED (int r = 0; r < rows; r++) {
                    x[r] = load(tile->rows[i + r] + at);
                    if (squares) x[r] -= load(tile->centre + at), x[r] *= x[r];
                }
                UNROLLED (int k = 0; k < outputs; k++) {
                    vec w = in_register(load(weights + k * length + j + half));
                    UNROLLED (int r = 0; r < rows; r++) sums[k][r] += w * x[r];
                }
            }
        }
        UNROLLED (int k = 0; k < outputs; k++) {
            UNROLLED (int r = 0; r < rows; r++) z[k * TILE + i + r] = sum_lanes(sums[k][r]);
        }
        fetch_ahead(tile);
    }
}

/* With few outputs, odd and even rows have sums of their own, so that additions need not wait. */
INLINE void backward_block(Tile *tile, const real *z, real *totals, const int outputs,
                           const int rows) {
    const int64_t length = tile->length;
    for (int64_t j = 0; j < length; j += PAIR) {
        const int64_t at = smaller(j, tile->last);
        vec sums[MOST_OUTPUTS][2][2] = {0};
#pragma GCC unroll 2
        for (int i = 0; i < TILE; i += rows) {
            UNROLLED (int r = 0; r < rows; r++) {
                vec left = load(tile->rows[i + r] + at),
                    right = load(tile->rows[i + r] + at + LANES);
                UNROLLED (int k = 0; k < outputs; k++) {
                    sums[k][r][0] += z[k * TILE + i + r] * left;
                    sums[k][r][1] += z[k * TILE + i + r] * right;
                }
            }
        }
        UNROLLED (int k = 0; k < outputs; k++) {
            UNROLLED (int half = 0; half < 2; half++) {
                real *to = totals + k * length + j + half * LANES;
                store(to, load(to) +
                              (rows == 1 ? sums[k][0][half] : sums[k][0][half] + sums[k][1][half]));
            }
        }
        fetch_ahead(tile);
    }
}

/* Splits the outputs that are left into blocks of nearly equal size, and returns the first's. */
INLINE int next_block(int left) { return left / ((left + MOST_OUTPUTS - 1) / MOST_OUTPUTS); }

/* Each case has its own copy of the loops, so that the sums stay in registers. */
APART void dense_forward(Tile *tile, const real *weights, int outputs, real *z) {
    if (tile->centre) return forward_block(tile, weights, z, 1, 4, 1);
    for (int64_t k = 0, count; k < outputs; k += count) {
        const real *own = weights + k * tile->length;
        switch (count = next_block(outputs - k)) {
        case 1: forward_block(tile, own, z + k * TILE, 1, 4, 0); break;
        case 2: forward_block(tile, own, z + k * TILE, 2, 4, 0); break;
        case 3: forward_block(tile, own, z + k * TILE, 3, 2, 0); break;
        case 4: forward_block(tile, own, z + k * TILE, 4, 2, 0); break;
        case 5: forward_block(tile, own, z + k * TILE, 5, 2, 0); break;
        }
    }
}

APART void dense_backward(Tile *tile, const real *z, int outputs, real *totals) {
    for (int64_t k = 0, count; k < outputs; k += count) {
        real *own = totals + k * tile->length;
        switch (count = next_block(outputs - k)) {
        case 1: backward_block(tile, z + k * TILE, own, 1, 2); break;
        case 2: backward_block(tile, z + k * TILE, own, 2, 2); break;
        case 3: backward_block(tile, z + k * TILE, own, 3, 1); break;
        case 4: backward_block(tile, z + k * TILE, own, 4, 1); break;
        case 5: backward_block(tile, z + k * TILE, own, 5, 1); break;
        }
    }
}

/* The lines to fetch at each call of `fetch_ahead`, so that the next tile is there in time. */
INLINE int64_t lines_per_call(const Job *job, int64_t length) {
    const int64_t lines = TILE * rounded_up(job->width * (job->is_double ? 8 : 4), LINE) / LINE;
    const int64_t forward = job->weight ? TILE / (job->outputs > 2 ? 2 : 4) : 0;
    const int64_t calls = forward + (job->total ? length / PAIR : 0);
    const int64_t blocks = rounded_up(job->outputs, MOST_OUTPUTS) / MOST_OUTPUTS;
    if (job->list.room) return lines / TILE;
    return lines / (calls * blocks + 1) + 1;
}
