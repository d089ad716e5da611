/* What `module.c` and the variants offer each other. */
#ifndef MODULE_H
#define MODULE_H

#include "batch/job.h"
#include "heads/job.h"

enum { MOST_THREADS = 64 }; /* That share one parameter of the batch step. */

/* There is one for each instruction set and dtype. */
typedef struct {
    int (*sweep)(const Job *job, Sums *sums); /* Returns 0 if it runs out of memory. */
    void (*solve_triangle)(void *triangles, int64_t k);
    Work *batch_step[2]; /* Measure, and update. */
} Variant;

/* Calls `task(context, part)` once for each part, on up to that many threads. */
void run_parts(void (*task)(void *, int64_t), void *context, int64_t parts, int64_t threads);

/* Memory that is valid until this thread's next call, or NULL. */
void *scratch(int64_t bytes);

#endif
