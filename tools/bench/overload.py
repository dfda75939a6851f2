"""What a relay delivers when it is short of CPU, beside one that repairs nothing."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from tools.bench.load import Load
from tools.bench.report import Figures, Options, Section, figure
from tools.bench.rig import Rig, cpu_seconds
from tools.bench.tunnel_cpu import DATAGRAM

DELIVERED = "delivered %"
_RATES = 4000, 16_000, 32_000  # datagrams a second
_LINK, _LATENCY = ("--loss", "10%", "--delay", "20ms"), "50ms"  # which leaves no time to ask again
_RUNS, _PERIOD = 0.001, 0.01  # seconds for which the relay may run, in each so many
_OURS, _FORWARDING = "default", "no repair"


@contextmanager
def _throttled(pid: int) -> Iterator[None]:
    is_over = threading.Event()

    def throttle() -> None:
        while not is_over.wait(_RUNS):
            os.kill(pid, signal.SIGSTOP)
            time.sleep(_PERIOD - _RUNS)
            os.kill(pid, signal.SIGCONT)

    (thread := threading.Thread(target=throttle)).start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def measure(options: Options, rate: int, *flags: object) -> Figures:
    with Rig() as rig:
        load, key = Load(rig, lambda count: [DATAGRAM] * count), ("--key-file", rig.key_file)
        middle, link, far = rig.address(), rig.address(), rig.address()
        rig.serve("exit", far, "--target", load.sink, *key)
        rig.serve("link", link, "--next", far, *_LINK)
        relay = rig.serve("relay", middle, "--next", link, *key, *flags)
        rig.serve("entry", load.entrance, "--next", middle, "--latency", _LATENCY, *key)
        rig.ready()
        load.flood(options.size(2.0, 0.3), _RATES[0])
        with _throttled(pid := relay.popen.pid):
            load.flood(options.size(3.0, 0.2), rate)
            before, started = cpu_seconds(pid), time.monotonic()
            tally = load.flood(options.size(4.0, 0.3), rate)
            busy = (cpu_seconds(pid) - before) / (time.monotonic() - started)
        return {DELIVERED: 100 * tally.arrived / tally.offered, "% of a core": 100 * busy}


def run(section: Section) -> None:
    ways = {_OURS: (), _FORWARDING: ("--budget-cap", 1)}
    rates = section.options.size(_RATES, _RATES[:1])
    rows = section.medians(
        {
            f"{rate} a second, {way}": partial(measure, section.options, rate, *flags)
            for rate in rates
            for way, flags in ways.items()
        }
    )
    section.table(
        "A relay with a tenth of a core",
        f"""It is stopped for {1e3 * (_PERIOD - _RUNS):g} ms in each {1e3 * _PERIOD:g}. Its onward link has
        `{" ".join(_LINK)}`, and the tunnel has `--latency {_LATENCY}`, so repair is by spare packets. With no
        repair it has `--budget-cap 1`.""",
        rows,
    )
    for rate in rates:
        ours, theirs = (figure(rows, f"{rate} a second, {way}", DELIVERED) for way in ways)
        gain = None if ours is None or theirs is None else ours - theirs
        section.at_least(f"points over no repair, at {rate} a second", gain, 0)
