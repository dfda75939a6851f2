/* One direction of a link, sending: recode packets, number them and put them in envelopes. */
#include "packets.h"

#include <structmember.h>

enum { GROUP = 32 }; /* packets recoded by one call of the kernel */

static PyObject *sealer_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    const char *prefix;
    Py_ssize_t length;
    unsigned long long sequence, seed;
    Cipher *cipher;
    if (!PyArg_ParseTuple(args, "y#KKO&", &prefix, &length, &sequence, &seed, as_cipher, &cipher)) return NULL;
    if (length != PREFIX) return refuse("a prefix has 9 bytes");
    Sealer *self = (Sealer *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    memcpy(self->prefix, prefix, PREFIX);
    self->sequence = sequence;
    self->random = seed;
    self->cipher = (Cipher *)Py_XNewRef((PyObject *)cipher);
    return (PyObject *)self;
}

static void sealer_free(Sealer *self) {
    Py_XDECREF((PyObject *)self->cipher);
    free_object((PyObject *)self);
}

/* Recoding coefficients travel in the packet, so this generator (SplitMix64) is no part of the format. */
static void draw(Sealer *self, uint8_t *out, size_t length) {
    for (size_t at = 0; at < length; at += 8) {
        uint64_t z = self->random += 0x9E3779B97F4A7C15;
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9;
        z = (z ^ z >> 27) * 0x94D049BB133111EB;
        z ^= z >> 31;
        memcpy(out + at, &z, length - at < 8 ? length - at : 8);
    }
}

/* A datagram with room for a body, which is written and sealed in place. */
static PyObject *draft(Sealer *self, size_t length, uint8_t **body) {
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, length + overhead(self->cipher));
    if (bytes) *body = (uint8_t *)PyBytes_AsString(bytes) + ENVELOPE;
    return bytes;
}

/* Puts the envelope round a body of that length. */
static int seal(Sealer *self, uint8_t *datagram, size_t length) {
    if (self->sequence > UINT32_MAX) /* going on would repeat a nonce */
        return refuse("the session has no sequence numbers left"), -1;
    memcpy(datagram, self->prefix, PREFIX);
    store(datagram + PREFIX, 4, self->sequence++);
    if (self->cipher) return cipher_seal(self->cipher, datagram, length);
    store(datagram + ENVELOPE + length, CHECKSUM, crc32c(datagram, ENVELOPE + length));
    return 0;
}

/* Turns a draft, which it takes over, into a datagram on `out`. Returns its length, or -1. */
static Py_ssize_t finish(Sealer *self, PyObject *bytes, PyObject *out) {
    Py_ssize_t length = PyBytes_Size(bytes);
    if (seal(self, (uint8_t *)PyBytes_AsString(bytes), length - overhead(self->cipher)) < 0) Py_CLEAR(bytes);
    return append(out, bytes) < 0 ? -1 : length;
}

static void write_header(uint8_t *body, int type, const Batch *batch, int flags, uint8_t ttl) {
    body[0] = type;
    body[1] = (flags & ~(FIELD_MASK | OPTIONS)) | batch->field;
    store(body + 2, 5, batch->flow);
    store(body + 7, 3, batch->number);
    body[10] = batch->size;
    body[11] = ttl;
    store(body + 12, 3, batch->label);
}

/* Uncoded rows go first: they are of use on their own. */
static int next_row(const Batch *batch) {
    int i = 0, coded = batch->uncoded_waiting == 0;
    while (batch->rows[i].passed || (batch->rows[i].index < 0) != coded) i++;
    return i;
}

static size_t row_bytes(const Batch *batch, const Row *row) {
    return HEADER + (row->index < 0 ? vector_bytes(batch->size, batch->field) : 1) + row->length;
}

static void write_row(uint8_t *body, Batch *batch, int i, int flags, uint8_t ttl) {
    Row *row = &batch->rows[i];
    int coded = row->index < 0;
    write_header(body, TYPE_DATA, batch, coded ? flags | CODED : flags & ~CODED, ttl);
    if (coded) pack_vector(body + HEADER, batch->vectors + i * batch->stride, batch->size, batch->field);
    else body[HEADER] = row->index;
    memcpy(body + row_bytes(batch, row) - row->length, row->payload, row->length);
    row->passed = 1;
    batch->passed++;
    batch->uncoded_waiting -= !coded;
}

Py_ssize_t seal_next_row(Sealer *self, Batch *batch, int flags, uint8_t ttl, uint8_t *datagram) {
    int i = next_row(batch);
    size_t length = row_bytes(batch, &batch->rows[i]);
    write_row(datagram + ENVELOPE, batch, i, flags, ttl);
    return seal(self, datagram, length) < 0 ? -1 : (Py_ssize_t)length + overhead(self->cipher);
}

Py_ssize_t seal_mark(Sealer *self, const Batch *batch, int flags, uint8_t ttl, uint8_t *datagram) {
    write_header(datagram + ENVELOPE, TYPE_MARK, batch, flags, ttl);
    return seal(self, datagram, HEADER) < 0 ? -1 : HEADER + overhead(self->cipher);
}

static Py_ssize_t pass_row(Sealer *self, Batch *batch, int flags, uint8_t ttl, PyObject *out) {
    int i = next_row(batch);
    uint8_t *body;
    PyObject *bytes = draft(self, row_bytes(batch, &batch->rows[i]), &body);
    if (!bytes) return -1;
    write_row(body, batch, i, flags, ttl);
    return finish(self, bytes, out);
}

/* Sends up to GROUP uniformly random combinations. Only the last one may carry END. */
static Py_ssize_t recode(Sealer *self, Batch *batch, int count, int flags, uint8_t ttl, PyObject *out) {
    uint8_t noise[GROUP * MAX_SIZE], mix[GROUP * MAX_SIZE], vectors[GROUP][MAX_SIZE];
    uint8_t *bodies[GROUP], *payloads[GROUP], *mixed[GROUP];
    const uint8_t *held[MAX_SIZE];
    PyObject *drafts[GROUP];
    size_t vector = vector_bytes(batch->size, batch->field);
    int made = 0;
    for (; made < count && (drafts[made] = draft(self, HEADER + vector + batch->width, &bodies[made])); made++) {
        payloads[made] = bodies[made] + HEADER + vector;
        mixed[made] = vectors[made];
    }
    draw(self, noise, vector_bytes(count * batch->rank, batch->field));
    unpack_vector(mix, noise, count * batch->rank, batch->field);
    Py_ssize_t total = made == count ? mix_payloads(batch, payloads, count, mix) : -1;
    for (int i = 0; i < batch->rank; i++) held[i] = batch->vectors + i * batch->stride;
    if (total == 0) gf->combine(mixed, count, held, batch->rank, mix, batch->size, 0);
    for (int i = 0; i < made; i++) {
        if (total < 0) {
            Py_DECREF(drafts[i]);
            continue;
        }
        write_header(bodies[i], TYPE_DATA, batch, (i == count - 1 ? flags : flags & ~END) | CODED, ttl);
        pack_vector(bodies[i] + HEADER, vectors[i], batch->size, batch->field);
        Py_ssize_t length = finish(self, drafts[i], out);
        total = length < 0 ? -1 : total + length;
    }
    return total;
}

static PyObject *length_or_error(Py_ssize_t length) { return length < 0 ? NULL : PyLong_FromSsize_t(length); }

static PyObject *sealer_data(Sealer *self, PyObject *args) {
    Batch *batch;
    PyObject *out;
    int count, flags, systematic;
    double seconds;
    if (!PyArg_ParseTuple(args, "O!iidpO!", batch_type, &batch, &count, &flags, &seconds, &systematic,
                          &PyList_Type, &out))
        return NULL;
    if (count < 0 || count > 4096) return refuse("the count is 0 to 4096");
    if (count && !batch->rank) return refuse("a batch of rank 0 has nothing to send");
    uint8_t ttl = encode_ttl(seconds), *body;
    if (!count) {
        PyObject *bytes = draft(self, HEADER, &body);
        if (!bytes) return NULL;
        write_header(body, TYPE_MARK, batch, flags, ttl);
        return length_or_error(finish(self, bytes, out));
    }
    Py_ssize_t total = 0;
    while (count) {
        int passing = systematic && batch->passed < batch->rank;
        int step = passing ? 1 : count < GROUP ? count : GROUP;
        count -= step;
        int these = count ? flags & ~END : flags;
        Py_ssize_t length = passing ? pass_row(self, batch, these, ttl, out)
                                    : recode(self, batch, step, these, ttl, out);
        if (length < 0) return NULL;
        total += length;
    }
    return PyLong_FromSsize_t(total);
}

static PyObject *sealer_message(Sealer *self, PyObject *args) {
    const char *message;
    Py_ssize_t length;
    PyObject *out;
    uint8_t *body;
    if (!PyArg_ParseTuple(args, "y#O!", &message, &length, &PyList_Type, &out)) return NULL;
    if (length < 1 || length > UINT16_MAX) return refuse("a message has its type, and at most 65535 bytes");
    PyObject *bytes = draft(self, length, &body);
    if (!bytes) return NULL;
    memcpy(body, message, length);
    return length_or_error(finish(self, bytes, out));
}

static PyObject *sealer_rekey(Sealer *self, PyObject *args) {
    unsigned char kind;
    Cipher *cipher, *old = self->cipher;
    if (!PyArg_ParseTuple(args, "bO&", &kind, as_cipher, &cipher)) return NULL;
    self->prefix[0] = kind;
    self->cipher = (Cipher *)Py_XNewRef((PyObject *)cipher);
    Py_XDECREF((PyObject *)old);
    return Py_NewRef(Py_None);
}

static PyMethodDef methods[] = {
    {"rekey", (PyCFunction)sealer_rekey, METH_VARARGS, NULL},
    {"data", (PyCFunction)sealer_data, METH_VARARGS, NULL},
    {"message", (PyCFunction)sealer_message, METH_VARARGS, NULL},
    {0},
};
static PyMemberDef members[] = {{"sequence", T_ULONGLONG, offsetof(Sealer, sequence), READONLY, NULL}, {0}};
static PyType_Slot slots[] = {
    {Py_tp_new, sealer_new}, {Py_tp_dealloc, sealer_free}, {Py_tp_methods, methods}, {Py_tp_members, members}, {0},
};
PyType_Spec sealer_spec = {"relayd.native.packets.Sealer", sizeof(Sealer), 0, Py_TPFLAGS_DEFAULT, slots};
