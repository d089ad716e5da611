/* The two kinds of `Work` of `job.h`: measuring a parameter's gradient, and updating it. */
#include "arrays.h"
#include "basis.h"
#include "entries.h"
#include "rotation.h"

enum { ENTRIES_AT_ONCE = 2048 };

typedef struct {
    const Parameter *p;
    const Settings *settings;
    Rule rule;
    int64_t parts;
    Totals totals[MOST_THREADS];
} Split;

INLINE int64_t boundary(const Split *split, int64_t part, int64_t count) {
    return count * part / split->parts;
}

INLINE Totals run_split(void (*task)(void *, int64_t), Split *split) {
    Totals all = {0};
    run_parts(task, split, split->parts, split->parts);
    for (int64_t part = 0; part < split->parts; part++)
        all.square += split->totals[part].square, all.product += split->totals[part].product;
    return all;
}

INLINE int is_edited(const Parameter *p) { return p->right_rank && ((real *)p->edits)[1] > 0.5; }
INLINE int64_t folded_width(const Parameter *p) { return (p->columns + p->folds - 1) / p->folds; }

/* One row's product of the folded gradient and the folded displacement. */
INLINE real folded_slope(const Parameter *p, const real *signs, int64_t row, const int folds) {
    const int64_t width = folded_width(p), columns = p->columns;
    const real *gradient = (real *)p->gradient + row * columns;
    const real *weights = (real *)p->weights + row * columns;
    vec total = {0};
    for (int64_t j = 0; j < width; j += LANES) {
        /* Lanes past the width read the next part. They are dropped below. */
        vec g = {0}, w = {0};
        if (j + (folds - 1) * width + LANES <= columns)
            UNROLLED (int k = 0; k < folds; k++) {
                g += signs[k] * load(gradient + j + k * width);
                w += signs[k] * load(weights + j + k * width);
            }
        else
            for (int64_t k = 0, at = j; at < columns && k < folds; k++, at += width) {
                g += signs[k] * load_first(gradient + at, columns - at);
                w += signs[k] * load_first(weights + at, columns - at);
            }
        vec products = g * (w - load_first((real *)p->origin + row * width + j, width - j));
        for (int64_t i = width - j; i < LANES; i++) products[i] = 0;
        total += products;
    }
    return sum_lanes(total);
}

static TARGET void measure_part(void *context, int64_t part) {
    Split *split = context;
    const Parameter *p = split->p;
    const int64_t first = boundary(split, part, p->rows), stop = boundary(split, part + 1, p->rows);
    const int64_t columns = p->columns, at = first * columns, count = (stop - first) * columns;
    const real *gradient = (real *)p->gradient + at;
    Totals totals = {0};
    if (split->settings->measures && p->folds > 1) {
        real signs[16];
        for (int k = 0; k < 16; k++) signs[k] = split->settings->signs[k];
        for (int64_t row = first; row < stop; row++, gradient += columns) {
            for (int64_t j = 0; j < columns; j += 64 / sizeof(real))
                __builtin_prefetch((real *)p->weights + (row + 1) * columns + j);
            totals.square += inner(gradient, gradient, NULL, columns);
            totals.product +=
                p->folds == 16 ? folded_slope(p, signs, row, 16) : folded_slope(p, signs, row, 4);
        }
    } else {
        totals.square = inner(gradient, gradient, NULL, count);
        if (split->settings->measures)
            totals.product =
                inner(gradient, (real *)p->weights + at, (real *)p->origin + at, count);
    }
    split->totals[part] = totals;
}

static TARGET int measure(const Parameter *p, const Settings *settings, int64_t threads,
                          Totals *totals) {
    Split split;
    split.p = p, split.settings = settings, split.parts = threads;
    *totals = run_split(measure_part, &split);
    if (is_edited(p)) totals->product *= settings->edited_share;
    return 1;
}

static TARGET void unrotated_part(void *context, int64_t part) {
    Split *split = context;
    const int64_t size = split->p->rows * split->p->columns, stop = boundary(split, part + 1, size);
    Totals totals = {0};
    for (int64_t at = boundary(split, part, size); at < stop; at += ENTRIES_AT_ONCE) {
        const int64_t count = smaller(ENTRIES_AT_ONCE, stop - at);
        const Totals own = step_entries(split->rule, split->p, split->settings->scale, at, count);
        totals.square += own.square, totals.product += own.product;
    }
    split->totals[part] = totals;
}

INLINE Totals update_unrotated(const Parameter *p, const Settings *settings, Rule rule,
                               int64_t threads) {
    const real factor = settings->scales_tables && p->table_scale ? *(real *)p->table_scale : 1;
    Split split;
    split.p = p, split.settings = settings, split.rule = rule, split.parts = threads;
    split.rule.length *= factor;
    const Totals totals = run_split(unrotated_part, &split);
    return (Totals){totals.square, totals.product * factor};
}

INLINE real weights_norm(const Parameter *p) {
    return (real)__builtin_sqrt(inner(p->weights, p->weights, NULL, p->rows * p->columns));
}

INLINE int refresh(Rotation *r, const Settings *settings) {
    const Parameter *p = r->p;
    const View left = transposed(by_rows(p->left, r->a)), right = by_rows(p->right, p->columns);
    const View left_sketch = transposed(by_rows(p->left_sketch, r->a));
    const View right_sketch = by_rows(p->right_sketch, p->columns);
    return run_pass(r, GATHER_MOMENTUM, NULL) &&
           improve_basis(left, left_sketch, r->a, p->rows, settings->tie_break, is_edited(p)) &&
           improve_basis(right, right_sketch, r->b, p->columns, settings->tie_break,
                         is_edited(p)) &&
           run_pass(r, SPLIT_MOMENTUM, NULL);
}

INLINE int update_rotated(const Parameter *p, const Settings *settings, Rule rule, int64_t threads,
                          Totals *totals) {
    real *edits = p->edits;
    if (p->refreshes && edits[0] > 0) {
        const double change = __builtin_fabs(weights_norm(p) - edits[0]);
        edits[1] +=
            settings->edit_weight * ((change > settings->edit_tolerance * edits[0]) - edits[1]);
    }
    Rotation r;
    r.p = p, r.rule = rule, r.parts = threads, r.a = p->left_rank, r.b = p->right_rank;
    r.scale = settings->scale, r.sketch_weight = settings->sketch_weight;
    if (!run_pass(&r, STEP, totals) || (p->refreshes && !refresh(&r, settings))) return 0;
    if (p->precedes_refresh) edits[0] = weights_norm(p);
    return 1;
}

static TARGET int update(const Parameter *p, const Settings *s, int64_t threads, Totals *totals) {
    const double step = (double)++*p->step;
    const Rule rule = {
        /* These weights give running means that are unbiased from the first step on. */
        .weight1 = (1 - s->beta1) / (1 - __builtin_pow(s->beta1, step)),
        .weight2 = (1 - s->beta2) / (1 - __builtin_pow(s->beta2, step)),
        .lean = s->lean,
        .floor = s->floor,
        .largest = s->largest_move,
        .length = s->length,
        .kept = 1 - s->shrink,
        .finds_masks = p->finds_masks,
    };
    for (int64_t i = 0; s->shrink && i < p->rows * folded_width(p); i++)
        ((real *)p->origin)[i] *= rule.kept; /* The decay is no part of the displacement. */
    if (p->right_rank) return update_rotated(p, s, rule, threads, totals);
    *totals = update_unrotated(p, s, rule, threads);
    return 1;
}
