"""Run a keyed chain under changing loss, and check that no node's memory or descriptors grow.

    python -m tools.soak --minutes 20

An entry, two relays and an exit carry echoed datagrams from clients that come and go, and a stream of files.
"""

import argparse
import asyncio
import filecmp
import os
import random
import statistics
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import asyncio_dgram

from relayd.daemon import keyfile, sockets, values
from relayd.lab.channel import Impairment
from relayd.lab.link import LossyLink
from relayd.lab.processes import Process, Processes
from relayd.planning import parse_loss
from relayd.protocol.sweeper import IDLE_TIMEOUT

LOSSES = [parse_loss(spec) for spec in ("0%", "5%", "20%", "30%", "gemodel 6.25% 25%", "gemodel 2% 15%")]
MEMORY_SLACK_MIB, DESCRIPTOR_SLACK = 4, 4
LEAST_ECHOED = 0.98  # of round trips; each step in loss costs a few


@dataclass
class Tally:
    sent: int = 0
    echoed: int = 0
    wrong: int = 0
    files: int = 0


def target(address: str) -> sockets.Target:
    found = sockets.literal(values.address(address))
    assert found
    return found


async def echo(address: str) -> None:
    stream = await asyncio_dgram.bind(target(address)[1])
    while True:
        await stream.send(*await stream.recv())


async def client(address: str, rng: random.Random, tally: Tally) -> None:
    """Send for a few seconds from a new port, and wait for the last echoes."""
    stream, waiting = await asyncio_dgram.connect(target(address)[1]), set[bytes]()

    async def listen() -> None:
        while True:
            datagram, _ = await stream.recv()
            tally.echoed += datagram in waiting
            tally.wrong += datagram not in waiting
            waiting.discard(datagram)

    listening = asyncio.create_task(listen())
    for _ in range(60):
        for _ in range(10):
            datagram = rng.randbytes(rng.choice([32, 200, 1200, 1452]))
            waiting.add(datagram)
            tally.sent += 1
            await stream.send(datagram)
        await asyncio.sleep(0.05)
    await asyncio.sleep(0.5)
    listening.cancel()
    stream.close()


async def clients(address: str, rng: random.Random, tally: Tally) -> None:
    while True:
        await client(address, rng, tally)


async def files(running: Processes, folder: Path, flags: list[object], tally: Tally) -> None:
    file, copy = folder / "sample.bin", folder / "incoming/sample.bin"
    file.write_bytes(random.Random(0).randbytes(2_000_000))
    while True:
        sender = running.start("send", file, "--rate", "10mbit", *flags)
        while sender.popen.poll() is None:
            await asyncio.sleep(0.1)
        identical = sender.popen.returncode == 0 and filecmp.cmp(file, copy, shallow=False)
        tally.files += identical
        tally.wrong += not identical
        copy.unlink(missing_ok=True)
        await asyncio.sleep(8)


async def weather(links: list[LossyLink], rng: random.Random) -> None:
    while True:
        link = rng.choice(links)
        rng.choice([link.forward, link.backward]).set(Impairment(rng.choice(LOSSES), delay=0.002))
        await asyncio.sleep(3)


def usage(node: Process) -> tuple[float, int]:
    pages = int(Path(f"/proc/{node.popen.pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 2**20, len(os.listdir(f"/proc/{node.popen.pid}/fd"))


async def soak(running: Processes, folder: Path, seconds: float) -> bool:
    rng, tally, links = random.Random(0), Tally(), list[LossyLink]()
    keyfile.create(str(folder / "key"))
    key: list[object] = ["--key-file", folder / "key"]

    def link_to(address: str) -> str:
        entrance, start = running.address(), Impairment(LOSSES[2], delay=0.002)
        links.append(LossyLink(sockets.bind(target(entrance)), target(address), start, start, len(links)))
        return entrance

    server, end, second, first, entry = (running.address() for _ in range(5))
    brief = "--client-timeout", "10s"
    nodes = {
        "entry": running.serve("entry", entry, "--next", link_to(first), *key, *brief),
        "relay 1": running.serve("relay", first, "--next", link_to(second), *key),
        "relay 2": running.serve("relay", second, "--next", link_to(end), *key),
        "exit": running.serve("exit", end, "--target", server, "--output", folder / "incoming", *key, *brief),
    }
    running.ready()
    jobs = echo(server), weather(links, rng), files(running, folder, ["--next", first, *key], tally)
    tasks = [asyncio.create_task(job) for job in (*jobs, *(clients(entry, rng, tally) for _ in range(2)))]
    samples = []
    for count in range(1, 121):
        await asyncio.sleep(seconds / 120)
        samples.append({name: usage(node) for name, node in nodes.items()})
        if not count % 6:
            memory = ", ".join(f"{mib:.1f}" for mib, _ in samples[-1].values())
            print(f"{count / 120:4.0%}: {tally.echoed} of {tally.sent} echoed; {memory} MiB", flush=True)
    for task in tasks:
        if task.done():
            task.result()
    return report(samples, tally)


def report(samples: list[dict[str, tuple[float, int]]], tally: Tally) -> bool:
    """Compare the second quarter with the last. The first is for caches and tables to fill."""
    print(f"{tally.echoed} of {tally.sent} datagrams echoed, {tally.files} files, {tally.wrong} wrong")
    passed = not tally.wrong and tally.files > 0 and tally.echoed >= LEAST_ECHOED * tally.sent
    for name in samples[0]:
        early, late = (
            [statistics.median(sample[name][column] for sample in part) for column in (0, 1)]
            for part in (samples[30:60], samples[90:])
        )
        flat = late[0] - early[0] <= MEMORY_SLACK_MIB and late[1] - early[1] <= DESCRIPTOR_SLACK
        memory, descriptors = (
            f"{early[0]:.1f} to {late[0]:.1f} MiB",
            f"{early[1]:g} to {late[1]:g} descriptors",
        )
        print(f"{name:8} {memory}, {descriptors}: {'flat' if flat else 'GROWING'}")
        passed &= flat
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    least = 4 * IDLE_TIMEOUT / 60
    parser.add_argument(
        "--minutes", type=float, default=20, help=f"under {least:g}, tables are still filling"
    )
    seconds = 60 * parser.parse_args().minutes
    with tempfile.TemporaryDirectory(prefix="relayd-soak-") as folder, Processes() as running:
        return int(not asyncio.run(soak(running, Path(folder), seconds)))


if __name__ == "__main__":
    sys.exit(main())
