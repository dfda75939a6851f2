/* What a link sends next, if its window, its pacer and the next node's credit allow anything.

   In order: the originals of live traffic; their repair; then files and streams. Flows of one rank take turns. Live
   originals wait only for the window, which acknowledgements open, so they stop and start with the link. */
#include "engine.h"

static bool has_window(const Link *link, double window) { return link->count.in_flight < window; }

static double pacing_rate(const Link *link) {
    return link->set.pacing_rate * (link->set.slow_start ? window_of(link) / fmax(link->set.window, 1) : 1);
}

/* Python hears of a queue only at the end of a round, by when TCP's slow start has doubled again. */
static bool has_live_window(const Link *link) {
    return has_window(link, link->set.is_elastic && link->has_queue ? window_of(link) : link->set.live_window);
}

/* Once a link's rate is known, what is in flight shows its queue at once. A measured one would be a round old, and
   all traffic would swing from path to path. A silence is likely to last as long again. */
static double delay_of(const Flow *flow) {
    const Link *link = flow->out;
    double delay = flow->set.delay + link->count.probes * link->set.probe_timeout;
    if (link->set.slow_start || link->set.one_way) return delay;
    return delay + fmax(link->count.in_flight / link->set.bandwidth - link->set.calm_rtt - link->set.ack_wait, 0);
}

/* Copies are of what a path with a probe unanswered holds, so they take one with none. */
static bool is_best_path(const Flow *flow) {
    if (flow->set.delay == INFINITY) return false;
    for (const Flow *other = flow->end->sources; other; other = other->next_at_end) {
        const Link *link = other->out;
        if (other == flow || other->set.delay == INFINITY || !link->current) continue;
        bool is_open = has_live_window(link) && other->flying_bytes < other->credit;
        bool goes_by_probes = flow->end->copies && !link->count.probes != !flow->out->count.probes;
        if (goes_by_probes ? !link->count.probes : is_open && delay_of(other) < delay_of(flow)) return false;
    }
    return true;
}

/* With nothing to repair them, a file's batches take turns, so that a burst of losses takes few packets from each. */
static Batch *interleaved(Engine *engine, Flow *flow) {
    Batch *next = NULL;
    int count = 0;
    for (Batch *batch = flow->open.first; batch && count < fmax(rule_of(flow)->set.depth, 1); batch = batch->next) {
        if (!batch->owed || (!batch->sent && flow->flying_bytes >= flow->credit)) continue;
        if (!count++ || batch->turn < next->turn) next = batch;
    }
    return next && (count >= rule_of(flow)->set.depth || next->sent || engine->now >= next->spare_at) ? next : NULL;
}

/* `spares` says whether a packet beyond the shortfall will do. */
static Batch *with_debt(Engine *engine, Flow *flow, bool spares) {
    if (flow->set.is_bulk && rule_of(flow)->set.open_loop) return interleaved(engine, flow);
    bool has_owed = false;
    for (Batch *batch = flow->open.first, *next; flow->has_owed && batch; batch = next) {
        next = batch->next;
        if (batch->owed && engine->now > batch->deadline) batch_review(engine, batch);
        if (!batch->contents || !batch->owed) continue;
        has_owed = true;
        if (!batch->sent && flow->flying_bytes >= flow->credit) continue;
        if (is_capped(batch)) continue;
        bool is_short = batch->flying + fresh_rows(batch) < batch->span.rank - batch->confirmed.rank;
        if (is_short || (spares && engine->now >= batch->spare_at && !fresh_rows(batch))) return batch;
    }
    flow->has_owed = has_owed;
    return NULL;
}

static Batch *with_fresh_row(Engine *engine, Flow *flow) {
    if (flow->flying_bytes >= flow->credit) return NULL;
    do {
        for (Batch *batch = flow->open.first; flow->has_fresh && batch; batch = batch->next)
            if (fresh_rows(batch) && (!flow->set.is_bulk || batch->deadline == INFINITY)) return batch;
        flow->has_fresh = false;
        /* A round that can leave goes before the next is made. One whose spare packets are being spread does not. */
        if (flow->end && goes_in_rounds(flow) && with_debt(engine, flow, true)) return NULL;
    } while (flow->end && queue_has_work(flow->end) && is_best_path(flow) && queue_feed(engine, flow));
    return NULL;
}

static Batch *first_with(Engine *engine, Link *link, bool is_bulk, Work work, bool spares) {
    Batch *batch = NULL;
    for (Flow *flow = link->flows_out; flow && !batch; flow = flow->next_out)
        if (!flow->set.is_bulk != is_bulk) batch = work == FRESH ? with_fresh_row(engine, flow) : with_debt(engine, flow, spares);
    return batch;
}

/* The flow goes to the back of its link's list. Live repair is earned by originals, which holds it to its cap. */
void window_on_served(Flow *flow, bool is_original) {
    Link *link = flow->out;
    if (!flow->set.is_bulk) link->repair_credit = fmin(link->repair_credit + (is_original ? link->set.repair_share : -1), link->set.repair_burst);
    if (!flow->next_out) return;
    Flow **at = &link->flows_out;
    while (*at != flow) at = &(*at)->next_out;
    for (*at = flow->next_out; *at;) at = &(*at)->next_out;
    *at = flow, flow->next_out = NULL;
}

static bool has_bulk(const Link *link) {
    const Flow *flow = link->flows_out;
    while (flow && !flow->set.is_bulk) flow = flow->next_out;
    return flow;
}

Work window_next(Engine *engine, Link *link, Batch **batch) {
    link->blocked_until = INFINITY;
    if (engine->now < link->capped_at) return link->blocked_until = link->capped_at, NOTHING;
    if (has_live_window(link)) {
        bool has_room = has_window(link, link->set.spare_window);
        if (link->set.repair_first && (*batch = first_with(engine, link, false, OWED, false))) return OWED;
        if ((*batch = first_with(engine, link, false, FRESH, false))) return FRESH;
        if ((*batch = first_with(engine, link, false, OWED, has_room))) return OWED;
        if (!link->set.is_elastic && !has_bulk(link)) return link->count.starved++, NOTHING;
    }
    if (!has_window(link, window_of(link))) return NOTHING;
    /* The rate may have risen since the last packet. */
    link->paced_at = fmin(link->paced_at, engine->now + (link->set.mtu + link->set.header_bytes) / pacing_rate(link));
    if (engine->now < link->paced_at) return link->blocked_until = link->paced_at, NOTHING;
    if ((*batch = first_with(engine, link, true, OWED, true))) return OWED;
    if ((*batch = first_with(engine, link, true, FRESH, false))) return FRESH;
    link->count.starved++;
    return NOTHING;
}

void window_on_sent(Engine *engine, Link *link, double bytes, bool elicits, bool is_paced) {
    double earliest = engine->now - link->set.burst;
    if (link->count.probes) link->unflagged_bytes = INFINITY; /* a silence may be a run of lost ACKs, which more of them end */
    /* The controller's rates are of packets that draw an ACK. Bare ACKs could use a low one up, and no data would go. */
    double byte_time = elicits ? 1 / link->set.rate_cap : link->set.ack_byte_time;
    link->capped_at = fmax(link->capped_at, earliest) + (bytes + link->set.cap_bytes) * byte_time;
    if (!elicits) return;
    /* Live traffic takes its time from a file's, but runs up no debt: alone, it would seem to be held back. */
    double paced_at = fmax(link->paced_at, earliest) + bytes / pacing_rate(link);
    link->paced_at = is_paced || link->paced_at > engine->now ? paced_at : fmin(paced_at, engine->now);
}
