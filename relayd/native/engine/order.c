/* The sink of a tunnel: datagrams come out once, and each client's in order while there is time to wait.

   Each names the one that it follows. It waits for that until its own batch's deadline, by when the earlier one's
   repair has ended. One that comes later still is handed out all the same, as the bare link would have.
   Fragments are put together first, so that holds for a datagram of any size. */
#include "engine.h"

static void deliver(Engine *engine, End *end, uint32_t client, const uint8_t *bytes, size_t length) {
    end->count.delivered++;
    if (client & IP_CLIENT) ip_receive(engine, end, bytes, length, false);
    else engine->host->on_datagram(engine, end, client, bytes, length);
}

static void wake_by(Engine *engine, End *end, double when) { timer_set(engine, &end->timer, fmin(end->timer.at, when)); }

static void set_timer(Engine *engine, End *end, Client *client, double when) {
    if (!client->is_holding) client->is_holding = true, client->next_holding = end->holding, end->holding = client;
    wake_by(engine, end, when);
}

/* Hands out all that are in turn, and gives up the gaps before that serial number. */
static void release(Engine *engine, End *end, Client *client, int64_t through) {
    for (Datagram *held; (held = client->held) && (held->follows <= client->released || held->serial <= through);) {
        client->held = held->next, held->next = NULL, client->released = held->serial;
        deliver(engine, end, held->client, held->bytes, held->length);
        datagrams_free(engine, held);
    }
}

static Datagram *copy_of(Engine *engine, const Datagram *record, const uint8_t *bytes) {
    Datagram *copy = datagram_new(engine, NULL, record->length);
    if (copy) *copy = *record, memcpy(copy->bytes, bytes, record->length);
    return copy;
}

static void hold(Engine *engine, End *end, Client *client, Datagram *datagram) {
    Datagram **at = client->held && client->last_held->serial < datagram->serial ? &client->last_held->next : &client->held;
    while (*at && (*at)->serial < datagram->serial) at = &(*at)->next;
    datagram->next = *at, *at = datagram;
    if (!datagram->next) client->last_held = datagram;
    set_timer(engine, end, client, datagram->at);
}

static void take_whole(Engine *engine, End *end, Client *client, const Datagram *record, const uint8_t *bytes) {
    if (record->follows > client->released) {
        Datagram *copy = copy_of(engine, record, bytes);
        if (copy) hold(engine, end, client, copy);
        return;
    }
    release(engine, end, client, record->serial);
    if (record->serial > client->released) client->released = record->serial;
    deliver(engine, end, record->client, bytes, record->length);
    release(engine, end, client, -1);
}

/* A datagram's fragments have serial numbers in a row, and `assembly` has the highest first. Returns the place there
   of the nearest last fragment that is not before this one. */
static Datagram **add_fragment(Client *client, Datagram *fragment) {
    Datagram **at = &client->assembly, **last = NULL;
    for (; *at && (*at)->serial > fragment->serial; at = &(*at)->next)
        if (!((*at)->flags & IS_FOLLOWED)) last = at;
    fragment->next = *at, *at = fragment;
    return fragment->flags & IS_FOLLOWED ? last : at;
}

static void take_fragment(Engine *engine, End *end, Client *client, const Datagram *record, const uint8_t *bytes) {
    Datagram *fragment = copy_of(engine, record, bytes);
    if (!fragment) return;
    set_timer(engine, end, client, fragment->at = fmax(record->at, engine->now + end->set.queue_time));
    Datagram **place = add_fragment(client, fragment);
    if (!place) return;
    Datagram *last = *place, *first = last;
    size_t length = last->length;
    for (; first->flags & FOLLOWS; first = first->next, length += first->length)
        if (!first->next || first->next->serial != first->serial - 1 || !(first->next->flags & IS_FOLLOWED)) return;
    *place = first->next, first->next = NULL;
    Datagram *whole = length <= MOST_DATAGRAM ? datagram_new(engine, NULL, length) : NULL;
    if (length > MOST_DATAGRAM) drop(engine, DROP_malformed);
    if (whole) {
        for (const Datagram *each = last; each; each = each->next) memcpy(whole->bytes + (length -= each->length), each->bytes, each->length);
        whole->at = record->at, whole->client = record->client, whole->serial = last->serial, whole->follows = first->follows;
        take_whole(engine, end, client, whole, whole->bytes);
    }
    datagrams_free(engine, whole);
    datagrams_free(engine, last);
}

static void expire_fragments(Engine *engine, End *end, Client *client, double until) {
    for (Datagram **at = &client->assembly, *fragment; (fragment = *at);) {
        if (fragment->at > until) {
            wake_by(engine, end, fragment->at), at = &fragment->next;
            continue;
        }
        *at = fragment->next, fragment->next = NULL;
        datagrams_free(engine, fragment);
        drop(engine, DROP_late);
    }
}

static void suspect_gaps(Engine *engine, End *end) {
    end->suspected = end->seen.highest, end->judge_at = engine->now + end->set.patience;
    wake_by(engine, end, end->judge_at);
}

static void count_losses(Engine *engine, End *end) {
    if (end->judged <= end->seen.highest - END_WINDOW) end->judged = end->seen.highest - END_WINDOW + 1;
    for (; end->judged < end->suspected; end->judged++) end->count.lost += !seen_has(&end->seen, end->judged);
    while (seen_has(&end->seen, end->judged)) end->judged++;
    end->judge_at = INFINITY;
    if (end->judged < end->seen.highest) suspect_gaps(engine, end);
}

void order_take(Engine *engine, End *end, const Row *symbol, double deadline) {
    size_t size = symbol->length;
    while (size && !symbol->payload[size - 1]) size--; /* decoding pads it with zeros */
    Datagram record = {.at = deadline, .flags = size ? symbol->payload[--size] : 0};
    Reader reader = {symbol->payload, symbol->payload + size, false};
    record.client = read_varint(&reader);
    uint32_t low = read_fixed(&reader, SERIAL_BYTES), back = read_varint(&reader);
    if (reader.broken || !(record.flags & RECORD_END) || deadline == INFINITY) return drop(engine, DROP_malformed);
    Client *client = client_of(engine, end, record.client);
    if (!client) return;
    bool is_first = end->seen.highest < 0; /* it counts from the second lap, which leaves numbers for those before it */
    record.length = reader.end - reader.at, record.serial = expand(low, is_first ? low + (1 << 8 * SERIAL_BYTES) : end->seen.highest);
    record.follows = back ? record.serial - back : -1;
    if (!seen_add(&end->seen, record.serial)) return drop(engine, DROP_late);
    if (is_first) end->judged = record.serial; /* this end may have joined late */
    if (record.serial == end->judged) end->judged++;
    else if (record.serial > end->judged && end->judge_at == INFINITY) suspect_gaps(engine, end);
    end->count.recovered += symbol->is_decoded && !(record.flags & FOLLOWS);
    if (record.flags & (FOLLOWS | IS_FOLLOWED)) take_fragment(engine, end, client, &record, reader.at);
    else take_whole(engine, end, client, &record, reader.at);
}

/* Waits no longer for any gap. */
void order_release(Engine *engine, End *end) {
    for (Client *client = end->holding; client; client = client->next_holding) release(engine, end, client, INT64_MAX);
}

/* The far end is a new one. It numbers its datagrams afresh, and cannot tell which copies the old one has had. */
void order_restart(Engine *engine, End *end) {
    engine->direction = end->set.is_exit ? FORWARD : RETURN;
    order_release(engine, end);
    for (int i = 0; i < CLIENTS; i++) {
        Client *client = end->clients[i];
        if (client) expire_fragments(engine, end, client, INFINITY), client->released = -1;
    }
    datagrams_free(engine, end->copies);
    end->copies = NULL;
    memset(end->seen_bits, 0, sizeof end->seen_bits);
    end->seen.highest = -1, end->judge_at = INFINITY;
}

void order_run_timers(Engine *engine, End *end) {
    engine->direction = end->set.is_exit ? FORWARD : RETURN;
    if (end->judge_at <= engine->now) count_losses(engine, end);
    timer_set(engine, &end->timer, end->judge_at);
    for (Client **at = &end->holding, *client; (client = *at);) {
        int64_t through = -1;
        for (const Datagram *held = client->held; held; held = held->next)
            if (held->at <= engine->now) through = held->serial;
        release(engine, end, client, through);
        for (const Datagram *held = client->held; held; held = held->next) wake_by(engine, end, held->at);
        expire_fragments(engine, end, client, engine->now);
        if ((client->is_holding = client->held || client->assembly)) at = &client->next_holding;
        else *at = client->next_holding;
    }
}
