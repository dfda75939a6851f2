/* The receiving side of acknowledgements: when one is due, what it says, and the credit that goes with it. */
#include "engine.h"

enum { MOST_RANGES = 63, MOST_ACK = 1 + NUMBER_BYTES + 5 + 1 + 2 * MOST_RANGES, MOST_CREDIT = 1 + 2 + 5 };

/* A packet has come. A gap in live traffic is told at once, since time is short for its repair. */
void ack_note(Engine *engine, Link *link, int64_t number, int64_t highest_before, bool elicits, bool at_once, bool is_live) {
    double now = engine->now;
    if (number > highest_before) link->highest_at = now;
    for (int i = 0; i < ACK_REPEATS; i++) /* one that comes late is told as often as any other */
        if (number < link->ack_floors[i]) link->ack_floors[i] = number;
    /* A gap takes two ranges, and several ACKs tell of it. What they had no room for would be sent again. */
    if (number > highest_before + 1 && ++link->new_gaps >= MOST_RANGES / ACK_REPEATS) at_once = true;
    /* At the end of an IP tunnel TCP is about to answer too, and one packet can carry both. */
    bool may_ride = is_live && link->set.is_elastic && link->flows_out && link->flows_out->end;
    if (elicits) link->ack_at = fmin(link->ack_at, now + (!at_once ? link->set.ack_delay : may_ride ? link->set.gap_ack_delay : 0));
    if (is_live && number > highest_before + 1)
        link->ack_at = fmin(link->ack_at, fmax(now, link->last_ack_at + link->set.gap_ack_delay));
}

/* A probe shows that acknowledgements have been lost, so the next one tells of all that it can. */
void ack_on_ping(Link *link) { link->ack_floors[0] = 0; }

static double room_of(const Flow *flow) { return fmax(flow->set.allowance - (flow->out ? flow->count.backlog : 0), 0); }

/* A sender that has been held back hears soon that there is room again. */
void credit_review(Engine *engine, Flow *flow) {
    if (flow->in && !flow->in->set.one_way && flow->set.allowance && room_of(flow) - flow->advertised >= flow->set.allowance / 4)
        flow->in->ack_at = fmin(flow->in->ack_at, engine->now), link_wake(engine, flow->in);
}

/* Its ranges are the lengths of the runs that came and that did not, by turns, from the highest number down. */
static uint8_t *write_ranges(const Link *link, uint8_t *at) {
    int64_t number = link->seen.highest, floor = link->ack_floors[0];
    if (floor <= number - WINDOW) floor = number - WINDOW + 1;
    uint8_t *count = at++;
    for (*count = 0; (number >= floor || !*count) && *count < MOST_RANGES; ++*count) {
        int64_t top = number;
        for (number--; number >= floor && seen_has(&link->seen, number) == !(*count % 2);) number--;
        at = write_varint(at, (uint32_t)(top - number));
    }
    return at;
}

/* Adds an ACK frame and each flow's credit, if they fit. */
uint8_t *ack_write(Engine *engine, Link *link, uint8_t *at, const uint8_t *end) {
    uint8_t frame[MOST_ACK], *to = frame;
    *to++ = ACK;
    to = write_fixed(to, NUMBER_BYTES, link->seen.highest);
    to = write_varint(to, (uint32_t)fmin((engine->now - link->highest_at) / ACK_DELAY_UNIT, UINT32_MAX));
    to = write_ranges(link, to);
    if (to - frame + MOST_CREDIT > end - at) return at;
    at = write_bytes(at, frame, to - frame);
    /* If not all fit, those that were told go to the back of the list. */
    Flow **rest = &link->flows_in;
    for (Flow *flow; (flow = *rest) && end - at >= MOST_CREDIT; rest = &flow->next_in) {
        bool is_idle = engine->now > flow->count.heard_at + flow->set.linger && flow->advertised == room_of(flow);
        if (!flow->set.allowance || (is_idle && link->ack_floors[0])) continue; /* a probe asks for every credit */
        flow->advertised = room_of(flow);
        *at++ = CREDIT;
        at = write_varint(write_varint(at, flow->in_name), (uint32_t)fmin(ceil(flow->advertised / CREDIT_UNIT), UINT32_MAX));
    }
    if (*rest && rest != &link->flows_in) {
        Flow *told = link->flows_in, *last = link->flows_in = *rest;
        for (*rest = NULL; last->next_in;) last = last->next_in;
        last->next_in = told;
    }
    memmove(link->ack_floors, link->ack_floors + 1, sizeof link->ack_floors - sizeof *link->ack_floors);
    link->ack_floors[ACK_REPEATS - 1] = link->seen.highest + 1;
    link->ack_at = INFINITY, link->last_ack_at = engine->now, link->new_gaps = 0;
    return at;
}
