/* The dense system of the inactive symbols: a block LU factoring that takes one row at a time.

   Rows form panels. In a panel's rows, the columns before its own hold L, its own hold the inverse
   of the diagonal block, and the rest hold U. So every step is a matrix product for the kernel. */
#include "outer_decoder.h"

enum { PANEL = 32 };

static size_t stride_of(const Dense *dense) { return aligned(dense->size); }
static uint8_t *row_of(const Dense *dense, size_t i) { return dense->matrix + i * stride_of(dense); }

int dense_init(Dense *dense, size_t size)
{
    *dense = (Dense){.size = size};
    dense->matrix = aligned_alloc(ALIGNMENT, size * aligned(size) + ALIGNMENT);
    dense->unknown = malloc((size + 1) * sizeof *dense->unknown);
    if (!dense->matrix || !dense->unknown)
        return -1;
    for (size_t i = 0; i < size; i++)
        dense->unknown[i] = i;
    return 0;
}

void dense_free(Dense *dense)
{
    free(dense->matrix);
    free(dense->unknown);
}

static void swap_columns(Dense *dense, size_t a, size_t b)
{
    for (size_t i = 0; i <= dense->rank; i++) {
        uint8_t *row = row_of(dense, i), held = row[a];
        row[a] = row[b];
        row[b] = held;
    }
    uint16_t held = dense->unknown[a];
    dense->unknown[a] = dense->unknown[b];
    dense->unknown[b] = held;
}

/* Add `count` rows from row `first`, times `coef`, to the columns of `row` from `column` on. */
static void add_rows(const Dense *dense, uint8_t *row, size_t first, size_t count, const uint8_t *coef,
                     size_t column)
{
    const uint8_t *in[PANEL];
    uint8_t *out = row + column;
    for (size_t k = 0; k < count; k++)
        in[k] = row_of(dense, first + k) + column;
    field->combine(&out, 1, in, count, coef, stride_of(dense) - column, 1);
}

int dense_add(Dense *dense, const uint8_t *given)
{
    size_t rank = dense->rank, start = rank / PANEL * PANEL, peers = rank - start;
    if (rank == dense->size)
        return -1;
    uint8_t *row = row_of(dense, rank), coef[PANEL], *out[PANEL];
    for (size_t j = 0; j < dense->size; j++)
        row[j] = given[dense->unknown[j]];
    memset(row + dense->size, 0, stride_of(dense) - dense->size);
    for (size_t first = 0; first < start; first += PANEL)
        add_rows(dense, row, first, PANEL, row + first, first + PANEL);

    /* Within the last panel, this is Gauss-Jordan inversion in place. */
    memcpy(coef, row + start, peers);
    memset(row + start, 0, peers);
    add_rows(dense, row, start, peers, coef, start);
    size_t column = rank;
    while (column < dense->size && !row[column])
        column++;
    if (column == dense->size)
        return -1;
    if (column != rank)
        swap_columns(dense, column, rank);
    const uint8_t *scale = field->product[field->inverse[row[rank]]], *in = row + start;
    row[rank] = 1;
    for (size_t j = start, size = dense->size; j < size; j++)
        row[j] = scale[row[j]];
    for (size_t k = 0; k < peers; k++) {
        out[k] = row_of(dense, start + k) + start;
        coef[k] = out[k][peers];
        out[k][peers] = 0;
    }
    field->combine(out, peers, &in, 1, coef, stride_of(dense) - start, 1);
    return dense->unknown[dense->rank++];
}

/* Multiply the columns `from` to `to` of the panel at `start` by their values. */
static void multiply(const Dense *dense, size_t start, size_t from, size_t to, uint8_t *const *values,
                     uint8_t *const *out, uint8_t *coef, size_t len, int accumulate)
{
    size_t rows = smaller(PANEL, dense->size - start), columns = to - from;
    for (size_t k = 0; k < rows; k++)
        memcpy(coef + k * columns, row_of(dense, start + k) + from, columns);
    field->combine(out, rows, (const uint8_t *const *)values + from, columns, coef, len, accumulate);
}

int dense_solve(const Dense *dense, uint8_t *const *values, size_t len)
{
    size_t size = dense->size, start;
    if (!size)
        return 0;
    uint8_t *coef = malloc(PANEL * (size + len)), *spare[PANEL];
    if (!coef)
        return -1;
    for (size_t k = 0; k < PANEL; k++)
        spare[k] = coef + PANEL * size + k * len;
    for (start = 0; start < size; start += PANEL) {
        size_t end = smaller(start + PANEL, size);
        multiply(dense, start, 0, start, values, values + start, coef, len, 1);
        multiply(dense, start, start, end, values, spare, coef, len, 0);
        for (size_t i = start; i < end; i++)
            memcpy(values[i], spare[i - start], len);
    }
    while ((start -= PANEL))
        multiply(dense, start - PANEL, start, size, values, values + start - PANEL, coef, len, 1);
    free(coef);
    return 0;
}
