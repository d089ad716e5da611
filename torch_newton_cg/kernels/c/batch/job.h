/* The batch step for a list of parameters. `batch/direction/fused.py` fills in every field, and
 * `batch/direction/reference.py` is the same step in torch's operations. */
#ifndef BATCH_JOB_H
#define BATCH_JOB_H

#include <stdint.h>

/* A running mean and a running mean square. */
typedef struct {
    void *mean, *square;
} Moments;

/* A parameter as a matrix, with its state. All arrays are contiguous. */
typedef struct {
    int64_t rows, columns, left_rank, right_rank, folds;
    /* Which of the occasional work is due at this step. */
    int64_t sketches, refreshes, precedes_refresh, finds_masks;
    int64_t *step;
    void *weights, *gradient;
    Moments residual;
    void *origin;
    union {
        void *table_scale; /* If both ranks are 0. It may be NULL. */
        struct {
            void *left, *left_sketch;   /* (rows, left_rank), which may be empty */
            void *right, *right_sketch; /* (right_rank, columns) */
            Moments on_left, on_right, on_both;
            void *edits; /* The weights' norm, and the share of checks that found it changed. */
        };
    };
} Parameter;

/* The method's constants, and then the numbers of one step. */
typedef struct {
    double signs[16], edited_share, edit_tolerance, edit_weight, sketch_weight, tie_break;
    double largest_move;
    double scale, beta1, beta2, lean, floor, length, shrink, scales_tables, measures;
} Settings;

/* Of a measurement: the gradient's squared norm, and its product with the displacement.
 * Of an update: the momentum's squared norm, and the gradient's product with the step. */
typedef struct {
    double square, product;
} Totals;

/* It works on one parameter with that many threads, and returns 0 if it runs out of memory. */
typedef int Work(const Parameter *, const Settings *, int64_t threads, Totals *);

#endif
