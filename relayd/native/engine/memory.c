/* The engine's memory: counted against a limit, and used again without the C library where it is small. */
#include "engine.h"

#include <stdlib.h>

/* A sanitizer must see each piece end, and at its exact size. */
#ifndef __has_feature
#define __has_feature(feature) 0
#endif
#if defined(__SANITIZE_ADDRESS__) || __has_feature(address_sanitizer)
static size_t pool_of(size_t size) { return size + POOLS; }
#else
static size_t pool_of(size_t size) { return (size + POOL_GRAIN - 1) / POOL_GRAIN; }
#endif

static void *allocate(Engine *engine, size_t size, size_t zeroed) {
    size_t pool = pool_of(size);
    void *memory = pool < POOLS ? engine->pools[pool] : NULL;
    if (memory) engine->pools[pool] = *(void **)memory, engine->pooled -= pool * POOL_GRAIN;
    else if (!(memory = malloc(pool < POOLS ? pool * POOL_GRAIN : size))) return NULL;
    engine->memory += size;
    return memset(memory, 0, zeroed);
}

void *take_beyond_limit(Engine *engine, size_t size) { return allocate(engine, size, size); }

void *take_to_fill(Engine *engine, size_t head, size_t rest) {
    void *memory = engine->memory + head + rest <= engine->most_memory ? allocate(engine, head + rest, head) : NULL;
    if (!memory) drop(engine, DROP_memory), engine->lacked_memory = true;
    return memory;
}

void give_back(Engine *engine, void *memory, size_t size) {
    if (!memory) return;
    size_t pool = pool_of(size);
    engine->memory -= size;
    if (pool >= POOLS || engine->pooled >= MOST_POOLED) return free(memory);
    *(void **)memory = engine->pools[pool];
    engine->pools[pool] = memory, engine->pooled += pool * POOL_GRAIN;
}

void pools_clear(Engine *engine) {
    for (int pool = 0; pool < POOLS; pool++)
        for (void *memory; (memory = engine->pools[pool]); free(memory)) engine->pools[pool] = *(void **)memory;
    engine->pooled = 0;
}
