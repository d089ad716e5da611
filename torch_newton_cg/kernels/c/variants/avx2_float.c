#ifdef __x86_64__
#define VARIANT avx2_float
#define DOUBLE 0
#define BYTES 32
#define TARGET __attribute__((target("avx2,fma")))
#include "../variant.h"
#endif
