"""MPEG-TS from ffmpeg over three lossy links: how many frames come out as they went in."""

import select
import socket
import subprocess
import time
from functools import partial
from pathlib import Path

from tools.bench import peers
from tools.bench.report import Figures, Section, figure
from tools.bench.rig import BUFFER_BYTES
from tools.bench.tunnel import COST, payload_bytes
from tools.scoreboard.model import Carrier, Live, Run
from tools.scoreboard.paths import link, path
from tools.scoreboard.real import tunnels
from tools.scoreboard.real.rig import rig_for
from tools.scoreboard.real.tunnels import SERVER_PORT, Tunnel

FRAMES, LATENCY_MS, HOPS = 200, 120, 3
INTACT = "frames intact"
_FFMPEG = "ffmpeg", "-nostdin", "-loglevel", "quiet"
_NULL_PACKETS = (b"\x47\x1f\xff\x10" + b"\xff" * 184) * 7  # which a decoder skips
_NULL_GAP, _FILL_TIME = 0.01, 1.1  # seconds
_FRAME_RATE = 25


def make_clip(folder: Path) -> Path:
    """8 s of moving pictures at 3 Mbit/s, with a key frame every 2 s."""
    clip = folder / "clip.ts"
    source = "-f", "lavfi", "-i", f"testsrc2=size=640x360:rate={_FRAME_RATE}", "-frames:v", str(FRAMES)
    subprocess.run([*_FFMPEG, *source, "-c:v", "mpeg2video", "-b:v", "3M", "-g", "50", clip], check=True)
    return clip


def frame_hashes(clip: Path) -> set[str]:
    decoded = subprocess.run([*_FFMPEG, "-i", clip, "-f", "framemd5", "-"], capture_output=True, text=True)
    return {line.split()[-1] for line in decoded.stdout.splitlines() if not line.startswith("#")}


def measure(tunnel: Tunnel, loss_percent: float) -> Figures:
    load = Live(_FRAME_RATE, len(_NULL_PACKETS), FRAMES / _FRAME_RATE)
    with rig_for(Run((path(link(None, 5, loss_percent), HOPS),), load, Carrier.UDP, seed=0)) as rig:
        clip, (host, port, _), received = make_clip(rig.folder), tunnel(rig), list[bytes]()
        filler, sink = rig.near.udp("0.0.0.0"), rig.far.udp("0.0.0.0", SERVER_PORT)
        sink.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)

        def fill() -> None:
            """Null packets let a carrier measure the path, and show it a loss at the clip's end."""
            for _ in range(round(_FILL_TIME / _NULL_GAP)):
                filler.sendto(_NULL_PACKETS, (host, port))
                _receive(sink, received, _NULL_GAP)

        fill()
        rig.wires.start_clock()
        output = "-c", "copy", "-f", "mpegts", f"udp://{host}:{port}?pkt_size={len(_NULL_PACKETS)}"
        ffmpeg = rig.near.start(*_FFMPEG, "-re", "-i", clip, *output)
        while ffmpeg.poll() is None:
            _receive(sink, received, 0.05)
        spent = payload_bytes(rig.wires.traffic())
        fill()
        copy = rig.folder / "copy.ts"
        copy.write_bytes(b"".join(each for each in received if each != _NULL_PACKETS))
        intact = frame_hashes(clip) & frame_hashes(copy)
        return {INTACT: len(intact), COST: spent / clip.stat().st_size}


def _receive(sink: socket.socket, received: list[bytes], seconds: float) -> None:
    end = time.monotonic() + seconds
    while select.select([sink], [], [], max(end - time.monotonic(), 0))[0]:
        received.append(sink.recv(65536))


def ours(*flags: object) -> Tunnel:
    return lambda rig: tunnels.udp(rig, "--latency", f"{LATENCY_MS}ms", *flags)


def run(section: Section) -> None:
    if not (section.has_namespaces() and section.has("ffmpeg", "ffmpeg")):
        return
    ways = {"plain forwarding": tunnels.bare, "relayd": ours(), "relayd --unordered": ours("--unordered")}
    for name, command, package, pair in (
        ("SRT", "srt-live-transmit", "srt-tools", peers.srt),
        ("RIST", "ristsender", "rist-tools", peers.rist),
    ):
        if section.has(command, package):
            ways[f"{name} end to end"] = pair(LATENCY_MS).end_to_end
            ways[f"{name} on every hop"] = pair(LATENCY_MS // HOPS).every_hop
    for loss in (1, 10):
        rows = section.medians(
            {f"{loss}%: {name}": partial(measure, way, loss) for name, way in ways.items()}, 1
        )
        section.table(
            f"Video at {loss}% loss",
            f"""{FRAMES} frames of MPEG-2 at 3 Mbit/s, over {HOPS} hops of 5 ms that lose {loss}% each way.
            Every carrier has {LATENCY_MS} ms for the whole path. A frame is intact if it decodes to the same
            bytes.""",
            rows,
        )
        section.at_least(f"{loss}%: {INTACT}", figure(rows, f"{loss}%: relayd", INTACT), FRAMES)
