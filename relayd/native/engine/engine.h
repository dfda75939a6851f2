/* The engine does all that is done for each packet, at relays and at both ends.

   It has no sockets, clock or Python objects. It is given datagrams and the time, and gives back datagrams, a
   deadline, counters and events. A packet's way through it:

     session.c   opens it                     packet.c    reads its frames
     ack.c       notes it for acknowledging   batch.c     finds each symbol's batch
     span.c      eliminates                   order.c     at a sink, hands datagrams out in order
     queue.c     at a source, makes symbols   repair.c    the one rule: how many more packets a batch is owed
     window.c    picks what goes next         recovery.c  detects loss, and tells each batch its packets' fate
     ip.c        at an end, IP packets        schedule.c  timers, and which links are looked at */
#ifndef RELAYD_ENGINE_H
#define RELAYD_ENGINE_H

#include "../field.h"
#include "../output.h"
#include "settings.h"
#include "wire.h"

enum { MOST_LINKS = 4096, MOST_FLOWS = 16384, MOST_ENDS = 4096, BUCKETS = 4096, CLOSED_RING = 4096 };
enum { LINK_FLOWS = 4096 };    /* that one neighbour may have open here */
enum { PEERS_FLOWS = 12000 };  /* that all of them may, which leaves slots for this node's own */
enum { LINK_MESSAGES = 256 };  /* that may await their acknowledgement */
enum { WINDOW = 8192 };        /* how far behind the newest a packet is still told apart */
enum { END_WINDOW = 1 << 16 }; /* the same, for a tunnel's datagrams */
enum { CLIENTS = 2048 };       /* queues at each end of a tunnel. A client has the one of its name, modulo this */
enum { MOST_ADDRESS = 56 };    /* bytes, which only the host can read */
enum { ACK_REPEATS = 8 };      /* acknowledgements that tell of each packet, so that few losses of them matter */
enum { SESSIONS = 4 };         /* of one link at once: the one in use, the last, and those that it may move to */
enum { MOST_ROUNDS = 8 };      /* rows of a table. The last stands for any more */
enum { FRACTION = 256 };       /* a table counts packets in these parts */
enum { SESSION_TAG_BITS = 12 }; /* a session's name is its link's slot, and then so many bits */
enum { LEASES = 4096 };        /* on the addresses of IP packets */
enum { POOL_GRAIN = 64, POOLS = 48, MOST_POOLED = 1 << 18 }; /* bytes between the sizes that are used again; and in all */
enum { LIVE, BULK, KINDS };
typedef enum { FRESH, OWED, NOTHING } Work; /* a row that has yet to be sent once, or repair */
enum { FORWARD, RETURN, DIRECTIONS }; /* by which drops are counted. Forward traffic arrives on port 0 */

typedef struct Engine Engine;
typedef struct Link Link;
typedef struct Flow Flow;
typedef struct End End;

typedef struct Timer {
    struct Timer *child, *next, **link; /* the last is what points to it, or NULL if it is not running */
    double at, key;                     /* its place in the heap is that of `key`, which is never later */
    enum { OF_BATCH, OF_FLOW, OF_LINK, OF_END } kind;
} Timer;

/* A place in a ring of flows that take turns. */
typedef struct Turn { struct Turn *next, *previous; Flow *flow; } Turn;

/* Of a batch's symbols, or of its rows. */
typedef struct { uint64_t words[MOST_SIZE / 64]; } Set;
static inline bool set_has(const Set *set, int i) { return set->words[i >> 6] >> (i & 63) & 1; }
static inline void set_add(Set *set, int i) { set->words[i >> 6] |= 1ull << (i & 63); }
static inline void set_remove(Set *set, int i) { set->words[i >> 6] &= ~(1ull << (i & 63)); }

/* So many columns, rounded up to what the field's kernels take at once. */
static inline int kernel_width(int columns) { return (columns + 31) / 32 * 32; }

/* One linear combination of a batch's symbols. Bytes beyond `length` count as zeros. */
typedef struct Row {
    struct Row *next;
    double at, ttl;          /* when it came, and the time to its batch's deadline just then */
    int index;               /* of the symbol that it is, or -1 if it is a mixture */
    int pivot;
    bool is_decoded;         /* it came as a mixture */
    uint16_t length, room;
    uint8_t vector[MOST_SIZE];
    uint8_t payload[];
} Row;
enum { ROW_HEAD = offsetof(Row, payload) };

/* The space that some rows span. Each symbol in it is `known`; the rest of it is `pending`, in reduced echelon form. */
typedef struct {
    int rank, width; /* no mixture in it has a coefficient from `width` on */
    Set known;
    Row **symbols; /* by index, or NULL if only coefficients are kept */
    Row *pending;
} Span;

typedef struct Batch {
    struct Batch *next, *previous, *in_bucket;
    Flow *flow;
    uint32_t number, serial;
    uint64_t label, turn; /* the latter orders the batches that are interleaved */
    int size;    /* 0 until it is known */
    int goal;    /* if not 0, the rank that it ends with, since a link before has lost the rest for good */
    int columns; /* one more than the highest symbol that any row involves */
    bool has_successor;
    double opened_at, changed_at, deadline;
    Timer timer;
    double expected_until; /* when the last packet that came of it said that the rest would have */
    Span span;
    Set handed_out; /* at a sink, to the application. At a source, to another path, or from one */
    /* Towards the next node. Here a column is one of `rows`. */
    Span confirmed;
    Set lost;
    int passed; /* rows that have been sent once */
    int flying, owed, sent, last_shortfall, dither;
    int missing; /* of those flying, that an ACK has skipped. They are lost, or else reordered */
    double sent_at, spare_at;
    Row *symbols[MOST_SIZE];
    Row *rows[MOST_SIZE]; /* one for each unit of rank, to pass on. Those that are in `symbols` are shared */
} Batch;

typedef struct Finished {
    struct Finished *next, *in_bucket;
    Flow *flow; /* NULL once it is forgotten */
    double until;
    uint32_t number;
    bool is_given_up;
} Finished;

typedef struct { Batch *first, *last; } Batches;

struct Flow {
    int slot;
    FlowSettings set;
    FlowCounters count;
    Link *in, *out; /* a source has no `in`, and a sink no `out` */
    End *end;       /* of a source or sink of datagrams */
    bool gives_rows; /* a sink of batches as they are */
    uint32_t in_name, out_name;
    Flow *next, *next_in, *next_out, *next_at_end, *in_bucket, *out_bucket;
    Batches open;
    Finished *first_finished, *last_finished;
    Timer timer; /* for the first of those */
    int kind;
    Batch *first_with[NOTHING]; /* no earlier open batch has that work */
    Turn turns[NOTHING];        /* at `out`, while it may have that work */
    double credit, flying_bytes, advertised, sent_at;
    uint32_t next_number; /* at a source, for its next batch. Elsewhere, one more than the newest that came */
    int64_t absent[2];    /* batches that have not come: of this period, and of the last */
    uint32_t absent_from; /* the number and the time at which this period began */
    double absent_since;
    uint64_t symbols_sent;
};

typedef struct {
    RuleSettings set;
    int rounds, width;
    uint32_t *packets; /* [rounds left][shortfall] */
} Rule;

typedef struct Message {
    struct Message *next;
    uint16_t length;
    uint8_t bytes[];
} Message;

/* A frame whose fate matters. */
typedef struct Frame {
    struct Frame *next;
    Message *message;
    int flow, row; /* `row` is -1 for a spare packet, whose coefficients follow from `seed` and `mixed` */
    uint32_t number, serial, bytes;
    uint64_t seed;
    Set mixed;
} Frame;

typedef enum { SETTLED, FLYING, ACKED, LOST } Fate;
typedef struct {
    double at, overtaken_at;
    Frame *frames;
    uint16_t size;
    uint8_t fate;
    bool met_queue, was_near_full, is_missing; /* the last once an ACK has said so */
} Sent;

typedef struct Session {
    struct Session *in_bucket;
    Link *link;
    void *opener, *sealer;
    uint32_t name, peers_name;
    uint64_t order; /* later sessions have higher ones */
} Session;

typedef struct { uint8_t *bits; int64_t window, highest; } Seen;

/* A socket of the host's, and the far end's address on it. */
typedef struct { int port, length; uint8_t address[MOST_ADDRESS]; } Way;

struct Link {
    int slot;
    Link *next, *next_due, *next_awake;
    bool is_due, is_awake; /* it is due a turn; it may have something to send, or a new deadline */
    uint64_t served_at_wake;
    Timer timer;
    Way way;
    LinkSettings set;
    LinkCounters count;
    Rule rules[KINDS];
    Session sessions[SESSIONS], *current;
    Flow *flows_in, *flows_out;
    int flows_in_count, flows_of[KINDS], flows_without_credit; /* the last two are of those that go out */
    Turn turns[KINDS][NOTHING];
    /* Receiving. */
    Seen seen;
    uint8_t seen_bits[WINDOW / 8];
    double highest_at, ack_at, last_ack_at;
    int64_t ack_floors[ACK_REPEATS];
    int new_gaps; /* in the packet numbers, since the last ACK */
    /* Sending. `sent` is a ring of the packets from `oldest` up to `next_number`. */
    Sent *sent;
    int64_t capacity, oldest, unsettled, next_number, largest_acked;
    bool in_loss_run, has_queue, is_near_full; /* as of the last packet that was counted */
    double loss_at, waiting_since, paced_at, capped_at, blocked_until, unflagged_bytes;
    double woke_at, asleep, last_rtt; /* when this host last woke late, and for how long it may have slept */
    double repair_credit; /* symbols */
    double probed_at;
    bool waits_for_pacer; /* with a file's rows to send */
    double grown; /* the bytes that slow start has added to the window */
    double epoch_at, epoch_bytes;
    Message *messages;
    int pings, probe_size; /* the latter is that of a padded PING that is due */
};

typedef struct Datagram {
    struct Datagram *next;
    double at; /* when it was queued; or until when it waits for an earlier one, or for its other fragments */
    int64_t serial, follows; /* the latter is the serial number that it waits for, or -1 */
    uint32_t client, length;
    uint8_t flags;
    uint8_t bytes[];
} Datagram;

typedef struct Client {
    /* Into the tunnel. */
    struct Client *next_queued;
    Datagram *first, *last;
    double bytes, deficit, above_since, drop_at;
    int drops;
    bool is_listed, is_dropping;
    int64_t last_serial;
    double last_until; /* until when that one may be on its way, so that the next must follow it */
    /* Out of it. */
    struct Client *next_holding;
    bool is_holding;
    int64_t released; /* the latest serial number that has had its turn */
    Datagram *held, *last_held;
    Datagram *assembly; /* fragments, the highest serial number first */
} Client;

typedef struct { Client *first, *last; } Clients;

struct End {
    int slot;
    End *next;
    EndSettings set;
    EndCounters count;
    Flow *sources;
    Client *clients[CLIENTS]; /* each is made at its first use */
    /* Into the tunnel. */
    Clients fresh, old; /* RFC 8290's two lists */
    long queued;        /* datagrams in them */
    Datagram *cutting;  /* the one that is going in fragments */
    uint32_t cut_at;
    int64_t next_serial;
    Datagram *copies; /* symbols that a silent path holds, for another */
    /* Out of it. The serial numbers from `judged` up to `suspected` count as lost if they have not come by `judge_at`. */
    Seen seen;
    uint8_t seen_bits[END_WINDOW / 8];
    int64_t judged, suspected;
    Client *holding;
    double judge_at;
    Timer timer;
};

typedef struct {
    double until;
    int end;
    uint8_t length, address[16];
} Lease;

/* A batch that has ended, or that never came. Its links are given by their slots, or by -1. */
typedef struct { int in, out, kind, size, rank, last_shortfall, sent; } Closed;

/* What the engine needs of its host. No call may come back into the engine. */
typedef struct {
    const Field *field;
    bool (*seal)(void *cipher, uint64_t number, uint8_t *packet, size_t length); /* in place; adds the tag */
    bool (*open)(void *cipher, uint64_t number, const uint8_t *packet, size_t length, uint8_t *frames);
    void (*free_cipher)(void *cipher);
    void (*on_stranger)(Engine *, const Way *, const uint8_t *datagram, size_t length); /* a handshake, or junk */
    void (*on_moved)(Engine *, Link *, const Way *); /* a packet of its own has come another way */
    void (*on_message)(Engine *, Link *, const uint8_t *message, size_t length);
    void (*on_new_flow)(Engine *, Flow *);
    void (*on_datagram)(Engine *, End *, uint32_t client, const uint8_t *datagram, size_t length);
    /* May that end send from this address? Or, with no end: which has this destination? */
    void (*on_address)(Engine *, End *, const uint8_t *address, size_t address_length, const uint8_t *packet, size_t length);
    void (*on_rows)(Engine *, const Batch *);
} Host;

struct Engine {
    const Host *host;
    double now;
    uint64_t random, salt, sessions;
    size_t memory, most_memory, pooled;
    void *pools[POOLS];
    bool lacked_memory; /* since the last wake, so any link may have been held up */
    int spares_left;    /* of live traffic, that its host has time for at this wake */
    Timer *timers;
    Link *first_awake, **last_awake;
    uint64_t wakes;
    double drops[DIRECTIONS][DROP_REASONS];
    int strangers;         /* that the host has been given, and has yet to look at */
    int direction;         /* of the traffic in hand */
    FlowSettings new_flow; /* for one that a neighbour opens, until it is routed */
    double turn_at, turned_at; /* when whoever steers the engine is next needed, and last had a turn */
    uint32_t next_serial, dither;
    Link *first_link, *first_due, *links[MOST_LINKS];
    Flow *first_flow, *flows[MOST_FLOWS];
    End *first_end, *ends[MOST_ENDS];
    int last_link, last_flow, last_end; /* slots are used in turn, so that a stale one names nothing */
    int flows_in_count;
    Batch *buckets[BUCKETS];
    Finished *finished[BUCKETS];
    Flow *by_in_name[BUCKETS], *by_out_name[BUCKETS];
    Session *by_name[BUCKETS];
    DeviceSettings device;
    Lease *leases;
    Datagram *for_device, *last_for_device;
    Closed closed[CLOSED_RING];
    int closed_count;
};

static inline void drop(Engine *engine, Drop why) { engine->drops[engine->direction][why]++; }
static inline void ask_for_turn(Engine *engine) { engine->turn_at = engine->now; }
static inline bool has_memory_for(const Engine *engine, size_t batches) {
    return engine->memory + batches * MOST_SIZE * (sizeof(Row) + MOST_MTU) <= engine->most_memory;
}
static inline double window_of(const Link *link) { return link->set.window + (link->set.slow_start ? link->grown : 0); }
static inline Rule *rule_of(const Flow *flow) { return &flow->out->rules[flow->kind]; }
static inline int direction_of(const Flow *flow) { return (flow->in ? flow->in->way.port : !flow->out || flow->out->way.port ? 0 : 1) ? RETURN : FORWARD; }
/* Whether its batches go only in rounds, once they are whole. Otherwise each row goes on as it comes. */
static inline bool goes_in_rounds(const Flow *flow) {
    return rule_of(flow)->set.mixes_all || (flow->set.is_bulk && rule_of(flow)->set.open_loop);
}
static inline bool may_repair(const Flow *flow) {
    return flow->set.is_bulk || !flow->out->set.repair_burst || flow->out->repair_credit > -flow->out->set.repair_burst;
}
/* Whether the cap on repair holds it back. That never holds the packets that stand for originals, which earn the rest. */
static inline bool is_capped(const Batch *batch) {
    return !may_repair(batch->flow) && !(goes_in_rounds(batch->flow) && batch->passed < batch->span.rank);
}
static inline double with_slack(const Flow *flow, double when) {
    return flow->set.slack ? fmax(ceil(when / flow->set.slack) * flow->set.slack, when) : when;
}
static inline int fresh_rows(const Batch *batch) { return goes_in_rounds(batch->flow) ? 0 : batch->span.rank - batch->passed; }

/* SplitMix64. It picks coefficients and buckets, which need to be even and not secret. */
static inline uint64_t draw(uint64_t *state) {
    uint64_t z = *state += 0x9E3779B97F4A7C15u;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
    z = (z ^ z >> 27) * 0x94D049BB133111EBu;
    return z ^ z >> 31;
}

/* A peer chooses names and numbers, and must not be able to put them all in one bucket. */
static inline size_t bucket_for(const Engine *engine, int slot, uint32_t name) {
    uint64_t key = engine->salt ^ ((uint64_t)slot << 32 | name);
    return draw(&key) % BUCKETS;
}

#define UNLINK(head, item, next) \
    for (__typeof__(item) *at = &(head); *at; at = &(*at)->next) \
        if (*at == (item)) { *at = (item)->next; break; }

/* memory.c. These give NULL at the limit, and otherwise zeroed memory, but for the `rest` that the caller is to fill. */
void *take_to_fill(Engine *, size_t head, size_t rest);
static inline void *take(Engine *engine, size_t size) { return take_to_fill(engine, size, 0); }
/* For links, ends and sources. Whoever steers the engine bounds their number, and peers must not crowd them out. */
void *take_beyond_limit(Engine *, size_t size);
void give_back(Engine *, void *memory, size_t size);
void pools_clear(Engine *);

/* schedule.c */
void timer_set(Engine *, Timer *, double at);
void timer_stop(Engine *, Timer *);
void link_wake(Engine *, Link *); /* call it after any change to what a link may send, or when */
void link_unschedule(Engine *, Link *);
void engine_transmit(Engine *, Output *);
double engine_deadline(Engine *);

/* engine.c */
bool seen_is_new(const Seen *, int64_t number); /* false if it came before, or is too old to tell */
bool seen_add(Seen *, int64_t number);          /* returns the same */
bool seen_has(const Seen *, int64_t number);
Link *link_new(Engine *);
void link_ask_for_turn(Engine *, Link *, double gap);
void link_free(Engine *, Link *);
Flow *flow_new(Engine *, Link *in, uint32_t name);
void flow_route(Engine *, Flow *, Link *out, uint32_t name, End *end, bool gives_rows);
void flow_on_settings(Engine *, Flow *);
void flow_free(Engine *, Flow *);
End *end_new(Engine *);
void end_free(Engine *, End *);
Client *client_of(Engine *, End *, uint32_t name);
void engine_start(Engine *, const Host *, uint64_t seed, size_t most_memory);
void engine_clear(Engine *);

/* session.c */
void session_add(Engine *, Link *, Session, bool is_proven);
void session_clear(Engine *, Session *);
Link *session_open(Engine *, const Way *, const uint8_t *packet, size_t length, uint8_t *frames, int64_t *number);
size_t session_seal(Engine *, Link *, uint8_t *packet, size_t length, bool ack_now);

/* packet.c */
void packet_receive(Engine *, const Way *, const uint8_t *packet, size_t length);
size_t packet_make(Engine *, Link *, uint8_t *packet); /* 0 if there is nothing to send now */
bool message_send(Engine *, Link *, const uint8_t *bytes, size_t length);
void message_free(Engine *, Link *, Message *);

/* ack.c */
void ack_note(Engine *, Link *, int64_t number, int64_t highest_before, bool elicits, bool at_once, bool is_live);
void ack_on_ping(Link *);
uint8_t *ack_write(Engine *, Link *, uint8_t *at, const uint8_t *end);
void credit_review(Engine *, Flow *);

/* recovery.c */
bool recovery_make_room(Engine *, Link *);
double recovery_tidy_time(const Engine *, const Link *);
void recovery_on_sent(Engine *, Link *, Frame *frames, size_t size, bool elicits);
void recovery_on_ack(Engine *, Link *, Reader *, bool follows_gap);
double recovery_probe_time(const Link *);
void recovery_run_timers(Engine *, Link *);
void recovery_clear(Engine *, Link *);

/* window.c */
void window_add(Engine *, Flow *, Work, Batch *); /* that batch has such work; or, with none, the flow's end */
void window_remove(Flow *);
void window_wake_sources(Engine *, End *);
void window_wake_other_paths(Engine *, Link *, bool has_sent);
Work window_next(Engine *, Link *, Batch **batch);
void window_on_served(Flow *, bool is_original);
void window_on_sent(Engine *, Link *, double bytes, bool elicits, bool is_paced);

/* span.c */
Row *row_new(Engine *, size_t room);
Row *row_to_fill(Engine *, size_t length); /* whose payload is not zeroed */
Row *row_of(Engine *, const uint8_t *payload, size_t length);
void row_free(Engine *, Row *);
bool span_add(Engine *, Span *, Row *, Row **reduced);
bool span_add_coefficients(Engine *, Span *, int index, const uint8_t *vector);
int vector_width(const uint8_t *vector); /* one more than its last coefficient's column */
void span_clear(Engine *, Span *);

/* batch.c */
Batch *batch_find(Engine *, const Flow *, uint32_t number);
Batch *batch_new(Engine *, Flow *, uint32_t number);
bool batch_is_whole(const Batch *);
void batch_add(Engine *, Batch *, Row *);
void batch_pass_row(Engine *, Batch *);
bool batch_review(Engine *, Batch *);
void batch_free(Engine *, Batch *);
void batches_clear(Engine *, Flow *);
void batches_flush(Engine *);
void symbol_receive(Engine *, Link *, uint8_t flags, Reader *);
bool batch_write(Engine *, Flow *, uint32_t number, uint64_t label, const uint8_t *data, size_t length, size_t step);

/* finished.c */
Finished *finished_find(Engine *, const Flow *, uint32_t number);
void finished_add(Engine *, Flow *, uint32_t number, double until, bool is_given_up);
void finished_forget(Engine *, Finished *);
void finished_expire(Engine *, Flow *, double when);

/* coefficients.c */
void coefficients_start(const Field *);
uint8_t coefficient_in(int order, uint8_t random);
uint8_t coefficients_packing(const uint8_t *vector, int count); /* BITS, NIBBLES or 0 */
uint8_t *coefficients_write(uint8_t *at, const uint8_t *vector, int count, uint8_t packing);
void coefficients_read(Reader *, uint8_t *vector, int count, uint8_t packing);

/* repair.c */
double repair_review(Engine *, Batch *);
uint8_t *repair_write(Engine *, Batch *, Work, uint8_t *at, const uint8_t *end, Frame **frames);
void repair_on_missing(Engine *, const Frame *, int change);
void repair_on_fate(Engine *, const Frame *, Fate before, Fate fate);

/* queue.c */
void queue_add(Engine *, End *, uint32_t client, Datagram *); /* which is NULL if there was no memory for it */
bool queue_has_work(const End *);
bool queue_feed(Engine *, Flow *);
void queue_copy(Engine *, Flow *, bool confirmed_too);
Datagram *datagram_new(Engine *, const uint8_t *bytes, size_t length);
void datagrams_free(Engine *, Datagram *);

/* ip.c */
void ip_send(Engine *, End *, const uint8_t *packet, size_t length);
void ip_receive(Engine *, End *, const uint8_t *packet, size_t length, bool is_admitted);
void ip_deliver(Engine *, Output *);
void ip_end_leases(Engine *);
bool ip_mark(uint8_t *packet, size_t length);

/* order.c */
void order_take(Engine *, End *, const Row *symbol, double deadline);
void order_release(Engine *, End *);
void order_restart(Engine *, End *);
void order_run_timers(Engine *, End *);

#endif
