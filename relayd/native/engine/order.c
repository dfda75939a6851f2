/* The sink of a tunnel: datagrams come out once, and each client's in order while there is time to wait.

   Each names the one that it follows. It waits for that until its own batch's deadline, by when the earlier one's
   repair has ended. One that comes later still is handed out all the same, as the bare link would have. */
#include "engine.h"

static void deliver(Engine *engine, End *end, uint32_t client, const uint8_t *bytes, size_t length) {
    end->count.delivered++;
    engine->host->on_datagram(engine, end, client, bytes, length);
}

static void abandon_assembly(Engine *engine, Client *client) {
    if (client->assembly) drop(engine, DROP_late);
    datagrams_free(engine, client->assembly);
    client->assembly = NULL;
}

/* A datagram's fragments have serial numbers in a row, so each is added to those before it. */
static void take_in_turn(Engine *engine, End *end, Client *client, const Datagram *record, const uint8_t *bytes) {
    if (!(record->flags & FOLLOWS) || record->serial != client->released + 1) abandon_assembly(engine, client);
    client->released = record->serial;
    if (record->flags == RECORD_END) return deliver(engine, end, record->client, bytes, record->length);
    if (record->flags & FOLLOWS && !client->assembly) return drop(engine, DROP_late);
    Datagram *before = client->assembly;
    size_t had = before ? before->length : 0;
    Datagram *longer = had + record->length <= MOST_DATAGRAM ? datagram_new(engine, NULL, had + record->length) : NULL;
    if (!longer) return abandon_assembly(engine, client);
    if (before) memcpy(longer->bytes, before->bytes, had);
    memcpy(longer->bytes + had, bytes, record->length);
    datagrams_free(engine, before);
    client->assembly = record->flags & IS_FOLLOWED ? longer : NULL;
    if (!client->assembly) deliver(engine, end, record->client, longer->bytes, longer->length), datagrams_free(engine, longer);
}

/* Hands out all that are in turn, and gives up the gaps before that serial number. */
static void release(Engine *engine, End *end, Client *client, int64_t through) {
    for (Datagram *held; (held = client->held) && (held->follows <= client->released || held->serial <= through);) {
        client->held = held->next, held->next = NULL;
        take_in_turn(engine, end, client, held, held->bytes);
        datagrams_free(engine, held);
    }
}

static void hold(End *end, Client *client, Datagram *datagram) {
    Datagram **at = client->held && client->last_held->serial < datagram->serial ? &client->last_held->next : &client->held;
    while (*at && (*at)->serial < datagram->serial) at = &(*at)->next;
    datagram->next = *at, *at = datagram;
    if (!datagram->next) client->last_held = datagram;
    if (!client->is_holding) client->is_holding = true, client->next_holding = end->holding, end->holding = client;
    end->wake = fmin(end->wake, datagram->at);
}

static void suspect_gaps(Engine *engine, End *end) {
    end->suspected = end->seen.highest, end->judge_at = engine->now + end->set.patience;
    end->wake = fmin(end->wake, end->judge_at);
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
    bool is_first = end->seen.highest < 0;
    record.length = reader.end - reader.at, record.serial = is_first ? low : expand(low, end->seen.highest);
    record.follows = back ? record.serial - back : -1;
    if (!seen_add(&end->seen, record.serial)) return drop(engine, DROP_late);
    if (is_first) end->judged = record.serial; /* this end may have joined late */
    if (record.serial == end->judged) end->judged++;
    else if (record.serial > end->judged && end->judge_at == INFINITY) suspect_gaps(engine, end);
    end->count.recovered += symbol->is_decoded && !(record.flags & FOLLOWS);
    if (record.flags & UNORDERED || record.serial < client->released) {
        if (record.flags & (FOLLOWS | IS_FOLLOWED)) return drop(engine, DROP_late);
        return deliver(engine, end, record.client, reader.at, record.length);
    }
    if (record.follows <= client->released) {
        release(engine, end, client, record.serial);
        if (record.serial > client->released) take_in_turn(engine, end, client, &record, reader.at);
        else if (record.flags == RECORD_END) deliver(engine, end, record.client, reader.at, record.length);
        return release(engine, end, client, -1);
    }
    Datagram *datagram = datagram_new(engine, NULL, record.length);
    if (datagram) *datagram = record, memcpy(datagram->bytes, reader.at, record.length), hold(end, client, datagram);
}

/* The far end has restarted, and numbers its datagrams from 0 again. */
void order_restart(Engine *engine, End *end) {
    for (int i = 0; i < CLIENTS; i++) {
        Client *client = end->clients[i];
        if (!client) continue;
        release(engine, end, client, INT64_MAX);
        abandon_assembly(engine, client);
        client->released = -1;
    }
    memset(end->seen_bits, 0, sizeof end->seen_bits);
    end->seen.highest = -1, end->judge_at = INFINITY;
}

void order_run_timers(Engine *engine, End *end) {
    engine->direction = end->set.is_exit ? FORWARD : RETURN;
    if (end->judge_at <= engine->now) count_losses(engine, end);
    end->wake = end->judge_at;
    for (Client **at = &end->holding, *client; (client = *at);) {
        int64_t through = -1;
        for (const Datagram *held = client->held; held; held = held->next)
            if (held->at <= engine->now) through = held->serial;
        release(engine, end, client, through);
        for (const Datagram *held = client->held; held; held = held->next) end->wake = fmin(end->wake, held->at);
        if ((client->is_holding = client->held)) at = &client->next_holding;
        else *at = client->next_holding;
    }
}
