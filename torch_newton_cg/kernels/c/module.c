/* The Python module: it picks an instruction set, and runs the kernels on torch's own threads. */
#include <Python.h>

#include <dlfcn.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "module.h"

#define OUT_OF_DATE "The kernels are out of date. Install them again."

/* The entry to the OpenMP runtime that torch has loaded. A pool of our own would compete with
 * torch's threads, which spin for a while after each operation. */
static void (*parallel)(void (*body)(void *), void *context, unsigned threads, unsigned flags);

/* OpenMP's threads do not survive a fork, and waiting for them would hang. */
static void after_fork(void) { parallel = NULL; }

typedef struct {
    void (*task)(void *, int64_t);
    void *context;
    int64_t parts;
    atomic_llong next;
} Queue;

static void take_parts(void *context) {
    Queue *queue = context;
    for (int64_t part; (part = atomic_fetch_add(&queue->next, 1)) < queue->parts;)
        queue->task(queue->context, part);
}

void run_parts(void (*task)(void *, int64_t), void *context, int64_t parts, int64_t threads) {
    Queue queue = {task, context, parts, 0};
    if (parallel && threads > 1 && parts > 1) parallel(take_parts, &queue, (unsigned)threads, 0);
    else take_parts(&queue);
}

/* Each calling thread keeps its memory between sweeps, since new pages take as long to map as a
 * sweep takes to use them. The first word of a block is its size. */
static pthread_key_t memory_key;
enum { MOST_KEPT = 1 << 26 };

void *scratch(int64_t bytes) {
    int64_t *block = pthread_getspecific(memory_key);
    if (!block || *block < bytes) {
        free(block);
        pthread_setspecific(memory_key, block = malloc(sizeof *block + bytes));
        if (block) *block = bytes;
    }
    return block ? block + 1 : NULL;
}

static void trim_scratch(void) {
    int64_t *block = pthread_getspecific(memory_key);
    if (block && *block > MOST_KEPT) free(block), pthread_setspecific(memory_key, NULL);
}

extern const Variant portable_float, portable_double, avx2_float, avx2_double, avx512_float,
    avx512_double;

static const Variant *const VARIANTS[][2] = {
    {&portable_float, &portable_double},
#ifdef __x86_64__
    {&avx2_float, &avx2_double},
    {&avx512_float, &avx512_double},
#endif
};

/* How many of the rows of VARIANTS this CPU can run. */
static int usable_variants(void) {
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 1;
    return __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") ? 3 : 2;
#else
    return 1;
#endif
}

static PyObject *sweep(PyObject *module, PyObject *arguments) {
    int variant, is_double, is_done;
    PyObject *packed;
    Job job;
    Sums sums = {0};
    if (!PyArg_ParseTuple(arguments, "ipS", &variant, &is_double, &packed)) return NULL;
    if (variant < 0 || variant >= usable_variants() || PyBytes_Size(packed) != sizeof job)
        return PyErr_Format(PyExc_RuntimeError, OUT_OF_DATE);
    memcpy(&job, PyBytes_AsString(packed), sizeof job);
    Py_BEGIN_ALLOW_THREADS
    is_done = VARIANTS[variant][is_double]->sweep(&job, &sums);
    trim_scratch();
    Py_END_ALLOW_THREADS
    if (!is_done) return PyErr_NoMemory();
    return Py_BuildValue("ddd", sums.loss, sums.along[0], sums.along[1]);
}

static PyObject *solve_triangles(PyObject *module, PyObject *arguments) {
    int variant, is_double, is_transposed;
    long long count, size, threads, at[3];
    if (!PyArg_ParseTuple(arguments, "ippLLLLLL", &variant, &is_double, &is_transposed, &count,
                          &size, &threads, at, at + 1, at + 2))
        return NULL;
    Triangles job = {size, is_transposed, (void *)at[0], (void *)at[1], (void *)at[2]};
    Py_BEGIN_ALLOW_THREADS
    run_parts(VARIANTS[variant][is_double]->solve_triangle, &job, count, threads);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

/* Lists the entries of a sparse matrix whose column has a place of 0 or more. */
static PyObject *select_columns(PyObject *module, PyObject *arguments) {
    long long height, at[7];
    if (!PyArg_ParseTuple(arguments, "LLLLLLLL", &height, at, at + 1, at + 2, at + 3, at + 4,
                          at + 5, at + 6))
        return NULL;
    const int32_t *starts = (void *)at[0], *stops = (void *)at[1], *columns = (void *)at[2];
    const int32_t *places = (void *)at[3];
    int32_t *offsets = (void *)at[4], *new_columns = (void *)at[5], *kept = (void *)at[6];
    int32_t count = offsets[0] = 0;
    for (int64_t row = 0; row < height; offsets[++row] = count)
        for (int32_t e = starts[row], stop = stops[row]; e < stop; e++) {
            const int32_t place = places[columns[e]];
            new_columns[count] = place, kept[count] = e;
            count += place >= 0;
        }
    Py_RETURN_NONE;
}

/* Small parameters are shared out among the threads, and each large one is split among them all. */
enum { LEAST_SHARED = 1 << 14 }; /* Fewer numbers are not worth waking a thread. */

typedef struct {
    Work *work;
    const Parameter *parameters;
    const Settings *settings;
    Totals *totals;
    int64_t largest_whole;
    atomic_int has_failed;
} Batch;

static int64_t size_of(const Parameter *p) { return p->rows * p->columns; }

static void work_on(Batch *batch, int64_t k, int64_t threads) {
    if (!batch->work(batch->parameters + k, batch->settings, threads, batch->totals + k))
        batch->has_failed = 1;
}

static void work_if_small(void *context, int64_t k) {
    Batch *batch = context;
    if (size_of(batch->parameters + k) <= batch->largest_whole) work_on(batch, k, 1);
}

static Totals run_batch(Batch *batch, int64_t count, int64_t threads) {
    int64_t size = 0;
    Totals all = {0};
    for (int64_t k = 0; k < count; k++) size += size_of(batch->parameters + k);
    threads = size < 2 * LEAST_SHARED ? 1 : threads;
    batch->largest_whole = size / (4 * threads) + 2 * LEAST_SHARED;
    run_parts(work_if_small, batch, count, threads);
    for (int64_t k = 0; k < count; k++) {
        const int64_t own = size_of(batch->parameters + k), most = own / LEAST_SHARED;
        if (own > batch->largest_whole) work_on(batch, k, most < threads ? most : threads);
        all.square += batch->totals[k].square, all.product += batch->totals[k].product;
    }
    return all;
}

static PyObject *batch_step(PyObject *module, PyObject *arguments) {
    int variant, is_double, updates;
    long long threads;
    PyObject *parameters, *packed;
    Settings settings;
    if (!PyArg_ParseTuple(arguments, "ippLSS", &variant, &is_double, &updates, &threads,
                          &parameters, &packed))
        return NULL;
    if (variant < 0 || variant >= usable_variants() || PyBytes_Size(packed) != sizeof settings ||
        PyBytes_Size(parameters) % sizeof(Parameter))
        return PyErr_Format(PyExc_RuntimeError, OUT_OF_DATE);
    memcpy(&settings, PyBytes_AsString(packed), sizeof settings);
    const int64_t count = PyBytes_Size(parameters) / sizeof(Parameter);
    Work *work = VARIANTS[variant][is_double]->batch_step[updates];
    Batch batch = {work, (void *)PyBytes_AsString(parameters), &settings,
                   calloc(count + 1, sizeof(Totals))};
    if (!batch.totals) return PyErr_NoMemory();
    Totals all;
    Py_BEGIN_ALLOW_THREADS
    all = run_batch(&batch, count, threads < MOST_THREADS ? threads : MOST_THREADS);
    trim_scratch();
    Py_END_ALLOW_THREADS
    free(batch.totals);
    return batch.has_failed ? PyErr_NoMemory() : Py_BuildValue("dd", all.square, all.product);
}

static PyMethodDef METHODS[] = {
    {"sweep", sweep, METH_VARARGS, NULL},
    {"solve_triangles", solve_triangles, METH_VARARGS, NULL},
    {"select_columns", select_columns, METH_VARARGS, NULL},
    {"batch_step", batch_step, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
static PyModuleDef MODULE = {PyModuleDef_HEAD_INIT, "compiled", NULL, -1, METHODS};

/* As the linker does for torch: among the global symbols, then in the libraries that torch loads.
 * conda-forge's torch keeps its own symbols local. */
static void *find_openmp(void) {
    void *found = dlsym(RTLD_DEFAULT, "GOMP_parallel");
    PyObject *torch = found ? NULL : PyImport_ImportModule("torch._C");
    PyObject *file = torch ? PyModule_GetFilenameObject(torch) : NULL;
    PyObject *path = file ? PyUnicode_EncodeFSDefault(file) : NULL;
    void *library = path ? dlopen(PyBytes_AsString(path), RTLD_LAZY | RTLD_NOLOAD) : NULL;
    Py_XDECREF(torch);
    Py_XDECREF(file);
    Py_XDECREF(path);
    PyErr_Clear();
    return library ? dlsym(library, "GOMP_parallel") : found;
}

PyMODINIT_FUNC PyInit_compiled(void) {
    *(void **)&parallel = find_openmp();
    if (pthread_key_create(&memory_key, free)) return PyErr_NoMemory();
    pthread_atfork(NULL, NULL, after_fork);
    PyObject *module = PyModule_Create(&MODULE);
    if (module && (PyModule_AddIntConstant(module, "VARIANTS", usable_variants()) ||
                   PyModule_AddIntConstant(module, "HAS_THREADS", parallel != NULL)))
        Py_CLEAR(module);
#ifdef Py_GIL_DISABLED
    if (module) PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);
#endif
    return module;
}
