/* The kernels behind field.h and their tables. No Python here, so they cross-compile alone. */
#ifndef RELAYD_FIELD_KERNELS_H
#define RELAYD_FIELD_KERNELS_H

#include "field.h"

typedef struct {
    const char *name;
    int (*usable)(void);
    Field field;
} Kernel;

/* Fastest first. The last is usable everywhere, and is followed by a NULL name. */
extern const Kernel field_kernels[];

/* Call once, before any kernel. */
void field_build_tables(void);

#endif
