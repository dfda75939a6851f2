/* Coefficients in GF(256) and in its subfields GF(16) and GF(2), which take less room in a packet. */
#include "engine.h"

static uint8_t elements[16]; /* of GF(16), in rising order. They are the x for which x^16 = x */
static int8_t places[256];   /* in that list, or -1 */

static uint8_t to_the_16th(const Field *field, uint8_t x) {
    for (int i = 0; i < 4; i++) x = field->product[x][x];
    return x;
}

void coefficients_start(const Field *field) {
    for (int x = 0, count = 0; x < 256; x++)
        if ((places[x] = to_the_16th(field, x) == x ? count : -1) >= 0) elements[count++] = x;
}

uint8_t coefficient_in(int order, uint8_t random) { return order == 2 || order == 16 ? elements[random % order] : random; }

uint8_t coefficients_packing(const uint8_t *vector, int count) {
    uint8_t packing = BITS;
    for (int i = 0; i < count; i++) {
        if (places[vector[i]] < 0) return 0;
        if (vector[i] > 1) packing = NIBBLES;
    }
    return packing;
}

static int bits_of(uint8_t packing) { return packing & BITS ? 1 : packing & NIBBLES ? 4 : 8; }

/* The first of them takes a byte's lowest bits. */
uint8_t *coefficients_write(uint8_t *at, const uint8_t *vector, int count, uint8_t packing) {
    int bits = bits_of(packing), length = (count * bits + 7) / 8;
    memset(at, 0, length);
    for (int i = 0; i < count; i++) at[i * bits / 8] |= (bits < 8 ? places[vector[i]] : vector[i]) << i * bits % 8;
    return at + length;
}

void coefficients_read(Reader *reader, uint8_t *vector, int count, uint8_t packing) {
    int bits = bits_of(packing);
    const uint8_t *at = read_bytes(reader, (count * bits + 7) / 8);
    for (int i = 0; at && i < count; i++) vector[i] = bits < 8 ? elements[at[i * bits / 8] >> i * bits % 8 & ((1 << bits) - 1)] : at[i];
}
