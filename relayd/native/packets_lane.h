/* What packets_lane.c sets up, and packets_fast.c runs. */
#ifndef RELAYD_PACKETS_LANE_H
#define RELAYD_PACKETS_LANE_H

#include "packets.h"

enum { SYMBOL_HEAD = 10 }; /* a whole datagram's length, client and serial number */

/* A link's way out, for all its lanes. */
typedef struct {
    PyObject_HEAD
    Sealer *sealer; /* NULL while it is shut */
    PyObject *outlet, *address;
    double rate, burst, ready_at; /* a token bucket: bytes a second, seconds, and when it is out of debt */
    uint8_t opening, closing;     /* the flags with which whole batches may pass, or 0 */
} Gate;

typedef struct {
    PyObject_HEAD
    Batch *batch;
    PyObject *inlet, *source;
    double until;
    /* From a link if it has an opener, or else from a client. */
    Opener *opener;
    Cipher *cipher;
    uint8_t prefix[PREFIX], flags_in;
    size_t longest;
    /* To a link if it has a gate, or to a client if it has an outlet. With neither, it only collects. */
    Gate *gate;
    uint8_t flags_out;
    double deadline;
    PyObject *outlet, *destination;
    uint32_t client, serial; /* of the next datagram, at either end of a tunnel */
    int rolls, rolled; /* whether it may go on to later batches, and how many since Python last looked */
    double lifetime;   /* that the last of those came with */
    /* Its latest run, which the list of runs owns; and the numbers with which that would go on. */
    PyObject *run;
    long long next_in, next_out;
} Lane;

#endif
