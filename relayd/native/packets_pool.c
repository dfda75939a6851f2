/* The buffers that batches keep their payloads in. The GIL guards the pool. */
#include "packets.h"

enum {
    STEP = 64,           /* bytes between sizes: a cache line */
    MOST_IDLE = 1 << 20, /* bytes kept for reuse: a few batches of the largest size */
};

static void *idle[MAX_PAYLOAD / STEP + 2]; /* by size, each buffer starting with the address of the next */
static size_t idle_bytes;

size_t buffer_size(size_t length) { return (length + STEP - 1) / STEP * STEP; }

uint8_t *take_buffer(size_t length) {
    size_t size = buffer_size(length);
    void *buffer = idle[size / STEP];
    if (!buffer) return (buffer = PyMem_Malloc(size)) ? buffer : (uint8_t *)PyErr_NoMemory();
    memcpy(&idle[size / STEP], buffer, sizeof(void *));
    idle_bytes -= size;
    return buffer;
}

void give_back_buffer(uint8_t *buffer, size_t length) {
    size_t size = buffer_size(length);
    if (!POOLED || idle_bytes + size > MOST_IDLE) {
        PyMem_Free(buffer);
        return;
    }
    memcpy(buffer, &idle[size / STEP], sizeof(void *));
    idle[size / STEP] = buffer;
    idle_bytes += size;
}
