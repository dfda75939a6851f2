/* The TUN device, with the offloads of a network card (IFF_VNET_HDR).

   The kernel hands over up to 64 kB of a TCP connection as one packet, and leaves checksums undone. That is cut into
   segments here. Segments that come out of the tunnel in a row are joined again, so TCP too works once for them all. */
#include "udp.h"

#include <linux/virtio_net.h>
#include <sys/uio.h>
#include <unistd.h>

enum { IPV4_BYTES = 20, IPV6_BYTES = 40, TCP_BYTES = 20, LONGEST = 65535 };
enum { FIN = 0x01, PSH = 0x08, ACK = 0x10, ECE = 0x40, CWR = 0x80 };
enum { SEQUENCE_AT = 4, FLAGS_AT = 13, CHECKSUM_AT = 16 }; /* in TCP's header */
enum { MOST_HEADERS = 512 };                               /* bytes of IP's and TCP's together, with their options */

typedef struct virtio_net_hdr Offload;

static uint32_t get(const uint8_t *at, int length) { return length ? get(at, length - 1) << 8 | at[length - 1] : 0; }

static void put(uint8_t *at, int length, uint32_t value) {
    for (; length--; value >>= 8) at[length] = (uint8_t)value;
}

static uint16_t fold(uint64_t sum) { return sum ? (uint16_t)((sum - 1) % 0xFFFF + 1) : 0; }

/* The one's complement sum of RFC 1071, which may be worked out in words of any size and byte order. */
static uint16_t sum_of(const uint8_t *bytes, size_t length) {
    uint64_t sum = 0;
    uint32_t word, last = 0;
    for (size_t at = 0; at + sizeof word <= length; at += sizeof word) memcpy(&word, bytes + at, sizeof word), sum += word;
    memcpy(&last, bytes + length - length % sizeof last, length % sizeof last);
    return ntohs(fold(sum + last));
}

/* The field holds the sum of the pseudo-header. To UDP, a checksum of 0 would mean none. */
static void finish_checksum(uint8_t *from, size_t length, size_t field) {
    uint16_t checksum = ~sum_of(from, length);
    put(from + field, 2, checksum ? checksum : 0xFFFF);
}

static bool is_ipv4(const uint8_t *packet) { return packet[0] >> 4 == 4; }

static void set_ip_length(uint8_t *packet, size_t header, size_t length) {
    if (!is_ipv4(packet)) return put(packet + 4, 2, length - IPV6_BYTES);
    put(packet + 2, 2, length), put(packet + 10, 2, 0);
    put(packet + 10, 2, (uint16_t)~sum_of(packet, header));
}

/* As Linux's tcp_gso_segment does. Each segment gets its headers in place, over the end of the one before. */
static int cut(uint8_t *packet, size_t length, const Offload *offload, Take *take, void *taker) {
    size_t start = offload->csum_start, size = offload->gso_size;
    size_t headers = start + TCP_BYTES <= length ? start + 4 * (packet[start + 12] >> 4) : 0;
    if (start < (is_ipv4(packet) ? IPV4_BYTES : IPV6_BYTES) || headers < start + TCP_BYTES || headers > MOST_HEADERS || headers >= length || !size)
        return take(taker, packet, 0), 1; /* which is counted as malformed */
    uint8_t first[MOST_HEADERS];
    const uint8_t *tcp = (uint8_t *)memcpy(first, packet, headers) + start;
    uint32_t all_but_length = get(tcp + CHECKSUM_AT, 2) + (uint16_t)~fold(length - start);
    int count = 0;
    for (size_t at = 0, left; (left = length - headers - at); count++) {
        size_t data = left < size ? left : size;
        uint8_t *segment = memcpy(packet + at, first, headers);
        if (is_ipv4(first)) put(segment + 4, 2, get(first + 4, 2) + count);
        set_ip_length(segment, start, headers + data);
        put(segment + start + SEQUENCE_AT, 4, get(tcp + SEQUENCE_AT, 4) + at);
        segment[start + FLAGS_AT] &= ~((at ? CWR : 0) | (data < left ? FIN | PSH : 0));
        put(segment + start + CHECKSUM_AT, 2, fold(all_but_length + headers + data - start));
        finish_checksum(segment + start, headers + data - start, CHECKSUM_AT);
        take(taker, segment, headers + data);
        at += data;
    }
    return count;
}

int device_read(const Socket *device, Take *take, void *taker) {
    static uint8_t packet[LONGEST + IPV6_BYTES];
    Offload offload = {0};
    size_t header = device->has_offloads ? sizeof offload : 0;
    ssize_t count = readv(device->fd, (struct iovec[]){{&offload, header}, {packet, sizeof packet}}, 2);
    if (count <= (ssize_t)header) return count >= 0 || errno == EAGAIN || errno == EINTR ? 0 : -1;
    size_t length = count - header, start = offload.csum_start;
    if (offload.gso_type != VIRTIO_NET_HDR_GSO_NONE) return cut(packet, length, &offload, take, taker);
    if (offload.flags & VIRTIO_NET_HDR_F_NEEDS_CSUM && start + offload.csum_offset + 2 <= length)
        finish_checksum(packet + start, length - start, offload.csum_offset);
    return take(taker, packet, length), 1;
}

/* The packets that wait to be written as one. Only segments with data and a right checksum are joined, since the
   kernel takes the whole on trust; and only those that it would cut into just the same packets again. */
static struct {
    int count;
    size_t length, start, headers, size; /* the last is the data in each segment */
    uint8_t packet[LONGEST];
} train;

static uint16_t pseudo_header_sum(const uint8_t *packet, size_t tcp_length) {
    return fold((is_ipv4(packet) ? sum_of(packet + 12, 8) : sum_of(packet + 8, 32)) + IPPROTO_TCP + tcp_length);
}

/* The length of its headers if it may be in a train, or else 0. */
static size_t joinable_headers(const uint8_t *packet, size_t length) {
    size_t start = length && is_ipv4(packet) ? IPV4_BYTES : IPV6_BYTES;
    if (length < start + TCP_BYTES) return 0;
    bool is_plain = is_ipv4(packet) ? packet[0] == 0x45 && packet[9] == IPPROTO_TCP && !(get(packet + 6, 2) & 0x3FFF) &&
                                          get(packet + 2, 2) == length && sum_of(packet, start) == 0xFFFF
                                    : packet[6] == IPPROTO_TCP && get(packet + 4, 2) == length - start;
    size_t headers = start + 4 * (packet[start + 12] >> 4);
    if (!is_plain || headers < start + TCP_BYTES || headers >= length || (packet[start + FLAGS_AT] & ~(PSH | ECE)) != ACK) return 0;
    return fold(pseudo_header_sum(packet, length - start) + sum_of(packet + start, length - start)) == 0xFFFF ? headers : 0;
}

static bool continues_train(const uint8_t *packet, size_t length, size_t headers) {
    size_t start = train.start, sent = train.length - train.headers, data = length - headers;
    if (headers != train.headers || sent != train.count * train.size || data > train.size || train.length + data > LONGEST) return false;
    uint8_t expected[MOST_HEADERS], *tcp = (uint8_t *)memcpy(expected, train.packet, headers) + start;
    if (tcp[FLAGS_AT] & PSH) return false;
    if (is_ipv4(expected)) put(expected + 4, 2, get(expected + 4, 2) + train.count);
    set_ip_length(expected, start, length);
    put(tcp + SEQUENCE_AT, 4, get(tcp + SEQUENCE_AT, 4) + sent);
    tcp[FLAGS_AT] |= packet[start + FLAGS_AT] & PSH;
    memcpy(tcp + CHECKSUM_AT, packet + start + CHECKSUM_AT, 2);
    return !memcmp(expected, packet, headers);
}

static void write_packets(Socket *device, Offload offload, const uint8_t *packet, size_t length, int count) {
    struct iovec parts[] = {{&offload, device->has_offloads ? sizeof offload : 0}, {(void *)packet, length}};
    if (writev(device->fd, parts, 2) >= 0) device->sent += count;
    else if (count == 1 || errno != EINVAL) device->drops += count; /* the device is down, or has gone */
    else device->gso = false;
}

static void write_one(void *device, const uint8_t *packet, size_t length) { write_packets(device, (Offload){0}, packet, length, 1); }

void device_flush(Socket *device) {
    int count = train.count;
    train.count = 0;
    if (count < 2) return count ? write_one(device, train.packet, train.length) : (void)0;
    set_ip_length(train.packet, train.start, train.length);
    put(train.packet + train.start + CHECKSUM_AT, 2, pseudo_header_sum(train.packet, train.length - train.start));
    Offload offload = {
        .flags = VIRTIO_NET_HDR_F_NEEDS_CSUM, .csum_start = train.start, .csum_offset = CHECKSUM_AT, .hdr_len = train.headers,
        .gso_type = is_ipv4(train.packet) ? VIRTIO_NET_HDR_GSO_TCPV4 : VIRTIO_NET_HDR_GSO_TCPV6, .gso_size = train.size,
    };
    write_packets(device, offload, train.packet, train.length, count);
    if (!device->gso) cut(train.packet, train.length, &offload, write_one, device); /* this kernel takes no trains */
}

void device_write(Socket *device, const uint8_t *packet, size_t length) {
    size_t headers = device->gso && device->has_offloads ? joinable_headers(packet, length) : 0;
    if (headers && train.count && continues_train(packet, length, headers)) {
        memcpy(train.packet + train.length, packet + headers, length - headers);
        train.packet[train.start + FLAGS_AT] = packet[train.start + FLAGS_AT];
        train.length += length - headers, train.count++;
        return;
    }
    device_flush(device);
    if (!headers) return write_one(device, packet, length);
    memcpy(train.packet, packet, length);
    train.count = 1, train.length = length, train.headers = headers, train.size = length - headers;
    train.start = is_ipv4(packet) ? IPV4_BYTES : IPV6_BYTES;
}
