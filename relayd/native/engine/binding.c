/* relayd.native.engine: the engine as a Python object, with OpenSSL as its cipher. engine.pyi describes the calls. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "../libcrypto.h"
#include "engine.h"

typedef struct {
    PyObject_HEAD
    Engine engine;
    PyObject *events, *outputs; /* lists, for the node and for the applications */
} Object;

static Object *object_of(Engine *engine) { return (Object *)((char *)engine - offsetof(Object, engine)); }

static PyObject *refuse(const char *why) {
    PyErr_SetString(PyExc_ValueError, why);
    return NULL;
}

/* The host */

static bool start_cipher(void *cipher, uint64_t number, const uint8_t *packet, int seals) {
    uint8_t nonce[12] = {0};
    int written;
    write_fixed(nonce + 4, 8, number);
    return EVP_CipherInit_ex(cipher, NULL, NULL, NULL, nonce, seals) > 0 &&
           EVP_CipherUpdate(cipher, NULL, &written, packet, HEADER) > 0;
}

static bool seal(void *cipher, uint64_t number, uint8_t *packet, size_t length) {
    int written;
    return start_cipher(cipher, number, packet, 1) &&
           EVP_CipherUpdate(cipher, packet + HEADER, &written, packet + HEADER, length - HEADER) > 0 &&
           EVP_CipherFinal_ex(cipher, packet + length, &written) > 0 &&
           EVP_CIPHER_CTX_ctrl(cipher, CTRL_AEAD_GET_TAG, TAG, packet + length) > 0;
}

static bool open_sealed(void *cipher, uint64_t number, const uint8_t *packet, size_t length, uint8_t *frames) {
    int written;
    if (start_cipher(cipher, number, packet, 0) &&
        EVP_CIPHER_CTX_ctrl(cipher, CTRL_AEAD_SET_TAG, TAG, (void *)(packet + length)) > 0 &&
        EVP_CipherUpdate(cipher, frames, &written, packet + HEADER, length - HEADER) > 0 &&
        EVP_CipherFinal_ex(cipher, frames + length - HEADER, &written) > 0)
        return true;
    ERR_clear_error();
    return false;
}

static void free_cipher(void *cipher) { EVP_CIPHER_CTX_free(cipher); }

/* A failure is left set, for the call that is under way to raise. */
static void add(PyObject *list, PyObject *item) {
    if (item) PyList_Append(list, item);
    Py_XDECREF(item);
}

static void on_message(Engine *engine, Link *link, const uint8_t *message, size_t length) {
    add(object_of(engine)->events, Py_BuildValue("siy#", "message", link->slot, message, (Py_ssize_t)length));
}

static void on_new_flow(Engine *engine, Flow *flow) {
    add(object_of(engine)->events, Py_BuildValue("si(Ii)", "flow", flow->in->slot, flow->in_name, flow->slot));
}

static void on_datagram(Engine *engine, End *end, int client, const uint8_t *datagram, size_t length) {
    add(object_of(engine)->outputs, Py_BuildValue("siiy#", "datagram", end->slot, client, datagram, (Py_ssize_t)length));
}

static void on_rows(Engine *engine, const Batch *batch) {
    int size = batch->size ? batch->size : batch->columns;
    PyObject *rows = PyList_New(0);
    for (int i = 0; rows && i < batch->span.rank; i++) {
        const Row *row = batch->contents->rows[i];
        uint8_t bytes[MOST_SIZE + MOST_MTU];
        write_bytes(write_bytes(bytes, row->vector, size), row->payload, row->length);
        add(rows, PyBytes_FromStringAndSize((char *)bytes, size + row->length));
    }
    if (rows)
        add(object_of(engine)->outputs, Py_BuildValue("siI(IiN)", "rows", batch->flow->slot, batch->number, batch->label, size, rows));
}

static Host host = {NULL, seal, open_sealed, free_cipher, on_message, on_new_flow, on_datagram, on_rows};

/* Settings and counters, as dicts */

#define AS_NAME(name) #name,
static const char *const link_settings[] = {LINK_SETTINGS(AS_NAME) NULL}, *const link_counters[] = {LINK_COUNTERS(AS_NAME) NULL};
static const char *const flow_settings[] = {FLOW_SETTINGS(AS_NAME) NULL}, *const flow_counters[] = {FLOW_COUNTERS(AS_NAME) NULL};
static const char *const end_settings[] = {END_SETTINGS(AS_NAME) NULL}, *const end_counters[] = {END_COUNTERS(AS_NAME) NULL};
static const char *const rule_settings[] = {RULE_SETTINGS(AS_NAME) NULL}, *const drop_names[] = {DROPS(AS_NAME) NULL};

static bool set_fields(void *fields, const char *const *names, PyObject *given) {
    PyObject *key, *value;
    for (Py_ssize_t at = 0; given && PyDict_Next(given, &at, &key, &value);) {
        int i = 0;
        while (names[i] && PyUnicode_CompareWithASCIIString(key, names[i])) i++;
        double number = PyFloat_AsDouble(value);
        if (PyErr_Occurred()) return false;
        if (!names[i] || !(number >= 0)) return PyErr_Format(PyExc_ValueError, "%S cannot be set to %R", key, value), false;
        memcpy((char *)fields + i * sizeof number, &number, sizeof number);
    }
    return true;
}

static PyObject *get_fields(const void *fields, const char *const *names) {
    PyObject *dict = PyDict_New();
    for (int i = 0; dict && names[i]; i++) {
        double number;
        memcpy(&number, (const char *)fields + i * sizeof number, sizeof number);
        PyObject *value = PyFloat_FromDouble(number);
        if (!value || PyDict_SetItemString(dict, names[i], value) < 0) Py_CLEAR(dict);
        Py_XDECREF(value);
    }
    return dict;
}

/* Calls */

#define FIND(kind, table, slot) \
    ((unsigned)(slot) < sizeof self->engine.table / sizeof(void *) && self->engine.table[slot] \
         ? self->engine.table[slot] : (void *)refuse("there is no such " kind))
#define LINK(slot) (Link *)FIND("link", links, slot)
#define FLOW(slot) (Flow *)FIND("flow", flows, slot)
#define END(slot) (End *)FIND("end", ends, slot)
#define CALL(name) static PyObject *name(Object *self, PyObject *args, PyObject *given __attribute__((unused)))

static PyObject *result(PyObject *value) {
    if (PyErr_Occurred()) Py_CLEAR(value);
    return value;
}

static PyObject *none(void) { return result(Py_NewRef(Py_None)); }

static bool set_time(Object *self, double now) {
    if (!isfinite(now)) return refuse("the time must be finite"), false;
    self->engine.now = fmax(self->engine.now, now);
    return true;
}

static PyObject *full(void) {
    PyErr_SetString(PyExc_MemoryError, "the engine has no room for another");
    return NULL;
}

#define ADD(name, Kind, make) \
    CALL(name) { \
        if (!PyArg_ParseTuple(args, "")) return NULL; \
        Kind *made = make; \
        return made ? PyLong_FromLong(made->slot) : full(); \
    }
ADD(add_link, Link, link_new(&self->engine))
ADD(add_flow, Flow, flow_new(&self->engine, NULL, 0))
ADD(add_end, End, end_new(&self->engine))

#define ON(name, Kind, find, body) \
    CALL(name) { \
        int slot; \
        Kind *it = PyArg_ParseTuple(args, "i", &slot) ? find(slot) : NULL; \
        return it ? body : NULL; \
    }
ON(remove_link, Link, LINK, (link_free(&self->engine, it), none()))
ON(remove_flow, Flow, FLOW, (flow_free(&self->engine, it), none()))
ON(remove_end, End, END, (end_free(&self->engine, it), none()))
ON(restart_order, End, END, (order_restart(&self->engine, it), none()))
ON(set_link, Link, LINK, (set_fields(&it->set, link_settings, given), none()))
ON(set_flow, Flow, FLOW, (set_fields(&it->set, flow_settings, given), credit_review(&self->engine, it), none()))
ON(set_end, End, END, (set_fields(&it->set, end_settings, given), none()))
ON(flow_counts, Flow, FLOW, get_fields(&it->count, flow_counters))
ON(end_counts, End, END, get_fields(&it->count, end_counters))
ON(link_counts, Link, LINK, get_fields(&it->count, link_counters))
ON(is_up, Link, LINK, PyBool_FromLong(it->current != NULL))
ON(backlog, Flow, FLOW, PyFloat_FromDouble(it->count.backlog))

static PyObject *forget_extremes(LinkCounters *count) {
    count->least_rtt = count->least_live_wait = INFINITY;
    count->most_rtt = count->most_reordering = count->extra_acked = 0;
    count->most_in_flight = count->in_flight;
    return none();
}
ON(start_round, Link, LINK, forget_extremes(&it->count))

CALL(set_new_flow) { return PyArg_ParseTuple(args, "") && set_fields(&self->engine.new_flow, flow_settings, given) ? none() : NULL; }

CALL(set_rule) {
    int slot, is_bulk, rounds;
    const char *packets;
    Py_ssize_t length;
    Link *link = PyArg_ParseTuple(args, "ipiy#", &slot, &is_bulk, &rounds, &packets, &length) ? LINK(slot) : NULL;
    if (!link) return NULL;
    Py_ssize_t width = rounds > 0 ? length / rounds / sizeof(uint32_t) : 0;
    if (rounds > MOST_ROUNDS || width < 2 || width > MOST_SIZE + 1 || width * rounds * (int)sizeof(uint32_t) != length)
        return refuse("a table has 1 to 8 rows of 2 to 129 entries");
    Rule *rule = &link->rules[is_bulk ? BULK : LIVE];
    uint32_t *copy = set_fields(&rule->set, rule_settings, given) ? take(&self->engine, length) : NULL;
    if (copy) { /* or else the last table stays */
        give_back(&self->engine, rule->packets, sizeof *copy * rule->rounds * rule->width);
        rule->packets = memcpy(copy, packets, length), rule->rounds = rounds, rule->width = (int)width;
    }
    return none();
}

static void *new_cipher(const char *key, int chacha) {
    void *cipher = EVP_CIPHER_CTX_new();
    const void *algorithm = chacha ? EVP_chacha20_poly1305() : EVP_aes_256_gcm();
    if (cipher && EVP_CipherInit_ex(cipher, algorithm, NULL, (const uint8_t *)key, NULL, 1) > 0) return cipher;
    EVP_CIPHER_CTX_free(cipher);
    return NULL;
}

CALL(add_session) {
    unsigned name, peers_name;
    int chacha, is_proven;
    const char *opens, *seals;
    Py_ssize_t lengths[2];
    if (!PyArg_ParseTuple(args, "IIy#y#pp", &name, &peers_name, &opens, lengths, &seals, lengths + 1, &chacha, &is_proven))
        return NULL;
    if (lengths[0] != KEY || lengths[1] != KEY) return refuse("a key has 32 bytes");
    Link *link = LINK(name >> SESSION_TAG_BITS);
    if (!link || load_library() < 0) return NULL;
    Session session = {new_cipher(opens, chacha), new_cipher(seals, chacha), name, peers_name, 0};
    if (session.opener && session.sealer) session_add(&self->engine, link, session, is_proven);
    else session_clear(&self->engine, &session), library_failed();
    return none();
}

CALL(route) {
    int slot, link_slot, end_slot, gives_rows;
    unsigned name;
    Flow *flow = PyArg_ParseTuple(args, "iiIip", &slot, &link_slot, &name, &end_slot, &gives_rows) ? FLOW(slot) : NULL;
    Link *link = flow && link_slot >= 0 ? LINK(link_slot) : NULL;
    End *end = flow && end_slot >= 0 ? END(end_slot) : NULL;
    if (PyErr_Occurred()) return NULL;
    bool is_sensible = flow->in ? !!link + !!end + gives_rows == 1 : link && !gives_rows;
    if (flow->out || flow->end || flow->gives_rows || name >= FLOW_NAMES || !is_sensible)
        return refuse("a flow is routed once: from a link to a link, an end or rows; or else to a link");
    flow_route(&self->engine, flow, link, name, end, gives_rows);
    return none();
}

CALL(send_message) {
    int slot;
    const uint8_t *message;
    Py_ssize_t length;
    Link *link = PyArg_ParseTuple(args, "iy#", &slot, &message, &length) ? LINK(slot) : NULL;
    if (link && length > MOST_MESSAGE) return refuse("a message has at most 400 bytes");
    return link ? PyBool_FromLong(message_send(&self->engine, link, message, length)) : NULL;
}

CALL(ping) {
    int slot, size;
    Link *link = PyArg_ParseTuple(args, "ii", &slot, &size) ? LINK(slot) : NULL;
    if (link && (size < 0 || size > MOST_MTU)) return refuse("a packet has at most 9000 bytes");
    if (link) link->ping_size = size ? size : 1;
    return none();
}

CALL(receive) {
    const uint8_t *packet;
    Py_ssize_t length;
    double now;
    if (!PyArg_ParseTuple(args, "y#d", &packet, &length, &now) || !set_time(self, now)) return NULL;
    Link *link = packet_receive(&self->engine, packet, length);
    return result(PyLong_FromLong(link ? link->slot : -1));
}

CALL(offer) {
    int slot, client;
    const uint8_t *datagram;
    Py_ssize_t length;
    double now;
    End *end = PyArg_ParseTuple(args, "iiy#d", &slot, &client, &datagram, &length, &now) ? END(slot) : NULL;
    if (!end || !set_time(self, now)) return NULL;
    if ((unsigned)client >= CLIENTS || length > MOST_DATAGRAM) return refuse("there are 16384 clients, with datagrams under 64 KiB");
    queue_offer(&self->engine, end, client, datagram, length);
    return none();
}

CALL(write_batch) {
    int slot, step;
    unsigned number, label;
    const uint8_t *data;
    Py_ssize_t length;
    double now;
    Flow *flow = PyArg_ParseTuple(args, "iIIy#id", &slot, &number, &label, &data, &length, &step, &now) ? FLOW(slot) : NULL;
    if (!flow || !set_time(self, now)) return NULL;
    if (flow->in || flow->end || !flow->out) return refuse("only the source of a file writes batches");
    if (step < 1 || step > MOST_MTU || length < 1 || length > (Py_ssize_t)step * MOST_SIZE || label >> 24)
        return refuse("a batch has 1 to 128 symbols of up to 9000 bytes, and a label of 24 bits");
    return result(PyBool_FromLong(batch_write(&self->engine, flow, number, label, data, length, step)));
}

CALL(transmit) {
    double now;
    if (!PyArg_ParseTuple(args, "d", &now) || !set_time(self, now)) return NULL;
    PyObject *packets = PyList_New(0);
    uint8_t packet[MOST_MTU];
    engine_run_timers(&self->engine);
    for (Link *link = self->engine.first_link; packets && link; link = link->next)
        for (size_t length; !PyErr_Occurred() && (length = packet_make(&self->engine, link, packet));)
            add(packets, Py_BuildValue("iy#", link->slot, packet, (Py_ssize_t)length));
    return result(packets);
}

static PyObject *take_list(PyObject **list) {
    PyObject *empty = PyList_New(0), *taken = *list;
    if (empty) *list = empty;
    return empty ? taken : NULL;
}

static PyObject *take_closed_batches(Engine *engine) {
    PyObject *list = PyList_New(0);
    for (const Closed *c = engine->closed; list && c < engine->closed + engine->closed_count; c++)
        add(list, Py_BuildValue("iiiiii", c->link, c->kind, c->rank, c->last_shortfall, c->sent, c->confirmed));
    engine->closed_count = 0;
    return result(list);
}

static PyObject *take_flag(bool *flag) {
    bool was_set = *flag;
    *flag = false;
    return PyBool_FromLong(was_set);
}

#define GET(name, body) CALL(name) { return PyArg_ParseTuple(args, "") ? body : NULL; }
GET(deadline, PyFloat_FromDouble(engine_deadline(&self->engine)))
GET(take_events, take_list(&self->events))
GET(take_outputs, take_list(&self->outputs))
GET(take_closed, take_closed_batches(&self->engine))
GET(wants_turn, take_flag(&self->engine.wants_turn))
GET(drops, get_fields(self->engine.drops, drop_names))
GET(memory, PyLong_FromSize_t(self->engine.memory))

static PyObject *object_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    unsigned long long seed;
    Py_ssize_t most_memory;
    if (!PyArg_ParseTuple(args, "Kn", &seed, &most_memory)) return NULL;
    if (most_memory < 4 * MOST_SIZE * MOST_MTU) return refuse("the engine needs at least 4.7 MB");
    Object *self = (Object *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    self->engine.host = &host, self->engine.random = seed, self->engine.most_memory = most_memory;
    if (!(self->events = PyList_New(0)) || !(self->outputs = PyList_New(0))) Py_CLEAR(self);
    return (PyObject *)self;
}

static void object_free(Object *self) {
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    engine_clear(&self->engine);
    Py_XDECREF(self->events);
    Py_XDECREF(self->outputs);
    PyObject_Free(self);
    Py_DECREF(type);
}

#define METHOD(name) {#name, (PyCFunction)(void (*)(void))name, METH_VARARGS | METH_KEYWORDS, NULL}
static PyMethodDef methods[] = {
    METHOD(add_link), METHOD(remove_link), METHOD(set_link), METHOD(set_rule), METHOD(link_counts), METHOD(start_round),
    METHOD(add_session), METHOD(is_up), METHOD(send_message), METHOD(ping),
    METHOD(add_flow), METHOD(remove_flow), METHOD(set_flow), METHOD(set_new_flow), METHOD(route),
    METHOD(flow_counts), METHOD(backlog), METHOD(write_batch),
    METHOD(add_end), METHOD(remove_end), METHOD(set_end), METHOD(end_counts), METHOD(offer), METHOD(restart_order),
    METHOD(receive), METHOD(transmit), METHOD(deadline), METHOD(wants_turn), METHOD(take_events), METHOD(take_outputs),
    METHOD(take_closed), METHOD(drops), METHOD(memory), {0},
};
static PyType_Slot slots[] = {{Py_tp_new, object_new}, {Py_tp_dealloc, object_free}, {Py_tp_methods, methods}, {0}};
static PyType_Spec spec = {"relayd.native.engine.Engine", sizeof(Object), 0, Py_TPFLAGS_DEFAULT, slots};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "relayd.native.engine", .m_size = -1};

PyMODINIT_FUNC PyInit_engine(void) {
    PyObject *field = PyImport_ImportModule("relayd.native.field");
    host.field = field ? PyCapsule_Import(FIELD_CAPSULE, 0) : NULL;
    Py_XDECREF(field);
    PyObject *module = host.field ? PyModule_Create(&definition) : NULL;
    PyObject *type = module ? PyType_FromSpec(&spec) : NULL;
#define CONSTANT(name) || PyModule_AddIntConstant(module, #name, name) < 0
    if (!type || PyModule_AddObjectRef(module, "Engine", type) < 0 CONSTANT(FRACTION) CONSTANT(MOST_ROUNDS)
        CONSTANT(MOST_SIZE) CONSTANT(SESSION_TAG_BITS) CONSTANT(HEADER) CONSTANT(TAG) CONSTANT(SYMBOL_HEAD)
        CONSTANT(RECORD_HEAD) CONSTANT(FLOW_NAMES) CONSTANT(LEAST_MTU))
        Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}
