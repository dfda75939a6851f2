/* What the engine does at a wake: the timers that are due, and then the links that may have something to send.

   So a wake costs the same however many links, flows and batches there are. The timers are a pairing heap. Most are
   put off again and again, so one that is put off keeps its place until it comes to the top. */
#include "engine.h"

static Timer *meld(Timer *a, Timer *b) {
    if (!a || !b) return a ? a : b;
    Timer *top = b->key < a->key ? b : a, *under = top == a ? b : a;
    if ((under->next = top->child)) under->next->link = &under->next;
    top->child = under, under->link = &top->child;
    return top;
}

static void put_in(Engine *engine, Timer *timer) {
    if ((engine->timers = meld(engine->timers, timer))) engine->timers->link = &engine->timers, engine->timers->next = NULL;
}

static void take_out(Engine *engine, Timer *timer) {
    if ((*timer->link = timer->next)) timer->next->link = timer->link;
    Timer *pairs = NULL, *all = NULL;
    for (Timer *first = timer->child, *rest; first; first = rest) {
        Timer *second = first->next;
        rest = second ? second->next : NULL;
        first = meld(first, second), first->next = pairs, pairs = first;
    }
    for (Timer *rest; pairs; pairs = rest) rest = pairs->next, all = meld(all, pairs);
    timer->link = NULL, timer->child = timer->next = NULL;
    put_in(engine, all);
}

void timer_stop(Engine *engine, Timer *timer) {
    timer->at = INFINITY;
    if (timer->link) take_out(engine, timer);
}

void timer_set(Engine *engine, Timer *timer, double at) {
    if (timer->link && at < timer->key) take_out(engine, timer);
    timer->at = at;
    if (!timer->link && at < INFINITY) timer->key = at, put_in(engine, timer);
}

static Timer *first_timer(Engine *engine) {
    for (Timer *timer; (timer = engine->timers) && timer->key < timer->at; timer_set(engine, timer, timer->at)) take_out(engine, timer);
    return engine->timers;
}

void link_wake(Engine *engine, Link *link) {
    if (link->is_awake) return;
    link->is_awake = true, link->next_awake = NULL;
    *engine->last_awake = link, engine->last_awake = &link->next_awake;
}

void link_unschedule(Engine *engine, Link *link) {
    timer_stop(engine, &link->timer);
    Link **at = &engine->first_awake;
    while (*at && *at != link) at = &(*at)->next_awake;
    if (*at && !(*at = link->next_awake)) engine->last_awake = at;
}

static double deadline_of(const Engine *engine, const Link *link) {
    if (!link->current || link->set.mtu < LEAST_MTU) return link->loss_at;
    if (engine->spares_left <= 0 && link->turns[LIVE][OWED].next->flow) return engine->now;
    double due = fmin(fmin(link->ack_at, link->loss_at), fmin(link->blocked_until, recovery_probe_time(link)));
    return fmin(due, recovery_tidy_time(engine, link));
}

#define OWNER(Kind, timer) ((Kind *)((char *)(timer) - offsetof(Kind, timer)))

static void run_timers(Engine *engine) {
    for (Link *link = engine->first_awake; link; link = link->next_awake) recovery_run_timers(engine, link);
    for (Timer *timer; (timer = first_timer(engine)) && timer->at <= engine->now;) {
        timer_stop(engine, timer);
        if (timer->kind == OF_BATCH) batch_review(engine, OWNER(Batch, timer));
        else if (timer->kind == OF_FLOW) finished_expire(engine, OWNER(Flow, timer), engine->now);
        else if (timer->kind == OF_END) order_run_timers(engine, OWNER(End, timer));
        else link_wake(engine, OWNER(Link, timer)), recovery_run_timers(engine, OWNER(Link, timer));
    }
}

void engine_transmit(Engine *engine, Output *output) {
    for (Link *link = engine->lacked_memory ? engine->first_link : NULL; link; link = link->next) link_wake(engine, link);
    engine->lacked_memory = false, engine->wakes++;
    run_timers(engine);
    for (Link *link; (link = engine->first_awake);) {
        bool has_sent = false;
        for (size_t length; (length = packet_make(engine, link, output->room(output, link->way.port, link->way.address, link->way.length)));)
            output->commit(output, length), has_sent = true;
        if (!(engine->first_awake = link->next_awake)) engine->last_awake = &engine->first_awake;
        link->is_awake = false, link->served_at_wake = engine->wakes;
        timer_set(engine, &link->timer, deadline_of(engine, link));
        window_wake_other_paths(engine, link, has_sent);
    }
    ip_deliver(engine, output);
}

double engine_deadline(Engine *engine) {
    for (Link *link = engine->first_awake; link; link = link->next_awake) timer_set(engine, &link->timer, deadline_of(engine, link));
    return first_timer(engine) ? fmin(engine->timers->at, engine->turn_at) : engine->turn_at;
}
