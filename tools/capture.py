"""Record this release's example configs, a key and its saved state, as fixtures.

Run `python -m tools.capture` once for each release. tests/test_releases.py opens every folder that it made.
"""

import os
import random
import shutil
import tempfile
from pathlib import Path

from relayd import __version__
from relayd.daemon import keyfile
from relayd.lab.channel import Impairment
from relayd.planning import independent
from relayd.protocol.settings import LinkSettings, SourceSettings
from tests.daemon.store.disk_chain import DiskChain

ROOT = Path(__file__).resolve().parents[1]
DARK = Impairment(independent(1))
SAVED_SIZE = 150_000
_GIVEN_UP = 200  # seconds, by when a receiver has saved what it has of a silent sender's
ONE_WAY = LinkSettings(loss=independent(0.05), rate=1e6), SourceSettings(hops=1, mtu=512)
PRIVATE_MODES = {".": 0o750, "inner": 0o700, "inner/key": 0o600, "notes": 0o640, "run": 0o700, "text": 0o644}
PRIVATE_LINKS = {"first": "notes", "inner/up": "../text"}


def saved_source(folder: Path) -> Path:
    """The file that the saved state is of. A receiver knows it by its name, size and time."""
    (path := folder / "saved.bin").write_bytes(random.Random(SAVED_SIZE).randbytes(SAVED_SIZE))
    os.utime(path, ns=(10**18, 10**18))
    return path


def saved_tree(folder: Path) -> Path:
    """The same for a folder, whose modes are the usual ones."""
    (top := folder / "saved").mkdir()
    for number in range(4):
        (top / str(number)).write_bytes(random.Random(number).randbytes(SAVED_SIZE // 10))
    for path in (*top.iterdir(), top):
        path.chmod(0o644 if path.is_file() and path.name != "0" else 0o755)
        os.utime(path, ns=(10**18, 10**18))
    return top


def saved_private_tree(folder: Path) -> Path:
    """The same for one with other modes, and with links among its files."""
    (top := folder / "private").mkdir()
    (top / "inner").mkdir()
    for name in PRIVATE_MODES.keys() - {".", "inner"}:
        (top / name).write_bytes(random.Random(name).randbytes(SAVED_SIZE // 10))
    for name, target in PRIVATE_LINKS.items():
        (top / name).symlink_to(target)
    for name, mode in PRIVATE_MODES.items():
        (top / name).chmod(mode)
        os.utime(top / name, ns=(10**18, 10**18))
    return top


ONE_WAY_JOBS = {
    "saved-one-way": saved_source,
    "saved-one-way-tree": saved_tree,
    "saved-one-way-private-tree": saved_private_tree,
}


def capture_saved_state(folder: Path) -> None:
    """Of a transfer that was cut off, and of one-way passes that lost too much."""
    with tempfile.TemporaryDirectory() as work:
        chain = DiskChain(folder / "saved-cut", [Impairment(delay=0.005, rate=20_000)])
        chain.begin(saved_source(Path(work)))
        chain.network.run(6)
        chain.links[0].set(DARK)
        chain.network.run(_GIVEN_UP)
        passes = [(name, job, ONE_WAY[1]) for name, job in ONE_WAY_JOBS.items()]
        for name, job, source in (*passes, ("saved-at-default-mtu", saved_source, SourceSettings(hops=1))):
            chain = DiskChain(folder / name, [DARK], ONE_WAY[0], source, one_way=True)
            chain.links[0].set(Impairment(independent(0.45)), DARK)
            chain.carry(job(Path(work)))
            chain.network.run(_GIVEN_UP)


def main() -> None:
    folder = ROOT / "tests/fixtures" / __version__
    folder.mkdir(parents=True)
    for example in (ROOT / "config").glob("*.toml"):
        shutil.copy(example, folder)
    keyfile.create(str(folder / "link.key"))
    capture_saved_state(folder)


if __name__ == "__main__":
    main()
