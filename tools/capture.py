"""Record what this release puts on the wire, its example configs and its saved state, as fixtures.

Run `python -m tools.capture` once for each release. tests/test_releases.py replays every folder that it made.
"""

import json
import os
import random
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

from relayd import __version__
from relayd.daemon import keyfile
from relayd.lab.chains import Chain, FileChain, TunnelChain
from relayd.lab.channel import Channel, Impairment
from relayd.planning import independent
from relayd.protocol.settings import LinkSettings, SourceSettings
from tests.daemon.store.disk_chain import DiskChain

ROOT = Path(__file__).resolve().parents[1]
LOSS, DARK = independent(0.2), Impairment(independent(1))
SAVED_SIZE = 150_000
ONE_WAY = LinkSettings(loss=independent(0.05), rate=1e6), SourceSettings(hops=1, mtu=512)


def tap(channel: Channel[bytes]) -> list[tuple[float, str]]:
    """Collect what comes out of a channel."""
    heard: list[tuple[float, str]] = []
    take = channel.take

    def take_and_keep(now: float) -> list[tuple[bytes, list[bytes]]]:
        arrived = take(now)
        heard.extend((round(now, 5), datagram.hex()) for _, datagrams in arrived for datagram in datagrams)
        return arrived

    channel.take = take_and_keep  # type: ignore[method-assign]
    return heard


def save(path: Path, chain: Chain, **fields: object) -> None:
    path.write_text(json.dumps({"keyed": bool(chain.settings.keys), **fields}, indent=0) + "\n")


def cut_the_way_back(chain: Chain) -> None:
    """With a key, a node takes a recording only of a link that has no way back."""
    for link in chain.links if chain.settings.keys else ():
        link.set(Impairment(LOSS), DARK)


def capture_file(path: Path, link: LinkSettings, field: int, size: int) -> None:
    chain = FileChain(
        [Impairment(LOSS)] * 2, link, SourceSettings(field=field, mtu=512, hops=2), one_way=bool(link.keys)
    )
    cut_the_way_back(chain)
    forward, back = tap(chain.links[1].forward), tap(chain.links[0].backward)
    chain.send(random.Random(size).randbytes(size), "résumé 1.bin".encode())
    save(path, chain, name="résumé 1.bin", size=size, elastic=not link.keys, forward=forward, back=back)


def capture_topped_up_file(path: Path) -> None:
    """A first file teaches the sender that every link tops up. An outage then makes it mend the second."""
    chain = FileChain([Impairment(delay=0.001)] * 2, source=SourceSettings(mtu=512))
    chain.send(bytes(50_000))
    chain.network.run(1)
    forward, back = tap(chain.links[1].forward), tap(chain.links[0].backward)
    chain.network.at(1.03, lambda: chain.links[0].set(Impairment(independent(1))))
    chain.network.at(5, lambda: chain.links[0].set(Impairment(delay=0.001)))
    size = 125_000
    chain.send(random.Random(size).randbytes(size), b"plain")
    save(path, chain, name="plain", size=size, elastic=True, forward=forward, back=back)


def capture_tunnel(path: Path, link: LinkSettings) -> None:
    chain = TunnelChain([Impairment(LOSS)] * 2, link, SourceSettings(mtu=512, hops=2))
    cut_the_way_back(chain)
    forward, back = tap(chain.links[1].forward), tap(chain.links[0].backward)
    chain.offer(2000, 40, 0.06)
    chain.offer(100, 600, 0.01)
    chain.network.run(0.3)
    sizes = [size for _, size in chain.forward.sent]
    save(path, chain, sizes=sizes, forward=forward, back=back)


def saved_source(folder: Path) -> Path:
    """The file that the saved state is of. A receiver knows it by its name, size and time."""
    (path := folder / "saved.bin").write_bytes(random.Random(SAVED_SIZE).randbytes(SAVED_SIZE))
    os.utime(path, ns=(10**18, 10**18))
    return path


def capture_saved_state(folder: Path) -> None:
    """Of a transfer that was cut off, and of a one-way pass that lost too much."""
    with tempfile.TemporaryDirectory() as work:
        chain = DiskChain(folder / "saved-cut", [Impairment(delay=0.005, rate=20_000)])
        chain.begin(source := saved_source(Path(work)))
        chain.network.run(6)
        chain.links[0].set(DARK)
        chain.network.run(3600)
        chain = DiskChain(folder / "saved-one-way", [DARK], *ONE_WAY, one_way=True)
        chain.links[0].set(Impairment(independent(0.45)), DARK)
        chain.carry(source)
        chain.network.run(3600)


def main() -> None:
    folder = ROOT / "tests/fixtures" / __version__
    folder.mkdir(parents=True)
    for example in (ROOT / "config").glob("*.toml"):
        shutil.copy(example, folder)
    keyfile.create(str(folder / "link.key"))
    told, fixed = LinkSettings(loss=LOSS), LinkSettings(loss=LOSS, budget=16)
    keys = keyfile.load(str(folder / "link.key"))
    capture_file(
        folder / "file-keyed.json", replace(told, keys=keys), 256, 125_000
    )  # large enough for the precode
    capture_file(folder / "file-gf16.json", fixed, 16, 9_000)
    capture_file(folder / "file-gf2.json", fixed, 2, 9_000)
    capture_topped_up_file(folder / "file-topped-up.json")
    capture_tunnel(folder / "tunnel-keyed.json", replace(told, keys=keys))
    capture_tunnel(folder / "tunnel-outer.json", replace(fixed, interleave=2))
    capture_saved_state(folder)


if __name__ == "__main__":
    main()
