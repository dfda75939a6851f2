/* Collect rows into groups, and never hold more rows than the block has symbols. */
#include "outer_decoder.h"

/* Keys of batches hold the seed and size; these keep the other groups apart from them. */
#define SOURCE_KEY ((uint64_t)1 << 63)
#define CHECK_KEY 0

static Group *open_group(Decoder *decoder, uint64_t key, size_t degree)
{
    Group *group = calloc(1, sizeof *group + degree * sizeof *group->symbols);
    if (group) {
        group->degree = degree;
        decoder->keys[decoder->group_count] = key;
        decoder->groups[decoder->group_count++] = group;
    }
    return group;
}

static void free_group(Group *group)
{
    free(group->matrix);
    free(group->rows);
    free(group);
}

/* The group for `count` more rows: that of the earlier ones if it can still take them. */
static Group *group_for(Decoder *decoder, uint64_t key, size_t degree, size_t count)
{
    for (size_t g = decoder->scheduled ? 0 : decoder->group_count; g--;)
        if (decoder->keys[g] == key && decoder->groups[g]->count + count <= MAX_GROUP_ROWS)
            return decoder->groups[g];
    return open_group(decoder, key, degree);
}

/* Store the payloads, which follow `skip` coefficients. Return the new matrix rows, to be filled in. */
static uint8_t *append(Decoder *decoder, Group *group, const Input *inputs, size_t count, size_t skip)
{
    size_t before = group->count;
    uint8_t *matrix = realloc(group->matrix, (before + count) * group->degree);
    if (!matrix)
        return NULL;
    group->matrix = matrix;
    Row *rows = realloc(group->rows, (before + count) * sizeof *rows);
    if (!rows)
        return NULL;
    group->rows = rows;
    for (size_t i = 0; i < count; i++) {
        uint8_t *slot = decoder->free_slots[--decoder->missing];
        size_t len = inputs[i].len - skip;
        memcpy(slot, inputs[i].bytes + skip, len);
        memset(slot + len, 0, decoder->shape.symbol_size - len);
        rows[group->count++] = (Row){slot, NO_SYMBOL};
    }
    return matrix + before * group->degree;
}

/* Act on the rows just put in `group`. After the schedule is made, each row comes in a new group. */
static int advance(Decoder *decoder, Group *group)
{
    if (!decoder->scheduled)
        return !decoder->missing && (schedule(decoder) || express_all(decoder)) ? -1 : 0;
    group->inactive = decoder->inactive_count;
    if (pivot(decoder, group) < 0 || express(decoder, group) < 0)
        return -1;
    if (!group->rows[0].payload)
        free_group(decoder->groups[--decoder->group_count]);
    return 0;
}

/* A check is a row with a zero payload, over its source symbols and its parity symbol. */
static int add_checks(Decoder *decoder)
{
    Shape shape = decoder->shape;
    Term terms[LAYERS];
    size_t *filled = calloc(shape.checks, sizeof *filled);
    if (!filled)
        return -1;
    for (size_t source = 0; source < shape.sources; source++) {
        draw_terms(shape, source, terms);
        for (size_t k = 0; k < LAYERS; k++)
            filled[terms[k].check]++;
    }
    for (size_t check = 0; check < shape.checks; check++) {
        Group *group = open_group(decoder, CHECK_KEY, filled[check] + 1);
        if (!group || !append(decoder, group, &(Input){(const uint8_t *)"", 0}, 1, 0)) {
            free(filled);
            return -1;
        }
        group->symbols[filled[check]] = shape.sources + check;
        group->matrix[filled[check]] = 1;
    }
    for (size_t source = 0; source < shape.sources; source++) {
        draw_terms(shape, source, terms);
        for (size_t k = 0; k < LAYERS; k++) {
            Group *group = decoder->groups[terms[k].check];
            size_t column = --filled[terms[k].check];
            group->symbols[column] = source;
            group->matrix[column] = terms[k].coef;
        }
    }
    free(filled);
    return 0;
}

Decoder *decoder_new(Shape shape)
{
    size_t count = symbol_count(shape), stride = aligned(shape.symbol_size);
    Decoder *decoder = calloc(1, sizeof *decoder);
    if (!decoder)
        return NULL;
    decoder->shape = shape;
    decoder->payloads = aligned_alloc(ALIGNMENT, count * stride);
    decoder->free_slots = malloc(count * sizeof *decoder->free_slots);
    /* Every group but those of the schedule keeps a row, so there are at most two for each symbol. */
    decoder->groups = malloc(2 * count * sizeof *decoder->groups);
    decoder->keys = malloc(2 * count * sizeof *decoder->keys);
    decoder->symbols = calloc(count, sizeof *decoder->symbols);
    decoder->inactive = malloc(count * sizeof *decoder->inactive);
    if (decoder->payloads && decoder->free_slots && decoder->groups && decoder->keys && decoder->symbols &&
        decoder->inactive) {
        while (count--)
            decoder->free_slots[decoder->missing++] = decoder->payloads + count * stride;
        if (!shape.checks || add_checks(decoder) == 0)
            return decoder;
    }
    decoder_free(decoder);
    return NULL;
}

void decoder_free(Decoder *decoder)
{
    if (!decoder)
        return;
    for (size_t g = 0; g < decoder->group_count; g++)
        free_group(decoder->groups[g]);
    dense_free(&decoder->dense);
    free(decoder->payloads);
    free(decoder->free_slots);
    free(decoder->groups);
    free(decoder->keys);
    free(decoder->symbols);
    free(decoder->inactive);
    free(decoder->expressions);
    free(decoder);
}

static int add_to_batch(Decoder *decoder, Batch batch, const Input *inputs, size_t count)
{
    uint64_t key = (uint64_t)batch.degree << 40 | (uint64_t)batch.size << 32 | batch.seed;
    Group *group = group_for(decoder, key, batch.degree, count);
    uint8_t *rows = group ? append(decoder, group, inputs, count, batch.size) : NULL;
    uint8_t *matrix = rows ? draw_batch(decoder->shape, batch, group->symbols) : NULL;
    if (!matrix)
        return -1;
    uint8_t *out[MAX_GROUP_ROWS], coef[MAX_GROUP_ROWS * MAX_BATCH_SIZE];
    const uint8_t *in[MAX_BATCH_SIZE];
    for (size_t i = 0; i < count; i++) {
        out[i] = rows + i * batch.degree;
        memcpy(coef + i * batch.size, inputs[i].bytes, batch.size);
    }
    for (size_t j = 0; j < batch.size; j++)
        in[j] = matrix + j * batch.degree;
    field->combine(out, count, in, batch.size, coef, batch.degree, 0);
    free(matrix);
    return advance(decoder, group);
}

int decoder_add_batch(Decoder *decoder, Batch batch, const Input *inputs, size_t count)
{
    for (size_t taken; count && decoder->missing; inputs += taken, count -= taken) {
        taken = decoder->scheduled ? 1 : smaller(smaller(count, MAX_GROUP_ROWS), decoder->missing);
        if (add_to_batch(decoder, batch, inputs, taken) < 0)
            return -1;
    }
    return 0;
}

int decoder_add_source(Decoder *decoder, size_t first, size_t size, Input input)
{
    size_t from = 0, to = size;
    while (from < to && !input.bytes[from])
        from++;
    while (from < to && !input.bytes[to - 1])
        to--;
    if (from == to || !decoder->missing)
        return 0;
    /* An uncoded symbol stands alone, and costs one copy. Coded rows stay with their batch. */
    if (to - from > 1) {
        from = 0;
        to = size;
    }
    size_t degree = to - from;
    Group *group = group_for(decoder, SOURCE_KEY | (uint64_t)degree << 32 | (first + from), degree, 1);
    uint8_t *row = group ? append(decoder, group, &input, 1, size) : NULL;
    if (!row)
        return -1;
    memcpy(row, input.bytes + from, degree);
    for (size_t j = 0; j < degree; j++)
        group->symbols[j] = first + from + j;
    return advance(decoder, group);
}
