/* relayd.native.outer: the Python face of the outer code. Every argument is checked here. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "outer_decoder.h"

const Field *field;

typedef struct {
    PyObject_HEAD
    Shape shape;
    uint8_t *block;
} EncoderObject;

typedef struct {
    PyObject_HEAD
    Shape shape;
    Decoder *decoder; /* NULL once decoded, while another thread decodes, and after memory ran out */
    PyObject *block;
    Py_ssize_t rank, inactive;
} DecoderObject;

/* Read an integer from `low` to `high`. Like the other readers, this returns true or sets an error. */
static int bounded(PyObject *object, const char *name, size_t low, size_t high, size_t *value)
{
    int overflow;
    long long given = PyLong_AsLongLongAndOverflow(object, &overflow);
    if (given == -1 && PyErr_Occurred())
        return 0;
    if (given < (long long)low || given > (long long)high) {
        PyErr_Format(PyExc_ValueError, "%s is %R; it must be from %zu to %zu", name, object, low, high);
        return 0;
    }
    *value = given;
    return 1;
}

static int read_shape(PyObject *sources, PyObject *checks, PyObject *symbol_size, Shape *shape)
{
    if (!bounded(sources, "symbols", 1, MAX_SYMBOLS, &shape->sources) ||
        !bounded(checks, "checks", 0, MAX_SYMBOLS - shape->sources, &shape->checks) ||
        !bounded(symbol_size, "symbol_size", 1, MAX_SYMBOL_SIZE, &shape->symbol_size))
        return 0;
    if (shape->checks % LAYERS)
        PyErr_Format(PyExc_ValueError, "checks is %zu; it must be a multiple of %d", shape->checks, LAYERS);
    return shape->checks % LAYERS == 0;
}

static int read_batch(Shape shape, PyObject *seed, PyObject *size, PyObject *degree, Batch *batch)
{
    size_t value;
    if (!bounded(seed, "seed", 0, UINT32_MAX, &value))
        return 0;
    batch->seed = value;
    return bounded(size, "size", 1, MAX_BATCH_SIZE, &batch->size) &&
           bounded(degree, "degree", 1, symbol_count(shape), &batch->degree);
}

static void free_object(PyObject *self)
{
    PyTypeObject *type = Py_TYPE(self);
    PyObject_Free(self);
    Py_DECREF(type);
}

static PyObject *encoder_create(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    Py_buffer data;
    PyObject *sources, *checks, *symbol_size;
    EncoderObject *self = NULL;
    Shape shape;
    if (!PyArg_ParseTuple(args, "y*OOO:Encoder", &data, &sources, &checks, &symbol_size))
        return NULL;
    if (read_shape(sources, checks, symbol_size, &shape)) {
        if ((data.len + shape.symbol_size - 1) / shape.symbol_size == shape.sources)
            self = (EncoderObject *)PyType_GenericAlloc(type, 0);
        else
            PyErr_Format(PyExc_ValueError, "%zd bytes do not make %zu symbols", data.len, shape.sources);
    }
    if (self) {
        self->shape = shape;
        self->block = precode(shape, data.buf, data.len);
        if (!self->block) {
            Py_CLEAR(self);
            PyErr_NoMemory();
        }
    }
    PyBuffer_Release(&data);
    return (PyObject *)self;
}

static void encoder_destroy(PyObject *self)
{
    free(((EncoderObject *)self)->block);
    free_object(self);
}

static PyObject *encoder_batch(PyObject *object, PyObject *args)
{
    EncoderObject *self = (EncoderObject *)object;
    PyObject *seed, *size, *degree;
    Batch batch;
    if (!PyArg_ParseTuple(args, "OOO:batch", &seed, &size, &degree) ||
        !read_batch(self->shape, seed, size, degree, &batch))
        return NULL;
    uint8_t *out[MAX_BATCH_SIZE];
    PyObject *symbols = PyList_New(batch.size);
    for (size_t i = 0; symbols && i < batch.size; i++) {
        PyObject *symbol = PyBytes_FromStringAndSize(NULL, self->shape.symbol_size);
        if (symbol && PyList_SetItem(symbols, i, symbol) == 0)
            out[i] = (uint8_t *)PyBytes_AsString(symbol);
        else
            Py_CLEAR(symbols);
    }
    if (symbols && encode_batch(self->shape, self->block, batch, out) < 0) {
        Py_DECREF(symbols);
        return PyErr_NoMemory();
    }
    return symbols;
}

static PyObject *decoder_create(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    PyObject *sources, *checks, *symbol_size;
    Shape shape;
    if (!PyArg_ParseTuple(args, "OOO:Decoder", &sources, &checks, &symbol_size) ||
        !read_shape(sources, checks, symbol_size, &shape))
        return NULL;
    DecoderObject *self = (DecoderObject *)PyType_GenericAlloc(type, 0);
    if (!self)
        return NULL;
    self->shape = shape;
    self->decoder = decoder_new(shape);
    if (self->decoder)
        return (PyObject *)self;
    Py_DECREF(self);
    return PyErr_NoMemory();
}

static void decoder_destroy(PyObject *self)
{
    decoder_free(((DecoderObject *)self)->decoder);
    Py_XDECREF(((DecoderObject *)self)->block);
    free_object(self);
}

/* Fill `inputs` from a list of our own, in which other buffers are replaced with copies. */
static int read_rows(PyObject *list, size_t size, size_t symbol_size, Input *inputs)
{
    for (Py_ssize_t i = 0; i < PyList_Size(list); i++) {
        PyObject *row = PyList_GetItem(list, i);
        if (!PyBytes_Check(row) && (!(row = PyBytes_FromObject(row)) || PyList_SetItem(list, i, row) < 0))
            return 0;
        inputs[i] = (Input){(const uint8_t *)PyBytes_AsString(row), PyBytes_Size(row)};
        if (inputs[i].len < size || inputs[i].len > size + symbol_size) {
            PyErr_Format(PyExc_ValueError,
                         "a row has %zu bytes; it needs %zu coefficients and up to %zu more",
                         inputs[i].len, size, symbol_size);
            return 0;
        }
    }
    return 1;
}

/* Take all the rows, or none if one is malformed. A degree of 0 means source rows from `seed` on. */
static PyObject *take_rows(DecoderObject *self, Batch batch, PyObject *rows)
{
    PyObject *list = PySequence_List(rows), *result = NULL;
    if (!list)
        return NULL;
    size_t count = PyList_Size(list);
    Input *inputs = PyMem_Calloc(count, sizeof *inputs);
    if (!inputs) {
        PyErr_NoMemory();
    } else if (read_rows(list, batch.size, self->shape.symbol_size, inputs)) {
        Decoder *decoder = self->decoder;
        int failed = decoder && batch.degree && decoder_add_batch(decoder, batch, inputs, count);
        for (size_t i = 0; decoder && !batch.degree && !failed && i < count; i++)
            failed = decoder_add_source(decoder, batch.seed, batch.size, inputs[i]);
        if (decoder) {
            self->rank += count;
            self->inactive = decoder->inactive_count;
        }
        if (failed) {
            decoder_free(decoder);
            self->decoder = NULL;
        }
        result = failed ? PyErr_NoMemory() : Py_NewRef(Py_None);
    }
    PyMem_Free(inputs);
    Py_DECREF(list);
    return result;
}

static PyObject *add(PyObject *object, PyObject *args)
{
    DecoderObject *self = (DecoderObject *)object;
    PyObject *seed, *size, *degree, *rows;
    Batch batch;
    if (!PyArg_ParseTuple(args, "OOOO:add", &seed, &size, &degree, &rows) ||
        !read_batch(self->shape, seed, size, degree, &batch))
        return NULL;
    return take_rows(self, batch, rows);
}

static PyObject *add_source(PyObject *object, PyObject *args)
{
    DecoderObject *self = (DecoderObject *)object;
    PyObject *first, *size, *rows;
    size_t start, span, sources = self->shape.sources;
    if (!PyArg_ParseTuple(args, "OOO:add_source", &first, &size, &rows) ||
        !bounded(first, "first", 0, sources - 1, &start) ||
        !bounded(size, "size", 1, smaller(MAX_SOURCE_SPAN, sources - start), &span))
        return NULL;
    return take_rows(self, (Batch){start, span, 0}, rows);
}

static PyObject *decode(PyObject *object, PyObject *Py_UNUSED(args))
{
    DecoderObject *self = (DecoderObject *)object;
    Decoder *decoder = self->decoder;
    if (self->block)
        return Py_NewRef(self->block);
    if (!decoder)
        return PyErr_Format(PyExc_RuntimeError, "the decoder ran out of memory, or another thread has it");
    if (decoder->missing)
        return Py_NewRef(Py_None);
    size_t len = self->shape.sources * self->shape.symbol_size;
    PyObject *block = PyBytes_FromStringAndSize(NULL, len);
    if (!block)
        return NULL;
    uint8_t *bytes = (uint8_t *)PyBytes_AsString(block);
    self->decoder = NULL;
    PyThreadState *thread = PyEval_SaveThread();
    int failed = decoder_solve(decoder, bytes);
    decoder_free(decoder);
    PyEval_RestoreThread(thread);
    if (failed) {
        Py_DECREF(block);
        return PyErr_NoMemory();
    }
    self->block = block;
    return Py_NewRef(block);
}

static PyObject *get_rank(PyObject *self, void *Py_UNUSED(closure))
{
    return PyLong_FromSsize_t(((DecoderObject *)self)->rank);
}

static PyObject *get_inactive(PyObject *self, void *Py_UNUSED(closure))
{
    return PyLong_FromSsize_t(((DecoderObject *)self)->inactive);
}

static PyObject *get_missing(PyObject *object, void *Py_UNUSED(closure))
{
    DecoderObject *self = (DecoderObject *)object;
    size_t missing = self->decoder ? self->decoder->missing : 0;
    return PyLong_FromSize_t(missing ? missing : !self->block);
}

static PyMethodDef encoder_methods[] = {
    {"batch", encoder_batch, METH_VARARGS, "Make the symbols of a batch."},
    {0},
};

static PyMethodDef decoder_methods[] = {
    {"add", add, METH_VARARGS, "Take rows over the symbols of a batch."},
    {"add_source", add_source, METH_VARARGS, "Take rows over consecutive source symbols."},
    {"decode", decode, METH_NOARGS, "Return the block, or None if it needs more rank."},
    {0},
};

static PyGetSetDef decoder_properties[] = {
    {.name = "rank", .get = get_rank, .doc = "Rows taken so far."},
    {.name = "missing", .get = get_missing, .doc = "A lower bound on the rank still needed."},
    {.name = "inactive", .get = get_inactive, .doc = "Symbols that belief propagation could not solve."},
    {0},
};

static PyType_Slot encoder_slots[] = {
    {Py_tp_new, encoder_create},
    {Py_tp_dealloc, encoder_destroy},
    {Py_tp_methods, encoder_methods},
    {0},
};

static PyType_Slot decoder_slots[] = {
    {Py_tp_new, decoder_create},
    {Py_tp_dealloc, decoder_destroy},
    {Py_tp_methods, decoder_methods},
    {Py_tp_getset, decoder_properties},
    {0},
};

static PyType_Spec types[] = {
    {"relayd.native.outer.Encoder", sizeof(EncoderObject), 0, Py_TPFLAGS_DEFAULT, encoder_slots},
    {"relayd.native.outer.Decoder", sizeof(DecoderObject), 0, Py_TPFLAGS_DEFAULT, decoder_slots},
};

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "relayd.native.outer",
    .m_doc = "The byte work of the outer code.",
    .m_size = -1,
};

PyMODINIT_FUNC PyInit_outer(void)
{
    PyObject *kernels = PyImport_ImportModule("relayd.native.field");
    field = kernels ? PyCapsule_Import(FIELD_CAPSULE, 0) : NULL;
    Py_XDECREF(kernels);
    PyObject *module = field ? PyModule_Create(&definition) : NULL;
    for (size_t i = 0; module && i < sizeof types / sizeof *types; i++) {
        PyObject *type = PyType_FromSpec(&types[i]);
        if (!type || PyModule_AddType(module, (PyTypeObject *)type) < 0)
            Py_CLEAR(module);
        Py_XDECREF(type);
    }
    return module;
}
