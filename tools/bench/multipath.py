"""Files and a stream over two paths: both good, one of them cut, and one of them bad."""

import threading
from functools import partial

from relayd.lab import processes
from tools.bench import transfer
from tools.bench.paths import flags_of
from tools.bench.report import Figures, Section, add_ratios, figure
from tools.bench.rig import Rig
from tools.bench.stream import Stream
from tools.paths.model import Hop, Path
from tools.paths.reference import hop

SHARE, SPEED, DELIVERED, OUT_OF_ORDER = "share %", "× alone", "delivered %", "out of order"
RADIO, MODEM = [hop(6, 3, 10, 0.1)] * 2, [hop(9, 35, 2, 0.1)]
BAD = {"60% loss": [hop(6, 5, 60, 0.1)], "600 ms": [hop(6, 600, 0, 0.1)]}
_RATE, _SIZE = 250, 1200  # of the stream: datagrams a second, and their bytes


def _lay(rig: Rig, sink: str, paths: list[list[Hop]], cut: int | None, seconds: float) -> list[object]:
    """Returns the source's flags. The last link of path `cut` ends after so many seconds."""
    key = "--key-file", rig.key_file
    chains = [processes.Path(rig, sink, [flags_of(each) for each in hops], key) for hops in paths]
    rig.ready()
    if cut is not None:
        threading.Timer(seconds, chains[cut].links[-1].popen.kill).start()
    return [*(f"--next={chain.entrance}" for chain in chains), *key]


def send_file(seconds: float, good: list[list[Hop]], bad: list[list[Hop]], cut: int | None = None) -> Figures:
    capacity = sum(Path(tuple(hops)).capacity for hops in good)
    with Rig() as rig:
        sink, output = rig.address(), rig.folder / "out"
        rig.serve("receive", sink, "--output", output, "--key-file", rig.key_file)
        file = transfer.random_file(rig.folder, round(seconds * capacity))
        done = transfer.send(rig, file, output, *_lay(rig, sink, bad + good, cut, seconds * 0.7))
    return {SHARE: 100 * done.size / done.seconds / capacity}


def send_stream(seconds: float, paths: list[list[Hop]], cut: int | None = None) -> Figures:
    with Rig() as rig:
        stream, entry, sink = Stream(rig, _SIZE, tcp=False), rig.address(), rig.address()
        rig.serve("exit", sink, "--target", stream.server, "--key-file", rig.key_file)
        rig.serve("entry", entry, "--latency", "200ms", *_lay(rig, sink, paths, cut, 1 + seconds / 2))
        rig.ready()
        stream.connect(entry)
        sent = stream.send(seconds, _RATE)
        stream.settle(2)
    return {DELIVERED: 100 * len(stream.delays(sent)) / len(sent), OUT_OF_ORDER: stream.out_of_order}


def run(section: Section) -> None:
    seconds, cuts = section.options.size(15, 2), {"radio cut": 0, "modem cut": 1}
    cases = {"both": partial(send_file, seconds, [RADIO, MODEM], [])}
    cases |= {name: partial(send_file, seconds, [RADIO, MODEM], [], cut) for name, cut in cuts.items()}
    cases["modem alone"] = partial(send_file, seconds, [MODEM], [])
    cases |= {f"modem and {name}": partial(send_file, seconds, [MODEM], [hops]) for name, hops in BAD.items()}
    rows = section.medians(cases, 1)
    add_ratios({name: row for name, row in rows.items() if "modem a" in name}, SHARE, "modem alone", SPEED)
    section.table(
        "A file over two paths",
        f"""Keyed. The radio is 2 × 6M 3 ms 10%, and the modem 9M 35 ms 2%. The file would last {seconds} s
        at the sum of the good paths' capacities. A cut comes after 70% of that.""",
        rows,
    )
    section.at_least(f"both: {SHARE}", figure(rows, "both", SHARE), 85)
    for name in BAD:
        section.at_least(f"modem and {name}: {SPEED}", figure(rows, f"modem and {name}", SPEED), 0.97)

    cases = {
        f"stream, {name}": partial(send_stream, seconds, [RADIO, MODEM], cut) for name, cut in cuts.items()
    }
    cases |= {
        f"stream, radio and {name}": partial(send_stream, seconds, [RADIO, hops])
        for name, hops in BAD.items()
    }
    rows = section.medians(cases, 1)
    section.table(
        "A stream over two paths",
        f"{_RATE} datagrams a second of {_SIZE} bytes for {seconds} s, with --latency 200ms.",
        rows,
    )
    for name, row in rows.items():
        section.at_least(f"{name}: {DELIVERED}", row[DELIVERED], 99.9)
        section.at_most(f"{name}: {OUT_OF_ORDER}", row[OUT_OF_ORDER], 0)
