/* libFuzzer's entry points. Each input goes to the function of targets.py that RELAYD_FUZZ_TARGET names. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

static PyObject *target;

static void require(const void *result) {
    if (result) return;
    PyErr_Print();
    abort();
}

int LLVMFuzzerInitialize(int *Py_UNUSED(count), char ***Py_UNUSED(arguments)) {
    PyConfig config;
    PyConfig_InitPythonConfig(&config);
    config.install_signal_handlers = 0;
    PyConfig_SetBytesString(&config, &config.executable, getenv("RELAYD_FUZZ_PYTHON")); /* for its packages */
    PyStatus status = Py_InitializeFromConfig(&config);
    if (PyStatus_Exception(status)) Py_ExitStatusException(status);
    PyObject *sanitizers = PyImport_ImportModule("tools.fuzz.sanitizers");
    require(sanitizers);
    require(PyObject_CallMethod(sanitizers, "load", NULL));
    PyObject *targets = PyImport_ImportModule("tools.fuzz.guided.targets");
    require(targets);
    require(target = PyObject_GetAttrString(targets, getenv("RELAYD_FUZZ_TARGET")));
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t length) {
    PyObject *result = PyObject_CallFunction(target, "y#", length ? (const char *)data : "", (Py_ssize_t)length);
    require(result);
    Py_DECREF(result);
    return 0;
}
