/* The engine's links, flows and ends. */
#include "engine.h"

static uint8_t *seen_byte(const Seen *seen, int64_t number) { return &seen->bits[(number & (seen->window - 1)) / 8]; }

bool seen_has(const Seen *seen, int64_t number) {
    return number >= 0 && number <= seen->highest && number > seen->highest - seen->window &&
           *seen_byte(seen, number) >> number % 8 & 1;
}

/* The peer chooses how many, so whole bytes are cleared together. */
static void seen_clear(Seen *seen, int64_t from, int64_t to) {
    for (int64_t count; from < to; from += count) {
        int64_t until_wrap = seen->window - (from & (seen->window - 1));
        count = from % 8 || to - from < 8 ? 1 : (to - from < until_wrap ? to - from : until_wrap) & ~7;
        if (count > 1) memset(seen_byte(seen, from), 0, count / 8);
        else *seen_byte(seen, from) &= ~(1 << from % 8);
    }
}

bool seen_is_new(const Seen *seen, int64_t number) {
    return number >= 0 && number > seen->highest - seen->window && !seen_has(seen, number);
}

bool seen_add(Seen *seen, int64_t number) {
    if (!seen_is_new(seen, number)) return false;
    seen_clear(seen, number - seen->highest > seen->window ? number - seen->window : seen->highest + 1, number);
    if (number > seen->highest) seen->highest = number;
    *seen_byte(seen, number) |= 1 << number % 8;
    return true;
}

#define FREE_SLOT(table, last) \
    for (int left = sizeof table / sizeof *table; table[last = (last + 1) % (sizeof table / sizeof *table)];) \
        if (!--left) return NULL; \
    int slot = last

Link *link_new(Engine *engine) {
    FREE_SLOT(engine->links, engine->last_link);
    Link *link = take_beyond_limit(engine, sizeof *link);
    if (!link) return NULL;
    link->slot = slot;
    link->seen = (Seen){link->seen_bits, WINDOW, -1};
    link->largest_acked = -1;
    link->ack_at = link->loss_at = link->blocked_until = link->set.wake_after = INFINITY;
    link->count.least_rtt = link->count.least_live_wait = INFINITY;
    link->last_ack_at = link->paced_at = link->capped_at = -INFINITY;
    link->timer.kind = OF_LINK;
    for (int kind = 0; kind < KINDS; kind++)
        for (Turn *ring = link->turns[kind]; ring < link->turns[kind] + NOTHING; ring++) ring->next = ring->previous = ring;
    link->next = engine->first_link;
    return engine->links[slot] = engine->first_link = link;
}

void link_ask_for_turn(Engine *engine, Link *link, double gap) {
    engine->turn_at = fmin(engine->turn_at, fmax(engine->turned_at + gap, engine->now));
    if (!link->is_due) link->is_due = true, link->next_due = engine->first_due, engine->first_due = link;
}

void link_free(Engine *engine, Link *link) {
    while (link->flows_in) flow_free(engine, link->flows_in);
    while (link->flows_out) flow_free(engine, link->flows_out);
    recovery_clear(engine, link);
    for (Message *next; link->messages; link->messages = next) {
        next = link->messages->next;
        message_free(engine, link, link->messages);
    }
    for (int i = 0; i < SESSIONS; i++) session_clear(engine, &link->sessions[i]);
    for (Rule *rule = link->rules; rule < link->rules + KINDS; rule++)
        give_back(engine, rule->packets, sizeof *rule->packets * rule->rounds * rule->width);
    link_unschedule(engine, link);
    UNLINK(engine->first_link, link, next);
    UNLINK(engine->first_due, link, next_due);
    engine->links[link->slot] = NULL;
    give_back(engine, link, sizeof *link);
}

Flow *flow_new(Engine *engine, Link *in, uint32_t name) {
    if (in && (in->flows_in_count >= LINK_FLOWS || engine->flows_in_count >= PEERS_FLOWS)) return NULL;
    FREE_SLOT(engine->flows, engine->last_flow);
    Flow *flow = (in ? take : take_beyond_limit)(engine, sizeof *flow);
    if (!flow) return NULL;
    *flow = (Flow){.slot = slot, .set = engine->new_flow, .in = in, .in_name = name};
    flow->credit = flow->advertised = INFINITY, flow->timer.kind = OF_FLOW, flow->kind = flow->set.is_bulk ? BULK : LIVE;
    if (in) {
        Flow **bucket = &engine->by_in_name[bucket_for(engine, in->slot, name)];
        flow->in_bucket = *bucket, *bucket = flow;
        flow->next_in = in->flows_in;
        in->flows_in = flow;
        in->flows_in_count++, engine->flows_in_count++;
    }
    flow->next = engine->first_flow;
    return engine->flows[slot] = engine->first_flow = flow;
}

/* Batches that came before their flow had a route go on from here. */
void flow_route(Engine *engine, Flow *flow, Link *out, uint32_t name, End *end, bool gives_rows) {
    flow->out = out, flow->out_name = name, flow->end = end, flow->gives_rows = gives_rows;
    if (out) {
        flow->next_out = out->flows_out;
        out->flows_out = flow, out->flows_of[flow->kind]++;
        Flow **bucket = &engine->by_out_name[bucket_for(engine, out->slot, name)];
        flow->out_bucket = *bucket, *bucket = flow;
    }
    if (out && end) {
        flow->next_at_end = end->sources;
        end->sources = flow;
        window_wake_sources(engine, end);
    }
    for (Batch *batch = flow->open.first, *next; batch; batch = next) {
        next = batch->next;
        batch_review(engine, batch);
    }
}

void flow_on_settings(Engine *engine, Flow *flow) {
    int kind = flow->set.is_bulk ? BULK : LIVE;
    if (flow->out && kind != flow->kind) window_remove(flow), flow->out->flows_of[flow->kind]--, flow->out->flows_of[kind]++;
    flow->kind = kind;
    credit_review(engine, flow);
    for (Work work = 0; flow->out && work < NOTHING; work++)
        if (flow->first_with[work]) window_add(engine, flow, work, NULL);
    if (flow->out && flow->end) window_wake_sources(engine, flow->end);
}

void flow_free(Engine *engine, Flow *flow) {
    batches_clear(engine, flow);
    if (flow->in) {
        UNLINK(engine->by_in_name[bucket_for(engine, flow->in->slot, flow->in_name)], flow, in_bucket);
        UNLINK(flow->in->flows_in, flow, next_in);
        flow->in->flows_in_count--, engine->flows_in_count--;
    }
    if (flow->out) {
        UNLINK(engine->by_out_name[bucket_for(engine, flow->out->slot, flow->out_name)], flow, out_bucket);
        UNLINK(flow->out->flows_out, flow, next_out);
        flow->out->flows_of[flow->kind]--, flow->out->flows_without_credit -= !flow->credit;
        window_remove(flow);
        link_wake(engine, flow->out);
    }
    if (flow->end) {
        UNLINK(flow->end->sources, flow, next_at_end);
        window_wake_sources(engine, flow->end);
    }
    UNLINK(engine->first_flow, flow, next);
    engine->flows[flow->slot] = NULL;
    give_back(engine, flow, sizeof *flow);
}

End *end_new(Engine *engine) {
    FREE_SLOT(engine->ends, engine->last_end);
    End *end = take_beyond_limit(engine, sizeof *end);
    if (!end) return NULL;
    end->slot = slot, end->timer.at = end->judge_at = INFINITY, end->timer.kind = OF_END;
    end->seen = (Seen){end->seen_bits, END_WINDOW, -1};
    end->next = engine->first_end;
    return engine->ends[slot] = engine->first_end = end;
}

Client *client_of(Engine *engine, End *end, uint32_t name) {
    Client **client = &end->clients[name % CLIENTS];
    if (!*client && (*client = take(engine, sizeof **client))) (*client)->released = -1, (*client)->last_until = -INFINITY;
    return *client;
}

void end_free(Engine *engine, End *end) {
    for (Flow *flow = engine->first_flow, *next; flow; flow = next) {
        next = flow->next;
        if (flow->end == end) flow_free(engine, flow);
    }
    for (int i = 0; i < CLIENTS; i++) {
        Client *client = end->clients[i];
        if (!client) continue;
        datagrams_free(engine, client->first);
        datagrams_free(engine, client->held);
        datagrams_free(engine, client->assembly);
        give_back(engine, client, sizeof *client);
    }
    datagrams_free(engine, end->cutting);
    datagrams_free(engine, end->copies);
    timer_stop(engine, &end->timer);
    ip_end_leases(engine);
    UNLINK(engine->first_end, end, next);
    engine->ends[end->slot] = NULL;
    give_back(engine, end, sizeof *end);
}

/* Its memory must be zeroed. */
void engine_start(Engine *engine, const Host *host, uint64_t seed, size_t most_memory) {
    engine->host = host, engine->random = engine->salt = seed, engine->most_memory = most_memory;
    engine->turn_at = INFINITY, engine->turned_at = -INFINITY;
    engine->spares_left = 1, engine->last_awake = &engine->first_awake;
}

void engine_clear(Engine *engine) {
    while (engine->first_link) link_free(engine, engine->first_link);
    while (engine->first_end) end_free(engine, engine->first_end);
    while (engine->first_flow) flow_free(engine, engine->first_flow);
    datagrams_free(engine, engine->for_device);
    pools_clear(engine);
}
