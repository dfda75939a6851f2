"""A relay's CPU time per packet beside forwarders that code nothing, its growth, and its footprint."""

import time
from collections.abc import Callable
from functools import partial

from relayd.daemon import keyfile
from relayd.lab.processes import Process, ProcessError, mean_rank
from tools.bench.load import Load
from tools.bench.report import Figures, Options, Section, add_ratios, figure, ratio
from tools.bench.rig import Rig, attached, cpu_seconds, peak_mib, with_children
from tools.bench.upstream import BATCH_SIZE, LOSS, Upstream

PACED_RATE = 2000
FLAGS = "--one-way", "--recoding", "random", "--budget", BATCH_SIZE, "--loss", LOSS
CPU, MEMORY, SPEED = "µs a packet", "peak MiB", "packets/s while busy"
FLOOR, SOCAT, KEYED = "C forwarder", "socat", "relayd, key"
TRAINS = "relayd, key, GRO and GSO"
_ANNOUNCING = 0.5  # seconds: several times what a one-way link takes to announce its first keys


def _start(rig: Rig, upstream: Upstream, load: Load, *flags: object) -> Process:
    """Returns the relay, once its next link is up."""
    node = rig.serve("relay", load.entrance, "--next", load.sink, *FLAGS, *flags)
    rig.ready()
    load.through(with_children(node.popen.pid))
    for datagrams in upstream.introductions:
        load.prepare(datagrams)
    time.sleep(_ANNOUNCING)
    return node


def forwarder(options: Options, start: Callable[[Rig, str, str], int], rate: float | None = None) -> Figures:
    with Rig() as rig:
        load = Load(rig, Upstream())
        load.through([start(rig, load.entrance, load.sink)])
        load.offer(options.size(0.1, 0.02), rate)
        tally = load.offer(options.size(1.0, 0.1), rate)
        return {CPU: tally.microseconds, "out/in": tally.arrived / tally.offered}


def relay(
    options: Options,
    *flags: object,
    trains: bool = False,
    rate: float | None = None,
    flows: int = 1,
    peers: int = 1,
    loss: float = 0.0,
) -> Figures:
    with Rig() as rig:
        upstream = Upstream(keyfile.load(rig.key_file)[0], flows, peers, loss)
        load = Load(rig, upstream, trains)
        node = _start(rig, upstream, load, "--key-file", rig.key_file, *flags)
        warmed = 0
        while warmed < flows * BATCH_SIZE:  # every flow is known before the clock starts
            warmed += load.offer(options.size(0.25, 0.05), rate).offered
        with attached(options.attach, load.pids):
            tally = load.offer(5.0 if options.attach else options.size(1.0, 0.1), rate)
        rank, share = mean_rank(node.status()), tally.arrived / tally.offered
        # A relay that drops its input, or sees batches of low rank, would look cheap.
        if rank < 0.95 * BATCH_SIZE * (1 - loss) or share < 0.9:
            raise ProcessError(f"not a fair run: mean rank {rank:.2f}, out/in {share:.2f}\n{node.stderr}")
        figures = {CPU: tally.microseconds, "out/in": share, "mean rank": rank}
        figures[MEMORY] = max(map(peak_mib, load.pids))
        return figures if rate else figures | {SPEED: tally.offered / tally.busy}


def ready() -> Figures:
    with Rig() as rig:
        flags = "--next", rig.address(), "--key-file", rig.key_file
        listen, started = rig.address(), time.monotonic()
        rig.serve("relay", listen, *flags)
        rig.ready()
        return {"seconds": time.monotonic() - started}


def idle(options: Options) -> Figures:
    """After traffic, so that the timers of a known peer and flow are running."""
    with Rig() as rig:
        load = Load(rig, upstream := Upstream())
        pid = _start(rig, upstream, load, "--insecure").popen.pid
        load.offer(0.1, PACED_RATE)
        time.sleep(options.size(1.0, 0.3))
        before, seconds = cpu_seconds(pid), options.size(10.0, 0.3)
        time.sleep(seconds)
        return {"% of a core": (cpu_seconds(pid) - before) / seconds * 100}


def _saturated(section: Section, socat: bool) -> None:
    ours, theirs = partial(relay, section.options), partial(forwarder, section.options)
    flows, peers = "relayd, key, 1000 flows", "relayd, key, 1000 flows from 1000 peers"
    workers = [f"relayd, key, 2 peers, --workers {count}" for count in (1, 2)]
    rows = section.medians(
        {FLOOR: partial(theirs, Rig.forwarder)}
        | ({SOCAT: partial(theirs, Rig.socat)} if socat else {})
        | {
            KEYED: ours,
            "relayd, key, --gso off": partial(ours, "--gso", "off"),
            "relayd, key, 20% of the input lost": partial(ours, loss=0.2),
            TRAINS: partial(ours, trains=True),
            flows: partial(ours, flows=1000),
            "relayd, key, 100 flows from 100 peers": partial(ours, flows=100, peers=100),
            peers: partial(ours, flows=1000, peers=1000),
            workers[0]: partial(ours, "--workers", 1, flows=2, peers=2),
            workers[1]: partial(ours, "--workers", 2, flows=2, peers=2),
        }
    )
    add_ratios(rows, CPU, FLOOR, "× C")
    add_ratios(rows, CPU, SOCAT, "× socat")
    section.table(
        "CPU per packet at saturation",
        f"""User plus system time for each packet received, with `{" ".join(map(str, FLAGS))}`, M=16, q=256
        and full-size packets. Each process always finds a backlog and loses nothing. Datagrams arrive singly
        and the sink takes them singly, but for the cases with GRO, which loopback flatters.""",
        rows,
    )
    section.at_most("CPU with a key against the C forwarder", ratio(rows, KEYED, FLOOR, CPU), 1.8)
    section.at_most("the same with GRO and GSO", ratio(rows, TRAINS, FLOOR, CPU), 1.0)
    section.at_most("CPU with a key against socat", ratio(rows, KEYED, SOCAT, CPU), 1.0)
    section.at_most("CPU at 1000 flows against 1", ratio(rows, flows, KEYED, CPU), 1.5)
    section.at_most("the same from 1000 peers", ratio(rows, peers, KEYED, CPU), 1.4)
    section.at_least("speed of 2 workers against 1", ratio(rows, workers[1], workers[0], SPEED), 1.0)
    section.at_most("MiB under load, with a key", figure(rows, KEYED, MEMORY), 56)
    section.at_most("the same with 1000 peers", figure(rows, peers, MEMORY), 66)


def _paced(section: Section, socat: bool) -> None:
    options = section.options
    rows = section.medians(
        {f"paced {FLOOR}": partial(forwarder, options, Rig.forwarder, PACED_RATE)}
        | ({f"paced {SOCAT}": partial(forwarder, options, Rig.socat, PACED_RATE)} if socat else {})
        | {f"paced {KEYED}": partial(relay, options, rate=PACED_RATE)}
    )
    add_ratios(rows, CPU, f"paced {FLOOR}", "× C")
    add_ratios(rows, CPU, f"paced {SOCAT}", "× socat")
    section.table(
        f"CPU per packet at {PACED_RATE} a second",
        "The same packets, evenly spaced, so that each one wakes the process.",
        rows,
    )


def run(section: Section) -> None:
    socat = section.has("socat", "socat")
    _saturated(section, socat)
    _paced(section, socat)
    rows = section.medians({"ready": ready}) | section.medians({"idle": partial(idle, section.options)}, 1)
    section.table("Footprint", "From the start to listening, with a key; and one spell after traffic.", rows)
    section.at_most("seconds to be ready", figure(rows, "ready", "seconds"), 0.5)
    section.at_most("% of a core when idle", figure(rows, "idle", "% of a core"), 0.1)
