/* Belief propagation with inactivation, on coefficients alone: which group solves which symbols, and when. */
#include "outer_decoder.h"

typedef struct {
    Decoder *decoder;
    uint32_t *starts; /* symbol s is in the groups members[starts[s]] up to members[starts[s + 1]] */
    uint16_t *members;
    int32_t *excess; /* unknown symbols less rows; a group is queued when this reaches 0 */
    float *weight;   /* one over the rows */
    uint16_t *queue;
    size_t queued, solved;
} Graph;

static void swap_rows(Group *group, size_t a, size_t b)
{
    size_t width = group->degree + group->count;
    uint8_t *first = group->matrix + a * width, *second = group->matrix + b * width;
    for (size_t j = 0; j < width; j++) {
        uint8_t held = first[j];
        first[j] = second[j];
        second[j] = held;
    }
    /* Rows that are not yet pivots use only their own payload, which moves with them. */
    first[group->degree + a] = second[group->degree + b] = 1;
    first[group->degree + b] = second[group->degree + a] = 0;
    Row held = group->rows[a];
    group->rows[a] = group->rows[b];
    group->rows[b] = held;
}

/* Make the next row solve the symbol in `column`, if a row that is left involves it. */
static void eliminate(Group *group, size_t column, uint8_t *scratch)
{
    size_t width = group->degree + group->count, next = group->solved, found = next;
    while (found < group->count && !group->matrix[found * width + column])
        found++;
    if (found == group->count)
        return;
    if (found != next)
        swap_rows(group, found, next);
    uint8_t *row = group->matrix + next * width;
    memset(scratch, 0, width);
    field->add_scaled(scratch, row, field->inverse[row[column]], width);
    for (size_t i = 0; i < group->count; i++) {
        uint8_t *other = group->matrix + i * width;
        if (i != next && other[column])
            field->add_scaled(other, scratch, other[column], width);
    }
    memcpy(row, scratch, width);
    group->rows[group->solved++].target = group->symbols[column];
    group->symbols[column] = NO_SYMBOL;
}

/* Solve a group for as many of its unknown symbols as its rank allows. */
int pivot(Decoder *decoder, Group *group)
{
    size_t degree = group->degree, width = degree + group->count;
    uint8_t *matrix = calloc(group->count + 1, width);
    if (!matrix)
        return -1;
    for (size_t i = 0; i < group->count; i++) {
        memcpy(matrix + i * width, group->matrix + i * degree, degree);
        matrix[i * width + degree + i] = 1;
    }
    free(group->matrix);
    group->matrix = matrix;
    for (size_t j = 0; j < degree; j++)
        if (decoder->symbols[group->symbols[j]].state == UNKNOWN)
            eliminate(group, j, matrix + group->count * width);
    return 0;
}

static void settle(Graph *graph, size_t symbol, State state)
{
    Decoder *decoder = graph->decoder;
    size_t index = state == SOLVED ? graph->solved++ : decoder->inactive_count++;
    decoder->symbols[symbol] = (Symbol){state, index};
    if (state == INACTIVE)
        decoder->inactive[index] = symbol;
    for (size_t at = graph->starts[symbol]; at < graph->starts[symbol + 1]; at++)
        if (--graph->excess[graph->members[at]] == 0)
            graph->queue[graph->queued++] = graph->members[at];
}

static int is_unknown(const Decoder *decoder, size_t symbol)
{
    return symbol != NO_SYMBOL && decoder->symbols[symbol].state == UNKNOWN;
}

/* The waiting group that solves the most symbols for each one inactivated. */
static size_t cheapest_group(const Graph *graph)
{
    size_t best = 0;
    float lowest = MAX_SYMBOLS;
    for (size_t g = 0; g < graph->decoder->group_count; g++) {
        float cost = graph->excess[g] * graph->weight[g];
        if (cost > 0 && cost < lowest) {
            lowest = cost;
            best = g;
        }
    }
    return best;
}

/* The group's unknown symbol that brings the most other groups close to solvable. */
static size_t most_useful_symbol(const Graph *graph, const Group *group)
{
    size_t best = 0;
    float highest = -1;
    for (size_t j = 0; j < group->degree; j++) {
        size_t symbol = group->symbols[j];
        if (!is_unknown(graph->decoder, symbol))
            continue;
        float use = 0;
        for (size_t at = graph->starts[symbol]; at < graph->starts[symbol + 1]; at++)
            use += 1.0f / graph->excess[graph->members[at]];
        if (use > highest) {
            highest = use;
            best = symbol;
        }
    }
    return best;
}

static int propagate(Graph *graph)
{
    Decoder *decoder = graph->decoder;
    for (size_t done = 0; done < decoder->group_count; done++) {
        if (done == graph->queued) {
            const Group *stalled = decoder->groups[cheapest_group(graph)];
            while (done == graph->queued)
                settle(graph, most_useful_symbol(graph, stalled), INACTIVE);
        }
        Group *group = decoder->groups[graph->queue[done]];
        if (pivot(decoder, group) < 0)
            return -1;
        for (size_t i = 0; i < group->solved; i++)
            settle(graph, group->rows[i].target, SOLVED);
        for (size_t j = 0; j < group->degree; j++) /* left over when the rows lacked rank */
            if (is_unknown(decoder, group->symbols[j]))
                settle(graph, group->symbols[j], INACTIVE);
        group->inactive = decoder->inactive_count;
    }
    for (size_t symbol = 0; symbol < symbol_count(decoder->shape); symbol++) /* in no group at all */
        if (is_unknown(decoder, symbol))
            settle(graph, symbol, INACTIVE);
    return 0;
}

static void connect_groups(Graph *graph)
{
    const Decoder *decoder = graph->decoder;
    for (size_t g = 0; g < decoder->group_count; g++)
        for (size_t j = 0; j < decoder->groups[g]->degree; j++)
            graph->starts[decoder->groups[g]->symbols[j]]++;
    for (size_t symbol = 0; symbol < symbol_count(decoder->shape); symbol++)
        graph->starts[symbol + 1] += graph->starts[symbol];
    for (size_t g = 0; g < decoder->group_count; g++) {
        const Group *group = decoder->groups[g];
        for (size_t j = 0; j < group->degree; j++)
            graph->members[--graph->starts[group->symbols[j]]] = g;
        graph->excess[g] = (int32_t)group->degree - (int32_t)group->count;
        graph->weight[g] = 1.0f / group->count;
        if (graph->excess[g] <= 0)
            graph->queue[graph->queued++] = g;
    }
}

int schedule(Decoder *decoder)
{
    size_t count = decoder->group_count, edges = 0;
    for (size_t g = 0; g < count; g++)
        edges += decoder->groups[g]->degree;
    Graph graph = {
        .decoder = decoder,
        .starts = calloc(symbol_count(decoder->shape) + 1, sizeof *graph.starts),
        .members = malloc(edges * sizeof *graph.members),
        .excess = malloc(count * sizeof *graph.excess),
        .weight = malloc(count * sizeof *graph.weight),
        .queue = malloc(count * sizeof *graph.queue),
    };
    Group **ordered = malloc(count * sizeof *ordered);
    int status = -1;
    if (graph.starts && graph.members && graph.excess && graph.weight && graph.queue && ordered) {
        connect_groups(&graph);
        status = propagate(&graph);
    }
    if (status == 0) {
        for (size_t g = 0; g < count; g++)
            ordered[g] = decoder->groups[graph.queue[g]];
        memcpy(decoder->groups, ordered, count * sizeof *ordered);
        decoder->scheduled = 1;
    }
    free(graph.starts);
    free(graph.members);
    free(graph.excess);
    free(graph.weight);
    free(graph.queue);
    free(ordered);
    return status;
}
