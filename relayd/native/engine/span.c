/* Incremental Gaussian elimination. The same code measures a batch's rank, decodes it at a sink, and tells a sender
   exactly what rank its acknowledged packets have given the next node.

   Most rows are symbols as they are, and cost nothing. Only mixtures are eliminated, so the work grows with the
   number of holes and not with the size of the batch. */
#include "engine.h"

Row *row_new(Engine *engine, size_t room) {
    Row *row = take(engine, sizeof *row + room);
    if (row) row->index = -1, row->room = (uint16_t)room;
    return row;
}

void row_free(Engine *engine, Row *row) {
    if (row) give_back(engine, row, sizeof *row + row->room);
}

/* Adds a multiple of `other`. The row may move to grow; if it cannot, it is freed and NULL is returned. */
static Row *add_multiple(Engine *engine, Row *row, const Row *other, uint8_t factor) {
    if (other->length > row->room) {
        Row *larger = row_new(engine, other->length);
        if (larger) memcpy(larger, row, sizeof *row + row->length), larger->room = other->length;
        row_free(engine, row);
        if (!(row = larger)) return NULL;
    }
    engine->host->field->add_scaled(row->vector, other->vector, factor, MOST_SIZE);
    engine->host->field->add_scaled(row->payload, other->payload, factor, other->length);
    if (other->length > row->length) row->length = other->length;
    return row;
}

static Row *without_symbol(Engine *engine, const Span *span, Row *row, int index) {
    if (span->symbols) return add_multiple(engine, row, span->symbols[index], row->vector[index]);
    row->vector[index] = 0;
    return row;
}

static int first_column(const Row *row, int from) {
    while (from < MOST_SIZE && !row->vector[from]) from++;
    return from;
}

static void keep_symbol(Engine *engine, Span *span, Row *row, int index) {
    set_add(&span->known, index);
    row->index = index;
    if (span->symbols) span->symbols[index] = row;
    else row_free(engine, row);
}

/* Returns the row as it is kept, or NULL if it adds nothing. */
static Row *add_mixture(Engine *engine, Span *span, Row *row) {
    const Field *field = engine->host->field;
    for (int i = 0; row && i < MOST_SIZE; i++)
        if (row->vector[i] && set_has(&span->known, i)) row = without_symbol(engine, span, row, i);
    for (Row *other = span->pending; row && other; other = other->next)
        if (row->vector[other->pivot]) row = add_multiple(engine, row, other, row->vector[other->pivot]);
    if (!row || (row->pivot = first_column(row, 0)) == MOST_SIZE) return row_free(engine, row), NULL;
    const uint8_t *scaled = field->product[field->inverse[row->vector[row->pivot]]];
    for (int i = row->pivot; i < MOST_SIZE; i++) row->vector[i] = scaled[row->vector[i]];
    for (int i = 0; i < row->length; i++) row->payload[i] = scaled[row->payload[i]];
    for (Row **at = &span->pending; *at;) {
        Row *next = (*at)->next;
        if ((*at)->vector[row->pivot]) *at = add_multiple(engine, *at, row, (*at)->vector[row->pivot]);
        if (*at) at = &(*at)->next;
        else *at = next;
    }
    row->next = span->pending;
    return span->pending = row;
}

/* No pending row may involve a known symbol. The one that has it as its pivot must find another. */
static void add_symbol(Engine *engine, Span *span, Row *row) {
    int index = row->index;
    Row *displaced = NULL;
    keep_symbol(engine, span, row, index);
    for (Row **at = &span->pending; *at;) {
        Row *next = (*at)->next;
        if ((*at)->pivot == index) displaced = *at, *at = NULL;
        else if ((*at)->vector[index]) *at = without_symbol(engine, span, *at, index);
        if (*at) at = &(*at)->next;
        else *at = next;
    }
    if (displaced) add_mixture(engine, span, displaced);
}

/* Takes the row over, and returns whether it adds rank. If so, a span with payloads gives its `reduced` form, which
   lasts until the next call. A mixture that fills the last hole comes back as the symbol that was missing. */
bool span_add(Engine *engine, Span *span, Row *row, Row **reduced) {
    if (row->index < 0 && !(row = add_mixture(engine, span, row))) return false;
    if (row->index >= 0 && set_has(&span->known, row->index)) return row_free(engine, row), false;
    if (reduced) *reduced = row;
    if (row->index >= 0) add_symbol(engine, span, row);
    span->rank++;
    for (Row **at = &span->pending; *at;) {
        Row *each = *at;
        if (first_column(each, each->pivot + 1) < MOST_SIZE) {
            at = &each->next;
        } else {
            *at = each->next;
            each->is_decoded = true;
            keep_symbol(engine, span, each, each->pivot);
        }
    }
    return true;
}

void span_clear(Engine *engine, Span *span) {
    for (Row *next; span->pending; span->pending = next) {
        next = span->pending->next;
        row_free(engine, span->pending);
    }
    for (int i = 0; span->symbols && i < MOST_SIZE; i++) row_free(engine, span->symbols[i]);
    span->symbols = NULL;
}
