/* relayd.native.udp: bursts of datagrams in one system call, with GRO and GSO. See udp.pyi. */
#include "udp.h"

#include <malloc.h>
#include <netinet/udp.h>
#include <stddef.h>

#ifndef UDP_SEGMENT
#define UDP_SEGMENT 103
#define UDP_GRO 104
#endif

enum {
    SLOT = 65536 + 1472, /* any datagram fits, and the slots do not share cache sets */
    SEGMENTS = 64,       /* the kernel's limit on one GSO send */
    VECTORS = 1024,
};

typedef union {
    char bytes[192]; /* all four kinds of control message that read_control knows */
    size_t aligned;
} Control;

/* A reading outlasts the sends that are made while it is being taken. */
static struct mmsghdr messages[MESSAGES], outgoing[MESSAGES];
static struct iovec vectors[VECTORS];
static Control controls[MESSAGES];
static Path paths[MESSAGES];
static int segments[MESSAGES];
static uint8_t slots[MESSAGES][SLOT];

static void read_control(struct msghdr *header, Path *path, int *segment, uint32_t *drops) {
    for (struct cmsghdr *c = CMSG_FIRSTHDR(header); c; c = CMSG_NXTHDR(header, c)) {
        const uint8_t *data = CMSG_DATA(c);
        if (c->cmsg_level == SOL_UDP && c->cmsg_type == UDP_GRO) {
            memcpy(segment, data, sizeof *segment);
        } else if (c->cmsg_level == SOL_SOCKET && c->cmsg_type == SO_RXQ_OVFL) {
            memcpy(drops, data, sizeof *drops);
        } else if (c->cmsg_level == IPPROTO_IP && c->cmsg_type == IP_PKTINFO) {
            /* This is a unicast address even for a broadcast, so it overrules IPv6's on a dual-stack socket. */
            memset(path->local, 0, sizeof path->local);
            memcpy(path->local, data + offsetof(struct in_pktinfo, ipi_spec_dst), path->local_length = 4);
        } else if (c->cmsg_level == IPPROTO_IPV6 && c->cmsg_type == IPV6_PKTINFO) {
            int is_group = data[0] == 0xFF; /* which no reply can come from */
            if (!path->local_length && !is_group) memcpy(path->local, data, path->local_length = 16);
        }
    }
}

int read_socket(int fd, int most, Reading *reading) {
    for (int i = 0; i < most; i++) {
        memset(&paths[i], 0, sizeof paths[i]);
        vectors[i] = (struct iovec){slots[i], SLOT};
        messages[i].msg_hdr = (struct msghdr){.msg_name = &paths[i].peer, .msg_namelen = sizeof paths[i].peer,
                                              .msg_iov = &vectors[i], .msg_iovlen = 1,
                                              .msg_control = &controls[i], .msg_controllen = sizeof controls[i]};
    }
    int count = recvmmsg(fd, messages, most, MSG_DONTWAIT, NULL);
    *reading = (Reading){.count = count < 0 ? 0 : count};
    if (count < 0) return errno == EAGAIN || errno == EINTR ? 0 : errno;
    for (int i = 0; i < count; i++) {
        segments[i] = messages[i].msg_len;
        paths[i].peer_length = messages[i].msg_hdr.msg_namelen;
        read_control(&messages[i].msg_hdr, &paths[i], &segments[i], &reading->drops);
    }
    return 0;
}

const uint8_t *peek_datagram(const Reading *reading, const Path **path, size_t *length) {
    int i = reading->message;
    if (i == reading->count) return NULL;
    int left = messages[i].msg_len - reading->offset;
    *length = segments[i] > 0 && segments[i] < left ? segments[i] : left;
    *path = &paths[i];
    return slots[i] + reading->offset;
}

void skip_datagram(Reading *reading, size_t length) {
    reading->offset += length;
    if (reading->offset == (int)messages[reading->message].msg_len) reading->message++, reading->offset = 0;
}

/* The next datagrams that came by one path. */
static PyObject *next_group(Reading *reading) {
    const Path *first = &paths[reading->message], *path;
    PyObject *datagrams = PyList_New(0);
    size_t length;
    for (const uint8_t *data; datagrams && (data = peek_datagram(reading, &path, &length));) {
        if (path != first && memcmp(path, first, sizeof(Path))) break;
        if (append(datagrams, PyBytes_FromStringAndSize((const char *)data, length)) < 0) Py_CLEAR(datagrams);
        skip_datagram(reading, length);
    }
    return datagrams ? Py_BuildValue("y#N", first, (Py_ssize_t)sizeof(Path), datagrams) : NULL;
}

static PyObject *rest_of(Reading *reading) {
    PyObject *groups = PyList_New(0);
    while (groups && reading->message < reading->count)
        if (append(groups, next_group(reading)) < 0) Py_CLEAR(groups);
    return groups ? Py_BuildValue("NiI", groups, reading->count, reading->drops) : NULL;
}

static PyObject *udp_receive(PyObject *Py_UNUSED(module), PyObject *args) {
    int fd, most;
    Reading reading;
    if (!PyArg_ParseTuple(args, "ii", &fd, &most)) return NULL;
    errno = read_socket(fd, most < 1 ? 1 : most > MESSAGES ? MESSAGES : most, &reading);
    return errno ? PyErr_SetFromErrno(PyExc_OSError) : rest_of(&reading);
}

static void add_control(struct msghdr *header, int level, int type, const void *data, size_t length) {
    struct cmsghdr *c = (struct cmsghdr *)((char *)header->msg_control + header->msg_controllen);
    memset(c, 0, CMSG_SPACE(length));
    c->cmsg_len = CMSG_LEN(length), c->cmsg_level = level, c->cmsg_type = type;
    memcpy(CMSG_DATA(c), data, length);
    header->msg_controllen += CMSG_SPACE(length);
}

static void address(struct msghdr *header, Path *path) {
    if (!path->peer_length) return;
    header->msg_name = &path->peer;
    header->msg_namelen = path->peer_length < sizeof path->peer ? path->peer_length : sizeof path->peer;
    if (path->local_length == 4) {
        struct in_pktinfo info = {0};
        memcpy(&info.ipi_spec_dst, path->local, 4);
        add_control(header, IPPROTO_IP, IP_PKTINFO, &info, sizeof info);
    } else if (path->local_length == 16) {
        struct in6_pktinfo info = {0};
        memcpy(&info.ipi6_addr, path->local, 16);
        add_control(header, IPPROTO_IPV6, IPV6_PKTINFO, &info, sizeof info);
    }
}

/* How many datagrams can go as one GSO train: all of one length, but for a shorter last one. */
static int train_length(const struct iovec *first, int available) {
    size_t segment = first->iov_len, bytes = segment;
    int count = 1;
    while (count < available && count < SEGMENTS && first[count - 1].iov_len == segment && first[count].iov_len &&
           first[count].iov_len <= segment && (bytes += first[count].iov_len) <= TRAIN_BYTES)
        count++;
    return count;
}

int send_vectors(int fd, struct iovec *datagrams, int count, Path *path, int gso) {
    int loaded = 0, done = 0;
    for (int at = 0; at < count && loaded < MESSAGES; loaded++) {
        struct msghdr *header = &outgoing[loaded].msg_hdr;
        int train = gso ? train_length(&datagrams[at], count - at) : 1;
        uint16_t segment = datagrams[at].iov_len;
        *header = (struct msghdr){.msg_iov = &datagrams[at], .msg_iovlen = train, .msg_control = &controls[loaded]};
        address(header, path);
        if (train > 1) add_control(header, SOL_UDP, UDP_SEGMENT, &segment, sizeof segment);
        at += train;
    }
    int sent = sendmmsg(fd, outgoing, loaded, MSG_DONTWAIT);
    for (int i = 0; i < sent; i++) done += outgoing[i].msg_hdr.msg_iovlen;
    return sent < 0 ? -1 : done;
}

static PyObject *udp_send(PyObject *Py_UNUSED(module), PyObject *args) {
    int fd, gso, singly = 0;
    PyObject *datagrams;
    const char *path_bytes;
    Py_ssize_t done, path_length;
    Path path = {0};
    if (!PyArg_ParseTuple(args, "iO!ny#p|p", &fd, &PyList_Type, &datagrams, &done, &path_bytes, &path_length, &gso,
                          &singly))
        return NULL;
    if (done < 0 || (path_length && path_length != sizeof path)) {
        PyErr_SetString(PyExc_ValueError, "the first index is negative, or the path is not from receive()");
        return NULL;
    }
    memcpy(&path, path_bytes, path_length);
    for (Py_ssize_t total = PyList_Size(datagrams); done < total;) {
        int loaded = 0, room = singly ? 1 : gso ? VECTORS : MESSAGES;
        for (; loaded < room && done + loaded < total; loaded++) {
            char *data;
            Py_ssize_t length;
            if (PyBytes_AsStringAndSize(PyList_GetItem(datagrams, done + loaded), &data, &length) < 0) return NULL;
            vectors[loaded] = (struct iovec){data, length};
        }
        int sent = send_vectors(fd, vectors, loaded, &path, gso);
        if (sent < 0) return Py_BuildValue("ni", done, errno);
        singly |= sent < loaded && sent < MESSAGES; /* the kernel has hidden an error, and must not hide the next */
        done += sent;
    }
    return Py_BuildValue("ni", done, 0);
}

/* A burst's datagrams are freed together. glibc would give their pages back each time, and fault them in again. */
static void keep_freed_memory(void) {
#ifdef M_TRIM_THRESHOLD
    mallopt(M_TRIM_THRESHOLD, 8 << 20); /* bytes: a few of a file's blocks */
    mallopt(M_MMAP_THRESHOLD, 4 << 20); /* more than the largest of them */
#endif
}

static PyMethodDef functions[] = {
    {"receive", udp_receive, METH_VARARGS, NULL}, {"send", udp_send, METH_VARARGS, NULL},
    {"pump", udp_pump, METH_VARARGS, NULL},       {"alarm", udp_alarm, METH_O, NULL},
    {0},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "relayd.native.udp", .m_size = -1,
                                 .m_methods = functions};

PyMODINIT_FUNC PyInit_udp(void) {
    keep_freed_memory();
    PyObject *module = PyModule_Create(&definition);
    socket_type = module ? (PyTypeObject *)PyType_FromSpec(&socket_spec) : NULL;
    if (!socket_type || PyModule_AddType(module, socket_type) < 0) Py_CLEAR(module);
    return module;
}
