/* A packet is a run of frames. This file reads one, and puts one together from all that a link has to send. */
#include "engine.h"

enum { LEAST_SYMBOL = 16 }; /* bytes of a SYMBOL frame with a tiny datagram. With less room, a packet is full */

bool message_send(Engine *engine, Link *link, const uint8_t *bytes, size_t length) {
    Message *message = link->count.messages < LINK_MESSAGES ? take(engine, sizeof *message + length) : NULL;
    if (!message) return false;
    message->length = write_bytes(message->bytes, bytes, length) - message->bytes;
    Message **at = &link->messages;
    while (*at) at = &(*at)->next;
    *at = message;
    link->count.messages++;
    link_wake(engine, link);
    return true;
}

void message_free(Engine *engine, Link *link, Message *message) {
    link->count.messages--;
    give_back(engine, message, sizeof *message + message->length);
}

/* Credit in a packet that was overtaken is out of date. */
static void read_credit(Engine *engine, Link *link, Reader *reader, bool is_newest) {
    uint32_t name = read_varint(reader), units = read_varint(reader);
    for (Flow *flow = engine->by_out_name[bucket_for(engine, link->slot, name)]; flow && is_newest && !reader->broken; flow = flow->out_bucket) {
        if (flow->out != link || flow->out_name != name) continue;
        link->flows_without_credit += !units - !flow->credit;
        flow->credit = (double)units * CREDIT_UNIT;
    }
}

static bool is_same_way(const Way *a, const Way *b) {
    return a->port == b->port && a->length == b->length && !memcmp(a->address, b->address, a->length);
}

void packet_receive(Engine *engine, const Way *way, const uint8_t *packet, size_t length) {
    uint8_t frames[MOST_MTU];
    int64_t number;
    engine->direction = way->port ? RETURN : FORWARD;
    if (length && (packet[0] & ~(ACK_NOW | ONE_WAY)) != PACKET) return engine->host->on_stranger(engine, way, packet, length);
    Link *link = session_open(engine, way, packet, length, frames, &number);
    if (!link) return;
    if (!link->set.one_way) link_wake(engine, link);
    /* Without memory for what it holds, it is left unacknowledged, and so is sent again. */
    bool is_short_of_memory = !has_memory_for(engine, 2), is_refused = false;
    if (!seen_is_new(&link->seen, number)) return drop(engine, DROP_replayed);
    int64_t highest = link->seen.highest;
    bool elicits = false, at_once = packet[0] & ACK_NOW, is_live = false, has_data = false, has_ack = false;
    Reader reader = {frames, frames + length - HEADER - TAG, false};
    while (reader.at < reader.end && !reader.broken && !is_refused) {
        uint8_t type = read_fixed(&reader, 1);
        elicits |= type != ACK && type != CREDIT && type != PADDING;
        if (type & SYMBOL) {
            is_live |= type & TIMED, has_data = true;
            if (!(is_refused = is_short_of_memory)) symbol_receive(engine, link, type, &reader);
        } else if (type == ACK && !has_ack) { /* each may take a walk through all that is in flight */
            has_ack = true;
            recovery_on_ack(engine, link, &reader, number != highest + 1);
        } else if (type == CREDIT) {
            read_credit(engine, link, &reader, number > highest);
        } else if (type == MESSAGE) {
            uint32_t size = read_varint(&reader);
            const uint8_t *message = read_bytes(&reader, size);
            if (message) engine->host->on_message(engine, link, message, size);
        } else if (type == PING) {
            at_once = true;
            ack_on_ping(link);
        } else if (type == PADDING) {
            reader.at = reader.end;
        } else {
            reader.broken = true;
        }
    }
    if (reader.broken) drop(engine, DROP_malformed);
    if (is_refused) return drop(engine, DROP_memory);
    seen_add(&link->seen, number);
    link->count.received_packets++, link->count.received_bytes += length + link->set.header_bytes;
    link->count.heard_at = engine->now, link->count.highest_received = link->seen.highest;
    link->count.data_received += has_data;
    if (link->set.one_way) return;
    ack_note(engine, link, number, highest, elicits, at_once, is_live);
    if (!way->port && number > highest && !is_same_way(way, &link->way)) engine->host->on_moved(engine, link, way);
}

static uint8_t *write_messages(Engine *engine, Link *link, uint8_t *at, const uint8_t *end, Frame **frames) {
    Frame *frame;
    while (link->messages && link->messages->length + 3 <= end - at && (frame = take(engine, sizeof *frame))) {
        Message *message = frame->message = link->messages;
        link->messages = message->next;
        frame->next = *frames, *frames = frame;
        *at++ = MESSAGE;
        at = write_bytes(write_varint(at, message->length), message->bytes, message->length);
    }
    return at;
}

/* Small symbols that are waiting share a packet. Two of one batch's spare packets never do: they would be lost together. */
static uint8_t *write_symbols(Engine *engine, Link *link, uint8_t *at, const uint8_t *end, Frame **frames, bool *is_paced) {
    Batch *batch;
    for (Work work; end - at >= LEAST_SYMBOL && (work = window_next(engine, link, &batch)) != NOTHING;) {
        if ((work == OWED || !link->set.packs) && *frames && (*frames)->serial) break;
        bool is_bulk = batch->flow->set.is_bulk;
        uint8_t *after = repair_write(engine, batch, work, at, end, frames);
        if (!after) break;
        at = after, *is_paced |= is_bulk;
    }
    return at;
}

/* Writes the link's next packet, and returns its length. */
size_t packet_make(Engine *engine, Link *link, uint8_t *packet) {
    if (!link->current || link->set.mtu < LEAST_MTU) return 0;
    if (!recovery_make_room(engine, link)) { /* a deadline that is left in the past would spin the event loop */
        link->ack_at = link->blocked_until = INFINITY;
        return 0;
    }
    uint8_t *start = packet + HEADER, *at = start, *end = packet + (int)link->set.mtu - TAG;
    Frame *frames = NULL;
    bool is_paced = false, elicits = link->probe_size || link->pings;
    engine->direction = link->way.port ? FORWARD : RETURN;
    if (elicits) *at++ = PING;
    if (link->probe_size) { /* it tries a larger MTU (RFC 8899), and risks nothing else */
        int padding = link->probe_size - HEADER - TAG - 1;
        memset(at, PADDING, padding), end = at += padding;
        link->probe_size = 0;
    } else if (link->pings) {
        link->pings--;
    }
    at = write_messages(engine, link, at, end, &frames);
    at = write_symbols(engine, link, at, end, &frames, &is_paced);
    link->count.data_sent += frames && frames->serial;
    elicits |= frames != NULL;
    if (link->ack_at <= engine->now || (at > start && link->ack_at < INFINITY)) at = ack_write(engine, link, at, end);
    if (at == start) return 0;
    link->unflagged_bytes += frames ? at - packet : 0;
    bool ack_now = link->unflagged_bytes >= link->set.ack_bytes;
    if (ack_now) link->unflagged_bytes = 0;
    size_t length = session_seal(engine, link, packet, at - packet, ack_now);
    recovery_on_sent(engine, link, frames, at - packet + TAG, elicits && !link->set.one_way);
    window_on_sent(engine, link, at - packet + TAG + link->set.header_bytes, elicits, is_paced);
    return length;
}
