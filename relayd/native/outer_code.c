/* The seeded choices of the outer code, and its encoder. The choices are part of the protocol. */
#include "outer_code.h"

/* SplitMix64. */
static uint64_t draw(uint64_t *state)
{
    uint64_t z = *state += 0x9E3779B97F4A7C15;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9;
    z = (z ^ z >> 27) * 0x94D049BB133111EB;
    return z ^ z >> 31;
}

static size_t below(uint64_t *state, size_t bound) { return (draw(state) >> 32) * bound >> 32; }

uint8_t *draw_batch(Shape shape, Batch batch, uint16_t *symbols)
{
    uint64_t state = (uint64_t)batch.size << 32 | batch.seed;
    uint8_t taken[MAX_SYMBOLS / 8];
    size_t count = symbol_count(shape), cells = batch.size * batch.degree;
    memset(taken, 0, (count + 7) / 8);
    for (size_t last = count - batch.degree; last < count; last++) { /* Floyd's sampling */
        size_t symbol = below(&state, last + 1);
        if (taken[symbol / 8] >> symbol % 8 & 1)
            symbol = last;
        taken[symbol / 8] |= 1 << symbol % 8;
        *symbols++ = symbol;
    }
    uint8_t *matrix = malloc(cells + 8);
    if (!matrix)
        return NULL;
    for (size_t at = 0; at < cells; at += 8) {
        uint64_t bytes = draw(&state);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
        bytes = __builtin_bswap64(bytes);
#endif
        memcpy(matrix + at, &bytes, 8);
    }
    for (size_t at = 0; at < cells; at++)
        matrix[at] += !matrix[at];
    return matrix;
}

void draw_terms(Shape shape, size_t source, Term terms[LAYERS])
{
    uint64_t state = source;
    size_t per_layer = shape.checks / LAYERS;
    for (size_t layer = 0; layer < LAYERS; layer++) {
        terms[layer].check = layer * per_layer + below(&state, per_layer);
        terms[layer].coef = 1 + below(&state, 255);
    }
}

uint8_t *precode(Shape shape, const uint8_t *data, size_t len)
{
    size_t size = shape.symbol_size, stride = aligned(size);
    uint8_t *block = aligned_alloc(ALIGNMENT, symbol_count(shape) * stride);
    if (!block)
        return NULL;
    uint8_t *parity = block + shape.sources * stride;
    memset(parity, 0, shape.checks * stride);
    for (size_t i = 0; i < shape.sources; i++) {
        uint8_t *symbol = block + i * stride;
        size_t filled = smaller(size, len - i * size);
        memcpy(symbol, data + i * size, filled);
        memset(symbol + filled, 0, stride - filled);
        if (!shape.checks)
            continue;
        Term terms[LAYERS];
        draw_terms(shape, i, terms);
        for (size_t k = 0; k < LAYERS; k++)
            field->add_scaled(parity + terms[k].check * stride, symbol, terms[k].coef, stride);
    }
    return block;
}

int encode_batch(Shape shape, const uint8_t *block, Batch batch, uint8_t *const *out)
{
    uint16_t *symbols = malloc(batch.degree * sizeof *symbols);
    const uint8_t **in = malloc(batch.degree * sizeof *in);
    uint8_t *matrix = symbols && in ? draw_batch(shape, batch, symbols) : NULL;
    int status = matrix ? 0 : -1;
    if (matrix) {
        for (size_t j = 0; j < batch.degree; j++)
            in[j] = block + symbols[j] * aligned(shape.symbol_size);
        field->combine(out, batch.size, in, batch.degree, matrix, shape.symbol_size, 0);
    }
    free(symbols);
    free(in);
    free(matrix);
    return status;
}
