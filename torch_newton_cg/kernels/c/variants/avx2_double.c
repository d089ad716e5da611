#ifdef __x86_64__
#define VARIANT avx2_double
#define DOUBLE 1
#define BYTES 32
#define TARGET __attribute__((target("avx2,fma")))
#include "../variant.h"
#endif
