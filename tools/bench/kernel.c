/* Timed loops for kernel.py: relayd's kernel and ISA-L's, on the same rows and coefficients. */
#include <time.h>

#include "field.h"

enum { ROWS = 16 };

typedef void InitTables(int ins, int outs, const uint8_t *coef, uint8_t *tables);
typedef void EncodeData(int len, int ins, int outs, uint8_t *tables, const uint8_t *const *in,
                        uint8_t *const *out);

static double now(void)
{
    struct timespec t;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &t);
    return t.tv_sec + t.tv_nsec * 1e-9;
}

/* Both return seconds per call. `coef` holds a fresh matrix for each of the `calls`. */
double time_relayd(const Field *field, uint8_t *const *out, const uint8_t *const *in, const uint8_t *coef,
                   int len, int calls)
{
    double start = now();
    for (int i = 0; i < calls; i++)
        field->combine(out, ROWS, in, ROWS, coef + i * ROWS * ROWS, len, 0);
    return (now() - start) / calls;
}

double time_isal(InitTables *init_tables, EncodeData *encode_data, uint8_t *const *out,
                 const uint8_t *const *in, const uint8_t *coef, int len, int calls)
{
    _Alignas(64) uint8_t tables[32 * ROWS * ROWS];
    double start = now();
    for (int i = 0; i < calls; i++) {
        init_tables(ROWS, ROWS, coef + i * ROWS * ROWS, tables);
        encode_data(len, ROWS, ROWS, tables, in, out);
    }
    return (now() - start) / calls;
}
