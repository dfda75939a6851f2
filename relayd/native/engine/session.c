/* A link's keys, and the sealing and opening of its packets.

   A session is the pair of keys from one handshake. Packet numbers belong to the link and go on across its sessions,
   so new keys disturb nothing that is in flight. */
#include "engine.h"

_Static_assert(MOST_LINKS << SESSION_TAG_BITS == 1 << 8 * SESSION_BYTES, "a session's name holds its link's slot");

void session_clear(Engine *engine, Session *session) {
    if (session->link) UNLINK(engine->by_name[bucket_for(engine, 0, session->name)], session, in_bucket);
    if (session->opener) engine->host->free_cipher(session->opener);
    if (session->sealer != session->opener) engine->host->free_cipher(session->sealer);
    *session = (Session){0};
}

/* It takes the place of the oldest that is not in use. One that is not proven is used once the peer has used it,
   since a recording of a handshake can begin a session but cannot seal a packet. */
void session_add(Engine *engine, Link *link, Session session, bool is_proven) {
    Session *place = NULL;
    for (Session *each = link->sessions; each < link->sessions + SESSIONS; each++)
        if (each != link->current && (!place || each->order < place->order)) place = each;
    session_clear(engine, place);
    Session **bucket = &engine->by_name[bucket_for(engine, 0, session.name)];
    *place = session, place->order = ++engine->sessions, place->link = link;
    place->in_bucket = *bucket, *bucket = place;
    link_wake(engine, link);
    if (is_proven) link->current = place, link->count.session = place->name;
}

static bool open_with(Engine *engine, Session *session, uint32_t low, const uint8_t *packet, size_t length, uint8_t *frames, int64_t *number) {
    Link *link = session->link;
    *number = expand(low, (int64_t)fmin(fmax(link->seen.highest + 1, link->set.least_number), 0x1p53));
    if (!engine->host->open(session->opener, *number, packet, length - TAG, frames)) return false;
    if (!link->current || session->order > link->current->order) {
        link->current = session, link->count.session = session->name;
        link_ask_for_turn(engine, link, 0);
    }
    return true;
}

/* A one-way session is named by its sender, so several may have one name. */
Link *session_open(Engine *engine, const Way *way, const uint8_t *packet, size_t length, uint8_t *frames, int64_t *number) {
    if (length <= HEADER + TAG) return drop(engine, DROP_short), NULL;
    if (length > MOST_MTU) return drop(engine, DROP_too_big), NULL;
    bool is_one_way = packet[0] & ONE_WAY;
    Drop why = DROP_unproven;
    Reader header = {packet + 1, packet + HEADER, false};
    uint32_t name = read_fixed(&header, SESSION_BYTES), low = read_fixed(&header, NUMBER_BYTES);
    for (Session *session = engine->by_name[bucket_for(engine, 0, name)]; session; session = session->in_bucket) {
        if (session->name != name || !session->link->set.one_way == is_one_way) continue;
        if (open_with(engine, session, low, packet, length, frames, number)) return session->link;
        why = DROP_damaged;
    }
    /* Its keys may be in an announcement that came just before it. The host then gives it back. */
    if (is_one_way && why == DROP_unproven && engine->strangers) return engine->host->on_stranger(engine, way, packet, length), NULL;
    return drop(engine, why), NULL;
}

/* The frames are in place after the header, up to `length`. Returns the packet's whole length, or 0. */
size_t session_seal(Engine *engine, Link *link, uint8_t *packet, size_t length, bool ack_now) {
    packet[0] = PACKET | (link->set.one_way ? ONE_WAY : ack_now ? ACK_NOW : 0);
    write_fixed(write_fixed(packet + 1, SESSION_BYTES, link->current->peers_name), NUMBER_BYTES, link->next_number);
    return engine->host->seal(link->current->sealer, link->next_number, packet, length) ? length + TAG : 0;
}
