"""The demo: one file over the same lossy links, by each scheme in turn, through real processes."""

import filecmp
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path as FilePath

from relayd.lab import processes
from relayd.lab.processes import Path, ProcessError, Processes
from relayd.planning import LossModel, independent, line_ranks
from relayd.planning.line import mean_rank

BATCH_SIZE = 16
SCHEMES = {
    "plain": "plain forwarding",
    "baseline": "baseline recoding",
    "adaptive": "adaptive recoding",
    "default": "adaptive with top-up",
}
LEAST_SHARE = 0.02  # plain forwarding is left out where less than this would arrive


@dataclass(frozen=True)
class Result:
    ranks: list[float]  # measured after each link; plain forwarding has the last alone
    rate: float  # file bytes for each byte of UDP payload on the busiest link
    seconds: float


def model_ranks(scheme: str, loss: LossModel, hops: int) -> list[float]:
    if scheme == "plain":
        return [BATCH_SIZE * (1 - loss.loss_rate) ** hop for hop in range(1, hops + 1)]
    line = line_ranks([loss] * hops, BATCH_SIZE, BATCH_SIZE, adaptive=scheme == "adaptive", systematic=True)
    return [mean_rank(shares) for shares in line]


def measure(scheme: str, file: FilePath, loss: LossModel, hops: int) -> Result:
    """Send the file, and check that it arrived identical. Raises ProcessError."""
    flags: list[object] = []
    if scheme != "default":
        # With no relays, the two ends are joined by one link that has all the loss.
        seen = independent(1 - (1 - loss.loss_rate) ** hops) if scheme == "plain" else loss
        policy = "adaptive" if scheme == "adaptive" else "baseline"
        flags = ["--loss", seen, "--budget", BATCH_SIZE, "--policy", policy, "--interleave", 1]
    with tempfile.TemporaryDirectory(prefix="relayd-demo-") as folder, Processes() as running:
        sink = running.address()
        receiver = running.serve("receive", sink, "--output", folder, *flags)
        path = Path(running, sink, [["--loss", loss]] * hops, None if scheme == "plain" else flags)
        running.ready()
        started = time.monotonic()
        sender = running.start("send", file.absolute(), "--next", path.entrance, "--timeout", "60s", *flags)
        if sender.popen.wait():
            raise ProcessError(f"{SCHEMES[scheme]} failed: {sender.stderr.strip()}")
        seconds = time.monotonic() - started
        if not filecmp.cmp(file, next(FilePath(folder).iterdir()), shallow=False):
            raise ProcessError(f"{SCHEMES[scheme]} delivered a different file")
        ranks = [processes.mean_rank(node.status()) for node in (*path.relays, receiver)]
        return Result(ranks, file.stat().st_size / path.busiest_bytes(), seconds)
