/* relayd.native.packets: the work that is done for every packet. packets.pyi describes the interface. */
#include "packets.h"

const Field *gf;
PyTypeObject *batch_type, *memory_type, *cipher_type, *sealer_type, *opener_type, *gate_type, *lane_type;
PyTypeObject *arrival_type, *opened_type, *run_type;

PyObject *record(PyTypeObject *type, PyObject *values) {
    PyObject *named = values ? PyStructSequence_New(type) : NULL;
    for (Py_ssize_t i = 0, count = named ? PyTuple_Size(values) : 0; i < count; i++)
        PyStructSequence_SetItem(named, i, Py_NewRef(PyTuple_GetItem(values, i)));
    Py_XDECREF(values);
    return named;
}

static PyObject *by_session(PyObject *Py_UNUSED(module), PyObject *datagrams) {
    if (!PyList_Check(datagrams)) return refuse("datagrams come in a list");
    PyObject *groups = PyList_New(0);
    const char *prefix = NULL;
    Py_ssize_t count = PyList_Size(datagrams), first = 0, prefix_length = 0;
    for (Py_ssize_t i = 0; groups && i <= count; i++) {
        char *data = NULL;
        Py_ssize_t length = 0;
        if (i < count && PyBytes_AsStringAndSize(PyList_GetItem(datagrams, i), &data, &length) < 0) {
            Py_CLEAR(groups);
            break;
        }
        length = length > ENVELOPE + CHECKSUM ? PREFIX : 0;
        if (data && prefix && length == prefix_length && !memcmp(data, prefix, length)) continue;
        if (prefix && append(groups, Py_BuildValue("y#N", prefix, prefix_length, PyList_GetSlice(datagrams, first, i))))
            Py_CLEAR(groups);
        prefix = data, prefix_length = length, first = i;
    }
    return groups;
}

static PyObject *lengths(PyObject *Py_UNUSED(module), PyObject *datagrams) {
    if (!PyList_Check(datagrams)) return refuse("datagrams come in a list");
    Py_ssize_t count = PyList_Size(datagrams), total = 0, largest = 0;
    PyObject *each = PyBytes_FromStringAndSize(NULL, count * sizeof(uint16_t));
    for (Py_ssize_t i = 0; each && i < count; i++) {
        Py_ssize_t length = PyBytes_Size(PyList_GetItem(datagrams, i));
        uint16_t narrow = length < UINT16_MAX ? length : UINT16_MAX;
        memcpy(PyBytes_AsString(each) + i * sizeof narrow, &narrow, sizeof narrow);
        total += length;
        if (length > largest) largest = length;
        if (length < 0) Py_CLEAR(each);
    }
    return each ? Py_BuildValue("Nnn", each, total, largest) : NULL;
}

static PyMethodDef functions[] = {{"by_session", by_session, METH_O, NULL}, {"lengths", lengths, METH_O, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "relayd.native.packets", .m_size = -1,
                                 .m_methods = functions};

static PyTypeObject *add_type(PyObject *module, void *made) {
    PyTypeObject *type = made;
    if (type && PyModule_AddType(module, type) < 0) Py_CLEAR(type);
    return type;
}

PyMODINIT_FUNC PyInit_packets(void) {
    PyObject *field = PyImport_ImportModule("relayd.native.field");
    Py_XDECREF(field);
    if (!field || !(gf = PyCapsule_Import(FIELD_CAPSULE, 0))) return NULL;
    format_init();
    PyObject *module = PyModule_Create(&definition);
#define CLASS(name) (name##_type = add_type(module, PyType_FromSpec(&name##_spec)))
#define RECORD(name) (name##_type = add_type(module, PyStructSequence_NewType(&name##_desc)))
    if (module && !(CLASS(batch) && CLASS(memory) && CLASS(cipher) && CLASS(sealer) && CLASS(opener) && CLASS(gate) &&
                    CLASS(lane) && add_type(module, PyType_FromSpec(&lanes_spec)) && RECORD(arrival) &&
                    RECORD(opened) && RECORD(run) &&
                    PyModule_AddObjectRef(module, "HAS_AES", has_aes_instructions() ? Py_True : Py_False) == 0))
        Py_CLEAR(module);
    return module;
}
