/* What the files of relayd.native.packets share. docs/protocol.md specifies the bytes. */
#ifndef RELAYD_PACKETS_H
#define RELAYD_PACKETS_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>

#include "field.h"

enum { PREFIX = 9, ENVELOPE = 13, NONCE = 12, CHECKSUM = 4, TAG = 16, HEADER = 15 };
enum { MAX_SIZE = 128, MAX_PAYLOAD = 9000 };
enum { TYPE_DATA = 1, TYPE_MARK = 2 };
enum { FIELD_MASK = 0x03, CODED = 0x04, END = 0x20, OPTIONS = 0x80 };

/* A DATA or MARK message. A MARK has no vector and no payload. */
typedef struct {
    uint64_t flow;
    uint32_t number, label;
    uint8_t flags, size, ttl;
    const uint8_t *vector, *payload;
    size_t length;
} Packet;

/* A useful packet, kept as it came: a relay never eliminates payloads. */
typedef struct {
    PyObject *owner;
    const uint8_t *payload;
    uint16_t length, room; /* bytes from length up to room are zero */
    int16_t index;         /* of an uncoded packet, or -1 */
    uint8_t passed;
} Row;

/* The bytes that a node's batches hold. A batch pays its own back when it is freed. */
typedef struct {
    PyObject_HEAD
    Py_ssize_t used;
} MemoryUse;

typedef struct {
    PyObject_HEAD
    MemoryUse *memory;
    Py_ssize_t charged;
    uint64_t flow;
    uint32_t number, label;
    int field;    /* the wire's code: 0 is GF(256), 1 is GF(16), 2 is GF(2) */
    int stride;   /* the size it was made with, and the length of every vector below */
    int size;     /* shrinks when the source closes a batch early */
    int uncoded, payload_bytes; /* the rows that are symbols as they are; the length of all rows' payloads */
    int columns;  /* one more than the highest symbol that any row involves */
    int rank, width, uncoded_waiting, passed;
    Row *rows;
    uint8_t *vectors; /* one for each row */
    uint8_t *echelon; /* row c is zero, or starts with a 1 in column c */
    uint8_t *solved;  /* symbols that solve() has already given out */
} Batch;

typedef struct {
    PyObject_HEAD
    void *context; /* OpenSSL's, which keeps the expanded key */
} Cipher;

extern const Field *gf;
extern PyTypeObject *batch_type, *memory_type, *cipher_type, *arrival_type, *opened_type;
extern PyType_Spec batch_spec, memory_spec, cipher_spec, sealer_spec, opener_spec;
extern PyStructSequence_Desc arrival_desc, opened_desc;

static inline uint64_t load(const uint8_t *at, int bytes) {
    uint64_t value = 0;
    for (int i = 0; i < bytes; i++) value = value << 8 | at[i];
    return value;
}

static inline void store(uint8_t *at, int bytes, uint64_t value) {
    for (int i = bytes - 1; i >= 0; i--, value >>= 8) at[i] = (uint8_t)value;
}

/* The bytes of a datagram beside its message. */
static inline int overhead(const Cipher *cipher) { return ENVELOPE + (cipher ? TAG : CHECKSUM); }

static inline PyObject *refuse(const char *why) {
    PyErr_SetString(PyExc_ValueError, why);
    return NULL;
}

/* Appends and gives up the caller's reference. `item` may be NULL after a failure. */
static inline int append(PyObject *list, PyObject *item) {
    int status = item ? PyList_Append(list, item) : -1;
    Py_XDECREF(item);
    return status;
}

static inline void free_object(PyObject *self) {
    PyTypeObject *type = Py_TYPE(self);
    PyObject_Free(self);
    Py_DECREF(type);
}

/* packets_cipher.c. The envelope gives the nonce, and `length` is the body's. Both return -1 after a fault. */
int cipher_seal(Cipher *cipher, uint8_t *datagram, size_t length);                      /* in place */
int cipher_open(Cipher *cipher, const uint8_t *datagram, size_t length, uint8_t *body); /* 0 for a wrong tag */
int as_cipher(PyObject *object, void *cipher); /* for "O&": None gives NULL */
int has_aes_instructions(void);

/* packets_format.c */
void format_init(void);
uint32_t crc32c(const uint8_t *data, size_t length);
int checksum_holds(const uint8_t *datagram, size_t length);
int parse_packet(const uint8_t *body, size_t length, Packet *packet);
size_t vector_bytes(int size, int field);
void pack_vector(uint8_t *packed, const uint8_t *vector, int size, int field);
void unpack_vector(uint8_t *vector, const uint8_t *packed, int size, int field);
uint8_t encode_ttl(double seconds);
double decode_ttl(uint8_t code);

/* packets_batch.c: out[i] = sum over j of mix[i * rank + j] * payload j, on `width` bytes. */
int mix_payloads(Batch *batch, uint8_t *const *out, int outs, const uint8_t *mix);

#endif
