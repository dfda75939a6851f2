"""Many small files: beside one file of their size and rsync on a long lossy path, and in great numbers."""

import filecmp
import random
import time
from functools import partial
from pathlib import Path

from relayd.lab.channel import Impairment
from relayd.lab.processes import Process, ProcessError
from relayd.planning import parse_loss
from tools.bench.report import Figures, Section, figure, ratio
from tools.bench.rig import Rig, peak_mib
from tools.netlab.hosts import Host, LabError, Network, wait_until
from tools.netlab.wire import FAR, Wire

SECONDS, WIRE = "seconds", "wire MB"
LINK = Impairment(parse_loss("5%"), delay=0.15, rate=2.5e6, queue=0.25)
_ONE_WAY = "--one-way", "--loss", "5%", "--hops", 1
_PORT, _PATIENCE = 7000, 1800.0
_PER_FOLDER = 100  # files


def make_tree(folder: Path, files: int, largest: int) -> int:
    """Returns their bytes in all."""
    rng, total = random.Random(files), 0
    for number in range(files):
        (inside := folder / f"folder-{number // _PER_FOLDER}").mkdir(parents=True, exist_ok=True)
        total += (inside / f"file-{number}.dat").write_bytes(rng.randbytes(rng.randint(0, largest)))
    return total


def _verify(source: Path, output: Path) -> None:
    for path in source.rglob("*.dat") if source.is_dir() else [source]:
        if not filecmp.cmp(path, output / path.relative_to(source.parent), shallow=False):
            raise ProcessError(f"{path.name} arrived changed")


def _relayd(rig: Rig, near: Host, far: Host, source: Path, output: Path, *flags: object) -> float:
    address, key = f"{FAR['v4']}:{_PORT}", ("--key-file", rig.key_file)
    receiver = far.serve("receive", address, "--output", output, "--once", *key)
    receiver.wait_for(" listening on ")
    started = time.monotonic()
    sender = near.relayd("send", source, "--next", address, *key, *flags)
    code, seconds = sender.popen.wait(_PATIENCE), time.monotonic() - started
    if code or receiver.popen.wait(_PATIENCE):
        raise ProcessError(f"the job failed: {sender.stderr}{receiver.stderr}")
    return seconds


def _rsync(rig: Rig, near: Host, far: Host, source: Path, output: Path) -> float:
    output.mkdir()
    (config := rig.folder / "rsyncd.conf").write_text(f"[in]\npath={output}\nread only=no\nuid=0\ngid=0\n")
    far.start("rsync", "--daemon", "--no-detach", f"--config={config}", f"--port={_PORT}")
    wait_until(lambda: f":{_PORT}" in far.run("ss", "-ltn"), "rsync to listen")
    started = time.monotonic()
    near.run("rsync", "-rt", source, f"rsync://{FAR['v4']}:{_PORT}/in", timeout=_PATIENCE)
    return time.monotonic() - started


def over_the_path(source: Path, *flags: object, rsync: str = "") -> Figures:
    """`rsync` names the TCP congestion control that it is to use in relayd's place."""
    try:
        with Rig() as rig, Network() as network:
            near, far, output = network.host(), network.host(), rig.folder / "out"
            with Wire(near, far, impairment=LINK) as wire:
                if rsync:
                    near.ip(f"route add {FAR['v4']}/32 dev wire congctl {rsync}")
                    seconds = _rsync(rig, near, far, source, output)
                else:
                    seconds = _relayd(rig, near, far, source, output, *flags)
            _verify(source, output)
            return {SECONDS: seconds, WIRE: wire.forward.counts.bytes / 1e6}
    except LabError as error:
        raise ProcessError(str(error)) from None


def on_loopback(source: Path) -> Figures:
    def run(receiver: Process) -> tuple[float, float]:
        started, peak = time.monotonic(), 0.0
        sender = rig.start("send", source, "--next", address, *key)
        while sender.popen.poll() is None:
            peak = max(peak, peak_mib(sender.popen.pid))
            time.sleep(0.02)
        if sender.popen.returncode:
            raise ProcessError(f"send failed: {sender.stderr}{receiver.stderr}")
        return time.monotonic() - started, peak

    with Rig() as rig:
        address, key = rig.address(), ("--key-file", rig.key_file)
        receiver = rig.serve("receive", address, "--output", rig.folder / "out", *key)
        rig.ready()
        (seconds, first_peak), (again, second_peak) = run(receiver), run(receiver)
        _verify(source, rig.folder / "out")
        memory = {"sender MiB": max(first_peak, second_peak), "receiver MiB": peak_mib(receiver.popen.pid)}
        return {SECONDS: seconds, "seconds to send it again": again} | memory


def _small_files(section: Section, folder: Path) -> None:
    count, tree, file = section.options.size(1000, 50), folder / "tree", folder / "one.dat"
    file.write_bytes(random.Random(0).randbytes(make_tree(tree, count, 10_000)))
    ways = {"": (), ", one way": _ONE_WAY}
    cases = {
        f"{name}{way}": partial(over_the_path, source, *flags)
        for way, flags in ways.items()
        for name, source in (("files", tree), ("one file", file))
    }
    rows = section.medians(cases)
    if section.has("rsync", "rsync"):
        known = Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text().split()
        peers = {f"files, rsync over {tcp}": tcp for tcp in ("cubic", "bbr") if tcp in known}
        rows |= section.medians(
            {name: partial(over_the_path, tree, rsync=tcp) for name, tcp in peers.items()}, 1
        )
    section.table(
        f"{count} files of 0 to 10 kB",
        """Over one IP link between namespaces: 20 Mbit/s, a round trip of 300 ms and 5% loss each way. Times
        include start-up. relayd is keyed and syncs every file; rsync uses its daemon, and does neither.""",
        rows,
    )
    for way in ways:
        for column, bound in ((SECONDS, 1.5), (WIRE, 1.2)):
            figures = ratio(rows, f"files{way}", f"one file{way}", column)
            section.at_most(f"{column} against one file{way}", figures, bound)


def _many_files(section: Section, folder: Path) -> None:
    def case(count: int) -> Figures:
        make_tree(folder / str(count), count, 1000)
        return on_loopback(folder / str(count))

    fewer, more = section.options.size((10_000, 100_000), (100, 1000))
    rows = section.medians({f"{count} files": partial(case, count) for count in (fewer, more)}, 1)
    section.table(
        "Files of 0 to 1 kB on loopback", "Keyed, to the disk that holds the temporary folder.", rows
    )
    section.at_most(
        "time for ten times the files", ratio(rows, f"{more} files", f"{fewer} files", SECONDS), 12
    )
    for column in ("sender MiB", "receiver MiB"):
        section.at_most(f"{column} with {more} files", figure(rows, f"{more} files", column), 150)


def run(section: Section) -> None:
    with Rig() as rig:
        _small_files(section, rig.folder)
        _many_files(section, rig.folder)
