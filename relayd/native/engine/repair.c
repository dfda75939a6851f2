/* The one rule, and the packets that it calls for.

       shortfall = my rank - the rank that the next node has confirmed
       send        table[rounds left][shortfall] - packets in flight

   New rank goes on at once. A row that was lost is sent again as it was, since it is of use on its own. Any further
   packet is a spare one, which mixes the rows that are not yet confirmed. */
#include "engine.h"

static int shortfall_of(const Batch *batch) { return batch->span.rank - batch->confirmed.rank; }

/* Beyond the table's last column, each further unit of shortfall gets as much as the mean of those before it. */
static int packets_for(const Rule *rule, int rounds, int shortfall, int dither) {
    if (!rule->packets || !shortfall) return shortfall;
    int column = shortfall < rule->width ? shortfall : rule->width - 1;
    uint64_t parts = (uint64_t)rule->packets[rounds * rule->width + column] * shortfall / column;
    return (int)((parts + dither) / FRACTION);
}

/* Sets how many packets the batch is owed, beside its rows that have yet to be sent once. Returns when that
   may next change of itself. */
double repair_review(Engine *engine, Batch *batch) {
    const Rule *rule = rule_of(batch->flow);
    double now = engine->now;
    /* A node that wakes late still gives the batch its last round. */
    if (now > batch->deadline && batch->last_shortfall < 0 && shortfall_of(batch)) batch->deadline = now;
    double ends_at = batch->deadline + rule->set.guard;
    int shortfall = shortfall_of(batch), coming = batch->flying + fresh_rows(batch);
    int wanted = goes_in_rounds(batch->flow) ? 0 : shortfall;
    /* A file's batch that is to be interleaved waits a while for the others. */
    if (!batch->sent && !batch->owed && rule->set.depth > 1) batch->spare_at = now + rule->set.guard / 2;
    /* A spare packet protects only the rank that has come, so it waits for the rest. Those that are spread over a
       link's fades cannot wait, and most of them leave after the rest has come. */
    bool is_closed = batch_is_whole(batch) || (batch->size && rule->set.spare_gap && !rule->set.mixes_all);
    if (shortfall && (is_closed || now >= batch->deadline)) {
        /* A round that is under way is judged by the time at which it left, or else every round would be topped up
           to a last one while its acknowledgements were on their way. */
        double from = shortfall > coming || now >= batch->deadline || !batch->sent ? now : batch->sent_at;
        int rounds = rule->set.open_loop ? 0 : (int)fmax(fmin((batch->deadline - from) / rule->set.round_time, rule->rounds - 1), 0);
        wanted = packets_for(rule, rounds, shortfall, batch->dither);
        /* No time is left to learn whether skipped packets are lost or only late. As many count as lost as the link's
           loss could explain, which is what the table would add to the whole batch. */
        if (!rounds && !rule->set.open_loop)
            coming -= (int)fmin(batch->missing, packets_for(rule, 0, batch->span.rank, 0) - batch->span.rank);
        if (!rounds && batch->last_shortfall < shortfall) batch->last_shortfall = shortfall;
    }
    bool is_over = now > ends_at && (!rule->set.open_loop || is_capped(batch));
    int owed = wanted > coming ? wanted - coming : 0;
    /* Part of a round of mixtures decodes nothing, so one that the link has held up still goes whole. */
    batch->owed = !is_over ? owed : rule->set.mixes_all && !is_capped(batch) ? (int)fmin(owed, batch->owed) : 0;
    double changes_at = shortfall && now < batch->deadline ? batch->deadline : INFINITY;
    return batch->owed && now < batch->spare_at ? fmin(changes_at, batch->spare_at) : changes_at;
}

static void coefficients_of(const Flow *flow, const Frame *frame, uint8_t *coefficients) {
    uint64_t state = frame->seed;
    int order = (int)fmin(flow->set.field, 256);
    memset(coefficients, 0, MOST_SIZE);
    for (int word = 0; word < MOST_SIZE / 64; word++)
        for (uint64_t bits = frame->mixed.words[word]; bits; bits &= bits - 1)
            coefficients[64 * word + __builtin_ctzll(bits)] = coefficient_in(order, (uint8_t)draw(&state));
}

/* The rows of full length are summed in one pass, which is all of them in a file's batch. */
static Row *mix(Engine *engine, const Batch *batch, Frame *frame) {
    const Field *field = engine->host->field;
    Row *const *rows = batch->rows;
    int length = 0, count = 0, width = kernel_width(batch->columns);
    for (int i = 0; i < batch->span.rank; i++)
        if (!set_has(&batch->confirmed.known, i)) {
            set_add(&frame->mixed, i);
            if (rows[i]->length > length) length = rows[i]->length;
        }
    Row *mixture = row_to_fill(engine, length);
    if (!mixture) return NULL;
    uint8_t coefficients[MOST_SIZE], factors[MOST_SIZE], *vector = mixture->vector, *payload = mixture->payload;
    const uint8_t *vectors[MOST_SIZE], *payloads[MOST_SIZE];
    frame->seed = draw(&engine->random);
    coefficients_of(batch->flow, frame, coefficients);
    for (int i = 0; i < batch->span.rank; i++)
        if (coefficients[i] && rows[i]->length == length)
            vectors[count] = rows[i]->vector, payloads[count] = rows[i]->payload, factors[count++] = coefficients[i], coefficients[i] = 0;
    field->combine(&vector, 1, vectors, count, factors, width, false);
    field->combine(&payload, 1, payloads, count, factors, length, false);
    for (int i = 0; i < batch->span.rank; i++)
        if (coefficients[i]) {
            field->add_scaled(vector, rows[i]->vector, coefficients[i], width);
            field->add_scaled(payload, rows[i]->payload, coefficients[i], rows[i]->length);
        }
    return mixture;
}

/* The row that is to go as it is, or -1 for a mixture. */
static int owed_row(const Batch *batch) {
    if (rule_of(batch->flow)->set.mixes_all) return -1;
    if (goes_in_rounds(batch->flow)) return batch->passed < batch->span.rank ? batch->passed : -1;
    for (int i = 0; batch->flying < shortfall_of(batch) && i < batch->passed; i++)
        if (set_has(&batch->lost, i) && !set_has(&batch->confirmed.known, i)) return i;
    return -1;
}

/* Returns NULL if the frame does not fit. */
static uint8_t *write_symbol(const Batch *batch, const Row *row, double ttl, uint8_t *at, const uint8_t *end) {
    int first = row->index, count = 0;
    if (row->index < 0) {
        for (first = 0; first < batch->columns - 1 && !row->vector[first];) first++;
        for (count = batch->columns - first; count > 1 && !row->vector[first + count - 1];) count--;
    }
    uint8_t head[SYMBOL_HEAD + MOST_SIZE], *to = head;
    uint8_t packing = count ? coefficients_packing(row->vector + first, count) : 0;
    bool is_short = batch->goal && batch->goal < batch->size;
    *to++ = SYMBOL | (count ? CODED : 0) | packing | (batch->size ? SIZED : 0) | (is_short ? SHORT : 0) |
            (ttl < INFINITY ? TIMED : 0) | (batch->label ? LABELLED : 0);
    to = write_varint(write_varint(to, batch->flow->out_name), batch->number);
    if (batch->size) *to++ = (uint8_t)batch->size;
    if (is_short) *to++ = (uint8_t)batch->goal;
    if (ttl < INFINITY) to = write_fixed(to, TTL_BYTES, ttl_code(ttl));
    if (batch->label) to = write_fixed(to, LABEL_BYTES, batch->label);
    *to++ = (uint8_t)first;
    if (count) to = coefficients_write(write_fixed(to, 1, count), row->vector + first, count, packing);
    to = write_varint(to, row->length);
    if (to - head + row->length > end - at) return NULL;
    return write_bytes(write_bytes(at, head, to - head), row->payload, row->length);
}

static void count_sent(Engine *engine, Batch *batch, Work work, const Frame *frame) {
    Flow *flow = batch->flow;
    LinkCounters *count = &flow->out->count;
    bool is_original = work == FRESH || (goes_in_rounds(flow) && batch->passed < batch->span.rank);
    window_on_served(flow, is_original);
    if (is_original) {
        count->originals++;
        if (!flow->set.is_bulk) {
            count->live_bytes += frame->bytes + HEADER + TAG + flow->out->set.header_bytes;
            count->least_live_wait = fmin(count->least_live_wait, engine->now - batch->rows[batch->passed]->at);
        }
        batch_pass_row(engine, batch);
    } else if (batch->flying < shortfall_of(batch)) {
        count->resent++;
        if (frame->row >= 0) set_remove(&batch->lost, frame->row);
    } else {
        count->spares++, engine->spares_left -= !flow->set.is_bulk;
        double left = fmax(batch->deadline - engine->now, 0);
        batch->spare_at = engine->now + fmin(rule_of(flow)->set.spare_gap, left / batch->owed);
    }
    /* A spare packet belongs to the round that is under way. */
    if (batch->flying < shortfall_of(batch)) batch->sent_at = engine->now;
    batch->owed -= work == OWED, batch->flying++, batch->sent++, batch->changed_at = engine->now, batch->turn = ++flow->symbols_sent;
    flow->flying_bytes += frame->bytes, flow->sent_at = engine->now;
}

/* It is too long for the link, and its source will hear of the path's MTU. A live batch's other rows may well fit,
   so they go on as if that one had been confirmed. */
static void give_up_row(Engine *engine, Batch *batch, int index) {
    drop(engine, DROP_too_big);
    if (index < 0 || batch->flow->set.is_bulk) return batch_free(engine, batch);
    span_add_coefficients(engine, &batch->confirmed, index, NULL);
    set_remove(&batch->lost, index);
    if (index == batch->passed) batch_pass_row(engine, batch);
    batch_review(engine, batch);
}

/* Adds the batch's next SYMBOL frame to a packet. Returns NULL if the packet has no room for it. */
uint8_t *repair_write(Engine *engine, Batch *batch, Work work, uint8_t *at, const uint8_t *end, Frame **frames) {
    Flow *flow = batch->flow;
    Frame *frame = take(engine, sizeof *frame);
    if (!frame) return NULL;
    frame->row = work == FRESH ? batch->passed : owed_row(batch);
    Row *mixture = frame->row < 0 ? mix(engine, batch, frame) : NULL;
    const Row *row = frame->row < 0 ? mixture : batch->rows[frame->row];
    /* The latency bounds repair and ordering. A wait for the window is neither, so it moves the deadline. */
    if (work == FRESH) batch->deadline = fmax(batch->deadline, engine->now + row->ttl);
    const RuleSettings *rule = &rule_of(flow)->set;
    double ttl = (flow->set.is_bulk && rule->open_loop ? 0 : fmax(batch->deadline - engine->now - rule->queue, 0)) + rule->guard;
    uint8_t *after = row ? write_symbol(batch, row, ttl, at, end) : NULL;
    bool never_fits = row && !after && end - at == (ptrdiff_t)flow->out->set.mtu - HEADER - TAG;
    row_free(engine, mixture);
    if (after) {
        frame->flow = flow->slot, frame->number = batch->number, frame->serial = batch->serial;
        frame->bytes = (uint32_t)(after - at), frame->next = *frames, *frames = frame;
        count_sent(engine, batch, work, frame);
        batch_review(engine, batch);
        return after;
    }
    int index = frame->row;
    give_back(engine, frame, sizeof *frame);
    if (!never_fits) return NULL;
    give_up_row(engine, batch, index);
    return at;
}

void repair_on_missing(Engine *engine, const Frame *frame, int change) {
    Flow *flow = engine->flows[frame->flow];
    Batch *batch = flow ? batch_find(engine, flow, frame->number) : NULL;
    if (batch && batch->serial == frame->serial) batch->missing += change;
}

/* A packet that was taken for lost may yet be acknowledged. */
void repair_on_fate(Engine *engine, const Frame *frame, Fate before, Fate fate) {
    Flow *flow = engine->flows[frame->flow];
    if (!flow || !flow->out) return;
    if (before == FLYING) flow->flying_bytes = fmax(flow->flying_bytes - frame->bytes, 0);
    Batch *batch = batch_find(engine, flow, frame->number);
    if (!batch || batch->serial != frame->serial || rule_of(flow)->set.open_loop) return;
    if (before == FLYING) batch->flying--;
    if (fate == ACKED) {
        uint8_t vector[MOST_SIZE];
        if (frame->row < 0) coefficients_of(flow, frame, vector);
        span_add_coefficients(engine, &batch->confirmed, frame->row, vector);
    } else if (frame->row >= 0) {
        set_add(&batch->lost, frame->row);
    }
    batch_review(engine, batch);
}
