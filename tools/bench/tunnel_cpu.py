"""What each role of a tunnel costs in CPU beside plain forwarders, and the most that a tunnel carries."""

import random
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from relayd.lab.processes import ProcessError
from tools.bench.load import Load
from tools.bench.report import FLAT, Figures, Options, Rows, Section, add_ratios, ratio
from tools.bench.rig import Rig, attached, cpu_seconds, peak_mib

DATAGRAM = random.Random(1).randbytes(1200)
PACED_RATE = 2000
CPU, RATE = "µs a datagram", "datagrams a second"
OURS, SOCAT, FLOOR = "entry and exit, key", "two socats", "two C forwarders"
_SUSTAINED, _STEP, _FIRST_RATE = 0.999, 2**0.25, 16_000


class Scene(NamedTuple):
    rate: int  # datagrams a second
    loss: int  # percent, on both links
    clients: int  # which take turns
    most: float  # that a relay should cost, against the forwarder

    def __str__(self) -> str:
        return f"{self.rate} a second, {self.loss}% loss" + f", {self.clients} clients" * (self.clients > 1)


_FEW, _MANY = Scene(2000, 0, 200, 1.8), Scene(2000, 0, 2000, 1.8)
_SCENES = Scene(2000, 20, 1, 2.3), Scene(200, 10, 1, 3.7), Scene(2000, 0, 1, 1.8), _FEW, _MANY


def _load(rig: Rig, clients: int = 1) -> Load:
    return Load(rig, lambda count: [DATAGRAM] * count, clients=clients)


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


def _three_nodes(rig: Rig, load: Load, relay: bool, loss: int) -> list[int]:
    """Returns the process ids of the entry, the node in the middle, and the exit."""
    key = "--key-file", rig.key_file

    def link_to(target: str) -> str:
        if loss:
            rig.serve(
                "link", entrance := rig.address(), "--next", target, "--loss", f"{loss}%", "--delay", "1ms"
            )
        return entrance if loss else target

    middle, far = rig.address(), rig.address()
    exit_, onward = rig.serve("exit", far, "--target", load.sink, *key).popen.pid, link_to(far)
    between = (
        rig.serve("relay", middle, "--next", onward, *key).popen.pid
        if relay
        else rig.forwarder(middle, onward)
    )
    entry = rig.serve("entry", load.entrance, "--next", link_to(middle), *key).popen.pid
    rig.ready()
    return [entry, between, exit_]


def in_a_tunnel(options: Options, relay: bool, scene: Scene) -> Figures:
    with Rig() as rig:
        load, rate = _load(rig, scene.clients), scene.rate
        pids = _three_nodes(rig, load, relay, scene.loss)
        load.offer(options.size(6.0, 0.3), rate)  # until the links' loss is known
        with attached(options.attach if relay else "", pids):
            before = [cpu_seconds(pid) for pid in pids]
            tally = load.offer(options.size(4.0, 0.5), rate)
            entry, middle, exit_ = (
                (cpu_seconds(pid) - then) / tally.offered * 1e6
                for pid, then in zip(pids, before, strict=True)
            )
        if tally.arrived < 0.8 * tally.offered:
            raise ProcessError(f"not a fair run: {tally.arrived} of {tally.offered} arrived")
        return {
            CPU: middle,
            "the entry's": entry,
            "the exit's": exit_,
            "out/in": tally.arrived / tally.offered,
            "the exit's MiB": peak_mib(pids[-1]),
        }


def highest_rate(options: Options) -> Figures:
    """The rate rises in steps, until one loses too much twice."""
    with Rig() as rig:
        load = _load(rig)
        _three_nodes(rig, load, True, 0)
        load.offer(options.size(2.0, 0.3), PACED_RATE)

        def holds(rate: float) -> bool:
            seconds = options.size(3.0, 0.2)
            tally = load.flood(seconds, rate)
            time.sleep(seconds / 6)
            return tally.arrived >= _SUSTAINED * rate * seconds

        sustained, rate = 0.0, float(_FIRST_RATE)
        while (holds(rate) or holds(rate)) and not (options.quick and sustained):
            sustained, rate = rate, rate * _STEP
        return {RATE: sustained, "Mbit/s": sustained * len(DATAGRAM) * 8 / 1e6}


def _ends(section: Section) -> None:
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
        against = ratio(rows, name.format(OURS), name.format(SOCAT), CPU)
        section.at_most(f"CPU against two socats, {how}", against, 1.5)


def _middle(section: Section) -> None:
    rows: Rows = {}
    for scene in _SCENES:
        floor, ours = f"{scene}: C forwarder", f"{scene}: relay"
        measure = partial(in_a_tunnel, section.options, scene=scene)
        pair = section.medians({floor: partial(measure, False), ours: partial(measure, True)})
        add_ratios(pair, CPU, floor, "× C")
        rows |= pair
        section.at_most(
            f"a relay against the C forwarder, at {scene}", ratio(rows, ours, floor, CPU), scene.most
        )
    section.table(
        "The middle of a keyed tunnel",
        "User plus system time for each of the application's datagrams, with default settings.",
        rows,
    )
    for column in "the entry's", "the exit's":
        growth = ratio(rows, f"{_MANY}: relay", f"{_FEW}: relay", column)
        section.at_most(f"{column} CPU a datagram, with ten times the clients", growth, FLAT)


def run(section: Section) -> None:
    _ends(section)
    _middle(section)
    section.table(
        f"The highest rate at {_SUSTAINED:.1%} delivery",
        "Through a keyed entry, relay and exit on clean links, which share the cores with the load's source.",
        section.medians({"highest rate": partial(highest_rate, section.options)}, 1),
    )
