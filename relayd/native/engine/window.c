/* What a link sends next, if its window, its pacer and the next node's credit allow anything.

   In order: the originals of live traffic; their repair; then files and streams. Flows of one rank take turns. Live
   originals wait only for the window, which acknowledgements open, so they stop and start with the link. */
#include "engine.h"

static void leave(Turn *turn) {
    if (turn->next) turn->next->previous = turn->previous, turn->previous->next = turn->next, turn->next = NULL;
}

static void go_last(Flow *flow, Work work) {
    Turn *turn = &flow->turns[work], *ring = &flow->out->turns[flow->kind][work];
    leave(turn);
    *turn = (Turn){ring, ring->previous, flow};
    ring->previous = ring->previous->next = turn;
}

void window_add(Engine *engine, Flow *flow, Work work, Batch *batch) {
    Batch **first = &flow->first_with[work];
    if (batch && (!*first || (int32_t)(batch->serial - (*first)->serial) < 0)) *first = batch;
    if (!flow->turns[work].next) go_last(flow, work);
    link_wake(engine, flow->out);
}

void window_remove(Flow *flow) { leave(&flow->turns[FRESH]), leave(&flow->turns[OWED]); }

void window_wake_sources(Engine *engine, End *end) {
    for (Flow *flow = queue_has_work(end) ? end->sources : NULL; flow; flow = flow->next_at_end) window_add(engine, flow, FRESH, NULL);
}

/* What this link has left in a tunnel's queue may now be another path's to take. */
void window_wake_other_paths(Engine *engine, Link *link, bool has_sent) {
    const Turn *ring = &link->turns[LIVE][FRESH];
    for (const Turn *turn = ring->next; turn != ring; turn = turn->next)
        for (const Flow *other = turn->flow->end ? turn->flow->end->sources : NULL; other; other = other->next_at_end)
            if (other->out != link && (has_sent || other->out->served_at_wake != engine->wakes)) link_wake(engine, other->out);
}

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
    for (Batch *batch = flow->first_with[OWED]; batch && count < fmax(rule_of(flow)->set.depth, 1); batch = batch->next) {
        if (!batch->owed || (!batch->sent && flow->flying_bytes >= flow->credit)) continue;
        if (!count++ || batch->turn < next->turn) next = batch;
    }
    return next && (count >= rule_of(flow)->set.depth || next->sent || engine->now >= next->spare_at) ? next : NULL;
}

/* `spares` says whether a packet beyond the shortfall will do. */
static Batch *with_debt(Engine *engine, Flow *flow, bool spares) {
    Batch **first = &flow->first_with[OWED];
    while (*first && !(*first)->owed) *first = (*first)->next;
    if (flow->set.is_bulk && rule_of(flow)->set.open_loop) return interleaved(engine, flow);
    for (Batch *batch = *first, *next; batch; batch = next) {
        next = batch->next;
        if (batch->owed && engine->now > batch->deadline && !batch_review(engine, batch)) continue;
        if (!batch->owed) continue;
        if (!batch->sent && flow->flying_bytes >= flow->credit) continue;
        if (is_capped(batch)) continue;
        bool is_short = batch->flying + fresh_rows(batch) < batch->span.rank - batch->confirmed.rank;
        if (is_short || (spares && engine->now >= batch->spare_at && !fresh_rows(batch))) return batch;
    }
    return NULL;
}

static Batch *with_fresh_row(Engine *engine, Flow *flow) {
    if (flow->flying_bytes >= flow->credit) return NULL;
    do {
        for (Batch **first = &flow->first_with[FRESH]; *first; *first = (*first)->next)
            if (fresh_rows(*first) && (!flow->set.is_bulk || (*first)->deadline == INFINITY)) return *first;
        /* A round that can leave goes before the next is made. One whose spare packets are being spread does not. */
        if (flow->end && goes_in_rounds(flow) && with_debt(engine, flow, true)) return NULL;
    } while (flow->end && queue_has_work(flow->end) && is_best_path(flow) && queue_feed(engine, flow));
    return NULL;
}

static Batch *first_with(Engine *engine, Link *link, int kind, Work work, bool spares) {
    for (Turn *ring = &link->turns[kind][work], *turn = ring->next, *next; turn != ring; turn = next) {
        Flow *flow = turn->flow;
        Batch *batch = work == FRESH ? with_fresh_row(engine, flow) : with_debt(engine, flow, spares);
        if (batch) return batch;
        next = turn->next;
        if (!flow->first_with[work] && !(work == FRESH && flow->end && queue_has_work(flow->end))) leave(turn);
    }
    return NULL;
}

/* The flow goes to the back of its link's rings. Live repair is earned by originals, which holds it to its cap. */
void window_on_served(Flow *flow, bool is_original) {
    Link *link = flow->out;
    if (!flow->set.is_bulk) link->repair_credit = fmin(link->repair_credit + (is_original ? link->set.repair_share : -1), link->set.repair_burst);
    for (Work work = 0; work < NOTHING; work++)
        if (flow->turns[work].next) go_last(flow, work);
}

Work window_next(Engine *engine, Link *link, Batch **batch) {
    link->blocked_until = INFINITY, link->waits_for_pacer = false;
    if (engine->now < link->capped_at) return link->blocked_until = link->capped_at, NOTHING;
    if (has_live_window(link)) {
        /* A host that is short of CPU gives up spare packets first. Of all its work, they deliver the least. */
        bool has_room = has_window(link, link->set.spare_window) && engine->spares_left > 0;
        if (link->set.repair_first && (*batch = first_with(engine, link, LIVE, OWED, false))) return OWED;
        if ((*batch = first_with(engine, link, LIVE, FRESH, false))) return FRESH;
        if ((*batch = first_with(engine, link, LIVE, OWED, has_room))) return OWED;
        if (!link->set.is_elastic && !link->flows_of[BULK]) return link->count.starved++, NOTHING;
    }
    if (!has_window(link, window_of(link))) return NOTHING;
    /* The rate may have risen since the last packet. */
    double packet = link->set.mtu + link->set.header_bytes, rate = pacing_rate(link);
    link->paced_at = fmin(link->paced_at, engine->now + packet / rate);
    if (engine->now < link->paced_at) {
        const Flow *next = link->turns[BULK][FRESH].next->flow;
        link->waits_for_pacer = next && next->count.backlog;
        link->blocked_until = link->paced_at + fmax(fmin(link->set.quantum_time, link->set.most_quantum / rate) - packet / rate, 0);
        return NOTHING;
    }
    if ((*batch = first_with(engine, link, BULK, OWED, true))) return OWED;
    if ((*batch = first_with(engine, link, BULK, FRESH, false))) return FRESH;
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
