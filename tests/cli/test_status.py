"""`relayd status` on a relay that has carried a file."""

import json
import re
import signal

import pytest
from click.testing import CliRunner

from relayd.cli import status
from relayd.daemon import wording
from relayd.lab.processes import Path, Processes
from tests.daemon.rig import ended, eventually, make_file, metric


@pytest.fixture(scope="module")
def relay(tmp_path_factory):
    folder = tmp_path_factory.mktemp("status")
    with Processes() as running:
        sink, listen = running.address(), running.address()
        running.serve("receive", sink, "--output", folder / "in", "--insecure")
        running.serve(
            "relay",
            listen,
            "--next",
            Path(running, sink, [["--loss", "20%"]]).entrance,
            "--budget",
            20,
            "--insecure",
        )
        running.ready()
        file = make_file(folder / "file", 2_000_000)
        ended(
            running.start(
                "send", file, "--next", listen, "--rate", "20mbit", "--batch-size", 16, "--insecure"
            )
        )
        yield listen


def show(*arguments):
    return CliRunner().invoke(status.command, arguments, catch_exceptions=False)


def test_it_shows_the_links_health_the_plan_and_the_ranks(relay):
    text = show(relay).stdout
    assert text.startswith("relay, ")
    loss = re.search(r"link +good, loss ([\d.]+)%.*\sround trip .*?\sno key", text, re.S)[1]
    assert float(loss) == pytest.approx(20, abs=7)
    assert max(map(len, text.splitlines())) <= 80
    assert "budget 20.0 asked" in text
    assert re.search(r"^ +16 +2\d\.\d\d +\d+ +#+$", text, re.M)


def test_a_guess_at_the_loss_is_not_shown_as_a_measurement(relay):
    link = json.loads(show(relay, "--json").stdout)["links"]["forward"] | {
        "measured": False,
        "planned_loss": 0.3,
    }
    assert ", ".join(wording.link(link)).startswith("good, planning for 30.0% loss, round trip")


@pytest.mark.parametrize(
    ("state", "loss", "burst", "words"),
    [
        ("good", 0.0, 0.0, "good, loss 0.0%, round trip"),
        ("good", 0.1, 1.1, "good, loss 10.0% in runs of 1.1, "),
        ("good", 0.39, 1.6, "too few packets to judge, loss 39.0% in runs of 1.6, "),
        ("poor", 0.39, 1.6, "POOR, loss 39.0% in runs of 1.6, "),
    ],
)
def test_a_links_state_never_contradicts_the_loss_beside_it(relay, state, loss, burst, words):
    link = json.loads(show(relay, "--json").stdout)["links"]["forward"]
    assert ", ".join(wording.link(link | {"state": state, "loss": loss, "burst": burst})).startswith(words)


def test_its_json_agrees_with_the_metrics(relay):
    shown = json.loads(show("--metrics", relay, "--json").stdout)
    assert shown["traffic"]["forward"]["packets_received"] == metric(relay, "packets_received_total") > 1400


def test_it_watches_until_interrupted_even_while_there_is_no_node(relay, running):
    watching = running.start("status", relay, "--watch", "--json")
    lonely = running.start("status", running.address(), "--watch")
    eventually(lambda: watching.stdout.count("\n") >= 2 and lonely.stderr.count("no status") >= 2)
    for process in (watching, lonely):
        process.popen.send_signal(signal.SIGINT)
        ended(process)
    assert {json.loads(line)["role"] for line in watching.stdout.splitlines()} == {"relay"}


def test_with_no_node_it_fails_and_names_the_flag(running):
    address = running.address()
    result = show(address)
    assert (result.exit_code, f"--metrics {address}" in result.stderr) == (1, True)
    assert show().exit_code == 2


def test_its_json_is_standard_even_for_a_link_that_loses_everything(running):
    listen = running.address()
    running.serve("relay", listen, "--next", running.address(), "--loss", "100%")
    running.ready()
    shown = json.loads(show(listen, "--json").stdout, parse_constant=pytest.fail)
    assert shown["links"]["forward"]["loss"] == 1


def test_repair_that_was_not_needed_is_no_drop_and_long_lines_wrap(relay):
    shown = json.loads(show(relay, "--json").stdout)
    drops = shown["traffic"]["forward"]["drops"]
    drops |= dict.fromkeys(drops, 10**9) | {"dependent": 5, "late": 2}
    shown["far_end"] = {"up": False, "hops": 1, "problem": "a long story " * 30}
    text = "\n".join(lines := list(status._lines(shown, 17)))
    assert "7 packets came when they were no longer needed" in text
    assert [word in text for word in ("dependent", " late", "socket_overflow")] == [False, False, True]
    assert max(map(len, lines)) <= 80


def test_a_watched_node_that_has_gone_is_shown_as_gone(running):
    listen = running.address()
    node = running.serve("relay", listen, "--next", running.address())
    running.ready()
    watching = running.start("status", listen, "--watch")
    eventually(lambda: "relay, relayd" in watching.stdout)
    node.stop()
    eventually(lambda: "The relay has GONE" in watching.stdout)
    assert max(map(len, watching.stdout.splitlines())) <= 80
