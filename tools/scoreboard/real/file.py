"""A file from `relayd send` to `relayd receive`."""

import filecmp
import time
from pathlib import Path

import numpy as np

from tools.netlab.hosts import LabError
from tools.scoreboard.model import WARM_UP, Bulk, Result
from tools.scoreboard.paths import capacity
from tools.scoreboard.real.rig import Rig

_TOO_LARGE = 1.5  # times what the links carry in the time, for a file that must not end
_CHUNK = 16 << 20
_POLL = 0.01  # seconds


def random_file(folder: Path, size: int) -> Path:
    path, rng = folder / f"{size}.bin", np.random.default_rng(size)
    with path.open("wb") as file:
        for done in range(0, size, _CHUNK):
            file.write(rng.bytes(min(_CHUNK, size - done)))
    return path


def send(rig: Rig, load: Bulk) -> Result:
    size = load.size or round(_TOO_LARGE * load.seconds * sum(map(capacity, rig.run.paths)))
    file, output = random_file(rig.folder, size), rig.folder / "received"
    onward = rig.chain("receive", "--output", output)
    receiver = rig.nodes[0]
    time.sleep(WARM_UP)
    rig.wires.start_clock_at_next_packet()
    sender = rig.near.relayd("send", file, *onward)
    start = rig.wires.clock_start()
    while not sender.stdout:  # its one line is the verdict
        if sender.popen.poll():
            raise LabError(f"relayd send failed: {sender.stderr.strip()}")
        if time.monotonic() > start + load.seconds:
            arrived = rig.far.status(receiver)["totals"]["bytes_arrived"]
            return Result(rig.wires.traffic(), arrived, load.seconds)
        time.sleep(_POLL)
    seconds, traffic = time.monotonic() - start, rig.wires.traffic()
    if not filecmp.cmp(file, output / file.name, shallow=False):
        raise LabError("the file that arrived differs from the one sent")
    return Result(traffic, size, seconds)
