"""docs/metrics.md lists exactly the metrics, drop reasons and alerts that exist."""

import re
import socket
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from relayd.daemon import values
from relayd.lab.processes import Processes, fetch
from tests.round_trips import RoundTrips

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/metrics.md").read_text()


def section(title):
    return PAGE.partition(f"\n## {title}\n")[2].partition("\n## ")[0]


@pytest.fixture(scope="module")
def families():
    """Of an entry that has a plan, reports, a rate, an MTU and two paths, and so has every series."""
    with (
        Processes() as running,
        socket.socket(type=socket.SOCK_DGRAM) as client,
        socket.socket(type=socket.SOCK_DGRAM) as server,
    ):
        server.bind(("127.0.0.1", 0))
        entry, link, exit_ = (running.address() for _ in range(3))
        running.serve("exit", exit_, "--target", server.getsockname()[1])
        running.serve("link", link, "--next", exit_, "--mtu", 1000)
        running.serve("entry", entry, "--next", running.address(), "--next", link, "--rate", "100mbit")
        running.ready()
        client.connect(values.address(entry))
        RoundTrips(client, size=1200).complete(server, count=50, timeout=60)
        text = fetch(values.address(entry), "/metrics").decode()
    return {
        family.name + "_total" * (family.type == "counter"): family
        for family in text_string_to_metric_families(text)
        if not family.name.startswith("process_")
    }


def test_the_page_has_every_metric_with_its_type_and_labels(families):
    rows = re.findall(r"^\| `(relayd_\w+)` \| (\w+) \|([^|]*)\|", PAGE, re.MULTILINE)
    listed = {name: (kind, set(re.findall(r"\w+", labels))) for name, kind, labels in rows}
    assert listed == {
        name: (family.type, {label for sample in family.samples for label in sample.labels} - {"le"})
        for name, family in families.items()
    }


def test_the_page_has_every_drop_reason(families):
    listed = re.findall(r"^\| `(\w+)` \|", section("Drop reasons"), re.MULTILINE)
    reasons = {sample.labels["reason"] for sample in families["relayd_packets_dropped_total"].samples}
    assert sorted(listed) == sorted(reasons)


def test_the_page_has_every_alert_with_its_severity():
    (group,) = yaml.safe_load((ROOT / "config/relayd-alerts.yml").read_text())["groups"]
    listed = re.findall(r"^\| `(\w+)` \| (\w+) \|", section("Alerts"), re.MULTILINE)
    assert sorted(listed) == sorted((rule["alert"], rule["labels"]["severity"]) for rule in group["rules"])
