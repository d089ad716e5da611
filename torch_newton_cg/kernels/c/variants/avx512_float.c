#ifdef __x86_64__
#define VARIANT avx512_float
#define DOUBLE 0
#define BYTES 64
#define TARGET __attribute__((target("avx512f,avx512dq,avx512vl,fma")))
#include "../variant.h"
#endif
