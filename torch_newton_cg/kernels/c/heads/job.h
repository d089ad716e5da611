/* One sweep over some rows of a head's features. `heads.py` checks and fills in every field.
 *
 * The rows are taken in tiles. Each tile goes through three stages while it is in the cache:
 *
 *   1. its logits z are computed from `weight` and `bias`, or else read from `logits`;
 *   2. the `stage` turns z into slopes;
 *   3. if there is a `total`, the slopes times the rows are added to it.
 */
#ifndef JOB_H
#define JOB_H

#include <stdint.h>

enum { TILE = 32 }; /* Rows in a tile: a multiple of every vector's length. */

enum Stage {
    IDENTITY,
    DIAGONAL_HESSIAN, /* `scale * z` */
    SOFTMAX_HESSIAN,  /* `scale * (diag(p) - p p') z`, with p in `targets` */
    LOGISTIC_LOSS,    /* `targets` is -1 for the label 1, and 1 for 0 */
    SOFTMAX_LOSS,     /* `targets` holds int64 labels */
    GAMMA_LOSS,       /* `targets` holds the targets' logarithms */
};

/* Numbers for each output and row. `data` may be NULL, and the steps, in elements, may be 0. */
typedef struct {
    void *data;
    int64_t output_step, row_step;
} Array;

typedef struct {
    /* The features: dense, or sparse if there are `starts`. Without `entries` there are none. */
    const void *entries;
    const int32_t *starts, *stops, *columns;
    int64_t row_step, column_step; /* If sparse, `row_step` is the mean length of a row. */
    int64_t width, is_double;
    /* The rows are `rows[0 .. count)`, or else `first .. first + count`. */
    const int64_t *rows;
    int64_t first, count;
    /* With `squares`, each entry x stands for `(x - centre)^2`. A sparse matrix has no centre. */
    int64_t squares;
    const void *centre;

    int64_t outputs, stage, threads;
    const void *weight, *bias;
    Array logits, offset, scale, targets; /* Logits are written if there is a weight. */
    Array values, slopes, curvatures;     /* What a loss writes. Softmax's curvatures are its p. */
    void *total, *bias_total;
    /* For a line search: `steps` times `moves` is added to z. */
    Array moves[2];
    double steps[2];
    /* For dense rows of `real`, softmax's p may be a CSR matrix, from its column `first` on. */
    struct {
        const int32_t *starts, *rows;
        const void *p;
        int64_t first;
    } pairs;
    /* Instead of all that, a job may list each dense row's nonzeros, in `room` places for each. */
    struct {
        int64_t room;
        int32_t *counts, *columns;
        void *entries;
    } list;
} Job;

/* Over all rows: the loss, and the slopes times each move. */
typedef struct {
    double loss, along[2];
} Sums;

/* Lower triangular matrices, stored by column, with one vector for each. `right` is overwritten. */
typedef struct {
    int64_t size, is_transposed;
    void *factors, *right, *solution;
} Triangles;

#endif
