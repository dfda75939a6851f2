/* Wire format 2: its constants, and the reading and writing of its fields. docs/protocol.md specifies the bytes. */
#ifndef RELAYD_ENGINE_WIRE_H
#define RELAYD_ENGINE_WIRE_H

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* On x86 the C library's are calls, of which a packet would make dozens. Like those, these pass over a NaN. */
static inline double lesser(double a, double b) { return __builtin_expect(b == b, 1) ? a < b ? a : b : a; }
static inline double greater(double a, double b) { return __builtin_expect(b == b, 1) ? a > b ? a : b : a; }
#define fmin lesser
#define fmax greater

enum { PACKET = 0x20, ACK_NOW = 0x01, ONE_WAY = 0x08 }; /* a packet's first byte */
enum { SESSION_BYTES = 3, NUMBER_BYTES = 3, HEADER = 1 + SESSION_BYTES + NUMBER_BYTES, TAG = 16, KEY = 32 };
enum { LEAST_MTU = 512, MOST_MTU = 9000 };

enum { PADDING = 0, PING = 1, ACK = 2, MESSAGE = 3, CREDIT = 4, SYMBOL = 0x80 }; /* frames */
/* A SYMBOL frame's flags. The last two say that its coefficients are all in GF(16), or in GF(2), and are packed. */
enum { CODED = 0x01, SIZED = 0x02, TIMED = 0x04, LABELLED = 0x08, SHORT = 0x10, NIBBLES = 0x20, BITS = 0x40 };
enum { LABEL_BYTES = 3 };
enum { TTL_BYTES = 2 };
enum { SYMBOL_HEAD = 1 + 2 + 5 + 2 + TTL_BYTES + LABEL_BYTES + 2 + 2 }; /* the most that one takes, beside coefficients and payload */
enum { MOST_MESSAGE = 480 };                                /* so that one fits any packet */
enum { MOST_SIZE = 128 };                                   /* symbols in a batch */
enum { FLOW_NAMES = 1 << 14, LIVE_NUMBERS = 1 << 14 };      /* each takes at most two bytes */

/* A live symbol is a client, a serial number, how far back the one that it must follow is, a datagram or part of
   one, and these flags, which are never 0. */
enum { SERIAL_BYTES = 3, RECORD_HEAD = 5 + SERIAL_BYTES + 3 + 1, MOST_DATAGRAM = 65535 };
enum { RECORD_END = 0x80, FOLLOWS = 0x01, IS_FOLLOWED = 0x02 };
enum { IP_CLIENT = 1, ACKS_CLIENT = 1 }; /* odd clients are flows of IP packets. This one is TCP's bare acknowledgements */

#define ACK_DELAY_UNIT 1e-4 /* seconds */
#define CREDIT_UNIT 256     /* bytes */

/* A time to live runs from 0 to 30 s, in steps of 0.02%. Coarser ones would move a deadline by more than the guard
   that a link adds, so the sink would give up a gap just before its last repair came. */
#define TTL_STEPS 3584.0 /* to a doubling */
static inline double ttl_seconds(uint16_t code) { return 1e-4 * (exp2(code / TTL_STEPS) - 1); }
static inline uint16_t ttl_code(double seconds) { return (uint16_t)fmin(TTL_STEPS * log2(fmax(seconds, 0) / 1e-4 + 1) + 0.5, UINT16_MAX); }

/* Reading past the end sets `broken` and gives zeros, so a parser checks once for each frame. */
typedef struct {
    const uint8_t *at, *end;
    bool broken;
} Reader;

static inline const uint8_t *read_bytes(Reader *reader, uint64_t length) {
    if (reader->broken || length > (uint64_t)(reader->end - reader->at)) return reader->broken = true, NULL;
    reader->at += length;
    return reader->at - length;
}

static inline uint64_t read_fixed(Reader *reader, int length) {
    const uint8_t *at = read_bytes(reader, length);
    uint64_t value = 0;
    for (int i = 0; at && i < length; i++) value = value << 8 | at[i];
    return value;
}

/* Seven bits to a byte, the lowest first, up to 32 bits. */
static inline uint32_t read_varint(Reader *reader) {
    uint32_t value = 0;
    for (int shift = 0; shift < 32; shift += 7) {
        uint32_t byte = read_fixed(reader, 1);
        value |= (byte & 0x7F) << shift;
        if (byte < 0x80) return value;
    }
    return reader->broken = true, 0;
}

static inline uint8_t *write_fixed(uint8_t *at, int length, uint64_t value) {
    for (int i = length - 1; i >= 0; i--, value >>= 8) at[i] = (uint8_t)value;
    return at + length;
}

static inline uint8_t *write_varint(uint8_t *at, uint32_t value) {
    for (; value > 0x7F; value >>= 7) *at++ = (uint8_t)(value | 0x80);
    *at++ = (uint8_t)value;
    return at;
}

static inline uint8_t *write_bytes(uint8_t *at, const uint8_t *bytes, size_t length) {
    memcpy(at, bytes, length);
    return at + length;
}

/* The number nearest to `expected` that ends in those three bytes, as in RFC 9000, appendix A.3. */
static inline int64_t expand(uint32_t low, int64_t expected) {
    const int64_t half = 1 << 23;
    return expected + ((low - expected + half) & (2 * half - 1)) - half;
}

#endif
