/* relayd.native.field: pick a GF(256) kernel, and lend it to the other extensions. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdlib.h>
#include <string.h>

#include "field_kernels.h"

static Field field;
static const char *field_name;

static PyObject *kernels(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
    PyObject *names = PyList_New(0);
    for (const Kernel *k = field_kernels; names && k->name; k++) {
        if (!k->usable())
            continue;
        PyObject *name = PyUnicode_FromString(k->name);
        if (!name || PyList_Append(names, name) < 0)
            Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

/* Switch to the named kernel, or to the fastest for NULL. `origin` starts the error message. */
static int choose(const char *name, const char *origin)
{
    for (const Kernel *k = field_kernels; k->name; k++) {
        if (k->usable() && (!name || !strcmp(name, k->name))) {
            field = k->field;
            field_name = k->name;
            return 0;
        }
    }
    PyObject *names = kernels(NULL, NULL);
    if (names)
        PyErr_Format(PyExc_ValueError, "%s'%s' is not a kernel that this CPU can run; choose from %R", origin,
                     name, names);
    Py_XDECREF(names);
    return -1;
}

static PyObject *kernel(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
    return PyUnicode_FromString(field_name);
}

static PyObject *use(PyObject *Py_UNUSED(module), PyObject *args)
{
    const char *name;
    if (!PyArg_ParseTuple(args, "s:use", &name) || choose(name, "") < 0)
        return NULL;
    return Py_NewRef(Py_None);
}

static int overlap(const Py_buffer *a, const Py_buffer *b)
{
    uintptr_t from_a = (uintptr_t)a->buf, from_b = (uintptr_t)b->buf;
    return from_a < from_b + b->len && from_b < from_a + a->len;
}

/* `views` holds the outputs, then the inputs. */
static const char *misfit(const Py_buffer *views, size_t outs, size_t ins, const Py_buffer *coef)
{
    if ((size_t)coef->len != outs * ins)
        return "there must be one coefficient for each pair of output and input";
    for (size_t j = 0; j < outs + ins; j++) {
        if (views[j].len != views[0].len)
            return "all rows must have the same length";
        for (size_t i = 0; i < outs && i < j; i++)
            if (overlap(&views[i], &views[j]))
                return "an output must not overlap another row";
    }
    return NULL;
}

static PyObject *combine(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *outputs, *inputs, *result = NULL;
    Py_buffer coef;
    int accumulate = 0;
    if (!PyArg_ParseTuple(args, "O!O!y*|p:combine", &PyList_Type, &outputs, &PyList_Type, &inputs, &coef,
                          &accumulate))
        return NULL;
    size_t outs = PyList_Size(outputs), ins = PyList_Size(inputs), held = 0;
    Py_buffer *views = PyMem_Calloc(outs + ins + 1, sizeof *views);
    uint8_t **rows = PyMem_Calloc(outs + ins + 1, sizeof *rows);
    if (!views || !rows) {
        PyErr_NoMemory();
        goto done;
    }
    for (; held < outs + ins; held++) {
        int writes = held < outs;
        PyObject *row = PySequence_GetItem(writes ? outputs : inputs, writes ? held : held - outs);
        int failed = !row || PyObject_GetBuffer(row, &views[held], writes ? PyBUF_WRITABLE : PyBUF_SIMPLE);
        Py_XDECREF(row);
        if (failed)
            goto done;
        rows[held] = views[held].buf;
    }
    const char *problem = misfit(views, outs, ins, &coef);
    if (problem) {
        PyErr_SetString(PyExc_ValueError, problem);
        goto done;
    }
    field.combine(rows, outs, (const uint8_t *const *)rows + outs, ins, coef.buf, views[0].len, accumulate);
    result = Py_NewRef(Py_None);
done:
    while (held)
        PyBuffer_Release(&views[--held]);
    PyBuffer_Release(&coef);
    PyMem_Free(views);
    PyMem_Free(rows);
    return result;
}

static PyMethodDef functions[] = {
    {"kernel", kernel, METH_NOARGS, "Name the kernel in use."},
    {"kernels", kernels, METH_NOARGS, "Name the kernels that this CPU can run, fastest first."},
    {"use", use, METH_VARARGS, "Switch every extension to the named kernel."},
    {"combine", combine, METH_VARARGS, "Set the outputs to a matrix of coefficients times the inputs."},
    {0},
};

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "relayd.native.field",
    .m_doc = "GF(256) kernels, chosen at run time.",
    .m_size = -1,
    .m_methods = functions,
};

PyMODINIT_FUNC PyInit_field(void)
{
    field_build_tables();
    const char *forced = getenv("RELAYD_KERNEL");
    if (choose(forced && *forced ? forced : NULL, "RELAYD_KERNEL: ") < 0)
        return NULL;
    PyObject *module = PyModule_Create(&definition);
    PyObject *capsule = module ? PyCapsule_New(&field, FIELD_CAPSULE, NULL) : NULL;
    if (!capsule || PyModule_AddObjectRef(module, "_api", capsule) < 0)
        Py_CLEAR(module);
    Py_XDECREF(capsule);
    return module;
}
