/* A batch: its rank by incremental Gaussian elimination, and the symbols it determines. */
#include "packets.h"

#include <structmember.h>

static void charge(Batch *self) {
    enum { OBJECT = 96 }; /* what rounding up and the allocator add to a buffer, at most */
    Py_ssize_t bytes = OBJECT + sizeof(Batch) + self->stride * (sizeof(Row) + 2 * self->stride) +
                       self->rank * (self->width + self->stride + OBJECT);
    self->memory->used += bytes - self->charged;
    self->charged = bytes;
}

Batch *new_batch(uint64_t flow, uint32_t number, uint32_t label, int size, int field, MemoryUse *memory) {
    Batch *self = (Batch *)PyType_GenericAlloc(batch_type, 0);
    if (!self) return NULL;
    self->memory = (MemoryUse *)Py_NewRef((PyObject *)memory);
    self->rows = PyMem_Calloc(size, sizeof(Row) + 2 * size + 1);
    if (!self->rows) {
        Py_DECREF(self);
        return (Batch *)PyErr_NoMemory();
    }
    self->vectors = (uint8_t *)(self->rows + size);
    self->echelon = self->vectors + size * size;
    self->solved = self->echelon + size * size;
    self->flow = flow;
    self->number = number & LAST_NUMBER;
    self->label = label & 0xFFFFFF;
    self->size = self->stride = size;
    self->field = field;
    charge(self);
    return self;
}

static PyObject *batch_new(PyTypeObject *Py_UNUSED(type), PyObject *args, PyObject *Py_UNUSED(keywords)) {
    unsigned long long flow, number, label;
    int size, field;
    PyObject *memory;
    if (!PyArg_ParseTuple(args, "KKKiiO!", &flow, &number, &label, &size, &field, memory_type, &memory)) return NULL;
    if (size < 1 || size > MAX_SIZE) return refuse("a batch has 1 to 128 symbols");
    if (field < 0 || field > 2) return refuse("the field's code is 0, 1 or 2");
    return (PyObject *)new_batch(flow, number, label, size, field, (MemoryUse *)memory);
}

static void batch_free(Batch *self) {
    for (int i = 0; i < self->rank; i++) give_back_buffer(self->rows[i].payload, self->rows[i].room);
    PyMem_Free(self->rows);
    self->memory->used -= self->charged;
    Py_DECREF(self->memory);
    free_object((PyObject *)self);
}

/* Keeps the row if its vector, which is destroyed, is independent of those already kept. */
static int take(Batch *self, uint8_t *vector, int columns, const uint8_t *payload, size_t length, int index) {
    int stride = self->stride;
    if (self->rank == self->size) return 0;
    memcpy(self->vectors + self->rank * stride, vector, stride);
    for (int column = 0; column < self->size; column++) {
        uint8_t lead = vector[column], *pivot = self->echelon + column * stride;
        if (!lead) continue;
        if (pivot[column]) {
            gf->add_scaled(vector, pivot, lead, stride);
            continue;
        }
        Row row = {take_buffer(length), length, length, index, 0};
        if (!row.payload) return -1;
        memcpy(row.payload, payload, length);
        gf->add_scaled(pivot, vector, gf->inverse[lead], stride);
        self->rows[self->rank++] = row;
        self->uncoded_waiting += row.index >= 0;
        self->uncoded += row.index >= 0;
        self->payload_bytes += row.length;
        if (row.length > self->width) self->width = row.length;
        if (columns > self->columns) self->columns = columns;
        charge(self);
        break;
    }
    return 0;
}

int absorb_packet(Batch *self, const Packet *packet) {
    if (packet->label != self->label || (packet->flags & FIELD_MASK) != self->field) return 0;
    if (packet->size < self->columns) return 0;
    if (packet->size < self->size) self->size = packet->size;
    if (!packet->vector) return 1;
    uint8_t vector[MAX_SIZE] = {0};
    int index = packet->flags & CODED ? -1 : *packet->vector, columns = packet->size;
    if (index < 0) unpack_vector(vector, packet->vector, packet->size, self->field);
    else vector[index] = 1;
    while (columns && !vector[columns - 1]) columns--;
    if (columns > self->size) return 0;
    return take(self, vector, columns, packet->payload, packet->length, index) < 0 ? -1 : 1;
}

int add_symbol(Batch *self, const uint8_t *symbol, size_t length) {
    if (length < 1 || length > MAX_PAYLOAD) return refuse("a symbol has 1 to 9000 bytes"), -1;
    if (self->columns == self->size) return refuse("the batch is full"), -1;
    uint8_t vector[MAX_SIZE] = {0};
    int index = self->columns;
    vector[index] = 1;
    return take(self, vector, index + 1, symbol, length, index);
}

static PyObject *batch_absorb(Batch *self, PyObject *args) {
    PyObject *packets;
    int enveloped, refused = 0;
    if (!PyArg_ParseTuple(args, "O!p", &PyList_Type, &packets, &enveloped)) return NULL;
    Py_ssize_t before = enveloped ? ENVELOPE : 0, around = enveloped ? ENVELOPE + CHECKSUM : 0;
    for (Py_ssize_t i = 0, count = PyList_Size(packets); i < count; i++) {
        char *data;
        Py_ssize_t length;
        Packet packet;
        if (PyBytes_AsStringAndSize(PyList_GetItem(packets, i), &data, &length) < 0) return NULL;
        int parsed = length >= around && parse_packet((uint8_t *)data + before, length - around, &packet);
        int fits = parsed ? absorb_packet(self, &packet) : 0;
        if (fits < 0) return NULL;
        refused += !fits;
    }
    return PyLong_FromLong(refused);
}

static PyObject *batch_extend(Batch *self, PyObject *symbols) {
    if (!PyList_Check(symbols)) return refuse("symbols come in a list");
    for (Py_ssize_t i = 0, count = PyList_Size(symbols); i < count; i++) {
        char *data;
        Py_ssize_t length;
        if (PyBytes_AsStringAndSize(PyList_GetItem(symbols, i), &data, &length) < 0) return NULL;
        if (add_symbol(self, (uint8_t *)data, length) < 0) return NULL;
    }
    return Py_NewRef(Py_None);
}

static PyObject *batch_cut(Batch *self, PyObject *args) {
    Py_buffer data;
    Py_ssize_t step;
    if (!PyArg_ParseTuple(args, "y*n", &data, &step)) return NULL;
    int status = 0;
    for (Py_ssize_t at = 0; status == 0 && at < data.len; at += step)
        status = add_symbol(self, (uint8_t *)data.buf + at, step < data.len - at ? step : data.len - at);
    PyBuffer_Release(&data);
    return status < 0 ? NULL : Py_NewRef(Py_None);
}

static PyObject *batch_truncate(Batch *self, PyObject *Py_UNUSED(args)) {
    if (!self->columns) return refuse("the batch is empty");
    self->size = self->columns;
    return Py_NewRef(Py_None);
}

int mix_payloads(Batch *self, uint8_t *const *out, int outs, const uint8_t *mix) {
    const uint8_t *in[MAX_SIZE];
    for (int i = 0; i < self->rank; i++) {
        Row *row = &self->rows[i];
        if (buffer_size(row->room) < (size_t)self->width) {
            uint8_t *wider = take_buffer(self->width);
            if (!wider) return -1;
            memcpy(wider, row->payload, row->room);
            give_back_buffer(row->payload, row->room);
            row->payload = wider;
        }
        memset(row->payload + row->room, 0, self->width - row->room);
        row->room = self->width;
        in[i] = row->payload;
    }
    gf->combine(out, outs, in, self->rank, mix, self->width, 0);
    return 0;
}

static PyObject *batch_rows(Batch *self, PyObject *argument) {
    Py_ssize_t first = PyLong_AsSsize_t(argument);
    if (first < 0) return PyErr_Occurred() ? NULL : refuse("the first row cannot be negative");
    PyObject *rows = PyList_New(0);
    for (Py_ssize_t i = first; rows && i < self->rank; i++) {
        PyObject *row = PyBytes_FromStringAndSize(NULL, self->size + self->rows[i].length);
        if (row) {
            char *at = PyBytes_AsString(row);
            memcpy(at, self->vectors + i * self->stride, self->size);
            memcpy(at + self->size, self->rows[i].payload, self->rows[i].length);
        }
        if (append(rows, row) < 0) Py_CLEAR(rows);
    }
    return rows;
}

/* Gauss-Jordan on [vectors | identity]. Where the left half of a row ends as a unit vector, its right
   half says how to mix the payloads into that symbol. Returns how many new symbols there are. */
static int find_solutions(Batch *self, int *indexes, uint8_t *mix) {
    static uint8_t work[MAX_SIZE][2 * MAX_SIZE]; /* the GIL is held throughout */
    int size = self->size, rank = self->rank, length = size + rank, leads[MAX_SIZE], found = 0;
    for (int i = 0; i < rank; i++) {
        memcpy(work[i], self->vectors + i * self->stride, size);
        memset(work[i] + size, 0, rank);
        work[i][size + i] = 1;
    }
    for (int i = 0; i < rank; i++) {
        int lead = 0;
        while (!work[i][lead]) lead++; /* the rows are independent, so there is one */
        leads[i] = lead;
        const uint8_t *over_lead = gf->product[gf->inverse[work[i][lead]]];
        for (int j = 0; j < rank; j++)
            if (j != i && work[j][lead]) gf->add_scaled(work[j], work[i], over_lead[work[j][lead]], length);
    }
    for (int i = 0; i < rank; i++) {
        int terms = 0;
        if (self->solved[leads[i]]) continue;
        for (int column = 0; column < size; column++) terms += work[i][column] != 0;
        if (terms > 1) continue;
        memset(mix + found * rank, 0, rank);
        gf->add_scaled(mix + found * rank, work[i] + size, gf->inverse[work[i][leads[i]]], rank);
        indexes[found++] = leads[i];
    }
    return found;
}

static int give_symbol(Batch *self, PyObject *symbols, int index, const uint8_t *payload, int length) {
    self->solved[index] = 1;
    return append(symbols, Py_BuildValue("iy#", index, payload, (Py_ssize_t)length));
}

static uint8_t solutions[MAX_SIZE * MAX_SIZE];

static int give_decoded(Batch *self, PyObject *symbols) {
    uint8_t *out[MAX_SIZE];
    int indexes[MAX_SIZE], found = find_solutions(self, indexes, solutions), status = 0;
    if (!found) return 0;
    uint8_t *payloads = PyMem_Malloc((size_t)found * self->width);
    if (!payloads) return PyErr_NoMemory(), -1;
    for (int i = 0; i < found; i++) out[i] = payloads + i * self->width;
    status = mix_payloads(self, out, found, solutions);
    for (int i = 0; i < found && status == 0; i++)
        status = give_symbol(self, symbols, indexes[i], out[i], self->width);
    PyMem_Free(payloads);
    return status;
}

static PyObject *batch_solve(Batch *self, PyObject *argument) {
    int eliminate = PyObject_IsTrue(argument), coded = 0;
    PyObject *symbols = eliminate < 0 ? NULL : PyList_New(0);
    for (int i = 0; symbols && i < self->rank; i++) {
        Row *row = &self->rows[i];
        if (row->index < 0) coded = 1;
        else if (!self->solved[row->index] && give_symbol(self, symbols, row->index, row->payload, row->length))
            Py_CLEAR(symbols);
    }
    if (symbols && eliminate && coded && give_decoded(self, symbols) < 0) Py_CLEAR(symbols);
    return symbols;
}

/* A whole batch's symbols, each padded to `step` bytes. */
static int write_symbols(Batch *self, uint8_t *out, size_t step) {
    int indexes[MAX_SIZE], found = 0;
    uint8_t *decoded[MAX_SIZE];
    memset(self->solved, 0, self->stride);
    for (int i = 0; i < self->rank; i++) {
        const Row *row = &self->rows[i];
        if (row->index < 0) continue;
        memcpy(out + row->index * step, row->payload, row->length);
        memset(out + row->index * step + row->length, 0, step - row->length);
        self->solved[row->index] = 1;
    }
    if (self->uncoded < self->rank) found = find_solutions(self, indexes, solutions);
    for (int i = 0; i < found; i++) {
        decoded[i] = out + indexes[i] * step;
        memset(decoded[i] + self->width, 0, step - self->width);
    }
    return found ? mix_payloads(self, decoded, found, solutions) : 0;
}

static PyObject *batch_solve_into(Batch *self, PyObject *args) {
    Py_buffer out;
    Py_ssize_t step;
    if (!PyArg_ParseTuple(args, "w*n", &out, &step)) return NULL;
    int status = -1;
    if (self->rank < self->size) refuse("the batch is not whole");
    else if (step < self->width || step > out.len / self->size) refuse("its symbols do not fit");
    else status = write_symbols(self, out.buf, step);
    PyBuffer_Release(&out);
    return status < 0 ? NULL : Py_NewRef(Py_None);
}

static PyMethodDef methods[] = {
    {"cut", (PyCFunction)batch_cut, METH_VARARGS, NULL},
    {"solve_into", (PyCFunction)batch_solve_into, METH_VARARGS, NULL},
    {"absorb", (PyCFunction)batch_absorb, METH_VARARGS, NULL},
    {"extend", (PyCFunction)batch_extend, METH_O, NULL},
    {"truncate", (PyCFunction)batch_truncate, METH_NOARGS, NULL},
    {"rows", (PyCFunction)batch_rows, METH_O, NULL},
    {"solve", (PyCFunction)batch_solve, METH_O, NULL},
    {0},
};
static PyMemberDef members[] = {
    {"flow", T_ULONGLONG, offsetof(Batch, flow), READONLY, NULL},
    {"number", T_UINT, offsetof(Batch, number), READONLY, NULL},
    {"label", T_UINT, offsetof(Batch, label), READONLY, NULL},
    {"field", T_INT, offsetof(Batch, field), READONLY, NULL},
    {"size", T_INT, offsetof(Batch, size), READONLY, NULL},
    {"rank", T_INT, offsetof(Batch, rank), READONLY, NULL},
    {"width", T_INT, offsetof(Batch, width), READONLY, NULL},
    {"payload_bytes", T_INT, offsetof(Batch, payload_bytes), READONLY, NULL},
    {"uncoded", T_INT, offsetof(Batch, uncoded), READONLY, NULL},
    {"uncoded_waiting", T_INT, offsetof(Batch, uncoded_waiting), READONLY, NULL},
    {0},
};
static PyType_Slot slots[] = {
    {Py_tp_new, batch_new}, {Py_tp_dealloc, batch_free}, {Py_tp_methods, methods},
    {Py_tp_members, members}, {0},
};
PyType_Spec batch_spec = {"relayd.native.packets.Batch", sizeof(Batch), 0, Py_TPFLAGS_DEFAULT, slots};

static PyMemberDef memory_members[] = {{"used", T_PYSSIZET, offsetof(MemoryUse, used), 0, NULL}, {0}};
static PyType_Slot memory_slots[] = {{Py_tp_dealloc, free_object}, {Py_tp_members, memory_members}, {0}};
PyType_Spec memory_spec = {"relayd.native.packets.MemoryUse", sizeof(MemoryUse), 0, Py_TPFLAGS_DEFAULT, memory_slots};
