"""Many small files: beside one file of their size and rsync on a long lossy path, and in great numbers."""

import filecmp
import random
import time
from functools import partial
from pathlib import Path

from relayd.lab.processes import Process, ProcessError
from tools.bench import peers
from tools.bench.report import Figures, Section, figure, ratio
from tools.bench.rig import Rig, peak_mib
from tools.scoreboard.model import Bulk, Carrier, Run
from tools.scoreboard.paths import link, path
from tools.scoreboard.real import rig as real

SECONDS, WIRE = "seconds", "wire MB"
PATH = path(link(20, 150, 5))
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
    for file in source.rglob("*.dat") if source.is_dir() else [source]:
        if not filecmp.cmp(file, output / file.relative_to(source.parent), shallow=False):
            raise ProcessError(f"{file.name} arrived changed")


def _relayd(rig: real.Rig, source: Path, output: Path, *flags: object) -> float:
    admits = ["--one-way"] * ("--one-way" in flags)
    onward, started = rig.chain("receive", "--output", output, "--once", *admits), rig.wires.start_clock()
    sender = rig.near.relayd("send", source, *onward, *flags)
    if sender.popen.wait(_PATIENCE):
        raise ProcessError(f"send failed: {sender.stderr}")
    seconds = time.monotonic() - started
    receiver = rig.nodes[0]
    if receiver.popen.wait(_PATIENCE):
        raise ProcessError(f"receive failed: {receiver.stderr}")
    return seconds


def _rsync(rig: real.Rig, source: Path, output: Path, congestion_control: str) -> float:
    output.mkdir()
    (config := rig.folder / "rsyncd.conf").write_text(f"[in]\npath={output}\nread only=no\nuid=0\ngid=0\n")
    peers.start(rig.far, _PORT, "rsync", "--daemon", "--no-detach", f"--config={config}", f"--port={_PORT}")
    rig.near.ip(f"route add {rig.far_address}/32 via {rig.far_address} congctl {congestion_control}")
    started = rig.wires.start_clock()
    rig.near.run("rsync", "-rt", source, f"rsync://{rig.far_address}:{_PORT}/in", timeout=_PATIENCE)
    return time.monotonic() - started


def over_the_path(source: Path, *flags: object, rsync: str = "") -> Figures:
    """`rsync` names the TCP congestion control that it is to use in relayd's place."""
    with real.rig_for(Run((PATH,), Bulk(None, _PATIENCE), Carrier.FILE, seed=0)) as rig:
        output = rig.folder / "out"
        seconds = _rsync(rig, source, output, rsync) if rsync else _relayd(rig, source, output, *flags)
        _verify(source, output)
        rig.check_not_starved()
        return {SECONDS: seconds, WIRE: rig.wires.traffic().forward_bytes / 1e6}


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
        if section.has_namespaces():
            _small_files(section, rig.folder)
        _many_files(section, rig.folder)
