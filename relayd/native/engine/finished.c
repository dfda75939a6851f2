/* The numbers of batches that have finished. Each is remembered for a time, so that repeats do not open it again. */
#include "engine.h"

static Finished **bucket_of(Engine *engine, const Flow *flow, uint32_t number) {
    return &engine->finished[bucket_for(engine, flow->slot, number)];
}

Finished *finished_find(Engine *engine, const Flow *flow, uint32_t number) {
    Finished *each = *bucket_of(engine, flow, number);
    while (each && (each->flow != flow || each->number != number)) each = each->in_bucket;
    return each;
}

/* It keeps its place in its flow's list until its time is up. */
void finished_forget(Engine *engine, Finished *finished) {
    if (finished->flow) UNLINK(*bucket_of(engine, finished->flow, finished->number), finished, in_bucket);
    finished->flow = NULL;
}

void finished_add(Engine *engine, Flow *flow, uint32_t number, double until, bool is_given_up) {
    Finished *finished = take(engine, sizeof *finished), **bucket = bucket_of(engine, flow, number);
    if (!finished) return;
    *finished = (Finished){NULL, *bucket, flow, until, number, is_given_up};
    if (!flow->first_finished) timer_set(engine, &flow->timer, with_slack(flow, until));
    *(flow->first_finished ? &flow->last_finished->next : &flow->first_finished) = finished;
    *bucket = flow->last_finished = finished;
}

/* Forgets those whose time is up by then, the oldest first. */
void finished_expire(Engine *engine, Flow *flow, double when) {
    for (Finished *first; (first = flow->first_finished); give_back(engine, first, sizeof *first)) {
        if (first->flow && first->until > when) return timer_set(engine, &flow->timer, with_slack(flow, first->until));
        finished_forget(engine, first);
        flow->first_finished = first->next;
    }
    timer_stop(engine, &flow->timer);
}
