/* Where the engine's packets go. */
#ifndef RELAYD_OUTPUT_H
#define RELAYD_OUTPUT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { MOST_PACKET = 9000 };
enum { DEVICE_PORT = -1 }; /* by which IP packets come and go. The other ports are links' sockets */

/* A link's packet is written into the buffer that `room` gave, and then committed. An IP packet is delivered. */
typedef struct Output {
    uint8_t *(*room)(struct Output *, int port, const uint8_t *address, size_t length);
    void (*commit)(struct Output *, size_t length);
    void (*deliver)(struct Output *, const uint8_t *packet, size_t length);
} Output;

#endif
