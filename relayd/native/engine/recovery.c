/* Loss detection, after RFC 9002: packet numbers, ACK ranges, a reordering threshold and a probe timeout.

   The threshold is a time, as in RACK (RFC 8985). One of three packets would cost a thin flow most of its latency. */
#include "engine.h"

enum { FIRST_CAPACITY = 8, MOST_CAPACITY = 1 << 17 }; /* packets: 1.5 Gbit/s over a round trip of 1 s */

static Sent *sent_of(const Link *link, int64_t number) { return &link->sent[number & (link->capacity - 1)]; }

static void forget(Engine *engine, Link *link, Sent *sent) {
    for (Frame *frame; (frame = sent->frames);) {
        sent->frames = frame->next;
        if (frame->message) message_free(engine, link, frame->message);
        give_back(engine, frame, sizeof *frame);
    }
}

void recovery_clear(Engine *engine, Link *link) {
    for (; link->oldest < link->next_number; link->oldest++) forget(engine, link, sent_of(link, link->oldest));
    give_back(engine, link->sent, link->capacity * sizeof(Sent));
}

static void set_fate(Engine *, Link *, Sent *, Fate);

/* The link must still be able to probe, so its oldest packet counts as lost. */
static bool give_up_oldest(Engine *engine, Link *link) {
    if (!link->capacity) return false;
    Sent *sent = sent_of(link, link->oldest);
    if (sent->fate == FLYING) set_fate(engine, link, sent, LOST);
    forget(engine, link, sent);
    if (++link->oldest > link->unsettled) link->unsettled = link->oldest;
    return true;
}

/* For one more packet in the ring, which gives its memory back after a pause. */
bool recovery_make_room(Engine *engine, Link *link) {
    while (link->unsettled < link->next_number && sent_of(link, link->unsettled)->fate == SETTLED) link->unsettled++;
    for (; link->oldest < link->unsettled; link->oldest++) {
        Sent *sent = sent_of(link, link->oldest);
        if (sent->fate == LOST && engine->now - sent->overtaken_at < link->set.memory) break;
        forget(engine, link, sent);
    }
    bool is_idle = link->oldest == link->next_number && engine->now - link->waiting_since > link->set.memory;
    bool shrinks = is_idle && link->capacity > FIRST_CAPACITY, is_full = link->next_number - link->oldest == link->capacity;
    if (!is_full && !shrinks) return true;
    int64_t capacity = link->capacity && is_full ? 2 * link->capacity : FIRST_CAPACITY;
    Sent *ring = capacity <= MOST_CAPACITY ? take(engine, capacity * sizeof *ring) : NULL;
    if (!ring) return !is_full || give_up_oldest(engine, link);
    for (int64_t number = link->oldest; number < link->next_number; number++)
        ring[number & (capacity - 1)] = *sent_of(link, number);
    give_back(engine, link->sent, link->capacity * sizeof *ring);
    link->sent = ring, link->capacity = capacity;
    return true;
}

/* When to look again at a ring that may by then shrink. */
double recovery_tidy_time(const Engine *engine, const Link *link) {
    return link->capacity > FIRST_CAPACITY && !link->count.in_flight && link->set.memory ? engine->now + link->set.memory : INFINITY;
}

void recovery_on_sent(Engine *engine, Link *link, Frame *frames, size_t size, bool elicits) {
    *sent_of(link, link->next_number++) = (Sent){engine->now, INFINITY, frames, (uint16_t)size, elicits ? FLYING : SETTLED, false, false, false};
    link->count.sent_packets++, link->count.sent_bytes += size + link->set.header_bytes;
    if (!elicits) return;
    if (!link->count.in_flight) link->waiting_since = engine->now;
    link->count.in_flight += size + link->set.header_bytes;
    link->count.most_in_flight = fmax(link->count.most_in_flight, link->count.in_flight);
}

/* A link may drop every packet above some size, while smaller ones show that it works. Sizes that are within
   SIMILAR bytes count as one. */
static void watch_for_hole(Link *link, const Sent *sent, Fate fate) {
    enum { SIMILAR = 16 };
    LinkCounters *count = &link->count;
    if (count->hole_size > link->set.mtu) count->hole_size = 0;
    if (sent->size + SIMILAR < count->hole_size) return;
    if (fate == ACKED) return (void)(count->hole_size = 0);
    if (sent->size <= LEAST_MTU || sent->size > link->set.mtu) return;
    if (sent->size > count->hole_size + SIMILAR) count->hole_size = sent->size;
}

static bool send_messages_again(Link *link, Sent *sent) {
    bool has_any = false;
    for (Frame *frame = sent->frames; frame; frame = frame->next)
        if (frame->message) {
            frame->message->next = link->messages;
            link->messages = frame->message, frame->message = NULL, has_any = true;
        }
    return has_any;
}

static void count_missing(Engine *engine, const Sent *sent, int change) {
    for (const Frame *frame = sent->frames; frame && sent->fate == FLYING; frame = frame->next)
        if (frame->serial) repair_on_missing(engine, frame, change);
}

static void set_fate(Engine *engine, Link *link, Sent *sent, Fate fate) {
    Fate before = sent->fate;
    double bytes = sent->size + link->set.header_bytes;
    if (before == FLYING) link->count.in_flight = fmax(link->count.in_flight - bytes, 0);
    else link->count.late_packets += sent->is_missing, link->count.lost_bytes -= bytes;
    *(fate == ACKED ? &link->count.acked_bytes : &link->count.lost_bytes) += bytes;
    if (sent->is_missing) count_missing(engine, sent, -1);
    sent->fate = fate;
    watch_for_hole(link, sent, fate);
    for (Frame *frame = sent->frames; frame; frame = frame->next)
        if (frame->serial) repair_on_fate(engine, frame, before, fate);
    if (fate == ACKED) forget(engine, link, sent);
    else send_messages_again(link, sent);
}

/* Packets are counted in their order, so that runs of losses are those that the link made. A queue overflows
   only when it is long, so the losses that follow a packet which met none are the link's own. */
static void detect_losses(Engine *engine, Link *link) {
    link->loss_at = INFINITY;
    for (; link->unsettled <= link->largest_acked; link->unsettled++) {
        Sent *sent = sent_of(link, link->unsettled);
        if (sent->fate == FLYING) {
            link->loss_at = sent->overtaken_at + link->set.reordering;
            if (engine->now < link->loss_at) return;
            link->loss_at = INFINITY;
            set_fate(engine, link, sent, LOST);
            if (!sent->is_missing || sent->size > link->set.mtu) continue; /* the latter was a probe of the MTU */
            link->count.lost_packets++, link->count.lost_runs += !link->in_loss_run;
            if (!link->is_near_full) link->count.calm_packets++, link->count.calm_lost++, link->count.calm_runs += !link->in_loss_run;
            link->in_loss_run = true;
        } else if (sent->fate == ACKED) {
            link->count.acked_packets++, link->count.calm_packets += !link->is_near_full;
            link->in_loss_run = false, link->has_queue = sent->met_queue, link->is_near_full = sent->was_near_full;
        }
    }
}

/* An ACK that this host has slept through came at some time in that sleep, so it shows no more queue than it must. */
static double rtt_since(const Engine *engine, const Link *link, double sent_at) {
    double rtt = fmax(engine->now - sent_at, 0);
    return engine->now > link->woke_at + link->set.burst ? rtt : fmin(rtt, fmax(rtt - link->asleep, link->last_rtt));
}

/* The ACK gives the round trip of its newest packet alone. An older one's is at least that, and at least its age
   less the wait for an ACK, unless an earlier ACK was lost. In that doubt it has met no queue that should stop
   slow start, but may have met one that explains a loss. */
static void on_acked(Engine *engine, Link *link, Sent *sent, double newest_rtt, bool follows_gap) {
    LinkCounters *count = &link->count;
    double rtt = fmax(newest_rtt, rtt_since(engine, link, sent->at + link->set.ack_wait));
    if (sent->is_missing) count->most_reordering = fmax(count->most_reordering, engine->now - sent->overtaken_at);
    count->largest_acked = fmax(count->largest_acked, sent->size);
    if (sent->at >= count->acked_sent_at) count->acked_sent_at = sent->at, count->acked_at = engine->now;
    sent->met_queue = (follows_gap ? newest_rtt : rtt) > link->set.calm_rtt, sent->was_near_full = rtt > link->set.full_rtt;
    /* On a short path the pacer keeps the window from filling, which is no reason not to grow (RFC 9002, 7.8). */
    bool is_paced_out = link->waits_for_pacer && link->set.pacing_rate * newest_rtt < link->set.window;
    bool is_limited = 2 * count->most_in_flight >= window_of(link) || is_paced_out;
    if (link->set.slow_start && !sent->met_queue && is_limited) link->grown += sent->size + link->set.header_bytes;
    if (sent->met_queue || count->lost_packets > link->set.news_lost || count->acked_bytes > link->set.news_acked) link->set.rest_until = 0;
    if (sent->at >= fmax(link->set.wake_after, link->set.rest_until)) link_ask_for_turn(engine, link, link->set.turn_gap);
    set_fate(engine, link, sent, ACKED);
}

static void sample_round_trip(Engine *engine, Link *link, const Sent *sent, double ack_delay) {
    double rtt = link->last_rtt = rtt_since(engine, link, sent->at + ack_delay);
    link->count.least_rtt = fmin(link->count.least_rtt, rtt), link->count.most_rtt = fmax(link->count.most_rtt, rtt);
    link->count.rtt_sum += rtt, link->count.rtt_samples++;
}

/* BBR's estimate of aggregation: the most by which acknowledgements have run ahead of the bandwidth. */
static void measure_aggregation(Engine *engine, Link *link, double newly_acked) {
    double expected = link->set.bandwidth * (engine->now - link->epoch_at);
    if (link->epoch_bytes <= expected) link->epoch_at = engine->now, link->epoch_bytes = expected = 0;
    link->epoch_bytes += newly_acked;
    link->count.extra_acked = fmax(link->count.extra_acked, link->epoch_bytes - expected);
}

/* `follows_gap` says that an earlier ACK may have been lost. */
void recovery_on_ack(Engine *engine, Link *link, Reader *reader, bool follows_gap) {
    int64_t largest = expand(read_fixed(reader, NUMBER_BYTES), link->next_number), number = largest;
    double ack_delay = read_varint(reader) * ACK_DELAY_UNIT, acked_before = link->count.acked_bytes;
    int ranges = read_fixed(reader, 1);
    reader->broken |= largest >= link->next_number;
    if (reader->broken) return;
    if (link->last_rtt && engine->now > recovery_probe_time(link) + link->set.burst)
        link->woke_at = engine->now, link->asleep = engine->now - link->waiting_since;
    for (int i = 0; i < ranges && !reader->broken; i++) {
        int64_t below = number - read_varint(reader);
        for (; number > below && number >= link->oldest; number--) {
            Sent *sent = sent_of(link, number);
            if (i % 2 && !sent->is_missing) count_missing(engine, sent, 1);
            if (i % 2) sent->is_missing = true;
            else if (sent->fate == FLYING || sent->fate == LOST)
                on_acked(engine, link, sent, rtt_since(engine, link, sent_of(link, largest)->at + ack_delay), follows_gap);
        }
        number = below;
    }
    if (largest > link->largest_acked && largest >= link->oldest) {
        sample_round_trip(engine, link, sent_of(link, largest), ack_delay);
        /* A packet would have been acknowledged so much earlier than the largest, had it kept its place. */
        double largest_at = sent_of(link, largest)->at + ack_delay;
        for (number = largest; number > link->largest_acked && number >= link->oldest; number--)
            sent_of(link, number)->overtaken_at = engine->now - (largest_at - sent_of(link, number)->at);
    }
    if (largest > link->largest_acked) link->largest_acked = largest;
    if (link->count.probes > 1) link_ask_for_turn(engine, link, link->set.turn_gap);
    link->count.probes = 0, link->waiting_since = engine->now;
    measure_aggregation(engine, link, link->count.acked_bytes - acked_before);
    detect_losses(engine, link);
}

/* The silence counts from the last ACK and not the last packet, so that it shows even while traffic goes on.
   A flow that has no credit probes too, in case the news that it has some was lost. Like TCP's persist timer
   (RFC 9293), it waits as long again as it has waited. ACKs of other traffic put that off only so far. */
double recovery_probe_time(const Link *link) {
    double gap = link->set.probe_timeout * (link->count.probes ? pow(link->set.probe_backoff, link->count.probes) : 1);
    if (link->count.in_flight) return link->waiting_since + fmax(fmin(gap, link->set.longest_probe_gap), link->set.probe_timeout);
    double due = INFINITY;
    for (const Flow *flow = link->flows_without_credit ? link->flows_out : NULL; flow; flow = flow->next_out) {
        if (flow->credit) continue;
        double since = fmin(link->waiting_since, fmax(link->probed_at, flow->sent_at) + link->set.longest_probe_gap);
        gap = fmax(fmin(since - flow->sent_at, link->set.longest_probe_gap), link->set.probe_timeout);
        due = fmin(due, since + gap);
    }
    return due;
}

void recovery_run_timers(Engine *engine, Link *link) {
    if (link->loss_at <= engine->now) detect_losses(engine, link);
    if (!link->current || recovery_probe_time(link) > engine->now) return;
    link->waiting_since = link->probed_at = engine->now;
    if (!link->pings) link->pings = 1 + (int)fmin(link->set.more_pings, WINDOW);
    /* The oldest messages ride on the probe, since all later ones wait for them. */
    for (int64_t number = link->unsettled; link->count.messages && number < link->next_number; number++)
        if (send_messages_again(link, sent_of(link, number))) break;
    if (link->count.probes++) link_ask_for_turn(engine, link, link->set.turn_gap);
    for (Flow *flow = link->flows_out; flow; flow = flow->next_out)
        if (flow->end) queue_copy(engine, flow, false);
}
