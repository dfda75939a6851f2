/* Incremental Gaussian elimination. The same code measures a batch's rank, decodes it at a sink, and tells a sender
   exactly what rank its acknowledged packets have given the next node.

   Most rows are symbols as they are, and cost nothing. Only mixtures are eliminated, so the work grows with the
   number of holes and not with the size of the batch. */
#include "engine.h"

Row *row_new(Engine *engine, size_t room) {
    Row *row = take(engine, ROW_HEAD + room);
    if (row) row->index = -1, row->room = (uint16_t)room;
    return row;
}

Row *row_to_fill(Engine *engine, size_t length) {
    Row *row = take_to_fill(engine, ROW_HEAD, length);
    if (row) row->index = -1, row->room = row->length = (uint16_t)length;
    return row;
}

Row *row_of(Engine *engine, const uint8_t *payload, size_t length) {
    Row *row = row_to_fill(engine, length);
    if (row) memcpy(row->payload, payload, length);
    return row;
}

void row_free(Engine *engine, Row *row) {
    if (row) give_back(engine, row, ROW_HEAD + row->room);
}

static uint64_t word_at(const uint8_t *vector, int column) {
    uint64_t word;
    memcpy(&word, vector + column, sizeof word);
    return word;
}

int vector_width(const uint8_t *vector) {
    int width = MOST_SIZE;
    while (width && !word_at(vector, width - 8)) width -= 8;
    while (width && !vector[width - 1]) width--;
    return width;
}

/* Adds a multiple of `other`. The row may move to grow; if it cannot, it is freed and NULL is returned. */
static Row *add_multiple(Engine *engine, const Span *span, Row *row, const Row *other, uint8_t factor) {
    if (other->length > row->room) {
        Row *larger = row_new(engine, other->length);
        if (larger) memcpy(larger, row, ROW_HEAD + row->length), larger->room = other->length;
        row_free(engine, row);
        if (!(row = larger)) return NULL;
    }
    engine->host->field->add_scaled(row->vector, other->vector, factor, span->width);
    if (other->length) engine->host->field->add_scaled(row->payload, other->payload, factor, other->length);
    if (other->length > row->length) row->length = other->length;
    return row;
}

static Row *without_symbol(Engine *engine, const Span *span, Row *row, int index) {
    if (span->symbols) return add_multiple(engine, span, row, span->symbols[index], row->vector[index]);
    row->vector[index] = 0;
    return row;
}

static int first_column(const Span *span, const Row *row, int from) {
    while (from < span->width && !row->vector[from]) from += from % 8 || word_at(row->vector, from) ? 1 : 8;
    return from;
}

static void scale(const Field *field, uint8_t *bytes, uint8_t factor, size_t length) {
    uint8_t before[MOST_MTU];
    const uint8_t *input = memcpy(before, bytes, length);
    if (length) field->combine(&bytes, 1, &input, 1, &factor, length, false);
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
    int width = vector_width(row->vector);
    if (width > span->width) span->width = kernel_width(width);
    for (int i = 0; row && i < width; i++)
        if (set_has(&span->known, i) && row->vector[i]) row = without_symbol(engine, span, row, i);
    for (Row *other = span->pending; row && other; other = other->next)
        if (row->vector[other->pivot]) row = add_multiple(engine, span, row, other, row->vector[other->pivot]);
    if (!row || (row->pivot = first_column(span, row, 0)) >= span->width) return row_free(engine, row), NULL;
    uint8_t inverse = field->inverse[row->vector[row->pivot]];
    scale(field, row->vector, inverse, span->width), scale(field, row->payload, inverse, row->length);
    for (Row **at = &span->pending; *at;) {
        Row *next = (*at)->next;
        if ((*at)->vector[row->pivot]) *at = add_multiple(engine, span, *at, row, (*at)->vector[row->pivot]);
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
        if (first_column(span, each, each->pivot + 1) < span->width) {
            at = &each->next;
        } else {
            *at = each->next;
            each->is_decoded = true;
            keep_symbol(engine, span, each, each->pivot);
        }
    }
    return true;
}

/* For a span that keeps no payloads: a symbol, or if `index` is -1 a mixture. Returns whether it adds rank. */
bool span_add_coefficients(Engine *engine, Span *span, int index, const uint8_t *vector) {
    if (index >= 0 && !span->pending) return !set_has(&span->known, index) && (set_add(&span->known, index), ++span->rank);
    Row *row = row_new(engine, 0);
    if (!row) return false;
    if ((row->index = index) < 0) memcpy(row->vector, vector, MOST_SIZE);
    return span_add(engine, span, row, NULL);
}

void span_clear(Engine *engine, Span *span) {
    for (Row *next; span->pending; span->pending = next) {
        next = span->pending->next;
        row_free(engine, span->pending);
    }
    for (int i = 0; span->symbols && i < MOST_SIZE; i++) row_free(engine, span->symbols[i]);
    span->symbols = NULL;
}
