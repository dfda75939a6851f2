/* The outer decoder. It settles on coefficients alone how the block is solved, then touches payloads once.

   1. Collect: keep rows, grouped by batch, until there is one for each symbol (outer_decoder.c).
   2. Schedule: order the groups by belief propagation, inactivating symbols when it stalls
      (outer_schedule.c). Each group then solves some symbols, and may have rows to spare.
   3. Screen: write each spare row, and each later row, in terms of the inactive symbols. Keep it only
      if it raises the rank of their dense system (outer_dense.c).
   4. Solve, once that rank is full: run the groups on payloads with the inactive symbols as zero,
      solve the dense system, and run the groups again (outer_solve.c). */
#ifndef RELAYD_OUTER_DECODER_H
#define RELAYD_OUTER_DECODER_H

#include "outer_code.h"

enum { MAX_GROUP_ROWS = 128, NO_SYMBOL = 0xFFFF };

typedef struct {
    uint8_t *payload; /* NULL once the row has proved useless */
    uint16_t target;  /* the symbol it solves; for a spare row, the inactive symbol it is the pivot of */
} Row;

/* Rows over the same symbols. A row of the matrix has a coefficient for each symbol; pivoting appends
   one for each row's payload, and replaces the solved symbols with NO_SYMBOL. */
typedef struct {
    size_t degree, count;
    size_t solved;   /* the first rows each solve a symbol; the others are spare */
    size_t inactive; /* the group depends only on this many of the first inactive symbols */
    uint8_t *matrix;
    Row *rows;
    uint16_t symbols[];
} Group;

/* A square system, factored as its rows come. */
typedef struct {
    size_t size, rank;
    uint8_t *matrix;
    uint16_t *unknown; /* for each column; the first `rank` are the pivots, in row order */
} Dense;

typedef enum { UNKNOWN, SOLVED, INACTIVE } State;

typedef struct {
    uint16_t state;
    uint16_t index; /* among the symbols in that state */
} Symbol;

typedef struct {
    Shape shape;
    uint8_t *payloads; /* a slot for each symbol, so useless rows cannot grow it */
    uint8_t **free_slots;
    size_t missing; /* free slots, which is a lower bound on the rank still needed */
    Group **groups; /* once scheduled, in the order in which they run */
    uint64_t *keys; /* until then, what each group's rows came from */
    size_t group_count;
    int scheduled;
    Symbol *symbols;
    uint16_t *inactive;
    size_t inactive_count;
    uint8_t *expressions; /* each solved symbol in terms of the inactive ones */
    Dense dense;
} Decoder;

/* A row as it arrives: coefficients, then a payload that may be short. */
typedef struct {
    const uint8_t *bytes;
    size_t len;
} Input;

/* Those that return int give -1 for no memory, after which the decoder can only be freed. */
Decoder *decoder_new(Shape shape);
void decoder_free(Decoder *decoder);
int decoder_add_batch(Decoder *decoder, Batch batch, const Input *inputs, size_t count);
int decoder_add_source(Decoder *decoder, size_t first, size_t size, Input input);
int decoder_solve(Decoder *decoder, uint8_t *block); /* once nothing is missing */

int schedule(Decoder *decoder);
int pivot(Decoder *decoder, Group *group);
int express_all(Decoder *decoder);
int express(Decoder *decoder, Group *group);

int dense_init(Dense *dense, size_t size);
void dense_free(Dense *dense);
/* The unknown that the row became the pivot of, or -1 if the row depends on earlier ones. */
int dense_add(Dense *dense, const uint8_t *row);
/* Turn the right-hand sides, in row order, into the values of those rows' pivots. */
int dense_solve(const Dense *dense, uint8_t *const *values, size_t len);

#endif
