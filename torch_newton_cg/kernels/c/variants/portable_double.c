#define VARIANT portable_double
#define DOUBLE 1
#define BYTES 16
#define TARGET
#include "../variant.h"
