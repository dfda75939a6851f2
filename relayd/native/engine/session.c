/* A link's keys, and the sealing and opening of its packets.

   A session is the pair of keys from one handshake. Packet numbers belong to the link and go on across its sessions,
   so new keys disturb nothing that is in flight. */
#include "engine.h"

_Static_assert(MOST_LINKS << SESSION_TAG_BITS == 1 << 8 * SESSION_BYTES, "a session's name holds its link's slot");

void session_clear(Engine *engine, Session *session) {
    if (session->opener) engine->host->free_cipher(session->opener);
    if (session->sealer) engine->host->free_cipher(session->sealer);
    *session = (Session){0};
}

/* It takes the place of the oldest that is not in use. One that is not proven is used once the peer has used it,
   since a recording of a handshake can begin a session but cannot seal a packet. */
void session_add(Engine *engine, Link *link, Session session, bool is_proven) {
    Session *place = NULL;
    for (Session *each = link->sessions; each < link->sessions + SESSIONS; each++)
        if (each != link->current && (!place || each->order < place->order)) place = each;
    session_clear(engine, place);
    *place = session, place->order = ++engine->sessions;
    if (is_proven) link->current = place;
}

Link *session_open(Engine *engine, const uint8_t *packet, size_t length, uint8_t *frames, int64_t *number) {
    if (length <= HEADER + TAG) return drop(engine, DROP_short), NULL;
    if (length > MOST_MTU) return drop(engine, DROP_too_big), NULL;
    Reader header = {packet + 1, packet + HEADER, false};
    uint32_t name = read_fixed(&header, SESSION_BYTES);
    Link *link = (packet[0] & ~ACK_NOW) == PACKET ? engine->links[name >> SESSION_TAG_BITS] : NULL;
    Session *session = NULL;
    for (int i = 0; link && i < SESSIONS; i++)
        if (link->sessions[i].opener && link->sessions[i].name == name) session = &link->sessions[i];
    if (!session) return drop(engine, DROP_no_session), NULL;
    *number = expand(read_fixed(&header, NUMBER_BYTES), link->seen.highest + 1);
    if (!engine->host->open(session->opener, *number, packet, length - TAG, frames))
        return drop(engine, DROP_wrong_key), NULL;
    if (!link->current || session->order > link->current->order) {
        link->current = session;
        engine->wants_turn = true;
    }
    return link;
}

/* The frames are in place after the header, up to `length`. Returns the packet's whole length, or 0. */
size_t session_seal(Engine *engine, Link *link, uint8_t *packet, size_t length, bool ack_now) {
    packet[0] = PACKET | (ack_now ? ACK_NOW : 0);
    write_fixed(write_fixed(packet + 1, SESSION_BYTES, link->current->peers_name), NUMBER_BYTES, link->next_number);
    return engine->host->seal(link->current->sealer, link->next_number, packet, length) ? length + TAG : 0;
}
