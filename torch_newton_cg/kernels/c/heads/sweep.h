/* The sweep of `job.h`.
 *
 * The rows are cut into parts, each with sums of its own, which are then added in order. The cuts
 * depend only on the job, so the result does not depend on which thread takes which part.
 */
#include "dense.h"
#include "nonzeros.h"
#include "sparse.h"
#include "stages.h"
#include "thinned.h"
#include "triangles.h"

enum {
    LEAST_WORK = 1 << 17,  /* Multiplications that make another part worth a thread's waking. */
    PARTS_PER_THREAD = 8,  /* Several, so that a slow thread takes fewer, and sums stay short. */
    WORK_PER_SUM = 1 << 9, /* A further part must do this much for each of its own sums. */
    STAGE_WORK = 32,       /* A stage's work on one logit. */
    BUFFERS = 5,           /* For the biases' sums, the logits, the targets and two moves. */
    COLUMN_BLOCK = 256,
};

typedef struct {
    const Job *job;
    int64_t length, size;             /* Of one packed row or column, and of all of them. */
    int64_t output_step, column_step; /* Where a packed matrix has its entries. */
    int64_t moved_from, moved_by;     /* The columns of a dense row's last pair lie further on. */
    int64_t parts, room;              /* Each part has `room` numbers: sums, logits and copies. */
    real *weights, *centre, *rooms;
    Sums *sums; /* One for each part. */
} Plan;

INLINE int64_t packed_column(const Plan *plan, int64_t j) {
    return j * plan->column_step + (j >= plan->moved_from ? plan->moved_by : 0);
}

static TARGET void pack_columns(void *context, int64_t block) {
    const Plan plan = *(Plan *)context;
    const int64_t width = plan.job->width, outputs = plan.job->outputs;
    const int64_t start = block * COLUMN_BLOCK, stop = smaller(start + COLUMN_BLOCK, width);
    if (plan.job->starts)
        memset(plan.weights + start * plan.length, 0, (stop - start) * plan.length * sizeof(real));
    for (int64_t k = 0; k < outputs; k++) {
        const real *from = (const real *)plan.job->weight + k * width;
        real *to = plan.weights + k * plan.output_step;
        if (plan.job->starts)
            for (int64_t j = start; j < stop; j++) to[j * plan.length] = from[j];
        else
            for (int64_t j = start; j < stop; j++) to[packed_column(&plan, j)] = from[j];
    }
}

/* Adds the parts' sums into the first part's, and that to the total. */
static TARGET void add_columns(void *context, int64_t block) {
    const Plan plan = *(Plan *)context;
    const int64_t width = plan.job->width, outputs = plan.job->outputs;
    const int64_t start = block * COLUMN_BLOCK, stop = smaller(start + COLUMN_BLOCK, width);
    const int64_t from = start * plan.column_step,
                  to = packed_column(&plan, stop - 1) + plan.column_step;
    for (int64_t k = 0; k < (plan.job->starts ? 1 : outputs); k++) {
        real *restrict sums = plan.rooms + k * plan.output_step;
        for (int64_t part = 1; part < plan.parts; part++)
            for (int64_t i = from; i < to; i++) sums[i] += sums[part * plan.room + i];
    }
    for (int64_t k = 0; k < outputs; k++) {
        const real *sums = plan.rooms + k * plan.output_step;
        real *total = (real *)plan.job->total + k * width;
        for (int64_t j = start; j < stop; j++) total[j] += sums[packed_column(&plan, j)];
    }
}

static TARGET void sweep_part(void *context, int64_t part) {
    const Plan *plan = context;
    const Job job = *plan->job;
    const int64_t length = plan->length, tiles = rounded_up(job.count, TILE) / TILE;
    const int is_dense = job.entries && !job.starts;
    real *totals = plan->rooms + part * plan->room,
         *bias_sums = totals + (job.total ? plan->size : 0);
    const int64_t size = job.outputs * TILE;
    real *z = bias_sums + size, *copies = bias_sums + BUFFERS * size;
    Buffers buffers = {.outputs = job.outputs, .z = z, .given = z + size, .other = z + 2 * size};
    memset(totals, 0, (z + size - totals) * sizeof(real));
    memset(copies, 0, (totals + plan->room - copies) * sizeof(real));
    Tile tile = {.length = length, .last = length - PAIR - plan->moved_by};
    double sums[3][TILE] = {0};
    if (is_dense) tile.lines = lines_per_call(&job, length);

    for (int64_t t = tiles * part / plan->parts; t < tiles * (part + 1) / plan->parts; t++) {
        const int64_t first = t * TILE, count = smaller(TILE, job.count - first);
        if (is_dense) open_tile(&job, first, count, plan->centre, copies, &tile);
        if (job.list.room) {
            list_nonzeros(job, &tile, first, count);
            continue;
        }
        if (job.weight && job.starts)
            sparse_forward(job, first, count, plan->weights, length, copies, z);
        else if (job.weight) dense_forward(&tile, plan->weights, job.outputs, z);
        buffers.first = first, buffers.count = count;
        run_stage(&job, &buffers, sums);
        if (!job.total) continue;

        add_scaled(bias_sums, 1, z, size);
        if (job.starts) sparse_backward(job, first, count, z, length, copies, totals);
        else dense_backward(&tile, z, job.outputs, totals);
    }
    Sums own = {0};
    for (int i = 0; i < TILE; i++)
        own.loss += sums[0][i], own.along[0] += sums[1][i], own.along[1] += sums[2][i];
    plan->sums[part] = own;
}

static TARGET Plan make_plan(const Job *job) {
    Plan plan = {.job = job};
    int64_t per_row = job->width, copies;
    if (job->starts) {
        plan.length = copies = job->outputs == 1 ? 1 : rounded_up(job->outputs, LANES);
        plan.size = rounded_up(plan.length * job->width, TILE);
        plan.output_step = 1, plan.column_step = plan.length;
        per_row = LANES * job->row_step;
    } else {
        plan.length = rounded_up(job->width, PAIR);
        plan.size = rounded_up(plan.length * job->outputs, TILE), copies = plan.length * TILE;
        plan.output_step = plan.length, plan.column_step = 1;
        plan.moved_from = plan.length - PAIR;
        plan.moved_by = job->width < PAIR ? 0 : plan.length - job->width;
    }
    const int64_t work = job->count * job->outputs * (per_row + STAGE_WORK);
    const int64_t sums = plan.size + job->outputs * TILE;
    const int64_t each = smaller(work / WORK_PER_SUM / sums / job->threads, PARTS_PER_THREAD);
    plan.parts = smaller(job->threads * (each ? each : 1), work / LEAST_WORK + 1);
    plan.room =
        rounded_up((job->total ? plan.size : 0) + BUFFERS * job->outputs * TILE + copies, TILE);
    return plan;
}

static TARGET int sweep(const Job *job, Sums *sums) {
    if (job->pairs.starts) return thinned_product(job);
    Plan plan = make_plan(job);
    const int64_t centre_size = job->starts ? 0 : rounded_up(plan.length, TILE);
    const int64_t numbers = plan.size + centre_size + plan.parts * plan.room;
    char *memory = scratch(numbers * sizeof(real) + LINE + plan.parts * sizeof(Sums));
    if (!memory) return 0;
    plan.weights = (real *)(memory + (LINE - (uintptr_t)memory % LINE));
    plan.centre = plan.weights + plan.size, plan.rooms = plan.centre + centre_size;
    plan.sums = (Sums *)(plan.weights + numbers);

    const int64_t blocks = rounded_up(job->width, COLUMN_BLOCK) / COLUMN_BLOCK;
    const int64_t packers =
        plan.size * STAGE_WORK < LEAST_WORK * PARTS_PER_THREAD ? 1 : job->threads;
    if (!job->starts) memset(plan.weights, 0, (plan.size + centre_size) * sizeof(real));
    if (job->centre) memcpy(plan.centre, job->centre, job->width * sizeof(real));
    if (job->weight) run_parts(pack_columns, &plan, blocks, packers);

    run_parts(sweep_part, &plan, plan.parts, job->threads);

    for (Sums *part = plan.sums; part < plan.sums + plan.parts; part++)
        sums->loss += part->loss, sums->along[0] += part->along[0],
            sums->along[1] += part->along[1];
    if (job->total) run_parts(add_columns, &plan, blocks, packers);
    for (int64_t k = 0; job->bias_total && k < job->outputs; k++) {
        double sum = 0;
        for (int64_t part = 0; part < plan.parts; part++)
            for (int64_t i = 0; i < TILE; i++)
                sum += plan.rooms[part * plan.room + plan.size + k * TILE + i];
        ((real *)job->bias_total)[k] += (real)sum;
    }
    return 1;
}
