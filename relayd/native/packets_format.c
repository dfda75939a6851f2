/* The bytes of a packet: its header, its coefficient vector and its checksum. */
#include "packets.h"

#if defined(__x86_64__)
#include <nmmintrin.h>
#define CRC_TARGET __attribute__((target("sse4.2")))
#define CRC_WORD _mm_crc32_u64
#define CRC_USABLE __builtin_cpu_supports("sse4.2")
#elif defined(__aarch64__) && !defined(__clang__) && !defined(__AARCH64EB__)
#include <arm_acle.h>
#include <sys/auxv.h>
#define CRC_TARGET __attribute__((target("+crc")))
#define CRC_WORD __crc32cd
#define CRC_USABLE (getauxval(AT_HWCAP) & HWCAP_CRC32)
#endif

static uint32_t crc_table[256];
static uint8_t element_of[16], nibble_of[256]; /* GF(16) as a subfield of GF(256) */

static uint32_t crc_bytes(uint32_t crc, const uint8_t *data, size_t length) {
    while (length--) crc = crc >> 8 ^ crc_table[(crc ^ *data++) & 0xFF];
    return crc;
}

#ifdef CRC_TARGET
static int crc_in_hardware;

CRC_TARGET static uint32_t crc_words(uint64_t crc, const uint8_t *data, size_t length) {
    for (uint64_t word; length >= 8; data += 8, length -= 8) {
        memcpy(&word, data, 8);
        crc = CRC_WORD(crc, word);
    }
    return crc_bytes((uint32_t)crc, data, length);
}
#endif

uint32_t crc32c(const uint8_t *data, size_t length) {
#ifdef CRC_TARGET
    if (crc_in_hardware) return ~crc_words(0xFFFFFFFF, data, length);
#endif
    return ~crc_bytes(0xFFFFFFFF, data, length);
}

int checksum_holds(const uint8_t *datagram, size_t length) {
    return crc32c(datagram, length - CHECKSUM) == load(datagram + length - CHECKSUM, CHECKSUM);
}

void format_init(void) {
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0x82F63B78 : 0);
        crc_table[byte] = crc;
    }
#ifdef CRC_TARGET
    crc_in_hardware = CRC_USABLE != 0;
#endif
    /* 0x98 is x^17, which generates the subfield. Bit i of a nibble stands for its i-th power. */
    for (int nibble = 0; nibble < 16; nibble++) {
        uint8_t element = 0, power = 1;
        for (int bit = 0; bit < 4; bit++, power = gf->product[power][0x98])
            if (nibble >> bit & 1) element ^= power;
        element_of[nibble] = element;
        nibble_of[element] = (uint8_t)nibble;
    }
}

size_t vector_bytes(int size, int field) {
    return field == 0 ? size : field == 1 ? (size + 1) / 2 : (size + 7) / 8;
}

void pack_vector(uint8_t *packed, const uint8_t *vector, int size, int field) {
    if (field == 0) {
        memcpy(packed, vector, size);
        return;
    }
    memset(packed, 0, vector_bytes(size, field));
    for (int i = 0; i < size; i++) {
        if (field == 1) packed[i / 2] |= nibble_of[vector[i]] << i % 2 * 4;
        else packed[i / 8] |= vector[i] << i % 8;
    }
}

void unpack_vector(uint8_t *vector, const uint8_t *packed, int size, int field) {
    if (field == 0) {
        memcpy(vector, packed, size);
        return;
    }
    for (int i = 0; i < size; i++)
        vector[i] = field == 1 ? element_of[packed[i / 2] >> i % 2 * 4 & 15] : packed[i / 8] >> i % 8 & 1;
}

/* A float with 4 bits of exponent and 4 of mantissa, in units of 1/8000 s. */
double decode_ttl(uint8_t code) {
    int exponent = code >> 4, mantissa = code & 15;
    return (exponent ? (16 + mantissa) << (exponent - 1) : mantissa) / 8000.0;
}

uint8_t encode_ttl(double seconds) {
    if (!(seconds > 0)) return 0;
    if (seconds >= decode_ttl(255)) return 255;
    double units = seconds * 8000;
    int halvings = 0;
    for (; units >= 32; units /= 2) halvings++;
    return (uint8_t)(halvings * 16 + (int)(units + 0.5));
}

uint8_t whole_ttl(double seconds) {
    uint8_t nearest = encode_ttl(seconds);
    return nearest - (nearest && decode_ttl(nearest) > seconds + 1e-7);
}

/* Returns 0 unless the body is a well-formed DATA or MARK message. */
int parse_packet(const uint8_t *body, size_t length, Packet *packet) {
    if (length < HEADER || (body[0] != TYPE_DATA && body[0] != TYPE_MARK)) return 0;
    *packet = (Packet){.flags = body[1], .flow = load(body + 2, 5), .number = load(body + 7, 3),
                       .size = body[10], .ttl = body[11], .label = load(body + 12, 3)};
    int field = packet->flags & FIELD_MASK;
    if (field > 2 || packet->size < 1 || packet->size > MAX_SIZE) return 0;
    size_t at = HEADER;
    if (packet->flags & OPTIONS) {
        if (at == length) return 0;
        at += 1 + body[at];
    }
    if (body[0] == TYPE_MARK) return at <= length;
    size_t vector = packet->flags & CODED ? vector_bytes(packet->size, field) : 1;
    if (at + vector >= length || length - at - vector > MAX_PAYLOAD) return 0;
    packet->vector = body + at;
    packet->payload = body + at + vector;
    packet->length = length - at - vector;
    return packet->flags & CODED || body[at] < packet->size;
}
