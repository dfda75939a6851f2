/* The outer code of docs/outer-code.md: what a seed means, the precode, and the encoder. */
#ifndef RELAYD_OUTER_CODE_H
#define RELAYD_OUTER_CODE_H

#include <stdlib.h>
#include <string.h>

#include "field.h"

enum {
    MAX_SYMBOLS = 16384, /* source and parity together; an index fits 16 bits with room for markers */
    MAX_SYMBOL_SIZE = 65535,
    MAX_BATCH_SIZE = 128,
    MAX_SOURCE_SPAN = 256, /* coefficients in a row that applies directly to source symbols */
    LAYERS = 3,            /* checks that each source symbol is part of */
    ALIGNMENT = 64,        /* a cache line, and the widest vector */
};

extern const Field *field;

/* A block: its source symbols, then one parity symbol for each check of the precode. */
typedef struct {
    size_t sources, checks, symbol_size;
} Shape;

typedef struct {
    uint32_t seed;
    size_t size, degree;
} Batch;

/* A source symbol's part in one check. */
typedef struct {
    uint16_t check;
    uint8_t coef;
} Term;

static inline size_t symbol_count(Shape shape) { return shape.sources + shape.checks; }
static inline size_t aligned(size_t len) { return (len + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT; }
static inline size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

/* Fill in the batch's `degree` symbols, and return its size by degree matrix for the caller to free.
   Here and below, NULL or -1 means no memory. */
uint8_t *draw_batch(Shape shape, Batch batch, uint16_t *symbols);

/* The terms of one source symbol, in a block that has checks. */
void draw_terms(Shape shape, size_t source, Term terms[LAYERS]);

/* Copy `data` into symbols and add the parity symbols. The caller frees the result. */
uint8_t *precode(Shape shape, const uint8_t *data, size_t len);

/* Write a batch's symbols from the result of precode(). */
int encode_batch(Shape shape, const uint8_t *block, Batch batch, uint8_t *const *out);

#endif
