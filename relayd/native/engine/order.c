/* The sink of a tunnel: each client's datagrams come out once, and in order while there is time to wait.

   One that follows a gap waits until its own batch's deadline, by when the earlier one's repair has ended. One that
   comes later still is handed out all the same, as the bare link would have. No client waits for another. */
#include "engine.h"

static void deliver(Engine *engine, End *end, const Client *client, const uint8_t *bytes, size_t length) {
    end->count.delivered++;
    engine->host->on_datagram(engine, end, client->name, bytes, length);
}

static void abandon_assembly(Engine *engine, Client *client) {
    if (client->assembly) drop(engine, DROP_incomplete);
    datagrams_free(engine, client->assembly);
    client->assembly = NULL;
}

/* The client's next record. Fragments come in turn, so each is added to those before it. */
static void take_in_turn(Engine *engine, End *end, Client *client, uint8_t flags, const uint8_t *bytes, size_t length) {
    client->expected++;
    if (!(flags & FOLLOWS)) abandon_assembly(engine, client);
    if (flags == RECORD_END) return deliver(engine, end, client, bytes, length);
    if (!(flags & RECORD_END) || (flags & FOLLOWS && !client->assembly)) return;
    Datagram *before = client->assembly;
    size_t had = before ? before->length : 0;
    Datagram *longer = had + length <= MOST_DATAGRAM ? datagram_new(engine, NULL, had + length) : NULL;
    if (!longer) return abandon_assembly(engine, client);
    if (before) memcpy(longer->bytes, before->bytes, had);
    memcpy(longer->bytes + had, bytes, length);
    datagrams_free(engine, before);
    client->assembly = flags & IS_FOLLOWED ? longer : NULL;
    if (!client->assembly) deliver(engine, end, client, longer->bytes, longer->length), datagrams_free(engine, longer);
}

/* Hands out all that are in turn, and gives up the gaps before that serial number. */
static void release(Engine *engine, End *end, Client *client, int64_t through) {
    for (Datagram *held; (held = client->held) && (held->serial == client->expected || held->serial <= through);) {
        if (held->serial > client->expected) abandon_assembly(engine, client);
        end->count.lost += held->serial - client->expected;
        client->expected = held->serial;
        client->held = held->next, held->next = NULL;
        take_in_turn(engine, end, client, held->flags, held->bytes, held->length);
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

void order_take(Engine *engine, End *end, const Row *symbol, double deadline) {
    size_t size = symbol->length;
    while (size && !symbol->payload[size - 1]) size--; /* decoding pads it with zeros */
    uint8_t flags = size ? symbol->payload[--size] : 0;
    Reader reader = {symbol->payload, symbol->payload + size, false};
    uint32_t name = read_varint(&reader), low = read_fixed(&reader, SERIAL_BYTES);
    if (reader.broken || name >= CLIENTS || !(flags & RECORD_END) || deadline == INFINITY) return drop(engine, DROP_malformed);
    Client *client = client_of(engine, end, name);
    if (!client) return;
    size_t length = reader.end - reader.at;
    int64_t serial = client->seen.highest < 0 ? low : expand(low, client->seen.highest);
    if (client->seen.highest < 0 && serial >= WINDOW) client->expected = serial; /* this end has joined late */
    if (!seen_add(&client->seen, serial)) return drop(engine, DROP_duplicate);
    if (serial < client->expected) {
        if (flags != RECORD_END) return drop(engine, DROP_incomplete);
        end->count.late++;
        return deliver(engine, end, client, reader.at, length);
    }
    if (serial == client->expected) {
        take_in_turn(engine, end, client, flags, reader.at, length);
        return release(engine, end, client, -1);
    }
    if (end->set.unordered && flags == RECORD_END) { /* only its place is held, for the fragments around it */
        deliver(engine, end, client, reader.at, length);
        flags = 0, length = 0;
    }
    Datagram *datagram = datagram_new(engine, reader.at, length);
    if (!datagram) return;
    datagram->serial = serial, datagram->flags = flags, datagram->at = deadline;
    hold(end, client, datagram);
}

/* The far end has restarted, and numbers each client's datagrams from 0 again. */
void order_restart(Engine *engine, End *end) {
    for (int i = 0; i < end->client_room; i++) {
        Client *client = end->clients[i];
        if (!client) continue;
        release(engine, end, client, INT64_MAX);
        abandon_assembly(engine, client);
        client->seen = (Seen){.highest = -1}, client->expected = 0;
    }
}

void order_run_timers(Engine *engine, End *end) {
    end->wake = INFINITY;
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
