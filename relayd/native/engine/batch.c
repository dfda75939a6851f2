/* A batch's life at any node: it opens at its first symbol, gathers rank, and is finished when nothing more can be
   done for it. */
#include "engine.h"

static Batch **bucket_of(Engine *engine, const Flow *flow, uint32_t number) { return &engine->buckets[bucket_for(engine, flow->slot, number)]; }

static void append(Batches *list, Batch *batch) {
    batch->previous = list->last, batch->next = NULL;
    *(list->last ? &list->last->next : &list->first) = batch;
    list->last = batch;
}

static void take_out(Batches *list, Batch *batch) {
    *(batch->previous ? &batch->previous->next : &list->first) = batch->next;
    *(batch->next ? &batch->next->previous : &list->last) = batch->previous;
}

Batch *batch_find(Engine *engine, const Flow *flow, uint32_t number) {
    Batch *batch = *bucket_of(engine, flow, number);
    while (batch && (batch->flow != flow || batch->number != number)) batch = batch->in_bucket;
    return batch;
}

Batch *batch_new(Engine *engine, Flow *flow, uint32_t number) {
    Batch *batch = take(engine, sizeof *batch), **bucket = bucket_of(engine, flow, number);
    if (!batch) return NULL;
    batch->flow = flow, batch->number = number;
    batch->serial = (engine->next_serial += 2) | 1; /* never 0, which marks a frame that is of no batch */
    /* A relay that mixes all that it sends has no use for the symbols, so it eliminates only coefficients. */
    if (!(flow->in && flow->out && rule_of(flow)->set.mixes_all)) batch->span.symbols = batch->symbols;
    batch->opened_at = batch->changed_at = engine->now;
    batch->deadline = -INFINITY, batch->timer.at = INFINITY, batch->last_shortfall = -1;
    /* Steps of the golden ratio spend a fraction of a packet evenly over any run of batches, as a carry would. */
    batch->dither = (engine->dither += 0x9E3779B9u) / (UINT32_MAX / FRACTION + 1);
    batch->in_bucket = *bucket, *bucket = batch;
    append(&flow->open, batch);
    flow->count.batches++;
    return batch;
}

/* Its next row no longer waits here. */
void batch_pass_row(Engine *engine, Batch *batch) {
    Flow *flow = batch->flow;
    bool was_supplied = flow->count.backlog > flow->set.low_water;
    flow->count.backlog -= batch->rows[batch->passed++]->length;
    if (flow->set.low_water && was_supplied && flow->count.backlog <= flow->set.low_water) ask_for_turn(engine);
    credit_review(engine, flow);
}

void batch_free(Engine *engine, Batch *batch) {
    while (batch->passed < batch->span.rank) batch_pass_row(engine, batch);
    for (int i = 0; i < batch->span.rank; i++)
        if (!batch->span.symbols || batch->rows[i]->index < 0) row_free(engine, batch->rows[i]);
    span_clear(engine, &batch->span);
    span_clear(engine, &batch->confirmed);
    for (Batch **first = batch->flow->first_with; first < batch->flow->first_with + NOTHING; first++)
        if (*first == batch) *first = batch->next;
    take_out(&batch->flow->open, batch);
    UNLINK(*bucket_of(engine, batch->flow, batch->number), batch, in_bucket);
    timer_stop(engine, &batch->timer);
    give_back(engine, batch, sizeof *batch);
}

static void tell_closed(Engine *engine, const Flow *flow, Closed closed) {
    closed.in = flow->in ? flow->in->slot : -1, closed.out = flow->out ? flow->out->slot : -1;
    closed.kind = flow->set.is_bulk ? BULK : LIVE;
    if (engine->closed_count < CLOSED_RING) engine->closed[engine->closed_count++] = closed;
    if (engine->closed_count == CLOSED_RING / 2) ask_for_turn(engine);
}

static void tell_absent(Engine *engine, const Flow *flow, int64_t count) {
    for (int i = 0; i < count && i < CLOSED_RING; i++) tell_closed(engine, flow, (Closed){0});
}

/* The flow is ending, so the batches that it skipped will not come. */
void batches_clear(Engine *engine, Flow *flow) {
    tell_absent(engine, flow, flow->absent[0] + flow->absent[1]);
    while (flow->open.first) batch_free(engine, flow->open.first);
    finished_expire(engine, flow, INFINITY);
}

static void finish(Engine *engine, Batch *batch, bool is_done) {
    Flow *flow = batch->flow;
    if (flow->gives_rows) engine->host->on_rows(engine, batch);
    else if (!is_done && (!flow->end || flow->out))
        engine->drops[direction_of(flow)][flow->out ? DROP_expired : DROP_no_route] += batch->span.rank - batch->passed;
    tell_closed(engine, flow, (Closed){
        .size = batch->size ? batch->size : batch->columns, .rank = batch->span.rank,
        .last_shortfall = batch->last_shortfall < 0 ? 0 : batch->last_shortfall, .sent = batch->sent,
    });
    uint32_t number = batch->number;
    double until = fmax(engine->now + flow->set.linger, batch->expected_until);
    batch_free(engine, batch);
    finished_add(engine, flow, number, until, !is_done);
}

/* A source that closes a batch by time has no packet left to say so. The next batch's first then does. */
bool batch_is_whole(const Batch *batch) {
    if (batch->goal) return batch->span.rank >= batch->goal;
    return batch->span.rank == (batch->size ? batch->size : batch->has_successor ? batch->columns : -1);
}

static void hand_out(Engine *engine, Batch *batch) {
    for (int i = 0; i < batch->columns; i++)
        if (set_has(&batch->span.known, i) && !set_has(&batch->handed_out, i)) {
            set_add(&batch->handed_out, i);
            order_take(engine, batch->flow->end, batch->symbols[i], batch->deadline);
        }
}

/* Does what is due, and sets the batch's timer. Call it after any change. Returns false if the batch has finished,
   and is no more. */
bool batch_review(Engine *engine, Batch *batch) {
    Flow *flow = batch->flow;
    double now = engine->now, given_up_at = batch->changed_at + fmax(flow->set.patience, flow->out && fresh_rows(batch) ? flow->set.queue_time : 0);
    double wake = with_slack(flow, given_up_at);
    if (flow->out && flow->end && !batch->size) {
        double closes_at = batch->opened_at + flow->set.batch_span;
        if (now >= closes_at || batch->columns >= flow->set.batch_size) batch->size = batch->columns;
        else wake = fmin(wake, closes_at);
    }
    /* A file's batch has a deadline only after a link that repairs nothing. It goes on with what has come by then. */
    if (flow->set.is_bulk && batch->deadline < INFINITY) {
        if (now < batch->deadline && !batch_is_whole(batch)) wake = fmin(wake, batch->deadline);
        else batch->goal = batch->span.rank, batch->deadline = INFINITY;
    }
    bool is_done = batch->size && batch_is_whole(batch);
    if (flow->out) {
        wake = fmin(wake, repair_review(engine, batch));
        if (fresh_rows(batch)) window_add(engine, flow, FRESH, batch);
        if (batch->owed) window_add(engine, flow, OWED, batch);
        is_done &= !fresh_rows(batch) && !batch->owed && (rule_of(flow)->set.open_loop || batch->confirmed.rank == batch->span.rank);
        if (is_done && now < batch->opened_at + flow->set.hold) is_done = false, wake = fmin(wake, batch->opened_at + flow->set.hold);
    } else if (flow->end) {
        hand_out(engine, batch);
    } else if (!flow->gives_rows) {
        is_done = false; /* it waits for its route */
    }
    if (is_done || now >= given_up_at) return finish(engine, batch, is_done), false;
    return timer_set(engine, &batch->timer, wake), true;
}

/* The node is stopping, so no live batch waits for more symbols. */
void batches_flush(Engine *engine) {
    for (Flow *flow = engine->first_flow; flow; flow = flow->next)
        for (Batch *batch = flow->out && !flow->set.is_bulk ? flow->open.first : NULL; batch; batch = batch->next) {
            if (flow->end) batch->size = batch->columns;
            else if (!batch_is_whole(batch)) batch->deadline = fmin(batch->deadline, engine->now);
            timer_set(engine, &batch->timer, engine->now);
        }
}

/* Takes the row over. What goes on is its reduced form, so a relay sends a symbol that it has repaired as it was. */
void batch_add(Engine *engine, Batch *batch, Row *row) {
    Flow *flow = batch->flow;
    /* Memory for a copy must be sure beforehand, since rank that has been added cannot be taken back. */
    if (!has_memory_for(engine, 1))
        return drop(engine, DROP_memory), row_free(engine, row);
    int columns = row->index < 0 ? vector_width(row->vector) : row->index + 1;
    if (row->index >= 0) row->vector[row->index] = 1;
    if (!batch->span.symbols) {
        if (!span_add_coefficients(engine, &batch->span, row->index, row->vector)) return drop(engine, DROP_dependent), row_free(engine, row);
    } else if (!span_add(engine, &batch->span, row, &row)) {
        return drop(engine, DROP_dependent);
    } else if (row->index < 0) {
        Row *copy = row_new(engine, row->length);
        if (!copy) return (void)batch->span.rank--;
        memcpy(copy, row, ROW_HEAD + row->length);
        copy->room = row->length, row = copy;
    }
    while (row->length > 1 && !flow->set.is_bulk && !row->payload[row->length - 1]) row->length--; /* a mixture's padding */
    row->at = batch->changed_at = engine->now, row->ttl = batch->deadline - engine->now;
    batch->rows[batch->span.rank - 1] = row;
    if (columns > batch->columns) batch->columns = columns;
    flow->count.backlog += row->length;
}

static Flow *flow_named(Engine *engine, Link *link, uint32_t name) {
    Flow *flow = engine->by_in_name[bucket_for(engine, link->slot, name)];
    while (flow && (flow->in != link || flow->in_name != name)) flow = flow->in_bucket;
    if (flow) return flow;
    if ((flow = flow_new(engine, link, name))) engine->host->on_new_flow(engine, flow);
    else drop(engine, DROP_too_many_flows);
    return flow;
}

static int numbers_ahead(uint32_t number, uint32_t of) {
    return (int)((number - of + LIVE_NUMBERS / 2) % LIVE_NUMBERS) - LIVE_NUMBERS / 2;
}

/* A batch that never comes has rank 0. Relays pass whole batches on before short ones, so a gap is judged only after
   a further period, of 64 batches and the flow's `linger`. A longer gap than that is an outage, and is not counted. */
static void note_number(Engine *engine, Flow *flow, uint32_t number) {
    int skipped = numbers_ahead(number, flow->next_number);
    bool is_first = flow->count.batches == 1;
    if (!is_first && skipped < 0) return (void)flow->absent[numbers_ahead(number, flow->absent_from) < 0]--;
    if (!is_first && skipped < 64) flow->absent[0] += skipped;
    flow->next_number = number + 1;
    if (!is_first && ((number - flow->absent_from) % LIVE_NUMBERS < 64 || engine->now < flow->absent_since + flow->set.linger)) return;
    tell_absent(engine, flow, flow->absent[1]);
    flow->absent[1] = flow->absent[0], flow->absent[0] = 0;
    flow->absent_from = number, flow->absent_since = engine->now;
}

/* Reads a SYMBOL frame, whose first byte was `flags`. */
void symbol_receive(Engine *engine, Link *link, uint8_t flags, Reader *reader) {
    uint32_t name = read_varint(reader), number = read_varint(reader);
    int size = flags & SIZED ? read_fixed(reader, 1) : 0, goal = flags & SHORT ? read_fixed(reader, 1) : 0;
    double ttl = flags & TIMED ? ttl_seconds(read_fixed(reader, TTL_BYTES)) : INFINITY;
    uint64_t label = flags & LABELLED ? read_fixed(reader, LABEL_BYTES) : 0;
    int first = read_fixed(reader, 1), count = flags & CODED ? read_fixed(reader, 1) : 1;
    uint8_t vector[UINT8_MAX];
    if (flags & CODED) coefficients_read(reader, vector, count, flags);
    uint32_t length = read_varint(reader);
    const uint8_t *payload = read_bytes(reader, length);
    reader->broken |= name >= FLOW_NAMES || size > MOST_SIZE || goal > size || first + count > (size ? size : MOST_SIZE);
    Flow *flow = reader->broken ? NULL : flow_named(engine, link, name);
    if (!flow) return;
    flow->count.heard_at = engine->now;
    Batch *batch = batch_find(engine, flow, number);
    Finished *finished = batch ? NULL : finished_find(engine, flow, number);
    /* A fast live flow's numbers come round again while the last lap's are still remembered. And the rest of a
       live batch that was given up may only have been held up, by a stalled link or host. */
    bool is_next_lap = !flow->set.is_bulk && numbers_ahead(number, flow->next_number) >= 0;
    if (batch && is_next_lap) batch_free(engine, batch), batch = NULL;
    if (finished && (is_next_lap || (finished->is_given_up && !flow->set.is_bulk))) {
        finished_forget(engine, finished);
    } else if (finished) {
        if (ttl < INFINITY) finished->until = fmax(finished->until, engine->now + ttl);
        return drop(engine, DROP_dependent);
    }
    Batch *newest = flow->open.last;
    if (!batch && (batch = batch_new(engine, flow, number))) {
        batch->label = label, batch->goal = goal;
        note_number(engine, flow, number);
        if (newest && (newest->number + 1) % LIVE_NUMBERS == number) {
            newest->has_successor = true;
            batch_review(engine, newest);
        }
    }
    if (!batch) return;
    if (ttl < INFINITY) batch->expected_until = engine->now + ttl;
    if (batch->goal && batch_is_whole(batch)) return drop(engine, DROP_dependent);
    if (batch->size ? first + count > batch->size : size && size < batch->columns) return drop(engine, DROP_malformed);
    if (!batch->size) batch->size = size;
    batch->deadline = fmax(batch->deadline, engine->now + ttl);
    Row *row = row_of(engine, payload, length);
    if (row) {
        if (flags & CODED) memcpy(row->vector + first, vector, count);
        else row->index = first;
        batch_add(engine, batch, row);
    }
    batch_review(engine, batch);
}

/* At the source of a file: the data is a whole batch's symbols, end to end. */
bool batch_write(Engine *engine, Flow *flow, uint32_t number, uint64_t label, const uint8_t *data, size_t length, size_t step) {
    Batch *batch = batch_find(engine, flow, number) || finished_find(engine, flow, number) ? NULL : batch_new(engine, flow, number);
    if (!batch) return false;
    batch->label = label, batch->size = (int)((length + step - 1) / step);
    batch->deadline = INFINITY;
    for (size_t at = 0; at < length; at += step) {
        Row *row = row_of(engine, data + at, length - at < step ? length - at : step);
        if (!row) break;
        row->index = (int)(at / step);
        batch_add(engine, batch, row);
    }
    if (batch->span.rank < batch->size) return batch_free(engine, batch), false;
    batch_review(engine, batch);
    return true;
}
