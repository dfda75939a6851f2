"""A snapshot as Prometheus metrics. No label takes its value from a peer."""

from collections.abc import Iterable, Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from relayd.daemon.snapshot import Snapshot
from relayd.protocol.link.health import LinkState

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_RANK_BUCKETS = (*range(33), *range(40, 129, 8))
_TRAFFIC = (  # key in the snapshot, name, help
    ("packets_received", "packets_received", "Data packets that passed the checks."),
    ("packets_sent", "packets_sent", "Data packets sent."),
    (
        "control_received",
        "control_messages_received",
        "Packets with no data, and handshakes, that passed the checks.",
    ),
    ("control_sent", "control_messages_sent", "Packets with no data, and handshakes, sent."),
    ("bytes_received", "received_bytes", "UDP payload received on links."),
    ("bytes_sent", "sent_bytes", "UDP payload sent on links."),
    ("batches_sent", "batches_sent", "Batches that the budget was spent on, those of rank 0 included."),
    ("top_ups_sent", "top_up_packets_sent", "Data packets sent because the next node lacked rank."),
    ("unknown_options", "unknown_options", "Messages of an unknown type, skipped."),
    ("datagrams_accepted", "datagrams_accepted", "Application datagrams taken into a tunnel."),
    ("datagrams_delivered", "datagrams_delivered", "Application datagrams that came out of a tunnel."),
    ("datagrams_recovered", "datagrams_recovered", "Delivered datagrams that had to be decoded."),
    ("datagrams_lost", "datagrams_lost", "Application datagrams that never came out of a tunnel."),
    ("packets_marked", "ip_packets_marked", "IP packets given ECN's mark of congestion."),
)
_PATH = (
    ("up", "path_up", "1 if the far end answers on this path."),
    ("loss", "path_link_loss_ratio", "Loss on the path's first link."),
    ("round_trip", "path_link_round_trip_seconds", "Smoothed round trip of the path's first link."),
    ("queue_delay", "path_link_queue_delay_seconds", "Standing queue on the path's first link."),
)
_LINK = (
    ("keyed", "link_keyed", "1 if the outgoing link has a key."),
    ("reporting", "link_reporting", "1 if the far end of the outgoing link reports what arrives."),
    ("silent", "link_silent", "1 if packets are being sent and no reports come back."),
    ("loss", "link_loss_ratio", "Loss on the outgoing link: measured, or until then as planned for."),
    ("burst", "link_burst_packets", "Mean run of losses on the outgoing link."),
    ("planned_loss", "link_planned_loss_ratio", "The loss that the plan is made for."),
    ("round_trip", "link_round_trip_seconds", "Smoothed round trip of the outgoing link."),
    ("queue_delay", "link_queue_delay_seconds", "Standing queue between this node and the next."),
    ("queue_packets", "queue_packets", "Packets waiting for the link's rate."),
    ("rate_limit", "link_rate_limit_bytes_per_second", "The rate that the link is held to, if any."),
    ("mtu", "link_mtu_bytes", "The largest UDP payload that the link carries, if it has shown a limit."),
    ("budget_share", "budget_share_ratio", "The share of its budget that the link has room for."),
)
_PLAN = (
    ("predicted_rank", "predicted_rank", "Mean rank that the first round should give the next node."),
    ("budget_asked", "budget_asked_packets", "Mean packets a batch that the plan asks for."),
    ("budget_spent", "budget_spent_packets", "Mean packets that recent batches got."),
    ("interleave", "interleave_depth", "Batches mixed on the wire."),
)
_TOTALS = (
    ("workers", "workers", "Processes that serve this node."),
    ("flows", "flows", "Routes at a relay, clients at an entry, entries at an exit, or files under way."),
    ("peers", "peers", "Links on the listening side."),
    ("memory_bytes", "batch_memory_bytes", "Memory held by batches."),
    ("config_ok", "config_last_reload_successful", "0 if the last reload failed."),
)


class _SnapshotCollector(Collector):
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterable[Metric]:
        return [*self._node(), *self._far_end(), *self._traffic(), *self._links(), *self._paths()]

    def _node(self) -> Iterator[Metric]:
        snapshot, totals = self._snapshot, self._snapshot["totals"]
        labels = ["version", "role", "kernel"]
        info = GaugeMetricFamily("relayd_build_info", "The release, role and GF(256) kernel.", labels=labels)
        info.add_metric([snapshot[label] for label in labels], 1)
        yield info
        for key, name, text in _TOTALS:
            yield GaugeMetricFamily(f"relayd_{name}", text, value=(totals | snapshot)[key])
        yield CounterMetricFamily(
            "relayd_fast_path_packets", "Packets handled without waking Python.", totals["fast_path_packets"]
        )
        files = CounterMetricFamily("relayd_files", "Files sent or received.", labels=["result"])
        for result in ("done", "failed"):
            files.add_metric([result], totals["files"][result])
        yield files
        yield CounterMetricFamily(
            "relayd_file_bytes", "Size of the files done.", totals["files"]["bytes_done"]
        )

    def _far_end(self) -> Iterator[Metric]:
        far_end = self._snapshot["far_end"]
        if far_end and far_end["up"] is not None:
            yield GaugeMetricFamily(
                "relayd_far_end_up", "1 if the exit or the receiver answers.", far_end["up"]
            )
            yield GaugeMetricFamily(
                "relayd_answering_hops", "Hops that answer, from here on.", far_end["hops"]
            )

    def _traffic(self) -> Iterator[Metric]:
        traffic = self._snapshot["traffic"]
        for key, name, text in _TRAFFIC:
            counter = CounterMetricFamily(f"relayd_{name}", text, labels=["direction"])
            for direction, counts in traffic.items():
                counter.add_metric([direction], counts[key])
            yield counter
        drops = CounterMetricFamily(
            "relayd_packets_dropped", "Packets dropped.", labels=["direction", "reason"]
        )
        ranks = HistogramMetricFamily("relayd_batch_rank", "Rank of arriving batches.", labels=["direction"])
        for direction, counts in traffic.items():
            for reason, count in counts["drops"].items():
                drops.add_metric([direction, str(reason)], count)
            below = list(accumulate(counts["ranks"]))
            buckets = [*((f"{rank}.0", below[rank]) for rank in _RANK_BUCKETS), ("+Inf", below[-1])]
            ranks.add_metric([direction], buckets, sum(rank * n for rank, n in enumerate(counts["ranks"])))
        yield from (drops, ranks)

    def _links(self) -> Iterator[Metric]:
        links = self._snapshot["links"]
        states = GaugeMetricFamily(
            "relayd_link_state",
            "1 for the state that the outgoing link is in.",
            labels=["direction", "state"],
        )
        for direction, link in links.items():
            for state in LinkState:
                states.add_metric([direction, state], link["state"] == state)
        yield states
        plans = {direction: link["plan"] for direction, link in links.items() if link["plan"]}
        for table, sources in ((_LINK, links), (_PLAN, plans)):
            for key, name, text in table:
                gauge = GaugeMetricFamily(f"relayd_{name}", text, labels=["direction"])
                for direction, source in sources.items():
                    if source[key] is not None:
                        gauge.add_metric([direction], source[key])
                yield gauge
        for key, name, text in (
            ("recoding_numbers", "recoding_number", "Packets in the first round of a batch of this rank."),
            ("histogram", "window_batches", "Batches of this rank in the sliding histogram."),
        ):
            gauge = GaugeMetricFamily(f"relayd_{name}", text, labels=["direction", "rank"])
            for direction, plan in plans.items():
                for rank, value in enumerate(plan[key]):
                    gauge.add_metric([direction, str(rank)], value)
            yield gauge

    def _paths(self) -> Iterator[Metric]:
        paths = [(str(number), path) for number, path in enumerate(self._snapshot["paths"], 1)]
        for key, name, text in _PATH:
            gauge = GaugeMetricFamily(f"relayd_{name}", text, labels=["path"])
            for number, path in paths:
                if path[key] is not None:
                    gauge.add_metric([number], path[key])
            yield gauge
        sent = CounterMetricFamily("relayd_path_sent_bytes", "UDP payload sent on the path.", labels=["path"])
        for number, path in paths:
            sent.add_metric([number], path["sent_bytes"])
        yield sent


def render(snapshot: Snapshot) -> bytes:
    registry = CollectorRegistry()
    registry.register(_SnapshotCollector(snapshot))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
