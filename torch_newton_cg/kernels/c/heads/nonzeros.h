/* Lists the nonzeros of dense rows, for a sparse copy. */

/* One bit for each of up to TILE numbers. */
INLINE uint32_t nonzeros(const real *numbers, int64_t count) {
    uint32_t bits = 0;
    if (count == TILE)
        for (int i = 0; i < TILE; i++) bits |= (uint32_t)(numbers[i] != 0) << i;
    else
        for (int i = 0; i < count; i++) bits |= (uint32_t)(numbers[i] != 0) << i;
    return bits;
}

/* A row's count may exceed its room. Only the first nonzeros are then listed. */
APART void list_nonzeros(const Job job, Tile *tile, int64_t first, int64_t count) {
    for (int64_t i = 0; i < count; i++, fetch_ahead(tile)) {
        int64_t start = (first + i) * job.list.room, found = 0;
        for (int64_t j = 0; j < job.width; j += TILE) {
            const int64_t from = job.width < TILE ? 0 : smaller(j, job.width - TILE);
            uint32_t left = nonzeros(tile->rows[i] + from, smaller(TILE, job.width)) >> (j - from);
            for (; left; left &= left - 1, found++) {
                if (found >= job.list.room) continue;
                const int32_t column = job.list.columns[start + found] = j + __builtin_ctz(left);
                ((real *)job.list.entries)[start + found] = tile->rows[i][column];
            }
        }
        job.list.counts[first + i] = (int32_t)found;
    }
}
