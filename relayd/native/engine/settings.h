/* All that passes between the engine and whoever steers it, apart from packets, datagrams and messages.

   The engine has no tuning constant: each comes in here. Every field is a double. Times are in seconds, and sizes
   in bytes. A packet's size counts `header_bytes` for IP and UDP, except where it is compared with the MTU. */
#ifndef RELAYD_ENGINE_SETTINGS_H
#define RELAYD_ENGINE_SETTINGS_H

#define LINK_SETTINGS(X) \
    X(mtu)               /* the largest UDP payload */ \
    X(header_bytes) \
    X(one_way)           /* 1 if nothing is acknowledged */ \
    X(least_number)      /* the peer's packet numbers have got this far, whether or not any has come */ \
    X(window)            /* the congestion window: the most bytes in flight */ \
    X(slow_start)        /* 1 if a full window, and the pacing rate, grow with each packet that met no queue */ \
    X(calm_rtt)          /* a packet that is acknowledged within this time has met no queue */ \
    X(ack_wait)          /* on top of that, for the peer's delay in acknowledging */ \
    X(full_rtt)          /* beyond this, its queue may be near full, so that a loss is not the link's own */ \
    X(live_window)       /* the same, for live traffic's originals and for what is sent again of them */ \
    X(spare_window)      /* the same, for its spare packets */ \
    X(pacing_rate)       /* bytes a second, for all but live traffic's originals */ \
    X(quantum_time) X(most_quantum) /* a link that waits for its pacer wakes when that time's bytes may go, up to so many */ \
    X(rate_cap)          /* bytes a second, for all but bare ACKs */ \
    X(ack_byte_time)     /* for which each byte of those holds the rest back, so that all keep to the user's limit */ \
    X(cap_bytes)         /* that each packet counts for against that, beyond its size and headers */ \
    X(burst)             /* seconds' worth of either rate that may leave at once */ \
    X(packs)             /* 1 if small symbols that are waiting share a packet */ \
    X(is_elastic)        /* 1 if live traffic slows down when it waits, so it keeps to `window` once there is a queue */ \
    X(repair_first)      /* 1 if live traffic that was lost goes before its new originals */ \
    X(repair_share) X(repair_burst) /* live repair for each original; and how far it may run ahead, or 0 */ \
    X(reordering)        /* how long a packet may be overtaken before it counts as lost */ \
    X(probe_timeout)     /* the silence after which a PING asks for an acknowledgement */ \
    X(more_pings)        /* that follow the first of a probe, to outlast a run of losses */ \
    X(probe_backoff)     /* the factor by which that grows for each PING that is not answered */ \
    X(longest_probe_gap) \
    X(memory)            /* for how long a lost packet is remembered, in case it was only late */ \
    X(ack_delay)         /* the longest that a packet from the peer waits for its acknowledgement */ \
    X(gap_ack_delay)     /* the least time between acknowledgements that a gap in live traffic calls for */ \
    X(ack_bytes)         /* the peer is asked to acknowledge at once, after each so many bytes */ \
    X(bandwidth)         /* bytes a second, against which `extra_acked` is measured */ \
    X(wake_after)        /* the link is due a turn once a packet that was sent from this time on is acknowledged */ \
    X(rest_until)        /* a link with no news waits until this time instead. It has news once it meets a queue, */ \
    X(news_lost) X(news_acked) /* or once `lost_packets` or `acked_bytes` has passed these */ \
    X(turn_gap)          /* but not sooner than this after the last turn of any link */

/* Running totals. */
#define LINK_COUNTERS(X) \
    X(sent_packets) X(sent_bytes) X(received_packets) X(received_bytes) \
    X(data_sent) X(data_received) /* packets that had symbols */ \
    X(live_bytes)      /* of live traffic's originals, as first sent */ \
    X(originals) X(resent) X(spares) /* symbols */ \
    X(acked_bytes) X(lost_bytes) \
    X(acked_packets) X(lost_packets) X(lost_runs) /* not those whose acknowledgements were all lost */ \
    X(calm_packets) X(calm_lost) X(calm_runs) /* of the packets that followed one within `full_rtt` */ \
    X(late_packets)    /* acknowledged after they were counted as lost */ \
    X(starved)         /* times that the window and the pacer were open, and there was nothing to send */ \
    X(rtt_sum) X(rtt_samples) \
    /* The latest values. */ \
    X(in_flight) X(probes) X(heard_at) X(highest_received) \
    X(session)         /* the name of the one in use */ \
    X(messages)        /* that await their acknowledgement */ \
    X(hole_size)       /* packets of this size have all been lost lately */ \
    X(acked_at) X(acked_sent_at) /* when the newest acknowledged packet was acknowledged, and sent */ \
    /* Extremes since the round began. */ \
    X(largest_acked)   /* the largest UDP payload that has crossed */ \
    X(least_rtt) X(most_rtt) X(most_reordering) X(extra_acked) X(most_in_flight) X(least_live_wait)

/* How one kind of traffic is repaired on one link. Its table of packets comes with these. */
#define RULE_SETTINGS(X) \
    X(round_time)   /* from sending a packet to knowing whether it arrived */ \
    X(guard)        /* the time that a last round takes to leave. The next node's deadline is that much later */ \
    X(queue)        /* the wait in the link's own queue, which is taken off that deadline */ \
    X(spare_gap)    /* between a batch's spare packets, on a link with fades */ \
    X(depth)        /* in open loop, a file's batches that take turns on the wire */ \
    X(open_loop)    /* 1 if acknowledgements play no part, so that the table's numbers are the paper's t_r */ \
    X(mixes_all)    /* 1 for random recoding: nothing goes on as it came */

#define FLOW_SETTINGS(X) \
    X(is_bulk)      /* 1 for a file or a stream, which goes after live traffic and has a rule of its own */ \
    X(field)        /* 16 or 2 keeps spare packets to that subfield */ \
    X(allowance)    /* the bytes that may wait here or be on their way here. 0 gives the sender no limit */ \
    X(patience)     /* a batch that waits for this long, for rank or for the link, is given up */ \
    X(queue_time)   /* or for this long, if it has rows that have yet to be sent once */ \
    X(linger)       /* for how long a finished batch is remembered, so that repeats do not open it again */ \
    X(slack)        /* those three end at a multiple of this, so that many batches share one wake */ \
    X(low_water)    /* at a source of batches: a turn is due when the backlog falls to this */ \
    /* At a source of datagrams. */ \
    X(latency)      /* from a batch's first symbol to its deadline */ \
    X(hold)         /* a batch is kept for so long, in case a later link fails and another path must take it */ \
    X(batch_size) X(batch_span) /* a batch closes at so many symbols, or after so long */ \
    X(least_batch)  /* or once its coefficients would not fit beside its longest symbol, which is never before this */ \
    X(symbol_size)  /* the longest that the path then carries. A datagram that needs more goes in fragments */ \
    X(delay)        /* of its path. Datagrams take the quickest path whose window is open. Infinite if it is down */

#define FLOW_COUNTERS(X) X(batches) X(backlog) X(heard_at)

#define END_SETTINGS(X) \
    X(is_exit) \
    X(queue_bytes)  /* beyond this, the fair queue drops from its longest client */ \
    X(queue_time)   /* a datagram that has waited for longer, as through an outage, is dropped. So is a fragment */ \
    X(quantum)      /* a client's bytes in each turn */ \
    X(codel_target) X(codel_interval) /* RFC 8289's, for IP */ \
    X(unordered) \
    X(patience)     /* a datagram that is missing for this long counts as lost */

#define END_COUNTERS(X) X(offered) X(dropped) X(delivered) X(recovered) X(lost) X(marked) X(queued_bytes)

/* Of the device, whose IP packets the ends carry. */
#define DEVICE_SETTINGS(X) \
    X(is_open)      /* 0 if there is none, or the far end takes no IP packets */ \
    X(is_exit) \
    X(lease)        /* for how long a decision about an address stands */ \
    X(tcp_mtu)      /* to which TCP's segments are held. 0 leaves them alone */

/* docs/metrics.md explains each. */
#define DROPS(X) \
    X(short) X(unproven) X(damaged) X(replayed) X(malformed) X(memory) X(too_many_flows) X(too_big) \
    X(no_route) X(expired) X(queue_full) X(congestion) X(dependent) X(late) X(wrong_source)

#define AS_FIELD(name) double name;
typedef struct { LINK_SETTINGS(AS_FIELD) } LinkSettings;
typedef struct { LINK_COUNTERS(AS_FIELD) } LinkCounters;
typedef struct { RULE_SETTINGS(AS_FIELD) } RuleSettings;
typedef struct { FLOW_SETTINGS(AS_FIELD) } FlowSettings;
typedef struct { FLOW_COUNTERS(AS_FIELD) } FlowCounters;
typedef struct { END_SETTINGS(AS_FIELD) } EndSettings;
typedef struct { END_COUNTERS(AS_FIELD) } EndCounters;
typedef struct { DEVICE_SETTINGS(AS_FIELD) } DeviceSettings;

#define AS_DROP(name) DROP_##name,
typedef enum { DROPS(AS_DROP) DROP_REASONS } Drop;

#endif
