"""The named rows: recorded links, made-up links, and TCP over long links."""

import pathlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

from relayd.lab import recordings
from relayd.lab.channel import IP_AND_UDP, Impairment
from relayd.lab.radio import HalfDuplex
from relayd.lab.shapes import Series, Stalls, Wander
from tools.scoreboard.model import Bulk, Carrier, Case, Draw, Hop, KeyFrames, Live, Path, Row
from tools.scoreboard.paths import LEAST_QUEUE_BYTES, MBIT, capacity, link, path

STRETCH = 30.0  # seconds of a recording that one run takes
_DATAGRAM = 1200  # bytes


def _fixed(hops: Path, load: Bulk | Live, **more: Any) -> Row:
    return lambda _: Case((hops,), load, **more)


_DEEP = link(8, 25, queue_packets=300)
_VOICE = Live(50, 172, 30)
THIN = Live(20, 100, 20, counted_from=5)  # by then the bulk flow has filled the queue
_DIP = Series(2.0, tuple(rate * MBIT for rate in (20, 20, 1, 1, 1, 20, 20, 20)))
_JITTER = path(link(20, 20, jitter=0.1))
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # the fractional parts of its multiples spread evenly, however few are taken


def _long_stalls(draw: Draw) -> Case:
    """Nothing else on this link is random, so each draw meets the stalls at another phase."""
    stalls = Stalls(0.2, 2, phase=draw.seed * _GOLDEN_RATIO % 1)
    return Case((path(replace(_DEEP, stalls=stalls)),), Bulk(14_000_000, 40))


MADE_UP: dict[str, Row] = {
    "deep-queue": _fixed(path(_DEEP), Bulk(14_000_000, 40)),
    "long-stalls": _long_stalls,
    "short-stalls": _fixed(
        path(replace(_DEEP, delay=0.003, stalls=Stalls(0.06, 0.1, 0.4))), Bulk(12_000_000, 40)
    ),
    "wander": _fixed(
        path(replace(_DEEP, rate=None, capacity=Wander(MBIT, 12 * MBIT, 0.5))), Bulk(12_000_000, 34)
    ),
    "half-duplex": _fixed(path(link(0.0576, 5, half_duplex=HalfDuplex(0.05))), Bulk(80_000, 60)),
    "deep-queue/thin": _fixed(path(_DEEP), Bulk(None, THIN.seconds, thin=THIN)),
    "key-frames": _fixed(path(link(5, 20, queue_packets=300)), Live(25, 1200, 24, 3, KeyFrames(50, 150))),
    "narrow-voice": _fixed(path(link(0.1, 20, 2)), _VOICE),
    "half-duplex-voice": _fixed(
        path(link(0.25, 5, 2, half_duplex=HalfDuplex(0.03))), replace(_VOICE, echo=True)
    ),
    "telemetry": _fixed(path(link(0.0576, 20, 5), 2), Live(50, 40, 30)),
    "reordering": _fixed(_JITTER, Live(200, 1200, 20)),
    "after-a-dip": _fixed(
        path(link(None, 20, 2, capacity=_DIP, queue_bytes=LEAST_QUEUE_BYTES)),
        Live(200, 1200, 12, counted_from=10),
    ),
    "busy-cores": _fixed(path(link(None, 1, 20), 4), Live(2000, 1200, 5), busy=True),
    "radio-and-modem": lambda _: Case(
        (path(link(6, 3, 10), 2), path(link(9, 35, 2))), Bulk(None, 15), only=Carrier.FILE
    ),
}

LONG: dict[str, Row] = {
    f"{name}/{label}": _fixed(hops, Bulk(size, 60, fetch=True))
    for name, hops in (("satellite-fetch", path(link(20, 300, 2))), ("3-hop-fetch", path(link(20, 20, 2), 3)))
    for label, size in (("100kB", 100_000), ("1MB", 1_000_000), ("20MB", 20_000_000))
}

_MODEMS = {"verizon": "Verizon-LTE-short", "att": "ATT-LTE-driving-2016", "tmobile": "TMobile-UMTS-driving"}


@cache
def _stretch(read: Callable[[pathlib.Path], Any], file: pathlib.Path, stretch: int) -> Any:
    part = read(file).stretch(stretch * STRETCH, STRETCH)
    if not (part.values if isinstance(part, Series) else part.times):
        raise ValueError(f"{file}: has nothing after {stretch * STRETCH:g} s")
    return part


def _cellular(name: str, folder: pathlib.Path, stretch: int) -> Path:
    """Data goes up. The delay was not recorded."""
    files = (folder / "mahimahi" / f"{name}.{way}" for way in ("up", "down"))
    return (Hop(*(link(None, 20, capacity=_stretch(recordings.read_mahimahi, f, stretch)) for f in files)),)


def _leocc(folder: pathlib.Path, stretch: int) -> Path:
    rate = _stretch(recordings.read_mahimahi, folder / "leocc" / "bw_example.txt", stretch)
    delays = _stretch(recordings.read_leocc_delays, folder / "leocc" / "delay_example.txt", stretch)
    return path(link(None, 0, capacity=rate, delays=delays))


def _irtt(folder: pathlib.Path, stretch: int) -> Path:
    """Data goes down. The files last 100 s, so the fourth stretch is their last 10 s, repeated."""

    def one(way: str) -> Impairment:
        delays, losses = (folder / "irtt" / f"LEO_{way}_{kind}-000001-12h.txt" for kind in ("delay", "loss"))
        return link(
            10,
            0,
            delays=_stretch(recordings.read_irtt_delays, delays, stretch),
            blackouts=_stretch(recordings.read_irtt_losses, losses, stretch),
        )

    return (Hop(one("downlink"), one("uplink")),)


def _orbit(folder: pathlib.Path, stretch: int) -> Path:
    """Six directions replay every sixth file, the forward ones first. A later stretch deals one place on."""
    files = sorted((folder / "orbit").iterdir())
    if len(files) < 6:
        raise ValueError(f"{folder / 'orbit'}: needs a file for each of six directions")
    ways = [
        link(5, 3, erasures=b"".join(map(recordings.read_orbit, files[(way + stretch) % 6 :: 6])))
        for way in range(6)
    ]
    return tuple(map(Hop, ways[:3], ways[3:]))


def _stream(hops: Path) -> Live:
    """At half the mean capacity."""
    return Live(capacity(hops) / 2 / (_DATAGRAM + IP_AND_UDP), _DATAGRAM, STRETCH)


def recorded(folder: pathlib.Path) -> dict[str, Row]:
    """The rows for a folder with `mahimahi`, `leocc`, `irtt` and `orbit` in it. Files are read on use."""
    links = {name: partial(_cellular, file) for name, file in _MODEMS.items()}
    links |= {"leocc": _leocc, "irtt": _irtt, "orbit": _orbit}

    def case(names: list[str], load: Bulk | None, draw: Draw) -> Case:
        paths = tuple(links[name](folder, draw.stretch) for name in names)
        return Case(paths, load or _stream(paths[0]))

    rows: dict[str, Row] = {}
    for name in links:
        rows[f"{name}/bulk"] = partial(case, [name], Bulk(None, STRETCH))
        rows[f"{name}/stream"] = partial(case, [name], None)
    rows["verizon/thin"] = partial(case, ["verizon"], Bulk(None, THIN.seconds, thin=THIN))
    rows["three-modems/stream"] = partial(case, list(_MODEMS), None)
    return rows
