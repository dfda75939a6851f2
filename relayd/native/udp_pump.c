/* The event loop's wait. It runs the fast path on what arrives, and returns when Python has something to do. */
#include "udp.h"

#include <math.h>
#include <structmember.h>
#include <sys/epoll.h>
#include <sys/timerfd.h>
#include <time.h>
#include <unistd.h>

#include "fast_path.h"

enum {
    EVENTS = 256,
    FIRST_READ = 8, /* messages. Setting up for more costs a lone datagram more than a second call costs a burst */
    QUEUED = 32,    /* datagrams that leave together */
    WAITS_BEFORE_ALARM = 3, /* it takes two system calls, so a wait that ends soon is better off without */
};

typedef struct {
    PyObject_HEAD
    int fd;
    char gso, held;
    PyObject *name, *address, *received, *failures;
} Socket;

PyTypeObject *socket_type;

static PyObject *socket_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    int fd;
    PyObject *name, *address;
    if (!PyArg_ParseTuple(args, "iOS", &fd, &name, &address)) return NULL;
    Socket *self = (Socket *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    self->fd = fd, self->name = Py_NewRef(name), self->address = Py_NewRef(address);
    if (!(self->received = PyList_New(0)) || !(self->failures = PyList_New(0))) Py_CLEAR(self);
    return (PyObject *)self;
}

static void socket_free(Socket *self) {
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    Py_DECREF(self->name);
    Py_DECREF(self->address);
    Py_XDECREF(self->received);
    Py_XDECREF(self->failures);
    PyObject_Free(self);
    Py_DECREF(type);
}

static PyMemberDef members[] = {
    {"gso", T_BOOL, offsetof(Socket, gso), 0, NULL},
    {"held", T_BOOL, offsetof(Socket, held), 0, NULL},
    {"name", T_OBJECT, offsetof(Socket, name), READONLY, NULL},
    {"received", T_OBJECT, offsetof(Socket, received), READONLY, NULL},
    {"failures", T_OBJECT, offsetof(Socket, failures), READONLY, NULL},
    {0},
};
static PyType_Slot slots[] = {{Py_tp_new, socket_new}, {Py_tp_dealloc, socket_free}, {Py_tp_members, members}, {0}};
PyType_Spec socket_spec = {"relayd.native.udp.Socket", sizeof(Socket), 0, Py_TPFLAGS_DEFAULT, slots};

typedef struct {
    Output output;
    LanesHead *lanes;
    PyObject *by_name, *ready;
    double stall;
    /* The datagrams that wait to leave, all by one socket and to one address. */
    Socket *socket;
    PyObject *address;
    struct iovec queue[QUEUED];
    int queued, failed;
} Pump;

static uint8_t buffers[QUEUED][OUTPUT_BYTES];

static Socket *find(PyObject *sockets, PyObject *key) {
    PyObject *found = key ? PyDict_GetItem(sockets, key) : NULL;
    return found && Py_IS_TYPE(found, socket_type) ? (Socket *)found : NULL;
}

static int wake(Pump *self, int fd, uint32_t events) { return append(self->ready, Py_BuildValue("iI", fd, events)); }

static int add_failure(Socket *socket, int error, PyObject *address, PyObject *datagrams) {
    return append(socket->failures, Py_BuildValue("iON", error, address, datagrams));
}

/* What does not leave at the first try is Python's, which knows what each error means. */
static int flush(Pump *self) {
    Socket *socket = self->socket;
    Path path = {0};
    int count = self->queued;
    if (!count) return 0;
    self->queued = 0;
    memcpy(&path, PyBytes_AsString(self->address), PyBytes_Size(self->address));
    int sent = send_vectors(socket->fd, self->queue, count, &path, socket->gso), error = sent < 0 ? errno : EAGAIN;
    if (sent == count) return 0;
    PyObject *rest = PyList_New(0);
    for (int i = sent < 0 ? 0 : sent; rest && i < count; i++)
        if (append(rest, PyBytes_FromStringAndSize(self->queue[i].iov_base, self->queue[i].iov_len)) < 0) Py_CLEAR(rest);
    return add_failure(socket, error, self->address, rest) < 0 ? -1 : wake(self, socket->fd, EPOLLIN);
}

static uint8_t *room(Output *output, PyObject *outlet, PyObject *address) {
    Pump *self = (Pump *)output;
    Socket *socket = find(self->by_name, outlet);
    if (!socket) return NULL;
    if (!PyBytes_Size(address)) address = socket->address;
    if (PyBytes_Size(address) && PyBytes_Size(address) != sizeof(Path)) return NULL;
    if (socket != self->socket || address != self->address || self->queued == QUEUED) self->failed |= flush(self) < 0;
    if (self->failed || socket->held || PyList_Size(socket->failures)) return NULL;
    self->socket = socket, self->address = address;
    return buffers[self->queued];
}

static int commit(Output *output, size_t length) {
    Pump *self = (Pump *)output;
    self->queue[self->queued] = (struct iovec){buffers[self->queued], length};
    self->queued++;
    return 0;
}

static double monotonic(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

/* Once one datagram needs Python, so do those behind it. So do all that have waited out a stall. */
static int serve(Pump *self, Socket *socket, double now) {
    Reading reading;
    const Path *path;
    Input input = {.inlet = socket->name, .address_length = sizeof(Path), .now = now};
    int error = read_socket(socket->fd, FIRST_READ, &reading), taken = reading.waited < self->stall;
    if (error) return add_failure(socket, error, socket->address, PyList_New(0)) < 0 ? -1 : wake(self, socket->fd, EPOLLIN);
    while (taken > 0 && (input.data = peek_datagram(&reading, &path, &input.length))) {
        input.address = path;
        if ((taken = self->lanes->take(self->lanes, &input, &self->output)) > 0) skip_datagram(&reading, input.length);
    }
    if (taken < 0 || self->failed || flush(self) < 0) return -1;
    if (reading.message == reading.count) return 0;
    return append(socket->received, rest_of(&reading)) < 0 ? -1 : wake(self, socket->fd, EPOLLIN);
}

static int handle(Pump *self, PyObject *by_fd, const struct epoll_event *event, double now) {
    PyObject *fd = PyLong_FromLong(event->data.fd);
    if (!fd) return -1;
    Socket *socket = find(by_fd, fd);
    Py_DECREF(fd);
    int fast = socket && self->lanes->count && event->events == EPOLLIN && !PyList_Size(socket->received);
    return fast ? serve(self, socket, now) : wake(self, event->data.fd, event->events);
}

static int is_lanes(PyObject *object) {
    static PyObject *type;
    if (!type) {
        PyObject *module = PyImport_ImportModule("relayd.native.packets");
        type = module ? PyObject_GetAttrString(module, "Lanes") : NULL;
        Py_XDECREF(module);
    }
    if (type && (PyObject *)Py_TYPE(object) != type) PyErr_SetString(PyExc_TypeError, "a Lanes is needed");
    return !PyErr_Occurred();
}

/* A timeout costs the kernel a timer for each wait, where this is set once for them all. 0 stops it. */
static int set_alarm(int alarm, double when) {
    struct itimerspec setting = {.it_value = {(time_t)when, (long)((when - floor(when)) * 1e9)}};
    return timerfd_settime(alarm, TFD_TIMER_ABSTIME, &setting, NULL) == 0;
}

PyObject *udp_alarm(PyObject *Py_UNUSED(module), PyObject *argument) {
    long epoll = PyLong_AsLong(argument);
    if (epoll == -1 && PyErr_Occurred()) return NULL;
    int alarm = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);
    if (alarm >= 0 && epoll_ctl(epoll, EPOLL_CTL_ADD, alarm, &(struct epoll_event){EPOLLIN, {.fd = alarm}}) == 0)
        return PyLong_FromLong(alarm);
    PyErr_SetFromErrno(PyExc_OSError);
    if (alarm >= 0) close(alarm);
    return NULL;
}

PyObject *udp_pump(PyObject *Py_UNUSED(module), PyObject *args) {
    int epoll, alarm, waits = 0, alarm_set = 0;
    double timeout;
    PyObject *lanes, *by_fd;
    Pump self = {.output = {room, commit}};
    struct epoll_event events[EVENTS];
    if (!PyArg_ParseTuple(args, "iidOO!O!d", &epoll, &alarm, &timeout, &lanes, &PyDict_Type, &by_fd, &PyDict_Type, &self.by_name,
                          &self.stall) ||
        !is_lanes(lanes) || !(self.ready = PyList_New(0)))
        return NULL;
    self.lanes = (LanesHead *)lanes;
    double now = monotonic(), end = now + timeout;
    do {
        int count, milliseconds = !(end > now) ? 0 : end - now < INT_MAX / 1000 ? (int)ceil(1000 * (end - now)) : -1;
        if (milliseconds > 0 && ++waits == WAITS_BEFORE_ALARM) alarm_set = set_alarm(alarm, end);
        if (alarm_set) milliseconds = -1;
        Py_BEGIN_ALLOW_THREADS
        count = epoll_wait(epoll, events, EVENTS, milliseconds);
        Py_END_ALLOW_THREADS
        if (count < 0 && errno == EINTR) break;
        if (count < 0) PyErr_SetFromErrno(PyExc_OSError);
        now = monotonic();
        self.socket = NULL; /* another thread has had the GIL */
        for (int i = 0; i < count && !PyErr_Occurred(); i++)
            if (events[i].data.fd != alarm) handle(&self, by_fd, &events[i], now);
        if (PyErr_Occurred()) Py_CLEAR(self.ready);
    } while (self.ready && !PyList_Size(self.ready) && now < end);
    if (alarm_set) set_alarm(alarm, 0);
    return self.ready;
}
