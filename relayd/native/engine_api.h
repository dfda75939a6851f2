/* The engine as the event loop's wait sees it, so that packets pass between it and the sockets with no Python. */
#ifndef RELAYD_ENGINE_API_H
#define RELAYD_ENGINE_API_H

#include "output.h"

/* `engine` is a relayd.native.engine.Engine. A failure leaves a Python exception set. */
typedef struct {
    PyObject *type;
    void (*receive)(PyObject *engine, int port, const void *address, size_t address_length, const uint8_t *packet,
                    size_t length, double now);
    /* It runs the timers first. It sends at most so many spare packets of live traffic, and the rest stay due. */
    void (*transmit)(PyObject *engine, Output *, double now, int spares);
    double (*deadline)(PyObject *engine);
    int (*wants_turn)(PyObject *engine);
} EngineApi;

#define ENGINE_CAPSULE "relayd.native.engine._api"

#endif
