/* From a tile's logits to its slopes, in place. Every buffer here has TILE numbers for each output,
 * so the lanes of a vector are rows. Rows past the end read as 0, and are never written back. */

typedef struct {
    int64_t outputs, first, count;
    real *z, *given, *other, scale[TILE], values[TILE];
} Buffers;

/* With many outputs, each one's numbers lie in another page. They are fetched this far ahead. */
enum { OUTPUTS_AHEAD = 16 };

#define EACH_VECTOR(i) UNROLLED (int i = 0; i < TILE; i += LANES)
#define EACH_OUTPUT(at, b, i) for (int64_t at = i, end = (b)->outputs * TILE; at < end; at += TILE)

INLINE int64_t fetch_distance(Array array, int64_t outputs) {
    return outputs > 4 * OUTPUTS_AHEAD ? OUTPUTS_AHEAD * array.output_step : TILE;
}

INLINE void read_tile(const Buffers *b, Array array, int64_t outputs, real *to) {
    const int64_t count = b->count, step = array.row_step, ahead = fetch_distance(array, outputs);
    const real *from = (const real *)array.data + b->first * step;
    for (int64_t k = 0; k < outputs; k++, from += array.output_step, to += TILE) {
        if (count == TILE && step == 1) {
            EACH_VECTOR (i) store(to + i, load(from + i)), __builtin_prefetch(from + ahead + i);
        } else if (count == TILE && step == 0) {
            EACH_VECTOR (i) store(to + i, all(*from));
        } else
            for (int64_t i = 0; i < TILE; i++) to[i] = i < count ? from[i * step] : 0;
    }
}

INLINE void write_tile(const Buffers *b, Array array, int64_t outputs, const real *from) {
    if (!array.data) return;
    const int64_t count = b->count, step = array.row_step, ahead = fetch_distance(array, outputs);
    real *to = (real *)array.data + b->first * step;
    for (int64_t k = 0; k < outputs; k++, to += array.output_step, from += TILE) {
        if (count == TILE && step == 1) {
            EACH_VECTOR (i) store(to + i, load(from + i)), __builtin_prefetch(to + ahead + i);
        } else
            for (int64_t i = 0; i < count; i++) to[i * step] = from[i];
    }
}

INLINE void softmax_hessian(Buffers *b, real *z, const real *p) {
    for (int i = 0; i < TILE; i += LANES) {
        vec scale = load(b->scale + i), mean = all(0), error = all(0);
        EACH_OUTPUT (at, b, i) mean += load(p + at) * load(z + at);
        /* A second round removes the first one's round-off where p is near 1. */
        EACH_OUTPUT (at, b, i) error += load(p + at) * (load(z + at) - mean);
        EACH_OUTPUT (at, b, i) store(z + at, scale * load(p + at) * (load(z + at) - mean - error));
    }
}

/* The curvatures take the place of the signs. */
INLINE void logistic_loss(Buffers *b, real *z, real *signs) {
    EACH_VECTOR (i) {
        vec scale = load(b->scale + i), value = all(0);
        EACH_OUTPUT (at, b, i) {
            vec sign = load(signs + at), error = sign * load(z + at);
            mask is_wrong = (mask)(error > 0);
            vec odds = floored_exp(choose(is_wrong, -error, error));
            vec likely = 1 / (1 + odds), unlikely = odds * likely;
            value += choose(is_wrong, error, all(0)) + log_one_plus(odds);
            store(z + at, scale * sign * choose(is_wrong, likely, unlikely));
            store(signs + at, scale * likely * unlikely);
        }
        store(b->values + i, scale * value);
    }
}

/* The curvatures take the place of the logarithms. */
INLINE void gamma_loss(Buffers *b, real *z, real *logarithms) {
    EACH_VECTOR (i) {
        vec scale = load(b->scale + i), value = all(0);
        EACH_OUTPUT (at, b, i) {
            vec error = load(logarithms + at) - load(z + at);
            Exponential ratio = split_exp(error);
            vec whole_ratio = ratio.power * (1 + ratio.fraction);
            /* Near a good fit, subtracting 1 from the ratio would leave only round-off. */
            vec excess = choose((mask)(ratio.power == 1), ratio.fraction, whole_ratio - 1);
            value += excess - error;
            store(z + at, -scale * excess);
            store(logarithms + at, scale * whole_ratio);
        }
        store(b->values + i, choose((mask)(scale == 0), all(0), scale * value));
    }
}

INLINE void softmax_loss(Buffers *b, real *z, Array targets, real *p) {
    whole labels[TILE] = {0};
    for (int64_t i = 0; i < b->count; i++)
        labels[i] = (whole)((const int64_t *)targets.data)[(b->first + i) * targets.row_step];
    for (int i = 0; i < TILE; i += LANES) {
        mask label;
        memcpy(&label, labels + i, sizeof label);
        vec most = load(z + i), own_logit = most, own = all(0), others = all(0);
        EACH_OUTPUT (at, b, i) {
            most = choose((mask)(load(z + at) > most), load(z + at), most);
            own_logit = choose(label == (whole)(at / TILE), load(z + at), own_logit);
        }
        /* On a well fitted row, 1 - p[label] would be all round-off. The others' sum is not. */
        EACH_OUTPUT (at, b, i) {
            vec odds = floored_exp(load(z + at) - most);
            store(p + at, odds);
            own = choose(label == (whole)(at / TILE), odds, own);
            others += choose(label == (whole)(at / TILE), all(0), odds);
        }
        vec scale = load(b->scale + i), share = 1 / (own + others);
        EACH_OUTPUT (at, b, i) {
            store(z + at,
                  scale * share * choose(label == (whole)(at / TILE), -others, load(p + at)));
            store(p + at, share * load(p + at));
        }
        store(b->values + i, scale * (most - own_logit + log_one_plus(others + (own - 1))));
    }
}

/* The sums over the rows are in double, with one for each place in a tile. */
INLINE void accumulate(double *restrict sums, const real *restrict terms) {
    for (int i = 0; i < TILE; i++) sums[i] += terms[i];
}

APART void run_stage(const Job *job, Buffers *b, double sums[3][TILE]) {
    const int64_t outputs = b->outputs, size = outputs * TILE;
    real *z = b->z, *given = b->given, *other = b->other;
    for (int64_t k = 0; job->bias && k < outputs; k++) {
        const real bias = ((const real *)job->bias)[k];
        EACH_VECTOR (i) store(z + k * TILE + i, load(z + k * TILE + i) + bias);
    }
    if (job->weight) write_tile(b, job->logits, outputs, z);
    else read_tile(b, job->logits, outputs, z);
    if (job->offset.data) read_tile(b, job->offset, outputs, other), add_scaled(z, 1, other, size);
    for (int m = 0; m < 2 && job->moves[m].data; m++) {
        read_tile(b, job->moves[m], outputs, other + m * size);
        if (job->steps[m]) add_scaled(z, (real)job->steps[m], other + m * size, size);
    }

    if (job->stage == DIAGONAL_HESSIAN) {
        read_tile(b, job->scale, outputs, given);
        for (int64_t i = 0; i < size; i += LANES) store(z + i, load(z + i) * load(given + i));
    } else if (job->stage != IDENTITY) {
        read_tile(b, job->scale, 1, b->scale);
        if (job->stage == SOFTMAX_LOSS) softmax_loss(b, z, job->targets, given);
        else read_tile(b, job->targets, outputs, given);
        if (job->stage == SOFTMAX_HESSIAN) softmax_hessian(b, z, given);
        if (job->stage == LOGISTIC_LOSS) logistic_loss(b, z, given);
        if (job->stage == GAMMA_LOSS) gamma_loss(b, z, given);
    }
    if (job->stage >= LOGISTIC_LOSS) {
        accumulate(sums[0], b->values);
        write_tile(b, job->values, 1, b->values);
        write_tile(b, job->slopes, outputs, z);
        write_tile(b, job->curvatures, outputs, given);
    }

    for (int64_t k = 0; b->count < TILE && k < outputs; k++)
        memset(z + k * TILE + b->count, 0, (TILE - b->count) * sizeof(real));
    for (int m = 0; m < 2 && job->moves[m].data; m++) {
        EACH_VECTOR (i) {
            vec along = all(0);
            EACH_OUTPUT (at, b, i) along += load(z + at) * load(other + m * size + at);
            store(b->values + i, along);
        }
        accumulate(sums[1 + m], b->values);
    }
}
