/* A batch's life at any node: it opens at its first symbol, gathers rank, and is finished when nothing more can be
   done for it. It is then remembered for a time, so that repeats do not open it again. */
#include "engine.h"

static Batch **bucket_of(Engine *engine, const Flow *flow, uint32_t number) {
    return &engine->buckets[(flow->slot * 2654435761u + number) % BUCKETS];
}

static void append(Batches *list, Batch *batch) {
    batch->previous = list->last, batch->next = NULL;
    *(list->last ? &list->last->next : &list->first) = batch;
    list->last = batch;
}

static void take_out(Batches *list, Batch *batch) {
    *(batch->previous ? &batch->previous->next : &list->first) = batch->next;
    *(batch->next ? &batch->next->previous : &list->last) = batch->previous;
}

static void wake_at(Batch *batch, double when) {
    batch->wake = fmin(batch->wake, when);
    batch->flow->wake = fmin(batch->flow->wake, batch->wake);
}

Batch *batch_find(Engine *engine, const Flow *flow, uint32_t number) {
    Batch *batch = *bucket_of(engine, flow, number);
    while (batch && (batch->flow != flow || batch->number != number)) batch = batch->in_bucket;
    return batch;
}

Batch *batch_new(Engine *engine, Flow *flow, uint32_t number) {
    Batch *batch = take(engine, sizeof *batch), **bucket = bucket_of(engine, flow, number);
    if (batch && !(batch->contents = take(engine, sizeof(Contents)))) give_back(engine, batch, sizeof *batch), batch = NULL;
    if (!batch) return NULL;
    batch->flow = flow, batch->number = number, batch->serial = ++engine->next_serial;
    batch->span.symbols = batch->contents->symbols;
    batch->opened_at = batch->changed_at = engine->now;
    batch->deadline = -INFINITY, batch->wake = INFINITY, batch->last_shortfall = -1;
    /* Steps of the golden ratio spend a fraction of a packet evenly over any run of batches, as a carry would. */
    batch->dither = (engine->dither += 0x9E3779B9u) / (UINT32_MAX / FRACTION + 1);
    batch->in_bucket = *bucket, *bucket = batch;
    append(&flow->open, batch);
    flow->count.batches++;
    return batch;
}

static void empty(Engine *engine, Batch *batch) {
    for (int i = 0; i < batch->span.rank; i++) {
        Row *row = batch->contents->rows[i];
        if (i >= batch->passed) batch->flow->count.backlog -= row->length;
        if (row->index < 0) row_free(engine, row);
    }
    span_clear(engine, &batch->span);
    span_clear(engine, &batch->confirmed);
    give_back(engine, batch->contents, sizeof(Contents));
    batch->contents = NULL;
    take_out(&batch->flow->open, batch);
}

void batch_free(Engine *engine, Batch *batch) {
    if (batch->contents) empty(engine, batch);
    else take_out(&batch->flow->finished, batch);
    Batch **at = bucket_of(engine, batch->flow, batch->number);
    while (*at != batch) at = &(*at)->in_bucket;
    *at = batch->in_bucket;
    give_back(engine, batch, sizeof *batch);
}

static void finish(Engine *engine, Batch *batch) {
    Flow *flow = batch->flow;
    if (flow->gives_rows) engine->host->on_rows(engine, batch);
    else if (!flow->end || flow->out) engine->drops[DROP_expired] += batch->span.rank - batch->passed;
    if (flow->out && engine->closed_count < CLOSED_RING)
        engine->closed[engine->closed_count++] = (Closed){
            flow->out->slot, flow->set.is_bulk ? BULK : LIVE, batch->span.rank,
            batch->last_shortfall < 0 ? 0 : batch->last_shortfall, batch->sent, batch->confirmed.rank,
        };
    empty(engine, batch);
    append(&flow->finished, batch);
    batch->wake = INFINITY;
    wake_at(batch, engine->now + flow->set.linger);
}

/* A source that closes a batch by time has no packet left to say so. The next batch's first then does. */
bool batch_is_whole(const Batch *batch) {
    return batch->span.rank == (batch->size ? batch->size : batch->has_successor ? batch->columns : -1);
}

static void hand_out(Engine *engine, Batch *batch) {
    for (int i = 0; i < batch->columns; i++)
        if (set_has(&batch->span.known, i) && !set_has(&batch->handed_out, i)) {
            set_add(&batch->handed_out, i);
            order_take(engine, batch->flow->end, batch->contents->symbols[i], batch->deadline);
        }
}

/* Does what is due, and sets the batch's timer. Call it after any change. The batch may then be finished. */
void batch_review(Engine *engine, Batch *batch) {
    Flow *flow = batch->flow;
    double now = engine->now, given_up_at = batch->changed_at + flow->set.patience;
    batch->wake = INFINITY;
    if (flow->out && flow->end && !batch->size) {
        double closes_at = batch->opened_at + flow->set.batch_span;
        if (now >= closes_at || batch->columns >= flow->set.batch_size) batch->size = batch->columns;
        else wake_at(batch, closes_at);
    }
    bool is_done = batch->size && batch->span.rank == batch->size;
    if (flow->out) {
        repair_review(engine, batch);
        flow->wake = fmin(flow->wake, batch->wake);
        bool is_through = batch->passed == batch->span.rank && !batch->owed;
        if (rule_of(flow)->set.open_loop) is_done = is_through && (is_done || (flow->set.is_bulk && now >= batch->deadline));
        else is_done &= is_through && batch->confirmed.rank == batch->span.rank;
    } else if (flow->end) {
        hand_out(engine, batch);
    } else if (flow->gives_rows) {
        given_up_at = fmin(given_up_at, batch->deadline);
    } else {
        is_done = false; /* it waits for its route */
    }
    if (is_done || now >= given_up_at) finish(engine, batch);
    else wake_at(batch, given_up_at);
}

void batches_run_timers(Engine *engine, Flow *flow) {
    flow->wake = INFINITY;
    for (Batch *batch = flow->open.first, *next; batch; batch = next) {
        next = batch->next;
        if (batch->wake <= engine->now) batch_review(engine, batch);
        else flow->wake = fmin(flow->wake, batch->wake);
    }
    while (flow->finished.first && flow->finished.first->wake <= engine->now) batch_free(engine, flow->finished.first);
    if (flow->finished.first) flow->wake = fmin(flow->wake, flow->finished.first->wake);
}

/* Takes the row over. What goes on is its reduced form, so a relay sends a symbol that it has repaired as it was. */
void batch_add(Engine *engine, Batch *batch, Row *row) {
    Flow *flow = batch->flow;
    /* Memory for a copy must be sure beforehand, since rank that has been added cannot be taken back. */
    if (!has_memory_for(engine, 1))
        return drop(engine, DROP_memory), row_free(engine, row);
    int columns = row->index + 1;
    for (int i = 0; row->index < 0 && i < MOST_SIZE; i++)
        if (row->vector[i]) columns = i + 1;
    if (row->index >= 0) row->vector[row->index] = 1;
    if (!span_add(engine, &batch->span, row, &row)) return;
    if (row->index < 0) {
        Row *copy = row_new(engine, row->length);
        if (!copy) return (void)batch->span.rank--;
        memcpy(copy, row, sizeof *row + row->length);
        copy->room = row->length, row = copy;
    }
    while (row->length && !row->payload[row->length - 1]) row->length--;
    row->at = batch->changed_at = engine->now, row->ttl = batch->deadline - engine->now;
    batch->contents->rows[batch->span.rank - 1] = row;
    if (columns > batch->columns) batch->columns = columns;
    flow->count.symbols++, flow->count.bytes += row->length, flow->count.backlog += row->length;
    flow->has_fresh = true;
}

static Flow *flow_named(Engine *engine, Link *link, uint32_t name) {
    Flow *flow = link->flows_in;
    while (flow && flow->in_name != name) flow = flow->next_in;
    if (flow) return flow;
    if ((flow = flow_new(engine, link, name))) engine->host->on_new_flow(engine, flow);
    else drop(engine, DROP_too_many_flows);
    return flow;
}

/* Reads a SYMBOL frame, whose first byte was `flags`. */
void symbol_receive(Engine *engine, Link *link, uint8_t flags, Reader *reader) {
    uint32_t name = read_varint(reader), number = read_varint(reader);
    int size = flags & SIZED ? read_fixed(reader, 1) : 0;
    double ttl = flags & TIMED ? ttl_seconds(read_fixed(reader, 1)) : INFINITY;
    uint32_t label = flags & LABELLED ? read_fixed(reader, 3) : 0;
    int first = read_fixed(reader, 1), count = flags & CODED ? read_fixed(reader, 1) : 1;
    const uint8_t *vector = flags & CODED ? read_bytes(reader, count) : NULL;
    uint32_t length = read_varint(reader);
    const uint8_t *payload = read_bytes(reader, length);
    reader->broken |= name >= FLOW_NAMES || size > MOST_SIZE || first + count > (size ? size : MOST_SIZE);
    Flow *flow = reader->broken ? NULL : flow_named(engine, link, name);
    if (!flow) return;
    Batch *batch = batch_find(engine, flow, number), *newest = flow->open.last;
    if (!batch && (batch = batch_new(engine, flow, number))) {
        batch->label = label;
        if (newest && (newest->number + 1) % LIVE_NUMBERS == number) {
            newest->has_successor = true;
            batch_review(engine, newest);
        }
    }
    if (!batch || !batch->contents) return;
    if (batch->size ? first + count > batch->size : size && size < batch->columns) return drop(engine, DROP_malformed);
    if (!batch->size) batch->size = size;
    batch->deadline = fmax(batch->deadline, engine->now + ttl);
    Row *row = row_new(engine, length);
    if (row) {
        row->length = write_bytes(row->payload, payload, length) - row->payload;
        if (vector) memcpy(row->vector + first, vector, count);
        else row->index = first;
        batch_add(engine, batch, row);
    }
    batch_review(engine, batch);
}

/* At the source of a file: the data is a whole batch's symbols, end to end. */
bool batch_write(Engine *engine, Flow *flow, uint32_t number, uint32_t label, const uint8_t *data, size_t length, size_t step) {
    Batch *batch = batch_find(engine, flow, number) ? NULL : batch_new(engine, flow, number);
    if (!batch) return false;
    batch->label = label, batch->size = (int)((length + step - 1) / step);
    batch->deadline = engine->now + flow->set.latency;
    for (size_t at = 0; at < length; at += step) {
        Row *row = row_new(engine, length - at < step ? length - at : step);
        if (!row) break;
        row->index = (int)(at / step);
        row->length = write_bytes(row->payload, data + at, row->room) - row->payload;
        batch_add(engine, batch, row);
    }
    if (batch->span.rank < batch->size) return batch_free(engine, batch), false;
    batch_review(engine, batch);
    return true;
}
