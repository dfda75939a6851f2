/* The engine as the event loop's wait sees it, so that packets pass between it and the sockets with no Python. */
#ifndef RELAYD_ENGINE_API_H
#define RELAYD_ENGINE_API_H

#include "output.h"

/* `engine` is a relayd.native.engine.Engine. A failure leaves a Python exception set. */
typedef struct {
    PyObject *type;
    void (*receive)(PyObject *engine, int port, const void *address, size_t address_length, const uint8_t *packet,
                    size_t length, double now);
    /* It runs the timers first. A host that `is_behind` has packets that it has not had time to read. */
    void (*transmit)(PyObject *engine, Output *, double now, bool is_behind);
    double (*deadline)(PyObject *engine);
    int (*wants_turn)(PyObject *engine);
} EngineApi;

#define ENGINE_CAPSULE "relayd.native.engine._api"

#endif
