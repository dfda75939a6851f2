"""The CPU time of a tunnel's two ends for each datagram, beside two forwarders that code nothing."""

import random
from collections.abc import Callable
from functools import partial

from relayd.lab.processes import ProcessError
from tools.bench.load import Load
from tools.bench.report import Figures, Options, Section, add_ratios, ratio
from tools.bench.rig import Rig, attached

DATAGRAM = random.Random(1).randbytes(1200)
PACED_RATE = 2000
CPU = "µs a datagram"
OURS, SOCAT, FLOOR = "entry and exit, key", "two socats", "two C forwarders"


def _load(rig: Rig) -> Load:
    return Load(rig, lambda count: [DATAGRAM] * count)


def forwarders(options: Options, start: Callable[[Rig, str, str], int], rate: float | None) -> Figures:
    with Rig() as rig:
        load, middle = _load(rig), rig.address()
        load.through([start(rig, load.entrance, middle)], [start(rig, middle, load.sink)])
        load.offer(options.size(0.1, 0.02), rate)
        tally = load.offer(options.size(1.0, 0.1), rate)
        return {CPU: tally.microseconds, "out/in": tally.arrived / tally.offered}


def tunnel(options: Options, rate: float | None) -> Figures:
    with Rig() as rig:
        load, middle, key = _load(rig), rig.address(), ("--key-file", rig.key_file)
        exit_ = rig.serve("exit", middle, "--target", load.sink, *key)
        entry = rig.serve("entry", load.entrance, "--next", middle, *key)
        rig.ready()
        load.through([entry.popen.pid], [exit_.popen.pid])
        load.offer(options.size(2.0, 0.3), rate)  # the first guess at the loss is cautious
        before = entry.status()["traffic"]["forward"]["bytes_sent"]
        with attached(options.attach, load.pids):
            tally = load.offer(5.0 if options.attach else options.size(1.5, 0.2), rate)
        sent = entry.status()["traffic"]["forward"]["bytes_sent"] - before
        share = tally.arrived / tally.offered
        if share < 0.9:  # dropping is cheap
            raise ProcessError(f"not a fair run: out/in {share:.2f}\n{entry.stderr}{exit_.stderr}")
        return {
            CPU: tally.microseconds,
            "out/in": share,
            "wire bytes a byte": sent / tally.offered / len(DATAGRAM),
        }


def run(section: Section) -> None:
    options, socat = section.options, section.has("socat", "socat")
    for rate, name, how in (
        (None, "{}", "at saturation"),
        (PACED_RATE, "paced {}", f"at {PACED_RATE} a second"),
    ):
        cases = (
            {FLOOR: partial(forwarders, options, Rig.forwarder, rate)}
            | ({SOCAT: partial(forwarders, options, Rig.socat, rate)} if socat else {})
            | {OURS: partial(tunnel, options, rate)}
        )
        rows = section.medians({name.format(case): measure for case, measure in cases.items()})
        add_ratios(rows, CPU, name.format(SOCAT), "× socat")
        section.table(
            f"CPU per datagram {how}",
            f"""User plus system time of both processes, on a clean link with default settings. Datagrams of
            {len(DATAGRAM)} bytes arrive singly, and the server takes them singly.""",
            rows,
        )
        if rate is None:
            section.at_most("CPU against two socats, at saturation", ratio(rows, OURS, SOCAT, CPU), 1.5)
