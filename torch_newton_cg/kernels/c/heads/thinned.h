/* The product with a thinned softmax Hessian, which has only some (output, row) pairs.
 *
 * The rows are taken in bands that stay in the cache. The threads share out the outputs of a band,
 * so each sum has one writer, and the result does not depend on their number. */

enum { BAND_BYTES = 1 << 18, PAIRS_PER_PART = 1 << 9, GROUP = 4 };

typedef struct {
    const real *features;
    int32_t output, row;
    real p, z;
} Pair;

typedef struct {
    const Job *job;
    Pair *pairs; /* In the order of their outputs. */
    int64_t count, parts, is_backward;
} Band;

/* A part starts where an output does. */
INLINE Pair *start_of_part(const Band *band, int64_t part) {
    int64_t e = band->count * part / band->parts;
    while (0 < e && e < band->count && band->pairs[e].output == band->pairs[e - 1].output) e++;
    return band->pairs + e;
}

/* Some pairs of one output go together, and share the loads of its weights or its sums. */
INLINE void forward_group(const Job *job, Pair *group, const int count) {
    const int64_t width = job->width;
    const real *w = (const real *)job->weight + group->output * width, *bias = job->bias;
    vec sums[GROUP][2] = {0};
    int64_t j = 0;
    for (; j + PAIR <= width; j += PAIR) {
        const vec left = in_register(load(w + j)), right = in_register(load(w + j + LANES));
        UNROLLED (int n = 0; n < count; n++) {
            sums[n][0] += left * load(group[n].features + j);
            sums[n][1] += right * load(group[n].features + j + LANES);
        }
    }
    UNROLLED (int n = 0; n < count; n++) {
        real z = sum_lanes(sums[n][0] + sums[n][1]) + (bias ? bias[group->output] : 0);
        for (int64_t i = j; i < width; i++) z += w[i] * group[n].features[i];
        group[n].z = z;
    }
}

INLINE void backward_group(const Job *job, const Pair *group, const int count) {
    const int64_t width = job->width;
    real *total = (real *)job->total + group->output * width, *bias = job->bias_total;
    Pair own[GROUP]; /* No store can change a copy. */
    UNROLLED (int n = 0; n < count; n++) own[n] = group[n];
    int64_t j = 0;
    for (; j + LANES <= width; j += LANES) {
        vec sum = load(total + j);
        UNROLLED (int n = 0; n < count; n++) sum += own[n].z * load(own[n].features + j);
        store(total + j, sum);
    }
    UNROLLED (int n = 0; n < count; n++) {
        for (int64_t i = j; i < width; i++) total[i] += own[n].z * own[n].features[i];
        if (bias) bias[group->output] += own[n].z;
    }
}

static TARGET void pairs_part(void *context, int64_t part) {
    const Band *band = context;
    Pair *at = start_of_part(band, part), *end = start_of_part(band, part + 1);
    for (int count; at < end; at += count) {
        for (count = GROUP; count > end - at || at[count - 1].output != at->output;) count /= 2;
        UNROLLED (int size = 1; size <= GROUP; size *= 2) {
            if (count == size && band->is_backward) backward_group(band->job, at, size);
            if (count == size && !band->is_backward) forward_group(band->job, at, size);
        }
    }
}

/* As `softmax_hessian`. `means` has a number for each row of the job. */
INLINE void pairs_stage(const Band *band, real *means, int64_t start, int64_t stop) {
    const Array scale = band->job->scale;
    Pair *end = band->pairs + band->count;
    for (int round = 0; round < 2; round++) {
        memset(means + start, 0, (stop - start) * sizeof(real));
        for (Pair *at = band->pairs; at < end; at++) means[at->row] += at->p * at->z;
        for (Pair *at = band->pairs; at < end; at++) at->z -= means[at->row];
    }
    for (Pair *at = band->pairs; at < end; at++)
        at->z *= at->p * ((const real *)scale.data)[at->row * scale.row_step];
}

static TARGET int thinned_product(const Job *job) {
    const int32_t *starts = job->pairs.starts, *rows = job->pairs.rows;
    const int64_t outputs = job->outputs, first = job->pairs.first;
    /* With very many outputs, it is their weights that are worth reading only once. */
    int64_t height = BAND_BYTES / ((job->width + 1) * sizeof(real)) + 1;
    height = height > outputs / 4 ? height : outputs / 4;
    const int64_t most = smaller(starts[outputs], height * outputs);
    Pair *pairs = scratch(most * sizeof(Pair) + job->count * sizeof(real) + outputs * sizeof *rows);
    if (!pairs) return 0;
    real *means = (real *)(pairs + most);
    int32_t *next = (int32_t *)(means + job->count); /* Each output's first pair that is left. */
    for (int64_t k = 0; k < outputs; k++)
        for (next[k] = starts[k]; next[k] < starts[k + 1] && rows[next[k]] < first;) next[k]++;

    for (int64_t start = 0; start < job->count; start += height) {
        const int64_t stop = smaller(start + height, job->count);
        Band band = {job, pairs};
        for (int32_t k = 0; k < outputs; k++) {
            int32_t e = next[k], row;
            for (; e < starts[k + 1] && (row = rows[e] - first) < stop; e++) {
                const real *features = (const real *)dense_row(job, row);
                pairs[band.count++] = (Pair){features, k, row, ((const real *)job->pairs.p)[e]};
            }
            next[k] = e;
        }
        band.parts = smaller(band.count / PAIRS_PER_PART + 1, 2 * job->threads);
        run_parts(pairs_part, &band, band.parts, job->threads);
        pairs_stage(&band, means, start, stop);
        band.is_backward = 1;
        run_parts(pairs_part, &band, band.parts, job->threads);
    }
    return 1;
}
