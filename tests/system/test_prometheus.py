"""A real Prometheus, with the shipped config, scrapes a live chain and runs every shipped query."""

import json
import random
import re
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from relayd.daemon import keyfile, values
from relayd.lab import processes
from relayd.lab.processes import Processes, fetch
from tests.round_trips import RoundTrips
from tests.tools_needed import require

CONFIG = Path(__file__).parents[2] / "config"
DASHBOARD = json.loads((CONFIG / "grafana-dashboard.json").read_text())
RULES = yaml.safe_load((CONFIG / "relayd-alerts.yml").read_text())["groups"][0]["rules"]
PANELS = [panel for panel in DASHBOARD["panels"] if panel["type"] != "row"]
GRAFANA_VARIABLES = {"$instance": ".*", "$direction": ".*", "$__rate_interval": "5m", "$__range": "1h"}
ROLES = "relay", "receive", "entry", "exit"

# What is left of a query without these is its selectors.
_NOT_SELECTORS = re.compile(
    r"\b(?:by|on) \([^)]*\)|\[\w+\]|\b(?:and|or|unless|group_left)\b|\w+\(|\b(?:sum|avg) "
)
_SELECTOR = re.compile(r"\b[a-z_]\w*(?:\{[^}]*\})?")


def selectors(query):
    return _SELECTOR.findall(_NOT_SELECTORS.sub(" ", query))


def promtool(*arguments, feed=None):
    require("promtool")
    done = subprocess.run(["promtool", *arguments], input=feed, capture_output=True)
    return done.returncode, (done.stdout + done.stderr).decode()


class Prometheus:
    def __init__(self, address, nodes):
        self.address, self.nodes = values.address(address), nodes

    def api(self, path, **parameters):
        return json.loads(fetch(self.address, f"/api/v1/{path}?{urlencode(parameters)}", 30))["data"]

    def query(self, query):
        return self.api("query", query=query)["result"]

    def wait_for(self, query):
        give_up = time.monotonic() + 60
        while time.monotonic() < give_up:
            with suppress(OSError):
                if self.query(query):
                    return
            time.sleep(0.1)
        pytest.fail(f"no result for {query}")

    def assert_names_series(self, query):
        assert selectors(query)
        for selector in selectors(query):
            assert self.query(selector), f"no series is {selector}"


@contextmanager
def scraping(folder, address, nodes):
    """The shipped config, with these nodes as its targets and no waiting."""
    settings = yaml.safe_load((CONFIG / "prometheus.yml").read_text())
    settings["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    settings["scrape_configs"][0]["static_configs"] = [{"targets": list(nodes.values())}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(settings))
    shutil.copy(CONFIG / "relayd-alerts.yml", folder)
    flags = "--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={address}"
    with subprocess.Popen(["prometheus", *flags], cwd=folder) as server:
        try:
            yield Prometheus(address, nodes)
        finally:
            server.kill()


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    """It has scraped a relay and three ends, before and after a file and a tunnel crossed a lossy link."""
    require("prometheus")
    folder = tmp_path_factory.mktemp("prometheus")
    keyfile.create(str(folder / "key"))
    (folder / "sample").write_bytes(random.Random(0).randbytes(500_000))
    key = "--key-file", folder / "key"
    with ExitStack() as stack:
        running = stack.enter_context(Processes())
        client, server = (stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2))
        server.bind(("127.0.0.1", 0))
        nodes = {role: running.address() for role in ROLES}
        files, tunnel = (
            processes.Path(running, nodes[role], [("--loss", "20%")]) for role in ("receive", "exit")
        )
        running.serve("receive", nodes["receive"], "--output", folder / "received", *key)
        running.serve("relay", nodes["relay"], "--next", files.entrance, "--rate", "100mbit", *key)
        running.serve("exit", nodes["exit"], "--target", server.getsockname()[1], *key)
        running.serve("entry", nodes["entry"], "--next", nodes["exit"], "--next", tunnel.entrance, *key)
        prometheus = stack.enter_context(scraping(folder, running.address(), nodes))
        running.ready()
        prometheus.wait_for(f"sum(up) == {len(nodes)}")

        sender = running.start("send", folder / "sample", "--next", nodes["relay"], *key)
        client.connect(values.address(nodes["entry"]))
        RoundTrips(client).complete(server, count=100, timeout=60)
        assert sender.popen.wait(60) == 0, sender.stderr
        prometheus.wait_for(f"count(timestamp(relayd_build_info) > {time.time()}) == {len(nodes)}")
        yield prometheus


def test_the_config_and_its_rules_are_valid():
    code, output = promtool("check", "config", "--lint-fatal", CONFIG / "prometheus.yml")
    assert code == 0, output
    assert f"{len(RULES)} rules found" in output


def test_every_alert_has_a_rule_test_and_passes_it():
    tests = yaml.safe_load((CONFIG / "relayd-alerts.test.yml").read_text())["tests"]
    fired = {case["alertname"] for test in tests for case in test["alert_rule_test"] if case["exp_alerts"]}
    assert fired == {rule["alert"] for rule in RULES}
    code, output = promtool("test", "rules", CONFIG / "relayd-alerts.test.yml")
    assert code == 0, output


def test_selectors_are_found_in_a_query():
    query = 'sum by (a) (rate(x_total{b=~"c|d"}[2m])) > on (a) group_left 0.5 * y and max(z{e!="f"}) == 1'
    assert selectors(query) == ['x_total{b=~"c|d"}', "y", 'z{e!="f"}']


@pytest.mark.parametrize("role", ROLES)
def test_promtool_finds_no_fault_in_the_metrics(prometheus, role):
    page = fetch(values.address(prometheus.nodes[role]), "/metrics")
    assert f'role="{role}"'.encode() in page
    assert promtool("check", "metrics", feed=page) == (0, "")


def test_prometheus_sees_what_the_chain_did(prometheus):
    def value(role, series):
        (result,) = prometheus.query(f'{series} and on (instance) up{{instance="{prometheus.nodes[role]}"}}')
        return float(result["value"][1])

    assert value("receive", 'relayd_files_total{result="done"}') == 1
    assert value("receive", "relayd_file_bytes_total") == 500_000
    assert value("exit", 'relayd_datagrams_delivered_total{direction="forward"}') >= 100
    assert value("entry", 'relayd_datagrams_delivered_total{direction="return"}') >= 100
    sent = value("relay", 'relayd_packets_sent_total{direction="forward"}')
    assert 0.7 < value("receive", 'relayd_packets_received_total{direction="forward"}') / sent < 0.9


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule["alert"])
def test_an_alert_names_series_that_exist_and_is_not_firing(prometheus, rule):
    prometheus.assert_names_series(rule["expr"])
    (group,) = prometheus.api("rules")["groups"]
    (loaded,) = (each for each in group["rules"] if each["name"] == rule["alert"])
    assert loaded["health"] == "ok"
    assert loaded["state"] != "firing"


@pytest.mark.parametrize("panel", PANELS, ids=lambda panel: panel["title"])
def test_a_panel_has_data_and_the_labels_for_its_legend(prometheus, panel):
    assert panel["targets"]
    for target in panel["targets"]:
        query = re.sub(r"\$\w+", lambda name: GRAFANA_VARIABLES[name[0]], target["expr"])
        prometheus.assert_names_series(query)
        results = prometheus.query(query)
        assert results, query
        assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= results[0]["metric"].keys()


def test_the_dashboard_offers_every_node_and_direction(prometheus):
    offered = {}
    for variable in DASHBOARD["templating"]["list"]:
        if variable["type"] == "query":
            selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            offered[variable["name"]] = {each["metric"][label] for each in prometheus.query(selector)}
    assert offered == {"instance": set(prometheus.nodes.values()), "direction": {"forward", "return"}}
