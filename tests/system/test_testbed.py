"""tools/testbed, run as a user runs it, and the probe that it trusts."""

import json
import os
import random
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from relayd.planning import independent, parse_loss
from tests.namespaces_needed import require_namespaces
from tools.netlab.command import shape_and_verify
from tools.netlab.hosts import LabError, Network, wait_until
from tools.netlab.probe import DATAGRAMS, TRAIN, Losses
from tools.netlab.shaping import Netem, Nftables, Shape

TESTBED = Path(__file__).parents[2] / "tools" / "testbed"


@contextmanager
def started(folder, *flags):
    command, env = [sys.executable, TESTBED, *flags], os.environ | {"TMPDIR": str(folder)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=env, process_group=0, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def run(folder, *flags):
    with started(folder, *flags) as process:
        output, errors = process.communicate(timeout=150)
    return process.returncode, output, errors


def test_a_keyed_transfer_crosses_links_whose_loss_is_per_datagram(tmp_path):
    require_namespaces("nft")
    code, output, errors = run(tmp_path, "--hops", "2", "--rate", "20mbit", "--size", "500kB", "--json")
    assert code == 0, errors
    report = json.loads(output)
    assert ("no netem" in errors) == (report["shaper"] == "nftables")
    assert "verified" in report["summary"]
    assert len(report["hops"]) == 2
    for hop in report["hops"]:
        assert hop["keyed"]
        assert hop["bytes_received"] > 500_000
        for direction in ("forward", "return"):
            assert hop[direction]["rate"] == pytest.approx(0.2, abs=0.04)
            assert hop[direction]["mean_run"] == pytest.approx(1 / 0.8, abs=0.15)
    assert list(tmp_path.iterdir()) == []


def test_a_node_that_fails_is_reported_with_its_own_words(tmp_path):
    require_namespaces("nft")
    code, output, errors = run(tmp_path, "--hops", "1", "--size", "1kB", "--", "--policy", "greedy")
    assert (code, output) == (1, "")
    assert '"greedy" is not one of' in errors
    assert list(tmp_path.iterdir()) == []


def namespace_of(pid):
    with suppress(OSError):  # it has ended
        return os.readlink(f"/proc/{pid}/ns/net")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_nothing_is_left_running_after_a_signal_in_mid_transfer(tmp_path, number):
    require_namespaces("nft")
    with started(tmp_path, "--hops", "1", "--rate", "1mbit") as process:
        wait_until(lambda: list(tmp_path.glob("*/received/.*")), "the transfer to begin", 60)
        children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
        wait_until(lambda: len(children.read_text().split()) == 2, "the sender and the receiver")
        nodes = children.read_text().split()
        namespaces = {namespace_of(pid) for pid in nodes} - {None, namespace_of("self")}
        assert len(namespaces) == 2
        os.killpg(process.pid, number)  # as a terminal sends Ctrl-C
        errors = process.communicate(timeout=60)[1]
    wait_until(lambda: not any(map(namespace_of, nodes)), "the nodes to end")
    mounts = Path("/proc/self/mountinfo").read_text()
    assert not any(namespace in mounts for namespace in namespaces)  # only a mount could still hold one
    if number == signal.SIGINT:
        assert process.returncode == 130
        assert "Traceback" not in errors
        assert list(tmp_path.iterdir()) == []


def test_a_link_that_loses_whole_trains_is_caught():
    class Naive(Nftables):
        def apply(self, link, shape):
            super().apply(link, Shape(shape.loss, whole_trains=True))

    require_namespaces("nft")
    with Network() as network, pytest.raises(LabError, match=r"in runs of 1\d\.\d\d, where"):
        shape_and_verify(Naive(), network.line(1)[0], Shape(independent(0.2)))


@pytest.mark.parametrize("spec", ["0.1%", "20%", "gemodel 6.25% 25%", "state 5% 25% 10% 50% 1%"])
def test_the_probe_accepts_what_the_model_gives(spec):
    model = parse_loss(spec)
    lost = model.sampler(random.Random(1))
    assert all(Losses.of([lost() for _ in range(DATAGRAMS)]).fit(model) for _ in range(30))


@pytest.mark.parametrize(
    ("asked", "real", "train"),
    [
        ("20%", "10%", 1),
        ("20%", "0%", 1),
        ("0%", "1%", 1),
        ("gemodel 6.25% 25%", "20%", 1),
        ("5%", "5%", TRAIN),
    ],
)
def test_the_probe_refuses_another_rate_or_another_run(asked, real, train):
    lost = parse_loss(real).sampler(random.Random(1))
    trace = [each for _ in range(DATAGRAMS // train) for each in [lost()] * train]
    assert not Losses.of(trace).fit(parse_loss(asked))


@pytest.mark.parametrize(
    ("shape", "mend"),
    [
        (Shape(delay=0.01), "leave out --delay"),
        (Shape(parse_loss("gemodel 6.25% 25%")), 'write --loss "20%"'),
    ],
)
def test_nftables_refuses_what_only_netem_can_do(shape, mend):
    Netem().check(shape)
    with pytest.raises(LabError, match=f"no netem.*{mend}"):
        Nftables().check(shape)
