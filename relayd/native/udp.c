/* relayd.native.udp: bursts of datagrams in one system call, with GRO and GSO. See udp.pyi. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <errno.h>
#include <netinet/in.h>
#include <netinet/udp.h>
#include <stddef.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/time.h>

#ifndef UDP_SEGMENT
#define UDP_SEGMENT 103
#define UDP_GRO 104
#endif

enum {
    MESSAGES = 64,
    SLOT = 65536 + 1472, /* any datagram fits, and the slots do not share cache sets */
    SEGMENTS = 64,       /* the kernel's limits on one GSO send */
    TRAIN_BYTES = 65507,
    VECTORS = 1024,
};

/* A peer, and the address of ours that it contacted. */
typedef struct {
    struct sockaddr_in6 peer; /* or a sockaddr_in */
    uint32_t peer_length, local_length;
    uint8_t local[16];
} Path;

typedef union {
    char bytes[192]; /* all five kinds of control message that read_control knows */
    size_t aligned;
} Control;

/* The sockets never block, so the GIL is held throughout and one set of buffers serves all. */
static struct mmsghdr messages[MESSAGES];
static struct iovec vectors[VECTORS];
static Control controls[MESSAGES];
static Path paths[MESSAGES];
static char slots[MESSAGES][SLOT];

static void read_control(struct msghdr *header, Path *path, int *segment, uint32_t *drops, struct timeval *arrived) {
    for (struct cmsghdr *c = CMSG_FIRSTHDR(header); c; c = CMSG_NXTHDR(header, c)) {
        const uint8_t *data = CMSG_DATA(c);
        if (c->cmsg_level == SOL_UDP && c->cmsg_type == UDP_GRO) {
            memcpy(segment, data, sizeof *segment);
        } else if (c->cmsg_level == SOL_SOCKET && c->cmsg_type == SO_RXQ_OVFL) {
            memcpy(drops, data, sizeof *drops);
        } else if (c->cmsg_level == SOL_SOCKET && c->cmsg_type == SCM_TIMESTAMP) {
            if (!arrived->tv_sec) memcpy(arrived, data, sizeof *arrived);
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

static double seconds_since(const struct timeval *then) {
    struct timeval now;
    if (!then->tv_sec || gettimeofday(&now, NULL)) return 0;
    return (double)(now.tv_sec - then->tv_sec) + (now.tv_usec - then->tv_usec) / 1e6;
}

static int append(PyObject *list, PyObject *item) {
    int status = item ? PyList_Append(list, item) : -1;
    Py_XDECREF(item);
    return status;
}

static PyObject *udp_receive(PyObject *Py_UNUSED(module), PyObject *args) {
    int fd, most;
    if (!PyArg_ParseTuple(args, "ii", &fd, &most)) return NULL;
    most = most < 1 ? 1 : most > MESSAGES ? MESSAGES : most;
    for (int i = 0; i < most; i++) {
        memset(&paths[i], 0, sizeof paths[i]);
        vectors[i] = (struct iovec){slots[i], SLOT};
        messages[i].msg_hdr = (struct msghdr){.msg_name = &paths[i].peer, .msg_namelen = sizeof paths[i].peer,
                                              .msg_iov = &vectors[i], .msg_iovlen = 1,
                                              .msg_control = &controls[i], .msg_controllen = sizeof controls[i]};
    }
    int count = recvmmsg(fd, messages, most, MSG_DONTWAIT, NULL), status = 0;
    if (count < 0 && errno != EAGAIN && errno != EINTR) return PyErr_SetFromErrno(PyExc_OSError);
    PyObject *groups = PyList_New(0), *datagrams = NULL;
    uint32_t drops = 0;
    struct timeval arrived = {0};
    if (!groups) return NULL;
    for (int i = 0; i < count && status == 0; i++) {
        int length = messages[i].msg_len, segment = length, at = 0;
        paths[i].peer_length = messages[i].msg_hdr.msg_namelen;
        read_control(&messages[i].msg_hdr, &paths[i], &segment, &drops, &arrived);
        if (i == 0 || memcmp(&paths[i], &paths[i - 1], sizeof(Path))) {
            datagrams = PyList_New(0);
            status = append(groups, Py_BuildValue("y#N", &paths[i], (Py_ssize_t)sizeof(Path), datagrams));
        }
        while (status == 0) { /* at least once: an empty datagram is a datagram */
            int part = segment > 0 && segment < length - at ? segment : length - at;
            status = append(datagrams, PyBytes_FromStringAndSize(slots[i] + at, part));
            if ((at += part) == length) break;
        }
    }
    if (status == 0) return Py_BuildValue("NiId", groups, count < 0 ? 0 : count, drops, seconds_since(&arrived));
    Py_DECREF(groups);
    return NULL;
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
        int loaded = 0, count = 0, room = singly ? 1 : gso ? VECTORS : MESSAGES;
        for (; loaded < room && done + loaded < total; loaded++) {
            char *data;
            Py_ssize_t length;
            if (PyBytes_AsStringAndSize(PyList_GetItem(datagrams, done + loaded), &data, &length) < 0) return NULL;
            vectors[loaded] = (struct iovec){data, length};
        }
        for (int at = 0; at < loaded && count < MESSAGES; count++) {
            struct msghdr *header = &messages[count].msg_hdr;
            int train = gso ? train_length(&vectors[at], loaded - at) : 1;
            uint16_t segment = vectors[at].iov_len;
            *header = (struct msghdr){.msg_iov = &vectors[at], .msg_iovlen = train, .msg_control = &controls[count]};
            address(header, &path);
            if (train > 1) add_control(header, SOL_UDP, UDP_SEGMENT, &segment, sizeof segment);
            at += train;
        }
        int sent = sendmmsg(fd, messages, count, MSG_DONTWAIT);
        if (sent < 0) return Py_BuildValue("ni", done, errno);
        singly |= sent < count; /* the kernel has hidden an error, and must not hide the next */
        for (int i = 0; i < sent; i++) done += messages[i].msg_hdr.msg_iovlen;
    }
    return Py_BuildValue("ni", done, 0);
}

static PyMethodDef functions[] = {
    {"receive", udp_receive, METH_VARARGS, NULL}, {"send", udp_send, METH_VARARGS, NULL}, {0},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "relayd.native.udp", .m_size = -1,
                                 .m_methods = functions};

PyMODINIT_FUNC PyInit_udp(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntMacro(module, SO_TIMESTAMP) < 0) Py_CLEAR(module);
    return module;
}
