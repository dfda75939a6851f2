/* relayd.native.engine: the engine as a Python object. engine.pyi describes the calls. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "../engine_api.h"
#include "cipher.h"
#include "engine.h"

typedef struct {
    PyObject_HEAD
    Engine engine;
    PyObject *events;
} Object;

enum { MOST_STRANGERS = 256 };

static Object *object_of(Engine *engine) { return (Object *)((char *)engine - offsetof(Object, engine)); }

static PyObject *refuse(const char *why) {
    PyErr_SetString(PyExc_ValueError, why);
    return NULL;
}

/* The host */

/* A failure is left set, for the call that is under way to raise. */
static void add(PyObject *list, PyObject *item) {
    if (item) PyList_Append(list, item);
    Py_XDECREF(item);
}

static void tell(Engine *engine, PyObject *event) {
    add(object_of(engine)->events, event);
    ask_for_turn(engine);
}

static void on_stranger(Engine *engine, const Way *way, const uint8_t *datagram, size_t length) {
    if (engine->strangers++ >= MOST_STRANGERS) return drop(engine, DROP_queue_full);
    tell(engine, Py_BuildValue("siy#y#", "stranger", way->port, way->address, (Py_ssize_t)way->length, datagram, (Py_ssize_t)length));
}

static void on_moved(Engine *engine, Link *link, const Way *way) {
    tell(engine, Py_BuildValue("siy#", "moved", link->slot, way->address, (Py_ssize_t)way->length));
}

static void on_message(Engine *engine, Link *link, const uint8_t *message, size_t length) {
    tell(engine, Py_BuildValue("siy#", "message", link->slot, message, (Py_ssize_t)length));
}

static void on_new_flow(Engine *engine, Flow *flow) {
    tell(engine, Py_BuildValue("siIi", "flow", flow->in->slot, flow->in_name, flow->slot));
}

static void on_datagram(Engine *engine, End *end, uint32_t client, const uint8_t *datagram, size_t length) {
    tell(engine, Py_BuildValue("siIy#", "datagram", end->slot, client, datagram, (Py_ssize_t)length));
}

static void on_address(Engine *engine, End *end, const uint8_t *address, size_t address_length, const uint8_t *packet, size_t length) {
    tell(engine, Py_BuildValue("siy#y#", end ? "source" : "destination", end ? end->slot : -1, address, (Py_ssize_t)address_length, packet, (Py_ssize_t)length));
}

/* The rows go end to end, all padded to one length. A whole batch's are its symbols, and need no coefficients. */
static void on_rows(Engine *engine, const Batch *batch) {
    int size = batch->size ? batch->size : batch->columns, rank = batch->span.rank, width = 0, known = 0;
    while (known < size && batch->symbols[known]) known++;
    Row *const *rows = known == size ? batch->symbols : batch->rows;
    int coefficients = known == size ? 0 : size;
    for (int i = 0; i < rank; i++)
        if (rows[i]->length > width) width = rows[i]->length;
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, rank * (coefficients + width));
    if (!bytes) return;
    uint8_t *at = (uint8_t *)PyBytes_AsString(bytes);
    for (int i = 0; i < rank; at += width - rows[i++]->length) {
        at = write_bytes(write_bytes(at, rows[i]->vector, coefficients), rows[i]->payload, rows[i]->length);
        memset(at, 0, width - rows[i]->length);
    }
    PyObject *is_whole = known == size ? Py_True : Py_False;
    tell(engine, Py_BuildValue("si(IKiiON)", "rows", batch->flow->slot, batch->number, (unsigned long long)batch->label, size, rank, is_whole, bytes));
}

static Host host = {NULL, seal, open_sealed, free_cipher, on_stranger, on_moved, on_message, on_new_flow, on_datagram, on_address, on_rows};

/* For the event loop's wait */

static Engine *engine_at(PyObject *object, double now) {
    Engine *engine = &((Object *)object)->engine;
    engine->now = fmax(engine->now, now);
    return engine;
}

static void api_receive(PyObject *object, int port, const void *address, size_t address_length, const uint8_t *packet, size_t length, double now) {
    if (port == DEVICE_PORT) return ip_send(engine_at(object, now), NULL, packet, length);
    Way way = {.port = port, .length = (int)address_length};
    memcpy(way.address, address, address_length);
    packet_receive(engine_at(object, now), &way, packet, length);
}

static void api_transmit(PyObject *object, Output *output, double now, int spares) {
    Engine *engine = engine_at(object, now);
    engine->spares_left = spares;
    engine_transmit(engine, output);
}

static double api_deadline(PyObject *object) { return engine_deadline(&((Object *)object)->engine); }
static int api_wants_turn(PyObject *object) { return ((Object *)object)->engine.turn_at <= ((Object *)object)->engine.now; }
static EngineApi api = {NULL, api_receive, api_transmit, api_deadline, api_wants_turn};
_Static_assert((int)MOST_PACKET == MOST_MTU, "a packet fits the room that it is given");

/* Settings and counters, as dicts */

#define AS_NAME(name) #name,
static const char *const link_settings[] = {LINK_SETTINGS(AS_NAME) NULL}, *const link_counters[] = {LINK_COUNTERS(AS_NAME) NULL};
static const char *const flow_settings[] = {FLOW_SETTINGS(AS_NAME) NULL}, *const flow_counters[] = {FLOW_COUNTERS(AS_NAME) NULL};
static const char *const end_settings[] = {END_SETTINGS(AS_NAME) NULL}, *const end_counters[] = {END_COUNTERS(AS_NAME) NULL};
static const char *const rule_settings[] = {RULE_SETTINGS(AS_NAME) NULL}, *const drop_names[] = {DROPS(AS_NAME) NULL};
static const char *const device_settings[] = {DEVICE_SETTINGS(AS_NAME) NULL};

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

static PyObject *zero; /* most counters of most links, which each keep a copy */

static PyObject *get_fields(const void *fields, const char *const *names) {
    PyObject *dict = PyDict_New();
    for (int i = 0; dict && names[i]; i++) {
        double number;
        memcpy(&number, (const char *)fields + i * sizeof number, sizeof number);
        PyObject *value = number ? PyFloat_FromDouble(number) : Py_NewRef(zero);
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
ON(release_order, End, END, (order_release(&self->engine, it), none()))
ON(restart_order, End, END, (order_restart(&self->engine, it), none()))
ON(set_link, Link, LINK, (set_fields(&it->set, link_settings, given), it->set.mtu = fmin(it->set.mtu, MOST_MTU), link_wake(&self->engine, it), none()))
ON(set_flow, Flow, FLOW, (set_fields(&it->set, flow_settings, given), flow_on_settings(&self->engine, it), none()))
ON(set_end, End, END, (set_fields(&it->set, end_settings, given), none()))
ON(flow_counts, Flow, FLOW, get_fields(&it->count, flow_counters))
ON(end_counts, End, END, get_fields(&it->count, end_counters))
ON(link_counts, Link, LINK, get_fields(&it->count, link_counters))
ON(backlog, Flow, FLOW, PyFloat_FromDouble(it->count.backlog))
ON(copy_to_other_paths, Flow, FLOW, (it->end && it->out ? queue_copy(&self->engine, it, true) : (void)0, none()))

static PyObject *oldest_of(const Flow *flow) {
    double oldest = INFINITY;
    for (const Batch *batch = flow->open.first; batch; batch = batch->next) oldest = fmin(oldest, batch->number);
    return PyFloat_FromDouble(oldest);
}

static PyObject *waiting_for(const Link *link) {
    long symbols = 0;
    for (const Flow *flow = link->flows_out; flow; flow = flow->next_out) {
        for (const Batch *batch = flow->open.first; batch; batch = batch->next) symbols += fresh_rows(batch) + batch->owed;
        if (flow->end && flow->end->sources == flow) symbols += flow->end->queued;
    }
    return PyLong_FromLong(symbols);
}
ON(waiting, Link, LINK, waiting_for(it))
ON(oldest_batch, Flow, FLOW, oldest_of(it))

CALL(set_way) {
    int slot, port;
    const char *address;
    Py_ssize_t length;
    Link *link = PyArg_ParseTuple(args, "iiy#", &slot, &port, &address, &length) ? LINK(slot) : NULL;
    if (link && length > MOST_ADDRESS) return refuse("an address has at most 56 bytes");
    if (link) link->way.port = port, link->way.length = (int)length, memcpy(link->way.address, address, length);
    return none();
}

static PyObject *forget_extremes(LinkCounters *count) {
    count->least_rtt = count->least_live_wait = INFINITY;
    count->largest_acked = count->most_rtt = count->most_reordering = count->extra_acked = 0;
    count->most_in_flight = count->in_flight;
    return none();
}
ON(start_round, Link, LINK, forget_extremes(&it->count))

CALL(set_new_flow) { return PyArg_ParseTuple(args, "") && set_fields(&self->engine.new_flow, flow_settings, given) ? none() : NULL; }

CALL(set_device) {
    ip_end_leases(&self->engine);
    return PyArg_ParseTuple(args, "") && set_fields(&self->engine.device, device_settings, given) ? none() : NULL;
}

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
    link_wake(&self->engine, link);
    return none();
}

CALL(add_session) {
    unsigned name, peers_name;
    int slot, chacha, is_proven;
    const char *opens, *seals;
    Py_ssize_t lengths[2];
    if (!PyArg_ParseTuple(args, "iIIy#y#pp", &slot, &name, &peers_name, &opens, lengths, &seals, lengths + 1, &chacha, &is_proven))
        return NULL;
    if (lengths[0] != KEY || lengths[1] != KEY) return refuse("a key has 32 bytes");
    Link *link = LINK(slot);
    if (!link || load_library() < 0) return NULL;
    Session session = {.opener = new_cipher(opens, chacha), .name = name, .peers_name = peers_name};
    session.sealer = memcmp(opens, seals, KEY) ? new_cipher(seals, chacha) : session.opener; /* one way, there is one key */
    if (session.opener && session.sealer) session_add(&self->engine, link, session, is_proven);
    else session_clear(&self->engine, &session), library_failed();
    return none();
}

CALL(remove_session) {
    int slot;
    unsigned name;
    Link *link = PyArg_ParseTuple(args, "iI", &slot, &name) ? LINK(slot) : NULL;
    for (int i = 0; link && i < SESSIONS; i++) {
        if (link->sessions[i].name != name) continue;
        if (link->current == &link->sessions[i]) link->current = NULL, link_wake(&self->engine, link);
        session_clear(&self->engine, &link->sessions[i]);
    }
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
    if (link && length > MOST_MESSAGE) return refuse("a message has at most 480 bytes");
    return link ? PyBool_FromLong(message_send(&self->engine, link, message, length)) : NULL;
}

CALL(ping) {
    int slot, size;
    Link *link = PyArg_ParseTuple(args, "ii", &slot, &size) ? LINK(slot) : NULL;
    if (link && size && (size < LEAST_MTU || size > MOST_MTU)) return refuse("a probe has from 512 to 9000 bytes");
    if (link && size) link->probe_size = size;
    else if (link && link->pings < WINDOW) link->pings++;
    if (link) link_wake(&self->engine, link);
    return none();
}

CALL(receive) {
    int port;
    const char *address;
    Py_ssize_t address_length, length;
    PyObject *packets;
    double now;
    if (!PyArg_ParseTuple(args, "iy#O!d", &port, &address, &address_length, &PyList_Type, &packets, &now) || !set_time(self, now)) return NULL;
    if (address_length > MOST_ADDRESS) return refuse("an address has at most 56 bytes");
    char *packet;
    for (Py_ssize_t i = 0; i < PyList_Size(packets) && !PyErr_Occurred(); i++)
        if (PyBytes_AsStringAndSize(PyList_GetItem(packets, i), &packet, &length) == 0)
            api_receive((PyObject *)self, port, address, address_length, (uint8_t *)packet, length, now);
    return none();
}

CALL(offer) {
    int slot;
    unsigned client;
    const uint8_t *datagram;
    Py_ssize_t length;
    double now;
    End *end = PyArg_ParseTuple(args, "iIy#d", &slot, &client, &datagram, &length, &now) ? END(slot) : NULL;
    if (!end || !set_time(self, now)) return NULL;
    if (length > MOST_DATAGRAM) return refuse("a datagram has under 64 KiB");
    queue_add(&self->engine, end, client, datagram_new(&self->engine, datagram, length));
    return none();
}

CALL(grant) {
    int slot, is_source;
    const uint8_t *packet;
    Py_ssize_t length;
    End *end = PyArg_ParseTuple(args, "ipy#", &slot, &is_source, &packet, &length) ? END(slot) : NULL;
    if (end && length > MOST_DATAGRAM) return refuse("a datagram has under 64 KiB");
    if (end && is_source) ip_receive(&self->engine, end, packet, length, true);
    else if (end) ip_send(&self->engine, end, packet, length);
    return none();
}

static PyObject *write_checked(Object *self, int slot, unsigned number, uint64_t label, const Py_buffer *data, int step) {
    Flow *flow = FLOW(slot);
    if (!flow) return NULL;
    if (flow->in || flow->end || !flow->out) return refuse("only the source of a file writes batches");
    if (step < 1 || step > MOST_MTU || data->len < 1 || data->len > (Py_ssize_t)step * MOST_SIZE || label >> 8 * LABEL_BYTES)
        return refuse("a batch has 1 to 128 symbols of up to 9000 bytes, and a label of 24 bits");
    return result(PyBool_FromLong(batch_write(&self->engine, flow, number, label, data->buf, data->len, step)));
}

CALL(write_batch) {
    int slot, step;
    unsigned number;
    unsigned long long label;
    Py_buffer data;
    double now;
    if (!PyArg_ParseTuple(args, "iIKy*id", &slot, &number, &label, &data, &step, &now)) return NULL;
    PyObject *is_taken = set_time(self, now) ? write_checked(self, slot, number, label, &data, step) : NULL;
    PyBuffer_Release(&data);
    return is_taken;
}

/* Packets as lists, one for each run that goes the same way. */
typedef struct {
    Output output;
    PyObject *runs, *packets;
    Way way;
    uint8_t buffer[MOST_MTU];
} Lists;

static uint8_t *lists_room(Output *output, int port, const uint8_t *address, size_t length) {
    Lists *self = (Lists *)output;
    if (port != self->way.port || (int)length != self->way.length || memcmp(address, self->way.address, length)) self->packets = NULL;
    self->way.port = port, self->way.length = (int)length, memcpy(self->way.address, address, length);
    return self->buffer;
}

static void lists_add(Lists *self, const uint8_t *packet, size_t length) {
    if (!PyErr_Occurred() && !self->packets && (self->packets = PyList_New(0)))
        add(self->runs, Py_BuildValue("iy#N", self->way.port, self->way.address, (Py_ssize_t)self->way.length, self->packets));
    if (!PyErr_Occurred()) add(self->packets, PyBytes_FromStringAndSize((const char *)packet, length));
}

static void lists_commit(Output *output, size_t length) { lists_add((Lists *)output, ((Lists *)output)->buffer, length); }

static void lists_deliver(Output *output, const uint8_t *packet, size_t length) {
    lists_room(output, DEVICE_PORT, packet, 0);
    lists_add((Lists *)output, packet, length);
}

CALL(transmit) {
    double now;
    int spares = INT_MAX;
    Lists lists;
    if (!PyArg_ParseTuple(args, "d|i", &now, &spares) || !set_time(self, now) || !(lists.runs = PyList_New(0))) return NULL;
    lists.output = (Output){lists_room, lists_commit, lists_deliver}, lists.packets = NULL, lists.way = (Way){0};
    api_transmit((PyObject *)self, &lists.output, now, spares < 0 ? 0 : spares);
    return result(lists.runs);
}

CALL(flush) {
    double now;
    if (!PyArg_ParseTuple(args, "d", &now) || !set_time(self, now)) return NULL;
    return batches_flush(&self->engine), none();
}

CALL(take_events) {
    double now;
    Engine *engine = &self->engine;
    if (!PyArg_ParseTuple(args, "d", &now) || !set_time(self, now)) return NULL;
    PyObject *events = PyList_New(0);
    if (!events || !api_wants_turn((PyObject *)self)) return events;
    if (engine->closed_count >= CLOSED_RING / 2 || engine->first_due) add(events, Py_BuildValue("(s)", "closed"));
    if (engine->first_due) engine->turned_at = now;
    for (Link *link; (link = engine->first_due); engine->first_due = link->next_due, link->is_due = false)
        add(events, Py_BuildValue("si", "turn", link->slot));
    Py_ssize_t count = PyList_Size(events);
    PyList_SetSlice(events, count, count, self->events);
    PyList_SetSlice(self->events, 0, PyList_Size(self->events), NULL);
    engine->strangers = 0, engine->turn_at = INFINITY;
    return result(events);
}

static PyObject *take_closed_batches(Engine *engine) {
    PyObject *list = PyList_New(0);
    for (const Closed *c = engine->closed; list && c < engine->closed + engine->closed_count; c++)
        add(list, Py_BuildValue("iiiiiii", c->in, c->out, c->kind, c->size, c->rank, c->last_shortfall, c->sent));
    engine->closed_count = 0;
    return result(list);
}

static PyObject *take_drop_counts(Engine *engine) {
    PyObject *both = Py_BuildValue("NN", get_fields(engine->drops[FORWARD], drop_names), get_fields(engine->drops[RETURN], drop_names));
    memset(engine->drops, 0, sizeof engine->drops);
    return both;
}

#define GET(name, body) CALL(name) { return PyArg_ParseTuple(args, "") ? body : NULL; }
GET(deadline, PyFloat_FromDouble(engine_deadline(&self->engine)))
GET(take_closed, take_closed_batches(&self->engine))
GET(take_drops, take_drop_counts(&self->engine))
GET(memory, PyLong_FromSize_t(self->engine.memory))

static PyObject *object_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    unsigned long long seed;
    Py_ssize_t most_memory;
    if (!PyArg_ParseTuple(args, "Kn", &seed, &most_memory)) return NULL;
    if (most_memory < 4 * MOST_SIZE * MOST_MTU) return refuse("the engine needs at least 4.7 MB");
    Object *self = (Object *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    engine_start(&self->engine, &host, seed, most_memory);
    if (!(self->events = PyList_New(0))) Py_CLEAR(self);
    return (PyObject *)self;
}

static void object_free(Object *self) {
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    engine_clear(&self->engine);
    Py_XDECREF(self->events);
    PyObject_Free(self);
    Py_DECREF(type);
}

#define METHOD(name) {#name, (PyCFunction)(void (*)(void))name, METH_VARARGS | METH_KEYWORDS, NULL}
static PyMethodDef methods[] = {
    METHOD(add_link), METHOD(remove_link), METHOD(set_link), METHOD(set_rule), METHOD(link_counts), METHOD(start_round),
    METHOD(waiting), METHOD(set_way), METHOD(add_session), METHOD(remove_session), METHOD(send_message), METHOD(ping),
    METHOD(add_flow), METHOD(remove_flow), METHOD(set_flow), METHOD(set_new_flow), METHOD(route),
    METHOD(flow_counts), METHOD(backlog), METHOD(oldest_batch), METHOD(write_batch), METHOD(copy_to_other_paths),
    METHOD(add_end), METHOD(remove_end), METHOD(set_end), METHOD(end_counts), METHOD(offer),
    METHOD(release_order), METHOD(restart_order), METHOD(set_device), METHOD(grant),
    METHOD(receive), METHOD(transmit), METHOD(deadline), METHOD(take_events), METHOD(take_closed), METHOD(take_drops),
    METHOD(memory), METHOD(flush), {0},
};
static PyType_Slot slots[] = {{Py_tp_new, object_new}, {Py_tp_dealloc, object_free}, {Py_tp_methods, methods}, {0}};
static PyType_Spec spec = {"relayd.native.engine.Engine", sizeof(Object), 0, Py_TPFLAGS_DEFAULT, slots};

static PyObject *check_cipher(PyObject *Py_UNUSED(module), PyObject *chacha) {
    if (load_library() < 0) return NULL;
    void *cipher = new_cipher((char[KEY]){0}, chacha == Py_True);
    if (!cipher) library_failed();
    free_cipher(cipher);
    return none();
}

static PyMethodDef functions[] = {{"check_cipher", check_cipher, METH_O, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "relayd.native.engine", .m_size = -1, .m_methods = functions};

PyMODINIT_FUNC PyInit_engine(void) {
    PyObject *field = PyImport_ImportModule("relayd.native.field");
    host.field = field ? PyCapsule_Import(FIELD_CAPSULE, 0) : NULL;
    Py_XDECREF(field);
    if (host.field) coefficients_start(host.field);
    PyObject *module = host.field && (zero = PyFloat_FromDouble(0)) ? PyModule_Create(&definition) : NULL;
    PyObject *capsule = module && (api.type = PyType_FromSpec(&spec)) ? PyCapsule_New(&api, ENGINE_CAPSULE, NULL) : NULL;
#define OBJECT(name, value) || PyModule_AddObjectRef(module, name, value) < 0
#define CONSTANT(name) || PyModule_AddIntConstant(module, #name, name) < 0
    if (!capsule OBJECT("_api", capsule) OBJECT("Engine", api.type) OBJECT("HAS_AES", has_aes_instructions() ? Py_True : Py_False)
        CONSTANT(FRACTION) CONSTANT(MOST_ROUNDS) CONSTANT(MOST_SIZE) CONSTANT(SESSION_TAG_BITS) CONSTANT(HEADER) CONSTANT(TAG)
        CONSTANT(SYMBOL_HEAD) CONSTANT(RECORD_HEAD) CONSTANT(FLOW_NAMES) CONSTANT(LEAST_MTU) CONSTANT(MOST_MESSAGE) CONSTANT(CLIENTS)
        CONSTANT(MOST_MTU) CONSTANT(SESSIONS) CONSTANT(LINK_MESSAGES) CONSTANT(KEY) CONSTANT(DEVICE_PORT))
        Py_CLEAR(module);
    Py_XDECREF(capsule);
    return module;
}
