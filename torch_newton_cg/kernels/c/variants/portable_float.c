#define VARIANT portable_float
#define DOUBLE 0
#define BYTES 16
#define TARGET
#include "../variant.h"
