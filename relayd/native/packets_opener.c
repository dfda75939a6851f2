/* One direction of a link, receiving: check envelopes, refuse repeats, count losses, sort by batch. */
#include "packets.h"

#include <structmember.h>

enum {
    OUTAGE = 128,  /* a longer run of losses is a dark link, which says nothing about its loss process */
    OPEN_BATCHES = 32 /* batches collected at once: twice the deepest automatic interleaving */
};

/* The packets of one batch within one burst. */
typedef struct {
    Packet header;
    PyObject *packets;
    int data;
} Arrival;

typedef struct {
    PyObject *arrivals, *messages, *failed;
    Arrival open[OPEN_BATCHES];
    int count, repeated, late;
} Burst;

static PyStructSequence_Field arrival_fields[] = {
    {"flow", NULL}, {"number", NULL}, {"flags", NULL},        {"size", NULL},
    {"ttl", NULL},  {"label", NULL},  {"data_packets", NULL}, {"packets", NULL}, {0},
};
static PyStructSequence_Field opened_fields[] = {
    {"arrivals", NULL}, {"messages", NULL}, {"failed", NULL}, {"repeated", NULL}, {"late", NULL}, {0},
};
PyStructSequence_Desc arrival_desc = {"relayd.native.packets.Arrival", NULL, arrival_fields, 8};
PyStructSequence_Desc opened_desc = {"relayd.native.packets.Opened", NULL, opened_fields, 5};

static PyObject *opener_new(PyTypeObject *type, PyObject *Py_UNUSED(args), PyObject *Py_UNUSED(keywords)) {
    Opener *self = (Opener *)PyType_GenericAlloc(type, 0);
    if (self) self->highest = -1;
    return (PyObject *)self;
}

static int seen(const Opener *self, long long number) { return self->seen[number % WINDOW / 8] >> number % 8 & 1; }

static void settle(Opener *self, long long below) {
    for (; self->settled < below && self->settled <= self->highest; self->settled++) {
        if (!seen(self, self->settled)) {
            self->missing_run++;
            continue;
        }
        if (self->missing_run && self->missing_run <= OUTAGE) {
            self->total += self->missing_run;
            self->lost += self->missing_run;
            self->bursts++;
        }
        self->missing_run = 0;
        self->total++;
    }
    if (self->settled < below) {
        self->missing_run += below - self->settled;
        self->settled = below;
    }
}

int admit(Opener *self, long long number, size_t length) {
    if (self->highest < 0) self->settled = self->highest = number;
    if (number > self->highest) {
        settle(self, number - WINDOW + 1);
        if (number - self->highest >= WINDOW) memset(self->seen, 0, sizeof self->seen);
        else for (long long n = self->highest + 1; n <= number; n++) self->seen[n % WINDOW / 8] &= ~(1 << n % 8);
        self->highest = number;
    }
    if (number <= self->highest - WINDOW || seen(self, number)) return 0;
    self->seen[number % WINDOW / 8] |= 1 << number % 8;
    self->packets++;
    self->bytes += length;
    return 1;
}

static int flush_arrivals(Burst *burst, int status) {
    for (int i = 0; i < burst->count; i++) {
        Arrival *arrival = &burst->open[i];
        Packet *h = &arrival->header;
        if (status == 0) {
            PyObject *values = Py_BuildValue("KIiidIiO", (unsigned long long)h->flow, h->number, h->flags, h->size,
                                             decode_ttl(h->ttl), h->label, arrival->data, arrival->packets);
            status = append(burst->arrivals, record(arrival_type, values));
        }
        Py_DECREF(arrival->packets);
    }
    burst->count = 0;
    return status;
}

static int sort_message(Burst *burst, PyObject *owner, const uint8_t *body, Py_ssize_t length) {
    Packet packet;
    if (!parse_packet(body, length, &packet))
        return append(burst->messages, PyBytes_FromStringAndSize((const char *)body, length));
    int i = burst->count - 1;
    while (i >= 0 && (burst->open[i].header.number != packet.number || burst->open[i].header.flow != packet.flow)) i--;
    if (i < 0) {
        if (burst->count == OPEN_BATCHES && flush_arrivals(burst, 0) < 0) return -1;
        PyObject *packets = PyList_New(0);
        if (!packets) return -1;
        burst->open[i = burst->count++] = (Arrival){packet, packets, 0};
    }
    /* Arrivals stay in the order of their last packets, so that one batch's end never overtakes another's data. */
    Arrival *arrival = &burst->open[burst->count - 1];
    if (i < burst->count - 1) {
        Arrival moved = burst->open[i];
        memmove(&burst->open[i], &burst->open[i + 1], (burst->count - 1 - i) * sizeof(Arrival));
        *arrival = moved;
    }
    arrival->header.flags |= packet.flags & ~FIELD_MASK;
    arrival->data += packet.vector != NULL;
    return PyList_Append(arrival->packets, owner);
}

static int open_datagram(Opener *self, PyObject *datagram, Cipher *cipher, Burst *burst) {
    char *data;
    Py_ssize_t length;
    if (!datagram || PyBytes_AsStringAndSize(datagram, &data, &length) < 0) return -1;
    const uint8_t *bytes = (uint8_t *)data;
    Py_ssize_t body_length = length - overhead(cipher);
    if (body_length < 1 || body_length > UINT16_MAX) return PyList_Append(burst->failed, datagram);
    PyObject *owner = cipher ? PyBytes_FromStringAndSize(NULL, body_length) : Py_NewRef(datagram);
    if (!owner) return -1;
    long long number = load(bytes + PREFIX, 4);
    uint8_t *body = (uint8_t *)PyBytes_AsString(owner) + (cipher ? 0 : ENVELOPE);
    int status = cipher ? cipher_open(cipher, bytes, body_length, body) : checksum_holds(bytes, length);
    if (status == 0) {
        status = PyList_Append(burst->failed, datagram);
    } else if (status > 0 && !admit(self, number, length)) {
        burst->repeated++;
        status = 0;
    } else if (status > 0) {
        if (self->highest - number > burst->late) burst->late = self->highest - number;
        status = sort_message(burst, owner, body, body_length);
    }
    Py_DECREF(owner);
    return status;
}

static PyObject *opener_open(Opener *self, PyObject *args) {
    PyObject *datagrams, *result = NULL;
    Cipher *cipher;
    if (!PyArg_ParseTuple(args, "O!O&", &PyList_Type, &datagrams, as_cipher, &cipher)) return NULL;
    Burst burst;
    burst.count = burst.repeated = burst.late = 0;
    burst.arrivals = PyList_New(0), burst.messages = PyList_New(0), burst.failed = PyList_New(0);
    int status = burst.arrivals && burst.messages && burst.failed ? 0 : -1;
    for (Py_ssize_t i = 0; status == 0 && i < PyList_Size(datagrams); i++) {
        PyObject *datagram = Py_XNewRef(PyList_GetItem(datagrams, i));
        status = open_datagram(self, datagram, cipher, &burst);
        Py_XDECREF(datagram);
    }
    if (flush_arrivals(&burst, status) == 0)
        result = record(opened_type, Py_BuildValue("OOOii", burst.arrivals, burst.messages, burst.failed,
                                                   burst.repeated, burst.late));
    Py_XDECREF(burst.arrivals);
    Py_XDECREF(burst.messages);
    Py_XDECREF(burst.failed);
    return result;
}

static PyObject *opener_settle(Opener *self, PyObject *argument) {
    long long through = PyLong_AsLongLong(argument);
    if (through == -1 && PyErr_Occurred()) return NULL;
    settle(self, (through < self->highest ? through : self->highest) + 1);
    return Py_NewRef(Py_None);
}

static PyMethodDef methods[] = {
    {"open", (PyCFunction)opener_open, METH_VARARGS, NULL},
    {"settle", (PyCFunction)opener_settle, METH_O, NULL},
    {0},
};
static PyMemberDef members[] = {
    {"highest", T_LONGLONG, offsetof(Opener, highest), READONLY, NULL},
    {"report_at", T_DOUBLE, offsetof(Opener, report_at), 0, NULL},
    {"busy_at", T_DOUBLE, offsetof(Opener, busy_at), 0, NULL},
    {"busy_number", T_LONGLONG, offsetof(Opener, busy_number), 0, NULL},
    {"total", T_ULONGLONG, offsetof(Opener, total), READONLY, NULL},
    {"lost", T_ULONGLONG, offsetof(Opener, lost), READONLY, NULL},
    {"bursts", T_ULONGLONG, offsetof(Opener, bursts), READONLY, NULL},
    {"packets", T_ULONGLONG, offsetof(Opener, packets), READONLY, NULL},
    {"bytes", T_ULONGLONG, offsetof(Opener, bytes), READONLY, NULL},
    {0},
};
static PyType_Slot slots[] = {
    {Py_tp_new, opener_new}, {Py_tp_dealloc, free_object}, {Py_tp_methods, methods}, {Py_tp_members, members}, {0},
};
PyType_Spec opener_spec = {"relayd.native.packets.Opener", sizeof(Opener), 0, Py_TPFLAGS_DEFAULT, slots};
