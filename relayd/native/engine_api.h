/* The engine as the event loop's wait sees it, so that packets pass between it and the sockets with no Python. */
#ifndef RELAYD_ENGINE_API_H
#define RELAYD_ENGINE_API_H

#include <stddef.h>
#include <stdint.h>

enum { MOST_PACKET = 9000 };

/* Where the engine's packets go. Each is written into the buffer that `room` gave, and then committed. */
typedef struct Output {
    uint8_t *(*room)(struct Output *, int port, const uint8_t *address, size_t length);
    void (*commit)(struct Output *, size_t length);
} Output;

/* `engine` is a relayd.native.engine.Engine. A failure leaves a Python exception set. */
typedef struct {
    PyObject *type;
    void (*receive)(PyObject *engine, int port, const void *address, size_t address_length, const uint8_t *packet,
                    size_t length, double now);
    void (*transmit)(PyObject *engine, Output *, double now); /* runs the timers first */
    double (*deadline)(PyObject *engine);
    int (*wants_turn)(PyObject *engine);
} EngineApi;

#define ENGINE_CAPSULE "relayd.native.engine._api"

#endif
