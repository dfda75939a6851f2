/* Run one kernel on cases from stdin, for kernels that this CPU cannot run inside Python.

   A case is five 32-bit numbers (operation, outputs, inputs, length, misalignment), then the
   coefficients, the outputs and the inputs. The answer is the outputs. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "field_kernels.h"

enum { SET, ACCUMULATE, ADD_SCALED, MAX_ROWS = 128 };

/* The bytes end where their allocation does, so a sanitizer sees any overrun. */
static uint8_t *take(size_t len, size_t offset)
{
    uint8_t *block = malloc(offset + len);
    if (!block || fread(block + offset, 1, len, stdin) != len)
        exit(1);
    return block + offset;
}

int main(int argc, char **argv)
{
    const Kernel *kernel = field_kernels;
    while (argc == 2 && kernel->name && strcmp(kernel->name, argv[1]))
        kernel++;
    if (argc != 2 || !kernel->name || !kernel->usable())
        return 2;
    field_build_tables();
    for (uint32_t head[5]; fread(head, sizeof head, 1, stdin) == 1;) {
        size_t operation = head[0], outs = head[1], ins = head[2], len = head[3], offset = head[4];
        uint8_t *coef = take(outs * ins, 0), *rows[MAX_ROWS];
        for (size_t i = 0; i < outs + ins; i++)
            rows[i] = take(len, (offset + i) % 64);
        if (operation == ADD_SCALED)
            for (size_t i = 0; i < outs * ins; i++)
                kernel->field.add_scaled(rows[i / ins], rows[outs + i % ins], coef[i], len);
        else
            kernel->field.combine(rows, outs, (const uint8_t *const *)rows + outs, ins, coef, len, operation);
        for (size_t i = 0; i < outs; i++)
            fwrite(rows[i], 1, len, stdout);
        for (size_t i = 0; i < outs + ins; i++)
            free(rows[i] - (offset + i) % 64);
        free(coef);
    }
    return 0;
}
