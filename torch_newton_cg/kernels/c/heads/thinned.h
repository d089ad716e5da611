/* Skipping zeros: those of a thinned softmax Hessian, and those of dense rows. */

/* One bit for each of up to TILE numbers. */
INLINE uint32_t nonzeros(const real *numbers, int64_t step, int64_t count) {
    uint32_t bits = 0;
    if (step == 1 && count == TILE)
        for (int i = 0; i < TILE; i++) bits |= (uint32_t)(numbers[i] != 0) << i;
    else
        for (int i = 0; i < count; i++) bits |= (uint32_t)(numbers[i * step] != 0) << i;
    return bits;
}

/* The products of `dense.h`, for only those pairs of an output and a row that are kept. */
APART void thinned_forward(Tile *tile, const real *weights, int64_t outputs, const Array kept,
                           int64_t first, int64_t count, real *z) {
    memset(z, 0, outputs * TILE * sizeof(real));
    for (int64_t k = 0; k < outputs; k++) {
        const real *own = weights + k * tile->length;
        const real *p = (const real *)kept.data + k * kept.output_step + first * kept.row_step;
        for (uint32_t left = nonzeros(p, kept.row_step, count); left; left &= left - 1) {
            const real *row = tile->rows[__builtin_ctz(left)];
            vec even = all(0), odd = all(0);
            for (int64_t j = 0; j < tile->length; j += PAIR) {
                even += load(own + j) * load(row + smaller(j, tile->last));
                odd += load(own + j + LANES) * load(row + smaller(j, tile->last) + LANES);
            }
            z[k * TILE + __builtin_ctz(left)] = sum_lanes(even + odd);
        }
        fetch_ahead(tile);
    }
}

APART void thinned_backward(Tile *tile, const real *z, int64_t outputs, real *totals) {
    const int64_t length = tile->length, last = tile->last;
    for (int64_t k = 0; k < outputs; k++) {
        real *own = totals + k * length;
        for (uint32_t left = nonzeros(z + k * TILE, 1, TILE); left; left &= left - 1) {
            const real *row = tile->rows[__builtin_ctz(left)],
                       slope = z[k * TILE + __builtin_ctz(left)];
            for (int64_t j = 0; j < length; j += PAIR) {
                UNROLLED (int half = 0; half < PAIR; half += LANES)
                    store(own + j + half,
                          load(own + j + half) + slope * load(row + smaller(j, last) + half));
            }
        }
    }
}

/* A row's count may exceed its room. Only the first nonzeros are then listed. */
APART void list_nonzeros(const Job job, Tile *tile, int64_t first, int64_t count) {
    for (int64_t i = 0; i < count; i++, fetch_ahead(tile)) {
        int64_t start = (first + i) * job.list.room, found = 0;
        for (int64_t j = 0; j < job.width; j += TILE) {
            const int64_t from = job.width < TILE ? 0 : smaller(j, job.width - TILE);
            uint32_t left =
                nonzeros(tile->rows[i] + from, 1, smaller(TILE, job.width)) >> (j - from);
            for (; left; left &= left - 1, found++) {
                if (found >= job.list.room) continue;
                const int32_t column = job.list.columns[start + found] = j + __builtin_ctz(left);
                ((real *)job.list.entries)[start + found] = tile->rows[i][column];
            }
        }
        job.list.counts[first + i] = (int32_t)found;
    }
}
