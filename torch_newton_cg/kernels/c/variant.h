/* All kernels. Each file in `variants/` compiles them once, under the name VARIANT. */
#include "module.h"
#include "vector.h"

#include "batch/step.h"
#include "heads/sweep.h"

const Variant VARIANT = {sweep, solve_triangle, {measure, update}};
