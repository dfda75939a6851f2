/* The fast path: a datagram that fits a lane is opened, kept, passed on and logged, with no call into Python.

   Every check comes before the first change, so a datagram that is refused can still take the slow path. */
#include "packets_lane.h"

#include "fast_path.h"

enum {
    MOST_LANES = 64,   /* they are searched one by one */
    MOST_ROLLED = 32,  /* batches that a lane may hold for Python to book */
    UDP_OVERHEAD = 48, /* bytes of IPv6 and UDP, which a link's rate counts */
};
enum { RUN_LANE, RUN_SEQUENCE, RUN_TIMES, RUN_RECEIVED, RUN_SENT, RUN_BATCH, RUN_LIFETIME, RUN_CLOSES, RUN_MARKS, RUN_FIELDS };

typedef struct {
    LanesHead head;
    Lane *lanes[MOST_LANES];
    PyObject *runs;
} Lanes;

static PyStructSequence_Field run_fields[] = {
    {"lane", NULL}, {"sequence", NULL}, {"times", NULL}, {"received", NULL}, {"sent", NULL},
    {"batch", NULL}, {"lifetime", NULL}, {"closes", NULL}, {"marks", NULL}, {0},
};
PyStructSequence_Desc run_desc = {"relayd.native.packets.Run", NULL, run_fields, RUN_FIELDS};

static uint8_t scratch[OUTPUT_BYTES]; /* the GIL is held throughout */

static int is_open_to(const Lane *lane, const Input *input) {
    if (input->now >= lane->until) return 0;
    if (lane->opener && (input->length <= ENVELOPE || memcmp(input->data, lane->prefix, PREFIX))) return 0;
    size_t length = PyBytes_Size(lane->source);
    if (length && (length != input->address_length || memcmp(PyBytes_AsString(lane->source), input->address, length)))
        return 0;
    return PyObject_RichCompareBool(lane->inlet, input->inlet, Py_EQ);
}

/* Returns 1 for DATA or a MARK that passes its check, comes in its turn and is owed no report. */
static int open_packet(const Lane *lane, const Input *input, Packet *packet) {
    const Opener *opener = lane->opener;
    long long number = load(input->data + PREFIX, 4);
    if (number != opener->highest + 1 || input->now >= opener->report_at) return 0;
    if (number >= opener->busy_number && input->now >= opener->busy_at) return 0;
    if (input->length <= (size_t)overhead(lane->cipher) || input->length > sizeof scratch) return 0;
    size_t length = input->length - overhead(lane->cipher);
    int passed = lane->cipher ? cipher_open(lane->cipher, input->data, length, scratch)
                              : checksum_holds(input->data, input->length);
    if (passed <= 0) return passed;
    return parse_packet(lane->cipher ? scratch : input->data + ENVELOPE, length, packet);
}

/* Whether it is more of the lane's batch, and leaves that open. */
static int is_for(const Lane *lane, const Packet *packet) {
    const Batch *batch = lane->batch;
    return packet->vector && packet->number == batch->number && packet->size == batch->size &&
           (packet->flags & ~CODED) == (lane->flags_in & ~(CODED | END | OPTIONS));
}

/* The datagram in an uncoded packet, if it is whole and is the one that the lane's client is waiting for. */
static int datagram_length(const Lane *lane, const Packet *packet) {
    if (packet->flags & CODED || packet->length < SYMBOL_HEAD) return -1;
    size_t length = load(packet->payload, 2); /* either flag makes it too long */
    int next = load(packet->payload + 2, 4) == lane->client && load(packet->payload + 6, 4) == lane->serial;
    return next && SYMBOL_HEAD + length <= packet->length ? (int)length : -1;
}

static int keep_datagram(Lane *lane, const Input *input) {
    store(scratch, 2, input->length);
    store(scratch + 2, 4, lane->client);
    store(scratch + 6, 4, lane->serial);
    memcpy(scratch + SYMBOL_HEAD, input->data, input->length);
    return add_symbol(lane->batch, scratch, SYMBOL_HEAD + input->length) < 0 ? -1 : 1;
}

static int keep_packet(Lane *lane, const Input *input, const Packet *packet) {
    int rank = lane->batch->rank;
    if (absorb_packet(lane->batch, packet) < 0) return -1;
    if (lane->batch->rank == rank) return 0;
    admit(lane->opener, lane->opener->highest + 1, input->length);
    return 1;
}

static int may_pass(const Lane *lane, double now) {
    const Gate *gate = lane->gate;
    return gate->sealer && gate->sealer->sequence <= UINT32_MAX && now >= gate->ready_at &&
           lane->batch->passed == lane->batch->rank;
}

/* Sends the row that has just come, or a mark if none has. */
static Py_ssize_t pass_on(Lane *lane, uint8_t *out, double now) {
    Gate *gate = lane->gate;
    Batch *batch = lane->batch;
    uint8_t ttl = whole_ttl(lane->deadline - now);
    Py_ssize_t length = batch->passed < batch->rank ? seal_next_row(gate->sealer, batch, lane->flags_out, ttl, out)
                                                    : seal_mark(gate->sealer, batch, lane->flags_out, ttl, out);
    if (gate->ready_at < now - gate->burst) gate->ready_at = now - gate->burst;
    gate->ready_at += (length + UDP_OVERHEAD) / gate->rate;
    return length;
}

static int start_run(Lanes *self, Lane *lane, long long sequence) {
    PyObject *run = record(run_type, Py_BuildValue("OL[][][]OdOO", lane, sequence, lane->batch,
                                                   lane->lifetime, Py_False, Py_False));
    int status = append(self->runs, run);
    lane->run = status < 0 ? NULL : run;
    return status;
}

/* A run goes on until another lane's packet comes between two of its own, on either link. */
static int log_packet(Lanes *self, Lane *lane, const Input *input, size_t sent) {
    long long in = lane->opener ? lane->opener->highest : 0;
    long long out = lane->gate ? (long long)lane->gate->sealer->sequence - 1 : 0;
    if ((!lane->run || in != lane->next_in || out != lane->next_out) && start_run(self, lane, out) < 0) return -1;
    lane->next_in = lane->opener ? in + 1 : 0;
    lane->next_out = lane->gate ? out + 1 : 0;
    if (append(PyStructSequence_GetItem(lane->run, RUN_TIMES), PyFloat_FromDouble(input->now)) < 0 ||
        append(PyStructSequence_GetItem(lane->run, RUN_RECEIVED), PyLong_FromSize_t(input->length)) < 0)
        return -1;
    return append(PyStructSequence_GetItem(lane->run, RUN_SENT), PyLong_FromSize_t(sent));
}

/* `packet` is NULL for a client's datagram. */
static int drive(Lanes *self, Lane *lane, const Input *input, const Packet *packet, Output *output) {
    uint8_t *out = NULL;
    Py_ssize_t length = 0;
    if (lane->batch->rank + 1 >= lane->batch->size) return 0;
    if (!packet && (!lane->longest || input->length > lane->longest || lane->batch->columns != lane->batch->rank))
        return 0;
    if (lane->gate) {
        if (!may_pass(lane, input->now) || !(out = output->room(output, lane->gate->outlet, lane->gate->address)))
            return 0;
    } else if (lane->outlet) {
        if (!packet || (length = datagram_length(lane, packet)) < 0 || lane->batch->solved[*packet->vector] ||
            !(out = output->room(output, lane->outlet, lane->destination)))
            return 0;
    }
    int kept = packet ? keep_packet(lane, input, packet) : keep_datagram(lane, input);
    if (kept <= 0) return kept;
    lane->serial++;
    if (lane->gate) {
        length = pass_on(lane, out, input->now);
    } else if (out) {
        lane->batch->solved[*packet->vector] = 1;
        memcpy(out, packet->payload + SYMBOL_HEAD, length);
    }
    if (length < 0 || (out && output->commit(output, length) < 0)) return -1;
    return log_packet(self, lane, input, length) < 0 ? -1 : 1;
}

static void set_item(PyObject *run, int field, PyObject *value) {
    Py_DECREF(PyStructSequence_GetItem(run, field));
    PyStructSequence_SetItem(run, field, value);
}

static int begin_batch(Lane *lane, const Packet *packet, double now) {
    Batch *last = lane->batch;
    Batch *next = new_batch(packet->flow, packet->number, packet->label, packet->size, last->field, last->memory);
    if (!next) return -1;
    lane->batch = next;
    Py_DECREF(last);
    lane->lifetime = decode_ttl(packet->ttl);
    lane->deadline = now + lane->lifetime;
    lane->flags_in = lane->gate->opening | next->field;
    lane->flags_out = lane->gate->opening;
    lane->rolled++;
    lane->run = NULL;
    return 0;
}

/* Takes the first packet of the next batch, or the one that closes a batch with all its symbols uncoded. */
static int roll(Lanes *self, Lane *lane, const Input *input, const Packet *packet, Output *output) {
    const Batch *batch = lane->batch;
    const Gate *gate = lane->gate;
    int begins = batch->rank == batch->size, rank = begins ? 0 : batch->rank, flags = packet->flags ^ batch->field;
    int closes = packet->size == rank + (packet->vector != NULL);
    if (!gate->closing || flags & (CODED | FIELD_MASK) || flags != (closes ? gate->closing : gate->opening)) return 0;
    if (packet->vector ? *packet->vector != rank : !closes) return 0;
    if (begins ? packet->number != ((batch->number + 1) & LAST_NUMBER) || lane->rolled >= MOST_ROLLED
               : !closes || packet->number != batch->number || packet->label != batch->label ||
                     batch->uncoded != rank || batch->columns != rank)
        return 0;
    uint8_t *out = may_pass(lane, input->now) ? output->room(output, gate->outlet, gate->address) : NULL;
    if (!out) return 0;
    if ((begins && begin_batch(lane, packet, input->now) < 0) || absorb_packet(lane->batch, packet) < 0) return -1;
    admit(lane->opener, lane->opener->highest + 1, input->length);
    lane->flags_out = flags;
    Py_ssize_t length = pass_on(lane, out, input->now);
    if (length < 0 || output->commit(output, length) < 0 || log_packet(self, lane, input, length) < 0) return -1;
    set_item(lane->run, RUN_CLOSES, PyBool_FromLong(closes));
    set_item(lane->run, RUN_MARKS, PyBool_FromLong(!packet->vector));
    return 1;
}

static int take(LanesHead *head, const Input *input, Output *output) {
    Lanes *self = (Lanes *)head;
    Packet packet;
    const Lane *opened_by = NULL;
    for (int i = 0; i < head->count; i++) {
        Lane *lane = self->lanes[i];
        int status = is_open_to(lane, input);
        if (status < 0) return -1;
        if (!status) continue;
        if (!lane->opener) return drive(self, lane, input, NULL, output);
        if (!opened_by && (status = open_packet(opened_by = lane, input, &packet)) <= 0) return status;
        if (lane->opener != opened_by->opener || packet.flow != lane->batch->flow) continue;
        if (is_for(lane, &packet)) return drive(self, lane, input, &packet, output);
        return lane->rolls ? roll(self, lane, input, &packet, output) : 0;
    }
    return 0;
}

typedef struct {
    Output output;
    PyObject *list, *outlet, *address;
} Listing;

static uint8_t listed[OUTPUT_BYTES];

static uint8_t *list_room(Output *output, PyObject *outlet, PyObject *address) {
    ((Listing *)output)->outlet = outlet;
    ((Listing *)output)->address = address;
    return listed;
}

static int list_commit(Output *output, size_t length) {
    Listing *self = (Listing *)output;
    return append(self->list, Py_BuildValue("OOy#", self->outlet, self->address, listed, (Py_ssize_t)length));
}

static PyObject *lanes_offer(Lanes *self, PyObject *args) {
    Input input;
    Listing listing = {.output = {list_room, list_commit}};
    Py_ssize_t address_length, length;
    if (!PyArg_ParseTuple(args, "Oy#y#dO!", &input.inlet, &input.address, &address_length, &input.data, &length,
                          &input.now, &PyList_Type, &listing.list))
        return NULL;
    input.address_length = address_length, input.length = length;
    int taken = take(&self->head, &input, &listing.output);
    return taken < 0 ? NULL : PyBool_FromLong(taken);
}

static PyObject *lanes_add(Lanes *self, PyObject *lane) {
    if (!Py_IS_TYPE(lane, lane_type)) return refuse("that is no lane");
    if (self->head.count == MOST_LANES) return PyBool_FromLong(0);
    self->lanes[self->head.count++] = (Lane *)Py_NewRef(lane);
    ((Lane *)lane)->run = NULL;
    return PyBool_FromLong(1);
}

static PyObject *lanes_remove(Lanes *self, PyObject *lane) {
    for (int i = 0; i < self->head.count; i++) {
        if ((PyObject *)self->lanes[i] != lane) continue;
        self->lanes[i] = self->lanes[--self->head.count];
        Py_DECREF(lane);
        break;
    }
    return Py_NewRef(Py_None);
}

static void let_go_of_runs(Lanes *self) {
    for (Py_ssize_t i = 0; i < PyList_Size(self->runs); i++) {
        Lane *lane = (Lane *)PyStructSequence_GetItem(PyList_GetItem(self->runs, i), RUN_LANE);
        lane->run = NULL, lane->rolled = 0;
    }
}

static PyObject *lanes_take_runs(Lanes *self, PyObject *Py_UNUSED(args)) {
    PyObject *runs = self->runs, *fresh = PyList_New(0);
    if (!fresh) return NULL;
    let_go_of_runs(self);
    self->runs = fresh;
    return runs;
}

static void lanes_free(Lanes *self) {
    if (self->runs) let_go_of_runs(self);
    for (int i = 0; i < self->head.count; i++) Py_DECREF(self->lanes[i]);
    Py_XDECREF(self->runs);
    free_object((PyObject *)self);
}

static PyObject *lanes_new(PyTypeObject *type, PyObject *Py_UNUSED(args), PyObject *Py_UNUSED(keywords)) {
    Lanes *self = (Lanes *)PyType_GenericAlloc(type, 0);
    if (self && !(self->runs = PyList_New(0))) Py_CLEAR(self);
    if (self) self->head.take = take;
    return (PyObject *)self;
}

static PyMethodDef methods[] = {
    {"add", (PyCFunction)lanes_add, METH_O, NULL},
    {"remove", (PyCFunction)lanes_remove, METH_O, NULL},
    {"offer", (PyCFunction)lanes_offer, METH_VARARGS, NULL},
    {"take_runs", (PyCFunction)lanes_take_runs, METH_NOARGS, NULL},
    {0},
};
static PyType_Slot slots[] = {{Py_tp_new, lanes_new}, {Py_tp_dealloc, lanes_free}, {Py_tp_methods, methods}, {0}};
PyType_Spec lanes_spec = {"relayd.native.packets.Lanes", sizeof(Lanes), 0, Py_TPFLAGS_DEFAULT, slots};
