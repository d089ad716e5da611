/* Vectors of `real`, with exp and log1p. The including file defines DOUBLE, BYTES and TARGET. */
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline)) TARGET
#define APART static __attribute__((noinline)) TARGET
#define UNROLLED(...) _Pragma("GCC unroll 16") for (__VA_ARGS__)

#if DOUBLE
typedef double real;
typedef int64_t whole;
enum { FRACTION_BITS = 52, EXPONENT_BIAS = 1023, EXP_TERMS = 13, LOG_TERMS = 11, LEAST_LOG = -354 };
#else
typedef float real;
typedef int32_t whole;
enum { FRACTION_BITS = 23, EXPONENT_BIAS = 127, EXP_TERMS = 7, LOG_TERMS = 5, LEAST_LOG = -43 };
#endif

enum { LANES = BYTES / sizeof(real) };
typedef real vec __attribute__((vector_size(BYTES)));
typedef whole mask __attribute__((vector_size(BYTES)));

INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t rounded_up(int64_t count, int64_t unit) { return (count + unit - 1) / unit * unit; }
INLINE vec all(real x) { return x - (vec){0}; }
INLINE vec choose(mask is_first, vec a, vec b) {
    return (vec)((is_first & (mask)a) | (~is_first & (mask)b));
}

INLINE vec load(const real *from) {
    vec v;
    memcpy(&v, from, sizeof v);
    return v;
}

INLINE void store(real *to, vec v) { memcpy(to, &v, sizeof v); }

/* Keeps the compiler from loading v again for each use, which would make loads the bottleneck. */
INLINE vec in_register(vec v) {
#ifdef __x86_64__
    __asm__("" : "+v"(v));
#endif
    return v;
}

INLINE real sum_lanes(vec v) {
    union {
        vec whole;
        real __attribute__((vector_size(16))) pieces[BYTES / 16];
    } u = {v};
    UNROLLED (int i = 1; i < BYTES / 16; i++) u.pieces[0] += u.pieces[i];
#if DOUBLE
    return u.pieces[0][0] + u.pieces[0][1];
#else
    return (u.pieces[0][0] + u.pieces[0][2]) + (u.pieces[0][1] + u.pieces[0][3]);
#endif
}

INLINE void add_scaled(real *restrict z, real factor, const real *restrict other, int64_t size) {
    for (int64_t i = 0; i < size; i += LANES) store(z + i, load(z + i) + factor * load(other + i));
}

/* `exp(x) = power * (1 + fraction)`, with a power of 2. */
typedef struct {
    vec power, fraction;
} Exponential;

/* It has a floor, since products with denormal numbers can be far slower. */
INLINE Exponential split_exp(vec x) {
    const real overflow = (EXPONENT_BIAS + 1) * (real)0.6931471805599453;
    x = choose((mask)(x < LEAST_LOG), all(LEAST_LOG), x);
    x = choose((mask)(x > overflow), all(overflow), x);
    const real rounder =
        (real)1.5 * ((whole)1 << FRACTION_BITS); /* Adding it drops the fraction. */
    vec shifted = x * (real)1.4426950408889634 + rounder, n = shifted - rounder;
    vec rest = x - n * (real)0.693145751953125 - n * (real)1.4286068203094173e-6; /* x - n log 2 */
    vec series = all(1);
    UNROLLED (int k = EXP_TERMS; k > 1; k--) series = 1 + series * (rest * ((real)1 / k));
    mask exponent = (mask)shifted - (mask)all(rounder) + EXPONENT_BIAS;
    return (Exponential){(vec)(exponent << FRACTION_BITS), series * rest};
}

INLINE vec floored_exp(vec x) {
    Exponential e = split_exp(x);
    return e.power * (1 + e.fraction);
}

/* For x >= 0, from `1 + x = 2^n (1 + f)` and the series of `2 atanh(f / (2 + f))`. */
INLINE vec log_one_plus(vec x) {
    mask n = ((mask)((1 + x) * (real)1.4142135623730951) >> FRACTION_BITS) - EXPONENT_BIAS;
    vec f = choose(n == 0, x, (1 + x) * (vec)((EXPONENT_BIAS - n) << FRACTION_BITS) - 1);
    vec s = f / (2 + f), series = all(0);
    UNROLLED (int k = LOG_TERMS; k >= 0; k--) series = series * (s * s) + (real)2 / (2 * k + 1);
    return s * series + __builtin_convertvector(n, vec) * (real)0.6931471805599453;
}
