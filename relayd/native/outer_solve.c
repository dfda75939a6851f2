/* Run the scheduled groups: on expressions, to screen their spare rows, and at last on payloads. */
#include "outer_decoder.h"

/* Some rows of a group's matrix, times the columns that have a value. */
typedef struct {
    const Group *group;
    size_t outs, ins;
    uint8_t *out[MAX_GROUP_ROWS];
    const uint8_t *rows[MAX_GROUP_ROWS];
    const uint8_t **in;
    uint16_t *columns;
    uint8_t *coef;
} Product;

static int product_start(Product *product, const Group *group)
{
    size_t width = group->degree + group->count;
    product->group = group;
    product->outs = product->ins = 0;
    product->in = malloc(width * (sizeof *product->in + sizeof *product->columns + group->count));
    if (!product->in)
        return -1;
    product->columns = (uint16_t *)(product->in + width);
    product->coef = (uint8_t *)(product->columns + width);
    return 0;
}

static void product_row(Product *product, size_t row, uint8_t *out)
{
    const Group *group = product->group;
    product->rows[product->outs] = group->matrix + row * (group->degree + group->count);
    product->out[product->outs++] = out;
}

static void product_column(Product *product, size_t column, const uint8_t *value)
{
    product->columns[product->ins] = column;
    product->in[product->ins++] = value;
}

static void product_finish(Product *product, size_t len)
{
    uint8_t *restrict coef = product->coef;
    for (size_t i = 0; i < product->outs; i++)
        for (size_t j = 0; j < product->ins; j++)
            *coef++ = product->rows[i][product->columns[j]];
    field->combine(product->out, product->outs, product->in, product->ins, product->coef, len, 0);
    free(product->in);
}

static State state_of(const Decoder *decoder, size_t symbol)
{
    return symbol == NO_SYMBOL ? UNKNOWN : decoder->symbols[symbol].state;
}

static uint8_t *expression(const Decoder *decoder, size_t index)
{
    return decoder->expressions + index * aligned(decoder->inactive_count);
}

/* Write a group's rows in terms of the inactive symbols, and keep or drop each spare one. */
int express(Decoder *decoder, Group *group)
{
    /* Spare rows borrow the expressions after those of the solved symbols. */
    size_t borrowed = symbol_count(decoder->shape) - decoder->inactive_count;
    Product product;
    if (product_start(&product, group) < 0)
        return -1;
    for (size_t i = 0; i < group->count; i++) {
        size_t index = i < group->solved ? decoder->symbols[group->rows[i].target].index : borrowed++;
        product_row(&product, i, expression(decoder, index));
        memset(product.out[i], 0, aligned(decoder->inactive_count));
    }
    for (size_t j = 0; j < group->degree; j++)
        if (state_of(decoder, group->symbols[j]) == SOLVED)
            product_column(&product, j, expression(decoder, decoder->symbols[group->symbols[j]].index));
    product_finish(&product, aligned(group->inactive));
    for (size_t j = 0; j < group->degree; j++)
        if (state_of(decoder, group->symbols[j]) == INACTIVE)
            for (size_t i = 0, index = decoder->symbols[group->symbols[j]].index; i < group->count; i++)
                product.out[i][index] ^= product.rows[i][j];

    for (size_t i = group->solved; i < group->count; i++) {
        Row *row = &group->rows[i];
        int unknown = dense_add(&decoder->dense, product.out[i]);
        if (unknown >= 0) {
            row->target = decoder->inactive[unknown];
        } else {
            decoder->free_slots[decoder->missing++] = row->payload;
            row->payload = NULL;
        }
    }
    return 0;
}

int express_all(Decoder *decoder)
{
    size_t inactive = decoder->inactive_count;
    size_t count = symbol_count(decoder->shape) - inactive + MAX_GROUP_ROWS;
    decoder->expressions = aligned_alloc(ALIGNMENT, count * aligned(inactive) + ALIGNMENT);
    if (!decoder->expressions || dense_init(&decoder->dense, inactive) < 0)
        return -1;
    for (size_t g = 0; g < decoder->group_count; g++)
        if (express(decoder, decoder->groups[g]) < 0)
            return -1;
    return 0;
}

/* The first pass takes inactive symbols as zero, and leaves the dense system's right-hand sides in
   their place. The second has their values, and has no use for spare rows. */
static int run_groups(const Decoder *decoder, uint8_t *const *values, int first_pass)
{
    for (size_t g = 0; g < decoder->group_count; g++) {
        const Group *group = decoder->groups[g];
        if (!first_pass && !(group->solved && group->inactive))
            continue;
        Product product;
        if (product_start(&product, group) < 0)
            return -1;
        for (size_t j = 0; j < group->degree; j++) {
            State state = state_of(decoder, group->symbols[j]);
            if (state == SOLVED || (state == INACTIVE && !first_pass))
                product_column(&product, j, values[group->symbols[j]]);
        }
        for (size_t i = 0; i < (first_pass ? group->count : group->solved); i++) {
            if (group->rows[i].payload) {
                product_row(&product, i, values[group->rows[i].target]);
                product_column(&product, group->degree + i, group->rows[i].payload);
            }
        }
        product_finish(&product, decoder->shape.symbol_size);
    }
    return 0;
}

int decoder_solve(Decoder *decoder, uint8_t *block)
{
    Shape shape = decoder->shape;
    size_t count = symbol_count(shape), size = shape.symbol_size;
    free(decoder->expressions);
    decoder->expressions = NULL;
    uint8_t *parity = malloc(shape.checks * size + 1);
    uint8_t **values = malloc((count + decoder->inactive_count) * sizeof *values);
    int failed = !parity || !values;
    if (!failed) {
        uint8_t **pivots = values + count;
        for (size_t s = 0; s < count; s++)
            values[s] = s < shape.sources ? block + s * size : parity + (s - shape.sources) * size;
        for (size_t i = 0; i < decoder->inactive_count; i++)
            pivots[i] = values[decoder->inactive[decoder->dense.unknown[i]]];
        failed = run_groups(decoder, values, 1) || dense_solve(&decoder->dense, pivots, size) ||
                 run_groups(decoder, values, 0);
    }
    free(parity);
    free(values);
    return -failed;
}
