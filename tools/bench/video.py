"""MPEG-TS from ffmpeg over three lossy links: how many frames come out as they went in."""

import select
import socket
import subprocess
import time
from functools import partial
from pathlib import Path

from relayd.lab.processes import ProcessError
from tools.bench import carriers
from tools.bench.carriers import Carrier
from tools.bench.report import Figures, Section, figure
from tools.bench.rig import Rig, address_of, port_of

FRAMES, LATENCY_MS, HOPS = 200, 120, 3
INTACT = "frames intact"
_FFMPEG = "ffmpeg", "-nostdin", "-loglevel", "quiet"
_NULL_PACKETS = (b"\x47\x1f\xff\x10" + b"\xff" * 184) * 7  # which a decoder skips
_NULL_GAP, _CONNECT_TIME = 0.01, 60.0  # seconds


def make_clip(folder: Path) -> Path:
    """8 s of moving pictures at 3 Mbit/s, with a key frame every 2 s."""
    clip = folder / "clip.ts"
    source = "-f", "lavfi", "-i", "testsrc2=size=640x360:rate=25", "-frames:v", str(FRAMES)
    subprocess.run([*_FFMPEG, *source, "-c:v", "mpeg2video", "-b:v", "3M", "-g", "50", clip], check=True)
    return clip


def frame_hashes(clip: Path) -> set[str]:
    decoded = subprocess.run([*_FFMPEG, "-i", clip, "-f", "framemd5", "-"], capture_output=True, text=True)
    return {line.split()[-1] for line in decoded.stdout.splitlines() if not line.startswith("#")}


def measure(carrier: Carrier, loss: str) -> Figures:
    with Rig() as rig:
        clip, sink, filler, received = make_clip(rig.folder), rig.bound(), rig.bound(), list[bytes]()
        entrance, links = carrier.build(rig, [["--loss", loss, "--delay", "5ms"]] * HOPS, address_of(sink))
        rig.ready()

        def fill(seconds: float) -> None:
            """Null packets open the path, and show a carrier a loss at the clip's end."""
            for _ in range(round(seconds / _NULL_GAP)):
                filler.sendto(_NULL_PACKETS, ("127.0.0.1", port_of(entrance)))
                _receive(sink, received, _NULL_GAP)

        give_up = time.monotonic() + _CONNECT_TIME
        while not received:
            if time.monotonic() > give_up:
                raise ProcessError(f"nothing came through in {_CONNECT_TIME:.0f} s")
            fill(0.1)
        fill(1.0)
        before = [link.counts()["forward"]["bytes"] for link in links]
        output = "-c", "copy", "-f", "mpegts", f"udp://{entrance}?pkt_size={len(_NULL_PACKETS)}"
        with subprocess.Popen([*_FFMPEG, "-re", "-i", clip, *output]) as ffmpeg:
            while ffmpeg.poll() is None:
                _receive(sink, received, 0.05)
        spent = max(
            link.counts()["forward"]["bytes"] - then for link, then in zip(links, before, strict=True)
        )
        fill(carrier.holds)
        copy = rig.folder / "copy.ts"
        copy.write_bytes(b"".join(each for each in received if each != _NULL_PACKETS))
        intact = frame_hashes(clip) & frame_hashes(copy)
        return {INTACT: len(intact), "wire bytes a byte": spent / clip.stat().st_size}


def _receive(sink: socket.socket, received: list[bytes], seconds: float) -> None:
    end = time.monotonic() + seconds
    while select.select([sink], [], [], max(end - time.monotonic(), 0))[0]:
        received.append(sink.recv(65536))


def ours(*flags: object) -> Carrier:
    return carriers.relayd(entry_flags=("--latency", f"{LATENCY_MS}ms", *flags))


def run(section: Section) -> None:
    if not section.has("ffmpeg", "ffmpeg"):
        return
    ways = {"plain forwarding": carriers.plain(), "relayd": ours(), "relayd --unordered": ours("--unordered")}
    for name, command, package, pair in (
        ("SRT", "srt-live-transmit", "srt-tools", carriers.srt),
        ("RIST", "ristsender", "rist-tools", carriers.rist),
    ):
        if section.has(command, package):
            ways[f"{name} end to end"] = pair(LATENCY_MS).end_to_end()
            ways[f"{name} on every hop"] = pair(LATENCY_MS // HOPS).every_hop()
    for loss in ("1%", "10%"):
        rows = section.medians(
            {f"{loss}: {name}": partial(measure, way, loss) for name, way in ways.items()}, 1
        )
        section.table(
            f"Video at {loss} loss",
            f"""{FRAMES} frames of MPEG-2 at 3 Mbit/s, over {HOPS} hops of 5 ms that lose {loss} each way.
            Every carrier has {LATENCY_MS} ms for the whole path. A frame is intact if it decodes to the same
            bytes.""",
            rows,
        )
        section.at_least(f"{loss}: {INTACT}", figure(rows, f"{loss}: relayd", INTACT), FRAMES)
