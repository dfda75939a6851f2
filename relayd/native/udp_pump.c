/* The event loop's wait. It passes packets between the engine and its sockets and device, runs the engine's timers,
   and returns when Python has something to do. */
#include "udp.h"

#include <math.h>
#include <structmember.h>
#include <sys/epoll.h>
#include <sys/timerfd.h>
#include <time.h>
#include <unistd.h>

#include "engine_api.h"

enum {
    EVENTS = 256,
    FIRST_READ = 4, /* messages. Setting up for more costs a lone datagram more than a second call costs a burst */
    BURST = 128,    /* datagrams that are read before any is sent. So many stay in a core's own cache */
    IDLE_SPARES = 8, /* that a host which is behind sends before it looks for input again: about 50 microseconds' work */
};

PyTypeObject *socket_type;

static PyObject *socket_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    int fd, port;
    if (!PyArg_ParseTuple(args, "ii", &fd, &port)) return NULL;
    Socket *self = (Socket *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    self->fd = fd, self->port = port, self->train = 1;
    if (!(self->failures = PyList_New(0))) Py_CLEAR(self);
    return (PyObject *)self;
}

static void socket_free(Socket *self) {
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    Py_XDECREF(self->failures);
    PyObject_Free(self);
    Py_DECREF(type);
}

static PyMemberDef members[] = {
    {"gso", T_BOOL, offsetof(Socket, gso), 0, NULL},
    {"held", T_BOOL, offsetof(Socket, held), 0, NULL},
    {"has_offloads", T_BOOL, offsetof(Socket, has_offloads), 0, NULL},
    {"port", T_INT, offsetof(Socket, port), READONLY, NULL},
    {"drops", T_UINT, offsetof(Socket, drops), READONLY, NULL},
    {"sent", T_ULONGLONG, offsetof(Socket, sent), READONLY, NULL},
    {"received", T_ULONGLONG, offsetof(Socket, received), READONLY, NULL},
    {"failures", T_OBJECT, offsetof(Socket, failures), READONLY, NULL},
    {0},
};
static PyType_Slot slots[] = {{Py_tp_new, socket_new}, {Py_tp_dealloc, socket_free}, {Py_tp_members, members}, {0}};
PyType_Spec socket_spec = {"relayd.native.udp.Socket", sizeof(Socket), 0, Py_TPFLAGS_DEFAULT, slots};

typedef struct {
    Output output;
    PyObject *engine, *by_port, *ready;
    Socket *device, *last_read, *last_sent; /* Python changes no socket during a call, so these last for it */
    double now;
    /* The datagrams that wait to leave, all by one port and to one address. They fit one GSO train. */
    int port, queued;
    size_t bytes;
    Path path;
    struct iovec queue[MESSAGES];
} Pump;

static const EngineApi *api;
static int last_alarm = -1; /* that was set, and when it rings */
static double rings_at;
/* A socket has had more than a burst, and this host has not been idle since. It then gives spare packets only the
   time in which nothing waits to be read, since they deliver less than any other work. */
static bool is_behind;
static uint8_t buffer[TRAIN_BYTES + MOST_PACKET];

static Socket *find(PyObject *sockets, int number) {
    PyObject *key = PyLong_FromLong(number), *found = key ? PyDict_GetItem(sockets, key) : NULL;
    Py_XDECREF(key);
    return found && Py_IS_TYPE(found, socket_type) ? (Socket *)found : NULL;
}

static int wake(Pump *self, int fd, uint32_t events) { return append(self->ready, Py_BuildValue("iI", fd, events)); }

static void leave_for_python(Pump *self, Socket *socket, int error, const Path *path, PyObject *datagrams) {
    Py_ssize_t length = path && path->peer_length ? sizeof *path : 0;
    if (append(socket->failures, Py_BuildValue("iy#N", error, length ? (const char *)path : "", length, datagrams)) == 0)
        wake(self, socket->fd, EPOLLIN);
}

/* What does not leave at the first try is Python's, which knows what each error means. */
static void flush(Pump *self) {
    int count = self->queued;
    if (!count) return;
    if (!self->last_sent || self->last_sent->port != self->port) self->last_sent = find(self->by_port, self->port);
    Socket *socket = self->last_sent;
    self->queued = self->bytes = 0;
    if (!socket) return;
    bool is_held = socket->held || PyList_Size(socket->failures);
    int sent = is_held ? 0 : send_vectors(socket->fd, self->queue, count, &self->path, socket->gso), error = sent < 0 ? errno : EAGAIN;
    socket->sent += sent = sent < 0 ? 0 : sent;
    if (sent == count) return;
    PyObject *rest = PyList_New(0);
    for (int i = sent; rest && i < count; i++)
        if (append(rest, PyBytes_FromStringAndSize(self->queue[i].iov_base, self->queue[i].iov_len)) < 0) Py_CLEAR(rest);
    if (rest) leave_for_python(self, socket, error, &self->path, rest);
}

static uint8_t *room(Output *output, int port, const uint8_t *address, size_t length) {
    Pump *self = (Pump *)output;
    Path path = {0};
    if (length == sizeof path) memcpy(&path, address, length);
    bool is_full = self->queued == MESSAGES || (self->queued && self->bytes + self->queue[0].iov_len > TRAIN_BYTES);
    if (is_full || port != self->port || memcmp(&path, &self->path, sizeof path)) flush(self);
    self->port = port, self->path = path;
    return buffer + self->bytes;
}

static void commit(Output *output, size_t length) {
    Pump *self = (Pump *)output;
    self->queue[self->queued++] = (struct iovec){buffer + self->bytes, length};
    self->bytes += length;
}

static void deliver(Output *output, const uint8_t *packet, size_t length) {
    Socket *device = ((Pump *)output)->device;
    if (device) device_write(device, packet, length);
}

static double monotonic(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

static void serve_socket(Pump *self, Socket *socket) {
    Reading reading;
    const Path *path;
    size_t length;
    for (int taken = 0, most = FIRST_READ; taken < BURST; most = MESSAGES) {
        int before = taken, wanted = (BURST - taken) / socket->train + 1;
        int error = read_socket(socket->fd, most = wanted < most ? wanted : most, &reading);
        if (error) return leave_for_python(self, socket, error, NULL, PyList_New(0));
        for (const uint8_t *data; !PyErr_Occurred() && (data = peek_datagram(&reading, &path, &length)); skip_datagram(&reading, length))
            api->receive(self->engine, socket->port, path, sizeof *path, data, length, self->now), taken++;
        socket->received += taken - before;
        if (reading.drops && reading.drops != socket->drops) socket->drops = reading.drops, wake(self, socket->fd, EPOLLIN);
        if (PyErr_Occurred() || !reading.count) return;
        socket->train = (taken - before) / reading.count;
        if (reading.count < most) return;
    }
    is_behind = true;
}

static void take_packet(void *pump, const uint8_t *packet, size_t length) {
    Pump *self = pump;
    if (!PyErr_Occurred()) api->receive(self->engine, DEVICE_PORT, NULL, 0, packet, length, self->now);
}

static void serve_device(Pump *self, Socket *device) {
    for (int taken = 0, count; taken < BURST; taken += count, device->received += count)
        if ((count = device_read(device, take_packet, self)) <= 0) return count ? (void)wake(self, device->fd, EPOLLERR) : (void)0;
    is_behind = true;
}

static bool find_engine(PyObject *engine) {
    PyObject *module = api ? NULL : PyImport_ImportModule("relayd.native.engine");
    if (module) api = PyCapsule_Import(ENGINE_CAPSULE, 0);
    Py_XDECREF(module);
    if (api && (PyObject *)Py_TYPE(engine) != api->type) PyErr_SetString(PyExc_TypeError, "an Engine is needed");
    return !PyErr_Occurred();
}

/* epoll's own timeout is in whole milliseconds, which would pace a fast link in bursts that a short queue cannot hold.
   An alarm that is set to ring sooner is left alone: one needless wake costs less than moving it for each packet. */
static void set_alarm(int alarm, double when, double now) {
    if (alarm == last_alarm && rings_at > now && rings_at <= when) return;
    when = fmin(when, now + 3600);
    double wait = fmax(when - monotonic(), 1e-6); /* 0 would turn it off */
    struct itimerspec setting = {.it_value = {(time_t)wait, (long)((wait - floor(wait)) * 1e9)}};
    timerfd_settime(alarm, 0, &setting, NULL);
    last_alarm = alarm, rings_at = when;
}

PyObject *udp_alarm(PyObject *Py_UNUSED(module), PyObject *argument) {
    long epoll = PyLong_AsLong(argument);
    if (epoll == -1 && PyErr_Occurred()) return NULL;
    last_alarm = -1; /* the new one may get its number */
    int alarm = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);
    if (alarm >= 0 && epoll_ctl(epoll, EPOLL_CTL_ADD, alarm, &(struct epoll_event){EPOLLIN | EPOLLET, {.fd = alarm}}) == 0)
        return PyLong_FromLong(alarm);
    PyErr_SetFromErrno(PyExc_OSError);
    if (alarm >= 0) close(alarm);
    return NULL;
}

PyObject *udp_pump(PyObject *Py_UNUSED(module), PyObject *args) {
    int epoll, alarm, count = 0;
    double timeout;
    PyObject *by_fd;
    Pump self = {.output = {room, commit, deliver}};
    struct epoll_event events[EVENTS];
    if (!PyArg_ParseTuple(args, "iidOO!O!", &epoll, &alarm, &timeout, &self.engine, &PyDict_Type, &by_fd, &PyDict_Type, &self.by_port) ||
        !find_engine(self.engine) || !(self.ready = PyList_New(0)))
        return NULL;
    self.device = find(self.by_port, DEVICE_PORT);
    double now = monotonic(), end = now + timeout, due = now; /* Python may have left something to send */
    do {
        if (due > now) set_alarm(alarm, due, now);
        Py_BEGIN_ALLOW_THREADS
        count = epoll_wait(epoll, events, EVENTS, due > now ? -1 : 0);
        Py_END_ALLOW_THREADS
        if (count < 0 && errno != EINTR) PyErr_SetFromErrno(PyExc_OSError);
        self.now = now = monotonic();
        /* Sockets are read before timers are run, since a silence may have been this process's own stall. */
        for (int i = 0; i < count && !PyErr_Occurred(); i++) {
            int fd = events[i].data.fd;
            if (fd != alarm && (!self.last_read || self.last_read->fd != fd)) self.last_read = find(by_fd, fd);
            Socket *socket = fd != alarm && events[i].events == EPOLLIN ? self.last_read : NULL;
            if (socket) (socket->port == DEVICE_PORT ? serve_device : serve_socket)(&self, socket);
            else if (fd != alarm) wake(&self, fd, events[i].events);
        }
        if (!PyErr_Occurred()) api->transmit(self.engine, &self.output, now, !is_behind ? INT_MAX : count ? 0 : IDLE_SPARES), flush(&self);
        if (self.device) device_flush(self.device);
        if (PyErr_Occurred()) return Py_DECREF(self.ready), NULL;
        due = fmin(end, api->deadline(self.engine));
        is_behind &= count || due <= now;
        if (is_behind) due = now;
    } while (count >= 0 && !PyList_Size(self.ready) && !api->wants_turn(self.engine) && now < end);
    return Py_BuildValue("NO", self.ready, api->wants_turn(self.engine) ? Py_True : Py_False);
}
