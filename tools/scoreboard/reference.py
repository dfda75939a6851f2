"""The reference paths and loads: steady, lossy links of the kinds that relayd is for.

They are samples, so tune on the random ones. Their rates count Ethernet's header, as tc does.
"""

import math
from dataclasses import replace
from typing import Any

from relayd.lab.bottleneck import Queue
from relayd.lab.channel import ETHERNET, Impairment
from relayd.lab.fades import Fades
from relayd.planning import parse_loss
from tools.scoreboard import paths
from tools.scoreboard.model import Bulk, Carrier, Case, KeyFrames, Live, Path

ONE_CHANNEL = Queue()  # marks links that share a channel. `Links` gives each run a fresh one
FILE_SECONDS = 60.0  # that a file would last at capacity
_PATIENCE, _LEAST_PATIENCE = 50, 120.0  # times as long as that, and seconds on top
FRAME_RATE, _KEY_FRAME_EVERY, _KEY_FRAME_WEIGHT = 25, 50, 5  # a second; frames; times the size of the others
_SETTLING, _SETTLING_DATAGRAMS = 3.0, 200  # seconds and datagrams that do not count, on top of a round trip


def file_case(hops: Path, most_bytes: float = math.inf) -> Case:
    size = max(round(min(paths.capacity(hops) * FILE_SECONDS, most_bytes)), 1)
    limit = _PATIENCE * (paths.least_seconds(hops, size) + paths.round_trip(hops)) + _LEAST_PATIENCE
    return Case((hops,), Bulk(size, limit), only=Carrier.FILE)


def live_case(
    hops: Path, rate: float, size: int, seconds: float, latency: float = 0.05, video: bool = False
) -> Case:
    """So many `seconds` count. Video comes in frames, with a large one every two seconds."""
    start = max(_SETTLING, _SETTLING_DATAGRAMS / rate) + 2 * paths.empty_delay(hops, size)
    load = Live(rate, size, start + seconds, counted_from=start)
    if video:
        usual = rate / FRAME_RATE * _KEY_FRAME_EVERY / (_KEY_FRAME_EVERY - 1 + _KEY_FRAME_WEIGHT)
        key_frames = KeyFrames(_KEY_FRAME_EVERY, _KEY_FRAME_WEIGHT * usual)
        load = replace(load, frame_rate=FRAME_RATE, frame=usual, key_frames=key_frames)
    return Case((hops,), load, latency, only=Carrier.TUNNEL)


def _hop(megabits: float | None, delay_ms: float, loss_percent: float, queue: float, **more: Any) -> Path:
    return paths.path(paths.link(megabits, delay_ms, loss_percent, queue=queue, framing=ETHERNET, **more))


def _middle(outer: Path, middle: Path) -> Path:
    return outer + middle + outer


_ACCESS, _SATELLITE = _hop(50, 2, 10, 0.25), _hop(20, 300, 2, 0.25)
_NARROW_BACK = _SATELLITE[0]._replace(back=replace(_SATELLITE[0].back, rate=8000, queue=1.0))

PATHS: dict[str, Path] = {
    "satellite": _middle(_ACCESS, _SATELLITE),
    "narrow way back": (_NARROW_BACK, *_ACCESS),
    "slow radio": _hop(0.064, 20, 10, 2) * 3,
    "very slow radio": _hop(0.0096, 50, 10, 8) * 2,
    "one channel": _hop(6, 1, 15, 0.1, shared=ONE_CHANNEL) * 3,
    "short queue": _middle(_hop(None, 10, 10, 0), _hop(10, 10, 10, 0.005)),
    "policer": _middle(_hop(None, 10, 5, 0), _hop(10, 10, 5, 0.03, policer=True)),
    "jitter": _middle(_hop(20, 10, 5, 0.2), _hop(20, 10, 5, 0.2, jitter=0.03)),
    "uneven": _hop(10, 5, 2, 0.1) + _hop(10, 5, 35, 0.1) + _hop(10, 5, 5, 0.1),
}


def _links(hops: int, delay_ms: float, loss: str = "0%", **more: Any) -> Path:
    return paths.path(Impairment(parse_loss(loss), delay_ms / 1e3, **more), hops)


_FADES = Fades(0.008, 0.08)
_FAR_FADES = live_case(_links(2, 80, fades=_FADES), 400, 1200, 25, 0.1)

LOADS: dict[str, Case] = {
    "near": live_case(_links(4, 1, "20%"), 2000, 1200, 5),
    "few rounds": live_case(_links(4, 5, "20%"), 400, 1200, 25),
    "bursts": live_case(_links(3, 5, "gemodel 2% 20%"), 400, 1200, 25),
    "near fades": live_case(_links(3, 5, fades=_FADES), 400, 1200, 25, 0.1),
    "far fades": _FAR_FADES,
    "far, 99.5%": replace(_FAR_FADES, delivery=0.995),
    "far": live_case(_links(2, 40, "1%"), 400, 1200, 25),
    "far video": live_case(_links(2, 40, "10%"), 400, 1200, 25, video=True),
    "voice": live_case(_links(3, 5, "10%"), 50, 172, 100),
    "game": live_case(_links(3, 5), 128, 80, 40),
    "crowded": live_case(_links(3, 5, "10%", rate=5.2e6 / 8), 400, 1200, 25),
    # 200 frames of MPEG-TS at 3 Mbit/s.
    "video, 1%": live_case(_links(3, 5, "1%"), 285, 1316, 8, 0.12, video=True),
    "video, 10%": live_case(_links(3, 5, "10%"), 285, 1316, 8, 0.12, video=True),
}

REFERENCE: dict[str, Case] = {name: file_case(hops) for name, hops in PATHS.items()} | LOADS
