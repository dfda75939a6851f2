/* IP packets between a tunnel's ends and its device: their flows, their addresses, and TCP's segment size.

   Whoever steers the engine decides which end may use an address, and gives it a lease on that for a time. A packet
   whose address has no lease is put to them. */
#include "engine.h"

enum { IPV4_BYTES = 20, IPV6_BYTES = 40, TCP_BYTES = 20 }; /* of each header with no options */
enum { TCP = 6, SYN = 0x02, ONLY_ACK = 0x10, ECN_FLAGS = 0xC0 };

typedef struct {
    const uint8_t *source, *destination;
    size_t address_length, start; /* the latter is that of its payload */
    int protocol;
    bool is_fragment, is_later_fragment;
} Header;

static unsigned two_bytes(const uint8_t *at) { return at[0] << 8 | at[1]; }

static bool read_header(const uint8_t *packet, size_t length, Header *header) {
    if (length >= IPV4_BYTES && packet[0] >> 4 == 4)
        *header = (Header){packet + 12, packet + 16, 4, 4 * (packet[0] & 15), packet[9], two_bytes(packet + 6) & 0x3FFF, two_bytes(packet + 6) & 0x1FFF};
    else if (length >= IPV6_BYTES && packet[0] >> 4 == 6) *header = (Header){packet + 8, packet + 24, 16, IPV6_BYTES, packet[6], false, false};
    else return false;
    return true;
}

/* Such as the router solicitations that a new device sends. They mean nothing beyond it. */
static bool is_link_local(const Header *header) {
    return header->address_length == 16 && (two_bytes(header->destination) == 0xFF02 || two_bytes(header->source) >> 6 == 0xFE80 >> 6);
}

static uint64_t hash(uint64_t state, const uint8_t *bytes, size_t length) {
    for (uint32_t word; length; bytes += sizeof word, length -= sizeof word) memcpy(&word, bytes, sizeof word), state ^= word, state = draw(&state);
    return state;
}

/* Flows are hashed to the odd clients. The first is for TCP's bare acknowledgements, which wait for nothing. */
static uint32_t client_for(const Engine *engine, const Header *header, const uint8_t *packet, size_t length) {
    enum { UDP = 17, DCCP = 33, SCTP = 132, UDP_LITE = 136, PORTS = 4 };
    const int protocol = header->protocol;
    bool has_ports = !header->is_fragment && length >= header->start + PORTS &&
                     (protocol == TCP || protocol == UDP || protocol == DCCP || protocol == SCTP || protocol == UDP_LITE);
    if (has_ports && protocol == TCP && length >= header->start + TCP_BYTES) {
        const uint8_t *tcp = packet + header->start;
        if (length <= header->start + 4 * (tcp[12] >> 4) && (tcp[13] & ~ECN_FLAGS) == ONLY_ACK) return ACKS_CLIENT;
    }
    uint64_t flow = hash(engine->salt + protocol, header->source, 2 * header->address_length);
    if (has_ports) flow = hash(flow, packet + header->start, PORTS);
    return ACKS_CLIENT + 2 + 2 * (uint32_t)(flow % (CLIENTS / 2 - 1));
}

/* Where the MSS is in a TCP header of that length. 0 too if its options are signed (RFC 5925), and so must stay. */
static size_t mss_at(const uint8_t *tcp, size_t length) {
    enum { END, NO_OPERATION, MSS, AUTHENTICATION = 29 };
    size_t found = 0;
    for (size_t at = TCP_BYTES; at + 2 <= length && tcp[at] != END; at += tcp[at] == NO_OPERATION ? 1 : tcp[at + 1] < 2 ? 2 : tcp[at + 1]) {
        if (tcp[at] == AUTHENTICATION) return 0;
        if (tcp[at] == MSS && tcp[at + 1] == 4 && at + 4 <= length) found = at + 2;
    }
    return found;
}

/* Lowers the maximum segment size that a SYN announces, to fit the tunnel (RFC 6691). Otherwise a host with a larger
   MTU learns the tunnel's only from ICMP, which is often filtered (RFC 2923). */
static void clamp_mss(const Engine *engine, Header header, uint8_t *packet, size_t length) {
    enum { HOP_BY_HOP = 0, ROUTING = 43, DESTINATION_OPTIONS = 60, CHECKSUM_AT = 16 };
    bool is_ipv6 = header.address_length == 16;
    while (is_ipv6 && header.start + 2 <= length && (header.protocol == HOP_BY_HOP || header.protocol == ROUTING || header.protocol == DESTINATION_OPTIONS))
        header.protocol = packet[header.start], header.start += 8 * (packet[header.start + 1] + 1);
    if (header.protocol != TCP || header.is_later_fragment || length < header.start + TCP_BYTES) return;
    uint8_t *tcp = packet + header.start;
    size_t tcp_length = 4 * (tcp[12] >> 4), at = tcp[13] & SYN && header.start + tcp_length <= length ? mss_at(tcp, tcp_length) : 0;
    double most = engine->device.tcp_mtu - (is_ipv6 ? IPV6_BYTES : IPV4_BYTES) - TCP_BYTES;
    if (!at || most < 1 || two_bytes(tcp + at) <= most) return;
    /* As in RFC 1624. At an odd place, the two bytes count the other way round. */
    uint32_t lowered_by = (two_bytes(tcp + at) - (unsigned)most) << 8 * (at % 2);
    write_fixed(tcp + at, 2, (unsigned)most);
    write_fixed(tcp + CHECKSUM_AT, 2, (two_bytes(tcp + CHECKSUM_AT) + lowered_by) % 0xFFFF);
}

/* Gives a packet the mark of congestion (RFC 3168), if its flow reads that. */
bool ip_mark(uint8_t *packet, size_t length) {
    enum { CONGESTION = 3 };
    int shift = length < IPV4_BYTES || packet[0] >> 4 == 4 ? 0 : 4;
    if (length < IPV4_BYTES || !(packet[1] >> shift & CONGESTION)) return false;
    uint32_t sum = (uint16_t)~two_bytes(packet + 10) + (CONGESTION & ~packet[1]);
    if (!shift) write_fixed(packet + 10, 2, ~((sum & 0xFFFF) + (sum >> 16))); /* IPv4's checksum, as in RFC 1624 */
    packet[1] |= CONGESTION << shift;
    return true;
}

/* Addresses that share a place take it from each other, which costs only a question. */
static Lease *lease_at(const Engine *engine, bool is_source, const uint8_t *address, size_t length) {
    return &engine->leases[hash(engine->salt, address, length) % (LEASES / 2) * 2 + is_source];
}

static End *holder_of(const Engine *engine, bool is_source, const uint8_t *address, size_t length) {
    const Lease *lease = engine->leases ? lease_at(engine, is_source, address, length) : NULL;
    bool is_valid = lease && engine->now < lease->until && lease->length == length && !memcmp(lease->address, address, length);
    return is_valid ? engine->ends[lease->end] : NULL;
}

static void grant(Engine *engine, End *end, bool is_source, const uint8_t *address, size_t length) {
    if (!engine->leases && !(engine->leases = take_beyond_limit(engine, LEASES * sizeof(Lease)))) return;
    Lease *lease = lease_at(engine, is_source, address, length);
    *lease = (Lease){.until = engine->now + engine->device.lease, .end = end->slot, .length = (uint8_t)length};
    memcpy(lease->address, address, length);
}

void ip_end_leases(Engine *engine) {
    give_back(engine, engine->leases, LEASES * sizeof(Lease));
    engine->leases = NULL;
}

/* It has come from the device. With an `end`, that is the answer to a question about it. */
void ip_send(Engine *engine, End *end, const uint8_t *packet, size_t length) {
    Header header;
    engine->direction = engine->device.is_exit ? RETURN : FORWARD;
    if (length > MOST_DATAGRAM || !read_header(packet, length, &header)) return drop(engine, DROP_malformed);
    if (is_link_local(&header)) return;
    if (!engine->device.is_open) return drop(engine, DROP_no_route);
    if (end) grant(engine, end, false, header.destination, header.address_length);
    else if (!(end = holder_of(engine, false, header.destination, header.address_length)))
        return engine->host->on_address(engine, NULL, header.destination, header.address_length, packet, length);
    Datagram *datagram = datagram_new(engine, packet, length);
    if (datagram) clamp_mss(engine, header, datagram->bytes, length);
    queue_add(engine, end, client_for(engine, &header, packet, length), datagram);
}

/* It has come out of the tunnel. `is_admitted` is the answer to a question about it. */
void ip_receive(Engine *engine, End *end, const uint8_t *packet, size_t length, bool is_admitted) {
    Header header;
    engine->direction = end->set.is_exit ? FORWARD : RETURN;
    if (!engine->device.is_open) return drop(engine, DROP_no_route);
    if (!read_header(packet, length, &header)) return drop(engine, DROP_malformed);
    if (is_link_local(&header)) return drop(engine, DROP_wrong_source);
    if (is_admitted) grant(engine, end, true, header.source, header.address_length);
    else if (holder_of(engine, true, header.source, header.address_length) != end)
        return engine->host->on_address(engine, end, header.source, header.address_length, packet, length);
    Datagram *datagram = datagram_new(engine, packet, length);
    if (!datagram) return;
    clamp_mss(engine, header, datagram->bytes, length);
    *(engine->for_device ? &engine->last_for_device->next : &engine->for_device) = datagram;
    engine->last_for_device = datagram;
}

void ip_deliver(Engine *engine, Output *output) {
    for (const Datagram *each = engine->for_device; each; each = each->next) output->deliver(output, each->bytes, each->length);
    datagrams_free(engine, engine->for_device);
    engine->for_device = NULL;
}
