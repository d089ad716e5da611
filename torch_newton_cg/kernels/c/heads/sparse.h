/* Products with a sparse row. Weights and sums have `length` numbers for each column: 1 for a
 * single output, and otherwise whole vectors. */

enum { MOST_VECTORS = 4 };

typedef struct {
    int64_t start, stop;
} Span;

INLINE Span sparse_row(const Job *job, int64_t place) {
    int64_t row = job->rows ? job->rows[place] : job->first + place;
    return (Span){job->starts[row], job->stops[row]};
}

INLINE real entry(const Job *job, int64_t e) {
    real x =
        job->is_double ? (real)((const double *)job->entries)[e] : ((const float *)job->entries)[e];
    return job->squares ? x * x : x;
}

INLINE void forward_vectors(const Job *job, Span row, const real *weights, int64_t length,
                            real *out, const int vectors) {
    vec sums[MOST_VECTORS] = {0};
    for (int64_t e = row.start; e < row.stop; e++) {
        const real x = entry(job, e), *own = weights + job->columns[e] * length;
        UNROLLED (int v = 0; v < vectors; v++) sums[v] += x * load(own + v * LANES);
    }
    UNROLLED (int v = 0; v < vectors; v++) store(out + v * LANES, sums[v]);
}

INLINE void backward_vectors(const Job *job, Span row, const real *in, int64_t length, real *totals,
                             const int vectors) {
    vec slopes[MOST_VECTORS];
    UNROLLED (int v = 0; v < vectors; v++) slopes[v] = load(in + v * LANES);
    for (int64_t e = row.start; e < row.stop; e++) {
        real x = entry(job, e), *own = totals + job->columns[e] * length;
        UNROLLED (int v = 0; v < vectors; v++)
            store(own + v * LANES, load(own + v * LANES) + x * slopes[v]);
    }
}

/* `spare` has room for one row's `length` outputs. The job is a copy, which no store can change. */
APART void sparse_forward(const Job job, int64_t first, int64_t count, const real *weights,
                          int64_t length, real *spare, real *z) {
    for (int64_t i = 0; i < count; i++) {
        Span row = sparse_row(&job, first + i);
        if (length == 1) {
            real sums[4] = {0}; /* Several, so that additions need not wait for each other. */
            int64_t e = row.start;
            for (; e + 4 <= row.stop; e += 4) {
                UNROLLED (int r = 0; r < 4; r++)
                    sums[r] += entry(&job, e + r) * weights[job.columns[e + r]];
            }
            for (; e < row.stop; e++) sums[0] += entry(&job, e) * weights[job.columns[e]];
            z[i] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
            continue;
        }
        for (int64_t k = 0; k < length; k += MOST_VECTORS * LANES) {
            switch ((length - k) / LANES) {
            case 1: forward_vectors(&job, row, weights + k, length, spare + k, 1); break;
            case 2: forward_vectors(&job, row, weights + k, length, spare + k, 2); break;
            case 3: forward_vectors(&job, row, weights + k, length, spare + k, 3); break;
            default: forward_vectors(&job, row, weights + k, length, spare + k, 4);
            }
        }
        for (int64_t k = 0; k < job.outputs; k++) z[k * TILE + i] = spare[k];
    }
}

APART void sparse_backward(const Job job, int64_t first, int64_t count, const real *z,
                           int64_t length, real *spare, real *totals) {
    for (int64_t i = 0; i < count; i++) {
        Span row = sparse_row(&job, first + i);
        if (length == 1) {
            const real slope = z[i];
#pragma GCC unroll 4
            for (int64_t e = row.start; e < row.stop; e++)
                totals[job.columns[e]] += entry(&job, e) * slope;
            continue;
        }
        for (int64_t k = 0; k < job.outputs; k++) spare[k] = z[k * TILE + i];
        for (int64_t k = 0; k < length; k += MOST_VECTORS * LANES) {
            switch ((length - k) / LANES) {
            case 1: backward_vectors(&job, row, spare + k, length, totals + k, 1); break;
            case 2: backward_vectors(&job, row, spare + k, length, totals + k, 2); break;
            case 3: backward_vectors(&job, row, spare + k, length, totals + k, 3); break;
            default: backward_vectors(&job, row, spare + k, length, totals + k, 4);
            }
        }
    }
}
