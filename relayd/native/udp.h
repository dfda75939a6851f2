/* What the files of relayd.native.udp share. The sockets never block, so the GIL guards all their buffers. */
#ifndef RELAYD_UDP_H
#define RELAYD_UDP_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <errno.h>
#include <netinet/in.h>
#include <stdbool.h>
#include <string.h>
#include <sys/socket.h>

enum { MESSAGES = 64 }; /* in one system call; a GRO or GSO train is one message */
enum { TRAIN_BYTES = 65507 }; /* the kernel's limit on one GSO send */

/* A link's socket, or the TUN device. udp.pyi describes it. */
typedef struct {
    PyObject_HEAD
    int fd, port;
    int train; /* the mean datagrams in a message, when it was last read */
    char gso, held, has_offloads;
    unsigned drops;
    unsigned long long sent, received;
    PyObject *failures;
} Socket;

/* A peer, and the address of ours that it contacted. */
typedef struct {
    struct sockaddr_in6 peer; /* or a sockaddr_in */
    uint32_t peer_length, local_length;
    uint8_t local[16];
} Path;

/* What one read brought, and how far it has been taken. It lasts until the next read. */
typedef struct {
    int count, message, offset;
    uint32_t drops;
} Reading;

static inline int append(PyObject *list, PyObject *item) {
    int status = item ? PyList_Append(list, item) : -1;
    Py_XDECREF(item);
    return status;
}

/* udp.c */
int read_socket(int fd, int most, Reading *reading); /* returns an errno, or 0 */
const uint8_t *peek_datagram(const Reading *reading, const Path **path, size_t *length); /* NULL at the end */
void skip_datagram(Reading *reading, size_t length);
int send_vectors(int fd, struct iovec *datagrams, int count, Path *path, int gso); /* how many went, or -1 */

/* udp_device.c */
typedef void Take(void *taker, const uint8_t *packet, size_t length);
int device_read(const Socket *, Take *, void *taker); /* once. Returns the packets that it took, or -1 with errno */
void device_write(Socket *, const uint8_t *packet, size_t length);
void device_flush(Socket *);

/* udp_pump.c */
extern PyTypeObject *socket_type;
extern PyType_Spec socket_spec;
PyObject *udp_alarm(PyObject *module, PyObject *epoll);
PyObject *udp_pump(PyObject *module, PyObject *args);

#endif
