"""Check that a change which should alter no behaviour puts the same packets on the wire at the same times.

    python -m tools.same_packets HEAD --seeds 400

Each seed is a simulated chain, run by the working tree and by that revision. Half of the seeds are the mixed
faults of tools.chaos, and half are busy links with bottlenecks.
"""

import argparse
import hashlib
import logging
import random
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

from relayd.lab.chains import FileChain, TunnelChain
from relayd.lab.channel import Channel, Impairment
from relayd.planning import parse_loss
from relayd.protocol.settings import LinkSettings, SourceSettings
from tools import chaos


def run_busy(seed: int) -> None:
    rng = random.Random(seed)
    loss = parse_loss(rng.choice(["0%", "5%", "20%", "60%", "gemodel 6% 25%"]))
    rates, delays = [None, None, 2e4, 4e5, 2e6], [0.001, 0.005, 0.04, 0.6]
    path = [
        Impairment(loss, rng.choice(delays), rng.choice([0, 0, 0.01]), rng.choice(rates))
        for _ in range(rng.randint(1, 4))
    ]
    one_way = rng.random() < 0.1
    link = LinkSettings(
        loss=loss if one_way or rng.random() < 0.2 else None,
        budget=rng.choice([None, None, None, 8, 20.5]),
        adaptive=rng.random() < 0.8,
        systematic=rng.random() < 0.8,
        interleave=rng.choice([None, None, 1, 4]),
        rate=rng.choice([None, None, 3e5]),
    )
    source = SourceSettings(batch_size=rng.choice([None, None, 5, 64]), latency=rng.choice([0.05, 0.3]))
    if rng.random() < 0.5:
        FileChain(path, link, source, seed, one_way).send(rng.randbytes(1_500_000), limit=30)
    else:
        chain = TunnelChain(path, link, source, seed)
        for backward in (False, True):
            chain.offer(rng.choice([50, 300, 1000]), rng.choice([100, 1200, 1452]), 3, backward)
        chain.network.run(5)


def digest(seed: int) -> str:
    """The count and the hash of all that a seed's nodes send."""
    seen, packets, put = hashlib.sha256(), 0, Channel.put

    def put_and_hash(channel: Channel[bytes], tag: bytes, datagrams: list[bytes], now: float) -> None:
        nonlocal packets
        packets += len(datagrams)
        seen.update(repr((now, tag, list(map(len, datagrams)))).encode() + b"".join(datagrams))
        put(channel, tag, datagrams, now)

    with patch.object(Channel, "put", put_and_hash):
        (run_busy if seed % 2 else chaos.run)(seed // 2)
    return f"{packets} {seen.hexdigest()}"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("revision", nargs="?", help="without one, print the working tree's digests")
    parser.add_argument("--seeds", type=int, default=400)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    if arguments.revision is None:
        print("\n".join(map(digest, range(arguments.seeds))))
        return 0
    from tools import revisions  # an older tree, which runs this file too, may not have it

    command = [sys.executable, "-P", str(Path(__file__)), "--seeds", str(arguments.seeds)]
    environment = revisions.environment(revisions.build(arguments.revision))
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as other:
        ours = list(map(digest, range(arguments.seeds)))
        theirs = other.communicate()[0].splitlines()
    differing = [seed for seed, pair in enumerate(zip(ours, theirs, strict=True)) if pair[0] != pair[1]]
    packets = sum(int(line.split()[0]) for line in ours)
    print(f"{packets} packets from {arguments.seeds} seeds; {len(differing)} seeds differ", *differing[:20])
    return int(bool(differing))


if __name__ == "__main__":
    sys.exit(main())
