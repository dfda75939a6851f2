/* relayd.native.linux: numbers from the system's headers that Python's library lacks. See linux.pyi. */
#include <Python.h>
#include <linux/if_tun.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#define NUMBER(macro) {#macro, (long)(macro)}

static const struct {
    const char *name;
    long value;
} numbers[] = {
    NUMBER(SIOCGIFADDR),      NUMBER(SIOCGIFFLAGS),
    NUMBER(TUNSETIFF),        NUMBER(SO_RXQ_OVFL),
    NUMBER(SO_RCVBUFFORCE),   NUMBER(SO_SNDBUFFORCE),
    NUMBER(TUNSETOFFLOAD),    NUMBER(TUNSETVNETHDRSZ),
    NUMBER(SO_ATTACH_FILTER), NUMBER(SO_ATTACH_REUSEPORT_CBPF),
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "relayd.native.linux", .m_size = -1};

PyMODINIT_FUNC PyInit_linux(void) {
    PyObject *module = PyModule_Create(&definition);
    for (size_t i = 0; module && i < sizeof numbers / sizeof *numbers; i++)
        if (PyModule_AddIntConstant(module, numbers[i].name, numbers[i].value) < 0) Py_CLEAR(module);
    return module;
}
