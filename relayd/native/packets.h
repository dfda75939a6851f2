/* What the files of relayd.native.packets share. docs/protocol.md specifies the bytes. */
#ifndef RELAYD_PACKETS_H
#define RELAYD_PACKETS_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>

#include "field.h"

enum { PREFIX = 9, ENVELOPE = 13, NONCE = 12, CHECKSUM = 4, TAG = 16, HEADER = 15 };
enum { MAX_SIZE = 128, MAX_PAYLOAD = 9000, LAST_NUMBER = 0xFFFFFF };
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
    uint8_t *payload;      /* from the pool, for `room` bytes */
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

typedef struct {
    PyObject_HEAD
    uint8_t prefix[PREFIX];
    unsigned long long sequence, random;
    Cipher *cipher; /* NULL for a checksum */
} Sealer;

enum { WINDOW = 8192 }; /* how far behind the newest packet another is still accepted */

typedef struct {
    PyObject_HEAD
    long long highest, settled; /* every number below `settled` has been counted as arrived or lost */
    unsigned long long total, lost, bursts, missing_run, packets, bytes;
    /* A packet calls for a report from the first time on, or from the second if it has at least that number. */
    double report_at, busy_at;
    long long busy_number;
    uint8_t seen[WINDOW / 8];
} Opener;

extern const Field *gf;
extern PyTypeObject *batch_type, *memory_type, *cipher_type, *sealer_type, *opener_type, *gate_type, *lane_type;
extern PyTypeObject *arrival_type, *opened_type, *run_type;
extern PyType_Spec batch_spec, memory_spec, cipher_spec, sealer_spec, opener_spec, gate_spec, lane_spec, lanes_spec;
extern PyStructSequence_Desc arrival_desc, opened_desc, run_desc;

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
uint8_t whole_ttl(double seconds); /* rounded down */
double decode_ttl(uint8_t code);

/* packets.c: names the items of a tuple, which it takes over. `values` may be NULL after a failure. */
PyObject *record(PyTypeObject *type, PyObject *values);

/* packets_pool.c. A sanitizer must see every buffer freed. */
#if defined(__SANITIZE_ADDRESS__) || defined(RELAYD_FUZZING)
enum { POOLED = 0 };
#else
enum { POOLED = 1 };
#endif
size_t buffer_size(size_t length);
uint8_t *take_buffer(size_t length);
void give_back_buffer(uint8_t *buffer, size_t length);

/* packets_batch.c. All return -1 or NULL after an error. */
Batch *new_batch(uint64_t flow, uint32_t number, uint32_t label, int size, int field, MemoryUse *memory);
int absorb_packet(Batch *batch, const Packet *packet); /* 0 if it contradicts the batch */
int add_symbol(Batch *batch, const uint8_t *symbol, size_t length);
/* out[i] = sum over j of mix[i * rank + j] * payload j, on `width` bytes. */
int mix_payloads(Batch *batch, uint8_t *const *out, int outs, const uint8_t *mix);

/* packets_opener.c: counts a datagram that passed. Returns 0 if it came before, or is too old to tell. */
int admit(Opener *opener, long long number, size_t length);

/* packets_sealer.c: makes a datagram of a row that has not been sent yet, and returns its length or -1. */
Py_ssize_t seal_next_row(Sealer *sealer, Batch *batch, int flags, uint8_t ttl, uint8_t *datagram);
Py_ssize_t seal_mark(Sealer *sealer, const Batch *batch, int flags, uint8_t ttl, uint8_t *datagram);

#endif
