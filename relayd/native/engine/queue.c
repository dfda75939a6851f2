/* The source of a tunnel: a fair queue of its clients' datagrams (RFC 8290), and the symbols that are made of them.

   A datagram gets its serial number and its batch only when a window has room for it. So one that is dropped here
   leaves no gap for the far end to wait at, and its wait here takes nothing from its time for repair. */
#include "engine.h"

Datagram *datagram_new(Engine *engine, const uint8_t *bytes, size_t length) {
    Datagram *datagram = take_to_fill(engine, sizeof *datagram, length);
    if (datagram && bytes) memcpy(datagram->bytes, bytes, length);
    if (datagram) datagram->length = (uint32_t)length;
    return datagram;
}

void datagrams_free(Engine *engine, Datagram *datagram) {
    for (Datagram *next; datagram; datagram = next) {
        next = datagram->next;
        give_back(engine, datagram, sizeof *datagram + datagram->length);
    }
}

static void append(Clients *list, Client *client) {
    client->next_queued = NULL;
    *(list->first ? &list->last->next_queued : &list->first) = client;
    list->last = client;
}

/* An empty datagram takes memory too. */
static double cost_of(const Datagram *datagram) { return datagram->length + RECORD_HEAD; }

static Datagram *pop(End *end, Client *client) {
    Datagram *datagram = client->first;
    client->first = datagram->next, datagram->next = NULL;
    client->bytes -= cost_of(datagram), end->count.queued_bytes -= cost_of(datagram), end->queued--;
    return datagram;
}

static void drop_first(Engine *engine, End *end, Client *client, Drop why) {
    datagrams_free(engine, pop(end, client));
    end->count.dropped += why != DROP_congestion;
    drop(engine, why);
}

static Client *longest(const End *end) {
    Client *found = NULL;
    for (int list = 0; list < 2; list++)
        for (Client *each = list ? end->old.first : end->fresh.first; each; each = each->next_queued)
            if (!found || each->bytes > found->bytes) found = each;
    return found;
}

void queue_add(Engine *engine, End *end, uint32_t name, Datagram *datagram) {
    engine->direction = end->set.is_exit ? RETURN : FORWARD;
    Client *client = datagram ? client_of(engine, end, name) : NULL;
    end->count.offered++;
    if (!client) return datagrams_free(engine, datagram);
    datagram->at = engine->now, datagram->client = name;
    *(client->first ? &client->last->next : &client->first) = datagram;
    client->last = datagram;
    client->bytes += cost_of(datagram), end->count.queued_bytes += cost_of(datagram), end->queued++;
    if (!client->is_listed) {
        client->is_listed = true, client->deficit = end->set.quantum;
        append(&end->fresh, client);
    }
    double most = fmax(end->set.queue_bytes, cost_of(datagram)); /* so that one of any size can pass */
    while (end->count.queued_bytes > most) drop_first(engine, end, longest(end), DROP_queue_full);
    window_wake_sources(engine, end);
}

/* RFC 8289. Returns whether the client's first packet is to tell its sender to slow down. */
static bool codel_signals(const End *end, Client *client, double now) {
    double interval = end->set.codel_interval;
    if (!(client->first->client & IP_CLIENT) || now - client->first->at < end->set.codel_target || !client->first->next) {
        client->above_since = 0, client->is_dropping = false;
        return false;
    }
    if (!client->above_since) client->above_since = now;
    if (client->is_dropping ? now < client->drop_at : now < client->above_since + interval) return false;
    if (client->is_dropping) {
        client->drops++;
    } else { /* it resumes near its last rate of drops, if that was lately */
        client->drops = now - client->drop_at < 16 * interval && client->drops > 2 ? client->drops - 2 : 1;
        client->is_dropping = true, client->drop_at = now;
    }
    client->drop_at += interval / sqrt(client->drops);
    return true;
}

static void drop_unfit(Engine *engine, End *end, Client *client) {
    while (client->first && engine->now - client->first->at > end->set.queue_time) drop_first(engine, end, client, DROP_expired);
    while (client->first && codel_signals(end, client, engine->now)) {
        if (ip_mark(client->first->bytes, client->first->length)) return (void)end->count.marked++;
        drop_first(engine, end, client, DROP_congestion);
    }
}

/* Deficit round robin, in which a client that has just begun goes first. */
static bool start_next(Engine *engine, End *end) {
    for (Clients *list; (list = end->fresh.first ? &end->fresh : end->old.first ? &end->old : NULL);) {
        Client *client = list->first;
        if (client->deficit > 0) drop_unfit(engine, end, client);
        if (client->first && client->deficit > 0) {
            end->cutting = pop(end, client), end->cut_at = 0;
            client->deficit -= cost_of(end->cutting);
            return true;
        }
        list->first = client->next_queued;
        if (client->deficit <= 0) client->deficit += fmax(end->set.quantum, 1);
        if (client->first || list == &end->fresh) append(&end->old, client);
        else client->is_listed = false;
    }
    return false;
}

static Row *next_record(Engine *engine, const Flow *flow) {
    End *end = flow->end;
    size_t symbol_size = (size_t)fmin(fmax(flow->set.symbol_size, 2 * RECORD_HEAD), MOST_MTU);
    if (!end->cutting && !start_next(engine, end)) return NULL;
    Datagram *datagram = end->cutting;
    size_t left = datagram->length - end->cut_at, room = symbol_size - RECORD_HEAD;
    size_t parts = left > room ? (left + room - 1) / room : 1, length = (left + parts - 1) / parts;
    Row *row = row_new(engine, length + RECORD_HEAD);
    if (!row) return NULL;
    Client *client = end->clients[datagram->client % CLIENTS];
    uint8_t flags = RECORD_END | (end->cut_at ? FOLLOWS : 0) | (parts > 1 ? IS_FOLLOWED : 0);
    bool is_free = end->set.unordered || datagram->client == ACKS_CLIENT;
    int64_t serial = end->next_serial++, back = serial - client->last_serial;
    if (!end->cut_at && (is_free || engine->now > client->last_until || back >= END_WINDOW)) back = 0;
    if (!is_free || flags != RECORD_END) client->last_serial = serial, client->last_until = engine->now + flow->set.patience;
    uint8_t *at = write_varint(write_fixed(write_varint(row->payload, datagram->client), SERIAL_BYTES, serial), back);
    at = write_bytes(at, datagram->bytes + end->cut_at, length);
    *at++ = flags;
    row->length = at - row->payload, row->at = datagram->at;
    end->cut_at += length;
    if (parts == 1) datagrams_free(engine, datagram), end->cutting = NULL;
    return row;
}

static Row *next_copy(Engine *engine, End *end) {
    Datagram *copy = end->copies;
    Row *row = row_of(engine, copy->bytes, copy->length);
    if (row) row->at = copy->at;
    end->copies = copy->next, copy->next = NULL;
    datagrams_free(engine, copy);
    return row;
}

bool queue_has_work(const End *end) { return end->count.queued_bytes || end->cutting || end->copies; }

/* Whether a spare packet would still fit the path, with one more symbol of that length. */
static bool has_room(const Batch *batch, int length) {
    const FlowSettings *set = &batch->flow->set;
    for (int i = 0; i < batch->span.rank; i++)
        if (batch->rows[i]->length > length) length = batch->rows[i]->length;
    return batch->columns < fmin(set->least_batch + fmax(set->symbol_size - length, 0), MOST_SIZE);
}

/* Adds the next symbol to the flow's open batch. Returns false if there was none, or no memory. */
bool queue_feed(Engine *engine, Flow *flow) {
    End *end = flow->end;
    bool is_copy = end->copies;
    Row *row = is_copy ? next_copy(engine, end) : next_record(engine, flow);
    if (!row) return false;
    Batch *batch = flow->open.last, *before;
    if (batch && !batch->size && !has_room(batch, row->length)) batch->size = batch->columns, batch_review(engine, batch), batch = NULL;
    if (!batch || batch->size) {
        if ((before = batch_find(engine, flow, flow->next_number))) batch_free(engine, before);
        Finished *finished = finished_find(engine, flow, flow->next_number);
        if (finished) finished_forget(engine, finished);
        if (!(batch = batch_new(engine, flow, flow->next_number))) return row_free(engine, row), false;
        batch->deadline = engine->now + flow->set.latency;
        flow->next_number = (flow->next_number + 1) % LIVE_NUMBERS;
    }
    double queued_at = row->at;
    int rank = batch->span.rank;
    row->index = batch->columns;
    if (is_copy) set_add(&batch->handed_out, row->index);
    batch_add(engine, batch, row);
    if (batch->span.rank > rank) row->at = queued_at;
    if (!has_room(batch, 0)) batch->size = batch->columns;
    batch_review(engine, batch);
    return true;
}

/* The flow's path has fallen silent, so another path gets what it holds. The far end drops whichever comes second. */
void queue_copy(Engine *engine, Flow *flow, bool confirmed_too) {
    const Flow *other = flow->end->sources;
    /* News of a later link's silence comes only once, so then a path with a probe unanswered will do. */
    while (other && (other == flow || (other->out->count.probes && !confirmed_too) || other->set.delay == INFINITY))
        other = other->next_at_end;
    if (!other) return;
    Datagram **at = &flow->end->copies;
    while (*at) at = &(*at)->next;
    for (Batch *batch = flow->open.first; batch; batch = batch->next)
        for (int i = 0; i < batch->span.rank; i++) {
            const Row *row = batch->rows[i];
            if ((!confirmed_too && set_has(&batch->confirmed.known, i)) || set_has(&batch->handed_out, i)) continue;
            if (!(*at = datagram_new(engine, row->payload, row->length))) return;
            set_add(&batch->handed_out, i);
            (*at)->at = engine->now;
            at = &(*at)->next;
            window_wake_sources(engine, flow->end);
        }
}
