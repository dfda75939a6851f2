/* The fast path, as the code that owns the sockets sees it. packets.pyi describes it. */
#ifndef RELAYD_FAST_PATH_H
#define RELAYD_FAST_PATH_H

#include <Python.h>
#include <stdint.h>

enum { OUTPUT_BYTES = 9216 }; /* the longest payload, with its vector and all its headers */

/* Where datagrams go. `room` gives a buffer of OUTPUT_BYTES, or NULL if that outlet cannot be used now. It is
   sent only if `commit` follows, which returns -1 after an error. */
typedef struct Output {
    uint8_t *(*room)(struct Output *self, PyObject *outlet, PyObject *address);
    int (*commit)(struct Output *self, size_t length);
} Output;

typedef struct {
    PyObject *inlet;
    const void *address;
    size_t address_length;
    const uint8_t *data;
    size_t length;
    double now;
} Input;

/* How a relayd.native.packets.Lanes begins. */
typedef struct LanesHead {
    PyObject_HEAD
    int count;
    /* Returns 1 if a lane has dealt with the datagram, 0 if nothing has changed, or -1 after an error. */
    int (*take)(struct LanesHead *self, const Input *input, Output *output);
} LanesHead;

#endif
