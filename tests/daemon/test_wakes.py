"""A real relay leaves packets to the engine, so how often Python runs does not follow their rate."""

import os
import time

import pytest

from relayd.lab.processes import Path
from tests.daemon.rig import metric, name_of, waiting

RATE, SECONDS = 2000, 5
# The event loop waits only in `pump`, which returns when Python has work. Each return adds a byte to a file.
COUNTING = """
import os
from relayd.native import udp

def pump(*arguments, real=udp.pump, tally=os.open(os.environ["TALLY"], os.O_WRONLY)):
    os.write(tally, b".")
    return real(*arguments)

udp.pump = pump
"""


def test_at_2000_datagrams_a_second_and_20_percent_loss_a_relay_wakes_python_at_most_30_times_a_second(
    running, udp, tmp_path
):
    (tmp_path / "sitecustomize.py").write_text(COUNTING)
    (tally := tmp_path / "tally").touch()
    counted = os.environ | {"PYTHONPATH": str(tmp_path), "TALLY": str(tally)}
    server, (entry, relay, exit_) = udp(), (running.address() for _ in range(3))
    before, after = (Path(running, to, [["--loss", "20%", "--delay", "5ms"]]) for to in (relay, exit_))
    running.serve("exit", exit_, "--target", name_of(server))
    running.serve("relay", relay, "--next", after.entrance, env=counted)
    running.serve("entry", entry, "--next", before.entrance)
    running.ready()
    client = udp(entry)

    def stream(seconds):
        started, arrived = time.monotonic(), 0
        for number in range(RATE * seconds):
            while waiting(server, max(started + number / RATE - time.monotonic(), 0)):
                arrived += bool(server.recv(2000))
            client.send(bytes(1000))
        return arrived

    stream(2)  # in which the links connect and are measured
    earlier, started = tally.stat().st_size, time.monotonic()
    arrived = stream(SECONDS)
    wakes = (tally.stat().st_size - earlier) / (time.monotonic() - started)
    print(f"{wakes:.1f} wakes a second")
    assert 0 < wakes <= 30
    assert arrived > 0.9 * RATE * SECONDS  # with no repair, 64% would
    assert metric(relay, "link_loss_ratio", direction="forward") == pytest.approx(0.2, abs=0.05)
