/* Lanes and gates: what Python has decided may happen to a batch's next packets without it. */
#include "packets_lane.h"

#include <structmember.h>

static void replace(void *place, void *object) {
    PyObject *old = *(PyObject **)place;
    *(PyObject **)place = Py_XNewRef((PyObject *)object);
    Py_XDECREF(old);
}

static PyObject *gate_open(Gate *self, PyObject *args) {
    PyObject *sealer, *outlet, *address;
    if (!PyArg_ParseTuple(args, "O!OS(ddd)(bb)", sealer_type, &sealer, &outlet, &address, &self->rate, &self->burst,
                          &self->ready_at, &self->opening, &self->closing))
        return NULL;
    replace(&self->sealer, sealer);
    replace(&self->outlet, outlet);
    replace(&self->address, address);
    return Py_NewRef(Py_None);
}

static PyObject *gate_shut(Gate *self, PyObject *Py_UNUSED(args)) {
    replace(&self->sealer, NULL);
    return Py_NewRef(Py_None);
}

static void gate_free(Gate *self) {
    Py_XDECREF((PyObject *)self->sealer);
    Py_XDECREF(self->outlet);
    Py_XDECREF(self->address);
    free_object((PyObject *)self);
}

static PyMethodDef gate_methods[] = {
    {"open", (PyCFunction)gate_open, METH_VARARGS, NULL}, {"shut", (PyCFunction)gate_shut, METH_NOARGS, NULL}, {0},
};
static PyType_Slot gate_slots[] = {{Py_tp_dealloc, gate_free}, {Py_tp_methods, gate_methods}, {0}};
PyType_Spec gate_spec = {"relayd.native.packets.Gate", sizeof(Gate), 0, Py_TPFLAGS_DEFAULT, gate_slots};

static PyObject *lane_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    PyObject *batch, *inlet, *address;
    double until;
    if (!PyArg_ParseTuple(args, "O!OSd", batch_type, &batch, &inlet, &address, &until)) return NULL;
    Lane *self = (Lane *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    replace(&self->batch, batch);
    replace(&self->inlet, inlet);
    replace(&self->source, address);
    self->until = until;
    return (PyObject *)self;
}

static PyObject *lane_from_link(Lane *self, PyObject *args) {
    PyObject *opener;
    Cipher *cipher;
    const char *prefix;
    Py_ssize_t length;
    if (!PyArg_ParseTuple(args, "O!O&y#b", opener_type, &opener, as_cipher, &cipher, &prefix, &length, &self->flags_in))
        return NULL;
    if (length != PREFIX) return refuse("a prefix has 9 bytes");
    memcpy(self->prefix, prefix, PREFIX);
    replace(&self->opener, opener);
    replace(&self->cipher, cipher);
    return Py_NewRef(Py_None);
}

static PyObject *lane_from_client(Lane *self, PyObject *args) {
    int longest;
    if (!PyArg_ParseTuple(args, "IIi", &self->client, &self->serial, &longest)) return NULL;
    if (longest < 1 || longest > MAX_PAYLOAD - SYMBOL_HEAD) return refuse("a symbol has 1 to 9000 bytes");
    self->longest = longest;
    return Py_NewRef(Py_None);
}

static PyObject *lane_to_link(Lane *self, PyObject *args) {
    PyObject *gate;
    if (!PyArg_ParseTuple(args, "O!bd", gate_type, &gate, &self->flags_out, &self->deadline)) return NULL;
    replace(&self->gate, gate);
    return Py_NewRef(Py_None);
}

static PyObject *lane_roll(Lane *self, PyObject *gate) {
    if (!Py_IS_TYPE(gate, gate_type)) return refuse("that is no gate");
    replace(&self->gate, gate);
    self->rolls = 1;
    return Py_NewRef(Py_None);
}

static PyObject *lane_to_client(Lane *self, PyObject *args) {
    PyObject *outlet, *address;
    if (!PyArg_ParseTuple(args, "OSII", &outlet, &address, &self->client, &self->serial)) return NULL;
    replace(&self->outlet, outlet);
    replace(&self->destination, address);
    return Py_NewRef(Py_None);
}

static void lane_free(Lane *self) {
    void *held[] = {self->batch, self->inlet, self->source, self->opener, self->cipher,
                    self->gate,  self->outlet, self->destination};
    for (size_t i = 0; i < sizeof held / sizeof *held; i++) Py_XDECREF((PyObject *)held[i]);
    free_object((PyObject *)self);
}

static PyMethodDef lane_methods[] = {
    {"from_link", (PyCFunction)lane_from_link, METH_VARARGS, NULL},
    {"from_client", (PyCFunction)lane_from_client, METH_VARARGS, NULL},
    {"to_link", (PyCFunction)lane_to_link, METH_VARARGS, NULL},
    {"roll", (PyCFunction)lane_roll, METH_O, NULL},
    {"to_client", (PyCFunction)lane_to_client, METH_VARARGS, NULL},
    {0},
};
static PyMemberDef lane_members[] = {{"until", T_DOUBLE, offsetof(Lane, until), 0, NULL}, {0}};
static PyType_Slot lane_slots[] = {
    {Py_tp_new, lane_new}, {Py_tp_dealloc, lane_free}, {Py_tp_methods, lane_methods}, {Py_tp_members, lane_members}, {0},
};
PyType_Spec lane_spec = {"relayd.native.packets.Lane", sizeof(Lane), 0, Py_TPFLAGS_DEFAULT, lane_slots};
